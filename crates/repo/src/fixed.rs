//! Roots whose content is fixed by their description.

use std::sync::Arc;

use super::EntryKind;
use tenon_base::path;
use tenon_base::sharded::Sharded;
use tenon_store::{Blobs, Kind, Object, Result, Store, Tree};

/// Paths are plain, or empty for the top. No method follows a symlink.
pub trait FixedTree: Send + Sync {
    /// Equal for two trees only if their content is.
    fn identity(&self) -> String;

    /// What is at `path`, if anything.
    fn kind(&self, path: &str) -> Result<Option<EntryKind>>;

    /// The entries of the folder at `path`, in any order.
    fn list(&self, path: &str) -> Result<Vec<(String, EntryKind)>>;

    /// The content of the file, or the target of the symlink, at `path`.
    fn read(&self, path: &str) -> Result<Vec<u8>>;

    /// Makes sure that the file or symlink at `path` can be read.
    fn check(&self, path: &str) -> Result<()> {
        self.read(path).map(drop)
    }

    /// Copies the file or symlink at `path` into `store`.
    fn import_blob(&self, path: &str, store: &Store) -> Result<Object>;
}

/// A tree in a store, which need not be the store that is built in.
pub struct StoredTree {
    store: Store,
    top: Object,
    folders: Sharded<Object, Arc<Tree>>,
}

impl StoredTree {
    pub fn new(store: Store, top: Object) -> StoredTree {
        StoredTree { store, top, folders: Sharded::default() }
    }

    fn folder(&self, object: &Object) -> Result<Arc<Tree>> {
        if let Some(tree) = self.folders.get(object) {
            return Ok(tree);
        }
        let tree = Arc::new(self.store.tree(object)?);
        self.folders.insert(*object, tree.clone());
        Ok(tree)
    }

    fn find(&self, path: &str) -> Result<Option<Object>> {
        if path.is_empty() {
            return Ok(Some(self.top));
        }
        match self.find(path::parent(path))? {
            Some(parent) if parent.is_tree() => Ok(self.folder(&parent)?.get(path::basename(path))),
            _ => Ok(None),
        }
    }

    fn existing(&self, path: &str) -> Result<Object> {
        self.find(path)?.ok_or_else(|| tenon_store::Error::Refused(format!("{path} is not in the tree {}", self.top)))
    }
}

fn entry_kind(object: &Object) -> EntryKind {
    match object.kind() {
        Kind::File | Kind::Executable => EntryKind::File,
        Kind::Symlink => EntryKind::Symlink,
        Kind::Tree => EntryKind::Folder,
    }
}

impl FixedTree for StoredTree {
    fn identity(&self) -> String {
        format!("tree {}", self.top.digest)
    }

    fn kind(&self, path: &str) -> Result<Option<EntryKind>> {
        Ok(self.find(path)?.as_ref().map(entry_kind))
    }

    fn list(&self, path: &str) -> Result<Vec<(String, EntryKind)>> {
        let folder = self.folder(&self.existing(path)?)?;
        Ok(folder.entries().iter().map(|(name, object)| (name.clone(), entry_kind(object))).collect())
    }

    fn read(&self, path: &str) -> Result<Vec<u8>> {
        self.store.read(&self.existing(path)?)
    }

    fn check(&self, path: &str) -> Result<()> {
        self.store.copy(&self.existing(path)?, &mut std::io::sink(), path.as_ref())
    }

    fn import_blob(&self, path: &str, store: &Store) -> Result<Object> {
        let object = self.existing(path)?;
        if store.has(&object) {
            return Ok(object);
        }
        store.put_written(|file, temporary| self.store.copy(&object, file, temporary).map(|()| object))
    }
}
