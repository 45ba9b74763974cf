//! Whether what an action in place has read was the same at a commit.

use std::path::{Path, PathBuf};

use foldhash::HashSet;

use crate::build::ninja::reads::Use;
use crate::build::{Error, Result, Revision};
use tenon_repo::OUTPUT_FOLDER;

/// How the working tree differs from the commit. All paths are absolute.
pub struct Differences<'a> {
    revision: &'a Revision,
    outputs: PathBuf,
    /// A submodule stands for all that is in it.
    changed: HashSet<&'a Path>,
    /// The files and folders that have come, gone or become another kind of thing.
    reshaped: HashSet<&'a Path>,
    /// The folders that hold those.
    relisted: HashSet<&'a Path>,
}

impl<'a> Differences<'a> {
    /// `top` is the real path of the workspace.
    pub fn new(revision: &'a Revision, top: &Path) -> Result<Differences<'a>> {
        let touched = revision.touched().map_err(|cause| Error::environment(cause.to_string()))?;
        let outputs = top.join(OUTPUT_FOLDER);
        let differs = |path: &&Path| !path.starts_with(&outputs) && revision.entry_differs(path);
        let changed = HashSet::from_iter(touched.iter().map(PathBuf::as_path).filter(differs));
        let ways = changed.iter().flat_map(|path| path.ancestors().take_while(|way| revision.kind_differs(way)));
        let reshaped = HashSet::from_iter(ways);
        let relisted = reshaped.iter().filter_map(|path| path.parent()).collect();
        Ok(Differences { revision, outputs, changed, reshaped, relisted })
    }

    pub fn exist(&self) -> bool {
        !self.changed.is_empty()
    }

    /// Whether an action that has used `path` so could have learnt something else at the commit.
    pub fn shows_in(&self, path: &Path, how: Use) -> bool {
        let is_own_change = match how {
            Use::Read => self.changed.contains(path),
            Use::Listed => self.relisted.contains(path),
            Use::Found | Use::Missed => false,
        };
        // What git knows changes with every commit.
        let is_of_git = self.exist() && how == Use::Read && path.iter().any(|name| name == ".git");
        is_own_change
            || is_of_git
            || self.reshaped.contains(path)
            || path.ancestors().skip(1).any(|above| self.changed.contains(above))
    }

    /// Whether `path` is a source that has been read, and whose earlier content is not known.
    pub fn is_unknown(&self, path: &Path, how: Use) -> bool {
        how == Use::Read && !path.starts_with(&self.outputs) && self.revision.ignores(path)
    }
}
