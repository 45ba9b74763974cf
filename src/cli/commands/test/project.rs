//! `tenon test` in a CMake or Meson project.

use super::verdict::{Status, Verdict};
use super::{TestArgs, report};
use crate::build::project::tests::{Outcome, TestOptions};
use crate::build::project::{Project, select};
use crate::build::{Error, ErrorKind, Result};
use crate::cli::args::project::Found;
use crate::cli::commands::project::{Records, are_tests_affected};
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
        let adjust = |options: &mut tenon_exec::Options| options.test_timeout = self.timeout;
        found.build(&self.exec, adjust, |project, course| {
            let mut configured = project.open(course)?;
            if let Some(since) = &self.since.since
                && !are_tests_affected(&configured, course, since)?
            {
                return report(self, &[]);
            }
            let tests = configured.prepare_tests(course)?.ok_or(Error::silent(ErrorKind::ActionFailed))?;
            let named = tests.iter().map(|test| (test.module.as_str(), test.name.as_str()));
            let everything = ["//...".to_owned()];
            let words = if self.targets.is_empty() { &everything[..] } else { &self.targets };
            let chosen = words
                .iter()
                .map(|word| select(word, &found.workspace.here, named.clone(), "test"))
                .collect::<Result<Vec<_>>>()?;
            let runs_ctest_in_parallel = self.exec.build_jobs.or(found.workspace.spec.jobs).is_some();
            let options =
                TestOptions { arguments: &self.arguments, runs: self.runs, runs_ctest_in_parallel, is_uncached };
            begin(project)?;
            let outcomes = configured.run_tests(course, &tests, &chosen.concat(), &options)?;
            let result = report(self, &Vec::from_iter(outcomes.into_iter().map(|outcome| self.verdict(outcome))));
            finish(project).and(result)
        })
    }

    fn verdict(&self, Outcome { label, judgement, is_cached, seconds, log, cause }: Outcome) -> Verdict {
        let status = match judgement {
            Judgement::Passed => Status::Pass,
            Judgement::Skipped => Status::Skip,
            Judgement::Failed => Status::Fail,
            Judgement::TimedOut => Status::Timeout,
        };
        let shows_log = self.show_output || !status.is_success();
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
