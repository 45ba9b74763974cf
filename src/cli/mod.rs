//! The command line: the only code that prints or reads the environment.

mod gate;
mod setup;
mod version;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// A hermetic build tool.
#[derive(Parser)]
#[command(name = "tenon")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Decide whether a change may build and merge
    Gate(gate::Args),
    /// Print the version as JSON
    Version,
}

pub fn main() -> ExitCode {
    if let Some(code) = crate::exec::sandbox::worker_main() {
        return code;
    }
    match Cli::parse().command {
        Command::Gate(args) => gate::run(args),
        Command::Version => version::run(),
    }
}
