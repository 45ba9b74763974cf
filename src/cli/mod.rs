//! The command line: the only code that prints or reads the environment.
//!
//! A subcommand opens a [`crate::build::Workspace`], has a [`crate::build::Driver`] analyse or build in it, and prints.
//! Stdout holds only what was asked for; everything else goes through [`log`].

mod args;
mod commands;
mod events;
mod exit;
mod heap;
mod imports;
mod lsp;
mod profile;
mod stack;
mod term;
mod watch;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use self::args::settings;
use self::commands::{
    affected, analyse, build, cache, cas, check, compdb, complete, coverage, dependencies, describe, eval, exec,
    explain, fetch, fmt, gate, gc, import, init, man, ninja, outputs, query, rebuild, report, run, rust_project,
    schema, shell, test, traverse, version,
};
use self::stack::on_deep_stack;
use self::term::{interrupt, log};
use crate::build::{Error, ErrorKind, Result};

/// A hermetic build tool.
#[derive(Parser)]
#[command(name = "tenon", version, args_override_self = true, max_term_width = 120)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

// Only the chosen subcommand's options are set up, which keeps the start short. They then come after its
// summary, so a doc comment on a struct of options would replace that: those structs have plain comments.
#[derive(Subcommand)]
#[command(defer = true)]
enum Command {
    /// Write a small project to start from
    Init(init::Args),
    /// Write the targets of a Cargo workspace, or note the arguments of a CMake project
    Import(Box<import::Args>),
    /// Build targets
    Build(Box<build::BuildArgs>),
    /// Build targets and copy their files to a folder
    Install(Box<build::InstallArgs>),
    /// Run tests, in parallel and cached
    Test(Box<test::Args>),
    /// Run tests, and show which lines they reach
    Coverage(Box<coverage::Args>),
    /// Build a program and run it
    Run(Box<run::Args>),
    /// Run any command where it stands, or restore what it did the last time
    Exec(Box<exec::Args>),
    /// Build a folder that has a build.ninja, in place of Ninja
    Ninja(Box<ninja::Args>),
    /// Write compile_commands.json, for clangd and other tools
    Compdb(Box<compdb::Args>),
    /// Write rust-project.json, for rust-analyzer
    RustProject(Box<rust_project::Args>),
    /// Work out the actions of targets, without running any
    #[command(alias = "analyze")]
    Analyse(Box<analyse::Args>),
    /// Show the documentation of a target's rule
    Describe(Box<describe::Args>),
    /// Say why each action of the last build ran
    Explain(Box<explain::Args>),
    /// Write the last build as an HTML page
    Report(Box<report::Args>),
    /// Ask about targets and what they depend on
    Query(Box<query::Args>),
    /// List the targets that the changes since a git revision can affect
    Affected(Box<affected::Args>),
    /// Open a shell in the sandbox of an action
    Shell(Box<shell::Args>),
    /// Find mistakes in TARGETS, RULES and EXPRESSIONS files, and in the crates of a Cargo workspace
    Check(Box<check::Args>),
    /// Lay out TARGETS, RULES and EXPRESSIONS files, and the sources of a Cargo workspace
    Fmt(fmt::Args),
    /// Evaluate an expression
    Eval(Box<eval::Args>),
    /// Serve an editor, by the Language Server Protocol
    Lsp(lsp::Args),
    #[command(hide = true)]
    LspWorker(Box<args::workspace::WorkspaceArgs>),
    /// Print JSON Schemas of the description files, for editors
    Schema(Box<schema::Args>),
    /// Run every action again, and name those that are not reproducible
    Rebuild(Box<rebuild::Args>),
    /// Build artifacts from a dumped action graph
    Traverse(Box<traverse::Args>),
    /// Pin a dependency from git or an archive, and bind it in repos.json
    Add(Box<dependencies::AddArgs>),
    /// Move the pins in repos.json
    Update(Box<dependencies::UpdateArgs>),
    /// Fetch the repositories of repos.json, to prepare for --offline
    Fetch(Box<fetch::Args>),
    /// Print or install an object of the store, by id
    InstallCas(Box<cas::InstallArgs>),
    /// Add a file or folder to the store, and print its id
    AddToCas(Box<cas::AddArgs>),
    /// Remove tenon-out, where `build` leaves its files
    Clean(Box<outputs::CleanArgs>),
    /// Export results to a file, import them, or show the store's size and hits
    Cache(Box<cache::Args>),
    /// Free disk space in the store
    Gc(Box<gc::Args>),
    /// Decide whether a change may build and merge
    Gate(Box<gate::Args>),
    /// Print the script that has a shell complete options and target names
    #[command(alias = "completion")]
    Completions(complete::ScriptArgs),
    #[command(hide = true)]
    Complete(complete::Args),
    /// Make manual pages
    Man(man::Args),
    /// Print the version as JSON
    Version(log::LogArgs),
    #[command(hide = true, disable_help_flag = true)]
    Execute(LeftOut),
    #[command(hide = true, disable_help_flag = true)]
    Serve(LeftOut),
}

#[derive(clap::Args)]
struct LeftOut {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    _arguments: Vec<OsString>,
}

pub fn main() -> ExitCode {
    if let Some(code) = tenon_sandbox::worker_main().or_else(tenon_sandbox::in_place::relay_main) {
        return code;
    }
    heap::reserve();
    // The command of `exec` inherits make's jobserver as it is.
    if std::env::args_os().nth(1).is_none_or(|word| word != "exec") {
        args::exec::jobserver();
    }
    interrupt::settle_in();
    let command = match parse(&ninja::as_subcommand(std::env::args_os().collect())) {
        Ok(command) => command,
        Err(code) => return code,
    };
    // In a dry run of make too, `exec` does what its command would.
    if let Command::Exec(args) = &command {
        return exec::run(args);
    }
    if let Command::Ninja(args) = &command {
        return ninja::run(args, args::exec::make_dry_run().is_some());
    }
    if let Some(code) = args::exec::make_dry_run().filter(|_| !command.only_answers()) {
        log::info("Nothing is done, as make was given -n, -q or -t");
        return ExitCode::from(code);
    }
    term::github::enable();
    match command {
        Command::Gate(args) => gate::run(*args),
        Command::Version(_) => version::run(),
        command => ExitCode::from(on_deep_stack(|| dispatch(command)).map_or_else(exit::report, |()| 0)),
    }
}

impl Command {
    /// Whether it answers a question, as a Makefile's `$(shell ...)` needs in a dry run too.
    fn only_answers(&self) -> bool {
        use Command::*;
        matches!(
            self,
            Analyse(_)
                | Describe(_)
                | Explain(_)
                | Query(_)
                | Affected(_)
                | Check(_)
                | Eval(_)
                | Schema(_)
                | Gate(_)
                | Version(_)
                | Completions(_)
                | Complete(_)
                | Lsp(_)
                | LspWorker(_)
        )
    }
}

/// Reads the command line, with the workspace's settings. An error has been printed.
fn parse(words: &[OsString]) -> std::result::Result<Command, ExitCode> {
    let (mut grammar, refuse) = (Cli::command(), |error| refuse(&error, words));
    let mut matches = grammar.try_get_matches_from_mut(words).map_err(refuse)?;
    // CMake starts ninja four times for each check, and no setting has a bearing on that.
    let takes_settings = matches.subcommand_name() != Some("ninja") || !ninja::is_within_traced_command();
    if takes_settings && let Some(words) = settings::amend(&grammar, &matches, words).map_err(exit::report)? {
        matches = grammar.try_get_matches_from_mut(words).map_err(refuse)?;
    }
    Cli::from_arg_matches_mut(&mut matches).map(|cli| cli.command).map_err(refuse)
}

fn dispatch(command: Command) -> Result<()> {
    match command {
        Command::Build(args) => build::build(&args),
        Command::Install(args) => build::install(&args),
        Command::Init(args) => init::run(&args),
        Command::Import(args) => import::run(&args),
        Command::RustProject(args) => rust_project::run(&args),
        Command::Test(args) => test::run(&args),
        Command::Coverage(args) => coverage::run(&args),
        Command::Clean(args) => outputs::clean(&args),
        Command::Run(args) => run::run(&args),
        Command::Compdb(args) => compdb::run(&args),
        Command::Completions(args) => complete::script(&args),
        Command::Complete(args) => complete::run(&args, Cli::command()),
        Command::Man(args) => man::run(&args, Cli::command()),
        Command::Analyse(args) => analyse::run(&args),
        Command::Describe(args) => describe::run(&args),
        Command::Explain(args) => explain::run(&args),
        Command::Report(args) => report::run(&args),
        Command::Query(args) => query::run(&args),
        Command::Affected(args) => affected::run(&args),
        Command::Shell(args) => shell::run(&args),
        Command::Check(args) => check::run(&args),
        Command::Fmt(args) => fmt::run(&args),
        Command::Eval(args) => eval::run(&args),
        Command::Lsp(args) => lsp::run(&args),
        Command::LspWorker(args) => lsp::worker::run(&args),
        Command::Schema(args) => schema::run(&args),
        Command::Rebuild(args) => rebuild::run(&args),
        Command::Traverse(args) => traverse::run(&args),
        Command::Add(args) => dependencies::add(&args),
        Command::Update(args) => dependencies::update(&args),
        Command::Fetch(args) => fetch::run(&args),
        Command::InstallCas(args) => cas::install(&args),
        Command::AddToCas(args) => cas::add(&args),
        Command::Cache(args) => cache::run(&args),
        Command::Gc(args) => gc::run(&args),
        Command::Execute(_) => Err(Error::usage(
            "tenon leaves `execute` out: it is a client of the Remote Execution API, and works with any server of it",
        )),
        Command::Serve(_) => {
            Err(Error::usage("tenon leaves `serve` out: to share results between machines, use --remote-cache"))
        }
        Command::Exec(_) | Command::Ninja(_) | Command::Gate(_) | Command::Version(_) => {
            unreachable!("these need no deep stack, and have run by now")
        }
    }
}

/// Prints the help that was asked for, or what is wrong with the command line.
fn refuse(error: &clap::Error, arguments: &[OsString]) -> ExitCode {
    // With stdout or stderr closed there is no one to tell.
    let _ = error.print();
    ExitCode::from(match arguments.get(1) {
        _ if !error.use_stderr() => 0,
        Some(command) if command == "gate" => gate::INVALID,
        _ => exit::code(ErrorKind::Usage),
    })
}

#[cfg(test)]
mod summaries {
    use clap::CommandFactory;

    #[test]
    fn setting_a_subcommand_up_keeps_its_summary() {
        let mut pending = vec![super::Cli::command()];
        while let Some(command) = pending.pop() {
            let mut built = command.clone();
            built.build();
            assert_eq!(built.get_about(), command.get_about(), "{}", command.get_name());
            pending.extend(command.get_subcommands().cloned());
        }
    }
}
