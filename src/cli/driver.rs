//! The course of a build: the stored graph or a new analysis, execution, and what is kept for next time.

use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex};
use std::time::{Instant, SystemTime};

use crate::analysis::{self, Analysed, Analyser, ExportCache, PendingExport, Plan, Selector, Target};
use crate::base::lock;
use crate::base::text::{counted, size};
use crate::build::gc;
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::workspace::Workspace;
use crate::cli::computed;
use crate::cli::failure::{ACTION_FAILED, Failure, INTERRUPTED, Result};
use crate::cli::term::log::{self, Level};
use crate::cli::term::progress::{Listener, Progress, Tally};
use crate::exec::exports::{Export, TargetCache};
use crate::exec::journal::{Fate, Journal, Log};
use crate::exec::{Build, Engine, Materials, Options, Rerun, Saved, Session, State};
use crate::expr::Value;
use crate::graph::Survey;
use crate::repo::Config;
use crate::store::{Digest, Hasher};

/// One attempt finds damage, the next clears all of it away, and the third succeeds, unless a source keeps changing.
const ATTEMPTS: usize = 5;

pub type Targets = Vec<&'static Analysed>;

/// What to build.
#[derive(Clone, Default)]
pub struct Request<'a> {
    pub selectors: Vec<Selector>,
    /// Turns the selected targets into those to build. It is not called while the stored graph stands.
    pub refine: Option<&'a (dyn Fn(&'static Analyser, Targets) -> Result<Targets> + Sync)>,
    /// Tells this `refine` from others, since the graph is stored by request.
    pub refinement: String,
    /// Analyse even if the stored graph stands.
    pub afresh: bool,
    /// Analyse export targets even if the target-level cache has them.
    pub behind_exports: bool,
    pub listener: Option<Listener<'a>>,
}

/// A build that has come to its end, though actions may have failed.
pub struct Built<'a> {
    pub build: &'a Build,
    pub materials: Materials,
}

impl Built<'_> {
    /// Fails if an action did; it has been told of.
    pub fn check(&self) -> Result<()> {
        if self.build.succeeded() { Ok(()) } else { Err(Failure::silent(ACTION_FAILED)) }
    }
}

/// The repositories and configuration of one analysis: the user's, or those of a computed root.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub config: &'a Config,
    pub variables: analysis::Config,
    /// Whether it is the workspace's last build, for `explain`.
    pub journaled: bool,
}

pub struct Driver<'a> {
    pub workspace: &'a Workspace,
    pub engine: Arc<Engine>,
    pub options: Options,
    pub args: &'a ExecArgs,
    began: Instant,
    tally: Mutex<Tally>,
    /// The warnings of analysis that have been shown.
    warned: Mutex<foldhash::HashSet<String>>,
}

/// The target-level cache as analysis asks it. One that is not trusted is only written to.
struct Lookup(Option<Arc<TargetCache>>);

impl ExportCache for Lookup {
    fn lookup(&self, key: &Digest) -> Option<Vec<u8>> {
        self.0.as_ref()?.result(key)
    }
}

/// A graph, and where it came from.
struct Planned {
    build: Build,
    survey: Survey,
    exports: Vec<PendingExport>,
    /// Whether the graph is new, and whether the session had one before.
    analysed: bool,
    resumed: bool,
}

impl<'a> Driver<'a> {
    pub fn new(workspace: &'a Workspace, args: &'a ExecArgs) -> Result<Driver<'a>> {
        let (engine, options) = (Arc::new(args.engine(workspace)?), args.options());
        let (tally, warned) = Default::default();
        Ok(Driver { workspace, engine, options, args, began: Instant::now(), tally, warned })
    }

    fn target_cache(&self) -> Arc<TargetCache> {
        Arc::new(TargetCache::new(self.engine.clone(), self.workspace.toolchain.clone()))
    }

    /// An analyser of the workspace, after building its computed roots. With `cached_exports`, the target-level cache
    /// stands in for export targets, so that the targets and actions behind them do not show.
    pub fn analyser(&self, cached_exports: bool) -> Result<&'static Analyser> {
        let repositories = self.workspace.repositories(computed::resolve(self, false)?);
        let cache = cached_exports.then(|| Box::new(Lookup(Some(self.target_cache()))) as Box<dyn ExportCache>);
        Ok(Analyser::new(repositories, cache))
    }

    /// Analyses what `selectors` stand for, in the user's configuration, and shows the warnings.
    pub fn analyse(&self, analyser: &'static Analyser, selectors: &[Selector]) -> Result<Targets> {
        self.analyse_in(analyser, selectors, self.workspace.configuration())
    }

    fn analyse_in(
        &self,
        analyser: &'static Analyser,
        selectors: &[Selector],
        config: analysis::Config,
    ) -> Result<Targets> {
        let targets: Vec<Target> = analyser.select(selectors)?.into_iter().map(Target::Named).collect();
        let analysed = analyser.analyse(&targets, config);
        self.warn(analyser.warnings().iter().map(String::as_str));
        self.time("analysed");
        Ok(analysed?)
    }

    fn warn<'t>(&self, warnings: impl Iterator<Item = &'t str>) {
        warnings.filter(|warning| lock(&self.warned).insert((*warning).to_owned())).for_each(log::warn);
    }

    fn time(&self, what: &str) {
        if log::enabled(Level::Performance) {
            log::write(Level::Performance, &format!("{:9.3} ms: {what}", self.began.elapsed().as_secs_f64() * 1e3));
        }
    }

    /// Builds, and has `finish` make use of the result. Both start again if either finds the store damaged or a
    /// source changed, so `finish` should read what it needs before it prints.
    pub fn build<T>(&self, request: &Request, mut finish: impl FnMut(&Built) -> Result<T>) -> Result<T> {
        self.persist(|careful| {
            let config = computed::resolve(self, careful)?;
            let subject = Subject { config: &config, variables: self.workspace.configuration(), journaled: true };
            self.attempt(subject, request, careful, &mut finish)
        })
    }

    /// Repeats `attempt`, carefully, while it fails for a passing cause.
    pub fn persist<T>(&self, mut attempt: impl FnMut(bool) -> Result<T>) -> Result<T> {
        let mut result = attempt(false);
        for _ in 1..ATTEMPTS {
            match &result {
                Err(failure) if failure.passing => {
                    log::write(Level::Debug, &format!("Starting again: {}", failure.errors.join("; ")))
                }
                _ => break,
            }
            result = attempt(true);
        }
        result
    }

    /// All that analysis depends on and does not record in the graph.
    fn session_key(&self, subject: Subject, request: &Request) -> Digest {
        // Another tenon, or the same one with other rules embedded, may analyse differently.
        let program = std::fs::metadata("/proc/self/exe").map(|file| (file.len(), file.mtime(), file.mtime_nsec()));
        let mut hasher = Hasher::new("session 1");
        hasher.text(env!("CARGO_PKG_VERSION")).text(&format!("{:?}", (program.ok(), &request.selectors)));
        hasher.text(&request.refinement).number(self.args.caches_exports().into());
        hasher.digest(&Digest(Value::from(subject.variables.map().clone()).identity()));
        subject.config.hash(&mut hasher);
        hasher.finish()
    }

    pub fn attempt<T>(
        &self,
        subject: Subject,
        request: &Request,
        careful: bool,
        finish: &mut dyn FnMut(&Built) -> Result<T>,
    ) -> Result<T> {
        let (store, began) = (&*self.workspace.store, SystemTime::now());
        // From here on, `gc` keeps what this build uses.
        store.scratch()?;
        let (key, cache) = (self.session_key(subject, request), self.target_cache());
        let (session, journal) = (Session::new(store, &key), Journal::new(store, &self.workspace.folder));
        let planned = self.plan(subject, request, careful, &session, &journal, &cache);
        if subject.journaled {
            crate::cli::watch::tell(self.workspace, planned.as_ref().ok().map(|planned| &planned.build.graph));
        }
        let Planned { mut build, survey, exports, analysed, resumed } = planned?;
        self.time("have the graph");
        let (ran, _guard) = self.execute(&mut build, &survey, careful, request.listener);

        let entries = exports.iter().map(|export| {
            let objects: Vec<_> = export.artifacts.iter().map(|artifact| build.object(*artifact)).collect();
            Export {
                key: export.key,
                implied: &export.implied,
                artifacts: &export.artifacts,
                result: export.encode(&objects),
            }
        });
        let ran = ran.and_then(|()| Ok(!exports.is_empty() && cache.insert(&build, entries)?));
        // Export targets that have just been cached, or have yet to be, need another analysis next time.
        let settled = exports.is_empty() || build.succeeded() && matches!(ran, Ok(false));
        let provisional = Session::new(store, &Hasher::new("provisional").digest(&key).finish());
        let kept = if settled { &session } else { &provisional };
        let save = || {
            if subject.journaled && !careful {
                journal.begin(resumed.then_some(&session))?;
            }
            if analysed {
                kept.save_graph(&build.graph)?;
            }
            if analysed || build.changed {
                kept.save_state(&build.state)?;
            }
            let log = || Log {
                graph: build.graph.id,
                began: Log::since_epoch(began),
                seconds: began.elapsed().unwrap_or_default().as_secs_f32(),
                config: Value::from(subject.variables.map().clone()).encode(false, 1 << 20),
                settings: self.args.describe(),
                visits: build.visits.clone(),
            };
            if subject.journaled { journal.finish(kept, &log()) } else { Ok(()) }
        };
        let saved = save();
        self.time("saved");
        ran?;
        saved?;
        finish(&Built { build: &build, materials: build.materials(store) })
    }

    fn plan(
        &self,
        subject: Subject,
        request: &Request,
        careful: bool,
        session: &Session,
        journal: &Journal,
        cache: &Arc<TargetCache>,
    ) -> Result<Planned> {
        let saved = session.load();
        self.time("loaded");
        let stands = |Saved { graph, state }: &Saved| {
            let toolchain = graph.text(graph.toolchain);
            let survey = graph.survey(&state.observation_stamps)?;
            (graph.export_hits.iter().all(|hit| cache.confirms(hit))
                && (toolchain.is_empty() || toolchain == self.workspace.toolchain.describe()))
            .then_some(survey)
        };
        // `rebuild` is about the actions behind export targets too.
        let trusting = !careful && !request.behind_exports && self.options.rerun == Rerun::None;
        let survey = saved.as_ref().filter(|_| trusting && !request.afresh).and_then(stands);
        let (resumed, earlier) = match (saved, survey) {
            (Some(Saved { graph, state }), Some(survey)) => {
                self.warn(graph.words(graph.warnings));
                let build = Build::new(graph, state);
                return Ok(Planned { build, survey, exports: Vec::new(), analysed: false, resumed: true });
            }
            (saved, _) => (saved.is_some(), saved.or_else(|| journal.last())),
        };
        let lookup = Box::new(Lookup(trusting.then(|| cache.clone())));
        let analyser = Analyser::new(self.workspace.repositories(subject.config.clone()), Some(lookup));
        let mut targets = self.analyse_in(analyser, &request.selectors, subject.variables)?;
        if let Some(refine) = request.refine {
            targets = refine(analyser, targets)?;
        }
        // Flattening leaves the other cores idle, and a new graph nearly always has something to run.
        let (plan, ()) = rayon::join(|| analyser.plan(&targets, self.args.caches_exports()), || self.engine.warm_up());
        let Plan { graph, survey, exports } = plan?;
        self.time("flattened");
        let state = earlier.map_or_else(|| State::empty(&graph), |old| old.state.carry(&old.graph, &graph));
        Ok(Planned { build: Build::new(graph, state), survey, exports, analysed: true, resumed })
    }

    /// Runs `build`, showing its progress. Ctrl-C waits a moment for as long as the second result lives.
    pub fn execute(
        &self,
        build: &mut Build,
        survey: &Survey,
        careful: bool,
        listener: Option<Listener>,
    ) -> (Result<()>, Option<crate::cli::term::interrupt::Guard>) {
        let progress = Progress::new(build.graph, &self.engine, &self.workspace.folder, &self.tally, listener);
        let ran = build.run(&self.engine, survey, &Options { careful, ..self.options.clone() }, &progress);
        let guard = progress.stop();
        self.time("executed");
        let (graph, mut tally) = (&build.graph, lock(&self.tally));
        let hit = |id: &_| {
            graph.step(*id).is_action() && build.is_finished(*id) && !tally.known.contains(&graph.step(*id).id)
        };
        tally.cached = graph.step_ids().filter(hit).count();
        tally.failed = build.visits.iter().filter(|visit| visit.fate == Fate::Failed).count();
        (ran.map_err(Failure::from), guard)
    }

    /// Stops the workers and keeps the store within its size.
    pub fn tidy(&self) {
        self.engine.finish();
        if self.workspace.store.written() > 0 {
            match gc::enforce_cap(&self.workspace.store, self.args.cache_size(self.workspace.store.folder())) {
                Ok(Some(collected)) if collected.freed > 0 => {
                    log::progress(&format!("Freed {} to keep the store within its size", size(collected.freed)));
                }
                Ok(_) => {}
                Err(error) => log::warn(&error.to_string()),
            }
        }
    }

    /// Tidies up, and prints the errors of `result` and then the last line.
    pub fn conclude<T>(&self, result: Result<T>) -> Result<T> {
        if result.as_ref().is_err_and(|failure| failure.code == INTERRUPTED) {
            self.engine.finish();
        } else {
            self.tidy();
        }
        let result = result.map_err(|failure| {
            failure.errors.iter().for_each(|error| log::error(error));
            Failure::silent(failure.code)
        });
        let tally = lock(&self.tally);
        let failed = if tally.failed > 0 { format!(" ({} failed)", tally.failed) } else { String::new() };
        log::info(&format!(
            "{}: {} run{failed}{}, {}{}, {:.2} s",
            if result.is_ok() { "Done" } else { "Failed" },
            counted(tally.ran, "action"),
            tally.ran_at.describe("on"),
            counted(tally.cached, "cache hit"),
            tally.found_at.describe("from"),
            self.began.elapsed().as_secs_f64()
        ));
        result
    }
}
