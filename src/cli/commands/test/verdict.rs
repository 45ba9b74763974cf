//! Reading from a build how each test went.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use foldhash::{HashMap, HashSet};
use serde_json::Value as Json;

use super::cases::{self, Case, Outcome, Selection};
use super::choice::is_test;
use super::repeat::RUN_NUMBER;
use crate::build::{Built, Result};
use crate::cli::commands::build::stage_of;
use crate::cli::term::real_paths::RealPaths;
use crate::cli::term::{log, transcript};
use tenon_action::job::{End, runs_in_place};
use tenon_base::text::printable;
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
    /// It has passed when `--retries` ran it again.
    Retried,
}

impl Status {
    pub fn word(self) -> &'static str {
        ["PASS", "FAIL", "FLAKY", "TIMEOUT", "NOT BUILT", "SKIP", "FLAKY"][self as usize]
    }

    pub fn is_success(self) -> bool {
        matches!(self, Status::Pass | Status::Skip | Status::Retried)
    }
}

#[derive(Clone)]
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
    /// The verdict on a target that has not come as far as a test's run, with the `cause` of that.
    pub fn not_built(name: &str, cause: &str) -> Verdict {
        Verdict {
            name: name.to_owned(),
            status: Status::NotBuilt,
            cached: false,
            seconds: 0.0,
            stdout: String::new(),
            stderr: String::new(),
            cause: format!("= {cause}"),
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
pub struct Failures {
    last: HashMap<Digest, Failure>,
    /// For an action that has passed on a retry: how it failed before, with the logs of that run.
    earlier: HashMap<Digest, (String, Vec<Object>)>,
}

impl Failures {
    /// Tells whether `report` is of a test's own action, which the verdict will speak for.
    pub fn note(&mut self, graph: &Graph, report: &Report, workspace: &Path, sandbox: &Sandbox) -> bool {
        let step = graph.step(report.visit.step);
        if let Some(message) = step.may_fail().map(|message| graph.text(message))
            && matches!(report.visit.fate, Fate::Failed | Fate::Tolerated)
        {
            // The line of the verdict says as much as the default message, and as that of the embedded rules.
            let is_plain = message == "action failed"
                || message.starts_with("test ")
                    && message.ends_with(" failed")
                    && graph.text(graph.origin(step).rule).starts_with("@rules//");
            let message = if is_plain { String::new() } else { format!("{}: ", printable(message)) };
            let advice = transcript::advice(graph, report, workspace, sandbox);
            let cause = format!("= {message}{}{advice}", transcript::cause(report));
            self.last.insert(step.id, Failure { end: report.end, advice: cause.replace("\n  ", "\n") });
        }
        if let Some(failure) = &report.earlier_failure {
            let outputs = graph.output_paths(step).zip(&failure.outputs);
            let logs = outputs.filter(|(path, _)| matches!(*path, "stdout" | "stderr")).map(|(_, log)| *log);
            let logs = logs.chain([failure.record.run.stdout, failure.record.run.stderr]).collect();
            let has_failed_by_result = failure.visit.fate == Fate::Succeeded;
            let cause =
                if has_failed_by_result { "its result was FAIL".to_owned() } else { transcript::cause(failure) };
            self.earlier.insert(step.id, (format!("= before it passed, {cause}"), logs));
        }
        step.may_fail().is_some()
            && (report.visit.uncached.is_none() || report.earlier_failure.is_some() || runs_in_place(graph, step))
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

/// The verdicts on the targets that are no tests and have failed, so that a report does not look clean.
pub fn of_others(built: &Built) -> Vec<Verdict> {
    let graph = &built.build.graph;
    let is_built = |target: &Requested| graph.artifacts(target).iter().all(|edge| built.build.is_built(edge.artifact));
    let failed = graph.requested.iter().filter(|target| !is_test(graph, target) && !is_built(target));
    failed
        .map(|target| Verdict::not_built(graph.text(target.label), "it is no test, and has failed to build"))
        .collect()
}

/// Reads the verdicts of one build after another.
pub struct Reader<'a> {
    logs: Logs,
    /// Paths in logs are shown from the working folder in it.
    workspace: &'a Path,
    /// These two have an item for each target of the graph. See [`own_actions`].
    names: Vec<String>,
    actions: Vec<Vec<StepId>>,
    /// The targets whose verdicts may be known once a step has ended.
    waiting: HashMap<StepId, Vec<usize>>,
    /// The steps that have run, as far as the first `visits_read` visits tell.
    ran: HashSet<StepId>,
    visits_read: usize,
    known: HashMap<usize, Verdict>,
    /// The id of the graph that all this is about.
    graph: Digest,
}

impl<'a> Reader<'a> {
    pub fn new(logs: Logs, workspace: &'a Path) -> Reader<'a> {
        let (names, actions, waiting, ran, known, graph) = Default::default();
        Reader { logs, workspace, names, actions, waiting, ran, visits_read: 0, known, graph }
    }

    fn begin(&mut self, graph: &Graph) {
        *self = Reader { graph: graph.id, ..Reader::new(self.logs, self.workspace) };
        self.actions = graph.requested.iter().map(|test| own_actions(graph, test)).collect();
        self.names = names(graph, &self.actions);
        for (at, test) in graph.requested.iter().enumerate().filter(|(_, test)| is_test(graph, test)) {
            let edges = graph.artifacts(test).iter().chain(graph.runfiles(test));
            let last =
                edges.filter_map(
                    |edge| if let Producer::Step(id) = graph.producer(edge.artifact) { Some(id) } else { None },
                );
            for id in HashSet::from_iter(last.chain(self.actions[at].iter().copied())) {
                self.waiting.entry(id).or_default().push(at);
            }
        }
    }

    fn read(&mut self, built: &Built, failures: &Failures, at: usize, is_over: bool) -> Result<Option<Verdict>> {
        let (build, actions) = (built.build, &self.actions[at]);
        let stage = stage_of(build, &build.graph.requested[at], true);
        let test = Test { built, failures, workspace: self.workspace, actions, stage };
        // An action that has timed out leaves no report.
        let has_failed_outright =
            matches!(actions[..], [only] if !build.is_finished(only) && test.failure(only).is_some());
        if !is_over && !has_failed_outright && !test.stage.values().all(|artifact| build.is_built(*artifact)) {
            return Ok(None);
        }
        let visits = &build.visits[std::mem::replace(&mut self.visits_read, build.visits.len())..];
        self.ran.extend(visits.iter().filter(|visit| visit.ran()).map(|visit| visit.step));
        test.verdict(&self.names[at], self.logs, actions.iter().any(|id| self.ran.contains(id))).map(Some)
    }

    /// The verdicts that `step` has settled or, without one, those that are known from the start, sorted by name.
    pub fn newly_known(&mut self, built: &Built, failures: &Failures, step: Option<StepId>) -> Vec<Verdict> {
        let graph = &built.build.graph;
        let candidates = step.map_or_else(
            || Vec::from_iter((0..graph.requested.len()).filter(|at| is_test(graph, &graph.requested[*at]))),
            |step| self.waiting.remove(&step).unwrap_or_default(),
        );
        if step.is_none() {
            self.begin(graph);
        }
        let mut found = Vec::new();
        for at in candidates {
            // An error comes again when the build has ended, and is dealt with then.
            if !self.known.contains_key(&at)
                && let Ok(Some(verdict)) = self.read(built, failures, at, false)
            {
                found.push(self.known.entry(at).or_insert(verdict).clone());
            }
        }
        found.sort_by(|a, b| a.name.cmp(&b.name));
        found
    }

    /// The verdicts of a build that has ended, sorted by name.
    pub fn all(&mut self, built: &Built, failures: &Failures) -> Result<Vec<Verdict>> {
        let (graph, mut verdicts) = (&built.build.graph, Vec::new());
        if self.graph != graph.id || built.build.visits.is_empty() {
            self.begin(graph);
        }
        for at in (0..graph.requested.len()).filter(|at| is_test(graph, &graph.requested[*at])) {
            verdicts.extend(
                self.known.remove(&at).map_or_else(|| self.read(built, failures, at, true), |it| Ok(Some(it)))?,
            );
        }
        verdicts.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(verdicts)
    }
}

/// One test whose actions have ended.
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
        self.failures.last.get(&self.built.build.graph.step(id).id)
    }

    fn earlier_failure(&self) -> Option<&(String, Vec<Object>)> {
        self.actions.iter().find_map(|id| self.failures.earlier.get(&self.built.build.graph.step(*id).id))
    }

    fn verdict(&self, name: &str, logs: Logs, has_run: bool) -> Result<Verdict> {
        let (status, mut selection) = (self.status()?, Selection::default());
        let has_log =
            status != Status::NotBuilt && (logs == Logs::All || !matches!(status, Status::Pass | Status::Skip));
        let log =
            |name, printed: fn(&Record) -> Object| if has_log { self.log(name, printed) } else { Ok(String::new()) };
        let (stdout, stderr, cause) = match self.earlier_failure().filter(|_| status == Status::Retried) {
            Some((cause, logs)) => (self.joined(logs.iter().copied())?, String::new(), Some(cause)),
            None if has_log && self.has_parts() => (self.logs_of_parts(logs)?, String::new(), None),
            None => (
                log("stdout", |record| record.run.stdout)?,
                log("stderr", |record| record.run.stderr)?,
                self.actions.iter().find_map(|id| self.failure(*id)).map(|failure| &failure.advice),
            ),
        };
        Ok(Verdict {
            name: name.to_owned(),
            status,
            cached: !self.actions.is_empty() && !has_run,
            seconds: self.records().fold(0.0, |sum, record| sum + record.run.seconds),
            stdout,
            stderr,
            cause: cause.cloned().unwrap_or_default(),
            cases: self.cases(name, &mut selection)?,
            selection,
        })
    }

    /// Whether its actions each test something else, with none that sums them up or repeats another.
    fn has_parts(&self) -> bool {
        let graph = &self.built.build.graph;
        let follows_another =
            |id: &StepId| graph.dependencies(graph.step(*id)).any(|other| self.actions.binary_search(&other).is_ok());
        let is_one_of_many =
            |id: &StepId| [RUN_NUMBER, "TEST_SHARD_INDEX"].iter().any(|name| self.variable(*id, name).is_some());
        let has_summary = self.stage.contains_key("result") && self.actions.iter().any(follows_another);
        self.actions.len() > 1 && !has_summary && !self.actions.iter().any(is_one_of_many)
    }

    /// The log of each action that has failed, with the cause. With all `logs`, the others follow under their names.
    fn logs_of_parts(&self, logs: Logs) -> Result<String> {
        const MOST_SHOWN: usize = 100;
        let (build, mut lines) = (self.built.build, Vec::new());
        let has_failed = |id: &StepId| self.failure(*id).is_some() || self.result_of(*id).as_deref() == Some("FAIL");
        let mut shown = Vec::from_iter(self.actions.iter().copied().filter(|id| logs == Logs::All || has_failed(id)));
        shown.sort_by_key(|id| (!has_failed(id), build.graph.step(*id).subtask));
        for &id in shown.iter().take(MOST_SHOWN) {
            let (step, run) = (build.graph.step(id), &build.state.records[id.index()].run);
            let parts =
                [output_of(build, id, "stdout"), Some(run.stdout), output_of(build, id, "stderr"), Some(run.stderr)];
            let paths = RealPaths::new(&build.graph, step, self.workspace);
            lines.push(format!("From {}:", transcript::name(&build.graph, step)));
            for part in parts.into_iter().flatten().filter(|part| part.size() > 0 && !part.is_tree()) {
                lines.push(paths.rewrite(&transcript::excerpt(&part, self.built.materials)?));
            }
            lines.extend(self.failure(id).map(|failure| paths.rewrite(&failure.advice)));
        }
        lines.extend((shown.len() > MOST_SHOWN).then(|| format!("= {} more are not shown", shown.len() - MOST_SHOWN)));
        Ok(lines.join("\n"))
    }

    /// The word in the output `result` of an action.
    fn result_of(&self, id: StepId) -> Option<String> {
        let file = output_of(self.built.build, id, "result").filter(|file| !file.is_tree())?;
        Some(transcript::excerpt(&file, self.built.materials).ok()?.trim().to_owned())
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
        let result = self.file("result").map(|file| transcript::excerpt(&file, self.built.materials)).transpose()?;
        let words = Vec::from_iter(self.actions.iter().map(|id| self.result_of(*id).unwrap_or_default()));
        Ok(match result.as_deref().map(str::trim) {
            _ if failed.iter().any(|failure| failure.end == Some(End::TimedOut)) => Status::Timeout,
            Some("FLAKY") => Status::Flaky,
            _ if (1..runs.len()).contains(&passes) => Status::Flaky,
            Some("FAIL") => Status::Fail,
            _ if words.iter().any(|word| word == "FAIL") => Status::Fail,
            _ if !failed.is_empty() || self.stage.values().any(|artifact| build.depends_on_failure(*artifact)) => {
                Status::Fail
            }
            _ if !self.stage.values().all(|artifact| build.is_built(*artifact)) => Status::NotBuilt,
            _ if self.earlier_failure().is_some() => Status::Retried,
            _ if !words.is_empty() && words.iter().all(|word| word == "SKIP") => Status::Skip,
            _ => Status::Pass,
        })
    }

    fn with_real_paths(&self, text: &str) -> String {
        let graph = &self.built.build.graph;
        let rewrite = |id: &StepId| RealPaths::new(graph, graph.step(*id), self.workspace).rewrite(text);
        self.actions.first().filter(|_| !text.is_empty()).map_or_else(|| text.to_owned(), rewrite)
    }

    /// The report's file `name`, and what the actions themselves `printed`.
    fn log(&self, name: &str, printed: fn(&Record) -> Object) -> Result<String> {
        // Among many runs, what the failed ones printed comes first.
        let mut records: Vec<_> = self.actions.iter().zip(self.records()).collect();
        records.sort_by_key(|(id, _)| self.failure(**id).is_none());
        let printed = records.into_iter().map(|(_, record)| printed(record));
        self.joined(self.file(name).into_iter().chain(printed))
    }

    fn joined(&self, logs: impl Iterator<Item = Object>) -> Result<String> {
        const MAX_PARTS: usize = 3;
        let mut parts: Vec<_> = logs.filter(|log| log.size() > 0).collect();
        parts.dedup();
        let texts = parts.iter().take(MAX_PARTS).map(|part| transcript::excerpt(part, self.built.materials));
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
                Some(Ok(found)) => {
                    selection.add_report(&found);
                    cases.extend(found)
                }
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
