//! A tree that is being put together, from an archive, a folder or a git tree.
//!
//! Its structure exists only in memory, and its files lie in a flat scratch folder under numbers, so no name or
//! symlink in an archive can make anything be written elsewhere. Only what the finished tree holds is kept.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use foldhash::HashMap;

use super::cache::{Cache, ScratchFolder};
use super::description::{Special, Subdir};
use super::{Failure, Result};
use tenon_base::path;
use tenon_base::text::{quoted, shorten, suggest};
use tenon_repo::{EntryKind, FixedTree, Folder};
use tenon_store::{Area, Digest, IoContext, Kind, Object, StatCache, Store, Tree, copy_hashing};

pub const MAX_DEPTH: usize = 256;
pub const MAX_ENTRIES: u64 = 2_000_000;
/// The most symlinks that one path may lead through, as in Linux.
const MAX_LINKS: usize = 40;

#[derive(Clone)]
pub enum Node {
    File(Object),
    Link(String),
    Folder(BTreeMap<String, Node>),
    /// Cannot be part of a root, for this reason.
    Unusable(&'static str),
}

impl Node {
    pub const SPECIAL: Node = Node::Unusable("is neither a file, a folder nor a symlink");
    pub const UNREADABLE: Node = Node::Unusable("has a name or target that is not UTF-8");

    pub fn link(target: Vec<u8>) -> Node {
        String::from_utf8(target).map_or(Node::UNREADABLE, Node::Link)
    }

    fn child(&self, name: &str) -> Option<&Node> {
        if let Node::Folder(entries) = self { entries.get(name) } else { None }
    }

    fn at(&self, names: &[String]) -> Option<&Node> {
        names.iter().try_fold(self, |node, name| node.child(name))
    }

    /// Where `path` leads from the folder `start` of this tree, through symlinks, whether or not anything is there.
    /// The error completes the sentence "the path ...".
    fn follow(&self, start: &[String], path: &str) -> std::result::Result<Vec<String>, String> {
        let mut reached = start.to_vec();
        let mut nodes: Vec<_> = (0..=start.len()).map(|depth| self.at(&start[..depth])).collect();
        let (mut ahead, mut links, mut through) = (Vec::new(), 0, String::new());
        let mut next = Some(path);
        loop {
            if let Some(path) = next.take() {
                if path.starts_with('/') {
                    return Err(format!("leads outside the root{through}"));
                }
                ahead.extend(path.rsplit('/'));
            }
            match ahead.pop() {
                None => return Ok(reached),
                Some("" | ".") => {}
                Some("..") => {
                    reached.pop().ok_or_else(|| format!("leads outside the root{through}"))?;
                    nodes.pop();
                }
                Some(name) => match nodes[reached.len()].and_then(|node| node.child(name)) {
                    Some(Node::Link(_)) if links == MAX_LINKS => {
                        return Err("leads into a circle of symlinks".to_owned());
                    }
                    Some(Node::Link(target)) => {
                        through = format!(", through the symlink {}", named(&path::join(&reached.join("/"), name)));
                        (next, links) = (Some(target.as_str()), links + 1);
                    }
                    _ if reached.len() == MAX_DEPTH => return Err(too_deep()),
                    node => {
                        reached.push(name.to_owned());
                        nodes.push(node);
                    }
                },
            }
        }
    }

    /// Tells whether anything is left.
    fn drop_what_git_omits(&mut self) -> bool {
        let Node::Folder(entries) = self else { return true };
        entries.retain(|name, node| name != ".git" && node.drop_what_git_omits());
        !entries.is_empty()
    }
}

fn too_deep() -> String {
    format!("is nested deeper than the limit of {MAX_DEPTH} folders")
}

fn too_many() -> Failure {
    Failure::bad(format!("the root has more than the limit of {MAX_ENTRIES} entries"))
}

pub fn named(path: &str) -> String {
    quoted(&shorten(path, 300))
}

pub struct Draft<'a> {
    cache: &'a Cache,
    /// Where the finished tree goes.
    store: &'a Store,
    scratch: Option<ScratchFolder>,
    /// The files in the scratch folder.
    waiting: HashMap<Digest, PathBuf>,
    top: Node,
    entries: u64,
}

impl<'a> Draft<'a> {
    pub fn new(cache: &'a Cache, store: &'a Store) -> Draft<'a> {
        Draft {
            cache,
            store,
            scratch: None,
            waiting: HashMap::default(),
            top: Node::Folder(BTreeMap::new()),
            entries: 0,
        }
    }

    /// Takes in the content of a file, which messages call `name`.
    pub fn file(&mut self, content: &mut dyn Read, name: &Path, executable: bool) -> tenon_store::Result<Node> {
        let scratch = match &mut self.scratch {
            Some(scratch) => scratch,
            none => none.insert(self.cache.scratch_folder()?),
        };
        // The number goes up only when the file is new; otherwise the next one overwrites it.
        let path = scratch.path().join(self.waiting.len().to_string());
        let object = copy_hashing(content, name, &mut File::create(&path).cannot("create", &path)?, &path)?;
        self.waiting.entry(object.digest).or_insert(path);
        Ok(Node::File(object.with_kind(if executable { Kind::Executable } else { Kind::File })))
    }

    /// Where an archive's entry `name` lies. Unpacking follows symlinks on the way, but not one of that very name.
    fn locate(&self, name: &str) -> std::result::Result<Vec<String>, String> {
        match name.trim_end_matches('/').rsplit_once('/').unwrap_or(("", name.trim_end_matches('/'))) {
            _ if name.starts_with('/') => Err("leads outside the root".to_owned()),
            _ if name.contains('\0') => Err("has a NUL in its name".to_owned()),
            (_, "" | "." | "..") => self.top.follow(&[], name),
            (folder, last) => Ok([self.top.follow(&[], folder)?, vec![last.to_owned()]].concat()),
        }
    }

    /// Adds an archive's entry. It replaces an earlier one of the same name, unless both are folders.
    pub fn add(&mut self, name: &str, node: Node) -> Result<()> {
        let refuse = |why: &str| Failure::bad(format!("the entry {} {why}", named(name)));
        let names = self.locate(name).map_err(|why| refuse(&why))?;
        let mut slot = &mut self.top;
        for name in &names {
            let Node::Folder(entries) = slot else { return Err(refuse("lies inside something that is not a folder")) };
            self.entries += u64::from(!entries.contains_key(name));
            slot = entries.entry(name.clone()).or_insert(Node::Folder(BTreeMap::new()));
        }
        match (slot, node) {
            (Node::Folder(_), Node::Folder(_)) => {}
            _ if names.is_empty() => return Err(refuse("would replace the root")),
            (slot, node) => *slot = node,
        }
        if self.entries > MAX_ENTRIES { Err(too_many()) } else { Ok(()) }
    }

    pub fn add_hard_link(&mut self, name: &str, target: &str) -> Result<()> {
        let refuse = |why: &str| {
            Failure::bad(format!("the entry {} is a hard link to {}, which {why}", named(name), named(target)))
        };
        match self.top.at(&self.locate(target).map_err(|why| refuse(&why))?) {
            None | Some(Node::Folder(_)) => Err(refuse("is not an earlier file of the archive")),
            Some(node) => self.add(name, node.clone()),
        }
    }

    /// Makes the draft a copy of `folder`. With `stamps`, files that the store seems to have are not copied again.
    pub fn add_folder(&mut self, folder: &Path, stamps: Option<&StatCache>) -> Result<()> {
        let folder = Folder::open(folder);
        let vanished = |path: &str| tenon_store::Error::Changed(folder.path().join(path));
        let list = |path: &str| {
            let missing =
                || tenon_store::Error::Refused(format!("{} is not a folder", folder.path().join(path).display()));
            folder.list(path)?.0.ok_or_else(missing)
        };
        self.top = self.copy("", &list, &|draft, path, kind| {
            let full = folder.path().join(path);
            if kind == EntryKind::Symlink {
                let target = fs::read_link(&full).cannot("read", &full)?;
                return Ok(Node::link(target.into_os_string().into_encoded_bytes()));
            }
            let stat = folder.stat(path)?.ok_or_else(|| vanished(path))?;
            match stamps.map(|stamps| stamps.hash(&full, &stat)).transpose()? {
                Some((object, _)) if draft.store.has(&object) => Ok(Node::File(object)),
                _ => {
                    let executable = Kind::of_file(stat.mode) == Kind::Executable;
                    draft.file(&mut File::open(&full).cannot("read", &full)?, &full, executable)
                }
            }
        })?;
        Ok(())
    }

    /// Puts a copy of a git tree at the path `folder`, which is empty for the top.
    pub fn add_tree_at(&mut self, folder: &str, tree: &tenon_repo::git::GitTree) -> Result<()> {
        let copy = self.copy("", &|path| tree.list(path), &|draft, path, kind| match kind {
            EntryKind::Symlink => tree.read(path).map(Node::link),
            _ => draft.file(&mut &tree.read(path)?[..], Path::new(path), tree.is_executable(path)?),
        })?;
        if !folder.is_empty() {
            return self.add(folder, copy);
        }
        self.top = copy;
        Ok(())
    }

    fn copy(
        &mut self,
        folder: &str,
        list: &impl Fn(&str) -> tenon_store::Result<Vec<(String, EntryKind)>>,
        leaf: &impl Fn(&mut Self, &str, EntryKind) -> tenon_store::Result<Node>,
    ) -> Result<Node> {
        if folder.split('/').count() > MAX_DEPTH {
            return Err(Failure::bad(format!("{} {}", named(folder), too_deep())));
        }
        let mut entries = BTreeMap::new();
        for (name, kind) in list(folder)? {
            self.entries += 1;
            let node = match kind {
                _ if self.entries > MAX_ENTRIES => return Err(too_many()),
                EntryKind::Folder => self.copy(&path::join(folder, &name), list, leaf)?,
                EntryKind::File | EntryKind::Symlink => leaf(self, &path::join(folder, &name), kind)?,
                EntryKind::Special => Node::SPECIAL,
                EntryKind::Unreadable => Node::UNREADABLE,
            };
            entries.insert(name, node);
        }
        Ok(Node::Folder(entries))
    }

    /// Drops `.git` and empty folders.
    pub fn drop_what_git_omits(&mut self) {
        self.top.drop_what_git_omits();
    }

    /// Drops all but the folder `subdir`, which becomes the top.
    pub fn enter(&mut self, subdir: &Subdir) -> Result<()> {
        for name in subdir.value.split('/').filter(|name| !name.is_empty()) {
            let Node::Folder(entries) = &mut self.top else { break };
            let Some(folder @ Node::Folder(_)) = entries.remove(name) else {
                let folders = || entries.iter().filter(|(_, node)| matches!(node, Node::Folder(_))).map(|it| it.0);
                let only = folders().next().filter(|_| folders().count() == 1);
                let help =
                    suggest(name, folders()).or(only.map(|only| format!("the one folder there is {}", named(only))));
                return Err(Failure::bad(format!("the archive has no folder {}", quoted(&subdir.value)))
                    .with(|error| error.at(subdir.place).help(help)));
            };
            self.top = folder;
        }
        Ok(())
    }

    /// Stores one small blob.
    pub fn keep(&self, bytes: &[u8], kind: Kind) -> Result<Object> {
        let object = Object::of(bytes, kind);
        let path = self.store.path(Area::Blobs, &object.digest);
        if !fs::read(&path).is_ok_and(|stored| stored == bytes) {
            self.cache.main.write(&path, bytes)?;
        }
        Ok(object)
    }

    /// Applies the pragma, and stores the tree.
    pub fn finish(mut self, special: Special) -> Result<Object> {
        let top = std::mem::replace(&mut self.top, Node::SPECIAL);
        let mut finish = Finish { draft: self, top: &top, special, folders: HashMap::default(), depth: 0 };
        let (tree, _) = finish.node(&top, &mut Vec::new())?.expect("a folder is never left out");
        Ok(tree)
    }
}

/// An object, and how many entries it stands for: resolving symlinks can multiply them.
type Counted = (Object, u64);

struct Finish<'a> {
    draft: Draft<'a>,
    top: &'a Node,
    special: Special,
    /// The stored folders by path. An entry is `None` while the folder is being stored.
    folders: HashMap<Vec<String>, Option<Counted>>,
    depth: usize,
}

impl Finish<'_> {
    /// Stores `node`, which is at `path`, unless it is to be left out.
    fn node(&mut self, node: &Node, path: &mut Vec<String>) -> Result<Option<Counted>> {
        let refuse = |why: &str| Failure::bad(format!("{} {why}", named(&path.join("/"))));
        match (node, self.special) {
            (Node::File(object), _) => {
                if let Some(file) = self.draft.waiting.remove(&object.digest) {
                    let blob = self.draft.store.path(Area::Blobs, &object.digest);
                    self.draft.cache.main.publish(&file, &blob, object.size())?;
                }
                Ok(Some((*object, 1)))
            }
            (Node::Folder(_), _) if self.depth > MAX_DEPTH => Err(refuse(&too_deep())),
            (Node::Folder(entries), _) => self.folder(entries, path).map(Some),
            (_, Special::Ignore) => Ok(None),
            (Node::Unusable(why), _) => Err(refuse(why)
                .with(|error| error.help(r#""pragma": {"special": "ignore"} leaves such entries out"#.to_owned()))),
            (Node::Link(target), special)
                if special == Special::ResolveAll
                    || special == Special::ResolveUpwards && path::leaves_root(target) =>
            {
                let refuse = |why: &str| refuse(&format!("is a symlink to {}, which {why}", named(target)));
                let mut real = self.top.follow(&path[..path.len() - 1], target).map_err(|why| refuse(&why))?;
                if self.folders.get(&real).is_some_and(Option::is_none) {
                    return Err(refuse("would then hold itself"));
                }
                self.top.at(&real).map_or(Ok(None), |node| self.node(node, &mut real))
            }
            // One that points upwards is refused only if a build asks for it.
            (Node::Link(target), _) => Ok(Some((self.draft.keep(target.as_bytes(), Kind::Symlink)?, 1))),
        }
    }

    fn folder(&mut self, entries: &BTreeMap<String, Node>, path: &mut Vec<String>) -> Result<Counted> {
        match self.folders.get(path) {
            Some(Some(stored)) => return Ok(*stored),
            Some(None) => {
                return Err(Failure::bad(format!("{} holds itself through a symlink", named(&path.join("/")))));
            }
            None => self.folders.insert(path.clone(), None),
        };
        self.depth += 1;
        let (mut stored, mut count) = (Vec::new(), 0);
        for (name, node) in entries {
            path.push(name.clone());
            if let Some((object, inside)) = self.node(node, path)? {
                stored.push((name.clone(), object));
                count += inside;
            }
            path.pop();
        }
        self.depth -= 1;
        if count > MAX_ENTRIES {
            return Err(too_many());
        }
        let tree = Tree::new(stored).map_err(|name| Failure::bad(format!("{} cannot be a name", named(&name))))?;
        let counted = (self.draft.keep(&tree.encode(), Kind::Tree)?, count + 1);
        self.folders.insert(path.clone(), Some(counted));
        Ok(counted)
    }
}
