//! What can go wrong with a server.

use std::sync::Arc;

use super::digest::RemoteDigest;
use tenon_action::job::RunError;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call has no answer, after all the attempts that were worth making.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Fault {
    #[error("interrupted")]
    Cancelled,
    /// The server is given up for the rest of the process. The text is a whole message.
    #[error("{0}")]
    Down(Arc<str>),
    /// The server works, and will not do this.
    #[error("{}", describe(.0))]
    Refused(tonic::Status),
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Fault(#[from] Fault),
    #[error(transparent)]
    Store(#[from] tenon_store::Error),
    #[error("the blob {0} is missing from the server")]
    Evicted(RemoteDigest),
    #[error("the bytes that the server sends for the blob {0} do not match that digest")]
    Corrupt(RemoteDigest),
    /// An answer that cannot be right, or a request that the server's capabilities rule out.
    #[error("{0}")]
    Unusable(String),
}

impl From<Error> for RunError {
    fn from(error: Error) -> RunError {
        match error {
            Error::Fault(Fault::Cancelled) => RunError::Cancelled,
            Error::Store(error) => RunError::Store(error),
            other => RunError::Environment(other.to_string()),
        }
    }
}

/// The code as gRPC's documents spell it, and the message.
pub fn describe(status: &tonic::Status) -> String {
    let mut code = String::new();
    for letter in format!("{:?}", status.code()).chars() {
        code.extend((letter.is_uppercase() && !code.is_empty()).then_some('_'));
        code.push(letter.to_ascii_uppercase());
    }
    if status.message().is_empty() { code } else { format!("{code}: {}", status.message()) }
}
