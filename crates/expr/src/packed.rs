//! Long lists and maps that are kept, stored so that similar ones share most of their memory.
//!
//! A library passes on all that its dependencies passed to it, and a little more. Were each such value kept whole, a
//! chain of libraries would take quadratic memory and time. So the entries are cut into chunks, and equal chunks are
//! stored once. The entries themselves decide where a chunk ends, so adding one changes only the chunk that it falls
//! into, and joining or comparing two values goes over the other chunks without looking inside.

use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock};

use foldhash::HashMap;
use foldhash::quality::FixedState;

use super::Value;
use super::limits::allocate;
use super::value::Shape;
use tenon_base::{Sym, leak, lock};

/// Shorter values are kept whole, since reading a packed one may cost a copy.
pub(super) const SHORTEST: usize = 128;
/// The mean and the highest number of entries in a chunk.
const CHUNK: u64 = 32;
const LONGEST_CHUNK: usize = 256;

/// An entry of a list or map.
pub(super) trait Entry: Clone + Send + Sync + 'static {
    fn value(&self) -> &Value;

    /// Entries with equal addresses are equal. The reverse need not hold: it only costs some sharing.
    fn address(&self) -> [u64; 3];

    /// Whether a chunk ends after it. For a map that depends on the text of the key alone.
    fn ends_chunk(&self) -> bool;

    /// All chunks of this kind of entry. They live as long as the process, like the targets that hold them.
    fn chunks() -> &'static Chunks<Self>;
}

/// The chunks that were made so far, by the hash of their entries' addresses.
type Chunks<T> = Mutex<Option<HashMap<u64, &'static Chunk<T>>>>;

impl Entry for Value {
    fn value(&self) -> &Value {
        self
    }

    #[inline]
    fn address(&self) -> [u64; 3] {
        let [kind, bits] = self.representation();
        [0, kind, bits]
    }

    fn ends_chunk(&self) -> bool {
        FixedState::default().hash_one(self.address()).is_multiple_of(CHUNK)
    }

    fn chunks() -> &'static Chunks<Self> {
        static CHUNKS: Chunks<Value> = Mutex::new(None);
        &CHUNKS
    }
}

impl Entry for (Sym, Value) {
    fn value(&self) -> &Value {
        &self.1
    }

    #[inline]
    fn address(&self) -> [u64; 3] {
        let [kind, bits] = self.1.representation();
        [self.0.address() as u64, kind, bits]
    }

    fn ends_chunk(&self) -> bool {
        self.0.text_hash().is_multiple_of(CHUNK)
    }

    fn chunks() -> &'static Chunks<Self> {
        static CHUNKS: Chunks<(Sym, Value)> = Mutex::new(None);
        &CHUNKS
    }
}

/// Some entries, of which there is at least one.
pub(super) struct Chunk<T> {
    pub entries: Box<[T]>,
    pub shape: Shape,
    /// Whether it would end where it does if more entries followed.
    is_complete: bool,
}

/// A part of a value: a chunk, or all entries of a value that is not packed.
#[derive(Clone)]
pub(super) struct Piece<'a, T: 'static> {
    pub entries: &'a [T],
    pub chunk: Option<&'static Chunk<T>>,
}

pub(super) struct Packed<T: 'static> {
    pub chunks: Arc<[&'static Chunk<T>]>,
    pub len: usize,
    /// No two entries at these positions are equal.
    pub distinct: Range<usize>,
    /// A copy of all entries, made for a reader that needs them as one slice.
    whole: OnceLock<Box<[T]>>,
}

/// Cuts entries into chunks.
pub(super) struct Packer<T: 'static> {
    chunks: Vec<&'static Chunk<T>>,
    open: Vec<T>,
    len: usize,
    shape: Shape,
}

impl<T: Entry> Packer<T> {
    pub fn new() -> Packer<T> {
        Packer { chunks: Vec::new(), open: Vec::new(), len: 0, shape: Shape::default() }
    }

    pub fn push(&mut self, entry: &T) {
        self.open.push(entry.clone());
        if entry.ends_chunk() || self.open.len() == LONGEST_CHUNK {
            self.close(true);
        }
    }

    pub fn extend(&mut self, piece: &Piece<T>) {
        match piece.chunk {
            Some(chunk) if chunk.is_complete && self.open.is_empty() => self.add(chunk),
            _ => piece.entries.iter().for_each(|entry| self.push(entry)),
        }
    }

    fn add(&mut self, chunk: &'static Chunk<T>) {
        self.chunks.push(chunk);
        self.len += chunk.entries.len();
        self.shape = self.shape.beside(chunk.shape);
    }

    fn close(&mut self, is_complete: bool) {
        let entries = &self.open;
        let mix = |hash: u64, entry: &T| FixedState::with_seed(hash).hash_one(entry.address());
        let store = || {
            allocate((size_of_val(&entries[..]) + 96) as isize);
            leak(Chunk { entries: entries[..].into(), shape: Shape::of(entries), is_complete })
        };
        let known = *lock(T::chunks()).get_or_insert_default().entry(entries.iter().fold(0, mix)).or_insert_with(store);
        let is_same = known.entries.iter().map(Entry::address).eq(entries.iter().map(Entry::address));
        let chunk = if is_same { known } else { store() };
        self.open.clear();
        self.add(chunk);
    }

    pub fn finish(mut self, distinct: Range<usize>) -> (Packed<T>, Shape) {
        if !self.open.is_empty() {
            self.close(false);
        }
        (Packed { chunks: self.chunks.into(), len: self.len, distinct, whole: OnceLock::new() }, self.shape)
    }
}

impl<T: Entry> Packed<T> {
    /// The same chunks, without the copy that a reader may have made.
    pub fn share(&self) -> Packed<T> {
        Packed { chunks: self.chunks.clone(), len: self.len, distinct: self.distinct.clone(), whole: OnceLock::new() }
    }

    pub fn has_same_chunks(&self, other: &Packed<T>) -> bool {
        let address = |chunk: &&Chunk<T>| std::ptr::from_ref(*chunk);
        self.chunks.iter().map(address).eq(other.chunks.iter().map(address))
    }

    #[cold]
    pub fn whole(&self) -> &[T] {
        self.whole.get_or_init(|| {
            allocate((self.len * size_of::<T>()) as isize);
            let mut entries = Vec::with_capacity(self.len);
            self.chunks.iter().for_each(|chunk| entries.extend_from_slice(&chunk.entries));
            entries.into()
        })
    }
}

impl<T> Drop for Packed<T> {
    fn drop(&mut self) {
        allocate(-(self.whole.get().map_or(0, |whole| size_of_val(&**whole)) as isize));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{List, Map};

    #[test]
    fn packed_values_are_joined_as_plain_ones_are() {
        let mut random = fastrand::Rng::with_seed(8);
        for _ in 0..300 {
            let common = Vec::from_iter((0..random.usize(..600)).map(|_| random.u16(..)));
            let mut numbers = || {
                let shared = &common[random.usize(..=common.len())..];
                Vec::from_iter((0..random.usize(..4)).map(|_| random.u16(..9)).chain(shared.iter().copied()))
            };
            let all = [numbers(), numbers(), numbers()];
            let entry = |number: &u16| (Sym::new(&(number / 2).to_string()), Value::Number((*number).into()));
            let maps = all.each_ref().map(|numbers| Map::from_iter(numbers.iter().map(entry)));
            let packed = maps.each_ref().map(|map| if random.u8(..4) > 0 { map.packed() } else { map.clone() });
            let (plain, joined) = (Map::union(maps.iter().collect()), Map::union(packed.iter().collect()));
            assert!(joined.entries().eq(plain.iter()) && joined.len() == plain.len());
            assert!(joined.chunks().eq(plain.packed().chunks()) || joined.chunks().next().is_none());
            assert_eq!(joined.shape().weight, plain.shape().weight);
            assert!(
                (0..20)
                    .map(|_| entry(&random.u16(..9)).0)
                    .chain(plain.keys())
                    .all(|key| joined.get(key) == plain.get(key))
            );
            assert_eq!(
                Map::disjoint_union(packed.iter().collect()).ok().is_some(),
                Map::disjoint_union(maps.iter().collect()).is_ok()
            );

            let lists = all.map(|numbers| List::from_iter(numbers.iter().map(|it| Value::Number((*it).into()))));
            let has_repeats = |list: &[Value]| (0..list.len()).any(|at| list[..at].contains(&list[at]));
            let long = lists[0].packed();
            let long = if has_repeats(&long) { long } else { long.marked_distinct() };
            let ends = lists[1..].iter().map(|list| List::from(list[..list.len().min(2)].to_vec())).collect::<Vec<_>>();
            let joined = List::concat(&[&ends[0], &long, &ends[1]]);
            assert!(*joined == [&ends[0][..], &lists[0][..], &ends[1][..]].concat());
            assert!(!joined.is_known_distinct() || !has_repeats(&joined));
        }
    }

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
                assert!(value.packed().packed() == value.packed() && value.packed() == value);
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
            let list = List::from(entries.clone()).packed();
            stored.extend(list.pieces().map(|piece| (piece.entries.as_ptr(), piece.entries.len())));
        }
        // Kept whole, the lists would have 500,000 entries.
        assert!(stored.values().sum::<usize>() < 200_000);
    }
}
