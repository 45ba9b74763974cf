//! The parts of a job that its graph does not hold: the caller's variables, and the path of the checkout.

use super::Engine;
use tenon_action::job::{CHECKOUT, Job};
use tenon_action::variables::CALLER_VARIABLES;
use tenon_base::text::quoted;
use tenon_graph::{Graph, Step};

/// The variable in which an action finds the path of the checkout. It thereby becomes a part of the action's keys.
const CHECKOUT_VARIABLE: &str = "TENON_CHECKOUT";

/// Whether the key of the action `step` can change while its graph and its inputs stay the same.
pub(super) fn is_needed(graph: &Graph, step: &Step) -> bool {
    graph.pairs(step.env).any(|(name, _)| name == CALLER_VARIABLES)
        || graph.pairs(step.properties).any(|property| property == (CHECKOUT, "true"))
}

impl Engine {
    /// `job` with the whole environment that it runs in.
    pub fn supply<'a>(&'a self, job: Job<'a>) -> Job<'a> {
        let mut job = self.caller.supply(job);
        if job.sees_checkout() {
            job.env.retain(|(name, _)| *name != CHECKOUT_VARIABLE);
            job.env.extend(self.sandbox.checkout().ok().map(|path| (CHECKOUT_VARIABLE, path)));
            job.env.sort_unstable();
        }
        job
    }

    /// Says why `job` cannot run, if its execution property for the checkout is the reason.
    pub(super) fn check_checkout(&self, job: &Job) -> Result<(), String> {
        match job.property(CHECKOUT) {
            None | Some("false") => Ok(()),
            Some("true") => {
                self.sandbox.checkout().map(drop).map_err(|why| format!("it cannot see the checkout: {why}"))
            }
            Some(other) => Err(format!(
                "its execution property {} is wrong: {} is neither \"true\" nor \"false\"",
                quoted(CHECKOUT),
                quoted(other)
            )),
        }
    }
}
