//! The processes that outlive tenon for the sake of what a command has left running, such as a daemon.
//!
//! Such a process keeps the seccomp filter, and its traced calls would fail with nobody to answer them. It may also
//! still print. A relay is this same program under another name, and ends when the last such process has.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode, Stdio};

use rustix::event::{PollFd, PollFlags, poll};

use crate::trace::listener::{Answer, Listener};

const FOR_CALLS: &str = "tenon-relay-calls";
const FOR_OUTPUT: &str = "tenon-relay-output";

fn start(name: &str, stdin: OwnedFd, stdout: Stdio) {
    let mut command = Command::new("/proc/self/exe");
    command.arg0(name).env_clear().current_dir("/").process_group(0).stdin(stdin).stdout(stdout).stderr(Stdio::null());
    // If no process can be started, nothing more can be done for the one that was left.
    let _ = command.spawn();
}

/// Has every further call that waits at `listener` go on.
pub fn answer_calls(listener: BorrowedFd) {
    listener.try_clone_to_owned().into_iter().for_each(|listener| start(FOR_CALLS, listener, Stdio::null()));
}

/// Has all that is still written to `channel` passed on to `caller`, or else thrown away.
pub fn copy_output(channel: OwnedFd, caller: Option<BorrowedFd>) {
    let stdout = caller.and_then(|caller| caller.try_clone_to_owned().ok()).map_or_else(Stdio::null, Stdio::from);
    start(FOR_OUTPUT, channel, stdout);
}

/// Takes over if this process was started as a relay.
pub fn relay_main() -> Option<ExitCode> {
    let serve = match std::env::args_os().next()?.to_str()? {
        FOR_CALLS => serve_calls,
        FOR_OUTPUT => serve_output,
        _ => return None,
    };
    crate::worker::spawn::forget_caller();
    Some(if serve().is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn serve_calls() -> io::Result<()> {
    let listener = Listener::new(io::stdin().as_fd().try_clone_to_owned()?);
    loop {
        let mut events = [PollFd::new(&listener, PollFlags::IN)];
        rustix::io::retry_on_intr(|| poll(&mut events, None))?;
        if !events[0].revents().contains(PollFlags::IN) {
            return Ok(());
        }
        if let Some(notification) = listener.receive()?.and_then(|stop| stop.notification) {
            notification.answer(Answer::Continue)?;
        }
    }
}

fn serve_output() -> io::Result<()> {
    let as_file = |stream: BorrowedFd| stream.try_clone_to_owned().map(std::fs::File::from);
    rustix::fs::fcntl_setfl(rustix::stdio::stdin(), rustix::fs::OFlags::empty())?;
    io::copy(&mut as_file(rustix::stdio::stdin())?, &mut as_file(rustix::stdio::stdout())?).map(drop)
}
