//! Copying a user's folder into the store, as `add-to-cas` does.

use std::fs;
use std::path::{Path, PathBuf};

use super::{Error, IoContext, Kind, Object, Result, Store, Tree};
use tenon_base::path;

/// What to do with entries that are neither files nor folders.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Special {
    /// Keep symlinks that stay inside the folder, and refuse the rest.
    Keep,
    /// Leave them all out, symlinks included.
    Ignore,
    /// Replace upward symlinks by what they point to, which must be inside the folder.
    ResolveUpwards,
    /// Replace all symlinks by what they point to, which must be inside the folder.
    ResolveInside,
    /// Replace all symlinks by what they point to, wherever that is.
    ResolveAll,
}

impl Store {
    /// Stores a copy of the file, symlink or folder at `path`. `special` applies to what is inside a folder.
    pub fn put_path(&self, path: &Path, special: Special) -> Result<Object> {
        let kind = fs::symlink_metadata(path).cannot("read", path)?.file_type();
        if kind.is_symlink() {
            return self.put_link(path, &link_target(path)?, 0);
        }
        if !kind.is_dir() {
            return self.put_file(path);
        }
        let root = fs::canonicalize(path).cannot("read", path)?;
        Import { store: self, root: root.clone(), special, ancestors: Vec::new() }.folder(root)
    }

    fn put_link(&self, link: &Path, target: &str, depth: usize) -> Result<Object> {
        if !path::link_stays_inside(target, depth) {
            let why = format!("is a symlink to {target}, which is absolute or points upwards out of its tree");
            return Err(refuse(link, &why));
        }
        self.put(target.as_bytes(), Kind::Symlink)
    }
}

fn refuse(path: &Path, why: &str) -> Error {
    Error::Refused(format!("{} {why}", path.display()))
}

fn link_target(link: &Path) -> Result<String> {
    let target = fs::read_link(link).cannot("read", link)?.into_os_string();
    target.into_string().map_err(|_| refuse(link, "is a symlink whose target is not UTF-8"))
}

struct Import<'a> {
    store: &'a Store,
    root: PathBuf,
    special: Special,
    /// The real paths of the folder that is being read and of those around it, to detect a cycle of symlinks.
    ancestors: Vec<PathBuf>,
}

impl Import<'_> {
    fn folder(&mut self, folder: PathBuf) -> Result<Object> {
        if self.ancestors.contains(&folder) {
            return Err(refuse(&folder, "holds itself through a symlink"));
        }
        let listing: Vec<fs::DirEntry> = fs::read_dir(&folder).and_then(Iterator::collect).cannot("read", &folder)?;
        self.ancestors.push(folder);
        let mut entries = Vec::new();
        for entry in listing {
            let path = entry.path();
            let name = entry.file_name().into_string().map_err(|_| refuse(&path, "has a name that is not UTF-8"))?;
            if path != self.store.folder()
                && let Some(object) = self.entry(path)?
            {
                entries.push((name, object));
            }
        }
        self.ancestors.pop();
        self.store.put_tree(&Tree::new(entries).map_err(|name| Error::Refused(format!("{name} is listed twice")))?)
    }

    /// Stores one entry of a folder. Returns `None` if it is to be left out.
    fn entry(&mut self, path: PathBuf) -> Result<Option<Object>> {
        let kind = fs::symlink_metadata(&path).cannot("read", &path)?.file_type();
        if kind.is_dir() {
            return self.folder(path).map(Some);
        }
        if !kind.is_file() && self.special == Special::Ignore {
            return Ok(None);
        }
        if !kind.is_symlink() {
            return self.store.put_file(&path).map(Some);
        }
        let target = link_target(&path)?;
        let stays_a_link = match self.special {
            Special::Keep => true,
            Special::ResolveUpwards => !path::leaves_root(&target),
            Special::Ignore | Special::ResolveInside | Special::ResolveAll => false,
        };
        if stays_a_link {
            return self.store.put_link(&path, &target, self.ancestors.len() - 1).map(Some);
        }
        let real = fs::canonicalize(&path).cannot("follow", &path)?;
        if self.special != Special::ResolveAll && (target.starts_with('/') || !real.starts_with(&self.root)) {
            return Err(refuse(&path, &format!("is a symlink to {target}, which is outside the folder")));
        }
        self.entry(real)
    }
}
