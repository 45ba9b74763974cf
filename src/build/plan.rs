//! Getting the graph of a request: the stored one if all that it was made from is unchanged, or else a new one.

use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use super::request::Subject;
use super::{Driver, Request, Result, Targets};
use tenon_analysis::{Analyser, ExportCache, PendingExport, Plan, Selector, Target};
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
        self.analyse_in(analyser, selectors, self.workspace.configuration())
    }

    fn analyse_in(
        &self,
        analyser: &'static Analyser,
        selectors: &[Selector],
        config: tenon_analysis::Config,
    ) -> Result<Targets> {
        let targets: Vec<Target> = analyser.select(selectors)?.into_iter().map(Target::Named).collect();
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

    /// Covers all that analysis depends on and does not record in the graph.
    pub(super) fn session_key(&self, subject: Subject, request: &Request) -> Digest {
        // Another tenon, or the same one with other rules embedded, may analyse differently.
        let program = std::fs::metadata("/proc/self/exe")
            .map(|file| (file.ino(), file.len(), file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()));
        let mut hasher = Hasher::new("session 1");
        hasher.text(env!("CARGO_PKG_VERSION")).text(&format!("{:?}", (program.ok(), &request.selectors)));
        hasher.text(&request.refinement).number(self.settings.caches_exports.into());
        hasher.digest(&Digest(Value::from(subject.variables.map().clone()).identity()));
        subject.config.add_to(&mut hasher);
        hasher.finish()
    }

    /// The present state of the sources of a stored graph, if analysis would give that graph again.
    fn confirm(&self, Saved { graph, state }: &Saved) -> Option<Survey> {
        let survey = graph.survey(&state.observation_stamps)?;
        let toolchain = graph.text(graph.toolchain);
        let holds = graph.export_hits.iter().all(|hit| self.target_cache.confirms(hit))
            && (toolchain.is_empty() || toolchain == self.workspace.toolchain.describe());
        holds.then_some(survey)
    }

    pub(super) fn plan(
        &self,
        subject: Subject,
        request: &Request,
        verify: Verify,
        session: &Session,
        journal: &Journal,
    ) -> Result<Planned> {
        let saved = session.load();
        let resumed = saved.is_some();
        self.phase_ended("loaded");
        // `rebuild` is about the actions behind export targets too.
        let trusts_stored =
            verify == Verify::Stamps && !request.behind_exports && self.settings.options.rerun == Rerun::None;
        let survey = saved.as_ref().filter(|_| trusts_stored && !request.afresh).and_then(|saved| self.confirm(saved));
        let earlier = match (saved, survey) {
            (Some(Saved { graph, state }), Some(survey)) => {
                graph.words(graph.warnings).for_each(|warning| self.warn_once(warning));
                let build = Build::new(graph, state);
                return Ok(Planned { build, survey, exports: Vec::new(), analysed: false, resumed });
            }
            (saved, _) => saved.or_else(|| journal.last()),
        };

        let lookup = Box::new(Lookup(trusts_stored.then(|| self.target_cache.clone())));
        let analyser = Analyser::new(self.workspace.repositories(subject.config.clone()), Some(lookup));
        let mut targets = self.analyse_in(analyser, &request.selectors, subject.variables)?;
        if let Some(refine) = request.refine {
            targets = refine(analyser, targets)?;
        }
        // Flattening leaves the other cores idle, and a new graph nearly always has something to run.
        let flatten = || analyser.plan(&targets, self.settings.caches_exports);
        let (plan, ()) = rayon::join(flatten, || self.engine.warm_up());
        let Plan { graph, survey, exports } = plan?;
        self.phase_ended("flattened");
        let state = earlier.map_or_else(|| State::empty(&graph), |old| old.state.carry(&old.graph, &graph));
        Ok(Planned { build: Build::new(graph, state), survey, exports, analysed: true, resumed })
    }
}
