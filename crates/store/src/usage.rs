//! A running count of the store's size, so that the cap is checked without a walk through the store.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use bytemuck::{Pod, Zeroable};
use walkdir::WalkDir;

use super::record::{Reader, Tag, Writer};
use super::{IoContext, Result, remove_all};

/// The file holds one [`Usage`], and is rewritten in place under a lock.
const TAG: &Tag = b"usage  1";
const NAME: &str = "usage";

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Usage {
    /// About how much disk the store takes. Files that were replaced count twice until the next collection.
    pub bytes: u64,
    /// If the last collection could not get below the cap, the size that it left. Otherwise this is zero.
    pub needed: u64,
}

/// The bytes of disk that `folder` takes, at any depth. Symlinks are not followed.
pub fn disk_usage(folder: &Path) -> u64 {
    WalkDir::new(folder).into_iter().flatten().filter_map(|entry| Some(entry.metadata().ok()?.blocks() * 512)).sum()
}

/// Passes the count in the store's `folder` to `change`, and stores the result unless that is `None`.
pub(super) fn update(folder: &Path, change: impl FnOnce(Option<Usage>) -> Option<Usage>) -> Result<Option<Usage>> {
    let path = folder.join(NAME);
    let open = || File::options().read(true).write(true).create(true).truncate(false).open(&path);
    // Something unusable may be in the file's place.
    let file = open().or_else(|_| remove_all(&path).and_then(|()| open())).cannot("open", &path)?;
    file.lock().cannot("lock", &path)?;
    let mut bytes = [0; 64];
    file.read_at(&mut bytes, 0).cannot("read", &path)?;
    let recorded = Reader::open(TAG, &bytes).and_then(|mut record| record.get());
    let Some(usage) = change(recorded) else { return Ok(None) };
    let mut record = Writer::new(TAG);
    record.put(&usage);
    file.write_all_at(&record.finish(), 0).cannot("write", &path).map(|()| Some(usage))
}

/// Drops the count, so that the store is measured again. It is wrong once a process ends without adding its share.
pub(super) fn forget(folder: &Path) {
    // If the file cannot be removed, the only harm is that the cap is enforced late.
    let _ = remove_all(&folder.join(NAME));
}
