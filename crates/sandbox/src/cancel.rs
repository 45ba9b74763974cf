//! The signal that ends all actions.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering, fence};

use rustix::event::{EventfdFlags, eventfd};

use tenon_action::job::RunError;

#[derive(Default)]
pub struct Cancel {
    raised: AtomicBool,
    bell: OnceLock<OwnedFd>,
}

impl Cancel {
    pub fn raise(&self) {
        self.raised.store(true, Ordering::SeqCst);
        fence(Ordering::SeqCst);
        if let Some(bell) = self.bell.get() {
            // Only a full counter refuses the write, and that is readable too.
            let _ = rustix::io::write(bell, &1u64.to_ne_bytes());
        }
    }

    pub fn check(&self) -> Result<(), RunError> {
        if self.raised.load(Ordering::SeqCst) { Err(RunError::Cancelled) } else { Ok(()) }
    }

    /// Readable after any later [`Cancel::raise`]. For an earlier one, [`Cancel::check`] after this call.
    pub fn bell(&self) -> io::Result<BorrowedFd<'_>> {
        if let Some(bell) = self.bell.get() {
            return Ok(bell.as_fd());
        }
        let made = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let bell = self.bell.get_or_init(|| made);
        fence(Ordering::SeqCst);
        Ok(bell.as_fd())
    }

    /// `inner`, failing once the signal is raised, so that a long copy does not hold Ctrl-C up.
    pub fn guard<W: io::Write>(&self, inner: W) -> Guarded<'_, W> {
        Guarded { cancel: self, inner }
    }
}

pub struct Guarded<'a, W> {
    cancel: &'a Cancel,
    inner: W,
}

impl<W: io::Write> io::Write for Guarded<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.cancel.check().map_err(io::Error::other)?;
        self.inner.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}
