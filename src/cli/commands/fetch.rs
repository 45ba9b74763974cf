//! `tenon fetch`.

use std::path::PathBuf;

use crate::build::input::absolute;
use crate::build::{Coverage, Error, Result};
use crate::cli::args::workspace::RepositoryArgs;
use crate::cli::term::log;
use tenon_base::text::counted;
use tenon_store::IoContext;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  tenon fetch && tenon build --offline")]
pub struct Args {
    /// Also fetch what the main repository does not reach
    #[arg(long)]
    all: bool,
    /// Also copy the archives and foreign files to PATH, which can then be a --distdir
    #[arg(short = 'o', long, value_name = "PATH")]
    output_dir: Option<PathBuf>,
    #[command(flatten)]
    repositories: RepositoryArgs,
}

pub fn run(args: &Args) -> Result<()> {
    let (given, store) = (&args.repositories, args.repositories.store.open()?);
    if given.repository_config.is_some() {
        return Err(Error::usage("-C cannot apply, as its repositories are set up already; pass --repos"));
    }
    let setup = given.spec()?.setup(if args.all { Coverage::All } else { Coverage::ReachedFromMain }, &store)?;
    let Some(setup) = setup else {
        log::info("There is no repos.json or etc/repos.json, so there is nothing to fetch");
        return Ok(());
    };
    let distdir = args.output_dir.as_ref().map(|path| absolute(path).cannot("resolve", path)).transpose()?;
    let count = setup.fetch(distdir.as_deref(), &log::progress)?;
    log::info(&format!("Done: {} ready", counted(count, "root")));
    Ok(())
}
