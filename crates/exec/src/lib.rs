//! Running an action graph: what has to run, in which order, and what is kept of it.

mod build;
pub mod cache_status;
mod dispatch;
mod engine;
pub mod exports;
pub mod journal;
mod lookup;
mod masking;
mod materials;
mod queue;
mod report;
mod runner;
mod scheduler;
pub mod session;
mod slots;
pub mod state;
mod steward;
mod supply;
mod trees;
pub mod uses;

#[cfg(test)]
mod tests;

pub use build::{Build, Options, Rerun, Verify};
pub use engine::{Engine, ReadSets};
pub use materials::Materials;
pub use report::{Observer, Report};
pub use session::{Saved, Session};
pub use slots::Slots;
pub use state::State;
pub use steward::{Limit, Preparation, Steward};
