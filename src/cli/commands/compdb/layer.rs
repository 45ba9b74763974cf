//! Include folders that several compiles share.
//!
//! A folder for each compile's transitive headers would take quadratic room. So compiles share a *layer*, which holds
//! the headers of them all, as long as none would find another file by a name than it does in the build.

use std::collections::BTreeMap;
use std::path::Path;

use foldhash::{HashMap, HashSet};

use tenon_analysis::definition::Artifact;
use tenon_base::Sym;

/// Files, by their paths from an include folder.
pub type Files = Vec<(Sym, Artifact)>;

/// The headers that compilers bring along, which lie in none of the system's folders.
const COMPILER_HEADERS: [&str; 7] =
    ["stddef.h", "stdarg.h", "stdbool.h", "stdalign.h", "stdatomic.h", "float.h", "iso646.h"];

#[derive(Default)]
pub struct Layer {
    pub files: BTreeMap<Sym, Artifact>,
    /// The folders above its files.
    folders: HashSet<&'static str>,
    /// The names that one of its compiles finds in a later folder, and that it therefore must not hide.
    reserved: HashSet<Sym>,
    /// Its files that hide one of the system. All of its compiles have them all.
    overrides: Vec<Sym>,
}

fn folders_above(name: Sym) -> impl Iterator<Item = &'static str> {
    let name = name.as_str();
    name.match_indices('/').map(move |(end, _)| &name[..end])
}

impl Layer {
    fn accepts(&self, &(name, file): &(Sym, Artifact)) -> bool {
        if let Some(known) = self.files.get(&name) {
            return *known == file;
        }
        let is_below_a_file = folders_above(name).any(|folder| self.files.contains_key(&Sym::new(folder)));
        !is_below_a_file && !self.folders.contains(name.as_str()) && !self.reserved.contains(&name)
    }
}

#[derive(Default)]
pub struct Layers {
    pub all: Vec<Layer>,
    in_system: HashMap<Sym, bool>,
}

impl Layers {
    /// Whether a header of this name may hide one of the system. Those of C++ have no ending.
    pub fn hides_system_header(&mut self, name: Sym) -> bool {
        *self.in_system.entry(name).or_insert_with(|| {
            let has_it = |folder: &str| Path::new(folder).join(&*name).is_file();
            !name.contains(['.', '/'])
                || COMPILER_HEADERS.contains(&&*name)
                || ["/usr/include", "/usr/local/include"].into_iter().any(has_it)
        })
    }

    /// Puts `files` into a layer that has none of the `later` names besides, and returns its index.
    pub fn share(&mut self, files: &Files, later: &[Sym]) -> usize {
        let names: HashSet<Sym> = files.iter().map(|file| file.0).collect();
        let reserved = Vec::from_iter(later.iter().copied().filter(|name| !names.contains(name)));
        let overrides = Vec::from_iter(files.iter().map(|file| file.0).filter(|name| self.hides_system_header(*name)));
        let fits = |layer: &Layer| {
            layer.overrides == overrides
                && files.iter().all(|file| layer.accepts(file))
                && !reserved.iter().any(|name| layer.files.contains_key(name))
        };
        let index = self.all.iter().position(fits).unwrap_or_else(|| self.add_empty(overrides));
        self.all[index].reserved.extend(reserved);
        self.fill(index, files);
        index
    }

    fn add_empty(&mut self, overrides: Vec<Sym>) -> usize {
        self.all.push(Layer { overrides, ..Layer::default() });
        self.all.len() - 1
    }

    fn fill(&mut self, index: usize, files: &Files) {
        let layer = &mut self.all[index];
        for &(name, file) in files {
            if layer.files.insert(name, file).is_none() {
                layer.folders.extend(folders_above(name));
            }
        }
    }
}
