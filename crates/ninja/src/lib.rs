//! The files of the Ninja build system, as its manual defines them: `build.ninja`, dyndep files and depfiles.
//!
//! This crate only reads them. The text of each file lives as long as the process, so that most names and values can
//! be slices of it.

pub mod depfile;
mod dyndep;
mod lexer;
mod manifest;
mod parser;
mod variables;

pub use lexer::{Error, Place};
pub use manifest::{CONSOLE, Edge, EdgeId, Manifest, Node, NodeId, Pool, canonical};

/// The version of Ninja whose files can be read.
pub const VERSION: &str = "1.13.0";
