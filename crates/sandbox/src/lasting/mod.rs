//! The folder that lasts from one run of an action to the next, as an incremental compiler needs it.
//!
//! It is moved from the store into the action's folder, and back. So no two runs have it at once: the second one
//! starts with an empty folder.

mod dates;

use std::fs;
use std::path::{Path, PathBuf};

use tenon_action::job::Job;
use tenon_store::{Area, Blobs, Hasher, IoContext, Result, Store, disk_usage, remove_all};

/// Its name in the action's folder.
pub const NAME: &str = ".lasting";
/// In the store, a folder holds what the action keeps and the record of its inputs' times, under these names.
const CONTENT: &str = "content";
const DATES: &str = "dates";

/// Returns the folder to the store when it is dropped. No process of the action may be alive then.
pub struct Loan<'a> {
    store: &'a Store,
    in_store: PathBuf,
    /// Where the store's folder lies meanwhile, without its content.
    borrowed: PathBuf,
    in_action: PathBuf,
    bytes_before: u64,
}

impl<'a> Loan<'a> {
    /// Lends the folder `name` to `job`, whose inputs are in `action_folder`, unless one of them is in its place.
    pub fn new(
        store: &'a Store,
        name: &str,
        job: &Job,
        action_folder: &Path,
        blobs: &dyn Blobs,
    ) -> Result<Option<Loan<'a>>> {
        let in_store = store.path(Area::Lasting, &Hasher::new("lasting folder 2").text(name).finish());
        let (borrowed, in_action) = (store.temporary()?, action_folder.join(NAME));
        if fs::create_dir(&in_action).is_err() {
            return Ok(None);
        }
        fs::rename(&in_store, &borrowed).or_else(|_| fs::create_dir(&borrowed)).cannot("create", &borrowed)?;
        // Without the record, nothing tells which inputs are newer than the content, which is then of no use.
        let earlier = dates::Dates::load(&borrowed.join(DATES))
            .filter(|_| fs::rename(borrowed.join(CONTENT), &in_action).is_ok());
        remove_all(&borrowed.join(CONTENT)).cannot("remove", &borrowed)?;
        dates::Dates::give(earlier, job, action_folder, blobs)?.save(&borrowed.join(DATES))?;
        Ok(Some(Loan { store, in_store, borrowed, bytes_before: disk_usage(&in_action), in_action }))
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        let growth = disk_usage(&self.in_action).saturating_sub(self.bytes_before);
        let is_folder = self.in_action.symlink_metadata().is_ok_and(|found| found.is_dir());
        // If another run has returned its folder meanwhile, that one stays.
        let is_returned = is_folder
            && fs::rename(&self.in_action, self.borrowed.join(CONTENT)).is_ok()
            && self.store.publish(&self.borrowed, &self.in_store, growth).is_ok();
        if !is_returned {
            // What remains goes with the store's scratch folder.
            let _ = remove_all(&self.borrowed);
        }
    }
}
