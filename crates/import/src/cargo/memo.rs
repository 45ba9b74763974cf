//! Remembering an import in the store.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::{Imported, Request};
use tenon_store::observe::Observation;
use tenon_store::record::{Reader, Tag, Writer};
use tenon_store::{Area, Hasher, Store};

/// The record is an [`Imported`] as JSON, and then its observations.
const TAG: &Tag = b"cargo  3";

pub struct Memo<'a> {
    request: &'a Request<'a>,
    store: &'a Store,
    path: PathBuf,
}

impl<'a> Memo<'a> {
    pub fn new(request: &'a Request<'a>, store: &'a Store) -> Memo<'a> {
        // Another tenon may generate other targets.
        let mut hasher = Hasher::new("cargo import");
        hasher
            .digest(&store.program_digest())
            .text(&format!("{:?}", (request.top, request.here, request.options, request.scope)));
        for (name, value) in request.environment {
            let name = name.as_bytes();
            // `RUST_LOG` and its like are for programs.
            let is_of_toolchain = name.starts_with(b"RUST") && !name.starts_with(b"RUST_");
            if name.starts_with(b"CARGO_") || is_of_toolchain || name == b"PATH" || name == b"HOME" {
                hasher.bytes(name).bytes(value.as_bytes());
            }
        }
        Memo { request, store, path: store.path(Area::Memos, &hasher.finish()) }
    }

    pub fn load(&self) -> Option<Imported> {
        let bytes = std::fs::read(&self.path).ok()?;
        let mut record = Reader::open(TAG, &bytes)?;
        let (text, observations) = (record.text()?, Observation::read_all(&mut record)?);
        self.request.validator.holds(&observations).then_some(())?;
        self.store.touch(&self.path);
        Some(Imported { observations, ..serde_json::from_str(text).ok()? })
    }

    /// A memo only saves time, so one that cannot be written is left out.
    pub fn save(&self, imported: &Imported) {
        let Ok(text) = serde_json::to_string(imported) else { return };
        let mut record = Writer::new(TAG);
        Observation::write_all(&imported.observations, record.text(&text));
        let _ = self.store.replace(&self.path, record);
    }
}
