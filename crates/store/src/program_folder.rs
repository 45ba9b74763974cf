//! The folder in which `tenon run` lays a program out, and telling when it may be removed.
//!
//! A lock cannot mark such a folder as in use: the program knows nothing of it, and a daemon closes every descriptor
//! that it inherits. The folder is named after the process instead, as `program-NAMESPACE-PID-START`. Once that
//! process has ended, the younger processes are searched for one that still refers to the folder.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};

pub(super) const PREFIX: &str = "program-";

/// The processes of another PID namespace cannot be seen, so their folders are kept for this long.
const FOREIGN_LIFETIME: Duration = Duration::from_secs(24 * 60 * 60);

pub(super) fn name_for_this_process() -> String {
    let start = start_time(Path::new("/proc/self")).unwrap_or(0);
    format!("{}{}-{start}", prefix_of_this_namespace(), std::process::id())
}

fn prefix_of_this_namespace() -> String {
    format!("{PREFIX}{}-", fs::metadata("/proc/self/ns/pid").map_or(0, |namespace| namespace.ino()))
}

/// When the process with the folder `process` in `/proc` started, in clock ticks since the boot.
fn start_time(process: &Path) -> Option<u64> {
    let stat = fs::read(process.join("stat")).ok()?;
    // The second field is a name in parentheses, which may hold any character. The start time is the 22nd field.
    String::from_utf8_lossy(&stat).rsplit_once(')')?.1.split_whitespace().nth(19)?.parse().ok()
}

/// Whether the program of `folder`, or a process that it left in the background, may still need the folder.
pub(super) fn is_in_use(folder: &Path) -> bool {
    let name = folder.file_name().unwrap_or_default().to_string_lossy();
    let Some(owner) = name.strip_prefix(&prefix_of_this_namespace()) else {
        let age = folder.metadata().ok().and_then(|folder| folder.modified().ok()?.elapsed().ok());
        return age.is_none_or(|age| age < FOREIGN_LIFETIME);
    };
    let Some((pid, start)) = owner.split_once('-') else { return false };
    if pid.parse().ok().and_then(Pid::from_raw).is_some_and(|pid| test_kill_process(pid) != Err(Errno::SRCH)) {
        return true;
    }
    let start = start.parse().unwrap_or(0);
    // One search can miss a process that is forking or starting another program just then.
    has_user(&name, start) || has_user(&name, start)
}

/// Whether a process that started at `start` or later refers to the folder called `name`.
fn has_user(name: &str, start: u64) -> bool {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries
        .filter(|entry| entry.file_name().as_bytes().iter().all(u8::is_ascii_digit))
        .map(|entry| entry.path())
        .filter(|process| start_time(process).is_some_and(|time| time >= start))
        .any(|process| refers_to(&process, name))
}

/// Whether the folder's `name` is in the process's environment or command line, or in the path of its working folder
/// or of a file that it has mapped or open. The name is unique, and unlike a path it has only one spelling.
fn refers_to(process: &Path, name: &str) -> bool {
    let text_has_name =
        |file: &str| fs::read(process.join(file)).is_ok_and(|text| String::from_utf8_lossy(&text).contains(name));
    let link_has_name = |link: &Path| fs::read_link(link).is_ok_and(|target| target.iter().any(|part| part == name));
    let descriptors = || fs::read_dir(process.join("fd")).into_iter().flatten().flatten();
    ["environ", "cmdline", "maps"].into_iter().any(text_has_name)
        || link_has_name(&process.join("cwd"))
        || descriptors().any(|descriptor| link_has_name(&descriptor.path()))
}
