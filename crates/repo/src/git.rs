//! Trees read straight from a git object database, with no checkout and no `git` program.
//!
//! Every object is hashed when it is read, so a damaged database gives an error and never other content.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use gix_hash::ObjectId;
use gix_object::tree::EntryKind as Mode;
use gix_object::{Find, Kind as GitKind, TreeRefIter};

use super::root::Content;
use super::{EntryKind, FixedTree, Root};
use tenon_base::sharded::Sharded;
use tenon_base::text::quoted;
use tenon_base::{lock, path};
use tenon_store::{Error, Kind, Object, Result, Store};

/// What each reader may keep of the objects that others are deltas against.
const DELTA_CACHE_BYTES: usize = 32 << 20;

/// Reads a full object id, of SHA-1 or SHA-256.
pub fn object_id(hex: &str) -> Option<ObjectId> {
    ObjectId::from_hex(hex.as_bytes()).ok()
}

/// What git calls a blob with this content, under SHA-1 and under SHA-256.
pub fn git_blob_ids(content: &[u8]) -> Vec<String> {
    let id = |kind| gix_object::compute_hash(kind, GitKind::Blob, content).ok().map(|id| id.to_string());
    [gix_hash::Kind::Sha1, gix_hash::Kind::Sha256].into_iter().filter_map(id).collect()
}

/// Copies the blob or tree `hex` of a git repository into `store`.
pub fn import_git_object(repository: &Path, hex: &str, kind: Kind, store: &Arc<Store>) -> Result<Object> {
    let id = object_id(hex).ok_or_else(|| Error::Refused(format!("{} is not a git id", quoted(hex))))?;
    let objects = Objects::open(repository, &id)?;
    if kind != Kind::Tree {
        return store.put(&objects.read(&id, GitKind::Blob)?, kind);
    }
    let content = Content::Fixed(Box::new(GitTree::new(objects, id)?));
    Root::new(content, format!("{hex}:"), store.clone()).import_tree("", false)
}

/// The parts of a git repository, as `gitrepository-layout(5)` describes them.
pub struct Layout {
    /// The top of the checkout, or the repository itself if it is bare.
    pub top: PathBuf,
    /// Holds `HEAD`.
    pub own: PathBuf,
    /// Holds the objects and branches, which all worktrees share.
    pub common: PathBuf,
}

impl Layout {
    /// The repository that is at `path`, or whose checkout holds it.
    pub fn around(path: &Path) -> Option<Layout> {
        let path = fs::canonicalize(path).ok()?;
        path.ancestors().find_map(|top| Layout::at(top, &top.join(".git")).or_else(|| Layout::at(top, top)))
    }

    fn at(top: &Path, git: &Path) -> Option<Layout> {
        // In a linked worktree or a submodule, `.git` is a file that names the real folder.
        let own = match first_line(git) {
            Some(line) => top.join(line.strip_prefix("gitdir: ")?),
            None => git.to_owned(),
        };
        fs::symlink_metadata(own.join("HEAD")).ok()?;
        let common = first_line(&own.join("commondir")).map_or(own.clone(), |common| own.join(common));
        common.join("objects").is_dir().then(|| Layout { top: top.to_owned(), own, common })
    }
}

pub fn first_line(file: &Path) -> Option<String> {
    file.is_file().then(|| Some(fs::read_to_string(file).ok()?.lines().next()?.to_owned()))?
}

/// An object database: loose objects, packs and alternates.
pub struct Objects {
    /// For messages.
    repository: PathBuf,
    database: Arc<gix_odb::Store>,
    /// A reader serves one thread at a time.
    idle: Mutex<Vec<gix_odb::HandleArc>>,
}

impl Objects {
    /// Opens the repository at or around `repository`, whose ids are of the same kind as `like`.
    pub fn open(repository: &Path, like: &ObjectId) -> Result<Objects> {
        let refuse = |why: &str| Error::Refused(format!("{} {why}", repository.display()));
        let layout = Layout::around(repository).ok_or_else(|| refuse("is not a git repository"))?;
        let options = gix_odb::store::init::Options { current_dir: Some(layout.top), ..Default::default() };
        let database =
            gix_odb::Store::at_opts(layout.common.join("objects"), like.kind(), &mut std::iter::empty(), options)
                .map_err(|cause| refuse(&format!("cannot be opened as a git repository: {cause}")))?;
        Ok(Objects { repository: repository.to_owned(), database: Arc::new(database), idle: Mutex::default() })
    }

    fn refuse(&self, wanted: GitKind, id: &ObjectId, why: &str) -> Error {
        Error::Refused(format!("the {wanted} {id} {why} the git repository {}", self.repository.display()))
    }

    /// The content of the object `id`, which must be of the kind `wanted`.
    pub fn read(&self, id: &ObjectId, wanted: GitKind) -> Result<Vec<u8>> {
        // Git knows the empty tree without storing it.
        if wanted == GitKind::Tree && id.is_empty_tree() {
            return Ok(Vec::new());
        }
        let reader = lock(&self.idle).pop().unwrap_or_else(|| {
            let cache = || gix_pack::cache::lru::StaticLinkedList::<64>::new(DELTA_CACHE_BYTES);
            self.database.to_cache_arc().with_pack_cache(move || Box::new(cache()))
        });
        let mut buffer = Vec::new();
        let found = reader.try_find(id, &mut buffer).map(|found| found.map(|data| data.kind));
        lock(&self.idle).push(reader);
        let found = found.map_err(|cause| self.refuse(wanted, id, &format!("cannot be read ({cause}) from")))?;
        let kind = found.ok_or_else(|| self.refuse(wanted, id, "is not in"))?;
        if gix_object::compute_hash(id.kind(), kind, &buffer).ok() != Some(*id) {
            return Err(self.refuse(wanted, id, "is damaged in"));
        }
        if kind != wanted {
            return Err(self.refuse(wanted, id, &format!("is really a {kind} in")));
        }
        Ok(buffer)
    }
}

#[derive(Clone, Copy)]
struct Item {
    id: ObjectId,
    kind: EntryKind,
    executable: bool,
}

/// Sorted by name.
type Listing = Vec<(String, Item)>;

pub struct GitTree {
    objects: Objects,
    top: ObjectId,
    folders: Sharded<ObjectId, Arc<Listing>>,
}

impl GitTree {
    /// The root `["git tree", tree, repository]`.
    pub fn open(tree: &str, repository: Option<&Path>) -> Result<GitTree> {
        let top = object_id(tree).ok_or_else(|| {
            Error::Refused(format!("{} is not a git tree id, which has 40 or 64 hexadecimal digits", quoted(tree)))
        })?;
        let repository = repository.ok_or_else(|| {
            Error::Refused(format!(
                "the tree {top} is absent, so only `just serve` could build from it, and tenon leaves serve out; \
                 name a git repository that has the tree, or pass --fetch-absent to just-mr"
            ))
        })?;
        GitTree::new(Objects::open(repository, &top)?, top)
    }

    pub fn new(objects: Objects, top: ObjectId) -> Result<GitTree> {
        let tree = GitTree { objects, top, folders: Sharded::default() };
        tree.folder(&top)?;
        Ok(tree)
    }

    /// The id of the folder at `path`, if there is one.
    pub fn subtree(&self, path: &str) -> Result<Option<ObjectId>> {
        Ok(self.find(path)?.filter(|item| item.kind == EntryKind::Folder).map(|item| item.id))
    }

    pub fn is_executable(&self, path: &str) -> Result<bool> {
        Ok(self.existing(path)?.executable)
    }

    fn folder(&self, id: &ObjectId) -> Result<Arc<Listing>> {
        if let Some(listing) = self.folders.get(id) {
            return Ok(listing);
        }
        let malformed = || self.objects.refuse(GitKind::Tree, id, "is malformed in");
        let mut listing = Listing::new();
        for entry in TreeRefIter::from_bytes(&self.objects.read(id, GitKind::Tree)?, id.kind()) {
            let entry = entry.map_err(|_| malformed())?;
            let kind = match entry.mode.kind() {
                _ if str::from_utf8(entry.filename).is_err() => EntryKind::Unreadable,
                Mode::Tree => EntryKind::Folder,
                Mode::Blob | Mode::BlobExecutable => EntryKind::File,
                Mode::Link => EntryKind::Symlink,
                Mode::Commit => EntryKind::Special,
            };
            let name = String::from_utf8_lossy(entry.filename).into_owned();
            if !path::is_plain(&name) || name.contains('/') {
                return Err(malformed());
            }
            listing.push((name, Item { id: entry.oid.to_owned(), kind, executable: entry.mode.is_executable() }));
        }
        // Git sorts a folder as if its name ended in a slash.
        listing.sort_by(|a, b| a.0.cmp(&b.0));
        if listing.windows(2).any(|pair| pair[0].0 == pair[1].0 && pair[0].1.kind != EntryKind::Unreadable) {
            return Err(malformed());
        }
        let listing = Arc::new(listing);
        self.folders.insert(*id, listing.clone());
        Ok(listing)
    }

    fn find(&self, path: &str) -> Result<Option<Item>> {
        let mut item = Item { id: self.top, kind: EntryKind::Folder, executable: false };
        for name in path.split('/').filter(|_| !path.is_empty()) {
            if item.kind != EntryKind::Folder {
                return Ok(None);
            }
            let listing = self.folder(&item.id)?;
            let Ok(at) = listing.binary_search_by(|(other, _)| other.as_str().cmp(name)) else { return Ok(None) };
            item = listing[at].1;
        }
        Ok(Some(item))
    }

    fn existing(&self, path: &str) -> Result<Item> {
        self.find(path)?.ok_or_else(|| Error::Refused(format!("{path} is not in the git tree {}", self.top)))
    }
}

impl FixedTree for GitTree {
    fn identity(&self) -> String {
        format!("git tree {}", self.top)
    }

    fn kind(&self, path: &str) -> Result<Option<EntryKind>> {
        Ok(self.find(path)?.map(|item| item.kind))
    }

    fn list(&self, path: &str) -> Result<Vec<(String, EntryKind)>> {
        Ok(self.folder(&self.existing(path)?.id)?.iter().map(|(name, item)| (name.clone(), item.kind)).collect())
    }

    fn read(&self, path: &str) -> Result<Vec<u8>> {
        self.objects.read(&self.existing(path)?.id, GitKind::Blob)
    }

    fn import_blob(&self, path: &str, store: &Store) -> Result<Object> {
        let item = self.existing(path)?;
        let kind = match item.kind {
            EntryKind::Symlink => Kind::Symlink,
            _ if item.executable => Kind::Executable,
            _ => Kind::File,
        };
        store.put(&self.objects.read(&item.id, GitKind::Blob)?, kind)
    }
}
