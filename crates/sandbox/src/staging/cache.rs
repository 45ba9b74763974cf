//! Inputs that the next action does not need, set aside beside the action's folder for a later one.
//!
//! On ext4, creating and removing a small file costs about 80 µs and a rename about 10. So a folder of inputs or a
//! large file is kept for when it is wanted again, and a small file is kept to be overwritten with another.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::Held;
use crate::private::{Mark, Time};
use tenon_store::{Blobs, Object};

/// The name of the folder that holds all this, beside the action's folder.
pub const NAME: &str = "aside";
const MAX_FOLDERS: usize = 256;
pub const MAX_LEFTOVERS: usize = 64;
/// For a larger file, the copying outweighs what reusing its inode saves, and its content is worth keeping.
pub const MAX_LEFTOVER_SIZE: u64 = 64 << 10;
/// From this size on, a tree is kept whole rather than changed into a very different one.
pub const LARGE_TREE: u64 = 4 << 20;
/// All slots together may fill this share of the free disk, and each at least [`LEAST_CAPACITY`].
const SHARE_OF_DISK: u64 = 4;
const LEAST_CAPACITY: u64 = 256 << 20;

pub struct KeptFolder {
    /// Where it was, and where it is. Both are relative to the action's folder.
    pub origin: String,
    pub path: String,
    pub held: Box<Held>,
    /// The last action that could change it started after this.
    pub fence: Time,
}

/// An input file that no action has touched. The path is relative to the action's folder.
pub struct KeptFile {
    pub path: String,
    pub object: Object,
}

pub struct StagingCache {
    /// The oldest comes first.
    folders: VecDeque<KeptFolder>,
    /// Large files, by their content.
    files: HashMap<Object, String>,
    /// Small files, whose content is of no use.
    pub leftovers: Vec<KeptFile>,
    bytes: u64,
    capacity: u64,
    names_used: u64,
}

impl StagingCache {
    /// `free_bytes` are on the disk that `slots` slots share.
    pub fn new(free_bytes: u64, slots: usize) -> StagingCache {
        StagingCache {
            folders: VecDeque::new(),
            files: HashMap::default(),
            leftovers: Vec::new(),
            bytes: 0,
            capacity: LEAST_CAPACITY.max(free_bytes / SHARE_OF_DISK / slots.max(1) as u64),
            names_used: 0,
        }
    }

    /// An unused path, relative to the action's folder.
    pub fn new_path(&mut self) -> String {
        self.names_used += 1;
        format!("../{NAME}/{}", self.names_used)
    }

    /// Whether a folder that now has the mark `now` is worth keeping. One in which the action made things may hold any
    /// amount of them, and is worth clearing out only if it is large.
    pub fn wants_folder(&self, held: &Held, now: &Mark) -> bool {
        now.is_folder() && (1..=self.capacity).contains(&held.bytes) && (held.mark == *now || held.bytes >= LARGE_TREE)
    }

    pub fn keep_folder(&mut self, folder: KeptFolder) {
        self.bytes += folder.held.bytes;
        self.folders.push_back(folder);
    }

    fn position_of(&self, tree: Option<Object>) -> Option<usize> {
        self.folders.iter().rposition(|kept| tree.is_some() && kept.held.tree_object() == tree)
    }

    pub fn has_tree(&self, tree: Option<Object>) -> bool {
        self.position_of(tree).is_some()
    }

    /// The folder that holds `tree`, or else the last one from the path `origin` that is worth changing into it.
    pub fn take_folder(&mut self, origin: &str, tree: Option<Object>, blobs: &dyn Blobs) -> Option<KeptFolder> {
        let is_alike = |kept: &KeptFolder| kept.origin == origin && kept.held.is_worth_changing_into(tree, blobs);
        self.remove_folder(self.position_of(tree).or_else(|| self.folders.iter().rposition(is_alike))?)
    }

    fn remove_folder(&mut self, at: usize) -> Option<KeptFolder> {
        self.folders.remove(at).inspect(|kept| self.bytes -= kept.held.bytes)
    }

    pub fn wants_file(&self, object: &Object) -> bool {
        object.size() > MAX_LEFTOVER_SIZE
            && self.bytes + object.size() <= self.capacity
            && !self.files.contains_key(object)
    }

    pub fn keep_file(&mut self, file: KeptFile) {
        self.bytes += file.object.size();
        self.files.insert(file.object, file.path);
    }

    pub fn take_file(&mut self, object: &Object) -> Option<String> {
        self.files.remove(object).inspect(|_| self.bytes -= object.size())
    }

    /// The path of something to remove, if there is too much. Many small folders never push out a large one.
    pub fn take_excess(&mut self) -> Option<String> {
        if self.bytes > self.capacity {
            let any_file = self.files.keys().next().copied();
            return any_file.and_then(|file| self.take_file(&file)).or_else(|| Some(self.remove_folder(0)?.path));
        }
        if self.folders.len() <= MAX_FOLDERS {
            return None;
        }
        let oldest_small = self.folders.iter().position(|kept| kept.held.bytes < LARGE_TREE);
        Some(self.remove_folder(oldest_small.unwrap_or(0))?.path)
    }
}
