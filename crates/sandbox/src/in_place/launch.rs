//! Starting a command in place under the tracer, and attending to it until it ends.
//!
//! A seccomp filter belongs to a thread and to all that it starts. So a thread of its own installs the filter and starts
//! the command, while the calling thread answers. The command is thus a plain child of tenon, with the caller's
//! terminal, process group and limits.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, Signal};

use super::console::Console;
use super::tracer::Tracer;
use super::{Settings, relay};
use crate::cancel::Cancel;
use crate::clock::Clock;
use crate::trace::filter::{self, Extra};
use crate::trace::listener::Listener;
use tenon_action::job::{End, Job, RunError};

/// How long the command's other processes have for ending after its first, before they count as left behind.
const GRACE: Duration = Duration::from_millis(50);

pub struct Launch<'a> {
    pub job: &'a Job<'a>,
    pub settings: &'a Settings,
    pub cancel: &'a Cancel,
}

pub struct Launched {
    pub end: End,
    pub elapsed: Duration,
}

/// The command on the console, to which signals are passed on, or 0.
static ON_CONSOLE: AtomicI32 = AtomicI32::new(0);
static WAS_SIGNALLED: AtomicBool = AtomicBool::new(false);

extern "C" fn pass_signal_on(signal: libc::c_int, info: *mut libc::siginfo_t, _: *mut libc::c_void) {
    WAS_SIGNALLED.store(true, Ordering::SeqCst);
    // SAFETY: the kernel passes a valid `siginfo_t`, and `kill` may be called in a handler.
    unsafe {
        // A signal from the terminal has gone to the whole process group, and so to the command too.
        if let (child @ 1.., true) = (ON_CONSOLE.load(Ordering::SeqCst), (*info).si_code != libc::SI_KERNEL) {
            libc::kill(child, signal);
        }
    }
}

/// While this lives, the signals that would end tenon go to the command instead.
struct PassedSignals(Vec<(libc::c_int, libc::sigaction)>);

impl PassedSignals {
    fn to(child: &Child) -> PassedSignals {
        ON_CONSOLE.store(child.id() as i32, Ordering::SeqCst);
        let replace = |signal| {
            // SAFETY: all zeros are a valid `sigaction`, and the handler only uses atomics and `kill`.
            unsafe {
                let (mut new, mut old): (libc::sigaction, libc::sigaction) = std::mem::zeroed();
                (new.sa_sigaction, new.sa_flags) =
                    (pass_signal_on as *const () as usize, libc::SA_SIGINFO | libc::SA_RESTART);
                libc::sigaction(signal, &new, &mut old);
                (signal, old)
            }
        };
        let signals =
            [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM, libc::SIGUSR1, libc::SIGUSR2, libc::SIGALRM];
        PassedSignals(signals.map(replace).into())
    }
}

impl Drop for PassedSignals {
    fn drop(&mut self) {
        ON_CONSOLE.store(0, Ordering::SeqCst);
        for (signal, old) in &self.0 {
            // SAFETY: this is the action that was there.
            unsafe { libc::sigaction(*signal, old, std::ptr::null_mut()) };
        }
    }
}

/// The work of the thread that starts the command. It tells of its progress through `told`, and closes `bell` once
/// the command has started. It then waits for `release`, since a child can be set to end with its parent thread.
fn start(mut command: Command, extra: Option<Vec<Extra>>, told: Told, bell: io::PipeWriter, release: Receiver<()>) {
    let _ = told
        .listener
        .send(extra.map_or(Err(io::ErrorKind::Unsupported.into()), |extra| filter::install_in_place(&extra)));
    let child = crate::connection::while_starting(|| command.spawn());
    // This closes the command's ends of the console.
    drop(command);
    let _ = told.child.send(child);
    drop(bell);
    let _ = release.recv();
}

struct Told {
    listener: Sender<io::Result<OwnedFd>>,
    child: Sender<io::Result<Child>>,
}

fn broken(cause: impl Into<io::Error>) -> RunError {
    RunError::Environment(format!("cannot run a command: {}", cause.into()))
}

/// What is attended to while the command runs.
struct Attendant<'a, 't> {
    listener: Option<Listener>,
    console: &'a mut Console,
    tracer: &'a mut Tracer<'t>,
}

impl Attendant<'_, '_> {
    /// Answers calls and takes output until one of `awaited` can be read, whose position it gives, or for `limit`.
    fn until(&mut self, awaited: &[std::os::fd::BorrowedFd], limit: Option<Duration>) -> io::Result<Option<usize>> {
        let deadline = limit.map(|limit| Instant::now() + limit);
        loop {
            let sources =
                awaited.iter().copied().chain(self.listener.iter().map(AsFd::as_fd)).chain(self.console.open_ends());
            let mut events = Vec::from_iter(sources.map(|source| PollFd::from_borrowed_fd(source, PollFlags::IN)));
            if events.is_empty() || deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                return Ok(None);
            }
            let left = deadline.and_then(|at| Timespec::try_from(at.saturating_duration_since(Instant::now())).ok());
            match poll(&mut events, left.as_ref()) {
                Ok(_) | Err(Errno::INTR) => {}
                Err(other) => return Err(other.into()),
            }
            let ready = events[..awaited.len()].iter().position(|event| !event.revents().is_empty());
            let (calls, output) = events[awaited.len()..].split_at(self.listener.iter().len());
            let (calls, has_output) =
                (calls.first().map(PollFd::revents), output.iter().any(|it| !it.revents().is_empty()));
            match (calls, &self.listener) {
                (Some(calls), Some(listener)) if calls.contains(PollFlags::IN) => self.tracer.answer(listener)?,
                // No process has the filter any more.
                (Some(calls), _) if !calls.is_empty() => self.listener = None,
                _ => {}
            }
            if has_output {
                self.console.take();
            }
            if ready.is_some() {
                return Ok(ready);
            }
        }
    }
}

impl Launch<'_> {
    fn command(&self) -> Command {
        let Launch { job, settings, .. } = self;
        let mut command = Command::new(job.command[0]);
        command.args(&job.command[1..]).current_dir(job.cwd);
        // Variables that are set one by one would come in another order than the caller's.
        if !job.env.is_empty() || !settings.variables.is_of_this_process() {
            command.env_clear().envs(settings.variables.passed_on()).envs(job.env.iter().copied());
        }
        if !job.has_console() {
            command.process_group(0);
            return command;
        }
        settings.prepare.iter().for_each(|prepare| prepare(&mut command));
        // Whoever kills tenon means the command.
        let end_with_tenon = || Ok(rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?);
        // SAFETY: the closure makes one system call, which is allowed between `fork` and `execve`.
        unsafe { command.pre_exec(end_with_tenon) };
        command
    }

    pub fn run(&self, console: &mut Console, tracer: &mut Tracer) -> Result<Launched, RunError> {
        let mut command = self.command();
        console.connect(&mut command).map_err(broken)?;
        // An orphan stays tenon's descendant this way, and only those can be read under the usual rules for ptrace.
        let _ = rustix::process::set_child_subreaper(Some(rustix::process::getpid()));
        let ((listener, listeners), (child, children)) = (mpsc::channel(), mpsc::channel());
        let ((started, bell), (release, released)) = (io::pipe().map_err(broken)?, mpsc::channel());
        let (extra, mut clock) = (tracer.extra_calls(), Clock::start(self.job.timeout));
        let work = move || start(command, extra, Told { listener, child }, bell, released);
        let starter = std::thread::Builder::new().spawn(work).map_err(broken)?;
        let listener = listeners.recv().map_err(|_| broken(Errno::SRCH))?;
        let listener = listener.inspect_err(|cause| tracer.give_up(&format!("it could not be traced: {cause}")));
        let mut attendant = Attendant { listener: listener.ok().map(Listener::new), console, tracer };

        attendant.until(&[started.as_fd()], None).map_err(broken)?;
        let end = match children.recv().map_err(|_| broken(Errno::SRCH))? {
            Ok(child) => self.wait(child, &mut attendant, &mut clock),
            Err(cause) => {
                attendant.console.say(&format!("cannot run {}: {cause}", self.job.command[0]));
                Ok(End::Exit(if cause.kind() == io::ErrorKind::NotFound { 127 } else { 126 }))
            }
        };
        let elapsed = clock.elapsed();
        // The thread has the filter too, and may make a traced call as it ends.
        drop((release, starter));
        // On older kernels, a process has its filter until it is reaped.
        for _ in 0..5 {
            attendant.tracer.reap_orphans();
            attendant.until(&[], Some(GRACE / 5)).map_err(broken)?;
        }
        let began = Instant::now();
        while began.elapsed() < GRACE && attendant.console.take() {}
        if let Some(listener) = &attendant.listener {
            attendant.tracer.give_up("it left a process running");
            relay::answer_calls(listener.as_fd());
        }
        Ok(Launched { end: end?, elapsed })
    }

    fn wait(&self, mut child: Child, attendant: &mut Attendant, clock: &mut Clock) -> Result<End, RunError> {
        let pid = Pid::from_child(&child);
        let passed = (self.job.has_console() && self.settings.prepare.is_some()).then(|| PassedSignals::to(&child));
        let handle = rustix::process::pidfd_open(pid, PidfdFlags::empty()).map_err(broken)?;
        let (ended, cancelled) = (handle.as_fd(), self.cancel.bell().map_err(broken)?);
        // Either may have ended by itself just now, which is as good.
        let send = |signal| match self.job.has_console() {
            true => _ = rustix::process::kill_process(pid, signal),
            false => _ = rustix::process::kill_process_group(pid, signal),
        };
        let mut has_timed_out = false;
        while self.cancel.check().is_ok() && !has_timed_out {
            match attendant.until(&[ended, cancelled], clock.longest_wait()).map_err(broken)? {
                Some(_) => break,
                None => has_timed_out = clock.has_run_out(),
            }
        }
        // Ninja and CTest wait for all that hold the command's output.
        let waits_for_output = self.job.in_place && !self.job.has_console();
        while waits_for_output && self.cancel.check().is_ok() && !has_timed_out {
            let has_printed = attendant.console.take();
            if attendant.console.open_ends().next().is_none() {
                break;
            }
            attendant.until(&[cancelled], Some(if has_printed { GRACE / 500 } else { GRACE / 5 })).map_err(broken)?;
            has_timed_out = clock.has_run_out();
        }
        if has_timed_out || self.cancel.check().is_err() {
            // A compiler removes its half-written output when it is asked to end.
            send(Signal::TERM);
            attendant.until(&[ended], Some(10 * GRACE)).map_err(broken)?;
            send(Signal::KILL);
        }
        drop(passed);
        let status = child.wait().ok();
        self.cancel.check()?;
        if WAS_SIGNALLED.load(Ordering::SeqCst) {
            attendant.tracer.give_up("it was sent a signal");
        }
        Ok(match status.and_then(|status| status.code()) {
            _ if has_timed_out => End::TimedOut,
            Some(code) => End::Exit(code),
            None => End::Signal(status.and_then(|status| status.signal()).unwrap_or(libc::SIGKILL)),
        })
    }
}
