//! Folders that an action may change, and telling afterwards from `stat` alone what it left untouched.

use std::ffi::OsStr;
use std::fs;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, Stat};

use tenon_store::{IoContext, Result, remove_all};

/// A time by the file system's clock, in nanoseconds.
pub type Time = i128;

/// What any change to a file or folder alters, except one in the same tick of the clock as the last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    inode: u64,
    size: u64,
    links: u64,
    pub mode: u32,
    accessed: Time,
    modified: Time,
    pub changed: Time,
}

impl From<Stat> for Mark {
    // The fields have different widths on different architectures.
    #[allow(clippy::unnecessary_cast)]
    fn from(stat: Stat) -> Mark {
        Mark {
            inode: stat.st_ino as u64,
            size: stat.st_size as u64,
            links: stat.st_nlink as u64,
            mode: stat.st_mode as u32,
            accessed: stat.st_atime as Time * 1_000_000_000 + stat.st_atime_nsec as Time,
            modified: stat.st_mtime as Time * 1_000_000_000 + stat.st_mtime_nsec as Time,
            changed: stat.st_ctime as Time * 1_000_000_000 + stat.st_ctime_nsec as Time,
        }
    }
}

impl Mark {
    pub fn at(folder: impl AsFd, path: impl rustix::path::Arg) -> rustix::io::Result<Mark> {
        rustix::fs::statat(folder, path, AtFlags::SYMLINK_NOFOLLOW).map(Mark::from)
    }

    pub fn is_folder(&self) -> bool {
        FileType::from_raw_mode(self.mode).is_dir()
    }

    /// Whether a thing with this mark `now` is surely untouched by an action that started after `fence`.
    pub fn is_untouched(&self, now: &Mark, fence: Time) -> bool {
        self == now && self.changed < fence
    }
}

/// Reads the clock of the file system by touching `folder`: whatever changes from now on gets a ctime at least as
/// late. Since Linux 6.13, a second touch after a `stat` moves that clock on, past `newest`, without waiting for a tick.
pub fn fence(folder: &Path, newest: Time) -> Result<Time> {
    let touch = || {
        tenon_store::touch(folder)?;
        Mark::at(CWD, folder).map(|mark| mark.changed)
    };
    touch().and_then(|time| if time > newest { Ok(time) } else { touch() }).cannot("touch", folder)
}

/// Makes a folder that has exactly this mode, whatever the umask.
pub fn create_folder(path: &Path, mode: u32) -> Result<()> {
    fs::create_dir(path)
        .and_then(|()| fs::set_permissions(path, fs::Permissions::from_mode(mode)))
        .cannot("create", path)
}

/// Gives the folder `path` its `mode` back, and removes its extended attributes, which include access control lists.
pub fn restore_folder(path: &Path, now: &Mark, mode: u32) -> io::Result<()> {
    if now.mode & 0o7777 != mode {
        fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
    }
    attributes(path).into_iter().try_for_each(|name| Ok(rustix::fs::lremovexattr(path, name)?))
}

/// The names of those extended attributes of `path` that an action could have set.
pub fn attributes(path: &Path) -> Vec<Vec<u8>> {
    const LONGEST_LIST: usize = 64 << 10;
    let list = |mut names: Vec<u8>| rustix::fs::llistxattr(path, &mut names[..]).map(|length| names[..length].to_vec());
    // A file system without attributes refuses the question.
    let names = match list(vec![0; 256]) {
        Err(rustix::io::Errno::RANGE) => list(vec![0; LONGEST_LIST]).unwrap_or_default(),
        short => short.unwrap_or_default(),
    };
    let settable = |name: &&[u8]| name.starts_with(b"user.") || name.starts_with(b"system.posix_acl");
    names.split(|byte| *byte == 0).filter(settable).map(<[u8]>::to_vec).collect()
}

/// Removes the entries of `folder` that are not to be kept.
pub fn remove_strays(folder: &Path, keep: impl Fn(&OsStr) -> bool) -> Result<()> {
    for entry in fs::read_dir(folder).cannot("read", folder)? {
        let entry = entry.cannot("read", folder)?;
        if !keep(&entry.file_name()) {
            remove_all(&entry.path()).cannot("remove", entry.path())?;
        }
    }
    Ok(())
}

/// A folder that is removed with all in it when this is dropped.
pub struct Owned(pub PathBuf);

impl Drop for Owned {
    fn drop(&mut self) {
        // What remains goes with the store's scratch folder.
        let _ = remove_all(&self.0);
    }
}

/// A folder that is an action's `/tmp` or `/dev/shm`.
pub struct Temporary {
    pub path: PathBuf,
    mark: Mark,
    /// What the worker made in it, on the way to host folders that are shown there.
    fixtures: Vec<(PathBuf, Mark)>,
}

impl Temporary {
    const MODE: u32 = 0o1777;

    pub fn create(path: PathBuf) -> Result<Temporary> {
        create_folder(&path, Temporary::MODE)?;
        Ok(Temporary { path, mark: Mark::default(), fixtures: Vec::new() })
    }

    /// Takes what is in the folder now for what belongs there.
    pub fn adopt(&mut self) -> Result<()> {
        for entry in fs::read_dir(&self.path).cannot("read", &self.path)? {
            let path = entry.cannot("read", &self.path)?.path();
            self.fixtures.push((path.clone(), Mark::at(CWD, &path).cannot("read", &path)?));
        }
        Ok(())
    }

    /// Empties the folder. Gives the time of its last change, or `None` if an action has ruined it for this worker.
    pub fn clean(&mut self, fence: Time) -> Result<Option<Time>> {
        let Some(now) = Mark::at(CWD, &self.path).ok().filter(Mark::is_folder) else { return Ok(None) };
        if !self.mark.is_untouched(&now, fence) {
            restore_folder(&self.path, &now, Temporary::MODE).cannot("restore", &self.path)?;
            if self.fixtures.iter().any(|(path, mark)| Mark::at(CWD, path) != Ok(*mark)) {
                return Ok(None);
            }
            remove_strays(&self.path, |name| self.fixtures.iter().any(|(path, _)| path.file_name() == Some(name)))?;
            self.mark = Mark::at(CWD, &self.path).cannot("read", &self.path)?;
        }
        Ok(Some(self.mark.changed))
    }
}
