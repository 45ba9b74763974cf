//! Following a path as the kernel does, in a file system that the action may be changing.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use foldhash::HashMap;

use super::descriptors::Inherited;
use super::ledger::{Found, Ledger};
use crate::host::Query;
use crate::trace::Process;
use crate::trace::calls::LastLink;
use crate::view::{MAX_LINKS, push_names};

/// Where a path leads.
pub struct Reached {
    /// No folder above it is a symlink.
    pub path: PathBuf,
    pub found: Found,
}

#[derive(Default)]
pub struct Walker {
    /// The real paths of the folders that have been reached, by their paths as they were written.
    folders: HashMap<OsString, PathBuf>,
}

/// The caller of a system call, if it still waits in that call.
pub type Caller<'a> = Option<(Process, &'a Inherited)>;

impl Walker {
    /// Call it when the action is about to remove or rename a folder or a link.
    pub fn forget(&mut self) {
        self.folders.clear();
    }

    /// Follows the absolute `path`, and notes the facts about the way. Those about its end are left to the caller.
    /// Gives `None` if the way ends in nothing that has a path, such as a pipe or a file of `/proc`.
    pub fn walk(&mut self, ledger: &mut Ledger, path: &Path, last: LastLink, caller: Caller) -> Option<Reached> {
        let bytes = path.as_os_str().as_bytes();
        let last = if bytes.ends_with(b"/") || bytes.ends_with(b"/.") { LastLink::Followed } else { last };
        let (mut at, mut rest, mut links) = (PathBuf::from("/"), Vec::new(), 0);
        let mut parent_to_remember = None;
        match path.parent().zip(path.file_name()) {
            Some((parent, name)) if let Some(real) = self.folders.get(parent.as_os_str()) => {
                (at, rest) = (real.clone(), vec![name.to_owned()]);
            }
            parts => {
                push_names(&mut rest, path);
                parent_to_remember = parts.map(|(parent, _)| parent);
            }
        }
        while let Some(name) = rest.pop() {
            // Links push their names on top, so the stack first runs empty at the path's own last name.
            if let Some(parent) = parent_to_remember.take_if(|_| rest.is_empty()).filter(|_| !at.starts_with("/proc")) {
                self.folders.insert(parent.into(), at.clone());
            }
            if name == ".." {
                ledger.leaves_folder(&at);
                at.pop();
                continue;
            }
            at.push(name);
            let found = match at.strip_prefix("/proc") {
                Ok(inner) => {
                    parent_to_remember = None;
                    in_proc(ledger, inner, rest.is_empty(), caller)?
                }
                Err(_) => ledger.peek(&at),
            };
            match found {
                Found::Folder if !rest.is_empty() => {}
                Found::Link(target) if (last == LastLink::Followed || !rest.is_empty()) && links < MAX_LINKS => {
                    links += 1;
                    ledger.follows_link(&at, &target);
                    at = at.parent().filter(|_| target.is_relative()).unwrap_or(Path::new("/")).to_owned();
                    push_names(&mut rest, &target);
                }
                _ if at.starts_with("/proc") => return None,
                found if rest.is_empty() => return Some(Reached { path: at, found }),
                // Whatever the call is, it fails here. A new folder on the way alone would not change that.
                Found::Absent if !rest.iter().any(|name| name == "..") => {
                    let whole = rest.iter().rev().fold(at.clone(), |path, name| path.join(name));
                    return Some(Reached { path: whole, found: Found::Unreachable(at) });
                }
                _ => return Some(Reached { path: at.clone(), found: Found::Unreachable(at) }),
            }
        }
        Some(Reached { path: at, found: Found::Folder }).filter(|reached| !reached.path.starts_with("/proc"))
    }
}

/// Takes a step to `inner` in `/proc`. Nothing there is a fact but the processor, yet its links lead everywhere.
fn in_proc(ledger: &mut Ledger, inner: &Path, is_last: bool, caller: Caller) -> Option<Found> {
    let names = Vec::from_iter(inner.iter().filter_map(|name| name.to_str()));
    let within = match &names[..] {
        ["cpuinfo"] => {
            ledger.note(Path::new("/proc/cpuinfo"), Query::Processor);
            return None;
        }
        [_, "task", _, within @ ..] | [_, within @ ..] => within,
        [] => &[],
    };
    if within == ["environ"] {
        ledger.shows_environment();
    }
    if !matches!(within, ["cwd" | "root" | "exe"] | ["fd" | "map_files", _]) {
        return (!is_last).then_some(Found::Folder);
    }
    let Some((process, inherited)) = caller else {
        ledger.doubt("it followed a link in /proc that could not be read");
        return None;
    };
    let is_own = matches!(names[0], "self" | "thread-self");
    let link = if is_own { process.folder().join(within.join("/")) } else { Path::new("/proc").join(inner) };
    inherited.doubt_of_link(&link).into_iter().for_each(|doubt| ledger.uses_inherited(doubt));
    // A pipe or a socket has no path, and neither has a file that was removed.
    let has_path = |target: &PathBuf| target.is_absolute() && !target.as_os_str().as_bytes().ends_with(b" (deleted)");
    fs::read_link(link).ok().filter(has_path).map(Found::Link)
}
