//! Where a build gets bytes from. Sources and rules' strings are used where they are, and not copied to the store.
//! Outputs that were left on a server are downloaded when they are first read.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;

use tenon_graph::{ArtifactId, Graph, Producer};
use tenon_remote::{BlobSource, Remote};
use tenon_store::{Blobs, Digest, Error, IoContext, Kind, Object, Result, Store, copy_hashing};

pub struct Materials {
    graph: Graph,
    store: Arc<Store>,
    remote: Option<Arc<Remote>>,
    /// The sources and known artifacts, with their objects.
    leaves: Vec<(Digest, ArtifactId)>,
    by_digest: OnceLock<HashMap<Digest, ArtifactId>>,
}

impl Materials {
    /// `objects` are by artifact, and need be right only for the sources.
    pub fn new(graph: &Graph, store: Arc<Store>, remote: Option<Arc<Remote>>, objects: &[Object]) -> Materials {
        let inline = graph.known.iter().filter(|known| graph.content(known).is_some()).map(|known| known.artifact);
        let leaves = graph.sources.iter().filter_map(|source| source.artifact()).chain(inline);
        let leaves = leaves.map(|artifact| (objects[artifact.index()].digest, artifact)).collect();
        Materials { graph: *graph, store, remote, leaves, by_digest: OnceLock::new() }
    }

    fn leaf(&self, object: &Object) -> Option<ArtifactId> {
        self.by_digest.get_or_init(|| self.leaves.iter().copied().collect()).get(&object.digest).copied()
    }

    /// Makes sure that the blob of `object` is in the store itself, unless it was left on a server.
    pub fn secure(&self, object: &Object) -> Result<()> {
        if self.store.has(object) || self.remote.is_some() && self.leaf(object).is_none() {
            return Ok(());
        }
        self.store.put_written(|file, temporary| self.copy(object, file, temporary).map(|()| *object)).map(drop)
    }
}

impl BlobSource for Materials {
    fn holds(&self, object: &Object) -> bool {
        self.leaf(object).is_some() || self.store.has(object)
    }
}

impl Blobs for Materials {
    /// This goes by content, so it also covers the copy of a source that an action has made.
    fn withheld_permissions(&self, object: &Object) -> u32 {
        let producer = self.leaf(object).filter(|_| object.size() > 0).map(|artifact| self.graph.producer(artifact));
        let Some(Producer::Source(source)) = producer else { return 0 };
        let mode = self.graph.source_path(source).metadata().map_or(0, |file| file.mode());
        [(0o040, 0o070), (0o004, 0o007)].iter().filter(|(read, _)| mode & read == 0).map(|(_, all)| all).sum()
    }

    fn verify(&self, object: &Object) -> Result<()> {
        match &self.remote {
            Some(remote) => remote.verify(object, self),
            None => Here(self).verify(object),
        }
    }

    fn copy(&self, object: &Object, out: &mut dyn Write, destination: &Path) -> Result<()> {
        match self.remote.as_ref().filter(|_| !self.holds(object)) {
            Some(remote) => {
                remote.fetch(&[*object], self)?;
                self.store.copy(&remote.local_copy(object).unwrap_or(*object), out, destination)
            }
            None => Here(self).copy(object, out, destination),
        }
    }
}

/// The materials that are on this machine.
struct Here<'a>(&'a Materials);

impl Blobs for Here<'_> {
    fn copy(&self, object: &Object, out: &mut dyn Write, destination: &Path) -> Result<()> {
        let Materials { graph, store, .. } = self.0;
        match self.0.leaf(object).filter(|_| object.size() > 0).map(|artifact| graph.producer(artifact)) {
            Some(Producer::Known(known)) => {
                out.write_all(graph.content(known).unwrap_or_default().as_bytes()).cannot("write", destination)
            }
            Some(Producer::Source(source)) => {
                let path = graph.source_path(source);
                let copied = if source.symlink != 0 {
                    let target = std::fs::read_link(&path).unwrap_or_default().into_os_string().into_encoded_bytes();
                    out.write_all(&target).cannot("write", destination).map(|()| Object::of(&target, Kind::Symlink))?
                } else {
                    // Without NONBLOCK, a pipe put in the file's place would block the open.
                    match File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&path) {
                        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Err(Error::Changed(path)),
                        opened => copy_hashing(&mut opened.cannot("read", &path)?, &path, out, destination)?,
                    }
                };
                if copied.digest == object.digest { Ok(()) } else { Err(Error::Changed(path)) }
            }
            _ => store.copy(object, out, destination),
        }
    }
}
