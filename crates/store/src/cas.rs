//! The content-addressed part of the store: reading and writing blobs and trees by their digests.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

use super::stat_cache::read_unchanging;
use super::{Area, Digest, Error, IoContext, Kind, Object, Result, Store, Tree, copy_hashing};
use tenon_base::path;

/// A source of the bytes of objects, such as the store, or the store together with source files and a server.
pub trait Blobs: Sync {
    /// Writes the object's blob to `out`, and checks its hash on the way. Error messages call `out` `destination`.
    /// After an error, what was written must not be used.
    fn copy(&self, object: &Object, out: &mut dyn Write, destination: &Path) -> Result<()>;

    /// The permission bits that a file with the content of `object` must not get, since its source lacks them.
    fn withheld_permissions(&self, _object: &Object) -> u32 {
        0
    }

    /// Reads the whole blob into memory, so it should be known to be small.
    fn read(&self, object: &Object) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.copy(object, &mut bytes, Path::new("memory"))?;
        Ok(bytes)
    }

    /// Reads and decodes a tree.
    fn tree(&self, object: &Object) -> Result<Tree> {
        Tree::decode(&self.read(object)?).ok_or_else(|| Error::Refused(format!("{object} is not a tree")))
    }

    /// Reads `object` and, if it is a tree, everything in it. Fails if any of that is missing or damaged.
    fn verify(&self, object: &Object) -> Result<()> {
        let mut pending = vec![*object];
        let mut seen = foldhash::HashSet::default();
        while let Some(object) = pending.pop() {
            if object.is_tree() {
                pending.extend(self.tree(&object)?.objects().filter(|inner| seen.insert(*inner)));
            } else {
                self.copy(&object, &mut io::sink(), Path::new(""))?;
            }
        }
        Ok(())
    }

    /// The object at the normalised `path` inside the tree `root`, if there is one.
    fn descend(&self, root: &Object, path: &str) -> Result<Option<Object>> {
        let mut object = *root;
        for name in path.split('/').filter(|name| *name != ".") {
            if !object.is_tree() {
                return Ok(None);
            }
            let Some(inner) = self.tree(&object)?.get(name) else { return Ok(None) };
            object = inner;
        }
        Ok(Some(object))
    }
}

impl Blobs for Store {
    fn copy(&self, object: &Object, out: &mut dyn Write, destination: &Path) -> Result<()> {
        if object.size() == 0 {
            return Ok(());
        }
        let path = self.path(Area::Blobs, &object.digest);
        let opened = File::open(&path).cannot("read", &path);
        // A damaged file is removed. If that fails, storing the blob again replaces the file.
        match opened.and_then(|mut file| copy_hashing(&mut file, &path, out, destination)) {
            Ok(copied) if copied.digest == object.digest => return Ok(()),
            Ok(_other_content) => _ = fs::remove_file(&path),
            Err(Error::Io { path: at, cause, .. }) if at == path && cause.kind() == io::ErrorKind::NotFound => {}
            Err(Error::Io { path: at, cause, .. }) if at == path && is_damage(&cause) => _ = super::remove_all(&path),
            Err(other) => return Err(other),
        }
        Err(Error::Lost(*object))
    }
}

/// Whether a failed read means that the file is damaged, as opposed to this process lacking memory or descriptors.
fn is_damage(cause: &io::Error) -> bool {
    // File systems with checksums report a mismatch by one of the last three.
    let errors = [libc::EACCES, libc::EISDIR, libc::ELOOP, libc::EIO, libc::EBADMSG, libc::EUCLEAN];
    cause.raw_os_error().is_some_and(|errno| errors.contains(&errno))
}

impl Store {
    /// The size of the stored blob, if there is one. The empty blob is always there.
    pub fn size_of(&self, digest: &Digest) -> Option<u64> {
        let stored = fs::metadata(self.path(Area::Blobs, digest)).ok().map(|file| file.len());
        stored.or_else(|| (*digest == Digest::of(b"")).then_some(0))
    }

    /// Whether the store has a file of the right name and size. Only reading the blob shows that it is undamaged.
    pub fn has(&self, object: &Object) -> bool {
        object.size() == 0 || self.size_of(&object.digest) == Some(object.size())
    }

    /// Appends `object` to `list` and, if it is a tree, everything in it. A tree that cannot be read counts as empty.
    pub fn list_within(&self, object: Object, list: &mut Vec<Object>) {
        let mut next = list.len();
        let mut seen = foldhash::HashSet::default();
        list.push(object);
        while let Some(object) = list.get(next) {
            let tree = if object.is_tree() { self.tree(object).unwrap_or_default() } else { Tree::default() };
            list.extend(tree.objects().filter(|inner| seen.insert(*inner)));
            next += 1;
        }
    }

    /// Stores `bytes`, or marks the blob as used if it is there already.
    pub fn put(&self, bytes: &[u8], kind: Kind) -> Result<Object> {
        let object = Object::of(bytes, kind);
        if !bytes.is_empty() {
            let path = self.path(Area::Blobs, &object.digest);
            match fs::read(&path) {
                Ok(stored) if stored == bytes => self.touch(&path),
                _ => self.write(&path, bytes)?,
            }
        }
        Ok(object)
    }

    pub fn put_tree(&self, tree: &Tree) -> Result<Object> {
        self.put(&tree.encode(), Kind::Tree)
    }

    /// Stores everything that can be read from `from`, as a plain file. Error messages call it `origin`.
    pub fn put_stream(&self, from: &mut dyn Read, origin: &Path) -> Result<Object> {
        self.put_written(|file, temporary| copy_hashing(from, origin, file, temporary))
    }

    /// Stores what `write` puts into a new temporary file, whose path it also gets. `write` must return the object of
    /// exactly those bytes, since they are not hashed again.
    pub fn put_written(&self, write: impl FnOnce(&mut File, &Path) -> Result<Object>) -> Result<Object> {
        let temporary = self.temporary()?;
        let mut file = File::create(&temporary).cannot("create", &temporary)?;
        let object = write(&mut file, &temporary).inspect_err(|_| drop(fs::remove_file(&temporary)))?;
        self.publish(&temporary, &self.path(Area::Blobs, &object.digest), object.size())?;
        Ok(object)
    }

    /// Stores a copy of a user's regular file.
    pub fn put_file(&self, path: &Path) -> Result<Object> {
        let (object, _stamp) = read_unchanging(path, |file| self.put_stream(file, path))?;
        Ok(object)
    }

    /// Stores a stage as a tree. Its paths must be normalised and sorted, and none may lie inside another. If the only
    /// path is `.`, its object is the result.
    pub fn put_stage(&self, stage: &[(&str, Object)]) -> Result<Object> {
        if let [(".", object)] = stage {
            return Ok(*object);
        }
        let mut entries = Vec::new();
        let mut rest = stage;
        while let Some(&(first, object)) = rest.first() {
            let Some((folder, _)) = first.split_once('/') else {
                entries.push((first.to_owned(), object));
                rest = &rest[1..];
                continue;
            };
            let inside: Vec<_> =
                rest.iter().map_while(|(path, object)| Some((path::below(folder, path)?, *object))).collect();
            entries.push((folder.to_owned(), self.put_stage(&inside)?));
            rest = &rest[inside.len()..];
        }
        let refuse = |name| Error::Refused(format!("{name:?} cannot be a name in a tree"));
        self.put_tree(&Tree::new(entries).map_err(refuse)?)
    }
}
