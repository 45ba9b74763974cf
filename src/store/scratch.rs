//! A process's private folder in the store, which doubles as the sign that the process is running.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rustix::fd::{AsFd, BorrowedFd};
use rustix::fs::{AtFlags, Dir, Mode, OFlags};
use rustix::io::Errno;

use super::{IoContext, Result};

/// A folder named `NANOSECONDS-PID` on which its owner holds a lock. The kernel drops the lock however the owner ends.
pub(super) struct Scratch {
    path: PathBuf,
    /// Whether it is the first that the store has had.
    pub founded_store: bool,
    _lock: File,
}

impl Scratch {
    pub fn create(running: &Path) -> Result<Scratch> {
        let founded_store = !running.exists();
        fs::create_dir_all(running).cannot("create", running)?;
        sweep(running);
        loop {
            let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
            let path = running.join(format!("{}-{}", now.as_nanos(), std::process::id()));
            fs::create_dir(&path).cannot("create", &path)?;
            // Until it is locked the folder looks abandoned, and another process's sweep may take it.
            let lock = match File::open(&path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                opened => opened.cannot("open", &path)?,
            };
            lock.lock().cannot("lock", &path)?;
            if fs::metadata(&path).is_ok_and(|folder| folder.nlink() > 0) {
                return Ok(Scratch { path, founded_store, _lock: lock });
            }
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // What cannot be removed now is left to the next sweep.
        let _ = remove_all(&self.path);
    }
}

/// `program-NAMESPACE-PID`. A lock would not do for these: the program knows nothing of it, and may close it.
pub(super) fn program_name() -> String {
    format!("{}{}", program_prefix(), std::process::id())
}

fn program_prefix() -> String {
    format!("program-{}-", fs::metadata("/proc/self/ns/pid").map_or(0, |namespace| namespace.ino()))
}

/// Whether `name` is the folder of a program that still runs. One in another PID namespace gets a day.
fn is_of_live_program(name: &str, folder: &File) -> bool {
    if !name.starts_with("program-") {
        return false;
    }
    match name.strip_prefix(&program_prefix()).and_then(|pid| rustix::process::Pid::from_raw(pid.parse().ok()?)) {
        Some(pid) => rustix::process::test_kill_process(pid) != Err(Errno::SRCH),
        None => {
            folder.metadata().ok().and_then(|it| it.modified().ok()?.elapsed().ok()) < Some(Duration::from_secs(86_400))
        }
    }
}

/// Removes the folders of processes that have ended, and tells when each of the others began.
pub(super) fn sweep(running: &Path) -> Vec<SystemTime> {
    let mut alive = Vec::new();
    for entry in fs::read_dir(running).into_iter().flatten().flatten() {
        let path = entry.path();
        let Ok(folder) = File::open(&path) else { continue };
        if !is_of_live_program(&entry.file_name().to_string_lossy(), &folder) && folder.try_lock().is_ok() {
            if !entry.file_name().as_encoded_bytes().starts_with(b"program-") {
                running.parent().into_iter().for_each(super::usage::forget);
            }
            let _ = remove_all(&path);
        } else if let Some(Ok(nanos)) = entry.file_name().to_string_lossy().split('-').next().map(str::parse) {
            alive.push(SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos));
        }
    }
    alive
}

/// Removes `path` and all below it, whatever its permissions and depth. Follows no symlink. Absence is no error.
pub fn remove_all(path: &Path) -> io::Result<()> {
    match rustix::fs::unlink(path) {
        Ok(()) | Err(Errno::NOENT) => return Ok(()),
        // Linux says EISDIR for a folder, POSIX says EPERM.
        Err(Errno::ISDIR | Errno::PERM) => {}
        Err(other) => return Err(other.into()),
    }
    // One folder is open at a time, and `..` leads back, so neither descriptors nor path length limit the depth.
    let mut folder = open_writable(rustix::fs::CWD, path)?;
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
