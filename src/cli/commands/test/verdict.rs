//! Reading from a build how each test went.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde_json::Value as Json;

use super::cases::{self, Case, Outcome, Selection};
use super::repeat::RUN_NUMBER;
use crate::build::{Built, Result};
use crate::cli::commands::build::stage_of;
use crate::cli::term::real_paths::RealPaths;
use crate::cli::term::{log, transcript};
use tenon_action::job::{End, runs_in_place};
use tenon_exec::journal::Fate;
use tenon_exec::state::Record;
use tenon_exec::{Build, Report};
use tenon_graph::{ArtifactId, Graph, Producer, Requested, StepId};
use tenon_sandbox::Sandbox;
use tenon_store::{Blobs, Digest, Object};

/// A larger report or log is not searched for cases.
const MAX_REPORT_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Pass,
    Fail,
    /// Some of its runs passed.
    Flaky,
    Timeout,
    NotBuilt,
    /// It has declined to run, or is disabled.
    Skip,
}

impl Status {
    pub fn word(self) -> &'static str {
        ["PASS", "FAIL", "FLAKY", "TIMEOUT", "NOT BUILT", "SKIP"][self as usize]
    }

    pub fn is_success(self) -> bool {
        matches!(self, Status::Pass | Status::Skip)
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
    /// Empty if the test does not tell them.
    pub cases: Vec<Case>,
    pub selection: Selection,
}

impl Verdict {
    /// The verdict on a target that may be a test, but cannot be analysed.
    pub fn unanalysed(name: &str) -> Verdict {
        Verdict {
            name: name.to_owned(),
            status: Status::NotBuilt,
            cached: false,
            seconds: 0.0,
            stdout: String::new(),
            stderr: String::new(),
            cause: "= it cannot be analysed".to_owned(),
            cases: Vec::new(),
            selection: Selection::default(),
        }
    }

    pub fn count(&self, outcome: Outcome) -> usize {
        self.cases.iter().filter(|case| case.outcome == outcome).count()
    }
}

struct Failure {
    end: Option<End>,
    advice: String,
}

/// The runs of tests that failed, by the ids of their actions.
#[derive(Default)]
pub struct Failures(foldhash::HashMap<Digest, Failure>);

impl Failures {
    /// Tells whether `report` is of a test's own action, which the verdict will speak for.
    pub fn note(&mut self, graph: &Graph, report: &Report, workspace: &Path, sandbox: &Sandbox) -> bool {
        let step = graph.step(report.visit.step);
        if step.may_fail().is_some() && matches!(report.visit.fate, Fate::Failed | Fate::Tolerated) {
            let cause =
                format!("= {}{}", transcript::cause(report), transcript::advice(graph, report, workspace, sandbox));
            self.0.insert(step.id, Failure { end: report.end, advice: cause.replace("\n  ", "\n") });
        }
        step.may_fail().is_some() && (report.visit.uncached.is_none() || runs_in_place(graph, step))
    }
}

/// The actions that run `test` or sum its runs up, in order: those that may fail, without what they test.
pub fn own_actions(graph: &Graph, test: &Requested) -> Vec<StepId> {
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

/// The output `path` of an action, if that has finished.
pub fn output_of(build: &Build, id: StepId, path: &str) -> Option<Object> {
    let step = build.graph.step(id);
    let index = build.graph.output_paths(step).position(|output| output == path)?;
    build.is_finished(id).then(|| build.state.objects[step.outputs()][index])
}

/// Which tests have their logs read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Logs {
    OfFailures,
    All,
}

/// Sorted by name. Paths in logs are shown from the working folder in `workspace`.
pub fn of_all(built: &Built, failures: &Failures, logs: Logs, workspace: &Path) -> Result<Vec<Verdict>> {
    let graph = &built.build.graph;
    let ran = built.build.visits.iter().filter(|visit| visit.ran()).map(|visit| visit.step);
    let ran: foldhash::HashSet<StepId> = ran.collect();
    let actions: Vec<Vec<StepId>> = graph.requested.iter().map(|test| own_actions(graph, test)).collect();
    let mut verdicts = Vec::new();
    for ((test, actions), name) in graph.requested.iter().zip(&actions).zip(names(graph, &actions)) {
        let test = Test { built, failures, workspace, actions, stage: stage_of(built.build, test, true) };
        let status = test.status()?;
        let has_log = status != Status::NotBuilt && (logs == Logs::All || status != Status::Pass);
        let log =
            |name, printed: fn(&Record) -> Object| if has_log { test.log(name, printed) } else { Ok(String::new()) };
        let mut selection = Selection::default();
        verdicts.push(Verdict {
            cached: !actions.is_empty() && !actions.iter().any(|id| ran.contains(id)),
            seconds: test.records().fold(0.0, |sum, record| sum + record.run.seconds),
            stdout: log("stdout", |record| record.run.stdout)?,
            stderr: log("stderr", |record| record.run.stderr)?,
            cause: actions.iter().find_map(|id| test.failure(*id)).map(|it| it.advice.clone()).unwrap_or_default(),
            cases: test.cases(&name, &mut selection)?,
            selection,
            name,
            status,
        });
    }
    verdicts.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(verdicts)
}

/// One test of a build that has ended.
struct Test<'a> {
    built: &'a Built<'a>,
    failures: &'a Failures,
    workspace: &'a Path,
    /// See [`own_actions`].
    actions: &'a [StepId],
    stage: BTreeMap<&'static str, ArtifactId>,
}

impl Test<'_> {
    fn failure(&self, id: StepId) -> Option<&Failure> {
        self.failures.0.get(&self.built.build.graph.step(id).id)
    }

    fn records(&self) -> impl Iterator<Item = &Record> {
        self.actions.iter().map(|id| &self.built.build.state.records[id.index()])
    }

    fn variable(&self, id: StepId, name: &str) -> Option<&'static str> {
        let graph = &self.built.build.graph;
        graph.pairs(graph.step(id).env).find(|entry| entry.0 == name).map(|entry| entry.1)
    }

    /// The uncached actions, grouped by the run that they belong to. A sharded run has several.
    fn repeated_runs(&self) -> Vec<Vec<StepId>> {
        let mut runs: BTreeMap<_, Vec<StepId>> = BTreeMap::new();
        for id in self.actions.iter().filter(|id| self.built.build.graph.step(**id).no_cache()) {
            // Other rule sets may not number their runs, and then each action is one.
            runs.entry(self.variable(*id, RUN_NUMBER).ok_or(*id)).or_default().push(*id);
        }
        runs.into_values().collect()
    }

    /// A file of the test's report, or else of the last action that failed.
    fn file(&self, path: &str) -> Option<Object> {
        let build = self.built.build;
        let staged = self.stage.get(path).filter(|artifact| build.is_built(**artifact)).map(|it| build.object(*it));
        let shown = || self.actions.iter().rfind(|id| self.failure(**id).is_some()).or(self.actions.last());
        staged.or_else(|| output_of(build, *shown()?, path)).filter(|object| !object.is_tree())
    }

    fn status(&self) -> Result<Status> {
        let build = self.built.build;
        let failed: Vec<_> = self.actions.iter().filter_map(|id| self.failure(*id)).collect();
        // Not every rule set sums repeated runs up, so they are looked at one by one too.
        let runs = self.repeated_runs();
        let has_passed = |id: &StepId| build.is_finished(*id) && self.failure(*id).is_none();
        let passes = runs.iter().filter(|run| run.iter().all(has_passed)).count();
        let result = self.file("result").map(|file| transcript::excerpt(&file, &self.built.materials)).transpose()?;
        Ok(match result.as_deref().map(str::trim) {
            _ if failed.iter().any(|failure| failure.end == Some(End::TimedOut)) => Status::Timeout,
            Some("FLAKY") => Status::Flaky,
            _ if (1..runs.len()).contains(&passes) => Status::Flaky,
            Some("FAIL") => Status::Fail,
            _ if !failed.is_empty() || self.stage.values().any(|artifact| build.depends_on_failure(*artifact)) => {
                Status::Fail
            }
            _ if self.stage.values().all(|artifact| build.is_built(*artifact)) => Status::Pass,
            _ => Status::NotBuilt,
        })
    }

    fn with_real_paths(&self, text: &str) -> String {
        let graph = &self.built.build.graph;
        let rewrite = |id: &StepId| RealPaths::new(graph, graph.step(*id), self.workspace).rewrite(text);
        self.actions.first().filter(|_| !text.is_empty()).map_or_else(|| text.to_owned(), rewrite)
    }

    /// The report's file `name`, and what the actions themselves `printed`.
    fn log(&self, name: &str, printed: fn(&Record) -> Object) -> Result<String> {
        const MAX_PARTS: usize = 3;
        // Among many runs, what the failed ones printed comes first.
        let mut records: Vec<_> = self.actions.iter().zip(self.records()).collect();
        records.sort_by_key(|(id, _)| self.failure(**id).is_none());
        let printed = records.into_iter().map(|(_, record)| printed(record));
        let mut parts: Vec<_> = self.file(name).into_iter().chain(printed).filter(|log| log.size() > 0).collect();
        parts.dedup();
        let texts = parts.iter().take(MAX_PARTS).map(|part| transcript::excerpt(part, &self.built.materials));
        Ok(self.with_real_paths(&texts.collect::<tenon_store::Result<Vec<_>>>()?.join("\n")))
    }

    /// The cases of all shards. Of repeated runs it takes one, which has failed if any has.
    fn cases(&self, name: &str, selection: &mut Selection) -> Result<Vec<Case>> {
        let runs = self.repeated_runs();
        let failed = runs.iter().find(|run| run.iter().any(|id| self.failure(*id).is_some()));
        let run = failed.or(runs.first()).map_or(self.actions, Vec::as_slice);
        let shards: Vec<StepId> =
            run.iter().copied().filter(|id| self.variable(*id, "TEST_SHARD_INDEX").is_some()).collect();
        let mut cases = Vec::new();
        for id in if shards.is_empty() { run } else { &shards } {
            let read = |path| -> Result<Option<String>> {
                let is_usable = |file: &Object| !file.is_tree() && (1..=MAX_REPORT_BYTES).contains(&file.size());
                let file = output_of(self.built.build, *id, path).filter(is_usable);
                let bytes = file.map(|file| self.built.materials.read(&file)).transpose()?;
                Ok(bytes.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()))
            };
            match read("test.xml")?.map(|xml| cases::from_xml(&xml)) {
                Some(Ok(found)) => cases.extend(found),
                Some(Err(cause)) => log::warn(&format!("the XML report of {name} cannot be read: {cause}")),
                None => {
                    let stdout = read("stdout")?.unwrap_or_default();
                    selection.add(&stdout);
                    cases.extend(cases::from_libtest(&stdout));
                }
            }
        }
        cases.iter_mut().for_each(|case| case.message = self.with_real_paths(&case.message));
        Ok(cases)
    }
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
