//! Where the time of a build went.

use tenon_exec::journal::Log;
use tenon_graph::{Graph, StepId};

/// The chain of actions, each needing the one before it, that ran longest: no number of job slots makes the build
/// shorter than this.
pub fn critical_path(graph: &Graph, log: &Log) -> Vec<StepId> {
    let mut own = vec![None; graph.steps.len()];
    for visit in log.visits.iter().filter(|visit| visit.ran()) {
        own[visit.step.index()] = Some(visit.seconds());
    }
    // By step: the time of the longest chain that ends there, and the step before it in that chain.
    let mut longest: Vec<(f32, Option<StepId>)> = Vec::with_capacity(own.len());
    let slowest = |longest: &[(f32, _)], steps: &mut dyn Iterator<Item = StepId>| {
        steps.max_by(|a, b| longest[a.index()].0.total_cmp(&longest[b.index()].0))
    };
    for (step, own) in graph.steps.iter().zip(&own) {
        let before = slowest(&longest, &mut graph.dependencies(step));
        longest.push((own.unwrap_or(0.0) + before.map_or(0.0, |before| longest[before.index()].0), before));
    }
    let chain = std::iter::successors(slowest(&longest, &mut graph.step_ids()), |step| longest[step.index()].1);
    let mut path: Vec<StepId> = chain.filter(|step| own[step.index()].is_some()).collect();
    path.reverse();
    path
}
