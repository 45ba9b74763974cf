//! Digests of files outside the store, remembered by stamp.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, OnceLock};

use bytemuck::{Pod, Zeroable};
use rustix::fs::{FileType, Mode, OFlags};

use super::record::{Reader, Tag, Writer};
use super::{Area, Digest, Error, Hasher, IoContext, Kind, Object, Result, Stamp, Stat, Store, copy_hashing};
use tenon_base::lock;

/// The record is a slice of [`Entry`], sorted by stamp.
const TAG: &Tag = b"stamps 1";
/// Hashing this many bytes takes about as long as loading a large cache. Below it, the cache file is not used.
const BREAK_EVEN_BYTES: u64 = 1 << 20;
/// Opening a file takes about as long as hashing this many bytes.
const OPEN_COST_BYTES: u64 = 16 << 10;
/// An entry is dropped once the cache has been saved this often without the entry being used.
const MAX_AGE: u64 = 32;
/// How often a file that changes while it is read is read again.
const ATTEMPTS: usize = 5;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Entry {
    stamp: Stamp,
    digest: Digest,
    /// How often the cache has been saved since the entry was last used.
    age: u64,
}

pub struct StatCache {
    path: PathBuf,
    /// The entries of the file, once it has been read.
    stored: OnceLock<Vec<Entry>>,
    /// The digests that this process has looked up or computed.
    used: Mutex<foldhash::HashMap<Stamp, Digest>>,
    /// What hashing all the files that were asked for would cost, in bytes.
    requested_bytes: AtomicU64,
    /// What this process has spent on hashing that a saved cache would spare the next, in bytes.
    avoidable_bytes: AtomicU64,
}

impl StatCache {
    /// The cache called `name`. Its file is read only once hashing has cost enough to make that worthwhile.
    pub fn new(store: &Store, name: &[u8]) -> StatCache {
        StatCache {
            path: store.path(Area::Memos, &Hasher::new("stat cache 1").bytes(name).finish()),
            stored: OnceLock::new(),
            used: Mutex::default(),
            requested_bytes: AtomicU64::new(0),
            avoidable_bytes: AtomicU64::new(0),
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
        let requested_before = self.requested_bytes.fetch_add(stat.size + OPEN_COST_BYTES, Ordering::Relaxed);
        if requested_before + stat.size < BREAK_EVEN_BYTES {
            return None;
        }
        let stored = self.stored();
        let index = stored.binary_search_by_key(&stat.stamp, |entry| entry.stamp).ok()?;
        let digest = stored[index].digest;
        lock(&self.used).insert(stat.stamp, digest);
        Some(digest)
    }

    /// Returns the object of the regular file at `path`, and the stamp to store with it. The file is read only if its
    /// `stat`, which must be fresh, is not in the cache.
    pub fn hash(&self, path: &Path, stat: &Stat) -> Result<(Object, Stamp)> {
        if let Some(digest) = self.lookup(stat) {
            return Ok((Object::new(digest, stat.size, Kind::of_file(stat.mode)), stat.stamp));
        }
        self.hash_afresh(path)
    }

    /// Like [`StatCache::hash`], but always reads the file.
    pub fn hash_afresh(&self, path: &Path) -> Result<(Object, Stamp)> {
        let (object, stamp) = read_unchanging(path, |file| copy_hashing(file, path, &mut std::io::sink(), path))?;
        if stamp != Stamp::NONE {
            self.avoidable_bytes.fetch_add(object.size() + OPEN_COST_BYTES, Ordering::Relaxed);
            lock(&self.used).insert(stamp, object.digest);
        }
        Ok((object, stamp))
    }

    /// Notes the `digest` of a file that this process has just made, in a place where nothing else writes.
    pub fn remember(&self, stat: &Stat, digest: Digest) {
        self.avoidable_bytes.fetch_add(stat.size + OPEN_COST_BYTES, Ordering::Relaxed);
        lock(&self.used).insert(stat.stamp, digest);
    }

    /// Writes the cache if that would spare the next process noticeable work.
    pub fn save(&self, store: &Store) -> Result<()> {
        if self.avoidable_bytes.swap(0, Ordering::Relaxed) < BREAK_EVEN_BYTES {
            return Ok(());
        }
        let mut entries: Vec<Entry> =
            lock(&self.used).iter().map(|(&stamp, &digest)| Entry { stamp, digest, age: 0 }).collect();
        let recent = self.stored().iter().filter(|old| old.age < MAX_AGE);
        entries.extend(recent.map(|old| Entry { age: old.age + 1, ..*old }));
        // Where two entries have one stamp, the younger is kept.
        entries.sort_unstable_by_key(|entry| (entry.stamp, entry.age));
        entries.dedup_by_key(|entry| entry.stamp);
        let mut record = Writer::new(TAG);
        record.slice(&entries);
        store.write(&self.path, &record.finish())
    }
}

impl Store {
    /// A digest of the running tenon, for the keys of what another tenon might work out differently. If the program
    /// cannot be read, the digest matches no earlier one.
    pub fn program_digest(&self) -> Digest {
        *self.program.get_or_init(|| {
            let (path, digests) = (Path::new("/proc/self/exe"), StatCache::new(self, b"program"));
            let hashed = Stat::following(rustix::fs::CWD, path).ok().and_then(|stat| digests.hash(path, &stat).ok());
            // Without the file the next build is slower, and no less right.
            let _ = digests.save(self);
            let unique = || Digest::of(format!("{:?}", std::time::SystemTime::now()).as_bytes());
            hashed.map_or_else(unique, |(object, _)| object.digest)
        })
    }
}

/// Runs `read` on the regular file at `path`, and runs it again if the file changed in the meantime.
pub(super) fn read_unchanging(
    path: &Path,
    mut read: impl FnMut(&mut File) -> Result<Object>,
) -> Result<(Object, Stamp)> {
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
