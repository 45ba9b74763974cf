//! The workers of one job slot: starting them, and keeping them for later actions.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::connection::Connection;
use super::private::{Owned, Temporary, Time};
use super::protocol::Setup;
use super::shared_tmp;
use super::trace::filter::Tracing;
use super::trace::{LookupCache, Mount, MountMap, Reach};
use super::view::{ACTION, ALSO_READ, Rule, SHARED_TEMPORARIES, View};
use tenon_action::isolation::{Level, Refusal};
use tenon_action::job::RunError;

/// Each view needs a worker of its own, and each worker four descriptors. Two let a toolchain's actions alternate
/// with plain ones, and still fit sixteen slots under `ulimit -n 256`.
const MAX_WORKERS: usize = 2;

/// How a worker runs its commands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Manner {
    pub level: Level,
    pub tracing: Tracing,
    /// Whether the command gets the caller's terminal, for `tenon shell`.
    pub interactive: bool,
}

/// The fields are dropped in order: processes first, then their folders.
pub struct Worker {
    pub connection: Connection,
    manner: Manner,
    pub lookups: LookupCache,
    /// Its `/tmp` and `/dev/shm`.
    temporaries: [Temporary; 2],
    /// Its last action started after this.
    pub fence: Time,
    /// Whether that action used the network or IPC namespace.
    pub used_namespaces: bool,
    _folders: [Owned; 2],
}

pub struct Workers {
    /// The one used last comes last.
    idle: Vec<Worker>,
    started: usize,
    /// Real paths: the slot's folder, the actions' folder in that, and the store.
    slot: PathBuf,
    action: PathBuf,
    store: PathBuf,
}

impl Workers {
    pub fn new(slot: &Path, action: &Path, store: &Path) -> Workers {
        let store = store.canonicalize().unwrap_or_else(|_| store.to_owned());
        Workers { idle: Vec::new(), started: 0, slot: slot.to_owned(), action: action.to_owned(), store }
    }

    /// An empty set of workers for the same slot.
    pub fn without_any(&self) -> Workers {
        let Workers { started, slot, action, store, .. } = self;
        Workers {
            idle: Vec::new(),
            started: *started,
            slot: slot.clone(),
            action: action.clone(),
            store: store.clone(),
        }
    }

    pub fn dismiss(&self) {
        self.idle.iter().for_each(|worker| worker.connection.dismiss());
    }

    /// Keeps `worker` for a later action.
    pub fn keep(&mut self, worker: Worker) {
        self.idle.push(worker);
    }

    pub fn start(&mut self, view: Arc<View>, manner: Manner) -> Result<Result<Worker, Refusal>, RunError> {
        self.started += 1;
        let [tmp, shm] = ["tmp", "shm"].map(|name| self.slot.join(format!("{name}{}", self.started)));
        let folders = [Owned(tmp.clone()), Owned(shm.clone())];
        let mut temporaries = [Temporary::create(tmp.clone())?, Temporary::create(shm.clone())?];
        // Only a tracer that answers calls can keep an action from a hidden part of a shared folder.
        let is_beyond_guarding = |path: &PathBuf| {
            SHARED_TEMPORARIES.iter().any(|shared| path == Path::new(shared))
                || manner.tracing != Tracing::Notify && shared_tmp::top_entry(path).is_some()
        };
        // Landlock could spare a part of the checkout only by refusing to list the folders above it, and the files that
        // come to those later. So it grants the whole, and the tracer masks the hidden parts.
        let is_masked = |path: &Path, rule: &Rule| {
            manner.level != Level::Namespaces && *rule == Rule::Hide && view.is_in_checkout(path)
        };
        let setup = Setup {
            level: manner.level,
            tracing: manner.tracing,
            interactive: manner.interactive,
            network: view.network,
            shares_tmp: !view.hidden.iter().any(is_beyond_guarding),
            action: self.action.clone(),
            tmp,
            shm,
            rules: view.rules.clone().into_iter().filter(|(path, rule)| !is_masked(path, rule)).collect(),
        };
        let connection = match Connection::start(&setup)? {
            Ok(connection) => connection,
            Err(refusal) => return Ok(Err(refusal)),
        };
        temporaries.iter_mut().try_for_each(Temporary::adopt)?;
        Ok(Ok(Worker {
            connection,
            manner,
            lookups: LookupCache::new(self.mount_map(view, setup)),
            temporaries,
            fence: 0,
            used_namespaces: false,
            _folders: folders,
        }))
    }

    fn mount_map(&self, view: Arc<View>, setup: Setup) -> MountMap {
        let Setup { level, tracing, shares_tmp, action, tmp, shm, .. } = setup;
        let store = self.store.clone();
        let reach = match level {
            Level::Namespaces => {
                let mount = |inside: &str, host| Mount { inside: inside.into(), host };
                let private = vec![mount("/tmp", tmp), mount("/dev/shm", shm)];
                return MountMap {
                    view,
                    action: mount(ACTION, action),
                    private,
                    store,
                    reach: Reach::View,
                    guarded: Vec::new(),
                };
            }
            _ if tracing == Tracing::Off => Reach::Untraced,
            Level::Landlock => {
                // A grant is for the file that a symlink such as /etc/localtime leads to.
                let granted = ALSO_READ.iter().chain(SHARED_TEMPORARIES.iter().filter(|_| shares_tmp));
                Reach::Landlock(granted.filter_map(|path| Path::new(path).canonicalize().ok()).collect())
            }
            Level::Plain | Level::Off => Reach::Everything,
        };
        let guarded = view.hidden.iter().filter_map(|path| shared_tmp::top_entry(path)).collect();
        MountMap { view, action: Mount::in_place(action), private: vec![Mount::in_place(tmp)], store, reach, guarded }
    }

    /// Takes out a worker for `view` with empty temporary folders, and gives the time of their last change.
    pub fn take(&mut self, view: &Arc<View>, manner: Manner) -> Result<(Worker, Time), RunError> {
        loop {
            let fits = |worker: &Worker| worker.manner == manner && Arc::ptr_eq(&worker.lookups.mounts.view, view);
            let mut worker = match self.idle.iter().position(fits).map(|at| self.idle.remove(at)) {
                Some(worker) if worker.connection.is_lost() => continue,
                Some(worker) => worker,
                None => {
                    self.idle.drain(..self.idle.len().saturating_sub(MAX_WORKERS - 1));
                    self.start(view.clone(), manner)??
                }
            };
            let [tmp, shm] = &mut worker.temporaries;
            if let (Some(tmp), Some(shm)) = (tmp.clean(worker.fence)?, shm.clean(worker.fence)?) {
                return Ok((worker, tmp.max(shm)));
            }
        }
    }
}
