//! The gate spec: facts, their failure policies, and checks. Its JSON form is ado-aw's.

use std::collections::BTreeSet;

use serde::{Serialize, Serializer};

use crate::document::{Fields, Node, Reader};
use crate::facts::named;
use crate::glob::PathGlob;

named!(
    /// In the order in which a spec lists them.
    Fact {
        PrTitle = "pr_title",
        AuthorEmail = "author_email",
        SourceBranch = "source_branch",
        TargetBranch = "target_branch",
        CommitMessage = "commit_message",
        BuildReason = "build_reason",
        TriggeredByPipeline = "triggered_by_pipeline",
        TriggeringBranch = "triggering_branch",
        PrMetadata = "pr_metadata",
        PrIsDraft = "pr_is_draft",
        PrLabels = "pr_labels",
        ChangedFiles = "changed_files",
        ChangedFileCount = "changed_file_count",
        CurrentUtcMinutes = "current_utc_minutes",
        AffectedTargets = "affected_targets",
        AffectedPassed = "affected_passed",
    }
);
named!(
    /// What becomes of a check whose fact is unknown. Where several are, the greatest policy wins.
    Policy { FailOpen = "fail_open", FailClosed = "fail_closed", SkipDependents = "skip_dependents" }
);

impl Fact {
    pub fn default_policy(self) -> Policy {
        match self {
            Fact::PrMetadata => Policy::SkipDependents,
            Fact::PrLabels | Fact::ChangedFiles | Fact::ChangedFileCount | Fact::AffectedTargets => Policy::FailOpen,
            _ => Policy::FailClosed,
        }
    }

    pub fn dependency(self) -> Option<Fact> {
        match self {
            Fact::PrIsDraft | Fact::PrLabels => Some(Fact::PrMetadata),
            Fact::ChangedFileCount => Some(Fact::ChangedFiles),
            _ => None,
        }
    }

    pub fn is_branch(self) -> bool {
        matches!(self, Fact::SourceBranch | Fact::TargetBranch | Fact::TriggeringBranch)
    }

    pub fn is_list(self) -> bool {
        matches!(self, Fact::PrLabels | Fact::ChangedFiles | Fact::AffectedTargets)
    }
}

#[derive(Debug, Serialize)]
pub struct Gate {
    pub context: Context,
    pub facts: Vec<FactEntry>,
    pub checks: Vec<Check>,
}

#[derive(Debug, Serialize)]
pub struct Context {
    /// A build with another reason bypasses the gate.
    pub build_reason: String,
    pub tag_prefix: String,
    pub step_name: String,
    pub bypass_label: String,
}

#[derive(Debug, Serialize)]
pub struct FactEntry {
    pub id: Fact,
    pub kind: Fact,
    pub failure_policy: Policy,
}

#[derive(Debug, Serialize)]
pub struct Check {
    pub name: String,
    pub predicate: Predicate,
    pub tag_suffix: String,
}

#[derive(Debug, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Predicate {
    GlobMatch {
        fact: Fact,
        pattern: String,
    },
    Equals {
        fact: Fact,
        value: String,
    },
    ValueInSet(Set),
    ValueNotInSet(Set),
    NumericRange {
        fact: Fact,
        #[serde(skip_serializing_if = "Option::is_none")]
        min: Option<u32>,
        #[serde(skip_serializing_if = "Option::is_none")]
        max: Option<u32>,
    },
    TimeWindow {
        start: String,
        end: String,
    },
    LabelSetMatch {
        fact: Fact,
        #[serde(skip_serializing_if = "Vec::is_empty")]
        any_of: Vec<String>,
        #[serde(skip_serializing_if = "Vec::is_empty")]
        all_of: Vec<String>,
        #[serde(skip_serializing_if = "Vec::is_empty")]
        none_of: Vec<String>,
    },
    FileGlobMatch(Selection<FilePattern>),
    TargetGlobMatch(Selection<String>),
    And {
        operands: Vec<Predicate>,
    },
    Or {
        operands: Vec<Predicate>,
    },
    Not {
        operand: Box<Predicate>,
    },
}

#[derive(Debug, Serialize)]
pub struct Set {
    pub fact: Fact,
    pub values: Vec<String>,
    pub case_insensitive: bool,
}

#[derive(Debug, Serialize)]
pub struct Selection<P> {
    pub fact: Fact,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub include: Vec<P>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub exclude: Vec<P>,
}

impl<P> Selection<P> {
    /// Reads `include` and `exclude`, also when `fact` was a mistake.
    pub fn read<'a>(
        f: &mut Fields<'_, 'a>,
        fact: Option<Fact>,
        pattern: fn(&mut Reader<'a>, &Node) -> Option<P>,
    ) -> Option<Selection<P>> {
        let [include, exclude] = ["include", "exclude"].map(|key| f.list(key, pattern).unwrap_or_default());
        Some(Selection { fact: fact?, include, exclude })
    }
}

#[derive(Debug)]
pub struct FilePattern {
    pub text: String,
    pub glob: PathGlob,
}

impl FilePattern {
    pub fn read(reader: &mut Reader<'_>, node: &Node) -> Option<FilePattern> {
        let text = reader.text(node)?;
        let glob = PathGlob::new(&text).map_err(|problem| reader.error(node.at, "schema", problem)).ok()?;
        Some(FilePattern { text, glob })
    }
}

impl Serialize for FilePattern {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.text)
    }
}

impl Predicate {
    /// The facts that the predicate itself reads.
    pub fn facts(&self) -> BTreeSet<Fact> {
        match self {
            Predicate::GlobMatch { fact, .. }
            | Predicate::Equals { fact, .. }
            | Predicate::ValueInSet(Set { fact, .. })
            | Predicate::ValueNotInSet(Set { fact, .. })
            | Predicate::NumericRange { fact, .. }
            | Predicate::LabelSetMatch { fact, .. }
            | Predicate::FileGlobMatch(Selection { fact, .. })
            | Predicate::TargetGlobMatch(Selection { fact, .. }) => [*fact].into(),
            Predicate::TimeWindow { .. } => [Fact::CurrentUtcMinutes].into(),
            Predicate::And { operands } | Predicate::Or { operands } => operands.iter().flat_map(Self::facts).collect(),
            Predicate::Not { operand } => operand.facts(),
        }
    }
}

impl Gate {
    /// A gate that lists the facts which `checks` need, each with its default policy.
    pub fn new(context: Context, checks: Vec<Check>) -> Gate {
        let read = checks.iter().flat_map(|check| check.predicate.facts());
        let needed: BTreeSet<Fact> = read.flat_map(|fact| [Some(fact), fact.dependency()]).flatten().collect();
        let entry = |fact: Fact| FactEntry { id: fact, kind: fact, failure_policy: fact.default_policy() };
        Gate { context, facts: needed.into_iter().map(entry).collect(), checks }
    }
}

/// The minutes since midnight of `HH:MM`.
pub fn minutes(time: &str) -> Option<u32> {
    let (hours, minutes) = time.split_once(':')?;
    let is_shaped = hours.len() <= 2 && minutes.len() == 2 && !time.contains('+');
    let (hours, minutes): (u32, u32) = (hours.parse().ok()?, minutes.parse().ok()?);
    (is_shaped && hours < 24 && minutes < 60).then(|| hours * 60 + minutes)
}

pub fn bad_time(time: &str) -> String {
    format!("{} is not a time from 00:00 to 23:59", crate::report::quoted(time))
}
