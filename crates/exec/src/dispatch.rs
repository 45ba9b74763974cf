//! Getting the outputs of one step with the help of servers, or finding that it has to run here.

use super::Report;
use super::journal::Fate;
use super::lookup::{Basis, Found, Lookup};
use super::runner::{Location, StepRunner, Task};
use tenon_action::cache::{self, Entry, Miss, Run};
use tenon_action::job::{Job, RunError};
use tenon_remote::settings::Versus;
use tenon_remote::{Answer, Endpoint, Fault, Offered, Remote};
use tenon_store::Object;

pub(super) enum Dispatched {
    Done(Report),
    /// The action has to run on this machine, where its inputs now are, or have its effects restored there.
    Here(Lookup),
}

/// The entry for a success that an executor had in its cache.
fn entry_of(Answer { outcome, seconds, .. }: Answer) -> Result<Entry, Miss> {
    let run = Run {
        host_facts: Object::default(),
        stdout: outcome.stdout,
        stderr: outcome.stderr,
        seconds: seconds.unwrap_or_default(),
        isolation: Run::ON_SERVER,
    };
    Ok(Entry { run, outputs: outcome.outputs.map_err(|_| Miss::Lost)?, reads: None })
}

impl StepRunner<'_> {
    pub fn dispatch(&self, mut task: Task) -> Result<Dispatched, RunError> {
        let step = self.graph.step(task.id);
        let Some(remote) = self.engine.remote.as_deref().filter(|_| step.is_action()) else {
            return self.run_here(task, None, &|_| {}).map(Dispatched::Done);
        };
        let start = self.began.elapsed();
        let job = self.job(&mut task);
        if let Some(executor) = remote.executor(&job)
            && let Some(report) = self.try_executor(remote, executor, &mut task, &job)?
        {
            return Ok(Dispatched::Done(report));
        }
        let mut lookup = self.look_up_here(&mut task, &job)?;
        if remote.settings().versus.is_some() {
            self.look_up_versus(remote, &job, &mut lookup)?;
        } else if lookup.cacheable && job.lasting_folder().is_none() {
            self.exchange_with_shared(remote, &job, &mut lookup)?;
        }
        if job.in_place || job.uses_build_folder() {
            return Ok(Dispatched::Here(lookup));
        }
        if let Some(report) = self.hit(task.id, &lookup, start) {
            return Ok(Dispatched::Done(report));
        }
        remote.gather(&job.inputs.iter().map(|input| input.1).collect::<Vec<_>>(), self.materials)?;
        Ok(Dispatched::Here(lookup))
    }

    /// Gives `None` if `executor` is down and its actions are to run here.
    fn try_executor(
        &self,
        remote: &Remote,
        executor: &Endpoint,
        task: &mut Task,
        job: &Job,
    ) -> Result<Option<Report>, RunError> {
        let problem = match self.run_at(remote, executor, task, job) {
            Ok(report) => return Ok(Some(report)),
            Err(tenon_remote::Error::Store(tenon_store::Error::Refused(problem))) => problem,
            Err(error @ tenon_remote::Error::Fault(Fault::Down(_))) if executor.is_given_up() => {
                if remote.falls_back(executor, &error) {
                    return Ok(None);
                }
                let help = "check the address and the server, or pass --remote-fallback to run its actions here";
                return Err(RunError::Environment(format!("{error}\n  = help: {help}")));
            }
            Err(
                error @ (tenon_remote::Error::Store(_) | tenon_remote::Error::Fault(Fault::Cancelled | Fault::Down(_))),
            ) => {
                return Err(error.into());
            }
            Err(error) => format!("the server cannot run it: {error}"),
        };
        let mut report = Report::refused(task.id, cache::declared_key(&executor.salt, job), problem);
        report.visit.server = Some(executor.address().to_string());
        Ok(Some(report))
    }

    /// Fills a miss of the local cache from the shared one, or offers that one a hit.
    fn exchange_with_shared(&self, remote: &Remote, job: &Job, lookup: &mut Lookup) -> tenon_remote::Result<()> {
        if let Ok(found) = &lookup.found {
            if found.basis != Basis::LastBuild && job.is_shareable() {
                found.keys(lookup.declared_key).for_each(|key| remote.share(key, found.entry.clone(), Offered::Old));
            }
            return Ok(());
        }
        let Some(server) = remote.settings().cache.as_ref().map(ToString::to_string) else { return Ok(()) };
        let cache = self.cache();
        let holds = |run: &Run| cache.conditions_hold(run, job, &mut Default::default());
        let key = job.clean_form().map_or(lookup.declared_key, |clean| cache::declared_key(&lookup.salt, &clean));
        let declared = remote.find_shared(None, &[key], job, |_| true, holds)?;
        self.adopt(job, lookup, declared, Basis::DeclaredKey, &server)?;
        let weak_keys = cache.weak_keys(job, &lookup.salt);
        if lookup.found.is_err() && !weak_keys.is_empty() {
            let by_read_set = remote.find_shared(None, &weak_keys, job, cache.matcher(job), holds)?;
            self.adopt(job, lookup, by_read_set, Basis::ReadSet, &server)?;
        }
        Ok(())
    }

    /// Takes what `server` had for a miss into the local cache.
    fn adopt(
        &self,
        job: &Job,
        lookup: &mut Lookup,
        answer: Result<Entry, Miss>,
        basis: Basis,
        server: &str,
    ) -> tenon_store::Result<()> {
        match answer {
            Ok(entry) => {
                let weak_key = self.cache().weak_key_of(job, &lookup.salt, &entry);
                let found = Found { entry, basis, weak_key, server: Some(server.to_owned()) };
                self.cache().insert(found.keys(lookup.declared_key), &found.entry)?;
                lookup.found = Ok(found);
            }
            Err(miss) if matches!(lookup.found, Err(Miss::Unknown)) => lookup.found = Err(miss),
            Err(_) => {}
        }
        Ok(())
    }

    /// Replaces what `lookup` found by the result that `rebuild --vs` is to compare with. Nothing is kept of such a
    /// build, since its actions are given the outputs of another executor.
    fn look_up_versus(&self, remote: &Remote, job: &Job, lookup: &mut Lookup) -> tenon_remote::Result<()> {
        if !std::mem::take(&mut lookup.cacheable) {
            return Ok(());
        }
        let entry = match remote.versus() {
            None => self.cache().look_up(job, &self.salt, None).found.map(|found| found.entry),
            Some(_) if job.runs_only_here() => Err(Miss::Unknown),
            Some(server) => match remote.submission(server, job, self.materials)?.look_up()? {
                Some(answer) => entry_of(answer),
                // The question is what another host or sandbox makes, so any entry will do.
                None => {
                    let key = cache::declared_key(&self.salt, job);
                    remote.find_shared(Some(server), &[key], job, |_| true, |_| Ok(()))?
                }
            },
        };
        let basis = Basis::OtherExecutor;
        lookup.found = entry.map(|entry| Found { entry, basis, weak_key: None, server: None });
        Ok(())
    }

    /// Does all of an action through `executor`.
    fn run_at(&self, remote: &Remote, executor: &Endpoint, task: &mut Task, job: &Job) -> tenon_remote::Result<Report> {
        let start = self.began.elapsed();
        let address = executor.address().as_str();
        let mut lookup = self.look_up(task, job, &executor.salt);
        if let Some(report) = self.hit(task.id, &lookup, start) {
            return Ok(report);
        }
        let mut submission = remote.submission(executor, job, self.materials)?;
        let is_elsewhere = |versus: &Versus| !matches!(versus, Versus::Server(at) if at == executor.address());
        if remote.settings().versus.as_ref().is_some_and(is_elsewhere) {
            self.look_up_versus(remote, job, &mut lookup)?;
        } else if lookup.cacheable && lookup.found.is_err() {
            let mut answer =
                submission.look_up()?.ok_or(if submission.is_stale() { Miss::Lost } else { Miss::Unknown });
            if let Ok(answer) = &mut answer {
                self.engine.mask(job, &mut answer.outcome, self.materials)?;
            }
            self.adopt(job, &mut lookup, answer.and_then(entry_of), Basis::DeclaredKey, address)?;
            if let Some(report) = self.hit(task.id, &lookup, start) {
                return Ok(report);
            }
        }
        let mut report = self.with_retries(task.id, || {
            self.observer.started(task.id, Some(address));
            let start = self.began.elapsed();
            let mut answer = submission.execute(lookup.cacheable && lookup.found.is_err())?;
            self.engine.mask(job, &mut answer.outcome, self.materials)?;
            let location = Location::Server { address, thread: task.thread };
            let mut report = self.report(task.id, lookup.declared_key, answer.outcome, location, start);
            // The time in the server's queue says nothing of the action.
            report.record.run.seconds = answer.seconds.unwrap_or(report.record.run.seconds);
            if answer.cached {
                report.visit.fate = Fate::Cached;
            }
            Ok::<_, tenon_remote::Error>(report)
        })?;
        self.keep(job, &lookup, &mut report)?;
        Ok(report)
    }
}
