//! Why each action of the last build ran, found by comparing it with its own last run.
//!
//! An action whose input was made anew has the causes of that input, so that one edit is one cause however far it
//! reaches. A change to an input that the action had not read is no cause.

mod cause;
mod comparison;
mod diff;

use std::cell::OnceCell;

use self::cause::Groups;
pub use self::cause::{Cause, Group};
use self::comparison::{Changes, Comparison};
pub use self::diff::Diff;
use tenon_action::cache::Miss;
use tenon_action::job::runs_in_place;
use tenon_exec::Saved;
use tenon_exec::journal::{Earlier, Log, Visit};
use tenon_graph::{Graph, Step, StepId};
use tenon_store::Store;

/// The actions that ran in the build of `log`, by cause. The causes of most actions come first.
pub fn explain(store: &Store, log: &Log, now: &Saved, earlier: &Earlier) -> Vec<Group> {
    let mut ran: Vec<Option<&Visit>> = vec![None; now.graph.steps.len()];
    log.visits.iter().filter(|visit| visit.ran()).for_each(|visit| ran[visit.step.index()] = Some(visit));
    let comparisons: Vec<OnceCell<Comparison>> = earlier.builds.iter().map(|_| OnceCell::new()).collect();
    let with = |at: usize| comparisons[at].get_or_init(|| Comparison::new(store, now, &earlier.builds[at], log));

    // Each action is compared with the latest build that reached it as it is defined now. Failing that it is the one
    // that this build started from, or another that had an action in its role.
    let mut steps_by_build = vec![Vec::new(); comparisons.len()];
    let mut groups = Groups::default();
    for visit in ran.iter().flatten() {
        let (step, builds) = (now.graph.step(visit.step), 0..comparisons.len());
        let start = builds.contains(&earlier.start).then_some(earlier.start);
        let by_role = || start.into_iter().chain(builds.clone()).find(|at| with(*at).has_role_of(step));
        match builds.clone().find(|at| with(*at).has_reached(step)).or_else(by_role).or(start) {
            Some(at) => steps_by_build[at].push(visit.step),
            None => {
                let cause = groups.number(cause_of_miss(&now.graph, step, &visit.miss).unwrap_or(Cause::FirstBuild));
                groups.all[cause as usize].steps.push(visit.step);
            }
        }
    }
    for (at, steps) in steps_by_build.iter().enumerate().filter(|(_, steps)| !steps.is_empty()) {
        let causes = causes_by_step(with(at), now, &ran, &mut groups);
        for step in steps {
            causes[step.index()].iter().for_each(|cause| groups.all[*cause as usize].steps.push(*step));
        }
    }
    groups.all.retain(|group| !group.steps.is_empty());
    groups.all.iter_mut().for_each(|group| group.steps.sort_unstable());
    groups.all.sort_by(|a, b| b.steps.len().cmp(&a.steps.len()).then_with(|| a.cause.cmp(&b.cause)));
    groups.all
}

fn cause_of_miss(graph: &Graph, step: &Step, miss: &Miss) -> Option<Cause> {
    match miss {
        Miss::Host(change) if runs_in_place(graph, step) => Some(Cause::Read(change.clone())),
        Miss::Host(change) => Some(Cause::Host(change.clone())),
        Miss::Isolation => Some(Cause::Isolation),
        Miss::Lost => Some(Cause::Evicted),
        Miss::Uncacheable => Some(Cause::Uncacheable),
        Miss::Forced => Some(Cause::Forced),
        Miss::TooSlow => Some(Cause::TooSlow),
        Miss::Unknown => None,
    }
}

/// By step: the numbers of the causes for which its outputs may differ from those of the earlier build.
fn causes_by_step(comparison: &Comparison, now: &Saved, ran: &[Option<&Visit>], groups: &mut Groups) -> Vec<Vec<u32>> {
    // Steps come after all that they depend on.
    let mut causes: Vec<Vec<u32>> = Vec::with_capacity(ran.len());
    for (id, visit) in now.graph.step_ids().zip(ran) {
        let mut found = match visit {
            Some(visit) => causes_of_run(comparison, now, id, &visit.miss, &causes, groups),
            None => comparison.causes(id, Changes::Read, &causes, groups),
        };
        found.sort_unstable();
        found.dedup();
        causes.push(found);
    }
    causes
}

fn causes_of_run(
    comparison: &Comparison,
    now: &Saved,
    id: StepId,
    miss: &Miss,
    upstream: &[Vec<u32>],
    groups: &mut Groups,
) -> Vec<u32> {
    // A miss may be about an entry far older than the last run: one for a source that has come back, say, made with a
    // compiler that is long gone. So what differs from the last run comes first.
    let last_run_matters = match miss {
        Miss::Uncacheable | Miss::Forced => false,
        Miss::Unknown => true,
        Miss::Host(_) | Miss::Isolation | Miss::Lost | Miss::TooSlow => comparison.has_role_of(now.graph.step(id)),
    };
    let mut found = if last_run_matters { comparison.causes(id, Changes::Read, upstream, groups) } else { Vec::new() };
    if found.is_empty() {
        found = match cause_of_miss(&now.graph, now.graph.step(id), miss) {
            Some(cause) => vec![groups.number(cause)],
            None => comparison.causes(id, Changes::All, upstream, groups),
        };
    }
    if found.is_empty() {
        found.push(groups.number(comparison.cause_without_change(id)));
    }
    found
}
