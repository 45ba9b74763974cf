//! JSON and Justlang files with positions, and diagnostics that point into them.

mod diagnostic;
mod edit;
mod format;
pub mod image;
mod json;
pub mod justlang;
mod parse;
mod source;

pub use diagnostic::{Diagnostic, Severity};
pub use edit::Editor;
pub use format::{format, write};
pub use json::{Json, Kind, Member};
pub use parse::{Document, MAX_DEPTH, Parsed, decode, parse, parse_either};
pub use source::{Cursor, Place, Position, Source};
