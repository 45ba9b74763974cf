//! `--since`.

use crate::build::{Driver, Result, Revision};
use crate::cli::term::log;
use crate::inspect::affected::Change;
use tenon_base::text::counted;

#[derive(clap::Args, Clone, Debug, Default)]
pub struct SinceArgs {
    /// Take only the targets that `tenon affected` lists for this git revision; with no label, of the whole workspace
    #[arg(long, value_name = "REV", conflicts_with = "watch", help_heading = "Analysis")]
    pub since: Option<String>,
}

impl SinceArgs {
    /// With `--since`: what has changed among the targets that `words` stand for.
    pub fn narrow(&self, driver: &Driver, words: &[String]) -> Result<Option<Change>> {
        let Some(since) = &self.since else { return Ok(None) };
        let revision = Revision::find(&driver.workspace.folder, since)?;
        let change = Change::find(driver, revision, &driver.workspace.patterns(words)?)?;
        log::info(&format!("{} affected since {since}", counted(change.affected.len(), "target")));
        Ok(Some(change))
    }
}
