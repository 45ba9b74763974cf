//! Blobs to and from a server: small ones in batches, each upload once, and every download verified.

use std::io::Write;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use tokio::sync::{Semaphore, SemaphorePermit};
use tonic::{Code, Status};

use super::batch::{Batcher, Item};
use super::compression::{Encoded, Encoding};
use super::link::{LARGEST_ANSWER, Link, Service};
use super::status::{embedded, is_transient};
use super::{DIGEST_FUNCTION, Server};
use crate::digest::RemoteDigest;
use crate::error::{Error, Fault, Result};
use crate::once::OncePerBlob;
use crate::proto::{self, content_addressable_storage_client::ContentAddressableStorageClient};
use tenon_base::text::size;
use tenon_store::{Blobs, IoContext, Kind, Object, Store};

/// What a digest and its framing add to a message, at most.
const OVERHEAD: u64 = 100;
/// Larger blobs are streamed.
const SMALL: u64 = 1 << 20;
/// How many bytes of blobs may be in memory on their way up, or down, and how many of those for one thread.
const BUDGET: usize = 64 << 20;
const THREAD_BUDGET: u64 = 8 << 20;
/// How often a blob is downloaded if it does not match its digest.
const DOWNLOAD_ATTEMPTS: usize = 3;

#[derive(Clone)]
pub enum Content {
    Message(Arc<[u8]>),
    Object(Object),
}

/// A blob that a server may need.
#[derive(Clone)]
pub struct OutgoingBlob {
    pub name: RemoteDigest,
    pub content: Content,
}

impl OutgoingBlob {
    pub fn of(bytes: Vec<u8>) -> OutgoingBlob {
        OutgoingBlob { name: RemoteDigest::of(&bytes), content: Content::Message(bytes.into()) }
    }
}

/// Asks whether the server lacks a blob.
struct Lacks(RemoteDigest);

/// Uploads a blob.
struct Put {
    name: RemoteDigest,
    blob: Encoded,
}

/// Downloads a blob.
struct Get {
    name: RemoteDigest,
    accepted: Encoding,
}

fn client(service: Service) -> ContentAddressableStorageClient<Service> {
    ContentAddressableStorageClient::new(service).max_decoding_message_size(LARGEST_ANSWER)
}

impl Item for Lacks {
    type Answer = bool;

    fn weight(&self) -> u64 {
        OVERHEAD
    }

    async fn send(link: &Link, items: &[Lacks]) -> Result<Vec<bool>, Fault> {
        let request = || proto::FindMissingBlobsRequest {
            instance_name: link.settings.instance.clone(),
            blob_digests: items.iter().map(|item| item.0.encode()).collect(),
            digest_function: DIGEST_FUNCTION,
        };
        let call = |service| async move { client(service).find_missing_blobs(request()).await };
        let missing = link.call(link.settings.timeout, call).await?.missing_blob_digests;
        let missing: HashSet<RemoteDigest> =
            missing.iter().filter_map(|digest| RemoteDigest::decode(Some(digest))).collect();
        Ok(items.iter().map(|item| missing.contains(&item.0)).collect())
    }
}

impl Item for Put {
    /// Why it is not stored.
    type Answer = Option<Status>;

    fn weight(&self) -> u64 {
        self.name.size + OVERHEAD
    }

    async fn send(link: &Link, items: &[Put]) -> Result<Vec<Option<Status>>, Fault> {
        let (mut failures, mut attempts) = (vec![Some(Status::unavailable("")); items.len()], link.attempts());
        loop {
            let open: Vec<usize> =
                (0..items.len()).filter(|at| failures[*at].as_ref().is_some_and(is_transient)).collect();
            let blob = |at: &usize| proto::batch_update_blobs_request::Request {
                digest: Some(items[*at].name.encode()),
                data: items[*at].blob.data.clone(),
                compressor: items[*at].blob.encoding.number(),
            };
            let request = || proto::BatchUpdateBlobsRequest {
                instance_name: link.settings.instance.clone(),
                requests: open.iter().map(blob).collect(),
                digest_function: DIGEST_FUNCTION,
            };
            let call = |service| async move { client(service).batch_update_blobs(request()).await };
            let answers = link.call(link.settings.timeout, call).await?.responses;
            let answers: HashMap<Option<RemoteDigest>, Option<Status>> = answers
                .iter()
                .map(|one| (RemoteDigest::decode(one.digest.as_ref()), embedded(one.status.as_ref())))
                .collect();
            for at in &open {
                let unanswered = || Some(Status::unavailable("the answer to a batch leaves a blob out"));
                failures[*at] = answers.get(&Some(items[*at].name)).cloned().unwrap_or_else(unanswered);
            }
            let Some(transient) = failures.iter().flatten().find(|status| is_transient(status)) else {
                return Ok(failures);
            };
            // These calls succeed as such, which must not pass for a server that is getting on with others' work.
            attempts.failed_alone(transient.clone()).await?;
        }
    }
}

impl Item for Get {
    /// `None` if the batch did not settle it.
    type Answer = Option<Result<Encoded, Code>>;

    fn weight(&self) -> u64 {
        self.name.size + OVERHEAD
    }

    async fn send(link: &Link, items: &[Get]) -> Result<Vec<Self::Answer>, Fault> {
        let names: HashSet<RemoteDigest> = items.iter().map(|item| item.name).collect();
        let accepts_zstd = items.iter().all(|item| item.accepted == Encoding::Zstd);
        let request = || proto::BatchReadBlobsRequest {
            instance_name: link.settings.instance.clone(),
            digests: names.iter().map(RemoteDigest::encode).collect(),
            acceptable_compressors: if accepts_zstd { vec![Encoding::Zstd.number()] } else { Vec::new() },
            digest_function: DIGEST_FUNCTION,
        };
        let call = |service| async move { client(service).batch_read_blobs(request()).await };
        let answers = match link.call(link.settings.timeout, call).await {
            // justbuild's server fails a whole batch for one of its blobs.
            Err(Fault::Refused(_)) => Vec::new(),
            other => other?.responses,
        };
        let read = |one: proto::batch_read_blobs_response::Response| {
            let blob = Encoded { encoding: Encoding::best_of(&[one.compressor]), data: one.data };
            let data = embedded(one.status.as_ref()).map_or(Ok(blob), |status| Err(status.code()));
            Some((RemoteDigest::decode(one.digest.as_ref())?, data))
        };
        let answers: HashMap<_, _> = answers.into_iter().filter_map(read).collect();
        Ok(items.iter().map(|item| answers.get(&item.name).cloned()).collect())
    }
}

pub(super) struct Transfers {
    lacks: Batcher<Lacks>,
    puts: Batcher<Put>,
    gets: Batcher<Get>,
    /// The blobs that the server is taken to have.
    present: OncePerBlob,
    /// The two budgets are separate, since an upload may have to wait for the download of the same bytes from another server.
    upward: Semaphore,
    downward: Semaphore,
}

impl Default for Transfers {
    fn default() -> Transfers {
        Transfers {
            lacks: Batcher::default(),
            puts: Batcher::default(),
            gets: Batcher::default(),
            present: OncePerBlob::default(),
            upward: Semaphore::new(BUDGET),
            downward: Semaphore::new(BUDGET),
        }
    }
}

/// Splits `items` into runs of about [`THREAD_BUDGET`] bytes, and gives each with its size.
fn within_budget<T>(items: &[T], size: impl Fn(&T) -> u64) -> impl Iterator<Item = (&[T], u64)> {
    let mut rest = items;
    std::iter::from_fn(move || {
        let (mut count, mut total) = (0, 0);
        while count < rest.len() && total < THREAD_BUDGET {
            (count, total) = (count + 1, total + size(&rest[count]));
        }
        Some((rest.split_off(..count).filter(|share| !share.is_empty())?, total))
    })
}

impl Server {
    fn reserve<'a>(&self, budget: &'a Semaphore, bytes: u64) -> Result<SemaphorePermit<'a>> {
        Ok(self.link.block(async { budget.acquire_many(bytes as u32).await.map_err(|_| Fault::Cancelled) })?)
    }

    /// Whether a blob travels in a batch.
    pub fn is_small(&self, name: &RemoteDigest) -> Result<bool> {
        Ok(name.size + OVERHEAD <= self.capabilities()?.batch.min(SMALL))
    }

    /// Asks the server now, and tells for each of `names` whether the server lacks it.
    pub fn lacks(&self, names: impl IntoIterator<Item = RemoteDigest>) -> Result<Vec<bool>> {
        if let Some(plain) = &self.plain {
            return Ok(plain.lacks(names.into_iter().collect())?);
        }
        let questions: Vec<Lacks> = names.into_iter().map(Lacks).collect();
        if !questions.is_empty() {
            self.capabilities()?;
        }
        // The announced limit is on the contents of blobs, so only gRPC's own applies here.
        Ok(self.transfers.lacks.ask(&self.link, SMALL, questions)?)
    }

    /// What the server is taken to have, and is not asked about again.
    pub fn present(&self) -> &OncePerBlob {
        &self.transfers.present
    }

    /// Uploads those of `outgoing` that the server lacks.
    pub fn provide(&self, outgoing: &[OutgoingBlob], blobs: &dyn Blobs) -> Result<()> {
        let outgoing: Vec<&OutgoingBlob> =
            outgoing.iter().filter(|outgoing_blob| outgoing_blob.name.size > 0).collect();
        let names: Vec<RemoteDigest> = outgoing.iter().map(|outgoing_blob| outgoing_blob.name).collect();
        self.transfers.present.once(&names, |mine| {
            let lacked = self.lacks(mine.iter().map(|at| names[*at]))?;
            self.upload(mine.iter().zip(lacked).filter(|(_, lacked)| *lacked).map(|(at, _)| outgoing[*at]), blobs)
        })
    }

    /// Uploads `outgoing` without asking.
    pub fn upload<'a>(&self, outgoing: impl Iterator<Item = &'a OutgoingBlob>, blobs: &dyn Blobs) -> Result<()> {
        if let Some(plain) = &self.plain {
            return plain.upload(outgoing.cloned().collect());
        }
        let (capabilities, mut small) = (self.capabilities()?, Vec::new());
        for outgoing_blob in outgoing {
            if outgoing_blob.name.size > capabilities.largest_blob {
                let (found, limit) = (size(outgoing_blob.name.size), size(capabilities.largest_blob));
                return Err(Error::Unusable(format!("a file of {found} exceeds the server's limit of {limit}")));
            }
            if self.is_small(&outgoing_blob.name)? {
                small.push(outgoing_blob);
            } else {
                let _memory = self.reserve(&self.transfers.upward, THREAD_BUDGET)?;
                self.write_stream(outgoing_blob, blobs)?;
            }
        }
        for (share, bytes) in within_budget(&small, |outgoing_blob| outgoing_blob.name.size) {
            let _memory = self.reserve(&self.transfers.upward, bytes)?;
            let load = |outgoing_blob: &&OutgoingBlob| {
                let bytes = match &outgoing_blob.content {
                    Content::Message(bytes) => bytes.to_vec(),
                    Content::Object(object) => blobs.read(object)?,
                };
                Ok(Put { name: outgoing_blob.name, blob: Encoded::new(bytes, capabilities.batch_upload_encoding) })
            };
            let puts = share.iter().map(load).collect::<Result<_>>()?;
            if let Some(status) = self.transfers.puts.ask(&self.link, capabilities.batch, puts)?.iter().flatten().next()
            {
                return Err(self.link.refusal(status).into());
            }
        }
        Ok(())
    }

    /// Hands `take` each of `names`, by its index, with its verified bytes or the reason why there are none.
    /// The blobs have to fit in memory one by one.
    pub fn download(
        &self,
        names: &[RemoteDigest],
        mut take: impl FnMut(usize, Result<Vec<u8>>) -> Result<()>,
    ) -> Result<()> {
        if let Some(plain) = &self.plain {
            return plain.download(names, take);
        }
        let capabilities = self.capabilities()?;
        let mut small = Vec::new();
        for (at, name) in names.iter().enumerate() {
            match name.size {
                0 => take(at, Ok(Vec::new()))?,
                _ if self.is_small(name)? => small.push(at),
                _ => take(at, self.download_alone(name, DOWNLOAD_ATTEMPTS))?,
            }
        }
        for (share, bytes) in within_budget(&small, |at| names[*at].size) {
            let _memory = self.reserve(&self.transfers.downward, bytes)?;
            let gets = share.iter().map(|at| Get { name: names[*at], accepted: capabilities.encoding }).collect();
            let answers = self.transfers.gets.ask(&self.link, capabilities.batch, gets)?;
            for (at, answer) in share.iter().copied().zip(answers) {
                let decode = |blob: Encoded| blob.decode(names[at].size).map_err(|_| Code::DataLoss);
                let bytes = match answer.map(|answer| answer.and_then(decode)) {
                    Some(Ok(bytes)) if RemoteDigest::of(&bytes) == names[at] => Ok(bytes),
                    Some(Err(Code::NotFound)) => Err(Error::Evicted(names[at])),
                    _ => self.download_alone(&names[at], DOWNLOAD_ATTEMPTS - 1),
                };
                take(at, bytes)?;
            }
        }
        Ok(())
    }

    fn download_alone(&self, name: &RemoteDigest, attempts: usize) -> Result<Vec<u8>> {
        retry_if_corrupt(attempts, || {
            let mut bytes = Vec::new();
            self.read_stream(name, |part| {
                bytes.extend_from_slice(part);
                Ok(())
            })?;
            Ok(bytes)
        })
    }

    /// Downloads a blob into memory. It is meant for the protocol's messages.
    pub fn read(&self, name: RemoteDigest) -> Result<Vec<u8>> {
        if name.size > 16 * LARGEST_ANSWER as u64 {
            return Err(Error::Unusable(format!("the server names a message of {}", size(name.size))));
        }
        let mut found = Vec::new();
        self.download(&[name], |_, bytes| bytes.map(|bytes| found = bytes))?;
        Ok(found)
    }

    /// Stores a blob of any size, as a plain file.
    pub fn download_into(&self, name: &RemoteDigest, store: &Store) -> Result<Object> {
        if self.is_small(name)? {
            return Ok(store.put(&self.read(*name)?, Kind::File)?);
        }
        if let Some(plain) = &self.plain {
            return plain.download_into(*name);
        }
        let _memory = self.reserve(&self.transfers.downward, THREAD_BUDGET)?;
        retry_if_corrupt(DOWNLOAD_ATTEMPTS, || {
            let mut failure = None;
            let stored = store.put_written(|file, path| {
                let mut hasher = blake3::Hasher::new();
                let take = |part: &[u8]| {
                    hasher.update(part);
                    file.write_all(part).cannot("write", path)
                };
                failure = self.read_stream(name, take).err();
                let object = Object::new(hasher.finalize().into(), name.size, Kind::File);
                if failure.is_none() { Ok(object) } else { Err(tenon_store::Error::Lost(object)) }
            });
            failure.map_or_else(|| Ok(stored?), Err)
        })
    }
}

fn retry_if_corrupt<T>(attempts: usize, mut read: impl FnMut() -> Result<T>) -> Result<T> {
    (1..attempts).fold(read(), |last, _| if let Err(Error::Corrupt(_)) = last { read() } else { last })
}
