//! Whether an action that ran without namespaces could have noticed that.
//!
//! If not, its result is as good as one from the full sandbox, so CI's containers can fill a cache for laptops.

use std::path::Path;

use libc::c_long;

use super::filter::Extra;
use super::mount_map::MountMap;
use super::process::Process;
use crate::view::{ACTION, ALSO_READ, DEVICE_LINKS, SHARED_TEMPORARIES, Sight};

/// The calls that tell the user or the host's name, which namespaces would fix.
const IDENTITY: [c_long; 8] = [
    libc::SYS_getuid,
    libc::SYS_geteuid,
    libc::SYS_getgid,
    libc::SYS_getegid,
    libc::SYS_getresuid,
    libc::SYS_getresgid,
    libc::SYS_getgroups,
    libc::SYS_uname,
];
/// These programs ask for the user only to learn what they may do, and keep the answer to themselves.
const DISCREET: [&str; 7] = ["dash", "cp", "mv", "rm", "sort", "install", "make"];
/// These write down the owners of files, which they learn from `stat`.
const NAME_OWNERS: [&str; 6] = ["tar", "cpio", "pax", "zip", "stat", "ls"];
/// The entries in `/proc` that tell what namespaces would fix.
const TELLING_IN_PROC: [&str; 5] = ["hostname", "status", "net", "uid_map", "gid_map"];
/// These are the same with namespaces and without.
const DEVICES: [&str; 7] = ["/dev", "/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom", "/dev/tty"];

/// The calls that stop beside the usual ones where there are no namespaces.
pub fn extra_calls() -> [Extra; 8] {
    IDENTITY.map(|number| Extra { number, only_with: None })
}

pub fn asks_identity(call: c_long) -> bool {
    IDENTITY.contains(&call)
}

/// Whether `call` with these `arguments` asks if a file may be written. Namespaces show the host's files as read-only.
pub fn asks_to_write(call: c_long, arguments: [u64; 6]) -> bool {
    let mode = match call {
        libc::SYS_faccessat | libc::SYS_faccessat2 => arguments[2],
        #[cfg(target_arch = "x86_64")]
        libc::SYS_access => arguments[1],
        _ => 0,
    };
    mode & libc::W_OK as u64 != 0
}

fn has_name_among(path: &Path, names: &[&str]) -> bool {
    path.file_name().is_some_and(|name| names.iter().any(|known| name == *known))
}

pub fn is_discreet(process: Process) -> bool {
    process.link("exe").is_ok_and(|program| has_name_among(&program, &DISCREET))
}

pub fn names_owners(program: &Path) -> bool {
    has_name_among(program, &NAME_OWNERS)
}

pub fn tells_in_proc(path: &Path) -> bool {
    has_name_among(path, &TELLING_IN_PROC)
}

/// Whether a look at `whole` would find something else under namespaces. The way there passes `at`, which lies beyond
/// the view, and which the action has not made.
pub fn differs_beyond_view(mounts: &MountMap, at: &Path, whole: &Path) -> bool {
    let is_among = |paths: &[&str]| paths.iter().any(|path| at == Path::new(path));
    let is_alike = at.starts_with("/sys")
        || is_among(&DEVICES)
        || is_among(&DEVICE_LINKS.map(|link| link.0))
        || is_among(&SHARED_TEMPORARIES)
        || mounts.slot().starts_with(at);
    let is_supplied = is_among(&ALSO_READ) || is_among(&[ACTION, "/etc/hostname"]);
    let leads_into_view =
        || at.is_symlink() && at.canonicalize().is_ok_and(|real| mounts.view.sight(&real) != Sight::Nothing);
    !is_alike && (is_supplied || whole.symlink_metadata().is_ok() || leads_into_view())
}
