//! Answering one [`Query`] about the host.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::UNIX_EPOCH;

use rustix::fs::{CWD, FileType, FlockOperation, Mode, OFlags};
use rustix::io::Errno;
use rustix::process::FlockType;

use super::fact::{Answer, Dating, Query, Shape};
use super::{LOADER_CACHE, loader_cache};
use crate::linked::LinkedPrograms;
use tenon_base::lock;
use tenon_store::{Digest, Hasher, Stamp, Stat, StatCache, Store};

/// The lines of `/proc/cpuinfo` that tell kinds of processors apart, on x86, Arm and RISC-V.
#[rustfmt::skip]
const PROCESSOR_FIELDS: [&str; 12] = [
    "vendor_id", "cpu family", "model", "flags", "cache size",
    "CPU implementer", "CPU part", "CPU variant", "Features",
    "isa", "uarch", "marchid",
];

/// The `stat` of the file on which the answer to `query` rests.
pub fn stat(path: &Path, query: Query) -> Result<Stat, Errno> {
    match query {
        Query::Library => Stat::following(CWD, LOADER_CACHE),
        Query::Matching => Stat::at(CWD, path.parent().unwrap_or(path)),
        _ => Stat::at(CWD, path),
    }
}

/// The answer to [`Query::Time`].
pub fn time(stat: &Stat) -> Answer {
    let other_names = if stat.file_type() == FileType::Directory { 0 } else { stat.links.saturating_sub(1) };
    // A program that shows or stores the time of a file does so with its owner and its other names too.
    let owners = u64::from(stat.owner ^ stat.group.rotate_left(16)) << 32;
    Answer::new(Shape::File, u64::from(other_names) | owners, Digest::default()).with_time(stat.modified)
}

/// The present answer to [`Query::Dating`].
pub fn dating(path: &Path) -> Option<Dating> {
    let file = path.symlink_metadata().ok()?;
    let made = file.created().ok().and_then(|made| made.duration_since(UNIX_EPOCH).ok()).unwrap_or_default();
    let modified = i128::from(file.mtime()) * 1_000_000_000 + i128::from(file.mtime_nsec());
    Some(Dating { modified, stamped: made.as_nanos() as i128 })
}

/// Whether any process has a lock of either kind on `path`. The only way to ask about `flock` is to take the lock.
fn is_locked(path: &Path) -> bool {
    let Ok(file) = rustix::fs::open(path, OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty()) else { return false };
    let holder = rustix::process::fcntl_getlk(&file, &FlockType::WriteLock.into());
    let is_held = rustix::fs::flock(&file, FlockOperation::NonBlockingLockExclusive) == Err(Errno::WOULDBLOCK);
    is_held || matches!(holder, Ok(Some(_)))
}

pub struct Examiner {
    digests: StatCache,
    /// The loader's cache, and the stamp under which it was read.
    loader_cache: Mutex<(Stamp, Vec<u8>)>,
}

impl Examiner {
    pub fn new(store: &Store) -> Examiner {
        Examiner { digests: StatCache::new(store, b"host"), loader_cache: Mutex::default() }
    }

    /// The answer, and the target if `path` is a symlink. `stat` is what [`stat`] has just given.
    pub fn answer(&self, path: &Path, query: Query, stat: &Result<Stat, Errno>) -> (Answer, Option<PathBuf>) {
        let is_own_file = |stat: &Stat| stat.file_type() == FileType::RegularFile && stat.links == 1 && stat.is_owned();
        let stat = match stat {
            _ if query == Query::Anything => return (Answer::bare(Shape::File), None),
            _ if query == Query::Locked => {
                return (Answer::bare(if is_locked(path) { Shape::Special } else { Shape::File }), None);
            }
            Err(Errno::NOENT) if query == Query::Writable => return (Answer::bare(Shape::File), None),
            Ok(stat) if query == Query::Writable => {
                let is_writable = is_own_file(stat) && stat.mode & 0o200 != 0;
                return (Answer::bare(if is_writable { Shape::File } else { Shape::Special }), None);
            }
            Ok(stat) if query == Query::Time => return (time(stat), None),
            Ok(stat) => stat,
            Err(Errno::NOENT | Errno::NOTDIR | Errno::NAMETOOLONG) => return (Answer::bare(Shape::Absent), None),
            Err(_) => return (Answer::bare(Shape::Unreadable), None),
        };
        let is_symlink = query.is_about_path() && stat.file_type() == FileType::Symlink;
        let target = is_symlink.then(|| fs::read_link(path).ok()).flatten();
        let summary = |shape, digest: Option<Digest>| digest.map(|digest| Answer::new(shape, 0, digest));
        let answer = match query {
            Query::Library => summary(Shape::File, self.library(path, stat)),
            Query::Processor => summary(Shape::File, fs::read_to_string(path).ok().map(|text| processor(&text))),
            Query::Links => summary(Shape::Folder, Some(LinkedPrograms::of(path).digest())),
            Query::Matching => summary(Shape::Folder, matching(path)),
            _ if is_symlink => summary(Shape::Symlink, target.as_ref().map(|to| Digest::of(to.as_os_str().as_bytes()))),
            _ => self.entry(path, query, stat).map(|answer| answer.with_mode(stat.mode)),
        };
        (answer.unwrap_or(Answer::bare(Shape::Unreadable)), target)
    }

    fn entry(&self, path: &Path, query: Query, stat: &Stat) -> Option<Answer> {
        let file = if stat.mode & 0o111 == 0 { Shape::File } else { Shape::Executable };
        Some(match (stat.file_type(), query) {
            (FileType::RegularFile, Query::Content | Query::Tracked) => {
                let (object, _) = self.digests.hash(path, stat).ok()?;
                Answer::new(file, object.size(), object.digest)
            }
            (FileType::RegularFile, Query::Status) => {
                Answer::new(file, stat.size, Digest::default()).with_time(stat.modified)
            }
            (FileType::RegularFile, Query::Kind) => Answer::bare(file),
            (FileType::RegularFile, _) => Answer::new(file, stat.size, Digest::default()),
            (FileType::Directory, Query::Listing) => Answer::new(Shape::Folder, 0, listing(path, b"", &[])?),
            (FileType::Directory, _) => Answer::bare(Shape::Folder),
            _ => Answer::bare(Shape::Special),
        })
    }

    fn library(&self, name: &Path, stat: &Stat) -> Option<Digest> {
        let (stamp, bytes) = &mut *lock(&self.loader_cache);
        if *stamp != stat.stamp {
            (*stamp, *bytes) = (stat.lasting(), fs::read(LOADER_CACHE).ok()?);
        }
        Some(loader_cache::entries_for(bytes, name.as_os_str().as_bytes()))
    }

    pub fn save(&self, store: &Store) {
        // Without the file the next build is slower, and no less right.
        let _ = self.digests.save(store);
    }
}

/// A digest of the names and kinds of the entries of `folder` that start with `prefix`. For the names in
/// `instead`, the kind given there counts, and `None` stands for no entry.
pub fn listing(folder: &Path, prefix: &[u8], instead: &[(&OsStr, Option<FileType>)]) -> Option<Digest> {
    let number = |is_folder: bool, is_symlink: bool| u64::from(is_folder) + 2 * u64::from(is_symlink);
    let given = instead.iter().filter_map(|(name, kind)| Some((name.to_os_string(), (*kind)?)));
    let mut entries = Vec::from_iter(given.map(|(name, kind)| (name, number(kind.is_dir(), kind.is_symlink()))));
    let replaced: foldhash::HashSet<&OsStr> = instead.iter().map(|(name, _)| *name).collect();
    for entry in fs::read_dir(folder).ok()? {
        let entry = entry.ok()?;
        if entry.file_name().as_bytes().starts_with(prefix) && !replaced.contains(&*entry.file_name()) {
            let kind = entry.file_type().ok()?;
            entries.push((entry.file_name(), number(kind.is_dir(), kind.is_symlink())));
        }
    }
    entries.sort_unstable();
    let mut hasher = Hasher::new("listing 1");
    for (name, kind) in &entries {
        hasher.bytes(name.as_bytes()).number(*kind);
    }
    Some(hasher.finish())
}

fn matching(pattern: &Path) -> Option<Digest> {
    listing(pattern.parent()?, pattern.file_name()?.as_bytes().strip_suffix(b"*")?, &[])
}

/// A digest of the kinds of processors that the text of `/proc/cpuinfo` lists, whatever their number and speed.
fn processor(text: &str) -> Digest {
    let is_kept = |line: &&str| line.split_once(':').is_some_and(|(name, _)| PROCESSOR_FIELDS.contains(&name.trim()));
    let lines: std::collections::BTreeSet<&str> = text.lines().filter(is_kept).collect();
    Hasher::new("processor 1").texts(lines).finish()
}

#[cfg(test)]
mod tests {
    use super::processor;

    #[test]
    fn processors_differ_by_model_and_features_only() {
        let core = |number, model, speed, flags| {
            format!("processor\t: {number}\nmodel\t\t: {model}\ncpu MHz\t\t: {speed}\nflags\t\t: {flags}\n\n")
        };
        let one = processor(&core(0, 1, 2000, "sse avx"));
        assert_eq!(one, processor(&(core(0, 1, 2400, "sse avx") + &core(1, 1, 1800, "sse avx"))));
        assert_ne!(one, processor(&core(0, 1, 2000, "sse")));
        assert_ne!(one, processor(&core(0, 2, 2000, "sse avx")));
    }
}
