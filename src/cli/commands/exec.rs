//! `tenon exec`: one command as an action in place.
//!
//! Whatever goes wrong in tenon, the command runs at most once, and its exit status is tenon's.

use std::ffi::OsString;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::build::{Driver, Error, Events, Follower, FrontEnd, Listener, Result, Subject};
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::in_place::InPlaceArgs;
use crate::cli::args::workspace::RepositoryArgs;
use crate::cli::events::Terminal;
use crate::cli::exit;
use crate::cli::term::interrupt;
use crate::cli::term::log::{self, Level};
use tenon_action::job::{CONSOLE, End};
use tenon_analysis::Plan;
use tenon_base::lock;
use tenon_base::text::{printable, shell_word, shorten};
use tenon_exec::{Engine, Observer, Report, Verify};
use tenon_graph::{Builder, Graph, InPlace, StepId, Survey};
use tenon_store::{Blobs, Hasher};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  tenon exec -- npm run build
  tenon exec -- pytest && tenon explain
  make CC='tenon exec -- cc'")]
pub struct Args {
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
    /// Say on stderr whether the command ran, and whether its result was kept
    #[arg(short = 'v', long)]
    verbose: bool,
    #[command(flatten)]
    in_place: InPlaceArgs,
    #[command(flatten)]
    repositories: RepositoryArgs,
    #[command(flatten)]
    exec: ExecArgs,
}

pub fn run(args: &Args) -> ExitCode {
    let invocation = Arc::new(Invocation { is_verbose: args.verbose, stage: Mutex::default() });
    let result = run_cached(args, &invocation);
    let stage = lock(&invocation.stage).clone();
    match (stage, result) {
        (Stage::Ended(end), _) => end_as(end),
        (Stage::NotBegun, Err(error)) if error.kind != crate::build::ErrorKind::Usage => {
            invocation.say(&format!("it runs without the cache: {}", error.messages.join("; ")));
            run_bare(&args.command)
        }
        (_, result) => result.map_or_else(exit::report, |()| 1).into(),
    }
}

fn run_cached(args: &Args, invocation: &Arc<Invocation>) -> Result<()> {
    let not_text = || Error::environment("an argument, a variable or the path of the working folder is not UTF-8");
    let command: Vec<&str> =
        args.command.iter().map(|word| word.to_str()).collect::<Option<_>>().ok_or_else(not_text)?;
    let cwd =
        std::env::current_dir().map_err(|cause| Error::environment(format!("there is no working folder: {cause}")))?;
    let workspace = args.repositories.open_plain()?;
    // One command needs no further thread, and on a large machine starting one for each core takes longer than a hit.
    let _ = rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build_global();
    let in_place = args.in_place.settings(&[&workspace.folder]).ok_or_else(not_text)?;
    let is_in_command = |value: &str| command.iter().any(|word| word.contains(value));
    if let Some((name, _)) = in_place.variables.secrets(&[]).into_iter().find(|(_, value)| is_in_command(value)) {
        return Err(Error::environment(format!("the command holds the value of the variable {name}")));
    }
    if is_privileged(command[0]) {
        return Err(Error::environment("the program runs as another user, and so cannot be traced"));
    }
    let mut settings = args.exec.settings(&workspace, None)?;
    (settings.sandbox.in_place, settings.sandbox.slots) = (in_place, 1);
    let driver = Driver::new(&workspace, settings, invocation.clone());
    let front_end = OneCommand { command: &command, cwd: cwd.to_str().ok_or_else(not_text)? };
    let result = driver.build_with(&front_end, |_| Ok(()));
    driver.tidy();
    result
}

/// Whether `program` is set to run as its owner or group, as `sudo` is.
fn is_privileged(program: &str) -> bool {
    use std::os::unix::fs::MetadataExt;
    let folders = std::env::var_os("PATH").filter(|_| !program.contains('/')).unwrap_or_default();
    let found = tenon_base::programs::find(program, folders).and_then(|path| path.metadata().ok());
    found.is_some_and(|file| file.mode() & (libc::S_ISUID | libc::S_ISGID) != 0)
}

/// Becomes the command.
fn run_bare(words: &[OsString]) -> ExitCode {
    let mut command = Command::new(&words[0]);
    interrupt::hand_on_callers_settings(command.args(&words[1..]));
    let cause = command.exec();
    eprintln!("tenon: cannot run {}: {cause}", words[0].display());
    ExitCode::from(if cause.kind() == std::io::ErrorKind::NotFound { 127 } else { 126 })
}

fn end_as(end: End) -> ExitCode {
    if let End::Signal(signal) = end {
        interrupt::die_by(signal);
    }
    ExitCode::from(end.status() as u8)
}

struct OneCommand<'a> {
    command: &'a [&'a str],
    cwd: &'a str,
}

impl FrontEnd for OneCommand<'_> {
    fn add_to_key(&self, hasher: &mut Hasher) {
        hasher.text("exec").texts(self.command).text(self.cwd);
    }

    fn accepts_stored_graph(&self) -> bool {
        true
    }

    fn plan(&self, _: &Driver, _: Subject, _: Verify) -> Result<Plan> {
        let line = Vec::from_iter(self.command.iter().map(|word| shell_word(word))).join(" ");
        let label = printable(&shorten(&line, 100)).to_string();
        let (command, cwd, properties) = (self.command, self.cwd, &[(CONSOLE, "true")]);
        let mut builder = Builder::default();
        builder.add(&InPlace { label: &label, rule: "exec", command, cwd, properties, ..InPlace::default() });
        Ok(Plan { graph: builder.graph(), survey: Survey::default(), exports: Vec::new() })
    }
}

#[derive(Clone, Default)]
enum Stage {
    #[default]
    NotBegun,
    /// The command has started, or its effects are being put in place.
    Begun,
    Ended(End),
}

/// Follows the one action. It shows nothing but warnings, and the output of a hit.
struct Invocation {
    is_verbose: bool,
    stage: Mutex<Stage>,
}

impl Invocation {
    fn say(&self, text: &str) {
        log::write(if self.is_verbose { Level::Info } else { Level::Debug }, &format!("tenon: {text}"));
    }
}

impl Events for Invocation {
    fn warning(&self, text: &str) {
        self.say(text);
    }

    fn progress(&self, text: &str) {
        self.say(text);
    }

    fn detail(&self, text: &str) {
        Terminal::default().detail(text);
    }

    fn phase_ended(&self, phase: &str, elapsed: Duration) {
        Terminal::default().phase_ended(phase, elapsed);
    }

    fn follow<'a>(
        &'a self,
        _: Graph,
        engine: &'a Arc<Engine>,
        _: &'a Path,
        _: Option<Listener<'a>>,
    ) -> Box<dyn Follower + 'a> {
        Box::new(Attendant { invocation: self, engine })
    }
}

struct Attendant<'a> {
    invocation: &'a Invocation,
    engine: &'a Engine,
}

impl Follower for Attendant<'_> {
    fn stop(&mut self) {}
}

impl Observer for Attendant<'_> {
    fn planned(&self, _: usize) {}

    fn started(&self, _: StepId, _: Option<&str>) {
        *lock(&self.invocation.stage) = Stage::Begun;
    }

    fn restoring(&self, step: StepId) {
        self.started(step, None);
    }

    fn finished(&self, report: &Report) -> tenon_store::Result<()> {
        let end = match (report.end, &report.visit.uncached) {
            (None, _) => self.print_again(report),
            (Some(end), None) => {
                self.invocation.say("it ran, and its result is kept");
                end
            }
            (Some(end), Some(why)) => {
                self.invocation.say(&format!("it ran, and its result is not kept: {why}"));
                end
            }
        };
        *lock(&self.invocation.stage) = Stage::Ended(end);
        Ok(())
    }
}

impl Attendant<'_> {
    /// Prints what the command printed when it ran, and tells how it would have ended.
    fn print_again(&self, report: &Report) -> End {
        let (run, store) = (report.record.run, &self.engine.store);
        let mut stdout = std::io::stdout().lock();
        let printed = store
            .copy(&run.stdout, &mut stdout, Path::new("stdout"))
            .and_then(|()| tenon_store::IoContext::cannot(stdout.flush(), "write", "stdout"))
            .and_then(|()| store.copy(&run.stderr, &mut std::io::stderr(), Path::new("stderr")));
        match printed {
            Ok(()) => {
                self.invocation.say("its result is from the cache");
                End::Exit(0)
            }
            Err(tenon_store::Error::Io { cause, .. }) if cause.kind() == std::io::ErrorKind::BrokenPipe => {
                End::Signal(libc::SIGPIPE)
            }
            Err(error) => {
                log::error(&error.to_string());
                End::Exit(1)
            }
        }
    }
}
