//! What git knows of one checkout: the files of an earlier commit, and what has happened to the working tree since.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use gix_hash::ObjectId;

use tenon_base::sharded::Sharded;
use tenon_fetch::Git;
use tenon_repo::git::{Objects, object_id};
use tenon_repo::git_blob_ids;
use tenon_store::{Kind, Object};

/// Whether git may fetch the objects that a partial clone lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Network {
    Allowed,
    Forbidden,
}

pub(super) type Entries = BTreeMap<OsString, Node>;

/// An entry of the commit's tree.
pub(super) enum Node {
    Blob(Blob),
    Folder(Entries),
    /// It is opened when a path first leads into it, and is `None` if it is not checked out.
    Submodule {
        commit: ObjectId,
        checkout: Box<OnceLock<Result<Option<Checkout>, String>>>,
    },
}

/// A file or symlink of the commit.
#[derive(Clone, Copy)]
pub(super) struct Blob {
    id: ObjectId,
    pub kind: Kind,
}

/// What the commit has at a path. Each variant names the innermost checkout around the path.
pub(super) enum Found<'a> {
    /// Git has no say about the path, so it is taken to have been as it is now.
    Host,
    Absent(&'a Checkout),
    Blob(&'a Checkout, Blob),
    Folder(&'a Checkout, &'a Entries),
}

/// The working tree as git sees it. The paths are absolute, and a folder stands for all that is in it.
#[derive(Default)]
pub(super) struct Status {
    /// The paths that may differ from the commit. Some of them turn out to be the same.
    pub touched: BTreeSet<PathBuf>,
    pub ignored: BTreeSet<PathBuf>,
}

pub(super) struct Checkout {
    /// It has no symlink in it.
    pub top: PathBuf,
    pub commit: ObjectId,
    network: Network,
    entries: Entries,
    database: Objects,
    /// The blobs that have been hashed.
    objects: Sharded<ObjectId, Object>,
    status: OnceLock<Result<Status, String>>,
}

/// The records of what git prints with `-z`.
fn records(output: &[u8]) -> impl Iterator<Item = &[u8]> {
    output.split(|byte| *byte == 0).filter(|record| !record.is_empty())
}

/// Reads one record of `git ls-tree`, which has the form `MODE TYPE ID<tab>PATH`.
fn parse_entry(record: &[u8]) -> Option<(&Path, Node)> {
    let tab = record.iter().position(|byte| *byte == b'\t')?;
    let mut fields = str::from_utf8(&record[..tab]).ok()?.split(' ');
    let mode = u32::from_str_radix(fields.next()?, 8).ok()?;
    let id = object_id(fields.nth(1)?)?;
    let node = match mode {
        0o160000 => Node::Submodule { commit: id, checkout: Box::default() },
        0o120000 => Node::Blob(Blob { id, kind: Kind::Symlink }),
        _ => Node::Blob(Blob { id, kind: Kind::of_file(mode) }),
    };
    Some((Path::new(OsStr::from_bytes(&record[tab + 1..])), node))
}

/// Adds `node` at `path`, with the folders above it. Fails if one of those is a file.
fn insert(mut entries: &mut Entries, path: &Path, node: Node) -> Option<()> {
    for name in path.parent()? {
        match entries.entry(name.to_owned()).or_insert_with(|| Node::Folder(Entries::new())) {
            Node::Folder(inner) => entries = inner,
            _ => return None,
        }
    }
    entries.insert(path.file_name()?.to_owned(), node);
    Some(())
}

impl Checkout {
    pub fn open(top: &Path, commit: ObjectId, network: Network) -> Result<Checkout, String> {
        let mut checkout = Checkout {
            top: top.to_owned(),
            commit,
            network,
            entries: Entries::new(),
            database: Objects::open(top, &commit).map_err(|error| error.to_string())?,
            objects: Sharded::default(),
            status: OnceLock::new(),
        };
        let listing = checkout.git(&["ls-tree", "-r", "-z", &commit.to_string()]).map_err(|said| {
            format!("objects of commit {commit} are missing from {}\n  = git says: {said}", top.display())
        })?;
        for record in records(&listing) {
            parse_entry(record)
                .and_then(|(path, node)| insert(&mut checkout.entries, path, node))
                .ok_or_else(|| format!("the tree of commit {commit} is malformed"))?;
        }
        Ok(checkout)
    }

    fn git(&self, args: &[&str]) -> Result<Vec<u8>, String> {
        let settings: &[&str] = if self.network == Network::Forbidden { &["-c", "protocol.allow=never"] } else { &[] };
        Git::in_checkout(&self.top).args(settings).args(args).bytes().map_err(|error| error.to_string())
    }

    /// Looks the absolute `path` up without following any symlink.
    pub fn find(&self, path: &Path) -> io::Result<Found<'_>> {
        static NO_ENTRIES: Entries = Entries::new();
        let Ok(inside) = path.strip_prefix(&self.top) else { return Ok(Found::Host) };
        let mut entries = &self.entries;
        let mut walked = self.top.clone();
        for name in inside {
            walked.push(name);
            match entries.get(name) {
                None if name == ".git" => return Ok(Found::Host),
                Some(Node::Folder(inner)) => entries = inner,
                Some(Node::Blob(blob)) if walked == path => return Ok(Found::Blob(self, *blob)),
                None | Some(Node::Blob(_)) => return Ok(Found::Absent(self)),
                Some(Node::Submodule { commit, checkout }) => {
                    match checkout.get_or_init(|| self.open_submodule(&walked, *commit)) {
                        Ok(Some(inner)) => return inner.find(path),
                        Ok(None) => entries = &NO_ENTRIES,
                        Err(problem) => return Err(io::Error::other(problem.clone())),
                    }
                }
            }
        }
        Ok(Found::Folder(self, entries))
    }

    fn open_submodule(&self, top: &Path, commit: ObjectId) -> Result<Option<Checkout>, String> {
        if top.join(".git").exists() {
            return Checkout::open(top, commit, self.network).map(Some);
        }
        // Git leaves an empty folder for a submodule that is not checked out.
        if top.read_dir().is_ok_and(|mut entries| entries.next().is_none()) {
            return Ok(None);
        }
        Err(format!("{} was a submodule, whose objects are missing now", top.display()))
    }

    /// The bytes of `blob`, if they can be had without the network. `path` is where the commit has it.
    fn read_at_hand(&self, blob: Blob, path: &Path) -> Option<Vec<u8>> {
        let from_working_tree = || {
            let bytes = path.is_file().then(|| std::fs::read(path).ok())??;
            git_blob_ids(&bytes).contains(&blob.id.to_string()).then_some(bytes)
        };
        self.database.read(&blob.id, gix_object::Kind::Blob).ok().or_else(from_working_tree)
    }

    /// The bytes of `blob`, which the commit has at `path`. In a partial clone, git may have to fetch them.
    pub fn read(&self, blob: Blob, path: &Path) -> io::Result<Vec<u8>> {
        if let Some(bytes) = self.read_at_hand(blob, path) {
            return Ok(bytes);
        }
        self.git(&["cat-file", "blob", &blob.id.to_string()]).map_err(|said| {
            io::Error::other(format!(
                "it is missing from this partial clone, and cannot be fetched\n  = git says: {said}"
            ))
        })
    }

    /// An object for comparing `blob`, which the commit has at `path`, with files of the working tree.
    ///
    /// A blob that a partial clone lacks is not fetched for that. The file at its path is known to differ from it, so
    /// any object that equals no file will do.
    pub fn object(&self, blob: Blob, path: &Path) -> Object {
        let object = self.objects.get(&blob.id).unwrap_or_else(|| {
            let placeholder = || format!("the git blob {}, which is not at hand", blob.id).into_bytes();
            let object = Object::of(&self.read_at_hand(blob, path).unwrap_or_else(placeholder), Kind::File);
            self.objects.insert(blob.id, object);
            object
        });
        object.with_kind(blob.kind)
    }

    /// The id of the tree that the commit has at `path`, which must be a folder of this checkout.
    pub fn tree_id(&self, path: &Path) -> io::Result<String> {
        let mut name = OsString::from(format!("{}:", self.commit));
        name.push(path.strip_prefix(&self.top).unwrap_or(path));
        Git::in_checkout(&self.top).args(["rev-parse", "--verify"]).arg(name).line().map_err(io::Error::other)
    }

    pub fn status(&self) -> io::Result<&Status> {
        let status = self.status.get_or_init(|| self.read_status());
        status.as_ref().map_err(|said| io::Error::other(format!("git cannot tell what has changed: {said}")))
    }

    fn read_status(&self) -> Result<Status, String> {
        let absolute = |path: &[u8]| self.top.join(OsStr::from_bytes(path)).components().collect::<PathBuf>();
        let mut status = Status::default();

        let between_commits = ["diff-tree", "-r", "-z", "--name-only", "--ignore-submodules=none"];
        let committed = self.git(&[&between_commits[..], &[&self.commit.to_string(), "HEAD", "--"]].concat())?;
        status.touched.extend(records(&committed).map(absolute));

        // Each record is two letters, a space and the path.
        let all = ["--untracked-files=all", "--ignored=matching", "--ignore-submodules=none"];
        for record in records(&self.git(&[&["status", "--porcelain", "-z", "--no-renames"][..], &all].concat())?) {
            let set = if record.starts_with(b"!!") { &mut status.ignored } else { &mut status.touched };
            set.extend(record.get(3..).map(absolute));
        }

        // `status` does not look at a file that is marked `assume-unchanged` or `skip-worktree`. Here each record is a
        // letter, a space and the path, and the letter of an unmarked file is H.
        let index = self.git(&["ls-files", "-z", "-v"])?;
        let marked = records(&index).filter(|record| !record.starts_with(b"H"));
        status.touched.extend(marked.filter_map(|record| record.get(2..)).map(absolute));
        Ok(status)
    }
}
