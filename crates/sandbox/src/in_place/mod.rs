//! Actions in place: the very command, on the real files, with no copy and no namespace.
//!
//! What such an action learnt of any file is a *fact*, as for the host files of a staged action. What it left changed
//! below the [`Roots`] is an *effect*. A result is a hit while its facts hold, and its effects are then put in place.
//! An action cannot be run a second time to follow it more closely, so whatever the [`tracer`] is unsure of is a
//! *doubt*: the action runs to its end all the same, and nothing is kept.

pub(crate) mod build_folder;
mod console;
mod descriptors;
mod effects;
mod launch;
mod ledger;
mod mirror;
mod of_rules;
mod programs;
mod relay;
mod standing;
mod tracer;
mod traces;
mod unlisted;
mod walk;

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

pub use self::build_folder::Layout;
use self::console::Console;
use self::descriptors::Inherited;
pub use self::descriptors::Stdin;
use self::launch::{Launch, Launched};
use self::ledger::Ledger;
pub use self::relay::relay_main;
pub use self::standing::{Aspect, Knowledge, Standing};
use self::tracer::Tracer;
use self::traces::Traces;
use crate::Sandbox;
use crate::host::Host;
use crate::names::is_of_system;
use tenon_action::inheritance::Inheritance;
use tenon_action::isolation::Mode;
use tenon_action::job::{End, Job, Outcome, RunError};
use tenon_action::roots::Roots;
use tenon_store::{Blobs, Digest, Hasher, Kind, Object, Store};

#[derive(Clone, Default)]
pub struct Settings {
    pub roots: Roots,
    pub variables: Inheritance,
    /// What an action does at a path that starts with one of these is neither a fact nor an effect.
    pub ignored: Vec<PathBuf>,
    /// Likewise, but these are no part of a key.
    pub always_ignored: Vec<PathBuf>,
    /// The folder of tenon's outputs, if no listing is to show it.
    pub unlisted: Option<PathBuf>,
    /// The caller's umask.
    pub umask: u32,
    /// Whether the caller ignores SIGPIPE, which a command on the console then does too.
    pub ignores_broken_pipe: bool,
    /// Gives a command on the console the signal dispositions and the umask that tenon was started with.
    pub prepare: Option<fn(&mut Command)>,
    /// It is there if the actions of rules can run in place. It is then the second of the roots.
    pub build_folder: Option<Layout>,
}

impl Settings {
    /// Adds what counts for every action in place.
    fn add_to_key<'h>(&self, hasher: &'h mut Hasher) -> &'h mut Hasher {
        let Settings { roots, variables, ignored, umask, .. } = self;
        hasher.number(self.unlisted.is_some().into());
        hasher.text(std::env::consts::ARCH).number(u64::from(*umask)).number(roots.count() as u64);
        hasher.number(rustix::process::geteuid().is_root().into()).digest(&variables.digest_for_toolchains(roots));
        ignored.iter().fold(hasher, |hasher, path| hasher.text(&roots.take_out(&path.to_string_lossy())))
    }

    /// The limits that Linux derives from the size of the memory are left out, and so is that of core dumps, since no
    /// result of a crash is kept.
    pub(crate) fn digest_of_limits(&self) -> Digest {
        use rustix::process::Resource::{As, Cpu, Data, Fsize, Nofile, Stack};
        let mut hasher = Hasher::new("limits 1");
        for resource in [As, Cpu, Data, Fsize, Nofile, Stack] {
            hasher.number(rustix::process::getrlimit(resource).current.unwrap_or(u64::MAX));
        }
        let cores = rustix::thread::sched_getaffinity(None).map_or(0, |cores| cores.count());
        hasher.number(cores.into()).number(self.ignores_broken_pipe.into()).finish()
    }

    fn ignores(&self, path: &Path) -> bool {
        let starts_path = |start: &PathBuf| path.as_os_str().as_bytes().starts_with(start.as_os_str().as_bytes());
        self.ignored.iter().chain(&self.always_ignored).any(starts_path)
    }
}

/// The paths that the set `facts` is about, apart from the system's, each with whether it was read and not only looked
/// at. Those in the workspace are relative.
pub fn paths_read(store: &Arc<Store>, facts: &Object) -> Option<Vec<(PathBuf, bool)>> {
    let mut paths = Host::new(store.clone(), Settings::default()).paths_in(facts)?;
    paths.retain(|(path, _)| !is_of_system(path));
    paths.sort_by_key(|(path, _)| path.is_absolute());
    Some(paths)
}

impl Sandbox {
    /// The key of `job`, which runs in place. The roots are taken out of it, so that checkouts can share results.
    pub fn key_in_place(&self, job: &Job) -> Digest {
        let (settings, mut hasher) = (&self.shared.settings.in_place, Hasher::new("in place 3"));
        let search_path = settings.variables.get("PATH").map(|(_, folders)| settings.roots.take_out(folders));
        settings.add_to_key(&mut hasher).texts(Vec::from_iter(search_path));
        if job.has_console() {
            hasher.text(&console::describe());
        }
        let pairs = job.env.iter().chain(&job.properties).flat_map(|(name, value)| [*name, *value]);
        for texts in [job.command.clone(), vec![job.cwd], job.output_files.clone(), pairs.collect()] {
            hasher.texts(texts.into_iter().map(|text| settings.roots.take_out(text)));
        }
        hasher.finish()
    }

    /// Puts the `effects` of an earlier run in place. Nothing is changed unless all that they need is in the store.
    /// `begin` is called before the first change.
    pub fn restore(&self, effects: &Object, blobs: &dyn Blobs, begin: &dyn Fn()) -> tenon_store::Result<()> {
        effects::restore(effects, &self.shared.settings.in_place.roots, blobs, begin)
    }

    /// Whether all is as the run with these `facts` and `effects` has left it.
    pub fn is_as_left_by(&self, facts: &Object, effects: &Object, blobs: &dyn Blobs) -> bool {
        let roots = &self.shared.settings.in_place.roots;
        let changed = effects::paths(effects, roots, blobs).unwrap_or_default();
        !changed.is_empty()
            && effects::are_in_place(effects, roots, blobs)
            && self.shared.host.holds_apart_from(facts, &changed)
    }

    /// Runs `job` in place. Its one output is the tree of its effects.
    pub(crate) fn run_in_place(&self, job: &Job) -> Result<Outcome, RunError> {
        let (shared, settings) = (&self.shared, &self.shared.settings.in_place);
        let inherited =
            if job.has_console() { Inherited::of_this_process(&settings.variables) } else { Inherited::default() };
        let mut console = Console::open(job.has_console())?;
        let ledger = Ledger::new(&shared.host, settings, job);
        let mut tracer = Tracer::new(ledger, job, inherited, console.own_terminal());
        if shared.settings.mode == Mode::Off {
            tracer.turn_off();
        }
        if !job.is_cacheable() {
            tracer.give_up("it is never cached");
        }
        let launch = Launch { job, settings, cancel: &shared.cancel };
        let Launched { end, elapsed } = launch.run(&mut console, &mut tracer)?;
        let mut ledger = tracer.finish();
        let printed = console.finish(&mut ledger);

        let missed = if end == End::Exit(0) { Vec::new() } else { ledger.missed() };
        let mut keep = || {
            ledger.settle_outputs(job)?;
            let mut traces = Traces::new(&ledger, job);
            printed.iter().for_each(|bytes| traces.search.scan(bytes));
            let effects = effects::collect(&ledger, &mut traces.search)?;
            ledger.times.are_archived = effects.has_archive || ledger::is_archive(&printed[0]);
            traces.conclude(&mut ledger)?;
            ledger.look_for_uses_of_times(&job.command);
            let facts = ledger.store_facts()?;
            let [stdout, stderr] = printed.each_ref().map(|bytes| shared.store.put(bytes, Kind::File));
            let stored = effects.store(&shared.store).and_then(|effects| Ok([facts, effects, stdout?, stderr?]));
            stored.map_err(|error| error.to_string())
        };
        let kept = if end == End::Exit(0) { keep() } else { Err("it failed".to_owned()) };
        if kept.is_err() {
            // It may have changed files that count as the host's.
            shared.host.forget();
        }
        let [_, effects, stdout, stderr] = match &kept {
            Ok(objects) => *objects,
            // What has been shown already is stored only to be shown again by a hit.
            Err(_) if job.has_console() => [Object::default(); 4],
            Err(_) => {
                [Object::default(), Object::default(), shared.store.put(&printed[0], Kind::File)?, Object::default()]
            }
        };
        let is_watched = kept.is_err() && end == End::Exit(0) && !job.has_console();
        Ok(Outcome {
            end,
            elapsed: Some(elapsed),
            uses: None,
            outputs: Ok(vec![effects]),
            stdout,
            stderr,
            host_facts: kept.map(|[facts, ..]| facts),
            missed,
            names_own_folder: false,
            is_as_with_namespaces: false,
            partial_host_facts: is_watched.then(|| ledger.facts_of_unchanged_files()).transpose()?,
        })
    }
}
