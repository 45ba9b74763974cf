//! A shared cache that only holds files: in a folder, on an HTTP server or in a bucket of S3.
//!
//! All three have the layout of Bazel's HTTP cache. `ac/HASH` is the result of an action, and `cas/HASH` a blob, each
//! by its SHA-256 hash. Such a store checks nothing and may lose anything, so all that is read is checked here.

pub mod folder;
mod http;

use std::fs::File;
use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::{join_all, try_join_all};
use futures_util::stream::{self, StreamExt};
use prost::Message;
use tokio::sync::Semaphore;
use tonic::Status;

use crate::digest::{RemoteDigest, RemoteHasher, Sha256Hash};
use crate::error::{Error, Fault, Result};
use crate::proto;
use crate::settings::Protocol;
use crate::wire::{CACHE_LOOKUP, Content, LARGEST_ANSWER, Link, OutgoingBlob};
use tenon_http::CONNECTIONS;
use tenon_store::{Area, Blobs, IoContext, Kind, Object, Store};

const RESULTS: &str = "ac";
const BLOBS: &str = "cas";

/// One file of the cache.
#[derive(Clone, Copy)]
struct Name {
    area: &'static str,
    hash: Sha256Hash,
}

enum Trouble {
    /// Another attempt may succeed.
    Passing(String),
    Slow,
    /// The cache will not take this one file.
    Refused(String),
    /// The cache is of no use. The text follows its name in a sentence.
    Lasting(String),
}

impl From<io::Error> for Trouble {
    fn from(cause: io::Error) -> Trouble {
        if cause.to_string().contains("timeout") { Trouble::Slow } else { Trouble::Passing(cause.to_string()) }
    }
}

/// What a cache has to offer. The calls block, and come from many threads.
trait Files: Send + Sync {
    fn open(&self, name: Name) -> Result<Option<Box<dyn Read>>, Trouble>;

    /// Whether the file is there, and is not known to have another size.
    fn has(&self, name: Name, size: u64) -> Result<bool, Trouble>;

    /// Nobody may see a part of the file.
    fn write(&self, name: Name, size: u64, content: &mut dyn Read) -> Result<(), Trouble>;
}

pub struct Plain {
    link: Arc<Link>,
    store: Arc<Store>,
    files: Arc<dyn Files>,
    calls: Semaphore,
    /// Whether some blob has turned out wrong. Others may be too, so from then on each is written again.
    is_damaged: AtomicBool,
}

fn blob(name: &RemoteDigest) -> Name {
    Name { area: BLOBS, hash: name.hash }
}

/// At most one byte more than `limit` is read.
fn read(files: &dyn Files, name: Name, limit: u64) -> Result<Option<Vec<u8>>, Trouble> {
    let mut bytes = Vec::new();
    let count = files.open(name)?.map(|file| file.take(limit + 1).read_to_end(&mut bytes)).transpose()?;
    Ok(count.map(|_| bytes))
}

impl Plain {
    /// Gives `None` for a server that speaks gRPC.
    pub fn new(link: &Arc<Link>, store: &Arc<Store>) -> Option<Plain> {
        let files: Arc<dyn Files> = match &link.address.protocol {
            Protocol::Grpc => return None,
            Protocol::Folder(path) => Arc::new(folder::Folder(path.clone())),
            Protocol::Http(url) | Protocol::S3(url) => Arc::new(http::Http::new(url.clone(), link.settings.clone())),
        };
        let (link, store, calls) = (link.clone(), store.clone(), Semaphore::new(CONNECTIONS));
        Some(Plain { link, store, files, calls, is_damaged: AtomicBool::new(false) })
    }

    /// Does `work` on another thread, so that Ctrl-C need not wait for it, and again after a passing trouble.
    async fn call<T: Send + 'static>(
        &self,
        is_look_up: bool,
        work: impl Fn(&dyn Files) -> Result<T, Trouble> + Send + Sync + 'static,
    ) -> Result<T, Fault> {
        let (link, work, mut attempts) = (&self.link, Arc::new(work), self.link.attempts());
        let limit = if is_look_up { link.settings.timeout.min(CACHE_LOOKUP) } else { std::time::Duration::MAX };
        let _permit = self.calls.acquire().await;
        loop {
            let (work, files) = (work.clone(), self.files.clone());
            let status = match tokio::time::timeout(limit, tokio::task::spawn_blocking(move || work(&*files))).await {
                Ok(Ok(Ok(answer))) => return Ok(answer),
                Ok(Ok(Err(Trouble::Passing(why)))) => Status::from_error(why.into()),
                Ok(Ok(Err(Trouble::Refused(why)))) => return Err(link.refusal(&Status::invalid_argument(why))),
                Ok(Ok(Err(Trouble::Lasting(what)))) => return Err(link.give_up(&link.quote(&what))),
                Ok(Ok(Err(Trouble::Slow))) | Err(_) => return Err(link.give_up("is too slow to answer")),
                Ok(Err(panic)) => return Err(link.give_up(&format!("cannot be used: {panic}"))),
            };
            attempts.failed(status).await?;
        }
    }

    /// A result that cannot be read is none.
    pub fn results(&self, actions: &[RemoteDigest]) -> Result<Vec<Option<proto::ActionResult>>, Fault> {
        let look_up = async |action: &RemoteDigest| {
            let name = Name { area: RESULTS, hash: action.hash };
            let bytes = self.call(true, move |files| read(files, name, LARGEST_ANSWER as u64)).await?;
            Ok(bytes.and_then(|bytes| proto::ActionResult::decode(&*bytes).ok()))
        };
        self.link.block(try_join_all(actions.iter().map(look_up)))
    }

    pub fn store_results(
        &self,
        results: &[(RemoteDigest, proto::ActionResult)],
    ) -> Result<Vec<Result<(), Fault>>, Fault> {
        let store = |(action, result): &(RemoteDigest, proto::ActionResult)| {
            let (name, bytes) = (Name { area: RESULTS, hash: action.hash }, result.encode_to_vec());
            self.call(false, move |files| files.write(name, bytes.len() as u64, &mut &*bytes))
        };
        self.link.block(async { Ok(join_all(results.iter().map(store)).await) })
    }

    pub fn note_damage(&self) {
        self.is_damaged.store(true, Ordering::Relaxed);
    }

    pub fn lacks(&self, names: Vec<RemoteDigest>) -> Result<Vec<bool>, Fault> {
        let lacks = async |name: RemoteDigest| {
            let is_damaged = self.is_damaged.load(Ordering::Relaxed);
            Ok(is_damaged || !self.call(true, move |files| files.has(blob(&name), name.size)).await?)
        };
        self.link.block(try_join_all(names.into_iter().map(lacks)))
    }

    /// The objects have to be in the store.
    pub fn upload(&self, outgoing: Vec<OutgoingBlob>) -> Result<()> {
        let upload = |OutgoingBlob { name, content }| {
            let store = self.store.clone();
            self.call(false, move |files| match &content {
                Content::Message(bytes) => files.write(blob(&name), name.size, &mut &**bytes),
                Content::Object(object) => {
                    let path = store.path(Area::Blobs, &object.digest);
                    let file = store.verify(object).and_then(|()| File::open(&path).cannot("read", &path));
                    files.write(blob(&name), name.size, &mut file.map_err(|error| Trouble::Refused(error.to_string()))?)
                }
            })
        };
        Ok(self.link.block(try_join_all(outgoing.into_iter().map(upload))).map(drop)?)
    }

    /// As [`crate::wire::Server::download`].
    pub fn download(
        &self,
        names: &[RemoteDigest],
        mut take: impl FnMut(usize, Result<Vec<u8>>) -> Result<()>,
    ) -> Result<()> {
        let get = async |(at, name): (usize, RemoteDigest)| {
            let verified = move |files: &dyn Files| {
                let bytes = if name.size == 0 { Some(Vec::new()) } else { read(files, blob(&name), name.size)? };
                let is_right = |bytes: &Vec<u8>| RemoteDigest::of(bytes) == name;
                Ok(bytes
                    .ok_or(Error::Evicted(name))
                    .and_then(|it| Some(it).filter(is_right).ok_or(Error::Corrupt(name))))
            };
            Ok::<_, Fault>((at, self.call(false, verified).await?))
        };
        let mut answers = stream::iter(names.iter().copied().enumerate()).map(get).buffer_unordered(CONNECTIONS);
        while let Some((at, bytes)) = self.link.block(async { answers.next().await.transpose() })? {
            take(at, bytes)?;
        }
        Ok(())
    }

    /// Stores a blob of any size, as a plain file.
    pub fn download_into(&self, name: RemoteDigest) -> Result<Object> {
        let store = self.store.clone();
        let download = move |files: &dyn Files| {
            let Some(file) = files.open(blob(&name))? else { return Ok(Err(Error::Evicted(name))) };
            let mut source =
                Checked { source: file.take(name.size + 1), hasher: RemoteHasher::default(), failure: None };
            let stored = store.put_stream(&mut source, "the cache".as_ref());
            match (source.failure, stored) {
                (Some(cause), _) => Err(cause.into()),
                (None, Ok(_)) if source.hasher.finish() != name => Ok(Err(Error::Corrupt(name))),
                (None, stored) => Ok(stored.map(|object| object.with_kind(Kind::File)).map_err(Error::from)),
            }
        };
        self.link.block(self.call(false, download))?
    }
}

/// Hashes what is read, and keeps the cause of a failure, which is the cache's and not the store's.
struct Checked<R> {
    source: R,
    hasher: RemoteHasher,
    failure: Option<io::Error>,
}

impl<R: Read> Read for Checked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.read(buffer).map_err(|cause| self.failure.insert(cause).kind())?;
        self.hasher.update(&buffer[..count]);
        Ok(count)
    }
}
