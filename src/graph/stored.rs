//! A graph in a file.

use std::path::Path;

use super::Graph;
use crate::store::record::{Reader, Tag, Writer};

/// The record holds the fields of [`Graph`] in their order.
const TAG: &Tag = b"graph  1";

impl Graph {
    pub fn encode(&self) -> Vec<u8> {
        let mut record = Writer::new(TAG);
        record.put(&self.id).text(self.text).slice(self.offsets).slice(self.words).slice(self.edges);
        record.slice(self.producers).slice(self.origins).slice(self.steps).slice(self.sources).slice(self.known);
        record.slice(self.requested).slice(self.folders).slice(self.observations).slice(self.export_hits);
        record.put(&self.toolchain).put(&self.warnings);
        record.finish()
    }

    /// The graph in the file at `path`, if that is whole.
    pub fn load(path: &Path) -> Option<Graph> {
        let file = std::fs::File::open(path).ok()?;
        // SAFETY: tenon replaces files of the store by rename and never changes one in place, so the mapped bytes
        // stay as they are. Damage from before now fails the checksum.
        let mapped = unsafe { memmap2::MmapOptions::new().populate().map(&file) }.ok()?;
        let mut record = Reader::open(TAG, crate::base::leak(mapped))?;
        Some(Graph {
            id: record.get()?,
            text: record.text()?,
            offsets: record.slice()?,
            words: record.slice()?,
            edges: record.slice()?,
            producers: record.slice()?,
            origins: record.slice()?,
            steps: record.slice()?,
            sources: record.slice()?,
            known: record.slice()?,
            requested: record.slice()?,
            folders: record.slice()?,
            observations: record.slice()?,
            export_hits: record.slice()?,
            toolchain: record.get()?,
            warnings: record.get()?,
        })
    }
}
