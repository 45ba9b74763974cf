//! The system calls that are traced, and what their arguments mean.
//!
//! `tests.rs` holds the kernel's whole table of calls that take a path, and checks this one against it.

use libc::c_long;

#[cfg(target_arch = "x86_64")]
pub const NATIVE_ABI: u32 = 0xc000_003e;
#[cfg(target_arch = "aarch64")]
pub const NATIVE_ABI: u32 = 0xc000_00b7;
#[cfg(target_arch = "riscv64")]
pub const NATIVE_ABI: u32 = 0xc000_00f3;

// These calls are newer than the `libc` crate's tables. Their numbers are the same on every architecture.
pub const SYS_FCHMODAT2: c_long = 452;
const SYS_SETXATTRAT: c_long = 463;
const SYS_GETXATTRAT: c_long = 464;
const SYS_LISTXATTRAT: c_long = 465;
const SYS_REMOVEXATTRAT: c_long = 466;
const SYS_OPEN_TREE_ATTR: c_long = 467;
const SYS_FILE_GETATTR: c_long = 468;
const SYS_FILE_SETATTR: c_long = 469;

/// The last call of Linux 6.17. Later ones fail with ENOSYS, as on that kernel, since any of them may take a path.
pub const LAST_KNOWN: c_long = SYS_FILE_SETATTR;

/// These fail with ENOSYS, which programs expect. io_uring and file handles open files with no path to trace.
/// Keyrings hold the caller's secrets, and would outlive the action.
pub const WITHHELD: [c_long; 5] =
    [libc::SYS_io_uring_setup, libc::SYS_open_by_handle_at, libc::SYS_keyctl, libc::SYS_add_key, libc::SYS_request_key];

/// What an action does with the file at a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Access {
    /// Learns whether it is there, and what kind it is.
    Probe,
    /// Also learns its size and times.
    Stat,
    /// Opens it with `O_PATH`, which gives no access to its content.
    Hold,
    /// Opens a file for reading, or a folder for listing.
    Read,
    /// Opens it with the flags that the dynamic loader uses.
    Load,
    Run,
    /// Opens it for writing only, and may create it.
    Write,
    /// Opens it for reading, and may create it.
    Update,
    /// Opens an existing file for reading and for changing it.
    Edit,
    /// Changes its mode, owner, times or attributes.
    Alter,
    /// Removes a file or symlink.
    Remove,
    /// Removes a folder, which works only if it is empty.
    RemoveFolder,
    /// Makes a new entry, which fails if there is one already.
    Create,
    /// Gives it another name, with all that it holds.
    MoveFrom,
    /// Puts something else in its place.
    MoveTo,
}

impl Access {
    pub fn may_create(self) -> bool {
        matches!(self, Access::Write | Access::Update | Access::Create | Access::MoveTo)
    }

    pub fn may_change(self) -> bool {
        !matches!(self, Access::Probe | Access::Stat | Access::Hold | Access::Read | Access::Load | Access::Run)
    }
}

/// What happens if the last name of a path is a symlink.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum LastLink {
    Followed,
    Kept,
}

/// The use of one path.
#[derive(Clone, Copy, Debug)]
pub struct Lookup {
    /// The descriptor that a relative path starts at.
    pub folder: i32,
    /// The address of the path.
    pub path: u64,
    pub access: Access,
    pub last_link: LastLink,
    /// The flags and the mode, if the call opens the file.
    pub opening: Option<(i32, u32)>,
}

/// The address and layout of the result of a call of the `stat` family.
#[derive(Clone, Copy, Debug)]
pub enum StatResult {
    Stat(u64),
    Statx { address: u64, mask: u32 },
}

#[derive(Clone, Copy, Debug)]
pub enum Call {
    Lookup(Lookup),
    /// A rename or a hard link: the old path, and the new one.
    Pair(Lookup, Lookup),
    Stat(Lookup, StatResult),
    /// `arguments` is the address of the list of arguments.
    Run {
        program: Lookup,
        arguments: u64,
    },
    /// `openat2`, whose flags lie at the address `how`.
    OpenHow {
        folder: u64,
        path: u64,
        how: u64,
    },
    /// Changes the current folder, to a path or to a descriptor.
    ChangeFolder(Option<Lookup>),
    Symlink(Lookup),
    /// Uses a socket's address, which may be a path.
    Socket {
        address: u64,
        length: u64,
        access: Access,
    },
    /// May leave something in the network or IPC namespace.
    Share,
    Signal(SignalCall),
    /// Traces another process, or starts one that cannot be traced.
    Debug,
    /// After this, paths can no longer be followed. Holds the reason.
    Opaque(&'static str),
}

/// A call after which a signal may interrupt other calls.
#[derive(Clone, Copy, Debug)]
pub enum SignalCall {
    /// Sets the handler of one of the [`ROUTINE_SIGNALS`] to the structure at the address `action`.
    Handle { signal: i32, action: u64 },
    /// `receiver` is a process id in the action's namespace, if the signal goes to just one.
    Send { signal: i32, receiver: Option<i32> },
    /// Asks for a signal, which comes no sooner than in that many seconds.
    Alarm(u64),
    /// Likewise, with the interval and then the time at this address.
    SetTimer(u64),
    /// `event` is the address of what the timer is to do, or 0 for SIGALRM.
    CreateTimer { clock: u32, event: u64 },
    /// Has the kernel send some signal at a moment that cannot be foreseen.
    Subscribe,
}

/// Which uses of a call are traced. The first number is the position of an argument.
#[derive(Clone, Copy)]
pub enum When {
    Always,
    OneOf(u32, &'static [i32]),
    NoneOf(u32, &'static [i32]),
    HasFlag(u32, i32),
    NotNull(u32),
}

pub struct Traced {
    pub number: c_long,
    pub when: When,
    decode: fn([u64; 6]) -> Call,
}

/// The signals that arrive at any moment in the ordinary course of a program. Go preempts its threads with the last.
pub const ROUTINE_SIGNALS: &[i32] = &[libc::SIGCHLD, libc::SIGALRM, libc::SIGVTALRM, libc::SIGPROF, libc::SIGURG];
/// Sending these needs no attention: they reach no handler, or the handlers are known.
const HARMLESS_SIGNALS: &[i32] = &[0, libc::SIGKILL, libc::SIGCHLD, libc::SIGURG];
/// `F_SETOWN`, `F_SETSIG`, `F_SETOWN_EX`, `F_SETLEASE` and `F_NOTIFY`.
const SIGNAL_FCNTLS: &[i32] = &[8, 10, 15, 1024, 1026];
/// `FIOASYNC`, `FIOSETOWN`, `SIOCSPGRP`, and `TIOCSPTLCK`, which readies a pseudo-terminal.
const SIGNAL_IOCTLS: &[i32] = &[0x5452, 0x8901, 0x8902, 0x4004_5431];

const HERE: u64 = libc::AT_FDCWD as u64;
const NO_FOLLOW: u64 = libc::AT_SYMLINK_NOFOLLOW as u64;
const MOUNTS: Call = Call::Opaque("it changed its mounts or its root folder");
const SUBSCRIBE: Call = Call::Signal(SignalCall::Subscribe);

/// The lookup of a call that takes `AT_SYMLINK_NOFOLLOW` among its `flags`.
fn at(folder: u64, path: u64, access: Access, flags: u64) -> Lookup {
    let last_link = if flags & NO_FOLLOW == 0 { LastLink::Followed } else { LastLink::Kept };
    Lookup { folder: folder as i32, path, access, last_link, opening: None }
}

fn probe(folder: u64, path: u64, flags: u64) -> Call {
    Call::Lookup(at(folder, path, Access::Probe, flags))
}

fn alter(folder: u64, path: u64, flags: u64) -> Call {
    Call::Lookup(at(folder, path, Access::Alter, flags))
}

/// For a call that follows a last symlink unless `flags` has `keep`.
fn probe_unless(folder: u64, path: u64, flags: u64, keep: u32) -> Call {
    probe(folder, path, if flags & u64::from(keep) == 0 { 0 } else { NO_FOLLOW })
}

fn create(folder: u64, path: u64) -> Lookup {
    at(folder, path, Access::Create, NO_FOLLOW)
}

/// The flags of a call that follows a last symlink only with `AT_SYMLINK_FOLLOW`, as [`at`] takes them.
fn if_asked(flags: u64) -> u64 {
    if flags & libc::AT_SYMLINK_FOLLOW as u64 == 0 { NO_FOLLOW } else { 0 }
}

fn rename(old_folder: u64, old: u64, new_folder: u64, new: u64) -> Call {
    Call::Pair(at(old_folder, old, Access::MoveFrom, NO_FOLLOW), at(new_folder, new, Access::MoveTo, NO_FOLLOW))
}

fn remove(folder: u64, path: u64, flags: u64) -> Call {
    let access = if flags & libc::AT_REMOVEDIR as u64 == 0 { Access::Remove } else { Access::RemoveFolder };
    Call::Lookup(at(folder, path, access, NO_FOLLOW))
}

pub fn open(folder: u64, path: u64, flags: u64, mode: u64) -> Call {
    let flags = flags as i32 & !libc::O_LARGEFILE;
    let has = |wanted: i32| flags & wanted == wanted;
    let access = match flags & libc::O_ACCMODE {
        _ if has(libc::O_PATH) => Access::Hold,
        _ if has(libc::O_TMPFILE) => Access::Probe,
        _ if has(libc::O_CREAT | libc::O_EXCL) => return Call::Lookup(create(folder, path)),
        libc::O_WRONLY => Access::Write,
        _ if has(libc::O_CREAT) => Access::Update,
        mode if mode == libc::O_RDWR || has(libc::O_TRUNC) => Access::Edit,
        _ if flags == libc::O_CLOEXEC => Access::Load,
        _ => Access::Read,
    };
    let lookup = at(folder, path, access, if has(libc::O_NOFOLLOW) { NO_FOLLOW } else { 0 });
    Call::Lookup(Lookup { opening: Some((flags, mode as u32 & 0o7777)), ..lookup })
}

fn stat(folder: u64, path: u64, flags: u64, result: StatResult) -> Call {
    Call::Stat(at(folder, path, Access::Stat, flags), result)
}

fn send(signal: u64, receiver: u64) -> Call {
    Call::Signal(SignalCall::Send { signal: signal as i32, receiver: Some(receiver as i32).filter(|id| *id > 0) })
}

/// A timer on the clock on the wall that is relative to now; any other may go off at once.
fn set_timer(is_plain: bool, address: u64) -> Call {
    Call::Signal(if is_plain { SignalCall::SetTimer(address) } else { SignalCall::Alarm(0) })
}

const fn always(number: c_long, decode: fn([u64; 6]) -> Call) -> Traced {
    Traced { number, when: When::Always, decode }
}

const fn only(number: c_long, when: When, decode: fn([u64; 6]) -> Call) -> Traced {
    Traced { number, when, decode }
}

/// The most frequent come first.
#[rustfmt::skip]
const COMMON: &[Traced] = &[
    always(libc::SYS_openat, |a| open(a[0], a[1], a[2], a[3])),
    always(libc::SYS_newfstatat, |a| stat(a[0], a[1], a[3], StatResult::Stat(a[2]))),
    always(libc::SYS_statx, |a| stat(a[0], a[1], a[2], StatResult::Statx { address: a[4], mask: a[3] as u32 })),
    only(libc::SYS_fcntl, When::OneOf(1, SIGNAL_FCNTLS), |_| SUBSCRIBE),
    only(libc::SYS_ioctl, When::OneOf(1, SIGNAL_IOCTLS), |_| SUBSCRIBE),
    only(libc::SYS_rt_sigaction, When::OneOf(0, ROUTINE_SIGNALS), |a| {
        Call::Signal(SignalCall::Handle { signal: a[0] as i32, action: a[1] })
    }),
    always(libc::SYS_readlinkat, |a| probe(a[0], a[1], NO_FOLLOW)),
    always(libc::SYS_faccessat, |a| probe(a[0], a[1], 0)),
    always(libc::SYS_faccessat2, |a| probe(a[0], a[1], a[3])),
    always(libc::SYS_execve, |a| Call::Run { program: at(HERE, a[0], Access::Run, 0), arguments: a[1] }),
    always(libc::SYS_execveat, |a| Call::Run { program: at(a[0], a[1], Access::Run, a[4]), arguments: a[2] }),
    always(libc::SYS_openat2, |a| Call::OpenHow { folder: a[0], path: a[1], how: a[2] }),
    always(libc::SYS_chdir, |a| Call::ChangeFolder(Some(at(HERE, a[0], Access::Probe, 0)))),
    always(libc::SYS_fchdir, |_| Call::ChangeFolder(None)),

    // Changing folders and files.
    always(libc::SYS_mkdirat, |a| Call::Lookup(create(a[0], a[1]))),
    always(libc::SYS_mknodat, |a| Call::Lookup(create(a[0], a[1]))),
    always(libc::SYS_symlinkat, |a| Call::Symlink(create(a[1], a[2]))),
    always(libc::SYS_linkat, |a| Call::Pair(at(a[0], a[1], Access::Read, if_asked(a[4])), create(a[2], a[3]))),
    always(libc::SYS_unlinkat, |a| remove(a[0], a[1], a[2])),
    always(libc::SYS_renameat2, |a| rename(a[0], a[1], a[2], a[3])),
    always(libc::SYS_truncate, |a| Call::Lookup(at(HERE, a[0], Access::Write, 0))),

    // These tell no more than whether the path is there.
    always(libc::SYS_fchmodat, |a| alter(a[0], a[1], 0)),
    always(SYS_FCHMODAT2, |a| alter(a[0], a[1], a[3])),
    always(libc::SYS_fchownat, |a| alter(a[0], a[1], a[4])),
    only(libc::SYS_utimensat, When::NotNull(1), |a| alter(a[0], a[1], a[3])),
    always(libc::SYS_statfs, |a| probe(HERE, a[0], 0)),
    always(libc::SYS_inotify_add_watch, |a| probe_unless(HERE, a[1], a[2], libc::IN_DONT_FOLLOW)),
    only(libc::SYS_fanotify_mark, When::NotNull(4), |a| probe_unless(a[3], a[4], a[1], libc::FAN_MARK_DONT_FOLLOW)),
    always(libc::SYS_name_to_handle_at, |a| probe(a[0], a[1], if_asked(a[4]))),
    always(libc::SYS_getxattr, |a| probe(HERE, a[0], 0)),
    always(libc::SYS_setxattr, |a| alter(HERE, a[0], 0)),
    always(libc::SYS_listxattr, |a| probe(HERE, a[0], 0)),
    always(libc::SYS_removexattr, |a| alter(HERE, a[0], 0)),
    always(libc::SYS_lgetxattr, |a| probe(HERE, a[0], NO_FOLLOW)),
    always(libc::SYS_lsetxattr, |a| alter(HERE, a[0], NO_FOLLOW)),
    always(libc::SYS_llistxattr, |a| probe(HERE, a[0], NO_FOLLOW)),
    always(libc::SYS_lremovexattr, |a| alter(HERE, a[0], NO_FOLLOW)),
    always(SYS_GETXATTRAT, |a| probe(a[0], a[1], a[2])),
    always(SYS_SETXATTRAT, |a| alter(a[0], a[1], a[2])),
    always(SYS_LISTXATTRAT, |a| probe(a[0], a[1], a[2])),
    always(SYS_REMOVEXATTRAT, |a| alter(a[0], a[1], a[2])),
    always(SYS_FILE_GETATTR, |a| probe(a[0], a[1], a[4])),
    always(SYS_FILE_SETATTR, |a| alter(a[0], a[1], a[4])),
    // An action lacks the privilege for these, but which error it gets may depend on the path.
    always(libc::SYS_acct, |a| probe(HERE, a[0], 0)),
    always(libc::SYS_swapon, |a| probe(HERE, a[0], 0)),
    always(libc::SYS_swapoff, |a| probe(HERE, a[0], 0)),
    always(libc::SYS_quotactl, |a| probe(HERE, a[1], 0)),

    always(libc::SYS_bind, |a| Call::Socket { address: a[1], length: a[2], access: Access::Create }),
    always(libc::SYS_connect, |a| Call::Socket { address: a[1], length: a[2], access: Access::Probe }),
    only(libc::SYS_sendto, When::NotNull(4), |a| Call::Socket { address: a[4], length: a[5], access: Access::Probe }),
    // A Unix socket goes with its last process, but a TCP port lingers.
    only(libc::SYS_socket, When::NoneOf(0, &[libc::AF_UNIX]), |_| Call::Share),
    always(libc::SYS_shmget, |_| Call::Share),
    always(libc::SYS_semget, |_| Call::Share),
    always(libc::SYS_msgget, |_| Call::Share),
    always(libc::SYS_mq_open, |_| Call::Share),

    only(libc::SYS_kill, When::NoneOf(1, HARMLESS_SIGNALS), |a| send(a[1], a[0])),
    only(libc::SYS_tkill, When::NoneOf(1, HARMLESS_SIGNALS), |a| send(a[1], a[0])),
    only(libc::SYS_tgkill, When::NoneOf(2, HARMLESS_SIGNALS), |a| send(a[2], a[0])),
    only(libc::SYS_rt_sigqueueinfo, When::NoneOf(1, HARMLESS_SIGNALS), |a| send(a[1], a[0])),
    only(libc::SYS_rt_tgsigqueueinfo, When::NoneOf(2, HARMLESS_SIGNALS), |a| send(a[2], a[0])),
    only(libc::SYS_pidfd_send_signal, When::NoneOf(1, HARMLESS_SIGNALS), |a| send(a[1], 0)),
    always(libc::SYS_setitimer, |a| set_timer(a[0] == 0, a[1])),
    always(libc::SYS_timer_settime, |a| set_timer(a[1] == 0, a[2])),
    always(libc::SYS_timer_create, |a| Call::Signal(SignalCall::CreateTimer { clock: a[0] as u32, event: a[1] })),
    always(libc::SYS_mq_notify, |_| SUBSCRIBE),
    only(libc::SYS_prctl, When::OneOf(0, &[libc::PR_SET_PDEATHSIG]), |a| {
        Call::Signal(if a[1] == libc::SIGKILL as u64 { SignalCall::Alarm(u64::MAX) } else { SignalCall::Subscribe })
    }),
    only(libc::SYS_prlimit64, When::OneOf(1, &[libc::RLIMIT_CPU as i32]), |_| SUBSCRIBE),
    only(libc::SYS_setrlimit, When::OneOf(0, &[libc::RLIMIT_CPU as i32]), |_| SUBSCRIBE),

    always(libc::SYS_ptrace, |_| Call::Debug),
    only(libc::SYS_clone, When::HasFlag(0, libc::CLONE_UNTRACED), |_| Call::Debug),

    always(libc::SYS_mount, |_| MOUNTS),
    always(libc::SYS_umount2, |_| MOUNTS),
    always(libc::SYS_move_mount, |_| MOUNTS),
    always(libc::SYS_open_tree, |_| MOUNTS),
    always(SYS_OPEN_TREE_ATTR, |_| MOUNTS),
    always(libc::SYS_mount_setattr, |_| MOUNTS),
    always(libc::SYS_fspick, |_| MOUNTS),
    always(libc::SYS_fsconfig, |_| MOUNTS),
    always(libc::SYS_fsmount, |_| MOUNTS),
    always(libc::SYS_pivot_root, |_| MOUNTS),
    always(libc::SYS_chroot, |_| MOUNTS),
];

/// The calls that newer architectures do without.
#[cfg(target_arch = "x86_64")]
const LEGACY: &[Traced] = &[
    always(libc::SYS_readlink, |a| probe(HERE, a[0], NO_FOLLOW)),
    always(libc::SYS_access, |a| probe(HERE, a[0], 0)),
    always(libc::SYS_open, |a| open(HERE, a[0], a[1], a[2])),
    always(libc::SYS_stat, |a| stat(HERE, a[0], 0, StatResult::Stat(a[1]))),
    always(libc::SYS_lstat, |a| stat(HERE, a[0], NO_FOLLOW, StatResult::Stat(a[1]))),
    always(libc::SYS_creat, |a| open(HERE, a[0], (libc::O_WRONLY | libc::O_CREAT | libc::O_TRUNC) as u64, a[1])),
    always(libc::SYS_mkdir, |a| Call::Lookup(create(HERE, a[0]))),
    always(libc::SYS_mknod, |a| Call::Lookup(create(HERE, a[0]))),
    always(libc::SYS_symlink, |a| Call::Symlink(create(HERE, a[1]))),
    always(libc::SYS_link, |a| Call::Pair(at(HERE, a[0], Access::Read, NO_FOLLOW), create(HERE, a[1]))),
    always(libc::SYS_unlink, |a| remove(HERE, a[0], 0)),
    always(libc::SYS_rmdir, |a| remove(HERE, a[0], libc::AT_REMOVEDIR as u64)),
    always(libc::SYS_rename, |a| rename(HERE, a[0], HERE, a[1])),
    always(libc::SYS_renameat, |a| rename(a[0], a[1], a[2], a[3])),
    always(libc::SYS_chmod, |a| alter(HERE, a[0], 0)),
    always(libc::SYS_chown, |a| alter(HERE, a[0], 0)),
    always(libc::SYS_lchown, |a| alter(HERE, a[0], NO_FOLLOW)),
    always(libc::SYS_utime, |a| alter(HERE, a[0], 0)),
    always(libc::SYS_utimes, |a| alter(HERE, a[0], 0)),
    only(libc::SYS_futimesat, When::NotNull(1), |a| alter(a[0], a[1], 0)),
    always(libc::SYS_uselib, |a| Call::Lookup(at(HERE, a[0], Access::Read, 0))),
    only(libc::SYS_alarm, When::NoneOf(0, &[0]), |a| Call::Signal(SignalCall::Alarm(u64::from(a[0] as u32)))),
];
/// 38 is `renameat`.
#[cfg(target_arch = "aarch64")]
const LEGACY: &[Traced] = &[always(38, |a| rename(a[0], a[1], a[2], a[3]))];
#[cfg(target_arch = "riscv64")]
const LEGACY: &[Traced] = &[];

pub fn traced() -> impl Iterator<Item = &'static Traced> {
    COMMON.iter().chain(LEGACY)
}

/// The meaning of the call `number` of this architecture.
pub fn decode(number: c_long, arguments: [u64; 6]) -> Call {
    traced().find(|traced| traced.number == number).map_or(FOREIGN, |traced| (traced.decode)(arguments))
}

/// What a call of another architecture or ABI counts as.
pub const FOREIGN: Call = Call::Opaque("it ran a program for another architecture");
