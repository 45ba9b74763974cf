//! Which step comes next: the one with the longest path still ahead of it, by recorded durations.

use std::collections::BTreeSet;

use super::State;
use tenon_action::job::EARLY_OUTPUT;
use tenon_graph::{ArtifactId, Graph, Producer, Step, StepId};

/// What an action that has never run is taken to last, in milliseconds.
const GUESS: u32 = 100;
/// Paths that differ by less than this count as equal, so that noise in the timings does not scatter a slot's work.
const TOLERANCE: u32 = 25;

/// Who is to take a step next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// A thread with a job slot.
    Local,
    /// One of the many threads that wait for servers.
    Remote,
}

/// The steps that are ready for one lane, twice.
#[derive(Default)]
struct Ready {
    by_path: BTreeSet<(std::cmp::Reverse<u32>, StepId)>,
    by_position: BTreeSet<StepId>,
}

pub struct Queue {
    /// For each step, the inputs still to be made, and the milliseconds from its start to the end of the build.
    waiting: Vec<u32>,
    path: Vec<u32>,
    /// The steps that take each step's outputs, once for each input: `users[starts[step]..starts[step + 1]]`.
    starts: Vec<u32>,
    users: Vec<StepId>,
    /// The steps that take the early output of a step, until that is there. They are not among `users` for it.
    early_users: foldhash::HashMap<StepId, Vec<StepId>>,
    /// The ready steps of each lane.
    ready: [Ready; 2],
    /// Where a step goes when its inputs are there.
    first: Lane,
}

/// The output of `step` that its users can have before it ends, if there is one.
pub fn early_output(graph: &Graph, step: &Step) -> Option<ArtifactId> {
    let (_, path) = graph.pairs(step.properties).find(|(name, _)| *name == EARLY_OUTPUT)?;
    let position = graph.output_paths(step).position(|output| output == path)?;
    Some(ArtifactId((step.outputs().start + position) as u32))
}

impl Queue {
    /// A queue of the steps in `due`, which is sorted and holds every user of each of them.
    pub fn new(graph: &Graph, state: &State, due: &[StepId], first: Lane) -> Queue {
        let count = graph.steps.len();
        let mut is_due = vec![false; count];
        due.iter().for_each(|step| is_due[step.index()] = true);
        let mut links: Vec<(StepId, StepId)> = Vec::new();
        let (mut waiting, mut starts) = (vec![0; count], vec![0u32; count + 1]);
        let early: foldhash::HashSet<_> = due.iter().filter_map(|id| early_output(graph, graph.step(*id))).collect();
        let mut early_users = foldhash::HashMap::<StepId, Vec<StepId>>::default();
        for &user in due {
            for edge in graph.inputs(graph.step(user)) {
                match graph.producer(edge.artifact) {
                    Producer::Step(needed) if early.contains(&edge.artifact) => {
                        waiting[user.index()] += 1;
                        early_users.entry(needed).or_default().push(user);
                    }
                    Producer::Step(needed) if is_due[needed.index()] => links.push((needed, user)),
                    _ => {}
                }
            }
        }
        for (needed, user) in &links {
            waiting[user.index()] += 1;
            starts[needed.index()] += 1;
        }
        // From counts to ends; filling from the back then leaves the starts.
        (1..=count).for_each(|at| starts[at] += starts[at - 1]);
        let mut users = vec![StepId::default(); links.len()];
        for (needed, user) in links {
            starts[needed.index()] -= 1;
            users[starts[needed.index()] as usize] = user;
        }
        let mut queue =
            Queue { waiting, path: vec![0; count], starts, users, early_users, ready: Default::default(), first };
        for &step in due.iter().rev() {
            let own = match state.records[step.index()].run.seconds {
                _ if !graph.step(step).is_action() => 0,
                0.0 => GUESS,
                seconds => (seconds * 1000.0).ceil() as u32,
            };
            let users =
                queue.users[queue.users_of(step)].iter().chain(queue.early_users.get(&step).into_iter().flatten());
            let ahead = users.map(|user| queue.path[user.index()]).max();
            queue.path[step.index()] = own.saturating_add(ahead.unwrap_or(0));
            if queue.waiting[step.index()] == 0 {
                queue.push(first, step);
            }
        }
        queue
    }

    fn users_of(&self, step: StepId) -> std::ops::Range<usize> {
        self.starts[step.index()] as usize..self.starts[step.index() + 1] as usize
    }

    pub fn push(&mut self, lane: Lane, step: StepId) {
        let ready = &mut self.ready[lane as usize];
        ready.by_path.insert((std::cmp::Reverse(self.path[step.index()]), step));
        ready.by_position.insert(step);
    }

    pub fn ready(&self, lane: Lane) -> usize {
        self.ready[lane as usize].by_position.len()
    }

    /// Takes a ready step. Neighbours in the graph share most inputs, and a slot only stages the difference, so the
    /// first one from `near` on is preferred if its path is about as long as any.
    pub fn pop(&mut self, lane: Lane, near: StepId) -> Option<StepId> {
        let ready = &mut self.ready[lane as usize];
        let &(longest, urgent) = ready.by_path.first()?;
        let neighbour = ready.by_position.range(near..).next().copied();
        let step = neighbour.filter(|step| longest.0 - self.path[step.index()] <= TOLERANCE).unwrap_or(urgent);
        ready.by_path.remove(&(std::cmp::Reverse(self.path[step.index()]), step));
        ready.by_position.remove(&step);
        Some(step)
    }

    fn supply(&mut self, user: StepId) {
        self.waiting[user.index()] -= 1;
        if self.waiting[user.index()] == 0 {
            self.push(self.first, user);
        }
    }

    /// Notes that the early output of `step` is there. Tells whether any step has waited for it.
    pub fn complete_early(&mut self, step: StepId) -> bool {
        let users = self.early_users.remove(&step).unwrap_or_default();
        users.iter().for_each(|user| self.supply(*user));
        !users.is_empty()
    }

    /// Notes that all outputs of `step` are there.
    pub fn complete(&mut self, step: StepId) {
        self.complete_early(step);
        for at in self.users_of(step) {
            self.supply(self.users[at]);
        }
    }
}
