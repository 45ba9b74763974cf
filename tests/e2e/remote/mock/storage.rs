//! The mock's blobs and cached results.

use std::io::Read;

use bazel_remote_apis::google::bytestream::{self, byte_stream_server::ByteStream};
use bazel_remote_apis::google::rpc;
use prost::Message;
use tonic::{Code, Request, Response, Status, Streaming};

use super::proto::action_cache_server::ActionCache;
use super::proto::content_addressable_storage_server::ContentAddressableStorage;
use super::{Answer, Service, State, Stream, check_function, digest, proto};

const CHUNK: usize = 64 << 10;
pub const ZSTD: i32 = proto::compressor::Value::Zstd as i32;

/// A blob as the name of a resource gives it.
struct Resource {
    digest: proto::Digest,
    is_compressed: bool,
}

/// Compresses into two frames, since a server may send any number.
fn compress(bytes: &[u8]) -> Vec<u8> {
    let (first, second) = bytes.split_at(bytes.len() / 2);
    [first, second].map(|half| zstd::bulk::compress(half, 1).unwrap()).concat()
}

/// Unpacks only the first frame, since a server may read no more.
fn decompress(data: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    zstd::Decoder::new(data).unwrap().single_frame().read_to_end(&mut bytes).unwrap();
    bytes
}

fn status(result: Result<(), Status>) -> Option<rpc::Status> {
    Some(rpc::Status { code: result.map_or_else(|status| status.code(), |()| Code::Ok) as i32, ..Default::default() })
}

impl State {
    fn accept(&mut self, claimed: &proto::Digest, bytes: Vec<u8>) -> Result<(), Status> {
        if digest(&bytes) != *claimed {
            return Err(Status::invalid_argument("the digest does not match"));
        }
        self.uploaded.push(claimed.hash.clone());
        self.blobs.put(bytes);
        Ok(())
    }

    fn serve(&mut self, digest: &proto::Digest) -> Result<Vec<u8>, Status> {
        let mut bytes = self.blobs.get(digest).ok_or(Status::not_found("no such blob"))?.to_vec();
        self.downloaded.push(digest.hash.clone());
        if let Some(last) = bytes.last_mut().filter(|_| self.corrupt_reads > 0) {
            (*last, self.corrupt_reads) = (*last ^ 1, self.corrupt_reads - 1);
        }
        Ok(bytes)
    }

    fn check_batch(&mut self, bytes: i64) -> Result<(), Status> {
        let limit = self.cache().max_batch_total_size_bytes;
        if limit > 0 && bytes > limit { Err(Status::invalid_argument("the batch is too large")) } else { Ok(()) }
    }

    /// Reads a resource's name, which must have `middle` parts between the instance and the kind of blob.
    fn resource(&mut self, name: &str, middle: usize) -> Result<Resource, Status> {
        let prefix = if self.instance.is_empty() { String::new() } else { format!("{}/", self.instance) };
        let parts: Vec<&str> = name.strip_prefix(&prefix).unwrap_or_default().split('/').collect();
        let has_zstd = self.cache().supported_compressors.contains(&ZSTD);
        match parts.split_at_checked(middle) {
            Some((start, [kind @ .., hash, size]))
                if (start.is_empty() || start[0] == "uploads" && &start[1][14..15] == "4")
                    && (kind == ["blobs"] || has_zstd && kind == ["compressed-blobs", "zstd"]) =>
            {
                let digest = proto::Digest { hash: (*hash).to_owned(), size_bytes: size.parse().unwrap() };
                Ok(Resource { digest, is_compressed: kind != ["blobs"] })
            }
            _ => Err(Status::invalid_argument(format!("{name} is not the name of a resource"))),
        }
    }
}

#[tonic::async_trait]
impl ContentAddressableStorage for Service {
    async fn find_missing_blobs(
        &self,
        request: Request<proto::FindMissingBlobsRequest>,
    ) -> Answer<proto::FindMissingBlobsResponse> {
        self.admit("FindMissingBlobs", request.metadata(), Some(&request.get_ref().instance_name)).await?;
        check_function(request.get_ref().digest_function)?;
        let (state, mut digests) = (self.state(), request.into_inner().blob_digests);
        digests.retain(|digest| state.blobs.get(digest).is_none());
        Ok(Response::new(proto::FindMissingBlobsResponse { missing_blob_digests: digests }))
    }

    async fn batch_update_blobs(
        &self,
        request: Request<proto::BatchUpdateBlobsRequest>,
    ) -> Answer<proto::BatchUpdateBlobsResponse> {
        let accepted =
            self.admit("BatchUpdateBlobs", request.metadata(), Some(&request.get_ref().instance_name)).await?;
        check_function(request.get_ref().digest_function)?;
        let (mut state, blobs) = (self.state(), request.into_inner().requests);
        state.check_batch(blobs.iter().map(|blob| blob.data.len() as i64).sum())?;
        let answer = |(at, blob): (usize, proto::batch_update_blobs_request::Request)| {
            let mut blob = blob;
            if blob.compressor == ZSTD && state.cache().supported_batch_update_compressors.contains(&ZSTD) {
                state.compressed.push("BatchUpdateBlobs");
                blob.data = decompress(&blob.data);
            }
            let full = Err(Status::resource_exhausted(""));
            let result = if at < accepted { state.accept(blob.digest.as_ref().unwrap(), blob.data) } else { full };
            proto::batch_update_blobs_response::Response { digest: blob.digest, status: status(result) }
        };
        // The order of the answers is the server's to choose.
        Ok(Response::new(proto::BatchUpdateBlobsResponse {
            responses: blobs.into_iter().enumerate().rev().map(answer).collect(),
        }))
    }

    async fn batch_read_blobs(
        &self,
        request: Request<proto::BatchReadBlobsRequest>,
    ) -> Answer<proto::BatchReadBlobsResponse> {
        self.admit("BatchReadBlobs", request.metadata(), Some(&request.get_ref().instance_name)).await?;
        check_function(request.get_ref().digest_function)?;
        let accepts_zstd = request.get_ref().acceptable_compressors.contains(&ZSTD);
        let (mut state, digests) = (self.state(), request.into_inner().digests);
        state.check_batch(digests.iter().map(|digest| digest.size_bytes).sum())?;
        let answer = |digest| {
            let read = state.serve(&digest);
            let (data, status) = (read.clone().unwrap_or_default(), status(read.map(drop)));
            state.compressed.extend(accepts_zstd.then_some("BatchReadBlobs"));
            let (data, compressor) = if accepts_zstd { (compress(&data), ZSTD) } else { (data, 0) };
            proto::batch_read_blobs_response::Response { digest: Some(digest), data, status, compressor }
        };
        Ok(Response::new(proto::BatchReadBlobsResponse { responses: digests.into_iter().rev().map(answer).collect() }))
    }

    type GetTreeStream = Stream<proto::GetTreeResponse>;
    type GetChunkMappingStream = Stream<proto::GetChunkMappingResponse>;

    async fn get_tree(&self, _: Request<proto::GetTreeRequest>) -> Answer<Self::GetTreeStream> {
        Err(Status::unimplemented(""))
    }

    async fn split_blob(&self, _: Request<proto::SplitBlobRequest>) -> Answer<proto::SplitBlobResponse> {
        Err(Status::unimplemented(""))
    }

    async fn splice_blob(&self, _: Request<proto::SpliceBlobRequest>) -> Answer<proto::SpliceBlobResponse> {
        Err(Status::unimplemented(""))
    }

    async fn get_chunk_mapping(
        &self,
        _: Request<proto::GetChunkMappingRequest>,
    ) -> Answer<Self::GetChunkMappingStream> {
        Err(Status::unimplemented(""))
    }

    async fn register_chunk_mapping(
        &self,
        _: Request<Streaming<proto::RegisterChunkMappingRequest>>,
    ) -> Answer<proto::RegisterChunkMappingResponse> {
        Err(Status::unimplemented(""))
    }
}

#[tonic::async_trait]
impl ByteStream for Service {
    type ReadStream = Stream<bytestream::ReadResponse>;

    async fn read(&self, request: Request<bytestream::ReadRequest>) -> Answer<Self::ReadStream> {
        let intact = self.admit("Read", request.metadata(), None).await?;
        let (mut state, request) = (self.state(), request.into_inner());
        let resource = state.resource(&request.resource_name, 0)?;
        let mut bytes = state.serve(&resource.digest)?.split_off(request.read_offset as usize);
        if resource.is_compressed {
            state.compressed.push("Read");
            bytes = compress(&bytes);
        }
        let parts = bytes.chunks(CHUNK).take(intact);
        state.streamed += parts.clone().map(<[u8]>::len).sum::<usize>();
        let mut parts: Vec<_> = parts.map(|data| Ok(bytestream::ReadResponse { data: data.to_vec() })).collect();
        parts.extend((parts.len() == intact).then(|| Err(Status::unavailable("broken"))));
        Ok(Response::new(Box::pin(futures_util::stream::iter(parts))))
    }

    async fn write(&self, request: Request<Streaming<bytestream::WriteRequest>>) -> Answer<bytestream::WriteResponse> {
        let (metadata, _, mut parts) = request.into_parts();
        let (intact, mut resource) = (self.admit("Write", &metadata, None).await?, None);
        for _ in 0..intact {
            let part = parts.message().await?.ok_or(Status::invalid_argument("the upload is not finished"))?;
            let (mut state, resource) = (self.state(), resource.get_or_insert(part.resource_name));
            let Resource { digest, is_compressed } = state.resource(resource, 2)?;
            let done = |committed_size| Ok(Response::new(bytestream::WriteResponse { committed_size }));
            if state.blobs.get(&digest).is_some() {
                return done(if is_compressed { -1 } else { digest.size_bytes });
            }
            state.streamed += part.data.len();
            let bytes = state.partial.entry(resource.clone()).or_default();
            if part.write_offset != bytes.len() as i64 {
                return Err(Status::invalid_argument("the offset is wrong"));
            }
            bytes.extend(part.data);
            if part.finish_write {
                let sent = std::mem::take(bytes);
                let done = done(sent.len() as i64);
                state.compressed.extend(is_compressed.then_some("Write"));
                return state.accept(&digest, if is_compressed { decompress(&sent) } else { sent }).and(done);
            }
        }
        Err(Status::unavailable("broken"))
    }

    async fn query_write_status(
        &self,
        request: Request<bytestream::QueryWriteStatusRequest>,
    ) -> Answer<bytestream::QueryWriteStatusResponse> {
        self.admit("QueryWriteStatus", request.metadata(), None).await?;
        let size = self.state().partial.get(&request.get_ref().resource_name).ok_or(Status::not_found(""))?.len();
        Ok(Response::new(bytestream::QueryWriteStatusResponse { committed_size: size as i64, complete: false }))
    }
}

#[tonic::async_trait]
impl ActionCache for Service {
    async fn get_action_result(&self, request: Request<proto::GetActionResultRequest>) -> Answer<proto::ActionResult> {
        self.admit("GetActionResult", request.metadata(), Some(&request.get_ref().instance_name)).await?;
        check_function(request.get_ref().digest_function)?;
        let result = self.state().results.get(&request.into_inner().action_digest.unwrap().hash).cloned();
        result.map(Response::new).ok_or(Status::not_found(""))
    }

    async fn update_action_result(
        &self,
        request: Request<proto::UpdateActionResultRequest>,
    ) -> Answer<proto::ActionResult> {
        self.admit("UpdateActionResult", request.metadata(), Some(&request.get_ref().instance_name)).await?;
        let (mut state, request) = (self.state(), request.into_inner());
        check_function(request.digest_function)?;
        let (action, mut result) = (request.action_digest.unwrap(), request.action_result.unwrap());
        if !result.stdout_raw.is_empty() {
            return Err(Status::invalid_argument("only a server may inline what an action printed"));
        }
        let command = state.blobs.get(&action).and_then(|bytes| proto::Action::decode(bytes).ok()?.command_digest);
        let files = result.output_files.iter().map(|file| &file.digest);
        let is_here =
            |digest: &Option<proto::Digest>| digest.as_ref().is_some_and(|digest| state.blobs.get(digest).is_some());
        if !files.chain([&command, &result.stdout_digest]).all(is_here) {
            return Err(Status::failed_precondition("a blob of the result is missing"));
        }
        let printed = state.blobs.get(result.stdout_digest.as_ref().unwrap()).unwrap();
        if printed.len() <= CHUNK {
            result.stdout_raw = printed.to_vec();
        }
        state.results.insert(action.hash, result.clone());
        Ok(Response::new(result))
    }
}
