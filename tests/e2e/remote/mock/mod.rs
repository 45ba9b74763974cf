//! A server that keeps strictly to the protocol, runs actions for real, records all it hears, and fails on request.

mod execution;
mod storage;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

pub use bazel_remote_apis::build::bazel::remote::execution::v2 as proto;
use bazel_remote_apis::build::bazel::semver::SemVer;
use bazel_remote_apis::google::bytestream::byte_stream_server::ByteStreamServer;
use bazel_remote_apis::google::longrunning::operations_server::OperationsServer;
use bazel_remote_apis::google::{protobuf, rpc};
use prost::Message;
use sha2::{Digest, Sha256};
use tokio::sync::watch;
use tonic::metadata::MetadataMap;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Server, ServerTlsConfig};
use tonic::{Code, Request, Response, Status};

use self::proto::action_cache_server::ActionCacheServer;
use self::proto::capabilities_server::{Capabilities, CapabilitiesServer};
use self::proto::content_addressable_storage_server::ContentAddressableStorageServer;
use self::proto::execution_server::ExecutionServer;

type Answer<T> = Result<Response<T>, Status>;
type Stream<T> = futures_util::stream::BoxStream<'static, Result<T, Status>>;

/// What happens to a call.
pub enum Trouble {
    Fail(Status),
    Delay(Duration),
    /// Its stream ends in UNAVAILABLE after that many messages.
    Break(usize),
}

/// Is given the name of each call, and how many of that name came before.
type Plan = Box<dyn FnMut(&str, usize) -> Option<Trouble> + Send>;
/// Changes the response to each execution, after its result is cached.
type Tamper = Box<dyn FnMut(&mut proto::ExecuteResponse, &mut Blobs) + Send>;

/// By hash.
#[derive(Default)]
pub struct Blobs(pub HashMap<String, Vec<u8>>);

impl Blobs {
    pub fn put(&mut self, bytes: Vec<u8>) -> Option<proto::Digest> {
        let digest = digest(&bytes);
        self.0.insert(digest.hash.clone(), bytes);
        Some(digest)
    }

    fn get(&self, digest: &proto::Digest) -> Option<&[u8]> {
        if digest.size_bytes == 0 { Some(&[]) } else { self.0.get(&digest.hash).map(Vec::as_slice) }
    }
}

#[derive(Default)]
pub struct State {
    pub capabilities: proto::ServerCapabilities,
    pub instance: String,
    pub blobs: Blobs,
    pub results: HashMap<String, proto::ActionResult>,
    operations: HashMap<String, watch::Receiver<Option<proto::ExecuteResponse>>>,
    /// Of the uploads that broke, by resource.
    partial: HashMap<String, Vec<u8>>,
    plan: Option<Plan>,
    pub tamper: Option<Tamper>,
    /// How many more blobs are sent with a bit flipped.
    pub corrupt_reads: usize,
    /// Whether executions wait.
    pub hold: bool,
    /// How many executions may be under way; further ones get RESOURCE_EXHAUSTED.
    pub capacity: Option<usize>,
    pub unfinished: usize,
    /// Whether it behaves as real servers do: INTERNAL for a missing input, and no skipping of the cache.
    pub sloppy: bool,

    pub calls: Vec<&'static str>,
    pub metadata: Vec<MetadataMap>,
    /// The hashes of the blobs that came and went, and the bytes that did so in streams.
    pub uploaded: Vec<String>,
    pub downloaded: Vec<String>,
    pub streamed: usize,
    /// The calls that carried compressed data, once for each blob.
    pub compressed: Vec<&'static str>,
    pub executed: Vec<(proto::Action, proto::Command)>,
}

impl State {
    pub fn count(&self, call: &str) -> usize {
        self.calls.iter().filter(|made| **made == call).count()
    }

    pub fn cache(&mut self) -> &mut proto::CacheCapabilities {
        self.capabilities.cache_capabilities.as_mut().unwrap()
    }

    pub fn offer_zstd(&mut self) {
        self.cache().supported_compressors = vec![storage::ZSTD];
        self.cache().supported_batch_update_compressors = vec![storage::ZSTD];
    }

    /// As after a restart without a disk.
    pub fn forget(&mut self) {
        (self.blobs, self.results, self.operations) = Default::default();
    }

    /// Drops the blob with these bytes, and leaves the results that name it.
    pub fn evict(&mut self, bytes: &str) {
        assert!(self.blobs.0.remove(&hash(bytes)).is_some(), "{bytes:?} is not on the server");
    }
}

pub fn hash(bytes: impl AsRef<[u8]>) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

fn digest(bytes: &[u8]) -> proto::Digest {
    proto::Digest { hash: hash(bytes), size_bytes: bytes.len() as i64 }
}

/// Like NativeLink set up for BLAKE3, the mock does not take a request for SHA-256 unless it says so.
fn check_function(function: i32) -> Result<(), Status> {
    let is_sha256 = function == proto::digest_function::Value::Sha256 as i32;
    if is_sha256 { Ok(()) } else { Err(Status::invalid_argument("the digest function is not named")) }
}

fn any(name: &str, message: &impl Message) -> protobuf::Any {
    protobuf::Any { type_url: format!("type.googleapis.com/{name}"), value: message.encode_to_vec() }
}

/// RESOURCE_EXHAUSTED, with a `RetryInfo`.
pub fn come_back_in(seconds: i64) -> Status {
    #[derive(Message)]
    struct RetryInfo {
        #[prost(message, optional, tag = "1")]
        retry_delay: Option<protobuf::Duration>,
    }
    let info = any("google.rpc.RetryInfo", &RetryInfo { retry_delay: Some(protobuf::Duration { seconds, nanos: 0 }) });
    let status = rpc::Status { code: Code::ResourceExhausted as i32, message: String::new(), details: vec![info] };
    Status::with_details(Code::ResourceExhausted, "full", status.encode_to_vec().into())
}

#[derive(Clone)]
struct Service(Arc<Mutex<State>>);

impl Service {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    /// Notes a call and meets it with its trouble. Returns after how many messages its stream is to break.
    async fn admit(&self, call: &'static str, metadata: &MetadataMap, instance: Option<&str>) -> Result<usize, Status> {
        let trouble = {
            let mut state = self.state();
            if instance.is_some_and(|instance| instance != state.instance) {
                return Err(Status::invalid_argument("no such instance"));
            }
            let before = state.count(call);
            state.calls.push(call);
            state.metadata.push(metadata.clone());
            state.plan.as_mut().and_then(|plan| plan(call, before))
        };
        match trouble {
            Some(Trouble::Fail(status)) => return Err(status),
            Some(Trouble::Break(after)) => return Ok(after),
            Some(Trouble::Delay(delay)) => tokio::time::sleep(delay).await,
            None => {}
        }
        Ok(usize::MAX)
    }
}

#[tonic::async_trait]
impl Capabilities for Service {
    async fn get_capabilities(
        &self,
        request: Request<proto::GetCapabilitiesRequest>,
    ) -> Answer<proto::ServerCapabilities> {
        self.admit("GetCapabilities", request.metadata(), Some(&request.get_ref().instance_name)).await?;
        Ok(Response::new(self.state().capabilities.clone()))
    }
}

pub fn version(major: i32, minor: i32) -> Option<SemVer> {
    Some(SemVer { major, minor, ..SemVer::default() })
}

pub struct Mock {
    pub address: String,
    service: Service,
    runtime: Option<tokio::runtime::Runtime>,
}

impl Mock {
    pub fn start() -> Mock {
        Mock::with(Server::builder())
    }

    pub fn secure(tls: ServerTlsConfig) -> Mock {
        Mock::with(Server::builder().tls_config(tls).unwrap())
    }

    fn with(server: Server) -> Mock {
        let sha256 = proto::digest_function::Value::Sha256 as i32;
        let capabilities = proto::ServerCapabilities {
            cache_capabilities: Some(proto::CacheCapabilities {
                digest_functions: vec![sha256],
                action_cache_update_capabilities: Some(proto::ActionCacheUpdateCapabilities { update_enabled: true }),
                ..Default::default()
            }),
            execution_capabilities: Some(proto::ExecutionCapabilities {
                digest_function: sha256,
                exec_enabled: true,
                ..Default::default()
            }),
            low_api_version: version(2, 0),
            high_api_version: version(2, 3),
            ..Default::default()
        };
        let service = Service(Arc::new(Mutex::new(State { capabilities, ..State::default() })));
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).max_blocking_threads(2).enable_all().build().unwrap();
        let _inside = runtime.enter();
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap().with_nodelay(Some(true));
        let address = incoming.local_addr().unwrap().to_string();
        let router = (server.max_concurrent_streams(100))
            .add_service(CapabilitiesServer::new(service.clone()))
            // Buildbarn announces no limit on batches, and has this one on messages.
            .add_service(ContentAddressableStorageServer::new(service.clone()).max_decoding_message_size(2 << 20))
            .add_service(ByteStreamServer::new(service.clone()))
            .add_service(ActionCacheServer::new(service.clone()))
            .add_service(ExecutionServer::new(service.clone()))
            .add_service(OperationsServer::new(service.clone()));
        runtime.spawn(router.serve_with_incoming(incoming));
        Mock { address, service, runtime: Some(runtime) }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.service.state()
    }

    pub fn trouble(&self, plan: impl FnMut(&str, usize) -> Option<Trouble> + Send + 'static) {
        self.state().plan = Some(Box::new(plan));
    }

    #[track_caller]
    pub fn wait_until(&self, holds: impl Fn(&State) -> bool) {
        super::wait_until(|| holds(&self.state()));
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.runtime.take().unwrap().shutdown_background();
    }
}
