//! Where fetched content lies, in the store's [`Area::Repositories`].
//!
//! - A store of its own holds archives, and the trees made from them.
//! - Its memos tell which object, or which git tree, a description stands for.
//! - `git-1/COMMIT` is a bare git repository that has that commit. Once in place it is never written to.
//! - `locks-1/` keeps two processes from fetching the same thing. Nothing else depends on the locks.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use gix_hash::ObjectId;
use walkdir::WalkDir;

use super::{Job, Result};
use tenon_store::record::{Reader, Tag, Writer};
use tenon_store::{Area, Digest, IoContext, Object, Store};

/// The record is an [`Object`].
const OBJECT: &Tag = b"fetched1";
/// The record is the id of a git tree, as text.
const GIT_TREE: &Tag = b"gittree1";

const GIT_FOLDER: &str = "git-1";

pub struct Cache {
    /// The store that is built in. All writing goes through its scratch folder.
    pub main: Arc<Store>,
    pub fetched: Store,
}

impl Cache {
    pub fn new(main: Arc<Store>) -> Cache {
        Cache { fetched: Store::new(&main.area(Area::Repositories)), main }
    }

    fn memo(&self, key: &Digest) -> PathBuf {
        self.fetched.path(Area::Memos, key)
    }

    fn read_memo(&self, key: &Digest) -> Option<Vec<u8>> {
        fs::read(self.memo(key)).ok().inspect(|_| self.main.touch(&self.memo(key)))
    }

    /// What was remembered under `key`, if it still seems to be in [`Cache::fetched`].
    pub fn object(&self, key: &Digest) -> Option<Object> {
        Reader::open(OBJECT, &self.read_memo(key)?)?.get().filter(|object| self.fetched.has(object))
    }

    pub fn remember_object(&self, key: &Digest, object: &Object) -> Result<()> {
        let mut record = Writer::new(OBJECT);
        record.put(object);
        Ok(self.main.write(&self.memo(key), &record.finish())?)
    }

    pub fn git_tree(&self, key: &Digest) -> Option<String> {
        Reader::open(GIT_TREE, &self.read_memo(key)?)?.text().map(str::to_owned)
    }

    pub fn remember_git_tree(&self, key: &Digest, tree: &str) -> Result<()> {
        let mut record = Writer::new(GIT_TREE);
        record.text(tree);
        Ok(self.main.write(&self.memo(key), &record.finish())?)
    }

    /// It is marked as used, if it is there.
    pub fn git_repository(&self, commit: &ObjectId) -> PathBuf {
        let path = self.fetched.build_root().join(GIT_FOLDER).join(commit.to_string());
        self.main.touch(&path);
        path
    }

    /// A new, empty folder.
    pub fn scratch_folder(&self) -> tenon_store::Result<ScratchFolder> {
        let path = self.main.temporary()?;
        fs::create_dir(&path).cannot("create", &path)?;
        Ok(ScratchFolder(path))
    }

    /// Waits until nobody else is fetching `id`, and keeps others waiting until the result is dropped.
    /// Where locks cannot be had, the work is merely done twice.
    pub fn lock(&self, id: &ObjectId, job: &Job) -> Option<File> {
        let folder = self.fetched.build_root().join("locks-1");
        fs::create_dir_all(&folder).ok()?;
        let file = File::create(folder.join(id.to_string())).ok()?;
        if let Err(fs::TryLockError::WouldBlock) = file.try_lock() {
            job.report("waiting for another fetch of the same content");
            file.lock().ok()?;
        }
        Some(file)
    }
}

fn at_depth(folder: PathBuf, depth: usize) -> impl Iterator<Item = PathBuf> {
    WalkDir::new(folder).min_depth(depth).max_depth(depth).into_iter().flatten().map(walkdir::DirEntry::into_path)
}

/// The files and folders of each fetched thing in `store` whose own file or folder `is_recent`.
pub fn used(store: &Store, is_recent: &dyn Fn(&Path) -> bool) -> Vec<Vec<PathBuf>> {
    let fetched = Store::new(&store.area(Area::Repositories));
    let of_memo = |memo: PathBuf| {
        let mut objects = Vec::new();
        let object = fs::read(&memo).ok().and_then(|bytes| Reader::open(OBJECT, &bytes)?.get());
        object.into_iter().for_each(|object| fetched.list_within(object, &mut objects));
        let blobs = objects.iter().filter(|it| it.size() > 0).map(|it| fetched.path(Area::Blobs, &it.digest));
        objects.iter().all(|object| fetched.has(object)).then(|| blobs.chain([memo]).collect())
    };
    let of_git = |top| {
        let entries = WalkDir::new(top).into_iter().flatten();
        entries.filter(|entry| !entry.path_is_symlink()).map(walkdir::DirEntry::into_path).collect()
    };
    let repositories = at_depth(fetched.build_root().join(GIT_FOLDER), 1).filter(|path| is_recent(path)).map(of_git);
    repositories
        .chain(at_depth(fetched.area(Area::Memos), 2).filter(|path| is_recent(path)).filter_map(of_memo))
        .collect()
}

/// Moves into `store` what it lacks of `folder`, which holds such files at their paths below [`Area::Repositories`].
pub fn adopt(store: &Store, folder: &Path) -> tenon_store::Result<()> {
    let given = Store::new(folder);
    // A memo comes after what it names.
    let parts = [(given.area(Area::Blobs), 2), (folder.join(GIT_FOLDER), 1), (given.area(Area::Memos), 2)];
    for path in parts.into_iter().flat_map(|(part, depth)| Vec::from_iter(at_depth(part, depth))) {
        let place = store.area(Area::Repositories).join(path.strip_prefix(folder).unwrap_or(&path));
        if !place.exists() {
            store.publish(&path, &place, 0)?;
        }
    }
    Ok(())
}

/// A folder that is removed when this is dropped.
pub struct ScratchFolder(PathBuf);

impl ScratchFolder {
    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for ScratchFolder {
    fn drop(&mut self) {
        // What cannot be removed now goes with the scratch folder.
        let _ = tenon_store::remove_all(&self.0);
    }
}
