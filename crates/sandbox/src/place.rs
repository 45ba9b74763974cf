//! The path of an action's folder where no namespace can give all actions the same one.
//!
//! Programs remember the path at which they were built, and a later action may use it. Under namespaces that path is
//! `/action`, and so it means the later action's own folder. The same is brought about here:
//!
//! 1. For the time of a run, the slot's folder is moved to a *place* whose name never recurs.
//! 2. When an action names a place that is gone, the tracer puts a symlink to `/proc/self/fd/1023` there.
//! 3. It also gives the calling process that descriptor, for the action's own place.

use std::fs;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use rustix::process::{Resource, getrlimit, setrlimit};

use crate::view::ACTION;
use tenon_action::isolation::Level;
use tenon_store::{Area, FOLDER, IoContext, Result, Store};

/// This is the highest number that the usual limit allows, so a program is least likely to need it for itself.
pub const DESCRIPTOR: i32 = 1023;

/// What every path of an action's folder holds under a sandbox of this `level`.
pub fn telltale(level: Level) -> String {
    if level == Level::Namespaces { ACTION.to_owned() } else { format!("/{FOLDER}/{}/", Area::Places.name()) }
}

/// Whether `path` names a place, in this store or in another.
pub fn is_place(path: &Path) -> bool {
    path.parent().is_some_and(|parent| parent.ends_with(Path::new(FOLDER).join(Area::Places.name())))
}

/// Makes the place `path` lead to the own place of whoever follows it, unless something is there.
pub fn redirect(path: &Path) {
    // If this fails, the action finds nothing there, and the result is not cached.
    let _ = std::os::unix::fs::symlink(format!("/proc/self/fd/{DESCRIPTOR}"), path);
}

pub fn open(folder: &Path) -> io::Result<OwnedFd> {
    Ok(rustix::fs::open(folder, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?)
}

/// Readies a worker for its actions to get [`DESCRIPTOR`].
pub fn make_room() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.current.map(|current| current.max(DESCRIPTOR as u64 + 1));
    // Under a lower hard limit, an action that needs the descriptor is not cached.
    let _ = setrlimit(Resource::Nofile, limit);
}

/// Has every action of this worker inherit [`DESCRIPTOR`] for `slot`. This serves where the tracer cannot give it.
pub fn hand_down(slot: &Path) {
    if let Ok(folder) = open(slot) {
        // SAFETY: nothing in a worker owns a descriptor with so high a number.
        unsafe { libc::dup2(folder.as_raw_fd(), DESCRIPTOR) };
    }
}

/// A slot's folder while it lies at a place. It is moved back when this is dropped.
pub struct Stay {
    pub place: PathBuf,
    slot: PathBuf,
}

impl Stay {
    /// `slot` is a real path in the scratch folder of `store`.
    pub fn begin(store: &Store, slot: &Path) -> Result<Stay> {
        let named = store.new_place()?;
        store.publish(slot, &named, 0)?;
        let stay = |place| Stay { place, slot: slot.to_owned() };
        fs::canonicalize(&named).map(stay).cannot("read", &named)
    }
}

impl Drop for Stay {
    fn drop(&mut self) {
        // If the action has removed its folder, the slot notices that, and starts afresh.
        if fs::rename(&self.place, &self.slot).is_err() {
            let _ = tenon_store::remove_all(&self.place);
        }
    }
}
