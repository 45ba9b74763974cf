//! Showing a root otherwise than it is: with generated files added, entries left out, or symlinks followed.

use std::collections::{BTreeMap, BTreeSet};

use super::EntryKind;
use tenon_base::path;
use tenon_store::observe::Observation;
use tenon_store::{Digest, Hasher};

#[derive(Debug, Default)]
pub struct View {
    /// The text of each generated file, by its path. Its folder must exist.
    pub files: BTreeMap<String, String>,
    /// The paths that listings leave out. They can still be read.
    pub hidden: BTreeSet<String>,
    /// Whether a symlink that points upwards stands for what it points to. Otherwise it is an error.
    pub follows_links: bool,
    pub refusal: Option<Refusal>,
    /// All that was read to make the view.
    pub observations: Vec<Observation>,
}

/// Why files could not be generated. It is an error only for a request that needs one of them.
#[derive(Debug)]
pub struct Refusal {
    /// The name that the generated files would have.
    pub file_name: String,
    /// They would lie beside the files of this name.
    pub beside: String,
    pub message: String,
}

impl View {
    pub fn digest(&self) -> Digest {
        let mut hasher = Hasher::new("view");
        hasher.texts(self.files.keys()).texts(self.files.values()).texts(self.hidden.iter());
        hasher.number(self.follows_links.into()).text(&format!("{:?}", self.refusal));
        hasher.finish()
    }

    /// Changes the `entries` of `folder` to those that the view shows.
    pub(super) fn amend(&self, folder: &str, entries: &mut Vec<(String, EntryKind)>) {
        entries.retain(|(name, _)| !self.hidden.contains(&path::join(folder, name)));
        let generated = self.files.keys().filter(|file| path::parent(file) == folder).map(|file| path::basename(file));
        let refused = self.refusal.iter().filter(|refusal| entries.iter().any(|(name, _)| *name == refusal.beside));
        let added: Vec<&str> = generated.chain(refused.map(|refusal| refusal.file_name.as_str())).collect();
        entries.retain(|(name, _)| !added.contains(&name.as_str()));
        entries.extend(added.into_iter().map(|name| (name.to_owned(), EntryKind::File)));
    }
}
