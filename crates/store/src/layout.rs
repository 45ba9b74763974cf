//! Where things lie in a store, and how a file gets there.

use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use once_cell::sync::OnceCell;

use super::record::Writer;
use super::scratch::Scratch;
use super::{Digest, IoContext, Result, Usage, usage};
use crate::install::rename_over;

/// The one folder that tenon owns in a build root. The number is the version of the layout.
pub const FOLDER: &str = "tenon-store-1";

/// A part of the store. All but the last hold files or folders named by a digest.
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
    /// For each request, its stored graph and last results.
    Sessions,
    /// What the last build of each workspace did.
    Journals,
    /// Fetched repositories. Only `gc --all` removes them, since `--offline` counts on them.
    Repositories,
    /// The folders that compilation databases point to.
    Mirrors,
    /// The folders that last from one run of an action to the next, as for an incremental compiler.
    Lasting,
    /// The folders of actions that run without namespaces, and symlinks where such folders were.
    Places,
}

impl Area {
    pub fn name(self) -> &'static str {
        match self {
            Area::Blobs => "blobs",
            Area::Actions => "actions",
            Area::Exports => "exports",
            Area::Memos => "memos",
            Area::Sessions => "sessions",
            Area::Journals => "journals",
            Area::Repositories => "repositories",
            Area::Mirrors => "mirrors",
            Area::Lasting => "lasting",
            Area::Places => "places",
        }
    }
}

/// One process's handle on the store of a build root.
pub struct Store {
    build_root: PathBuf,
    folder: PathBuf,
    scratch: OnceCell<Scratch>,
    /// The digest of the running program, once it is known.
    pub(super) program: OnceCell<Digest>,
    next_temporary: AtomicU64,
    /// The bytes that this process has added, and has not yet entered in the `usage` file.
    written: AtomicU64,
}

impl Store {
    /// The store in the absolute path `build_root`. Nothing is created until something is written.
    pub fn new(build_root: &Path) -> Store {
        make_private(&build_root.join(FOLDER));
        Store {
            build_root: build_root.to_owned(),
            folder: build_root.join(FOLDER),
            scratch: OnceCell::new(),
            program: OnceCell::new(),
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

    /// The path of the item `name`, which has the form `AREA/ab/abcdef...`.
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
        let create = || Scratch::create(&self.running(), SystemTime::now).inspect(|_| make_private(&self.folder));
        self.scratch.get_or_try_init(create).map(Scratch::path)
    }

    /// Makes an empty folder for the program that this process is about to become. The folder lasts as long as the
    /// program or a process that it started uses it. Unlike a scratch folder, it does not keep `gc` from collecting.
    pub fn program_folder(&self) -> Result<PathBuf> {
        let folder = self.running().join(super::program_folder::name_for_this_process());
        super::remove_all(&folder).and_then(|()| fs::create_dir_all(&folder)).cannot("create", &folder)?;
        make_private(&self.folder);
        Ok(folder)
    }

    /// Removes the scratch folder without waiting for the store to be dropped. Nothing may be written afterwards.
    pub fn release(&self) {
        if self.written() > 0 && self.account(|| None).is_err() {
            usage::forget(&self.folder);
        }
        // A later process removes what cannot be removed now.
        if let Some(scratch) = self.scratch.get() {
            let _ = super::remove_all(scratch.path());
        }
    }

    /// The start time of the oldest running process that has a scratch folder, which may be this one.
    /// The folders of processes that have ended are removed on the way.
    pub fn in_use_since(&self) -> Option<SystemTime> {
        super::scratch::remove_abandoned(&self.running()).into_iter().min()
    }

    /// Whether the store was there before this process first wrote to it.
    pub fn has_older_content(&self) -> bool {
        self.scratch.get().is_none_or(|scratch| !scratch.is_first_of_store)
    }

    /// Atomically makes `to` a hard link to, or else a copy of, the store's file `from`.
    pub fn link(&self, from: &Path, to: &Path) -> Result<()> {
        let temporary = self.temporary()?;
        // Some file systems have no hard links.
        fs::hard_link(from, &temporary).or_else(|_| fs::copy(from, &temporary).map(drop)).cannot("copy", from)?;
        create_with_repairs(to, || rename_over(&temporary, to)).cannot("write", to)
    }

    /// The folder that holds the scratch folders and program folders of all processes.
    fn running(&self) -> PathBuf {
        self.folder.join("running")
    }

    /// An unused path in [`Store::scratch`].
    pub fn temporary(&self) -> Result<PathBuf> {
        Ok(self.scratch()?.join(format!("t{}", self.next_temporary.fetch_add(1, Ordering::Relaxed))))
    }

    /// A path in [`Area::Places`] that no process has used before. Its name starts with that of the scratch folder.
    pub fn new_place(&self) -> Result<PathBuf> {
        let owner = self.scratch()?.file_name().unwrap_or_default().to_string_lossy();
        Ok(self.area(Area::Places).join(format!("{owner}-{}", self.next_temporary.fetch_add(1, Ordering::Relaxed))))
    }

    /// Atomically moves the finished file `from`, which has `size` bytes, to `to`.
    pub fn publish(&self, from: &Path, to: &Path, size: u64) -> Result<()> {
        self.count(size);
        create_with_repairs(to, || fs::rename(from, to)).cannot("write", to)
    }

    /// Atomically creates or replaces the file `path`.
    pub fn write(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        let temporary = self.temporary()?;
        fs::write(&temporary, bytes).cannot("write", &temporary)?;
        self.publish(&temporary, path, bytes.len() as u64)
    }

    /// Replaces the file `path` by a record, which may be large.
    ///
    /// The old file is removed first, so the path is missing for a moment. Renaming over a file would make ext4 write
    /// the new one to disk at once, which is slow.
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

    /// Appends `bytes` to the file `path`. They should be a record, so that a reader who sees only a part can tell.
    pub fn append(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        self.count(bytes.len() as u64);
        create_with_repairs(path, || File::options().append(true).create(true).open(path)?.write_all(bytes))
            .cannot("write", path)
    }

    /// Marks the file `path` as used now, for `gc`. A failure is ignored, so that a read-only store can be used.
    pub fn touch(&self, path: &Path) {
        let _ = crate::touch(path);
    }

    /// Notes that a file of `size` bytes entered the store.
    pub fn count(&self, size: u64) {
        self.written.fetch_add(size.next_multiple_of(4096), Ordering::Relaxed);
    }

    /// Adds what this process has written to the recorded size of the store, and returns the sum.
    /// If no size is on record, `measure` is asked for the whole size, and may decline.
    pub fn account(&self, measure: impl FnOnce() -> Option<u64>) -> Result<Option<Usage>> {
        let usage = usage::update(&self.folder, |known| match known {
            Some(known) => Some(Usage { bytes: known.bytes.saturating_add(self.written()), ..known }),
            None => measure().map(|bytes| Usage { bytes, needed: 0 }),
        });
        usage.inspect(|_| self.written.store(0, Ordering::Relaxed))
    }

    /// Records the size that a collection has measured.
    pub fn set_usage(&self, measured: Usage) -> Result<()> {
        usage::update(&self.folder, |_| Some(measured)).map(drop)
    }

    /// About how many bytes this process has added to the store since it last called [`Store::account`].
    pub fn written(&self) -> u64 {
        self.written.load(Ordering::Relaxed)
    }
}

/// Closes the store's `folder` to other users, since it holds copies of sources that they may not read.
fn make_private(folder: &Path) {
    if let Some(found) = fs::metadata(folder).ok().filter(|found| found.is_dir() && found.mode() & 0o077 != 0) {
        // This fails for a store that is read-only, or on a file system without modes. Both can still be used.
        let _ = fs::set_permissions(folder, fs::Permissions::from_mode(found.mode() & 0o7700));
    }
}

/// Runs `create`, which writes the file `path`. If the parent folder is missing, or something unusable is in the
/// file's place, this is repaired and `create` runs again.
fn create_with_repairs(path: &Path, create: impl Fn() -> io::Result<()>) -> io::Result<()> {
    use io::ErrorKind::{AlreadyExists, IsADirectory, NotFound, PermissionDenied};
    // `gc` removes empty folders, perhaps one that was just made here.
    const ATTEMPTS: usize = 8;
    for _ in 1..ATTEMPTS {
        let repaired = match create() {
            Err(error) if error.kind() == NotFound => fs::create_dir_all(path.parent().unwrap_or(path)),
            Err(error) if matches!(error.kind(), IsADirectory | PermissionDenied) => super::remove_all(path),
            other => return other,
        };
        match repaired {
            // Another process has changed the same folder meanwhile, so the next attempt may succeed.
            Err(error) if matches!(error.kind(), NotFound | AlreadyExists) => {}
            other => other?,
        }
    }
    create()
}
