//! Digests of files outside the store, remembered by stamp.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, OnceLock};

use bytemuck::{Pod, Zeroable};
use rustix::fs::{FileType, Mode, OFlags};

use super::record::{Reader, Tag, Writer};
use super::{Area, Digest, Error, Hasher, IoContext, Kind, Object, Result, Stamp, Stat, Store, copy_hashing};
use crate::base::lock;

/// The record is a slice of [`Entry`], sorted by stamp.
const TAG: &Tag = b"stamps 1";
/// Files below this size are hashed in about the time that loading a large cache takes.
const SMALL: u64 = 1 << 20;
/// What opening a file costs, in bytes hashed.
const OPENING: u64 = 16 << 10;
/// How many saves an entry outlives without being asked for.
const MAX_AGE: u64 = 32;
const ATTEMPTS: usize = 5;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Entry {
    stamp: Stamp,
    digest: Digest,
    age: u64,
}

pub struct StatCache {
    path: PathBuf,
    stored: OnceLock<Vec<Entry>>,
    used: Mutex<foldhash::HashMap<Stamp, Digest>>,
    /// The cost so far of hashing files, and of those among them that could be remembered.
    spent: AtomicU64,
    avoidable: AtomicU64,
}

impl StatCache {
    /// The cache called `name`. Its file is read only once hashing has cost enough to make that worthwhile.
    pub fn new(store: &Store, name: &[u8]) -> StatCache {
        StatCache {
            path: store.path(Area::Memos, &Hasher::new("stat cache 1").bytes(name).finish()),
            stored: OnceLock::new(),
            used: Mutex::default(),
            spent: AtomicU64::new(0),
            avoidable: AtomicU64::new(0),
        }
    }

    fn stored(&self) -> &[Entry] {
        let load = || Reader::open(TAG, &std::fs::read(&self.path).ok()?)?.vec();
        self.stored.get_or_init(|| load().unwrap_or_default())
    }

    fn lookup(&self, stat: &Stat) -> Option<Digest> {
        if let Some(digest) = lock(&self.used).get(&stat.stamp) {
            return Some(*digest);
        }
        if self.spent.fetch_add(stat.size + OPENING, Ordering::Relaxed) + stat.size < SMALL {
            return None;
        }
        let stored = self.stored();
        let digest = stored[stored.binary_search_by_key(&stat.stamp, |entry| entry.stamp).ok()?].digest;
        lock(&self.used).insert(stat.stamp, digest);
        Some(digest)
    }

    /// The content of the regular file at `path`, of which `stat` was just taken, and the stamp that vouches for it.
    pub fn hash(&self, path: &Path, stat: &Stat) -> Result<(Object, Stamp)> {
        if let Some(digest) = self.lookup(stat) {
            return Ok((Object::new(digest, stat.size, Kind::of_file(stat.mode)), stat.stamp));
        }
        self.hash_afresh(path)
    }

    /// Likewise, but whatever is remembered.
    pub fn hash_afresh(&self, path: &Path) -> Result<(Object, Stamp)> {
        let (object, stamp) = read_steadily(path, |file| copy_hashing(file, path, &mut std::io::sink(), path))?;
        if stamp != Stamp::NONE {
            self.avoidable.fetch_add(object.size() + OPENING, Ordering::Relaxed);
            lock(&self.used).insert(stamp, object.digest);
        }
        Ok((object, stamp))
    }

    /// Writes the cache if that would spare the next process noticeable work.
    pub fn save(&self, store: &Store) -> Result<()> {
        if self.avoidable.swap(0, Ordering::Relaxed) < SMALL {
            return Ok(());
        }
        let mut entries: Vec<Entry> =
            lock(&self.used).iter().map(|(&stamp, &digest)| Entry { stamp, digest, age: 0 }).collect();
        entries
            .extend(self.stored().iter().filter(|old| old.age < MAX_AGE).map(|old| Entry { age: old.age + 1, ..*old }));
        entries.sort_unstable_by_key(|entry| (entry.stamp, entry.age));
        entries.dedup_by_key(|entry| entry.stamp);
        let mut record = Writer::new(TAG);
        record.slice(&entries);
        store.write(&self.path, &record.finish())
    }
}

/// Runs `read` on the regular file at `path` until the file holds still meanwhile.
pub(super) fn read_steadily(path: &Path, mut read: impl FnMut(&mut File) -> Result<Object>) -> Result<(Object, Stamp)> {
    for _ in 0..ATTEMPTS {
        // Without NONBLOCK, a pipe put in the file's place would block the open.
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let mut file = File::from(rustix::fs::open(path, flags, Mode::empty()).cannot("read", path)?);
        let before = Stat::of(&file).cannot("read", path)?;
        if before.file_type() != FileType::RegularFile {
            return Err(Error::Refused(format!("{} is not a regular file", path.display())));
        }
        let object = read(&mut file)?;
        if Stat::of(&file).cannot("read", path)?.stamp == before.stamp {
            return Ok((object.with_kind(Kind::of_file(before.mode)), before.lasting()));
        }
    }
    Err(Error::Changed(path.to_owned()))
}
