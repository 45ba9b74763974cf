//! `tenon gc`.

use std::path::{Path, PathBuf};

use crate::build::Result;
use crate::build::gc::{Policy, collect};
use crate::cli::args::workspace::StoreArgs;
use crate::cli::term::log;
use tenon_base::text::{parse_size, size};

#[derive(clap::Args)]
#[command(after_help = "\
With no option, it drops what has not been used since the last such call. It never drops what a running build needs.

Examples:
  tenon gc --max-size 2G
  tenon gc --max-size 200G --shared /mnt/team/tenon")]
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
    /// Do so in the folder of a --remote-cache, and not in the store
    #[arg(long, value_name = "FOLDER", requires = "max_size")]
    shared: Option<PathBuf>,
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
    let (freed, left) = match args.shared.as_ref().zip(args.max_size) {
        Some((given, most)) => tenon_remote::bound_folder(
            given.to_str().and_then(|it| it.strip_prefix("file://")).map_or(given, Path::new),
            most,
        )?,
        None => collect(&store, policy).map(|collected| (collected.freed, collected.left))?,
    };
    log::info(&format!("Freed {}; {} left", size(freed), size(left)));
    Ok(())
}
