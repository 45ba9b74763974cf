//! What the cache says of a graph as its sources are now, without running anything.

use super::journal::{Fate, Log};
use super::overlay::overlay;
use super::{Build, Engine, Saved};
use crate::action::cache;
use crate::action::job::Job;
use crate::graph::{Producer, StepKind, Survey};
use crate::store::{self, Area, Digest};

/// In order of rank: a target stands as the worst of the steps that it needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    /// The cache holds a successful result for its present key.
    Passed,
    Unbuilt,
    /// It failed in the workspace's last build, under its present key. Failures are kept no longer than that.
    Failed,
}

/// The keys of the actions that failed in the build of `log`.
pub fn failed_keys(saved: &Saved, log: &Log) -> Vec<Digest> {
    let failed = log.visits.iter().filter(|visit| matches!(visit.fate, Fate::Failed | Fate::Tolerated));
    failed.filter(|_| log.graph == saved.graph.id).map(|visit| saved.state.records[visit.step.index()].key).collect()
}

impl Build {
    /// The standing of each requested target.
    pub fn standings(mut self, engine: &Engine, survey: &Survey, failed: &[Digest]) -> store::Result<Vec<Standing>> {
        self.hash_sources(&engine.store, survey, false)?;
        let (graph, store) = (self.graph, &*engine.store);
        let materials = self.materials(&engine.store);
        let mut standings: Vec<Standing> = Vec::with_capacity(graph.steps.len());
        for step in graph.steps {
            let below = graph.dependencies(step).map(|needed| standings[needed.index()]).max();
            if let Some(below) = below.filter(|below| *below != Standing::Passed) {
                standings.push(below);
                continue;
            }
            let inputs: Vec<_> =
                graph.inputs(step).map(|edge| (graph.text(edge.path), self.object(edge.artifact))).collect();
            let tree = match step.kind() {
                StepKind::Action => None,
                StepKind::Tree => Some(store.put_stage(&inputs)),
                kind => {
                    let layers = Vec::from_iter(inputs.iter().map(|input| input.1));
                    Some(overlay(&layers, kind == StepKind::DisjointOverlay, "", &materials, store))
                }
            };
            let outputs = match tree {
                Some(Ok(tree)) => Ok(vec![tree]),
                Some(Err(store::Error::Refused(_))) => Err(Standing::Failed),
                Some(Err(_)) => Err(Standing::Unbuilt),
                None => {
                    let key = engine.key(&Job::new(&graph, step, inputs, None));
                    let mut entries = cache::read(&store.path(Area::Actions, &key)).into_iter();
                    let hit = entries.find(|entry| {
                        entry.outputs.len() == step.outputs().len()
                            && engine.vouches(entry.run.isolation, &entry.run.observations).is_ok()
                    });
                    match hit.filter(|_| !step.no_cache()) {
                        _ if failed.contains(&key) => Err(Standing::Failed),
                        hit => hit.map(|entry| entry.outputs).ok_or(Standing::Unbuilt),
                    }
                }
            };
            standings.push(outputs.as_ref().map_or_else(|standing| *standing, |_| Standing::Passed));
            outputs.into_iter().for_each(|outputs| self.state.objects[step.outputs()].copy_from_slice(&outputs));
        }
        let of_target = |target| {
            let edges = graph.artifacts(target).iter().chain(graph.runfiles(target));
            let of_edge = edges.filter_map(|edge| match graph.producer(edge.artifact) {
                Producer::Step(step) => Some(standings[step.index()]),
                _ => None,
            });
            of_edge.max().unwrap_or(Standing::Passed)
        };
        Ok(graph.requested.iter().map(of_target).collect())
    }
}
