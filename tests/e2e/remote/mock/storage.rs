//! The mock's blobs and cached results.

use bazel_remote_apis::google::bytestream::{self, byte_stream_server::ByteStream};
use bazel_remote_apis::google::rpc;
use prost::Message;
use tonic::{Code, Request, Response, Status, Streaming};

use super::proto::action_cache_server::ActionCache;
use super::proto::content_addressable_storage_server::ContentAddressableStorage;
use super::{Answer, Service, State, Stream, digest, proto};

const CHUNK: usize = 64 << 10;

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

    /// The digest in a resource's name, which must have `middle` parts between the instance and `blobs`.
    fn resource(&self, name: &str, middle: usize) -> Result<proto::Digest, Status> {
        let prefix = if self.instance.is_empty() { String::new() } else { format!("{}/", self.instance) };
        let parts: Vec<&str> = name.strip_prefix(&prefix).unwrap_or_default().split('/').collect();
        match parts.split_at_checked(middle) {
            Some((start, ["blobs", hash, size]))
                if start.is_empty() || start[0] == "uploads" && &start[1][14..15] == "4" =>
            {
                Ok(proto::Digest { hash: (*hash).to_owned(), size_bytes: size.parse().unwrap() })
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
        let (mut state, blobs) = (self.state(), request.into_inner().requests);
        state.check_batch(blobs.iter().map(|blob| blob.data.len() as i64).sum())?;
        let answer = |(at, blob): (usize, proto::batch_update_blobs_request::Request)| {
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
        let (mut state, digests) = (self.state(), request.into_inner().digests);
        state.check_batch(digests.iter().map(|digest| digest.size_bytes).sum())?;
        let answer = |digest| {
            let read = state.serve(&digest);
            let (data, status) = (read.clone().unwrap_or_default(), status(read.map(drop)));
            proto::batch_read_blobs_response::Response { digest: Some(digest), data, status, compressor: 0 }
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
        let digest = state.resource(&request.resource_name, 0)?;
        let bytes = state.serve(&digest)?;
        let parts = bytes[request.read_offset as usize..].chunks(CHUNK).take(intact);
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
            let digest = state.resource(resource, 2)?;
            let done = Ok(Response::new(bytestream::WriteResponse { committed_size: digest.size_bytes }));
            if state.blobs.get(&digest).is_some() {
                return done;
            }
            state.streamed += part.data.len();
            let bytes = state.partial.entry(resource.clone()).or_default();
            if part.write_offset != bytes.len() as i64 {
                return Err(Status::invalid_argument("the offset is wrong"));
            }
            bytes.extend(part.data);
            if part.finish_write {
                let bytes = std::mem::take(bytes);
                return state.accept(&digest, bytes).and(done);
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
        let result = self.state().results.get(&request.into_inner().action_digest.unwrap().hash).cloned();
        result.map(Response::new).ok_or(Status::not_found(""))
    }

    async fn update_action_result(
        &self,
        request: Request<proto::UpdateActionResultRequest>,
    ) -> Answer<proto::ActionResult> {
        self.admit("UpdateActionResult", request.metadata(), Some(&request.get_ref().instance_name)).await?;
        let (mut state, request) = (self.state(), request.into_inner());
        let (action, result) = (request.action_digest.unwrap(), request.action_result.unwrap());
        let command = state.blobs.get(&action).and_then(|bytes| proto::Action::decode(bytes).ok()?.command_digest);
        let files = result.output_files.iter().map(|file| &file.digest);
        let is_here =
            |digest: &Option<proto::Digest>| digest.as_ref().is_some_and(|digest| state.blobs.get(digest).is_some());
        if !files.chain([&command, &result.stdout_digest]).all(is_here) {
            return Err(Status::failed_precondition("a blob of the result is missing"));
        }
        state.results.insert(action.hash, result.clone());
        Ok(Response::new(result))
    }
}
