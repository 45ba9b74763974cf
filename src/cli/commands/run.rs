//! `tenon run`.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use crate::build::input::absolute;
use crate::build::{Built, Error, ErrorKind, Goal, Request, Result, Targets};
use crate::cli::args::cargo::PackageArgs;
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::watch::WatchArgs;
use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::commands::build::stage_of;
use crate::cli::commands::by_hand::{self, Start};
use crate::cli::commands::{libraries, project};
use crate::cli::term::interrupt;
use crate::cli::term::summary::conclude;
use crate::cli::watch;
use tenon_analysis::{Analysed, Analyser};
use tenon_base::path;
use tenon_base::programs::library_name;
use tenon_base::text::{counted, quoted, shell_word, suggest};
use tenon_store::install::install_stage;
use tenon_store::{Blobs, Kind, Object};

#[derive(clap::Args, Clone)]
#[command(after_help = "\
The program starts in the working folder. It lies among its runfiles, in the folder that $TENON_RUNFILES names.
A test starts among its data, as under `tenon test`.

Examples:
  tenon run
  tenon run //tools:convert -- --input data.csv
  tenon run --under 'gdb --args' //lib:net_test -- --gtest_filter=Socket.*")]
pub struct Args {
    /// The target [default: the module's default target]
    #[arg(value_name = "LABEL")]
    targets: Vec<String>,
    /// The program's arguments
    #[arg(last = true, value_name = "ARGS")]
    arguments: Vec<OsString>,
    /// Start the program under this command, such as 'gdb --args' or valgrind
    #[arg(long, value_name = "COMMAND", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    under: Option<String>,
    /// Which file to run, if the target has several programs
    #[arg(long, value_name = "LOGICAL_PATH")]
    program: Option<String>,
    /// Start the program in the folder of its runfiles
    #[arg(long)]
    in_runfiles: bool,
    #[command(flatten)]
    packages: PackageArgs,
    #[command(flatten)]
    watch: WatchArgs,
    #[command(flatten)]
    workspace: WorkspaceArgs,
    #[command(flatten)]
    exec: ExecArgs,
}

/// Becomes the program, so that the terminal, signals and exit code are simply its own.
pub fn run(args: &Args) -> Result<()> {
    args.watch.supervise(&args.workspace)?;
    let mut command = prepare(args)?;
    // A Ctrl-C that came as the build ended is still meant for this process.
    interrupt::pass_on();
    watch::child::program_starts();
    interrupt::hand_on_callers_settings(&mut command);
    let cause = command.exec();
    let name = Path::new(command.get_program()).file_name().unwrap_or_default();
    Err(Error::environment(format!("cannot run {}: {cause}", name.display())))
}

/// Builds the target and lays its files out.
fn prepare(args: &Args) -> Result<Command> {
    if let Some(found) = args.workspace.project(&args.targets)? {
        let options = [(args.program.is_some(), "--program"), (args.in_runfiles, "--in-runfiles")];
        found.refuse_any(
            &options,
            "a target has one program and no runfiles; name it, and start in the folder it needs",
        )?;
        let under = args.under.as_ref().map(|line| wrapper(line, &found.workspace.folder)).unwrap_or_default();
        let words = [under, vec![project::program(&found, &args.exec, &args.targets)?.into()]].concat();
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).args(&args.arguments);
        return Ok(command);
    }
    let workspace =
        args.workspace.with_packages(&args.packages).executed_by(&args.exec).open_for(&args.targets, Goal::Run)?;
    let driver = args.exec.driver(&workspace)?;
    let refine = |analyser, targets: Targets| {
        args.workspace.warn_of_unread(analyser, &targets);
        with_libraries(analyser, targets)
    };
    let request = Request {
        selectors: workspace.selectors(&args.targets)?,
        refine: Some(&refine),
        refinement: "program to start".to_owned(),
        ..Request::default()
    };
    let result = driver.build(&request, |built| {
        built.check()?;
        let (build, target) = (built.build, &built.build.graph.requested[0]);
        if build.graph.results().any(|edge| build.depends_on_failure(edge.artifact)) {
            return Err(Error::new(
                ErrorKind::Tolerated,
                "the program stems from an action that failed, so it is not run",
            ));
        }
        let stage: Vec<_> =
            stage_of(build, target, true).into_iter().map(|(path, it)| (path, build.object(it))).collect();
        let under = args.under.as_ref().map(|line| wrapper(line, &workspace.folder)).unwrap_or_default();
        let folder = workspace.store.program_folder()?;
        let mut command = match stage.iter().find(|(path, _)| *path == by_hand::COMMAND_FILE) {
            Some((_, file)) => {
                let start = serde_json::from_slice::<Start>(&built.materials.read(file)?);
                let start = start.map_err(|cause| Error::environment(format!("cannot read the command: {cause}")))?;
                start.lay_out(&stage, &folder, &under, &driver.engine.sandbox, built.materials)?
            }
            None => {
                let program = folder.join(choose(built, &stage, args.program.as_deref())?).into_os_string();
                let words = [under, vec![program]].concat();
                let mut command = Command::new(&words[0]);
                command.args(&words[1..]);
                install_stage(&stage, &[], &folder, built.materials)?;
                command
            }
        };
        command.args(&args.arguments).env("TENON_RUNFILES", &folder);
        if args.in_runfiles {
            command.current_dir(folder);
        }
        Ok(command)
    });
    conclude(&driver, result)
}

/// The words that start a program under the shell command `line`, in whichever folder the program starts.
fn wrapper(line: &str, workspace: &Path) -> Vec<OsString> {
    let (tool, options) = line.trim().split_once(' ').unwrap_or((line.trim(), ""));
    let mut words = vec![tool.to_owned()];
    if let Some(found) = Some(tool)
        .filter(|tool| tool.contains('/'))
        .and_then(|tool| absolute(Path::new(tool)).ok())
        .filter(|it| it.is_file())
    {
        words[0] = shell_word(&found.to_string_lossy()).into_owned();
    }
    if path::basename(tool).split('-').any(|part| part == "gdb") {
        // Debug information names sources from the top of the workspace.
        words.push(format!("-d {}", shell_word(&workspace.to_string_lossy())));
    }
    ["sh", "-c", &format!("exec {} {options} \"$@\"", words.join(" ")), "--under"].map(OsString::from).into()
}

/// The one target, with the shared libraries that C rules say it needs among its runfiles, beside the program.
/// A test gets all that it needs to run.
fn with_libraries(analyser: &'static Analyser, targets: Targets) -> Result<Targets> {
    let [target] = targets[..] else {
        let message = format!("`run` needs one target, but got {}", targets.len());
        return Err(Error::usage(message + "\n  = help: the program's arguments go after --"));
    };
    match Analysed::tests(&targets)[..] {
        [] => {}
        [test] => return Ok(vec![by_hand::unrun(analyser, test)?]),
        ref tests => {
            let (label, count) = (analyser.show(target.target), tests.len());
            let message = format!("{label} stands for {count} tests\n  = help: name one of them, or use `tenon test`");
            return Err(Error::new(ErrorKind::Analysis, message));
        }
    }
    by_hand::cargo_program(target).map_or_else(|| libraries::beside_programs(analyser, targets), |it| Ok(vec![it]))
}

/// The path of the program: the one that is `wanted`, the only one, or the one that is named like the target.
fn choose(built: &Built, stage: &[(&str, Object)], wanted: Option<&str>) -> Result<String> {
    let (graph, target) = (&built.build.graph, &built.build.graph.requested[0]);
    let label = graph.text(target.label);
    let mut pending: Vec<(String, Object)> = match wanted {
        None if !graph.artifacts(target).is_empty() => graph
            .artifacts(target)
            .iter()
            .map(|edge| (graph.text(edge.path).into(), built.build.object(edge.artifact)))
            .collect(),
        _ => stage.iter().map(|(path, object)| ((*path).to_owned(), *object)).collect(),
    };
    let mut programs = Vec::new();
    while let Some((path, object)) = pending.pop() {
        match object.kind() {
            Kind::Tree => {
                let tree = built.materials.tree(&object)?;
                pending.extend(tree.entries().iter().map(|(name, inner)| (path::join(&path, name), *inner)));
            }
            Kind::Executable | Kind::Symlink if wanted.is_some_and(|wanted| path::normalise(wanted) == path) => {
                return Ok(path);
            }
            Kind::Executable if library_name(Path::new(&path)).is_none() => programs.push(path),
            _ => {}
        }
    }
    programs.sort_unstable();
    let namesake = programs.iter().find(|path| label.rsplit(':').next() == Some(path::basename(path)));
    let message = match (wanted, &programs[..], namesake) {
        (None, [program], _) | (None, _, Some(program)) => return Ok(program.clone()),
        (Some(wanted), ..) => {
            let hint = suggest(wanted, &programs).map(|hint| format!("\n  = help: {hint}")).unwrap_or_default();
            format!("{label} has no program {}{hint}", quoted(wanted))
        }
        (None, [], _) => format!("{label} has no executable file to run"),
        (None, ..) => {
            let (count, some) = (counted(programs.len(), "program"), programs[..programs.len().min(20)].join(", "));
            format!("{label} has {count}: {some}\n  = help: choose one with --program")
        }
    };
    Err(Error::new(ErrorKind::Analysis, message))
}
