//! What a round in a CMake or Meson project depends on.
//!
//! Such a round has no graph before it runs, so it tells at its end what it has read. A command that has failed, or that
//! was not traced, leaves no record. After one, every file of the project counts, but only until the next round starts:
//! that command may write to the project itself, and must not start round after round.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::interest::Interests;
use super::snapshot::stamp;
use crate::build::ninja::reads::Use;
use crate::build::project::{BuildReads, Project};
use tenon_store::Stamp;

/// All paths are absolute. Bytes that are not UTF-8 are replaced.
#[derive(Default, Serialize, Deserialize)]
pub struct ProjectReads {
    top: String,
    /// The project's files that were read, or looked for in vain.
    files: Vec<String>,
    listed: Vec<String>,
    /// The project's files of which it only matters that they are there.
    found: Vec<String>,
    /// The files outside the project that were read.
    of_host: Vec<String>,
    is_complete: bool,
}

/// What the periodic check sees of a path: whether it is there and, for a file that was read, its stamp.
pub type State = (bool, Option<Stamp>);

impl ProjectReads {
    pub fn new(project: &Project, reads: BuildReads, has_succeeded: bool) -> ProjectReads {
        let text = |path: &Path| path.to_string_lossy().into_owned();
        let is_complete = has_succeeded && reads.covers_tests;
        let mut all = ProjectReads { top: text(&project.top), is_complete, ..ProjectReads::default() };
        for (path, how) in &reads.paths {
            let is_of_kernel = ["/proc", "/sys", "/dev"].iter().any(|folder| path.starts_with(folder));
            let list = match (project.holds(path), how) {
                // git renews its index whenever it is asked.
                _ if is_of_kernel || path.iter().any(|name| name == ".git") => continue,
                (true, Use::Read | Use::Missed) => &mut all.files,
                (true, Use::Listed) => &mut all.listed,
                (true, Use::Found) => &mut all.found,
                (false, Use::Read) => &mut all.of_host,
                (false, _) => continue,
            };
            list.push(text(path));
        }
        all
    }

    /// What is known to have been read.
    pub fn interests(&self) -> Interests {
        let (top, mut all) = (Path::new(&self.top), Interests::default());
        self.files.iter().for_each(|file| all.add_content(top, Path::new(file)));
        self.listed.iter().for_each(|folder| all.add_listing(top, folder.into()));
        all
    }

    /// All else that may have been read.
    pub fn further_interests(&self) -> Option<Interests> {
        (!self.is_complete).then(|| Interests::of_tree(Path::new(&self.top)))
    }

    /// Each path with its present state.
    pub fn states(&self) -> Vec<(PathBuf, State)> {
        let read = self.files.iter().chain(&self.of_host).map(|path| (path, true));
        let all = read.chain(self.found.iter().chain(&self.listed).map(|path| (path, false)));
        let state = |(path, was_read): (&String, bool)| {
            let path = PathBuf::from(path);
            let state = (path.exists(), stamp(&path).filter(|_| was_read && !path.is_dir()));
            (path, state)
        };
        all.map(state).collect()
    }
}
