//! What this machine refuses, and making it refuse more, as containers do.

use std::process::{Command, Stdio};

use rustix::io::Errno;
use rustix::mount::MountFlags;
use rustix::process::{Pid, Resource, Rlimit, WaitOptions, getrlimit, setrlimit};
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
    /// The process is killed as it makes this system call.
    ToSurvive(libc::c_long),
}

fn last_error() -> Errno {
    Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO)
}

pub fn impose(refused: &[Refuse], command: &mut Command) {
    for refusal in refused {
        let deny = |errno: i32| libc::SECCOMP_RET_ERRNO | errno as u32;
        let (call, verdict, flags) = match refusal {
            Refuse::Unshare => (libc::SYS_unshare, deny(libc::EPERM), 0),
            Refuse::Mount => (libc::SYS_mount, deny(libc::EACCES), 0),
            Refuse::HostName => (libc::SYS_sethostname, deny(libc::EPERM), 0),
            Refuse::Landlock => (libc::SYS_landlock_create_ruleset, deny(libc::ENOSYS), 0),
            Refuse::ToSurvive(call) => (*call, libc::SECCOMP_RET_KILL_PROCESS, 0),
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
            setrlimit(Resource::Core, Rlimit { current: Some(0), ..getrlimit(Resource::Core) })?;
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

/// Under `TENON_TEST_CONTAINER=1`, puts this process and all that it starts under a seccomp filter with the effects of
/// Docker's default one. tenon then has no namespaces, and falls back to Landlock.
pub fn enter_container_if_asked() {
    static ENTERED: std::sync::Once = std::sync::Once::new();
    if std::env::var_os("TENON_TEST_CONTAINER").is_none_or(|value| value != "1") {
        return;
    }
    ENTERED.call_once(|| {
        let mut filter = container_filter();
        let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
        rustix::thread::set_no_new_privs(true).unwrap();
        let all_threads = libc::SECCOMP_FILTER_FLAG_TSYNC;
        // SAFETY: the program outlives the call.
        let result = unsafe { libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, all_threads, &program) };
        assert_eq!(result, 0, "the filter was refused: {}", last_error());
        assert!(!has_namespaces() && has_landlock(), "TENON_TEST_CONTAINER=1 has to leave Landlock and no namespaces");
    });
}

fn container_filter() -> Vec<libc::sock_filter> {
    use libc::*;
    const REFUSED: &[c_long] = &[
        SYS_unshare,
        SYS_setns,
        SYS_mount,
        SYS_umount2,
        SYS_pivot_root,
        SYS_open_tree,
        SYS_move_mount,
        SYS_fsopen,
        SYS_fsconfig,
        SYS_fsmount,
        SYS_fspick,
        SYS_mount_setattr,
        SYS_sethostname,
        SYS_setdomainname,
        SYS_pidfd_getfd,
        SYS_kcmp,
        SYS_keyctl,
        SYS_add_key,
        SYS_request_key,
        SYS_bpf,
        SYS_perf_event_open,
        SYS_userfaultfd,
        SYS_fanotify_init,
        SYS_open_by_handle_at,
        SYS_io_uring_setup,
        SYS_io_uring_enter,
        SYS_io_uring_register,
    ];
    const NAMESPACES: c_int =
        CLONE_NEWNS | CLONE_NEWUTS | CLONE_NEWIPC | CLONE_NEWUSER | CLONE_NEWPID | CLONE_NEWNET | CLONE_NEWCGROUP;
    /// Docker allows the usual personas and the question for the present one, but not turning off random addresses.
    const PERSONAS: [u32; 5] = [0, 8, 0x20000, 0x20008, u32::MAX];
    let op = |code: u32, k: u32, jt: u8, jf: u8| sock_filter { code: code as u16, jt, jf, k };
    let load = |offset: usize| op(BPF_LD | BPF_W | BPF_ABS, offset as u32, 0, 0);
    let unless_equal_skip = |value: u32, count: u8| op(BPF_JMP | BPF_JEQ | BPF_K, value, 0, count);
    let deny = |errno: i32| op(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | errno as u32, 0, 0);
    let allow = op(BPF_RET | BPF_K, SECCOMP_RET_ALLOW, 0, 0);
    let first_argument = load(std::mem::offset_of!(seccomp_data, args));

    let mut filter = vec![load(std::mem::offset_of!(seccomp_data, nr))];
    filter.extend(REFUSED.iter().flat_map(|call| [unless_equal_skip(*call as u32, 1), deny(EPERM)]));
    filter.extend([unless_equal_skip(SYS_clone3 as u32, 1), deny(ENOSYS)]);
    let asks_for_namespace = op(BPF_JMP | BPF_JSET | BPF_K, NAMESPACES as u32, 0, 1);
    filter.extend([unless_equal_skip(SYS_clone as u32, 4), first_argument, asks_for_namespace, deny(EPERM), allow]);
    filter.extend([unless_equal_skip(SYS_personality as u32, 2 * PERSONAS.len() as u8 + 2), first_argument]);
    filter.extend(PERSONAS.iter().flat_map(|persona| [unless_equal_skip(*persona, 1), allow]));
    filter.extend([deny(EPERM), allow]);
    filter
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
