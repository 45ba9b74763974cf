//! Running an action graph.

pub mod job;
pub mod sandbox;
