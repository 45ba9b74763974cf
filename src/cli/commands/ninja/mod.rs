//! `tenon ninja`, and tenon under the name `ninja`.

mod status;
mod tools;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use self::status::Status;
use crate::build::ninja::{BuildFolder, TRACED_VARIABLE};
use crate::build::{Course, Driver, Error, ErrorKind, OpenStore, Result, Workspace};
use crate::cli::args::exec::{ExecArgs, jobserver};
use crate::cli::args::in_place::InPlaceArgs;
use crate::cli::args::remote::RemoteArgs;
use crate::cli::args::settings::SettingsArgs;
use crate::cli::args::values::marked_folder;
use crate::cli::args::workspace::StoreArgs;
use crate::cli::term::interrupt;
use tenon_action::isolation::Mode;
use tenon_ninja::NodeId;
use tenon_store::{IoContext, Store};

/// The most edges that run at once when `-j 0` sets no limit.
const UNLIMITED_JOBS: usize = 1024;

#[derive(clap::Args, Clone)]
#[command(after_help = "Examples:
  cmake -B build -G Ninja && tenon ninja -C build
  ln -s \"$(command -v tenon)\" ~/.local/bin/ninja")]
pub struct Args {
    /// What to build [default: the manifest's default targets]
    #[arg(value_name = "TARGET")]
    targets: Vec<String>,
    /// Print the version of Ninja that tenon stands for
    #[arg(long)]
    version: bool,
    /// Change to DIR first
    #[arg(short = 'C', value_name = "DIR")]
    folder: Option<PathBuf>,
    /// The manifest
    #[arg(short = 'f', value_name = "FILE", default_value = "build.ninja")]
    file: String,
    /// How many commands to run at once; 0 is any number [default: the number of cores and two more]
    #[arg(short = 'j', value_name = "N")]
    jobs: Option<usize>,
    /// Go on until N commands have failed; 0 is any number
    #[arg(short = 'k', value_name = "N", default_value_t = 1)]
    most_failures: usize,
    /// Accepted for Ninja's sake: tenon does not look at the load
    #[arg(short = 'l', value_name = "N")]
    _load: Option<f64>,
    /// Show what may be due, and run nothing
    #[arg(short = 'n')]
    is_dry_run: bool,
    /// Show commands in place of their descriptions
    #[arg(short = 'v', long)]
    verbose: bool,
    /// Show only what commands print
    #[arg(long)]
    quiet: bool,
    /// explain: say why commands run; keepdepfile, keeprsp: leave those files
    #[arg(short = 'd', value_name = "MODE", value_parser = ["explain", "keepdepfile", "keeprsp", "stats", "nostatcache"])]
    debug: Vec<String>,
    /// Accepted for Ninja's sake
    #[arg(short = 'w', value_name = "FLAG")]
    _warnings: Vec<String>,
    /// Run a tool, with all that follows as its arguments; -t list names them
    #[arg(short = 't', value_name = "TOOL", num_args = 1.., allow_hyphen_values = true)]
    tool: Vec<String>,
    // Most of tenon's own options have letters that mean something else to Ninja.
    /// The folder that holds the store [default: $XDG_CACHE_HOME/tenon]
    #[arg(long, value_name = "PATH", help_heading = "Store")]
    local_build_root: Option<PathBuf>,
    /// With off, nothing is traced or cached; all other modes are the same for commands in place [default: auto]
    #[arg(long, value_name = "MODE", hide_possible_values = true, help_heading = "Store")]
    sandbox: Option<Mode>,
    /// 4 shows the time that each phase takes
    #[arg(long, value_name = "NUM", help_heading = "Store")]
    log_limit: Option<u32>,
    #[command(flatten)]
    _settings: SettingsArgs,
    #[command(flatten)]
    in_place: InPlaceArgs,
    #[command(flatten)]
    remote: RemoteArgs,
}

/// `words` as the arguments of `tenon ninja`, if the program was started under the name `ninja`.
pub fn as_subcommand(mut words: Vec<OsString>) -> Vec<OsString> {
    if words
        .first()
        .is_some_and(|program| ["ninja", "ninja-build"].iter().any(|name| Path::new(program).ends_with(name)))
    {
        words.splice(..1, ["tenon", "ninja"].map(OsString::from));
    }
    words
}

/// Whether a command that tenon traces has started this process. All that it looks at then counts for that command.
pub fn is_within_traced_command() -> bool {
    std::env::var_os(TRACED_VARIABLE).is_some()
}

/// Ninja has one exit code for every failure. A make that started this may have asked for a dry run.
pub fn run(args: &Args, make_asks_for_dry_run: bool) -> ExitCode {
    let Err(error) = try_run(&Args { is_dry_run: args.is_dry_run || make_asks_for_dry_run, ..args.clone() }) else {
        return ExitCode::SUCCESS;
    };
    match error.kind {
        ErrorKind::Interrupted => {
            status::print("ninja: build stopped: interrupted by user.\n");
            interrupt::pass_on();
        }
        ErrorKind::ActionFailed if error.messages.is_empty() => {
            status::print("ninja: build stopped: subcommand failed.\n")
        }
        _ => error.messages.iter().for_each(|message| eprintln!("ninja: error: {message}")),
    }
    ExitCode::FAILURE
}

fn try_run(args: &Args) -> Result<()> {
    if args.version {
        status::print(&format!("{}\n", tenon_ninja::VERSION));
        return Ok(());
    }
    if let Some(folder) = &args.folder {
        if args.tool.is_empty() && !args.quiet {
            // Editors follow this line to find the files that a compiler names.
            status::print(&format!("ninja: Entering directory `{}'\n", folder.display()));
        }
        std::env::set_current_dir(folder).cannot("enter", folder)?;
    }
    // Both tidy Ninja's logs. tenon's record goes by contents, and is compact whenever it is written.
    if args.tool.first().is_some_and(|tool| tool == "recompact" || tool == "restat") {
        return Ok(());
    }
    let folder = std::env::current_dir().cannot("resolve", ".")?;
    // Within a traced command, results are kept with that command's, and the store is left alone.
    let private =
        is_within_traced_command().then(tempfile::tempdir).transpose().cannot("create", "a temporary folder")?;
    let store = private.as_ref().map_or_else(
        || StoreArgs::at(args.local_build_root.clone(), args.log_limit).open(),
        |private| Ok(OpenStore(Arc::new(Store::new(private.path())))),
    )?;
    let workspace =
        Workspace::plain(private.is_none().then(marked_folder).flatten().unwrap_or(folder.clone()), None, store);
    let status = Arc::new(Status::new(args)?);
    let driver = Driver::new(&workspace, args.settings(&workspace, &folder, private.is_some())?, status.clone());
    let mut course = Course::new(&driver);
    if let Some((tool, words)) = args.tool.split_first() {
        return tools::run(args, &course, &folder, tool, words);
    }
    let built = build(args, &mut course, &folder, &status);
    status.end();
    if private.is_none() && !args.is_dry_run {
        // The record for `explain` is no part of the build's result.
        let _ = course.save(&folder.to_string_lossy());
        driver.tidy();
    }
    built
}

/// The folder of the sources, if CMake has noted it in the build folder.
fn source_folder(folder: &Path) -> Option<PathBuf> {
    let cache = std::fs::read_to_string(folder.join("CMakeCache.txt")).ok()?;
    cache.lines().find_map(|line| line.strip_prefix("CMAKE_HOME_DIRECTORY:INTERNAL=")).map(PathBuf::from)
}

impl Args {
    fn settings(&self, workspace: &Workspace, folder: &Path, is_traced: bool) -> Result<crate::build::Settings> {
        if self.remote.sends_sources() {
            return Err(Error::usage(
                "the edges of a build.ninja run in place, so -r and --endpoint-configuration cannot apply",
            ));
        }
        let mut settings = ExecArgs::with(self.sandbox, self.remote.clone())
            .settings(workspace, jobserver().filter(|_| self.jobs.is_none()))?;
        let sources = source_folder(folder).filter(|sources| !sources.starts_with(&workspace.folder));
        settings.sandbox.in_place =
            self.in_place.for_build(&[sources.as_ref().unwrap_or(&workspace.folder), folder])?;
        let usual_jobs = || std::thread::available_parallelism().map_or(1, usize::from) + 2;
        settings.sandbox.slots = match self.jobs {
            Some(0) => UNLIMITED_JOBS,
            Some(jobs) => jobs.min(UNLIMITED_JOBS),
            None => settings.sandbox.slots.max(usual_jobs()),
        };
        settings.options.keep_going = self.most_failures != 1;
        settings.options.most_failures = Some(self.most_failures).filter(|most| *most > 1);
        if is_traced {
            (settings.sandbox.mode, settings.remote) = (Mode::Off, None);
        }
        Ok(settings)
    }

    /// The nodes that `words` name, or else the default ones.
    fn nodes(folder: &BuildFolder, words: &[String]) -> Result<Vec<NodeId>> {
        if words.is_empty() {
            return Ok(folder.manifest.default_targets());
        }
        words.iter().map(|word| folder.manifest.target(word).map_err(Error::usage)).collect()
    }
}

fn build<'a>(args: &Args, course: &mut Course<'a>, path: &Path, status: &Status) -> Result<()> {
    let mut folder = BuildFolder::open(course, path, &args.file)?;
    folder.keeps_scratch_files = args.debug.iter().any(|mode| mode.starts_with("keep"));
    if args.is_dry_run {
        let due = folder.due_edges(course, &Args::nodes(&folder, &args.targets)?)?;
        status.list(&folder.manifest, &due)?;
    } else {
        folder.regenerate(course)?;
        status.start_again();
        if !folder.build(course, &Args::nodes(&folder, &args.targets)?)? {
            return Err(Error::silent(ErrorKind::ActionFailed));
        }
    }
    if !status.has_shown_work() && !args.quiet {
        status::print("ninja: no work to do.\n");
    }
    Ok(())
}
