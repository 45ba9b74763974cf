//! A client of the Remote Execution API: running actions on servers, and sharing the results of those that run here.
//!
//! It promises that no byte from a server is used before it has matched its digest, that a result cannot reach
//! outside the action's outputs, and that a loss on a server ends in another upload or another run. It has to
//! believe a server about *which* outputs an action has. Nothing is connected, and no runtime is started, before the
//! first call. `docs/remote.md` is the manual.
//!
//! # Two hash functions
//!
//! The store names blobs by BLAKE3 and servers by SHA-256. An output that was made on a server and left there has no
//! BLAKE3 hash yet, so it goes through the build as a *foreign* object, whose digest is its SHA-256 hash. Nothing
//! marks it: an object is taken for foreign if its bytes are nowhere on this machine. A blob that was really lost is
//! then lacked by the server too, and is made again like any other. The results of a build are downloaded and
//! renamed at its end, so a user sees the same ids wherever the actions ran. Entries of the shared cache carry both
//! hashes, and give ordinary objects whose bytes come when they are needed.

mod digest;
mod digest_map;
mod download;
mod error;
mod exchange;
mod executor;
mod input_encoder;
mod once;
mod plain;
mod publisher;
mod request;
mod result_reader;
pub mod settings;
mod shared;
mod warnings;
mod wire;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use bazel_remote_apis::build::bazel::remote::execution::v2 as proto;
use foldhash::HashSet;
use tokio::sync::watch;

use self::digest::RemoteDigest;
pub use self::error::{Error, Fault, Result};
pub use self::executor::{Answer, Endpoint};
pub use self::input_encoder::BlobSource;
use self::input_encoder::InputEncoder;
use self::once::OncePerBlob;
pub use self::plain::folder::bound as bound_folder;
pub use self::publisher::Offered;
use self::publisher::{Offer, Publisher, Uploader};
use self::settings::{Address, Settings, Versus};
pub use self::warnings::Warn;
use self::warnings::Warnings;
use self::wire::{Role, Server};
use tenon_action::cache::{Entry, Miss, Run};
use tenon_action::isolation::Isolation;
use tenon_action::job::Job;
use tenon_base::lock;
use tenon_store::{Digest, Hasher, Object, Store};

/// The execution properties that say how an action runs on this machine, and whether it is cached.
const OWN_PROPERTIES: [&str; 5] = ["cacheable", "checkout", "cores", "memory", "network"];

/// What a look-up gives: an entry, or the reason why there is none.
type Found = Result<Entry, Miss>;

pub struct Remote {
    settings: Arc<Settings>,
    store: Arc<Store>,
    encoder: Arc<InputEncoder>,
    executors: Vec<Endpoint>,
    cache: Option<Server>,
    publisher: Option<Publisher>,
    versus: Option<Endpoint>,
    downloads: OncePerBlob,
    /// The trees that are here with all inside them.
    complete_trees: Mutex<HashSet<Object>>,
    /// The blobs for which a server has sent wrong bytes.
    corrupt: Mutex<HashSet<RemoteDigest>>,
    /// Whether this pass asks servers again for blobs that they were known to have.
    distrusts_blobs: AtomicBool,
    /// Whether the executions in flight are no longer wanted.
    halt: watch::Sender<bool>,
    warnings: Arc<Warnings>,
}

impl Remote {
    pub fn new(settings: Settings, store: Arc<Store>, warn: Warn) -> Remote {
        let (settings, encoder, warnings) =
            (Arc::new(settings), Arc::new(InputEncoder::new(&store)), Arc::new(Warnings::new(warn)));
        let server = |address: &Address, role| Server::new(address.clone(), role, settings.clone(), &store);
        let endpoint = |address, role| Endpoint::new(server(address, role), &settings.instance, &settings.properties);
        let mut executors: Vec<Endpoint> = Vec::new();
        for address in settings.executor.iter().chain(settings.routes.iter().map(|route| &route.address)) {
            if executors.iter().all(|known| known.address() != address) {
                executors.push(endpoint(address, Role::Executor));
            }
        }
        let publisher = settings.cache.as_ref().filter(|_| !settings.cache_read_only).map(|address| {
            let (store, encoder, warnings) = (store.clone(), encoder.clone(), warnings.clone());
            Publisher::new(Uploader {
                server: server(address, Role::Cache),
                store,
                encoder,
                warnings,
                open: Default::default(),
            })
        });
        Remote {
            cache: settings.cache.as_ref().map(|address| server(address, Role::Cache)),
            versus: match &settings.versus {
                Some(Versus::Server(address)) => Some(endpoint(address, Role::Cache)),
                _ => None,
            },
            settings: settings.clone(),
            store,
            encoder,
            executors,
            publisher,
            downloads: OncePerBlob::default(),
            complete_trees: Mutex::default(),
            corrupt: Mutex::default(),
            distrusts_blobs: AtomicBool::new(false),
            halt: watch::Sender::new(false),
            warnings,
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Mixes all that decides where an action runs into `local`, the hash of the sandbox's settings.
    pub fn salt(&self, local: Digest) -> Digest {
        let settings = &*self.settings;
        if self.executors.is_empty() {
            return local;
        }
        let mut hasher = Hasher::new("remote 1");
        hasher.digest(&local).text(&settings.instance).number(settings.fallback.into());
        hasher.texts(settings.properties.keys()).texts(settings.properties.values());
        hasher.texts(settings.executor.as_ref().map(Address::as_str));
        for route in &settings.routes {
            hasher.texts(route.condition.keys()).texts(route.condition.values()).text(route.address.as_str());
        }
        hasher.finish()
    }

    /// A hash that identifies the shared cache that results are uploaded to, if there is one.
    pub fn shared(&self) -> Option<Digest> {
        let address = self.publisher.as_ref()?.uploader.server.address();
        Some(Hasher::new("shared cache").text(address.as_str()).text(&self.settings.instance).finish())
    }

    /// Whether the shared cache has been given up, so that it may lack some of what it was offered.
    pub fn has_lost_shared(&self) -> bool {
        self.publisher.as_ref().is_some_and(|publisher| publisher.uploader.server.is_closed())
    }

    /// Prepares for a pass over a graph. The pass that follows the loss of a blob is to `distrust_blobs`.
    pub fn begin(&self, distrust_blobs: bool) {
        self.halt.send_replace(false);
        self.distrusts_blobs.store(distrust_blobs, Ordering::Relaxed);
        if distrust_blobs {
            self.encoder.forget();
            self.downloads.forget_all();
            lock(&self.complete_trees).clear();
            self.executors.iter().for_each(Endpoint::forget);
            self.publisher.iter().for_each(|publisher| publisher.uploader.server.present().forget_all());
        }
    }

    fn distrusts_blobs(&self) -> bool {
        self.distrusts_blobs.load(Ordering::Relaxed)
    }

    /// The job's own properties over those of the build.
    fn properties<'a>(&'a self, job: &Job<'a>) -> BTreeMap<&'a str, &'a str> {
        let common = self.settings.properties.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        common.chain(job.properties.iter().copied()).collect()
    }

    /// The job's properties that are meant for a server, which may refuse any that it does not know.
    /// One that tenon reads itself is sent only if the command line names it too.
    fn platform<'a>(&'a self, job: &Job<'a>) -> BTreeMap<&'a str, &'a str> {
        let mut properties = self.properties(job);
        properties.retain(|name, _| !OWN_PROPERTIES.contains(name) || self.settings.properties.contains_key(*name));
        properties
    }

    fn endpoint(&self, address: &Address) -> Option<&Endpoint> {
        self.executors.iter().find(|endpoint| endpoint.address() == address)
    }

    /// Where `job` is to run, unless that is here.
    pub fn executor(&self, job: &Job) -> Option<&Endpoint> {
        if job.runs_only_here() {
            return None;
        }
        let properties = self.properties(job);
        let agrees = |(name, value): (&String, &String)| properties.get(name.as_str()) == Some(&value.as_str());
        let route = self.settings.routes.iter().find(|route| route.condition.iter().all(agrees));
        self.endpoint(route.map(|route| &route.address).or(self.settings.executor.as_ref())?)
    }

    /// The server whose results a rebuild is compared with.
    pub fn versus(&self) -> Option<&Endpoint> {
        self.versus.as_ref()
    }

    /// Gives `server` up for `error`, with one warning.
    fn give_up_with_warning(&self, server: &Server, error: &Error) {
        let fault = server.give_up(error);
        let next = if server.role() == Role::Cache { "the build goes on without it" } else { "its actions run here" };
        if let Fault::Down(why) = &fault {
            self.warnings.once(server.address(), "down", || format!("{why}; {next}"));
        }
        if let Some(publisher) = self.publisher.as_ref().filter(|_| server.role() == Role::Cache) {
            publisher.uploader.server.close(fault);
        }
    }

    /// Whether the actions of `endpoint`, which is given up with `error`, are to run here.
    pub fn falls_back(&self, endpoint: &Endpoint, error: &Error) -> bool {
        if self.settings.fallback {
            self.give_up_with_warning(&endpoint.server, error);
        }
        self.settings.fallback
    }

    /// Looks for a `wanted` entry whose run `holds` here in the shared cache, or in what was shared through `other`.
    pub fn find_shared(
        &self,
        other: Option<&Endpoint>,
        keys: &[Digest],
        job: &Job,
        wanted: impl FnMut(&Entry) -> bool,
        holds: impl Fn(&Run) -> Result<(), Miss>,
    ) -> Result<Found, Error> {
        let Some(server) = other.map(|other| &other.server).or(self.cache.as_ref()) else {
            return Ok(Err(Miss::Unknown));
        };
        match self.find_entry(server, keys, job, wanted, holds) {
            Err(error) if other.is_none() && !matches!(error, Error::Store(_) | Error::Fault(Fault::Cancelled)) => {
                self.give_up_with_warning(server, &error);
                Ok(Err(Miss::Unknown))
            }
            other => other,
        }
    }

    /// Has an entry of the local cache uploaded to the shared one. See [`Offer`].
    pub fn share(&self, key: Digest, entry: Entry, offered: Offered) {
        let Some(publisher) = &self.publisher else { return };
        if Isolation(entry.run.isolation).traced() {
            return publisher.offer(Offer { key, entry, offered });
        }
        let address = publisher.uploader.server.address();
        self.warnings.once(address, "untraced", || {
            format!("results are not uploaded to {address} while the host files that actions use are not traced")
        });
    }

    /// Whether two objects have the same content, whichever hash names each.
    pub fn same(&self, one: &Object, other: &Object, holder: &dyn BlobSource) -> tenon_store::Result<bool> {
        Ok(one == other || self.encoder.identity(one, holder)? == self.encoder.identity(other, holder)?)
    }

    /// Ends the executions in flight, after a failure that stops the build.
    pub fn halt(&self) {
        self.halt.send_replace(true);
    }

    /// Ends every call, and refuses further ones.
    pub fn cancel(&self) {
        let endpoints = self.executors.iter().chain(&self.versus).map(|endpoint| &endpoint.server);
        let uploads = self.publisher.as_ref().map(|publisher| &publisher.uploader.server);
        for server in endpoints.chain(&self.cache).chain(uploads) {
            server.close(Fault::Cancelled);
        }
    }

    /// Waits for the uploads, but no longer than `limit`. Gives the number of results that are still to go.
    pub fn await_uploads(&self, limit: std::time::Duration) -> usize {
        self.publisher.as_ref().map_or(0, |publisher| publisher.uploader.await_offers(limit))
    }

    /// Waits for the uploads, and saves the digests that were worked out.
    pub fn finish(&self) {
        self.publisher.iter().for_each(Publisher::finish);
        self.encoder.digests.save();
    }
}
