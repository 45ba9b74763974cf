//! One build of a graph: finding the steps that a change has reached, and having them worked through.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rayon::prelude::*;

use super::journal::{Fate, Visit};
use super::perform::{Performer, Report};
use super::state::Trust;
use super::{Materials, Slots, State, scheduler};
use crate::action::cache;
use crate::action::cache::Miss;
use crate::action::isolation::Isolation;
use crate::action::job::{Job, RunError};
use crate::graph::{ArtifactId, Graph, Producer, StepId, Survey};
use crate::remote::Remote;
use crate::repo::Folder;
use crate::sandbox::Sandbox;
use crate::store::{self, Blobs, Digest, Kind, Object, Stamp, StatCache, Store};

/// Which actions run although the cache has their result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Rerun {
    #[default]
    None,
    /// All, to compare: the cached result is still the one that is used.
    Compare,
}

/// How far a build trusts what earlier builds have stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verify {
    /// A source with an unchanged stamp is unchanged, and a blob is checked when it is used.
    #[default]
    Stamps,
    /// Every source is hashed and every cached output read. This follows a lost blob or a source that changed.
    Contents,
}

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub keep_going: bool,
    pub timeout: Option<Duration>,
    /// Takes its place for actions that may fail, as tests do.
    pub test_timeout: Option<Duration>,
    pub rerun: Rerun,
    pub verify: Verify,
}

/// Hears of a build's progress, from any thread.
pub trait Observer: Sync {
    /// That many actions have to be looked at.
    fn planned(&self, actions: usize);

    /// `server` is where the action was sent, unless it runs here. An action can start more than once.
    fn started(&self, step: StepId, server: Option<&str>);

    /// An action has a result, or a step has failed. Of untouched actions only those that printed something are
    /// reported. An error from reading their output ends the build like any other from the store.
    fn finished(&self, report: &Report) -> store::Result<()>;
}

/// The means of running actions.
pub struct Engine {
    pub store: Arc<Store>,
    pub sandbox: Sandbox,
    pub slots: Slots,
    pub remote: Option<Arc<Remote>>,
    cancelled: AtomicBool,
}

impl Engine {
    pub fn new(store: Arc<Store>, sandbox: Sandbox, slots: Slots, remote: Option<Remote>) -> Engine {
        Engine { store, sandbox, slots, remote: remote.map(Arc::new), cancelled: AtomicBool::new(false) }
    }

    /// What a stored result has to cover of the way that actions are run, and of where.
    pub fn salt(&self) -> Digest {
        let local = self.sandbox.salt();
        self.remote.as_ref().map_or(local, |remote| remote.salt(local))
    }

    /// Stands for the shared cache that results are uploaded to; zero if there is none.
    pub(super) fn shared(&self) -> Digest {
        self.remote.as_ref().and_then(|remote| remote.shared()).unwrap_or_default()
    }

    /// The declared key of `job`, for the place where it is meant to run.
    pub(super) fn key(&self, job: &Job) -> Digest {
        let executor = self.remote.as_ref().and_then(|remote| remote.executor(job));
        cache::declared_key(&executor.map_or_else(|| self.sandbox.salt(), |executor| executor.salt), job)
    }

    /// Starts the first worker before it is needed. If that fails, the first action says so.
    pub fn warm_up(&self) {
        if self.remote.is_none() && !cfg!(test) {
            let _ = self.sandbox.isolation();
        }
    }

    /// Ends what is running, from another thread.
    pub fn cancel(&self) {
        self.cancelled.store(true, Ordering::Relaxed);
        self.slots.cancel();
        self.sandbox.cancel();
        self.remote.iter().for_each(|remote| remote.cancel());
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.cancelled.load(Ordering::Relaxed)
    }

    /// Stops the workers, waits for uploads, and saves the digests that were worked out.
    pub fn finish(&self) {
        self.sandbox.finish();
        self.remote.iter().for_each(|remote| remote.finish());
    }

    /// Whether a result made under `isolation`, with the host as `observations` says, is good here and now.
    pub(super) fn vouches(&self, isolation: u32, observations: &Object) -> Result<(), Miss> {
        // The strongest needs no probe, which spares a no-op the start of a worker.
        let isolation = Isolation(isolation);
        if isolation != Isolation::STRONGEST
            && !self.sandbox.isolation().is_ok_and(|in_force| isolation.covers(in_force))
        {
            return Err(Miss::Isolation);
        }
        self.sandbox.holds(observations).map_err(|change| match change {
            crate::sandbox::Change::Lost => Miss::Lost,
            other => Miss::Host(other.to_string()),
        })
    }
}

pub struct Build {
    pub graph: Graph,
    pub state: State,
    /// Whether `state` differs from what it was made from.
    pub changed: bool,
    pub visits: Vec<Visit>,
    /// By step: whether its outputs stem from a failure that was tolerated.
    spoilt: Vec<bool>,
    /// By step: whether this build has not got its outputs.
    unfinished: Vec<bool>,
    remote: Option<Arc<Remote>>,
    /// Whether a shared cache is new to the state, and is offered the results of unchanged actions too.
    offering: bool,
    /// The results that came from a server, as they are named now that they are here.
    settled: foldhash::HashMap<ArtifactId, Object>,
}

impl Build {
    /// `state` must be of `graph`.
    pub fn new(graph: Graph, state: State) -> Build {
        let count = graph.steps.len();
        Build {
            graph,
            state,
            changed: false,
            visits: Vec::new(),
            spoilt: vec![false; count],
            unfinished: vec![true; count],
            remote: None,
            offering: false,
            settled: Default::default(),
        }
    }

    pub fn object(&self, artifact: ArtifactId) -> Object {
        self.settled.get(&artifact).copied().unwrap_or(self.state.objects[artifact.index()])
    }

    fn of_producer(&self, flags: &[bool], artifact: ArtifactId) -> bool {
        matches!(self.graph.producer(artifact), Producer::Step(step) if flags[step.index()])
    }

    /// Whether `artifact` stems from an action that failed, as it may.
    pub fn is_spoilt(&self, artifact: ArtifactId) -> bool {
        self.of_producer(&self.spoilt, artifact)
    }

    pub fn is_built(&self, artifact: ArtifactId) -> bool {
        !self.of_producer(&self.unfinished, artifact)
    }

    /// Whether `step` has its outputs, from this build or an earlier one.
    pub fn is_finished(&self, step: StepId) -> bool {
        !self.unfinished[step.index()]
    }

    pub fn succeeded(&self) -> bool {
        !self.unfinished.contains(&true)
    }

    pub fn materials(&self, store: &Arc<Store>) -> Materials {
        Materials::new(&self.graph, store.clone(), self.remote.clone(), &self.state.objects)
    }

    /// Brings every step up to date. A failed action is no error: it is reported, and leaves steps unfinished.
    /// After an error too, the state is right as far as it goes, and worth saving.
    pub fn run(
        &mut self,
        engine: &Engine,
        survey: &Survey,
        options: &Options,
        observer: &dyn Observer,
    ) -> Result<(), RunError> {
        self.remote.clone_from(&engine.remote);
        self.settled.clear();
        let Some(remote) = &engine.remote else { return self.work(engine, survey, options, observer) };
        remote.begin(options.verify == Verify::Contents);
        let worked =
            self.work(engine, survey, options, observer).and_then(|()| Ok(self.settle(remote, &engine.store)?));
        if remote.has_lost_shared() || !self.succeeded() && self.offering {
            (self.state.shared, self.changed) = (Digest::default(), true);
        }
        worked.map_err(|error| if engine.is_cancelled() { RunError::Cancelled } else { error })
    }

    /// Downloads what was asked for, if all of it is built.
    fn settle(&mut self, remote: &Remote, store: &Arc<Store>) -> store::Result<()> {
        if !self.succeeded() {
            return Ok(());
        }
        let results: Vec<ArtifactId> = self.graph.results().map(|edge| edge.artifact).collect();
        let objects: Vec<Object> = results.iter().map(|artifact| self.object(*artifact)).collect();
        self.settled = results.into_iter().zip(remote.settle(&objects, &self.materials(store))?).collect();
        Ok(())
    }

    fn work(
        &mut self,
        engine: &Engine,
        survey: &Survey,
        options: &Options,
        observer: &dyn Observer,
    ) -> Result<(), RunError> {
        let began = Instant::now();
        let due = self.find_due(engine, survey, options)?;
        let graph = self.graph;
        for step in graph.step_ids().filter(|step| self.is_finished(*step) && graph.step(*step).is_action()) {
            let record = &self.state.records[step.index()];
            if record.run.stdout.size() + record.run.stderr.size() > 0 {
                observer.finished(&Report::untouched(step, record))?;
            }
        }
        if due.is_empty() {
            return Ok(());
        }
        observer.planned(due.iter().filter(|step| graph.step(**step).is_action()).count());
        let materials = self.materials(&engine.store);
        if options.verify == Verify::Contents {
            // Each is read, and so removed if it is damaged, before the first loss is reported.
            graph.known.iter().map(|known| materials.verify(&known.object)).fold(Ok(()), store::Result::and)?;
        }
        let (salt, offering) = (engine.sandbox.salt(), self.offering);
        let performer =
            Performer { engine, graph: &graph, materials: &materials, options, observer, salt, offering, began };
        scheduler::work(self, &performer, &due)
    }

    /// Whether an input of `step` stems from a failure that was tolerated.
    fn has_spoilt_input(&self, step: StepId) -> bool {
        self.graph.dependencies(self.graph.step(step)).any(|needed| self.spoilt[needed.index()])
    }

    /// Takes in what became of a step.
    pub(super) fn accept(&mut self, report: Report) {
        let (id, fate) = (report.visit.step, report.visit.fate);
        let step = self.graph.step(id);
        self.state.records[id.index()] = report.record;
        if fate != Fate::Failed {
            self.state.objects[step.outputs()].copy_from_slice(&report.outputs);
            self.spoilt[id.index()] = fate == Fate::Tolerated || self.has_spoilt_input(id);
            self.unfinished[id.index()] = false;
        }
        self.visits.extend(step.is_action().then_some(report.visit));
    }

    /// The steps whose stored outputs cannot be taken as they are, and all downstream of them.
    fn find_due(&mut self, engine: &Engine, survey: &Survey, options: &Options) -> store::Result<Vec<StepId>> {
        let mut dirty = self.hash_sources(&engine.store, survey, options.verify == Verify::Contents)?;
        let (graph, state) = (&self.graph, &mut self.state);
        if state.observation_stamps != survey.observations {
            (state.observation_stamps, self.changed) = (survey.observations.clone(), true);
        }
        let resalted = std::mem::replace(&mut state.salt, engine.salt()) != state.salt;
        let reshared = std::mem::replace(&mut state.shared, engine.shared()) != state.shared;
        self.offering = reshared && state.shared != Digest::default();
        let all = resalted || self.offering || options.verify == Verify::Contents || options.rerun != Rerun::None;
        let (mut any_dirty, mut due) = (dirty.contains(&true), Vec::new());
        let mut vouched = foldhash::HashMap::default();
        for (id, record) in graph.step_ids().zip(&mut state.records) {
            let (step, run) = (graph.step(id), record.run);
            let mut holds = || {
                *vouched
                    .entry((run.isolation, run.observations))
                    .or_insert_with(|| engine.vouches(run.isolation, &run.observations).is_ok())
            };
            let touched = any_dirty && graph.inputs(step).any(|edge| dirty[edge.artifact.index()]);
            if all || touched || record.trust != Trust::CURRENT || step.is_action() && !holds() {
                record.doubt();
                dirty[step.outputs()].fill(true);
                any_dirty = true;
                due.push(id);
            } else {
                self.unfinished[id.index()] = false;
            }
        }
        self.changed |= resalted || reshared || !due.is_empty();
        Ok(due)
    }

    /// Hashes the sources whose stamps have changed, and tells by artifact which have other content now.
    pub(super) fn hash_sources(&mut self, store: &Store, survey: &Survey, careful: bool) -> store::Result<Vec<bool>> {
        let (graph, state) = (&self.graph, &mut self.state);
        let cache = StatCache::new(store, graph.folders.first().map_or("", |folder| graph.text(*folder)).as_bytes());
        let doubtful =
            (0..graph.sources.len()).filter(|at| careful || survey.sources[*at].stamp != state.source_stamps[*at]);
        let doubtful: Vec<(usize, ArtifactId)> =
            doubtful.filter_map(|at| Some((at, graph.sources[at].artifact()?))).collect();
        let hash = |&(at, _): &(usize, ArtifactId)| -> store::Result<(Object, Stamp)> {
            let (source, stat) = (&graph.sources[at], &survey.sources[at]);
            let path = graph.source_path(source);
            let hashed = if source.symlink != 0 {
                let target = Folder::open(graph.folder(source.folder)).link_target(graph.text(source.path));
                target.map(|target| (Object::of(target.as_bytes(), Kind::Symlink), stat.lasting()))
            } else if careful {
                cache.hash_afresh(&path)
            } else {
                cache.hash(&path, stat)
            };
            // An editor that saves by rename leaves a moment in which the file is not there.
            hashed.map_err(|error| if path.symlink_metadata().is_err() { store::Error::Changed(path) } else { error })
        };
        let hashed: Vec<(Object, Stamp)> = doubtful.par_iter().map(hash).collect::<store::Result<_>>()?;
        cache.save(store)?;
        let mut dirty = vec![false; graph.artifact_count()];
        for ((at, artifact), (object, stamp)) in doubtful.into_iter().zip(hashed) {
            dirty[artifact.index()] = std::mem::replace(&mut state.objects[artifact.index()], object) != object;
            self.changed |= dirty[artifact.index()] | (std::mem::replace(&mut state.source_stamps[at], stamp) != stamp);
        }
        Ok(dirty)
    }

    /// Makes sure that `artifacts` are in the store, with all inside them, so that they can be had by id later.
    pub fn secure(&self, store: &Arc<Store>, artifacts: impl IntoIterator<Item = ArtifactId>) -> store::Result<()> {
        let mut seen = vec![false; self.graph.artifact_count()];
        let (mut pending, mut objects) = (Vec::from_iter(artifacts), Vec::new());
        while let Some(artifact) = pending.pop() {
            if std::mem::replace(&mut seen[artifact.index()], true) || !self.is_built(artifact) {
                continue;
            }
            let Producer::Step(step) = self.graph.producer(artifact) else {
                objects.push(self.object(artifact));
                continue;
            };
            if self.graph.step(step).is_action() {
                store.list_within(self.object(artifact), &mut objects);
            } else {
                objects.push(self.object(artifact));
                pending.extend(self.graph.inputs(self.graph.step(step)).map(|edge| edge.artifact));
            }
        }
        let missing: Vec<Object> =
            objects.into_par_iter().with_min_len(256).filter(|object| !store.has(object)).collect();
        if missing.is_empty() {
            return Ok(());
        }
        let materials = self.materials(store);
        missing.par_iter().try_for_each(|object| materials.secure(object))
    }
}
