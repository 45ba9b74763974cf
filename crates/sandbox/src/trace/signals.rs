//! Telling whether a signal may have made a traced call fail.
//!
//! A call that waits for tenon can be interrupted, although a plain `stat` never is. Unless the signal's handler has
//! `SA_RESTART`, the program gets EINTR, which it may well take for "not found". The kernel shows that some call was
//! withdrawn, but not whose or why. Most withdrawals are harmless restarts, so this keeps track of whether a harmful
//! one has become possible.

use std::io;
use std::time::{Duration, Instant};

use foldhash::HashSet;

use super::calls::SignalCall;
use super::listener::Stop;
use super::process::{Process, status_field};

#[derive(Default)]
pub struct Signals {
    /// The processes that run a shell.
    shells: HashSet<Process>,
    /// Whether a signal that may reach a handler without `SA_RESTART` can come at any moment.
    can_come: bool,
    /// Whether a timer's signal may reach such a handler. Many programs, such as `sort`, catch that signal only to
    /// clean up, so this counts only once a timer is due.
    timers_are_handled: bool,
    first_timer: Option<Instant>,
}

impl Signals {
    /// Whether a call that is withdrawn now may fail with EINTR.
    pub fn can_fail_calls(&self) -> bool {
        self.can_come || self.timers_are_handled && self.first_timer.is_some_and(|due| due <= Instant::now())
    }

    pub fn runs_shell(&mut self, process: Process) {
        self.shells.insert(process);
    }

    pub fn runs_other_program(&mut self, process: Process) {
        self.shells.remove(&process);
    }

    pub fn look(&mut self, stop: &Stop, call: SignalCall) -> io::Result<()> {
        match call {
            SignalCall::Handle { action: 0, .. } => {}
            SignalCall::Handle { signal, action } => self.look_at_handler(stop, signal, action)?,
            SignalCall::Send { signal, receiver } => {
                self.can_come = self.can_come || receiver.is_none_or(|id| is_caught(stop.process, id, signal));
            }
            SignalCall::Subscribe => self.can_come = true,
            SignalCall::Alarm(seconds) => self.timer_in(seconds),
            SignalCall::SetTimer(address) => {
                // Two `timespec`s: the interval, and then the time until the first signal. Zero stops the timer.
                let seconds = stop.process.read_number(address.wrapping_add(16))?;
                if seconds != 0 || stop.process.read_number(address.wrapping_add(24))? != 0 {
                    self.timer_in(seconds);
                }
            }
            SignalCall::CreateTimer { clock, event } => {
                // It may send any signal, whose handler is not known.
                self.timers_are_handled |= event != 0;
                // With several threads, a clock of processor time runs quicker than the one on the wall.
                if clock > libc::CLOCK_MONOTONIC as u32 {
                    self.timer_in(0);
                }
            }
        }
        Ok(())
    }

    fn timer_in(&mut self, seconds: u64) {
        let due = Instant::now().checked_add(Duration::from_secs(seconds));
        self.first_timer = self.first_timer.into_iter().chain(due).min();
    }

    /// Beside busy background jobs, dash gets EINTR in 3 % of its calls, and would have to run twice each time. Shells
    /// wait for children in `sigsuspend` or `wait`, so `SA_RESTART` changes nothing else for them, and is added to
    /// their handler of SIGCHLD. Another program may depend on its absence.
    fn look_at_handler(&mut self, stop: &Stop, signal: i32, action: u64) -> io::Result<()> {
        const RESTART: u64 = libc::SA_RESTART as u64;
        // The kernel's structure starts with the function, and then the flags.
        let mut start = [0u64; 2];
        stop.process.read(action, bytemuck::bytes_of_mut(&mut start))?;
        let [function, flags] = start;
        if flags & RESTART != 0 || function <= libc::SIG_IGN as u64 {
            return Ok(());
        }
        match signal {
            libc::SIGCHLD if self.shells.contains(&stop.process) => {
                stop.write(action.wrapping_add(8), &(flags | RESTART).to_ne_bytes())?
            }
            libc::SIGCHLD | libc::SIGURG => self.can_come = true,
            _ => self.timers_are_handled = true,
        }
        Ok(())
    }
}

/// Whether the process that `sender` knows as `receiver` may run a handler because of `signal`.
pub fn is_caught(sender: Process, receiver: i32, signal: i32) -> bool {
    // When a stopped process is orphaned, the kernel sends it further signals.
    if matches!(signal, libc::SIGSTOP | libc::SIGTSTP | libc::SIGTTIN | libc::SIGTTOU) {
        return true;
    }
    let status = std::fs::read(sender.folder().join(format!("root/proc/{receiver}/status"))).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    // A signal that is blocked now is delivered when it is unblocked, which is in no traced call.
    let caught = status_field(&status, "SigCgt").and_then(|mask| u64::from_str_radix(mask, 16).ok());
    caught.is_none_or(|caught| caught.checked_shr((signal - 1) as u32).is_some_and(|bits| bits & 1 != 0))
}
