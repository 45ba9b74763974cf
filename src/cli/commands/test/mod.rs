//! `tenon test`.

mod cases;
mod junit;
mod project;
mod repeat;
pub mod verdict;

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

use self::cases::{Outcome, Selection};
use self::verdict::{Failures, Logs, Status, Verdict};
use crate::build::{Built, Error, ErrorKind, Goal, Request, Result, Targets, Workspace};
use crate::cli::args::cargo::PackageArgs;
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::project::Found;
use crate::cli::args::since::SinceArgs;
use crate::cli::args::values::seconds;
use crate::cli::args::watch::WatchArgs;
use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::commands::report::TraceArgs;
use crate::cli::profile::Profile;
use crate::cli::term::log::{self, Level};
use crate::cli::term::output;
use crate::cli::term::summary::conclude;
use crate::cli::watch;
use tenon_analysis::{Analysed, Analyser};
use tenon_base::text::{counted, printable, shell_word};
use tenon_base::{lock, sym};
use tenon_exec::Report;
use tenon_expr::{Map, Value};
use tenon_graph::Graph;

const USUAL_TIMEOUT: Duration = Duration::from_secs(300);
/// The variable in which rules get what follows `--`.
const ARGUMENTS: &str = "TENON_TEST_ARGS";

#[derive(clap::Args)]
#[command(after_help = "\
Exits with 2 if a test fails, and with 1 if one cannot be built.

Examples:
  tenon test //...
  tenon test //lib:net_test --runs 20
  tenon test //lib:net_test -- --gtest_filter=Socket.*
  tenon test //... --junit report.xml")]
pub struct Args {
    #[command(flatten)]
    tests: TestArgs,
}

// What `test` and `coverage` share.
#[derive(clap::Args)]
pub struct TestArgs {
    /// Tests, suites, or patterns such as //lib/... [default: //...]
    #[arg(value_name = "LABEL")]
    targets: Vec<String>,
    /// Further arguments for each test
    #[arg(last = true, value_name = "ARGS")]
    arguments: Vec<String>,
    /// Write a JUnit XML report
    #[arg(long, value_name = "PATH")]
    junit: Option<PathBuf>,
    /// Run each test N times, uncached, to find flaky ones
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=100_000))]
    runs: Option<u32>,
    /// End a test after that long, times its TIMEOUT_SCALE [default: --action-timeout, or 300]
    #[arg(long, alias = "test-timeout", value_name = "SECONDS", value_parser = seconds)]
    timeout: Option<Duration>,
    /// Show the logs of tests that pass too
    #[arg(long)]
    show_output: bool,
    /// Write what was done, as JSON
    #[arg(long, value_name = "PATH")]
    profile: Option<PathBuf>,
    #[command(flatten)]
    packages: PackageArgs,
    #[command(flatten)]
    since: SinceArgs,
    #[command(flatten)]
    watch: WatchArgs,
    #[command(flatten)]
    trace: TraceArgs,
    #[command(flatten)]
    workspace: WorkspaceArgs,
    #[command(flatten)]
    exec: ExecArgs,
}

pub fn run(args: &Args) -> Result<()> {
    if let Some(found) = args.tests.start(None)? {
        return args.tests.run_in_project(found, "test", false, |_| Ok(()), |_| Ok(()));
    }
    args.tests.run("test", |_| Map::default(), |_, _| Ok(()))
}

impl TestArgs {
    /// Starts `--watch`, removes the reports of an earlier run, and finds the project if the labels are of one.
    pub fn start(&self, own_report: Option<&PathBuf>) -> Result<Option<Found<'_>>> {
        self.watch.supervise(&self.workspace)?;
        // A periodic check writes no new reports, and so leaves the old ones.
        if !watch::child::is_check() {
            self.junit.iter().chain(own_report).try_for_each(|path| output::clear(path))?;
        }
        self.workspace.project(&self.targets)
    }

    /// Runs the tests with further `variables`. `finish` is called after their results are shown, whatever those are.
    pub fn run(
        &self,
        subcommand: &str,
        variables: impl Fn(&Workspace) -> Map,
        finish: impl Fn(&Built, &Workspace) -> Result<()>,
    ) -> Result<()> {
        Profile::around(self.profile.as_ref(), subcommand, &self.targets, |profile| {
            let args = self.workspace.with_packages(&self.packages).executed_by(&self.exec);
            let mut workspace = args.open_for(&self.targets, Goal::Test)?;
            workspace.variables = Map::union(vec![&workspace.variables, &self.variables(), &variables(&workspace)]);
            profile.opened(&workspace);
            let mut driver = self.exec.driver(&workspace)?;
            profile.set("remote", || self.exec.remote.profile(driver.engine.remote.as_deref()));
            // A test that times out leaves no report and so fails outright, which must not keep the others from running.
            driver.settings.options.keep_going = true;
            driver.settings.options.test_timeout = self.timeout.or(self.exec.action_timeout).or(Some(USUAL_TIMEOUT));
            let failures = Mutex::new(Failures::default());
            let (folder, sandbox) = (&workspace.folder, &driver.engine.sandbox);
            let listener = |graph: &Graph, report: &Report| lock(&failures).note(graph, report, folder, sandbox);
            let change = self.since.narrow(&driver, &self.targets)?;
            let refine = |analyser, targets: Targets| {
                self.workspace.warn_of_unread(analyser, &targets);
                let tests = change.as_ref().map_or_else(|| self.tests_among(&targets), |it| Ok(it.tests(&targets)))?;
                self.check_arguments(analyser, &tests)?;
                let tests = tests.into_iter().map(Analysed::with_every_check);
                Ok(tests.map(|test| self.runs.map_or(test, |runs| repeat::repeated(test, runs))).collect())
            };
            let selection = if change.is_some() { "affected tests" } else { "tests" };
            let request = Request {
                selectors: change
                    .as_ref()
                    .map_or_else(|| workspace.patterns(&self.targets), |it| Ok(it.selectors()))?,
                afresh: change.is_some(),
                refine: Some(&refine),
                refinement: format!("{selection} {:?}", self.runs),
                past_analysis_errors: self.exec.keep_going,
                listener: Some(&listener),
                ..Request::default()
            };
            let result = driver.build(&request, |built: &Built| {
                profile.built(built.build);
                self.trace.write(&built.build.graph, &built.build.visits)?;
                let logs = if self.show_output { Logs::All } else { Logs::OfFailures };
                let mut verdicts = verdict::of_all(built, &lock(&failures), logs, folder)?;
                verdicts.extend(built.unanalysed.iter().map(|name| Verdict::unanalysed(name)));
                let outcome = report(self, &verdicts).and_then(|()| self.require_a_case(&verdicts));
                finish(built, &workspace).and(outcome)
            });
            conclude(&driver, profile.analysed(result))
        })
    }

    /// What the options tell the rules.
    fn variables(&self) -> Map {
        let runs = self.runs.map(|runs| (sym!("RUNS_PER_TEST"), Value::Number(runs.into())));
        let arguments = Value::List(self.arguments.iter().map(|word| Value::from(word.as_str())).collect());
        runs.into_iter().chain((!self.arguments.is_empty()).then_some((sym!(ARGUMENTS), arguments))).collect()
    }

    fn tests_among(&self, targets: &Targets) -> Result<Targets> {
        let tests = Analysed::tests(targets);
        if tests.is_empty() {
            let among = if self.targets.is_empty() { "the workspace".to_owned() } else { self.targets.join(" ") };
            let note = "a test is a rule_test, or a target tainted \"test\" with an action that may fail";
            return Err(Error::new(ErrorKind::Analysis, format!("no test matches {among}\n  = {note}")));
        }
        Ok(tests)
    }

    /// A mistyped filter would pass for the wrong reason too.
    fn require_a_case(&self, verdicts: &[Verdict]) -> Result<()> {
        let count = |of: fn(&Selection) -> u64| verdicts.iter().map(|verdict| of(&verdict.selection)).sum::<u64>();
        if self.arguments.is_empty() || count(|it| it.taken) > 0 || count(|it| it.filtered_out) == 0 {
            return Ok(());
        }
        let words = Vec::from_iter(self.arguments.iter().map(|word| shell_word(word))).join(" ");
        Err(Error::new(ErrorKind::Analysis, format!("no case of any test matches the arguments {words}")))
    }

    /// A test that ignored its arguments would pass for the wrong reason.
    fn check_arguments(&self, analyser: &Analyser, tests: &Targets) -> Result<()> {
        let is_deaf = |test: &&&Analysed| !test.is_rule_test() && test.config.get(sym!(ARGUMENTS)).is_none();
        match tests.iter().find(is_deaf).filter(|_| !self.arguments.is_empty()) {
            None => Ok(()),
            Some(test) => Err(Error::usage(format!(
                "{} takes no arguments\n  = help: a rule gets them as the list in the variable {ARGUMENTS}",
                analyser.show(test.target)
            ))),
        }
    }
}

/// Counts the cases, as in `3 passed, 1 failed, 2 skipped`.
fn count_cases(verdicts: &[Verdict]) -> Option<String> {
    let count = |outcome| verdicts.iter().map(|verdict| verdict.count(outcome)).sum::<usize>();
    let [passed, failed, skipped] = [Outcome::Passed, Outcome::Failed, Outcome::Skipped].map(count);
    let total = passed + failed + skipped;
    let skipped = if skipped > 0 { format!(", {skipped} skipped") } else { String::new() };
    (total > 0).then(|| format!("{}: {passed} passed, {failed} failed{skipped}", counted(total, "case")))
}

fn report(args: &TestArgs, verdicts: &[Verdict]) -> Result<()> {
    for verdict in verdicts {
        let remark = match verdict.status {
            Status::NotBuilt => String::new(),
            _ if verdict.cached => " (cached)".to_owned(),
            _ => format!(" ({:.2} s)", verdict.seconds),
        };
        let passed = verdict.status.is_success();
        let word = log::paint(if passed { log::GREEN } else { log::RED }, verdict.status.word());
        let mut text = format!("{word} {}{remark}", verdict.name);
        text.extend(count_cases(std::slice::from_ref(verdict)).map(|cases| format!(", {cases}")));
        for line in [&verdict.stdout, &verdict.stderr, &verdict.cause].into_iter().flat_map(|log| log.lines()) {
            text.extend(["\n    ", line]);
        }
        for case in verdict.cases.iter().filter(|case| case.outcome == Outcome::Failed) {
            text.extend(["\n    = failed: ", &printable(&case.full_name())]);
        }
        log::write(if passed { Level::Info } else { Level::Result }, &text);
    }
    let count = |status| verdicts.iter().filter(|verdict| verdict.status == status).count();
    let others = [
        (Status::Skip, "skipped"),
        (Status::Flaky, "flaky"),
        (Status::Timeout, "timed out"),
        (Status::NotBuilt, "not built"),
    ];
    let others = others
        .iter()
        .filter(|(status, _)| count(*status) > 0)
        .map(|(status, word)| format!(", {} {word}", count(*status)));
    let (passed, failed) = (count(Status::Pass), count(Status::Fail));
    log::info(&format!(
        "{}: {passed} passed, {failed} failed{}",
        counted(verdicts.len(), "test"),
        others.collect::<String>()
    ));
    args.junit.iter().try_for_each(|path| output::write(path, &junit::render(verdicts)))?;
    match verdicts.iter().all(|verdict| verdict.status.is_success()) {
        true => Ok(()),
        false => {
            Err(Error::silent(if count(Status::NotBuilt) > 0 { ErrorKind::ActionFailed } else { ErrorKind::Tolerated }))
        }
    }
}
