use std::collections::BTreeSet;

use proptest::collection::vec;
use proptest::prelude::any;
use proptest::sample::Index;

use super::*;
use crate::definition::{Inputs, Pattern, Recipe};
use tenon_base::leak;
use tenon_graph::{Producer, StepId};
use tenon_repo::Folder;
use tenon_store::Kind;
use tenon_testing::property;

fn origin(label: &str) -> &'static Origin {
    leak(Origin { label: label.into(), rule: "rule".into(), config: Map::default(), folder: None, module: sym!("") })
}

fn stage_of(entries: &[(&str, Artifact)]) -> Map {
    entries.iter().map(|(path, artifact)| (Sym::new(path), (*artifact).into())).collect()
}

fn blob(text: &str) -> Artifact {
    Artifact::blob(text.into(), Kind::File)
}

/// The outputs `a` and `b` of an action whose command is the one word `name`.
fn action_with(name: &str, inputs: &Map, pattern: &mut Pattern) -> [Artifact; 2] {
    let recipe = Recipe {
        command: [Value::from(name)].into_iter().collect(),
        env: Map::default(),
        cwd: sym!(""),
        files: vec![sym!("a"), sym!("b")],
        folders: Vec::new(),
        may_fail: None,
        no_cache: false,
        timeout_scaling: 1.0,
        properties: Map::default(),
    };
    let action = Action::new(recipe, Inputs::new(inputs, pattern), origin(&format!("//:{name}")), 0);
    [0, 1].map(|index| Artifact::new(Definition::Output { action, index }))
}

fn action(name: &str, inputs: &[(&str, Artifact)]) -> [Artifact; 2] {
    action_with(name, &stage_of(inputs), &mut Pattern::default())
}

fn try_flatten(artifacts: &[(&str, Artifact)]) -> Result<Graph, Diagnostic> {
    let mut flattener = Flattener::new();
    flattener.request(origin("//:top"), "null", [&stage_of(artifacts), &Map::default()], &[])?;
    Ok(flattener.finish([], &[], Vec::new(), &[])?.0)
}

fn flatten(artifacts: &[(&str, Artifact)]) -> Graph {
    try_flatten(artifacts).unwrap()
}

/// Names what makes `artifact`: a blob by its text, a source by its path, and an output by its step and position.
fn maker(graph: &Graph, artifact: ArtifactId) -> String {
    match graph.producer(artifact) {
        Producer::Known(known) => graph.content(known).unwrap().to_owned(),
        Producer::Source(source) => graph.text(source.path).to_owned(),
        Producer::Step(step) => {
            format!("{}.{}", name(graph, step), artifact.index() - graph.step(step).outputs().start)
        }
    }
}

fn name(graph: &Graph, step: StepId) -> String {
    let step = graph.step(step);
    graph.words(step.command).next().map_or(format!("{:?}", step.kind()), str::to_owned)
}

fn inputs(graph: &Graph, step: StepId) -> Vec<String> {
    let show = |edge: &Edge| format!("{}={}", graph.text(edge.path), maker(graph, edge.artifact));
    graph.inputs(graph.step(step)).map(show).collect()
}

/// A line for each step, with its inputs.
fn steps(graph: &Graph) -> Vec<String> {
    graph.step_ids().map(|step| format!("{}({})", name(graph, step), inputs(graph, step).join(" "))).collect()
}

#[test]
fn a_shared_action_gets_one_step_before_those_that_use_it() {
    // The two definitions are equal, but not the same value.
    let [first, _] = action("shared", &[("in", blob("text"))]);
    let [_, second] = action("shared", &[("in", blob("text"))]);
    let [left, _] = action("left", &[("x", first)]);
    let [right, _] = action("right", &[("x", second), ("y", blob("text"))]);
    let graph = flatten(&[("l", left), ("r", right)]);
    assert_eq!(steps(&graph), ["shared(in=text)", "left(x=shared.0)", "right(x=shared.1 y=text)"]);
    assert_eq!(graph.known.len(), 1);
    let results: Vec<String> = graph.results().map(|edge| maker(&graph, edge.artifact)).collect();
    assert_eq!(results, ["left.0", "right.0"]);
    assert_eq!(graph.text(graph.origin(&graph.steps[0]).label), "//:shared");
}

#[test]
fn paths_are_normalised_and_a_conflict_names_the_target() {
    let [tidy, _] = action("tidy", &[("./z", blob("1")), ("d/../e", blob("2"))]);
    assert_eq!(steps(&flatten(&[("out", tidy)])), ["tidy(e=2 z=1)"]);
    let [clash, _] = action("clash", &[("./x", blob("1")), ("x", blob("2"))]);
    let error = try_flatten(&[("out", clash)]).err().unwrap();
    assert!(error.message.starts_with("the input of an action of //:clash "), "{}", error.message);
}

#[test]
fn inputs_beside_a_tree_at_the_top_are_laid_over_it() {
    let top = Artifact::tree(stage_of(&[("inner", blob("1"))]));
    let [out, _] = action("use", &[(".", top), ("beside", blob("2"))]);
    let expected = ["Tree(inner=1)", "Tree(beside=2)", "DisjointOverlay(=Tree.0 =Tree.0)", "use(.=DisjointOverlay.0)"];
    assert_eq!(steps(&flatten(&[("out", out)])), expected);
}

#[test]
fn a_source_that_no_step_uses_is_listed_without_an_artifact() {
    let temporary = tempfile::tempdir().unwrap();
    let folder = leak(Folder::open(temporary.path()));
    let [used, unused] = ["used", "unused"].map(|path| {
        std::fs::write(temporary.path().join(path), "").unwrap();
        let stat = folder.stat(path).unwrap().unwrap();
        Artifact::new(Definition::Source(SourceFile { repository: sym!(""), path: Sym::new(path), folder, stat }))
    });
    let mut flattener = Flattener::new();
    flattener.require(origin("//:top"), used).unwrap();
    let (graph, survey) = flattener.finish([used, unused], &[], Vec::new(), &[]).unwrap();
    let sources: Vec<_> = graph.sources.iter().map(|row| (graph.text(row.path), row.artifact().is_some())).collect();
    assert_eq!(sources, [("used", true), ("unused", false)]);
    assert_eq!(survey.sources.len(), 2);
    assert!(graph.survey(&Default::default(), &[]).is_some());
    std::fs::remove_file(temporary.path().join("unused")).unwrap();
    assert!(graph.survey(&Default::default(), &[]).is_none());
}

#[test]
fn a_long_chain_needs_no_deep_stack() {
    let end = (0..20_000).fold(blob("start"), |previous, _| action("link", &[("in", previous)])[0]);
    assert_eq!(flatten(&[("out", end)]).steps.len(), 20_000);
}

#[test]
fn every_needed_action_gets_exactly_its_inputs() {
    // Each action has the same headers around its own inputs, as the compiles of one library do.
    let headers: Vec<String> = (0..20).flat_map(|number| [format!("a{number:02}"), format!("z{number:02}")]).collect();
    property::check(60, vec(vec((any::<Index>(), 0..2usize), 0..4), 1..12), |choices| {
        let mut pattern = Pattern::default();
        let mut outputs: Vec<[Artifact; 2]> = Vec::new();
        let mut expected_inputs: Vec<BTreeSet<String>> = Vec::new();
        let mut needs: Vec<BTreeSet<usize>> = Vec::new();
        for (number, uses) in choices.iter().enumerate() {
            let mut stage: Vec<(Sym, Value)> = headers.iter().map(|name| (Sym::new(name), blob(name).into())).collect();
            let mut expected: BTreeSet<String> = headers.iter().map(|name| format!("{name}={name}")).collect();
            let mut needed = BTreeSet::from([number]);
            for (position, (earlier, output)) in uses.iter().enumerate().filter(|_| number > 0) {
                let earlier = earlier.index(number);
                stage.push((Sym::new(&format!("m{position}")), outputs[earlier][*output].into()));
                expected.insert(format!("m{position}={earlier}.{output}"));
                needed.extend(&needs[earlier]);
            }
            outputs.push(action_with(&number.to_string(), &stage.into_iter().collect(), &mut pattern));
            expected_inputs.push(expected);
            needs.push(needed);
        }
        let graph = flatten(&[("out", outputs.last().unwrap()[0])]);
        assert_eq!(graph.steps.len(), needs.last().unwrap().len());
        for step in graph.step_ids() {
            let number: usize = name(&graph, step).parse().unwrap();
            assert_eq!(inputs(&graph, step), Vec::from_iter(expected_inputs[number].iter().cloned()));
            assert!(graph.dependencies(graph.step(step)).all(|dependency| dependency < step));
        }
    });
}
