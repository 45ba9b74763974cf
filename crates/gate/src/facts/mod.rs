//! What is known about a change. `None` means unknown, which differs from empty.

pub mod ci;
pub mod git;
pub(super) mod read;

use std::cell::OnceCell;
use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Serialize, Serializer};

use super::glob::text_matches;
use super::report::{printable, some_of};
use super::{Diagnostic, Diagnostics, Source};
use crate::diagnostic::missing_fact;

/// An enum whose variants have fixed names in files.
macro_rules! named {
    ($(#[$meta:meta])* $name:ident { $($variant:ident = $text:literal),+ $(,)? }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
        pub enum $name {
            $(#[serde(rename = $text)] $variant),+
        }

        impl $name {
            pub const NAMES: &[(&str, $name)] = &[$(($text, $name::$variant)),+];
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(Self::NAMES[*self as usize].0)
            }
        }
    };
}
pub(super) use named;

named!(Subject { PullRequest = "pull_request", Issue = "issue" });
named!(Event { Push = "push", PullRequest = "pull_request", Api = "api", Cron = "cron", Pipeline = "pipeline" });
named!(FileStatus { Add = "add", Modify = "modify", Delete = "delete", Rename = "rename", Copy = "copy" });
named!(ReviewState { Approved = "APPROVED", ChangesRequested = "CHANGES_REQUESTED", Commented = "COMMENTED" });
named!(LabelFunction {
    MaxWithBlock = "MaxWithBlock",
    MaxNoBlock = "MaxNoBlock",
    AnyWithBlock = "AnyWithBlock",
    NoBlock = "NoBlock",
    NoOp = "NoOp",
    PatchSetLock = "PatchSetLock",
});
named!(
    /// What the cache holds for a target's present key.
    TargetStatus { Passed = "passed", Failed = "failed", Unbuilt = "unbuilt" }
);

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Facts {
    pub kind: Option<Subject>,
    pub event: Option<Event>,
    pub build_reason: Option<String>,
    pub action: Option<String>,
    pub state: Option<String>,
    pub now: Option<Time>,
    pub created_at: Option<Time>,
    pub updated_at: Option<Time>,
    pub repo: Option<String>,
    pub head_repo: Option<String>,
    pub fork: Option<bool>,
    pub sender: Option<String>,
    pub tag: Option<String>,
    pub topic: Option<String>,
    /// The destination.
    pub branch: Option<String>,
    pub head_branch: Option<String>,
    pub title: Option<String>,
    pub description: Option<String>,
    pub draft: Option<bool>,
    /// Whether ado-aw has promoted a CI build to one of a pull request.
    pub synthetic: Option<bool>,
    pub merged: Option<bool>,
    /// Whether the change cannot be merged without conflicts.
    pub conflicts: Option<bool>,
    /// Whether the change holds the newest commit of its destination.
    pub up_to_date: Option<bool>,
    /// Whether the change does nothing but undo an earlier one.
    pub pure_revert: Option<bool>,
    pub unresolved_threads: Option<u32>,
    /// The titles of the project boards that the change is on.
    pub projects: Option<Vec<String>>,
    /// The words after `reviewpad-an:` in the comments on the changed code.
    pub annotations: Option<Vec<String>>,
    /// The changed files in which more than layout and comments differ.
    pub semantic_changes: Option<Vec<String>>,
    /// The server's own description of the pull request or issue, as the text of a JSON document.
    pub context: Option<String>,
    /// The members of the organization that owns the repository.
    pub organization: Option<Vec<String>>,
    /// By login. The empty login stands for all users together.
    pub activity: Option<BTreeMap<String, Activity>>,
    pub milestone: Option<String>,
    pub linked_issues: Option<Vec<i64>>,
    pub labels: Option<Vec<String>>,
    pub assignees: Option<Vec<String>>,
    pub requested_reviewers: Option<Vec<String>>,
    pub comments: Option<Vec<String>>,
    pub teams: Option<BTreeMap<String, Vec<String>>>,
    pub author: Option<Person>,
    pub committer: Option<Person>,
    pub owner: Option<Person>,
    pub uploader: Option<Person>,
    /// The user who asks whether the change may be submitted.
    pub current_user: Option<Person>,
    pub commit_message: Option<String>,
    pub commits: Option<Vec<Commit>>,
    pub files: Option<Vec<ChangedFile>>,
    /// Oldest first.
    pub reviews: Option<Vec<Review>>,
    pub votes: Option<Vec<Vote>>,
    pub checks: Option<BTreeMap<String, String>>,
    pub label_types: Option<Vec<LabelType>>,
    pub pipeline: Option<Pipeline>,
    pub env: Option<BTreeMap<String, String>>,
    pub job: Option<Job>,
    /// Rules read this through [`Change`], which asks for it if it is not given.
    pub affected: Option<Vec<AffectedTarget>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Time(pub Timestamp);

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Person {
    pub id: Option<i64>,
    pub login: Option<String>,
    pub name: Option<String>,
    pub email: Option<String>,
    pub pull_requests: Option<u32>,
}

/// What a user has done in the repository.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Activity {
    /// By state: `open`, `closed` or `all`.
    pub pull_requests: Option<BTreeMap<String, u32>>,
    pub issues: Option<BTreeMap<String, u32>>,
    pub reviews: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Commit {
    pub message: Option<String>,
    pub parents: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct ChangedFile {
    pub path: String,
    pub status: FileStatus,
    pub old_path: Option<String>,
    pub added: u32,
    pub deleted: u32,
    pub added_lines: Vec<String>,
    pub deleted_lines: Vec<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub binary: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub submodule: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Review {
    pub user: String,
    pub state: ReviewState,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Vote {
    pub label: String,
    pub value: i64,
    pub user: Option<i64>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct LabelType {
    pub name: String,
    pub function: LabelFunction,
    pub min: i64,
    pub max: i64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Pipeline {
    pub name: Option<String>,
    pub branch: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Job {
    pub os: Option<String>,
    pub language: Option<String>,
    pub sudo: Option<String>,
    pub dist: Option<String>,
    pub group: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct AffectedTarget {
    /// As `//lib/net:client`.
    pub target: String,
    pub status: TargetStatus,
}

impl Time {
    /// The clock, to the second.
    pub fn now() -> Time {
        Time(Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default())
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

impl Event {
    /// Azure Pipelines' name for the event.
    fn build_reason(self) -> &'static str {
        match self {
            Event::Push => "IndividualCI",
            Event::PullRequest => "PullRequest",
            Event::Api => "Manual",
            Event::Cron => "Schedule",
            Event::Pipeline => "ResourceTrigger",
        }
    }
}

impl Facts {
    pub fn parse(source: &'static Source) -> Result<Facts, Diagnostics> {
        read::document(source, read::facts)
    }

    pub(super) fn build_reason(&self) -> Option<&str> {
        self.build_reason.as_deref().or(self.event.map(Event::build_reason))
    }

    /// JSON that [`Facts::parse`] reads, without what is unknown.
    fn to_json(&self) -> String {
        fn drop_nulls(value: &mut serde_json::Value) {
            if let Some(members) = value.as_object_mut() {
                members.retain(|_, member| !member.is_null());
                members.values_mut().for_each(drop_nulls);
            } else if let Some(items) = value.as_array_mut() {
                items.iter_mut().for_each(drop_nulls);
            }
        }
        let mut value = serde_json::json!(self);
        drop_nulls(&mut value);
        format!("{value:#}").lines().map(|line| printable(line) + "\n").collect()
    }
}

/// The targets that a change affects, `None` if that is unknown, or why they could not be found.
pub type Affected = Result<Option<Vec<AffectedTarget>>, String>;

/// The facts, and a way to learn the affected targets that is used at most once and only if a rule reads them.
pub struct Change<'a> {
    pub(super) facts: Facts,
    ask: Box<dyn Fn() -> Affected + 'a>,
    answer: OnceCell<Affected>,
}

impl<'a> Change<'a> {
    pub fn new(facts: Facts, affected: impl Fn() -> Affected + 'a) -> Change<'a> {
        Change { facts, ask: Box::new(affected), answer: OnceCell::new() }
    }

    /// A change of which nothing more can be learnt.
    pub fn given(facts: Facts) -> Change<'a> {
        Change::new(facts, || Ok(None))
    }

    /// All facts, the affected targets included, in the form that `--facts` reads.
    pub fn into_json(mut self) -> Result<String, Diagnostic> {
        self.facts.affected = self.affected_if_known()?.map(<[_]>::to_vec);
        Ok(self.facts.to_json())
    }

    /// Whether reading the affected targets is free by now.
    pub(super) fn has_asked(&self) -> bool {
        self.facts.affected.is_some() || self.answer.get().is_some()
    }

    pub(super) fn affected_if_known(&self) -> Result<Option<&[AffectedTarget]>, Diagnostic> {
        if let Some(given) = &self.facts.affected {
            return Ok(Some(given));
        }
        match self.answer.get_or_init(&self.ask) {
            Ok(targets) => Ok(targets.as_deref()),
            Err(cause) => Err(Diagnostic::coded("facts", format!("cannot find the affected targets: {cause}"))),
        }
    }

    pub(super) fn affected(&self) -> Result<&[AffectedTarget], Diagnostic> {
        self.affected_if_known()?.ok_or_else(|| missing_fact("affected"))
    }

    /// The affected targets that match a text glob.
    pub(super) fn affected_matching(&self, glob: &str) -> Result<Vec<&AffectedTarget>, Diagnostic> {
        Ok(self.affected()?.iter().filter(|affected| text_matches(glob, &affected.target)).collect())
    }
}

impl AffectedTarget {
    pub(super) fn has_passed(&self) -> bool {
        self.status == TargetStatus::Passed
    }

    /// A few targets with their status, for an explanation. Those that have not passed come first.
    pub(super) fn describe<'a>(targets: impl IntoIterator<Item = &'a AffectedTarget>) -> String {
        let mut targets: Vec<_> = targets.into_iter().collect();
        targets.sort_by_key(|affected| affected.has_passed());
        some_of(targets.iter().map(|affected| format!("{} ({})", affected.target, affected.status)))
    }
}
