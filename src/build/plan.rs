//! Getting the graph of a request: the stored one if all that it was made from is unchanged, or else a new one.

use std::sync::Arc;

use super::{Driver, FrontEnd, Listener, Onlooker, Request, Result, Subject, Targets};
use tenon_analysis::{Analyser, ExportCache, Label, PendingExport, Plan, Selector, Target};
use tenon_base::lock;
use tenon_exec::exports::TargetCache;
use tenon_exec::journal::Journal;
use tenon_exec::{Build, Rerun, Saved, Session, State, Verify};
use tenon_expr::Value;
use tenon_graph::Survey;
use tenon_store::{Digest, Hasher};

/// What analysis does at an export target.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Exports {
    /// It takes the result from the target-level cache, so the targets and actions behind it do not show.
    FromCache,
    Analysed,
}

/// The target-level cache as analysis asks it. Without a cache every look-up misses.
struct Lookup(Option<Arc<TargetCache>>);

impl ExportCache for Lookup {
    fn lookup(&self, key: &Digest) -> Option<Vec<u8>> {
        self.0.as_ref()?.result(key)
    }
}

/// A graph that is ready to be built, and where it came from.
pub(super) struct Planned {
    pub build: Build,
    pub survey: Survey,
    pub exports: Vec<PendingExport>,
    /// Whether the graph is new.
    pub analysed: bool,
    /// Whether the session had a graph before.
    pub resumed: bool,
}

impl Driver<'_> {
    /// An analyser of the workspace, after building its computed roots.
    pub fn analyser(&self, exports: Exports) -> Result<&'static Analyser> {
        let repositories = self.workspace.repositories(self.resolve_roots(Verify::Stamps)?);
        let cache: Option<Box<dyn ExportCache>> = match exports {
            Exports::FromCache => Some(Box::new(Lookup(Some(self.target_cache.clone())))),
            Exports::Analysed => None,
        };
        Ok(Analyser::new(repositories, cache))
    }

    /// Analyses what `selectors` stand for, in the user's configuration, and reports the warnings.
    pub fn analyse(&self, analyser: &'static Analyser, selectors: &[Selector]) -> Result<Targets> {
        self.analyse_in(analyser, analyser.select(selectors)?, self.workspace.configuration())
    }

    fn analyse_in(
        &self,
        analyser: &'static Analyser,
        labels: Vec<Label>,
        config: tenon_analysis::Config,
    ) -> Result<Targets> {
        let targets: Vec<Target> = labels.into_iter().map(Target::Named).collect();
        let analysed = analyser.analyse(&targets, config);
        analyser.warnings().iter().for_each(|warning| self.warn_once(warning));
        self.phase_ended("analysed");
        Ok(analysed?)
    }

    fn warn_once(&self, warning: &str) {
        if lock(&self.warned).insert(warning.to_owned()) {
            self.events.warning(warning);
        }
    }

    /// The key covers all that the graph depends on and does not record.
    pub(super) fn session_key(&self, subject: Subject, front_end: &dyn FrontEnd) -> Digest {
        let mut hasher = Hasher::new("session 2");
        hasher.digest(&self.workspace.store.program_digest()).number(self.settings.caches_exports.into());
        hasher.digest(&Digest::or_zero(self.workspace.toolchain.given));
        hasher.digest(&Digest(Value::from(subject.variables.map().clone()).identity()));
        subject.config.add_to(&mut hasher);
        front_end.add_to_key(&mut hasher);
        hasher.finish()
    }

    /// The present state of the sources of a stored graph, if its front end would give that graph again.
    fn confirm(&self, Saved { graph, state }: &Saved) -> Option<Survey> {
        let survey = graph.survey(&self.workspace.validator, &state.description_stamps)?;
        graph.export_hits.iter().all(|hit| self.target_cache.confirms(hit)).then_some(survey)
    }

    /// Whether stored graphs and cached export targets may be used. `rebuild` is about the actions behind them too.
    fn trusts_stored(&self, verify: Verify) -> bool {
        verify == Verify::Stamps && self.settings.options.rerun == Rerun::None
    }

    pub(super) fn plan(
        &self,
        subject: Subject,
        front_end: &dyn FrontEnd,
        verify: Verify,
        session: &Session,
        journal: &Journal,
    ) -> Result<Planned> {
        let saved = session.load();
        let resumed = saved.is_some();
        self.phase_ended("loaded");
        let may_reuse = self.trusts_stored(verify) && front_end.accepts_stored_graph();
        let survey = saved.as_ref().filter(|_| may_reuse).and_then(|saved| self.confirm(saved));
        let earlier = match (saved, survey) {
            (Some(Saved { graph, state }), Some(survey)) => {
                graph.words(graph.warnings).for_each(|warning| self.warn_once(warning));
                let build = Build::new(graph, state);
                return Ok(Planned { build, survey, exports: Vec::new(), analysed: false, resumed });
            }
            (saved, _) => saved.or_else(|| journal.last()),
        };
        let Plan { graph, survey, exports } = front_end.plan(self, subject, verify)?;
        self.phase_ended("flattened");
        let state = earlier.map_or_else(|| State::empty(&graph), |old| old.state.carry(&old.graph, &graph));
        Ok(Planned { build: Build::new(graph, state), survey, exports, analysed: true, resumed })
    }
}

/// Analysis is the front end for targets.
impl FrontEnd for Request<'_> {
    fn add_to_key(&self, hasher: &mut Hasher) {
        hasher.text(&format!("{:?} {:?}", self.selectors, self.excluded)).text(&self.refinement);
    }

    fn accepts_stored_graph(&self) -> bool {
        !self.behind_exports && !self.afresh
    }

    fn plan(&self, driver: &Driver, subject: Subject, verify: Verify) -> Result<Plan> {
        let uses_target_cache = driver.trusts_stored(verify) && !self.behind_exports;
        let lookup = Box::new(Lookup(uses_target_cache.then(|| driver.target_cache.clone())));
        let analyser = Analyser::new(driver.workspace.repositories(subject.config.clone()), Some(lookup));
        let mut labels = analyser.select(&self.selectors)?;
        labels.retain(|label| !analyser.is_among(label, &self.excluded));
        let mut targets = driver.analyse_in(analyser, labels, subject.variables)?;
        if let Some(refine) = self.refine {
            targets = refine(analyser, targets)?;
        }
        // Flattening leaves the other cores idle, and a new graph nearly always has something to run.
        let flatten = || analyser.plan(&targets, driver.settings.caches_exports);
        Ok(rayon::join(flatten, || driver.engine.warm_up()).0?)
    }

    fn listener(&self) -> Option<Listener<'_>> {
        self.listener
    }

    fn onlooker(&self) -> Option<Onlooker<'_>> {
        self.onlooker
    }
}
