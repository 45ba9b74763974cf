//! Getting the outputs of one step: from the last build, from the cache, or by running it.

use std::time::{Duration, Instant};

use super::cache::{self, Entry, Run};
use super::job::{End, Job, RunError};
use super::journal::{Fate, Miss, Visit};
use super::overlay::overlay;
use super::slots::Needs;
use super::state::{Record, Trust};
use super::{Engine, Materials, Observer, Options, Rerun};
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
    /// See [`super::job::Outcome::missed`].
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
            place: String::new(),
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

    fn refused(step: StepId, key: Digest, problem: String) -> Report {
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
    pub salt: Digest,
    pub began: Instant,
}

impl<'a> Job<'a> {
    /// The action `step` of `graph`, given the objects of its inputs.
    pub fn new(graph: &Graph, step: &Step, inputs: Vec<(&'a str, Object)>, timeout: Option<Duration>) -> Job<'a> {
        Job {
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
    /// `record` and `outputs` are what the step had last time.
    pub fn perform(
        &self,
        id: StepId,
        inputs: Vec<(&str, Object)>,
        record: Record,
        outputs: Vec<Object>,
        thread: usize,
    ) -> Result<Report, RunError> {
        let (step, store) = (self.graph.step(id), &*self.engine.store);
        let tree = match step.kind() {
            StepKind::Action => {
                return self.action(
                    id,
                    &Job::new(
                        self.graph,
                        step,
                        inputs,
                        step.may_fail().and(self.options.test_timeout).or(self.options.timeout),
                    ),
                    record,
                    outputs,
                    thread,
                );
            }
            StepKind::Tree => store.put_stage(&inputs),
            kind => {
                let layers: Vec<Object> = inputs.iter().map(|input| input.1).collect();
                overlay(&layers, kind == StepKind::DisjointOverlay, "", self.materials, store)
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

    fn action(
        &self,
        id: StepId,
        job: &Job,
        last: Record,
        outputs: Vec<Object>,
        thread: usize,
    ) -> Result<Report, RunError> {
        let (store, start) = (&*self.engine.store, self.began.elapsed().as_secs_f32());
        let key = cache::declared_key(&self.salt, job);
        let cacheable =
            !self.graph.step(id).no_cache() && (!job.uses_network() || job.property(CACHEABLE) == Some("true"));
        let path = store.path(Area::Actions, &key);
        let mut entries = Vec::new();
        let mut found = Err(Miss::Uncacheable);
        if cacheable {
            // Early cut-off: what was rebuilt upstream came out the same.
            let unchanged = (last.trust != Trust::NONE && last.key == key).then_some(Entry { run: last.run, outputs });
            found = self.choose(unchanged.as_slice(), job);
            if let Err(miss) = found {
                entries = cache::read(&path);
                found = if entries.is_empty() {
                    Err(miss)
                } else {
                    self.choose(&entries, job).inspect(|_| store.touch(&path))
                };
            }
        }
        let record = |entry: &Entry| Record { key, run: entry.run, trust: Trust::CURRENT };
        if let (Ok(entry), Rerun::None) = (&found, self.options.rerun) {
            let mut report = Report::new(id, record(entry), entry.outputs.clone());
            (report.visit.start, report.visit.end) = (start, self.began.elapsed().as_secs_f32());
            return Ok(report);
        }
        let mut report = self.execute(id, job, key, thread)?;
        report.visit.miss = found.as_ref().err().cloned().unwrap_or(Miss::Forced);
        match found {
            _ if report.visit.fate != Fate::Succeeded => {}
            Ok(cached) => {
                report.record = record(&cached);
                report.rebuilt = Some(std::mem::replace(&mut report.outputs, cached.outputs));
            }
            Err(_) if !cacheable => report.uncached = None,
            Err(_) if report.uncached.is_none() => {
                cache::insert(
                    store,
                    &key,
                    &Entry { run: report.record.run, outputs: report.outputs.clone() },
                    &entries,
                )?;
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
            let whole =
                || !self.options.careful || entry.objects().all(|object| self.materials.verify(&object).is_ok());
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
        self.observer.started(id);
        let start = self.began.elapsed();
        let outcome = match sandbox.run(lease.slot, job, self.materials) {
            Err(RunError::Store(store::Error::Refused(problem))) => return Ok(Report::refused(id, key, problem)),
            other => other?,
        };
        let end = self.began.elapsed();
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
        let (slot, start, end) = (lease.slot as u32, start.as_secs_f32(), end.as_secs_f32());
        Ok(Report {
            visit: Visit { step: id, fate, miss: Miss::Unknown, place: String::new(), slot, start, end, exit },
            record: Record { key, run, trust: Trust::NONE },
            end: Some(outcome.end),
            problem: outcome.outputs.as_ref().err().cloned(),
            outputs: outcome.outputs.unwrap_or_default(),
            uncached: outcome.observations.err(),
            missed: outcome.missed,
            rebuilt: None,
            untouched: false,
        })
    }
}
