//! `tenon build` and `tenon install`, and what they share with `rebuild` and `traverse`.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use crate::build::input::absolute;
use crate::build::{Built, Driver, Error, ErrorKind, Goal, Listener, Request, Result, Targets, Workspace};
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::project::Found;
use crate::cli::args::request::RequestArgs;
use crate::cli::args::since::SinceArgs;
use crate::cli::args::watch::WatchArgs;
use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::commands::outputs::{self, Folders};
use crate::cli::commands::report::TraceArgs;
use crate::cli::commands::{libraries, project};
use crate::cli::profile::Profile;
use crate::cli::term::log::{self, Level};
use crate::cli::term::output;
use crate::cli::term::summary::conclude;
use tenon_base::path;
use tenon_base::text::{counted, printable, quoted, shell_word, suggest};
use tenon_exec::{Build, Rerun};
use tenon_graph::{ArtifactId, Edge, Requested};
use tenon_store::install::install_stage;
use tenon_store::{Blobs, IoContext, Object};

// What to show of a build's artifacts.
#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Output")]
pub struct ShowArgs {
    /// Print the artifact at this path, which may lead into a tree
    #[arg(short = 'P', long, value_name = "LOGICAL_PATH")]
    print_to_stdout: Option<String>,
    /// Print the artifact, if there is exactly one
    #[arg(short = 'p', long)]
    print_unique_artifact: bool,
    /// List the runfiles too
    #[arg(short = 's', long)]
    show_runfiles: bool,
    /// Write the ids of the artifacts as JSON (- is stdout); may be repeated
    #[arg(long, value_name = "PATH")]
    dump_artifacts: Vec<PathBuf>,
}

#[derive(clap::Args, Clone)]
#[command(after_help = "Examples:\n  tenon build\n  tenon build //lib/... //app:server -D '{\"DEBUG\": true}'")]
pub struct BuildArgs {
    #[command(flatten)]
    show: ShowArgs,
    #[command(flatten)]
    request: RequestArgs,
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

#[derive(clap::Args)]
pub struct Destination {
    /// Where to put the artifacts and runfiles; what else is there stays
    #[arg(short = 'o', long, value_name = "PATH")]
    pub output_dir: PathBuf,
    /// Keep all that is installed in the local store too
    #[arg(long)]
    pub remember: bool,
}

#[derive(clap::Args)]
pub struct InstallArgs {
    #[command(flatten)]
    destination: Destination,
    #[command(flatten)]
    build: BuildArgs,
}

pub fn build(args: &BuildArgs) -> Result<()> {
    if let Some(found) = args.project()? {
        let (words, since) = (&args.request.targets, args.since.since.as_deref());
        return args.records("build").around(found, |found| project::build(&found, &args.exec, words, since));
    }
    args.run("build", Rerun::None, None, |built, driver| {
        let wants_inputs = args.request.request_action_input.is_some();
        let folders = if wants_inputs { Folders::new() } else { outputs::update(built, driver.workspace)? };
        args.show.deliver_from(built, driver, None, &folders)?;
        if folders.is_empty()
            && !wants_inputs
            && !args.show.gives_files()
            && built.build.graph.results().next().is_some()
        {
            let labels = args.request.targets.iter().map(|word| format!(" {}", shell_word(word)));
            log::info(&format!("To get the files: tenon install{} -o DIR", String::from_iter(labels)));
        }
        Ok(())
    })
}

pub fn install(args: &InstallArgs) -> Result<()> {
    if let Some(found) = args.build.project()? {
        let (build, Destination { output_dir, remember }) = (&args.build, &args.destination);
        let options = [(build.since.since.is_some(), "`install --since`"), (*remember, "--remember")];
        found
            .refuse_any(&options, "its install rules run as a whole, and write to the folder; leave the option out")?;
        let install = |found: Found| project::install(found, &build.exec, &build.request.targets, output_dir);
        return build.records("install").around(found, install);
    }
    let deliver = |built: &Built, driver: &Driver| args.build.deliver(built, driver, Some(&args.destination));
    args.build.run("install", Rerun::None, None, deliver)
}

impl BuildArgs {
    /// Starts `--watch`, and finds the project if the labels are of one. It comes before [`BuildArgs::run`].
    pub fn project(&self) -> Result<Option<Found<'_>>> {
        self.watch.supervise(&self.workspace)?;
        let Some(found) = self.workspace.project(&self.request.targets)? else { return Ok(None) };
        if self.show.gives_files() || self.request.dumps() || self.request.request_action_input.is_some() {
            let tool = found.tool.name();
            return Err(Error::usage(format!(
                "a {tool} project has no artifacts to print or dump: its files are in tenon-out"
            )));
        }
        found
            .refuse_any(&[(self.show.show_runfiles, "--show-runfiles")], "it has no runfiles; leave the option out")?;
        Ok(Some(found))
    }

    fn records<'a>(&'a self, subcommand: &'a str) -> project::Records<'a> {
        let RequestArgs { profile, targets, .. } = &self.request;
        project::Records { profile: profile.as_ref(), trace: &self.trace, subcommand, words: targets }
    }

    /// Returns these arguments for a rebuild that compares with the results of `endpoint`.
    pub fn versus(&self, endpoint: Option<String>) -> BuildArgs {
        let mut args = self.clone();
        args.exec.remote.versus = endpoint;
        args
    }

    pub fn run(
        &self,
        subcommand: &str,
        rerun: Rerun,
        listener: Option<Listener>,
        finish: impl Fn(&Built, &Driver) -> Result<()>,
    ) -> Result<()> {
        Profile::around(self.request.profile.as_ref(), subcommand, &self.request.targets, |profile| {
            let args = self.workspace.executed_by(&self.exec);
            let args = if rerun == Rerun::None { args } else { args.never_incremental() };
            let workspace = args.open_for(&self.request.targets, Goal::Build)?;
            self.refuse_p_for_package(&workspace)?;
            profile.opened(&workspace);
            let mut driver = self.exec.driver(&workspace)?;
            driver.settings.options.rerun = rerun;
            profile.set("remote", || self.exec.remote.profile(driver.engine.remote.as_deref()));
            let inputs = self.request.request_action_input.as_ref();
            let fills_folder = subcommand == "build" && inputs.is_none() && outputs::has_folder(&workspace);
            let refine = |analyser, targets: Targets| {
                self.workspace.warn_of_unread(analyser, &targets);
                let targets = self.request.apply(targets)?;
                if fills_folder { libraries::beside_programs(analyser, targets) } else { Ok(targets) }
            };
            let request = Request {
                selectors: match self.since.narrow(&driver, &self.request.targets)? {
                    Some(change) => change.selectors(),
                    None => workspace.selectors(&self.request.targets)?,
                },
                refine: Some(&refine),
                refinement: match inputs {
                    Some(action) => format!("input {action}"),
                    None if fills_folder => "with libraries".to_owned(),
                    None => String::new(),
                },
                afresh: self.request.dumps(),
                // An install is whole or not made.
                past_analysis_errors: self.exec.keep_going && subcommand != "install",
                listener,
                ..Request::default()
            };
            let result = driver.build(&request, |built| {
                profile.built(built.build);
                self.trace.write(&built.build.graph, &built.build.visits)?;
                finish(built, &driver)
            });
            if fills_folder && result.as_ref().is_err_and(|error| error.kind == ErrorKind::Analysis) {
                outputs::prune(&workspace);
            }
            conclude(&driver, profile.analysed(result))
        })
    }

    /// A user of Cargo means a package by `-p NAME`, and would get the bytes of a program.
    fn refuse_p_for_package(&self, workspace: &Workspace) -> Result<()> {
        let is_meant = |member: &&tenon_import::cargo::Member| {
            let may_be_wanted = member.module == workspace.here && !std::io::stdout().is_terminal();
            self.show.print_unique_artifact && self.request.targets.contains(&member.name) && !may_be_wanted
        };
        workspace.cargo_members().into_iter().flatten().find(is_meant).map_or(Ok(()), |member| {
            let help = format!("to build the package, use `--package {}`", shell_word(&member.name));
            Err(Error::usage(format!("here -p prints an artifact, and takes no name\n  = help: {help}")))
        })
    }

    pub fn deliver(&self, built: &Built, driver: &Driver, destination: Option<&Destination>) -> Result<()> {
        self.show.deliver(built, driver, destination)
    }
}

/// The artifacts of `target`, and with `runfiles` those of its runfiles that no artifact hides.
pub fn stage_of(build: &Build, target: &Requested, runfiles: bool) -> BTreeMap<&'static str, ArtifactId> {
    let graph = &build.graph;
    let hidden: &[Edge] = if runfiles { graph.runfiles(target) } else { &[] };
    hidden.iter().chain(graph.artifacts(target)).map(|edge| (graph.text(edge.path), edge.artifact)).collect()
}

/// The stages of all requested targets as one, sorted, if they do not conflict.
fn merged(build: &Build, runfiles: bool) -> Result<Vec<(&'static str, Object)>> {
    let mut all: BTreeMap<&str, (Object, &str)> = BTreeMap::new();
    let conflict = |path: &str, first: &str, second: &str| {
        let parties = if first == second {
            format!("the artifacts and runfiles of {first}")
        } else {
            format!("{first} and {second}")
        };
        let message = format!("{parties} conflict at {}, so they cannot be taken together", quoted(path));
        Error::new(ErrorKind::Analysis, message)
    };
    for target in build.graph.requested {
        let label = build.graph.text(target.label);
        for (path, artifact) in stage_of(build, target, runfiles) {
            let (object, first) = *all.entry(path).or_insert((build.object(artifact), label));
            if object != build.object(artifact) {
                return Err(conflict(path, first, label));
            }
        }
    }
    match path::first_nested(all.keys().copied())
        .filter(|(outer, inner)| !all[outer].0.is_tree() || all[outer].1 != all[inner].1)
    {
        Some((outer, inner)) => Err(conflict(outer, all[outer].1, all[inner].1)),
        None => Ok(all.into_iter().map(|(path, (object, _))| (path, object)).collect()),
    }
}

impl ShowArgs {
    /// Installs, lists and prints the artifacts of a build, and judges it.
    pub fn deliver(&self, built: &Built, driver: &Driver, destination: Option<&Destination>) -> Result<()> {
        self.deliver_from(built, driver, destination, &Folders::new())
    }

    fn gives_files(&self) -> bool {
        self.print_to_stdout.is_some() || self.print_unique_artifact || !self.dump_artifacts.is_empty()
    }

    /// Delivers the results of a build. `kept` tells which folders hold the files already.
    fn deliver_from(
        &self,
        built: &Built,
        driver: &Driver,
        destination: Option<&Destination>,
        kept: &Folders,
    ) -> Result<()> {
        let (build, blobs) = (built.build, built.materials);
        built.check()?;
        let mut folder = None;
        if let Some(Destination { output_dir, .. }) = destination {
            let folder = folder.insert(absolute(output_dir).cannot("resolve", output_dir)?);
            let passages = build.graph.requested.iter().flat_map(|target| build.graph.words(target.passages));
            install_stage(&merged(build, true)?, &Vec::from_iter(passages), folder, blobs)?;
        }
        if destination.is_none_or(|destination| destination.remember) || !self.dump_artifacts.is_empty() {
            // The ids that are about to be shown have to work with `install-cas`.
            build.secure(&driver.workspace.store, build.graph.results().map(|edge| edge.artifact))?;
        }
        let printed = self.chosen(build, blobs)?;
        printed.iter().try_for_each(|object| blobs.verify(object))?;
        self.list(build, folder.as_deref(), kept);
        for path in &self.dump_artifacts {
            let stage = merged(build, self.show_runfiles)?.into_iter();
            output::write(path, &output::pretty(&stage.map(|(path, object)| (path, object.describe())).collect()))?;
        }
        printed.iter().try_for_each(|object| output::print_object(object, blobs))?;
        if build.graph.results().any(|edge| build.depends_on_failure(edge.artifact)) {
            log::warn("some of the artifacts stem from actions that failed");
            return Err(Error::silent(ErrorKind::Tolerated));
        }
        Ok(())
    }

    /// What `-P` or `-p` asks for. As in justbuild, its absence is only worth a warning.
    fn chosen(&self, build: &Build, blobs: &dyn Blobs) -> Result<Option<Object>> {
        let Some(wanted) = &self.print_to_stdout else {
            let stage = if self.print_unique_artifact { merged(build, false)? } else { return Ok(None) };
            if stage.len() != 1 {
                log::warn(&format!("-p prints nothing, as there are {}", counted(stage.len(), "artifact")));
            }
            return Ok(stage.first().filter(|_| stage.len() == 1).map(|entry| entry.1));
        };
        let (stage, normal) = (merged(build, true)?, path::normalise(wanted));
        let inside = |outer: &str| match outer {
            _ if outer == normal => Some("."),
            "." => Some(&*normal),
            _ => path::below(outer, &normal),
        };
        let found = match stage.iter().rev().find_map(|(outer, object)| Some((object, inside(outer)?))) {
            Some((object, inner)) => blobs.descend(object, inner)?,
            None => None,
        };
        if found.is_none() {
            let hint = suggest(wanted, stage.iter().map(|entry| entry.0)).map(|hint| format!("; {hint}"));
            log::warn(&format!("there is no artifact {} to print{}", quoted(wanted), hint.unwrap_or_default()));
        }
        Ok(found)
    }

    fn list(&self, build: &Build, folder: Option<&Path>, kept: &Folders) {
        /// The most lines that are listed on a terminal, where a long list would push the warnings out of sight.
        const MOST_LINES: usize = 20;
        if !log::enabled(Level::Info) {
            return;
        }
        let (graph, mut text) = (&build.graph, String::new());
        let (most, mut count) = (if log::is_live() { MOST_LINES } else { usize::MAX }, 0);
        for target in graph.requested {
            let place = folder.or(kept.get(graph.text(target.label)).map(PathBuf::as_path));
            let prefix = place.map(|folder| folder.join("").display().to_string()).unwrap_or_default();
            let stage = stage_of(build, target, self.show_runfiles);
            if count < most {
                let verb = if folder.is_some() { "Installed" } else { "Built" };
                let _ = write!(text, "\n{verb} {}", graph.text(target.label));
                if graph.words(target.tainted).len() > 0 {
                    let _ = write!(text, ", tainted {:?}", Vec::from_iter(graph.words(target.tainted)));
                }
            }
            for (path, artifact) in stage.iter().take(most.saturating_sub(count)) {
                let failed = if build.depends_on_failure(*artifact) { " FAILED" } else { "" };
                let _ = write!(text, "\n  {prefix}{} {}{failed}", printable(path), build.object(*artifact));
            }
            count += stage.len();
        }
        if count > most {
            let _ = write!(text, "\n  and {} more", count - most);
        }
        text.strip_prefix('\n').into_iter().for_each(log::info);
    }
}
