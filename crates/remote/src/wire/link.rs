//! The connections to one server, and telling a slow server from one that is gone.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

use prost::Message;
use tokio::runtime::Runtime;
use tokio::sync::watch;
use tokio::time::timeout;
use tonic::metadata::BinaryMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Code, Request, Status};

use super::Purpose;
use super::status::causes;
use super::throttle::Throttle;
use crate::digest::RemoteDigest;
use crate::error::Fault;
use crate::proto::{self, capabilities_client::CapabilitiesClient};
use crate::settings::{Address, Settings};
use tenon_base::lock;
use tenon_base::text::shorten;

/// HTTP/2 recommends that a server allow no fewer streams than this on a connection, and many allow no more.
const CALLS_PER_CONNECTION: usize = 100;
/// Enough to fill a gigabit link with a round trip of 30 ms.
const STREAM_WINDOW: u32 = 4 << 20;
/// The largest answer that is accepted. gRPC's usual 4 MiB is too little for a result with many outputs.
pub const LARGEST_ANSWER: usize = 64 << 20;

/// It is never dropped, which would wait for its threads.
static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    let threads = std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, 4));
    tokio::runtime::Builder::new_multi_thread().worker_threads(threads).thread_name("remote").enable_all().build()
});

/// Tells a server's logs which calls belong to one build.
static INVOCATION: LazyLock<proto::RequestMetadata> = LazyLock::new(|| {
    let tool = proto::ToolDetails { tool_name: "tenon".into(), tool_version: env!("CARGO_PKG_VERSION").into() };
    proto::RequestMetadata { tool_details: Some(tool), tool_invocation_id: uuid(), ..Default::default() }
});

const METADATA_HEADER: &str = "build.bazel.remote.execution.v2.requestmetadata-bin";

/// `message` as a request that tells the server which action it is about.
pub fn about_action<T>(message: T, action: &RemoteDigest, purpose: Purpose) -> Request<T> {
    // Servers limit the size of headers, commonly to 8 KiB in all.
    const LONGEST_BYTES: usize = 1024;
    let about = proto::RequestMetadata {
        action_id: action.hash.to_string(),
        target_id: shorten(purpose.target, LONGEST_BYTES).into_owned(),
        action_mnemonic: shorten(purpose.mnemonic, LONGEST_BYTES).into_owned(),
        ..INVOCATION.clone()
    };
    let mut request = Request::new(message);
    request.metadata_mut().insert_bin(METADATA_HEADER, BinaryMetadataValue::from_bytes(&about.encode_to_vec()));
    request
}

/// A random UUID, of version 4.
pub fn uuid() -> String {
    let bits = fastrand::u128(..) & !(0xf << 76 | 0x3 << 62) | 0x4 << 76 | 0x2 << 62;
    let hex = format!("{bits:032x}");
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The build needs it, and waits for it.
    Executor,
    /// The build can do without it, and soon does.
    Cache,
}

/// Adds the headers to a call. While it lives, it counts against its connection.
#[derive(Clone)]
pub struct CallHeaders {
    settings: Arc<Settings>,
    _connection: Arc<Channel>,
}

impl Interceptor for CallHeaders {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        let metadata = request.metadata_mut();
        if !metadata.contains_key(METADATA_HEADER) {
            metadata.insert_bin(METADATA_HEADER, BinaryMetadataValue::from_bytes(&INVOCATION.encode_to_vec()));
        }
        for header in &self.settings.headers {
            metadata.append(header.name.clone(), header.value.clone());
        }
        Ok(request)
    }
}

pub type Service = InterceptedService<Channel, CallHeaders>;

pub struct Link {
    pub address: Address,
    pub role: Role,
    pub settings: Arc<Settings>,
    connections: Mutex<Vec<Arc<Channel>>>,
    pub throttle: Throttle,
    /// When the server last answered anything, and how many calls have succeeded.
    last_answer: Mutex<Instant>,
    successes: AtomicU64,
    /// Is locked while the server is asked for a sign of life. The value is when one last failed to come.
    probing: tokio::sync::Mutex<Option<Instant>>,
    end: watch::Sender<Option<Fault>>,
}

impl Link {
    pub fn new(address: Address, role: Role, settings: Arc<Settings>) -> Link {
        Link {
            address,
            role,
            settings,
            connections: Mutex::default(),
            throttle: Throttle::default(),
            last_answer: Mutex::new(Instant::now()),
            successes: AtomicU64::new(0),
            probing: tokio::sync::Mutex::default(),
            end: watch::Sender::new(None),
        }
    }

    pub fn close(&self, fault: Fault) -> Fault {
        self.end.send_if_modified(|end| end.is_none() && end.replace(fault.clone()).is_none());
        self.closed().unwrap_or(fault)
    }

    pub fn closed(&self) -> Option<Fault> {
        self.end.borrow().clone()
    }

    /// Closes the link. `what` follows the server's name in a sentence.
    pub fn give_up(&self, what: &str) -> Fault {
        let noun = if self.role == Role::Executor { "executor" } else { "cache" };
        self.close(Fault::Down(format!("the remote {noun} {} {what}", self.address).into()))
    }

    pub fn runtime(&self) -> Result<&'static Runtime, Fault> {
        RUNTIME.as_ref().map_err(|error| self.give_up(&format!("cannot be used: no thread can be started: {error}")))
    }

    /// Runs `work` on this thread, until it ends or the link is closed.
    pub fn block<T>(&self, work: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
        self.runtime()?.block_on(self.while_open(work))
    }

    pub async fn while_open<T>(&self, work: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
        let mut end = self.end.subscribe();
        let closed = async { end.wait_for(Option::is_some).await.ok().and_then(|end| end.clone()) };
        tokio::select! {
            biased;
            fault = closed => Err(fault.unwrap_or(Fault::Cancelled)),
            result = work => result,
        }
    }

    /// A connection with room for another call. It connects, and connects again, when it is used.
    pub fn service(&self) -> Result<Service, Fault> {
        let mut connections = lock(&self.connections);
        let connection = match connections.iter().find(|open| Arc::strong_count(open) <= CALLS_PER_CONNECTION) {
            Some(open) => open.clone(),
            None => {
                let _inside = self.runtime()?.enter();
                let refuse = |error| self.give_up(&format!("cannot be used: {}", causes(&error)));
                connections.push(Arc::new(self.endpoint().map_err(refuse)?.connect_lazy()));
                connections[connections.len() - 1].clone()
            }
        };
        let channel = Channel::clone(&connection);
        Ok(InterceptedService::new(channel, CallHeaders { settings: self.settings.clone(), _connection: connection }))
    }

    fn endpoint(&self) -> Result<Endpoint, tonic::transport::Error> {
        let endpoint = Endpoint::from_shared(self.address.uri())?
            .user_agent(concat!("tenon/", env!("CARGO_PKG_VERSION")))?
            // The kernel's keep-alive finds one dead connection among live ones. gRPC servers punish HTTP/2 pings.
            .tcp_keepalive(Some(Duration::from_secs(30)))
            .tcp_keepalive_interval(Some(Duration::from_secs(10)))
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(8 * STREAM_WINDOW);
        if !self.address.secure {
            return Ok(endpoint);
        }
        let (given, tls) = (&self.settings.tls, ClientTlsConfig::new().domain_name(self.address.host()));
        let tls = match &given.authority {
            Some(authority) => tls.ca_certificate(Certificate::from_pem(authority)),
            None => tls.with_native_roots(),
        };
        endpoint.tls_config(match &given.identity {
            Some((certificate, key)) => tls.identity(Identity::from_pem(certificate, key)),
            None => tls,
        })
    }

    pub fn successes(&self) -> u64 {
        self.successes.load(Ordering::Relaxed)
    }

    /// How long the server may be silent before it is asked for a sign of life, and how long it then has for one.
    fn silence_limit(&self) -> Duration {
        self.settings.timeout.min(Duration::from_millis(if self.role == Role::Cache { 1500 } else { 10_000 }))
    }

    /// Waits for an answer of the server: up to `limit`, and only while the server shows that it is there.
    pub async fn await_answer<T>(
        &self,
        limit: Option<Duration>,
        answer: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Status> {
        let expiry = async {
            tokio::time::sleep(limit.unwrap_or(Duration::MAX)).await;
            Status::deadline_exceeded(format!("no answer within {:?}", limit.unwrap_or_default()))
        };
        let answer = tokio::select! {
            biased;
            answer = answer => answer,
            status = expiry => return Err(status),
            status = self.silence() => return Err(status),
        };
        if answer.as_ref().err().is_none_or(|status| status.code() == Code::NotFound) {
            *lock(&self.last_answer) = Instant::now();
        }
        answer
    }

    /// Notes that a call did what it was for.
    pub fn succeeded(&self) {
        self.successes.fetch_add(1, Ordering::Relaxed);
    }

    /// Ends when the server has answered neither any call nor a request for its capabilities.
    async fn silence(&self) -> Status {
        let (began, silence_limit) = (Instant::now(), self.silence_limit());
        loop {
            tokio::time::sleep(silence_limit).await;
            let mut failed = self.probing.lock().await;
            if failed.is_none_or(|failed| failed < began) {
                if lock(&self.last_answer).elapsed() < silence_limit || Box::pin(self.probe()).await {
                    continue;
                }
                // The connections may lead to a machine that is gone, while new ones reach its successor.
                lock(&self.connections).clear();
                *failed = Some(Instant::now());
            }
            return Status::deadline_exceeded(format!("no sign of life for {:?}", 2 * silence_limit));
        }
    }

    async fn probe(&self) -> bool {
        let Ok(mut client) = self.service().map(CapabilitiesClient::new) else { return false };
        let request = proto::GetCapabilitiesRequest { instance_name: self.settings.instance.clone() };
        let answered = timeout(self.silence_limit(), client.get_capabilities(request)).await.is_ok();
        let mut last_answer = lock(&self.last_answer);
        if answered {
            *last_answer = Instant::now();
        }
        // On a full link the request may be stuck behind a transfer, whose own progress is sign enough.
        last_answer.elapsed() < self.silence_limit()
    }
}
