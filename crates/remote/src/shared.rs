//! The shared cache: entries of the local action cache, kept in a server's action cache.
//!
//! The protocol has one result for an action, and tenon has several entries for a key. So each declared key and each
//! weak key becomes an action that is never run, and its result's stdout is the list of entries. The result also lists
//! the entries' blobs as its files, so that the server keeps them as long as it, and drops it when they are gone.

use std::sync::LazyLock;

use bytemuck::{Pod, Zeroable};
use foldhash::HashSet;
use prost::Message;

use super::digest::{RemoteDigest, Sha256Hash};
use super::error::{Error, Result};
use super::wire::{OutgoingBlob, Purpose, Server};
use super::{Remote, proto};
use tenon_action::cache::{Entry, Miss, Run};
use tenon_action::job::Job;
use tenon_store::record::{Reader, Tag, Writer};
use tenon_store::{Blobs, Digest, Kind, Object};

/// The list is a run of records, newest first, each an [`Entry`] and a slice of [`Blob`].
const TAG: &Tag = b"shelf  2";
/// How many kinds of host, or versions of what it reads, one action is kept for.
const MOST_ENTRIES: usize = 16;
/// This keeps a result well within gRPC's limit on a message. Blobs that are not listed are only evicted sooner.
const MOST_LISTED: usize = 10_000;

/// The dummy command of every cache-lookup action. Its number is the version of how keys and lists are used.
pub static COMMAND: LazyLock<OutgoingBlob> = LazyLock::new(|| {
    let arguments = vec!["false".to_owned(), "tenon shared cache 1".to_owned()];
    OutgoingBlob::of(proto::Command { arguments, ..Default::default() }.encode_to_vec())
});

/// The action that stands for a key.
pub fn action(key: &Digest) -> OutgoingBlob {
    let action = proto::Action {
        command_digest: Some(COMMAND.name.encode()),
        input_root_digest: Some(RemoteDigest::of(b"").encode()),
        salt: key.0.to_vec(),
        ..Default::default()
    };
    OutgoingBlob::of(action.encode_to_vec())
}

/// An object with the SHA-256 hash of its blob.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Blob {
    pub object: Object,
    pub hash: Sha256Hash,
}

impl Blob {
    fn name(&self) -> RemoteDigest {
        RemoteDigest { hash: self.hash, size: self.object.size() }
    }
}

pub struct SharedEntry {
    pub entry: Entry,
    /// All that the entry names, and all inside that, but for empty files.
    pub blobs: Vec<Blob>,
}

/// The entries of `result`. A list that is gone or damaged has none.
pub fn read(server: &Server, result: Option<proto::ActionResult>) -> Result<Vec<SharedEntry>> {
    let Some(result) = result else { return Ok(Vec::new()) };
    let bytes = match RemoteDigest::decode(result.stdout_digest.as_ref())
        .filter(|name| *name != RemoteDigest::of(&result.stdout_raw))
    {
        None => result.stdout_raw,
        Some(name) => match server.read(name) {
            Err(Error::Evicted(_) | Error::Corrupt(_) | Error::Unusable(_)) => Vec::new(),
            other => other?,
        },
    };
    let read = |mut record| Some(SharedEntry { entry: Entry::read(&mut record)?, blobs: record.vec()? });
    Ok(Reader::all(TAG, &bytes).into_iter().filter_map(read).take(MOST_ENTRIES).collect())
}

/// The first few of `entries` as a result, and the list that is to be its stdout.
pub fn write(entries: &[SharedEntry]) -> (proto::ActionResult, Vec<u8>) {
    let entries = &entries[..entries.len().min(MOST_ENTRIES)];
    let encode = |shared: &SharedEntry| {
        let mut record = Writer::new(TAG);
        shared.entry.write(&mut record);
        record.slice(&shared.blobs);
        record.finish()
    };
    let bytes: Vec<u8> = entries.iter().flat_map(encode).collect();
    let mut seen = HashSet::default();
    let names = entries.iter().flat_map(|shared| &shared.blobs).map(Blob::name).filter(|name| seen.insert(*name));
    let file = |(at, name): (usize, RemoteDigest)| proto::OutputFile {
        path: format!("{at:04}"),
        digest: Some(name.encode()),
        ..Default::default()
    };
    let result = proto::ActionResult {
        output_files: names.take(MOST_LISTED).enumerate().map(file).collect(),
        ..Default::default()
    };
    (result, bytes)
}

impl Remote {
    /// The newest entry that `server` has under one of `keys` that is `wanted` and whose run `holds` here, or what is
    /// wrong with the newest wanted one. All keys are asked for in one round trip.
    pub(super) fn find_entry(
        &self,
        server: &Server,
        keys: &[Digest],
        job: &Job,
        mut wanted: impl FnMut(&Entry) -> bool,
        holds: impl Fn(&Run) -> Result<(), Miss>,
    ) -> Result<Result<Entry, Miss>> {
        let results = server.results(&Vec::from_iter(keys.iter().map(|key| action(key).name)), Purpose::of(job))?;
        let lists = results.into_iter().map(|result| read(server, result)).collect::<Result<Vec<_>>>()?;
        let candidates = lists.into_iter().flatten().filter(|shared| fits(&shared.entry, job) && wanted(&shared.entry));
        let mut first_miss = None;
        for SharedEntry { entry, blobs } in candidates {
            // The entry's facts about the host are needed to judge it. What it claims of its outputs is believed only
            // if it is taken.
            let believe = |is_believed: &dyn Fn(&Object) -> bool| {
                let blobs = blobs.iter().filter(|blob| is_believed(&blob.object));
                blobs.clone().for_each(|blob| self.encoder.digests.claimed.insert(blob.object.digest, blob.hash));
                server.present().mark_done(blobs.map(Blob::name));
            };
            let fetch_facts = || {
                let (store, set) = (&*self.store, entry.run.host_facts);
                believe(&|object| *object == set);
                self.fetch(&[set], store)?;
                let parts = if set.is_tree() { Vec::from_iter(store.tree(&set)?.objects()) } else { Vec::new() };
                believe(&|object| parts.contains(object));
                self.fetch(&parts, store)
            };
            let mut verdict = found(fetch_facts())?.and_then(|()| holds(&entry.run));
            if verdict.is_ok() {
                believe(&|_| true);
                verdict = found(self.take_in(&entry, &blobs))?;
            }
            match verdict {
                Ok(()) => return Ok(Ok(entry)),
                Err(miss) => first_miss.get_or_insert(miss),
            };
        }
        Ok(Err(first_miss.unwrap_or_default()))
    }

    /// Downloads all of `entry` but the contents of files, and checks it as if an action had made it here.
    fn take_in(&self, entry: &Entry, blobs: &[Blob]) -> tenon_store::Result<()> {
        let store = &*self.store;
        let small =
            blobs.iter().map(|blob| blob.object).filter(|object| matches!(object.kind(), Kind::Tree | Kind::Symlink));
        self.fetch(&small.chain([entry.run.stdout, entry.run.stderr]).collect::<Vec<_>>(), store)?;
        if let Some(link) = store.link_that_leaves(&entry.outputs)? {
            return Err(tenon_store::Error::Lost(link));
        }
        entry.objects().filter(|_| self.distrusts_blobs()).try_for_each(|object| self.verify(&object, store))
    }
}

/// Whether `entry` has a file or symlink for each output file of `job`, and a tree for each folder.
fn fits(entry: &Entry, job: &Job) -> bool {
    let (files, trees) = job.output_counts();
    entry.outputs.len() == files + trees
        && entry.outputs.iter().enumerate().all(|(at, output)| output.is_tree() == (at >= files))
}

/// Blobs that are gone, or are not what an entry says, make a miss.
fn found(result: tenon_store::Result<()>) -> Result<Result<(), Miss>> {
    match result {
        Err(tenon_store::Error::Lost(_) | tenon_store::Error::Refused(_)) => Ok(Err(Miss::Lost)),
        other => Ok(Ok(other?)),
    }
}
