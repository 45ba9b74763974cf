//! Checking that a stored graph still stands for what analysis would give.

use rayon::prelude::*;
use rustix::fs::FileType;

use super::Graph;
use crate::repo::{Aspect, Folder};
use crate::store::{Stamp, Stat};

/// The state of the files that a graph was made from.
#[derive(Default)]
pub struct Survey {
    /// For each of the graph's observations, the stamp that vouches for it.
    pub observations: Vec<Stamp>,
    /// Of each of its sources.
    pub sources: Vec<Stat>,
}

/// Below this many paths, waking another thread costs more than it saves.
const BATCH: usize = 256;

fn all<T: Sync, U: Send>(rows: &[T], check: impl Fn(usize, &T) -> Option<U> + Sync + Send) -> Option<Vec<U>> {
    if rows.len() < 2 * BATCH {
        return rows.iter().enumerate().map(|(at, row)| check(at, row)).collect();
    }
    let checked: Vec<Option<U>> =
        rows.par_iter().with_min_len(BATCH).enumerate().map(|(at, row)| check(at, row)).collect();
    checked.into_iter().collect()
}

impl Graph {
    /// `None` if something that analysis read from a folder has changed, or a source is gone. `stamps` are those of
    /// the last survey, or empty.
    pub fn survey(&self, stamps: &[Stamp]) -> Option<Survey> {
        let folders: Vec<Folder> = (0..self.folders.len() as u32).map(|at| Folder::open(self.folder(at))).collect();
        let observations = all(self.observations, |at, row| {
            let aspect = if row.listing == 0 { Aspect::Content } else { Aspect::Listing };
            folders[row.folder as usize].confirm(
                self.text(row.path),
                aspect,
                &row.digest,
                stamps.get(at).copied().unwrap_or_default(),
            )
        })?;
        let sources = all(self.sources, |_, row| {
            let (folder, path) = (&folders[row.folder as usize], self.text(row.path));
            let stat = folder.stat(path).ok()??;
            // A root may ignore symlinks, so one in the place of a file, or the reverse, is for analysis to judge.
            match stat.file_type() {
                FileType::RegularFile if row.symlink == 0 => Some(stat),
                FileType::Symlink if row.symlink != 0 => folder.link_target(path).ok().map(|_| stat),
                _ => None,
            }
        })?;
        Some(Survey { observations, sources })
    }
}
