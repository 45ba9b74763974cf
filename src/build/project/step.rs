//! A round of one command, such as the one that configures.

use std::sync::Mutex;

use crate::build::{Course, Error, ErrorKind, Listener, Result, Round};
use tenon_base::lock;
use tenon_exec::journal::Fate;
use tenon_exec::state::{Record, Trust};
use tenon_exec::{Limit, Preparation, Report, Steward};
use tenon_graph::{Graph, InPlace, StepId};
use tenon_store::{Blobs, Object};

pub struct Finished {
    pub record: Record,
    /// The tree of its effects, if its result is in the cache.
    pub effects: Option<Object>,
    pub printed: String,
}

struct Single<'a> {
    is_cacheable: bool,
    result: Mutex<Option<(Record, Option<Object>)>>,
    listener: Listener<'a>,
}

impl Steward for Single<'_> {
    fn limits(&self, _: StepId) -> Vec<Limit> {
        Vec::new()
    }

    fn prepare(&self, _: StepId) -> Preparation {
        Preparation::Ready
    }

    fn is_cacheable(&self, _: StepId) -> bool {
        self.is_cacheable
    }
}

impl Round for Single<'_> {
    fn seconds(&self, _: StepId) -> f32 {
        0.0
    }

    fn finished(&self, report: &Report) -> tenon_store::Result<()> {
        let effects = report.outputs.first().filter(|_| report.record.trust == Trust::CURRENT).copied();
        *lock(&self.result) = Some((report.record, effects));
        Ok(())
    }

    fn listener(&self) -> Option<Listener<'_>> {
        Some(self.listener)
    }
}

/// What the action of `record` has printed.
pub fn printed(record: &Record, blobs: &dyn Blobs) -> tenon_store::Result<String> {
    let bytes = if record.run.stdout.size() == 0 { Vec::new() } else { blobs.read(&record.run.stdout)? };
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// Runs `action`, or restores what it did. Its output is shown if it fails or warns.
pub fn run(course: &mut Course, action: &InPlace, is_cacheable: bool) -> Result<Finished> {
    let store = &**course.driver.workspace.store;
    let warns =
        |text: String| text.lines().any(|line| ["CMake Warning", "WARNING:"].iter().any(|word| line.contains(word)));
    let listener = |_: &Graph, report: &Report| {
        report.visit.fate != Fate::Failed && !printed(&report.record, store).is_ok_and(warns)
    };
    let round = Single { is_cacheable, result: Mutex::default(), listener: &listener };
    course.builder.add(action);
    let has_succeeded = course.run(&round)?;
    let (record, effects) =
        lock(&round.result).take().filter(|_| has_succeeded).ok_or(Error::silent(ErrorKind::ActionFailed))?;
    Ok(Finished { printed: printed(&record, store)?, record, effects })
}
