//! What is true of one host path, and the stored form of a set of such facts.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bytemuck::{Pod, Zeroable};

use crate::store::Digest;
use crate::store::record::{Reader, Tag, Writer};

/// The record is the number of facts as a `u64`, then for each its path, its [`Query`] as a byte and its [`Answer`].
/// They are sorted and hold no time or inode, so equal uses of equal hosts give equal blobs.
const TAG: &Tag = b"host   1";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Query {
    /// What is there: the size of a file, or the target of a symlink.
    Shape,
    /// The same, with the bytes of a file.
    Content,
    /// The same, with the names and kinds in a folder.
    Listing,
    /// What the dynamic loader's cache says for the library of this name.
    Library,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub struct Answer {
    shape: u64,
    size: u64,
    digest: Digest,
}

impl Answer {
    pub fn new(shape: Shape, size: u64, digest: Digest) -> Answer {
        Answer { shape: shape as u64, size, digest }
    }

    pub fn bare(shape: Shape) -> Answer {
        Answer::new(shape, 0, Digest::default())
    }

    pub fn shape(&self) -> Shape {
        use Shape::*;
        *[Absent, File, Executable, Symlink, Folder, Special].get(self.shape as usize).unwrap_or(&Unreadable)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fact {
    pub path: PathBuf,
    pub query: Query,
    pub answer: Answer,
}

impl Fact {
    /// How the answer `now` differs, in words that follow the path.
    pub fn difference(&self, now: &Answer) -> &'static str {
        match (self.answer.shape(), now.shape()) {
            _ if self.query == Query::Library => "is found elsewhere by the dynamic loader",
            (Shape::Absent, _) => "has appeared",
            (_, Shape::Absent) => "is gone",
            (_, Shape::Unreadable) => "can no longer be read",
            (Shape::Symlink, Shape::Symlink) => "points elsewhere",
            (Shape::Folder, Shape::Folder) => "has other entries",
            (Shape::File, Shape::Executable) => "has become executable",
            (Shape::Executable, Shape::File) => "is no longer executable",
            _ => "has changed",
        }
    }
}

pub fn encode(mut facts: Vec<&Fact>) -> Vec<u8> {
    facts.sort_unstable_by_key(|fact| (fact.path.as_os_str(), fact.query));
    facts.dedup();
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
        let queries = [Query::Shape, Query::Content, Query::Listing, Query::Library];
        Some(Fact { path, query: *queries.get(usize::from(record.get::<u8>()?))?, answer: record.get()? })
    });
    facts.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sets_are_canonical_and_damage_is_noticed() {
        let fact = |path: &str, query| Fact { path: path.into(), query, answer: Answer::bare(Shape::Folder) };
        let facts = [fact("/a", Query::Shape), fact("/a", Query::Listing), fact("/b", Query::Content)];
        let bytes = encode(vec![&facts[2], &facts[1], &facts[0], &facts[2]]);
        assert_eq!(decode(&bytes).unwrap(), facts);
        crate::store::record::fuzz(&bytes, |bytes| Some(encode(decode(bytes)?.iter().collect())));
    }
}
