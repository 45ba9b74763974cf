//! tenon's end of one worker: starting it, and attending to a command while it runs.

use std::io;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::{PoisonError, RwLock};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::cancel::Cancel;
use super::capture::Capture;
use super::clock::Clock;
use super::protocol::{self, Ready, Reply, Request, Setup};
use super::trace::filter::Tracing;
use super::trace::{self, Listener, Process, Tracer, ptrace};
use tenon_action::isolation::Refusal;
use tenon_action::job::RunError;

/// Read-locked while a process starts. Until its `execve`, the new process has a copy of each of our descriptors, and
/// a program that another slot has just written cannot be run while one of them is open (ETXTBSY).
static STARTING: RwLock<()> = RwLock::new(());

/// Returns once no new process can hold a descriptor that was closed before the call.
pub fn await_starts() {
    drop(STARTING.write().unwrap_or_else(PoisonError::into_inner));
}

/// Runs `start`, which starts a process.
pub fn while_starting<T>(start: impl FnOnce() -> T) -> T {
    let _starting = STARTING.read().unwrap_or_else(PoisonError::into_inner);
    start()
}

pub struct Connection {
    socket: UnixStream,
    listener: Option<Listener>,
    /// The worker, if its actions are to be followed with `ptrace`.
    tracee: Option<Process>,
    /// The actions' stdout and stderr, unless they are the caller's.
    pipes: Vec<OwnedFd>,
    /// Last, so that it is waited for after the others are closed.
    _keeper: Keeper,
}

struct Keeper(Child);

impl Drop for Keeper {
    fn drop(&mut self) {
        // An error means that it has been reaped already.
        let _ = self.0.wait();
    }
}

/// How a command came to its end. In each case all its processes are gone.
pub enum Ending {
    Replied(Reply),
    TimedOut,
    /// The worker was killed.
    Lost,
    /// The tracer found that the run cannot be used.
    Abandoned,
    /// The machine refuses `ptrace`, so the command was not started.
    NotTraceable,
}

fn broken(doing: &str, cause: impl Into<io::Error>) -> RunError {
    let cause = cause.into();
    let hint = match cause.raw_os_error() {
        Some(libc::EMFILE) => "; raise `ulimit -n` or lower -j",
        Some(libc::EAGAIN) => "; raise `ulimit -u` or lower -j",
        _ => "",
    };
    RunError::Environment(format!("cannot {doing}: {cause}{hint}"))
}

impl Connection {
    pub fn start(setup: &Setup) -> Result<Result<Connection, Refusal>, RunError> {
        while_starting(|| Connection::try_start(setup)).map_err(|cause| broken("start the sandbox", cause))
    }

    fn try_start(setup: &Setup) -> io::Result<Result<Connection, Refusal>> {
        // A worker is this same program. Another, such as that of the unit tests, would start itself without end.
        if !super::worker::is_part_of_this_program() {
            return Err(io::ErrorKind::Unsupported.into());
        }
        let (socket, theirs) = UnixStream::pair()?;
        let output = || if setup.interactive { Stdio::inherit() } else { Stdio::piped() };
        let mut keeper = Command::new("/proc/self/exe")
            .arg0(protocol::WORKER)
            .env_clear()
            .stdin(OwnedFd::from(theirs))
            .stdout(output())
            .stderr(output())
            .spawn()?;
        let pipes = [keeper.stdout.take().map(OwnedFd::from), keeper.stderr.take().map(OwnedFd::from)];
        let pipes = pipes.into_iter().flatten().collect();
        let mut connection = Connection { socket, listener: None, tracee: None, pipes, _keeper: Keeper(keeper) };
        protocol::send(&connection.socket, setup, setup.interactive.then(rustix::stdio::stdin))?;
        for pipe in &connection.pipes {
            rustix::fs::fcntl_setfl(pipe, rustix::fs::OFlags::NONBLOCK)?;
        }
        let listener = match protocol::receive(&connection.socket)? {
            Some((Ready::Started { pid }, listener)) => {
                connection.tracee = (setup.tracing == Tracing::Ptrace).then_some(Process(pid));
                listener
            }
            Some((Ready::Refused(refusal), _)) => return Ok(Err(refusal)),
            // Some seccomp policies kill instead of refusing.
            None => return Ok(Err(Refusal::Level("the worker was killed while setting up".into()))),
        };
        if setup.tracing == Tracing::Notify {
            // The kernel drops a descriptor for which we have no room.
            let listener = connection.listener.insert(Listener::new(listener.ok_or(Errno::MFILE)?));
            let mut events = [PollFd::new(listener, PollFlags::IN), PollFd::new(&connection.socket, PollFlags::IN)];
            rustix::io::retry_on_intr(|| poll(&mut events, None))?;
            let called = events[0].revents().contains(PollFlags::IN);
            if let Err(error) = if called { trace::try_out(listener) } else { Err(Errno::SRCH.into()) } {
                return Ok(Err(Refusal::Tracing(format!("reading a system call: {error}"))));
            }
        }
        Ok(Ok(connection))
    }

    /// Tells the worker to end, with all that it started.
    pub fn dismiss(&self) {
        // It fails only if the worker has ended already.
        let _ = self.socket.shutdown(Shutdown::Write);
    }

    /// Whether the worker has ended while it had nothing to do, because someone killed it.
    pub fn is_lost(&self) -> bool {
        let mut events = [PollFd::new(&self.socket, PollFlags::IN)];
        poll(&mut events, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
    }

    /// Runs the command, tracing its calls and taking its output. Unless there is a reply that does not say
    /// `leaving`, the worker has ended. Under `ptrace` it always has.
    pub fn run(&self, run: &mut Run, tracer: &mut Tracer) -> Result<Ending, RunError> {
        let Some(worker) = self.tracee else { return self.attend(run, self.listener.as_ref().zip(Some(tracer))) };
        // A thread cannot wait for `ptrace` and for descriptors at once.
        std::thread::scope(|scope| {
            let (tell, attached) = std::sync::mpsc::channel();
            let follow = move || {
                let attachment = ptrace::attach(worker);
                let _ = tell.send(attachment.is_ok());
                ptrace::follow(|stop| _ = tracer.look(stop));
            };
            let follower = std::thread::Builder::new().spawn_scoped(scope, follow);
            follower.map_err(|cause| broken("trace an action", cause))?;
            let ending = if attached.recv() == Ok(true) { self.attend(run, None) } else { Ok(Ending::NotTraceable) };
            self.dismiss();
            ending
        })
    }

    fn attend(&self, run: &mut Run, mut tracing: Option<(&Listener, &mut Tracer)>) -> Result<Ending, RunError> {
        let bell = run.cancel.bell().map_err(|cause| broken("run an action", cause))?;
        run.cancel.check()?;
        if protocol::send(&self.socket, run.request, None).is_err() {
            return Ok(Ending::Lost);
        }
        let mut sources = vec![(Source::Socket, self.socket.as_fd()), (Source::Cancel, bell)];
        sources.extend(self.listener.iter().map(|listener| (Source::Calls, listener.as_fd())));
        sources.extend(self.pipes.iter().enumerate().map(|(number, pipe)| (Source::Output(number), pipe.as_fd())));
        // Once the ending is known, the loop only waits for the processes to be gone.
        let mut ending = None;
        let mut clock = Clock::start(run.timeout);
        let mut done = false;
        while !done {
            let limit = clock.longest_wait().filter(|_| ending.is_none());
            let events = wait_for(&sources, limit).map_err(|cause| broken("wait for an action", cause))?;
            for at in (0..sources.len()).rev().filter(|at| !events[*at].is_empty()) {
                match sources[at] {
                    (Source::Socket, _) => match protocol::receive::<Reply>(&self.socket) {
                        Ok(Some(_)) if ending.is_some() => {}
                        Ok(Some((reply, _))) => (ending, done) = (Some(Ending::Replied(reply)), reply.leaving == 0),
                        Ok(None) => done = true,
                        Err(cause) => return Err(broken("hear from the sandbox", cause)),
                    },
                    (Source::Cancel, _) => return Err(RunError::Cancelled),
                    _ if !events[at].contains(PollFlags::IN) => _ = sources.remove(at),
                    (Source::Calls, _) => {
                        if let Some((listener, tracer)) = &mut tracing {
                            tracer.answer(listener).map_err(|cause| broken("trace an action", cause))?;
                        }
                    }
                    (Source::Output(number), pipe) => _ = run.captures[number].take(pipe)?,
                }
            }
            if ending.is_none() && !done {
                let is_in_vain = tracing.as_ref().is_some_and(|(_, tracer)| tracer.is_in_vain());
                ending =
                    if clock.has_run_out() { Some(Ending::TimedOut) } else { is_in_vain.then_some(Ending::Abandoned) };
                if ending.is_some() {
                    self.dismiss();
                }
            }
        }
        run.elapsed = clock.elapsed();
        for (capture, pipe) in run.captures.iter_mut().zip(&self.pipes) {
            while capture.take(pipe.as_fd())? {}
        }
        match ending {
            Some(Ending::Replied(Reply { spawn_error: errno @ 1.., .. })) => {
                Err(broken("start an action", Errno::from_raw_os_error(errno)))
            }
            ending => Ok(ending.unwrap_or(Ending::Lost)),
        }
    }
}

/// One command for a worker, and what is gathered while it runs.
pub struct Run<'a, 'store> {
    pub request: &'a Request,
    pub timeout: Option<Duration>,
    pub cancel: &'a Cancel,
    /// For stdout and stderr.
    pub captures: &'a mut [Capture<'store>; 2],
    pub elapsed: Duration,
}

#[derive(Clone, Copy)]
enum Source {
    Socket,
    Cancel,
    Calls,
    Output(usize),
}

const MAX_SOURCES: usize = 5;

/// The events of each source, in order.
fn wait_for(sources: &[(Source, BorrowedFd)], limit: Option<Duration>) -> io::Result<[PollFlags; MAX_SOURCES]> {
    let watch = |at: usize| PollFd::from_borrowed_fd(sources.get(at).unwrap_or(&sources[0]).1, PollFlags::IN);
    let mut events: [PollFd; MAX_SOURCES] = std::array::from_fn(watch);
    match poll(&mut events[..sources.len()], limit.and_then(|limit| Timespec::try_from(limit).ok()).as_ref()) {
        Ok(_) | Err(Errno::INTR) => Ok(events.map(|event| event.revents())),
        Err(error) => Err(error.into()),
    }
}
