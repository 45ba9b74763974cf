//! The options that several subcommands share, and the plain values that they stand for.

pub mod cargo;
pub mod exec;
pub mod in_place;
pub mod project;
pub mod remote;
pub mod request;
pub mod settings;
pub mod since;
pub mod values;
pub mod watch;
pub mod workspace;
