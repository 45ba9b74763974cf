//! Interned strings.

use std::cell::Cell;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Mutex;

use hashbrown::HashTable;

use super::{ARENA, leak, lock, path};

/// A string that exists once in the process: copying it copies a pointer, and equality compares pointers.
#[derive(Clone, Copy)]
pub struct Sym(&'static Entry);

struct Entry {
    hash: u64,
    /// The first eight bytes, big-endian, which decide most comparisons.
    prefix: u64,
    text: &'static str,
    plain: bool,
}

const SHARDS: usize = 64;
static TABLE: [Mutex<HashTable<Sym>>; SHARDS] = [const { Mutex::new(HashTable::new()) }; SHARDS];

const RECENT_SYMBOLS: usize = 512;

thread_local! {
    /// Symbols with their hashes. Most names recur soon, and finding them here takes no lock that another core holds.
    static RECENT: [Cell<Option<(u64, Sym)>>; RECENT_SYMBOLS] = const { [const { Cell::new(None) }; RECENT_SYMBOLS] };
}

impl Sym {
    pub fn new(text: &str) -> Sym {
        Sym::intern(text).0
    }

    /// The symbol, and whether it is new.
    pub fn intern(text: &str) -> (Sym, bool) {
        let hash = Sym::hash_of(text);
        RECENT.with(|recent| {
            let place = &recent[hash as usize % RECENT_SYMBOLS];
            match place.get() {
                Some((known_hash, known)) if known_hash == hash && known.0.text == text => (known, false),
                _ => {
                    let (sym, is_new) = Sym::intern_in_table(text, hash);
                    place.set(Some((hash, sym)));
                    (sym, is_new)
                }
            }
        })
    }

    fn intern_in_table(text: &str, hash: u64) -> (Sym, bool) {
        // The table itself uses the lowest and the highest bits.
        let mut shard = lock(&TABLE[(hash >> 32) as usize % SHARDS]);
        if let Some(known) = shard.find(hash, |sym| sym.0.text == text) {
            return (*known, false);
        }
        let mut prefix = [0; 8];
        let length = text.len().min(8);
        prefix[..length].copy_from_slice(&text.as_bytes()[..length]);
        let plain = path::is_plain(text);
        let text = ARENA.with(|arena| &*arena.alloc_str(text));
        let sym = Sym(leak(Entry { hash, prefix: u64::from_be_bytes(prefix), text, plain }));
        shard.insert_unique(hash, sym, |sym| sym.0.hash);
        (sym, true)
    }

    /// What the symbol of `text` hashes as, without interning it.
    pub fn hash_of(text: &str) -> u64 {
        xxhash_rust::xxh3::xxh3_64(text.as_bytes())
    }

    pub fn as_str(self) -> &'static str {
        self.0.text
    }

    /// What [`Sym::hash_of`] gives for its text, which is the same in every process.
    pub fn text_hash(self) -> u64 {
        self.0.hash
    }

    /// A number that two symbols share exactly if they are equal. It is cheaper to get than a hash.
    pub fn address(self) -> usize {
        std::ptr::from_ref(self.0) as usize
    }

    /// [`path::is_plain`], remembered.
    pub fn is_plain_path(self) -> bool {
        self.0.plain
    }

    /// [`path::normalise`], free for a path that is normal already.
    pub fn normalised(self) -> Sym {
        if self.0.plain { self } else { Sym::new(&path::normalise(&self)) }
    }
}

/// The [`Sym`] of a literal, interned on first use.
#[macro_export]
macro_rules! sym {
    ($text:expr) => {{
        static SYM: std::sync::LazyLock<$crate::Sym> = std::sync::LazyLock::new(|| $crate::Sym::new($text));
        *SYM
    }};
}

impl std::ops::Deref for Sym {
    type Target = str;

    fn deref(&self) -> &str {
        self.0.text
    }
}

impl AsRef<str> for Sym {
    fn as_ref(&self) -> &str {
        self.0.text
    }
}

impl PartialEq for Sym {
    fn eq(&self, other: &Sym) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

impl Eq for Sym {}

impl Ord for Sym {
    #[inline]
    fn cmp(&self, other: &Sym) -> Ordering {
        if self == other {
            return Ordering::Equal;
        }
        self.0.prefix.cmp(&other.0.prefix).then_with(|| self.0.text.cmp(other.0.text))
    }
}

impl PartialOrd for Sym {
    #[inline]
    fn partial_cmp(&self, other: &Sym) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Sym {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.0.hash);
    }
}

impl fmt::Display for Sym {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.text.fmt(f)
    }
}

impl fmt::Debug for Sym {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.text.fmt(f)
    }
}

impl serde::Serialize for Sym {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn order_and_equality_are_those_of_the_bytes() {
        // Most letters are the same, so that words often share a long start.
        let word = || "(a|aa|aaa|\\x00|é|/){0,7}";
        tenon_testing::property::check(2000, (word(), word()), |(left, right)| {
            assert_eq!(Sym::new(&left).cmp(&Sym::new(&right)), left.cmp(&right));
        });
    }
}
