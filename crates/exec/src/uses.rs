//! The log of the results that recent commands have used, for `tenon cache`.
//!
//! A file's time tells that a key was used, but not which of its entries, so each command appends a record of those.

use std::fs;
use std::path::PathBuf;

use bytemuck::{Pod, Zeroable};

use super::Build;
use super::journal::Fate;
use tenon_action::cache::Run;
use tenon_store::record::{Reader, Tag, Writer};
use tenon_store::{Digest, Store};

/// A record is a [`Summary`] and a slice of the [`mark`]s of results.
const TAG: &Tag = b"uses   1";
/// When the log has this size, it takes the place of the one before, and a new one begins.
const MOST_BYTES: u64 = 4 << 20;

#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Summary {
    /// When the command ended, in nanoseconds since the epoch.
    pub time: i64,
    pub ran: u32,
    pub hits: u32,
    /// How long the actions that were hits had taken when they ran.
    pub seconds_saved: f64,
}

/// What one command has looked up or run. Actions that it passed over as unchanged are not among them.
#[derive(Clone, Default)]
pub struct Uses {
    pub summary: Summary,
    pub marks: Vec<u64>,
}

/// A number that tells the entry of `run` from others under the same key.
pub fn mark(run: &Run) -> u64 {
    bytemuck::pod_read_unaligned(&Digest::of(bytemuck::bytes_of(run)).0[..8])
}

/// The older file comes first.
pub fn paths(store: &Store) -> [PathBuf; 2] {
    ["uses-before", "uses"].map(|name| store.folder().join(name))
}

impl Uses {
    pub fn of(build: &Build) -> Uses {
        let mut uses = Uses::default();
        for visit in build.visits.iter().filter(|visit| build.graph.step(visit.step).is_action()) {
            let run = &build.state.records[visit.step.index()].run;
            uses.marks.push(mark(run));
            if matches!(visit.fate, Fate::Cached | Fate::Spared) {
                uses.summary.hits += 1;
                uses.summary.seconds_saved += f64::from(run.seconds);
            } else {
                uses.summary.ran += 1;
            }
        }
        uses
    }

    /// `time` is in nanoseconds since the epoch.
    pub fn append(&self, store: &Store, time: i64) -> tenon_store::Result<()> {
        let [older, newer] = paths(store);
        if fs::metadata(&newer).is_ok_and(|log| log.len() >= MOST_BYTES) {
            store.publish(&newer, &older, 0)?;
        }
        let mut record = Writer::new(TAG);
        record.put(&Summary { time, ..self.summary }).slice(&self.marks);
        store.append(&newer, &record.finish())
    }

    /// All that is on record, oldest first.
    pub fn read(store: &Store) -> Vec<Uses> {
        let files = paths(store).map(|path| fs::read(path).unwrap_or_default());
        let records = files.iter().flat_map(|bytes| Reader::all(TAG, bytes));
        records.filter_map(|mut record| Some(Uses { summary: record.get()?, marks: record.vec()? })).collect()
    }
}
