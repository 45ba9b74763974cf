//! A process's private folder in the store. It also tells other processes that this one is running.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::{Area, IoContext, Result, program_folder, remove_all, usage};

/// A folder named `NANOSECONDS-PID` on which its owner holds a lock. The kernel drops the lock however the owner ends.
pub(super) struct Scratch {
    path: PathBuf,
    /// Whether no process has had a scratch folder in this store before.
    pub is_first_of_store: bool,
    _lock: File,
}

impl Scratch {
    pub fn create(running: &Path, mut clock: impl FnMut() -> SystemTime) -> Result<Scratch> {
        let is_first_of_store = !running.exists();
        fs::create_dir_all(running).cannot("create", running)?;
        remove_abandoned(running);
        loop {
            let now = clock().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
            let path = running.join(format!("{}-{}", now.as_nanos(), std::process::id()));
            match fs::create_dir(&path) {
                // The clock can give one time twice, and processes in different containers can have one id.
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => continue,
                created => created.cannot("create", &path)?,
            }
            // Until it is locked the folder looks abandoned, and another process may remove it.
            let lock = match File::open(&path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                opened => opened.cannot("open", &path)?,
            };
            lock.lock().cannot("lock", &path)?;
            if fs::metadata(&path).is_ok_and(|folder| folder.nlink() > 0) {
                return Ok(Scratch { path, is_first_of_store, _lock: lock });
            }
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // A later process removes what cannot be removed now.
        let _ = remove_all(&self.path);
    }
}

/// Removes the folders in `running` that no process uses any more. Returns the start times of the scratch folders
/// that are in use.
pub(super) fn remove_abandoned(running: &Path) -> Vec<SystemTime> {
    let mut start_times = Vec::new();
    // A folder that cannot be removed now is tried again by the next process.
    for entry in fs::read_dir(running).into_iter().flatten().flatten() {
        let path = entry.path();
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.starts_with(program_folder::PREFIX) {
            if !program_folder::is_in_use(&path) {
                let _ = remove_all(&path);
            }
            continue;
        }
        let Ok(folder) = File::open(&path) else { continue };
        if folder.try_lock().is_ok() {
            // Its owner was killed before it could record what it had added to the store.
            if let Some(store) = running.parent() {
                usage::forget(store);
                remove_places(store, &name);
            }
            let _ = remove_all(&path);
        } else if let Some(Ok(nanoseconds)) = name.split('-').next().map(str::parse) {
            start_times.push(SystemTime::UNIX_EPOCH + Duration::from_nanos(nanoseconds));
        }
    }
    start_times
}

/// Removes the folders in which the actions of the scratch folder `owner` were running.
fn remove_places(store: &Path, owner: &str) {
    let prefix = format!("{owner}-");
    for place in fs::read_dir(store.join(Area::Places.name())).into_iter().flatten().flatten() {
        if place.file_name().to_string_lossy().starts_with(&prefix) && place.file_type().is_ok_and(|kind| kind.is_dir())
        {
            // Whatever cannot be removed is of no further use, and harms nothing.
            let _ = remove_all(&place.path());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Store;

    #[test]
    fn a_name_that_is_taken_is_passed_over() {
        let running = tempfile::tempdir().unwrap();
        let mut times =
            [7, 7, 8].into_iter().map(|nanoseconds| SystemTime::UNIX_EPOCH + Duration::from_nanos(nanoseconds));
        let made = [(); 2].map(|()| Scratch::create(running.path(), || times.next().unwrap()).unwrap());
        let expected = [7, 8].map(|time| running.path().join(format!("{time}-{}", std::process::id())));
        assert_eq!(made.each_ref().map(|scratch| scratch.path().to_owned()), expected);
    }

    #[test]
    fn threads_that_ask_at_once_get_one_folder_and_know_the_store_as_new() {
        for _ in 0..50 {
            let folder = tempfile::tempdir().unwrap();
            let (store, start) = (Store::new(folder.path()), std::sync::Barrier::new(4));
            let ask = || {
                start.wait();
                store.scratch().unwrap()
            };
            let paths = std::thread::scope(|scope| [(); 4].map(|()| scope.spawn(ask)).map(|it| it.join().unwrap()));
            assert_eq!(paths, [paths[0]; 4]);
            assert!(!store.has_older_content());
        }
    }
}
