//! From objects to what a server knows: SHA-256 names, and `Directory` messages for trees.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Mutex};

use foldhash::{HashMap, HashSet};
use prost::Message;

use super::ledger::Ledger;
use super::name::{Name, Namer};
use super::proto;
use super::wire::{Content, Parcel};
use crate::base::lock;
use crate::store::{Blobs, Error, Kind, Object, Result, Store};

/// Blobs, some of which may have to be downloaded first.
pub trait Holder: Blobs {
    /// Whether the bytes of `object` are on this machine under its own digest.
    fn holds(&self, object: &Object) -> bool;
}

impl Holder for Store {
    fn holds(&self, object: &Object) -> bool {
        self.has(object)
    }
}

/// A `Directory` message with all that it names.
pub struct Folder {
    pub message: Parcel,
    files: Vec<Parcel>,
    folders: Vec<Arc<Folder>>,
}

impl Folder {
    /// A folder that holds nothing but this one, as `name`.
    pub fn wrapped(self: Arc<Folder>, name: &str) -> Arc<Folder> {
        let entry = proto::DirectoryNode { name: name.to_owned(), digest: Some(self.message.name.encode()) };
        let message = proto::Directory { directories: vec![entry], ..Default::default() };
        Arc::new(Folder { message: Parcel::of(message.encode_to_vec()), files: Vec::new(), folders: vec![self] })
    }

    /// Lists its blobs, but for those below a folder that is `settled`. Returns the names of the folders listed.
    pub fn list(&self, settled: impl Fn(&Name) -> bool, parcels: &mut Vec<Parcel>) -> HashSet<Name> {
        let (mut pending, mut listed) = (vec![self], HashSet::default());
        while let Some(folder) = pending.pop() {
            if !settled(&folder.message.name) && listed.insert(folder.message.name) {
                parcels.extend(folder.files.iter().chain([&folder.message]).cloned());
                pending.extend(folder.folders.iter().map(Arc::as_ref));
            }
        }
        listed
    }
}

/// An action's folder while it is put together. Trees are opened only where something has to go inside.
enum Draft {
    Whole(Object),
    Open(BTreeMap<String, Draft>),
}

impl Draft {
    /// The entries of the folder at `path`, which is made if need be; `None` if something else is in the way.
    fn open(&mut self, path: &str, blobs: &dyn Blobs) -> Result<Option<&mut BTreeMap<String, Draft>>> {
        if let Draft::Whole(tree) = self
            && tree.is_tree()
        {
            let tree = blobs.tree(tree)?;
            *self =
                Draft::Open(tree.entries().iter().map(|(name, inner)| (name.clone(), Draft::Whole(*inner))).collect());
        }
        let Draft::Open(entries) = self else { return Ok(None) };
        if matches!(path, "" | ".") {
            return Ok(Some(entries));
        }
        let (first, rest) = path.split_once('/').unwrap_or((path, ""));
        entries.entry(first.to_owned()).or_insert(Draft::Open(BTreeMap::new())).open(rest, blobs)
    }
}

pub struct Outbound {
    pub ledger: Ledger,
    folders: Mutex<HashMap<Object, Arc<Folder>>>,
    /// One is held while a blob is hashed, so that the many actions that start with one input hash it once.
    hashing: [Mutex<()>; 256],
}

impl Outbound {
    pub fn new(store: &Arc<Store>) -> Outbound {
        Outbound { ledger: Ledger::new(store), folders: Mutex::default(), hashing: [const { Mutex::new(()) }; 256] }
    }

    /// Drops what may rest on a lost blob having been taken for a foreign one.
    pub fn forget(&self) {
        lock(&self.folders).clear();
    }

    /// The blob of `object`, as it is.
    pub fn parcel(&self, object: &Object, holder: &dyn Holder) -> Result<Parcel> {
        let known = || self.ledger.hashed.get(&object.digest).map(|hash| Name { hash, size: object.size() });
        let name = match known() {
            Some(name) => name,
            None if !holder.holds(object) && self.ledger.claimed.get(&object.digest).is_none() => {
                Name::of_foreign(object)
            }
            None => {
                let _alone = lock(&self.hashing[usize::from(object.digest.0[0])]);
                known().map_or_else(|| self.hash(object, holder), Ok)?
            }
        };
        Ok(Parcel { name, content: Content::Object(*object) })
    }

    fn hash(&self, object: &Object, blobs: &dyn Blobs) -> Result<Name> {
        // The copy checks the BLAKE3 hash of the very bytes that are named here.
        let mut namer = Namer::default();
        blobs.copy(object, &mut namer, Path::new("SHA-256"))?;
        let name = namer.finish();
        self.ledger.hashed.insert(object.digest, name.hash);
        Ok(name)
    }

    pub fn tree(&self, tree: &Object, holder: &dyn Holder) -> Result<Arc<Folder>> {
        if let Some(folder) = lock(&self.folders).get(tree) {
            return Ok(folder.clone());
        }
        let mut draft = Draft::Whole(*tree);
        draft.open("", holder)?;
        let folder = self.finish(&draft, holder)?;
        lock(&self.folders).insert(*tree, folder.clone());
        Ok(folder)
    }

    /// What two objects have in common exactly if they have the same content, whichever hash names each.
    pub fn identity(&self, object: &Object, holder: &dyn Holder) -> Result<(Kind, Name)> {
        let name =
            if object.is_tree() { self.tree(object, holder)?.message.name } else { self.parcel(object, holder)?.name };
        Ok((object.kind(), name))
    }

    /// A folder with `inputs`, as a job has them, in which each of `folders` exists.
    pub fn stage<'a>(
        &self,
        inputs: &[(&str, Object)],
        folders: impl Iterator<Item = &'a str>,
        holder: &dyn Holder,
    ) -> Result<Arc<Folder>> {
        let mut root = Draft::Open(BTreeMap::new());
        for (path, object) in inputs {
            let (folder, name) = path.rsplit_once('/').unwrap_or(("", path));
            if *path == "." {
                root = Draft::Whole(*object);
            } else if let Some(entries) = root.open(folder, holder)? {
                entries.insert(name.to_owned(), Draft::Whole(*object));
            }
        }
        for folder in folders.filter(|folder| !folder.is_empty()) {
            root.open(folder, holder)?;
        }
        self.finish(&root, holder)
    }

    fn finish(&self, draft: &Draft, holder: &dyn Holder) -> Result<Arc<Folder>> {
        let entries = match draft {
            Draft::Whole(tree) if tree.is_tree() => return self.tree(tree, holder),
            Draft::Whole(_) => return Err(Error::Refused("a file cannot be staged as the action's folder".to_owned())),
            Draft::Open(entries) => entries,
        };
        let (mut message, mut files, mut folders) = (proto::Directory::default(), Vec::new(), Vec::new());
        for (name, entry) in entries {
            let name = name.clone();
            match entry {
                Draft::Whole(link) if link.kind() == Kind::Symlink => {
                    let refuse = |_| Error::Refused(format!("the target of the symlink {name} is not UTF-8"));
                    let target = String::from_utf8(holder.read(link)?).map_err(refuse)?;
                    // justbuild's server stages a symlink only if it has the target as a blob too.
                    files.push(Parcel::of(target.clone().into_bytes()));
                    message.symlinks.push(proto::SymlinkNode { name, target, node_properties: None });
                }
                Draft::Whole(file) if !file.is_tree() => {
                    let parcel = self.parcel(file, holder)?;
                    let (digest, is_executable) = (Some(parcel.name.encode()), file.kind() == Kind::Executable);
                    message.files.push(proto::FileNode { name, digest, is_executable, node_properties: None });
                    files.push(parcel);
                }
                folder => {
                    let folder = self.finish(folder, holder)?;
                    message.directories.push(proto::DirectoryNode { name, digest: Some(folder.message.name.encode()) });
                    folders.push(folder);
                }
            }
        }
        Ok(Arc::new(Folder { message: Parcel::of(message.encode_to_vec()), files, folders }))
    }
}
