//! The build folder of a workspace, in which the inputs and outputs of actions in place lie at paths that last.
//!
//! The store stays the authority. Before an action runs, each of its inputs is checked by content, and copied from the
//! store if it differs. One build at a time uses the folder.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Mutex};

use foldhash::HashMap;
use rustix::fs::{CWD, FileType};

use tenon_action::job::BUILT;
use tenon_base::{lock, path};
use tenon_store::install::{install_object, kept, replace_link};
use tenon_store::{
    Area, Blobs, Error, IoContext, Kind, Object, Result, Stat, StatCache, Store, Tree, copy_hashing, remove_all,
};

/// Where a build folder lies, and what it holds from the start.
#[derive(Clone, Default)]
pub struct Layout {
    /// No folder above it is a symlink.
    pub path: PathBuf,
    /// The output folder that it lies in, if any.
    pub outputs: Option<PathBuf>,
    /// Folders, and symlinks with their targets, by their paths inside.
    pub folders: Vec<String>,
    pub links: Vec<(String, PathBuf)>,
    /// Where Cargo itself would build. See [`super::mirror`].
    pub cargos_folder: Option<PathBuf>,
}

/// What is known to lie at a path. It is locked while that is brought about.
type Cell = Arc<Mutex<Option<Object>>>;

pub struct BuildFolder {
    layout: Layout,
    store: Arc<Store>,
    digests: StatCache,
    /// The lock on the folder, once this build has it.
    claim: Mutex<Option<File>>,
    known: Mutex<HashMap<String, Cell>>,
}

/// Whether the input or output `path` of an action lies in the build folder.
pub fn is_built(path: &str) -> bool {
    path::below(BUILT, path).is_some()
}

/// Whether `object` is an empty folder. A script that leaves its own so may lend it to others, as the crate `scratch`
/// does. What they put there stays, and is an effect of theirs.
pub fn is_open_to_all(object: &Object) -> bool {
    static EMPTY: LazyLock<Object> = LazyLock::new(|| Object::of(&Tree::default().encode(), Kind::Tree));
    *object == *EMPTY
}

impl BuildFolder {
    pub fn new(layout: Layout, store: &Arc<Store>) -> BuildFolder {
        let digests = StatCache::new(store, layout.path.as_os_str().as_encoded_bytes());
        BuildFolder { layout, store: store.clone(), digests, claim: Mutex::default(), known: Mutex::default() }
    }

    pub fn path(&self) -> &Path {
        &self.layout.path
    }

    /// Makes the folder, and takes it for this build. `on_wait` is called if another build has it.
    pub fn open(&self, on_wait: &dyn Fn()) -> Result<()> {
        let mut claim = lock(&self.claim);
        if claim.is_some() {
            return Ok(());
        }
        let Layout { path: top, outputs, folders, links, .. } = &self.layout;
        outputs.iter().try_for_each(|outputs| kept::claim(outputs))?;
        for folder in folders.iter().map(String::as_str).chain(links.first().map(|link| path::parent(&link.0))) {
            fs::create_dir_all(top.join(folder)).cannot("create", top.join(folder))?;
        }
        // Tools tell Cargo's folder by this file, as backups do.
        let tag = top.join(BUILT).join("CACHEDIR.TAG");
        if !tag.exists() {
            fs::write(&tag, "Signature: 8a477f597d28d172789f06886806bc55\n").cannot("write", &tag)?;
        }
        let path = top.join("lock");
        let file = File::create(&path).cannot("create", &path)?;
        if file.try_lock().is_err() {
            on_wait();
            file.lock().cannot("lock", &path)?;
        }
        for entry in fs::read_dir(top).cannot("list", top)?.flatten().filter(|entry| entry.path().is_symlink()) {
            if !links.iter().any(|(name, _)| entry.file_name() == **name) {
                fs::remove_file(entry.path()).cannot("remove", entry.path())?;
            }
        }
        for (link, target) in links.iter().map(|(name, target)| (top.join(name), target)) {
            if fs::read_link(&link).ok().as_ref() != Some(target) {
                remove_all(&link).cannot("remove", &link)?;
                replace_link(target, &link)?;
            }
        }
        *claim = Some(file);
        Ok(())
    }

    /// Lets other builds have the folder.
    pub fn close(&self) {
        // Without the file the next build is slower, and no less right.
        let _ = self.digests.save(&self.store);
        lock(&self.known).clear();
        *lock(&self.claim) = None;
    }

    fn cell(&self, path: &str) -> Cell {
        lock(&self.known).entry(path.to_owned()).or_default().clone()
    }

    /// Sees to it that `object` lies at `path`.
    pub fn lay(&self, path: &str, object: &Object, blobs: &dyn Blobs) -> Result<()> {
        let cell = self.cell(path);
        let mut known = lock(&cell);
        if *known != Some(*object) {
            *known = None;
            let real = self.path().join(path);
            if !is_open_to_all(object) || !real.is_dir() {
                self.mend(&real, object, blobs)?;
            }
            *known = Some(*object);
        }
        Ok(())
    }

    /// Sees to it that the file `object`, whose own path is `first`, lies at `second` too, unless this build has put
    /// something there. Tells whether that was a change.
    pub fn lay_again(&self, first: &str, second: &str, object: &Object, blobs: &dyn Blobs) -> Result<bool> {
        let (cell, real) = (self.cell(second), self.path().join(second));
        let mut known = lock(&cell);
        let is_needed = known.is_none() && !Stat::at(CWD, &real).is_ok_and(|found| self.is_file(&real, &found, object));
        if is_needed {
            self.lay(first, object, blobs)?;
            real.parent().map_or(Ok(()), |folder| fs::create_dir_all(folder).cannot("create", folder))?;
            remove_all(&real).cannot("remove", &real)?;
            // Some file systems have no hard links.
            fs::hard_link(self.path().join(first), &real).or_else(|_| install_object(object, &real, blobs))?;
            self.remember(&real, object)?;
        }
        known.get_or_insert(*object);
        Ok(is_needed)
    }

    fn is_file(&self, path: &Path, found: &Stat, object: &Object) -> bool {
        found.file_type().is_file()
            && found.size == object.size()
            && self.digests.hash(path, found).is_ok_and(|(it, _)| it == *object)
    }

    fn mend(&self, path: &Path, object: &Object, blobs: &dyn Blobs) -> Result<()> {
        let found = Stat::at(CWD, path).ok();
        let is_right = found.is_some_and(|found| match (found.file_type(), object.kind()) {
            (FileType::Directory, Kind::Tree) => true,
            (_, Kind::File | Kind::Executable) => self.is_file(path, &found, object),
            (FileType::Symlink, Kind::Symlink) => fs::read_link(path)
                .is_ok_and(|target| Object::of(target.as_os_str().as_encoded_bytes(), Kind::Symlink) == *object),
            _ => false,
        });
        if !is_right && found.is_some() {
            remove_all(path).cannot("remove", path)?;
        }
        if object.is_tree() {
            let tree = blobs.tree(object)?;
            fs::create_dir_all(path).cannot("create", path)?;
            for entry in fs::read_dir(path).cannot("list", path)?.flatten() {
                if entry.file_name().to_str().and_then(|name| tree.get(name)).is_none() {
                    remove_all(&entry.path()).cannot("remove", entry.path())?;
                }
            }
            return tree.entries().iter().try_for_each(|(name, inner)| self.mend(&path.join(name), inner, blobs));
        }
        if !is_right {
            install_object(object, path, blobs)?;
            self.remember(path, object)?;
        }
        Ok(())
    }

    fn remember(&self, path: &Path, object: &Object) -> Result<()> {
        Stat::at(CWD, path).cannot("read", path).map(|stat| self.digests.remember(&stat, object.digest))
    }

    /// Fails if another action has meanwhile put something else than `object` at `path`.
    pub fn confirm(&self, path: &str, object: &Object) -> Result<()> {
        if *lock(&self.cell(path)) == Some(*object) { Ok(()) } else { Err(Error::Changed(self.path().join(path))) }
    }

    /// Makes room for the output `path`.
    pub fn clear(&self, path: &str, is_folder: bool) -> Result<()> {
        *lock(&self.cell(path)) = None;
        let real = self.path().join(path);
        remove_all(&real).cannot("remove", &real)?;
        let folder = if is_folder { &real } else { real.parent().unwrap_or(&real) };
        fs::create_dir_all(folder).cannot("create", folder)
    }

    /// Notes that an action has made `object` at `path`.
    pub fn has_made(&self, path: &str, object: Object) {
        *lock(&self.cell(path)) = Some(object);
    }

    /// Takes the file at the real `path` into the store, where it gets a second name if it can. Its bytes go to `sink`.
    ///
    /// A copy of a large program would take as long as linking it. Nothing writes to an output once it is made, and
    /// the store would notice it.
    pub fn store_file(&self, path: &Path, sink: &mut dyn Write) -> Result<Object> {
        let mut file = File::open(path).cannot("read", path)?;
        let kind = Kind::of_file(Stat::of(&file).cannot("read", path)?.mode);
        let object = copy_hashing(&mut file, path, sink, path)?.with_kind(kind);
        let blob = self.store.path(Area::Blobs, &object.digest);
        let is_linked =
            |blob: &Path| Stat::at(CWD, blob).ok().map(|it| it.stamp) == Stat::of(&file).ok().map(|it| it.stamp);
        if object.size() > 0 && !is_linked(&blob) {
            self.store.link(path, &blob)?;
            self.store.count(object.size());
        }
        self.remember(path, &object).map(|()| object)
    }
}
