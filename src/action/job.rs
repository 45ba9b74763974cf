//! One action with its inputs known, and what came of running it: the terms that the scheduler and the executors share.

use std::time::Duration;

use crate::store::{self, Digest, Object};

/// The execution property that, when `"true"`, lets an action use the network.
pub const NETWORK: &str = "network";

#[derive(Clone, Debug)]
pub struct Job<'a> {
    pub origin: Origin<'a>,
    /// Never empty. Without the launcher.
    pub command: Vec<&'a str>,
    /// Sorted by name.
    pub env: Vec<(&'a str, &'a str)>,
    /// A plain relative path, or empty for the action's folder itself.
    pub cwd: &'a str,
    /// Sorted plain relative paths, none inside another; or a single tree at `.`.
    pub inputs: Vec<(&'a str, Object)>,
    /// The files or symlinks to produce, sorted, relative to the action's folder. One may lie in an output folder,
    /// or be an input too.
    pub output_files: Vec<&'a str>,
    /// The folders to produce, likewise. They may hold inputs, and one may be `.`.
    pub output_folders: Vec<&'a str>,
    /// Sorted by name.
    pub properties: Vec<(&'a str, &'a str)>,
    pub timeout: Option<Duration>,
}

/// Where a job comes from, for people to read. It is part of no key.
#[derive(Clone, Copy, Debug, Default)]
pub struct Origin<'a> {
    /// The label of the target that defined the action.
    pub label: &'a str,
    /// The action's id in the graph.
    pub id: Digest,
}

impl Job<'_> {
    pub fn property(&self, name: &str) -> Option<&str> {
        self.properties.iter().find(|(key, _)| *key == name).map(|(_, value)| *value)
    }

    pub fn uses_network(&self) -> bool {
        self.property(NETWORK) == Some("true")
    }
}

/// How an action's command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Exit(i32),
    Signal(i32),
    TimedOut,
    /// Killed by the kernel for lack of memory.
    OutOfMemory,
}

#[derive(Clone, Debug)]
pub struct Outcome {
    pub end: End,
    /// One for each of `output_files`, then of `output_folders`; gathered whatever `end` is, since an action may
    /// be allowed to fail. The error names the output that is missing or unacceptable.
    pub outputs: Result<Vec<Object>, String>,
    pub stdout: Object,
    pub stderr: Object,
    /// A blob that lists what the action saw of the host, or the reason why that is not known, in which case the
    /// result must not be cached. The empty blob always holds.
    pub observations: Result<Object, String>,
    /// For an action that failed: what it looked for and did not find, either relative to its folder, or absolute.
    /// The latest come last.
    pub missed: Vec<String>,
}

/// Why an action could not be run at all.
#[derive(Debug, thiserror::Error)]
pub enum RunError {
    /// As it came from the store or from the blobs: the scheduler recovers from `Lost` and `Changed`.
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error("interrupted")]
    Cancelled,
    /// The machine or a server is at fault, not the action.
    #[error("{0}")]
    Environment(String),
}
