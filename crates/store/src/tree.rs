//! The stored form of a folder.

use super::Object;
use super::record::{Reader, Tag, Writer};
use tenon_base::path;

/// The record is the number of entries as a `u64`, then each name and [`Object`].
const TAG: &Tag = b"tree   1";

/// One level of a folder: distinct single names, sorted by their bytes, as in the Remote Execution API's `Directory`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tree {
    entries: Vec<(String, Object)>,
}

impl Tree {
    /// Fails with the offending name if one is repeated or is not a single name.
    pub fn new(mut entries: Vec<(String, Object)>) -> Result<Tree, String> {
        entries.sort_unstable();
        let repeated = entries.windows(2).find(|pair| pair[0].0 == pair[1].0).map(|pair| &pair[0]);
        let invalid = entries.iter().find(|(name, _)| !path::is_plain(name) || name.contains(['/', '\0']));
        match repeated.or(invalid) {
            Some((name, _)) => Err(name.clone()),
            None => Ok(Tree { entries }),
        }
    }

    pub fn entries(&self) -> &[(String, Object)] {
        &self.entries
    }

    /// The objects of the entries, without their names.
    pub fn objects(&self) -> impl Iterator<Item = Object> {
        self.entries.iter().map(|(_, object)| *object)
    }

    pub fn get(&self, name: &str) -> Option<Object> {
        self.entries.binary_search_by(|(other, _)| other.as_str().cmp(name)).ok().map(|at| self.entries[at].1)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut record = Writer::new(TAG);
        record.put(&(self.entries.len() as u64));
        for (name, object) in &self.entries {
            record.text(name).put(object);
        }
        record.finish()
    }

    pub fn decode(bytes: &[u8]) -> Option<Tree> {
        let mut record = Reader::open(TAG, bytes)?;
        let entries = (0..record.get::<u64>()?).map(|_| Some((record.text()?.to_owned(), record.get()?)));
        Tree::new(entries.collect::<Option<_>>()?).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Kind;

    #[test]
    fn fuzz_the_format() {
        let entries = [("a", Kind::File), ("é", Kind::Tree), ("..a", Kind::Symlink)];
        let tree = Tree::new(entries.map(|(name, kind)| (name.to_owned(), Object::of(name.as_bytes(), kind))).into());
        tenon_testing::record::fuzz(&tree.unwrap().encode(), |bytes| {
            let tree = Tree::decode(bytes)?;
            assert!(tree.entries.iter().all(|(name, _)| !name.contains('/') && !matches!(&**name, "" | "." | "..")));
            Some(tree.encode())
        });
    }
}
