//! A slot's folder, changed from what the last action left to the inputs of the next.
//!
//! Inputs are private copies, so an action can harm only this folder. Staging costs more than anything else that the
//! sandbox does, so what the next action needs too is kept, if its [`Mark`] shows that it was not touched.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashMap;
use rustix::fs::{AtFlags, Mode, OFlags, Timespec, Timestamps};
use rustix::io::Errno;

use super::cancel::Cancel;
use super::private::{self, Mark, Time};
use crate::base::path;
use crate::exec::job::{Job, RunError};
use crate::store::{Blobs, Error, IoContext, Kind, Object, Tree, copy_hashing, remove_all};

const FOLDER_MODE: u32 = 0o755;
/// The time of every input. It is justbuild's, so that archives come out the same.
const INPUT_TIME: Timespec = Timespec { tv_sec: 0, tv_nsec: 0 };
const INPUT_TIMES: Timestamps = Timestamps { last_access: INPUT_TIME, last_modification: INPUT_TIME };

type Result<T> = std::result::Result<T, RunError>;

/// What a job needs in a folder: the entries of a tree, and others.
#[derive(Default)]
struct Wanted<'a> {
    tree: Option<Object>,
    entries: BTreeMap<&'a str, Want<'a>>,
}

enum Want<'a> {
    Leaf(Object),
    Folder(Wanted<'a>),
}

impl<'a> Wanted<'a> {
    fn of(job: &Job<'a>) -> Wanted<'a> {
        let mut root = Wanted::default();
        for &(path, object) in &job.inputs {
            if object.is_tree() {
                root.folder(path).into_iter().for_each(|folder| folder.tree = Some(object));
            } else if let Some(folder) = root.folder(path::parent(path)) {
                folder.entries.insert(path::basename(path), Want::Leaf(object));
            }
        }
        let parents = job.output_files.iter().map(|file| path::parent(file));
        for folder in parents.chain(job.output_folders.iter().copied()).chain([job.cwd]) {
            root.folder(folder);
        }
        root
    }

    /// Asks for a folder at `path`, unless an input is in the way.
    fn folder(&mut self, path: &'a str) -> Option<&mut Wanted<'a>> {
        path.split('/').filter(|name| !matches!(*name, "" | ".")).try_fold(self, |folder, name| {
            match folder.entries.entry(name).or_insert_with(|| Want::Folder(Wanted::default())) {
                Want::Folder(inner) => Some(inner),
                Want::Leaf(_) => None,
            }
        })
    }
}

/// What a folder held when the last action started.
#[derive(Default)]
struct Held {
    mark: Mark,
    entries: HashMap<Box<str>, Entry>,
    /// The tree that was wanted here, to spare reading it again.
    tree: Option<(Object, Arc<Tree>)>,
}

enum Entry {
    Leaf(Object, Mark),
    Folder(Box<Held>),
}

pub struct Stage {
    pub path: PathBuf,
    folder: OwnedFd,
    held: Held,
}

/// What came of staging.
#[derive(Default)]
pub struct Staged {
    /// The latest ctime in the folder.
    pub newest: Time,
    pub has_symlinks: bool,
    pub wrote_programs: bool,
}

impl Stage {
    pub fn create(path: PathBuf) -> Result<Stage> {
        private::create_folder(&path, FOLDER_MODE)?;
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let folder = rustix::fs::open(&path, flags, Mode::empty()).cannot("open", &path)?;
        Ok(Stage { path, folder, held: Held::default() })
    }

    /// Whether the folder is still at its path. Without namespaces, an action can remove or replace it.
    pub fn is_in_place(&self) -> bool {
        let (ours, there) = (rustix::fs::fstat(&self.folder), rustix::fs::lstat(&self.path));
        ours.is_ok_and(|ours| there.is_ok_and(|there| (ours.st_dev, ours.st_ino) == (there.st_dev, there.st_ino)))
    }

    /// Makes the folder hold the job's inputs, the folders for its outputs, and nothing else.
    /// The last action started after `fence`. After an error the stage must not be used again.
    pub fn prepare(&mut self, job: &Job, blobs: &dyn Blobs, fence: Time, cancel: &Cancel) -> Result<Staged> {
        let now = Mark::from(rustix::fs::fstat(&self.folder).cannot("read", &self.path)?);
        let (root, folder) = (&*self.path, &self.folder);
        let mut update = Update { root, folder, blobs, cancel, fence, at: ".".into(), staged: Staged::default() };
        update.folder(&mut self.held, Wanted::of(job), Some(now))?;
        Ok(update.staged)
    }
}

struct Update<'a> {
    root: &'a Path,
    folder: &'a OwnedFd,
    blobs: &'a dyn Blobs,
    cancel: &'a Cancel,
    fence: Time,
    /// The entry being worked on, relative to the root. The folders above it are known to be real ones.
    at: String,
    staged: Staged,
}

impl Update<'_> {
    fn absolute(&self) -> PathBuf {
        self.root.join(self.at.strip_prefix("./").unwrap_or_default())
    }

    fn or_fail<T>(&self, verb: &'static str, result: std::result::Result<T, impl Into<io::Error>>) -> Result<T> {
        result.map_err(|cause| Error::Io { verb, path: self.absolute(), cause: cause.into() }.into())
    }

    fn mark(&self) -> rustix::io::Result<Mark> {
        Mark::at(self.folder, &self.at)
    }

    fn inside<T>(&mut self, name: &str, work: impl FnOnce(&mut Self) -> T) -> T {
        let length = self.at.len();
        self.at.extend(["/", name]);
        let result = work(self);
        self.at.truncate(length);
        result
    }

    /// `now` is the folder's mark, unless we have just made it.
    fn folder(&mut self, held: &mut Held, wanted: Wanted, now: Option<Mark>) -> Result<()> {
        held.tree = match (wanted.tree, held.tree.take()) {
            (Some(object), Some(known)) if known.0 == object => Some(known),
            (Some(object), _) => Some((object, Arc::new(self.blobs.tree(&object)?))),
            (None, _) => None,
        };
        let tree = held.tree.as_ref().map(|(_, tree)| tree.clone());
        let mut entries = wanted.entries;
        for (name, object) in tree.iter().flat_map(|tree| tree.entries()) {
            match entries.entry(name).or_insert_with(|| Want::Folder(Wanted::default())) {
                Want::Folder(inner) if object.is_tree() => inner.tree = Some(*object),
                other => *other = Want::Leaf(*object),
            }
        }

        let mut altered = now.is_none_or(|now| !held.mark.vouches(&now, self.fence));
        if let Some(now) = now.filter(|_| altered) {
            let path = self.absolute();
            self.or_fail("restore", private::restore_folder(&path, &now, FOLDER_MODE))?;
            private::remove_strays(&path, |name| name.to_str().is_some_and(|name| held.entries.contains_key(name)))?;
        }
        for (name, _) in held.entries.extract_if(|name, _| !entries.contains_key(&**name)) {
            self.inside(&name, Update::remove)?;
            altered = true;
        }
        for (name, want) in entries {
            self.cancel.check()?;
            let made = self.inside(name, |update| update.entry(held.entries.get_mut(name), want))?;
            if let Some(made) = made {
                held.entries.insert(name.into(), made);
                altered = true;
            }
        }
        if altered {
            held.mark = self.or_fail("read", self.mark())?;
        }
        self.staged.newest = self.staged.newest.max(held.mark.changed);
        Ok(())
    }

    /// Returns the new entry if the old one could not be kept.
    fn entry(&mut self, held: Option<&mut Entry>, want: Want) -> Result<Option<Entry>> {
        self.staged.has_symlinks |= matches!(want, Want::Leaf(object) if object.kind() == Kind::Symlink);
        let now = held.as_ref().and_then(|_| self.mark().ok());
        match (held, want, now) {
            (Some(Entry::Folder(held)), Want::Folder(wanted), Some(now)) if now.is_folder() => {
                self.folder(held, wanted, Some(now)).map(|()| None)
            }
            (Some(Entry::Leaf(held, mark)), Want::Leaf(object), Some(now))
                if *held == object && (mark.vouches(&now, self.fence) || *mark == now && self.has_content(&object)) =>
            {
                self.staged.newest = self.staged.newest.max(now.changed);
                Ok(None)
            }
            (_, want, now) => {
                if now.is_some() {
                    self.remove()?;
                }
                self.create(want).map(Some)
            }
        }
    }

    /// For a file that was staged so shortly before the last action that a change might not show in its mark.
    fn has_content(&self, object: &Object) -> bool {
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW;
        let Ok(file) = rustix::fs::openat(self.folder, &self.at, flags, Mode::empty()) else { return false };
        let (path, mut sink) = (Path::new(&self.at), self.cancel.guard(io::sink()));
        copy_hashing(&mut File::from(file), path, &mut sink, path).is_ok_and(|found| found.digest == object.digest)
    }

    fn remove(&mut self) -> Result<()> {
        match rustix::fs::unlinkat(self.folder, &self.at, AtFlags::empty()) {
            Ok(()) | Err(Errno::NOENT) => Ok(()),
            Err(_) => self.or_fail("remove", remove_all(&self.absolute())),
        }
    }

    fn create(&mut self, want: Want) -> Result<Entry> {
        match want {
            Want::Folder(wanted) => {
                let mode = Mode::from_raw_mode(FOLDER_MODE);
                self.or_fail("create", rustix::fs::mkdirat(self.folder, &self.at, mode))?;
                // The caller's umask must not show.
                self.or_fail("create", rustix::fs::chmodat(self.folder, &self.at, mode, AtFlags::empty()))?;
                let mut held = Box::default();
                self.folder(&mut held, wanted, None)?;
                Ok(Entry::Folder(held))
            }
            Want::Leaf(object) => {
                let mark = if object.kind() == Kind::Symlink { self.link(&object)? } else { self.file(&object)? };
                self.staged.newest = self.staged.newest.max(mark.changed);
                Ok(Entry::Leaf(object, mark))
            }
        }
    }

    fn link(&self, object: &Object) -> Result<Mark> {
        self.or_fail("create", rustix::fs::symlinkat(self.blobs.read(object)?, self.folder, &self.at))?;
        self.or_fail("create", rustix::fs::utimensat(self.folder, &self.at, &INPUT_TIMES, AtFlags::SYMLINK_NOFOLLOW))?;
        self.or_fail("read", self.mark())
    }

    fn file(&mut self, object: &Object) -> Result<Mark> {
        let is_program = object.kind() == Kind::Executable;
        self.staged.wrote_programs |= is_program;
        let mode = Mode::from_raw_mode(if is_program { 0o555 } else { 0o444 });
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = File::from(self.or_fail("create", rustix::fs::openat(self.folder, &self.at, flags, mode))?);
        self.blobs.copy(object, &mut self.cancel.guard(&file), &self.absolute())?;
        let finish = || {
            rustix::fs::futimens(&file, &INPUT_TIMES)?;
            let mark = Mark::from(rustix::fs::fstat(&file)?);
            if mark.mode & 0o7777 == mode.bits() {
                return Ok(mark);
            }
            rustix::fs::fchmod(&file, mode)?;
            rustix::fs::fstat(&file).map(Mark::from)
        };
        self.or_fail("write", finish())
    }
}
