//! Keeping actions apart in the host's `/tmp` and `/dev/shm`, where no namespace gives each its own.
//!
//! The tracer claims each path there before an action uses it: many actions may look at one path, and only one may
//! change it. An action whose claim is refused is ended, and starts again once it has the claim. What an action made
//! is removed before its claims end. So each action finds the folder as if it were the only one.
//!
//! A claim is a lock on one byte of `/dev/null`, at an offset that follows from the path. That file is the same for
//! all users and build roots that share a `/tmp`, and the kernel drops the lock however tenon ends.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::cancel::Cancel;
use crate::view::SHARED_TEMPORARIES;
use tenon_action::job::RunError;

const RETRY_PAUSE: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Right {
    Look,
    Change,
}

/// The entry of a shared temporary folder that `path` names or lies in.
pub fn top_entry(path: &Path) -> Option<PathBuf> {
    let entry = |shared: &&str| Some(Path::new(shared).join(path.strip_prefix(shared).ok()?.iter().next()?));
    SHARED_TEMPORARIES.iter().find_map(entry)
}

/// Whether `entry` is the folder in which every Java machine of a user leaves figures for monitors. If actions could
/// use it, no two that run Java could run at once. Java does without it.
pub fn is_withheld(entry: &Path) -> bool {
    entry.file_name().is_some_and(|name| name.as_bytes().starts_with(b"hsperfdata_"))
}

/// The claims of one run.
#[derive(Default)]
pub struct Claims {
    locks: Option<File>,
    held: BTreeMap<PathBuf, Right>,
    /// The claim that another action stood in the way of.
    pub refused: Option<(PathBuf, Right)>,
    /// The paths at which the action was about to make something new.
    pub made: BTreeSet<PathBuf>,
}

impl Claims {
    /// Waits until all of `wanted` can be had at once. Nothing is held meanwhile, so two waiters cannot block each other.
    pub fn wait_for(wanted: &[(PathBuf, Right)], cancel: &Cancel) -> Result<Claims, RunError> {
        loop {
            let mut claims = Claims::default();
            if wanted.iter().all(|(path, right)| claims.take(path, *right)) {
                return Ok(claims);
            }
            drop(claims);
            cancel.check()?;
            std::thread::sleep(RETRY_PAUSE);
        }
    }

    /// Claims `path`, and tells whether the action may go on.
    pub fn take(&mut self, path: &Path, right: Right) -> bool {
        if self.held.get(path).is_some_and(|held| *held >= right) {
            return true;
        }
        if self.locks.is_none() {
            self.locks = File::options().read(true).write(true).open("/dev/null").ok();
        }
        // Where there are no locks, there is no way to tell of another action either.
        let is_contested = self.locks.as_ref().is_some_and(|locks| is_refused(locks, path, right));
        if is_contested {
            self.refused = Some((path.to_owned(), right));
        } else {
            self.held.insert(path.to_owned(), right);
        }
        !is_contested
    }

    /// Removes what the action made. None of its processes may be left.
    pub fn clear_away(&mut self) {
        for path in std::mem::take(&mut self.made) {
            // What stays is a host file like any other to the next action.
            let _ = tenon_store::remove_all(&path);
        }
    }
}

impl Drop for Claims {
    fn drop(&mut self) {
        self.clear_away();
    }
}

/// Tries to lock the byte that stands for `path`, and tells whether another holder stands in the way.
fn is_refused(locks: &File, path: &Path, right: Right) -> bool {
    let lock = libc::flock {
        l_type: if right == Right::Change { libc::F_WRLCK } else { libc::F_RDLCK } as libc::c_short,
        l_whence: libc::SEEK_SET as libc::c_short,
        l_start: (xxhash_rust::xxh3::xxh3_64(path.as_os_str().as_bytes()) >> 2) as libc::off_t,
        l_len: 1,
        l_pid: 0,
    };
    // SAFETY: this request reads one `flock`, and the descriptor is open.
    let result = unsafe { libc::fcntl(locks.as_raw_fd(), libc::F_OFD_SETLK, &lock) };
    result == -1 && matches!(std::io::Error::last_os_error().raw_os_error(), Some(libc::EAGAIN | libc::EACCES))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_may_look_and_one_may_change() {
        let folder = tempfile::tempdir().unwrap();
        let (path, [mut first, mut second]) = (folder.path().join("name"), [(); 2].map(|()| Claims::default()));
        assert!(first.take(&path, Right::Look) && second.take(&path, Right::Look));
        assert!(!second.take(&path, Right::Change));
        assert_eq!(second.refused, Some((path.clone(), Right::Change)));
        drop(first);
        assert!(second.take(&path, Right::Change));
        assert!(!Claims::default().take(&path, Right::Look));
    }
}
