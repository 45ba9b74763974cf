//! Reading from a build how each test went.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde_json::Value as Json;

use crate::action::job::End;
use crate::build::{Built, Result};
use crate::cli::commands::build::stage_of;
use crate::cli::term::transcript;
use crate::exec::Report;
use crate::exec::journal::Fate;
use crate::graph::{Graph, Producer, Requested, StepId};
use crate::store::{Digest, Object};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Pass,
    Fail,
    /// Some of its runs passed.
    Flaky,
    Timeout,
    NotBuilt,
}

impl Status {
    pub fn word(self) -> &'static str {
        ["PASS", "FAIL", "FLAKY", "TIMEOUT", "NOT BUILT"][self as usize]
    }
}

pub struct Verdict {
    /// Its label, and what tells its configuration from others of the same test.
    pub name: String,
    pub status: Status,
    pub cached: bool,
    pub seconds: f32,
    pub stdout: String,
    pub stderr: String,
    /// How it ended, with advice; empty for a pass.
    pub cause: String,
}

/// The runs of tests that failed, by the ids of their actions.
#[derive(Default)]
pub struct Failures(foldhash::HashMap<Digest, (Option<End>, String)>);

impl Failures {
    /// Tells whether `report` is of a test's own action, which the verdict will speak for.
    pub fn note(&mut self, graph: &Graph, report: &Report, workspace: &Path) -> bool {
        let step = graph.step(report.visit.step);
        if step.may_fail().is_some() && matches!(report.visit.fate, Fate::Failed | Fate::Tolerated) {
            let cause = format!("= {}{}", transcript::cause(report), transcript::advice(graph, report, workspace));
            self.0.insert(step.id, (report.end, cause.replace("\n  ", "\n")));
        }
        step.may_fail().is_some() && report.uncached.is_none()
    }
}

/// The actions that run `test` or sum its runs up, in order: those that may fail, without what they test.
fn own_actions(graph: &Graph, test: &Requested) -> Vec<StepId> {
    let edges = graph.artifacts(test).iter().chain(graph.runfiles(test));
    let producer = |artifact| if let Producer::Step(step) = graph.producer(artifact) { Some(step) } else { None };
    let (mut pending, mut found): (Vec<_>, _) =
        (edges.filter_map(|edge| producer(edge.artifact)).collect(), BTreeSet::new());
    while let Some(id) = pending.pop() {
        let step = graph.step(id);
        if (step.may_fail().is_some() || !step.is_action()) && found.insert(id) {
            pending.extend(graph.dependencies(step));
        }
    }
    found.into_iter().filter(|id| graph.step(*id).is_action()).collect()
}

/// Sorted by name. The logs of a pass are read only if `all_logs`.
pub fn of_all(built: &Built, failures: &Failures, all_logs: bool) -> Result<Vec<Verdict>> {
    let (build, graph) = (built.build, &built.build.graph);
    let ran = build.visits.iter().filter(|visit| visit.fate != Fate::Cached).map(|visit| visit.step);
    let ran: foldhash::HashSet<StepId> = ran.collect();
    let actions: Vec<Vec<StepId>> = graph.requested.iter().map(|test| own_actions(graph, test)).collect();
    let mut verdicts = Vec::new();
    for ((test, actions), name) in graph.requested.iter().zip(&actions).zip(names(graph, &actions)) {
        let (stage, runs) =
            (stage_of(build, test, true), actions.iter().map(|id| &build.state.records[id.index()].run));
        let text = |object: &Object| transcript::excerpt(object, &built.materials);
        let failure = |id: &StepId| failures.0.get(&graph.step(*id).id);
        let failed: Vec<_> = actions.iter().filter_map(failure).collect();
        // Not every rule set sums repeated runs up, so they are looked at one by one too.
        let repeated: Vec<&StepId> = actions.iter().filter(|id| graph.step(**id).no_cache()).collect();
        let passes = repeated.iter().filter(|id| build.is_finished(***id) && failure(id).is_none()).count();
        let shown =
            actions.iter().rfind(|id| failure(id).is_some()).or(actions.last()).filter(|id| build.is_finished(**id));
        let output = |path: &str| {
            let step = graph.step(*shown?);
            Some(build.state.objects[step.outputs()][graph.output_paths(step).position(|output| output == path)?])
        };
        let file = |path: &str| {
            stage
                .get(path)
                .filter(|artifact| build.is_built(**artifact))
                .map(|it| build.object(*it))
                .or_else(|| output(path))
        };
        let result = file("result").filter(|object| !object.is_tree()).as_ref().map(text).transpose()?;
        let status = match result.as_deref().map(str::trim) {
            _ if failed.iter().any(|(end, _)| *end == Some(End::TimedOut)) => Status::Timeout,
            Some("FLAKY") => Status::Flaky,
            _ if (1..repeated.len()).contains(&passes) => Status::Flaky,
            Some("FAIL") => Status::Fail,
            _ if !failed.is_empty() || stage.values().any(|artifact| build.is_spoilt(*artifact)) => Status::Fail,
            _ if stage.values().all(|artifact| build.is_built(*artifact)) => Status::Pass,
            _ => Status::NotBuilt,
        };
        let log = |path: &str, printed: Vec<Object>| -> Result<String> {
            let mut objects: Vec<_> =
                file(path).into_iter().chain(printed).filter(|log| log.size() > 0 && !log.is_tree()).collect();
            objects.dedup();
            let wanted = status != Status::NotBuilt && (all_logs || status != Status::Pass);
            Ok(objects
                .iter()
                .filter(|_| wanted)
                .take(3)
                .map(text)
                .collect::<crate::store::Result<Vec<_>>>()?
                .join("\n"))
        };
        verdicts.push(Verdict {
            name,
            status,
            cached: !actions.is_empty() && !actions.iter().any(|id| ran.contains(id)),
            seconds: runs.clone().map(|run| run.seconds).sum(),
            stdout: log("stdout", runs.clone().map(|run| run.stdout).collect())?,
            stderr: log("stderr", runs.map(|run| run.stderr).collect())?,
            cause: failed.first().map(|failure| failure.1.clone()).unwrap_or_default(),
        });
    }
    verdicts.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(verdicts)
}

/// The tests' labels. One that stands for several configurations is followed by the variables that differ.
fn names(graph: &Graph, actions: &[Vec<StepId>]) -> Vec<String> {
    let mut names: Vec<String> = graph.requested.iter().map(|test| graph.text(test.label).to_owned()).collect();
    let mut by_label: BTreeMap<&str, Vec<usize>> = BTreeMap::new();
    graph
        .requested
        .iter()
        .enumerate()
        .for_each(|(at, test)| by_label.entry(graph.text(test.label)).or_default().push(at));
    let config = |at: &usize| -> serde_json::Map<String, Json> {
        let origin = actions[*at].last().map(|id| graph.origin(graph.step(*id)));
        origin.and_then(|origin| serde_json::from_str(graph.text(origin.config)).ok()).unwrap_or_default()
    };
    for group in by_label.values().filter(|group| group.len() > 1) {
        let configs: Vec<_> = group.iter().map(config).collect();
        for (at, own) in group.iter().zip(&configs) {
            let differs = |(name, value): &(String, Json)| configs.iter().any(|other| other.get(name) != Some(value));
            names[*at] += &format!(" {}", Json::from_iter(own.clone().into_iter().filter(differs)));
        }
    }
    names
}
