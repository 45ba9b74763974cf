//! The results of recent builds as one file, which CI can keep from one run to the next.
//!
//! It is a tar archive in Zstandard. Its first member is an empty file whose name gives the version.
//!
//! | Member | Content |
//! | --- | --- |
//! | `blobs/DIGEST` | A blob. It comes before the first member that names it |
//! | `actions/KEY`, `exports/KEY` | Records, as the store has them |
//! | `repositories/...` | A file or folder of fetched content, at its path in the store |

mod export;
mod import;

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

pub use self::export::export;
pub use self::import::import;
use tenon_store::Store;

const VERSION: &str = "tenon-cache-1";

/// What has been packed or unpacked.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub results: usize,
    /// The results for which there was no room.
    pub left_out: usize,
    /// Of the archive.
    pub bytes: u64,
}

/// It is told of the counts so far, very often.
pub type Progress<'a> = &'a (dyn Fn(Counts) + Sync);

/// The time of this file is that of the last import.
fn marker(store: &Store) -> PathBuf {
    store.folder().join("imported")
}

/// In nanoseconds since the epoch, or 0 if there was none.
fn last_import(store: &Store) -> i64 {
    marker(store).metadata().map_or(0, |file| file.mtime() * 1_000_000_000 + file.mtime_nsec())
}
