//! One job slot: its folder, its workers, and the course of an action through them.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::sync::Arc;
use std::{fs, io};

use rustix::fs::{CWD, StatVfs, StatVfsMountFlags};

use super::Shared;
use super::capture::Capture;
use super::command::Command;
use super::connection::{self, Connection, Ending};
use super::harvest::harvest;
use super::memory::OomKills;
use super::private::{self, Mark, Temporary, Time};
use super::protocol::Setup;
use super::stage::Stage;
use super::trace::{Atlas, Geography, Seen, Tracer};
use super::view::{ACTION, View, Wish};
use crate::action::isolation::{Isolation, Level, Refusal};
use crate::action::job::{End, Job, Outcome, RunError};
use crate::store::{self, Blobs, IoContext, Object, remove_all};

/// Each view needs a worker of its own, and each worker four descriptors. Two let a toolchain's actions alternate
/// with plain ones, and still fit sixteen slots under `ulimit -n 256`.
const MAX_WORKERS: usize = 2;

/// A folder that is removed with all in it when this is dropped.
struct Owned(PathBuf);

impl Drop for Owned {
    fn drop(&mut self) {
        // What remains goes with the store's scratch folder.
        let _ = remove_all(&self.0);
    }
}

/// The fields are dropped in order: processes first, then their folders.
struct Worker {
    connection: Connection,
    isolation: Isolation,
    atlas: Atlas,
    /// Its `/tmp` and `/dev/shm`.
    temporaries: [Temporary; 2],
    /// Its last action started after this.
    fence: Time,
    /// Whether that action used the network or IPC namespace.
    shared: bool,
    /// The `TMPDIR` to set, where `/tmp` can be neither replaced nor allowed.
    tmpdir: Option<PathBuf>,
    _folders: [Owned; 2],
}

pub struct Slot {
    /// The one used last comes last.
    workers: Vec<Worker>,
    started: usize,
    stage: Stage,
    /// The last action started after this.
    fence: Time,
    folder: Owned,
}

/// What came of a command.
struct Ran<'a> {
    end: End,
    captures: [Capture<'a>; 2],
    seen: Seen,
    /// The action's folder as the action calls it, and where that is on the host.
    folder: (PathBuf, PathBuf),
}

impl Slot {
    pub fn create(shared: &Shared) -> Result<Slot, RunError> {
        shared.oom_kills.get_or_init(OomKills::new);
        let path = shared.store.temporary()?;
        private::create_folder(&path, 0o700)?;
        let folder = Owned(fs::canonicalize(&path).cannot("read", &path)?);
        // The build root may pass on an access control list or a group, which would show in the modes of files.
        private::restore_folder(&path, &Mark::at(CWD, &path).cannot("read", &path)?, 0o700).cannot("create", &path)?;
        Ok(Slot { workers: Vec::new(), started: 0, stage: Stage::create(&folder.0)?, fence: 0, folder })
    }

    /// Starts the worker that most actions need, unless the machine refuses.
    pub fn probe(&mut self, shared: &Shared, isolation: Isolation) -> Result<Option<Refusal>, RunError> {
        let view = shared.views.get(&shared.settings, &Wish::default());
        Ok(self.start_worker(view, isolation, false)?.map(|worker| self.workers.push(worker)).err())
    }

    pub fn dismiss(&self) {
        self.workers.iter().for_each(|worker| worker.connection.dismiss());
    }

    fn start_worker(
        &mut self,
        view: Arc<View>,
        isolation: Isolation,
        interactive: bool,
    ) -> Result<Result<Worker, Refusal>, RunError> {
        self.started += 1;
        let [tmp, shm] = ["tmp", "shm"].map(|name| self.folder.0.join(format!("{name}{}", self.started)));
        let folders = [Owned(tmp.clone()), Owned(shm.clone())];
        let mut temporaries = [Temporary::create(tmp.clone())?, Temporary::create(shm.clone())?];
        let level = isolation.level();
        let shares_tmp = !view.hidden.iter().any(|path| path.starts_with("/tmp") || path.starts_with("/dev/shm"));
        let tmpdir = (level == Level::Landlock && !shares_tmp).then(|| tmp.clone());
        let rules = view.rules.clone().into_iter().collect();
        let action = self.stage.path.clone();
        let setup = Setup { isolation, interactive, network: view.network, shares_tmp, action, tmp, shm, rules };
        let connection = match Connection::start(&setup)? {
            Ok(connection) => connection,
            Err(refusal) => return Ok(Err(refusal)),
        };
        temporaries.iter_mut().try_for_each(Temporary::adopt)?;
        let Setup { action, tmp, shm, .. } = setup;
        let atlas = Atlas::new(if level == Level::Namespaces {
            let private = vec![("/tmp".into(), tmp), ("/dev/shm".into(), shm)];
            Geography { view, action: (ACTION.into(), action), private, closed: true }
        } else {
            Geography { view, action: (action.clone(), action), private: vec![(tmp.clone(), tmp)], closed: false }
        });
        Ok(Ok(Worker { connection, isolation, atlas, temporaries, fence: 0, shared: false, tmpdir, _folders: folders }))
    }

    /// Takes out a worker for `view` with empty temporary folders, and gives the time of their last change.
    fn take_worker(
        &mut self,
        view: &Arc<View>,
        isolation: Isolation,
        interactive: bool,
    ) -> Result<(Worker, Time), RunError> {
        loop {
            let fits = |worker: &Worker| {
                !interactive && worker.isolation == isolation && Arc::ptr_eq(&worker.atlas.geography().view, view)
            };
            let mut worker = match self.workers.iter().position(fits) {
                Some(at) => self.workers.remove(at),
                None => {
                    self.workers.drain(..self.workers.len().saturating_sub(MAX_WORKERS - 1));
                    self.start_worker(view.clone(), isolation, interactive)??
                }
            };
            let [tmp, shm] = &mut worker.temporaries;
            if let (Some(tmp), Some(shm)) = (tmp.clean(worker.fence)?, shm.clean(worker.fence)?) {
                return Ok((worker, tmp.max(shm)));
            }
        }
    }

    /// Stages the job's inputs and runs `command` on them.
    fn execute<'a>(
        &mut self,
        shared: &'a Shared,
        (isolation, interactive): (Isolation, bool),
        job: &Job,
        command: &Command,
        blobs: &dyn Blobs,
    ) -> Result<Ran<'a>, RunError> {
        if isolation.level() != Level::Namespaces && !self.stage.is_in_place() {
            *self = Slot::create(shared)?;
        }
        let staged = self.stage.prepare(job, blobs, self.fence, &shared.cancel)?;
        let view = shared.views.get(&shared.settings, &command.wish(job));
        let (mut worker, cleaned) = self.take_worker(&view, isolation, interactive)?;
        self.fence = private::fence(&self.folder.0, staged.newest.max(cleaned))?;
        worker.fence = self.fence;
        if staged.wrote_programs {
            connection::await_starts();
        }

        let mut captures = [Capture::new(&shared.store), Capture::new(&shared.store)];
        let start = worker.atlas.geography().action.0.join(job.cwd);
        let tmpdir = worker.tmpdir.as_ref().map(|folder| folder.as_os_str().as_bytes());
        let renew = worker.shared && isolation.level() == Level::Namespaces;
        let mut tracer = Tracer::new(&mut worker.atlas, &shared.host, &start, staged.has_symlinks);
        if !isolation.traced() && !interactive {
            tracer.guess(command);
        }
        let timeout = job.timeout.filter(|_| !interactive);
        let (end, worker_lives) = match command.request(start.as_os_str().as_bytes(), tmpdir, renew) {
            Err(why) => (Err((126, why)), false),
            Ok(request) => {
                match worker.connection.run(&request, &mut tracer, &mut captures, timeout, &shared.cancel)? {
                    Ending::Replied(reply) if reply.exec_error != 0 => {
                        (Err(command.explain(reply.exec_error)), reply.leaving == 0)
                    }
                    Ending::Replied(reply) => (Ok(end_of(ExitStatus::from_raw(reply.status))), reply.leaving == 0),
                    Ending::TimedOut => (Ok(End::TimedOut), false),
                    Ending::Lost => (Ok(End::Signal(libc::SIGKILL)), false),
                }
            }
        };
        let end = match end {
            Ok(end) => end,
            Err((_, why)) if interactive => return Err(RunError::Environment(why)),
            Err((code, why)) => {
                captures[1].say(&why);
                End::Exit(code)
            }
        };
        let seen = tracer.seen;
        worker.shared = seen.shared;
        let folder = worker.atlas.geography().action.clone();
        if worker_lives {
            self.workers.push(worker);
        }
        Ok(Ran { end, captures, seen, folder })
    }

    pub fn run(
        &mut self,
        shared: &Shared,
        isolation: Isolation,
        job: &Job,
        blobs: &dyn Blobs,
    ) -> Result<Outcome, RunError> {
        let command = Command::new(&shared.settings.launcher, &job.command, &job.env);
        let mut ran = self.execute(shared, (isolation, false), job, &command, blobs)?;
        if ran.seen.is_disturbed() && ran.end != End::TimedOut {
            ran = self.execute(shared, (Isolation::new(isolation.level(), false), false), job, &command, blobs)?;
            ran.seen.doubt = Some("its signals interrupt traced system calls, so it ran again without tracing".into());
        }
        let Ran { mut end, captures: [stdout, mut stderr], mut seen, folder } = ran;
        let complained = stderr.ends_with_mention("No space left on device");
        check_room(&self.folder.0, shared.store.build_root(), end != End::Exit(0), complained)?;
        if complained {
            seen.doubt = Some("it may have met a full disk".into());
        }
        let runs_nothing = |disk: StatVfs| disk.f_flag.contains(StatVfsMountFlags::NOEXEC);
        if end == End::Exit(126) && rustix::fs::statvfs(&self.folder.0).is_ok_and(runs_nothing) {
            stderr.say("the build root is mounted noexec, so no input can be run; choose another --local-build-root");
        }
        // A shell passes the kill on as 137, and a compiler's driver says "Killed".
        let killed = match end {
            End::Signal(signal) => signal == libc::SIGKILL,
            End::Exit(code) => code == 128 + libc::SIGKILL || code != 0 && stderr.ends_with_mention("Killed"),
            _ => false,
        };
        if killed && shared.oom_kills.get().is_some_and(OomKills::claim) {
            end = End::OutOfMemory;
        }
        let outputs = harvest(job, &self.stage.path, &shared.store, &shared.cancel)?;
        let mut missed = if end == End::Exit(0) && outputs.is_ok() { Vec::new() } else { seen.missed(&folder) };
        missed.retain(|path| !job.output_files.contains(&path.as_str()));
        Ok(Outcome {
            end,
            observations: observations(shared, seen)?,
            outputs,
            stdout: stdout.finish()?,
            stderr: stderr.finish()?,
            missed,
        })
    }

    pub fn shell(
        &mut self,
        shared: &Shared,
        level: Level,
        job: &Job,
        blobs: &dyn Blobs,
        words: Option<&[String]>,
    ) -> Result<i32, RunError> {
        let words: Vec<&str> = match words.filter(|words| !words.is_empty()) {
            Some(words) => words.iter().map(String::as_str).collect(),
            None if Path::new("/bin/bash").exists() => vec!["/bin/bash", "--norc"],
            None => vec!["/bin/sh"],
        };
        let command = Command::new(&shared.settings.launcher, &words, &job.env);
        let foreground = rustix::termios::tcgetpgrp(rustix::stdio::stdin()).ok();
        let ran = self.execute(shared, (Isolation::new(level, false), true), job, &command, blobs);
        if let Some(group) = foreground {
            return_terminal(group);
        }
        Ok(match ran?.end {
            End::Exit(code) => code,
            End::Signal(signal) => 128 + signal,
            End::TimedOut | End::OutOfMemory => 128 + libc::SIGKILL,
        })
    }
}

fn end_of(status: ExitStatus) -> End {
    status.code().map_or_else(|| End::Signal(status.signal().unwrap_or(libc::SIGKILL)), End::Exit)
}

/// Makes `group` the terminal's foreground again.
fn return_terminal(group: rustix::process::Pid) {
    // SAFETY: no handler is involved. From the background, the change would stop us with SIGTTOU.
    let before = unsafe { libc::signal(libc::SIGTTOU, libc::SIG_IGN) };
    // If this fails, the terminal is gone.
    let _ = rustix::termios::tcsetpgrp(rustix::stdio::stdin(), group);
    // SAFETY: this is the disposition that was there.
    unsafe { libc::signal(libc::SIGTTOU, before) };
}

/// The stored set of what the action saw of the host, or why that is not known.
fn observations(shared: &Shared, seen: Seen) -> store::Result<Result<Object, String>> {
    if let Some(path) = seen.outdated.as_deref().or_else(|| shared.host.first_changed(seen.findings.values())) {
        shared.host.forget();
        shared.views.forget();
        return Ok(Err(format!("{} changed during the build", path.display())));
    }
    seen.doubt.map_or_else(|| shared.host.record(&seen.findings).map(Ok), |doubt| Ok(Err(doubt)))
}

/// Fails if the disk is full. An action that met a full disk may have cut its output short and still exited with 0.
/// One that `complained` of it may have removed what filled it, as compilers do, so then little room is sign enough.
fn check_room(folder: &Path, build_root: &Path, failed: bool, complained: bool) -> store::Result<()> {
    /// A write can be refused with a few blocks left, which the file system keeps for its own records.
    const MARGIN: u64 = 4;
    const LITTLE: u64 = 1 << 30;
    let Ok(disk) = rustix::fs::statvfs(folder) else { return Ok(()) };
    // Root can usually go on writing into the reserve.
    let blocks = if !failed && rustix::process::geteuid().is_root() { disk.f_bfree } else { disk.f_bavail };
    let least = if complained { LITTLE / disk.f_frsize.max(1) } else { MARGIN };
    if disk.f_blocks > 0 && blocks < least || disk.f_files > 0 && disk.f_ffree == 0 {
        return Err(io::Error::from_raw_os_error(libc::ENOSPC)).cannot("run an action in", build_root);
    }
    Ok(())
}
