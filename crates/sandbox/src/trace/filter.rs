//! The seccomp filter that stops an action at each traced call.

use std::io;
use std::os::fd::{FromRawFd, OwnedFd};

use libc::{BPF_JEQ, BPF_JGT, BPF_JSET, c_long, sock_filter};

use super::calls::{self, LAST_KNOWN, NATIVE_ABI, WITHHELD, When};
use super::{likeness, shortcut};

/// Calls of the x32 ABI come with the native tag and this bit in their number.
const X32: u32 = 0x4000_0000;

// Offsets in the kernel's `seccomp_data`. A filter reads 32 bits at a time, and the high half follows the low one.
const NUMBER: u32 = 0;
const ABI: u32 = 4;
const INSTRUCTION: u32 = 8;
const HIGH_HALF: u32 = 4;

const fn argument(position: u32) -> u32 {
    16 + 8 * position
}

/// How tenon learns of the calls of a worker's actions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tracing {
    Off,
    /// The calls arrive as seccomp's notifications, which leave `ptrace` to the action.
    Notify,
    /// The calls stop under `ptrace`, which no signal can interrupt.
    Ptrace,
}

fn instruction(code: u32, constant: u32, skip_if_true: u8, skip_if_false: u8) -> sock_filter {
    sock_filter { code: code as u16, jt: skip_if_true, jf: skip_if_false, k: constant }
}

fn load(offset: u32) -> sock_filter {
    instruction(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, offset, 0, 0)
}

/// Copies the loaded value to the second register, for a later comparison.
fn keep() -> sock_filter {
    instruction(libc::BPF_MISC | libc::BPF_TAX, 0, 0, 0)
}

fn verdict(verdict: u32) -> sock_filter {
    instruction(libc::BPF_RET | libc::BPF_K, verdict, 0, 0)
}

/// Runs `body` if the loaded value passes `test` against `constant`.
fn when(test: u32, constant: u32, body: &[sock_filter]) -> Vec<sock_filter> {
    [&[instruction(libc::BPF_JMP | test | libc::BPF_K, constant, 0, body.len() as u8)], body].concat()
}

/// Runs `body` unless the loaded value equals `constant`.
fn unless_equal(constant: u32, body: &[sock_filter]) -> Vec<sock_filter> {
    [&[instruction(libc::BPF_JMP | BPF_JEQ | libc::BPF_K, constant, body.len() as u8, 0)], body].concat()
}

/// Allows a call that the [`shortcut`] has written to its log. The unused sixth argument of such a call holds the
/// call's own address, with [`shortcut::MARK`] in the high half, so a value left in a register cannot pass elsewhere.
fn allow_if_logged() -> Vec<sock_filter> {
    let same_address = instruction(libc::BPF_JMP | BPF_JEQ | libc::BPF_X, 0, 0, 1);
    let compare = [load(INSTRUCTION), keep(), load(argument(5)), same_address, verdict(libc::SECCOMP_RET_ALLOW)];
    [vec![load(argument(5) + HIGH_HALF)], when(BPF_JEQ, shortcut::MARK, &compare)].concat()
}

/// A call that an action in place stops in, beside the usual ones.
pub struct Extra {
    pub number: c_long,
    /// The position of an argument, and the values for which the call stops. Without these it always does.
    pub only_with: Option<(u32, Vec<i32>)>,
}

fn program(tracing: Tracing, extra: &[Extra]) -> Vec<sock_filter> {
    let allow = verdict(libc::SECCOMP_RET_ALLOW);
    let withhold = verdict(libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32);
    let stop = match tracing {
        Tracing::Off => allow,
        Tracing::Notify => verdict(libc::SECCOMP_RET_USER_NOTIF),
        Tracing::Ptrace => verdict(libc::SECCOMP_RET_TRACE),
    };
    let any_of = |position: u32, values: &[i32], matched, otherwise| -> Vec<sock_filter> {
        let tests = values.iter().flat_map(|value| when(BPF_JEQ, *value as u32, &[matched]));
        [load(argument(position))].into_iter().chain(tests).chain([otherwise]).collect()
    };
    let decide = |number: c_long, condition: When| match condition {
        When::Always if shortcut::can_log(number) => [allow_if_logged(), vec![stop]].concat(),
        When::Always => vec![stop],
        When::OneOf(position, values) => any_of(position, values, stop, allow),
        When::NoneOf(position, values) => any_of(position, values, allow, stop),
        When::HasFlag(position, flag) => {
            [vec![load(argument(position))], when(BPF_JSET, flag as u32, &[stop]), vec![allow]].concat()
        }
        When::NotNull(position) => {
            let half = |offset| [vec![load(argument(position) + offset)], unless_equal(0, &[stop])].concat();
            [half(0), half(HIGH_HALF), vec![allow]].concat()
        }
    };

    let mut program = vec![load(ABI)];
    program.extend(unless_equal(NATIVE_ABI, &[stop]));
    program.push(load(NUMBER));
    program.extend(when(BPF_JSET, X32, &[stop]));
    for Extra { number, only_with } in extra {
        // With another value, the call is judged as if it were not listed here.
        let body =
            only_with.as_ref().map_or(vec![stop], |(position, values)| any_of(*position, values, stop, load(NUMBER)));
        program.extend(when(BPF_JEQ, *number as u32, &body));
    }
    for traced in calls::traced().filter(|_| tracing != Tracing::Off) {
        program.extend(when(BPF_JEQ, traced.number as u32, &decide(traced.number, traced.when)));
    }
    for number in WITHHELD {
        program.extend(when(BPF_JEQ, number as u32, &[withhold]));
    }
    program.extend(when(BPF_JGT, LAST_KNOWN as u32, &[withhold]));
    program.push(allow);
    program
}

/// Filters the calls of this thread and all its future children. Returns the listener, if there is to be one.
pub fn install(tracing: Tracing, has_namespaces: bool) -> io::Result<Option<OwnedFd>> {
    let extra = likeness::extra_calls();
    install_program(program(tracing, if has_namespaces { &[] } else { &extra }), tracing)
}

/// Likewise, for an action in place. Only root can do so and still let programs gain privileges.
pub fn install_in_place(extra: &[Extra]) -> io::Result<OwnedFd> {
    let install = || install_program(program(Tracing::Notify, extra), Tracing::Notify);
    let listener =
        install().or_else(|_| rustix::thread::set_no_new_privs(true).map_err(Into::into).and_then(|()| install()))?;
    listener.ok_or(io::ErrorKind::Unsupported.into())
}

fn install_program(mut program: Vec<sock_filter>, tracing: Tracing) -> io::Result<Option<OwnedFd>> {
    let program = libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
    let install = |flags: libc::c_ulong| {
        // Without SPEC_ALLOW, older kernels turn on costly mitigations for every filtered process.
        let flags = flags | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
        // SAFETY: the program and its instructions outlive the call, which copies them.
        match unsafe { libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &program) } {
            -1 => Err(io::Error::last_os_error()),
            result => Ok(result as i32),
        }
    };
    if tracing != Tracing::Notify {
        return install(0).map(|_| None);
    }
    // The second flag, from Linux 5.19, keeps signals from interrupting a call that tenon has begun to look at.
    let listener = install(libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV)
        .or_else(|_| install(libc::SECCOMP_FILTER_FLAG_NEW_LISTENER))?;
    // SAFETY: the descriptor is new, and has no other owner.
    Ok(Some(unsafe { OwnedFd::from_raw_fd(listener) }))
}
