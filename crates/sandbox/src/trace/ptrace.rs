//! Following an action with `ptrace`, for when signals disturb the usual way.
//!
//! A signal that arrives during a `ptrace` stop waits until the call has returned, so no call fails because of it.
//! This is not the usual way because it is slower, and leaves no room for the action's own debuggers and sanitizers.

use std::io;

use libc::c_int;
use rustix::process::{Pid, WaitOptions};

use super::listener::Stop;
use super::process::Process;

/// Makes one of the requests that take two plain numbers.
pub fn request(request: libc::c_uint, process: Process, data: c_int) -> io::Result<()> {
    // SAFETY: the callers' requests take no pointer, and ignore the address.
    match unsafe { libc::ptrace(request as _, process.0, 0usize, data as usize) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// Why a traced thread has stopped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Event {
    Ended,
    /// The filter holds one of its calls.
    Filtered,
    /// It is entering or leaving a call, as `PTRACE_SYSCALL` asked.
    Syscall,
    /// It is about to get this signal.
    Signal(c_int),
    /// Job control has stopped its process.
    Suspended,
    /// It is new, has started another, or was interrupted by the tracer.
    Paused,
}

/// Waits for an event of `process`, or of any thread that the calling thread traces.
pub fn wait(process: Option<Process>) -> io::Result<(Process, Event)> {
    let options = WaitOptions::from_bits_retain((libc::__WALL | libc::__WNOTHREAD) as u32);
    let waited = rustix::io::retry_on_intr(|| match process.and_then(|process| Pid::from_raw(process.0)) {
        Some(pid) => rustix::process::waitpid(Some(pid), options),
        None => rustix::process::wait(options),
    });
    let (pid, status) = waited?.ok_or(rustix::io::Errno::CHILD)?;
    let status = status.as_raw();
    let (signal, ptrace_event) = (libc::WSTOPSIG(status), status >> 16);
    let event = match ptrace_event {
        _ if !libc::WIFSTOPPED(status) => Event::Ended,
        0 if signal == libc::SIGTRAP | 0x80 => Event::Syscall,
        0 => Event::Signal(signal),
        libc::PTRACE_EVENT_SECCOMP => Event::Filtered,
        libc::PTRACE_EVENT_STOP if signal != libc::SIGTRAP => Event::Suspended,
        _ => Event::Paused,
    };
    Ok((Process(pid.as_raw_pid()), event))
}

/// Makes the calling thread the tracer of `worker` and of all that it starts.
pub fn attach(worker: Process) -> io::Result<()> {
    let children = libc::PTRACE_O_TRACEFORK | libc::PTRACE_O_TRACEVFORK | libc::PTRACE_O_TRACECLONE;
    request(libc::PTRACE_SEIZE as _, worker, children | libc::PTRACE_O_TRACESECCOMP | libc::PTRACE_O_EXITKILL)
}

/// Shows `look` each call that the filter holds, until no traced process is left.
pub fn follow(mut look: impl FnMut(&Stop)) {
    while let Ok((process, event)) = wait(None) {
        let (resume, signal) = match event {
            Event::Ended => continue,
            Event::Suspended => (libc::PTRACE_LISTEN as libc::c_uint, 0),
            Event::Signal(signal) => (libc::PTRACE_CONT as _, signal),
            Event::Filtered | Event::Syscall | Event::Paused => (libc::PTRACE_CONT as _, 0),
        };
        if event == Event::Filtered
            && let Some(data) = held_call(process)
        {
            look(&Stop { process, data, notification: None });
        }
        // This fails only if the thread was killed meanwhile.
        let _ = request(resume, process, signal);
    }
}

/// The call at which the filter has stopped `process`, unless that was killed meanwhile.
fn held_call(process: Process) -> Option<libc::seccomp_data> {
    const GET_SYSCALL_INFO: libc::c_uint = 0x420e;
    /// The kernel's `ptrace_syscall_info`, as it is at a seccomp stop.
    #[derive(Default)]
    #[repr(C)]
    struct Info {
        kind: u32,
        arch: u32,
        instruction_pointer: u64,
        stack_pointer: u64,
        number: u64,
        args: [u64; 6],
    }
    let mut info = Info::default();
    // SAFETY: the kernel writes no more than the given size, and any bytes are a valid `Info`.
    let result = unsafe { libc::ptrace(GET_SYSCALL_INFO as _, process.0, size_of::<Info>(), &raw mut info) };
    let Info { arch, instruction_pointer, number, args, .. } = info;
    (result > 0).then_some(libc::seccomp_data { nr: number as i32, arch, instruction_pointer, args })
}
