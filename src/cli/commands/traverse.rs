//! `tenon traverse`.

use std::path::{Path, PathBuf};

use crate::build::{Driver, FrontEnd, Result, Subject};
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::values::{parse_json, read_json};
use crate::cli::args::workspace::{RepositoryArgs, WorkspaceArgs};
use crate::cli::commands::build::{Destination, ShowArgs};
use crate::cli::term::summary::conclude;
use tenon_analysis::Plan;
use tenon_exec::Verify;
use tenon_store::Hasher;
use tenon_syntax::Json;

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
    let front_end = GraphFile { file: &file, wanted: &wanted, git: args.git_cas.as_deref() };
    let result = driver.build_with(&front_end, |built| args.show.deliver(built, &driver, Some(&args.destination)));
    conclude(&driver, result)
}

/// The front end for a graph that `--dump-graph` wrote.
struct GraphFile<'a> {
    file: &'a Json,
    wanted: &'a Json,
    git: Option<&'a Path>,
}

impl FrontEnd for GraphFile<'_> {
    fn add_to_key(&self, hasher: &mut Hasher) {
        hasher.text("traverse");
    }

    /// The file may have come through a pipe, so it is in no record.
    fn accepts_stored_graph(&self) -> bool {
        false
    }

    fn plan(&self, driver: &Driver, subject: Subject, _: Verify) -> Result<Plan> {
        let repositories = driver.workspace.repositories(subject.config.clone());
        Ok(tenon_analysis::definition::import(
            self.file,
            self.wanted,
            &repositories,
            &driver.workspace.store,
            self.git,
        )?)
    }
}
