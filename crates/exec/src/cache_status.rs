//! What the cache says of a graph as its sources are now, without running anything.

use super::journal::{Fate, Log};
use super::lookup::Cache;
use super::trees::make_tree;
use super::{Build, Engine, Materials, Saved, Verify};
use tenon_action::job::Job;
use tenon_graph::{Producer, Step, Survey};
use tenon_store::{Digest, Object};

/// From best to worst. A target has the worst status of the steps that it needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CacheStatus {
    /// The cache holds a successful result for its present inputs.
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
    /// The status of each requested target.
    pub fn cache_statuses(
        mut self,
        engine: &Engine,
        survey: &Survey,
        failed: &[Digest],
    ) -> tenon_store::Result<Vec<CacheStatus>> {
        self.hash_sources(&engine.store, survey, Verify::Stamps)?;
        let graph = self.graph;
        let materials = self.materials(&engine.store);
        let mut by_step: Vec<CacheStatus> = Vec::with_capacity(graph.steps.len());
        for step in graph.steps {
            let outputs = match graph.dependencies(step).map(|needed| by_step[needed.index()]).max() {
                None | Some(CacheStatus::Passed) => self.cached_outputs(step, engine, &materials, failed),
                Some(worse) => Err(worse),
            };
            by_step.push(outputs.as_ref().err().copied().unwrap_or(CacheStatus::Passed));
            if let Ok(outputs) = outputs {
                self.state.objects[step.outputs()].copy_from_slice(&outputs);
            }
        }
        let of_target = |target| {
            let edges = graph.artifacts(target).iter().chain(graph.runfiles(target));
            let of_edges = edges.filter_map(|edge| match graph.producer(edge.artifact) {
                Producer::Step(step) => Some(by_step[step.index()]),
                _ => None,
            });
            of_edges.max().unwrap_or(CacheStatus::Passed)
        };
        Ok(graph.requested.iter().map(of_target).collect())
    }

    fn cached_outputs(
        &self,
        step: &Step,
        engine: &Engine,
        materials: &Materials,
        failed: &[Digest],
    ) -> Result<Vec<Object>, CacheStatus> {
        let inputs = self.state.inputs(&self.graph, step);
        if !step.is_action() {
            return match make_tree(step.kind(), &inputs, engine, materials) {
                Ok(tree) => Ok(vec![tree]),
                Err(tenon_store::Error::Refused(_)) => Err(CacheStatus::Failed),
                Err(_) => Err(CacheStatus::Unbuilt),
            };
        }
        let job = engine.supply(Job::new(&self.graph, step, inputs, None));
        let lookup =
            Cache { engine, blobs: materials, verify: Verify::Stamps }.look_up(&job, &engine.salt_for(&job), None);
        if failed.contains(&lookup.declared_key) {
            return Err(CacheStatus::Failed);
        }
        lookup.found.map(|found| found.entry.outputs).map_err(|_| CacheStatus::Unbuilt)
    }
}
