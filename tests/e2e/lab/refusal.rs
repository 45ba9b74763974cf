//! What this machine refuses, and making it refuse more, as containers do.

use std::process::{Command, Stdio};

use rustix::io::Errno;
use rustix::mount::MountFlags;
use rustix::process::{Pid, WaitOptions};
use rustix::thread::UnshareFlags;

use super::before_start;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refuse {
    /// As Docker does.
    Unshare,
    /// As Ubuntu 24.04 does, which gives a user namespace but no rights in it.
    Mount,
    /// The last step of the set-up.
    HostName,
    Landlock,
    /// By holding a seccomp listener already.
    Tracing,
}

fn last_error() -> Errno {
    Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO)
}

pub(super) fn impose(refused: &[Refuse], command: &mut Command) {
    for refusal in refused {
        let deny = |errno: i32| libc::SECCOMP_RET_ERRNO | errno as u32;
        let (call, verdict, flags) = match refusal {
            Refuse::Unshare => (libc::SYS_unshare, deny(libc::EPERM), 0),
            Refuse::Mount => (libc::SYS_mount, deny(libc::EACCES), 0),
            Refuse::HostName => (libc::SYS_sethostname, deny(libc::EPERM), 0),
            Refuse::Landlock => (libc::SYS_landlock_create_ruleset, deny(libc::ENOSYS), 0),
            Refuse::Tracing => (libc::SYS_acct, libc::SECCOMP_RET_USER_NOTIF, libc::SECCOMP_FILTER_FLAG_NEW_LISTENER),
        };
        let op = |code: u32, k: u32, jf: u8| libc::sock_filter { code: code as u16, jt: 0, jf, k };
        let mut filter = [
            op(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
            op(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, call as u32, 1),
            op(libc::BPF_RET | libc::BPF_K, verdict, 0),
            op(libc::BPF_RET | libc::BPF_K, libc::SECCOMP_RET_ALLOW, 0),
        ];
        before_start(command, move || {
            rustix::thread::set_no_new_privs(true)?;
            let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
            // SAFETY: the program outlives the call. A listener is kept open across `execve`, or it would not count.
            unsafe {
                match libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &program) {
                    -1 => return Err(last_error()),
                    0 => {}
                    listener => _ = libc::fcntl(listener as i32, libc::F_SETFD, 0),
                }
            }
            Ok(())
        });
    }
}

fn starts(prepare: impl FnOnce(&mut Command)) -> bool {
    let mut command = Command::new("/bin/cat");
    prepare(command.stdin(Stdio::null()));
    command.status().is_ok_and(|status| status.success())
}

/// Whether this user can have namespaces with a `/proc` of their own. It is found out without tenon.
pub fn has_namespaces() -> bool {
    starts(|command| {
        super::machine::unshare(command, UnshareFlags::NEWPID | UnshareFlags::NEWNET);
        before_start(command, || {
            // SAFETY: this process has one thread, and the child makes one system call and exits.
            let child = unsafe {
                match libc::fork() {
                    0 => {
                        let flags = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC;
                        libc::_exit(rustix::mount::mount(c"proc", c"/proc", c"proc", flags, None).is_err().into())
                    }
                    child => Pid::from_raw(child.max(0)).ok_or_else(last_error)?,
                }
            };
            let ended = rustix::process::waitpid(Some(child), WaitOptions::empty())?;
            ended.filter(|(_, status)| status.exit_status() == Some(0)).map(drop).ok_or(Errno::PERM)
        });
    })
}

pub fn has_tracing() -> bool {
    starts(|command| impose(&[Refuse::Tracing], command))
}

pub fn has_landlock() -> bool {
    // SAFETY: with the flag that asks for the version, the call reads no memory.
    unsafe { libc::syscall(libc::SYS_landlock_create_ruleset, std::ptr::null::<u8>(), 0usize, 1u32) >= 2 }
}
