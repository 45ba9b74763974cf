//! The calls about actions: looking one up, storing its result, and following its execution to the end.

use std::time::{Duration, Instant};

use bazel_remote_apis::google::longrunning::{CancelOperationRequest, operation, operations_client::OperationsClient};
use futures_util::future::{join_all, try_join_all};
use prost::Message;
use tokio::sync::watch;
use tonic::{Code, Status};

use super::link::{LARGEST_ANSWER, Link, Service};
use super::status::{embedded, is_transient};
use super::{Role, Server};
use crate::remote::error::Fault;
use crate::remote::name::Name;
use crate::remote::proto::{self, action_cache_client::ActionCacheClient, execution_client::ExecutionClient};

/// A cache that takes longer than this over one look-up is no help to a build.
const CACHE_LOOKUP: Duration = Duration::from_secs(5);
/// How long an interrupted build waits for the server to hear that an execution is no longer wanted.
const FAREWELL: Duration = Duration::from_millis(500);

/// How an execution ended on the server.
pub struct Executed {
    pub result: proto::ActionResult,
    pub cached: bool,
    pub timed_out: bool,
}

fn cache(service: Service) -> ActionCacheClient<Service> {
    ActionCacheClient::new(service).max_decoding_message_size(LARGEST_ANSWER)
}

impl Server {
    /// The cached result of `action`. Anything but a result is a miss, as long as the server is there.
    pub fn result(&self, action: Name) -> Result<Option<proto::ActionResult>, Fault> {
        self.capabilities()?;
        self.link.block(look_up(&self.link, &action))
    }

    /// Likewise for many, all at once.
    pub fn results(&self, actions: &[Name]) -> Result<Vec<Option<proto::ActionResult>>, Fault> {
        self.link.block(try_join_all(actions.iter().map(|action| look_up(&self.link, action))))
    }

    /// Stores each result under its action, all at once, and tells for each how that went.
    pub fn store_results(&self, results: &[(Name, proto::ActionResult)]) -> Result<Vec<Result<(), Fault>>, Fault> {
        let link = &self.link;
        let store = async |(action, result): &(Name, proto::ActionResult)| {
            let request = || proto::UpdateActionResultRequest {
                instance_name: link.settings.instance.clone(),
                action_digest: Some(action.encode()),
                action_result: Some(result.clone()),
                ..Default::default()
            };
            let call = |service| async move { cache(service).update_action_result(request()).await };
            link.call(link.settings.timeout, call).await.map(drop)
        };
        link.block(async { Ok(join_all(results.iter().map(store)).await) })
    }

    /// Runs `action`, whose inputs the server has, and waits however long that takes, or until `halt` is true.
    pub fn execute(&self, action: Name, skip_cache: bool, mut halt: watch::Receiver<bool>) -> Result<Executed, Fault> {
        let (link, mut operation) = (&*self.link, String::new());
        let request = proto::ExecuteRequest {
            instance_name: link.settings.instance.clone(),
            action_digest: Some(action.encode()),
            skip_cache_lookup: skip_cache,
            inline_stdout: true,
            inline_stderr: true,
            ..Default::default()
        };
        let executed = link.block(async {
            tokio::select! {
                biased;
                _ = halt.wait_for(|halted| *halted) => Err(Fault::Cancelled),
                executed = persist(link, &request, &mut operation) => executed,
            }
        });
        if matches!(executed, Err(Fault::Cancelled)) && !operation.is_empty() {
            // A server need not have this call, and then learns only that the stream has ended.
            let mut client = OperationsClient::new(link.service()?);
            let cancel = client.cancel_operation(CancelOperationRequest { name: operation });
            let _ = link.runtime()?.block_on(async { tokio::time::timeout(FAREWELL, cancel).await });
        }
        executed
    }
}

async fn look_up(link: &Link, action: &Name) -> Result<Option<proto::ActionResult>, Fault> {
    let request = || proto::GetActionResultRequest {
        instance_name: link.settings.instance.clone(),
        action_digest: Some(action.encode()),
        inline_stdout: true,
        inline_stderr: true,
        ..Default::default()
    };
    let limit = link.settings.timeout.min(if link.role == Role::Cache { CACHE_LOOKUP } else { Duration::MAX });
    match link.call(limit, |service| async move { cache(service).get_action_result(request()).await }).await {
        Err(Fault::Refused(_)) => {
            link.succeeded();
            Ok(None)
        }
        other => other.map(Some),
    }
}

/// Follows one execution through broken streams, and starts another if the server has lost it.
async fn persist(link: &Link, request: &proto::ExecuteRequest, operation: &mut String) -> Result<Executed, Fault> {
    let mut tries = link.tries();
    loop {
        let (resumed, began, mut answered) = (!operation.is_empty(), Instant::now(), false);
        let response = match follow(link, link.service()?, request, operation, &mut answered).await {
            Ok(response) => response,
            // The protocol says NOT_FOUND for an unknown operation, and justbuild's server says INTERNAL.
            Err(status) if resumed && !is_transient(&status) => {
                operation.clear();
                continue;
            }
            Err(status) => {
                // A proxy may cut every stream at some age, which a long action must outlast.
                if resumed && answered && began.elapsed() > Duration::from_secs(1) {
                    tries.advanced();
                }
                tries.failed(status).await?;
                continue;
            }
        };
        operation.clear();
        let status = embedded(response.status.as_ref());
        let timed_out = status.as_ref().is_some_and(|status| status.code() == Code::DeadlineExceeded);
        match (status, response.result) {
            (Some(status), _) if !timed_out => tries.failed(status).await?,
            (None, None) => return Err(link.refusal(&Status::internal("the execution ended without a result"))),
            (_, result) => {
                link.succeeded();
                return Ok(Executed { result: result.unwrap_or_default(), cached: response.cached_result, timed_out });
            }
        }
    }
}

/// One stream of news about an execution: a new one, or `operation` if that is known.
async fn follow(
    link: &Link,
    service: Service,
    request: &proto::ExecuteRequest,
    operation: &mut String,
    answered: &mut bool,
) -> Result<proto::ExecuteResponse, Status> {
    let mut client = ExecutionClient::new(service).max_decoding_message_size(LARGEST_ANSWER);
    let news = if operation.is_empty() {
        link.hear(None, client.execute(request.clone())).await
    } else {
        link.hear(None, client.wait_execution(proto::WaitExecutionRequest { name: operation.clone() })).await
    };
    let mut news = news?.into_inner();
    while let Some(state) = link.hear(None, news.message()).await? {
        (*operation, *answered) = (state.name, true);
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
        let _ = tokio::time::timeout(FAREWELL, news.message()).await;
        return Ok(response);
    }
    Err(Status::unavailable("the stream ended before the action did"))
}
