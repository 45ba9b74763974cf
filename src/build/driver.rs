//! One build from start to end: get the graph, execute it, save what is needed next time, and retry after damage.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use super::front_end::{FrontEnd, Purpose, Subject};
use super::plan::Planned;
use super::tally::Counter;
use super::{
    Built, Error, ErrorKind, Events, Exports, Follower, Listener, Onlooker, Prepared, Request, Result, Settings, Tally,
    Workspace, gc,
};
use tenon_analysis::{PendingExport, Selector, Target};
use tenon_base::lock;
use tenon_base::text::{counted, size};
use tenon_exec::exports::{Export, TargetCache};
use tenon_exec::journal::{Journal, Log};
use tenon_exec::{Build, Engine, Options, Session, Verify};
use tenon_expr::Value;
use tenon_graph::{Graph, Survey};
use tenon_store::Hasher;

/// One attempt finds damage, the next clears all of it away, and the third succeeds, unless a source keeps changing.
const ATTEMPTS: usize = 5;

/// How often a wait for uploads is shown.
const UPLOAD_TICK: Duration = Duration::from_secs(3);

pub struct Driver<'a> {
    pub workspace: &'a Workspace,
    pub engine: Arc<Engine>,
    /// The `options` may be changed between builds. The rest has gone into the engine.
    pub settings: Settings,
    pub events: Arc<dyn Events>,
    pub began: Instant,
    pub(super) target_cache: Arc<TargetCache>,
    /// The warnings of analysis that have been reported.
    pub(super) warned: Mutex<foldhash::HashSet<String>>,
    tally: Mutex<Tally>,
}

impl<'a> Driver<'a> {
    pub fn new(workspace: &'a Workspace, settings: Settings, events: Arc<dyn Events>) -> Driver<'a> {
        let engine = Arc::new(settings.engine(workspace, &events));
        Driver {
            workspace,
            target_cache: Arc::new(TargetCache::new(engine.clone(), workspace.validator.clone())),
            engine,
            settings,
            events,
            began: Instant::now(),
            warned: Mutex::default(),
            tally: Mutex::default(),
        }
    }

    /// The counts of all that this driver has built.
    pub fn tally(&self) -> Tally {
        lock(&self.tally).clone()
    }

    pub(super) fn phase_ended(&self, phase: &str) {
        self.events.phase_ended(phase, self.began.elapsed());
    }

    /// Builds, and has `finish` make use of the result. Both start again if either finds the store damaged or a
    /// source changed, so `finish` should read what it needs before it prints.
    pub fn build<T>(&self, request: &Request, mut finish: impl FnMut(&Built) -> Result<T>) -> Result<T> {
        self.with_retries(|verify| {
            let config = self.resolve_roots(verify)?;
            let subject =
                Subject { config: &config, variables: self.workspace.configuration(), purpose: Purpose::User };
            let mut has_graph = false;
            let result = self.attempt(subject, request, verify, &mut |built| {
                has_graph = true;
                finish(built)
            });
            match result {
                Err(error) if request.past_analysis_errors && error.kind == ErrorKind::Analysis && !has_graph => {
                    Err(self.build_analysable_targets(subject, request, verify, &mut finish)?.unwrap_or(error))
                }
                other => other,
            }
        })
    }

    /// Builds those targets of `request` that can be analysed, and gives the errors of the others, if there are any.
    fn build_analysable_targets<T>(
        &self,
        subject: Subject,
        request: &Request,
        verify: Verify,
        finish: &mut dyn FnMut(&Built) -> Result<T>,
    ) -> Result<Option<Error>> {
        let analyser = self.analyser(Exports::FromCache)?;
        let (mut labels, mut errors) = analyser.select_each(&request.selectors);
        labels.retain(|label| !analyser.is_among(label, &request.excluded));
        let mut unanalysed: Vec<String> = errors.iter().map(|error| error.file().unwrap_or("?").to_owned()).collect();
        let targets: Vec<Target> = labels.iter().copied().map(Target::Named).collect();
        let (results, more_errors) = analyser.analyse_each(&targets, subject.variables);
        errors.extend(more_errors);
        let mut selectors = Vec::new();
        for (label, result) in labels.into_iter().zip(results) {
            match result {
                Some(_) => selectors.push(Selector::of(label)),
                None => unanalysed.push(analyser.show_label(label)),
            }
        }
        if errors.is_empty() || selectors.is_empty() {
            return Ok(None);
        }
        let subject = Subject { purpose: Purpose::AnalysableTargets, ..subject };
        let built = self.attempt(subject, &Request { selectors, ..request.clone() }, verify, &mut |built| {
            finish(&Built { unanalysed: &unanalysed, ..*built })
        });
        match built {
            Err(error)
                if !matches!(error.kind, ErrorKind::ActionFailed | ErrorKind::Tolerated | ErrorKind::Analysis) =>
            {
                Err(error)
            }
            _ => Ok(Some(errors.into())),
        }
    }

    /// Builds as [`Driver::build`] does, with the graph of any front end.
    pub fn build_with<T>(&self, front_end: &dyn FrontEnd, mut finish: impl FnMut(&Built) -> Result<T>) -> Result<T> {
        self.with_retries(|verify| {
            let config = self.resolve_roots(verify)?;
            let subject =
                Subject { config: &config, variables: self.workspace.configuration(), purpose: Purpose::User };
            self.attempt(subject, front_end, verify, &mut finish)
        })
    }

    /// Repeats `attempt` while it fails for a cause that may pass. Only the first attempt trusts stamps.
    pub(super) fn with_retries<T>(&self, mut attempt: impl FnMut(Verify) -> Result<T>) -> Result<T> {
        let mut result = attempt(Verify::Stamps);
        for _ in 1..ATTEMPTS {
            let Some(error) = result.as_ref().err().filter(|error| error.retryable) else { break };
            self.events.detail(&format!("Starting again: {}", error.messages.join("; ")));
            result = attempt(Verify::Contents);
        }
        result
    }

    pub(super) fn attempt<T>(
        &self,
        subject: Subject,
        front_end: &dyn FrontEnd,
        verify: Verify,
        finish: &mut dyn FnMut(&Built) -> Result<T>,
    ) -> Result<T> {
        let began = SystemTime::now();
        let store = &*self.workspace.store;
        // From here on, `gc` keeps what this build uses.
        store.scratch()?;
        let key = self.session_key(subject, front_end);
        let session = Session::new(store, &key);
        let journal = Journal::new(store, &self.workspace.folder);
        let for_user = subject.purpose != Purpose::ComputedRoot;

        let planned = self.plan(subject, front_end, verify, &session, &journal);
        if subject.purpose == Purpose::User {
            let prepared = planned.as_ref().ok().map(|Planned { build, survey, .. }| Prepared { build, survey });
            self.events.planned(self, subject.config, prepared);
        }
        let Planned { mut build, survey, exports, analysed, resumed } = planned?;
        self.phase_ended("have the graph");

        let mut follower = self.follow(build.graph, front_end.listener());
        let executed = self.execute(&mut build, &survey, verify, &mut *follower, front_end.onlooker());
        let stored_new_exports = executed.and_then(|()| Ok(self.cache_exports(&build, &exports)?));

        // Export targets that have just been cached, or have yet to be, need another analysis next time.
        let graph_is_final = exports.is_empty() || build.succeeded() && matches!(stored_new_exports, Ok(false));
        let provisional = Session::new(store, &Hasher::new("provisional").digest(&key).finish());
        let destination = if graph_is_final { &session } else { &provisional };
        let save = || {
            if for_user && verify == Verify::Stamps {
                journal.begin(resumed.then_some(&session))?;
            }
            if analysed {
                destination.save_graph(&build.graph)?;
            }
            if analysed || build.changed {
                destination.save_state(&build.state)?;
            }
            if for_user { journal.finish(destination, &self.log(&build, subject, began)) } else { Ok(()) }
        };
        rayon::in_place_scope(|scope| {
            // Nothing runs after the build that the user asked for, so its slots are closed meanwhile.
            if subject.purpose == Purpose::User && !build.visits.is_empty() {
                let sandbox = &self.engine.sandbox;
                scope.spawn(|_| sandbox.close_slots());
            }
            // After an error too, what was built is worth saving.
            let saved = save();
            self.phase_ended("saved");
            stored_new_exports?;
            saved?;
            if for_user {
                self.events.executed(self, subject.config, &build);
            }
            finish(&Built { build: &build, materials: &build.materials(store), unanalysed: &[] })
        })
    }

    pub(super) fn follow<'f>(&'f self, graph: Graph, listener: Option<Listener<'f>>) -> Box<dyn Follower + 'f> {
        self.events.follow(graph, &self.engine, &self.workspace.folder, listener)
    }

    fn execute(
        &self,
        build: &mut Build,
        survey: &Survey,
        verify: Verify,
        follower: &mut dyn Follower,
        onlooker: Option<Onlooker>,
    ) -> Result<()> {
        let options = Options { verify, ..self.settings.options.clone() };
        let counter = Counter { onlooker, ..self.counter(build.graph, follower) };
        let executed = build.run(&self.engine, survey, &options, &counter);
        follower.stop();
        self.phase_ended("executed");
        self.count_results(build);
        Ok(executed?)
    }

    pub(super) fn counter<'c>(&'c self, graph: Graph, next: &'c dyn tenon_exec::Observer) -> Counter<'c> {
        Counter { graph, tally: &self.tally, next, onlooker: None, round: None }
    }

    pub(super) fn count_results(&self, build: &Build) {
        lock(&self.tally).count_results(build);
    }

    /// Writes the export targets that were built to the target-level cache. Returns whether any was new to it.
    fn cache_exports(&self, build: &Build, exports: &[PendingExport]) -> tenon_store::Result<bool> {
        let entries = exports.iter().map(|export| {
            let objects: Vec<_> = export.artifacts.iter().map(|artifact| build.object(*artifact)).collect();
            let result = export.encode(&objects);
            Export { key: export.key, implied: &export.implied, artifacts: &export.artifacts, result }
        });
        Ok(!exports.is_empty() && self.target_cache.insert(build, self.workspace.toolchain.observations(), entries)?)
    }

    fn log(&self, build: &Build, subject: Subject, began: SystemTime) -> Log {
        Log {
            graph: build.graph.id,
            began: Log::since_epoch(began),
            seconds: began.elapsed().unwrap_or_default().as_secs_f32(),
            config: Value::from(subject.variables.map().clone()).encode(false, 1 << 20),
            settings: self.settings.description.clone(),
            visits: build.visits.clone(),
        }
    }

    /// Stops the workers and keeps the store within its size.
    pub fn tidy(&self) {
        let open_uploads = || self.engine.remote.as_ref().map(|remote| remote.await_uploads(UPLOAD_TICK));
        while let Some(count @ 1..) = open_uploads() {
            self.events.progress(&format!("Uploading {}", counted(count, "more result")));
        }
        self.engine.finish();
        let (store, uses) = (&self.workspace.store, self.tally().uses);
        if !uses.marks.is_empty() {
            // Without the record, `tenon cache export` takes the newest result of each action.
            let _ = uses.append(store, gc::now());
        }
        if store.written() == 0 {
            return;
        }
        match gc::enforce_cap(store, self.settings.cache_size(store.folder())) {
            Ok(Some(collected)) if collected.freed > 0 => {
                self.events.progress(&format!("Freed {} to keep the store within its size", size(collected.freed)));
            }
            Ok(_) => {}
            Err(error) => self.events.warning(&error.to_string()),
        }
    }
}
