//! The set of facts that an action's result rests on, once the action has ended.

use std::path::Path;
use std::sync::Arc;

use super::looks::is_module;
use super::{Account, Ledger};
use crate::host::{Finding, Query, Shape};
use crate::names::is_of_system;
use tenon_base::search::Search;
use tenon_store::Object;

impl Account {
    fn content(&self) -> Option<&Arc<Finding>> {
        self.facts.iter().find(|known| known.fact.query == Query::Content)
    }
}

impl Ledger<'_> {
    /// Decides what the times that programs have asked for count as, and gives the files whose order counts.
    ///
    /// The time of a file that nothing has read is a fact, as make needs it. Where the file was read, a new clone should
    /// still hit, so only its order among the others counts, unless the time shows in what was `printed`.
    fn settle_times(&mut self, printed: &[Vec<u8>]) -> Vec<Arc<Finding>> {
        let shell_compares = self.shell_compares_times;
        let asked = |account: &Account| account.time.clone().filter(|(_, class)| shell_compares || !class.is_shell());
        let seconds = |time: &Finding| (time.fact.answer.time() / 1_000_000_000).to_string();
        let mut times = Vec::from_iter(self.accounts.values().filter_map(asked).map(|(time, _)| seconds(&time)));
        times.sort_unstable();
        times.dedup();
        let mut search = Search::new(&times);
        printed.iter().for_each(|bytes| search.scan(bytes));
        let shown = Vec::from_iter(search.found().map(|position| &times[position]));

        let mut ordered = Vec::new();
        for (path, account) in &mut self.accounts {
            let path = Path::new(path);
            let Some((time, _)) = asked(account) else {
                // The time of a file can also be had from its descriptor.
                let is_copied =
                    self.copies_times && account.change.is_none() && !is_of_system(path) && account.content().is_some();
                account.facts.extend(is_copied.then(|| self.host.examine(path, Query::Time)));
                continue;
            };
            match account.content().map(|content| content.fact.answer.shape()) {
                Some(shape) if !self.copies_times && !shown.contains(&&seconds(&time)) => {
                    ordered.extend((shape == Shape::File && !is_module(path)).then_some(time));
                }
                _ => account.facts.push(time),
            }
        }
        ordered.sort_by(|a, b| {
            (a.fact.answer.time(), a.fact.path.as_os_str()).cmp(&(b.fact.answer.time(), b.fact.path.as_os_str()))
        });
        ordered
    }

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

    /// Stores the facts, or says why they may be incomplete.
    pub fn into_facts(mut self, printed: &[Vec<u8>]) -> Result<Object, String> {
        self.check()?;
        let ordered = self.settle_times(printed);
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
        let mut more = Vec::from_iter(ordered.windows(2).map(|pair| self.host.order_of(&pair[0], &pair[1])));
        if self.is_bound {
            more.push(self.host.fact_of_roots());
        }
        more.extend(self.counted_variables.iter().map(|name| self.host.fact_of_variable(name)));
        if self.reads_environment {
            more.extend(self.host.facts_of_environment());
        }
        self.host.record_in_place(of_host.into_iter(), changeable.into_iter(), more).map_err(|error| error.to_string())
    }
}
