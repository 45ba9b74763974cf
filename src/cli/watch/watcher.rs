//! Learning of changes from inotify. It is folders that are watched, so a file that is saved by rename stays in view.

use std::ffi::{OsStr, OsString};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;

use super::interest::{Interests, is_noise};
use crate::cli::term::log;
use tenon_store::{Moment, Stat};

/// A file that has gone again by then was a temporary one.
const FLEETING: Duration = Duration::from_millis(15);

pub struct Watcher {
    inotify: OwnedFd,
    interests: Interests,
    /// Through symlinks, one folder may have several paths.
    folders: HashMap<i32, Vec<PathBuf>>,
    /// The entries of the folders whose listings matter. Replacing a file, or using a temporary one, changes none.
    listings: HashMap<PathBuf, HashSet<OsString>>,
}

fn list(folder: &Path) -> HashSet<OsString> {
    std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.file_name()).collect()
}

impl Watcher {
    pub fn new() -> io::Result<Watcher> {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
        Ok(Watcher {
            inotify,
            interests: Interests::default(),
            folders: HashMap::default(),
            listings: HashMap::default(),
        })
    }

    /// Watches `interests` from now on. Gives a path among them that was not in view, and has changed `since`.
    pub fn replace(&mut self, interests: Interests, since: Option<Moment>) -> Option<PathBuf> {
        let events =
            WatchFlags::CLOSE_WRITE | WatchFlags::ATTRIB | WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE;
        let is_newer = |path: &Path| {
            Stat::at(rustix::fs::CWD, path).ok().zip(since).is_some_and(|(stat, since)| stat.changed_since(since))
        };
        let (mut folders, mut missed) = (HashMap::<i32, Vec<PathBuf>>::default(), None);
        for (folder, interest) in &interests.0 {
            let watch = match inotify::add_watch(&self.inotify, folder, events | WatchFlags::ONLYDIR) {
                Ok(watch) => watch,
                Err(Errno::NOSPC) => {
                    static WARNED: std::sync::Once = std::sync::Once::new();
                    WARNED.call_once(|| {
                        log::warn(
                            "there are too many folders to watch, so some changes are noticed late\n  \
                             = help: raise fs.inotify.max_user_watches",
                        )
                    });
                    continue;
                }
                // It is missing or closed to us; the folder above, or the next check, tells when that changes.
                Err(_) => continue,
            };
            let was_watched = self.folders.get(&watch).is_some_and(|paths| paths.contains(folder));
            let old = self.interests.0.get(folder).filter(|_| was_watched);
            let names = interest.names.iter().filter(|name| old.is_none_or(|old| !old.names.contains(*name)));
            // A folder on the way is stamped by any entry that comes or goes, which says nothing.
            let is_missed = |path: &PathBuf| !path.is_dir() && is_newer(path);
            missed = missed.or_else(|| names.map(|name| folder.join(name)).find(is_missed));
            if interest.listing && old.is_none_or(|old| !old.listing) {
                self.listings.insert(folder.clone(), list(folder));
                missed = missed.or_else(|| is_newer(folder).then(|| folder.clone()));
            }
            folders.entry(watch).or_default().push(folder.clone());
        }
        for watch in self.folders.keys().filter(|watch| !folders.contains_key(watch)) {
            // That of a deleted folder has ended already.
            let _ = inotify::remove_watch(&self.inotify, *watch);
        }
        self.listings.retain(|folder, _| interests.0.get(folder).is_some_and(|interest| interest.listing));
        (self.interests, self.folders) = (interests, folders);
        missed
    }

    /// Waits until there are events, one of `others` can be read or the time is up. Tells whether there are events.
    pub fn wait<'a>(&'a self, others: impl IntoIterator<Item = BorrowedFd<'a>>, limit: Duration) -> io::Result<bool> {
        let sources = [self.inotify.as_fd()].into_iter().chain(others);
        let mut sources = Vec::from_iter(sources.map(|source| PollFd::from_borrowed_fd(source, PollFlags::IN)));
        let limit = Timespec::try_from(limit).ok();
        rustix::io::retry_on_intr(|| poll(&mut sources, limit.as_ref()))?;
        Ok(!sources[0].revents().is_empty())
    }

    /// Takes all events so far, and gives the first path that matters.
    pub fn changed(&mut self) -> io::Result<Option<PathBuf>> {
        let mut buffer = [MaybeUninit::uninit(); 16 << 10];
        let (mut events, mut first, mut doubtful) =
            (inotify::Reader::new(&self.inotify, &mut buffer), None, Vec::new());
        loop {
            let event = match events.next() {
                Ok(event) => event,
                Err(Errno::AGAIN) => break,
                Err(Errno::INTR) => continue,
                Err(other) => return Err(other.into()),
            };
            if event.events().contains(ReadFlags::QUEUE_OVERFLOW) {
                self.listings.iter_mut().for_each(|(folder, entries)| *entries = list(folder));
                first = first.or(Some("a great deal".into()));
            }
            let Some(name) = event.file_name().map(|name| OsStr::from_bytes(name.to_bytes())) else { continue };
            let lists = !event.events().intersects(ReadFlags::CLOSE_WRITE | ReadFlags::ATTRIB) && !is_noise(name);
            for folder in self.folders.get(&event.wd()).into_iter().flatten() {
                let is_named = self.interests.0.get(folder).is_some_and(|interest| interest.names.contains(name));
                first = first.or_else(|| is_named.then(|| folder.join(name)));
                doubtful.extend((lists && self.listings.contains_key(folder)).then(|| (folder, name.to_owned())));
            }
        }
        if first.is_none() && !doubtful.is_empty() {
            std::thread::sleep(FLEETING);
        }
        for (folder, name) in doubtful {
            let (path, Some(entries)) = (folder.join(&name), self.listings.get_mut(folder)) else { continue };
            let differs = if path.symlink_metadata().is_ok() { entries.insert(name) } else { entries.remove(&name) };
            first = first.or(differs.then_some(path));
        }
        Ok(first)
    }
}
