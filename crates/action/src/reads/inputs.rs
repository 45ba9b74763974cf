//! What the folder of a job holds at a path, told from its inputs and their trees without staging anything.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

use foldhash::{HashMap, HashSet};

use super::{Use, folders_above};
use crate::job::Job;
use tenon_store::{Blobs, Hasher, Kind, Object, Tree};

pub struct Inputs<'a> {
    job: &'a Job<'a>,
    blobs: &'a dyn Blobs,
    trees: RefCell<HashMap<Object, Rc<Tree>>>,
    /// The folders that are made for the outputs and for `cwd`.
    made_for_job: OnceCell<HashSet<&'a str>>,
}

enum Node<'a> {
    Absent,
    /// This file or symlink is where a folder would have to be, that many bytes before the end of the path.
    Blocked(Object, usize),
    Object(Object),
    /// A folder that holds these inputs, whose paths go on after so many bytes.
    Folder(&'a [(&'a str, Object)], usize),
}

impl<'a> Inputs<'a> {
    pub fn new(job: &'a Job<'a>, blobs: &'a dyn Blobs) -> Inputs<'a> {
        debug_assert!(job.inputs.is_sorted_by_key(|(path, _)| *path));
        Inputs { job, blobs, trees: RefCell::default(), made_for_job: OnceCell::new() }
    }

    fn tree(&self, object: &Object) -> Option<Rc<Tree>> {
        if let Some(known) = self.trees.borrow().get(object) {
            return Some(known.clone());
        }
        let tree = Rc::new(self.blobs.tree(object).ok()?);
        self.trees.borrow_mut().insert(*object, tree.clone());
        Some(tree)
    }

    /// What `object` holds at `rest`.
    fn descend(&self, mut object: Object, mut rest: &str) -> Option<Node<'a>> {
        while !rest.is_empty() {
            if !object.is_tree() {
                return Some(Node::Blocked(object, rest.len()));
            }
            let (name, after) = rest.split_once('/').unwrap_or((rest, ""));
            let Some(inner) = self.tree(&object)?.get(name) else { return Some(Node::Absent) };
            (object, rest) = (inner, after);
        }
        Some(Node::Object(object))
    }

    fn among_inputs(&self, path: &str) -> Option<Node<'a>> {
        let inputs = &self.job.inputs[..];
        match inputs {
            [(".", tree)] => return self.descend(*tree, path),
            _ if path.is_empty() => return Some(Node::Folder(inputs, 0)),
            _ => {}
        }
        for start in [path].into_iter().chain(folders_above(path)) {
            if let Ok(at) = inputs.binary_search_by(|(staged, _)| (*staged).cmp(start)) {
                return self.descend(inputs[at].1, path[start.len()..].trim_start_matches('/'));
            }
        }
        let prefix = format!("{path}/");
        let after = &inputs[inputs.partition_point(|(staged, _)| **staged < *prefix)..];
        let inside = &after[..after.partition_point(|(staged, _)| staged.starts_with(&prefix))];
        Some(if inside.is_empty() { Node::Absent } else { Node::Folder(inside, prefix.len()) })
    }

    fn find(&self, path: &str) -> Option<Node<'a>> {
        let made_for_job = || {
            let Job { cwd, output_files, output_folders, .. } = self.job;
            let folders = output_folders.iter().chain([cwd]).copied();
            folders.clone().chain(folders.chain(output_files.iter().copied()).flat_map(folders_above)).collect()
        };
        Some(match self.among_inputs(path)? {
            Node::Absent if self.made_for_job.get_or_init(made_for_job).contains(path) => Node::Folder(&[], 0),
            node => node,
        })
    }

    /// Whether nothing is at `path` when the action starts. `None` if a tree cannot be read.
    pub(super) fn lacks(&self, path: &str) -> Option<bool> {
        Some(matches!(self.find(path)?, Node::Absent))
    }

    /// Adds to `hasher` all that an action learns by using `path` as `how` says. `None` if a tree cannot be read.
    ///
    /// A listing leaves out the folders that are made for the job, which the weak key covers.
    pub(super) fn answer(&self, path: &str, how: Use, hasher: &mut Hasher) -> Option<()> {
        match (self.find(path)?, how) {
            (Node::Absent, _) => _ = hasher.text("absent"),
            (Node::Blocked(object, depth), _) => leaf(&object, Use::Kind, hasher.text("blocked").number(depth as u64)),
            (Node::Object(object), _) if !object.is_tree() => leaf(&object, how, hasher),
            (_, Use::Kind | Use::Status) => _ = hasher.text("folder"),
            (Node::Object(tree), Use::Open) => {
                listing(self.tree(&tree)?.entries().iter().map(|(name, object)| (&**name, object.kind())), hasher)
            }
            (Node::Folder(inputs, skip), Use::Open) => {
                let entry = |(staged, object): &(&'a str, Object)| match staged[skip..].split_once('/') {
                    Some((folder, _)) => (folder, Kind::Tree),
                    None => (&staged[skip..], object.kind()),
                };
                listing(inputs.iter().map(entry), hasher);
            }
            (Node::Object(tree), Use::Whole) => _ = hasher.text("tree").object(&tree),
            (Node::Folder(inputs, _), Use::Whole) => {
                hasher.text("inputs").number(inputs.len() as u64);
                inputs.iter().for_each(|(staged, object)| _ = hasher.text(staged).object(object));
            }
        }
        Some(())
    }
}

fn leaf(object: &Object, how: Use, hasher: &mut Hasher) {
    hasher.text(object.kind().letter());
    match how {
        _ if object.kind() == Kind::Symlink => hasher.object(object),
        Use::Kind => hasher,
        Use::Status | Use::Open | Use::Whole => hasher.object(object),
    };
}

fn listing<'a>(entries: impl Iterator<Item = (&'a str, Kind)>, hasher: &mut Hasher) {
    // A listing does not show whether a file is executable.
    let shown = |kind| if kind == Kind::Executable { Kind::File } else { kind };
    let mut entries: Vec<(&str, Kind)> = entries.map(|(name, kind)| (name, shown(kind))).collect();
    entries.sort_unstable();
    entries.dedup();
    hasher.text("listing").number(entries.len() as u64);
    entries.iter().for_each(|(name, kind)| _ = hasher.text(name).text(kind.letter()));
}
