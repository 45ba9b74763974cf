//! Checking that a stored graph is still what its front end would give.

use rayon::prelude::*;
use rustix::fs::FileType;

use super::Graph;
use tenon_store::observe::{Folder, Validator};
use tenon_store::{Stamp, Stat};

/// The state of the files that a graph was made from.
#[derive(Default)]
pub struct Survey {
    /// For each of the graph's observations, the stamp of its path. While that stays the same, it is not read again.
    pub observations: Vec<Stamp>,
    /// The present `stat` of each of the graph's sources.
    pub sources: Vec<Stat>,
}

/// Below this many paths, waking another thread costs more than it saves.
const BATCH: usize = 256;

/// Calls `check` with each row and its index, in parallel if there are many. Returns `None` if any call does.
fn check_all<T: Sync, U: Send>(rows: &[T], check: impl Fn(usize, &T) -> Option<U> + Sync + Send) -> Option<Vec<U>> {
    if rows.len() < 2 * BATCH {
        return rows.iter().enumerate().map(|(at, row)| check(at, row)).collect();
    }
    let checked: Vec<Option<U>> =
        rows.par_iter().with_min_len(BATCH).enumerate().map(|(at, row)| check(at, row)).collect();
    checked.into_iter().collect()
}

impl Graph {
    /// Looks at every file that the graph was made from. Returns `None` if something that analysis read has changed,
    /// or a source is gone. `stamps` are those of the last survey, or empty.
    pub fn survey(&self, validator: &Validator, stamps: &[Stamp]) -> Option<Survey> {
        let folders: Vec<Folder> = (0..self.folders.len() as u32).map(|at| Folder::open(self.folder(at))).collect();
        let observations = check_all(self.observations, |at, row| {
            let last_stamp = stamps.get(at).copied().unwrap_or(Stamp::NONE);
            let folder = &folders[row.folder as usize];
            validator.confirm(folder, self.text(row.name), row.aspect(), row.found.unless_zero(), last_stamp)
        })?;
        let sources = check_all(self.sources, |_, row| {
            let (folder, path) = (&folders[row.folder as usize], self.text(row.path));
            let stat = folder.stat(path).ok()??;
            // A root may ignore symlinks, so analysis must run again if a file has become one, or the reverse.
            match stat.file_type() {
                FileType::RegularFile if row.symlink == 0 => Some(stat),
                FileType::Symlink if row.symlink != 0 => folder.link_target(path).ok().map(|_| stat),
                _ => None,
            }
        })?;
        Some(Survey { observations, sources })
    }
}
