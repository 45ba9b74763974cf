//! Reading a failed call's status: whether to try again, when, and what to upload first.

use std::error::Error;
use std::time::Duration;

use bazel_remote_apis::google::{protobuf, rpc};
use prost::Message;
use tonic::{Code, Status};

use crate::digest::RemoteDigest;
use crate::proto;

/// `google.rpc.RetryInfo`.
#[derive(Message)]
struct RetryInfo {
    #[prost(message, optional, tag = "1")]
    retry_delay: Option<protobuf::Duration>,
}

/// `google.rpc.PreconditionFailure`.
#[derive(Message)]
struct PreconditionFailure {
    #[prost(message, repeated, tag = "1")]
    violations: Vec<Violation>,
}

#[derive(Message)]
struct Violation {
    #[prost(string, tag = "1")]
    kind: String,
    #[prost(string, tag = "2")]
    subject: String,
}

/// The status inside a message, as if a call had ended with it; `None` if all is well.
pub fn embedded(status: Option<&rpc::Status>) -> Option<Status> {
    let status = status.filter(|status| status.code != Code::Ok as i32)?;
    Some(Status::with_details(Code::from(status.code), status.message.clone(), status.encode_to_vec().into()))
}

fn details<T: Message + Default>(status: &Status, name: &str) -> impl Iterator<Item = T> {
    let all = rpc::Status::decode(status.details()).unwrap_or_default().details;
    all.into_iter().filter(move |any| any.type_url.ends_with(name)).filter_map(|any| T::decode(&*any.value).ok())
}

/// How long the server asks to be left alone.
pub fn retry_delay(status: &Status) -> Option<Duration> {
    let delay = details::<RetryInfo>(status, "/google.rpc.RetryInfo").next()?.retry_delay?;
    Duration::from_secs(delay.seconds.try_into().ok()?).checked_add(Duration::from_nanos(delay.nanos.try_into().ok()?))
}

/// The blobs that the server says it lacks.
pub fn missing_blobs(status: &Status) -> Vec<RemoteDigest> {
    let name = |violation: Violation| {
        let (hash, size) = violation.subject.strip_prefix("blobs/")?.split_once('/')?;
        let digest = proto::Digest { hash: hash.to_owned(), size_bytes: size.parse().ok()? };
        RemoteDigest::decode(Some(&digest)).filter(|_| violation.kind == "MISSING")
    };
    let failures = details::<PreconditionFailure>(status, "/google.rpc.PreconditionFailure");
    failures.flat_map(|failure| failure.violations).filter_map(name).collect()
}

/// Whether the connection is to blame. tonic gives such failures many codes.
/// All but an unexpected end of the stream have a source.
fn is_of_transport(status: &Status) -> bool {
    status.source().is_some() || status.message().starts_with("Unexpected EOF")
}

/// Whether the same call may succeed later.
pub fn is_transient(status: &Status) -> bool {
    use Code::*;
    matches!(status.code(), Unavailable | ResourceExhausted | Aborted | DeadlineExceeded | Cancelled | Unknown)
        || is_of_transport(status)
}

/// The innermost causes of `error`, which say the most.
pub fn causes(error: &(dyn Error + 'static)) -> String {
    let mut chain: Vec<String> =
        std::iter::successors(Some(error), |error| (*error).source()).map(ToString::to_string).collect();
    chain.dedup_by(|inner, outer| outer.contains(&**inner));
    chain[chain.len().saturating_sub(2)..].join(": ")
}
