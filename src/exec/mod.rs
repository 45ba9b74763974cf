//! Running an action graph: what has to run, in which order, and what is kept of it.

mod build;
mod cache;
mod crew;
mod dispatch;
pub mod explain;
pub mod exports;
mod forgotten;
pub mod gc;
pub mod install;
pub mod job;
pub mod journal;
mod materials;
mod overlay;
mod perform;
mod queue;
pub mod remote;
pub mod sandbox;
mod session;
mod slots;
pub mod standing;
mod state;
pub mod timeline;

pub use build::{Build, Engine, Observer, Options, Rerun};
pub use forgotten::{forgotten_inputs, hidden_host_file};
pub use materials::Materials;
pub use perform::Report;
pub use session::{Saved, Session};
pub use slots::Slots;
pub use state::State;
