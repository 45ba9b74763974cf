//! `tenon test`.

mod board;
mod cases;
mod choice;
mod junit;
mod project;
mod repeat;
pub mod verdict;

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

use self::board::Board;
use self::cases::Selection;
use self::choice::ChoiceArgs;
use self::verdict::{Failures, Logs, Reader, Verdict};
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
use crate::cli::term::output;
use crate::cli::term::summary::conclude;
use crate::cli::watch;
use tenon_analysis::{Analysed, Analyser, Selector};
use tenon_base::text::shell_word;
use tenon_base::{lock, sym};
use tenon_exec::Report;
use tenon_expr::{Map, Value};
use tenon_graph::{Graph, StepId};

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
    /// Run a test that fails up to N more times. If it then passes, it is FLAKY, and no failure
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true, conflicts_with = "runs")]
    retries: u32,
    #[command(flatten)]
    choice: ChoiceArgs,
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

/// Fails if a target that one of `selectors` names by itself has no test. A moved file would otherwise pass unseen.
fn require_something_to_run(analyser: &Analyser, selectors: &[Selector], targets: &Targets) -> Result<()> {
    let is_named = |target: &Analysed| {
        let names = |it: &Selector, label: tenon_analysis::Label| {
            it.selection == tenon_analysis::Selection::Named(label.name.to_string())
                && analyser.locate(it).is_ok_and(|place| place == (label.repository, label.module))
        };
        target.target.label().is_some_and(|label| selectors.iter().any(|it| names(it, label)))
    };
    let Some(idle) = targets.iter().find(|target| Analysed::tests(&[target]).is_empty() && is_named(target)) else {
        return Ok(());
    };
    let why = match idle.tainted.contains(&sym!("test")) {
        true => "it defines no action that may fail, and depends on no test; does a glob match nothing?",
        false => "it is no test; --build-all builds such targets too",
    };
    Err(Error::new(ErrorKind::Analysis, format!("{} has nothing to run\n  = {why}", analyser.show(idle.target))))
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
            driver.settings.options.retries = self.retries;
            driver.settings.options.runs_tests_at_once = self.exec.build_jobs.or(workspace.spec.jobs).is_some();
            let failures = Mutex::new(Failures::default());
            let (folder, sandbox) = (&workspace.folder, &driver.engine.sandbox);
            let listener = |graph: &Graph, report: &Report| lock(&failures).note(graph, report, folder, sandbox);
            let logs = if self.show_output { Logs::All } else { Logs::OfFailures };
            let (board, reader) = (Board::default(), Mutex::new(Reader::new(logs, folder)));
            let onlooker = |built: &Built, step: Option<StepId>| {
                lock(&reader).newly_known(built, &lock(&failures), step).into_iter().for_each(|it| board.show(it));
            };
            let excluded = Vec::from_iter(self.choice.exclude.iter().flat_map(|word| workspace.exclusions(word)));
            let change = self.since.narrow(&driver, &self.targets)?;
            let is_whole_of_cargo =
                workspace.cargo_members().is_some() && self.targets.is_empty() && !self.choice.narrows();
            let refine = |analyser: &'static Analyser, targets: Targets| {
                self.workspace.warn_of_unread(analyser, &targets);
                let mut tests = change.as_ref().map_or_else(|| Analysed::tests(&targets), |it| it.tests(&targets));
                tests.retain(|test| self.choice.takes_test(test, |label| analyser.is_among(label, &excluded)));
                // `cargo test` builds a workspace that has no tests, and passes.
                let builds_all = self.choice.build_all || tests.is_empty() && is_whole_of_cargo && change.is_none();
                let others = if builds_all { choice::others(&targets) } else { Vec::new() };
                if tests.is_empty() && others.is_empty() && change.is_none() {
                    return Err(self.no_test());
                }
                if change.is_none() && !builds_all {
                    require_something_to_run(analyser, &workspace.patterns(&self.targets)?, &targets)?;
                }
                self.check_arguments(analyser, &tests)?;
                let tests = tests.into_iter().map(Analysed::with_every_check);
                Ok(tests
                    .map(|test| self.runs.map_or(test, |runs| repeat::repeated(test, runs)))
                    .chain(others)
                    .collect())
            };
            let selection = if change.is_some() { "affected tests" } else { "tests" };
            let request = Request {
                selectors: change
                    .as_ref()
                    .map_or_else(|| workspace.patterns(&self.targets), |it| Ok(it.selectors()))?,
                afresh: change.is_some(),
                refine: Some(&refine),
                refinement: format!("{selection} {:?} {:?}", self.runs, self.choice),
                past_analysis_errors: self.exec.keep_going,
                listener: Some(&listener),
                onlooker: Some(&onlooker),
                excluded: excluded.clone(),
                ..Request::default()
            };
            let result = driver.build(&request, |built: &Built| {
                profile.built(built.build);
                self.trace.write(&built.build.graph, &built.build.visits)?;
                let mut verdicts = lock(&reader).all(built, &lock(&failures))?;
                verdicts.extend(built.unanalysed.iter().map(|name| Verdict::not_built(name, "it cannot be analysed")));
                verdicts.extend(verdict::of_others(built));
                let outcome =
                    board.close(&verdicts, self.junit.as_deref()).and_then(|()| self.require_a_case(&verdicts));
                finish(built, &workspace).and(outcome)
            });
            conclude(&driver, profile.analysed(board.after(result, self.junit.as_deref())))
        })
    }

    /// What the options tell the rules.
    fn variables(&self) -> Map {
        let runs = self.runs.map(|runs| (sym!("RUNS_PER_TEST"), Value::Number(runs.into())));
        let arguments = Value::List(self.arguments.iter().map(|word| Value::from(word.as_str())).collect());
        let times = self.junit.as_ref().map(|_| (sym!("TENON_TEST_TIMES"), Value::Bool(true)));
        runs.into_iter()
            .chain(times)
            .chain((!self.arguments.is_empty()).then_some((sym!(ARGUMENTS), arguments)))
            .collect()
    }

    fn no_test(&self) -> Error {
        let among = if self.targets.is_empty() { "the workspace".to_owned() } else { self.targets.join(" ") };
        let note = match self.choice.narrows() {
            true => "none is left after --exclude and the tags",
            false => "a test is a rule_test, or a target tainted \"test\" with an action that may fail",
        };
        Error::new(ErrorKind::Analysis, format!("no test matches {among}\n  = {note}"))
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
