//! Running an action graph: what has to run, in which order, and what is kept of it.

mod build;
pub mod cache_status;
mod dispatch;
pub mod exports;
pub mod journal;
mod materials;
mod overlay;
mod perform;
mod queue;
mod scheduler;
pub mod session;
mod slots;
pub mod state;

pub use build::{Build, Engine, Observer, Options, Rerun, Verify};
pub use materials::Materials;
pub use perform::Report;
pub use session::{Saved, Session};
pub use slots::Slots;
pub use state::State;
