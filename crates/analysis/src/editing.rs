//! What the language server needs of an analyser: texts that are not saved yet, and the files that texts came from.

use std::path::{Path, PathBuf};
use std::sync::Mutex;

use foldhash::HashMap;

use super::Analyser;
use tenon_base::{Sym, lock};
use tenon_repo::{Role, Root};
use tenon_syntax::Source;

/// A file in one root of a repository.
#[derive(Clone, Copy)]
pub struct RootPath {
    pub repository: Sym,
    pub role: Role,
    pub path: Sym,
}

pub(super) struct Editing {
    /// By [`real_path`].
    unsaved: HashMap<PathBuf, String>,
    /// By the name that messages have for the file.
    origins: Mutex<HashMap<String, RootPath>>,
}

/// `path` without symbolic links in its folder. The file itself need not exist.
pub fn real_path(path: &Path) -> PathBuf {
    let resolved = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    resolved().unwrap_or_else(|| path.to_owned())
}

impl Editing {
    /// Notes that `file` in `root` is being read, and gives the editor's text of it if there is one.
    pub fn read(&self, root: &Root, file: RootPath) -> Option<Vec<u8>> {
        lock(&self.origins).insert(root.display(&file.path), file);
        let text = self.unsaved.get(&real_path(&root.folder()?.path().join(&*file.path)))?;
        Some(text.clone().into_bytes())
    }
}

impl Analyser {
    /// Has `texts` read in place of the files at their paths. This must come before any file is read.
    pub fn edit(&self, texts: Vec<(PathBuf, String)>) {
        let unsaved = texts.into_iter().map(|(path, text)| (real_path(&path), text)).collect();
        self.editing.get_or_init(|| Editing { unsaved, origins: Mutex::default() });
    }

    /// The file that `source` was read from, after [`Analyser::edit`].
    pub fn origin_of(&self, source: &Source) -> Option<RootPath> {
        lock(&self.editing.get()?.origins).get(&source.name).copied()
    }
}
