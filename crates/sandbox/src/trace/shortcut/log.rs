//! The memory that the stubs write their calls to.
//!
//! A writer takes the next number from `next`, claims that entry by turning its state from free to busy, fills it, and
//! marks it ready. If the entry is not free, the log is full, and the call stops so that tenon reads the log. A writer
//! that is killed leaves at most a busy entry, for a call that it never made.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, Ordering};

use memmap2::MmapRaw;
use rustix::fs::MemfdFlags;

use super::{Reach, loggable};
use crate::trace::calls::{self, Call};
use crate::trace::listener::{Answer, Notification, Stop};

/// A power of two. Each page of entries costs each process a fault, and each round through them a stop.
pub const ENTRIES: usize = 256;
/// A longer path takes the stop.
pub const PATH_BYTES: usize = 248;
pub const FREE: u8 = 0;
#[cfg(target_arch = "x86_64")]
pub const BUSY: u8 = 1;
pub const READY: u8 = 2;

/// Every field is atomic, since the action's processes can write to any of them at any time.
#[repr(C)]
pub struct Shared {
    pub next: AtomicU32,
    /// Not zero while every process is in the folder that the action started in.
    pub takes_relative_paths: AtomicU32,
    /// Unless it is zero, only absolute paths that start with these four bytes are logged.
    pub only_start: AtomicU32,
    pub states: [AtomicU8; ENTRIES],
    pub entries: [Entry; ENTRIES],
}

#[repr(C)]
pub struct Entry {
    pub number: AtomicU32,
    pub flags: AtomicU32,
    /// Ends with NUL.
    pub path: [AtomicU64; PATH_BYTES / 8],
}

pub struct Log {
    #[cfg_attr(not(target_arch = "x86_64"), expect(dead_code))]
    file: OwnedFd,
    memory: MmapRaw,
    /// Whether some process has a stub.
    in_use: bool,
    /// The value of `next` when the log was last read, so that entries are read in about their order.
    read_up_to: u32,
}

/// Whether a call that tenon has begun to look at waits on through `PTRACE_INTERRUPT`, as it does from Linux 5.19 on.
fn stops_are_steady() -> bool {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let mut numbers = release.split(|letter: char| !letter.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
    (numbers.next(), numbers.next()) >= (Some(5), Some(19))
}

impl Log {
    /// Gives `None` where there is no shortcut.
    pub fn new() -> Option<Log> {
        if !cfg!(target_arch = "x86_64") || !stops_are_steady() {
            return None;
        }
        let file = rustix::fs::memfd_create(c"tenon-log", MemfdFlags::CLOEXEC).ok()?;
        rustix::fs::ftruncate(&file, size_of::<Shared>() as u64).ok()?;
        Some(Log { memory: MmapRaw::map_raw(&file).ok()?, file, in_use: false, read_up_to: 0 })
    }

    fn shared(&self) -> &Shared {
        // SAFETY: the mapping has the size of `Shared`, starts at a page and lives as long as `self`. Any bytes are
        // valid atomics, which others may change.
        unsafe { &*self.memory.as_ptr().cast() }
    }

    pub fn take_relative_paths(&self, allowed: bool) {
        self.shared().takes_relative_paths.store(allowed.into(), Ordering::SeqCst);
    }

    pub fn take_only_paths_in(&self, start: Option<&[u8; 4]>) {
        self.shared().only_start.store(start.map_or(0, |start| u32::from_le_bytes(*start)), Ordering::SeqCst);
    }

    /// Lets the call of `stop` go on, and has its instruction write to this log from now on if that can be done.
    pub fn divert(&mut self, stop: &Stop, notification: Notification, reach: Reach) -> io::Result<()> {
        #[cfg(target_arch = "x86_64")]
        if let Some(diversion) = super::divert::Diversion::begin(stop, reach) {
            self.in_use = true;
            return diversion.finish(notification, std::os::fd::AsFd::as_fd(&self.file));
        }
        let _ = (stop, reach);
        notification.answer(Answer::Continue)
    }

    /// Hands each call that was logged since the last time to `take`, with its path, and frees its entry.
    pub fn read(&mut self, mut take: impl FnMut(Call, &[u8])) {
        if !self.in_use {
            return;
        }
        let shared = self.shared();
        let next = shared.next.load(Ordering::Relaxed);
        for at in (0..ENTRIES).map(|offset| (self.read_up_to as usize + offset) % ENTRIES) {
            if shared.states[at].load(Ordering::Acquire) != READY {
                continue;
            }
            let entry = &shared.entries[at];
            let (number, flags) = (entry.number.load(Ordering::Relaxed), entry.flags.load(Ordering::Relaxed));
            let words: [u64; PATH_BYTES / 8] = std::array::from_fn(|word| entry.path[word].load(Ordering::Relaxed));
            shared.states[at].store(FREE, Ordering::Release);
            let mut arguments = [libc::AT_FDCWD as u64; 6];
            if let Some(position) = loggable(number.into()).and_then(|call| call.flags) {
                arguments[position] = flags.into();
            }
            let path = bytemuck::bytes_of(&words).split(|byte| *byte == 0).next().unwrap_or_default();
            take(calls::decode(number.into(), arguments), path);
        }
        self.read_up_to = next;
    }

    /// Makes the log ready for another action. No process of the last one may be left.
    pub fn clear(&mut self) {
        if std::mem::take(&mut self.in_use) {
            self.shared().states.iter().for_each(|state| state.store(FREE, Ordering::Relaxed));
        }
    }
}
