//! Where things lie in a store, and how a file gets there.

use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use super::record::Writer;
use super::scratch::Scratch;
use super::{Digest, IoContext, Result, Usage, usage};

/// The one folder that tenon owns in a build root. The number is the version of the layout.
pub const FOLDER: &str = "tenon-store-1";

/// A part of the store. Each holds files or folders named by a digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Area {
    /// Blobs and trees.
    Blobs,
    /// Results of actions, by declared key.
    Actions,
    /// Results of export targets.
    Exports,
    /// Small records that save work and can be made again: stat caches, digests under other hash functions.
    Memos,
    /// A stored graph and its last results, per request.
    Sessions,
    /// What the last build of each workspace did.
    Journals,
    /// Fetched repositories. Only `gc --all` removes them, since `--offline` counts on them.
    Repositories,
    /// The folders that compilation databases point to. Only `gc --all` removes them.
    Mirrors,
}

impl Area {
    fn name(self) -> &'static str {
        ["blobs", "actions", "exports", "memos", "sessions", "journals", "repositories", "mirrors"][self as usize]
    }
}

pub struct Store {
    build_root: PathBuf,
    folder: PathBuf,
    scratch: OnceLock<Scratch>,
    next_temporary: AtomicU64,
    written: AtomicU64,
}

impl Store {
    /// The store in the absolute path `build_root`. Nothing is created until something is written.
    pub fn new(build_root: &Path) -> Store {
        Store {
            build_root: build_root.to_owned(),
            folder: build_root.join(FOLDER),
            scratch: OnceLock::new(),
            next_temporary: AtomicU64::new(0),
            written: AtomicU64::new(0),
        }
    }

    pub fn build_root(&self) -> &Path {
        &self.build_root
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn area(&self, area: Area) -> PathBuf {
        self.folder.join(area.name())
    }

    /// `AREA/ab/abcdef...`.
    pub fn path(&self, area: Area, name: &Digest) -> PathBuf {
        let hex = blake3::Hash::from(name.0).to_hex();
        let mut path = PathBuf::with_capacity(self.folder.as_os_str().len() + 96);
        path.push(&self.folder);
        path.extend([area.name(), &hex[..2], &hex]);
        path
    }

    /// This process's private folder in the store. While it exists, `gc` keeps whatever was used since it was made.
    /// It is removed when the store is dropped, or by a later process if this one is killed.
    pub fn scratch(&self) -> Result<&Path> {
        if let Some(scratch) = self.scratch.get() {
            return Ok(scratch.path());
        }
        let made = Scratch::create(&self.running())?;
        Ok(self.scratch.get_or_init(|| made).path())
    }

    /// An empty folder that lasts as long as this process does, even past an `exec`, without holding up `gc`.
    pub fn program_folder(&self) -> Result<PathBuf> {
        let folder = self.running().join(super::scratch::program_name());
        super::remove_all(&folder).and_then(|()| fs::create_dir_all(&folder)).cannot("create", &folder)?;
        Ok(folder)
    }

    /// Removes the scratch folder ahead of the store's end, after which nothing may be written.
    pub fn release(&self) {
        if self.written() > 0 && self.account(|| None).is_err() {
            usage::forget(&self.folder);
        }
        // What cannot be removed now is left to the next sweep.
        let _ = self.scratch.get().map(|scratch| super::remove_all(scratch.path()));
    }

    /// When the oldest running process that uses the store began, this one included if it has a scratch folder.
    /// Clears away what ended processes left.
    pub fn in_use_since(&self) -> Option<std::time::SystemTime> {
        super::scratch::sweep(&self.running()).into_iter().min()
    }

    /// Whether the store was there before this process first wrote to it.
    pub fn has_older_content(&self) -> bool {
        self.scratch.get().is_none_or(|scratch| !scratch.founded_store)
    }

    /// Makes `to` another name of the store's file `from`, in one step.
    pub fn link(&self, from: &Path, to: &Path) -> Result<()> {
        let temporary = self.temporary()?;
        // Some file systems have no hard links.
        fs::hard_link(from, &temporary).or_else(|_| fs::copy(from, &temporary).map(drop)).cannot("copy", from)?;
        self.publish(&temporary, to, 0)
    }

    fn running(&self) -> PathBuf {
        self.folder.join("running")
    }

    /// An unused path in [`Store::scratch`].
    pub fn temporary(&self) -> Result<PathBuf> {
        Ok(self.scratch()?.join(format!("t{}", self.next_temporary.fetch_add(1, Ordering::Relaxed))))
    }

    /// Moves the finished file `from`, of `size` bytes, to `to`, in one step.
    pub fn publish(&self, from: &Path, to: &Path, size: u64) -> Result<()> {
        self.count(size);
        making_way(to, || fs::rename(from, to)).cannot("write", to)
    }

    /// Replaces the file `path` in one step.
    pub fn write(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        let temporary = self.temporary()?;
        fs::write(&temporary, bytes).cannot("write", &temporary)?;
        self.publish(&temporary, path, bytes.len() as u64)
    }

    /// Puts a record of any size in the place of the file `path`, which is missing for a moment in between: renaming
    /// over a file would make ext4 write the new one out at once.
    pub fn replace(&self, path: &Path, record: Writer) -> Result<()> {
        let temporary = self.temporary()?;
        let write = || {
            let mut file = io::BufWriter::new(File::create(&temporary)?);
            record.emit(|piece| file.write_all(piece))?;
            file.stream_position()
        };
        let size = write().cannot("write", &temporary)?;
        let _ = fs::remove_file(path);
        self.publish(&temporary, path, size)
    }

    /// Adds to the end of the file `path`. A reader may see part of it, so it should be a whole record.
    pub fn append(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        self.count(bytes.len() as u64);
        making_way(path, || File::options().append(true).create(true).open(path)?.write_all(bytes))
            .cannot("write", path)
    }

    /// Marks the file `path` as used now, for `gc`. A store that cannot be written is still good to read.
    pub fn touch(&self, path: &Path) {
        let now = rustix::fs::Timespec { tv_sec: 0, tv_nsec: rustix::fs::UTIME_NOW };
        let times = rustix::fs::Timestamps { last_access: now, last_modification: now };
        let _ = rustix::fs::utimensat(rustix::fs::CWD, path, &times, rustix::fs::AtFlags::empty());
    }

    /// Notes that a file of `size` bytes entered the store.
    pub fn count(&self, size: u64) {
        self.written.fetch_add(size.next_multiple_of(4096), Ordering::Relaxed);
    }

    /// Adds what this process has written to the count of the store's size. If there is none, `measure` may give it.
    pub fn account(&self, measure: impl FnOnce() -> Option<u64>) -> Result<Option<Usage>> {
        let usage = usage::update(&self.folder, |known| match known {
            Some(known) => Some(Usage { bytes: known.bytes.saturating_add(self.written()), ..known }),
            None => measure().map(|bytes| Usage { bytes, needed: 0 }),
        });
        usage.inspect(|_| self.written.store(0, Ordering::Relaxed))
    }

    /// After a collection.
    pub fn set_usage(&self, measured: Usage) -> Result<()> {
        usage::update(&self.folder, |_| Some(measured)).map(drop)
    }

    /// About how much disk this process has added to the store, and not yet accounted for.
    pub fn written(&self) -> u64 {
        self.written.load(Ordering::Relaxed)
    }
}

/// Runs `create`, making the folder above `path` if that is what it lacks, and clearing damage out of its way.
fn making_way(path: &Path, create: impl Fn() -> io::Result<()>) -> io::Result<()> {
    use io::ErrorKind::{AlreadyExists, IsADirectory, NotFound, PermissionDenied};
    // `gc` removes empty folders, perhaps one that was just made here.
    const ATTEMPTS: usize = 8;
    for _ in 1..ATTEMPTS {
        let mended = match create() {
            Err(error) if error.kind() == NotFound => fs::create_dir_all(path.parent().unwrap_or(path)),
            Err(error) if matches!(error.kind(), IsADirectory | PermissionDenied) => super::remove_all(path),
            other => return other,
        };
        mended.or_else(|error| if matches!(error.kind(), NotFound | AlreadyExists) { Ok(()) } else { Err(error) })?;
    }
    create()
}
