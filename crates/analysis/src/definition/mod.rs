//! Artifacts and actions as the rule language defines them, linked by pointers, and turning them into the flat graph.

mod action;
mod artifact;
mod flatten;
mod import;
mod inputs;
pub mod stage;

pub use action::{Action, Origin, Recipe};
pub use artifact::{Artifact, Definition, SourceFile};
pub use flatten::Flattener;
pub use import::import;
pub use inputs::{Inputs, Pattern};
