//! What analysing a target gives.

use serde_json::json;

use super::{Label, Target};
use crate::definition::{Action, Artifact};
use tenon_base::{Sym, leak, sym};
use tenon_expr::{Foreign, Map, Value};
use tenon_store::Digest;
use tenon_syntax::Place;

/// All that a target's consumers can see of it: the value of `RESULT`.
#[derive(Clone, Default)]
pub struct Offer {
    pub artifacts: Map,
    pub runfiles: Map,
    pub provides: Map,
}

impl Offer {
    /// With `stage` as both artifacts and runfiles.
    pub(super) fn staged(stage: Map) -> Offer {
        Offer { artifacts: stage.clone(), runfiles: stage, provides: Map::default() }
    }

    pub(super) fn parts(&self) -> [Value; 3] {
        [&self.artifacts, &self.runfiles, &self.provides].map(|map| map.clone().into())
    }

    /// Runfiles and artifacts together; where both have a path, the artifact.
    pub(super) fn everything(&self) -> Map {
        Map::union(vec![&self.runfiles, &self.artifacts])
    }
}

impl Foreign for Offer {
    fn identity(&self) -> [u8; 32] {
        Value::List(self.parts().into_iter().collect()).identity()
    }

    fn describe(&self) -> serde_json::Value {
        let [artifacts, runfiles, provides] = self.parts().map(|part| part.to_serde());
        json!({"artifact_stage": artifacts, "provides": provides, "runfiles": runfiles})
    }
}

/// How a dependency came about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    Declared,
    Implicit,
    Anonymous,
}

#[derive(Clone)]
pub struct Dependency {
    /// As it was named.
    pub target: Target,
    /// What was changed in the configuration on the way.
    pub transition: Map,
    pub relation: Relation,
    pub analysed: &'static Analysed,
}

/// What made a target.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Maker {
    /// A source, or a value node.
    Nothing,
    BuiltIn(&'static str),
    Rule(Label),
}

/// The parts of the action graph that one target defined, in order.
#[derive(Default)]
pub struct Defined {
    pub actions: Vec<&'static Action>,
    pub blobs: Vec<Value>,
    /// Trees and overlays.
    pub trees: Vec<Artifact>,
}

impl Defined {
    /// Most targets are sources, which define nothing and share one of these.
    pub(super) fn keep(self) -> &'static Defined {
        static NOTHING: Defined = Defined { actions: Vec::new(), blobs: Vec::new(), trees: Vec::new() };
        if self.actions.is_empty() && self.blobs.is_empty() && self.trees.is_empty() { &NOTHING } else { leak(self) }
    }
}

/// A target in its effective configuration. There is one of these for each such pair.
pub struct Analysed {
    pub target: Target,
    pub maker: Maker,
    /// Of its name in its targets file.
    pub place: Option<Place>,
    /// The variables that mattered, `null` where unset.
    pub config: Map,
    pub offer: Offer,
    /// Sorted.
    pub tainted: Vec<Sym>,
    pub dependencies: Vec<Dependency>,
    pub defined: &'static Defined,
    /// For an export target of a content-fixed repository, its key in the target-level cache.
    pub export_key: Option<&'static Digest>,
}

impl Analysed {
    /// A target that is nothing but `offer`.
    pub(super) fn plain(target: Target, offer: Offer) -> Analysed {
        Analysed {
            target,
            maker: Maker::Nothing,
            place: None,
            config: Map::default(),
            offer,
            tainted: Vec::new(),
            dependencies: Vec::new(),
            defined: Defined::default().keep(),
            export_key: None,
        }
    }

    /// Whether a rule made it, so that it is neither a source nor a value node.
    pub fn is_defined(&self) -> bool {
        self.maker != Maker::Nothing
    }

    pub fn is_rule_test(&self) -> bool {
        self.maker == Maker::BuiltIn(super::rule_test::NAME)
    }

    pub fn is_export(&self) -> bool {
        self.maker == Maker::BuiltIn("export")
    }

    /// The tests among `targets` and in the suites among them. A test is tainted `"test"`, and is a rule test or has
    /// an action that may fail; any other target that is tainted so is a suite of those that it depends on.
    pub fn tests(targets: &[&'static Analysed]) -> Vec<&'static Analysed> {
        let tainted = |target: &Analysed| target.tainted.contains(&sym!("test"));
        let runs = |target: &Analysed| {
            target.is_rule_test() || target.defined.actions.iter().any(|action| action.may_fail.is_some())
        };
        let reached = Analysed::reach(targets, |target| tainted(target) && !runs(target));
        reached.into_iter().filter(|target| tainted(target) && runs(target)).collect()
    }

    /// `roots` and all that they depend on, each once, parents before the dependencies that they lead to.
    pub fn closure(roots: &[&'static Analysed]) -> Vec<&'static Analysed> {
        Analysed::reach(roots, |_| true)
    }

    /// Likewise, going on only from the targets that `enter` accepts.
    pub fn reach(roots: &[&'static Analysed], enter: impl Fn(&Analysed) -> bool) -> Vec<&'static Analysed> {
        let mut seen = foldhash::HashSet::default();
        let mut found: Vec<&'static Analysed> =
            roots.iter().copied().filter(|root| seen.insert(std::ptr::from_ref(*root))).collect();
        let mut next = 0;
        while let Some(&target) = found.get(next) {
            let dependencies =
                target.dependencies.iter().filter(|_| enter(target)).map(|dependency| dependency.analysed);
            found.extend(dependencies.filter(|dependency| seen.insert(std::ptr::from_ref(*dependency))));
            next += 1;
        }
        found
    }
}
