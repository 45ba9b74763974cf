//! The folder that a job needs, as a tree.

use std::collections::BTreeMap;

use tenon_action::job::Job;
use tenon_base::path;
use tenon_store::Object;

/// What a job needs in a folder: the entries of a tree, and others.
#[derive(Default)]
pub struct Wanted<'a> {
    pub tree: Option<Object>,
    pub entries: BTreeMap<&'a str, Want<'a>>,
}

pub enum Want<'a> {
    Leaf(Object),
    Folder(Wanted<'a>),
}

impl<'a> Wanted<'a> {
    pub fn of(job: &Job<'a>) -> Wanted<'a> {
        let mut root = Wanted::default();
        for &(path, object) in &job.inputs {
            if object.is_tree() {
                root.folder(path).into_iter().for_each(|folder| folder.tree = Some(object));
            } else if let Some(folder) = root.folder(path::parent(path)) {
                folder.entries.insert(path::basename(path), Want::Leaf(object));
            }
        }
        let parents = job.output_files.iter().map(|file| path::parent(file));
        for folder in parents.chain(job.output_folders.iter().copied()).chain([job.cwd]) {
            root.folder(folder);
        }
        root
    }

    /// Asks for a folder at `path`, unless an input is in the way.
    pub fn folder(&mut self, path: &'a str) -> Option<&mut Wanted<'a>> {
        path.split('/').filter(|name| !matches!(*name, "" | ".")).try_fold(self, |folder, name| {
            match folder.entries.entry(name).or_insert_with(|| Want::Folder(Wanted::default())) {
                Want::Folder(inner) => Some(inner),
                Want::Leaf(_) => None,
            }
        })
    }
}
