//! What became of a step, and who hears of it.

use super::journal::{Fate, Visit};
use super::state::Record;
use super::{Build, Materials};
use tenon_action::cache::Miss;
use tenon_action::job::End;
use tenon_action::reads::Uses;
use tenon_graph::StepId;
use tenon_store::{Digest, Object};

/// Hears of a build's progress, from any thread.
pub trait Observer: Sync {
    /// That many actions have to be looked at.
    fn planned(&self, actions: usize);

    /// `server` is where the action was sent, unless it runs here. An action can start more than once.
    fn started(&self, step: StepId, server: Option<&str>);

    /// The effects of an action in place are about to be restored.
    fn restoring(&self, _step: StepId) {}

    /// Another build has the build folder, and this one waits for it.
    fn waiting(&self) {}

    /// `build` has taken in the result of `step`, or without one is about to begin. No other step ends meanwhile.
    fn advanced(&self, _build: &Build, _materials: &Materials, _step: Option<StepId>) {}

    /// An action has a result, or a step has failed. Of untouched actions only those that printed something are
    /// reported. An error from reading their output ends the build like any other from the store.
    fn finished(&self, report: &Report) -> tenon_store::Result<()>;
}

pub struct Report {
    pub visit: Visit,
    pub record: Record,
    /// The weak key that the result stands under.
    pub(super) weak_key: Option<Digest>,
    /// Empty if it failed, or was untouched.
    pub outputs: Vec<Object>,
    /// How its command ended, if it ran.
    pub end: Option<End>,
    /// What is wrong apart from that, such as a missing output.
    pub problem: Option<String>,
    /// See [`tenon_action::job::Outcome::missed`].
    pub missed: Vec<String>,
    /// What it used of its inputs, if it ran and that is known.
    pub(super) uses: Option<Uses>,
    /// Under [`super::Rerun::Compare`], if the cache had a result: the outputs of the new run.
    pub rebuilt: Option<Vec<Object>>,
    /// If it is a test that has passed only when it ran again: its last failure.
    pub earlier_failure: Option<Box<Report>>,
    /// Whether the build passed over it, since none of its inputs had changed.
    pub untouched: bool,
    /// Whether it leaves something outside the store, which the next build has to see to again.
    pub(super) leaves_files: bool,
}

impl Report {
    /// The report of a step that got `outputs` without running.
    pub(super) fn new(step: StepId, record: Record, outputs: Vec<Object>) -> Report {
        let visit = Visit {
            step,
            fate: Fate::Cached,
            miss: Miss::Unknown,
            server: None,
            slot: 0,
            start: 0.0,
            end: 0.0,
            exit: 0,
            uncached: None,
        };
        Report {
            visit,
            record,
            weak_key: None,
            outputs,
            end: None,
            problem: None,
            missed: Vec::new(),
            uses: None,
            rebuilt: None,
            earlier_failure: None,
            untouched: false,
            leaves_files: false,
        }
    }

    pub(super) fn untouched(step: StepId, record: &Record) -> Report {
        Report { untouched: true, ..Report::new(step, *record, Vec::new()) }
    }

    /// The report of a step that could not even be started.
    pub(super) fn refused(step: StepId, key: Digest, problem: String) -> Report {
        let mut report = Report::new(step, Record { key, ..Record::default() }, Vec::new());
        report.visit.fate = Fate::Failed;
        report.problem = Some(problem);
        report
    }
}
