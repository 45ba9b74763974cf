//! `tenon import`.

mod cargo;

use crate::build::Result;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    tool: Tool,
}

#[derive(clap::Subcommand)]
enum Tool {
    /// Write out the targets of a Cargo workspace, to own and edit them
    Cargo(cargo::Args),
}

pub fn run(args: &Args) -> Result<()> {
    match &args.tool {
        Tool::Cargo(args) => cargo::run(args),
    }
}
