//! One job slot: its folder, and the course of an action through it.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::sync::atomic::Ordering;
use std::time::Duration;

use rustix::fs::{CWD, Mode, OFlags, StatVfs, StatVfsMountFlags};

use super::capture::Capture;
use super::command::Command;
use super::connection::{self, Ending, Run};
use super::declared::{self, Supply};
use super::early::{self, Announce};
use super::host::Query;
use super::lasting::{self, Loan};
use super::memory::OomKills;
use super::outputs::collect_outputs;
use super::place::{self, Stay};
use super::private::{self, Mark, Owned, Time};
use super::shared_tmp::Claims;
use super::staging::{ActionFolder, Filler, LargeTrees};
use super::trace::filter::Tracing;
use super::trace::{Log, Method, Mount, Recorder, Seen, Tracer};
use super::view::{Chosen, Needs};
use super::workers::{Manner, Workers};
use super::{Shared, disk};
use tenon_action::isolation::{Isolation, Level, Refusal};
use tenon_action::job::{EARLY_OUTPUT, End, Job, Outcome, RunError, VARIABLES_FILE};
use tenon_action::reads::Use;
use tenon_base::search::Search;
use tenon_store::{Blobs, IoContext, Object};

/// The exit code with which `env` says that a program cannot be run.
const CANNOT_RUN: i32 = 126;

/// The fields are dropped in order: processes first, then their folders.
pub struct Slot {
    workers: Workers,
    action_folder: ActionFolder,
    ignores_case: bool,
    /// For the tracer's shortcut, where there is one.
    log: Option<Log>,
    /// The last action started after this.
    fence: Time,
    early_staging: EarlyStaging,
    folder: Owned,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum EarlyStaging {
    None,
    Done,
    /// The action's folder is in doubt.
    Failed,
}

/// What a run has beside its job.
#[derive(Clone, Copy)]
struct Extras<'a> {
    supply: &'a Supply<'a>,
    announce: Announce<'a>,
}

/// How a command is to be run this time.
struct Attempt<'a> {
    extras: Option<Extras<'a>>,
    manner: Manner,
    method: Method,
    /// What it holds of the shared temporary folders from the start.
    claims: Claims,
}

/// What came of a command.
struct Ran<'a> {
    end: End,
    elapsed: Duration,
    captures: [Capture<'a>; 2],
    seen: Seen,
    folder: Mount,
    /// The path that the slot had during the run, where there are no namespaces.
    place: Option<PathBuf>,
    /// Whether the worker was killed before it started the command.
    never_started: bool,
}

fn manner(level: Level, method: Method) -> Manner {
    let tracing = match method {
        Method::Shortcut | Method::Stops => Tracing::Notify,
        Method::Ptrace => Tracing::Ptrace,
        Method::Untraced => Tracing::Off,
    };
    Manner { level, tracing, interactive: false }
}

fn first_method(isolation: Isolation) -> Method {
    if isolation.traced() { Method::Shortcut } else { Method::Untraced }
}

/// Starts the worker that most actions need, unless the machine refuses.
pub fn probe(workers: &mut Workers, shared: &Shared, isolation: Isolation) -> Result<Option<Refusal>, RunError> {
    let view = shared.views.get(&shared.settings, &Needs::default()).view;
    let started = workers.start(view, manner(isolation.level(), first_method(isolation)))?;
    Ok(started.map(|worker| workers.keep(worker)).err())
}

impl Slot {
    pub fn create(shared: &Shared) -> Result<Slot, RunError> {
        shared.oom_kills.get_or_init(OomKills::new);
        let path = shared.store.temporary()?;
        private::create_folder(&path, 0o700)?;
        let folder = Owned(fs::canonicalize(&path).cannot("read", &path)?);
        // The build root may pass on an access control list or a group, which would show in the modes of files.
        private::restore_folder(&path, &Mark::at(CWD, &path).cannot("read", &path)?, 0o700).cannot("create", &path)?;
        let action_folder = ActionFolder::create(&folder.0, shared.settings.slots)?;
        let workers = Workers::new(&folder.0, &action_folder.path, shared.store.folder());
        Ok(Slot {
            workers,
            ignores_case: action_folder.ignores_case(),
            action_folder,
            log: Log::new(),
            fence: 0,
            early_staging: EarlyStaging::None,
            folder,
        })
    }

    /// Takes the workers out, so that another thread can stage while one of them starts.
    pub fn take_workers(&mut self) -> Workers {
        let none = self.workers.without_any();
        std::mem::replace(&mut self.workers, none)
    }

    pub fn return_workers(&mut self, workers: Workers) {
        self.workers = workers;
    }

    /// Stages the inputs of `job` before the slot has run anything. Only the first call has an effect.
    pub fn stage_early(&mut self, shared: &Shared, job: &Job, blobs: &dyn Blobs) {
        if self.early_staging != EarlyStaging::None {
            return;
        }
        let staged = self.action_folder.prepare(job, LargeTrees::AtOnce, blobs, self.fence, &shared.cancel);
        let fence = staged.and_then(|staged| Ok(private::fence(&self.folder.0, staged.newest)?));
        // An error will show again when the job is staged in another slot.
        self.early_staging = if fence.is_ok() { EarlyStaging::Done } else { EarlyStaging::Failed };
        self.fence = fence.unwrap_or_default();
    }

    pub fn is_usable(&self) -> bool {
        self.early_staging != EarlyStaging::Failed
    }

    /// Removes the inputs while the dismissed workers end, and then the rest.
    pub fn close(self) {
        // Without namespaces, an action may have put a symlink in the folder's place.
        if self.action_folder.is_in_place() {
            // What remains goes with the slot's folder.
            let _ = private::remove_strays(&self.action_folder.path, |_| false);
        }
    }

    pub fn dismiss(&self) {
        self.workers.dismiss();
    }

    /// Stages the job's inputs and runs `command` on them.
    fn execute<'a>(
        &mut self,
        shared: &'a Shared,
        Attempt { extras, manner, method, claims }: Attempt,
        job: &Job,
        command: &Command,
        blobs: &dyn Blobs,
    ) -> Result<Ran<'a>, RunError> {
        if manner.level != Level::Namespaces && !self.action_folder.is_in_place() {
            *self = Slot::create(shared)?;
        }
        let lasting_name = job.lasting_folder().filter(|_| !manner.interactive);
        // If filling a folder fails, the action runs again with the next method.
        let may_defer = method == Method::Shortcut && lasting_name.is_none() && !self.ignores_case;
        let may_defer = may_defer && !shared.has_met_changed_source.load(Ordering::Relaxed);
        let large_trees = if may_defer { LargeTrees::WhenEntered } else { LargeTrees::AtOnce };
        let staged = self.action_folder.prepare(job, large_trees, blobs, self.fence, &shared.cancel);
        if matches!(staged, Err(RunError::Store(tenon_store::Error::Changed(_)))) {
            shared.has_met_changed_source.store(true, Ordering::Relaxed);
        }
        let staged = staged?;
        // The loan is declared before the worker, so that it ends after the action's processes have.
        let lend = |name| Loan::new(&shared.store, name, job, &self.action_folder.path, blobs);
        let loan = lasting_name.map(lend).transpose()?.flatten();
        let Chosen { view, linked } = shared.views.get(&shared.settings, &command.needs(job));
        let (mut worker, cleaned) = self.workers.take(&view, manner)?;
        self.fence = private::fence(&self.folder.0, staged.newest.max(cleaned))?;
        worker.fence = self.fence;
        if staged.wrote_programs {
            connection::await_starts();
        }

        // The descriptor follows the folder to its place.
        let early = extras.filter(|_| job.property(EARLY_OUTPUT).is_some());
        let early = early.and_then(|extras| Some((extras, place::open(&self.action_folder.path).ok()?)));
        let take_early = |path: &str| {
            let (Extras { supply, .. }, folder) = early.as_ref()?;
            let file = rustix::fs::openat(folder, path, OFlags::CLOEXEC | OFlags::NOFOLLOW, Mode::empty()).ok()?;
            let will_run_again = supply.lacks_any(job, &declared::read(job, folder).names);
            (!will_run_again).then(|| shared.store.put_stream(&mut fs::File::from(file), path.as_ref()).ok())?
        };
        let announce: Announce = extras.map_or(&|_| {}, |extras| extras.announce);
        let stay =
            (manner.level != Level::Namespaces).then(|| Stay::begin(&shared.store, &self.folder.0)).transpose()?;
        let mounts = &mut worker.lookups.mounts;
        stay.iter().for_each(|stay| mounts.move_to(&stay.place));
        let folder = Mount { inside: mounts.action.inside.clone(), host: self.action_folder.path.clone() };
        let tmpdir = stay.as_ref().map(|_| mounts.private[0].inside.clone());
        // An earlier run may have left a symlink in the lasting folder.
        let has_symlinks = staged.has_symlinks || loan.is_some();
        let mut recorder = Recorder::new(&mut worker.lookups, &shared.host, job.cwd, has_symlinks, claims);
        recorder.filler = Filler::new(&mut self.action_folder, staged.unfilled, blobs, self.fence, &shared.cancel);
        linked.iter().for_each(|linked| recorder.depends_on_links(linked));
        if method == Method::Untraced && !manner.interactive {
            recorder.guess(command);
        }
        let tmpdir = tmpdir.as_ref().map(|folder| folder.as_os_str().as_bytes());
        let renew = worker.used_namespaces && manner.level == Level::Namespaces;
        let request = command.request(recorder.start().as_os_str().as_bytes(), tmpdir, renew);
        let log = self.log.as_mut().filter(|_| method == Method::Shortcut);
        let mut tracer = Tracer::new(recorder, log, request.as_ref().ok().map(|request| &request.arguments[..]));
        let mut captures = [Capture::new(&shared.store), Capture::new(&shared.store)];
        let mut elapsed = Duration::ZERO;
        let ending = match &request {
            Ok(request) => {
                let timeout = job.timeout.filter(|_| !manner.interactive);
                let mut run = Run { request, timeout, cancel: &shared.cancel, captures: &mut captures, elapsed };
                let ending = early::watch(job, announce, take_early, || worker.connection.run(&mut run, &mut tracer))?;
                elapsed = run.elapsed;
                Ok(ending)
            }
            Err(why) => Err(why.clone()),
        };

        let never_started = matches!(ending, Ok(Ending::Lost)) && method != Method::Untraced && !tracer.has_started();
        let worker_lives = matches!(ending, Ok(Ending::Replied(reply)) if reply.leaving == 0);
        let mut seen = tracer.finish(job);
        if loan.is_some() {
            // This stands for every path in the folder, and keeps them all out of the read set.
            seen.uses.add(lasting::NAME, Use::Kind);
        }
        // Without namespaces, an action has other names for its folder, and can reach those of other slots.
        let uses_tell_all = manner.level == Level::Namespaces && method <= Method::Stops && !self.ignores_case;
        if uses_tell_all && worker_lives && seen.has_all_uses() {
            self.action_folder.note_uses(&seen.uses, job.cwd);
        }
        let mut not_run = |code, why: String| {
            captures[1].say(&why);
            if manner.interactive { Err(RunError::Environment(why)) } else { Ok(End::Exit(code)) }
        };
        let end = match ending {
            Err(why) => not_run(CANNOT_RUN, why)?,
            Ok(Ending::Replied(reply)) if reply.exec_error != 0 => {
                let (code, why) = command.explain(reply.exec_error);
                not_run(code, why)?
            }
            Ok(Ending::Replied(reply)) => end_of(ExitStatus::from_raw(reply.status)),
            Ok(Ending::TimedOut) => End::TimedOut,
            Ok(Ending::Lost | Ending::Abandoned) => End::Signal(libc::SIGKILL),
            Ok(Ending::NotTraceable) => {
                seen.retry = Some(Method::Untraced);
                End::Signal(libc::SIGKILL)
            }
        };
        worker.used_namespaces = seen.used_namespaces;
        if worker_lives && !manner.interactive && method != Method::Ptrace {
            self.workers.keep(worker);
        }
        Ok(Ran { end, elapsed, captures, seen, folder, place: stay.map(|stay| stay.place.clone()), never_started })
    }

    /// Runs `job` with one method after another, until a run can be used.
    fn execute_reliably<'a>(
        &mut self,
        shared: &'a Shared,
        isolation: Isolation,
        job: &Job,
        blobs: &dyn Blobs,
        extras: Extras,
    ) -> Result<Ran<'a>, RunError> {
        let (env, shown) = (extras.supply.environment(job), extras.supply.folders_to_show());
        let env = Vec::from_iter(env.iter().map(|(name, value)| (name.as_str(), value.as_str())));
        let mut command = Command::new(&shared.settings.launcher, &job.command, &env);
        command.shown = &shown;
        // A logged call counts only if its file is in the view and has not just changed. In a checkout that is so rarely
        // true of all calls that most actions would run twice.
        let quickest = if job.sees_checkout() { Method::Stops } else { Method::Shortcut };
        let mut method = first_method(isolation).max(quickest);
        let mut replaced_worker = false;
        let mut contested = Vec::new();
        loop {
            let claims = Claims::wait_for(&contested, &shared.cancel)?;
            let attempt = Attempt { extras: Some(extras), manner: manner(isolation.level(), method), method, claims };
            let mut ran = self.execute(shared, attempt, job, &command, blobs)?;
            if let Some(claim) = ran.seen.claims.refused.take() {
                contested.push(claim);
                continue;
            }
            match ran.seen.retry.filter(|next| *next > method && ran.end != End::TimedOut) {
                Some(next) => method = next,
                None if ran.never_started && !replaced_worker => replaced_worker = true,
                None => {
                    if method == Method::Untraced && isolation.traced() {
                        let why = "its signals interrupt traced system calls and it cannot run under ptrace, \
                                   so it ran again without tracing";
                        ran.seen.doubt = Some(why.into());
                    }
                    if method == Method::Untraced && job.sees_checkout() {
                        ran.seen.doubt.get_or_insert_with(|| "what it read of the checkout could not be traced".into());
                    }
                    return Ok(ran);
                }
            }
        }
    }

    pub fn run(
        &mut self,
        shared: &Shared,
        isolation: Isolation,
        job: &Job,
        blobs: &dyn Blobs,
        announce: Announce,
    ) -> Result<Outcome, RunError> {
        let mut supply = Supply::new(&shared.settings.in_place.variables);
        let Ran { mut end, elapsed, captures: [mut stdout, mut stderr], mut seen, folder, place, .. } = loop {
            let ran = self.execute_reliably(shared, isolation, job, blobs, Extras { supply: &supply, announce })?;
            let folder = job.property(VARIABLES_FILE).and_then(|_| place::open(&self.action_folder.path).ok());
            if !folder.is_some_and(|folder| supply.extend(job, declared::read(job, folder), &ran.seen, &shared.host)) {
                break ran;
            }
        };
        disk::check_room(&self.folder.0, shared.store.build_root(), end, &stderr)?;
        if disk::is_mentioned(&stderr) {
            seen.doubt = Some("it may have met a full disk".into());
        }
        let runs_nothing = |disk: StatVfs| disk.f_flag.contains(StatVfsMountFlags::NOEXEC);
        if end == End::Exit(CANNOT_RUN) && rustix::fs::statvfs(&self.folder.0).is_ok_and(runs_nothing) {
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
        if end == End::TimedOut {
            // A test's runner writes the log to these outputs, and an action that timed out has no outputs.
            for (name, capture) in [("stdout", &mut stdout), ("stderr", &mut stderr)] {
                if job.output_files.contains(&name) {
                    capture.append_file(&self.action_folder.path.join(name))?;
                }
            }
        }
        let mut search = Search::new([place::telltale(isolation.level())]);
        let outputs = collect_outputs(job, &self.action_folder.path, None, &shared.store, &shared.cancel, &mut search)?;
        let names_own_folder = search.found().next().is_some();
        if let Some(place) = place.filter(|_| names_own_folder) {
            note_remembered_place(shared, isolation, &place, &mut seen);
        }
        let mut missed = if end == End::Exit(0) && outputs.is_ok() { Vec::new() } else { seen.missed(&folder) };
        missed.retain(|path| !job.output_files.contains(&path.as_str()));
        let host_facts = host_facts(shared, &seen, &supply)?;
        let is_watched = host_facts.is_err() && job.sees_checkout();
        Ok(Outcome {
            end,
            elapsed: Some(elapsed),
            host_facts,
            partial_host_facts: is_watched.then(|| shared.host.record(seen.findings.values())).transpose()?,
            uses: (isolation.traced() && !self.ignores_case).then_some(seen.uses),
            outputs,
            stdout: stdout.finish()?,
            stderr: stderr.finish()?,
            missed,
            names_own_folder,
            is_as_with_namespaces: isolation.traced() && !seen.may_notice_host && !job.sees_checkout(),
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
        let manner = Manner { level, tracing: Tracing::Off, interactive: true };
        let attempt = Attempt { extras: None, manner, method: Method::Untraced, claims: Claims::default() };
        let ran = self.execute(shared, attempt, job, &command, blobs);
        if let Some(group) = foreground {
            return_terminal(group);
        }
        Ok(ran?.end.status())
    }
}

/// Notes that an output holds the path `place`, which a later action may use.
fn note_remembered_place(shared: &Shared, isolation: Isolation, place: &Path, seen: &mut Seen) {
    if isolation.traced() {
        // The tracer can redirect the place only on a machine that has this store.
        let store = shared.host.find(place.ancestors().nth(2).unwrap_or(place), Query::Shape);
        seen.findings.insert(store.id, store);
    } else {
        place::redirect(place);
        seen.doubt = Some("an output holds the path of its folder, which differs from run to run".into());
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
fn host_facts(shared: &Shared, seen: &Seen, supply: &Supply) -> tenon_store::Result<Result<Object, String>> {
    if let Some(path) = seen.outdated.as_deref().or_else(|| shared.host.first_changed(seen.findings.values())) {
        shared.host.forget();
        shared.views.forget();
        return Ok(Err(format!("{} changed during the build", path.display())));
    }
    match (&seen.doubt, &supply.facts(&shared.host)[..]) {
        (Some(doubt), _) => Ok(Err(doubt.clone())),
        (None, []) => shared.host.record(seen.findings.values()).map(Ok),
        (None, of_caller) => shared.host.record_after(of_caller, seen.findings.values()).map(Ok),
    }
}
