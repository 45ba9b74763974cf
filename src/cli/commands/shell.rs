//! `tenon shell`.

use serde_json::json;

use crate::build::{Built, Driver, Error, ErrorKind, Request, Result};
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::term::{log, output, transcript};
use tenon_action::job::Job;
use tenon_base::text::{counted, printable, quoted, suggest};
use tenon_exec::Build;
use tenon_exec::journal::Fate;
use tenon_graph::StepId;

/// Holds the action's command, as a line for a shell.
const COMMAND_VARIABLE: &str = "TENON_COMMAND";
/// Linux refuses to start a program with a variable of 128 KiB.
const LONGEST_VARIABLE: usize = 120 << 10;

#[derive(clap::Args)]
#[command(
    after_help = r##"Builds the target, then opens a shell in the sandbox of the action that failed, or else of its last one.
There, eval "$TENON_COMMAND" runs the action. Nothing done there is kept. Exits as the shell does.

Examples:
  tenon shell //lib:net
  tenon shell //lib:net --action socket.o
  tenon shell //lib:net --action '#0' -- ls -R"##
)]
pub struct Args {
    /// The target; or, as in justbuild, [[MODULE] TARGET]
    #[arg(value_name = "LABEL")]
    targets: Vec<String>,
    /// The action: an output, an input or a word that only it has, or #N or %ID as `tenon query actions` shows them
    #[arg(long, value_name = "ACTION", allow_negative_numbers = true)]
    action: Option<String>,
    /// Print the action as JSON, and open no shell
    #[arg(long, conflicts_with = "command")]
    json: bool,
    /// Run this in place of a shell
    #[arg(last = true, value_name = "COMMAND")]
    command: Vec<String>,
    #[command(flatten)]
    workspace: WorkspaceArgs,
    #[command(flatten)]
    exec: ExecArgs,
}

pub fn run(args: &Args) -> Result<()> {
    let help = "its commands run in place; `tenon query actions LABEL --json` gives each with its folder";
    args.workspace.refuse_project(&args.targets, "shell", help)?;
    let workspace = args.workspace.executed_by(&args.exec).open()?;
    let mut driver = args.exec.driver(&workspace)?;
    // An action that is asked for should get its inputs, whatever else fails.
    driver.settings.options.keep_going |= args.action.is_some();
    let request = Request { selectors: workspace.selectors(&args.targets)?, ..Request::default() };
    let code = driver.build(&request, |built| enter(args, &driver, built));
    driver.tidy();
    match code? {
        0 => Ok(()),
        code => Err(Error::silent(ErrorKind::Program(code as u8))),
    }
}

fn enter(args: &Args, driver: &Driver, built: &Built) -> Result<i32> {
    let (build, graph) = (built.build, &built.build.graph);
    let step = graph.step(choose(build, args.action.as_deref())?);
    let (name, line) = (transcript::name(graph, step), transcript::command(graph, step));
    if !graph.inputs(step).all(|edge| build.is_built(edge.artifact)) {
        let help = "without --action, the shell is that of the one that failed";
        return Err(Error::new(
            ErrorKind::ActionFailed,
            format!("an action that {name} needs has failed\n  = help: {help}"),
        ));
    }
    let inputs = graph.inputs(step).map(|edge| (graph.text(edge.path), build.object(edge.artifact)));
    let mut job = Job::new(graph, step, inputs.collect(), None);
    if args.json {
        let action = json!({
            "label": graph.text(graph.origin(step).label),
            "index": step.subtask,
            "id": step.id,
            "command": job.command,
            "env": serde_json::Value::from_iter(job.env.iter().copied()),
            "cwd": job.cwd,
            "inputs": Vec::from_iter(job.inputs.iter().map(|input| input.0)),
            "outputs": Vec::from_iter(graph.output_paths(step)),
        });
        return output::print(&output::pretty(&action)).map(|()| 0);
    }
    log::info(&format!(
        "In the sandbox of {name}, with {}. Its command is\n  {line}",
        counted(job.inputs.len(), "input")
    ));
    if line.len() < LONGEST_VARIABLE && job.env.iter().all(|entry| entry.0 != COMMAND_VARIABLE) {
        job.env.insert(job.env.partition_point(|entry| entry.0 < COMMAND_VARIABLE), (COMMAND_VARIABLE, &line));
        if args.command.is_empty() {
            log::info(&format!("Run it with: eval \"${COMMAND_VARIABLE}\""));
        }
    }
    let job = driver.engine.supply(job);
    Ok(driver.engine.sandbox.shell(&job, built.materials, Some(&args.command))?)
}

/// The action that `wanted` names; or else the first that failed, or the requested target's last.
fn choose(build: &Build, wanted: Option<&str>) -> Result<StepId> {
    let graph = &build.graph;
    let actions = || graph.step_ids().filter(|id| graph.step(*id).is_action());
    let labels = Vec::from_iter(graph.requested.iter().map(|target| graph.text(target.label)));
    let mut own =
        Vec::from_iter(actions().filter(|id| labels.contains(&graph.text(graph.origin(graph.step(*id)).label))));
    own.sort_by_key(|id| graph.step(*id).subtask);
    let Some(wanted) = wanted else {
        let failed = |fate| build.visits.iter().find(|visit| visit.fate == fate).map(|visit| visit.step);
        let chosen = failed(Fate::Failed).or(failed(Fate::Tolerated)).or(own.last().copied()).or(actions().next_back());
        return chosen.ok_or_else(|| Error::new(ErrorKind::Analysis, format!("{} needs no action", labels.join(" "))));
    };
    let makes_it = |id: &StepId| graph.output_paths(graph.step(*id)).any(|path| path == wanted);
    let only = |fits: &dyn Fn(&StepId) -> bool| match Vec::from_iter(own.iter().copied().filter(fits))[..] {
        [] => Ok(None),
        [only] => Ok(Some(only)),
        ref several => {
            let names = several.iter().take(20).map(|id| format!("\n  {}", transcript::name(graph, graph.step(*id))));
            let (count, names) = (counted(several.len(), "action"), String::from_iter(names));
            Err(Error::usage(format!("{} fits {count}; choose one by its #N:{names}", quoted(wanted))))
        }
    };
    let by_output = only(&makes_it)?.or_else(|| actions().find(makes_it));
    let by_index = || match wanted.strip_prefix('#').unwrap_or(wanted).parse::<i64>().ok()? {
        index @ 0.. => own.iter().copied().find(|id| i64::from(graph.step(*id).subtask) == index),
        index => own.iter().rev().nth(usize::try_from(-(index + 1)).ok()?).copied(),
    };
    let by_id = || {
        let start =
            wanted.strip_prefix('%').or(Some(wanted).filter(|id| id.len() == 64)).filter(|id| !id.is_empty())?;
        actions().find(|id| graph.step(*id).id.to_string().starts_with(start))
    };
    if let Some(found) = by_output.or_else(by_index).or_else(by_id) {
        return Ok(found);
    }
    let is_in_command = |id: &StepId| graph.words(graph.step(*id).command).any(|word| word == wanted);
    let by_trait = || only(&|id| transcript::traits(graph, graph.step(*id)).any(|word| word == wanted));
    only(&is_in_command)?.map_or_else(by_trait, |id| Ok(Some(id)))?.ok_or_else(|| {
        let outputs = actions().flat_map(|id| graph.output_paths(graph.step(id)));
        let help = suggest(wanted, outputs).unwrap_or(format!("`tenon query actions {}` lists them", labels.join(" ")));
        Error::new(
            ErrorKind::Analysis,
            format!("there is no action {}\n  = help: {}", quoted(wanted), printable(&help)),
        )
    })
}
