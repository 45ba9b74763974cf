//! Entering the namespaces, and what they need besides files.

use std::os::fd::{AsRawFd, OwnedFd};
use std::{fs, io};

use rustix::fs::{Mode, OFlags};
use rustix::net::{AddressFamily, SocketFlags, SocketType};
use rustix::process::{getegid, geteuid};

use super::{Refusal, Setup, Step, checked, mounts};

/// The user and group id of every action. It is not 0, so `execve` drops the worker's capabilities.
pub const USER: u32 = 1000;
pub const HOST_NAME: &str = "localhost";

/// The namespaces in which things can outlive the processes that made them.
fn renewable(setup: &Setup) -> i32 {
    libc::CLONE_NEWIPC | if setup.network { 0 } else { libc::CLONE_NEWNET }
}

fn unshare(flags: i32) -> io::Result<()> {
    // SAFETY: none of our flags changes the descriptor table or memory.
    checked(unsafe { libc::unshare(flags) }).map(drop)
}

/// The next child of this process is PID 1.
pub fn enter(setup: &Setup) -> Result<(), Refusal> {
    let (user, group) = (geteuid().as_raw(), getegid().as_raw());
    // Only root may shed its other groups. Those of other users show as `nogroup`.
    let _ = rustix::thread::set_thread_groups(&[]);
    let lasting = libc::CLONE_NEWUSER | libc::CLONE_NEWNS | libc::CLONE_NEWPID | libc::CLONE_NEWUTS;
    unshare(lasting | renewable(setup)).step("unshare")?;
    fs::write("/proc/self/setgroups", "deny").step("write setgroups")?;
    fs::write("/proc/self/uid_map", format!("{USER} {user} 1")).step("write uid_map")?;
    fs::write("/proc/self/gid_map", format!("{USER} {group} 1")).step("write gid_map")
}

/// Run by PID 1. Returns the file that sets the next process id, if the kernel has one.
pub fn furnish(setup: &Setup) -> Result<Option<OwnedFd>, Refusal> {
    let flags = OFlags::WRONLY | OFlags::CLOEXEC;
    let last_pid = rustix::fs::open(c"/proc/sys/kernel/ns_last_pid", flags, Mode::empty()).ok();
    mounts::build_root(setup)?;
    rustix::system::sethostname(HOST_NAME.as_bytes()).step("sethostname")?;
    rustix::system::setdomainname(b"(none)").step("setdomainname")?;
    raise_loopback(setup).step("bring the loopback up")?;
    // SAFETY: the call takes no pointer. It fails after the last capability that the kernel knows.
    (0..).take_while(|number: &libc::c_ulong| unsafe { libc::prctl(libc::PR_CAPBSET_DROP, *number) } == 0).count();
    Ok(last_pid)
}

pub fn renew(setup: &Setup) -> io::Result<()> {
    unshare(renewable(setup))?;
    raise_loopback(setup)
}

fn raise_loopback(setup: &Setup) -> io::Result<()> {
    if setup.network {
        return Ok(());
    }
    // Any socket will do, and this family is not traced.
    let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::DGRAM, SocketFlags::CLOEXEC, None)?;
    // SAFETY: all zeroes is a valid `ifreq`.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    request.ifr_name[..2].copy_from_slice(&b"lo".map(|letter| letter as libc::c_char));
    request.ifr_ifru.ifru_flags = (libc::IFF_UP | libc::IFF_LOOPBACK | libc::IFF_RUNNING) as libc::c_short;
    // SAFETY: this request reads one `ifreq`.
    checked(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS as libc::Ioctl, &request) }).map(drop)
}
