//! The shared cache: entries of the local action cache, kept in a server's action cache.
//!
//! The protocol has one result for an action, and tenon has an entry for each state of the host. So each declared key
//! becomes an action that is never run, and its result's stdout is a *shelf* of entries. The result also lists the
//! entries' blobs as its files, so that the server keeps them as long as it, and drops it when they are gone.

use std::sync::LazyLock;

use bytemuck::{Pod, Zeroable};
use foldhash::HashSet;
use prost::Message;

use super::digest::RemoteDigest;
use super::error::{Error, Result};
use super::wire::{OutgoingBlob, Purpose, Server};
use super::{Remote, proto};
use crate::action::cache::{Entry, Miss, Run};
use crate::action::job::Job;
use crate::base::path;
use crate::store::record::{Reader, Tag, Writer};
use crate::store::{self, Blobs, Digest, Kind, Object};

/// A shelf is a run of records, newest first, each a [`Run`], a slice of the outputs and a slice of [`Blob`].
const TAG: &Tag = b"shelf  1";
/// How many kinds of host one action is kept for.
const MOST_ENTRIES: usize = 8;
/// These two keep a result well within gRPC's limit on a message. Blobs that are not listed are only evicted sooner.
const MOST_LISTED: usize = 10_000;
const LARGEST_INLINE: usize = 64 << 10;

/// Of all the actions that stand for keys. Its version is that of the way in which keys and shelves are used.
pub static COMMAND: LazyLock<OutgoingBlob> = LazyLock::new(|| {
    let arguments = vec!["false".to_owned(), "tenon shared cache 1".to_owned()];
    OutgoingBlob::of(proto::Command { arguments, ..Default::default() }.encode_to_vec())
});

/// The action that stands for a declared key.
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
    pub hash: Digest,
}

impl Blob {
    fn name(&self) -> RemoteDigest {
        RemoteDigest { hash: self.hash, size: self.object.size() }
    }
}

pub struct Shelved {
    pub entry: Entry,
    /// All that the entry names, and all inside that, but for empty files.
    pub blobs: Vec<Blob>,
}

/// The entries of `result`. A shelf that is gone or damaged has none.
pub fn read(server: &Server, result: Option<proto::ActionResult>) -> Result<Vec<Shelved>> {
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
    let entry = |mut record: Reader| {
        Some(Shelved { entry: Entry { run: record.get()?, outputs: record.vec()? }, blobs: record.vec()? })
    };
    Ok(Reader::all(TAG, &bytes).into_iter().filter_map(entry).take(MOST_ENTRIES).collect())
}

/// The first few of `entries` as a result, and the shelf that has to be uploaded with it.
pub fn write(entries: &[Shelved]) -> (proto::ActionResult, OutgoingBlob) {
    let entries = &entries[..entries.len().min(MOST_ENTRIES)];
    let encode = |shelved: &Shelved| {
        let mut record = Writer::new(TAG);
        record.put(&shelved.entry.run).slice(&shelved.entry.outputs).slice(&shelved.blobs);
        record.finish()
    };
    let bytes: Vec<u8> = entries.iter().flat_map(encode).collect();
    let mut seen = HashSet::default();
    let names = entries.iter().flat_map(|shelved| &shelved.blobs).map(Blob::name).filter(|name| seen.insert(*name));
    let file = |(at, name): (usize, RemoteDigest)| proto::OutputFile {
        path: format!("{at:04}"),
        digest: Some(name.encode()),
        ..Default::default()
    };
    let result = proto::ActionResult {
        output_files: names.take(MOST_LISTED).enumerate().map(file).collect(),
        stdout_raw: if bytes.len() <= LARGEST_INLINE { bytes.clone() } else { Vec::new() },
        stdout_digest: Some(RemoteDigest::of(&bytes).encode()),
        ..Default::default()
    };
    (result, OutgoingBlob::of(bytes))
}

impl Remote {
    /// The newest entry that `server` has under `key` whose run `holds` here, or what is wrong with the newest.
    pub(super) fn find_shelved(
        &self,
        server: &Server,
        key: &Digest,
        job: &Job,
        holds: impl Fn(&Run) -> Result<(), Miss>,
    ) -> Result<Result<Entry, Miss>> {
        let entries = read(server, server.result(action(key).name, Purpose::of(job))?)?;
        let mut first_miss = None;
        for Shelved { entry, blobs } in entries.into_iter().filter(|shelved| fits(&shelved.entry, job)) {
            // The entry's own observations are needed to judge it; the claims on its outputs only if it is taken.
            let claim = |wanted: &dyn Fn(&Object) -> bool| {
                let blobs = blobs.iter().filter(|blob| wanted(&blob.object));
                blobs.clone().for_each(|blob| self.encoder.digests.claimed.insert(blob.object.digest, blob.hash));
                server.present().mark_done(blobs.map(Blob::name));
            };
            claim(&|object| *object == entry.run.observations);
            let mut verdict =
                found(self.fetch(&[entry.run.observations], &*self.store))?.and_then(|()| holds(&entry.run));
            if verdict.is_ok() {
                claim(&|_| true);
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
    fn take_in(&self, entry: &Entry, blobs: &[Blob]) -> store::Result<()> {
        let store = &*self.store;
        let small =
            blobs.iter().map(|blob| blob.object).filter(|object| matches!(object.kind(), Kind::Tree | Kind::Symlink));
        self.fetch(&small.chain([entry.run.stdout, entry.run.stderr]).collect::<Vec<_>>(), store)?;
        for leaf in self.leaves(&entry.outputs, store, |_| false)? {
            let harmless = |target: Vec<u8>| str::from_utf8(&target).is_ok_and(|target| !path::leaves_root(target));
            if leaf.kind() == Kind::Symlink && !harmless(store.read(&leaf)?) {
                return Err(store::Error::Lost(leaf));
            }
        }
        entry.objects().filter(|_| self.is_careful()).try_for_each(|object| self.verify(&object, store))
    }
}

/// Whether `entry` has a file or symlink for each output file of `job`, and a tree for each folder.
fn fits(entry: &Entry, job: &Job) -> bool {
    let files = job.output_files.len();
    entry.outputs.len() == files + job.output_folders.len()
        && entry.outputs.iter().enumerate().all(|(at, output)| output.is_tree() == (at >= files))
}

/// Blobs that are gone, or are not what an entry says, make a miss.
fn found(result: store::Result<()>) -> Result<Result<(), Miss>> {
    match result {
        Err(store::Error::Lost(_) | store::Error::Refused(_)) => Ok(Err(Miss::Lost)),
        other => Ok(Ok(other?)),
    }
}
