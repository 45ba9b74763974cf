//! Why a subcommand did not succeed, and its exit code.

use crate::action::job::RunError;
use crate::cli::term::log;
use crate::fetch::{self, Fault};
use crate::store;
use crate::syntax::Diagnostic;

pub const ACTION_FAILED: u8 = 1;
/// An action failed as it may, and something that was asked for stems from it.
pub const TOLERATED: u8 = 2;
pub const ANALYSIS: u8 = 8;
pub const ENVIRONMENT: u8 = 16;
pub const USAGE: u8 = 32;
/// As shells report SIGINT.
pub const INTERRUPTED: u8 = 130;

pub type Result<T> = std::result::Result<T, Failure>;

#[derive(Debug)]
pub struct Failure {
    pub code: u8,
    /// Still to be printed, each without its `error: `.
    pub errors: Vec<String>,
    /// Whether a blob was lost or a source changed under way, so that another attempt may succeed.
    pub passing: bool,
}

impl Failure {
    pub fn new(code: u8, message: impl Into<String>) -> Failure {
        Failure { errors: vec![message.into()], ..Failure::silent(code) }
    }

    /// One whose cause has been printed.
    pub fn silent(code: u8) -> Failure {
        Failure { code, errors: Vec::new(), passing: false }
    }

    pub fn usage(message: impl Into<String>) -> Failure {
        Failure::new(USAGE, message)
    }

    pub fn environment(message: impl Into<String>) -> Failure {
        Failure::new(ENVIRONMENT, message)
    }

    /// Prints the errors, and gives the exit code. After a signal it ends the process by that signal instead.
    pub fn report(self) -> u8 {
        self.errors.iter().for_each(|error| log::error(error));
        if self.code == INTERRUPTED {
            crate::cli::term::interrupt::pass_on();
        }
        self.code
    }
}

impl From<Vec<Diagnostic>> for Failure {
    fn from(errors: Vec<Diagnostic>) -> Failure {
        const SHOWN: usize = 20;
        let code = if errors.iter().any(|error| error.environment) { ENVIRONMENT } else { ANALYSIS };
        let more = (errors.len() > SHOWN).then(|| format!("{} more errors are not shown", errors.len() - SHOWN));
        Failure { code, errors: errors.iter().take(SHOWN).map(Diagnostic::body).chain(more).collect(), passing: false }
    }
}

impl From<Diagnostic> for Failure {
    fn from(error: Diagnostic) -> Failure {
        vec![error].into()
    }
}

impl From<store::Error> for Failure {
    fn from(error: store::Error) -> Failure {
        let passing = matches!(error, store::Error::Lost(_) | store::Error::Changed(_));
        Failure { passing, ..Failure::environment(error.to_string()) }
    }
}

impl From<RunError> for Failure {
    fn from(error: RunError) -> Failure {
        match error {
            RunError::Store(error) => error.into(),
            RunError::Cancelled => Failure::new(INTERRUPTED, error.to_string()),
            other => Failure::environment(other.to_string()),
        }
    }
}

impl From<fetch::Failure> for Failure {
    fn from(failure: fetch::Failure) -> Failure {
        Failure::new(
            if failure.fault == Fault::Description { ANALYSIS } else { ENVIRONMENT },
            failure.diagnostic.body(),
        )
    }
}
