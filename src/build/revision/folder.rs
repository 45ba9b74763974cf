//! A folder root as it was at a commit.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use rustix::fs::{CWD, FileType};

use super::checkout::{Found, Node};
use super::{Ignored, LastLink, Resolved, Revision};
use tenon_repo::{EntryKind, Folder, StandIn, StandInEntry};
use tenon_store::{Error, Kind, Result, Stat, StatCache};

struct PastFolder {
    revision: Arc<Revision>,
    /// Where the root's path led.
    path: PathBuf,
    /// How listings and description files treat what git ignores.
    ignored: Ignored,
    /// The digests of files that git has no say about.
    digests: Arc<StatCache>,
}

impl fmt::Debug for PastFolder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} in {:?}", self.path.display(), self.revision)
    }
}

impl Revision {
    /// The folder root `path` as it was. If git ignores all of it, it is taken to have been as it is now.
    pub fn folder(self: &Arc<Self>, path: &Path, digests: Arc<StatCache>) -> io::Result<Arc<dyn StandIn>> {
        let path = self.real_path(path)?;
        let ignored = if self.ignores(&path) { Ignored::AsNow } else { Ignored::Absent };
        Ok(Arc::new(PastFolder { revision: self.clone(), path, ignored, digests }))
    }
}

impl PastFolder {
    fn resolve(&self, path: &str, last: LastLink, ignored: Ignored) -> Result<Resolved<'_>> {
        self.checked(path, self.revision.resolve(&self.path, Path::new(path), last, ignored))
    }

    /// The error is not one of the environment, so that analysis goes on with the targets that do not need `path`.
    fn checked<T>(&self, path: &str, result: io::Result<T>) -> Result<T> {
        let path = self.path.join(path);
        let refuse = |cause| Error::Refused(format!("{} cannot be read as it was: {cause}", path.display()));
        self.revision.noting(&path, result).map_err(refuse)
    }
}

fn listed((name, node): (&OsString, &Node)) -> (String, EntryKind) {
    let kind = match node {
        _ if name.to_str().is_none() => EntryKind::Unreadable,
        Node::Blob(blob) if blob.kind == Kind::Symlink => EntryKind::Symlink,
        Node::Blob(_) => EntryKind::File,
        Node::Folder(_) | Node::Submodule { .. } => EntryKind::Folder,
    };
    (name.to_string_lossy().into_owned(), kind)
}

impl StandIn for PastFolder {
    fn read(&self, path: &str) -> Result<Option<Vec<u8>>> {
        self.checked(path, self.resolve(path, LastLink::Follow, self.ignored)?.read())
    }

    fn list(&self, path: &str) -> Result<Option<Vec<(String, EntryKind)>>> {
        let resolved = self.resolve(path, LastLink::Follow, self.ignored)?;
        Ok(match resolved.found {
            Found::Host => Folder::open(&resolved.path).list("")?.0,
            Found::Folder(checkout, entries) => {
                let mut listing: Vec<_> = entries.iter().map(listed).collect();
                // The top of a checkout has this entry too, though no commit holds it.
                if resolved.path == checkout.top
                    && let Ok(stat) = Stat::at(CWD, resolved.path.join(".git"))
                {
                    listing.push((".git".to_owned(), EntryKind::of(stat.file_type())));
                }
                Some(listing)
            }
            Found::Absent(_) | Found::Blob(..) => None,
        })
    }

    fn entry(&self, path: &str) -> Result<Option<StandInEntry>> {
        // An ignored source is found, so that analysis can go on. The comparison counts its users as affected.
        let Resolved { path: real, found } = self.resolve(path, LastLink::Keep, Ignored::AsNow)?;
        if let Some(target) = self.checked(path, self.revision.link_target(&real, Ignored::AsNow))? {
            return Ok(Some(StandInEntry::Symlink(target.to_string_lossy().into_owned())));
        }
        Ok(match found {
            Found::Absent(_) => None,
            Found::Folder(..) => Some(StandInEntry::Folder),
            Found::Blob(checkout, blob) => Some(StandInEntry::File(checkout.object(blob, &real))),
            Found::Host => match Stat::at(CWD, &real) {
                Err(_) => None,
                Ok(stat) => Some(match stat.file_type() {
                    FileType::RegularFile => StandInEntry::File(self.digests.hash(&real, &stat)?.0),
                    FileType::Directory => StandInEntry::Folder,
                    _ => StandInEntry::Special,
                }),
            },
        })
    }
}
