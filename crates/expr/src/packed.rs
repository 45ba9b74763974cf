//! Long lists and maps that are kept, stored so that similar ones share most of their memory.
//!
//! A library passes on all that its dependencies passed to it, and a little more. Were each such value kept whole, a
//! chain of libraries would take quadratic memory. So the entries are cut into chunks, and equal chunks are stored once.
//! The entries themselves decide where a chunk ends, so adding one changes only the chunk that it falls into.

use std::hash::BuildHasher;
use std::sync::{Mutex, OnceLock};

use foldhash::HashMap;
use foldhash::quality::FixedState;

use super::Value;
use tenon_base::{Sym, lock};

/// Shorter values are kept whole, since reading a packed one costs a copy.
pub(super) const SHORTEST: usize = 128;
/// The mean number of entries in a chunk.
const CHUNK: u64 = 32;

/// An entry of a list or map.
pub(super) trait Entry: Clone + Send + Sync + 'static {
    /// Entries with equal addresses are equal. The reverse need not hold: it only costs some sharing.
    fn address(&self) -> [u64; 3];

    /// All chunks of this kind of entry. They live as long as the process, like the targets that hold them.
    fn chunks() -> &'static Chunks<Self>;
}

/// The chunks that were made so far, by the hash of their entries' addresses.
type Chunks<T> = Mutex<Option<HashMap<u64, &'static [T]>>>;

impl Entry for Value {
    fn address(&self) -> [u64; 3] {
        let [kind, bits] = self.representation();
        [0, kind, bits]
    }

    fn chunks() -> &'static Chunks<Self> {
        static CHUNKS: Chunks<Value> = Mutex::new(None);
        &CHUNKS
    }
}

impl Entry for (Sym, Value) {
    fn address(&self) -> [u64; 3] {
        let [kind, bits] = self.1.representation();
        [self.0.address() as u64, kind, bits]
    }

    fn chunks() -> &'static Chunks<Self> {
        static CHUNKS: Chunks<(Sym, Value)> = Mutex::new(None);
        &CHUNKS
    }
}

/// The stored chunk with these entries.
fn intern<T: Entry>(entries: &[T], hash: u64) -> &'static [T] {
    let store = || &*entries.to_vec().leak();
    let known = *lock(T::chunks()).get_or_insert_default().entry(hash).or_insert_with(store);
    let is_same = known.iter().map(Entry::address).eq(entries.iter().map(Entry::address));
    if is_same { known } else { store() }
}

pub(super) struct Packed<T: 'static> {
    chunks: Box<[&'static [T]]>,
    len: usize,
    /// A copy of all entries, made for the rare reader that needs them as one slice.
    whole: OnceLock<Box<[T]>>,
}

impl<T: Entry> Packed<T> {
    pub fn new(entries: &[T]) -> Packed<T> {
        let mut chunks = Vec::new();
        let mut start = 0;
        let mut chunk_hash = 0u64;
        for (at, entry) in entries.iter().enumerate() {
            let hash = FixedState::default().hash_one(entry.address());
            chunk_hash = chunk_hash.rotate_left(5).wrapping_mul(31).wrapping_add(hash);
            if hash.is_multiple_of(CHUNK) || at + 1 == entries.len() {
                chunks.push(intern(&entries[start..=at], chunk_hash));
                start = at + 1;
                chunk_hash = 0;
            }
        }
        Packed { chunks: chunks.into(), len: entries.len(), whole: OnceLock::new() }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn chunks(&self) -> &[&'static [T]] {
        &self.chunks
    }

    #[cold]
    pub fn whole(&self) -> &[T] {
        self.whole.get_or_init(|| self.chunks.concat().into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Map;

    #[test]
    fn packing_never_changes_a_value() {
        let mut random = fastrand::Rng::with_seed(6);
        for _ in 0..200 {
            let size = random.usize(..4 * SHORTEST);
            let mut entry = || match random.u8(..4) {
                0 => Value::Number(random.u8(..3).into()),
                1 => Value::Bool(random.bool()),
                2 => Value::strings([random.u8(..3).to_string()]),
                _ => random.u8(..3).to_string().into(),
            };
            let list = Value::List((0..size).map(|_| entry()).collect());
            let map: Map = (0..size).map(|at| (Sym::new(&at.to_string()), entry())).collect();
            assert!(map.packed().entries().eq(map.iter()));
            for value in [list, map.into()] {
                assert!(value.packed().unpacked() == value && value.packed() == value);
                assert_eq!(value.packed().identity(), value.identity());
            }
        }
    }

    #[test]
    fn a_chain_of_growing_lists_takes_linear_room() {
        let mut entries: Vec<Value> = Vec::new();
        let mut stored = HashMap::default();
        let mut random = fastrand::Rng::with_seed(7);
        for number in 0..1000 {
            entries.insert(random.usize(..=entries.len()), Value::Number(number.into()));
            stored.extend(Packed::new(&entries).chunks().iter().map(|chunk| (chunk.as_ptr(), chunk.len())));
        }
        // Kept whole, the lists would have 500,000 entries.
        assert!(stored.values().sum::<usize>() < 200_000);
    }
}
