//! Judging the actions of a Cargo workspace's members, which declare no sources, by what they last read.
//!
//! An action whose record holds now, and names nothing that has changed, would have read the same at the commit. Of any
//! other nothing is known.

use std::path::PathBuf;

use foldhash::HashMap;

use super::doubts::{Cause, Doubt};
use crate::build::ninja::reads::uses;
use crate::build::{Driver, Revision};
use crate::inspect::differences::Differences;
use tenon_action::job::{Job, runs_in_place};
use tenon_exec::Saved;
use tenon_exec::journal::Journal;
use tenon_exec::state::Trust;
use tenon_graph::{Producer, StepId};
use tenon_store::Digest;

/// What one build has on record.
struct Records {
    saved: Saved,
    steps: HashMap<&'static Digest, StepId>,
    /// For each step, whether it would have the same inputs and read the same if it ran now.
    is_current: Vec<bool>,
}

pub struct Recorded<'a> {
    driver: &'a Driver<'a>,
    /// `None` if git cannot list them.
    differences: Option<Differences<'a>>,
    /// The latest comes first.
    builds: Vec<Records>,
}

impl Records {
    fn new(driver: &Driver, saved: Saved) -> Records {
        let Saved { graph, state } = &saved;
        let mut is_current = Vec::new();
        // A step comes after those that it needs.
        for (step, record) in graph.steps.iter().zip(&state.records) {
            let has_same_inputs = graph.inputs(step).all(|edge| match graph.producer(edge.artifact) {
                Producer::Step(maker) => is_current.get(maker.index()) == Some(&true),
                _ => true,
            });
            let holds = || {
                let inputs =
                    graph.inputs(step).map(|edge| (graph.text(edge.path), state.objects[edge.artifact.index()]));
                let job = driver.engine.supply(Job::new(graph, step, inputs.collect(), None));
                record.trust != Trust::NONE && driver.engine.is_result_of(&job, record)
            };
            is_current.push(has_same_inputs && (!runs_in_place(graph, step) || holds()));
        }
        let steps = graph.step_ids().map(|id| (&graph.step(id).id, id)).collect();
        Records { saved, steps, is_current }
    }
}

impl<'a> Recorded<'a> {
    pub fn new(driver: &'a Driver<'a>, revision: &'a Revision) -> Recorded<'a> {
        let workspace = driver.workspace;
        let journal = Journal::new(&workspace.store, &workspace.folder);
        let builds = journal.last().into_iter().chain(journal.earlier().builds);
        let top = workspace.folder.canonicalize().unwrap_or_else(|_| workspace.folder.clone());
        let differences = Differences::new(revision, &top).ok();
        Recorded { driver, differences, builds: builds.map(|saved| Records::new(driver, saved)).collect() }
    }

    /// Why the action with this `id` may have another result than at the commit.
    pub fn doubt_about(&self, id: &Digest) -> Option<Doubt> {
        let unrecorded = Doubt { cause: Cause::Unrecorded, file: PathBuf::new() };
        let Some(differences) = &self.differences else { return Some(unrecorded) };
        let found = self.builds.iter().filter_map(|build| Some((build, build.steps.get(id)?.index())));
        let chosen = found.clone().find(|(build, step)| build.is_current[*step]).or(found.clone().next());
        let known = chosen.and_then(|(build, step)| {
            self.driver.engine.sandbox.knowledge(&build.saved.state.records[step].run.host_facts)
        });
        let is_current = known.is_some() && chosen.is_some_and(|(build, step)| build.is_current[step]);
        let paths = Vec::from_iter(uses(known.into_iter().flatten()));
        let doubt = |cause, (file, _): &(PathBuf, _)| Doubt { cause, file: file.clone() };
        let changed = paths.iter().find(|(path, how)| differences.shows_in(path, *how));
        let unknown = || paths.iter().find(|(path, how)| differences.is_unknown(path, *how));
        (changed.map(|read| doubt(Cause::Read, read)))
            .or_else(|| unknown().map(|read| doubt(Cause::Ignored, read)))
            .or((!is_current && differences.exist()).then_some(unrecorded))
    }
}
