//! Removing a folder that an action may have left in any state.

use std::path::Path;
use std::{fs, io};

use rustix::fd::{AsFd, BorrowedFd};
use rustix::fs::{AtFlags, Dir, Mode, OFlags};
use rustix::io::Errno;

/// Removes `path` and all below it, whatever the permissions and the depth. It follows no symlink, and succeeds if
/// `path` does not exist.
pub fn remove_all(path: &Path) -> io::Result<()> {
    match rustix::fs::unlink(path) {
        Ok(()) | Err(Errno::NOENT) => return Ok(()),
        // Linux says EISDIR for a folder, POSIX says EPERM.
        Err(Errno::ISDIR | Errno::PERM) => {}
        Err(other) => return Err(other.into()),
    }
    // One folder is open at a time, and `..` leads back, so neither descriptors nor path length limit the depth.
    let mut folder = open_writable(rustix::fs::CWD, path)?;
    // For the open folder and each one above it: the names of the subfolders that are still to be removed.
    let mut pending = vec![remove_files(folder.as_fd())?];
    while let Some(names) = pending.last() {
        if let Some(name) = names.last() {
            folder = open_writable(folder.as_fd(), name.as_c_str())?;
            pending.push(remove_files(folder.as_fd())?);
            continue;
        }
        pending.pop();
        if let Some(emptied) = pending.last_mut().and_then(Vec::pop) {
            folder = open_writable(folder.as_fd(), c"..")?;
            rustix::fs::unlinkat(&folder, &emptied, AtFlags::REMOVEDIR)?;
        }
    }
    fs::remove_dir(path)
}

/// Opens a folder, and gives its owner the right to list and remove its entries.
fn open_writable(parent: BorrowedFd, name: impl rustix::path::Arg + Copy) -> io::Result<rustix::fd::OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let folder = rustix::fs::openat(parent, name, flags, Mode::empty()).or_else(|error| match error {
        Errno::ACCESS => rustix::fs::chmodat(parent, name, Mode::RWXU, AtFlags::empty())
            .and_then(|()| rustix::fs::openat(parent, name, flags, Mode::empty())),
        other => Err(other),
    })?;
    // If this is refused, removing the entries will say so.
    let _ = rustix::fs::fchmod(&folder, Mode::RWXU);
    Ok(folder)
}

/// Unlinks what is not a folder, and returns the names of the folders.
fn remove_files(folder: BorrowedFd) -> io::Result<Vec<std::ffi::CString>> {
    let mut folders = Vec::new();
    for entry in Dir::read_from(folder)? {
        let entry = entry?;
        if matches!(entry.file_name().to_bytes(), b"." | b"..") {
            continue;
        }
        match rustix::fs::unlinkat(folder, entry.file_name(), AtFlags::empty()) {
            Ok(()) | Err(Errno::NOENT) => {}
            Err(Errno::ISDIR | Errno::PERM) => folders.push(entry.file_name().to_owned()),
            Err(other) => return Err(other.into()),
        }
    }
    Ok(folders)
}
