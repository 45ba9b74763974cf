//! Choosing among the tests that the labels stand for.

use crate::build::Targets;
use tenon_analysis::{Analysed, Target};
use tenon_base::{Sym, path, sym};
use tenon_expr::{Map, Value};
use tenon_graph::{Graph, Requested};

/// The files of a target that is only built lie in this folder, by which the stored graph tells it from a test.
const NO_TEST: &str = ".tenon-no-test";

#[derive(clap::Args, Debug)]
pub struct ChoiceArgs {
    /// Leave out the targets that this label or pattern stands for; may be repeated
    #[arg(long, value_name = "PATTERN")]
    pub exclude: Vec<String>,
    /// Take only the tests that have one of these tags; may be repeated
    #[arg(long, value_name = "TAG")]
    tag: Vec<String>,
    /// Leave out the tests that have this tag; may be repeated
    #[arg(long, value_name = "TAG")]
    exclude_tag: Vec<String>,
    /// Also build the targets that are no tests
    #[arg(long)]
    pub build_all: bool,
}

impl ChoiceArgs {
    pub fn narrows(&self) -> bool {
        !(self.exclude.is_empty() && self.tag.is_empty() && self.exclude_tag.is_empty())
    }

    pub fn takes(&self, tags: &[&str]) -> bool {
        let has_any = |wanted: &[String]| wanted.iter().any(|tag| tags.contains(&tag.as_str()));
        (self.tag.is_empty() || has_any(&self.tag)) && !has_any(&self.exclude_tag)
    }

    /// Whether `test`, which may have come with a suite, is wanted.
    pub fn takes_test(&self, test: &Analysed, is_excluded: impl Fn(&tenon_analysis::Label) -> bool) -> bool {
        let tags = test.offer.provides.get(sym!("tags")).and_then(Value::as_list);
        let tags = Vec::from_iter(tags.iter().flat_map(|tags| tags.iter()).filter_map(Value::as_str));
        self.takes(&tags) && !matches!(&test.target, Target::Named(label) if is_excluded(label))
    }
}

/// Picks the `targets` that are no tests, and marks their files so that [`is_test`] can tell.
pub fn others(targets: &Targets) -> Targets {
    let marked = |target: &&'static Analysed| {
        let files = [("artifacts", &target.offer.artifacts), ("runfiles", &target.offer.runfiles)];
        let moved = files.into_iter().flat_map(|(kind, stage)| {
            let place = move |name: &str| Sym::new(&path::join(&format!("{NO_TEST}/{kind}"), name));
            stage.iter().map(move |(name, file)| (place(name), file.clone()))
        });
        Some(Map::from_iter(moved)).filter(|it| !it.is_empty()).map(|stage| target.restaged(stage, Map::default()))
    };
    targets.iter().filter(|target| Analysed::tests(&[target]).is_empty()).filter_map(marked).collect()
}

pub fn is_test(graph: &Graph, target: &Requested) -> bool {
    graph.artifacts(target).first().is_none_or(|edge| !graph.text(edge.path).starts_with(NO_TEST))
}
