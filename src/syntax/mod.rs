//! JSON files with positions, and diagnostics that point into them.

mod diagnostic;
mod format;
mod json;
mod parse;
mod source;

pub use diagnostic::{Diagnostic, Severity};
pub use format::format;
pub use json::{Json, Kind, Member};
pub use parse::{Document, parse};
pub use source::{Cursor, Place, Position, Source};
