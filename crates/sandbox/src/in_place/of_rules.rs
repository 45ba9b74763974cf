//! Running an action of a rule in place, as the members of a Cargo workspace are built and tested.
//!
//! It has declared inputs and outputs, and the keys of a staged action. Those in `target` lie in the
//! [build folder](super::build_folder), and the others in a temporary folder, in which the command starts. All else
//! that it reads is a fact, and all else that it leaves in the checkout is an effect. The rule vouches that a path of
//! the checkout can be found in what the action makes, if it matters at all.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use tempfile::TempDir;

use super::build_folder::{BuildFolder, is_built};
use super::console::Console;
use super::descriptors::Inherited;
use super::effects;
use super::launch::{Launch, Launched};
use super::ledger::Ledger;
use super::tracer::Tracer;
use super::traces::Traces;
use crate::command::DEFAULT_LAUNCHER;
use crate::early::{self, Announce};
use crate::outputs::collect_outputs;
use crate::{Sandbox, declared, place};
use tenon_action::isolation::Mode;
use tenon_action::job::{End, HAS_STDIN, INCREMENTAL, Job, MISSED_NETWORK, Outcome, RunError, SCRATCH, VARIABLES_FILE};
use tenon_action::reads::Use;
use tenon_store::install::overwrite_stage;
use tenon_store::{Blobs, Digest, Error, Hasher, IoContext, Kind, Object, Result};

/// With this variable, the rules leave the paths of the roots in what a compiler makes.
const KEEPS_PATHS: (&str, &str) = ("TENON_KEEPS_PATHS", "1");

/// The place where a job is about to run.
struct Site {
    _temporary: TempDir,
    /// The real path of that.
    folder: PathBuf,
    /// The variables that the command gets beside the caller's.
    env: Vec<(String, String)>,
}

impl Site {
    /// `job` as it is started here, behind the `launcher`.
    fn job<'a>(&'a self, job: &Job<'a>, launcher: &'a [String]) -> Job<'a> {
        let launcher = launcher.iter().map(String::as_str).filter(|_| launcher != DEFAULT_LAUNCHER);
        Job {
            command: launcher.chain(job.command.iter().copied()).collect(),
            env: self.env.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect(),
            cwd: self.folder.to_str().unwrap_or_default(),
            ..job.clone()
        }
    }
}

impl Sandbox {
    fn build_folder(&self) -> Result<&BuildFolder> {
        let none = || Error::Refused("only the members of a Cargo workspace have a build folder".to_owned());
        self.shared.build_folder.as_ref().ok_or_else(none)
    }

    /// Takes the build folder for this build. `on_wait` is called if another build has it.
    pub fn open_build_folder(&self, on_wait: &dyn Fn()) -> Result<()> {
        self.build_folder()?.open(on_wait)
    }

    /// What the keys of actions with the build folder cover beside `salt`. Without such a folder, that is nothing.
    pub fn salt_with_build_folder(&self, salt: Digest) -> Digest {
        let settings = &self.shared.settings.in_place;
        let whole = || settings.add_to_key(Hasher::new("build folder 2").digest(&salt)).finish();
        self.shared.build_folder.as_ref().map_or(salt, |_| whole())
    }

    /// Puts `stage` where an action would find it if it started in `folder`. Gives the variables that such an action
    /// gets beside the caller's, if it asks for those in `env`.
    pub fn lay_out(
        &self,
        stage: &[(&str, Object)],
        env: &[(&str, &str)],
        folder: &Path,
        blobs: &dyn Blobs,
    ) -> Result<Vec<(String, String)>> {
        let (build_folder, settings) = (self.build_folder()?, &self.shared.settings.in_place);
        build_folder.open(&|| {})?;
        let (built, own): (Vec<_>, Vec<_>) = stage.iter().copied().partition(|(path, _)| is_built(path));
        built.iter().try_for_each(|(path, object)| build_folder.lay(path, object, blobs))?;
        overwrite_stage(&own, folder, blobs)?;
        let with_callers = |(name, value): &(&str, &str)| match settings.variables.get(name) {
            Some(("PATH", further)) => ((*name).to_owned(), format!("{value}:{further}")),
            _ => ((*name).to_owned(), (*value).to_owned()),
        };
        let roots = ["TENON_CHECKOUT", "TENON_BUILD_FOLDER"].into_iter().zip(settings.roots.all());
        Ok(env.iter().map(with_callers).chain(roots.map(|(name, root)| (name.to_owned(), root.to_owned()))).collect())
    }

    fn prepare_site(&self, job: &Job, blobs: &dyn Blobs) -> Result<Site> {
        let temporary = TempDir::with_prefix("tenon-").cannot("create a folder in", std::env::temp_dir())?;
        let folder = temporary.path().canonicalize().cannot("resolve", temporary.path())?;
        let mut env = self.lay_out(&job.inputs, &job.env, &folder, blobs)?;
        let build_folder = self.build_folder()?;
        let lasting = job.property(INCREMENTAL).map(|name| build_folder.path().join(name));
        env.extend(lasting.map(|path| ("TENON_INCREMENTAL".to_owned(), path.to_string_lossy().into_owned())));
        let files = job.output_files.iter().map(|path| (*path, false));
        for (path, is_folder) in files.chain(job.output_folders.iter().map(|path| (*path, true))) {
            let needed = folder.join(if is_folder { path } else { tenon_base::path::parent(path) });
            match is_built(path) {
                true => build_folder.clear(path, is_folder)?,
                false => fs::create_dir_all(&needed).cannot("create", &needed)?,
            }
        }
        if job.inputs.iter().any(|(_, object)| object.kind() != Kind::File) {
            crate::connection::await_starts();
        }
        Ok(Site { _temporary: temporary, folder, env })
    }

    /// Puts those of the `outputs` of `job` that have a second path there.
    fn lay_at_second_paths(&self, job: &Job, outputs: &[Object], blobs: &dyn Blobs) -> Result<()> {
        let is_inside = |path: &str| is_built(path) && !path.split('/').any(|name| name == "..");
        for (at, path) in job.second_paths().filter(|(at, path)| is_built(job.output_files[*at]) && is_inside(path)) {
            if self.build_folder()?.lay_again(job.output_files[at], path, &outputs[at], blobs)? {
                self.shared.host.forget_verdicts();
            }
        }
        Ok(())
    }

    /// Puts in place what a result with these `facts` and `outputs` is expected to leave: its effects, its output
    /// folders, whose paths programs remember, and what has a second path. `begin` is called before the checkout changes.
    pub fn restore_with_build_folder(
        &self,
        job: &Job,
        facts: &Object,
        outputs: &[Object],
        blobs: &dyn Blobs,
        begin: &dyn Fn(),
    ) -> Result<()> {
        let (host, roots) = (&self.shared.host, &self.shared.settings.in_place.roots);
        let folders = job.output_folders.iter().zip(&outputs[job.output_files.len()..]);
        folders
            .filter(|(path, _)| is_built(path))
            .try_for_each(|(path, tree)| self.build_folder()?.lay(path, tree, blobs))?;
        self.lay_at_second_paths(job, outputs, blobs)?;
        if let Some(effects) = host.effects_in(facts)?.filter(|effects| !effects::are_in_place(effects, roots, blobs)) {
            effects::restore(&effects, roots, blobs, begin)?;
            host.forget_verdicts();
        }
        Ok(())
    }

    /// Whether the result of `job` with these `facts` has anything to restore.
    pub fn leaves_files(&self, job: &Job, facts: &Object) -> bool {
        job.output_folders.iter().any(|path| is_built(path))
            || job.second_paths().next().is_some()
            || !matches!(self.shared.host.effects_in(facts), Ok(None))
    }

    /// The paths in the checkout that the run with these `facts` has changed.
    pub fn changed_by(&self, facts: &Object) -> Vec<PathBuf> {
        let (shared, effects) = (&self.shared, self.shared.host.effects_in(facts).ok().flatten());
        let paths = effects.and_then(|it| effects::paths(&it, &shared.settings.in_place.roots, &*shared.store).ok());
        paths.unwrap_or_default()
    }

    pub(crate) fn shell_with_build_folder(
        &self,
        job: &Job,
        blobs: &dyn Blobs,
        words: Option<&[String]>,
    ) -> std::result::Result<i32, RunError> {
        let site = self.prepare_site(job, blobs)?;
        let (program, arguments) = words.and_then(<[_]>::split_first).map_or(("sh", &[][..]), |it| (it.0, it.1));
        let mut command = std::process::Command::new(program);
        let status = command.args(arguments).envs(site.env.clone()).current_dir(&site.folder).status();
        let status = status.map_err(|cause| RunError::Environment(format!("cannot run {program}: {cause}")))?;
        Ok(status.code().unwrap_or_else(|| End::Signal(status.signal().unwrap_or(libc::SIGKILL)).status()))
    }

    pub(crate) fn run_with_build_folder(
        &self,
        job: &Job,
        blobs: &dyn Blobs,
        announce: Announce,
    ) -> std::result::Result<Outcome, RunError> {
        let (shared, settings) = (&self.shared, &self.shared.settings.in_place);
        let (build_folder, site) = (self.build_folder()?, self.prepare_site(job, blobs)?);
        let (as_given, job) = (job, &site.job(job, &shared.settings.launcher));
        let declaration = || place::open(&site.folder).map(|folder| declared::read(job, folder));
        // The compiler has listed its sources before it writes any output.
        let verdict = OnceLock::new();
        let asks_for_own_path =
            || declaration().is_ok_and(|it| it.asks_for_own_path(&settings.roots, build_folder.path()));
        let must_run_again = || *verdict.get_or_init(|| !job.env.contains(&KEEPS_PATHS) && asks_for_own_path());
        let outputs = || job.output_files.iter().chain(&job.output_folders).copied();
        let folders =
            [SCRATCH, INCREMENTAL].into_iter().filter_map(|name| job.property(name)).flat_map(|it| it.split(':'));
        let declared = job.inputs.iter().map(|input| input.0).chain(outputs());
        let declared = declared.chain(folders);
        let mut ledger = Ledger::new(&shared.host, settings, job);
        ledger.leave_out(job, build_folder.path(), declared.filter(|path| is_built(path)));
        // Compilers and build scripts list their variables, and get no stdin from Cargo.
        let is_test = job.property(VARIABLES_FILE).is_none();
        let has_stdin = is_test && settings.variables.get(HAS_STDIN).is_some();
        let stdin = Path::new(if has_stdin { "/proc/self/fd/0" } else { "/dev/null" });
        let inherited = if is_test { Inherited::only_stdin(stdin) } else { Inherited::default() };
        let mut tracer = Tracer::new(ledger, job, inherited, None);
        if !job.uses_network() && shared.settings.mode != Mode::Off {
            tracer.refuse_network();
        }

        let take_early = |path: &str| {
            let real = Some(build_folder.path().join(path)).filter(|real| real.exists() && !must_run_again())?;
            let object = build_folder.store_file(&real, &mut std::io::sink()).ok()?;
            build_folder.has_made(path, object);
            Some(object)
        };
        let (mut console, launch) = (Console::open(false)?, Launch { job, settings, cancel: &shared.cancel });
        console.has_stdin = has_stdin;
        let Launched { end, elapsed } =
            early::watch(job, announce, take_early, || launch.run(&mut console, &mut tracer))?;
        if end == End::Exit(0) && must_run_again() {
            let env = [&as_given.env[..], &[KEEPS_PATHS]].concat();
            return self.run_with_build_folder(&Job { env, ..as_given.clone() }, blobs, announce);
        }
        let missed = Vec::from_iter(tracer.has_refused_network().then(|| MISSED_NETWORK.to_owned()));
        let mut ledger = tracer.finish();
        let [mut printed, _] = console.finish(&mut ledger);
        if end == End::TimedOut {
            // A test's runner writes the log to these outputs, and an action that timed out has no outputs.
            printed.extend(["stdout", "stderr"].iter().flat_map(|log| fs::read(site.folder.join(log))).flatten());
        }
        for (path, object) in job.inputs.iter().filter(|(path, _)| is_built(path)) {
            build_folder.confirm(path, object)?;
        }
        if job.property(VARIABLES_FILE).is_some() {
            ledger.take_declaration(declaration().cannot("read", &site.folder)?);
        } else {
            ledger.counts_variable("PATH");
        }

        let mut traces = Traces::new(&ledger, job);
        traces.scan_masked(&printed);
        let made =
            collect_outputs(job, &site.folder, Some(build_folder), &shared.store, &shared.cancel, &mut traces.search)?;
        let built = outputs().zip(made.iter().flatten()).filter(|(path, _)| is_built(path));
        built.for_each(|(path, object)| build_folder.has_made(path, *object));
        made.iter().try_for_each(|outputs| self.lay_at_second_paths(job, outputs, blobs))?;
        let mut uses = ledger.take_uses();
        for (path, _) in job.inputs.iter().filter(|(path, _)| !is_built(path)) {
            uses.iter_mut().for_each(|uses| uses.add(path, Use::Whole));
        }
        let has_changed_files = ledger.has_changes();
        let host_facts = match end {
            End::Exit(0) => self.facts_with_effects(&mut ledger, traces),
            _ => Err("it failed".to_owned()),
        };
        if has_changed_files {
            shared.host.forget_verdicts();
        }
        Ok(Outcome {
            end,
            elapsed: Some(elapsed),
            uses,
            outputs: made,
            stdout: Object::default(),
            stderr: shared.store.put(&printed, Kind::File)?,
            partial_host_facts: host_facts.is_err().then(|| ledger.facts_of_unchanged_files()).transpose()?,
            host_facts,
            missed,
            names_own_folder: false,
            is_as_with_namespaces: false,
        })
    }

    fn facts_with_effects<'a>(
        &self,
        ledger: &mut Ledger<'a>,
        mut traces: Traces<'a>,
    ) -> std::result::Result<Object, String> {
        let effects = effects::collect(ledger, &mut traces.search)?;
        if effects.has_archive {
            ledger.bind_to_roots();
        }
        traces.conclude(ledger)?;
        let (facts, shared) = (ledger.store_facts()?, &self.shared);
        if effects.is_empty() {
            return Ok(facts);
        }
        let stored = effects.store(&shared.store).and_then(|effects| shared.host.add_effects(&facts, effects));
        stored.map_err(|error| error.to_string())
    }
}
