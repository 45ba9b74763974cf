//! Receiving an action's system calls from the kernel, and reading their arguments.

use std::cell::Cell;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

/// `SECCOMP_IOCTL_NOTIF_SET_FLAGS`, and `SECCOMP_USER_NOTIF_FD_SYNC_WAKE_UP`.
const SET_FLAGS: u32 = 0x4008_2104;
const SYNC_WAKE_UP: libc::c_ulong = 1;
/// A read that stays within a multiple of this stays within one page.
const PAGE: u64 = 4096;

pub struct Listener {
    calls: OwnedFd,
    /// The kernel numbers calls in order, so a gap shows one that was withdrawn before it could be answered.
    last_answered: Cell<Option<u64>>,
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.calls.as_fd()
    }
}

impl Listener {
    pub fn new(listener: OwnedFd) -> Listener {
        // The action and its tracer take turns, so they should share a processor. Kernels before 6.6 refuse this.
        // SAFETY: this request takes its argument by value.
        unsafe { libc::ioctl(listener.as_raw_fd(), SET_FLAGS as libc::Ioctl, SYNC_WAKE_UP) };
        Listener { calls: listener, last_answered: Cell::new(None) }
    }

    /// Waits for a call, and lets it go on once `look` has seen it.
    /// Tells whether a signal has interrupted some call since the last one that was answered.
    pub fn answer(&self, look: impl FnOnce(Process, &libc::seccomp_data)) -> io::Result<bool> {
        // SAFETY: all zeroes is a valid notification, and what the kernel demands.
        let mut call: libc::seccomp_notif = unsafe { std::mem::zeroed() };
        // SAFETY: this request writes one `seccomp_notif`.
        if unsafe { libc::ioctl(self.calls.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_RECV, &mut call) } != 0 {
            return unless_withdrawn();
        }
        look(Process(call.pid as i32), &call.data);
        let flags = libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32;
        let mut answer = libc::seccomp_notif_resp { id: call.id, val: 0, error: 0, flags };
        // SAFETY: this request reads one `seccomp_notif_resp`.
        while unsafe { libc::ioctl(self.calls.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SEND, &mut answer) } != 0 {
            if io::Error::last_os_error().kind() != io::ErrorKind::Interrupted {
                return unless_withdrawn();
            }
        }
        Ok(self.last_answered.replace(Some(call.id)).is_some_and(|last| last.wrapping_add(1) != call.id))
    }
}

/// ENOENT means that the caller got a signal meanwhile. After EINTR the call is still there for the next poll.
fn unless_withdrawn() -> io::Result<bool> {
    let error = io::Error::last_os_error();
    if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::EINTR)) { Ok(false) } else { Err(error) }
}

/// A thread that is held in a system call, by its id in tenon's namespace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Process(i32);

impl Process {
    fn transfer(self, call: libc::c_long, address: u64, bytes: &mut [u8]) -> io::Result<()> {
        let ours = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() };
        let theirs = libc::iovec { iov_base: address as *mut libc::c_void, iov_len: bytes.len() };
        // SAFETY: the call is `process_vm_readv` or `process_vm_writev`, which touch only `bytes` in this process.
        match unsafe { libc::syscall(call, self.0, &ours, 1usize, &theirs, 1usize, 0usize) } {
            -1 => Err(io::Error::last_os_error()),
            count if count as usize == bytes.len() => Ok(()),
            _ => Err(io::Error::from_raw_os_error(libc::EFAULT)),
        }
    }

    pub fn read_number(self, address: u64) -> io::Result<u64> {
        let mut bytes = [0; 8];
        self.transfer(libc::SYS_process_vm_readv, address, &mut bytes).map(|()| u64::from_ne_bytes(bytes))
    }

    pub fn write_number(self, address: u64, number: u64) -> io::Result<()> {
        self.transfer(libc::SYS_process_vm_writev, address, &mut number.to_ne_bytes())
    }

    pub fn read_path(self, mut address: u64) -> io::Result<Vec<u8>> {
        let mut path = Vec::new();
        while path.len() < libc::PATH_MAX as usize {
            let mut piece = [0; 256];
            let piece = &mut piece[..(PAGE - address % PAGE).min(256) as usize];
            self.transfer(libc::SYS_process_vm_readv, address, piece)?;
            let end = piece.iter().position(|byte| *byte == 0);
            path.extend_from_slice(&piece[..end.unwrap_or(piece.len())]);
            if end.is_some() {
                return Ok(path);
            }
            address += piece.len() as u64;
        }
        Err(io::Error::from_raw_os_error(libc::ENAMETOOLONG))
    }

    /// Where one of the process's links in `/proc`, such as `cwd` or `fd/3`, leads in its own file system.
    pub fn link(self, name: &str) -> io::Result<std::path::PathBuf> {
        std::fs::read_link(format!("/proc/{}/{name}", self.0))
    }
}
