//! `tenon traverse`.

use std::path::PathBuf;

use crate::build::Result;
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::values::{parse_json, read_json};
use crate::cli::args::workspace::{RepositoryArgs, WorkspaceArgs};
use crate::cli::commands::build::{Destination, ShowArgs};
use crate::cli::term::summary::conclude;

#[derive(clap::Args)]
#[command(after_help = "\
Example:
  tenon analyse --dump-graph graph.json --dump-artifacts-to-build wanted.json
  tenon traverse -g graph.json -a \"$(cat wanted.json)\" -o out")]
pub struct Args {
    /// The action graph, as --dump-graph writes it
    #[arg(short = 'g', long, value_name = "PATH")]
    graph_file: PathBuf,
    /// A JSON map from paths to the artifacts to put there
    #[arg(short = 'a', long, value_name = "JSON", default_value = "{}")]
    artifacts: String,
    /// A git repository in which to look for KNOWN artifacts
    #[arg(long, value_name = "PATH")]
    git_cas: Option<PathBuf>,
    #[command(flatten)]
    destination: Destination,
    #[command(flatten)]
    show: ShowArgs,
    #[command(flatten)]
    repositories: RepositoryArgs,
    #[command(flatten)]
    exec: ExecArgs,
}

pub fn run(args: &Args) -> Result<()> {
    let workspace = WorkspaceArgs::of(args.repositories.clone()).open()?;
    let (file, wanted) = (read_json(&args.graph_file)?, parse_json("--artifacts", args.artifacts.clone().into())?);
    let driver = args.exec.driver(&workspace)?;
    let result = driver.build_graph(
        |repositories| {
            Ok(tenon_analysis::definition::import(
                &file,
                &wanted,
                repositories,
                &workspace.store,
                args.git_cas.as_deref(),
            )?)
        },
        |built| args.show.deliver(built, &driver, Some(&args.destination)),
    );
    conclude(&driver, result)
}
