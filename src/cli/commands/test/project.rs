//! `tenon test` in a CMake or Meson project.

use foldhash::HashSet;

use super::TestArgs;
use super::board::Board;
use super::verdict::{Status, Verdict};
use crate::build::project::tests::{Outcome, TestOptions};
use crate::build::project::{Project, select};
use crate::build::{Error, ErrorKind, Result};
use crate::cli::args::project::Found;
use crate::cli::commands::project::{Records, are_tests_affected};
use crate::cli::term::log;
use tenon_base::text::{printable, shorten};
use tenon_import::outline::Judgement;

/// The most bytes of a test's log that are shown.
const LONGEST_LOG: usize = 256 << 10;

impl TestArgs {
    /// Runs the tests. `begin` is called once they are built, and `finish` after their results are shown. With
    /// `is_uncached`, every test runs.
    pub fn run_in_project(
        &self,
        found: Found,
        subcommand: &str,
        is_uncached: bool,
        begin: impl FnOnce(&Project) -> Result<()>,
        finish: impl FnOnce(&Project) -> Result<()>,
    ) -> Result<()> {
        let records = Records { profile: self.profile.as_ref(), trace: &self.trace, subcommand, words: &self.targets };
        records.around(found, |found| self.build_and_run(&found, is_uncached, begin, finish))
    }

    fn build_and_run(
        &self,
        found: &Found,
        is_uncached: bool,
        begin: impl FnOnce(&Project) -> Result<()>,
        finish: impl FnOnce(&Project) -> Result<()>,
    ) -> Result<()> {
        let adjust =
            |options: &mut tenon_exec::Options| (options.test_timeout, options.retries) = (self.timeout, self.retries);
        let (board, junit) = (Board::default(), self.junit.as_deref());
        let result = found.build(&self.exec, adjust, |project, course| {
            let mut configured = project.open(course)?;
            if let Some(since) = &self.since.since
                && !are_tests_affected(&configured, course, since)?
            {
                return board.close(&[], junit);
            }
            let tests = configured.prepare_tests(course)?.ok_or(Error::silent(ErrorKind::ActionFailed))?;
            let named = tests.iter().map(|test| (test.module.as_str(), test.name.as_str()));
            let everything = ["//...".to_owned()];
            // The project's own tool passes if there are no tests at all.
            let has_none = tests.is_empty() && self.targets.is_empty();
            let words = if self.targets.is_empty() && !has_none { &everything[..] } else { &self.targets };
            let chosen = words
                .iter()
                .map(|word| select(word, &found.workspace.here, named.clone(), "test"))
                .collect::<Result<Vec<_>>>()?;
            let excluded =
                self.choice.exclude.iter().flat_map(|word| select(word, &found.workspace.here, named.clone(), "test"));
            let (excluded, mut chosen) = (HashSet::from_iter(excluded.flatten()), chosen.concat());
            chosen.retain(|at| {
                !excluded.contains(at) && self.choice.takes(&Vec::from_iter(tests[*at].tags.iter().map(String::as_str)))
            });
            if has_none {
                log::warn("the project has no tests");
            } else if chosen.is_empty() {
                return Err(self.no_test());
            }
            let on_outcome = &|outcome: &Outcome| board.show(self.verdict(outcome.clone()));
            let runs_ctest_in_parallel = self.exec.build_jobs.or(found.workspace.spec.jobs).is_some();
            let options = TestOptions {
                arguments: &self.arguments,
                runs: self.runs,
                runs_ctest_in_parallel,
                is_uncached,
                on_outcome,
            };
            begin(project)?;
            let outcomes = configured.run_tests(course, &tests, &chosen, &options)?;
            let result = board.close(&Vec::from_iter(outcomes.into_iter().map(|it| self.verdict(it))), junit);
            finish(project).and(result)
        });
        board.after(result, junit)
    }

    fn verdict(&self, Outcome { label, judgement, is_cached, was_retried, seconds, log, cause }: Outcome) -> Verdict {
        let status = match judgement {
            Judgement::Passed if was_retried => Status::Retried,
            Judgement::Passed => Status::Pass,
            Judgement::Skipped => Status::Skip,
            Judgement::Failed => Status::Fail,
            Judgement::TimedOut => Status::Timeout,
        };
        let shows_log = self.show_output || was_retried || !status.is_success();
        Verdict {
            name: printable(&label).into_owned(),
            status,
            cached: is_cached,
            seconds,
            stdout: if shows_log { shorten(&log, LONGEST_LOG).into_owned() } else { String::new() },
            stderr: String::new(),
            cause: if status.is_success() || cause.is_empty() { String::new() } else { format!("= {cause}") },
            cases: Vec::new(),
            selection: Default::default(),
        }
    }
}
