//! Bringing outputs that were left on a server to this machine, when something here needs them.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};

use foldhash::{HashMap, HashSet};

use super::Remote;
use super::digest::{RemoteDigest, Sha256Hash};
use super::error::{Error, Fault, Result};
use super::input_encoder::BlobSource;
use super::wire::{Role, Server};
use tenon_base::lock;
use tenon_store::{Blobs, Kind, Object, Tree};

/// How many large blobs one caller downloads at once.
const STREAMS: usize = 8;

/// A blob that is not here.
#[derive(Clone, Copy)]
struct MissingBlob {
    object: Object,
    name: RemoteDigest,
    origin: Origin,
}

/// Where the SHA-256 hash of a missing blob comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    /// An entry of a shared cache gave it beside the object's BLAKE3 hash.
    SharedCache,
    /// It is the object's own digest, since the object is foreign. A blob that the store has lost looks the same.
    Executor,
}

impl Remote {
    /// The object in the store that has the bytes of the foreign `object`.
    pub fn local_copy(&self, object: &Object) -> Option<Object> {
        let digest = self.encoder.digests.downloaded.get(&Sha256Hash::from_foreign(object.digest))?;
        Some(Object::new(digest, object.size(), object.kind())).filter(|local_copy| self.store.has(local_copy))
    }

    fn missing_blob(&self, object: &Object, holder: &dyn BlobSource) -> Option<MissingBlob> {
        if holder.holds(object) || self.local_copy(object).is_some() {
            return None;
        }
        let (name, origin) = match self.encoder.digests.claimed.get(&object.digest) {
            Some(hash) => (RemoteDigest { hash, size: object.size() }, Origin::SharedCache),
            None => (RemoteDigest::of_foreign(object), Origin::Executor),
        };
        Some(MissingBlob { object: *object, name, origin })
    }

    /// The servers that may have one of `missing`, those first that are known to.
    fn sources(&self, missing: &[MissingBlob]) -> Vec<&Server> {
        let any_from = |origin| missing.iter().any(|missing_blob| missing_blob.origin == origin);
        let (claimed, foreign) = (any_from(Origin::SharedCache), any_from(Origin::Executor));
        let executors = self.executors.iter().filter(|_| foreign).map(|endpoint| &endpoint.server);
        let others = self.cache.iter().filter(|_| claimed).chain(self.versus.iter().map(|endpoint| &endpoint.server));
        let mut servers: Vec<&Server> = executors.chain(others).collect();
        servers.sort_by_key(|server| {
            !missing.first().is_some_and(|missing_blob| server.present().is_done(&missing_blob.name))
        });
        servers
    }

    /// The files and symlinks that `objects` are or hold, but for those in the trees that `skip` picks.
    pub(super) fn leaves(
        &self,
        objects: &[Object],
        blobs: &dyn Blobs,
        skip: impl Fn(&Object) -> bool,
    ) -> tenon_store::Result<Vec<Object>> {
        let (mut pending, mut seen, mut leaves) = (objects.to_vec(), HashSet::default(), Vec::new());
        while let Some(object) = pending.pop() {
            match object.is_tree() {
                _ if !seen.insert(object) => {}
                true if skip(&object) => {}
                true => pending.extend(blobs.tree(&object)?.entries().iter().map(|entry| entry.1)),
                false => leaves.push(object),
            }
        }
        Ok(leaves)
    }

    /// Downloads, in batches, whatever is not here of `objects` and of all inside them.
    pub fn gather(&self, objects: &[Object], holder: &dyn BlobSource) -> tenon_store::Result<()> {
        self.fetch(&self.leaves(objects, holder, |tree| lock(&self.complete_trees).contains(tree))?, holder)?;
        lock(&self.complete_trees).extend(objects.iter().filter(|object| object.is_tree()));
        Ok(())
    }

    /// Downloads those blobs of `objects` that are not here. If no server has one, it is [`tenon_store::Error::Lost`].
    pub fn fetch(&self, objects: &[Object], holder: &dyn BlobSource) -> tenon_store::Result<()> {
        let missing: Vec<MissingBlob> = objects.iter().filter_map(|object| self.missing_blob(object, holder)).collect();
        let names: Vec<RemoteDigest> = missing.iter().map(|missing_blob| missing_blob.name).collect();
        self.downloads.once(&names, |mine| {
            let mut open: Vec<MissingBlob> = mine.iter().map(|at| missing[*at]).collect();
            let mut failure = None;
            for server in self.sources(&open) {
                if open.is_empty() {
                    break;
                }
                if let Err(error) = self.download(server, &open) {
                    failure = failure.or(self.handle_failure(server, error).err());
                }
                open.retain(|missing_blob| self.missing_blob(&missing_blob.object, holder).is_some());
            }
            failure.filter(|_| !open.is_empty()).map_or(Ok(()), Err)
        })?;
        let Some(lost) = missing.iter().find(|missing_blob| self.missing_blob(&missing_blob.object, holder).is_some())
        else {
            return Ok(());
        };
        self.downloads.forget(names);
        Err(tenon_store::Error::Lost(lost.object))
    }

    /// Turns a failed download into an error, unless the build can do without the server and make the blobs again.
    fn handle_failure(&self, server: &Server, error: Error) -> tenon_store::Result<()> {
        match error {
            Error::Store(error) => return Err(error),
            Error::Fault(Fault::Cancelled) => {}
            _ if server.role() == Role::Cache || self.settings.fallback => {
                self.give_up_with_warning(server, &error);
                return Ok(());
            }
            _ => {}
        }
        let cause = io::Error::other(error.to_string());
        Err(tenon_store::Error::Io { verb: "download from", path: server.address().as_str().into(), cause })
    }

    /// Stores those of `missing` that `server` has.
    fn download(&self, server: &Server, missing: &[MissingBlob]) -> Result<()> {
        let (mut small, mut large) = (Vec::new(), Vec::new());
        for missing_blob in missing {
            if server.is_small(&missing_blob.name)? { &mut small } else { &mut large }.push(missing_blob);
        }
        let next = AtomicUsize::new(0);
        let stream = || {
            let mut mine = std::iter::from_fn(|| large.get(next.fetch_add(1, Ordering::Relaxed)));
            mine.try_for_each(|missing_blob| {
                self.record_download(server, missing_blob, server.download_into(&missing_blob.name, &self.store))
            })
        };
        std::thread::scope(|scope| {
            let spawn = |_| std::thread::Builder::new().spawn_scoped(scope, stream).ok();
            let helpers: Vec<_> = (usize::from(small.is_empty())..large.len().min(STREAMS)).filter_map(spawn).collect();
            let names: Vec<RemoteDigest> = small.iter().map(|missing_blob| missing_blob.name).collect();
            let stored = |bytes: Vec<u8>| Ok(self.store.put(&bytes, Kind::File)?);
            let result =
                server.download(&names, |at, bytes| self.record_download(server, small[at], bytes.and_then(stored)));
            let result = result.and_then(|()| stream());
            helpers.into_iter().fold(result, |result, helper| result.and(helper.join().expect("a download panicked")))
        })
    }

    /// Remembers what came of a download.
    fn record_download(&self, server: &Server, missing_blob: &MissingBlob, stored: Result<Object>) -> Result<()> {
        let digests = &self.encoder.digests;
        match stored {
            Ok(stored) if stored.digest == missing_blob.object.digest => {
                digests.hashed.insert(stored.digest, missing_blob.name.hash)
            }
            Ok(stored) if missing_blob.origin == Origin::Executor => {
                digests.downloaded.insert(missing_blob.name.hash, stored.digest)
            }
            Err(Error::Evicted(_)) => {
                server.present().forget([missing_blob.name]);
                // A server of the protocol drops a result with its blobs, so there a loss is only a race.
                if server.plain().is_some() {
                    let text = || format!("{} has lost a blob of a result; it is made again", server.address());
                    self.warnings.once(server.address(), "corrupt", text);
                }
            }
            Ok(_) | Err(Error::Corrupt(_)) => {
                let error = Error::Corrupt(missing_blob.name);
                let uploads = self.publisher.as_ref().and_then(|publisher| publisher.uploader.server.plain());
                uploads.iter().for_each(|uploads| uploads.note_damage());
                // A second wrong copy means that running the action again has not helped.
                if !lock(&self.corrupt).insert(missing_blob.name) && server.role() == Role::Executor {
                    return Err(error);
                }
                self.warnings
                    .once(server.address(), "corrupt", || format!("{}: {error}; it is made again", server.address()));
            }
            Err(other) => return Err(other),
        }
        Ok(())
    }

    /// Whether `server` has all of `names` now, and has sent none of them damaged.
    pub(super) fn has_all(&self, server: &Server, names: &[RemoteDigest]) -> Result<bool> {
        let damaged = names.iter().any(|name| lock(&self.corrupt).contains(name));
        Ok(!damaged && !server.lacks(names.iter().copied())?.contains(&true))
    }

    /// Like [`Blobs::verify`], but of what is on a server it only makes sure that it is still there.
    pub fn verify(&self, object: &Object, holder: &dyn BlobSource) -> tenon_store::Result<()> {
        let mut missing = Vec::new();
        for leaf in self.leaves(&[*object], holder, |_| false)? {
            match self.missing_blob(&leaf, holder) {
                Some(missing_blob) if lock(&self.corrupt).contains(&missing_blob.name) => {
                    return Err(tenon_store::Error::Lost(leaf));
                }
                Some(missing_blob) => missing.push(missing_blob),
                None => holder.copy(&leaf, &mut io::sink(), "".as_ref())?,
            }
        }
        for server in self.sources(&missing) {
            // The look-up that follows a miss reports a server that is gone.
            if let Ok(lacked) = server.lacks(missing.iter().map(|missing_blob| missing_blob.name)) {
                missing = missing
                    .into_iter()
                    .zip(lacked)
                    .filter_map(|(missing_blob, lacked)| lacked.then_some(missing_blob))
                    .collect();
            }
        }
        missing.first().map_or(Ok(()), |missing_blob| Err(tenon_store::Error::Lost(missing_blob.object)))
    }

    /// Downloads `objects` whole, and returns them as they would be named had they been made here.
    pub fn settle(&self, objects: &[Object], holder: &dyn BlobSource) -> tenon_store::Result<Vec<Object>> {
        self.gather(objects, holder)?;
        let mut trees = HashMap::default();
        objects.iter().map(|object| self.rename(object, holder, &mut trees)).collect()
    }

    fn rename(
        &self,
        object: &Object,
        holder: &dyn BlobSource,
        trees: &mut HashMap<Object, Object>,
    ) -> tenon_store::Result<Object> {
        if !object.is_tree() {
            if holder.holds(object) {
                return Ok(*object);
            }
            let local_copy = self.local_copy(object).ok_or(tenon_store::Error::Lost(*object))?;
            // No record names the local copy, so only this tells `gc` that it is in use.
            self.store.touch(&self.store.path(tenon_store::Area::Blobs, &local_copy.digest));
            return Ok(local_copy);
        }
        if let Some(renamed) = trees.get(object) {
            return Ok(*renamed);
        }
        let tree = holder.tree(object)?;
        let entries = tree.entries().iter().map(|(name, inner)| Ok((name.clone(), self.rename(inner, holder, trees)?)));
        let renamed = Tree::new(entries.collect::<tenon_store::Result<_>>()?).map_err(tenon_store::Error::Refused)?;
        let renamed = if renamed == tree { *object } else { self.store.put_tree(&renamed)? };
        trees.insert(*object, renamed);
        Ok(renamed)
    }
}
