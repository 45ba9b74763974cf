//! Showing each verdict once it is known, and all of them in sum.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Mutex;

use super::cases::Outcome;
use super::junit;
use super::verdict::{Status, Verdict};
use crate::build::{Error, ErrorKind, Result};
use crate::cli::term::log::{self, Level};
use crate::cli::term::{github, output};
use tenon_base::lock;
use tenon_base::text::{counted, printable};

/// With more tests than this, those that have failed are named again at the end.
const FEW: usize = 20;
/// GitHub drops a summary of more than 1 MiB.
const MOST_ROWS: usize = 500;

/// The verdicts that have been shown, by name.
#[derive(Default)]
pub struct Board(Mutex<BTreeMap<String, Verdict>>);

/// Counts the cases, as in `6 cases: 3 passed, 1 failed, 2 skipped`.
fn count_cases(verdict: &Verdict) -> Option<String> {
    let [passed, failed, skipped] = [Outcome::Passed, Outcome::Failed, Outcome::Skipped].map(|it| verdict.count(it));
    let total = passed + failed + skipped;
    let skipped = if skipped > 0 { format!(", {skipped} skipped") } else { String::new() };
    (total > 0).then(|| format!("{}: {passed} passed, {failed} failed{skipped}", counted(total, "case")))
}

fn time(verdict: &Verdict) -> Option<String> {
    let time = if verdict.cached { "cached".to_owned() } else { format!("{:.2} s", verdict.seconds) };
    (verdict.status != Status::NotBuilt).then_some(time)
}

fn print(verdict: &Verdict) {
    let passed = verdict.status.is_success();
    let colour = if verdict.status == Status::Retried {
        log::YELLOW
    } else if passed {
        log::GREEN
    } else {
        log::RED
    };
    let mut text = format!("{} {}", log::paint(colour, verdict.status.word()), verdict.name);
    text.extend(time(verdict).map(|time| format!(" ({time})")));
    text.extend(count_cases(verdict).map(|cases| format!(", {cases}")));
    for line in [&verdict.stdout, &verdict.stderr, &verdict.cause].into_iter().flat_map(|log| log.lines()) {
        text.extend(["\n    ", line]);
    }
    for case in verdict.cases.iter().filter(|case| case.outcome == Outcome::Failed) {
        text.extend(["\n    = failed: ", &printable(&case.full_name())]);
    }
    log::write(if passed { Level::Info } else { Level::Result }, &text);
    if !passed && verdict.status != Status::NotBuilt {
        log::annotate(&text);
    }
}

fn sum(verdicts: &[Verdict]) -> String {
    let count = |word| verdicts.iter().filter(|verdict| verdict.status.word() == word).count();
    let others = [("SKIP", "skipped"), ("FLAKY", "flaky"), ("TIMEOUT", "timed out"), ("NOT BUILT", "not built")];
    let others = others.iter().filter(|it| count(it.0) > 0).map(|(word, text)| format!(", {} {text}", count(word)));
    let (all, passed, failed) = (counted(verdicts.len(), "test"), count("PASS"), count("FAIL"));
    format!("{all}: {passed} passed, {failed} failed{}", String::from_iter(others))
}

/// Those that have not simply passed come first.
fn table(verdicts: &[Verdict]) -> String {
    let mut sorted = Vec::from_iter(verdicts);
    sorted.sort_by_key(|verdict| (verdict.status.is_success(), verdict.status == Status::Pass));
    let row = |verdict: &&Verdict| {
        let (time, cases) = (time(verdict).unwrap_or_default(), count_cases(verdict).unwrap_or_default());
        format!("\n| {} | {} | {time} | {cases} |", verdict.status.word(), github::literal(&verdict.name))
    };
    let rows = String::from_iter(sorted.iter().take(MOST_ROWS).map(row));
    format!("### {}\n\n| Verdict | Test | Time | Cases |\n| --- | --- | --- | --- |{rows}", sum(verdicts))
}

impl Board {
    /// Prints `verdict`, unless that has been done.
    pub fn show(&self, verdict: Verdict) {
        let mut shown = lock(&self.0);
        if shown.get(&verdict.name).is_none_or(|earlier| earlier.status != verdict.status) {
            print(&verdict);
        }
        shown.insert(verdict.name.clone(), verdict);
    }

    /// Sums up what is known, if `result` is that of a run that the user has ended.
    pub fn after<T>(&self, result: Result<T>, junit: Option<&Path>) -> Result<T> {
        let verdicts = Vec::from_iter(std::mem::take(&mut *lock(&self.0)).into_values());
        if result.as_ref().is_err_and(|error| error.kind == ErrorKind::Interrupted) {
            log::info(&format!("So far {}", sum(&verdicts)));
            github::summarise(|| table(&verdicts));
            junit.iter().try_for_each(|path| output::write(path, &junit::render(&verdicts)))?;
        }
        result
    }

    /// Shows the rest of all `verdicts`, sums them up, and fails unless each is a success.
    pub fn close(&self, verdicts: &[Verdict], junit: Option<&Path>) -> Result<()> {
        verdicts.iter().for_each(|verdict| self.show(verdict.clone()));
        let failed = Vec::from_iter(verdicts.iter().filter(|verdict| !verdict.status.is_success()));
        if verdicts.len() > FEW && !failed.is_empty() {
            log::info(&format!("Not passed:{}", String::from_iter(failed.iter().map(|it| format!("\n  {}", it.name)))));
        }
        log::info(&sum(verdicts));
        github::summarise(|| table(verdicts));
        junit.iter().try_for_each(|path| output::write(path, &junit::render(verdicts)))?;
        match failed.iter().any(|verdict| verdict.status == Status::NotBuilt) {
            _ if failed.is_empty() => Ok(()),
            true => Err(Error::silent(ErrorKind::ActionFailed)),
            false => Err(Error::silent(ErrorKind::Tolerated)),
        }
    }
}
