//! `tenon test`.

mod junit;
mod verdict;

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

use self::verdict::{Failures, Status, Verdict};
use crate::analysis::Analysed;
use crate::base::text::counted;
use crate::base::{lock, sym};
use crate::build::{Built, Error, ErrorKind, Goal, Request, Result, Targets};
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::since::SinceArgs;
use crate::cli::args::values::seconds;
use crate::cli::args::watch::WatchArgs;
use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::commands::report::TraceArgs;
use crate::cli::profile::Profile;
use crate::cli::term::log::{self, Level};
use crate::cli::term::output;
use crate::cli::term::summary::conclude;
use crate::exec::Report;
use crate::expr::{Map, Value};
use crate::graph::Graph;

const USUAL_TIMEOUT: Duration = Duration::from_secs(300);

#[derive(clap::Args, Clone)]
#[command(after_help = "\
Exits with 2 if a test fails, and with 1 if one cannot be built.

Examples:
  tenon test //...
  tenon test //lib:net_test --runs 20
  tenon test //... --junit report.xml")]
pub struct Args {
    /// Tests, suites, or patterns such as //lib/... [default: //...]
    #[arg(value_name = "LABEL")]
    targets: Vec<String>,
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
    args.watch.supervise(&args.workspace)?;
    Profile::around(args.profile.as_ref(), "test", &args.targets, |profile| {
        let mut workspace = args.workspace.open_for(&args.targets, Goal::Test)?;
        if let Some(runs) = args.runs {
            let runs = Map::single(sym!("RUNS_PER_TEST"), Value::Number(runs.into()));
            workspace.variables = Map::union(vec![&workspace.variables, &runs]);
        }
        profile.opened(&workspace);
        let mut driver = args.exec.driver(&workspace)?;
        profile.set("remote", || args.exec.remote.profile(driver.engine.remote.as_deref()));
        // A test that times out leaves no report and so fails outright, which must not keep the others from running.
        driver.settings.options.keep_going = true;
        driver.settings.options.test_timeout = args.timeout.or(args.exec.action_timeout).or(Some(USUAL_TIMEOUT));
        let failures = Mutex::new(Failures::default());
        let listener = |graph: &Graph, report: &Report| lock(&failures).note(graph, report, &workspace.folder);
        let change = args.since.narrow(&driver, &args.targets)?;
        let refine = |_, targets: Targets| {
            if let Some(change) = &change {
                return Ok(change.tests(&targets));
            }
            let none = || {
                let among = if args.targets.is_empty() { "the workspace".to_owned() } else { args.targets.join(" ") };
                Error::new(
                    ErrorKind::Analysis,
                    format!(
                        "no test matches {among}\n  = a test is a rule_test, or a target tainted \"test\" with an action that may fail"
                    ),
                )
            };
            Some(Analysed::tests(&targets)).filter(|tests| !tests.is_empty()).ok_or_else(none)
        };
        let request = Request {
            selectors: change.as_ref().map_or_else(|| workspace.patterns(&args.targets), |it| Ok(it.selectors()))?,
            afresh: change.is_some(),
            refine: Some(&refine),
            refinement: if change.is_some() { "affected tests" } else { "tests" }.to_owned(),
            listener: Some(&listener),
            ..Request::default()
        };
        let result = driver.build(&request, |built: &Built| {
            profile.built(built.build);
            args.trace.write(&built.build.graph, &built.build.visits)?;
            report(args, &verdict::of_all(built, &lock(&failures), args.show_output)?)
        });
        conclude(&driver, profile.analysed(result))
    })
}

fn report(args: &Args, verdicts: &[Verdict]) -> Result<()> {
    for verdict in verdicts {
        let remark = match verdict.status {
            Status::NotBuilt => String::new(),
            _ if verdict.cached => " (cached)".to_owned(),
            _ => format!(" ({:.2} s)", verdict.seconds),
        };
        let passed = verdict.status == Status::Pass;
        let word = log::paint(if passed { log::GREEN } else { log::RED }, verdict.status.word());
        let mut text = format!("{word} {}{remark}", verdict.name);
        for line in [&verdict.stdout, &verdict.stderr, &verdict.cause].into_iter().flat_map(|log| log.lines()) {
            text.extend(["\n    ", line]);
        }
        log::write(if passed { Level::Info } else { Level::Result }, &text);
    }
    let count = |status| verdicts.iter().filter(|verdict| verdict.status == status).count();
    let others = [(Status::Flaky, "flaky"), (Status::Timeout, "timed out"), (Status::NotBuilt, "not built")];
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
    match passed == verdicts.len() {
        true => Ok(()),
        false => {
            Err(Error::silent(if count(Status::NotBuilt) > 0 { ErrorKind::ActionFailed } else { ErrorKind::Tolerated }))
        }
    }
}
