//! Ctrl-C and its kin.
//!
//! Until an action runs, a signal simply ends the process: the store survives that. From then on it cancels the
//! engine first, so that what was built is saved; workers end with tenon in any case.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicI32, Ordering};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

use rustix::event::{EventfdFlags, eventfd};
use rustix::fs::Mode;

use crate::base::lock;
use crate::exec::Engine;

/// How long a cancelled build has for saving its results.
const GRACE: Duration = Duration::from_millis(1500);

static RECEIVED: AtomicI32 = AtomicI32::new(0);
static BELL: OnceLock<Option<OwnedFd>> = OnceLock::new();
static ENGINE: Mutex<Weak<Engine>> = Mutex::new(Weak::new());

extern "C" fn ring(signal: libc::c_int) {
    RECEIVED.store(signal, Ordering::SeqCst);
    if let Some(Some(bell)) = BELL.get() {
        // SAFETY: `write` may be called in a handler, the descriptor is never closed, and the buffer has 8 bytes.
        // It cannot fail, so `errno` stays as it is.
        unsafe { libc::write(bell.as_raw_fd(), 1u64.to_ne_bytes().as_ptr().cast(), 8) };
    }
}

/// Undoes what a caller may have passed on that would stop tenon without a word, or keep it from being stopped. Call it
/// before any thread starts.
pub fn settle_in() {
    // SAFETY: no handler is involved. Past `ulimit -f`, a write now fails instead; and children can be waited for.
    unsafe {
        libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
        libc::signal(libc::SIGCHLD, libc::SIG_DFL);
        // A shell starts a background job with SIGINT ignored. `guard` heeds these two, so they count before it too.
        libc::signal(libc::SIGINT, libc::SIG_DFL);
        libc::signal(libc::SIGTERM, libc::SIG_DFL);
    }
    // The owner has to be able to use the folders that tenon makes.
    let umask = rustix::process::umask(Mode::empty());
    rustix::process::umask(umask - Mode::RWXU);
}

/// Has signals cancel `engine` until the result is dropped.
pub fn guard(engine: &Arc<Engine>) -> Guard {
    *lock(&ENGINE) = Arc::downgrade(engine);
    let mut first = false;
    let bell = BELL.get_or_init(|| {
        first = true;
        eventfd(0, EventfdFlags::CLOEXEC).ok()
    });
    if let Some(bell) = bell.as_ref().filter(|_| first)
        && std::thread::Builder::new().spawn(|| attend(bell)).is_ok()
    {
        for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
            // SAFETY: the handler only stores to an atomic and writes to a descriptor. Under `nohup` the hangup is
            // ignored, and stays so.
            unsafe {
                let before = libc::signal(signal, ring as *const () as libc::sighandler_t);
                if before == libc::SIG_IGN && signal == libc::SIGHUP {
                    libc::signal(signal, before);
                }
            }
        }
    }
    Guard(())
}

pub struct Guard(());

impl Drop for Guard {
    fn drop(&mut self) {
        *lock(&ENGINE) = Weak::new();
    }
}

fn attend(bell: &OwnedFd) {
    let _ = rustix::io::retry_on_intr(|| rustix::io::read(bell, &mut [0; 8]));
    let engine = lock(&ENGINE).upgrade();
    if let Some(engine) = engine {
        engine.cancel();
        drop(engine);
        std::thread::sleep(GRACE);
    }
    pass_on();
}

/// If a signal was received, ends the process by it, so that a calling shell stops too.
pub fn pass_on() {
    let signal = RECEIVED.load(Ordering::SeqCst);
    if signal != 0 {
        // SAFETY: no handler is involved; the default action of these signals ends the process.
        unsafe {
            libc::signal(signal, libc::SIG_DFL);
            libc::raise(signal);
        }
    }
}
