//! One build of a graph: finding the steps that a change has reached, and having them worked through.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rayon::prelude::*;

use super::dispatch::Dispatched;
use super::journal::{Fate, Visit};
use super::lookup::{Cache, Keys, LastResult};
use super::queue::Lane;
use super::runner::{StepRunner, Task};
use super::state::Trust;
use super::{Engine, Materials, Observer, Report, State, Steward, scheduler, supply};
use tenon_action::cache::Entry;
use tenon_action::job::{Job, RunError, runs_in_place};
use tenon_graph::{ArtifactId, Graph, Producer, Step, StepId, StepKind, Survey};
use tenon_remote::Remote;
use tenon_sandbox::Announce;
use tenon_store::observe::Folder;
use tenon_store::{Blobs, Digest, Kind, Object, Stamp, StatCache, Store};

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
    /// With `keep_going`, the build still stops once this many actions have failed.
    pub most_failures: Option<usize>,
    /// Replaces the engine's timeout for tests, which are the actions that may fail.
    pub test_timeout: Option<Duration>,
    /// How often a test that has failed runs again.
    pub retries: u32,
    /// Whether the tests that run in place may do so at once. Cargo runs them in turn, and they may count on that.
    pub runs_tests_at_once: bool,
    pub rerun: Rerun,
    pub verify: Verify,
}

impl Options {
    pub(super) fn timeout_of(&self, step: &Step, engine: &Engine) -> Option<Duration> {
        let unscaled = step.may_fail().and(self.test_timeout).or(engine.timeout)?;
        Duration::try_from_secs_f64(unscaled.as_secs_f64() * step.timeout_scaling.max(0.0)).ok()
    }
}

pub struct Build {
    pub graph: Graph,
    pub state: State,
    /// Whether `state` differs from what it was made from.
    pub changed: bool,
    pub visits: Vec<Visit>,
    /// For each step, whether its outputs stem from a failure that was tolerated.
    from_failure: Vec<bool>,
    /// For each step, whether this build still lacks its outputs.
    unfinished: Vec<bool>,
    remote: Option<Arc<Remote>>,
    /// Whether a shared cache is new to the state, and is offered the results of unchanged actions too.
    offering: bool,
    /// The results that came from a server, as they are named now that they are here.
    downloaded: foldhash::HashMap<ArtifactId, Object>,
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
            from_failure: vec![false; count],
            unfinished: vec![true; count],
            remote: None,
            offering: false,
            downloaded: Default::default(),
        }
    }

    pub fn object(&self, artifact: ArtifactId) -> Object {
        self.downloaded.get(&artifact).copied().unwrap_or(self.state.objects[artifact.index()])
    }

    fn of_producer(&self, flags: &[bool], artifact: ArtifactId) -> bool {
        matches!(self.graph.producer(artifact), Producer::Step(step) if flags[step.index()])
    }

    /// Whether `artifact` stems from an action that failed, as it may.
    pub fn depends_on_failure(&self, artifact: ArtifactId) -> bool {
        self.of_producer(&self.from_failure, artifact)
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
        self.downloaded.clear();
        let Some(remote) = &engine.remote else { return self.work(engine, survey, options, observer) };
        remote.begin(options.verify == Verify::Contents);
        let worked = self
            .work(engine, survey, options, observer)
            .and_then(|()| Ok(self.download_results(remote, &engine.store)?));
        if remote.has_lost_shared() || !self.succeeded() && self.offering {
            (self.state.uploaded_to, self.changed) = (None, true);
        }
        // After Ctrl-C, a server's errors only say that the calls were ended.
        worked.map_err(|error| match error {
            RunError::Bug(_) => error,
            _ if engine.is_cancelled() => RunError::Cancelled,
            _ => error,
        })
    }

    /// Goes on with `graph`, which starts with the present one and has only actions in place. Gives the new steps.
    pub fn extend(&mut self, graph: Graph) -> Vec<StepId> {
        let (count, new_steps) = (graph.steps.len(), graph.step_ids().skip(self.graph.steps.len()).collect());
        (self.graph, self.state.graph) = (graph, graph.id);
        self.state.objects.resize(count, Object::default());
        self.state.records.resize(count, Default::default());
        self.state.weak_keys.resize(count, Digest::default());
        self.from_failure.resize(count, false);
        self.unfinished.resize(count, true);
        new_steps
    }

    /// Works through `steps`, as [`Build::extend`] has given them. The times of their visits count from `began`.
    pub fn run_steps(
        &mut self,
        steps: &[StepId],
        engine: &Engine,
        options: &Options,
        steward: &dyn Steward,
        observer: &dyn Observer,
        began: Instant,
    ) -> Result<(), RunError> {
        self.remote.clone_from(&engine.remote);
        self.remote.iter().for_each(|remote| remote.begin(false));
        self.state.salt = engine.salt();
        let worked = self.work_through(steps, engine, options, Some(steward), observer, began);
        worked.map_err(|error| {
            if engine.is_cancelled() && !matches!(error, RunError::Bug(_)) { RunError::Cancelled } else { error }
        })
    }

    /// Downloads what was asked for, if all of it is built.
    fn download_results(&mut self, remote: &Remote, store: &Arc<Store>) -> tenon_store::Result<()> {
        if !self.succeeded() {
            return Ok(());
        }
        let results: Vec<ArtifactId> = self.graph.results().map(|edge| edge.artifact).collect();
        let objects: Vec<Object> = results.iter().map(|artifact| self.object(*artifact)).collect();
        self.downloaded = results.into_iter().zip(remote.settle(&objects, &self.materials(store))?).collect();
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
        let dirty = self.hash_sources(&engine.store, survey, options.verify)?;
        let first_affected = self.first_affected(&dirty);
        std::thread::scope(|scope| {
            // After an edit something nearly always runs, so a worker starts while the host is checked.
            // If the first result is known, as after a change of branch, a worker would mostly start in vain.
            if first_affected.is_some_and(|step| !self.seems_cached(step, engine, options)) {
                let _ = std::thread::Builder::new().spawn_scoped(scope, || engine.warm_up());
            }
            let due = self.find_due(dirty, first_affected, engine, survey, options);
            self.report_untouched(observer)?;
            self.work_through(&due, engine, options, None, observer, began)
        })
    }

    /// The first step that has one of the `dirty` artifacts as an input.
    fn first_affected(&self, dirty: &[bool]) -> Option<StepId> {
        let graph = &self.graph;
        let is_affected = |id: &StepId| graph.inputs(graph.step(*id)).any(|edge| dirty[edge.artifact.index()]);
        dirty.contains(&true).then(|| graph.step_ids().find(is_affected)).flatten()
    }

    /// Whether the cache has a result for the step `id` with the inputs as they stand, on whatever host.
    fn seems_cached(&self, id: StepId, engine: &Engine, options: &Options) -> bool {
        let step = self.graph.step(id);
        let job =
            || Job::new(&self.graph, step, self.state.inputs(&self.graph, step), options.timeout_of(step, engine));
        let cache = Cache { engine, blobs: &*engine.store, verify: options.verify };
        // An action in place needs no worker.
        runs_in_place(&self.graph, step)
            || step.is_action() && cache.knows(&engine.supply(job()), &engine.sandbox.salt())
    }

    /// Has the output of the actions that are not due shown again.
    fn report_untouched(&self, observer: &dyn Observer) -> tenon_store::Result<()> {
        let graph = self.graph;
        for step in graph.step_ids().filter(|step| self.is_finished(*step) && graph.step(*step).is_action()) {
            let record = &self.state.records[step.index()];
            if record.run.stdout.size() + record.run.stderr.size() > 0 {
                observer.finished(&Report::untouched(step, record))?;
            }
        }
        Ok(())
    }

    fn work_through(
        &mut self,
        due: &[StepId],
        engine: &Engine,
        options: &Options,
        steward: Option<&dyn Steward>,
        observer: &dyn Observer,
        began: Instant,
    ) -> Result<(), RunError> {
        let graph = self.graph;
        if due.is_empty() {
            return Ok(());
        }
        observer.planned(due.iter().filter(|step| graph.step(**step).is_action()).count());
        let materials = self.materials(&engine.store);
        if options.verify == Verify::Contents {
            // Reading removes a damaged blob. All are read before the first loss is reported, so one retry mends all.
            graph.known.iter().map(|known| materials.verify(&known.object)).fold(Ok(()), tenon_store::Result::and)?;
        }
        let runner = StepRunner {
            engine,
            graph: &graph,
            materials: &materials,
            options,
            observer,
            steward,
            salt: engine.sandbox.salt(),
            offering: self.offering,
            began,
        };
        let work = |lane, task: Task, lookup: Option<_>, announce: Announce| {
            let dispatched = match lane {
                _ if lookup.is_none()
                    && let Some(report) = runner.prepare(task.id) =>
                {
                    Dispatched::Done(report)
                }
                Lane::Local => Dispatched::Done(runner.run_here(task, lookup, announce)?),
                Lane::Remote => runner.dispatch(task)?,
            };
            if let Dispatched::Done(report) = &dispatched {
                observer.finished(report)?;
            }
            Ok(dispatched)
        };
        observer.advanced(self, &materials, None);
        let advanced = |build: &Build, step| observer.advanced(build, &materials, Some(step));
        scheduler::run(self, due, engine, options, steward, &work, &advanced)
    }

    /// The task for the step `id`, all of whose inputs are there.
    pub(super) fn task(&self, id: StepId, thread: usize) -> Task<'static> {
        let (step, record) = (self.graph.step(id), &self.state.records[id.index()]);
        let last = (record.trust != Trust::NONE).then(|| LastResult {
            keys: Keys { declared: record.key, weak: self.state.weak_keys[id.index()].unless_zero() },
            entry: Entry { run: record.run, outputs: self.state.objects[step.outputs()].to_vec(), reads: None },
        });
        Task { id, inputs: self.state.inputs(&self.graph, step), last, thread }
    }

    /// Whether an input of `step` stems from a failure that was tolerated.
    fn has_input_from_failure(&self, step: StepId) -> bool {
        self.graph.dependencies(self.graph.step(step)).any(|needed| self.from_failure[needed.index()])
    }

    /// Takes in an `artifact` of the step `id`, which is still running.
    pub(super) fn accept_early(&mut self, id: StepId, artifact: ArtifactId, object: Object) {
        // The last result is no longer whole.
        self.state.records[id.index()].trust = Trust::NONE;
        self.state.objects[artifact.index()] = object;
    }

    /// Takes in what became of a step.
    pub(super) fn accept(&mut self, report: Report) {
        let (id, fate) = (report.visit.step, report.visit.fate);
        let step = self.graph.step(id);
        self.state.records[id.index()] = report.record;
        // The next build has to make such a key again, and no export target may hide it. The effects of an action in
        // place may have to be restored again. A test in place may read what any other action of its build leaves.
        let leaves_files = step.kind() == StepKind::InPlace || report.leaves_files;
        if leaves_files
            || scheduler::is_test_in_place(&self.graph, step)
            || step.is_action() && supply::is_needed(&self.graph, step)
        {
            self.state.records[id.index()].doubt();
        }
        self.state.weak_keys[id.index()] = Digest::or_zero(report.weak_key);
        if fate != Fate::Failed {
            self.state.objects[step.outputs()].copy_from_slice(&report.outputs);
            self.from_failure[id.index()] = fate == Fate::Tolerated || self.has_input_from_failure(id);
            self.unfinished[id.index()] = false;
        }
        self.visits.extend(step.is_action().then_some(report.visit));
    }

    /// The steps whose stored outputs cannot be taken as they are, and all downstream of them.
    /// `dirty` tells by artifact which sources have changed. No step before `first_affected` uses one of those.
    fn find_due(
        &mut self,
        mut dirty: Vec<bool>,
        first_affected: Option<StepId>,
        engine: &Engine,
        survey: &Survey,
        options: &Options,
    ) -> Vec<StepId> {
        let (graph, state) = (&self.graph, &mut self.state);
        let (salt, shared_cache) = (engine.salt(), engine.shared_cache());
        let has_new_salt = state.salt != salt;
        self.offering = state.uploaded_to != shared_cache && shared_cache.is_some();
        self.changed |=
            has_new_salt || state.uploaded_to != shared_cache || state.description_stamps != survey.observations;
        (state.salt, state.uploaded_to) = (salt, shared_cache);
        state.description_stamps.clone_from(&survey.observations);

        let all_are_due =
            has_new_salt || self.offering || options.verify == Verify::Contents || options.rerun != Rerun::None;
        if !all_are_due {
            engine.sandbox.check_together(&state.distinct_host_facts());
        }
        let mut any_dirty = false;
        let mut due = Vec::new();
        let mut checked = foldhash::HashMap::default();
        for ((id, record), weak_key) in graph.step_ids().zip(&mut state.records).zip(&state.weak_keys) {
            let (step, run) = (graph.step(id), record.run);
            let mut result_holds = || {
                let check = || engine.check_conditions(&run, &mut Default::default()).is_ok();
                engine.read_sets.allows(weak_key.unless_zero())
                    && !run.exceeds(options.timeout_of(step, engine))
                    && *checked.entry((run.isolation, run.host_facts)).or_insert_with(check)
            };
            any_dirty |= first_affected == Some(id);
            let has_dirty_input = any_dirty && graph.inputs(step).any(|edge| dirty[edge.artifact.index()]);
            if all_are_due || has_dirty_input || record.trust != Trust::CURRENT || step.is_action() && !result_holds() {
                record.doubt();
                dirty[step.outputs()].fill(true);
                any_dirty = true;
                due.push(id);
            } else {
                self.unfinished[id.index()] = false;
            }
        }
        self.changed |= !due.is_empty();
        due
    }

    /// Hashes the sources whose stamps have changed, and tells by artifact which have other content now.
    pub(super) fn hash_sources(
        &mut self,
        store: &Store,
        survey: &Survey,
        verify: Verify,
    ) -> tenon_store::Result<Vec<bool>> {
        let trusts_stamps = verify == Verify::Stamps;
        let (graph, state) = (&self.graph, &mut self.state);
        let cache = StatCache::new(store, graph.folders.first().map_or("", |folder| graph.text(*folder)).as_bytes());
        let doubtful = (0..graph.sources.len())
            .filter(|at| !trusts_stamps || survey.sources[*at].stamp != state.source_stamps[*at]);
        let doubtful: Vec<(usize, ArtifactId)> =
            doubtful.filter_map(|at| Some((at, graph.sources[at].artifact()?))).collect();
        let hash = |&(at, _): &(usize, ArtifactId)| -> tenon_store::Result<(Object, Stamp)> {
            let (source, stat) = (&graph.sources[at], &survey.sources[at]);
            let path = graph.source_path(source);
            let hashed = if source.symlink != 0 {
                let target = Folder::open(graph.folder(source.folder)).link_target(graph.text(source.path));
                target.map(|target| (Object::of(target.as_bytes(), Kind::Symlink), stat.lasting()))
            } else if trusts_stamps {
                cache.hash(&path, stat)
            } else {
                cache.hash_afresh(&path)
            };
            // An editor that saves by rename leaves a moment in which the file is not there.
            hashed.map_err(
                |error| if path.symlink_metadata().is_err() { tenon_store::Error::Changed(path) } else { error },
            )
        };
        let hashed: Vec<(Object, Stamp)> = doubtful.par_iter().map(hash).collect::<tenon_store::Result<_>>()?;
        cache.save(store)?;
        let mut dirty = vec![false; graph.artifact_count()];
        for ((at, artifact), (object, stamp)) in doubtful.into_iter().zip(hashed) {
            dirty[artifact.index()] = state.objects[artifact.index()] != object;
            self.changed |= dirty[artifact.index()] || state.source_stamps[at] != stamp;
            state.objects[artifact.index()] = object;
            state.source_stamps[at] = stamp;
        }
        Ok(dirty)
    }

    /// Makes sure that `artifacts` are in the store, with all inside them, so that they can be had by id later.
    pub fn secure(
        &self,
        store: &Arc<Store>,
        artifacts: impl IntoIterator<Item = ArtifactId>,
    ) -> tenon_store::Result<()> {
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
