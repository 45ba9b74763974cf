//! Reading a folder root from somewhere else than the file system, such as from an earlier commit.

use super::EntryKind;
use tenon_store::{Object, Result};

/// What is at a path, if a symlink in the last place is not followed.
pub enum StandInEntry {
    /// The object need not be in the store, so a graph that holds it can be compared but not built.
    File(Object),
    /// Holds the link's target.
    Symlink(String),
    Folder,
    Special,
}

/// Answers in the place of a folder. As in the file system, symlinks on the way are followed wherever they lead.
/// Paths are plain, or empty for the top.
pub trait StandIn: Send + Sync + std::fmt::Debug {
    /// The content of the file at `path`, if there is one.
    fn read(&self, path: &str) -> Result<Option<Vec<u8>>>;

    /// The entries of the folder at `path`, in any order, if there is one.
    fn list(&self, path: &str) -> Result<Option<Vec<(String, EntryKind)>>>;

    fn entry(&self, path: &str) -> Result<Option<StandInEntry>>;
}
