//! The calls about actions: looking one up, storing its result, and following its execution to the end.

use std::time::{Duration, Instant};

use bazel_remote_apis::google::longrunning::{CancelOperationRequest, operation, operations_client::OperationsClient};
use futures_util::future::{join_all, try_join_all};
use prost::Message;
use tokio::sync::watch;
use tonic::{Code, Status};

use super::link::{LARGEST_ANSWER, Link, Service, about_action};
use super::status::{embedded, is_transient};
use super::throttle::Permit;
use super::{DIGEST_FUNCTION, Role, Server};
use crate::digest::RemoteDigest;
use crate::error::Fault;
use crate::proto::{self, action_cache_client::ActionCacheClient, execution_client::ExecutionClient};
use tenon_action::job::Job;
use tenon_base::path;

/// A cache that takes longer than this over one look-up is no help to a build.
pub const CACHE_LOOKUP: Duration = Duration::from_secs(5);
/// How long an interrupted build waits for the server to hear that an execution is no longer wanted.
const LAST_MESSAGE_WAIT: Duration = Duration::from_millis(500);

/// Whether a server may answer an execution from its cache.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CacheLookup {
    Allowed,
    Skipped,
}

/// How an execution ended on the server.
pub struct Executed {
    pub result: proto::ActionResult,
    pub cached: bool,
    pub timed_out: bool,
}

/// What a server shows of an action on its pages and in its logs.
#[derive(Clone, Copy, Default)]
pub struct Purpose<'a> {
    pub target: &'a str,
    /// A short word for the kind of action.
    pub mnemonic: &'a str,
}

impl<'a> Purpose<'a> {
    pub fn of(job: &'a Job) -> Purpose<'a> {
        Purpose { target: job.label, mnemonic: path::basename(job.command[0]) }
    }
}

fn cache(service: Service) -> ActionCacheClient<Service> {
    ActionCacheClient::new(service).max_decoding_message_size(LARGEST_ANSWER)
}

impl Server {
    /// The cached result of `action`. Anything but a result is a miss, as long as the server is there.
    pub fn result(&self, action: RemoteDigest, purpose: Purpose) -> Result<Option<proto::ActionResult>, Fault> {
        self.capabilities()?;
        self.link.block(look_up(&self.link, &action, purpose))
    }

    /// The cached results of `actions`, which are all asked for at once.
    pub fn results(
        &self,
        actions: &[RemoteDigest],
        purpose: Purpose,
    ) -> Result<Vec<Option<proto::ActionResult>>, Fault> {
        if let Some(plain) = &self.plain {
            return plain.results(actions);
        }
        self.capabilities()?;
        self.link.block(try_join_all(actions.iter().map(|action| look_up(&self.link, action, purpose))))
    }

    /// Stores each result under its action, all at once, and tells for each how that went.
    pub fn store_results(
        &self,
        results: &[(RemoteDigest, proto::ActionResult)],
    ) -> Result<Vec<Result<(), Fault>>, Fault> {
        if let Some(plain) = &self.plain {
            return plain.store_results(results);
        }
        let link = &self.link;
        let store = async |(action, result): &(RemoteDigest, proto::ActionResult)| {
            let request = || proto::UpdateActionResultRequest {
                instance_name: link.settings.instance.clone(),
                action_digest: Some(action.encode()),
                action_result: Some(result.clone()),
                digest_function: DIGEST_FUNCTION,
                ..Default::default()
            };
            let call = |service| async move {
                cache(service).update_action_result(about_action(request(), action, Purpose::default())).await
            };
            link.call(link.settings.timeout, call).await.map(drop)
        };
        link.block(async { Ok(join_all(results.iter().map(store)).await) })
    }

    /// Runs `action`, whose inputs the server has, and waits however long that takes, or until `halt` is true.
    pub fn execute(
        &self,
        action: RemoteDigest,
        purpose: Purpose,
        cache: CacheLookup,
        mut halt: watch::Receiver<bool>,
    ) -> Result<Executed, Fault> {
        let link = &*self.link;
        let mut execution = Execution { link, action, purpose, cache, operation: None, has_news: false };
        let executed = link.block(async {
            tokio::select! {
                biased;
                _ = halt.wait_for(|halted| *halted) => Err(Fault::Cancelled),
                executed = execution.finish() => executed,
            }
        });
        if let (Err(Fault::Cancelled), Some(operation)) = (&executed, execution.operation) {
            // A server need not have this call, and then learns only that the stream has ended.
            let mut client = OperationsClient::new(link.service()?);
            let cancel = client.cancel_operation(CancelOperationRequest { name: operation });
            let _ = link.runtime()?.block_on(async { tokio::time::timeout(LAST_MESSAGE_WAIT, cancel).await });
        }
        executed
    }
}

async fn look_up(
    link: &Link,
    action: &RemoteDigest,
    purpose: Purpose<'_>,
) -> Result<Option<proto::ActionResult>, Fault> {
    let request = || proto::GetActionResultRequest {
        instance_name: link.settings.instance.clone(),
        action_digest: Some(action.encode()),
        inline_stdout: true,
        inline_stderr: true,
        digest_function: DIGEST_FUNCTION,
        ..Default::default()
    };
    let call =
        |service| async move { cache(service).get_action_result(about_action(request(), action, purpose)).await };
    let limit = link.settings.timeout.min(if link.role == Role::Cache { CACHE_LOOKUP } else { Duration::MAX });
    match link.call(limit, call).await {
        Err(Fault::Refused(_)) => {
            link.succeeded();
            Ok(None)
        }
        other => other.map(Some),
    }
}

/// One action that a server is asked to run.
struct Execution<'a> {
    link: &'a Link,
    action: RemoteDigest,
    purpose: Purpose<'a>,
    cache: CacheLookup,
    /// The server's name for the execution, once it has told us.
    operation: Option<String>,
    /// Whether the latest stream has brought any message.
    has_news: bool,
}

impl Execution<'_> {
    /// Follows the execution through broken streams, and starts another if the server has lost it.
    async fn finish(&mut self) -> Result<Executed, Fault> {
        let link = self.link;
        let mut attempts = link.attempts();
        loop {
            let is_resumed = self.operation.is_some();
            let mut permit = link.throttle.admit().await;
            let began = Instant::now();
            let answer = self.follow(link.service()?, &mut permit).await;
            permit.finish(&answer);
            let response = match answer {
                Ok(Some(response)) => response,
                Ok(None) => continue,
                // The protocol says NOT_FOUND for an unknown operation, and justbuild's server says INTERNAL.
                Err(status) if is_resumed && !is_transient(&status) => {
                    self.operation = None;
                    continue;
                }
                Err(status) => {
                    // A proxy may cut every stream at some age, which a long action must outlast.
                    if is_resumed && self.has_news && began.elapsed() > Duration::from_secs(1) {
                        attempts.made_progress();
                    }
                    attempts.failed(status).await?;
                    continue;
                }
            };
            self.operation = None;
            let status = embedded(response.status.as_ref());
            let timed_out = status.as_ref().is_some_and(|status| status.code() == Code::DeadlineExceeded);
            match (status, response.result) {
                (Some(status), _) if !timed_out => attempts.failed(status).await?,
                (None, None) => return Err(link.refusal(&Status::internal("the execution ended without a result"))),
                (_, result) => {
                    link.succeeded();
                    let result = result.unwrap_or_default();
                    return Ok(Executed { result, cached: response.cached_result, timed_out });
                }
            }
        }
    }

    /// Reads one stream of messages about the execution, which is started unless its operation is known.
    ///
    /// `None` means that the stream was closed to make room, while the action stays in the server's queue. BuildGrid
    /// spends a thread on each stream, and none of our actions could end if those left no thread for its workers.
    async fn follow(
        &mut self,
        service: Service,
        permit: &mut Permit<'_>,
    ) -> Result<Option<proto::ExecuteResponse>, Status> {
        let link = self.link;
        let mut client = ExecutionClient::new(service).max_decoding_message_size(LARGEST_ANSWER);
        self.has_news = false;
        let stream = if let Some(name) = self.operation.clone() {
            let request = proto::WaitExecutionRequest { name };
            link.await_answer(None, client.wait_execution(about_action(request, &self.action, self.purpose))).await
        } else {
            let request = proto::ExecuteRequest {
                instance_name: link.settings.instance.clone(),
                action_digest: Some(self.action.encode()),
                skip_cache_lookup: self.cache == CacheLookup::Skipped,
                inline_stdout: true,
                inline_stderr: true,
                digest_function: DIGEST_FUNCTION,
                ..Default::default()
            };
            link.await_answer(None, client.execute(about_action(request, &self.action, self.purpose))).await
        };
        let mut stream = stream?.into_inner();
        let mut is_queued = false;
        loop {
            let message = tokio::select! {
                biased;
                message = link.await_answer(None, stream.message()) => message?,
                () = permit.give_back_if_over_limit(), if is_queued && self.operation.is_some() => return Ok(None),
            };
            let state = message.ok_or_else(|| Status::unavailable("the stream ended before the action did"))?;
            // A server may cancel an action that nobody waits for, so one that has started keeps its stream.
            let progress = state.metadata.and_then(|any| proto::ExecuteOperationMetadata::decode(&*any.value).ok());
            is_queued = progress.is_some_and(|progress| progress.stage() == proto::execution_stage::Value::Queued);
            self.operation = Some(state.name).filter(|name| !name.is_empty());
            self.has_news = true;
            let response = match state.result {
                _ if !state.done => continue,
                Some(operation::Result::Response(any)) => proto::ExecuteResponse::decode(&*any.value)
                    .map_err(|error| Status::internal(format!("the response cannot be read: {error}")))?,
                Some(operation::Result::Error(status)) => {
                    proto::ExecuteResponse { status: Some(status), ..Default::default() }
                }
                None => proto::ExecuteResponse::default(),
            };
            // A stream that is dropped before its end is reset, and servers take many resets for an attack.
            let _ = tokio::time::timeout(LAST_MESSAGE_WAIT, stream.message()).await;
            return Ok(Some(response));
        }
    }
}
