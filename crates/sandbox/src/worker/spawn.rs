//! Starting one command and waiting for it.

use std::ffi::{CString, c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, FromRawFd, OwnedFd};
use std::{io, ptr};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::{Errno, retry_on_intr};
use rustix::process::{Signal, WaitOptions, wait};
use rustix::thread::{CapabilitySet, CapabilitySets};

use super::{Level, Reply, Request, Setup, checked, landlock};

/// For the few calls between `clone` and `execve`.
const STACK: usize = 64 << 10;

fn signal_set(fill: unsafe extern "C" fn(*mut libc::sigset_t) -> c_int) -> libc::sigset_t {
    let mut set = MaybeUninit::zeroed();
    // SAFETY: `fill` is `sigemptyset` or `sigfillset`, and a zeroed set is initialised already.
    unsafe {
        fill(set.as_mut_ptr());
        set.assume_init()
    }
}

fn block_only(signals: &libc::sigset_t) {
    // SAFETY: the set is valid, and the old one is not asked for.
    unsafe { libc::sigprocmask(libc::SIG_SETMASK, signals, ptr::null_mut()) };
}

/// Drops the descriptors and ignored signals that came from tenon's caller, and blocks all signals.
pub fn forget_caller() {
    block_only(&signal_set(libc::sigfillset));
    // The kernel's `struct sigaction`, all zero for the default. The C library refuses to reset its own signals.
    let default = [0u64; 4];
    for signal in 1..=64 {
        // SAFETY: the structure is large enough, and no code of ours relies on a handler.
        unsafe { libc::syscall(libc::SYS_rt_sigaction, signal, &default, ptr::null::<u8>(), size_of::<u64>()) };
    }
    // SAFETY: this runs first in the process, so nothing owns a descriptor above 2.
    if unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) } != 0 {
        let open = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
        let open: Vec<c_int> = open.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
        for descriptor in open.into_iter().filter(|descriptor| *descriptor > 2) {
            // SAFETY: as above. The listing's own descriptor is closed already, which is a harmless error.
            unsafe { libc::close(descriptor) };
        }
    }
}

/// Whether this process is in the foreground of the terminal on its stdout. Ask before entering a PID namespace.
pub fn has_terminal() -> bool {
    rustix::termios::tcgetpgrp(rustix::stdio::stdout()) == Ok(rustix::process::getpgrp())
}

pub struct Spawner {
    level: Level,
    interactive: bool,
    takes_terminal: bool,
    ruleset: Option<OwnedFd>,
    last_pid: Option<OwnedFd>,
    /// Readable when a child has ended.
    endings: OwnedFd,
    stack: Vec<u128>,
}

/// Shared with the child until it calls `execve`.
struct Launch<'a> {
    spawner: &'a Spawner,
    request: &'a Request,
    /// `/bin/sh`, and then the arguments: one more word in front, for a script without `#!`.
    arguments: Vec<*const c_char>,
    env: Vec<*const c_char>,
    reply: Reply,
}

impl Spawner {
    pub fn new(
        setup: &Setup,
        takes_terminal: bool,
        ruleset: Option<OwnedFd>,
        last_pid: Option<OwnedFd>,
    ) -> io::Result<Spawner> {
        let mut signals = signal_set(libc::sigemptyset);
        // SAFETY: the set is valid, and the descriptor is new and has no other owner.
        let endings = unsafe {
            libc::sigaddset(&mut signals, libc::SIGCHLD);
            OwnedFd::from_raw_fd(checked(libc::signalfd(-1, &signals, libc::SFD_CLOEXEC))? as c_int)
        };
        let (level, interactive) = (setup.level, setup.interactive);
        Ok(Spawner {
            level,
            interactive,
            takes_terminal,
            ruleset,
            last_pid,
            endings,
            stack: Vec::with_capacity(STACK / 16),
        })
    }

    /// Runs the command until its first process ends; or gives `None` as soon as `socket` closes.
    pub fn run(&mut self, request: &Request, socket: BorrowedFd) -> io::Result<Option<Reply>> {
        if let Some(last_pid) = &self.last_pid {
            // So that `$$` does not depend on what the slot ran before. Nothing else relies on it.
            let _ = rustix::io::pwrite(last_pid, b"1", 0);
        }
        let (child, mut reply) = self.start(request)?;
        let mut status = None;
        loop {
            let mut events = [PollFd::new(&self.endings, PollFlags::IN), PollFd::new(&socket, PollFlags::IN)];
            retry_on_intr(|| poll(&mut events, None))?;
            if !events[1].revents().is_empty() {
                return Ok(None);
            }
            rustix::io::read(&self.endings, &mut [0; size_of::<libc::signalfd_siginfo>()])?;
            // Every orphan becomes our child, so with no child left there is no descendant either.
            let others_live = loop {
                match wait(WaitOptions::NOHANG) {
                    Ok(Some((pid, ended))) if pid.as_raw_pid() == child => status = Some(ended.as_raw()),
                    Ok(Some(_)) => {}
                    other => break other.err() != Some(Errno::CHILD),
                }
            };
            if let Some(status) = status {
                (reply.status, reply.leaving) = (status, others_live.into());
                return Ok(Some(reply));
            }
        }
    }

    fn start(&mut self, request: &Request) -> io::Result<(i32, Reply)> {
        let pointers =
            |texts: &[CString]| texts.iter().map(|text| text.as_ptr()).chain([ptr::null()]).collect::<Vec<_>>();
        let top = self.stack.spare_capacity_mut().as_mut_ptr_range().end;
        let arguments = [vec![c"/bin/sh".as_ptr()], pointers(&request.arguments)].concat();
        let mut launch =
            Launch { spawner: self, request, arguments, env: pointers(&request.env), reply: Reply::default() };
        let flags = libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD;
        // SAFETY: this process has one thread, which sleeps until the child has called `execve` or ended. Meanwhile
        // the child alone uses `launch` and the stack, and no signal handler can run, as there is none.
        let child = checked(unsafe { libc::clone(child_main, top.cast(), flags, (&raw mut launch).cast()) })?;
        Ok((child as i32, launch.reply))
    }
}

extern "C" fn child_main(launch: *mut c_void) -> c_int {
    // SAFETY: `Spawner::start` passes its `Launch`, and does not touch it meanwhile.
    let launch = unsafe { &mut *launch.cast::<Launch>() };
    match launch.prepare() {
        Ok(()) => launch.reply.exec_error = launch.execute(),
        Err(error) => launch.reply.spawn_error = error.raw_os_error().unwrap_or(libc::EIO),
    }
    127
}

impl Launch<'_> {
    fn prepare(&self) -> io::Result<()> {
        let spawner = self.spawner;
        rustix::process::chdir(self.request.cwd.as_c_str())?;
        let stdin = rustix::stdio::stdin();
        if !spawner.interactive {
            // `kill 0` must not reach the worker.
            rustix::process::setpgid(None, None)?;
            // The descriptors are those of the last action, which may have made them non-blocking.
            for standard in [stdin, rustix::stdio::stdout(), rustix::stdio::stderr()] {
                rustix::fs::fcntl_setfl(standard, rustix::fs::OFlags::empty())?;
            }
        } else if spawner.takes_terminal {
            // A shell needs a foreground group that it can name, and tenon's has no id in here.
            if rustix::termios::tcsetpgrp(stdin, rustix::process::getpid()).is_ok() {
                rustix::process::setpgid(None, None)?;
                // SAFETY: no handler is installed. Stopped, the command would keep the terminal for ever.
                unsafe { libc::signal(libc::SIGTSTP, libc::SIG_IGN) };
            }
        }
        if spawner.level != Level::Namespaces {
            rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
        }
        if matches!(spawner.level, Level::Plain | Level::Landlock) {
            // With `no_new_privs`, not even root gets them back.
            let none = CapabilitySet::empty();
            rustix::thread::set_capabilities(
                None,
                CapabilitySets { effective: none, permitted: none, inheritable: none },
            )?;
        }
        spawner.ruleset.as_ref().map_or(Ok(()), landlock::restrict)?;
        block_only(&signal_set(libc::sigemptyset));
        Ok(())
    }

    /// Searches as `execvp` does. Returns only on failure, with the error number.
    fn execute(&mut self) -> c_int {
        let execve = |path: *const c_char, arguments: &[*const c_char]| {
            // SAFETY: both lists end in a null pointer, and their strings live in the request.
            unsafe { libc::execve(path, arguments.as_ptr(), self.env.as_ptr()) };
            io::Error::last_os_error().raw_os_error().unwrap_or(libc::EIO)
        };
        let mut failure = libc::ENOENT;
        for candidate in &self.request.candidates {
            match execve(candidate.as_ptr(), &self.arguments[1..]) {
                libc::ENOENT | libc::ENOTDIR | libc::ELOOP => {}
                libc::EACCES => failure = libc::EACCES,
                libc::ENOEXEC => {
                    self.arguments[1] = candidate.as_ptr();
                    return execve(self.arguments[0], &self.arguments);
                }
                other => return other,
            }
        }
        failure
    }
}
