//! Answering questions about descriptions, targets and past builds. Nothing here runs an action or prints.

pub mod affected;
pub mod check;
pub mod describe;
mod differences;
pub mod explain;
pub mod forgotten;
pub mod owners;
pub mod project;
pub mod query;
pub mod reads;
pub mod schema;
pub mod staged;
pub mod timeline;
