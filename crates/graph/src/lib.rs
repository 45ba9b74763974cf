//! The action graph in its two forms: definitions that analysis links by pointers, and the flat [`Graph`] that is
//! stored and executed.

mod action;
mod artifact;
mod flat;
mod flatten;
mod import;
mod inputs;
pub mod stage;
mod stored;
mod validate;

pub use action::{Action, Origin, Recipe};
pub use artifact::{Artifact, Definition, SourceFile};
pub use flat::{ArtifactId, Edge, ExportHit, Graph, OriginRow, Producer, Requested, SourceRow, Step, StepId, StepKind};
pub use flatten::Flattener;
pub use import::import;
pub use inputs::{Inputs, Pattern};
pub use validate::Survey;
