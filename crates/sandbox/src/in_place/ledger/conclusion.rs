//! The set of facts that an action's result rests on, once the action has ended.

use std::path::Path;
use std::sync::Arc;

use super::{Account, Ledger};
use crate::host::{Fact, Finding, Query, Shape};
use tenon_action::job::Job;
use tenon_store::Object;

impl Account {
    pub(super) fn content(&self) -> Option<&Arc<Finding>> {
        self.facts.iter().find(|known| known.fact.query == Query::Content)
    }
}

impl Ledger<'_> {
    /// The first path that something else has changed since the action learnt of it.
    fn changed_under_it(&self) -> Option<&Path> {
        let is_own = |path: &Path| self.is_in_own_folder(path) || self.change_of(path).is_some();
        let all = self
            .accounts
            .iter()
            .flat_map(|(path, account)| account.facts.iter().map(move |fact| (Path::new(path), fact)));
        let (mut listed, mut others) = (Vec::new(), Vec::new());
        for (path, finding) in all.filter(|(path, _)| !is_own(path)) {
            match (finding.fact.query == Query::Listing).then(|| self.old_listing(path)).flatten() {
                Some(now) => listed.extend((now.fact != finding.fact).then_some(path)),
                // The action's own changes move the time of a folder.
                None if finding.fact.query == Query::Time && path.is_dir() => {}
                None => others.push(finding),
            }
        }
        listed.first().copied().or_else(|| self.host.first_changed(others.into_iter()))
    }

    /// Checks that `job` has made the files that it is meant to, and lets its result serve whatever they hold now,
    /// unless it has read what they held before. It is then the result of a clean build.
    pub fn settle_outputs(&mut self, job: &Job) -> Result<(), String> {
        self.check()?;
        for (name, path) in job.output_files.iter().map(|name| (name, super::real_path(job, name))) {
            if path.symlink_metadata().is_err() {
                return Err(format!("it did not make {name}"));
            }
            let has_read =
                |account: &Account| account.content().is_some_and(|old| old.fact.answer.shape() != Shape::Absent);
            match self.accounts.get_mut(path.as_os_str()) {
                Some(account)
                    if !has_read(account)
                        && account.change.as_ref().is_some_and(|change| change.has_happened(&path)) =>
                {
                    account.facts.clear();
                }
                // An output that it has left alone is a part of the result all the same.
                Some(Account { change: None, .. }) | None => self.note(&path, Query::Content),
                Some(_) => {}
            }
        }
        for path in std::mem::take(&mut self.glanced_by_configurer) {
            if self.configurer_measures && self.change_of(&path).is_none() {
                self.note(&path, Query::Content);
            }
        }
        Ok(())
    }

    /// The paths below the roots that the action has looked for in vain.
    pub fn missed(&self) -> Vec<String> {
        let is_absent = |account: &Account| {
            account.change.is_none() && account.facts.iter().any(|known| known.fact.answer.shape() == Shape::Absent)
        };
        let absent =
            self.accounts.iter().filter(|(path, account)| is_absent(account) && self.is_below_root(Path::new(path)));
        absent.filter_map(|(path, _)| Some(path.to_str()?.to_owned())).collect()
    }

    /// Stores what is known of the files below the roots that the action has left alone. That justifies no hit.
    pub fn facts_of_unchanged_files(&self) -> tenon_store::Result<Object> {
        let is_left_alone = |path: &Path| self.is_below_root(path) && self.change_of(path).is_none();
        let accounts = self.accounts.iter().filter(|(path, _)| is_left_alone(Path::new(path)));
        let is_outdated =
            |fact: &Fact| fact.query == Query::Listing && self.changed_entries.contains_key(fact.path.as_os_str());
        let facts = accounts.flat_map(|(_, account)| &account.facts).filter(|it| !is_outdated(&it.fact));
        self.host.record_in_place(std::iter::empty(), facts, Vec::new())
    }

    /// Stores the facts, or says why they may be incomplete.
    pub fn store_facts(&mut self) -> Result<Object, String> {
        self.check()?;
        let mut more = self.settle_times();
        if let Some(path) = self.changed_under_it() {
            return Err(format!("{} changed while it ran", path.display()));
        }
        if !self.host.held_at(self.began, self.late_findings.iter(), |_| true) {
            return Err("files in /usr changed just before it ran, or while it ran".to_owned());
        }
        let (mut of_host, mut changeable) = (Vec::new(), Vec::new());
        for (path, account) in &self.accounts {
            let path = Path::new(path);
            let is_changeable = path.is_absolute() && !path.starts_with("/proc") && self.is_changeable(path);
            let counts = |finding: &&Arc<Finding>| finding.fact.query != Query::Anything;
            if is_changeable { &mut changeable } else { &mut of_host }.extend(account.facts.iter().filter(counts));
        }
        if self.is_bound {
            more.push(self.host.fact_of_roots());
        }
        more.extend(self.counted_variables.iter().map(|name| self.host.fact_of_variable(name)));
        if self.may_show_limits {
            more.push(self.host.fact_of_limits());
        }
        if self.reads_environment() {
            more.extend(self.host.facts_of_environment());
        }
        self.host.record_in_place(of_host.into_iter(), changeable.into_iter(), more).map_err(|error| error.to_string())
    }
}
