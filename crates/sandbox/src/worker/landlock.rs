//! The view as a Landlock ruleset, for where namespaces are refused.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::path::Path;
use std::{fs, io, ptr};

use rustix::fs::{FileType, Mode, OFlags};

use super::namespaces::Caller;
use super::{Refusal, Setup, Step, checked};
use crate::view::{ALSO_READ, Rule, SHARED_TEMPORARIES};

// From linux/landlock.h.
const CREATE_RULESET_VERSION: u32 = 1;
const RULE_PATH_BENEATH: u32 = 1;
const EXECUTE: u64 = 1 << 0;
const WRITE_FILE: u64 = 1 << 1;
const READ_FILE: u64 = 1 << 2;
const READ_DIR: u64 = 1 << 3;
const TRUNCATE: u64 = 1 << 14;
/// Every right of version 2, the first in which a file can be renamed into another folder.
const VERSION_2: u64 = (1 << 14) - 1;
const SCOPE_ABSTRACT_SOCKETS_AND_SIGNALS: u64 = 3;

#[repr(C)]
struct RulesetAttr {
    handled_access_fs: u64,
    handled_access_net: u64,
    scoped: u64,
}

#[repr(C, packed)]
struct PathBeneathAttr {
    allowed_access: u64,
    parent_fd: i32,
}

const READ: u64 = EXECUTE | READ_FILE | READ_DIR;
const DEVICES: [&str; 8] =
    ["/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom", "/dev/tty", "/dev/ptmx", "/dev/pts"];

pub fn ruleset(setup: &Setup) -> Result<OwnedFd, Refusal> {
    // SAFETY: with this flag the call reads no memory.
    let version =
        unsafe { libc::syscall(libc::SYS_landlock_create_ruleset, ptr::null::<u8>(), 0usize, CREATE_RULESET_VERSION) };
    let version = checked(version).step("landlock_create_ruleset")?;
    if version < 2 {
        return Err(Refusal::Level("its first version forbids moving files between folders".into()));
    }
    let all = VERSION_2 | if version >= 3 { TRUNCATE } else { 0 };
    let scoped = if version >= 6 { SCOPE_ABSTRACT_SOCKETS_AND_SIGNALS } else { 0 };
    let handled = RulesetAttr { handled_access_fs: all, handled_access_net: 0, scoped };
    // SAFETY: the size is that of the structure. Older kernels accept the fields that they lack, which are zero.
    let made = unsafe { libc::syscall(libc::SYS_landlock_create_ruleset, &handled, size_of_val(&handled), 0) };
    // SAFETY: the descriptor is new, and has no other owner.
    let ruleset = unsafe { OwnedFd::from_raw_fd(checked(made).step("landlock_create_ruleset")? as i32) };
    grant_all(&ruleset, setup, all).step("landlock_add_rule")?;
    Ok(ruleset)
}

fn grant_all(ruleset: &OwnedFd, setup: &Setup, all: u64) -> io::Result<()> {
    let hidden: Vec<&Path> = setup.rules.iter().filter(|rule| rule.1 == Rule::Hide).map(|rule| &*rule.0).collect();
    for (path, _) in setup.rules.iter().filter(|(_, rule)| matches!(rule, Rule::Show(..))) {
        grant_around(ruleset, path, &hidden)?;
    }
    ALSO_READ.into_iter().try_for_each(|path| grant(ruleset, Path::new(path), READ))?;
    // Programs write to their own entries in /proc, for instance to name a thread. Root could write to any.
    if Caller::current() == Caller::Ordinary {
        grant(ruleset, Path::new("/proc"), WRITE_FILE | all & TRUNCATE)?;
    }
    DEVICES.into_iter().try_for_each(|path| grant(ruleset, Path::new(path), READ | WRITE_FILE))?;
    let shared = SHARED_TEMPORARIES.map(Path::new).into_iter().filter(|_| setup.shares_tmp);
    shared.chain([&*setup.action, &*setup.tmp]).try_for_each(|path| grant(ruleset, path, all))
}

/// Landlock cannot take back part of a grant, so a folder with something hidden in it is granted entry by entry.
fn grant_around(ruleset: &OwnedFd, path: &Path, hidden: &[&Path]) -> io::Result<()> {
    if !hidden.iter().any(|hidden| hidden.starts_with(path)) {
        return grant(ruleset, path, READ);
    }
    if hidden.contains(&path) {
        return Ok(());
    }
    let entries = fs::read_dir(path).into_iter().flatten().flatten();
    entries
        .filter(|entry| !entry.path().is_symlink())
        .try_for_each(|entry| grant_around(ruleset, &entry.path(), hidden))
}

fn grant(ruleset: &OwnedFd, path: &Path, rights: u64) -> io::Result<()> {
    // What cannot be reached needs no grant.
    let Ok(file) = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()) else { return Ok(()) };
    let is_folder = FileType::from_raw_mode(rustix::fs::fstat(&file)?.st_mode).is_dir();
    let allowed_access = if is_folder { rights } else { rights & (EXECUTE | WRITE_FILE | READ_FILE | TRUNCATE) };
    let rule = PathBeneathAttr { allowed_access, parent_fd: file.as_raw_fd() };
    // SAFETY: the structure is the one that this type of rule takes.
    checked(unsafe { libc::syscall(libc::SYS_landlock_add_rule, ruleset.as_raw_fd(), RULE_PATH_BENEATH, &rule, 0) })
        .map(drop)
}

/// Confines the calling thread and its future children. Allocates nothing.
pub fn restrict(ruleset: &OwnedFd) -> io::Result<()> {
    // SAFETY: the call takes no pointer.
    checked(unsafe { libc::syscall(libc::SYS_landlock_restrict_self, ruleset.as_raw_fd(), 0) }).map(drop)
}
