//! The shortcut: letting a busy program log its lookups in shared memory instead of stopping for each.
//!
//! A stop costs about 10 µs, six times a plain `stat`, and one run of gcc looks up thousands of paths. So when one
//! instruction of a process has stopped often, tenon [diverts](divert) it to a [stub]. The stub copies the path to the
//! [`Log`] and makes the call itself, which the filter lets pass. Whatever the stub is unsure of takes the usual stop,
//! and so does every instruction that was not diverted: the filter remains the authority, and no call goes unseen.
//!
//! Only calls that change nothing are logged, and the log is read before each stop. So a logged path is followed through
//! the action's own files as they were at the call. Host files are examined late, which counts only if their times show
//! that they have not changed since the action began. Otherwise the action runs again without the shortcut.
//!
//! The stub exists for x86-64 only, and needs Linux 5.19 and permission to `ptrace` the action for a moment.

#[cfg(target_arch = "x86_64")]
mod divert;
mod log;
#[cfg(target_arch = "x86_64")]
mod stub;

use std::collections::BTreeSet;
use std::sync::Mutex;

use foldhash::HashMap;
use libc::c_long;
use xxhash_rust::xxh3::xxh3_64;

pub use self::log::Log;
use super::listener::Stop;
use super::process::{PAGE, Process};
use tenon_base::lock;

/// The high half of the sixth argument of a logged call.
pub const MARK: u32 = 0x7e40_10c5;
/// Diverting an instruction costs about as much as this many stops.
const BUSY: u32 = 24;

/// Which paths a diverted instruction writes to the log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// The log's own settings decide which paths are written.
    Usual,
    /// A `readlink` also writes any other absolute path outside `/proc` and `/dev`.
    AnyLink,
}

/// A call that can be logged. The numbers are positions of arguments.
#[cfg_attr(not(target_arch = "x86_64"), expect(dead_code))]
struct Loggable {
    number: c_long,
    /// If this is 1, the argument before it is the folder that a relative path starts at.
    path: usize,
    flags: Option<usize>,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[cfg_attr(not(target_arch = "x86_64"), expect(dead_code))]
enum Kind {
    Probe,
    /// It stops if it asks whether the file may be written.
    Access,
    /// It stops for paths in the action's folder, where tenon may answer it.
    Stat,
    /// It stops if it may change the file.
    Open,
}

#[cfg(target_arch = "x86_64")]
const LOGGABLE: &[Loggable] = &[
    Loggable { number: libc::SYS_readlink, path: 0, flags: None, kind: Kind::Probe },
    Loggable { number: libc::SYS_openat, path: 1, flags: Some(2), kind: Kind::Open },
    Loggable { number: libc::SYS_newfstatat, path: 1, flags: Some(3), kind: Kind::Stat },
    Loggable { number: libc::SYS_statx, path: 1, flags: Some(2), kind: Kind::Stat },
    Loggable { number: libc::SYS_access, path: 0, flags: Some(1), kind: Kind::Access },
    Loggable { number: libc::SYS_faccessat, path: 1, flags: Some(2), kind: Kind::Access },
    Loggable { number: libc::SYS_readlinkat, path: 1, flags: None, kind: Kind::Probe },
    Loggable { number: libc::SYS_open, path: 0, flags: Some(1), kind: Kind::Open },
    Loggable { number: libc::SYS_stat, path: 0, flags: None, kind: Kind::Stat },
    Loggable { number: libc::SYS_lstat, path: 0, flags: None, kind: Kind::Stat },
];
#[cfg(not(target_arch = "x86_64"))]
const LOGGABLE: &[Loggable] = &[];

fn loggable(number: c_long) -> Option<&'static Loggable> {
    LOGGABLE.iter().find(|loggable| loggable.number == number)
}

pub fn can_log(number: c_long) -> bool {
    loggable(number).is_some()
}

/// An instruction of a program, as far as it is the same in every process: a hash of the program's path, the call, and
/// the place within a page.
type Site = (u64, i32, u64);

/// The instructions that have been busy in some action. A build starts the same few programs again and again.
static KNOWN_AS_BUSY: Mutex<BTreeSet<Site>> = Mutex::new(BTreeSet::new());

/// How often each instruction of each thread has stopped in a call that could have been logged.
#[derive(Default)]
pub struct Sites {
    counts: HashMap<(Process, u64), u32>,
    programs: HashMap<Process, u64>,
}

impl Sites {
    /// Notes that `process` is about to become the program at `path`.
    pub fn runs(&mut self, process: Process, path: &[u8]) {
        self.programs.insert(process, xxh3_64(path));
    }

    /// Counts `stop`, and tells whether its instruction has just become worth diverting. That is tried only once.
    pub fn is_busy(&mut self, stop: &Stop) -> bool {
        if stop.data.arch != super::calls::NATIVE_ABI || !can_log(stop.data.nr.into()) {
            return false;
        }
        let address = stop.data.instruction_pointer;
        let site = self.programs.get(&stop.process).map(|program| (*program, stop.data.nr, address % PAGE));
        let count = self.counts.entry((stop.process, address)).or_default();
        let is_known = *count == 0 && site.is_some_and(|site| lock(&KNOWN_AS_BUSY).contains(&site));
        *count = if is_known { BUSY } else { count.saturating_add(1) };
        if *count == BUSY {
            lock(&KNOWN_AS_BUSY).extend(site);
        }
        *count == BUSY
    }
}
