//! What a front end can decide while its actions in place are being worked through.

use tenon_graph::StepId;

/// Something that only so many steps may use at once, such as a pool of Ninja or a lock of CTest.
#[derive(Clone, Copy)]
pub struct Limit {
    /// The steward numbers its limits as it likes.
    pub id: usize,
    pub most: u32,
}

pub enum Preparation {
    Ready,
    /// There is nothing to do after all.
    Needless,
    /// It cannot run, for this reason.
    Impossible(String),
}

/// It is asked from any thread, and only about actions.
pub trait Steward: Sync {
    fn limits(&self, step: StepId) -> Vec<Limit>;

    /// This is called once all that `step` waits for has ended, and before any cache is asked.
    fn prepare(&self, step: StepId) -> Preparation;

    /// This is asked only of a step that is [`Preparation::Ready`].
    fn is_cacheable(&self, step: StepId) -> bool;

    /// How long `step` may take, unless the user has set a limit.
    fn timeout(&self, _step: StepId) -> Option<std::time::Duration> {
        None
    }
}

/// The steps that are using limited things, and those that wait for them.
#[derive(Default)]
pub(super) struct Admission {
    users: foldhash::HashMap<usize, u32>,
    /// For each limit, the steps that found it reached.
    waiting: foldhash::HashMap<usize, Vec<StepId>>,
}

impl Admission {
    /// Tells whether `step` may start. If not, it waits until [`Admission::leave`] gives it back.
    pub fn enter(&mut self, step: StepId, limits: &[Limit]) -> bool {
        if let Some(reached) =
            limits.iter().find(|limit| self.users.get(&limit.id).is_some_and(|users| *users >= limit.most))
        {
            self.waiting.entry(reached.id).or_default().push(step);
            return false;
        }
        limits.iter().for_each(|limit| *self.users.entry(limit.id).or_default() += 1);
        true
    }

    /// Notes that a step with these `limits` has ended, and gives the steps that may try again.
    pub fn leave(&mut self, limits: &[Limit]) -> Vec<StepId> {
        limits.iter().for_each(|limit| *self.users.entry(limit.id).or_default() -= 1);
        limits.iter().filter_map(|limit| self.waiting.remove(&limit.id)).flatten().collect()
    }
}
