//! What Justlang means: its translation to the JSON form of the language, and back.
//!
//! Lowering is partial evaluation. Locals, functions and imports are resolved while a file is read, and all that
//! depends on the configuration becomes a JSON construct with the place of the text that it came from. So there is one
//! evaluator, and justbuild accepts the JSON form of a file that uses no extension.

mod builtins;
mod calls;
mod convert;
mod emit;
mod file;
mod globs;
mod idioms;
mod library;
mod loops;
mod lower;
mod operators;
mod raise;
mod term;

#[cfg(test)]
mod tests;

pub use convert::{Notation, convert};
pub use file::{Description, FileKind, ImportRoot, Importer, Location, Prelude, read, read_after, unknown_names};
pub use library::{BUILTINS, Builtin, builtin_named, describe_key, is_operator};
