//! Entering the namespaces, and what they need besides files.

use std::collections::BTreeSet;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fs, io};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketFlags, SocketType};
use rustix::process::{WaitOptions, getegid, geteuid};

use super::{Refusal, Setup, Step, checked, mounts};
use crate::view::USER;

pub const HOST_NAME: &str = "localhost";

/// The namespaces in which things can outlive the processes that made them.
fn renewable(setup: &Setup) -> i32 {
    libc::CLONE_NEWIPC | if setup.network { 0 } else { libc::CLONE_NEWNET }
}

fn unshare(flags: i32) -> io::Result<()> {
    // SAFETY: none of our flags changes the descriptor table or memory.
    checked(unsafe { libc::unshare(flags) }).map(drop)
}

/// Who has started tenon. Inside the namespaces this can no longer be asked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caller {
    /// Even without capabilities, its actions own the kernel's settings in `/proc`.
    Root,
    Ordinary,
}

impl Caller {
    pub fn current() -> Caller {
        if geteuid().is_root() { Caller::Root } else { Caller::Ordinary }
    }
}

/// The next child of this process is PID 1.
pub fn enter(setup: &Setup) -> Result<(), Refusal> {
    let (user, group) = (geteuid().as_raw(), getegid().as_raw());
    // Only root may shed its other groups. Those of other users show as `nogroup`.
    let _ = rustix::thread::set_thread_groups(&[]);
    let (mut users, mut groups) = (format!("{USER} {user} 1\n"), format!("{USER} {group} 1\n"));
    let (other_users, other_groups) = if user == 0 { closed_folders_owners(setup) } else { Default::default() };
    for (map, own, others) in [(&mut users, user, &other_users), (&mut groups, group, &other_groups)] {
        map.extend(
            others.iter().filter(|id| **id != own).zip(USER + 1..).map(|(id, inner)| format!("{inner} {id} 1\n")),
        );
    }
    let write_maps = |process: &str| {
        fs::write(format!("/proc/{process}/setgroups"), "deny").step("write setgroups")?;
        fs::write(format!("/proc/{process}/uid_map"), &users).step("write uid_map")?;
        fs::write(format!("/proc/{process}/gid_map"), &groups).step("write gid_map")
    };
    let lasting = libc::CLONE_NEWUSER | libc::CLONE_NEWNS | libc::CLONE_NEWPID | libc::CLONE_NEWUTS;
    let leave = || unshare(lasting | renewable(setup)).step("unshare");
    if other_users.is_empty() {
        return leave().and_then(|()| write_maps("self"));
    }
    // Only a process that stays outside may map more than one id.
    let (own, (mut wait, go)) = (std::process::id().to_string(), io::pipe().step("pipe")?);
    // SAFETY: this process has one thread.
    if checked(unsafe { libc::fork() }).step("fork")? == 0 {
        drop(go);
        let _ = io::copy(&mut wait, &mut io::sink());
        std::process::exit(write_maps(&own).is_err().into());
    }
    let left = leave();
    drop(go);
    let mapped = rustix::process::wait(WaitOptions::empty()).step("wait")?;
    left?;
    mapped.filter(|(_, status)| status.exit_status() == Some(0)).map(drop).ok_or(Errno::PERM).step("write uid_map")
}

/// The other users, and their groups, who have closed a folder on the way to something that is to be mounted, such
/// as the home folder under `sudo`. In a user namespace, root may enter that only if they are known there.
fn closed_folders_owners(setup: &Setup) -> (BTreeSet<u32>, BTreeSet<u32>) {
    let mounted = setup.rules.iter().map(|rule| &rule.0).chain([&setup.action]);
    let ways: BTreeSet<&Path> = mounted.flat_map(|path| path.ancestors().skip(1)).collect();
    let folders = ways.into_iter().filter_map(|folder| fs::metadata(folder).ok());
    folders
        .filter(|folder| folder.uid() != 0 && folder.mode() & 0o011 != 0o011)
        .map(|folder| (folder.uid(), folder.gid()))
        .unzip()
}

/// Run by PID 1. Returns the file that sets the next process id, if the kernel has one.
pub fn set_up(setup: &Setup, caller: Caller) -> Result<Option<OwnedFd>, Refusal> {
    let flags = OFlags::WRONLY | OFlags::CLOEXEC;
    let last_pid = rustix::fs::open(c"/proc/sys/kernel/ns_last_pid", flags, Mode::empty()).ok();
    mounts::build_root(setup, caller)?;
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
