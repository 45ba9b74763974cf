//! A shared cache in a folder, which many machines may write at once.
//!
//! A file lies at `AREA/ab/HASH`, and gets that name when it is whole. Its time is that of its last use.

use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use foldhash::HashMap;
use prost::Message;
use walkdir::WalkDir;

use super::{BLOBS, Files, Name, RESULTS, Trouble};
use crate::proto;
use tenon_store::{Digest, IoContext};

/// The start of the name of a file that is being written.
const UNFINISHED: &str = ".tenon-";
/// After this long, the writer of such a file is taken to have been killed.
const LONGEST_WRITE: Duration = Duration::from_secs(3600);

pub(super) struct Folder(pub PathBuf);

impl Folder {
    fn path(&self, Name { area, hash }: Name) -> PathBuf {
        let name = hash.to_string();
        self.0.join(area).join(&name[..2]).join(&name)
    }
}

/// Whoever may write the file can do this. For others it fails, and the file only seems older.
fn mark_as_used(path: &Path) {
    let _ = tenon_store::touch(path);
}

/// Gives `None` for a file that is not there, or that another machine has just replaced.
fn found<T>(result: io::Result<T>) -> Result<Option<T>, Trouble> {
    match result {
        Err(cause) if matches!(cause.kind(), io::ErrorKind::NotFound | io::ErrorKind::StaleNetworkFileHandle) => {
            Ok(None)
        }
        other => other.map(Some).map_err(|cause| Trouble::Lasting(format!("cannot be read: {cause}"))),
    }
}

impl Files for Folder {
    fn open(&self, name: Name) -> Result<Option<Box<dyn Read>>, Trouble> {
        let path = self.path(name);
        let file = found(File::open(&path))?;
        if file.is_some() && name.area == RESULTS {
            mark_as_used(&path);
        }
        Ok(file.map(|file| Box::new(file) as _))
    }

    fn has(&self, name: Name, size: u64) -> Result<bool, Trouble> {
        Ok(found(fs::metadata(self.path(name)))?.is_some_and(|file| file.len() == size))
    }

    fn write(&self, name: Name, _: u64, content: &mut dyn Read) -> Result<(), Trouble> {
        let path = self.path(name);
        let mut write = || {
            let folder = path.parent().unwrap_or(&self.0);
            fs::create_dir_all(folder)?;
            // The umask decides who else may use it.
            let mut builder = tempfile::Builder::new();
            let mut file = builder.prefix(UNFINISHED).permissions(Permissions::from_mode(0o666)).tempfile_in(folder)?;
            io::copy(content, file.as_file_mut())?;
            file.persist(&path).map(drop).map_err(io::Error::from)
        };
        write().map_err(|cause| Trouble::Lasting(format!("cannot be written: {cause}")))
    }
}

struct Item {
    path: PathBuf,
    size: u64,
    used: SystemTime,
}

/// The files of `area`, by their names. What killed writers have left is removed on the way.
fn items(top: &Path, area: &str) -> HashMap<String, Item> {
    let mut items = HashMap::default();
    for entry in WalkDir::new(top.join(area)).min_depth(2).max_depth(2).into_iter().flatten() {
        let Some(file) = entry.metadata().ok().filter(fs::Metadata::is_file) else { continue };
        let (name, used) =
            (entry.file_name().to_string_lossy().into_owned(), file.modified().unwrap_or(SystemTime::now()));
        if Digest::from_hex(&name).is_some() {
            items.insert(name, Item { path: entry.into_path(), size: file.blocks() * 512, used });
        } else if name.starts_with(UNFINISHED) && used.elapsed().is_ok_and(|age| age > LONGEST_WRITE) {
            // If it stays, the next collection tries again.
            let _ = fs::remove_file(entry.path());
        }
    }
    items
}

/// Drops what was used least recently from the cache in `top`, until `most` bytes are left. Gives the bytes that were
/// freed, and those that are left.
pub fn bound(top: &Path, most: u64) -> tenon_store::Result<(u64, u64)> {
    fs::read_dir(top).cannot("list", top)?;
    let (results, mut blobs) = (items(top, RESULTS), items(top, BLOBS));
    // A hit downloads few of its blobs, and needs them all to stay.
    for item in results.values() {
        let result = fs::read(&item.path).ok().and_then(|bytes| proto::ActionResult::decode(&*bytes).ok());
        for digest in result.into_iter().flat_map(|result| result.output_files).filter_map(|file| file.digest) {
            blobs.entry(digest.hash).and_modify(|blob| blob.used = blob.used.max(item.used));
        }
    }
    // Among files of one time, a result goes before its blobs.
    let mut all = Vec::from_iter(results.into_values().chain(blobs.into_values()));
    all.sort_by_key(|item| item.used);
    let (mut freed, mut left) = (0, all.iter().map(|item| item.size).sum());
    for item in all {
        if left <= most {
            break;
        }
        tenon_store::remove_all(&item.path).cannot("remove", &item.path)?;
        (freed, left) = (freed + item.size, left - item.size);
    }
    Ok((freed, left))
}
