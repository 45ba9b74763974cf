//! Which SHA-256 hash goes with which BLAKE3 hash, remembered between builds.

use std::marker::PhantomData;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock};

use bytemuck::Pod;
use foldhash::HashMap;

use super::digest::Sha256Hash;
use tenon_base::lock;
use tenon_store::record::{Reader, Tag, Writer};
use tenon_store::{Area, Digest, Hasher, Store};

/// A shard's file is a run of records, oldest first, each a slice of pairs of digests.
const TAG: &Tag = b"ledger 1";
/// A build reads only the shards that it needs.
const SHARDS: usize = 64;
/// A shard with more pairs keeps its newer half and those just used, so a map holds two million at most.
const MOST_PAIRS: usize = 1 << 15;

#[derive(Default)]
struct Shard {
    /// Each value comes with the tick of `clock` at which it was last used.
    pairs: HashMap<Digest, (Digest, usize)>,
    clock: usize,
    unsaved: Vec<[Digest; 2]>,
}

impl Shard {
    fn set(&mut self, key: Digest, value: Digest) -> bool {
        self.clock += 1;
        self.pairs.insert(key, (value, self.clock)).is_none_or(|old| old.0 != value)
    }
}

/// A stored map from hashes of one kind to those of another, each of 32 bytes. Losing it costs time, and nothing else.
pub struct DigestMap<Key, Value> {
    store: Arc<Store>,
    name: &'static str,
    shards: [OnceLock<Mutex<Shard>>; SHARDS],
    kinds: PhantomData<fn(Key) -> Value>,
}

impl<Key: Pod, Value: Pod> DigestMap<Key, Value> {
    fn new(store: &Arc<Store>, name: &'static str) -> Self {
        DigestMap { store: store.clone(), name, shards: [const { OnceLock::new() }; SHARDS], kinds: PhantomData }
    }

    fn path(&self, shard: usize) -> PathBuf {
        self.store.path(Area::Memos, &Hasher::new("ledger 1").text(self.name).number(shard as u64).finish())
    }

    fn shard(&self, key: &Digest) -> &Mutex<Shard> {
        let at = usize::from(key.0[31]) % SHARDS;
        self.shards[at].get_or_init(|| {
            let (path, mut shard) = (self.path(at), Shard::default());
            if let Ok(bytes) = std::fs::read(&path) {
                self.store.touch(&path);
                let records = Reader::all(TAG, &bytes).into_iter().filter_map(|mut record| record.vec::<[Digest; 2]>());
                for [key, value] in records.flatten() {
                    shard.set(key, value);
                }
            }
            Mutex::new(shard)
        })
    }

    pub fn get(&self, key: &Key) -> Option<Value> {
        let key: &Digest = &bytemuck::cast(*key);
        let shard = &mut *lock(self.shard(key));
        let (value, used) = shard.pairs.get_mut(key)?;
        shard.clock += 1;
        *used = shard.clock;
        Some(bytemuck::cast(*value))
    }

    pub fn insert(&self, key: Key, value: Value) {
        let (key, value): (Digest, Digest) = (bytemuck::cast(key), bytemuck::cast(value));
        let mut shard = lock(self.shard(&key));
        if shard.set(key, value) {
            shard.unsaved.push([key, value]);
        }
    }

    fn save(&self) {
        let encode = |pairs: &[[Digest; 2]]| {
            let mut record = Writer::new(TAG);
            record.slice(pairs);
            record.finish()
        };
        for (at, shard) in self.shards.iter().enumerate() {
            let Some(mut shard) = shard.get().map(lock).filter(|shard| !shard.unsaved.is_empty()) else { continue };
            let unsaved = std::mem::take(&mut shard.unsaved);
            // What cannot be written is worked out again by the next build.
            let _ = if shard.pairs.len() <= MOST_PAIRS {
                self.store.append(&self.path(at), &encode(&unsaved))
            } else {
                let mut all: Vec<_> = shard.pairs.iter().map(|(key, (value, used))| (*used, [*key, *value])).collect();
                all.sort_unstable();
                let kept: Vec<_> = all[all.len() - MOST_PAIRS / 2..].iter().map(|pair| pair.1).collect();
                self.store.write(&self.path(at), &encode(&kept))
            };
        }
    }
}

pub struct DigestMaps {
    /// The SHA-256 hashes of the blobs that this machine has hashed both ways.
    pub hashed: DigestMap<Digest, Sha256Hash>,
    /// The store's digests of the foreign objects that were downloaded.
    pub downloaded: DigestMap<Sha256Hash, Digest>,
    /// The SHA-256 hashes that a shared cache claims for blobs. They are good for finding a blob, and for nothing else.
    pub claimed: DigestMap<Digest, Sha256Hash>,
}

impl DigestMaps {
    pub fn new(store: &Arc<Store>) -> DigestMaps {
        DigestMaps {
            hashed: DigestMap::new(store, "hashed"),
            downloaded: DigestMap::new(store, "downloaded"),
            claimed: DigestMap::new(store, "claimed"),
        }
    }

    pub fn save(&self) {
        self.hashed.save();
        self.downloaded.save();
        self.claimed.save();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_shard_keeps_what_was_used_last() {
        let folder = tempfile::tempdir().unwrap();
        let store = Arc::new(Store::new(folder.path()));
        let key = |number: usize| Digest(bytemuck::cast([number as u64, 0, 0, 0]));
        let table = DigestMap::new(&store, "test");
        (0..MOST_PAIRS).for_each(|number| table.insert(key(number), key(number + 1)));
        table.save();

        let table = DigestMap::new(&store, "test");
        assert_eq!(table.get(&key(0)), Some(key(1)));
        table.insert(key(MOST_PAIRS), key(7));
        table.save();

        let table = DigestMap::new(&store, "test");
        assert_eq!([0, 1, MOST_PAIRS].map(|number| table.get(&key(number))), [Some(key(1)), None, Some(key(7))]);
    }
}
