//! Writing a graph to a file, and mapping it back into memory.

use std::path::Path;

use super::Graph;
use tenon_store::record::{Reader, Tag, Writer, map};

/// The record holds the fields of [`Graph`] in their order.
const TAG: &Tag = b"graph  4";

impl Graph {
    pub fn encode(&self) -> Writer<'static> {
        let mut record = Writer::new(TAG);
        record.put(&self.id).table(self.text.as_bytes()).table(self.offsets).table(self.words).table(self.edges);
        record.table(self.producers).table(self.origins).table(self.steps).table(self.sources).table(self.known);
        record.table(self.requested).table(self.targets);
        record.table(self.folders).table(self.observations).table(self.export_hits);
        record.put(&self.warnings);
        record
    }

    /// The graph in the file at `path`, unless the file is missing, damaged or of another version.
    pub fn load(path: &Path) -> Option<Graph> {
        Graph::decode(tenon_base::leak(map(path)?))
    }

    fn decode(bytes: &'static [u8]) -> Option<Graph> {
        let mut record = Reader::open(TAG, bytes)?;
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
            targets: record.slice()?,
            folders: record.slice()?,
            observations: record.slice()?,
            export_hits: record.slice()?,
            warnings: record.get()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::flat::{Step, Text};

    #[test]
    fn fuzz_the_format() {
        let steps = vec![Step::default()].leak();
        let graph =
            Graph { text: "sh-cé", offsets: &[0, 0, 2, 4, 6], words: &[Text(1), Text(2)], steps, ..Graph::default() };
        tenon_testing::record::fuzz(&graph.encode().finish(), |bytes| {
            // SAFETY: the graph that borrows the bytes is gone before they are.
            Some(Graph::decode(unsafe { &*std::ptr::from_ref(bytes) })?.encode().finish())
        });
    }
}
