//! tenon's end of one worker: starting it, and attending to a command while it runs.

use std::io;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::{PoisonError, RwLock};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::cancel::Cancel;
use super::capture::Capture;
use super::protocol::{self, Ready, Reply, Request, Setup};
use super::trace::{self, Listener, Tracer};
use crate::action::isolation::Refusal;
use crate::action::job::RunError;

/// Read-locked while a worker starts. Until its `execve`, the new process has a copy of each of our descriptors, and
/// a program that another slot has just written cannot be run while one of them is open (ETXTBSY).
static STARTING: RwLock<()> = RwLock::new(());

/// Returns once no new worker can hold a descriptor that was closed before the call.
pub fn await_starts() {
    drop(STARTING.write().unwrap_or_else(PoisonError::into_inner));
}

pub struct Connection {
    socket: UnixStream,
    listener: Option<Listener>,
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
        Connection::try_start(setup).map_err(|cause| broken("start the sandbox", cause))
    }

    fn try_start(setup: &Setup) -> io::Result<Result<Connection, Refusal>> {
        let _starting = STARTING.read().unwrap_or_else(PoisonError::into_inner);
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
        let mut connection = Connection { socket, listener: None, pipes, _keeper: Keeper(keeper) };
        protocol::send(&connection.socket, setup, setup.interactive.then(rustix::stdio::stdin))?;
        for pipe in &connection.pipes {
            rustix::fs::fcntl_setfl(pipe, rustix::fs::OFlags::NONBLOCK)?;
        }
        let listener = match protocol::receive(&connection.socket)? {
            Some((Ready(None), listener)) => listener,
            Some((Ready(Some(refusal)), _)) => return Ok(Err(refusal)),
            // Some seccomp policies kill instead of refusing.
            None => return Ok(Err(Refusal::Level("the worker was killed while setting up".into()))),
        };
        if setup.isolation.traced() {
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

    /// Runs the command, answering its calls and taking its output. Unless there is a reply that does not say
    /// `leaving`, the worker has ended.
    pub fn run(
        &self,
        request: &Request,
        tracer: &mut Tracer,
        captures: &mut [Capture; 2],
        timeout: Option<Duration>,
        cancel: &Cancel,
    ) -> Result<Ending, RunError> {
        let bell = cancel.bell().map_err(|cause| broken("run an action", cause))?;
        cancel.check()?;
        let mut deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        if protocol::send(&self.socket, request, None).is_err() {
            return Ok(Ending::Lost);
        }
        let mut sources = vec![(Source::Socket, self.socket.as_fd()), (Source::Cancel, bell)];
        sources.extend(self.listener.iter().map(|listener| (Source::Calls(listener), listener.as_fd())));
        sources.extend(self.pipes.iter().enumerate().map(|(number, pipe)| (Source::Output(number), pipe.as_fd())));
        let (mut ending, mut done) = (Ending::Lost, false);
        while !done {
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            if left == Some(Duration::ZERO) {
                (ending, deadline) = (Ending::TimedOut, None);
                self.dismiss();
                continue;
            }
            let events = wait_for(&sources, left).map_err(|cause| broken("wait for an action", cause))?;
            for at in (0..sources.len()).rev().filter(|at| !events[*at].is_empty()) {
                match sources[at] {
                    (Source::Socket, _) => match protocol::receive::<Reply>(&self.socket) {
                        Ok(Some(_)) if matches!(ending, Ending::TimedOut) => {}
                        Ok(Some((reply, _))) => {
                            (ending, deadline, done) = (Ending::Replied(reply), None, reply.leaving == 0)
                        }
                        Ok(None) => done = true,
                        Err(cause) => return Err(broken("hear from the sandbox", cause)),
                    },
                    (Source::Cancel, _) => return Err(RunError::Cancelled),
                    _ if !events[at].contains(PollFlags::IN) => _ = sources.remove(at),
                    (Source::Calls(listener), _) => {
                        tracer.answer(listener).map_err(|cause| broken("trace an action", cause))?
                    }
                    (Source::Output(number), pipe) => _ = captures[number].take(pipe)?,
                }
            }
        }
        for (capture, pipe) in captures.iter_mut().zip(&self.pipes) {
            while capture.take(pipe.as_fd())? {}
        }
        match ending {
            Ending::Replied(Reply { spawn_error: errno @ 1.., .. }) => {
                Err(broken("start an action", Errno::from_raw_os_error(errno)))
            }
            ending => Ok(ending),
        }
    }
}

#[derive(Clone, Copy)]
enum Source<'a> {
    Socket,
    Cancel,
    Calls(&'a Listener),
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
