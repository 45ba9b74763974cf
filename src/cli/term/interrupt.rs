//! The signals that stop tenon, and the signal settings that it passes on to a user's program.
//!
//! Until an action runs, a signal simply ends the process, and the store survives that. From then on a signal cancels
//! the engine first, so that what was built is saved. Workers end with tenon in either case.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Mutex, Once, OnceLock, Weak, mpsc};
use std::time::Duration;

use libc::c_int;
use rustix::fs::Mode;
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGKILL, SIGSTOP, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use tenon_base::lock;
use tenon_exec::Engine;

/// How long a cancelled build has for saving its results.
const GRACE: Duration = Duration::from_millis(1500);

/// The signals below the real-time ones. tenon changes none of the others.
const STANDARD_SIGNALS: std::ops::Range<c_int> = 1..32;

/// The number of the signal that asked tenon to stop, or zero.
static RECEIVED: LazyLock<Arc<AtomicUsize>> = LazyLock::new(Arc::default);
/// The engine that such a signal cancels.
static ENGINE: Mutex<Weak<Engine>> = Mutex::new(Weak::new());

/// Has a bit for each standard signal that was ignored when the process started.
static IGNORED_BY_CALLER: AtomicU32 = AtomicU32::new(0);
static CALLERS_UMASK: OnceLock<Mode> = OnceLock::new();

// Rust's runtime ignores SIGPIPE before `main` starts, so the caller's choice can only be seen before that.
// SAFETY: the loader calls each function in this section once, and this one only makes system calls and sets an atomic.
#[unsafe(link_section = ".init_array")]
#[used]
static BEFORE_MAIN: extern "C" fn() = note_ignored_signals;

extern "C" fn note_ignored_signals() {
    for signal in STANDARD_SIGNALS {
        // SAFETY: all zeros are a valid `sigaction`, and with no new action the call only fills that in.
        let is_ignored = unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(signal, std::ptr::null(), &mut action) == 0 && action.sa_sigaction == libc::SIG_IGN
        };
        IGNORED_BY_CALLER.fetch_or(u32::from(is_ignored) << signal, Ordering::Relaxed);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Disposition {
    Default,
    Ignored,
}

pub fn caller_ignores(signal: c_int) -> bool {
    IGNORED_BY_CALLER.load(Ordering::Relaxed) & (1 << signal) != 0
}

fn callers_disposition(signal: c_int) -> Disposition {
    if caller_ignores(signal) { Disposition::Ignored } else { Disposition::Default }
}

fn set_disposition(signal: c_int, disposition: Disposition) {
    let handler = if disposition == Disposition::Ignored { libc::SIG_IGN } else { libc::SIG_DFL };
    // SAFETY: neither value is a function, so no code of ours will run in a signal's context.
    unsafe { libc::signal(signal, handler) };
}

/// Undoes what a caller may have passed on that would stop tenon without a word, or keep it from being stopped. Call it
/// before any thread starts.
pub fn settle_in() {
    // A write past `ulimit -f` now fails with an error that can be reported. Programs would inherit an ignored
    // signal, but no handler. Without one, such a write ends tenon, which the store survives.
    let _ = signal_hook::flag::register(SIGXFSZ, Arc::default());
    // Children cannot be waited for while this is ignored.
    set_disposition(SIGCHLD, Disposition::Default);
    // A shell starts a background job with SIGINT ignored. `guard` heeds these two, so they count before it too.
    set_disposition(SIGINT, Disposition::Default);
    set_disposition(SIGTERM, Disposition::Default);
    // The owner has to be able to use the folders that tenon makes.
    let umask = *CALLERS_UMASK.get_or_init(|| rustix::process::umask(Mode::empty()));
    rustix::process::umask(umask - Mode::RWXU);
}

pub fn callers_umask() -> u32 {
    CALLERS_UMASK.get().map_or(0, |umask| umask.as_raw_mode())
}

/// Ends the process by `signal`, as a command of its has ended. It leaves no core file of its own.
pub fn die_by(signal: c_int) {
    let _ = rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable);
    set_disposition(signal, Disposition::Default);
    // If the signal is blocked, the caller ends the process with a status that stands for it.
    let _ = signal_hook::low_level::raise(signal);
}

/// Has `command` start with the signal dispositions and the umask that tenon itself was started with.
pub fn hand_on_callers_settings(command: &mut Command) {
    let umask = CALLERS_UMASK.get().copied();
    let restore = move || {
        for signal in STANDARD_SIGNALS.filter(|signal| ![SIGKILL, SIGSTOP].contains(signal)) {
            set_disposition(signal, callers_disposition(signal));
        }
        if let Some(umask) = umask {
            rustix::process::umask(umask);
        }
        Ok(())
    };
    // SAFETY: the closure reads an atomic and makes system calls, which is allowed between `fork` and `execve`.
    unsafe { command.pre_exec(restore) };
}

/// Has signals cancel `engine` until the result is dropped.
pub fn guard(engine: &Arc<Engine>) -> Guard {
    static HANDLERS: Once = Once::new();
    *lock(&ENGINE) = Arc::downgrade(engine);
    // Without the handlers, a signal ends the process at once. That loses only the results that are not yet saved.
    HANDLERS.call_once(|| _ = install_handlers());
    Guard(())
}

pub struct Guard(());

impl Drop for Guard {
    fn drop(&mut self) {
        *lock(&ENGINE) = Weak::new();
    }
}

fn install_handlers() -> std::io::Result<()> {
    let mut heeded = vec![SIGINT, SIGTERM];
    // Under `nohup` the hangup is ignored, and stays so.
    if callers_disposition(SIGHUP) == Disposition::Default {
        heeded.push(SIGHUP);
    }
    // The thread starts first: a handler with no thread to act on it would make tenon deaf to the signal.
    let (sender, receiver) = mpsc::channel::<Signals>();
    std::thread::Builder::new().spawn(move || receiver.recv().map(stop_on_signal))?;
    let signals = Signals::new(&heeded)?;
    sender.send(signals).map_err(std::io::Error::other)?;
    for signal in heeded {
        // The build may notice a signal's effects before that thread wakes, so the handler itself notes it too.
        signal_hook::flag::register_usize(signal, RECEIVED.clone(), signal as usize)?;
    }
    Ok(())
}

fn stop_on_signal(mut signals: Signals) {
    let Some(signal) = signals.forever().next() else { return };
    RECEIVED.store(signal as usize, Ordering::SeqCst);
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
        // It returns only for a signal whose default is to do nothing, and tenon heeds none of those.
        let _ = signal_hook::low_level::emulate_default_handler(signal as c_int);
    }
}
