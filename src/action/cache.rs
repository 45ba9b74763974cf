//! The action cache.
//!
//! It has two levels. The *declared key* covers all that is known before an action runs. Under it stand entries,
//! one for each state of the host that the action has run in; an entry is a hit if its observations still hold.

use bytemuck::{Pod, Zeroable};

use super::job::Job;
use crate::store::record::{Reader, Tag, Writer};
use crate::store::{Area, Digest, Hasher, Object, Result, Store};

/// A key's file is a run of records, oldest first, each a [`Run`] and a slice of the outputs.
const TAG: &Tag = b"action 1";
/// A file that has this many entries is cut to its newer half.
const MOST_ENTRIES: usize = 32;

/// What is kept of a run of an action, apart from its outputs.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Run {
    pub observations: Object,
    pub stdout: Object,
    pub stderr: Object,
    pub seconds: f32,
    /// A [`super::isolation::Isolation`].
    pub isolation: u32,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub run: Run,
    pub outputs: Vec<Object>,
}

impl Entry {
    fn encode(&self) -> Vec<u8> {
        let mut record = Writer::new(TAG);
        record.put(&self.run).slice(&self.outputs);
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
}

/// `salt` stands for the executor's settings. The timeout is left out: it cannot change what a success produces.
pub fn declared_key(salt: &Digest, job: &Job) -> Digest {
    let mut hasher = Hasher::new("declared key 1");
    hasher.digest(salt).texts(&job.command).text(job.cwd).texts(&job.output_files).texts(&job.output_folders);
    for pairs in [&job.env, &job.properties] {
        hasher.texts(pairs.iter().map(|pair| pair.0)).texts(pairs.iter().map(|pair| pair.1));
    }
    for (path, object) in &job.inputs {
        hasher.text(path).object(object);
    }
    hasher.finish()
}

/// The whole entries in the file at `path`, newest first.
pub fn read(path: &std::path::Path) -> Vec<Entry> {
    decode(&std::fs::read(path).unwrap_or_default())
}

fn decode(bytes: &[u8]) -> Vec<Entry> {
    let entry = |mut record: Reader| Some(Entry { run: record.get()?, outputs: record.vec()? });
    Reader::all(TAG, bytes).into_iter().rev().filter_map(entry).collect()
}

/// Adds `entry` under `key`, where [`read`] gave `older`.
pub fn insert(store: &Store, key: &Digest, entry: &Entry, older: &[Entry]) -> Result<()> {
    let path = store.path(Area::Actions, key);
    if older.len() < MOST_ENTRIES {
        return store.append(&path, &entry.encode());
    }
    let kept = older[..MOST_ENTRIES / 2].iter().rev().chain([entry]);
    store.write(&path, &kept.flat_map(Entry::encode).collect::<Vec<u8>>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fuzz_the_format() {
        let entry =
            Entry { run: Run { seconds: 1.5, isolation: 7, ..Run::default() }, outputs: vec![Object::default(); 2] };
        crate::store::record::fuzz(&entry.encode(), |bytes| decode(bytes).first().map(Entry::encode));
    }
}
