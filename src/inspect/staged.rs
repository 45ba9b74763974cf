//! Where an action finds its sources.

use tenon_base::path;
use tenon_graph::{Graph, Producer, SourceRow, Step};

/// Trees share their parts, so a small graph can stage more paths than are worth listing.
const MAX_PATHS: usize = 200_000;

/// The source files among the inputs of `step`, trees included, each with its path in the action's folder.
pub fn staged_sources(graph: &Graph, step: &Step) -> Vec<(String, &'static SourceRow)> {
    let (mut sources, mut visited) = (Vec::new(), 0);
    let mut pending: Vec<(String, &Step)> = vec![(String::new(), step)];
    while let Some((prefix, holder)) = pending.pop().filter(|_| visited < MAX_PATHS) {
        for edge in graph.inputs(holder) {
            visited += 1;
            let staged = path::join(&prefix, graph.text(edge.path));
            match graph.producer(edge.artifact) {
                Producer::Source(source) => sources.push((staged, source)),
                Producer::Step(tree) if !graph.step(tree).is_action() => pending.push((staged, graph.step(tree))),
                _ => {}
            }
        }
    }
    sources
}
