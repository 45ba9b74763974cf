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

use super::{Job, Result};
use tenon_store::record::{Reader, Tag, Writer};
use tenon_store::{Area, Digest, IoContext, Object, Store};

/// The record is an [`Object`].
const OBJECT: &Tag = b"fetched1";
/// The record is the id of a git tree, as text.
const GIT_TREE: &Tag = b"gittree1";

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

    /// What was remembered under `key`, if it still seems to be in [`Cache::fetched`].
    pub fn object(&self, key: &Digest) -> Option<Object> {
        Reader::open(OBJECT, &fs::read(self.memo(key)).ok()?)?.get().filter(|object| self.fetched.has(object))
    }

    pub fn remember_object(&self, key: &Digest, object: &Object) -> Result<()> {
        let mut record = Writer::new(OBJECT);
        record.put(object);
        Ok(self.main.write(&self.memo(key), &record.finish())?)
    }

    pub fn git_tree(&self, key: &Digest) -> Option<String> {
        Reader::open(GIT_TREE, &fs::read(self.memo(key)).ok()?)?.text().map(str::to_owned)
    }

    pub fn remember_git_tree(&self, key: &Digest, tree: &str) -> Result<()> {
        let mut record = Writer::new(GIT_TREE);
        record.text(tree);
        Ok(self.main.write(&self.memo(key), &record.finish())?)
    }

    pub fn git_repository(&self, commit: &ObjectId) -> PathBuf {
        self.fetched.build_root().join(format!("git-1/{commit}"))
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
