//! Turning objects into what a server knows: SHA-256 digests, and `Directory` messages for trees.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Mutex};

use foldhash::{HashMap, HashSet};
use prost::Message;

use super::digest::{RemoteDigest, RemoteHasher};
use super::digest_map::DigestMaps;
use super::proto;
use super::wire::{Content, OutgoingBlob};
use tenon_base::lock;
use tenon_store::{Blobs, Error, Kind, Object, Result, Store};

/// Blobs, some of which may have to be downloaded first.
pub trait BlobSource: Blobs {
    /// Whether the bytes of `object` are on this machine under its own digest.
    fn holds(&self, object: &Object) -> bool;
}

impl BlobSource for Store {
    fn holds(&self, object: &Object) -> bool {
        self.has(object)
    }
}

/// A `Directory` message with all that it names.
pub struct Folder {
    pub message: OutgoingBlob,
    files: Vec<OutgoingBlob>,
    folders: Vec<Arc<Folder>>,
}

impl Folder {
    /// A folder that holds nothing but this one, as `name`.
    pub fn wrapped(self: Arc<Folder>, name: &str) -> Arc<Folder> {
        let entry = proto::DirectoryNode { name: name.to_owned(), digest: Some(self.message.name.encode()) };
        let message = proto::Directory { directories: vec![entry], ..Default::default() };
        Arc::new(Folder { message: OutgoingBlob::of(message.encode_to_vec()), files: Vec::new(), folders: vec![self] })
    }

    /// Adds its blobs to `outgoing`, except below a folder that `is_on_server`.
    /// Returns the names of the folders listed.
    pub fn list(
        &self,
        is_on_server: impl Fn(&RemoteDigest) -> bool,
        outgoing: &mut Vec<OutgoingBlob>,
    ) -> HashSet<RemoteDigest> {
        let (mut pending, mut listed) = (vec![self], HashSet::default());
        while let Some(folder) = pending.pop() {
            if !is_on_server(&folder.message.name) && listed.insert(folder.message.name) {
                outgoing.extend(folder.files.iter().chain([&folder.message]).cloned());
                pending.extend(folder.folders.iter().map(Arc::as_ref));
            }
        }
        listed
    }
}

/// An action's folder while it is put together. Trees are opened only where something has to go inside.
enum StagedEntry {
    Whole(Object),
    Open(BTreeMap<String, StagedEntry>),
}

impl StagedEntry {
    /// The entries of the folder at `path`, which is made if need be; `None` if something else is in the way.
    fn open(&mut self, path: &str, blobs: &dyn Blobs) -> Result<Option<&mut BTreeMap<String, StagedEntry>>> {
        if let StagedEntry::Whole(tree) = self
            && tree.is_tree()
        {
            let tree = blobs.tree(tree)?;
            *self = StagedEntry::Open(
                tree.entries().iter().map(|(name, inner)| (name.clone(), StagedEntry::Whole(*inner))).collect(),
            );
        }
        let StagedEntry::Open(entries) = self else { return Ok(None) };
        if matches!(path, "" | ".") {
            return Ok(Some(entries));
        }
        let (first, rest) = path.split_once('/').unwrap_or((path, ""));
        entries.entry(first.to_owned()).or_insert(StagedEntry::Open(BTreeMap::new())).open(rest, blobs)
    }
}

pub struct InputEncoder {
    pub digests: DigestMaps,
    folders: Mutex<HashMap<Object, Arc<Folder>>>,
    /// One is held while a blob is hashed, so that the many actions that start with one input hash it once.
    hashing: [Mutex<()>; 256],
}

impl InputEncoder {
    pub fn new(store: &Arc<Store>) -> InputEncoder {
        InputEncoder {
            digests: DigestMaps::new(store),
            folders: Mutex::default(),
            hashing: [const { Mutex::new(()) }; 256],
        }
    }

    /// Drops the encoded folders, in which a blob that was lost may have been taken for a foreign one.
    pub fn forget(&self) {
        lock(&self.folders).clear();
    }

    /// The blob of `object` with its SHA-256 digest. For a tree, that is the store's own listing.
    pub fn outgoing_blob(&self, object: &Object, holder: &dyn BlobSource) -> Result<OutgoingBlob> {
        let known = || self.digests.hashed.get(&object.digest).map(|hash| RemoteDigest { hash, size: object.size() });
        let name = match known() {
            Some(name) => name,
            None if !holder.holds(object) && self.digests.claimed.get(&object.digest).is_none() => {
                RemoteDigest::of_foreign(object)
            }
            None => {
                let _alone = lock(&self.hashing[usize::from(object.digest.0[0])]);
                known().map_or_else(|| self.hash(object, holder), Ok)?
            }
        };
        Ok(OutgoingBlob { name, content: Content::Object(*object) })
    }

    fn hash(&self, object: &Object, blobs: &dyn Blobs) -> Result<RemoteDigest> {
        // The copy checks the BLAKE3 hash of the very bytes that are named here.
        let mut hasher = RemoteHasher::default();
        blobs.copy(object, &mut hasher, Path::new("SHA-256"))?;
        let name = hasher.finish();
        self.digests.hashed.insert(object.digest, name.hash);
        Ok(name)
    }

    pub fn tree(&self, tree: &Object, holder: &dyn BlobSource) -> Result<Arc<Folder>> {
        if let Some(folder) = lock(&self.folders).get(tree) {
            return Ok(folder.clone());
        }
        let mut entry = StagedEntry::Whole(*tree);
        entry.open("", holder)?;
        let folder = self.finish(&entry, holder)?;
        lock(&self.folders).insert(*tree, folder.clone());
        Ok(folder)
    }

    /// A value that two objects share exactly if they have the same content, whichever hash names each.
    pub fn identity(&self, object: &Object, holder: &dyn BlobSource) -> Result<(Kind, RemoteDigest)> {
        let name = if object.is_tree() {
            self.tree(object, holder)?.message.name
        } else {
            self.outgoing_blob(object, holder)?.name
        };
        Ok((object.kind(), name))
    }

    /// A folder with `inputs`, as a job has them, in which each of `folders` exists.
    pub fn stage<'a>(
        &self,
        inputs: &[(&str, Object)],
        folders: impl Iterator<Item = &'a str>,
        holder: &dyn BlobSource,
    ) -> Result<Arc<Folder>> {
        let mut root = StagedEntry::Open(BTreeMap::new());
        for (path, object) in inputs {
            let (folder, name) = path.rsplit_once('/').unwrap_or(("", path));
            if *path == "." {
                root = StagedEntry::Whole(*object);
            } else if let Some(entries) = root.open(folder, holder)? {
                entries.insert(name.to_owned(), StagedEntry::Whole(*object));
            }
        }
        for folder in folders.filter(|folder| !folder.is_empty()) {
            root.open(folder, holder)?;
        }
        self.finish(&root, holder)
    }

    fn finish(&self, entry: &StagedEntry, holder: &dyn BlobSource) -> Result<Arc<Folder>> {
        let entries = match entry {
            StagedEntry::Whole(tree) if tree.is_tree() => return self.tree(tree, holder),
            StagedEntry::Whole(_) => {
                return Err(Error::Refused("a file cannot be staged as the action's folder".to_owned()));
            }
            StagedEntry::Open(entries) => entries,
        };
        let (mut message, mut files, mut folders) = (proto::Directory::default(), Vec::new(), Vec::new());
        for (name, entry) in entries {
            let name = name.clone();
            match entry {
                StagedEntry::Whole(link) if link.kind() == Kind::Symlink => {
                    let refuse = |_| Error::Refused(format!("the target of the symlink {name} is not UTF-8"));
                    let target = String::from_utf8(holder.read(link)?).map_err(refuse)?;
                    // justbuild's server stages a symlink only if it has the target as a blob too.
                    files.push(OutgoingBlob::of(target.clone().into_bytes()));
                    message.symlinks.push(proto::SymlinkNode { name, target, node_properties: None });
                }
                StagedEntry::Whole(file) if !file.is_tree() => {
                    let outgoing_blob = self.outgoing_blob(file, holder)?;
                    let (digest, is_executable) = (Some(outgoing_blob.name.encode()), file.kind() == Kind::Executable);
                    message.files.push(proto::FileNode { name, digest, is_executable, node_properties: None });
                    files.push(outgoing_blob);
                }
                folder => {
                    let folder = self.finish(folder, holder)?;
                    message.directories.push(proto::DirectoryNode { name, digest: Some(folder.message.name.encode()) });
                    folders.push(folder);
                }
            }
        }
        Ok(Arc::new(Folder { message: OutgoingBlob::of(message.encode_to_vec()), files, folders }))
    }
}
