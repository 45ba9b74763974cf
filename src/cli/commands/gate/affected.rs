//! The fact `affected`: the targets that a change touches, and what the cache says of each.

use crate::build::{Driver, Exports, Result, Revision};
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::stack::on_deep_stack;
use crate::inspect::affected::{self, Change};
use tenon_analysis::Selector;
use tenon_base::sym;
use tenon_exec::cache_status::{CacheStatus, failed_keys};
use tenon_exec::journal::Journal;
use tenon_exec::{Build, State};
use tenon_gate::facts::{Affected, AffectedTarget, TargetStatus};
use tenon_repo::Role;

// The flags that the builds were given, so that the cache is asked about the same actions.
#[derive(clap::Args)]
pub struct BuildFlags {
    #[command(flatten)]
    workspace: WorkspaceArgs,
    #[command(flatten)]
    exec: ExecArgs,
}

impl BuildFlags {
    /// The targets whose results can differ between the commit `base` and the working tree, with their status.
    ///
    /// Called at most once, and only if a rule reads them or by `gate facts`. They are unknown in a checkout that has
    /// no targets file.
    pub fn affected_targets(&self, base: &str) -> Affected {
        on_deep_stack(|| self.find(base)).map_err(|failure| failure.messages.join("\n"))
    }

    fn find(&self, base: &str) -> Result<Option<Vec<AffectedTarget>>> {
        let workspace = self.workspace.open()?;
        let driver = self.exec.driver(&workspace)?;
        let found = self.find_with(&driver, base);
        driver.tidy();
        found
    }

    fn find_with(&self, driver: &Driver, base: &str) -> Result<Option<Vec<AffectedTarget>>> {
        let (workspace, analyser) = (driver.workspace, driver.analyser(Exports::Analysed)?);
        if analyser.modules_below(Role::Targets, analyser.repositories.main(), sym!(""))?.is_empty() {
            return Ok(None);
        }
        let revision = Revision::find(&workspace.folder, base)?;
        let Change { analyser, affected, .. } = Change::find(driver, revision, &[Selector::everything()])?;
        let plan = analyser.plan(&Vec::from_iter(affected.iter().filter_map(|one| one.analysed)), false)?;
        let journal = Journal::new(&workspace.store, &workspace.folder);
        let failed =
            journal.last().zip(journal.log()).map(|(saved, log)| failed_keys(&saved, &log)).unwrap_or_default();
        let build = Build::new(plan.graph, State::empty(&plan.graph));
        let mut statuses = build.cache_statuses(&driver.engine, &plan.survey, &failed)?.into_iter();
        let target = |one: &affected::Affected| AffectedTarget {
            target: analyser.show_label(one.label),
            status: match one.analysed.and_then(|_| statuses.next()) {
                Some(CacheStatus::Passed) => TargetStatus::Passed,
                Some(CacheStatus::Unbuilt) => TargetStatus::Unbuilt,
                Some(CacheStatus::Failed) | None => TargetStatus::Failed,
            },
        };
        Ok(Some(affected.iter().map(target).collect()))
    }
}
