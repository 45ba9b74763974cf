//! Large blobs through the ByteStream service, in constant memory. A transfer that breaks goes on where it was.

use std::io::{self, BufRead, Read, Write};
use std::path::Path;

use bazel_remote_apis::google::bytestream::byte_stream_client::ByteStreamClient;
use bazel_remote_apis::google::bytestream::{QueryWriteStatusRequest, ReadRequest, ReadResponse, WriteRequest};
use tokio::sync::mpsc;
use tonic::{Code, Status, Streaming};

use super::compression::{Encoding, LEVEL, SAMPLE_BYTES, compressed};
use super::link::{LARGEST_ANSWER, Link, uuid};
use super::status::is_transient;
use super::{Content, OutgoingBlob, Server};
use crate::digest::{RemoteDigest, RemoteHasher};
use crate::error::{Error, Fault, Result};
use tenon_store::Blobs;

const CHUNK: usize = 256 << 10;

/// Cuts what is written to it into the requests of one `Write` call.
struct Chunker<'a> {
    link: &'a Link,
    requests: mpsc::Sender<WriteRequest>,
    /// The next request, as far as it is filled.
    next: WriteRequest,
    /// How many more bytes the server has already.
    skip: u64,
    stopped: Option<Stop>,
}

/// Why a `Write` call takes no more requests.
enum Stop {
    /// The call has ended, and its answer tells how.
    Ended,
    /// The call still lasts, and has stood still for too long.
    Stalled(Status),
}

impl Chunker<'_> {
    fn send(&mut self) -> io::Result<()> {
        let following =
            WriteRequest { write_offset: self.next.write_offset + self.next.data.len() as i64, ..Default::default() };
        let sending = self.requests.send(std::mem::replace(&mut self.next, following));
        let sent = self.link.await_answer(Some(self.link.settings.timeout), async { Ok(sending.await.is_ok()) });
        match self.link.block(async { Ok(sent.await) }) {
            Ok(Ok(true)) => return Ok(()),
            Ok(Err(stalled)) => self.stopped = Some(Stop::Stalled(stalled)),
            Ok(Ok(false)) | Err(_) => self.stopped = Some(Stop::Ended),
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

/// Where an upload stands on the server.
struct Upload {
    resource: String,
    encoding: Encoding,
    /// How many bytes the server has already.
    offset: i64,
}

/// The data of one `Read` call.
struct Download<'a> {
    link: &'a Link,
    parts: Streaming<ReadResponse>,
    part: io::Cursor<Vec<u8>>,
    /// What ended the call before its time, as opposed to data that cannot be decoded.
    interruption: Option<Result<Status, Fault>>,
}

impl BufRead for Download<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.part.fill_buf()?.is_empty() && self.interruption.is_none() {
            let next = self.link.await_answer(Some(self.link.settings.timeout), self.parts.message());
            match self.link.block(async { Ok(next.await) }) {
                Ok(Ok(Some(next))) => self.part = io::Cursor::new(next.data),
                Ok(Ok(None)) => break,
                Ok(Err(status)) => self.interruption = Some(Ok(status)),
                Err(fault) => self.interruption = Some(Err(fault)),
            }
        }
        if self.interruption.is_some() { Err(io::ErrorKind::BrokenPipe.into()) } else { self.part.fill_buf() }
    }

    fn consume(&mut self, count: usize) {
        self.part.consume(count);
    }
}

impl Read for Download<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?;
        self.part.read(buffer)
    }
}

impl Server {
    fn resource(&self, path: String) -> String {
        let instance = &self.link.settings.instance;
        if instance.is_empty() { path } else { format!("{instance}/{path}") }
    }

    fn new_upload(&self, name: &RemoteDigest, encoding: Encoding) -> Upload {
        let resource = self.resource(format!("uploads/{}/{}/{name}", uuid(), encoding.resource_kind()));
        Upload { resource, encoding, offset: 0 }
    }

    /// Writes the bytes of `outgoing_blob`. The caller knows if `to` has failed, and then disregards the result.
    fn copy(&self, outgoing_blob: &OutgoingBlob, blobs: &dyn Blobs, to: &mut dyn Write) -> tenon_store::Result<()> {
        match &outgoing_blob.content {
            Content::Object(object) => blobs.copy(object, to, Path::new(self.link.address.as_str())),
            Content::Message(bytes) => to.write_all(bytes).or(Ok(())),
        }
    }

    /// Writes the blob to `to` as one Zstandard frame.
    fn copy_compressed(&self, outgoing_blob: &OutgoingBlob, blobs: &dyn Blobs, to: &mut impl Write) -> Result<()> {
        let failed = |error| Error::Unusable(format!("the blob {} cannot be compressed: {error}", outgoing_blob.name));
        let mut encoder = zstd::Encoder::new(to, LEVEL).map_err(failed)?;
        self.copy(outgoing_blob, blobs, &mut encoder)?;
        encoder.finish().map(drop).map_err(failed)
    }

    /// Chooses Zstandard if the server has it and the start of the blob shrinks.
    fn upload_encoding(&self, outgoing_blob: &OutgoingBlob, blobs: &dyn Blobs) -> Result<Encoding> {
        if self.capabilities()?.encoding == Encoding::Plain {
            return Ok(Encoding::Plain);
        }
        let mut sample = vec![0; outgoing_blob.name.size.min(SAMPLE_BYTES as u64) as usize];
        // The copy fails once the sample is full. Any other failure comes again in the upload itself.
        let _ = self.copy(outgoing_blob, blobs, &mut sample.as_mut_slice());
        Ok(if compressed(&sample).is_some() { Encoding::Zstd } else { Encoding::Plain })
    }

    pub(super) fn write_stream(&self, outgoing_blob: &OutgoingBlob, blobs: &dyn Blobs) -> Result<()> {
        let link = &*self.link;
        let mut attempts = link.attempts();
        let mut upload = self.new_upload(&outgoing_blob.name, self.upload_encoding(outgoing_blob, blobs)?);
        loop {
            let Err(status) = self.write_from(&upload, outgoing_blob, blobs)? else {
                link.succeeded();
                return Ok(());
            };
            // A server may tell how far it got, and still not let the upload go on from there.
            let was_cut_off = is_transient(&status) || upload.offset == 0;
            link.block(attempts.failed(if was_cut_off { status } else { Status::aborted(status.message()) }))?;
            // Servers count the bytes of a compressed upload in different ways, so such an upload starts again, plain.
            let is_resumable = was_cut_off && upload.encoding == Encoding::Plain;
            let request = QueryWriteStatusRequest { resource_name: upload.resource.clone() };
            let mut client = ByteStreamClient::new(link.service()?);
            let query = link.await_answer(Some(link.settings.timeout), client.query_write_status(request));
            match link.block(async { Ok(query.await) })?.map(tonic::Response::into_inner) {
                Ok(known) if known.complete => return Ok(()),
                Ok(known) if is_resumable && (1..=outgoing_blob.name.size as i64).contains(&known.committed_size) => {
                    if known.committed_size > upload.offset {
                        attempts.made_progress();
                    }
                    upload.offset = known.committed_size;
                }
                _ => upload = self.new_upload(&outgoing_blob.name, Encoding::Plain),
            }
        }
    }

    /// Makes one `Write` call, and tells how it ended.
    fn write_from(
        &self,
        upload: &Upload,
        outgoing_blob: &OutgoingBlob,
        blobs: &dyn Blobs,
    ) -> Result<Result<(), Status>> {
        let link = &*self.link;
        let (requests, mut queued) = mpsc::channel(4);
        let mut client = ByteStreamClient::new(link.service()?);
        let stream = futures_util::stream::poll_fn(move |context| queued.poll_recv(context));
        let (ended, end) = tokio::sync::oneshot::channel();
        let call = link.runtime()?.spawn(async move { drop(ended.send(client.write(stream).await)) });
        let _call = Abort(call.abort_handle());
        let next =
            WriteRequest { resource_name: upload.resource.clone(), write_offset: upload.offset, ..Default::default() };
        let mut chunker = Chunker { link, requests, next, skip: upload.offset as u64, stopped: None };
        let copied = match upload.encoding {
            Encoding::Plain => self.copy(outgoing_blob, blobs, &mut chunker).map_err(Error::from),
            Encoding::Zstd => self.copy_compressed(outgoing_blob, blobs, &mut chunker),
        };
        if chunker.stopped.is_none() {
            copied?;
            chunker.next.finish_write = true;
            // `stopped` tells of a failure.
            let _ = chunker.send();
        }
        if let Some(Stop::Stalled(status)) = chunker.stopped {
            return Ok(Err(status));
        }
        let sent = chunker.next.write_offset;
        let was_finished = chunker.stopped.is_none();
        drop(chunker);
        let end = async { end.await.unwrap_or_else(|_| Err(Status::cancelled("the upload was dropped"))) };
        let answer = link.block(async { Ok(link.await_answer(Some(link.settings.timeout), end).await) })?;
        // If another client has uploaded the blob meanwhile, the server ends the call early.
        // It then tells the full size, or -1 for a compressed upload.
        Ok(answer.and_then(|answer| match answer.into_inner().committed_size {
            size if size == outgoing_blob.name.size as i64 || was_finished && size == sent => Ok(()),
            -1 if upload.encoding == Encoding::Zstd => Ok(()),
            size => Err(Status::aborted(format!("the server kept {size} bytes of the blob {}", outgoing_blob.name))),
        }))
    }

    /// Hands `take` the blob in parts. They are known to be the right bytes only when this has returned `Ok`.
    pub(super) fn read_stream(
        &self,
        name: &RemoteDigest,
        mut take: impl FnMut(&[u8]) -> tenon_store::Result<()>,
    ) -> Result<()> {
        let link = &*self.link;
        let mut attempts = link.attempts();
        let mut received = RemoteHasher::default();
        let mut encoding = self.capabilities()?.encoding;
        loop {
            let size_before = received.size;
            let Err(status) = self.read_rest(name, encoding, &mut received, &mut take)? else {
                if received.finish() != *name {
                    return Err(Error::Corrupt(*name));
                }
                link.succeeded();
                return Ok(());
            };
            if received.size > size_before {
                attempts.made_progress();
            }
            // A decoder gives nothing of a block that broke off, so only a plain download is sure to gain by each attempt.
            encoding = Encoding::Plain;
            match link.block(attempts.failed(status)) {
                Err(Fault::Refused(status)) if status.code() == Code::NotFound => return Err(Error::Evicted(*name)),
                Err(Fault::Refused(status)) if status.code() == Code::DataLoss => return Err(Error::Corrupt(*name)),
                other => other?,
            }
        }
    }

    /// Makes one `Read` call for what follows the bytes `received` so far, and tells how it ended.
    fn read_rest(
        &self,
        name: &RemoteDigest,
        encoding: Encoding,
        received: &mut RemoteHasher,
        take: &mut impl FnMut(&[u8]) -> tenon_store::Result<()>,
    ) -> Result<Result<(), Status>> {
        let link = &*self.link;
        let resource_name = self.resource(format!("{}/{name}", encoding.resource_kind()));
        let request = ReadRequest { resource_name, read_offset: received.size as i64, read_limit: 0 };
        let mut client = ByteStreamClient::new(link.service()?).max_decoding_message_size(LARGEST_ANSWER);
        let call = link.await_answer(Some(link.settings.timeout), client.read(request));
        let parts = match link.block(async { Ok(call.await) })? {
            Ok(parts) => parts.into_inner(),
            Err(status) => return Ok(Err(status)),
        };
        let mut download = Download { link, parts, part: io::Cursor::default(), interruption: None };
        let unreadable = |error| Error::Unusable(format!("the blob {name} cannot be unpacked: {error}"));
        let mut reader = encoding.reader(&mut download).map_err(unreadable)?;
        let mut buffer = vec![0; CHUNK];
        while let Ok(count) = reader.read(&mut buffer) {
            if count == 0 {
                return Ok(Ok(()));
            }
            if count as u64 > name.size - received.size {
                return Err(Error::Corrupt(*name));
            }
            received.update(&buffer[..count]);
            take(&buffer[..count])?;
        }
        drop(reader);
        Ok(Err(download.interruption.ok_or(Error::Corrupt(*name))??))
    }
}
