//! What the scheduler and the executors share: an action with its inputs known, its keys, and its cache entries.

pub mod cache;
pub mod inheritance;
pub mod isolation;
pub mod job;
pub mod reads;
pub mod roots;
pub mod variables;
