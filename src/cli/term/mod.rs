//! The terminal: messages, progress, results on stdout, and signals.

pub mod colours;
pub mod github;
pub mod interrupt;
pub mod log;
pub mod output;
pub mod progress;
pub mod real_paths;
pub mod summary;
pub mod transcript;
