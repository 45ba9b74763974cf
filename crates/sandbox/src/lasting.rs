//! The folder that lasts from one run of an action to the next, as an incremental compiler needs it.
//!
//! It is moved from the store into the action's folder, and back. So no two runs have it at once: the second one
//! starts with an empty folder.

use std::fs;
use std::path::{Path, PathBuf};

use tenon_store::{Area, Hasher, Store, disk_usage};

/// Its name in the action's folder.
pub const NAME: &str = ".lasting";

/// Returns the folder to the store when it is dropped. No process of the action may be alive then.
pub struct Loan<'a> {
    store: &'a Store,
    in_store: PathBuf,
    in_action: PathBuf,
    bytes_before: u64,
}

impl<'a> Loan<'a> {
    /// Lends the folder `name` to the action whose inputs are in `action_folder`, unless one of them is in its place.
    pub fn new(store: &'a Store, name: &str, action_folder: &Path) -> Option<Loan<'a>> {
        let in_store = store.path(Area::Lasting, &Hasher::new("lasting folder 1").text(name).finish());
        let in_action = action_folder.join(NAME);
        fs::create_dir(&in_action).ok()?;
        // This replaces the empty folder, if the store has one to give.
        let _ = fs::rename(&in_store, &in_action);
        Some(Loan { store, in_store, bytes_before: disk_usage(&in_action), in_action })
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        if !self.in_action.symlink_metadata().is_ok_and(|found| found.is_dir()) {
            return;
        }
        let growth = disk_usage(&self.in_action).saturating_sub(self.bytes_before);
        self.store.touch(&self.in_action);
        // If another run has returned its folder meanwhile, that one stays.
        if self.store.publish(&self.in_action, &self.in_store, growth).is_err() {
            let _ = tenon_store::remove_all(&self.in_action);
        }
    }
}
