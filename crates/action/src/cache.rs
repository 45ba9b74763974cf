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
/// A file that has this many entries, or read sets of this many bytes, is cut to its newer half.
const MOST_ENTRIES: usize = 32;
const MOST_BYTES: usize = 4 << 20;

/// What is kept of a run of an action, apart from its outputs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Run {
    /// The set of facts about the host.
    pub host_facts: Object,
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
        Some(Entry { run: record.get()?, outputs: record.vec()?, reads: ReadSet::read(record)? })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut record = Writer::new(TAG);
        self.write(&mut record);
        record.finish()
    }

    /// Every object that it names.
    pub fn objects(&self) -> impl Iterator<Item = Object> {
        self.outputs.iter().copied().chain([self.run.host_facts, self.run.stdout, self.run.stderr])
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
}

/// `salt` stands for the executor's settings.
pub fn declared_key(salt: &Digest, job: &Job) -> Digest {
    let mut hasher = Hasher::new("declared key 2");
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

/// The whole entries in `bytes`, newest first.
pub fn decode(bytes: &[u8]) -> Vec<Entry> {
    Reader::all(TAG, bytes).into_iter().rev().filter_map(|mut record| Entry::read(&mut record)).collect()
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
}
