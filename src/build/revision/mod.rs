//! The file system as it was at a commit of the checkout that a workspace lies in.
//!
//! A path is resolved as it would have been then: through the commit's symlinks and submodules, and not through
//! those of the working tree. What lies outside the checkout is taken to have been as it is now.

mod checkout;
mod folder;

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};
use std::sync::{Mutex, OnceLock};
use std::{fmt, fs, io};

use gix_hash::ObjectId;

use self::checkout::{Checkout, Found, Network};
use super::{Error, Result};
use tenon_base::lock;
use tenon_base::text::{printable, quoted, suggest};
use tenon_fetch::{Git, GitError};
use tenon_repo::RootSpec;
use tenon_repo::git::object_id;
use tenon_store::{Kind, Object};

/// The kernel's limit on the symlinks in one lookup.
const MAX_LINKS: usize = 40;

pub struct Revision {
    /// The top of the checkout, with no symlink in it.
    top: PathBuf,
    pub commit: ObjectId,
    network: Network,
    checkout: OnceLock<std::result::Result<Checkout, String>>,
    /// What could not be read as it was, and why.
    failures: Mutex<BTreeSet<String>>,
}

impl fmt::Debug for Revision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "commit {} of {}", self.commit, self.top.display())
    }
}

/// What a path that git ignores is taken to have been.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Ignored {
    AsNow,
    Absent,
}

/// What to do with a symlink in the last place of a path.
#[derive(Clone, Copy, PartialEq, Eq)]
enum LastLink {
    Follow,
    Keep,
}

/// Where a path led at the commit.
struct Resolved<'a> {
    /// It has no symlink in it, but for one that was kept in the last place.
    path: PathBuf,
    found: Found<'a>,
}

/// The commit that git calls `name`. Names are left to `git`, which knows all their forms.
fn commit_named(top: &Path, name: &str) -> Result<ObjectId> {
    let resolve = |name: &str| {
        let git = Git::in_checkout(top).args(["rev-parse", "--verify", "--quiet", "--end-of-options", name]);
        object_id(&git.line().ok()?)
    };
    // This takes two steps, since a suffix would change the meaning of a name such as `:/text`.
    resolve(name).and_then(|id| resolve(&format!("{id}^{{commit}}"))).ok_or_else(|| {
        let known =
            Git::in_checkout(top).args(["for-each-ref", "--format=%(refname:short)"]).text().unwrap_or_default();
        let remote = known.lines().find(|known| known.strip_suffix(name).is_some_and(|rest| rest.ends_with('/')));
        let help = suggest(name, known.lines().chain(["HEAD"]))
            .or(remote.map(|remote| format!("did you mean {}?", quoted(remote))))
            .unwrap_or("name a branch, tag or commit; a shallow clone may have to fetch it first".to_owned());
        Error::usage(format!("there is no revision {}\n  = help: {help}", quoted(name)))
    })
}

/// The object of the file or symlink that is at `path` now.
fn present_object(path: &Path) -> Option<Object> {
    let metadata = path.symlink_metadata().ok()?;
    if metadata.is_symlink() {
        return Some(Object::of(path.read_link().ok()?.as_os_str().as_bytes(), Kind::Symlink));
    }
    let bytes = metadata.is_file().then(|| fs::read(path).ok())??;
    Some(Object::of(&bytes, Kind::of_file(metadata.permissions().mode())))
}

fn has_path_or_folder_above(set: &BTreeSet<PathBuf>, path: &Path) -> bool {
    path.ancestors().any(|above| set.contains(above))
}

impl Revision {
    /// The commit called `name` in the checkout around `folder`.
    pub fn find(folder: &Path, name: &str) -> Result<Revision> {
        let printed = Git::in_checkout(folder).args(["rev-parse", "--show-toplevel"]).bytes();
        let printed = printed.map_err(|error| match error {
            GitError::NotStarted(_) => Error::environment("--since needs git, which is not installed"),
            GitError::Failed(said) => {
                Error::usage(format!("--since needs a workspace in a git checkout\n  = git says: {said}"))
            }
        })?;
        let top = Path::new(OsStr::from_bytes(printed.strip_suffix(b"\n").unwrap_or(&printed)));
        let top = top.canonicalize().unwrap_or_else(|_| top.to_owned());
        let commit = commit_named(&top, name)?;
        Ok(Revision { top, commit, network: Network::Allowed, checkout: OnceLock::new(), failures: Mutex::default() })
    }

    /// Keeps git from fetching the objects that a partial clone lacks.
    pub fn forbid_network(&mut self) {
        self.network = Network::Forbidden;
    }

    fn checkout(&self) -> io::Result<&Checkout> {
        let opened = self.checkout.get_or_init(|| Checkout::open(&self.top, self.commit, self.network));
        opened.as_ref().map_err(|problem| io::Error::other(problem.clone()))
    }

    /// Looks `path` up without following any symlink.
    fn look_up(&self, path: &Path, ignored: Ignored) -> io::Result<Found<'_>> {
        match self.checkout()?.find(path)? {
            Found::Absent(checkout)
                if ignored == Ignored::AsNow && has_path_or_folder_above(&checkout.status()?.ignored, path) =>
            {
                Ok(Found::Host)
            }
            found => Ok(found),
        }
    }

    /// Follows `path` from the folder `start`, which has no symlink in it.
    fn resolve(&self, start: &Path, path: &Path, last: LastLink, ignored: Ignored) -> io::Result<Resolved<'_>> {
        let mut walked = start.to_owned();
        let mut rest = path.to_owned();
        let mut links = 0;
        loop {
            let mut components = rest.components();
            let Some(next) = components.next() else { break };
            let mut after = components.as_path().to_owned();
            match next {
                Component::ParentDir => _ = walked.pop(),
                Component::CurDir => {}
                // Pushing the root replaces the whole path.
                other => walked.push(other),
            }
            let follows = last == LastLink::Follow || after.components().next().is_some();
            if follows && let Some(target) = self.link_target(&walked, ignored)? {
                links += 1;
                if links > MAX_LINKS {
                    return Err(rustix::io::Errno::LOOP.into());
                }
                walked.pop();
                after = target.join(after);
            }
            rest = after;
        }
        Ok(Resolved { found: self.look_up(&walked, ignored)?, path: walked })
    }

    /// The target of `path`, if that was a symlink.
    fn link_target(&self, path: &Path, ignored: Ignored) -> io::Result<Option<PathBuf>> {
        Ok(match self.look_up(path, ignored)? {
            Found::Host => path.read_link().ok(),
            Found::Blob(checkout, blob) if blob.kind == Kind::Symlink => {
                Some(OsStr::from_bytes(&checkout.read(blob, path)?).into())
            }
            _ => None,
        })
    }

    /// Resolves a path that the user or the settings name. If git ignores it, it belongs to this machine.
    fn resolve_named(&self, path: &Path) -> io::Result<Resolved<'_>> {
        self.resolve(Path::new("/"), &std::path::absolute(path)?, LastLink::Follow, Ignored::AsNow)
    }

    /// Notes a failure to find out what was at `path`, for callers that would take it for the file's absence.
    fn noting<T>(&self, path: &Path, result: io::Result<T>) -> io::Result<T> {
        result.inspect_err(|cause| {
            let shown = path.strip_prefix(&self.top).unwrap_or(path).to_string_lossy();
            lock(&self.failures).insert(format!("{} cannot be read as it was: {cause}", printable(&shown)));
        })
    }

    /// A sentence for each path that could not be read so far.
    pub fn failures(&self) -> Vec<String> {
        lock(&self.failures).iter().cloned().collect()
    }

    /// The path, with no symlink in it, that `path` led to.
    pub fn real_path(&self, path: &Path) -> io::Result<PathBuf> {
        Ok(self.resolve_named(path)?.path)
    }

    /// The content that the file at `path` had.
    pub fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let content = self.noting(path, self.resolve_named(path).and_then(|resolved| resolved.read()))?;
        content.ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    /// The root that the folder `path` was, for a repository that reads its content from git. A folder that the commit
    /// lacks was empty. Returns `None` if git has no say about the folder.
    pub fn git_root(&self, path: &Path, ignore_special: bool) -> io::Result<Option<RootSpec>> {
        let resolved = self.resolve_named(path)?;
        let (checkout, tree) = match resolved.found {
            Found::Host => return Ok(None),
            Found::Folder(checkout, entries) if !entries.is_empty() => (checkout, checkout.tree_id(&resolved.path)?),
            Found::Folder(checkout, _) | Found::Absent(checkout) | Found::Blob(checkout, _) => {
                (checkout, ObjectId::empty_tree(checkout.commit.kind()).to_string())
            }
        };
        Ok(Some(RootSpec::Git { tree, repository: Some(checkout.top.clone()), ignore_special }))
    }

    /// The files, symlinks and submodules of the checkout that may have changed, by their absolute paths. Those that
    /// git ignores are not among them.
    pub fn touched(&self) -> io::Result<&BTreeSet<PathBuf>> {
        Ok(&self.checkout()?.status()?.touched)
    }

    /// Whether one of the [`Revision::touched`] paths really has changed. If that cannot be told, it has.
    pub fn entry_differs(&self, path: &Path) -> bool {
        match self.look_up(path, Ignored::Absent) {
            Ok(Found::Blob(checkout, blob)) => present_object(path) != Some(checkout.object(blob, path)),
            Ok(Found::Absent(_)) => path.symlink_metadata().is_ok(),
            _ => true,
        }
    }

    /// Whether `path` has come or gone, or differs in more than a file's bytes or a folder's entries. If that cannot be
    /// told, it does.
    pub fn kind_differs(&self, path: &Path) -> bool {
        let now = path.symlink_metadata().ok();
        match self.look_up(path, Ignored::Absent) {
            Ok(Found::Host) => false,
            Ok(Found::Absent(_)) => now.is_some(),
            Ok(Found::Folder(..)) => !now.is_some_and(|now| now.is_dir()),
            Ok(Found::Blob(_, blob)) => {
                !now.is_some_and(|now| now.is_file() && Kind::of_file(now.permissions().mode()) == blob.kind)
            }
            Err(_) => true,
        }
    }

    /// Whether `path` leads to another file than it did, or to one on only one side. If that cannot be told, it does.
    pub fn file_differs(&self, path: &Path) -> bool {
        let Ok(before) = self.resolve_named(path) else { return true };
        let now = path.canonicalize().ok();
        let object_before = match before.found {
            Found::Host if before.path.canonicalize().ok() == now => return false,
            Found::Host => present_object(&before.path),
            Found::Blob(checkout, blob) => Some(checkout.object(blob, &before.path)),
            Found::Absent(_) | Found::Folder(..) => None,
        };
        object_before != now.and_then(|now| present_object(&now))
    }

    /// Whether git ignores `path`, and the commit does not have it. No symlink is followed.
    pub fn ignores(&self, path: &Path) -> bool {
        match self.look_up(path, Ignored::Absent) {
            Ok(Found::Absent(checkout)) => {
                checkout.status().is_ok_and(|status| has_path_or_folder_above(&status.ignored, path))
            }
            _ => false,
        }
    }

    /// Whether git takes the file at the real `path` for unchanged, although its `object` is not the commit's.
    pub fn converts(&self, path: &Path, object: Object) -> bool {
        let Ok(Found::Blob(checkout, blob)) = self.look_up(path, Ignored::Absent) else { return false };
        checkout.object(blob, path) != object
            && checkout.status().is_ok_and(|status| !has_path_or_folder_above(&status.touched, path))
    }
}

impl Resolved<'_> {
    /// The content, if the path led to a file.
    fn read(&self) -> io::Result<Option<Vec<u8>>> {
        match self.found {
            Found::Host if self.path.is_file() => fs::read(&self.path).map(Some),
            Found::Blob(checkout, blob) => checkout.read(blob, &self.path).map(Some),
            _ => Ok(None),
        }
    }
}
