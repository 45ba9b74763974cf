//! A hash map that many threads can fill at once.

use std::hash::{BuildHasher, Hash};
use std::sync::{Mutex, OnceLock};

use foldhash::HashMap;
use foldhash::fast::FixedState;

use super::{leak, lock};

const SHARDS: usize = 64;

pub struct Sharded<K, V> {
    shards: [Mutex<HashMap<K, V>>; SHARDS],
}

impl<K, V> Default for Sharded<K, V> {
    fn default() -> Self {
        Sharded { shards: std::array::from_fn(|_| Mutex::default()) }
    }
}

impl<K: Hash + Eq, V: Clone> Sharded<K, V> {
    fn shard(&self, key: &K) -> &Mutex<HashMap<K, V>> {
        &self.shards[FixedState::default().hash_one(key) as usize % SHARDS]
    }

    pub fn get(&self, key: &K) -> Option<V> {
        lock(self.shard(key)).get(key).cloned()
    }

    pub fn insert(&self, key: K, value: V) {
        lock(self.shard(&key)).insert(key, value);
    }

    /// The value at `key`, and whether this call made it. `make` runs under a lock, so it must be brief.
    pub fn get_or_insert(&self, key: K, make: impl FnOnce() -> V) -> (V, bool) {
        let mut made = false;
        let mut shard = lock(self.shard(&key));
        let value = shard.entry(key).or_insert_with(|| {
            made = true;
            make()
        });
        (value.clone(), made)
    }

    /// Every value, in no particular order.
    pub fn values(&self) -> Vec<V> {
        self.shards.iter().flat_map(|shard| lock(shard).values().cloned().collect::<Vec<_>>()).collect()
    }
}

/// Computes the value for each key once, and keeps it for the life of the process.
pub struct Memo<K, V: 'static>(Sharded<K, &'static OnceLock<V>>);

impl<K, V> Default for Memo<K, V> {
    fn default() -> Self {
        Memo(Sharded::default())
    }
}

impl<K: Hash + Eq, V> Memo<K, V> {
    /// Other callers with the same key wait for `compute`, which therefore must not ask for that key itself.
    pub fn get(&self, key: K, compute: impl FnOnce() -> V) -> &'static V {
        self.0.get_or_insert(key, || leak(OnceLock::new())).0.get_or_init(compute)
    }

    /// Every value that has been computed, in no particular order.
    pub fn values(&self) -> impl Iterator<Item = &'static V> {
        self.0.values().into_iter().filter_map(OnceLock::get)
    }
}
