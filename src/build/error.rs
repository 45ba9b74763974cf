//! Why a build or a subcommand did not succeed.

use tenon_action::job::RunError;
use tenon_fetch::Fault;
use tenon_syntax::Diagnostic;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    ActionFailed,
    /// An action that is allowed to fail did so, and a requested artifact depends on it.
    Tolerated,
    /// A description is wrong.
    Analysis,
    /// The machine or a server is at fault.
    Environment,
    /// The request itself is wrong.
    Usage,
    Interrupted,
    /// The answer to the user's question is no, as when a check has findings.
    Negative,
    /// A program that ran for the user ended with this status.
    Program(u8),
}

#[derive(Debug)]
pub struct Error {
    pub kind: ErrorKind,
    /// What is still to be shown to the user, each without an `error: ` heading.
    pub messages: Vec<String>,
    /// Whether a blob was lost or a source changed during the build, so that another attempt may succeed.
    pub retryable: bool,
}

impl Error {
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Error {
        Error { messages: vec![message.into()], ..Error::silent(kind) }
    }

    /// An error whose cause has been shown already.
    pub fn silent(kind: ErrorKind) -> Error {
        Error { kind, messages: Vec::new(), retryable: false }
    }

    pub fn usage(message: impl Into<String>) -> Error {
        Error::new(ErrorKind::Usage, message)
    }

    pub fn environment(message: impl Into<String>) -> Error {
        Error::new(ErrorKind::Environment, message)
    }
}

impl From<Vec<Diagnostic>> for Error {
    fn from(errors: Vec<Diagnostic>) -> Error {
        const SHOWN: usize = 20;
        let of_environment = errors.iter().any(|error| error.environment);
        let kind = if of_environment { ErrorKind::Environment } else { ErrorKind::Analysis };
        let more = (errors.len() > SHOWN).then(|| format!("{} more errors are not shown", errors.len() - SHOWN));
        Error { messages: errors.iter().take(SHOWN).map(Diagnostic::body).chain(more).collect(), ..Error::silent(kind) }
    }
}

impl From<Diagnostic> for Error {
    fn from(error: Diagnostic) -> Error {
        vec![error].into()
    }
}

impl From<tenon_store::Error> for Error {
    fn from(error: tenon_store::Error) -> Error {
        let retryable = matches!(error, tenon_store::Error::Lost(_) | tenon_store::Error::Changed(_));
        Error { retryable, ..Error::environment(error.to_string()) }
    }
}

impl From<RunError> for Error {
    fn from(error: RunError) -> Error {
        match error {
            RunError::Store(error) => error.into(),
            RunError::Cancelled => Error::new(ErrorKind::Interrupted, error.to_string()),
            other => Error::environment(other.to_string()),
        }
    }
}

impl From<tenon_fetch::Failure> for Error {
    fn from(failure: tenon_fetch::Failure) -> Error {
        let kind = if failure.fault == Fault::Description { ErrorKind::Analysis } else { ErrorKind::Environment };
        Error::new(kind, failure.diagnostic.body())
    }
}
