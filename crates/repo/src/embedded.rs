//! The rule library that is compiled into the binary.

use std::sync::{Arc, OnceLock};

use super::{EntryKind, FixedTree};
use tenon_base::path;
use tenon_store::{Error, Hasher, Kind, Object, Result, Store};

/// Rules cannot see the host, so this one file of the library is written for the host when it is read.
const HOST_FILE: &str = "host/EXPRESSIONS";

/// The user's Rust toolchain, looked for only when a rule asks.
pub struct Toolchain {
    find: Box<dyn Fn() -> serde_json::Value + Send + Sync>,
    found: OnceLock<String>,
}

impl Toolchain {
    /// `find` gives the value of the expression `["host", "rust toolchain"]`.
    pub fn new(find: impl Fn() -> serde_json::Value + Send + Sync + 'static) -> Toolchain {
        Toolchain { find: Box::new(find), found: OnceLock::new() }
    }

    /// As JSON.
    pub fn describe(&self) -> &str {
        self.found.get_or_init(|| (self.find)().to_string())
    }

    /// The description, if anything has asked for it.
    pub fn used(&self) -> Option<&str> {
        self.found.get().map(String::as_str)
    }
}

/// The program's own crate embeds the files, so that an edit of a rule compiles no other crate again.
#[derive(Clone)]
pub struct Library {
    /// Paths and contents, sorted by path.
    pub files: &'static [(&'static str, &'static [u8])],
    /// Likewise, the JSON form of each description file, as an [image](tenon_syntax::image).
    pub images: &'static [(&'static str, &'static [u8])],
    pub toolchain: Arc<Toolchain>,
}

impl Library {
    pub(super) fn image(&self, path: &str) -> Option<&'static [u8]> {
        self.images.iter().find(|(file, _)| *file == path && path != HOST_FILE).map(|(_, image)| *image)
    }

    /// Tells one build of tenon's library from another.
    pub(super) fn digest(&self) -> tenon_store::Digest {
        let mut hasher = Hasher::new("library");
        for (path, content) in self.files {
            hasher.text(path).bytes(content);
        }
        hasher.finish()
    }
}

impl FixedTree for Library {
    fn identity(&self) -> String {
        format!("library {}", self.digest())
    }

    fn kind(&self, path: &str) -> Result<Option<EntryKind>> {
        let folder = path.is_empty() || self.files.iter().any(|(file, _)| path::below(path, file).is_some());
        Ok(self
            .files
            .iter()
            .any(|(file, _)| *file == path)
            .then_some(EntryKind::File)
            .or(folder.then_some(EntryKind::Folder)))
    }

    fn list(&self, path: &str) -> Result<Vec<(String, EntryKind)>> {
        let inside = self
            .files
            .iter()
            .filter_map(|(file, _)| if path.is_empty() { Some(*file) } else { path::below(path, file) });
        let entry = |rest: &str| match rest.split_once('/') {
            Some((folder, _)) => (folder.to_owned(), EntryKind::Folder),
            None => (rest.to_owned(), EntryKind::File),
        };
        let mut entries: Vec<_> = inside.map(entry).collect();
        entries.dedup();
        Ok(entries)
    }

    fn read(&self, path: &str) -> Result<Vec<u8>> {
        if path == HOST_FILE {
            let value = self.toolchain.describe();
            return Ok(
                format!(r#"{{"rust toolchain": {{"expression": {{"type": "'", "$1": {value}}}}}}}"#).into_bytes()
            );
        }
        let file = self.files.iter().find(|(file, _)| *file == path);
        file.map(|(_, content)| content.to_vec())
            .ok_or_else(|| Error::Refused(format!("the rule library has no {path}")))
    }

    fn import_blob(&self, path: &str, store: &Store) -> Result<Object> {
        // Cargo's packaging does not keep the execute bit everywhere, so scripts are told by their first line.
        let content = self.read(path)?;
        store.put(&content, if content.starts_with(b"#!") { Kind::Executable } else { Kind::File })
    }
}
