//! The record of all that a front end read to make a graph, and the one check of whether that has changed.
//!
//! The stored graph, the memo of a Cargo workspace, the cache of export targets, `--watch` and `affected` all go by
//! these observations, so a front end that reads through this module needs to know of none of them.

mod folder;
mod reads;
mod validator;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

pub use self::folder::{EntryKind, Folder, check_link};
pub use self::reads::Reads;
pub use self::validator::{Environment, Validator};
use crate::record::{Reader, Writer};
use crate::{Digest, Stamp};

/// The way in which something was read. The order is that of the stored numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Aspect {
    /// The bytes of a file were read, through symlinks.
    Content,
    /// The names and kinds of a folder's entries were read.
    Listing,
    /// It only mattered whether the path leads to anything.
    Presence,
    /// The path leads to a program. That is too large to read each time, so its stamp stands for its content.
    Program,
    /// The value of a variable was read. Only a digest of it is kept.
    Variable,
    /// A command was run in the folder, and what it printed was used.
    Answer,
}

impl Aspect {
    pub fn from_number(number: u32) -> Option<Aspect> {
        use Aspect::*;
        [Content, Listing, Presence, Program, Variable, Answer].get(number as usize).copied()
    }

    pub fn is_about_path(self) -> bool {
        !matches!(self, Aspect::Variable | Aspect::Answer)
    }
}

/// One thing that was read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Observation {
    pub folder: PathBuf,
    /// A path in the folder, the name of a variable, or the words of a command with a NUL between them.
    pub name: String,
    pub aspect: Aspect,
    /// A digest of what was found, or `None` if nothing of the right kind was there.
    pub found: Option<Digest>,
    /// While the path has this stamp, it need not be read again.
    pub stamp: Stamp,
}

impl Observation {
    /// The path that was read, unless this is about a variable or a command.
    pub fn path(&self) -> Option<PathBuf> {
        self.aspect.is_about_path().then(|| self.folder.join(&self.name).components().collect())
    }

    pub fn write_all(all: &[Observation], record: &mut Writer) {
        record.put(&(all.len() as u64));
        for Observation { folder, name, aspect, found, stamp } in all {
            record.slice(folder.as_os_str().as_bytes()).text(name).put(&(*aspect as u32));
            record.put(&Digest::or_zero(*found)).put(stamp);
        }
    }

    pub fn read_all(record: &mut Reader) -> Option<Vec<Observation>> {
        let count = record.get::<u64>()?;
        let read_one = |_| {
            Some(Observation {
                folder: OsStr::from_bytes(record.slice()?).into(),
                name: record.text()?.to_owned(),
                aspect: Aspect::from_number(record.get()?)?,
                found: record.get::<Digest>()?.unless_zero(),
                stamp: record.get()?,
            })
        };
        (0..count).map(read_one).collect()
    }
}
