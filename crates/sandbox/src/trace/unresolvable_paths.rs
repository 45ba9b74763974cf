//! The paths that the kernel can follow for an action, and tenon cannot.
//!
//! tenon knows a process's current folder, and the folder behind a descriptor, only by the path that `/proc` gives.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub const REMOVED: &str = "it climbed out of a folder that had been removed";
pub const TOO_DEEP: &str = "it followed a path from a folder that lies too deep for the kernel to name";

/// Whether `path` climbs out of a removed folder, which `/proc` names by its last path and the ending ` (deleted)`.
/// Anything may stand at that path by now.
pub fn leaves_removed_folder(path: &Path) -> bool {
    let mut from_removed = path.iter().skip_while(|name| !name.as_bytes().ends_with(b" (deleted)"));
    from_removed.any(|name| name == "..")
}

pub fn is_too_long(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::ENAMETOOLONG)
}

/// Whether `names` may lead back to the inputs or the host from a folder whose path is too long.
///
/// One `..` leads only to a folder that is nearly as deep. Many `configure` scripts go that deep to test `getcwd`, and
/// come back one step at a time.
pub fn may_leave_deep_folder<'a>(names: impl Iterator<Item = &'a OsStr>, has_symlinks: bool) -> bool {
    has_symlinks || names.filter(|name| *name == "..").count() > 1
}
