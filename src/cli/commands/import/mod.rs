//! `tenon import`.

mod cargo;
mod cmake;

use crate::build::Result;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    tool: Tool,
}

#[derive(clap::Subcommand)]
enum Tool {
    /// Write out the targets of a Cargo workspace, to own and edit them
    Cargo(Box<cargo::Args>),
    /// Note the arguments with which a CMake project is to be configured
    Cmake(cmake::Args),
}

pub fn run(args: &Args) -> Result<()> {
    match &args.tool {
        Tool::Cargo(args) => cargo::run(args),
        Tool::Cmake(args) => cmake::run(args),
    }
}
