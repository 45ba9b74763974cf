//! `tenon gate`: runs one of the rule languages on a change, and prints its answer.

mod affected;
mod args;

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

pub use args::Args;
use args::{Command, CondCommand, FactsFrom, FiltersCommand, Format, WorkflowsCommand};

use tenon_gate::cond::{self, Condition};
use tenon_gate::facts::{Facts, ci};
use tenon_gate::filters::Filters;
use tenon_gate::submit::Rules;
use tenon_gate::workflows::Workflows;
use tenon_gate::{Change, Diagnostics, LoggingCommands, Report, input};
use tenon_syntax::Diagnostic;

/// The exit code for invalid input, a wrong command line included.
pub const INVALID: u8 = 2;

pub fn run(args: Args) -> ExitCode {
    let render =
        |report: Report| (if args.json { report.json() } else { report.text() }, report.stderr(), report.exit_code());
    let answer = match args.command {
        Command::Cond(command) => cond(command).map(render),
        Command::Filters(command) => filters(command).map(render),
        Command::Workflows(command) => workflows(command).map(render),
        Command::Submit { rules, parent, predicates, decide } => {
            submit(rules.as_deref(), &parent, &predicates, &decide).map(render)
        }
        Command::Facts(from) => facts(&from).map(|json| (json, String::new(), 0)),
    };
    let (stdout, stderr, code) = answer.unwrap_or_else(|diagnostics| render(Report::of_diagnostics(diagnostics)));
    // There is nowhere to report that stderr cannot be written.
    let _ = io::stderr().write_all(stderr.as_bytes());
    match io::stdout().write_all(stdout.as_bytes()).and_then(|()| io::stdout().flush()) {
        // A reader that has left, such as `head`, does not change the answer.
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            let _ = writeln!(io::stderr(), "{}", Diagnostic::coded("io", format!("cannot write the answer: {cause}")));
            ExitCode::from(INVALID)
        }
        _ => ExitCode::from(code),
    }
}

/// The change to decide about, and the commands that the CI system expects with the answer.
fn change(from: &FactsFrom) -> Result<(Change<'_>, LoggingCommands), Diagnostics> {
    if let Some(path) = &from.facts {
        return Ok((Change::given(Facts::parse(input::facts(path)?)?), LoggingCommands::None));
    }
    let variables = |name: &str| std::env::var_os(name).map(|value| value.to_string_lossy().into_owned());
    let ci::Gathered { facts, base, commands } = ci::gather(&variables, from.since.as_deref())?;
    Ok((
        Change::new(facts, move || base.as_deref().map_or(Ok(None), |base| from.build.affected_targets(base))),
        commands,
    ))
}

fn facts(from: &FactsFrom) -> Result<String, Diagnostics> {
    Ok(change(from)?.0.into_json()?)
}

fn cond(command: CondCommand) -> Result<Report, Diagnostics> {
    let (condition, data, decide) = match command {
        CondCommand::Parse { expr } => return Ok(Condition::parse(&expr)?.tree()),
        CondCommand::Eval { expr, data, decide } => (Condition::parse(&expr)?, data, decide),
    };
    let may_use_stdin = decide.from.facts.is_none() && decide.from.since.is_none() && !io::stdin().is_terminal();
    let data = match data {
        Some(text) => Some(input::text("<data>", &text)),
        None if may_use_stdin => Some(input::facts(Path::new("-"))?).filter(|source| !source.text.trim().is_empty()),
        None => None,
    };
    let change = match data {
        Some(source) => Change::given(cond::parse_data(source)?),
        None => change(&decide.from)?.0,
    };
    Ok(condition.evaluate(&change, decide.explain())?)
}

fn filters(command: FiltersCommand) -> Result<Report, Diagnostics> {
    let read = |file: &Path| Filters::parse(input::rules(file)?);
    Ok(match command {
        FiltersCommand::Check { file, .. } => read(&file)?.check(),
        FiltersCommand::Compile { file, format: Format::Spec, .. } => read(&file)?.compile_specs(),
        FiltersCommand::Compile { file, format: Format::Ado, .. } => read(&file)?.compile_steps()?,
        FiltersCommand::Eval { file, decide } => {
            let filters = read(&file)?;
            let (change, commands) = change(&decide.from)?;
            filters.evaluate(&change, commands, decide.explain())?
        }
    })
}

fn workflows(command: WorkflowsCommand) -> Result<Report, Diagnostics> {
    match command {
        WorkflowsCommand::Check { files, .. } => Workflows::check(input::rules(&files.file)?, &files.map),
        WorkflowsCommand::Plan { files, decide } => {
            let workflows = Workflows::parse(input::rules(&files.file)?, &files.map)?;
            workflows.plan(&change(&decide.from)?.0, decide.explain())
        }
    }
}

fn submit(
    rules: Option<&Path>,
    parents: &[PathBuf],
    plugins: &[PathBuf],
    decide: &args::Decide,
) -> Result<Report, Diagnostics> {
    let read_all = |paths: &[PathBuf]| paths.iter().map(|path| input::rules(path)).collect::<Result<Vec<_>, _>>();
    let own = rules.map_or_else(|| Ok(input::text("", "")), input::rules)?;
    let rules = Rules::parse(&[vec![own], read_all(parents)?].concat(), &read_all(plugins)?)?;
    Ok(rules.evaluate(&change(&decide.from)?.0, decide.explain())?)
}
