//! What analysis makes of some targets in one state of the workspace.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::doubts::Doubt;
use crate::build::{Result, Workspace};
use tenon_analysis::{Analysed, Analyser, Fingerprint, Label, MAX_ERRORS, Target};
use tenon_expr::Value;
use tenon_syntax::Diagnostic;

pub type Print = Fingerprint<&'static Doubt>;

/// A test in one effective configuration. It is the same on both sides.
#[derive(PartialEq, Eq, Hash)]
pub struct TestName {
    target: Target,
    config: [u8; 32],
}

impl TestName {
    pub fn of(test: &Analysed) -> TestName {
        TestName { target: test.target, config: Value::from(test.config.clone()).identity() }
    }
}

#[derive(Clone, Copy)]
pub enum Outcome {
    Analysed(&'static Analysed, Print),
    Broken,
}

#[derive(Default)]
pub struct Side {
    pub outcomes: HashMap<Label, Outcome>,
    /// The tests among the targets, and in the suites among them.
    pub tests: HashMap<TestName, Print>,
    pub errors: Vec<Diagnostic>,
}

/// An error, without what differs only because it comes from another side.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Complaint {
    message: String,
    /// The text that it points at, without white space.
    text: String,
}

impl Side {
    /// Analyses `labels`, and has `fingerprints` give one for each of the results.
    pub fn new(
        workspace: &Workspace,
        analyser: &'static Analyser,
        labels: &[Label],
        fingerprints: impl FnOnce(&[&'static Analysed]) -> Result<Vec<Print>>,
    ) -> Result<Side> {
        let targets: Vec<Target> = labels.iter().copied().map(Target::Named).collect();
        let (results, errors) = analyser.analyse_each(&targets, workspace.configuration());
        let analysed: Vec<&Analysed> = results.iter().copied().flatten().collect();
        let tests = Analysed::tests(&analysed);
        let mut prints = fingerprints(&[&analysed[..], &tests].concat())?.into_iter();
        let mut outcome = |result: Option<&'static Analysed>| Some(Outcome::Analysed(result?, prints.next()?));
        let outcomes = results.into_iter().map(|result| outcome(result).unwrap_or(Outcome::Broken));
        let outcomes = labels.iter().copied().zip(outcomes).collect();
        Ok(Side { outcomes, tests: tests.into_iter().map(TestName::of).zip(prints).collect(), errors })
    }

    /// Whether analysis gave up, so that a target may lack a result although nothing is wrong with it.
    pub fn was_cut_short(&self) -> bool {
        self.errors.len() >= MAX_ERRORS || self.errors.iter().any(|error| error.fatal)
    }

    pub fn has_same_errors_as(&self, other: &Side) -> bool {
        !self.was_cut_short() && !other.was_cut_short() && self.complaints() == other.complaints()
    }

    fn complaints(&self) -> BTreeSet<Complaint> {
        let complaint = |error: &Diagnostic| Complaint {
            // Messages name a file by its root, and a root in a commit may have another name than its folder.
            message: error.message.split(' ').map(tenon_base::path::basename).collect(),
            text: error.place.iter().flat_map(|place| place.text().split_whitespace()).collect(),
        };
        self.errors.iter().map(complaint).collect()
    }
}
