//! Exit codes.

use crate::build::{Error, ErrorKind};
use crate::cli::term::{interrupt, log};

/// The codes are justbuild's.
pub fn code(kind: ErrorKind) -> u8 {
    match kind {
        ErrorKind::ActionFailed | ErrorKind::Negative => 1,
        ErrorKind::Tolerated => 2,
        ErrorKind::Analysis => 8,
        ErrorKind::Environment => 16,
        ErrorKind::Usage => 32,
        // This is how shells report SIGINT.
        ErrorKind::Interrupted => 130,
        ErrorKind::Program(status) => status,
    }
}

/// Prints `error`, and gives the exit code. After a signal it ends the process by that signal instead.
pub fn report(error: Error) -> u8 {
    error.messages.iter().for_each(|message| log::error(message));
    if error.kind == ErrorKind::Interrupted {
        interrupt::pass_on();
    }
    code(error.kind)
}
