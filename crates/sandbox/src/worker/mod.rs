//! The worker: a small process that sits inside the sandbox and starts one action after another.
//!
//! The process that tenon starts is the *keeper*. It forks the worker and waits for it. Under namespaces the worker
//! is PID 1, so when it ends the kernel kills whatever is left; otherwise the leftovers fall to the keeper, which
//! kills them. Both hold the socket, so tenon knows that no process of an action lives once the socket closes.
//! That is the one way to end things: after a timeout, on Ctrl-C, when tenon is killed, and when an action leaves
//! a process behind, the worker just exits.

mod keeper;
mod landlock;
mod mounts;
mod namespaces;
pub mod spawn;

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{Mode, OFlags};

use self::namespaces::Caller;
use self::spawn::Spawner;
use super::place;
use super::protocol::{self, Ready, Reply, Request, Setup};
use super::trace::filter::{self, Tracing};
use tenon_action::isolation::{Level, Refusal};

static MAIN_WAS_CALLED: AtomicBool = AtomicBool::new(false);

/// Whether this program calls [`worker_main`], so that starting it again gives a worker.
pub fn is_part_of_this_program() -> bool {
    MAIN_WAS_CALLED.load(Ordering::Relaxed)
}

/// Takes over if this process was started as a worker.
pub fn worker_main() -> Option<ExitCode> {
    MAIN_WAS_CALLED.store(true, Ordering::Relaxed);
    if std::env::args_os().next()? != protocol::WORKER {
        return None;
    }
    // There is no one to tell about an error here: tenon sees the socket close.
    Some(if work().is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// The result of a system call that returns -1 on failure.
fn checked(result: impl Into<i64>) -> io::Result<i64> {
    match result.into() {
        -1 => Err(io::Error::last_os_error()),
        value => Ok(value),
    }
}

trait Step<T> {
    /// Names the step of the set-up that failed.
    fn step(self, name: impl std::fmt::Display) -> Result<T, Refusal>;
}

impl<T, E: Into<io::Error>> Step<T> for Result<T, E> {
    fn step(self, name: impl std::fmt::Display) -> Result<T, Refusal> {
        self.map_err(|cause| Refusal::Level(format!("{name}: {}", cause.into())))
    }
}

fn work() -> io::Result<()> {
    spawn::forget_caller();
    rustix::thread::set_name(c"tenon-sandbox")?;
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let Some((setup, stdin)) = protocol::receive::<Setup>(&socket)? else { return Ok(()) };
    let Prepared { mut spawner, listener, pid } = match prepare(&setup, stdin) {
        Ok(prepared) => prepared,
        Err(refusal) => return protocol::send(&socket, &Ready::Refused(refusal), None),
    };
    protocol::send(&socket, &Ready::Started { pid }, listener.as_ref().map(AsFd::as_fd))?;
    if let Some(listener) = listener {
        drop(listener);
        // This call lets tenon try out whether it can read and answer one.
        make_traced_call();
    }
    while let Some((request, _)) = protocol::receive::<Request>(&socket)? {
        let renewed = if request.renew { namespaces::renew(&setup) } else { Ok(()) };
        let reply = match renewed.and_then(|()| spawner.run(&request, socket.as_fd())) {
            Ok(Some(reply)) => reply,
            Ok(None) => break,
            Err(error) => {
                Reply { spawn_error: error.raw_os_error().unwrap_or(libc::EIO), leaving: 1, ..Reply::default() }
            }
        };
        // tenon sees from the number of this call whether a signal withdrew the action's last one.
        make_traced_call();
        protocol::send(&socket, &reply, None)?;
        if reply.leaving != 0 {
            break;
        }
    }
    Ok(())
}

fn make_traced_call() {
    // The answer is of no interest.
    let _ = rustix::fs::access(c"/", rustix::fs::Access::EXISTS);
}

struct Prepared {
    spawner: Spawner,
    listener: Option<OwnedFd>,
    /// The worker's id in tenon's namespace, or 0 if that was not needed or cannot be told.
    pid: i32,
}

/// Returns in the worker only.
fn prepare(setup: &Setup, stdin: Option<OwnedFd>) -> Result<Prepared, Refusal> {
    let (level, caller) = (setup.level, Caller::current());
    if !setup.interactive {
        // Away from the terminal, and from signals for tenon's process group.
        rustix::process::setsid().step("setsid")?;
    }
    let takes_terminal = setup.interactive && spawn::has_terminal();
    rustix::process::umask(Mode::from_raw_mode(0o022));
    if level == Level::Namespaces {
        namespaces::enter(setup)?;
    }
    keeper::fork_worker().step("fork")?;
    // Until the mounts are made, /proc is still tenon's.
    let own_id = || std::fs::read_link("/proc/self").ok()?.to_str()?.parse().ok();
    let pid = (setup.tracing == Tracing::Ptrace).then(own_id).flatten().unwrap_or(0);
    let (mut last_pid, mut ruleset) = (None, None);
    match level {
        Level::Namespaces => last_pid = namespaces::set_up(setup, caller)?,
        Level::Landlock => ruleset = Some(landlock::ruleset(setup)?),
        Level::Plain | Level::Off => {}
    }
    if level != Level::Namespaces {
        place::make_room();
        if let Some(slot) = setup.action.parent().filter(|_| setup.tracing != Tracing::Notify) {
            place::hand_down(slot);
        }
    }
    let null = || rustix::fs::open(c"/dev/null", OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty());
    let stdin = stdin.map_or_else(null, Ok).step("open /dev/null")?;
    // SAFETY: descriptor 0 is the socket, which is used through a copy only.
    checked(unsafe { libc::dup2(stdin.as_raw_fd(), 0) }).step("dup2")?;
    let spawner = Spawner::new(setup, takes_terminal, ruleset, last_pid).step("signalfd")?;
    if level == Level::Off {
        return Ok(Prepared { spawner, listener: None, pid });
    }
    rustix::thread::set_no_new_privs(true).step("no_new_privs")?;
    let listener = match filter::install(setup.tracing, level == Level::Namespaces) {
        Err(error) if setup.tracing != Tracing::Off => return Err(Refusal::Tracing(format!("seccomp: {error}"))),
        // Without tracing the filter only withholds the keyrings, which is not worth refusing to build.
        installed => installed.unwrap_or(None),
    };
    Ok(Prepared { spawner, listener, pid })
}
