//! From analysed targets to the graph that is stored and executed.

use super::export::PendingExport;
use super::result::Offer;
use super::snapshot::Snapshot;
use super::{Analysed, Analyser, Result};
use crate::definition::{Action, Artifact, Flattener};
use tenon_base::text::{counted, quoted};
use tenon_base::{Sym, leak, lock};
use tenon_expr::{Map, Value};
use tenon_graph::{Graph, Survey};
use tenon_syntax::Diagnostic;

pub struct Plan {
    pub graph: Graph,
    pub survey: Survey,
    /// Each after those that it implies.
    pub exports: Vec<PendingExport>,
}

impl Analyser {
    /// The graph that builds `targets`. With `cache_exports` it also builds all that export targets need to be cached.
    pub fn plan(&self, targets: &[&'static Analysed], cache_exports: bool) -> Result<Plan> {
        let mut flattener = Flattener::new();
        flattener.reserve(lock(&self.source_files).len());
        let origin = |target: &Analysed| self.origin(target.target, target.maker, target.config.clone());
        for target in targets {
            let name =
                target.target.label().map_or_else(|| target.target.describe(), |label| label.describe()).to_string();
            let stages = [&target.offer.artifacts, &target.offer.runfiles];
            flattener
                .request(origin(target), &name, stages, &target.tainted)
                .map_err(|error| error.at(target.place))?;
        }
        self.note_targets(targets, &mut flattener);
        let mut exports = Vec::new();
        for export in if cache_exports && self.exports.any_eligible() { uncached_exports(targets) } else { Vec::new() }
        {
            let (Some(&key), Some(snapshot)) = (export.export_key, Snapshot::of(&export.offer)) else { continue };
            let origin = origin(export);
            let artifacts =
                snapshot.artifacts().map(|artifact| flattener.require(origin, artifact)).collect::<Result<_>>()?;
            let implied = exports_below(export).iter().filter_map(|below| below.export_key.copied()).collect();
            exports.push(PendingExport { key, implied, artifacts, snapshot });
        }
        let mut hits = lock(&self.exports.hits).clone();
        hits.sort_unstable();
        hits.dedup();
        let (sources, repositories) = (lock(&self.source_files).clone(), &self.repositories);
        let (graph, survey) = flattener.finish(sources, &repositories.observations(), hits, &self.warnings())?;
        Ok(Plan { graph, survey, exports })
    }

    /// Adds the graph of `roots` and the targets below them.
    fn note_targets(&self, roots: &[&'static Analysed], flattener: &mut Flattener) {
        let show = |target: &Analysed| Sym::new(&self.show(target.target));
        let mut labels: foldhash::HashMap<_, Sym> =
            roots.iter().map(|root| (std::ptr::from_ref(*root), show(root))).collect();
        let mut pending = roots.to_vec();
        while let Some(target) = pending.pop() {
            let own = labels[&std::ptr::from_ref(target)];
            let label = |needed: &'static Analysed| {
                *labels.entry(needed).or_insert_with(|| {
                    pending.push(needed);
                    show(needed)
                })
            };
            let defined = target.dependencies.iter().map(|edge| edge.analysed).filter(|needed| needed.is_defined());
            flattener.target(own, Sym::new(&self.show_maker(target.maker)), defined.map(label));
        }
    }
}

/// The nearest cacheable export targets below `export`.
fn exports_below(export: &'static Analysed) -> Vec<&'static Analysed> {
    let below = Analysed::reach(&[export], |target| std::ptr::eq(target, export) || target.export_key.is_none());
    below.into_iter().skip(1).filter(|target| target.export_key.is_some()).collect()
}

/// The cacheable export targets that had to be analysed, each after those below it.
fn uncached_exports(targets: &[&'static Analysed]) -> Vec<&'static Analysed> {
    let (mut order, mut seen) = (Vec::new(), foldhash::HashSet::default());
    let mut pending: Vec<(&'static Analysed, bool)> = targets.iter().map(|target| (*target, false)).collect();
    while let Some((target, entered)) = pending.pop() {
        if entered {
            order.push(target);
        } else if !target.is_rule_test() && seen.insert(std::ptr::from_ref(target)) {
            pending.extend((target.export_key.is_some() && !target.dependencies.is_empty()).then_some((target, true)));
            pending.extend(target.dependencies.iter().map(|dependency| (dependency.analysed, false)));
        }
    }
    order
}

impl Analysed {
    /// The action that `wanted` names: `%ID` among all that the target depends on, `#N` among its own (from the end
    /// if negative), or either without its mark.
    pub fn find_action(&'static self, wanted: &str) -> Result<&'static Action> {
        let (id, index) = match wanted.split_at_checked(1) {
            Some(("%", id)) => (Some(id), None),
            Some(("#", index)) => (None, index.parse::<isize>().ok()),
            _ => (Some(wanted), wanted.parse().ok()),
        };
        let own = &self.defined.actions;
        let by_id = || {
            let id = tenon_store::Digest::from_hex(id?)?;
            Analysed::closure(&[self])
                .iter()
                .flat_map(|target| &target.defined.actions)
                .find(|action| action.id == id)
                .copied()
        };
        let by_index = || {
            own.get(usize::try_from(index.map(|at| if at < 0 { at + own.len() as isize } else { at })?).ok()?).copied()
        };
        by_id().or_else(by_index).ok_or_else(|| {
            let error = Diagnostic::error(format!("there is no action {}", quoted(wanted))).at(self.place);
            error.note(format!("the target itself defines {}", counted(own.len(), "action")))
        })
    }

    /// This target with the inputs of `action` as its artifacts, and the rest of the action as what it provides.
    pub fn action_input(&'static self, action: &Action) -> &'static Analysed {
        let paths = |paths: &[Sym]| Value::strings(paths.iter().copied());
        let entries = [
            ("cmd", Some(action.command.clone().into())),
            ("cwd", (!action.cwd.is_empty()).then(|| action.cwd.into())),
            ("env", Some(action.env.clone().into())),
            ("execution properties", (!action.properties.is_empty()).then(|| action.properties.clone().into())),
            ("may_fail", action.may_fail.map(Value::from)),
            ("output", Some(paths(&action.files))),
            ("output_dirs", Some(paths(&action.folders))),
            ("timeout scaling", (action.timeout_scaling != 1.0).then_some(Value::Number(action.timeout_scaling))),
        ];
        let provides = entries.into_iter().filter_map(|(key, value)| Some((Sym::new(key), value?))).collect();
        self.offering(Offer { artifacts: action.inputs.to_map(), runfiles: Map::default(), provides })
    }

    /// This test with an output of each of its actions that may fail among its runfiles, so that building it runs them
    /// all, whichever outputs its rule has passed on.
    #[expect(clippy::mutable_key_type, reason = "an artifact is hashed and compared by what never changes")]
    pub fn with_every_check(&'static self) -> &'static Analysed {
        let shown: foldhash::HashSet<_> = self.offer.artifacts.iter().filter_map(|it| Artifact::of(&it.1)).collect();
        let checks = self.defined.actions.iter().filter(|action| action.may_fail.is_some());
        let hidden = checks.filter_map(|action| {
            let outputs = action.output_stage();
            let is_shown = outputs.iter().filter_map(|it| Artifact::of(&it.1)).any(|it| shown.contains(&it));
            let (_, first) = outputs.iter().next().filter(|_| !is_shown)?;
            Some((Sym::new(&format!("output of action {}", action.subtask)), first.clone()))
        });
        let hidden: Map = hidden.collect();
        if hidden.is_empty() {
            return self;
        }
        self.offering(Offer { runfiles: Map::union(vec![&hidden, &self.offer.runfiles]), ..self.offer.clone() })
    }

    /// This target with other files to build.
    pub fn restaged(&'static self, artifacts: Map, runfiles: Map) -> &'static Analysed {
        self.offering(Offer { artifacts, runfiles, provides: Map::default() })
    }

    fn offering(&'static self, offer: Offer) -> &'static Analysed {
        leak(Analysed {
            offer,
            config: self.config.clone(),
            tainted: self.tainted.clone(),
            dependencies: self.dependencies.clone(),
            export_key: None,
            ..*self
        })
    }
}
