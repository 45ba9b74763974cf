//! The expression language: values, a compiler from JSON to a tree with variables in slots, and its evaluator.
//!
//! Artifacts, names, results and nodes are opaque [`Handle`]s here, and the functions on them are a [`Host`]'s.

mod compile;
mod encode;
mod functions;
mod handle;
pub mod justlang;
mod limits;
mod machine;
mod maps;
mod number;
mod packed;
mod paths;
pub mod signature;
mod text;
mod value;

pub use compile::{Call, Import, Program};
pub use encode::set_shown_length;
pub use handle::{Foreign, Handle};
pub use limits::{MAX_IMPORT_DEPTH, STACK_BYTES, allocate, exceeded};
pub use machine::{Host, Machine, NoHost};
pub use number::push_number;
pub use signature::Function;
pub use value::{List, Map, Value};

pub type Result<T> = std::result::Result<T, tenon_syntax::Diagnostic>;

#[cfg(test)]
mod tests;

/// The finding for `what`, which justbuild lacks.
pub fn not_portable(what: &str) -> tenon_syntax::Diagnostic {
    tenon_syntax::Diagnostic::warning(format!("{what} goes beyond justbuild"))
        .help("only tenon can build what needs this".to_owned())
}
