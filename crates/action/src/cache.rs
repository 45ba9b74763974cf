//! The action cache.
//!
//! The *declared key* covers all that is known before an action runs. Under it stand entries, one for each state of
//! the host that the action has run in, and an entry is a hit if the host is still in that state. An entry with a
//! [read set](super::reads) also stands under a *weak key*, where it serves inputs that differ in unread files.

use std::path::Path;
use std::time::Duration;

use bytemuck::{Pod, Zeroable};

use super::isolation::Isolation;
use super::job::Job;
use super::reads::ReadSet;
use tenon_store::record::{Reader, Tag, Writer};
use tenon_store::{Area, Digest, Hasher, Object, Result, Store};

/// A key's file is a run of records, oldest first. Each is a [`Run`], a slice of the outputs, and a [`ReadSet`].
const TAG: &Tag = b"action 2";
/// The same without a read set. Such records are older than all others in their file.
const FIRST_TAG: &Tag = b"action 1";
/// A file that has this many entries, or read sets of this many bytes, is cut to its newer half.
const MOST_ENTRIES: usize = 32;
const MOST_BYTES: usize = 4 << 20;

/// What is kept of a run of an action, apart from its outputs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Run {
    /// The set of facts about the host.
    pub observations: Object,
    pub stdout: Object,
    pub stderr: Object,
    pub seconds: f32,
    /// An [`Isolation`].
    pub isolation: u32,
}

impl Run {
    /// The isolation of a server's results. They stand under keys of their own, so they never pass for a sandbox's.
    pub const ON_SERVER: u32 = Isolation::STRONGEST.0;

    /// Whether it would have been ended by `timeout`.
    pub fn exceeds(&self, timeout: Option<Duration>) -> bool {
        timeout.is_some_and(|timeout| self.seconds > timeout.as_secs_f32())
    }
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub run: Run,
    pub outputs: Vec<Object>,
    /// Without one, the action counts as having read everything.
    pub reads: Option<ReadSet>,
}

impl Entry {
    pub fn write(&self, record: &mut Writer) {
        ReadSet::write(self.reads.as_ref(), record.put(&self.run).slice(&self.outputs));
    }

    pub fn read(record: &mut Reader) -> Option<Entry> {
        let without_reads = Entry::read_first_version(record)?;
        Some(Entry { reads: ReadSet::read(record)?, ..without_reads })
    }

    pub fn read_first_version(record: &mut Reader) -> Option<Entry> {
        Some(Entry { run: record.get()?, outputs: record.vec()?, reads: None })
    }

    fn encode(&self) -> Vec<u8> {
        let mut record = Writer::new(TAG);
        self.write(&mut record);
        record.finish()
    }

    /// Every object that it names.
    pub fn objects(&self) -> impl Iterator<Item = Object> {
        self.outputs.iter().copied().chain([self.run.observations, self.run.stdout, self.run.stderr])
    }
}

/// Why the cache had no result for an action.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Miss {
    /// Nothing stands under its declared key.
    #[default]
    Unknown,
    /// A host file is not as it was; the text says which.
    Host(String),
    /// The result is from a weaker sandbox.
    Isolation,
    /// An output is missing from the store, or damaged.
    Lost,
    /// It is never cached.
    Uncacheable,
    /// The user asked for it to run.
    Forced,
    /// The result took longer than the timeout that is in force now.
    TooSlow,
    /// Only its declared key missed: it was spared, since it had read none of the inputs that changed.
    Spared,
}

/// `salt` stands for the executor's settings.
pub fn declared_key(salt: &Digest, job: &Job) -> Digest {
    let mut hasher = Hasher::new("declared key 1");
    job.hash_without_inputs(hasher.digest(salt));
    for (path, object) in &job.inputs {
        hasher.text(path).object(object);
    }
    hasher.finish()
}

/// The whole entries in the file at `path`, newest first.
pub fn read(path: &Path) -> Vec<Entry> {
    decode(&std::fs::read(path).unwrap_or_default())
}

fn decode(bytes: &[u8]) -> Vec<Entry> {
    let newest_first = |tag| Reader::all(tag, bytes).into_iter().rev();
    let current = newest_first(TAG).filter_map(|mut record| Entry::read(&mut record));
    // Searching a file for a tag that it lacks is slow, and a file with old records starts with one.
    let first_version = bytes.starts_with(FIRST_TAG).then(|| newest_first(FIRST_TAG)).into_iter().flatten();
    current.chain(first_version.filter_map(|mut record| Entry::read_first_version(&mut record))).collect()
}

/// Adds `entry` under `key`.
pub fn insert(store: &Store, key: &Digest, entry: &Entry) -> Result<()> {
    let path = store.path(Area::Actions, key);
    let older = read(&path);
    let bytes: usize = older.iter().filter_map(|entry| entry.reads.as_ref()).map(ReadSet::size).sum();
    if older.len() < MOST_ENTRIES && bytes < MOST_BYTES {
        return store.append(&path, &entry.encode());
    }
    let kept = older[..older.len().div_ceil(2)].iter().rev().chain([entry]);
    store.write(&path, &kept.flat_map(Entry::encode).collect::<Vec<u8>>())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::reads::{Inputs, Use, Uses};

    fn entry(seconds: f32) -> Entry {
        Entry { run: Run { seconds, isolation: 7, ..Run::default() }, outputs: vec![Object::default(); 2], reads: None }
    }

    #[test]
    fn fuzz_the_format() {
        let mut uses = Uses::default();
        uses.add("a/b", Use::Open);
        let reads = ReadSet::new(&uses, &Inputs::new(&Job::default(), &Store::new(Path::new("/nowhere"))));
        tenon_testing::record::fuzz(&Entry { reads, ..entry(1.5) }.encode(), |bytes| {
            decode(bytes).first().map(Entry::encode)
        });
    }

    #[test]
    fn entries_of_the_first_version_stay_behind_newer_ones() {
        let mut old = Writer::new(FIRST_TAG);
        old.put(&entry(1.0).run).slice(&entry(1.0).outputs);
        let bytes = [old.finish(), entry(2.0).encode(), entry(3.0).encode()].concat();
        assert_eq!(Vec::from_iter(decode(&bytes).iter().map(|entry| entry.run.seconds)), [3.0, 2.0, 1.0]);
    }
}
