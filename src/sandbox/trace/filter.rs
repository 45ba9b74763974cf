//! Which system calls are traced, and what their arguments mean.

use std::io;
use std::os::fd::{FromRawFd, OwnedFd};

use libc::{c_long, sock_filter};

#[cfg(target_arch = "x86_64")]
const NATIVE_ABI: u32 = 0xc000_003e;
#[cfg(target_arch = "aarch64")]
const NATIVE_ABI: u32 = 0xc000_00b7;
#[cfg(target_arch = "riscv64")]
const NATIVE_ABI: u32 = 0xc000_00f3;
/// Calls of the x32 ABI come with the native tag and this bit in their number.
const X32: u32 = 0x4000_0000;

/// What an action does with the file at a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Access {
    /// Asks whether it is there, and what kind it is.
    Probe,
    Read,
    /// Opens it the way the dynamic loader opens files.
    Load,
    Run,
    List,
}

#[derive(Clone, Copy, Debug)]
pub enum Call {
    /// The path at the address `path`, relative to the descriptor `folder`.
    Lookup {
        folder: i32,
        path: u64,
        access: Access,
        follow: bool,
    },
    /// `openat2`, whose flags lie at the address `how`.
    OpenHow {
        folder: i32,
        path: u64,
        how: u64,
    },
    List(i32),
    /// Changes the current folder, to the path at this address unless it is 0.
    ChangeFolder(u64),
    Symlink,
    /// May leave something in the network or IPC namespace.
    Share,
    /// Sets the handler of one of the [`ROUTINE_SIGNALS`] to the structure at the address `handler`.
    Handle {
        signal: i32,
        handler: u64,
    },
    /// Asks for a signal, which comes no sooner than in that many seconds.
    Alarm(u64),
    /// Likewise, with the interval and then the time at this address.
    Timer(u64),
    /// After this, paths can no longer be followed. Holds the reason.
    Opaque(&'static str),
}

impl Call {
    pub fn open(folder: i32, path: u64, flags: u64) -> Call {
        let access = match flags as i32 & !libc::O_LARGEFILE {
            libc::O_CLOEXEC => Access::Load,
            _ => Access::Read,
        };
        Call::Lookup { folder, path, access, follow: flags as i32 & libc::O_NOFOLLOW == 0 }
    }

    fn at(folder: u64, path: u64, access: Access, flags: u64) -> Call {
        Call::Lookup { folder: folder as i32, path, access, follow: flags as i32 & libc::AT_SYMLINK_NOFOLLOW == 0 }
    }
}

/// Which uses of a call are traced. The numbers are positions of arguments.
#[derive(Clone, Copy)]
enum When {
    Always,
    /// Unless the file is opened for writing only.
    Reading(u32),
    /// Unless `AT_EMPTY_PATH` is set, as in the C library's `fstat`, where the path was seen when it was opened.
    Named(u32),
    OneOf(u32, &'static [i32]),
    IsNot(u32, i32),
}

/// The signals that arrive at any moment in the ordinary course of a program.
const ROUTINE_SIGNALS: &[i32] = &[libc::SIGCHLD, libc::SIGALRM, libc::SIGVTALRM, libc::SIGPROF];
const HERE: u64 = libc::AT_FDCWD as u64;
const NO_FOLLOW: u64 = libc::AT_SYMLINK_NOFOLLOW as u64;
const MOUNTS: Call = Call::Opaque("it changed its mounts or its root folder");

type Traced = (c_long, When, fn([u64; 6]) -> Call);

/// The most frequent come first.
const TRACED: &[Traced] = &[
    (libc::SYS_openat, When::Reading(2), |a| Call::open(a[0] as i32, a[1], a[2])),
    (libc::SYS_newfstatat, When::Named(3), |a| Call::at(a[0], a[1], Access::Probe, a[3])),
    (libc::SYS_rt_sigaction, When::OneOf(0, ROUTINE_SIGNALS), |a| Call::Handle { signal: a[0] as i32, handler: a[1] }),
    (libc::SYS_statx, When::Named(2), |a| Call::at(a[0], a[1], Access::Probe, a[2])),
    (libc::SYS_execve, When::Always, |a| Call::at(HERE, a[0], Access::Run, 0)),
    (libc::SYS_execveat, When::Always, |a| Call::at(a[0], a[1], Access::Run, a[4])),
    (libc::SYS_faccessat, When::Always, |a| Call::at(a[0], a[1], Access::Probe, 0)),
    (libc::SYS_faccessat2, When::Always, |a| Call::at(a[0], a[1], Access::Probe, a[3])),
    (libc::SYS_readlinkat, When::Always, |a| Call::at(a[0], a[1], Access::Probe, NO_FOLLOW)),
    (libc::SYS_openat2, When::Always, |a| Call::OpenHow { folder: a[0] as i32, path: a[1], how: a[2] }),
    (libc::SYS_linkat, When::Always, |a| Call::at(a[0], a[1], Access::Read, 0)),
    (libc::SYS_getdents64, When::Always, |a| Call::List(a[0] as i32)),
    (libc::SYS_chdir, When::Always, |a| Call::ChangeFolder(a[0])),
    (libc::SYS_fchdir, When::Always, |_| Call::ChangeFolder(0)),
    (libc::SYS_symlinkat, When::Always, |_| Call::Symlink),
    // A Unix socket goes with its last process; a TCP port lingers.
    (libc::SYS_socket, When::IsNot(0, libc::AF_UNIX), |_| Call::Share),
    (libc::SYS_shmget, When::Always, |_| Call::Share),
    (libc::SYS_semget, When::Always, |_| Call::Share),
    (libc::SYS_msgget, When::Always, |_| Call::Share),
    (libc::SYS_mq_open, When::Always, |_| Call::Share),
    // With several threads, processor time passes quicker than the clock's.
    (libc::SYS_setitimer, When::Always, |a| if a[0] == 0 { Call::Timer(a[1]) } else { Call::Alarm(0) }),
    (libc::SYS_timer_create, When::Always, |a| Call::Alarm(if a[0] as u32 <= 1 { u64::MAX } else { 0 })),
    (libc::SYS_timer_settime, When::Always, |a| if a[1] == 0 { Call::Timer(a[2]) } else { Call::Alarm(0) }),
    (libc::SYS_mount, When::Always, |_| MOUNTS),
    (libc::SYS_move_mount, When::Always, |_| MOUNTS),
    (libc::SYS_open_tree, When::Always, |_| MOUNTS),
    (libc::SYS_fsmount, When::Always, |_| MOUNTS),
    (libc::SYS_pivot_root, When::Always, |_| MOUNTS),
    (libc::SYS_chroot, When::Always, |_| MOUNTS),
];

/// The calls that newer architectures do without.
#[cfg(target_arch = "x86_64")]
const LEGACY: &[Traced] = &[
    (libc::SYS_access, When::Always, |a| Call::at(HERE, a[0], Access::Probe, 0)),
    (libc::SYS_readlink, When::Always, |a| Call::at(HERE, a[0], Access::Probe, NO_FOLLOW)),
    (libc::SYS_open, When::Reading(1), |a| Call::open(libc::AT_FDCWD, a[0], a[1])),
    (libc::SYS_stat, When::Always, |a| Call::at(HERE, a[0], Access::Probe, 0)),
    (libc::SYS_lstat, When::Always, |a| Call::at(HERE, a[0], Access::Probe, NO_FOLLOW)),
    (libc::SYS_link, When::Always, |a| Call::at(HERE, a[0], Access::Read, 0)),
    (libc::SYS_getdents, When::Always, |a| Call::List(a[0] as i32)),
    (libc::SYS_symlink, When::Always, |_| Call::Symlink),
    (libc::SYS_alarm, When::IsNot(0, 0), |a| Call::Alarm(u64::from(a[0] as u32))),
];
#[cfg(not(target_arch = "x86_64"))]
const LEGACY: &[Traced] = &[];

/// These get ENOSYS, which programs expect. io_uring opens files with no call to trace; keyrings hold the caller's
/// secrets, and would outlive the action.
const WITHHELD: [c_long; 4] = [libc::SYS_io_uring_setup, libc::SYS_keyctl, libc::SYS_add_key, libc::SYS_request_key];

pub fn decode(call: &libc::seccomp_data) -> Call {
    let known = TRACED.iter().chain(LEGACY).find(|traced| call.arch == NATIVE_ABI && traced.0 == c_long::from(call.nr));
    known.map_or(Call::Opaque("it ran a program for another architecture"), |traced| traced.2(call.args))
}

fn program(traced: bool) -> Vec<sock_filter> {
    let op = |code: u32, k: u32, jt: u8, jf: u8| sock_filter { code: code as u16, jt, jf, k };
    let load = |offset: u32| op(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, offset, 0, 0);
    let jump = |test: u32, k: u32, yes: u8, no: u8| op(libc::BPF_JMP | test | libc::BPF_K, k, yes, no);
    let give = |verdict: u32| op(libc::BPF_RET | libc::BPF_K, verdict, 0, 0);
    // Offsets in `seccomp_data`; of an argument, the low half.
    let (number, abi, argument) = (load(0), load(4), |position: u32| load(16 + 8 * position));
    let allow = give(libc::SECCOMP_RET_ALLOW);
    let notify = if traced { give(libc::SECCOMP_RET_USER_NOTIF) } else { allow };

    let mut program = vec![abi, jump(libc::BPF_JEQ, NATIVE_ABI, 1, 0), notify];
    program.extend([number, jump(libc::BPF_JSET, X32, 0, 1), notify]);
    let mut case = |call: c_long, body: &[sock_filter]| {
        program.push(jump(libc::BPF_JEQ, call as u32, 0, body.len() as u8));
        program.extend(body);
    };
    for &(call, when, _) in TRACED.iter().chain(LEGACY) {
        let choose = |at: u32, test: u32, k: i32, yes, no| [argument(at), jump(test, k as u32, 0, 1), yes, no];
        match when {
            When::Always => case(call, &[notify]),
            When::Reading(at) => case(call, &choose(at, libc::BPF_JSET, libc::O_WRONLY, allow, notify)),
            When::Named(at) => case(call, &choose(at, libc::BPF_JSET, libc::AT_EMPTY_PATH, allow, notify)),
            When::OneOf(at, values) => {
                let tests = values.iter().flat_map(|value| [jump(libc::BPF_JEQ, *value as u32, 0, 1), notify]);
                case(call, &[argument(at)].into_iter().chain(tests).chain([allow]).collect::<Vec<_>>());
            }
            When::IsNot(at, value) => case(call, &choose(at, libc::BPF_JEQ, value, allow, notify)),
        }
    }
    for call in WITHHELD {
        case(call, &[give(libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32)]);
    }
    program.push(allow);
    program
}

/// Filters the calls of this thread and all its future children. Returns the listener if `traced`.
pub fn install(traced: bool) -> io::Result<Option<OwnedFd>> {
    let mut program = program(traced);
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
    if !traced {
        return install(0).map(|_| None);
    }
    // The second flag, from Linux 5.19, keeps signals from interrupting a call that we have begun to look at.
    let listener = install(libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV)
        .or_else(|_| install(libc::SECCOMP_FILTER_FLAG_NEW_LISTENER))?;
    // SAFETY: the descriptor is new, and has no other owner.
    Ok(Some(unsafe { OwnedFd::from_raw_fd(listener) }))
}
