//! The means of running actions: the store, the sandbox, the job slots and the servers.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::Slots;
use super::state::Record;
use tenon_action::cache::{self, Miss, Run};
use tenon_action::isolation::Isolation;
use tenon_action::job::Job;
use tenon_action::variables::Caller;
use tenon_remote::Remote;
use tenon_sandbox::{Change, Sandbox, Suspects};
use tenon_store::{Digest, Object, Store};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ReadSets {
    /// A result is reused if the inputs that its action read are the same.
    #[default]
    Used,
    /// A result is reused only if all inputs are the same.
    Ignored,
}

impl ReadSets {
    /// Whether a result of the last build can be taken as it is. If it has a weak key, it may be due to its read set.
    pub(super) fn allows(self, weak_key: Option<Digest>) -> bool {
        self == ReadSets::Used || weak_key.is_none()
    }
}

pub struct Engine {
    pub store: Arc<Store>,
    pub sandbox: Sandbox,
    pub slots: Slots,
    pub remote: Option<Arc<Remote>>,
    pub read_sets: ReadSets,
    /// For every action but tests, which may have their own.
    pub timeout: Option<Duration>,
    /// Where the values of the variables that actions name come from.
    pub caller: Caller,
    /// The logs in the store that hold such a value, and have been replaced by masked ones.
    pub(super) unmasked_logs: Mutex<Vec<Object>>,
    cancelled: AtomicBool,
}

impl Engine {
    pub fn new(store: Arc<Store>, sandbox: Sandbox, slots: Slots, remote: Option<Remote>) -> Engine {
        Engine {
            store,
            sandbox,
            slots,
            remote: remote.map(Arc::new),
            read_sets: ReadSets::default(),
            timeout: None,
            caller: Caller::default(),
            unmasked_logs: Mutex::default(),
            cancelled: AtomicBool::new(false),
        }
    }

    /// What a stored result has to cover of the way that actions are run, and of where.
    pub fn salt(&self) -> Digest {
        let local = self.sandbox.salt_with_build_folder(self.sandbox.salt());
        self.remote.as_ref().map_or(local, |remote| remote.salt(local))
    }

    /// The salt of the executor that `job` is meant for.
    pub(super) fn salt_for(&self, job: &Job) -> Digest {
        let executor = self.remote.as_ref().and_then(|remote| remote.executor(job));
        executor.map_or_else(|| self.sandbox.salt(), |executor| executor.salt)
    }

    /// Whether the stored `record` is the result of `job`, and holds here and now.
    pub fn is_result_of(&self, job: &Job, record: &Record) -> bool {
        let salt = self.sandbox.salt();
        let salt = if job.uses_build_folder() { self.sandbox.salt_with_build_folder(salt) } else { salt };
        record.key == cache::declared_key(&salt, job)
            && self.check_conditions(&record.run, &mut Suspects::default()).is_ok()
    }

    /// A digest that stands for the shared cache that results are uploaded to.
    pub(super) fn shared_cache(&self) -> Option<Digest> {
        self.remote.as_ref().and_then(|remote| remote.shared())
    }

    /// Starts the first worker before it is needed. If that fails, the first action says so.
    pub fn warm_up(&self) {
        if self.remote.is_none() {
            let _ = self.sandbox.isolation();
        }
    }

    /// Ends what is running, from another thread.
    pub fn cancel(&self) {
        self.cancelled.store(true, Ordering::Relaxed);
        self.slots.cancel();
        self.sandbox.cancel();
        self.remote.iter().for_each(|remote| remote.cancel());
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.cancelled.load(Ordering::Relaxed)
    }

    /// Stops the workers, waits for uploads, and saves the digests that were worked out.
    pub fn finish(&self) {
        self.sandbox.finish();
        self.remote.iter().for_each(|remote| remote.finish());
        self.remove_unmasked_logs();
    }

    /// Whether the result of `run` is good here and now: under this sandbox, and on this host.
    pub(super) fn check_conditions(&self, run: &Run, suspects: &mut Suspects) -> Result<(), Miss> {
        // The strongest needs no probe, which spares a no-op the start of a worker.
        let isolation = Isolation(run.isolation);
        if isolation != Isolation::STRONGEST
            && !self.sandbox.isolation().is_ok_and(|in_force| isolation.covers(in_force))
        {
            return Err(Miss::Isolation);
        }
        self.sandbox.holds(&run.host_facts, suspects).map_err(|change| match change {
            Change::Lost => Miss::Lost,
            other => Miss::Host(other.to_string()),
        })
    }
}
