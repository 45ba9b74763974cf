//! Getting the outputs of one step with the help of servers, or finding that it has to run here.

use super::journal::Fate;
use super::perform::{Performer, Report, Search, Task, Venue};
use crate::action::cache::{self, Entry, Miss, Run};
use crate::action::isolation::Isolation;
use crate::action::job::{Job, RunError};
use crate::remote::settings::Versus;
use crate::remote::{self, Answer, Endpoint, Fault, Remote};
use crate::store::{self, Object};

pub(super) enum Dispatched {
    Done(Report),
    /// The action has to run on this machine, where its inputs now are.
    Here(Search),
}

/// A server's results stand under keys of their own, so no sandbox of this machine is ever served with one.
const REMOTE_ISOLATION: u32 = Isolation::STRONGEST.0;

/// A success that a server had in its cache.
fn entry_of(Answer { outcome, seconds, .. }: Answer) -> Result<Entry, Miss> {
    let run = Run {
        observations: Object::default(),
        stdout: outcome.stdout,
        stderr: outcome.stderr,
        seconds: seconds.unwrap_or_default(),
        isolation: REMOTE_ISOLATION,
    };
    Ok(Entry { run, outputs: outcome.outputs.map_err(|_| Miss::Lost)? })
}

impl Performer<'_> {
    pub fn dispatch(&self, mut task: Task) -> Result<Dispatched, RunError> {
        let step = self.graph.step(task.id);
        let Some(remote) = self.engine.remote.as_deref().filter(|_| step.is_action()) else {
            return self.perform(task, None).map(Dispatched::Done);
        };
        let job = self.job(&mut task);
        if let Some(executor) = remote.executor(&job) {
            let problem = match self.perform_at(remote, executor, &task, &job) {
                Ok(report) => return Ok(Dispatched::Done(report)),
                Err(remote::Error::Store(store::Error::Refused(problem))) => Some(problem),
                Err(error @ remote::Error::Fault(Fault::Down(_))) if executor.is_given_up() => {
                    if remote.falls_back(executor, &error) {
                        None
                    } else {
                        let help =
                            "check the address and the server, or pass --remote-fallback to run its actions here";
                        return Err(RunError::Environment(format!("{error}\n  = help: {help}")));
                    }
                }
                Err(error @ (remote::Error::Store(_) | remote::Error::Fault(Fault::Cancelled | Fault::Down(_)))) => {
                    return Err(error.into());
                }
                Err(error) => Some(format!("the server cannot run it: {error}")),
            };
            if let Some(problem) = problem {
                let mut report = Report::refused(task.id, self.engine.key(&job), problem);
                report.visit.server = Some(executor.address().to_string());
                return Ok(Dispatched::Done(report));
            }
        }
        let mut search = self.search(&task, &job, &self.salt);
        if remote.settings().versus.is_some() {
            self.search_versus(remote, &task, &job, &mut search)?;
        } else if search.cacheable {
            self.search_shared(remote, &job, &mut search)?;
        }
        if let Some(report) = self.hit(&task, &search) {
            return Ok(Dispatched::Done(report));
        }
        remote.gather(&job.inputs.iter().map(|input| input.1).collect::<Vec<_>>(), self.materials)?;
        Ok(Dispatched::Here(search))
    }

    fn holds(&self, run: &Run) -> Result<(), Miss> {
        self.engine.vouches(run.isolation, &run.observations)
    }

    /// Fills a miss of the local cache from the shared one, or offers that one a hit.
    fn search_shared(&self, remote: &Remote, job: &Job, search: &mut Search) -> remote::Result<()> {
        match &search.found {
            Ok(entry) if self.offering || !search.is_unchanged() => remote.share(search.key, entry.clone(), false),
            Ok(_) => {}
            Err(_) => {
                let found = remote.find_shared(None, &search.key, job, |run| self.holds(run))?;
                self.adopt(search, found, remote.settings().cache.iter().map(ToString::to_string).collect())?;
            }
        }
        Ok(())
    }

    /// Takes what the server at `place` had for a miss into the local cache.
    fn adopt(&self, search: &mut Search, found: Result<Entry, Miss>, place: String) -> store::Result<()> {
        match found {
            Ok(entry) => {
                cache::insert(&self.engine.store, &search.key, &entry, &search.older)?;
                (search.found, search.server) = (Ok(entry), Some(place));
            }
            Err(miss) if matches!(search.found, Err(Miss::Unknown)) => search.found = Err(miss),
            Err(_) => {}
        }
        Ok(())
    }

    /// Puts in the place of what `search` found the result that `rebuild --vs` is to compare with. Nothing is kept of
    /// such a build, since its actions are given the outputs of another place.
    fn search_versus(&self, remote: &Remote, task: &Task, job: &Job, search: &mut Search) -> remote::Result<()> {
        if !std::mem::take(&mut search.cacheable) {
            return Ok(());
        }
        search.own = false;
        search.found = match remote.versus() {
            None => self.search(task, job, &self.salt).found,
            Some(server) => match remote.errand(server, job, self.materials)?.look_up()? {
                Some(answer) => entry_of(answer),
                // It is to be seen what another host or sandbox makes, so any entry will do.
                None => remote.find_shared(Some(server), &cache::declared_key(&self.salt, job), job, |_| Ok(()))?,
            },
        };
        Ok(())
    }

    /// Does all of an action through `executor`.
    fn perform_at(&self, remote: &Remote, executor: &Endpoint, task: &Task, job: &Job) -> remote::Result<Report> {
        let (mut search, place) = (self.search(task, job, &executor.salt), executor.address().as_str());
        if let Some(report) = self.hit(task, &search) {
            return Ok(report);
        }
        let mut errand = remote.errand(executor, job, self.materials)?;
        if remote
            .settings()
            .versus
            .as_ref()
            .is_some_and(|versus| !matches!(versus, Versus::Server(at) if at == executor.address()))
        {
            self.search_versus(remote, task, job, &mut search)?;
        } else if search.cacheable && search.found.is_err() {
            let found = errand.look_up()?.ok_or(if errand.is_stale() { Miss::Lost } else { Miss::Unknown });
            self.adopt(&mut search, found.and_then(entry_of), place.to_owned())?;
            if let Some(report) = self.hit(task, &search) {
                return Ok(report);
            }
        }
        self.observer.started(task.id, Some(place));
        let venue =
            Venue { server: Some(place), slot: task.thread, isolation: REMOTE_ISOLATION, start: self.began.elapsed() };
        let answer = errand.execute(search.cacheable && search.found.is_err())?;
        let mut report = self.report(task.id, search.key, answer.outcome, venue);
        // The time in the server's queue says nothing of the action.
        report.record.run.seconds = answer.seconds.unwrap_or(report.record.run.seconds);
        if answer.cached {
            report.visit.fate = Fate::Cached;
        }
        Ok(self.conclude(&search, report)?)
    }

    /// Gives the outputs of a rebuild that have the same content the same name, whichever side named them.
    pub fn reconcile(&self, report: &mut Report) -> store::Result<()> {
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
}
