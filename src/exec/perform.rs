//! Getting the outputs of one step: from the last build, from the cache, or by running it here.

use std::time::{Duration, Instant};

use super::journal::{Fate, Visit};
use super::overlay::overlay;
use super::slots::Needs;
use super::state::{Record, Trust};
use super::{Engine, Materials, Observer, Options, Rerun, Verify};
use crate::action::cache::{self, Entry, Miss, Run};
use crate::action::job::{End, Job, Origin, Outcome, RunError};
use crate::graph::{Graph, Step, StepId, StepKind};
use crate::store::{self, Area, Blobs, Digest, Object};

/// The execution property that, when `"true"`, lets the result of an action that uses the network be cached.
const CACHEABLE: &str = "cacheable";

/// What became of a step.
pub struct Report {
    pub visit: Visit,
    pub record: Record,
    /// Empty if it failed, or was untouched.
    pub outputs: Vec<Object>,
    /// How its command ended, if it ran.
    pub end: Option<End>,
    /// What is wrong apart from that, such as a missing output.
    pub problem: Option<String>,
    /// Why a success could not be cached, although the action is cacheable.
    pub uncached: Option<String>,
    /// See [`crate::action::job::Outcome::missed`].
    pub missed: Vec<String>,
    /// Under [`Rerun::Compare`], if the cache had a result: the outputs of the new run.
    pub rebuilt: Option<Vec<Object>>,
    /// Whether the build passed over it, since none of its inputs had changed.
    pub untouched: bool,
}

impl Report {
    fn new(step: StepId, record: Record, outputs: Vec<Object>) -> Report {
        let visit = Visit {
            step,
            fate: Fate::Cached,
            miss: Miss::Unknown,
            server: None,
            slot: 0,
            start: 0.0,
            end: 0.0,
            exit: 0,
        };
        Report {
            visit,
            record,
            outputs,
            end: None,
            problem: None,
            uncached: None,
            missed: Vec::new(),
            rebuilt: None,
            untouched: false,
        }
    }

    pub(super) fn untouched(step: StepId, record: &Record) -> Report {
        Report { untouched: true, ..Report::new(step, *record, Vec::new()) }
    }

    pub(super) fn refused(step: StepId, key: Digest, problem: String) -> Report {
        let mut report = Report::new(step, Record { key, ..Record::default() }, Vec::new());
        (report.visit.fate, report.problem) = (Fate::Failed, Some(problem));
        report
    }
}

pub(super) struct Performer<'a> {
    pub engine: &'a Engine,
    pub graph: &'a Graph,
    pub materials: &'a Materials,
    pub options: &'a Options,
    pub observer: &'a dyn Observer,
    /// Of the keys of actions that run here.
    pub salt: Digest,
    /// Whether the shared cache is offered the results of unchanged actions too.
    pub offering: bool,
    pub began: Instant,
}

/// A step whose inputs are there.
pub(super) struct Task<'a> {
    pub id: StepId,
    pub inputs: Vec<(&'a str, Object)>,
    /// What the step had last time.
    pub last: Record,
    pub outputs: Vec<Object>,
    /// The number of the thread that has it, in its lane.
    pub thread: usize,
}

/// What the caches have for an action.
pub(super) struct Search {
    pub key: Digest,
    /// Whether a new result is kept under `key`.
    pub cacheable: bool,
    pub found: Result<Entry, Miss>,
    /// The server that `found` is from, or empty.
    pub server: Option<String>,
    /// Whether `found` was made as a result under `key` is, and so is one.
    pub own: bool,
    /// The entries that stand under `key`, if it came to reading them.
    pub older: Vec<Entry>,
    start: f32,
}

impl Search {
    /// Whether `found` is what the action had in the last build.
    pub fn is_unchanged(&self) -> bool {
        self.older.is_empty()
    }
}

/// Where and when an action ran.
pub(super) struct Venue<'a> {
    pub server: Option<&'a str>,
    pub slot: usize,
    pub isolation: u32,
    /// Since the build began.
    pub start: Duration,
}

impl<'a> Job<'a> {
    /// The action `step` of `graph`, given the objects of its inputs.
    pub fn new(graph: &Graph, step: &Step, inputs: Vec<(&'a str, Object)>, timeout: Option<Duration>) -> Job<'a> {
        Job {
            origin: Origin { label: graph.text(graph.origin(step).label), id: step.id },
            command: graph.words(step.command).collect(),
            env: graph.pairs(step.env).collect(),
            cwd: graph.text(step.cwd),
            inputs,
            output_files: graph.words(step.files).collect(),
            output_folders: graph.words(step.folders).collect(),
            properties: graph.pairs(step.properties).collect(),
            timeout: timeout.and_then(|timeout| {
                Duration::try_from_secs_f64(timeout.as_secs_f64() * step.timeout_scaling.max(0.0)).ok()
            }),
        }
    }
}

impl Performer<'_> {
    /// The action of `task`, which gives up its inputs.
    pub fn job<'a>(&self, task: &mut Task<'a>) -> Job<'a> {
        let step = self.graph.step(task.id);
        let timeout = step.may_fail().and(self.options.test_timeout).or(self.options.timeout);
        Job::new(self.graph, step, std::mem::take(&mut task.inputs), timeout)
    }

    /// Does all of `task` on this machine, going on from `search` if the caches have been asked.
    pub fn perform(&self, mut task: Task, search: Option<Search>) -> Result<Report, RunError> {
        let step = self.graph.step(task.id);
        if !step.is_action() {
            return self.tree(&task);
        }
        let job = self.job(&mut task);
        let search = search.unwrap_or_else(|| self.search(&task, &job, &self.salt));
        if let Some(report) = self.hit(&task, &search) {
            return Ok(report);
        }
        let report = self.conclude(&search, self.execute(task.id, &job, search.key, task.thread)?)?;
        if let Some(remote) =
            self.engine.remote.as_ref().filter(|_| search.found.is_err() && report.record.trust == Trust::CURRENT)
        {
            remote.share(search.key, Entry { run: report.record.run, outputs: report.outputs.clone() }, true);
        }
        Ok(report)
    }

    pub fn tree(&self, Task { id, inputs, .. }: &Task) -> Result<Report, RunError> {
        let (id, store) = (*id, &*self.engine.store);
        let tree = match self.graph.step(id).kind() {
            StepKind::Tree => store.put_stage(inputs),
            kind => {
                let layers: Vec<Object> = inputs.iter().map(|input| input.1).collect();
                let lay =
                    |layers: &[Object]| overlay(layers, kind == StepKind::DisjointOverlay, "", self.materials, store);
                match (lay(&layers), &self.engine.remote) {
                    // What seems to conflict may be the same bytes, named once here and once by a server.
                    (Err(store::Error::Refused(_)), Some(remote)) => lay(&remote.settle(&layers, self.materials)?),
                    (laid, _) => laid,
                }
            }
        };
        match tree {
            Ok(tree) if tree.is_tree() => {
                Ok(Report::new(id, Record { trust: Trust::CURRENT, ..Record::default() }, vec![tree]))
            }
            Ok(_) => {
                Ok(Report::refused(id, Digest::default(), "a file cannot be staged as the top of a tree".to_owned()))
            }
            Err(store::Error::Refused(problem)) => Ok(Report::refused(id, Digest::default(), problem)),
            Err(other) => Err(other.into()),
        }
    }

    /// Asks the last build and the local cache for a result made as `salt` says.
    pub fn search(&self, task: &Task, job: &Job, salt: &Digest) -> Search {
        let (store, start) = (&*self.engine.store, self.began.elapsed().as_secs_f32());
        let (key, last) = (cache::declared_key(salt, job), &task.last);
        let cacheable =
            !self.graph.step(task.id).no_cache() && (!job.uses_network() || job.property(CACHEABLE) == Some("true"));
        let (mut found, mut older) = (Err(Miss::Uncacheable), Vec::new());
        if cacheable {
            // Early cut-off: what was rebuilt upstream came out the same.
            let unchanged = (last.trust != Trust::NONE && last.key == key)
                .then(|| Entry { run: last.run, outputs: task.outputs.clone() });
            found = self.choose(unchanged.as_slice(), job);
            if let Err(miss) = found {
                let path = store.path(Area::Actions, &key);
                older = cache::read(&path);
                found =
                    if older.is_empty() { Err(miss) } else { self.choose(&older, job).inspect(|_| store.touch(&path)) };
            }
        }
        Search { key, cacheable, found, server: None, own: true, older, start }
    }

    /// The report of an action that need not run, if it is one.
    pub fn hit(&self, task: &Task, search: &Search) -> Option<Report> {
        let entry = search.found.as_ref().ok().filter(|_| self.options.rerun == Rerun::None)?;
        let record = Record { key: search.key, run: entry.run, trust: Trust::CURRENT };
        let mut report = Report::new(task.id, record, entry.outputs.clone());
        (report.visit.start, report.visit.end) = (search.start, self.began.elapsed().as_secs_f32());
        report.visit.server.clone_from(&search.server);
        Some(report)
    }

    /// Keeps the result of a run in the cache, or compares it with the one that was found.
    pub fn conclude(&self, search: &Search, mut report: Report) -> store::Result<Report> {
        report.visit.miss = search.found.as_ref().err().cloned().unwrap_or(Miss::Forced);
        match &search.found {
            _ if matches!(report.visit.fate, Fate::Failed | Fate::Tolerated) => {}
            Ok(cached) => {
                let trust = if search.own { Trust::CURRENT } else { Trust::NONE };
                report.record = Record { key: search.key, run: cached.run, trust };
                report.rebuilt = Some(std::mem::replace(&mut report.outputs, cached.outputs.clone()));
                self.reconcile(&mut report)?;
            }
            Err(_) if !search.cacheable => report.uncached = None,
            Err(_) if report.uncached.is_none() => {
                let entry = Entry { run: report.record.run, outputs: report.outputs.clone() };
                cache::insert(&self.engine.store, &search.key, &entry, &search.older)?;
                report.record.trust = Trust::CURRENT;
            }
            Err(_) => {}
        }
        Ok(report)
    }

    /// The first of `entries` that is good here and now, or what is wrong with the first.
    fn choose(&self, entries: &[Entry], job: &Job) -> Result<Entry, Miss> {
        let mut first_miss = None;
        for entry in
            entries.iter().filter(|entry| entry.outputs.len() == job.output_files.len() + job.output_folders.len())
        {
            // Otherwise blobs are checked when they are used, and a loss has the build made again, carefully.
            let whole = || {
                self.options.verify == Verify::Stamps
                    || entry.objects().all(|object| self.materials.verify(&object).is_ok())
            };
            match self.engine.vouches(entry.run.isolation, &entry.run.observations) {
                Ok(()) if whole() => return Ok(entry.clone()),
                verdict => first_miss.get_or_insert(verdict.err().unwrap_or(Miss::Lost)),
            };
        }
        Err(first_miss.unwrap_or_default())
    }

    fn execute(&self, id: StepId, job: &Job, key: Digest, thread: usize) -> Result<Report, RunError> {
        let needs = match Needs::of(job) {
            Ok(needs) => needs,
            Err(problem) => return Ok(Report::refused(id, key, problem)),
        };
        let sandbox = &self.engine.sandbox;
        let isolation = sandbox.isolation()?.0;
        let lease = self.engine.slots.acquire(needs, thread).ok_or(RunError::Cancelled)?;
        self.observer.started(id, None);
        let start = self.began.elapsed();
        let outcome = match sandbox.run(lease.slot, job, self.materials) {
            Err(RunError::Store(store::Error::Refused(problem))) => return Ok(Report::refused(id, key, problem)),
            other => other?,
        };
        Ok(self.report(id, key, outcome, Venue { server: None, slot: lease.slot, isolation, start }))
    }

    /// Of a run that has just ended.
    pub fn report(&self, id: StepId, key: Digest, outcome: Outcome, venue: Venue) -> Report {
        let (Venue { server, slot, isolation, start }, end) = (venue, self.began.elapsed());
        let fate = match (outcome.end, &outcome.outputs) {
            (End::Exit(0), Ok(_)) => Fate::Succeeded,
            (_, Ok(_)) if self.graph.step(id).may_fail().is_some() => Fate::Tolerated,
            _ => Fate::Failed,
        };
        let exit = match outcome.end {
            End::Exit(code) => code,
            End::Signal(signal) => 128 + signal,
            End::TimedOut | End::OutOfMemory => 128 + libc::SIGKILL,
        };
        let observations = outcome.observations.clone().unwrap_or_default();
        let run = Run {
            observations,
            stdout: outcome.stdout,
            stderr: outcome.stderr,
            seconds: (end - start).as_secs_f32(),
            isolation,
        };
        let (slot, start, end) = (slot as u32, start.as_secs_f32(), end.as_secs_f32());
        Report {
            visit: Visit {
                step: id,
                fate,
                miss: Miss::Unknown,
                server: server.map(str::to_owned),
                slot,
                start,
                end,
                exit,
            },
            record: Record { key, run, trust: Trust::NONE },
            end: Some(outcome.end),
            problem: outcome.outputs.as_ref().err().cloned(),
            outputs: outcome.outputs.unwrap_or_default(),
            uncached: outcome.observations.err(),
            missed: outcome.missed,
            rebuilt: None,
            untouched: false,
        }
    }
}
