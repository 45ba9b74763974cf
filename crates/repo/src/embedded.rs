//! The rule library that is compiled into the binary.

use std::sync::{Arc, OnceLock};

use super::{EntryKind, FixedTree};
use tenon_base::path;
use tenon_store::observe::{Observation, Reads};
use tenon_store::{Digest, Error, Hasher, Kind, Object, Result, Store};

/// Rules cannot see the host, so this one file of the library is written for the host when it is read.
const HOST_FILE: &str = "host/EXPRESSIONS";

/// The one value of the library that depends on the machine. It is looked for only when a rule asks.
pub struct HostValue {
    /// The name of the expression that gives it.
    name: &'static str,
    find: Box<dyn Fn(&mut Reads) -> serde_json::Value + Send + Sync>,
    /// The value as JSON, with all that was read to find it.
    found: OnceLock<(String, Vec<Observation>)>,
    /// A digest of the value, if it was known from the start. Nothing is observed then, so keys must cover this.
    pub given: Option<Digest>,
}

impl HostValue {
    pub fn new(
        name: &'static str,
        find: impl Fn(&mut Reads) -> serde_json::Value + Send + Sync + 'static,
    ) -> HostValue {
        HostValue { name, find: Box::new(find), found: OnceLock::new(), given: None }
    }

    pub fn given(name: &'static str, value: serde_json::Value) -> HostValue {
        HostValue {
            given: Some(Digest::of(value.to_string().as_bytes())),
            ..HostValue::new(name, move |_| value.clone())
        }
    }

    /// The value as JSON.
    pub fn describe(&self) -> &str {
        let find = || {
            let mut reads = Reads::default();
            ((self.find)(&mut reads).to_string(), reads.into_observations())
        };
        &self.found.get_or_init(find).0
    }

    /// Whether anything has asked for the value.
    pub fn is_used(&self) -> bool {
        self.found.get().is_some()
    }

    /// What has been read to find the value.
    pub fn observations(&self) -> &[Observation] {
        self.found.get().map_or(&[], |found| &found.1)
    }
}

/// The program's own crate embeds the files, so that an edit of a rule compiles no other crate again.
#[derive(Clone)]
pub struct Library {
    /// Paths and contents, sorted by path.
    pub files: &'static [(&'static str, &'static [u8])],
    /// The paths again, with the JSON form of each description file, as an [image](tenon_syntax::image).
    pub images: &'static [(&'static str, &'static [u8])],
    pub host: Arc<HostValue>,
}

impl Library {
    pub(super) fn image(&self, path: &str) -> Option<&'static [u8]> {
        self.images.iter().find(|(file, _)| *file == path && path != HOST_FILE).map(|(_, image)| *image)
    }

    /// Tells one build of tenon's library from another.
    pub(super) fn digest(&self) -> Digest {
        let mut hasher = Hasher::new("library");
        hasher.digest(&Digest::or_zero(self.host.given));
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
            let (name, value) = (self.host.name, self.host.describe());
            return Ok(format!(r#"{{"{name}": {{"expression": {{"type": "'", "$1": {value}}}}}}}"#).into_bytes());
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
