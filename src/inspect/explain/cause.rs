//! The causes for which actions run, and the actions of a build grouped by them.

use std::path::PathBuf;

use foldhash::HashMap;

use super::diff::Diff;
use tenon_graph::StepId;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Cause {
    /// The content of a source file.
    Source(PathBuf),
    /// A source file that an action did not take before, or does not take any more.
    SourceAdded(PathBuf),
    SourceRemoved(PathBuf),
    /// A variable of the configuration has changed. The values are JSON.
    Variable {
        name: String,
        before: String,
        after: String,
    },
    Command(Diff),
    Environment(Diff),
    /// The outputs, `cwd`, execution properties or the paths of inputs.
    Definition(Diff),
    /// An input, by its path, whose content comes from a rule's string or from a fixed root.
    Content(String),
    /// The executor's settings, such as the launcher or the sandbox, have changed. The text gives the present ones.
    Settings(String),
    Host(String),
    /// Something that an action in place had read or looked at has changed. The text says what.
    Read(String),
    /// The part of the key of an action in place that its definition does not show has changed.
    Key,
    /// One of the caller's variables with these names has another value.
    CallerVariables(String),
    FirstBuild,
    /// No recent build had such an action.
    New,
    /// An earlier build stopped before it.
    NotReached,
    /// It failed before, or its result could not be kept.
    NotKept,
    Evicted,
    Isolation,
    Uncacheable,
    Forced,
    /// Its cached result took longer than the timeout allows now.
    TooSlow,
}

pub struct Group {
    pub cause: Cause,
    /// The actions that ran for it, each after those that it needs.
    pub steps: Vec<StepId>,
    /// What the cause changed in a command, if the cause is a variable.
    pub effect: Option<Diff>,
}

#[derive(Default)]
pub(super) struct Groups {
    pub all: Vec<Group>,
    numbers: HashMap<Cause, u32>,
}

impl Groups {
    /// The position of the group for `cause`, which is added if it is new.
    pub fn number(&mut self, cause: Cause) -> u32 {
        *self.numbers.entry(cause).or_insert_with_key(|cause| {
            self.all.push(Group { cause: cause.clone(), steps: Vec::new(), effect: None });
            self.all.len() as u32 - 1
        })
    }
}
