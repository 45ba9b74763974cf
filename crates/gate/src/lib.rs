//! Change gates: four rule languages that decide about one change from one model of facts.
//!
//! Nothing here prints, reads the environment or knows of builds. A language takes [`Source`] text and a
//! [`Change`], and returns a [`Report`] or [`Diagnostics`]. `docs/gate/` is the manual.

pub mod cond;
pub mod facts;
pub mod filters;
pub mod input;
pub mod submit;
pub mod workflows;

mod diagnostic;
mod document;
mod glob;
mod regex;
mod report;
#[cfg(test)]
mod testing;

pub use diagnostic::Diagnostics;
pub use facts::Change;
pub use report::{Explain, LoggingCommands, Report};

use tenon_syntax::{Diagnostic, Source};

/// How deeply a condition, an expression or a Prolog term may nest. It bounds the parsers' recursion.
const MAX_NESTING: usize = 256;
