//! tenon, a hermetic build tool.
//!
//! The command line is the interface; the library exports only its entry point.
//! `docs/architecture.md` describes these modules, the crates in `crates/`, and the order in which they may use each other.

mod build;
mod cli;
mod inspect;

/// Runs the `tenon` command line on this process's arguments.
pub fn main() -> std::process::ExitCode {
    cli::main()
}
