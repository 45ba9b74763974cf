//! `tenon affected` and `--since`: the targets whose results can differ between a commit and the working tree.

use serde_json::json;

use crate::build::{Result, Revision};
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::term::{log, output};
use crate::inspect::affected::{Affected, Change};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  tenon affected --since HEAD
  tenon affected --since \"$(git merge-base origin/main HEAD)\" //lib/...
  tenon test --since origin/main")]
pub struct Args {
    /// The git revision to compare the working tree with
    #[arg(long, value_name = "REV")]
    since: String,
    /// The targets to consider [default: the whole workspace]
    #[arg(value_name = "PATTERN")]
    patterns: Vec<String>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    workspace: WorkspaceArgs,
    #[command(flatten)]
    exec: ExecArgs,
}

pub fn run(args: &Args) -> Result<()> {
    if let Some(found) = args.workspace.project(&args.patterns)? {
        return super::project::affected(&found, &args.exec, &args.since, &args.patterns, args.json);
    }
    let workspace = args.workspace.open()?;
    let revision = Revision::find(&workspace.folder, &args.since)?;
    let (commit, driver) = (revision.commit.to_string(), args.exec.driver(&workspace)?);
    let found = Change::find(&driver, revision, &workspace.patterns(&args.patterns)?);
    driver.tidy();
    let change = found?;
    let Change { analyser, affected, doubts, .. } = &change;
    if let Some(first) = change.errors().first().filter(|_| affected.iter().any(|one| one.analysed.is_none())) {
        log::warn(&format!("targets that cannot be analysed count as affected: {}", first.body()));
    }
    output::print(&if args.json {
        let entry = |one: &Affected| json!({"label": analyser.show_label(one.label), "reason": one.reason});
        let affected: Vec<_> = affected.iter().map(entry).collect();
        output::pretty(&json!({"since": commit, "affected": affected, "doubts": doubts}))
    } else {
        affected.iter().map(|one| analyser.show_label(one.label) + "\n").collect()
    })
}
