//! A slot's folder, changed from what the last action left to the inputs of the next.
//!
//! Inputs are private copies, so an action can harm only this folder. Staging costs more than anything else that the
//! sandbox does, so what the next action needs too is kept, if its [`Mark`] shows that it was not touched.

mod attic;
#[cfg(test)]
mod tests;
mod wanted;

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashMap;
use rustix::fs::{AtFlags, Mode, OFlags, Timespec, Timestamps};
use rustix::io::Errno;

use self::attic::{Attic, Parked, Spare};
use self::wanted::{Want, Wanted};
use super::cancel::Cancel;
use super::private::{self, Mark, Time};
use crate::action::job::{Job, RunError};
use crate::store::{Blobs, Error, IoContext, Kind, Object, Tree, copy_hashing, remove_all};

const FOLDER_MODE: u32 = 0o755;
/// The time of every input. It is justbuild's, so that archives come out the same.
const INPUT_TIME: Timespec = Timespec { tv_sec: 0, tv_nsec: 0 };
const INPUT_TIMES: Timestamps = Timestamps { last_access: INPUT_TIME, last_modification: INPUT_TIME };

type Result<T> = std::result::Result<T, RunError>;

/// What a folder held when the last action started.
#[derive(Default)]
struct Held {
    mark: Mark,
    /// About how much disk the inputs in it take.
    bytes: u64,
    entries: HashMap<Box<str>, Entry>,
    /// The tree that was wanted here, to spare reading it again.
    tree: Option<(Object, Arc<Tree>)>,
}

enum Entry {
    Leaf(Object, Mark),
    Folder(Box<Held>),
}

impl Entry {
    fn bytes(&self) -> u64 {
        match self {
            Entry::Leaf(object, _) => object.size().max(4096),
            Entry::Folder(held) => held.bytes,
        }
    }
}

pub struct Stage {
    pub path: PathBuf,
    folder: OwnedFd,
    held: Held,
    attic: Attic,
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
    /// In the slot's empty folder.
    pub fn create(slot: &Path) -> Result<Stage> {
        let path = slot.join("action");
        private::create_folder(&slot.join(attic::NAME), FOLDER_MODE)?;
        private::create_folder(&path, FOLDER_MODE)?;
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let folder = rustix::fs::open(&path, flags, Mode::empty()).cannot("open", &path)?;
        Ok(Stage { path, folder, held: Held::default(), attic: Attic::default() })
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
        let (attic, at) = (&mut self.attic, ".".into());
        let is_root = rustix::process::geteuid().is_root();
        let mut update = Update { root, folder, attic, blobs, cancel, fence, is_root, at, staged: Staged::default() };
        update.folder(&mut self.held, Wanted::of(job), Some(now))?;
        while let Some(parked) = update.attic.take_excess() {
            let path = root.join(parked.place);
            remove_all(&path).cannot("remove", path)?;
        }
        Ok(update.staged)
    }
}

struct Update<'a> {
    root: &'a Path,
    folder: &'a OwnedFd,
    attic: &'a mut Attic,
    blobs: &'a dyn Blobs,
    cancel: &'a Cancel,
    fence: Time,
    /// Root can write to a read-only file.
    is_root: bool,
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
        // Spares stay here while this folder's new files are made, which often takes them all.
        let mut spares = Vec::new();
        for (name, entry) in held.entries.extract_if(|name, _| !entries.contains_key(&**name)) {
            spares.extend(self.inside(&name, |update| update.discard(entry))?);
            altered = true;
        }
        held.bytes = 0;
        for (name, want) in entries {
            self.cancel.check()?;
            let made = self.inside(name, |update| update.entry(held.entries.get_mut(name), want, &mut spares))?;
            if let Some(made) = made {
                held.entries.insert(name.into(), made);
                altered = true;
            }
            held.bytes += held.entries.get(name).map_or(0, Entry::bytes);
        }
        spares.into_iter().try_for_each(|spare| self.shelve(spare))?;
        if altered {
            held.mark = self.or_fail("read", self.mark())?;
        }
        self.staged.newest = self.staged.newest.max(held.mark.changed);
        Ok(())
    }

    /// Returns the new entry if the old one could not be kept.
    fn entry(&mut self, held: Option<&mut Entry>, want: Want, spares: &mut Vec<Spare>) -> Result<Option<Entry>> {
        self.staged.has_symlinks |= matches!(want, Want::Leaf(object) if object.kind() == Kind::Symlink);
        let now = held.as_ref().and_then(|_| self.mark().ok());
        match (held, want, now) {
            (Some(Entry::Folder(held)), Want::Folder(wanted), Some(now)) if now.is_folder() => {
                self.folder(held, wanted, Some(now)).map(|()| None)
            }
            (Some(Entry::Leaf(held, mark)), Want::Leaf(object), Some(now))
                if *held == object && self.is_intact(mark, &now, Some(&object)) =>
            {
                self.staged.newest = self.staged.newest.max(now.changed);
                Ok(None)
            }
            (_, want, now) => {
                if now.is_some() {
                    self.remove()?;
                }
                self.create(want, spares).map(Some)
            }
        }
    }

    /// Whether the last action left this file alone. If it was staged so shortly before that a change might not show
    /// in its mark, the rest is looked at too, with the `content` if that matters.
    fn is_intact(&self, mark: &Mark, now: &Mark, content: Option<&Object>) -> bool {
        mark.vouches(now, self.fence)
            || mark == now
                && private::attributes(&self.absolute()).is_empty()
                && content.is_none_or(|object| self.has_content(object))
    }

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

    fn rename(&self, from: &str, to: &str) -> rustix::io::Result<()> {
        rustix::fs::renameat(self.folder, from, self.folder, to)
    }

    /// Takes an entry that is no longer wanted out of the way, unless it can serve as a spare.
    fn discard(&mut self, entry: Entry) -> Result<Option<Spare>> {
        let Ok(now) = self.mark() else { return Ok(None) };
        match entry {
            Entry::Leaf(object, mark)
                if object.kind() == Kind::File
                    && object.size() <= attic::MAX_SPARE_SIZE
                    && self.is_intact(&mark, &now, None) =>
            {
                return Ok(Some(Spare(self.at.clone(), object.size())));
            }
            // A folder in which the action made things may hold any amount of them.
            Entry::Folder(held) if held.mark == now && Attic::is_worth_keeping(&held) => {
                let place = self.attic.new_place();
                if self.rename(&self.at, &place).is_ok() {
                    self.attic.park(Parked { origin: self.at.clone(), place, held, fence: self.fence });
                    return Ok(None);
                }
            }
            _ => {}
        }
        self.remove().map(|()| None)
    }

    fn shelve(&mut self, Spare(path, size): Spare) -> Result<()> {
        let place = self.attic.new_place();
        if self.attic.spares.len() < attic::MAX_SPARES && self.rename(&path, &place).is_ok() {
            self.attic.spares.push(Spare(place, size));
            return Ok(());
        }
        self.or_fail("clear", rustix::fs::unlinkat(self.folder, path, AtFlags::empty()))
    }

    fn create(&mut self, want: Want, spares: &mut Vec<Spare>) -> Result<Entry> {
        match want {
            Want::Folder(wanted) => {
                let parked = self.attic.take(&self.at).filter(|parked| self.rename(&parked.place, &self.at).is_ok());
                if let Some(Parked { mut held, fence, .. }) = parked {
                    // What is inside is checked as if the action that last had it had just ended.
                    let now = self.or_fail("read", self.mark())?;
                    let latest = std::mem::replace(&mut self.fence, fence);
                    self.folder(&mut held, wanted, Some(now))?;
                    self.fence = latest;
                    return Ok(Entry::Folder(held));
                }
                let mode = Mode::from_raw_mode(FOLDER_MODE);
                self.or_fail("create", rustix::fs::mkdirat(self.folder, &self.at, mode))?;
                // The caller's umask must not show.
                self.or_fail("create", rustix::fs::chmodat(self.folder, &self.at, mode, AtFlags::empty()))?;
                let mut held = Box::default();
                self.folder(&mut held, wanted, None)?;
                Ok(Entry::Folder(held))
            }
            Want::Leaf(object) => {
                let mark =
                    if object.kind() == Kind::Symlink { self.link(&object)? } else { self.file(&object, spares)? };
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

    /// Moves the spare here, and opens it for writing.
    fn reuse(&self, spare: &Spare) -> rustix::io::Result<OwnedFd> {
        let flags = OFlags::WRONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW;
        let open = || rustix::fs::openat(self.folder, &self.at, flags, Mode::empty());
        self.rename(&spare.0, &self.at)?;
        if self.is_root {
            return open();
        }
        rustix::fs::chmodat(self.folder, &self.at, Mode::RUSR | Mode::WUSR, AtFlags::empty()).and_then(|()| open())
    }

    fn file(&mut self, object: &Object, spares: &mut Vec<Spare>) -> Result<Mark> {
        let is_program = object.kind() == Kind::Executable;
        self.staged.wrote_programs |= is_program;
        let mode = Mode::from_raw_mode(if is_program { 0o555 } else { 0o444 });
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let spare = spares.pop().or_else(|| self.attic.spares.pop());
        let file = match spare.as_ref().map(|spare| self.reuse(spare)) {
            Some(Ok(file)) => Ok(file),
            failed => {
                if let Some(Spare(path, _)) = failed.and(spare.as_ref()) {
                    // It is at one of the two places.
                    let _ = [path, &self.at].map(|path| rustix::fs::unlinkat(self.folder, path, AtFlags::empty()));
                }
                rustix::fs::openat(self.folder, &self.at, flags, mode)
            }
        };
        let file = File::from(self.or_fail("create", file)?);
        self.blobs.copy(object, &mut self.cancel.guard(&file), &self.absolute())?;
        let finish = || {
            if spare.is_some_and(|Spare(_, size)| size > object.size()) {
                rustix::fs::ftruncate(&file, object.size())?;
            }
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
