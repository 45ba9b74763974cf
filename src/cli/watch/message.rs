//! What a child of `--watch` tells its parent through a pipe. Both ends are the same program.

use std::collections::BTreeSet;

use super::interest::Interests;
use super::project::ProjectReads;
use super::snapshot::Snapshot;

pub enum Message {
    /// The paths to watch from now on.
    Interests(Interests),
    /// What to watch beside the next `Interests`, until the next round starts.
    FurtherInterests(Interests),
    Snapshot(Snapshot),
    OutdatedHostFiles(BTreeSet<String>),
    /// A round in a CMake or Meson project tells this in place of those above.
    Project(ProjectReads),
    /// The build of `tenon run` has succeeded, and the child becomes the program.
    ProgramStarts,
}

impl Message {
    /// A letter for the kind, the length of the payload as a `u64`, and the payload.
    pub fn encode(&self) -> serde_json::Result<Vec<u8>> {
        let (kind, payload) = match self {
            Message::Interests(interests) => (b'I', interests.encode()),
            Message::FurtherInterests(interests) => (b'F', interests.encode()),
            Message::Snapshot(snapshot) => (b'S', serde_json::to_vec(snapshot)?),
            Message::OutdatedHostFiles(paths) => (b'H', serde_json::to_vec(paths)?),
            Message::Project(reads) => (b'R', serde_json::to_vec(reads)?),
            Message::ProgramStarts => (b'P', Vec::new()),
        };
        Ok([&[kind][..], &(payload.len() as u64).to_le_bytes(), &payload].concat())
    }

    /// Removes the first message from `bytes`, if all of it has arrived.
    pub fn take(bytes: &mut Vec<u8>) -> Option<Message> {
        let (kind, rest) = bytes.split_first()?;
        let (length, rest) = rest.split_first_chunk()?;
        let (payload, rest) = rest.split_at_checked(usize::try_from(u64::from_le_bytes(*length)).ok()?)?;
        let message = match kind {
            b'I' => Message::Interests(Interests::decode(payload)),
            b'F' => Message::FurtherInterests(Interests::decode(payload)),
            b'S' => Message::Snapshot(serde_json::from_slice(payload).ok()?),
            b'H' => Message::OutdatedHostFiles(serde_json::from_slice(payload).ok()?),
            b'R' => Message::Project(serde_json::from_slice(payload).ok()?),
            _ => Message::ProgramStarts,
        };
        *bytes = rest.to_vec();
        Some(message)
    }
}
