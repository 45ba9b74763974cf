//! The options that several subcommands share, and the plain values that they stand for.

pub mod exec;
pub mod lens;
pub mod remote;
pub mod request;
pub mod settings;
pub mod setup;
pub mod workspace;
