//! Getting the outputs of one step: from the last build, from the cache, or by running it here.

use std::time::{Duration, Instant};

use super::journal::{Fate, Visit};
use super::lookup::{Basis, Cache, Keys, LastResult, Lookup};
use super::slots::Needs;
use super::state::{Record, Trust};
use super::trees::make_tree;
use super::{Engine, Materials, Observer, Options, Preparation, Report, Rerun, Steward};
use tenon_action::cache::{Entry, Miss, Run};
use tenon_action::isolation::Isolation;
use tenon_action::job::{End, Job, Outcome, RunError};
use tenon_action::reads::{Inputs, ReadSet};
use tenon_graph::{Graph, StepId};
use tenon_remote::Offered;
use tenon_sandbox::Announce;
use tenon_store::{Blobs, Digest, Object};

pub(super) struct StepRunner<'a> {
    pub engine: &'a Engine,
    pub graph: &'a Graph,
    pub materials: &'a Materials,
    pub options: &'a Options,
    pub observer: &'a dyn Observer,
    pub steward: Option<&'a dyn Steward>,
    /// A hash of the sandbox settings, mixed into every local key.
    pub salt: Digest,
    /// Whether the shared cache is offered the results of unchanged actions too.
    pub offering: bool,
    pub began: Instant,
}

/// A step whose inputs are there.
pub(super) struct Task<'a> {
    pub id: StepId,
    pub inputs: Vec<(&'a str, Object)>,
    /// Its result in the last build, if that could be cached.
    pub last: Option<LastResult>,
    /// The number of the thread that has it, in its lane.
    pub thread: usize,
}

/// Where an action ran.
#[derive(Clone, Copy)]
pub(super) enum Location<'a> {
    Local { slot: usize, isolation: Isolation },
    Server { address: &'a str, thread: usize },
}

impl StepRunner<'_> {
    pub fn cache(&self) -> Cache<'_> {
        Cache { engine: self.engine, blobs: self.materials, verify: self.options.verify }
    }

    /// The action of `task`, which gives up its inputs.
    pub fn job<'a, 't: 'a>(&'a self, task: &mut Task<'t>) -> Job<'a> {
        let step = self.graph.step(task.id);
        let timeout = self.options.timeout_of(step, self.engine).or_else(|| self.steward?.timeout(task.id));
        let job = self.engine.supply(Job::new(self.graph, step, std::mem::take(&mut task.inputs), timeout));
        Job { no_cache: job.no_cache || self.steward.is_some_and(|steward| !steward.is_cacheable(task.id)), ..job }
    }

    /// The report of the step `id`, if the front end has found that it ends before it starts.
    pub fn prepare(&self, id: StepId) -> Option<Report> {
        let steward = self.steward?;
        match if self.graph.step(id).is_action() { steward.prepare(id) } else { Preparation::Needless } {
            Preparation::Ready => None,
            Preparation::Needless => {
                Some(Report { outputs: vec![Object::default()], ..Report::untouched(id, &Record::default()) })
            }
            Preparation::Impossible(problem) => Some(Report::refused(id, Digest::default(), problem)),
        }
    }

    /// Asks the last build and the local cache for a result made as `salt` says.
    pub fn look_up(&self, task: &mut Task, job: &Job, salt: &Digest) -> Lookup {
        // What is offered to a shared cache needs its read set, which only the cache has.
        self.cache().look_up(job, salt, task.last.take().filter(|_| !self.offering))
    }

    /// Likewise, for a result that is made on this machine. The facts of one may be about the build folder.
    pub fn look_up_here(&self, task: &mut Task, job: &Job) -> tenon_store::Result<Lookup> {
        if job.uses_build_folder() {
            self.engine.sandbox.open_build_folder(&|| self.observer.waiting())?;
        }
        Ok(self.look_up(task, job, &self.salt))
    }

    /// Does all of `task` on this machine, going on from `lookup` if the caches have been asked.
    pub fn run_here(&self, mut task: Task, lookup: Option<Lookup>, announce: Announce) -> Result<Report, RunError> {
        if !self.graph.step(task.id).is_action() {
            return self.tree(&task);
        }
        let start = self.began.elapsed();
        let job = self.job(&mut task);
        let mut lookup = lookup.map_or_else(|| self.look_up_here(&mut task, &job), Ok)?;
        if let Some(mut report) = self.hit(task.id, &lookup, start) {
            if !(job.in_place || job.uses_build_folder()) || self.restore(&job, &mut report)? {
                return Ok(report);
            }
            lookup.found = Err(Miss::Lost);
        }
        let mut report =
            self.with_retries(task.id, || self.execute(task.id, &job, lookup.declared_key, task.thread, announce))?;
        report.leaves_files =
            job.uses_build_folder() && self.engine.sandbox.leaves_files(&job, &report.record.run.host_facts);
        let kept = match self.keep(&job, &lookup, &mut report) {
            // Its work is done, and lies where it is wanted.
            Err(error) if job.in_place => {
                report.visit.uncached = Some(error.to_string());
                None
            }
            kept => kept?,
        };
        if let Some((keys, entry)) = kept
            && let Some(remote) = &self.engine.remote
            && job.is_shareable()
        {
            keys.each().for_each(|key| remote.share(key, entry.clone(), Offered::Fresh));
        }
        Ok(report)
    }

    /// Whether `report` is of a test that has written `FAIL` to its output `result`, whatever its exit code.
    fn says_fail(&self, report: &Report) -> bool {
        const LONGEST_RESULT: u64 = 64;
        let step = self.graph.step(report.visit.step);
        let is_fail = |(path, file): (&str, &Object)| {
            let is_result = path == "result" && !file.is_tree() && file.size() <= LONGEST_RESULT;
            is_result && self.materials.read(file).is_ok_and(|word| word.trim_ascii() == b"FAIL")
        };
        step.may_fail().is_some() && self.graph.output_paths(step).zip(&report.outputs).any(is_fail)
    }

    /// Has a test `run` until it passes, as often as the options allow. Only a pass at the first run is kept.
    pub fn with_retries<E>(&self, id: StepId, mut run: impl FnMut() -> Result<Report, E>) -> Result<Report, E> {
        let has_failed = |report: &Report| {
            report.end.is_some() && matches!(report.visit.fate, Fate::Failed | Fate::Tolerated)
                || self.says_fail(report)
        };
        let mut report = run()?;
        for _ in 0..self.graph.step(id).may_fail().map_or(0, |_| self.options.retries) {
            if !has_failed(&report) || self.engine.is_cancelled() {
                break;
            }
            let earlier = std::mem::replace(&mut report, run()?);
            if !has_failed(&report) {
                report.visit.uncached = Some("it passed only when it ran again".to_owned());
                report.earlier_failure = Some(Box::new(earlier));
            }
        }
        if report.visit.fate == Fate::Succeeded && self.says_fail(&report) {
            report.visit.uncached = Some("its result is FAIL".to_owned());
        }
        Ok(report)
    }

    /// Puts the effects of a hit in place. Gives false, with nothing changed, if the store has lost a part of them.
    fn restore(&self, job: &Job, hit: &mut Report) -> tenon_store::Result<bool> {
        let has_begun = std::cell::Cell::new(false);
        let begin = || {
            has_begun.set(true);
            self.observer.restoring(hit.visit.step);
        };
        let verified =
            [hit.record.run.stdout, hit.record.run.stderr].iter().try_for_each(|log| self.materials.verify(log));
        let (sandbox, facts) = (&self.engine.sandbox, &hit.record.run.host_facts);
        let restored = verified.and_then(|()| match job.in_place {
            true => sandbox.restore(&hit.outputs[0], self.materials, &begin),
            false => sandbox.restore_with_build_folder(job, facts, &hit.outputs, self.materials, &begin),
        });
        hit.leaves_files = !job.in_place && sandbox.leaves_files(job, facts);
        match restored {
            Err(_) if !has_begun.get() => Ok(false),
            // The build must not start again on half of the effects, as it would after a loss.
            Err(error) => Err(tenon_store::Error::Refused(format!("cannot restore what a command made: {error}"))),
            Ok(()) => Ok(true),
        }
    }

    fn tree(&self, Task { id, inputs, .. }: &Task) -> Result<Report, RunError> {
        match make_tree(self.graph.step(*id).kind(), inputs, self.engine, self.materials) {
            Ok(tree) => Ok(Report::new(*id, Record { trust: Trust::CURRENT, ..Record::default() }, vec![tree])),
            Err(tenon_store::Error::Refused(problem)) => Ok(Report::refused(*id, Digest::default(), problem)),
            Err(other) => Err(other.into()),
        }
    }

    /// The report of an action that need not run, if it is one. The look-up began at `start`.
    pub fn hit(&self, id: StepId, lookup: &Lookup, start: Duration) -> Option<Report> {
        let found = lookup.found.as_ref().ok().filter(|_| self.options.rerun == Rerun::None)?;
        let record = Record { key: lookup.declared_key, run: found.entry.run, trust: Trust::CURRENT };
        let mut report = Report::new(id, record, found.entry.outputs.clone());
        report.weak_key = found.weak_key;
        report.visit.start = start.as_secs_f32();
        report.visit.end = self.began.elapsed().as_secs_f32();
        report.visit.server.clone_from(&found.server);
        if found.basis == Basis::ReadSet {
            report.visit.fate = Fate::Spared;
        }
        Some(report)
    }

    /// Keeps the result of a run in the cache, or compares it with the one that was found.
    /// Returns the new entry with its keys, if there is one.
    pub fn keep(&self, job: &Job, lookup: &Lookup, report: &mut Report) -> tenon_store::Result<Option<(Keys, Entry)>> {
        report.visit.miss = lookup.found.as_ref().err().cloned().unwrap_or(Miss::Forced);
        match &lookup.found {
            _ if matches!(report.visit.fate, Fate::Failed | Fate::Tolerated) => {}
            Ok(found) => {
                let trust = if found.basis == Basis::OtherExecutor { Trust::NONE } else { Trust::CURRENT };
                report.record = Record { key: lookup.declared_key, run: found.entry.run, trust };
                report.weak_key = found.weak_key;
                report.rebuilt = Some(std::mem::replace(&mut report.outputs, found.entry.outputs.clone()));
                self.align_names(report)?;
            }
            Err(_) if !lookup.cacheable => report.visit.uncached = None,
            Err(_) if report.visit.uncached.is_some() => {}
            Err(_) => {
                let reads = report.uses.take().and_then(|uses| ReadSet::new(&uses, &Inputs::new(job, self.materials)));
                let entry = Entry { run: report.record.run, outputs: report.outputs.clone(), reads };
                let weak = self.cache().weak_key_of(job, &lookup.salt, &entry);
                let keys = Keys { declared: lookup.declared_key, weak };
                self.cache().insert(keys.each(), &entry)?;
                report.record.trust = Trust::CURRENT;
                report.weak_key = keys.weak;
                return Ok(Some((keys, entry)));
            }
        }
        Ok(None)
    }

    /// Gives the outputs of a rebuild that have the same content the same name, whether tenon or a server named them.
    fn align_names(&self, report: &mut Report) -> tenon_store::Result<()> {
        let Some((remote, rebuilt)) = self.engine.remote.as_ref().zip(report.rebuilt.as_mut()) else { return Ok(()) };
        for (cached, rebuilt) in report.outputs.iter_mut().zip(rebuilt) {
            if remote.same(cached, rebuilt, self.materials)? {
                *rebuilt = *cached;
            } else if let [old, new] = remote.settle(&[*cached, *rebuilt], self.materials)?[..] {
                // Both are about to be shown, to be looked at with `install-cas`.
                (*cached, *rebuilt) = (old, new);
            }
        }
        Ok(())
    }

    fn execute(
        &self,
        id: StepId,
        job: &Job,
        key: Digest,
        thread: usize,
        announce: Announce,
    ) -> Result<Report, RunError> {
        let needs = match self.engine.check_checkout(job).and_then(|()| Needs::of(job)) {
            Ok(needs) => needs,
            Err(problem) => return Ok(Report::refused(id, key, problem)),
        };
        let sandbox = &self.engine.sandbox;
        // What an action in place reads and makes is the same under every sandbox.
        let isolation = if job.in_place || job.uses_build_folder() {
            Isolation::STRONGEST
        } else {
            sandbox.stage_while_probing(job, self.materials);
            sandbox.isolation()?
        };
        let lease = self.engine.slots.acquire(needs, thread).ok_or(RunError::Cancelled)?;
        self.observer.started(id, None);
        let start = self.began.elapsed();
        match sandbox.run(lease.slot, job, self.materials, announce) {
            Err(RunError::Store(tenon_store::Error::Refused(problem))) => Ok(Report::refused(id, key, problem)),
            outcome => {
                let mut outcome = outcome?;
                self.engine.mask(job, &mut outcome, self.materials)?;
                Ok(self.report(id, key, outcome, Location::Local { slot: lease.slot, isolation }, start))
            }
        }
    }

    /// The report of a run that has just ended. `start` counts from the beginning of the build.
    pub fn report(&self, id: StepId, key: Digest, outcome: Outcome, location: Location, start: Duration) -> Report {
        let end = self.began.elapsed();
        let fate = match (outcome.end, &outcome.outputs) {
            (End::Exit(0), Ok(_)) => Fate::Succeeded,
            (_, Ok(_)) if self.graph.step(id).may_fail().is_some() => Fate::Tolerated,
            _ => Fate::Failed,
        };
        let (server, slot, isolation) = match location {
            Location::Local { slot, isolation } if outcome.names_own_folder => (None, slot, isolation.bound().0),
            Location::Local { slot, .. } if outcome.is_as_with_namespaces => (None, slot, Isolation::STRONGEST.0),
            Location::Local { slot, isolation } => (None, slot, isolation.0),
            Location::Server { address, thread } => (Some(address.to_owned()), thread, Run::ON_SERVER),
        };
        let run = Run {
            host_facts: outcome.host_facts.clone().ok().or(outcome.partial_host_facts).unwrap_or_default(),
            stdout: outcome.stdout,
            stderr: outcome.stderr,
            seconds: outcome.elapsed.unwrap_or(end - start).as_secs_f32(),
            isolation,
        };
        let (start, end, exit) = (start.as_secs_f32(), end.as_secs_f32(), outcome.end.status());
        Report {
            visit: Visit {
                step: id,
                fate,
                miss: Miss::Unknown,
                server,
                slot: slot as u32,
                start,
                end,
                exit,
                uncached: outcome.host_facts.err(),
            },
            end: Some(outcome.end),
            problem: outcome.outputs.as_ref().err().cloned(),
            missed: outcome.missed,
            uses: outcome.uses,
            ..Report::new(id, Record { key, run, trust: Trust::NONE }, outcome.outputs.unwrap_or_default())
        }
    }
}
