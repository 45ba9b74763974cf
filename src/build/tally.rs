//! Counting the actions of a command, over all its builds and attempts.

use std::collections::BTreeMap;
use std::sync::Mutex;

use foldhash::HashSet;

use super::{Built, Onlooker};
use tenon_base::lock;
use tenon_exec::journal::Fate;
use tenon_exec::uses::Uses;
use tenon_exec::{Build, Materials, Observer, Report};
use tenon_graph::{Graph, StepId};
use tenon_store::Digest;

#[derive(Clone, Default)]
pub struct Tally {
    /// The ids of the actions that ran. One that runs in two attempts counts once.
    ran: HashSet<Digest>,
    pub cached: usize,
    pub failed: usize,
    /// The actions that ran on a server.
    pub ran_on: ByServer,
    /// The cache hits that came from a server.
    pub found_on: ByServer,
    /// What the last build has used.
    pub uses: Uses,
}

impl Tally {
    pub fn ran(&self) -> usize {
        self.ran.len()
    }

    /// Counts the cache hits and the failures of a build that has ended.
    pub(super) fn count_results(&mut self, build: &Build) {
        let is_hit = |id: &StepId| {
            let step = build.graph.step(*id);
            step.is_action() && build.is_finished(*id) && !self.ran.contains(&step.id)
        };
        self.cached = build.graph.step_ids().filter(is_hit).count();
        self.uses = Uses::of(build);
        self.failed = build.visits.iter().filter(|visit| visit.fate == Fate::Failed).count();
    }
}

/// The ids of actions, by the address of a server.
#[derive(Clone, Default)]
pub struct ByServer(BTreeMap<String, HashSet<Digest>>);

impl ByServer {
    pub fn add(&mut self, server: &str, action: Digest) {
        self.0.entry(server.to_owned()).or_default().insert(action);
    }

    fn remove(&mut self, action: Digest) {
        self.0.retain(|_, actions| !actions.remove(&action) || !actions.is_empty());
    }

    /// Such as ` (3 on build:8980)`, or nothing.
    pub fn describe(&self, preposition: &str) -> String {
        let parts: Vec<String> =
            self.0.iter().map(|(server, actions)| format!("{} {preposition} {server}", actions.len())).collect();
        if parts.is_empty() { String::new() } else { format!(" ({})", parts.join(", ")) }
    }
}

/// Counts what it hears, and passes it on.
pub(super) struct Counter<'a> {
    pub graph: Graph,
    pub tally: &'a Mutex<Tally>,
    pub next: &'a dyn Observer,
    pub onlooker: Option<Onlooker<'a>>,
    /// It hears of each action's end before the user does.
    pub round: Option<&'a dyn super::course::Round>,
}

impl Observer for Counter<'_> {
    fn planned(&self, actions: usize) {
        self.next.planned(actions);
    }

    fn started(&self, step: StepId, server: Option<&str>) {
        self.next.started(step, server);
    }

    fn waiting(&self) {
        self.next.waiting();
    }

    fn advanced(&self, build: &Build, materials: &Materials, step: Option<StepId>) {
        self.onlooker.iter().for_each(|onlooker| onlooker(&Built { build, materials, unanalysed: &[] }, step));
    }

    fn restoring(&self, step: StepId) {
        self.next.restoring(step);
    }

    fn finished(&self, report: &Report) -> tenon_store::Result<()> {
        let (step, visit) = (self.graph.step(report.visit.step), &report.visit);
        self.round.filter(|_| step.is_action()).map_or(Ok(()), |round| round.finished(report))?;
        if visit.ran() && step.is_action() {
            let mut tally = lock(self.tally);
            tally.ran.insert(step.id);
            // A hit of an earlier attempt is none if the server has lost a part of it.
            tally.found_on.remove(step.id);
        }
        match &visit.server {
            Some(server) if !visit.ran() => lock(self.tally).found_on.add(server, step.id),
            Some(server) => lock(self.tally).ran_on.add(server, step.id),
            None => {}
        }
        self.next.finished(report)
    }
}
