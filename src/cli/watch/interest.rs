//! What a round depends on.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use walkdir::{DirEntry, WalkDir};

use tenon_graph::Graph;
use tenon_repo::{Config, Role, RootSpec};
use tenon_store::observe::{Aspect, Observation};

/// What matters in one folder.
#[derive(Clone, Default)]
pub struct Interest {
    /// Any change to an entry with one of these names, which need not exist.
    pub names: BTreeSet<OsString>,
    /// Whether it matters which entries there are.
    pub listing: bool,
}

/// What matters in each folder, by its absolute path.
#[derive(Clone, Default)]
pub struct Interests(pub BTreeMap<PathBuf, Interest>);

impl Interests {
    /// Adds the file, and the way to it from `root`, which can be renamed too.
    fn add_file(&mut self, root: &Path, file: &Path) {
        for path in file.ancestors().take_while(|path| *path != root) {
            let Some((folder, name)) = path.parent().zip(path.file_name()) else { return };
            if !self.0.entry(folder.to_owned()).or_default().names.insert(name.to_owned()) {
                return;
            }
        }
    }

    /// Adds the file as [`Interests::add_file`] does, and what it leads to if it is a symlink.
    pub fn add_content(&mut self, root: &Path, file: &Path) {
        self.add_file(root, file);
        if let Some(real) = file.is_symlink().then(|| file.canonicalize().ok()).flatten() {
            self.add_file(real.parent().unwrap_or(root), &real);
        }
    }

    pub fn add_listing(&mut self, root: &Path, folder: PathBuf) {
        self.add_file(root, &folder);
        self.0.entry(folder).or_default().listing = true;
    }

    pub fn of_files(files: &[PathBuf]) -> Interests {
        let mut all = Interests::default();
        for file in files {
            all.add_content(file.ancestors().skip(1).find(|folder| folder.is_dir()).unwrap_or(file), file);
        }
        all
    }

    fn add_observation(&mut self, seen: &Observation) {
        let Some(path) = seen.path() else { return };
        let root = seen.folder.ancestors().find(|folder| folder.is_dir()).unwrap_or(&seen.folder);
        match seen.aspect {
            Aspect::Listing => self.add_listing(root, path),
            _ => self.add_content(root, &path),
        }
    }

    pub fn of_graph(graph: &Graph) -> Interests {
        let mut all = Interests::default();
        for source in graph.sources {
            all.add_file(graph.folder(source.folder), &graph.source_path(source));
        }
        graph.observed().for_each(|seen| all.add_observation(&seen));
        all
    }

    /// What the generated targets of `config` were made from.
    pub fn of_views(config: &Config) -> Interests {
        let mut all = Interests::default();
        config.observations().for_each(|seen| all.add_observation(seen));
        all
    }

    /// Every description file in the folders of `config`, and every folder, since a missing file may come.
    pub fn of_roots(config: &Config) -> Interests {
        let specs = || config.repositories.values();
        let names: BTreeSet<&str> =
            specs().flat_map(|spec| Role::ALL[1..].iter().map(|role| spec.file_name(*role))).collect();
        let roots = specs().flat_map(|spec| spec.roots.iter().flatten());
        let roots: BTreeSet<&PathBuf> =
            roots.filter_map(|root| if let RootSpec::Folder { path, .. } = root { Some(path) } else { None }).collect();
        let may_hold_descriptions = |entry: &DirEntry| {
            entry.depth() == 0
                || entry.file_type().is_dir()
                    && !is_noise(entry.file_name())
                    && !entry.path().join("CACHEDIR.TAG").exists()
        };
        let mut all = Interests::default();
        for root in roots {
            for entry in WalkDir::new(root).into_iter().filter_entry(may_hold_descriptions).flatten() {
                let folder = entry.path();
                all.0.entry(folder.to_owned()).or_default().listing = true;
                names.iter().for_each(|name| all.add_content(folder, &folder.join(name)));
            }
        }
        all
    }

    /// Every file and folder below `top`, apart from noise, caches and build folders.
    pub fn of_tree(top: &Path) -> Interests {
        let is_of_tool = |folder: &Path| {
            ["CACHEDIR.TAG", "CMakeCache.txt", "meson-info"].iter().any(|mark| folder.join(mark).exists())
        };
        let counts = |entry: &DirEntry| {
            entry.depth() == 0
                || !(is_noise(entry.file_name()) || entry.file_type().is_dir() && is_of_tool(entry.path()))
        };
        let mut all = Interests::default();
        for entry in WalkDir::new(top).into_iter().filter_entry(counts).flatten() {
            if entry.file_type().is_dir() {
                all.add_listing(top, entry.into_path());
            } else {
                all.add_content(top, entry.path());
            }
        }
        all
    }

    /// Every path that matters by its name, whether or not it exists.
    pub fn named_paths(&self) -> impl Iterator<Item = PathBuf> {
        self.0.iter().flat_map(|(folder, interest)| interest.names.iter().map(|name| folder.join(name)))
    }

    pub fn with(mut self, other: &Interests) -> Interests {
        for (folder, interest) in &other.0 {
            let own = self.0.entry(folder.clone()).or_default();
            own.names.extend(interest.names.iter().cloned());
            own.listing |= interest.listing;
        }
        self
    }

    /// Words that each end in NUL. A word's first byte says what the rest is: `D` a folder,
    /// `L` one whose listing matters, and `N` a name in the last folder.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for (folder, interest) in &self.0 {
            let names = interest.names.iter().map(|name| (b'N', &**name));
            for (kind, word) in
                [(if interest.listing { b'L' } else { b'D' }, folder.as_os_str())].into_iter().chain(names)
            {
                // A name with a NUL in it is that of no file.
                bytes.extend([kind].iter().chain(word.as_bytes().iter().filter(|byte| **byte != 0)).chain(&[0]));
            }
        }
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Interests {
        let (mut all, mut folder) = (Interests::default(), PathBuf::new());
        for (kind, word) in bytes.split(|byte| *byte == 0).filter_map(<[u8]>::split_first) {
            let word = OsStr::from_bytes(word);
            if *kind == b'N' {
                all.0.entry(folder.clone()).or_default().names.insert(word.to_owned());
            } else {
                folder = word.into();
                all.0.entry(folder.clone()).or_default().listing = *kind == b'L';
            }
        }
        all
    }
}

/// Whether an entry of that name usually comes and goes without the user's doing: those of editors, of git and of
/// tenon. It starts no round at once. If it does become an input, the periodic check notices.
pub fn is_noise(name: &OsStr) -> bool {
    let name = name.to_string_lossy();
    let endings = ["~", ".swp", ".swx", ".swo", ".tmp", "-swp", "___jb_tmp___", "___jb_old___"];
    // vim finds out whether it may write in a folder by making the file 4913.
    matches!(&*name, ".git" | "4913" | tenon_store::FOLDER | tenon_repo::OUTPUT_FOLDER)
        || [".#", "#", ".goutputstream", ".tenon-"].iter().any(|start| name.starts_with(start))
        || endings.iter().any(|ending| name.ends_with(ending))
}
