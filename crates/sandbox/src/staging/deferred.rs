//! Large trees that are staged folder by folder, as an action enters them.
//!
//! Such a tree starts as an empty folder. The tracer stops each call in the action's folder, and has a folder filled
//! before any path leads into it: with its files, and with empty folders in turn. Only the delay and the ctimes show that.
//! To the next staging, all that was filled in is something that the action has left.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use foldhash::HashMap;

use super::wanted::{Want, Wanted};
use super::{ActionFolder, Held, Result, Time};
use crate::cancel::Cancel;
use tenon_action::job::Job;
use tenon_store::{Blobs, Object};

/// Making and removing an entry takes about as long as copying this many bytes, and checking one a thirtieth of that.
const COST_OF_ENTRY: u64 = 128 << 10;
const COST_OF_CHECK: u64 = COST_OF_ENTRY / 30;
/// A tree is deferred from this cost on, which is about 50 ms.
const LARGE: u64 = 64 << 20;

fn cost_of_entry(object: &Object) -> u64 {
    COST_OF_ENTRY + if object.is_tree() { 0 } else { object.size() }
}

/// What one slot knows of the cost of trees, in bytes.
#[derive(Default)]
pub struct Costs {
    of_whole: HashMap<Object, u64>,
    /// What deferring a tree has cost so far. A whole one is staged only once, so that pays in the end.
    of_deferring: HashMap<Object, u64>,
}

impl Costs {
    fn of_whole(&mut self, tree: &Object, blobs: &dyn Blobs) -> u64 {
        if let Some(known) = self.of_whole.get(tree) {
            return *known;
        }
        // A tree that cannot be read is reported when it is staged.
        let cost = blobs.tree(tree).unwrap_or_default().objects().fold(0, |sum: u64, inner| {
            let below = if inner.is_tree() { self.of_whole(&inner, blobs) } else { 0 };
            sum.saturating_add(cost_of_entry(&inner)).saturating_add(below)
        });
        self.of_whole.insert(*tree, cost);
        cost
    }

    /// Takes the trees that are worth deferring out of what `job` has `wanted`.
    pub(super) fn defer<'a>(&mut self, job: &Job<'a>, wanted: &mut Wanted<'a>, blobs: &dyn Blobs) -> Unfilled {
        let mut unfilled = Unfilled::new();
        for &(path, tree) in job.inputs.iter().filter(|(_, object)| object.is_tree()) {
            // A folder that is made for the job would come before the tree's own entries.
            let Some(folder) = wanted.folder(path).filter(|folder| folder.entries.is_empty()) else { continue };
            let whole = self.of_whole(&tree, blobs);
            if whole >= LARGE && self.of_deferring.get(&tree).is_none_or(|spent| *spent < whole / 2) {
                // After such an action, all of its other inputs are checked.
                *self.of_deferring.entry(tree).or_default() += COST_OF_CHECK * job.inputs.len() as u64;
                folder.tree = None;
                unfilled.insert(if path == "." { "" } else { path }.into(), Part { tree, input: tree });
            }
        }
        unfilled
    }
}

/// What belongs in a folder, and the input that this is a part of.
#[derive(Clone, Copy)]
pub struct Part {
    tree: Object,
    input: Object,
}

/// The folders that are still empty, by their paths in the action's folder.
pub type Unfilled = BTreeMap<PathBuf, Part>;

/// Fills folders while one action runs.
pub struct Filler<'a> {
    folder: &'a mut ActionFolder,
    unfilled: Unfilled,
    blobs: &'a dyn Blobs,
    cancel: &'a Cancel,
    fence: Time,
    /// How many folders have been filled.
    pub filled: usize,
    /// Whether the action may have missed an input. Staging all of them shows the error.
    pub has_failed: bool,
}

impl<'a> Filler<'a> {
    /// Gives `None` if nothing is `unfilled`. The action starts after `fence`.
    pub fn new(
        folder: &'a mut ActionFolder,
        unfilled: Unfilled,
        blobs: &'a dyn Blobs,
        fence: Time,
        cancel: &'a Cancel,
    ) -> Option<Filler<'a>> {
        (!unfilled.is_empty()).then_some(Filler {
            folder,
            unfilled,
            blobs,
            cancel,
            fence,
            filled: 0,
            has_failed: false,
        })
    }

    /// Fills the folder at `path`, unless that is not one of the empty ones.
    pub fn fill(&mut self, path: &Path) {
        if let Some(part) = self.unfilled.remove(path) {
            self.filled += 1;
            self.has_failed |= self.try_fill(path, part).is_err();
        }
    }

    /// Fills all that lies at `path` or below it.
    pub fn fill_all(&mut self, path: &Path) {
        let first = |unfilled: &Unfilled| unfilled.range(path.to_owned()..).next().map(|(first, _)| first.clone());
        while let Some(inner) = first(&self.unfilled).filter(|inner| inner.starts_with(path) && !self.has_failed) {
            self.fill(&inner);
        }
    }

    fn try_fill(&mut self, path: &Path, Part { tree, input }: Part) -> Result<()> {
        let (tree, mut wanted) = (self.blobs.tree(&tree)?, Wanted::default());
        for (name, object) in tree.entries() {
            let want = if object.is_tree() { Want::Folder(Wanted::default()) } else { Want::Leaf(*object) };
            wanted.entries.insert(name, want);
            self.unfilled.extend(object.is_tree().then(|| (path.join(name), Part { tree: *object, input })));
            *self.folder.costs.of_deferring.entry(input).or_default() += cost_of_entry(object);
        }
        let (mut update, _) = self.folder.update(self.blobs, self.fence, self.cancel);
        update.at = Path::new(".").join(path).to_string_lossy().trim_end_matches('/').to_owned();
        update.folder(&mut Held::default(), wanted, None)?;
        if update.staged.wrote_programs {
            crate::connection::await_starts();
        }
        Ok(())
    }
}
