//! `tenon affected` and `--since`: the targets whose results can differ between a commit and the working tree.

mod change;
mod revision;

use serde_json::json;

pub use self::change::{Affected, Change};
pub use self::revision::Revision;
use crate::base::text::counted;
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::workspace::{Workspace, WorkspaceArgs};
use crate::cli::driver::Driver;
use crate::cli::failure::Result;
use crate::cli::term::{log, output};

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

#[derive(clap::Args, Clone, Debug, Default)]
pub struct SinceArgs {
    /// Take only the targets that `tenon affected` lists for this git revision; with no label, of the whole workspace
    #[arg(long, value_name = "REV", conflicts_with = "watch", help_heading = "Analysis")]
    pub since: Option<String>,
}

pub fn run(args: &Args) -> Result<()> {
    let workspace = Workspace::open(&args.workspace)?;
    let revision = Revision::find(&workspace.folder, &args.since)?;
    let (commit, driver) = (revision.commit.clone(), Driver::new(&workspace, &args.exec)?);
    let found = Change::find(&driver, &args.workspace, revision, &workspace.patterns(&args.patterns)?);
    driver.tidy();
    let Change { analyser, affected, errors, .. } = found?;
    if let Some(first) = errors.first().filter(|_| affected.iter().any(|one| one.analysed.is_none())) {
        log::warn(&format!("targets that cannot be analysed count as affected: {}", first.body()));
    }
    output::print(&if args.json {
        let entry = |one: &Affected| json!({"label": analyser.show_label(one.label), "reason": one.reason});
        output::pretty(&json!({"since": commit, "affected": Vec::from_iter(affected.iter().map(entry))}))
    } else {
        affected.iter().map(|one| analyser.show_label(one.label) + "\n").collect()
    })
}

impl SinceArgs {
    /// With `--since`: what has changed among the targets that `words` stand for.
    pub fn narrow(&self, driver: &Driver, args: &WorkspaceArgs, words: &[String]) -> Result<Option<Change>> {
        let Some(since) = &self.since else { return Ok(None) };
        let revision = Revision::find(&driver.workspace.folder, since)?;
        let change = Change::find(driver, args, revision, &driver.workspace.patterns(words)?)?;
        log::info(&format!("{} affected since {since}", counted(change.affected.len(), "target")));
        Ok(Some(change))
    }
}
