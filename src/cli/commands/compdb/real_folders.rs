//! The real folders that can stand in front of the mirror, so that even an `#include` line opens the real header.

use std::path::{Path, PathBuf};

use foldhash::{HashMap, HashSet};

use super::layer::{Files, Layers};
use tenon_analysis::definition::{Artifact, Definition};
use tenon_base::Sym;

/// The most real folders for one include folder. With more, the database grows with the square of the libraries.
const MOST_FOLDERS: usize = 16;

/// The real folder in which `file` has the path `name`, if it is a source that lies in one.
fn folder_of(name: Sym, file: Artifact) -> Option<PathBuf> {
    let Definition::Source(source) = file.definition() else { return None };
    let inner = source.path.as_str().strip_suffix(name.as_str())?;
    (inner.is_empty() || inner.ends_with('/')).then(|| source.folder.path().join(inner).components().collect())
}

/// Remembers what it has seen on disk.
#[derive(Default)]
pub struct RealFolders {
    exists: HashMap<PathBuf, HashMap<Sym, bool>>,
    /// For each folder, its files that would hide a header of the system.
    overrides: HashMap<PathBuf, Vec<Sym>>,
}

impl RealFolders {
    /// For the files of each include folder of a compile: the real folders that hold them, and that have no other
    /// file by a name that the compile may ask for.
    pub fn choose(&mut self, contents: &[Files], layers: &mut Layers) -> Vec<Vec<PathBuf>> {
        let placed = |files: &Files| Vec::from_iter(files.iter().map(|&(name, file)| (name, folder_of(name, file))));
        let contents = Vec::from_iter(contents.iter().map(placed));
        let mut chosen = Vec::new();
        for files in &contents {
            let folders: HashSet<&PathBuf> = files.iter().filter_map(|file| file.1.as_ref()).collect();
            let mut folders = Vec::from_iter(folders);
            folders.sort();
            folders.truncate(MOST_FOLDERS);
            folders.retain(|folder| {
                let is_listed =
                    |name: &Sym| files.iter().any(|file| file.0 == *name && file.1.as_ref() == Some(folder));
                let mut strangers = contents.iter().flatten().filter(|file| file.1.as_ref() != Some(folder));
                self.overrides(folder, layers).iter().all(is_listed) && !strangers.any(|file| self.has(folder, file.0))
            });
            chosen.push(folders.into_iter().cloned().collect());
        }
        chosen
    }

    fn has(&mut self, folder: &Path, name: Sym) -> bool {
        let known = self.exists.entry(folder.to_owned()).or_default();
        *known.entry(name).or_insert_with(|| folder.join(&*name).exists())
    }

    fn overrides(&mut self, folder: &Path, layers: &mut Layers) -> &[Sym] {
        self.overrides.entry(folder.to_owned()).or_insert_with(|| {
            let entries = folder.read_dir().into_iter().flatten().flatten().filter(|entry| entry.path().is_file());
            let names = entries.filter_map(|entry| Some(Sym::new(entry.file_name().to_str()?)));
            // TARGETS, README and their like have no ending either, but no header of C++ has a capital letter.
            let is_candidate = |name: &Sym| name.contains('.') || !name.contains(char::is_uppercase);
            names.filter(is_candidate).filter(|name| layers.hides_system_header(*name)).collect()
        })
    }
}
