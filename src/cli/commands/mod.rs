//! The subcommands, each in a file or folder of its own.

pub mod affected;
pub mod analyse;
pub mod build;
pub mod cas;
pub mod check;
pub mod compdb;
pub mod complete;
pub mod dependencies;
pub mod describe;
pub mod eval;
pub mod explain;
pub mod fetch;
pub mod fmt;
pub mod gate;
pub mod gc;
pub mod init;
pub mod man;
pub mod query;
pub mod rebuild;
pub mod report;
pub mod run;
pub mod schema;
pub mod shell;
pub mod test;
pub mod traverse;
pub mod version;
