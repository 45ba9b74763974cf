//! Blobs and trees by content.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::Mutex;

use super::stat_cache::read_steadily;
use super::{Area, Digest, Error, IoContext, Kind, Object, Result, Store, Tree};
use crate::base::{lock, path};

/// Somewhere to get the bytes of objects from.
pub trait Blobs: Sync {
    /// Writes the object's blob to `out`, which messages call `destination`, hashing it on the way.
    /// After an error, what was written must not be used.
    fn copy(&self, object: &Object, out: &mut dyn Write, destination: &Path) -> Result<()>;

    /// The whole blob, for one that is known to be small.
    fn read(&self, object: &Object) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.copy(object, &mut bytes, Path::new("memory"))?;
        Ok(bytes)
    }

    fn tree(&self, object: &Object) -> Result<Tree> {
        Tree::decode(&self.read(object)?).ok_or_else(|| Error::Refused(format!("{object} is not a tree")))
    }

    /// Reads all of `object`, and of a tree all inside it, so that damage shows.
    fn verify(&self, object: &Object) -> Result<()> {
        let (mut pending, mut seen) = (vec![*object], foldhash::HashSet::default());
        while let Some(object) = pending.pop() {
            if object.is_tree() {
                pending.extend(
                    self.tree(&object)?.entries().iter().map(|entry| entry.1).filter(|inner| seen.insert(*inner)),
                );
            } else {
                self.copy(&object, &mut io::sink(), Path::new(""))?;
            }
        }
        Ok(())
    }

    /// The object at the normal `path` inside `root`, if there is one.
    fn descend(&self, root: &Object, path: &str) -> Result<Option<Object>> {
        let mut object = *root;
        for name in path.split('/').filter(|name| *name != ".") {
            match if object.is_tree() { self.tree(&object)?.get(name) } else { None } {
                Some(inner) => object = inner,
                None => return Ok(None),
            }
        }
        Ok(Some(object))
    }
}

/// Copies `from` to `to` and hashes what passes, in constant memory. The paths are for messages.
pub fn copy_hashing(from: &mut dyn Read, origin: &Path, to: &mut dyn Write, destination: &Path) -> Result<Object> {
    // Not one for each thread: a remote build has hundreds, of which few are copying at any time.
    static SPARES: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());
    let mut buffer = lock(&SPARES).pop().unwrap_or_default();
    // Large enough for BLAKE3's widest SIMD, small enough to stay in the processor's cache.
    buffer.resize(128 << 10, 0);
    let mut hasher = blake3::Hasher::new();
    loop {
        let count = match from.read(&mut buffer) {
            Ok(0) => break,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            other => other.cannot("read", origin)?,
        };
        hasher.update(&buffer[..count]);
        to.write_all(&buffer[..count]).cannot("write", destination)?;
    }
    lock(&SPARES).push(buffer);
    Ok(Object::new(hasher.finalize().into(), hasher.count(), Kind::File))
}

impl Blobs for Store {
    fn copy(&self, object: &Object, out: &mut dyn Write, destination: &Path) -> Result<()> {
        if object.size() == 0 {
            return Ok(());
        }
        let path = self.path(Area::Blobs, &object.digest);
        let copied = File::open(&path).cannot("read", &path);
        match copied.and_then(|mut file| copy_hashing(&mut file, &path, out, destination)) {
            Ok(copied) if copied.digest == object.digest => return Ok(()),
            Err(Error::Io { path: at, cause, .. }) if at == path && cause.kind() == io::ErrorKind::NotFound => {}
            // If the damaged file cannot be removed, storing the blob again replaces it.
            Err(Error::Io { path: at, cause, .. }) if at == path && is_damage(&cause) => _ = super::remove_all(&path),
            Ok(_) => _ = fs::remove_file(&path),
            Err(other) => return Err(other),
        }
        Err(Error::Lost(*object))
    }
}

/// Whether a failure to read is the file's fault, and not a shortage of this process.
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

    /// Whether the blob seems to be there. Only reading it makes sure.
    pub fn has(&self, object: &Object) -> bool {
        object.size() == 0 || self.size_of(&object.digest) == Some(object.size())
    }

    /// Adds `object` to `list`, with all inside it as far as its trees are here to be read.
    pub fn list_within(&self, object: Object, list: &mut Vec<Object>) {
        let (mut next, mut seen) = (list.len(), foldhash::HashSet::default());
        list.push(object);
        while let Some(object) = list.get(next) {
            let tree = if object.is_tree() { self.tree(object).unwrap_or_default() } else { Tree::default() };
            list.extend(tree.entries().iter().map(|entry| entry.1).filter(|inner| seen.insert(*inner)));
            next += 1;
        }
    }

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

    /// Stores all that `from` gives, as a plain file. Messages call it `origin`.
    pub fn put_stream(&self, from: &mut dyn Read, origin: &Path) -> Result<Object> {
        self.put_written(|file, temporary| copy_hashing(from, origin, file, temporary))
    }

    /// Stores what `write` puts into the new file at the given path. `write` answers for the object that it returns.
    pub fn put_written(&self, write: impl FnOnce(&mut File, &Path) -> Result<Object>) -> Result<Object> {
        let temporary = self.temporary()?;
        let mut file = File::create(&temporary).cannot("create", &temporary)?;
        let object = write(&mut file, &temporary).inspect_err(|_| drop(fs::remove_file(&temporary)))?;
        self.publish(&temporary, &self.path(Area::Blobs, &object.digest), object.size())?;
        Ok(object)
    }

    /// Stores a copy of a user's regular file.
    pub fn put_file(&self, path: &Path) -> Result<Object> {
        Ok(read_steadily(path, |file| self.put_stream(file, path))?.0)
    }

    /// Stores a stage: normal paths, sorted, none inside another. A tree staged at `.` is the result itself.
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
        self.put_tree(
            &Tree::new(entries).map_err(|name| Error::Refused(format!("{name:?} cannot be a name in a tree")))?,
        )
    }
}
