//! Receiving an action's system calls from the kernel, and answering them.

use std::cell::Cell;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use super::calls::{self, Call};
use super::process::Process;

/// `SECCOMP_IOCTL_NOTIF_SET_FLAGS`, and `SECCOMP_USER_NOTIF_FD_SYNC_WAKE_UP`.
const SET_FLAGS: u32 = 0x4008_2104;
const SYNC_WAKE_UP: libc::c_ulong = 1;

pub struct Listener {
    calls: OwnedFd,
    /// The kernel numbers calls in order, so a gap shows one that was withdrawn before it could be answered.
    last_answered: Cell<Option<u64>>,
    interrupted: Cell<bool>,
}

/// A thread that waits in a system call.
pub struct Stop<'a> {
    pub process: Process,
    pub data: libc::seccomp_data,
    /// How the call is answered. There is none under `ptrace`, where it can only go on as it is.
    pub notification: Option<Notification<'a>>,
}

#[derive(Clone, Copy)]
pub struct Notification<'a> {
    listener: &'a Listener,
    id: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Answer {
    /// The kernel carries the call out.
    Continue,
    /// The call returns this number without being carried out.
    Return(i32),
    /// The call fails with this error number without being carried out.
    Fail(i32),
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
        Listener { calls: listener, last_answered: Cell::new(None), interrupted: Cell::new(false) }
    }

    /// # Safety
    ///
    /// `T` must be the structure that `request` reads or writes.
    unsafe fn request<T>(&self, request: libc::Ioctl, argument: &mut T) -> io::Result<i32> {
        // SAFETY: the caller vouches for the type, and the reference for the memory.
        match unsafe { libc::ioctl(self.calls.as_raw_fd(), request, std::ptr::from_mut(argument)) } {
            -1 => Err(io::Error::last_os_error()),
            result => Ok(result),
        }
    }

    /// Waits for a call. Gives `None` if a signal withdrew it, or interrupted the wait.
    pub fn receive(&self) -> io::Result<Option<Stop<'_>>> {
        // SAFETY: all zeroes is a valid notification, and what the kernel demands.
        let mut call: libc::seccomp_notif = unsafe { std::mem::zeroed() };
        // SAFETY: this request writes one `seccomp_notif`.
        match unsafe { self.request(libc::SECCOMP_IOCTL_NOTIF_RECV, &mut call) } {
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::EINTR)) => Ok(None),
            Err(error) => Err(error),
            Ok(_) => {
                let notification = Some(Notification { listener: self, id: call.id });
                Ok(Some(Stop { process: Process(call.pid as i32), data: call.data, notification }))
            }
        }
    }

    /// Whether a signal has withdrawn some call since this was last asked. It shows once a later call is answered.
    pub fn take_interruption(&self) -> bool {
        self.interrupted.take()
    }
}

impl Notification<'_> {
    pub fn answer(self, answer: Answer) -> io::Result<()> {
        let (flags, value, error) = match answer {
            Answer::Continue => (libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32, 0, 0),
            Answer::Return(value) => (0, value, 0),
            Answer::Fail(errno) => (0, 0, -errno),
        };
        let mut response = libc::seccomp_notif_resp { id: self.id, val: value.into(), error, flags };
        // SAFETY: this request reads one `seccomp_notif_resp`.
        while let Err(error) = unsafe { self.listener.request(libc::SECCOMP_IOCTL_NOTIF_SEND, &mut response) } {
            match error.raw_os_error() {
                Some(libc::EINTR) => {}
                // The caller has got a signal meanwhile. The next answer shows the gap.
                Some(libc::ENOENT) => return Ok(()),
                _ => return Err(error),
            }
        }
        if self.listener.last_answered.replace(Some(self.id)).is_some_and(|last| last.wrapping_add(1) != self.id) {
            self.listener.interrupted.set(true);
        }
        Ok(())
    }

    /// Gives the waiting process a copy of `file` under `number`. `on_exec` is `O_CLOEXEC` or 0.
    pub fn give_as(self, file: BorrowedFd, number: i32, on_exec: i32) -> io::Result<()> {
        let (flags, srcfd) = (libc::SECCOMP_ADDFD_FLAG_SETFD as u32, file.as_raw_fd() as u32);
        let (newfd, newfd_flags) = (number as u32, on_exec as u32);
        let mut gift = libc::seccomp_notif_addfd { id: self.id, flags, srcfd, newfd, newfd_flags };
        // SAFETY: this request reads one `seccomp_notif_addfd`.
        unsafe { self.listener.request(libc::SECCOMP_IOCTL_NOTIF_ADDFD, &mut gift) }.map(drop)
    }

    /// Gives the waiting process a copy of `file`, and returns its number there.
    pub fn give(self, file: BorrowedFd) -> io::Result<i32> {
        let (srcfd, newfd_flags) = (file.as_raw_fd() as u32, libc::O_CLOEXEC as u32);
        let mut gift = libc::seccomp_notif_addfd { id: self.id, flags: 0, srcfd, newfd: 0, newfd_flags };
        // SAFETY: this request reads one `seccomp_notif_addfd`.
        unsafe { self.listener.request(libc::SECCOMP_IOCTL_NOTIF_ADDFD, &mut gift) }
    }
}

impl Stop<'_> {
    pub fn call(&self) -> Call {
        if self.data.arch == calls::NATIVE_ABI {
            calls::decode(self.data.nr.into(), self.data.args)
        } else {
            calls::FOREIGN
        }
    }

    /// Writes to the memory of the waiting process. This fails with ENOENT if it no longer waits in this call: its
    /// memory may then be in other use, or its id may be another process's.
    pub fn write(&self, address: u64, bytes: &[u8]) -> io::Result<()> {
        if let Some(Notification { listener, mut id }) = self.notification {
            // SAFETY: this request reads one `u64`.
            unsafe { listener.request(libc::SECCOMP_IOCTL_NOTIF_ID_VALID, &mut id) }?;
        }
        self.process.write(address, bytes)
    }
}
