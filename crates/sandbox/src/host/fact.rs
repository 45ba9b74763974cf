//! What is true of one host path, and the stored form of a list of such facts.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bytemuck::{Pod, Zeroable};

use tenon_store::Digest;
use tenon_store::record::{Reader, Tag, Writer};

/// The record is the number of facts as a `u64`, then for each its path, its [`Query`] as a byte and its [`Answer`].
/// They are sorted and hold no inode, so equal uses of equal hosts give equal blobs.
const TAG: &Tag = b"host   2";

/// The order is that of the stored numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Query {
    /// What is there: its kind and permissions, the size of a file, or the target of a symlink.
    Shape,
    /// The shape, with the bytes of a file.
    Content,
    /// The shape, with the names and kinds in a folder.
    Listing,
    /// What the dynamic loader's cache says for the library of this name.
    Library,
    /// The shape, with the time of a file. A program that asks for that and does not read the file may go by the time
    /// alone, as Python does for a module that it has compiled before.
    Status,
    /// The names and kinds of a folder's entries that start like the path's last name, which ends in `*`.
    Matching,
    /// The kind of processor.
    Processor,
    /// The programs in hidden places that the symlinks in a folder lead to.
    Links,
}

const QUERIES: [Query; 8] = [
    Query::Shape,
    Query::Content,
    Query::Listing,
    Query::Library,
    Query::Status,
    Query::Matching,
    Query::Processor,
    Query::Links,
];

impl Query {
    /// Whether the fact's path is that of the file on which the answer rests.
    pub fn is_about_path(self) -> bool {
        matches!(self, Query::Shape | Query::Content | Query::Listing | Query::Status)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Absent,
    File,
    Executable,
    Symlink,
    Folder,
    Special,
    Unreadable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct Answer {
    shape: u32,
    /// The type and permissions as `stat` gives them, or 0 for anything but a file or a folder.
    mode: u32,
    size: u64,
    digest: Digest,
}

impl Answer {
    pub fn new(shape: Shape, size: u64, digest: Digest) -> Answer {
        Answer { shape: shape as u32, mode: 0, size, digest }
    }

    pub fn bare(shape: Shape) -> Answer {
        Answer::new(shape, 0, Digest::default())
    }

    pub fn with_mode(self, mode: u32) -> Answer {
        Answer { mode, ..self }
    }

    pub fn shape(&self) -> Shape {
        use Shape::*;
        *[Absent, File, Executable, Symlink, Folder, Special].get(self.shape as usize).unwrap_or(&Unreadable)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Fact {
    pub path: PathBuf,
    pub query: Query,
    pub answer: Answer,
}

impl Fact {
    /// How the answer `now` differs, in words that follow the path. `None` if the fact still holds.
    pub fn difference(&self, now: &Answer) -> Option<&'static str> {
        let then = &self.answer;
        Some(match (then.shape(), now.shape()) {
            _ if now == then => return None,
            _ if now.with_mode(then.mode) == *then => "has other permissions",
            _ if self.query == Query::Library => "is found elsewhere by the dynamic loader",
            _ if self.query == Query::Processor => "describes another kind of processor",
            (Shape::Absent, _) => "has appeared",
            (_, Shape::Absent) => "is gone",
            (_, Shape::Unreadable) => "can no longer be read",
            _ if self.query == Query::Matching => "matches other names",
            _ if self.query == Query::Links => "has symlinks to other programs",
            (Shape::Symlink, Shape::Symlink) => "points elsewhere",
            (Shape::Folder, Shape::Folder) => "has other entries",
            (Shape::File, Shape::Executable) => "has become executable",
            (Shape::Executable, Shape::File) => "is no longer executable",
            _ => "has changed",
        })
    }
}

pub fn encode<'a>(facts: impl ExactSizeIterator<Item = &'a Fact>) -> Vec<u8> {
    let mut record = Writer::new(TAG);
    record.put(&(facts.len() as u64));
    for fact in facts {
        record.slice(fact.path.as_os_str().as_bytes()).put(&(fact.query as u8)).put(&fact.answer);
    }
    record.finish()
}

pub fn decode(bytes: &[u8]) -> Option<Vec<Fact>> {
    let mut record = Reader::open(TAG, bytes)?;
    let facts = (0..record.get::<u64>()?).map(|_| {
        let path = OsStr::from_bytes(record.slice()?).into();
        Some(Fact { path, query: *QUERIES.get(usize::from(record.get::<u8>()?))?, answer: record.get()? })
    });
    facts.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn facts_survive_storing_and_damage_is_noticed() {
        let facts = QUERIES.map(|query| Fact { path: "/a".into(), query, answer: Answer::bare(Shape::Folder) });
        let bytes = encode(facts.iter());
        assert_eq!(decode(&bytes).unwrap(), facts);
        tenon_testing::record::fuzz(&bytes, |bytes| Some(encode(decode(bytes)?.iter())));
    }

    #[test]
    fn a_difference_is_named() {
        let file = |size, mode| Answer::new(Shape::File, size, Digest::default()).with_mode(mode);
        let fact = Fact { path: "/a".into(), query: Query::Shape, answer: file(7, 0o100644) };
        assert_eq!(fact.difference(&file(7, 0o100644)), None);
        assert_eq!(fact.difference(&file(8, 0o100644)), Some("has changed"));
        assert_eq!(fact.difference(&file(7, 0o100600)), Some("has other permissions"));
    }
}
