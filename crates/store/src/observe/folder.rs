//! Reading from a folder of the file system, with an observation for each read.

use std::io::Read;
use std::path::{Path, PathBuf};

use rustix::fd::OwnedFd;
use rustix::fs::{Dir, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::{Aspect, Observation};
use crate::{Digest, Error, Hasher, IoContext, Result, Stamp, Stat};
use tenon_base::path;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum EntryKind {
    File,
    Symlink,
    Folder,
    /// A device, pipe, socket or git submodule.
    Special,
    /// Its name is not UTF-8.
    Unreadable,
}

impl EntryKind {
    pub fn of(kind: FileType) -> EntryKind {
        match kind {
            FileType::RegularFile => EntryKind::File,
            FileType::Symlink => EntryKind::Symlink,
            FileType::Directory => EntryKind::Folder,
            _ => EntryKind::Special,
        }
    }
}

pub struct Folder {
    path: PathBuf,
    /// Paths relative to an open folder are resolved in fewer steps. `None` if the folder is not there.
    open: Option<OwnedFd>,
}

type Listing = Vec<(String, EntryKind)>;

fn absent<T>(result: rustix::io::Result<T>) -> rustix::io::Result<Option<T>> {
    match result {
        // INVAL is what a NUL in a name gives.
        Err(Errno::NOENT | Errno::NOTDIR | Errno::NAMETOOLONG | Errno::INVAL) => Ok(None),
        other => other.map(Some),
    }
}

impl Folder {
    pub fn open(path: &Path) -> Folder {
        let open = rustix::fs::open(path, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty()).ok();
        Folder { path: path.to_owned(), open }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    fn at<T>(&self, path: &str, call: impl FnOnce(&OwnedFd, &str) -> rustix::io::Result<T>) -> Result<Option<T>> {
        let Some(folder) = &self.open else { return Ok(None) };
        absent(call(folder, if path.is_empty() { "." } else { path }))
            .or_else(|error| Err(error).cannot("read", self.path.join(path)))
    }

    /// Examines the entry itself, even if it is a symlink.
    pub fn stat(&self, path: &str) -> Result<Option<Stat>> {
        self.at(path, |folder, path| Stat::at(folder, path))
    }

    /// The target of the symlink at `path`, which must not point upwards.
    pub fn link_target(&self, path: &str) -> Result<String> {
        let link = self.path.join(path);
        let target = std::fs::read_link(&link).cannot("read", &link)?.into_os_string().into_string();
        let target =
            target.map_err(|_| Error::Refused(format!("the target of the symlink {} is not UTF-8", link.display())))?;
        check_link(&link.display(), &target)?;
        Ok(target)
    }

    pub(super) fn stat_following(&self, path: &str) -> Result<Option<Stat>> {
        self.at(path, |folder, path| Stat::following(folder, path))
    }

    pub(super) fn observation(&self, path: &str, aspect: Aspect, found: Option<(Digest, Stamp)>) -> Observation {
        let (found, stamp) = found.unzip();
        Observation {
            folder: self.path.clone(),
            name: path.to_owned(),
            aspect,
            found,
            stamp: stamp.unwrap_or(Stamp::NONE),
        }
    }

    /// Tells whether `path` leads to anything.
    pub(super) fn probe(&self, path: &str) -> Result<(bool, Observation)> {
        let found = self.stat_following(path)?.map(|_| (Digest::of(b""), Stamp::NONE));
        Ok((found.is_some(), self.observation(path, Aspect::Presence, found)))
    }

    /// Observes the program at `path` without reading it.
    pub(super) fn identify(&self, path: &str) -> Result<Observation> {
        let found = self.stat_following(path)?.map(|stat| (Digest::of(bytemuck::bytes_of(&stat.stamp)), stat.stamp));
        Ok(self.observation(path, Aspect::Program, found))
    }

    pub fn read(&self, path: &str) -> Result<(Option<Vec<u8>>, Observation)> {
        let read = |folder: &OwnedFd, path: &str| {
            let file =
                rustix::fs::openat(folder, path, OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK, Mode::empty())?;
            Ok((Stat::of(&file)?, file))
        };
        let Some((stat, file)) = self.at(path, read)?.filter(|(stat, _)| stat.file_type() == FileType::RegularFile)
        else {
            return Ok((None, self.observation(path, Aspect::Content, None)));
        };
        // The parser refuses much less than this; the limit only keeps a huge file out of memory.
        const MOST: u64 = 1 << 29;
        let mut bytes = Vec::with_capacity(stat.size.min(MOST) as usize + 1);
        std::fs::File::from(file)
            .take(MOST)
            .read_to_end(&mut bytes)
            .or_else(|error| Err(error).cannot("read", self.path.join(path)))?;
        // The stamp is from before the read, so a change during the read shows next time.
        let observation = self.observation(path, Aspect::Content, Some((Digest::of(&bytes), stat.lasting())));
        Ok((Some(bytes), observation))
    }

    /// The entries, sorted. A name that is not UTF-8 is listed, with replacement characters, as unreadable.
    pub fn list(&self, path: &str) -> Result<(Option<Listing>, Observation)> {
        let list = |folder: &OwnedFd, path: &str| {
            let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
            let mut folder = Dir::new(rustix::fs::openat(folder, path, flags, Mode::empty())?)?;
            let stat = Stat::of(folder.fd()?)?;
            let mut entries = Vec::new();
            while let Some(entry) = folder.read().transpose()? {
                let kind = match entry.file_type() {
                    FileType::Unknown => Stat::at(folder.fd()?, entry.file_name())?.file_type(),
                    known => known,
                };
                match entry.file_name().to_str() {
                    // Sources may share a folder with the store, which is never one of them.
                    Ok("." | ".." | crate::FOLDER) => {}
                    Ok(name) => entries.push((name.to_owned(), EntryKind::of(kind))),
                    Err(_) => entries.push((entry.file_name().to_string_lossy().into_owned(), EntryKind::Unreadable)),
                }
            }
            Ok((stat, entries))
        };
        let Some((stat, mut entries)) = self.at(path, list)? else {
            return Ok((None, self.observation(path, Aspect::Listing, None)));
        };
        entries.sort_unstable();
        let mut hasher = Hasher::new("listing");
        for (name, kind) in &entries {
            hasher.text(name).number(*kind as u64);
            // Analysis itself reads the target of a symlink that points upwards. Any other is read by the build.
            if *kind == EntryKind::Symlink {
                let target = std::fs::read_link(self.path.join(path).join(name)).unwrap_or_default();
                match target.to_str() {
                    Some(target) if !path::leaves_root(target) => hasher.number(0),
                    target => hasher.number(1).text(target.unwrap_or_default()),
                };
            }
        }
        Ok((Some(entries), self.observation(path, Aspect::Listing, Some((hasher.finish(), stat.lasting())))))
    }
}

/// Refuses a symlink whose `target` is absolute or points upwards.
pub fn check_link(link: &dyn std::fmt::Display, target: &str) -> Result<()> {
    if path::leaves_root(target) {
        return Err(Error::Refused(format!("the symlink {link} points to {target}, which is absolute or upwards")));
    }
    Ok(())
}
