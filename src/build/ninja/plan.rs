//! Finding the edges that may be due for some targets, and their order.

use std::collections::BTreeSet;

use foldhash::HashSet;

use super::{edge, real_path};
use crate::build::Result;
use tenon_ninja::{Edge, EdgeId, Manifest, NodeId};
use tenon_sandbox::Sandbox;
use tenon_sandbox::in_place::{Aspect, Standing};

/// An edge that takes part in a round.
pub struct Item {
    pub edge: EdgeId,
    /// If not, it has nothing to do itself, and only passes the order on.
    pub is_due: bool,
    /// The positions of the items that it waits for.
    pub after: Vec<u32>,
}

#[derive(Default)]
pub struct Plan {
    pub items: Vec<Item>,
    /// The dyndep files that are ready to be loaded. The plan is of no use until they are.
    pub loadable: BTreeSet<NodeId>,
    /// The message for an input that is missing, and that no edge makes.
    pub missing: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Unseen,
    /// Its inputs are being looked at.
    Open,
    /// Its outputs are ready. If it `forces` its users, they are due in every build.
    Ready {
        forces: bool,
    },
    /// Its outputs are ready after the item at this position. If they `may_change`, its users may be due.
    After {
        item: u32,
        may_change: bool,
    },
    /// It has to wait for a later round, or it needs something that has failed.
    Blocked,
}

pub struct Planner<'a, 's> {
    manifest: &'a Manifest,
    standing: &'a mut Standing<'s>,
    sandbox: &'a Sandbox,
    done: &'a HashSet<EdgeId>,
    failed: &'a HashSet<EdgeId>,
    states: Vec<State>,
    /// Whether an edge waits for its dyndep file, which may tell who makes a missing input.
    awaits_dyndep: bool,
    plan: Plan,
}

impl<'a, 's> Planner<'a, 's> {
    pub fn new(
        manifest: &'a Manifest,
        standing: &'a mut Standing<'s>,
        sandbox: &'a Sandbox,
        done: &'a HashSet<EdgeId>,
        failed: &'a HashSet<EdgeId>,
    ) -> Planner<'a, 's> {
        let states = vec![State::Unseen; manifest.edges.len()];
        Planner { manifest, standing, sandbox, done, failed, states, awaits_dyndep: false, plan: Plan::default() }
    }

    pub fn plan(mut self, targets: &[NodeId]) -> Result<Plan> {
        let mut wanted = Vec::from_iter(targets.iter().rev().copied());
        while let Some(target) = wanted.pop() {
            match self.manifest.node(target).producer {
                Some(id) => self.visit(id, &mut wanted)?,
                None => _ = self.is_missing(target, None),
            }
        }
        if self.awaits_dyndep && !self.plan.items.is_empty() || !self.failed.is_empty() {
            self.plan.missing = None;
        }
        Ok(self.plan)
    }

    /// Decides on `top` and all that it needs, those first. The validations that it meets are added to `wanted`.
    fn visit(&mut self, top: EdgeId, wanted: &mut Vec<NodeId>) -> Result<()> {
        let manifest = self.manifest;
        let mut way = Vec::new();
        let mut next = Some(top);
        loop {
            match next.map(|id| (id, self.states[id.0 as usize])) {
                Some((id, State::Unseen)) => {
                    self.states[id.0 as usize] = State::Open;
                    way.push((id, manifest.edge(id).prerequisites()));
                }
                Some((id, State::Open)) => return Err(self.cycle(way.iter().map(|(id, _)| *id), id)),
                _ => {}
            }
            let Some((id, inputs)) = way.last_mut() else { return Ok(()) };
            next = inputs.find_map(|input| manifest.node(input).producer);
            if next.is_none() {
                let id = *id;
                way.pop();
                self.states[id.0 as usize] = self.decide(id)?;
                wanted.extend(&manifest.edge(id).validations);
            }
        }
    }

    fn cycle(&self, way: impl Iterator<Item = EdgeId>, closing: EdgeId) -> crate::build::Error {
        let edges = way.skip_while(|id| *id != closing).chain([closing]);
        let names = Vec::from_iter(edges.map(|id| edge::name(self.manifest, self.manifest.edge(id))));
        self.manifest.edge(closing).place.error(format!("dependency cycle: {}", names.join(" -> "))).into()
    }

    fn state_of(&self, node: NodeId) -> State {
        self.manifest.node(node).producer.map_or(State::Ready { forces: false }, |id| self.states[id.0 as usize])
    }

    /// Whether the file `node`, which `user` needs, is neither there nor made by an edge.
    fn is_missing(&mut self, node: NodeId, user: Option<&Edge>) -> bool {
        let manifest = self.manifest;
        if manifest.node(node).producer.is_some() || edge::time(manifest, node).is_some() {
            return false;
        }
        self.plan.missing.get_or_insert_with(|| {
            let (path, cause) = (manifest.path(node), "missing and no known rule to make it");
            match user {
                Some(user) => format!("{}: '{path}', needed by '{}', {cause}", user.place, edge::name(manifest, user)),
                None => format!("'{path}' {cause}"),
            }
        });
        true
    }

    fn decide(&mut self, id: EdgeId) -> Result<State> {
        let (manifest, edge) = (self.manifest, self.manifest.edge(id));
        if let Some(file) = edge.dyndep {
            if matches!(self.state_of(file), State::Ready { .. }) && !self.is_missing(file, Some(edge)) {
                self.plan.loadable.insert(file);
            }
            self.awaits_dyndep = true;
            return Ok(State::Blocked);
        }
        let (mut after, mut is_forced, mut inputs_may_change) = (Vec::new(), false, false);
        for (position, input) in edge.prerequisites().enumerate() {
            let counts = position < edge.inputs.len();
            match self.state_of(input) {
                State::Ready { forces } => is_forced |= counts && forces,
                State::After { item, may_change } => {
                    after.push(item);
                    inputs_may_change |= counts && may_change;
                }
                _ => return Ok(State::Blocked),
            }
        }
        if self.failed.contains(&id) {
            return Ok(State::Blocked);
        }
        let is_done = self.done.contains(&id);
        let is_due = !edge.is_phony() && !is_done && (is_forced || inputs_may_change || !self.is_current(edge)?);
        // The record of an edge that is current vouches for its inputs.
        let unvouched = if is_due || edge.is_phony() { &edge.inputs[..] } else { &[] };
        if unvouched.iter().chain(&edge.order_only).any(|input| self.is_missing(*input, Some(edge))) {
            return Ok(State::Blocked);
        }
        if !is_due && after.is_empty() {
            let is_bare_name = edge.is_phony() && edge.prerequisites().next().is_none();
            let lacks_output = || edge.outputs.iter().any(|output| edge::forces_users(manifest, *output));
            return Ok(State::Ready {
                forces: edge.is_phony() && is_forced || (is_bare_name || is_done) && lacks_output(),
            });
        }
        after.sort_unstable();
        after.dedup();
        let may_change = is_due || edge.is_phony() && (is_forced || inputs_may_change);
        if is_due {
            edge.outputs
                .iter()
                .for_each(|output| self.standing.will_change(&real_path(manifest, manifest.path(*output))));
        } else if let [item] = after[..] {
            return Ok(State::After { item, may_change });
        }
        self.plan.items.push(Item { edge: id, is_due, after });
        Ok(State::After { item: self.plan.items.len() as u32 - 1, may_change })
    }

    fn is_current(&mut self, edge: &Edge) -> Result<bool> {
        let manifest = self.manifest;
        let (name, definition) = (edge::name(manifest, edge), edge::definition(manifest, edge)?);
        if edge::is_current(manifest, edge, &definition, self.standing) {
            return Ok(true);
        }
        // A generator has mostly been run by hand, so it is taken as done when its times say so.
        if !edge::is_generator(manifest, edge) {
            return Ok(false);
        }
        let learn =
            |node: NodeId| self.sandbox.learn(&super::round::followed(manifest, manifest.path(node)), Aspect::Content);
        let known =
            edge::files_needed(manifest, edge).into_iter().chain(edge.outputs.iter().copied()).map(learn).collect();
        let is_current = edge::is_current_by_times(manifest, edge);
        if is_current {
            self.standing.remember(name, &definition, 0.0, known);
        }
        Ok(is_current)
    }
}
