//! `tenon report`: the last build as a page, as JSON or as trace events.

mod data;
mod trace;

use std::path::PathBuf;

use base64::Engine as _;
use sha2::Digest as _;

pub use self::trace::TraceArgs;
use crate::build::Result;
use crate::cli::args::workspace::RepositoryArgs;
use crate::cli::commands::explain::Last;
use crate::cli::term::{log, output};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  tenon build && tenon report
  tenon report -o build.html --trace trace.json
  tenon report --json")]
pub struct Args {
    /// Where to write the page; - is stdout [default: tenon-report.html, unless --json or --trace is given]
    #[arg(short = 'o', long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Print the data of the page as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    trace: TraceArgs,
    #[command(flatten)]
    repositories: RepositoryArgs,
}

pub fn run(args: &Args) -> Result<()> {
    let last = Last::open(&args.repositories)?;
    args.trace.write(&last.saved.graph, &last.log.visits)?;
    let usual = (!args.json && !args.trace.is_given()).then(|| PathBuf::from("tenon-report.html"));
    let path = args.output.as_ref().or(usual.as_ref());
    let data = if args.json || path.is_some() { data::gather(&last).to_string() } else { return Ok(()) };
    if let Some(path) = path {
        output::write(path, &page(&data))?;
        if path.as_os_str() != "-" {
            log::info(&format!("Wrote {}", path.display()));
        }
    }
    if args.json { output::print(&(data + "\n")) } else { Ok(()) }
}

/// The page's policy lets it run its own script, by hash, and load nothing.
fn page(data: &str) -> String {
    const SCRIPT: &str = include_str!("page.js");
    let hash = base64::engine::general_purpose::STANDARD.encode(sha2::Sha256::digest(SCRIPT));
    let page = include_str!("page.html").replacen("@HASH@", &hash, 1).replacen("@STYLE@", include_str!("page.css"), 1);
    // The data goes in last, so that no marker is looked for in it. Without `<`, nothing in it can end its element.
    page.replacen("@SCRIPT@", SCRIPT, 1).replacen("@DATA@", &data.replace('<', "\\u003c"), 1)
}
