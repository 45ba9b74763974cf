//! tenon, a hermetic build tool.
//!
//! The command line is the interface; the library exports only its entry point.
//! `docs/architecture.md` describes the modules and the order in which they may use each other.

mod action;
mod analysis;
mod base;
mod build;
mod cli;
mod exec;
mod expr;
mod fetch;
mod gate;
mod graph;
mod import;
mod inspect;
mod remote;
mod repo;
mod sandbox;
mod store;
mod syntax;

/// Runs the `tenon` command line on this process's arguments.
pub fn main() -> std::process::ExitCode {
    cli::main()
}
