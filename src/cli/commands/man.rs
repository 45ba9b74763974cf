//! `tenon man`: manual pages, made from the same texts as `--help`.

use std::path::PathBuf;

use crate::build::Result;
use crate::cli::term::{log, output};
use tenon_store::IoContext;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  tenon man | man -l -\n  tenon man -o ~/.local/share/man/man1")]
pub struct Args {
    /// Write a page for each subcommand to this folder, rather than print tenon(1)
    #[arg(short = 'o', long, value_name = "PATH")]
    output_dir: Option<PathBuf>,
}

pub fn run(args: &Args, grammar: clap::Command) -> Result<()> {
    let Some(folder) = &args.output_dir else {
        return output::stream(|out| clap_mangen::Man::new(grammar).render(out).cannot("write", "stdout"));
    };
    std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(grammar, folder)).cannot("write", folder)?;
    log::info(&format!("Wrote the manual pages to {}", folder.display()));
    Ok(())
}
