//! The local executor: runs actions in a sandbox, and records what they saw of the host.
//!
//! Under the strongest [`Isolation`], an action sees its inputs, a private `/tmp` and a read-only [`view`] of the
//! host; nothing that it does reaches the workspace, the store or the next action; all its processes have ended
//! before its outputs are read; and each host file that it ran, opened or looked for is recorded. It guards against
//! mistakes, not against code written to escape. `docs/sandbox.md` has the weaker modes and the limits.
//!
//! An action [`in_place`] has no sandbox, only the tracer.
//!
//! Each job [`slot`] has a folder that is changed from one action's inputs to the next's, and a [`worker`] process
//! that builds the namespaces once and starts each command. The slot's own thread does the rest: it answers the
//! action's system calls ([`trace`]), takes its output, and moves what it made into the store.

mod cancel;
mod capture;
mod checkout;
mod clock;
mod command;
mod connection;
mod declared;
mod disk;
mod early;
mod host;
pub mod in_place;
mod lasting;
mod linked;
mod memory;
mod names;
mod outputs;
mod place;
mod private;
mod protocol;
mod shared_tmp;
mod sight;
mod slot;
mod staging;
mod trace;
mod view;
mod worker;
mod workers;

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, Once, OnceLock};

use self::cancel::Cancel;
use self::host::Host;
use self::in_place::build_folder::BuildFolder;
use self::memory::OomKills;
use self::slot::Slot;
use self::view::Views;
pub use self::{checkout::Checkout, early::Announce, host::Change, host::Suspects, worker::worker_main};
use tenon_action::isolation::{Isolation, Level, Mode, Probed};
use tenon_action::job::{Job, Outcome, RunError};
use tenon_base::lock;
use tenon_store::{Blobs, Digest, Hasher, Object, Store};

#[derive(Clone)]
pub struct Settings {
    pub mode: Mode,
    /// Put in front of every command.
    pub launcher: Vec<String>,
    /// Absolute paths that every action may read.
    pub expose: Vec<PathBuf>,
    /// Absolute paths that no action may read: the workspace and other folder roots, home, the build root.
    pub hidden: Vec<PathBuf>,
    /// What an action sees that asks for the checkout, or why there is nothing to show.
    pub checkout: Result<Checkout, String>,
    pub slots: usize,
    pub in_place: in_place::Settings,
}

impl Default for Settings {
    fn default() -> Settings {
        let launcher = command::DEFAULT_LAUNCHER.map(String::from).into();
        let checkout = Err("there is no workspace".to_owned());
        Settings {
            mode: Mode::Auto,
            launcher,
            expose: Vec::new(),
            hidden: Vec::new(),
            checkout,
            slots: 1,
            in_place: Default::default(),
        }
    }
}

/// What all slots use.
struct Shared {
    settings: Settings,
    store: Arc<Store>,
    host: Host,
    build_folder: Option<BuildFolder>,
    views: Views,
    cancel: Cancel,
    oom_kills: OnceLock<OomKills>,
    /// Whether a source has changed while it was staged. Large trees are then staged at once, since an edit at any time
    /// during an action could spoil one that is filled bit by bit.
    has_met_changed_source: AtomicBool,
}

pub struct Sandbox {
    slots: Vec<Mutex<Option<Slot>>>,
    /// The slot whose start is the probe, until a thread claims it.
    first: Mutex<Option<Slot>>,
    /// Held while probing. The first slot is then without its workers.
    probing: Mutex<()>,
    probed: OnceLock<Probed>,
    /// Completed once the output folder of the checkout has been made.
    checkout_is_ready: Once,
    shared: Shared,
}

impl Sandbox {
    /// Starts, probes and creates nothing.
    pub fn new(settings: Settings, store: Arc<Store>) -> Sandbox {
        Sandbox {
            slots: (0..settings.slots.max(1)).map(|_| Mutex::default()).collect(),
            first: Mutex::default(),
            probing: Mutex::default(),
            probed: OnceLock::new(),
            checkout_is_ready: Once::new(),
            shared: Shared {
                host: Host::new(store.clone(), settings.in_place.clone()),
                build_folder: settings.in_place.build_folder.clone().map(|layout| BuildFolder::new(layout, &store)),
                settings,
                store,
                views: Views::default(),
                cancel: Cancel::default(),
                oom_kills: OnceLock::new(),
                has_met_changed_source: AtomicBool::new(false),
            },
        }
    }

    /// The settings that belong in every declared key. They name no path that differs between users by default.
    pub fn salt(&self) -> Digest {
        let settings = &self.shared.settings;
        let mut hasher = Hasher::new("sandbox 3");
        hasher.text(std::env::consts::ARCH).number(u64::from(settings.mode == Mode::Off)).texts(&settings.launcher);
        for path in settings.expose.iter().collect::<std::collections::BTreeSet<_>>() {
            hasher.bytes(path.as_os_str().as_bytes());
        }
        hasher.finish()
    }

    /// The isolation in force. The first call finds it out by starting a worker.
    pub fn isolation(&self) -> Result<Isolation, RunError> {
        if let Some(probed) = self.probed.get() {
            return probed.verdict();
        }
        let _probing = lock(&self.probing);
        if let Some(probed) = self.probed.get() {
            return probed.verdict();
        }
        let mut workers = lock(&self.first).insert(Slot::create(&self.shared)?).take_workers();
        let probe = |isolation| slot::probe(&mut workers, &self.shared, isolation);
        let probed = Probed::find(self.shared.settings.mode, probe)?;
        if let Some(slot) = &mut *lock(&self.first) {
            slot.return_workers(workers);
        }
        self.probed.get_or_init(|| probed).verdict()
    }

    /// Stages the inputs of `job` in the first slot, if another thread is still starting that slot's worker.
    /// The other slots wait for this, so it is done only where it is quick.
    pub fn stage_while_probing(&self, job: &Job, blobs: &dyn Blobs) {
        if self.probed.get().is_none()
            && staging::is_quick(job, blobs)
            && let Ok(mut first) = self.first.try_lock()
            && let Some(slot) = &mut *first
        {
            slot.stage_early(&self.shared, job, blobs);
        }
    }

    /// After probing: which weaker mode is in force, why, and how to get more.
    pub fn notice(&self) -> Option<String> {
        self.probed.get()?.notice()
    }

    /// Runs `job` to its end. One thread at a time should use each `slot`.
    pub fn run(&self, slot: usize, job: &Job, blobs: &dyn Blobs, announce: Announce) -> Result<Outcome, RunError> {
        self.shared.cancel.check()?;
        if job.in_place {
            return self.run_in_place(job);
        } else if job.uses_build_folder() {
            return self.run_with_build_folder(job, blobs, announce);
        }
        let isolation = self.isolation()?;
        let mut place = lock(&self.slots[slot]);
        let mut slot = place.take().map_or_else(|| self.new_slot(), Ok)?;
        // After an error the slot's folder is in doubt, so the slot is dropped.
        let outcome = slot.run(&self.shared, isolation, job, blobs, announce);
        self.shared.cancel.check()?;
        outcome.inspect(|_| *place = Some(slot))
    }

    /// Runs `command`, or an interactive shell, where `job` would run, on this process's stdin, stdout and stderr.
    /// Returns the exit code, or 128 plus the signal.
    pub fn shell(&self, job: &Job, blobs: &dyn Blobs, command: Option<&[String]>) -> Result<i32, RunError> {
        if job.uses_build_folder() {
            return self.shell_with_build_folder(job, blobs, command);
        }
        let level: Level = self.isolation()?.level();
        self.new_slot()?.shell(&self.shared, level, job, blobs, command)
    }

    fn new_slot(&self) -> Result<Slot, RunError> {
        let first = lock(&self.first).take().filter(Slot::is_usable);
        first.map_or_else(|| Slot::create(&self.shared), Ok)
    }

    /// Whether the host still is as a set of [`Outcome::host_facts`] says.
    pub fn holds(&self, host_facts: &Object, suspects: &mut Suspects) -> Result<(), Change> {
        self.shared.host.holds(host_facts, suspects)
    }

    /// Makes [`Sandbox::holds`] quick for each of `host_facts`, which are sorted and distinct.
    pub fn check_together(&self, host_facts: &[Object]) {
        self.shared.host.check_together(host_facts);
    }

    /// Ends every running action, and refuses further ones.
    pub fn cancel(&self) {
        self.shared.cancel.raise();
    }

    /// Stops the workers and removes their folders. A later job starts a new one.
    pub fn close_slots(&self) {
        let _probing = lock(&self.probing);
        let slots: Vec<Slot> = self.slots.iter().chain([&self.first]).filter_map(|slot| lock(slot).take()).collect();
        slots.iter().for_each(Slot::dismiss);
        slots.into_iter().for_each(Slot::close);
    }

    /// Stops the workers and saves the digests of host files.
    pub fn finish(&self) {
        self.close_slots();
        self.shared.host.save();
        self.shared.build_folder.iter().for_each(BuildFolder::close);
    }
}
