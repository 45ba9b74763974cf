//! Remembering an import in the store.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use super::{Imported, Request};
use tenon_store::record::{Reader, Tag, Writer};
use tenon_store::{Area, Hasher, Store};

/// The record is an [`Imported`], as JSON.
const TAG: &Tag = b"cargo  1";

pub struct Memo<'a> {
    request: &'a Request<'a>,
    store: &'a Store,
    path: PathBuf,
}

impl<'a> Memo<'a> {
    pub fn new(request: &'a Request<'a>, store: &'a Store) -> Memo<'a> {
        // Another tenon may generate other targets.
        let program = std::fs::metadata("/proc/self/exe").map(|file| (file.len(), file.mtime(), file.mtime_nsec()));
        let mut hasher = Hasher::new("cargo import");
        hasher.text(&format!("{:?}", (program.ok(), request.top, request.options, request.scope)));
        for (name, value) in request.environment {
            let name = name.as_bytes();
            if name.starts_with(b"CARGO_") || name.starts_with(b"RUST") || name == b"PATH" || name == b"HOME" {
                hasher.bytes(name).bytes(value.as_bytes());
            }
        }
        // The files that guide rustup are among the reads. Those of another manager of toolchains are not known.
        if !super::platform::uses_rustup(request) {
            hasher.text(&(request.find_toolchain)(request.top).to_string());
        }
        Memo { request, store, path: store.path(Area::Memos, &hasher.finish()) }
    }

    pub fn load(&self) -> Option<Imported> {
        let bytes = std::fs::read(&self.path).ok()?;
        let imported: Imported = serde_json::from_str(Reader::open(TAG, &bytes)?.text()?).ok()?;
        self.store.touch(&self.path);
        imported.reads.still_hold(self.request.environment).then_some(imported)
    }

    /// A memo only saves time, so one that cannot be written is left out.
    pub fn save(&self, imported: &Imported) {
        let Ok(text) = serde_json::to_string(imported) else { return };
        let mut record = Writer::new(TAG);
        record.text(&text);
        let _ = self.store.replace(&self.path, record);
    }
}
