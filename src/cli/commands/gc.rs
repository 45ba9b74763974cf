//! `tenon gc`.

use crate::build::Result;
use crate::build::gc::{Policy, collect};
use crate::cli::args::workspace::StoreArgs;
use crate::cli::term::log;
use tenon_base::text::{parse_size, size};

#[derive(clap::Args)]
#[command(after_help = "\
With no option, it drops what has not been used since the last such call. It never drops what a running build needs.

Example:
  tenon gc --max-size 2G")]
pub struct Args {
    /// Drop what was used least recently, until SIZE is left
    #[arg(long, value_name = "SIZE", value_parser = parse_size, group = "policy")]
    max_size: Option<u64>,
    /// Only clear away what killed builds left behind
    #[arg(long, group = "policy")]
    no_rotate: bool,
    /// Drop everything, fetched repositories too
    #[arg(long, group = "policy")]
    all: bool,
    #[command(flatten)]
    store: StoreArgs,
}

pub fn run(args: &Args) -> Result<()> {
    let policy = match args.max_size {
        Some(size) => Policy::MaxSize(size),
        None if args.all => Policy::All,
        None if args.no_rotate => Policy::Tidy,
        None => Policy::Rotate,
    };
    let store = args.store.open()?;
    let collected = collect(&store, policy)?;
    log::info(&format!("Freed {}; {} left", size(collected.freed), size(collected.left)));
    Ok(())
}
