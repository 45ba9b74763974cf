//! Projects of other build tools, turned into targets.

pub mod cargo;
pub mod cmake;
