//! Large blobs through the ByteStream service, in constant memory. A transfer that breaks goes on where it was.

use std::io::{self, Write};
use std::path::Path;

use bazel_remote_apis::google::bytestream::byte_stream_client::ByteStreamClient;
use bazel_remote_apis::google::bytestream::{QueryWriteStatusRequest, ReadRequest, WriteRequest};
use tokio::sync::mpsc;
use tonic::{Code, Status};

use super::link::{LARGEST_ANSWER, Link, uuid};
use super::status::is_transient;
use super::{Content, Parcel, Server};
use crate::remote::error::{Error, Fault, Result};
use crate::remote::name::{Name, Namer};
use crate::store::{self, Blobs};

const CHUNK: usize = 256 << 10;

/// Cuts what is written to it into the requests of one `Write` call.
struct Chunker<'a> {
    link: &'a Link,
    requests: mpsc::Sender<WriteRequest>,
    /// The next request, as far as it is filled.
    next: WriteRequest,
    /// How many more bytes the server has already.
    skip: u64,
    /// Whether the call has taken no more, and if it still lasts, why.
    stopped: Option<Option<Status>>,
}

impl Chunker<'_> {
    fn send(&mut self) -> io::Result<()> {
        let following =
            WriteRequest { write_offset: self.next.write_offset + self.next.data.len() as i64, ..Default::default() };
        let sending = self.requests.send(std::mem::replace(&mut self.next, following));
        let sent = self.link.hear(Some(self.link.settings.timeout), async { Ok(sending.await.is_ok()) });
        match self.link.block(async { Ok(sent.await) }) {
            Ok(Ok(true)) => return Ok(()),
            Ok(Err(stalled)) => self.stopped = Some(Some(stalled)),
            Ok(Ok(false)) | Err(_) => self.stopped = Some(None),
        }
        Err(io::ErrorKind::BrokenPipe.into())
    }
}

impl Write for Chunker<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.skip > 0 {
            let skipped = self.skip.min(bytes.len() as u64);
            self.skip -= skipped;
            return Ok(skipped as usize);
        }
        // The last request is held back until the blob has proved to be what it was when it was named.
        if self.next.data.len() == CHUNK {
            self.send()?;
        }
        let taken = bytes.len().min(CHUNK - self.next.data.len());
        self.next.data.extend_from_slice(&bytes[..taken]);
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Ends a call that runs as a task, however its caller returns.
struct Abort(tokio::task::AbortHandle);

impl Drop for Abort {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Server {
    fn resource(&self, path: String) -> String {
        let instance = &self.link.settings.instance;
        if instance.is_empty() { path } else { format!("{instance}/{path}") }
    }

    pub(super) fn write_stream(&self, parcel: &Parcel, blobs: &dyn Blobs) -> Result<()> {
        let (link, mut tries) = (&*self.link, self.link.tries());
        let fresh = || (self.resource(format!("uploads/{}/blobs/{}", uuid(), parcel.name)), 0);
        let (mut resource, mut offset) = fresh();
        loop {
            let Err(status) = self.write_from(&resource, offset, parcel, blobs)? else {
                link.succeeded();
                return Ok(());
            };
            // A server may tell how far it got, and still not let the upload go on from there.
            let resumable = is_transient(&status) || offset == 0;
            link.block(tries.failed(if resumable { status } else { Status::aborted(status.message()) }))?;
            let request = QueryWriteStatusRequest { resource_name: resource.clone() };
            let mut client = ByteStreamClient::new(link.service()?);
            let query = link.hear(Some(link.settings.timeout), client.query_write_status(request));
            match link.block(async { Ok(query.await) })?.map(tonic::Response::into_inner) {
                Ok(known) if known.complete => return Ok(()),
                Ok(known) if resumable && (1..=parcel.name.size as i64).contains(&known.committed_size) => {
                    if std::mem::replace(&mut offset, known.committed_size) < offset {
                        tries.advanced();
                    }
                }
                _ => (resource, offset) = fresh(),
            }
        }
    }

    /// One `Write` call, and how it ended.
    fn write_from(
        &self,
        resource: &str,
        offset: i64,
        parcel: &Parcel,
        blobs: &dyn Blobs,
    ) -> Result<Result<(), Status>> {
        let (link, (requests, mut queued)) = (&*self.link, mpsc::channel(4));
        let mut client = ByteStreamClient::new(link.service()?);
        let stream = futures_util::stream::poll_fn(move |context| queued.poll_recv(context));
        let (ended, end) = tokio::sync::oneshot::channel();
        let call = link.runtime()?.spawn(async move { drop(ended.send(client.write(stream).await)) });
        let _call = Abort(call.abort_handle());
        let next = WriteRequest { resource_name: resource.to_owned(), write_offset: offset, ..Default::default() };
        let mut chunker = Chunker { link, requests, next, skip: offset as u64, stopped: None };
        let copied = match &parcel.content {
            Content::Object(object) => blobs.copy(object, &mut chunker, Path::new(link.address.as_str())),
            Content::Message(bytes) => chunker.write_all(bytes).or(Ok(())),
        };
        if chunker.stopped.is_none() {
            copied?;
            chunker.next.finish_write = true;
            // `stopped` tells of a failure.
            let _ = chunker.send();
        }
        if let Some(Some(stalled)) = chunker.stopped {
            return Ok(Err(stalled));
        }
        drop(chunker);
        // The server ends the call early, with the full size, if another client has uploaded the blob meanwhile.
        let end = async { end.await.unwrap_or_else(|_| Err(Status::cancelled("the upload was dropped"))) };
        let answer = link.block(async { Ok(link.hear(Some(link.settings.timeout), end).await) })?;
        Ok(answer.and_then(|answer| match answer.into_inner().committed_size {
            size if size == parcel.name.size as i64 => Ok(()),
            size => Err(Status::aborted(format!("the server kept {size} bytes of the blob {}", parcel.name))),
        }))
    }

    /// Hands `take` the blob in parts. Only when this has returned well are they known to be the right bytes.
    pub(super) fn read_stream(&self, name: &Name, mut take: impl FnMut(&[u8]) -> store::Result<()>) -> Result<()> {
        let (link, mut tries, mut namer) = (&*self.link, self.link.tries(), Namer::default());
        let limit = Some(link.settings.timeout);
        loop {
            let resource_name = self.resource(format!("blobs/{name}"));
            let request = ReadRequest { resource_name, read_offset: namer.size as i64, read_limit: 0 };
            let mut client = ByteStreamClient::new(link.service()?).max_decoding_message_size(LARGEST_ANSWER);
            let status = match link.block(async { Ok(link.hear(limit, client.read(request)).await) })? {
                Err(status) => status,
                Ok(mut parts) => loop {
                    match link.block(async { Ok(link.hear(limit, parts.get_mut().message()).await) })? {
                        Ok(Some(part)) if part.data.len() as u64 <= name.size - namer.size => {
                            namer.update(&part.data);
                            take(&part.data)?;
                            if !part.data.is_empty() {
                                tries.advanced();
                            }
                        }
                        Ok(None) if std::mem::take(&mut namer).finish() == *name => {
                            link.succeeded();
                            return Ok(());
                        }
                        Ok(_) => return Err(Error::Corrupt(*name)),
                        Err(status) => break status,
                    }
                },
            };
            match link.block(tries.failed(status)) {
                Err(Fault::Refused(status)) if status.code() == Code::NotFound => return Err(Error::Evicted(*name)),
                Err(Fault::Refused(status)) if status.code() == Code::DataLoss => return Err(Error::Corrupt(*name)),
                other => other?,
            }
        }
    }
}
