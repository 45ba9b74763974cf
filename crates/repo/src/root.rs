//! One view of every kind of root.

use std::sync::{Arc, Mutex};

use super::{EntryKind, FixedTree, Folder, StandIn, StandInEntry, View};
use tenon_base::{lock, path};
use tenon_store::observe::{Observation, check_link};
use tenon_store::{Error, Kind, Object, Result, Stat, Store, Tree};

/// What a path holds when it is asked for as a source.
pub enum Entry {
    /// A file or symlink in a folder, to be hashed when it is built.
    Local(Stat),
    /// A file or symlink whose content is known. That of a fixed root is now in the store.
    Known(Object),
    Folder,
    Missing,
}

pub(super) enum Content {
    Folder(Folder),
    Fixed(Box<dyn FixedTree>),
    StandIn(Arc<dyn StandIn>),
}

/// Paths are plain, or empty for the top.
pub struct Root {
    pub(super) content: Content,
    pub(super) ignore_special: bool,
    /// What stands before a path in messages.
    pub(super) prefix: String,
    pub(super) store: Arc<Store>,
    pub(super) observations: Mutex<Vec<Observation>>,
    pub(super) view: Option<Arc<View>>,
}

impl Root {
    pub(super) fn new(content: Content, prefix: String, store: Arc<Store>) -> Root {
        Root { content, ignore_special: false, prefix, store, observations: Mutex::default(), view: None }
    }

    /// How messages name `path`.
    pub fn display(&self, path: &str) -> String {
        format!("{}{path}", self.prefix)
    }

    pub fn folder(&self) -> Option<&Folder> {
        if let Content::Folder(folder) = &self.content { Some(folder) } else { None }
    }

    /// For a root whose content is fixed: a text that only roots with the same content share.
    pub fn identity(&self) -> Option<String> {
        let Content::Fixed(tree) = &self.content else { return None };
        Some(format!("{}{}", tree.identity(), if self.ignore_special { " ignore-special" } else { "" }))
    }

    fn observed<T>(&self, (found, observation): (T, Observation)) -> T {
        lock(&self.observations).push(observation);
        found
    }

    /// The content of the description file at `path`, if there is one.
    pub fn read(&self, path: &str) -> Result<Option<Vec<u8>>> {
        let Some(view) = &self.view else { return self.read_own(path) };
        if let Some(text) = view.files.get(path) {
            return Ok(Some(text.clone().into_bytes()));
        }
        let own = self.read_own(path)?;
        if let Some(refusal) = view.refusal.as_ref().filter(|it| own.is_none() && it.file_name == path::basename(path))
            && self.read_own(&path::join(path::parent(path), &refusal.beside))?.is_some()
        {
            return Err(Error::Refused(refusal.message.clone()));
        }
        Ok(own)
    }

    fn read_own(&self, path: &str) -> Result<Option<Vec<u8>>> {
        let tree = match &self.content {
            Content::Folder(folder) => return Ok(self.observed(folder.read(path)?)),
            Content::StandIn(stand_in) => return stand_in.read(path),
            Content::Fixed(tree) => tree,
        };
        const MAX_LINKS: usize = 40;
        let mut path = path.to_owned();
        for _ in 0..MAX_LINKS {
            match tree.kind(&path)? {
                Some(EntryKind::File) => return tree.read(&path).map(Some),
                Some(EntryKind::Symlink) if !self.ignore_special => {
                    path = path::join(path::parent(&path), &String::from_utf8_lossy(&tree.read(&path)?));
                }
                _ => break,
            }
        }
        Ok(None)
    }

    /// The sorted entries of the folder at `path`, if there is one.
    pub fn list(&self, path: &str) -> Result<Option<Vec<(String, EntryKind)>>> {
        let (mut entries, view) = match (self.list_own(path)?, &self.view) {
            (Some(entries), Some(view)) => (entries, view),
            (entries, _) => return Ok(entries),
        };
        view.amend(path, &mut entries);
        let mut shown = Vec::new();
        for (name, kind) in entries {
            let inner = path::join(path, &name);
            let kind = match kind {
                EntryKind::Symlink if self.is_followed(&inner) => self.kind_behind_link(&inner)?,
                // A pipe or a socket is no source of a package.
                EntryKind::Special if view.follows_links => None,
                kind => Some(kind),
            };
            shown.extend(kind.map(|kind| (name, kind)));
        }
        shown.sort_unstable();
        Ok(Some(shown))
    }

    /// The target of `path`, if that is a symlink in a root that can change.
    fn link_target(&self, path: &str) -> Option<String> {
        match &self.content {
            Content::Folder(folder) => Some(folder.path().join(path).read_link().ok()?.to_string_lossy().into_owned()),
            Content::StandIn(stand_in) => match stand_in.entry(path) {
                Ok(Some(StandInEntry::Symlink(target))) => Some(target),
                _ => None,
            },
            Content::Fixed(_) => None,
        }
    }

    /// Whether `path` is a symlink that the view replaces by what it points to.
    fn is_followed(&self, path: &str) -> bool {
        self.view.as_ref().is_some_and(|view| view.follows_links)
            && self.link_target(path).is_some_and(|target| path::leaves_root(&target))
    }

    /// `None` for a symlink that points nowhere, or to a folder whose tree might have no end or hold the whole machine.
    fn kind_behind_link(&self, path: &str) -> Result<Option<EntryKind>> {
        if self.read_own(path)?.is_some() {
            return Ok(Some(EntryKind::File));
        }
        let target = path::join(path::parent(path), &self.link_target(path).unwrap_or_default());
        let mut above = std::path::Path::new(path).ancestors().skip(1).filter_map(|folder| folder.to_str());
        let may_loop = above.any(|folder| path::normalise(folder) == target || self.is_followed(folder));
        let is_folder = !may_loop && !path::leaves_root(&target) && self.list_own(path)?.is_some();
        Ok(is_folder.then_some(EntryKind::Folder))
    }

    fn list_own(&self, path: &str) -> Result<Option<Vec<(String, EntryKind)>>> {
        let mut entries = match &self.content {
            Content::Folder(folder) => self.observed(folder.list(path)?),
            Content::Fixed(tree) if tree.kind(path)? == Some(EntryKind::Folder) => Some(tree.list(path)?),
            Content::Fixed(_) => None,
            Content::StandIn(stand_in) => stand_in.list(path)?,
        };
        if let Some(entries) = &mut entries {
            entries.retain(|(name, kind)| !self.ignores(|| path::join(path, name), *kind));
            entries.sort_unstable();
        }
        Ok(entries)
    }

    pub fn ignores_special(&self) -> bool {
        self.ignore_special
    }

    /// Whether the entry counts as absent. As in justbuild, a folder root keeps the symlinks that do not point upwards.
    fn ignores(&self, path: impl FnOnce() -> String, kind: EntryKind) -> bool {
        match kind {
            _ if !self.ignore_special => false,
            EntryKind::Symlink => match &self.content {
                Content::Folder(folder) => folder.link_target(&path()).is_err(),
                Content::Fixed(_) => true,
                Content::StandIn(stand_in) => {
                    matches!(stand_in.entry(&path()), Ok(Some(StandInEntry::Symlink(target))) if path::leaves_root(&target))
                }
            },
            other => other == EntryKind::Special,
        }
    }

    /// What `path` holds. A symlink that points upwards, or a special file, is an error unless the root ignores it.
    pub fn source(&self, path: &str) -> Result<Entry> {
        if self.is_followed(path) {
            let Some(content) = self.read_own(path)? else { return Ok(Entry::Missing) };
            return self.store.put(&content, Kind::File).map(Entry::Known);
        }
        match &self.content {
            Content::Folder(folder) => {
                let Some(stat) = folder.stat(path)? else { return Ok(Entry::Missing) };
                let kind = EntryKind::of(stat.file_type());
                self.source_of_kind(path, kind, || {
                    if kind == EntryKind::Symlink {
                        folder.link_target(path)?;
                    }
                    Ok(Entry::Local(stat))
                })
            }
            Content::Fixed(tree) => {
                let Some(kind) = tree.kind(path)? else { return Ok(Entry::Missing) };
                self.source_of_kind(path, kind, || {
                    if kind == EntryKind::Symlink {
                        check_link(&self.display(path), &String::from_utf8_lossy(&tree.read(path)?))?;
                    }
                    tree.import_blob(path, &self.store).map(Entry::Known)
                })
            }
            Content::StandIn(stand_in) => match stand_in.entry(path)? {
                None => Ok(Entry::Missing),
                Some(StandInEntry::Folder) => Ok(Entry::Folder),
                Some(StandInEntry::File(object)) => Ok(Entry::Known(object)),
                Some(StandInEntry::Symlink(target)) => self.source_of_kind(path, EntryKind::Symlink, || {
                    check_link(&self.display(path), &target)?;
                    Ok(Entry::Known(Object::of(target.as_bytes(), Kind::Symlink)))
                }),
                Some(StandInEntry::Special) => self.source_of_kind(path, EntryKind::Special, || Ok(Entry::Missing)),
            },
        }
    }

    /// The symlink at `path`, if it points upwards and stays inside a tree whose top is `depth` folders above its own.
    pub fn upward_link(&self, path: &str, depth: usize) -> Result<Option<Object>> {
        let target = match &self.content {
            Content::Fixed(tree) => String::from_utf8(tree.read(path)?).ok(),
            _ => self.link_target(path).filter(|target| !target.contains(char::REPLACEMENT_CHARACTER)),
        };
        let target = target.filter(|target| path::leaves_root(target) && path::link_stays_inside(target, depth));
        target.map(|target| self.store.put(target.as_bytes(), Kind::Symlink)).transpose()
    }

    /// The git submodule that `path` lies in, if its files are not here.
    pub fn absent_submodule<'a>(&self, path: &'a str) -> Option<&'a str> {
        let mut folders = path.match_indices('/').map(|(end, _)| &path[..end]).chain([path]);
        if let Content::Fixed(tree) = &self.content {
            return folders.find(|folder| matches!(tree.kind(folder), Ok(Some(EntryKind::Special))));
        }
        let declared = String::from_utf8(self.read_own(".gitmodules").ok()??).ok()?;
        let values = declared.lines().filter_map(|line| line.split_once('='));
        let paths = Vec::from_iter(values.filter(|(key, _)| key.trim() == "path").map(|(_, value)| value.trim()));
        folders.find(|folder| paths.contains(folder) && self.list_own(folder).is_ok_and(|all| all == Some(Vec::new())))
    }

    /// Decides what an entry of `kind` is as a source. `take` is called only for a file or a symlink that counts.
    fn source_of_kind(&self, path: &str, kind: EntryKind, take: impl FnOnce() -> Result<Entry>) -> Result<Entry> {
        match kind {
            EntryKind::Folder => Ok(Entry::Folder),
            _ if self.ignores(|| path.to_owned(), kind) => Ok(Entry::Missing),
            EntryKind::File | EntryKind::Symlink => take(),
            EntryKind::Special | EntryKind::Unreadable => Err(self.unusable(path, EntryKind::Special)),
        }
    }

    /// The error for an entry that cannot be an artifact.
    pub fn unusable(&self, path: &str, kind: EntryKind) -> Error {
        let why = match (kind, &self.content) {
            (EntryKind::Unreadable, _) => "has a name that is not UTF-8",
            (_, Content::Fixed(_)) => {
                "is neither a file, a folder nor a symlink, but a git submodule, which \"submodules\": true fetches"
            }
            _ => "is neither a file, a folder nor a symlink",
        };
        Error::Refused(format!("{} {why}", self.display(path)))
    }

    /// Copies the folder at `path` of a fixed root into the store. With `hollow`, every file and symlink in it
    /// becomes an empty file.
    pub fn import_tree(&self, path: &str, hollow: bool) -> Result<Object> {
        self.import_folder(path, hollow, 0)
    }

    fn import_folder(&self, path: &str, hollow: bool, depth: usize) -> Result<Object> {
        let mut entries = Vec::new();
        for (name, kind) in self.list(path)?.unwrap_or_default() {
            let inner = path::join(path, &name);
            let object = match kind {
                EntryKind::Folder => self.import_folder(&inner, hollow, depth + 1)?,
                EntryKind::File | EntryKind::Symlink if hollow => self.store.put(b"", Kind::File)?,
                EntryKind::Symlink if let Some(link) = self.upward_link(&inner, depth)? => link,
                _ => match self.source(&inner)? {
                    Entry::Known(object) => object,
                    _ => return Err(self.unusable(&inner, kind)),
                },
            };
            entries.push((name, object));
        }
        let refuse = |name| Error::Refused(format!("{} has an entry named {name:?}", self.display(path)));
        self.store.put_tree(&Tree::new(entries).map_err(refuse)?)
    }
}
