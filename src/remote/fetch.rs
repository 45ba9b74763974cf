//! Bringing outputs that were left on a server to this machine, when something here needs them.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};

use foldhash::{HashMap, HashSet};

use super::Remote;
use super::error::{Error, Fault, Result};
use super::name::Name;
use super::outbound::Holder;
use super::wire::{Role, Server};
use crate::base::lock;
use crate::store::{self, Blobs, Kind, Object, Tree};

/// How many large blobs one caller downloads at once.
const STREAMS: usize = 8;

/// A blob that is not here.
#[derive(Clone, Copy)]
struct Want {
    object: Object,
    name: Name,
    /// Whether a shared cache gave the name. If not, the object is foreign, or else lost.
    claimed: bool,
}

impl Remote {
    /// The object in the store that has the bytes of the foreign `object`.
    pub fn twin(&self, object: &Object) -> Option<Object> {
        let digest = self.outbound.ledger.downloaded.get(&object.digest)?;
        Some(Object::new(digest, object.size(), object.kind())).filter(|twin| self.store.has(twin))
    }

    fn want(&self, object: &Object, holder: &dyn Holder) -> Option<Want> {
        if holder.holds(object) || self.twin(object).is_some() {
            return None;
        }
        let claim = self.outbound.ledger.claimed.get(&object.digest);
        let name = Name { hash: claim.unwrap_or(object.digest), size: object.size() };
        Some(Want { object: *object, name, claimed: claim.is_some() })
    }

    /// The servers that may have one of `wants`, those first that are known to.
    fn sources(&self, wants: &[Want]) -> Vec<&Server> {
        let (claimed, foreign) = (wants.iter().any(|want| want.claimed), wants.iter().any(|want| !want.claimed));
        let executors = self.executors.iter().filter(|_| foreign).map(|endpoint| &endpoint.server);
        let others = self.cache.iter().filter(|_| claimed).chain(self.versus.iter().map(|endpoint| &endpoint.server));
        let mut servers: Vec<&Server> = executors.chain(others).collect();
        servers.sort_by_key(|server| !wants.first().is_some_and(|want| server.present().is_done(&want.name)));
        servers
    }

    /// The files and symlinks that `objects` are or hold, but for those in the trees that `skip` picks.
    pub(super) fn leaves(
        &self,
        objects: &[Object],
        blobs: &dyn Blobs,
        skip: impl Fn(&Object) -> bool,
    ) -> store::Result<Vec<Object>> {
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
    pub fn gather(&self, objects: &[Object], holder: &dyn Holder) -> store::Result<()> {
        self.fetch(&self.leaves(objects, holder, |tree| lock(&self.gathered).contains(tree))?, holder)?;
        lock(&self.gathered).extend(objects.iter().filter(|object| object.is_tree()));
        Ok(())
    }

    /// Downloads those blobs of `objects` that are not here. If no server has one, it is [`store::Error::Lost`].
    pub fn fetch(&self, objects: &[Object], holder: &dyn Holder) -> store::Result<()> {
        let wants: Vec<Want> = objects.iter().filter_map(|object| self.want(object, holder)).collect();
        let names: Vec<Name> = wants.iter().map(|want| want.name).collect();
        self.downloads.once(&names, |mine| {
            let mut open: Vec<Want> = mine.iter().map(|at| wants[*at]).collect();
            let mut failure = None;
            for server in self.sources(&open) {
                if open.is_empty() {
                    break;
                }
                if let Err(error) = self.download(server, &open) {
                    failure = failure.or(self.tolerate(server, error).err());
                }
                open.retain(|want| self.want(&want.object, holder).is_some());
            }
            failure.filter(|_| !open.is_empty()).map_or(Ok(()), Err)
        })?;
        let Some(lost) = wants.iter().find(|want| self.want(&want.object, holder).is_some()) else { return Ok(()) };
        self.downloads.forget(names);
        Err(store::Error::Lost(lost.object))
    }

    /// What follows from a failed download: nothing if the blobs can be made again, or else an error.
    fn tolerate(&self, server: &Server, error: Error) -> store::Result<()> {
        match error {
            Error::Store(error) => return Err(error),
            Error::Fault(Fault::Cancelled) => {}
            _ if server.role() == Role::Cache || self.settings.fallback => {
                self.do_without(server, &error);
                return Ok(());
            }
            _ => {}
        }
        let cause = io::Error::other(error.to_string());
        Err(store::Error::Io { verb: "download from", path: server.address().as_str().into(), cause })
    }

    /// Stores those of `wants` that `server` has.
    fn download(&self, server: &Server, wants: &[Want]) -> Result<()> {
        let (mut small, mut large) = (Vec::new(), Vec::new());
        for want in wants {
            if server.is_small(&want.name)? { &mut small } else { &mut large }.push(want);
        }
        let next = AtomicUsize::new(0);
        let stream = || {
            let mut mine = std::iter::from_fn(|| large.get(next.fetch_add(1, Ordering::Relaxed)));
            mine.try_for_each(|want| self.note(server, want, server.download_into(&want.name, &self.store)))
        };
        std::thread::scope(|scope| {
            let spawn = |_| std::thread::Builder::new().spawn_scoped(scope, stream).ok();
            let helpers: Vec<_> = (usize::from(small.is_empty())..large.len().min(STREAMS)).filter_map(spawn).collect();
            let names: Vec<Name> = small.iter().map(|want| want.name).collect();
            let stored = |bytes: Vec<u8>| Ok(self.store.put(&bytes, Kind::File)?);
            let result = server.download(&names, |at, bytes| self.note(server, small[at], bytes.and_then(stored)));
            let result = result.and_then(|()| stream());
            helpers.into_iter().fold(result, |result, helper| result.and(helper.join().expect("a download panicked")))
        })
    }

    /// Remembers what came of a download.
    fn note(&self, server: &Server, want: &Want, stored: Result<Object>) -> Result<()> {
        let ledger = &self.outbound.ledger;
        match stored {
            Ok(stored) if stored.digest == want.object.digest => ledger.hashed.insert(stored.digest, want.name.hash),
            Ok(stored) if !want.claimed => ledger.downloaded.insert(want.name.hash, stored.digest),
            Err(Error::Evicted(_)) => server.present().forget([want.name]),
            Ok(_) | Err(Error::Corrupt(_)) => {
                let error = Error::Corrupt(want.name);
                // Running the action again was the one remedy.
                if !lock(&self.corrupt).insert(want.name) && server.role() == Role::Executor {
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
    pub(super) fn has_all(&self, server: &Server, names: &[Name]) -> Result<bool> {
        let damaged = names.iter().any(|name| lock(&self.corrupt).contains(name));
        Ok(!damaged && !server.lacks(names.iter().copied())?.contains(&true))
    }

    /// Like [`Blobs::verify`], but of what is on a server it only makes sure that it is still there.
    pub fn verify(&self, object: &Object, holder: &dyn Holder) -> store::Result<()> {
        let mut wants = Vec::new();
        for leaf in self.leaves(&[*object], holder, |_| false)? {
            match self.want(&leaf, holder) {
                Some(want) if lock(&self.corrupt).contains(&want.name) => return Err(store::Error::Lost(leaf)),
                Some(want) => wants.push(want),
                None => holder.copy(&leaf, &mut io::sink(), "".as_ref())?,
            }
        }
        for server in self.sources(&wants) {
            // The look-up that follows a miss reports a server that is gone.
            if let Ok(lacked) = server.lacks(wants.iter().map(|want| want.name)) {
                wants = wants.into_iter().zip(lacked).filter_map(|(want, lacked)| lacked.then_some(want)).collect();
            }
        }
        wants.first().map_or(Ok(()), |want| Err(store::Error::Lost(want.object)))
    }

    /// Downloads `objects` whole, and returns them as they would be named had they been made here.
    pub fn settle(&self, objects: &[Object], holder: &dyn Holder) -> store::Result<Vec<Object>> {
        self.gather(objects, holder)?;
        let mut trees = HashMap::default();
        objects.iter().map(|object| self.rename(object, holder, &mut trees)).collect()
    }

    fn rename(
        &self,
        object: &Object,
        holder: &dyn Holder,
        trees: &mut HashMap<Object, Object>,
    ) -> store::Result<Object> {
        if !object.is_tree() {
            if holder.holds(object) {
                return Ok(*object);
            }
            let twin = self.twin(object).ok_or(store::Error::Lost(*object))?;
            // No record names the twin, so this alone tells `gc` that it is in use.
            self.store.touch(&self.store.path(store::Area::Blobs, &twin.digest));
            return Ok(twin);
        }
        if let Some(renamed) = trees.get(object) {
            return Ok(*renamed);
        }
        let tree = holder.tree(object)?;
        let entries = tree.entries().iter().map(|(name, inner)| Ok((name.clone(), self.rename(inner, holder, trees)?)));
        let renamed = Tree::new(entries.collect::<store::Result<_>>()?).map_err(store::Error::Refused)?;
        let renamed = if renamed == tree { *object } else { self.store.put_tree(&renamed)? };
        trees.insert(*object, renamed);
        Ok(renamed)
    }
}
