//! The action's folder of a slot, changed from what the last action left to the inputs of the next.
//!
//! Inputs are private copies, so an action can harm only this folder. Staging costs more than anything else that the
//! sandbox does, so what the next action needs too is kept, if its [`Mark`] shows that it was not touched. Where it
//! is known what the last action has [`Reached`], the rest is kept without a look.

mod cache;
mod deferred;
mod reached;
#[cfg(test)]
mod tests;
pub mod times;
mod wanted;

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashMap;
use rustix::fs::{AtFlags, Mode, OFlags};
use rustix::io::Errno;

use self::cache::{KeptFile, KeptFolder, StagingCache};
pub use self::deferred::Filler;
use self::deferred::{Costs, Unfilled};
use self::reached::{Extent, Reached};
use self::wanted::{Want, Wanted};
use super::cancel::Cancel;
use super::private::{self, Mark, Time};
use tenon_action::job::{Job, RunError};
use tenon_action::reads::Uses;
use tenon_store::{Blobs, Error, IoContext, Kind, Object, Tree, copy_hashing, remove_all};

const FOLDER_MODE: u32 = 0o755;

type Result<T> = std::result::Result<T, RunError>;

/// Whether the inputs of `job` are so few and small that staging them takes only milliseconds.
pub fn is_quick(job: &Job, blobs: &dyn Blobs) -> bool {
    const MOST_OBJECTS: usize = 256;
    const MOST_BYTES: u64 = 8 << 20;
    let mut objects = Vec::from_iter(job.inputs.iter().take(MOST_OBJECTS + 1).map(|(_, object)| *object));
    let (mut next, mut bytes) = (0, 0);
    while let Some(&object) = objects.get(next) {
        bytes += object.size();
        if objects.len() > MOST_OBJECTS || bytes > MOST_BYTES {
            return false;
        }
        if object.is_tree() {
            // A tree that cannot be read is reported when it is staged.
            objects.extend(blobs.tree(&object).unwrap_or_default().objects());
        }
        next += 1;
    }
    true
}

/// What a folder held when the last action started.
#[derive(Default)]
struct Held {
    mark: Mark,
    /// About how much disk the inputs in it take.
    bytes: u64,
    entries: HashMap<Box<str>, Entry>,
    /// The tree that was wanted here, so that it need not be read again.
    tree: Option<(Object, Arc<Tree>)>,
    /// Whether something was wanted here beside that tree.
    has_additions: bool,
}

impl Held {
    fn tree_object(&self) -> Option<Object> {
        self.tree.as_ref().map(|(object, _)| *object)
    }

    /// Whether the folder holds exactly the tree that is `wanted`, with nothing beside it on either side.
    fn already_holds_exactly(&self, wanted: &Wanted) -> bool {
        self.tree_object() == wanted.tree && !self.has_additions && wanted.entries.is_empty()
    }

    fn is_large_tree(&self) -> bool {
        self.tree.is_some() && self.bytes >= cache::LARGE_TREE
    }

    /// False for a large tree of which most would be lost in making this folder hold `tree`.
    fn is_worth_changing_into(&self, tree: Option<Object>, blobs: &dyn Blobs) -> bool {
        !self.is_large_tree() || tree.is_some_and(|tree| 2 * self.bytes_shared_with(&tree, blobs) >= self.bytes)
    }

    fn bytes_shared_with(&self, tree: &Object, blobs: &dyn Blobs) -> u64 {
        if self.tree_object() == Some(*tree) {
            return self.bytes;
        }
        let shared = |(name, object): &(String, Object)| match self.entries.get(name.as_str()) {
            Some(entry @ Entry::Leaf(held, _)) if held == object => entry.bytes(),
            Some(Entry::Folder(held)) if object.is_tree() => held.bytes_shared_with(object, blobs),
            _ => 0,
        };
        // A tree that cannot be read is reported when it is staged.
        blobs.tree(tree).map_or(0, |tree| tree.entries().iter().map(shared).sum())
    }
}

enum Entry {
    Leaf(Object, Mark),
    Folder(Box<Held>),
}

impl Entry {
    fn mark(&self) -> Mark {
        match self {
            Entry::Leaf(_, mark) => *mark,
            Entry::Folder(held) => held.mark,
        }
    }

    fn bytes(&self) -> u64 {
        match self {
            Entry::Leaf(object, _) => object.size().max(4096),
            Entry::Folder(held) => held.bytes,
        }
    }
}

pub struct ActionFolder {
    pub path: PathBuf,
    folder: OwnedFd,
    held: Held,
    cache: StagingCache,
    has_symlinks: bool,
    /// Whether the file system lists a folder in the order in which its entries came, as tmpfs, btrfs and XFS do.
    lists_by_age: bool,
    /// The paths that the last action can have changed, if those are known.
    reached: Option<Reached>,
    costs: Costs,
}

/// When large trees are staged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LargeTrees {
    AtOnce,
    /// The caller sees to it that a [`Filler`] is told of every path.
    WhenEntered,
}

/// What came of staging.
#[derive(Default)]
pub struct Staged {
    /// The latest ctime in the folder.
    pub newest: Time,
    /// Whether there may be a symlink among the inputs.
    pub has_symlinks: bool,
    pub wrote_programs: bool,
    pub unfilled: Unfilled,
}

impl ActionFolder {
    /// In the empty folder of one of `slots` slots.
    pub fn create(slot: &Path, slots: usize) -> Result<ActionFolder> {
        let path = slot.join("action");
        private::create_folder(&slot.join(cache::NAME), FOLDER_MODE)?;
        private::create_folder(&path, FOLDER_MODE)?;
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let folder = rustix::fs::open(&path, flags, Mode::empty()).cannot("open", &path)?;
        let free_bytes = rustix::fs::statvfs(slot).map_or(0, |disk| disk.f_bavail * disk.f_frsize);
        let cache = StagingCache::new(free_bytes, slots);
        let lists_by_age = lists_by_age(slot).cannot("read", slot)?;
        Ok(ActionFolder {
            path,
            folder,
            held: Held::default(),
            cache,
            has_symlinks: false,
            lists_by_age,
            reached: None,
            costs: Costs::default(),
        })
    }

    /// Notes that the action that has just run in `cwd` named no other paths of this folder than `uses`.
    pub fn note_uses(&mut self, uses: &Uses, cwd: &str) {
        // Staging would not look into an unreached tree, and so would fail to report a symlink in it.
        self.reached = (!self.has_symlinks).then(|| Reached::new(uses, cwd));
    }

    /// Whether its file system takes names that differ in case for the same. A path that an action used then does not
    /// tell which input it reached.
    pub fn ignores_case(&self) -> bool {
        self.path.with_file_name("ACTION").exists()
    }

    /// Whether the folder is still at its path. Without namespaces, an action can remove or replace it.
    pub fn is_in_place(&self) -> bool {
        let (ours, there) = (rustix::fs::fstat(&self.folder), rustix::fs::lstat(&self.path));
        ours.is_ok_and(|ours| there.is_ok_and(|there| (ours.st_dev, ours.st_ino) == (there.st_dev, there.st_ino)))
    }

    /// Makes the folder hold the job's inputs, the folders for its outputs, and nothing else.
    /// The last action started after `fence`. After an error the folder must not be used again.
    pub fn prepare(
        &mut self,
        job: &Job,
        large_trees: LargeTrees,
        blobs: &dyn Blobs,
        fence: Time,
        cancel: &Cancel,
    ) -> Result<Staged> {
        let now = Mark::from(rustix::fs::fstat(&self.folder).cannot("read", &self.path)?);
        let (reached, mut wanted) = (self.reached.take(), Wanted::of(job));
        let unfilled = match large_trees {
            LargeTrees::AtOnce => Unfilled::new(),
            LargeTrees::WhenEntered => self.costs.defer(job, &mut wanted, blobs),
        };
        let (mut update, held) = self.update(blobs, fence, cancel);
        update.reached = reached.as_ref();
        update.folder(held, wanted, Some(now))?;
        while let Some(excess) = update.cache.take_excess() {
            let path = update.root.join(excess);
            remove_all(&path).cannot("remove", path)?;
        }
        let staged =
            Staged { has_symlinks: update.staged.has_symlinks || !unfilled.is_empty(), unfilled, ..update.staged };
        self.has_symlinks = staged.has_symlinks;
        Ok(staged)
    }

    /// An update that starts at the top, and what is held there.
    fn update<'a>(&'a mut self, blobs: &'a dyn Blobs, fence: Time, cancel: &'a Cancel) -> (Update<'a>, &'a mut Held) {
        let update = Update {
            reached: None,
            root: &self.path,
            folder: &self.folder,
            cache: &mut self.cache,
            blobs,
            cancel,
            fence,
            lists_by_age: self.lists_by_age,
            is_root: rustix::process::geteuid().is_root(),
            at: ".".into(),
            staged: Staged::default(),
        };
        (update, &mut self.held)
    }
}

/// Finds out whether the order of a listing changes when the oldest entry of `slot` leaves and comes back.
fn lists_by_age(slot: &Path) -> io::Result<bool> {
    let list = || std::fs::read_dir(slot)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>();
    let (before, oldest, away) = (list()?, slot.join(cache::NAME), slot.join("away"));
    std::fs::rename(&oldest, &away).and_then(|()| std::fs::rename(&away, &oldest))?;
    Ok(list()? != before)
}

/// Which of the files in one folder are looked at.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Files {
    /// All of them, in a folder that has changed: a core dump can replace a file that the action never named.
    Checked,
    CheckedIfReached,
}

struct Update<'a> {
    root: &'a Path,
    folder: &'a OwnedFd,
    cache: &'a mut StagingCache,
    blobs: &'a dyn Blobs,
    cancel: &'a Cancel,
    fence: Time,
    /// Without this, every entry is looked at.
    reached: Option<&'a Reached>,
    lists_by_age: bool,
    /// Root can write to a read-only file.
    is_root: bool,
    /// The entry being worked on, relative to the root. The folders above it are known to be real ones.
    at: String,
    staged: Staged,
}

impl Update<'_> {
    fn relative(&self) -> &str {
        self.at.strip_prefix("./").unwrap_or_default()
    }

    fn absolute(&self) -> PathBuf {
        self.root.join(self.relative())
    }

    /// How much of the current entry the last action can have changed.
    fn extent(&self) -> Extent {
        self.reached.map_or(Extent::Whole, |reached| reached.extent(self.relative()))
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
        held.has_additions = !entries.is_empty();
        for (name, object) in tree.iter().flat_map(|tree| tree.entries()) {
            match entries.entry(name).or_insert_with(|| Want::Folder(Wanted::default())) {
                Want::Folder(inner) if object.is_tree() => inner.tree = Some(*object),
                other => *other = Want::Leaf(*object),
            }
        }

        let reached = self.reached;
        if self.extent() == Extent::Whole {
            self.reached = None;
        }
        let mut altered = now.is_none_or(|now| !held.mark.is_untouched(&now, self.fence));
        let files = if altered { Files::Checked } else { Files::CheckedIfReached };
        if let Some(now) = now.filter(|_| altered) {
            self.clear_strays(held, &now)?;
        }
        // Leftovers stay here while this folder's new files are made, which often takes them all.
        let mut leftovers = Vec::new();
        for (name, entry) in held.entries.extract_if(|name, _| !entries.contains_key(&**name)) {
            leftovers.extend(self.inside(&name, |update| update.discard(entry))?);
            altered = true;
        }
        held.bytes = 0;
        let mut has_new_entry = false;
        for (name, want) in entries {
            self.cancel.check()?;
            if self.should_swap(held.entries.get(name), &want)
                && let Some(entry) = held.entries.remove(name)
            {
                leftovers.extend(self.inside(name, |update| update.discard(entry))?);
            }
            let entry = held.entries.get_mut(name);
            let made = self.inside(name, |update| update.entry(entry, want, files, &mut leftovers))?;
            if let Some(made) = made {
                held.entries.insert(name.into(), made);
                (altered, has_new_entry) = (true, true);
            } else if let Some(kept) = held.entries.get_mut(name).filter(|_| has_new_entry && self.lists_by_age) {
                self.inside(name, |update| update.make_youngest(kept))?;
            }
            held.bytes += held.entries.get(name).map_or(0, Entry::bytes);
        }
        leftovers.into_iter().try_for_each(|leftover| self.keep_leftover(leftover))?;
        if altered {
            self.or_fail("date", rustix::fs::utimensat(self.folder, &self.at, &times::OF_FOLDER, AtFlags::empty()))?;
            held.mark = self.or_fail("read", self.mark())?;
        }
        self.staged.newest = self.staged.newest.max(held.mark.changed);
        self.reached = reached;
        Ok(())
    }

    /// Moves the current entry away and back. The entries of a folder are thus as old as if they had been made in the
    /// order of their names, whatever the slot held before.
    fn make_youngest(&mut self, entry: &mut Entry) -> Result<()> {
        let aside = self.cache.new_path();
        self.or_fail("move", self.rename(&self.at, &aside).and_then(|()| self.rename(&aside, &self.at)))?;
        let now = self.or_fail("read", self.mark())?;
        self.staged.newest = self.staged.newest.max(now.changed);
        match entry {
            Entry::Leaf(_, mark) => *mark = now,
            Entry::Folder(held) => held.mark = now,
        }
        Ok(())
    }

    /// Whether to set `held` aside whole, rather than change it into what is wanted in its place. Two large trees may
    /// take turns at one path, and each should be copied only once.
    fn should_swap(&self, held: Option<&Entry>, want: &Want) -> bool {
        match (held, want) {
            (Some(Entry::Folder(held)), Want::Folder(wanted)) => {
                held.tree_object() != wanted.tree
                    && (self.cache.has_tree(wanted.tree) || !held.is_worth_changing_into(wanted.tree, self.blobs))
            }
            (Some(Entry::Folder(held)), Want::Leaf(_)) => held.is_large_tree(),
            _ => false,
        }
    }

    /// Returns the new entry if the old one could not be kept.
    fn entry(
        &mut self,
        held: Option<&mut Entry>,
        want: Want,
        files: Files,
        leftovers: &mut Vec<KeptFile>,
    ) -> Result<Option<Entry>> {
        self.staged.has_symlinks |= matches!(want, Want::Leaf(object) if object.kind() == Kind::Symlink);
        let is_as_staged = self.extent() == Extent::Nothing
            && (files == Files::CheckedIfReached || matches!(held, Some(Entry::Folder(_))));
        let now = held.as_ref().and_then(|held| if is_as_staged { Some(held.mark()) } else { self.mark().ok() });
        match (held, want, now) {
            (Some(Entry::Folder(held)), Want::Folder(wanted), _)
                if is_as_staged && held.already_holds_exactly(&wanted) =>
            {
                Ok(None)
            }
            (Some(Entry::Folder(held)), Want::Folder(wanted), Some(now)) if now.is_folder() => {
                self.folder(held, wanted, Some(now)).map(|()| None)
            }
            (Some(Entry::Leaf(held, mark)), Want::Leaf(object), Some(now))
                if *held == object && (is_as_staged || self.is_intact(mark, &now, Some(&object))) =>
            {
                self.staged.newest = self.staged.newest.max(now.changed);
                Ok(None)
            }
            (_, want, now) => {
                if now.is_some() {
                    self.remove()?;
                }
                self.create(want, leftovers).map(Some)
            }
        }
    }

    /// Whether the last action left this file alone. If it was staged so shortly before that a change might not show
    /// in its mark, the rest is looked at too, with the `content` if that matters.
    fn is_intact(&self, mark: &Mark, now: &Mark, content: Option<&Object>) -> bool {
        mark.is_untouched(now, self.fence)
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

    /// Moves the current entry into the cache's folder, and gives its new path.
    fn move_aside(&mut self) -> Option<String> {
        let path = self.cache.new_path();
        self.rename(&self.at, &path).ok().map(|()| path)
    }

    /// Takes an entry that is no longer wanted out of the way, unless it can serve as a leftover.
    fn discard(&mut self, entry: Entry) -> Result<Option<KeptFile>> {
        let Ok(now) = self.mark() else { return Ok(None) };
        match entry {
            Entry::Leaf(object, mark)
                if object.kind() == Kind::File
                    && object.size() <= cache::MAX_LEFTOVER_SIZE
                    && self.is_intact(&mark, &now, None) =>
            {
                return Ok(Some(KeptFile { path: self.at.clone(), object }));
            }
            Entry::Leaf(object, mark) if self.cache.wants_file(&object) && mark.is_untouched(&now, self.fence) => {
                if let Some(path) = self.move_aside() {
                    self.cache.keep_file(KeptFile { path, object });
                    return Ok(None);
                }
            }
            Entry::Folder(held) if self.cache.wants_folder(&held, &now) => {
                if held.mark != now {
                    self.clear_strays(&held, &now)?;
                }
                if let Some(path) = self.move_aside() {
                    self.cache.keep_folder(KeptFolder { origin: self.at.clone(), path, held, fence: self.fence });
                    return Ok(None);
                }
            }
            _ => {}
        }
        self.remove().map(|()| None)
    }

    /// Removes what an action has added to the current folder, which has the mark `now`.
    fn clear_strays(&self, held: &Held, now: &Mark) -> Result<()> {
        let path = self.absolute();
        self.or_fail("restore", private::restore_folder(&path, now, FOLDER_MODE))?;
        Ok(private::remove_strays(&path, |name| name.to_str().is_some_and(|name| held.entries.contains_key(name)))?)
    }

    /// Moves a leftover that found no use in its folder to the cache, or removes it.
    fn keep_leftover(&mut self, KeptFile { path, object }: KeptFile) -> Result<()> {
        let aside = self.cache.new_path();
        if self.cache.leftovers.len() < cache::MAX_LEFTOVERS && self.rename(&path, &aside).is_ok() {
            self.cache.leftovers.push(KeptFile { path: aside, object });
            return Ok(());
        }
        self.or_fail("clear", rustix::fs::unlinkat(self.folder, path, AtFlags::empty()))
    }

    fn create(&mut self, want: Want, leftovers: &mut Vec<KeptFile>) -> Result<Entry> {
        match want {
            Want::Folder(wanted) => {
                let kept = self.cache.take_folder(&self.at, wanted.tree, self.blobs);
                if let Some(KeptFolder { mut held, fence, .. }) =
                    kept.filter(|kept| self.rename(&kept.path, &self.at).is_ok())
                {
                    // What is inside is checked as if the action that last had it had just ended.
                    let now = self.or_fail("read", self.mark())?;
                    let latest = (std::mem::replace(&mut self.fence, fence), self.reached.take());
                    self.folder(&mut held, wanted, Some(now))?;
                    (self.fence, self.reached) = latest;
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
                let mark = match self.cache.take_file(&object) {
                    Some(kept) if self.rename(&kept, &self.at).is_ok() => self.or_fail("read", self.mark())?,
                    _ if object.kind() == Kind::Symlink => self.link(&object)?,
                    _ => self.file(&object, leftovers)?,
                };
                self.staged.newest = self.staged.newest.max(mark.changed);
                Ok(Entry::Leaf(object, mark))
            }
        }
    }

    fn link(&self, object: &Object) -> Result<Mark> {
        self.or_fail("create", rustix::fs::symlinkat(self.blobs.read(object)?, self.folder, &self.at))?;
        let times = times::of_content(&object.digest);
        self.or_fail("create", rustix::fs::utimensat(self.folder, &self.at, &times, AtFlags::SYMLINK_NOFOLLOW))?;
        self.or_fail("read", self.mark())
    }

    /// Moves the leftover here, and opens it for writing.
    fn reuse(&self, leftover: &KeptFile) -> rustix::io::Result<OwnedFd> {
        let flags = OFlags::WRONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW;
        let open = || rustix::fs::openat(self.folder, &self.at, flags, Mode::empty());
        self.rename(&leftover.path, &self.at)?;
        if self.is_root {
            return open();
        }
        rustix::fs::chmodat(self.folder, &self.at, Mode::RUSR | Mode::WUSR, AtFlags::empty()).and_then(|()| open())
    }

    fn file(&mut self, object: &Object, leftovers: &mut Vec<KeptFile>) -> Result<Mark> {
        let is_program = object.kind() == Kind::Executable;
        self.staged.wrote_programs |= is_program;
        let mode = Mode::from_raw_mode(if is_program { 0o555 } else { 0o444 });
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let leftover = leftovers.pop().or_else(|| self.cache.leftovers.pop());
        let file = match leftover.as_ref().map(|leftover| self.reuse(leftover)) {
            Some(Ok(file)) => Ok(file),
            failed => {
                if let Some(KeptFile { path, .. }) = failed.and(leftover.as_ref()) {
                    // The leftover is either still at its old path, or here.
                    let _ = [path, &self.at].map(|path| rustix::fs::unlinkat(self.folder, path, AtFlags::empty()));
                }
                rustix::fs::openat(self.folder, &self.at, flags, mode)
            }
        };
        let file = File::from(self.or_fail("create", file)?);
        self.blobs.copy(object, &mut self.cancel.guard(&file), &self.absolute())?;
        let finish = || {
            if leftover.is_some_and(|leftover| leftover.object.size() > object.size()) {
                rustix::fs::ftruncate(&file, object.size())?;
            }
            rustix::fs::futimens(&file, &times::of_content(&object.digest))?;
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
