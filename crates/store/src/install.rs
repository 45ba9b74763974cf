//! Copying objects out to the user's folders.
//!
//! A file is written without a name, verified, and only then given its place. So a symlink or hard link in the way is
//! replaced and never written through, a failure leaves the old file as it was, and a kill leaves no part of a file.
//! A user's symlink to a folder is that folder: it is entered, and stays.

pub mod kept;
mod obstacles;

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::rc::Rc;
use std::sync::LazyLock;

use foldhash::HashMap;
use rayon::prelude::*;
use rustix::fs::{AtFlags, CWD, Mode, OFlags};

use crate::{Blobs, Digest, Error, IoContext, Kind, Object, Result, Tree};
use tenon_base::path;

/// Trees share their parts, so a small one can stand for more entries than any disk holds.
const MAX_ENTRIES: usize = 1 << 22;

/// Writes a stage of normal paths below `folder`, which may itself be a symlink. What else is there stays.
/// As in justbuild, an empty folder of a tree is left out; `passages` are made in any case.
pub fn install_stage(stage: &[(&str, Object)], passages: &[&str], folder: &Path, blobs: &dyn Blobs) -> Result<()> {
    write_stage(stage, passages, folder, Owner::User, blobs)
}

/// Writes a stage into a folder of tenon's own. A file or symlink that is in the place of a folder is removed.
pub fn overwrite_stage(stage: &[(&str, Object)], folder: &Path, blobs: &dyn Blobs) -> Result<()> {
    write_stage(stage, &[], folder, Owner::Tenon, blobs)
}

/// Whose things a destination holds.
#[derive(Clone, Copy, PartialEq)]
enum Owner {
    User,
    Tenon,
}

fn write_stage(
    stage: &[(&str, Object)],
    passages: &[&str],
    folder: &Path,
    owner: Owner,
    blobs: &dyn Blobs,
) -> Result<()> {
    fs::create_dir_all(folder).cannot("create", folder)?;
    let mut listing = Listing { blobs, trees: HashMap::default(), files: Vec::new(), visited: 0 };
    for (path, object) in stage {
        if *path == "." && !object.is_tree() {
            let message = format!("a file cannot be installed as the folder {} itself", folder.display());
            return Err(Error::Refused(message));
        }
        listing.add(object, (*path).to_owned())?;
    }
    let mut files = listing.files;
    // Where a tree at `.` and another entry have the same path, the entry counts.
    files.reverse();
    files.sort_by(|a, b| a.0.cmp(&b.0));
    files.dedup_by(|a, b| a.0 == b.0);
    let (mut seen, mut folders) = (foldhash::HashSet::default(), Vec::new());
    for path in passages.iter().copied().chain(files.iter().map(|file| path::parent(&file.0))) {
        let ends = path.match_indices('/').map(|(end, _)| end).chain([path.len()]);
        folders.extend(ends.map(|end| &path[..end]).filter(|inner| !inner.is_empty() && seen.insert(*inner)));
    }
    if owner == Owner::User {
        obstacles::check(folder, &folders, &files)?;
    }
    folders.iter().try_for_each(|inner| make_folder(&folder.join(inner), owner))?;
    files.par_iter().try_for_each(|(path, object)| write_file(object, &folder.join(path), blobs))
}

/// Writes one object at `path`.
pub fn install_object(object: &Object, path: &Path, blobs: &dyn Blobs) -> Result<()> {
    if object.is_tree() {
        return install_stage(&[(".", *object)], &[], path, blobs);
    }
    path.parent().map_or(Ok(()), |folder| fs::create_dir_all(folder).cannot("create", folder))?;
    obstacles::check_file(path, object, 0)?;
    write_file(object, path, blobs)
}

struct Listing<'a> {
    blobs: &'a dyn Blobs,
    trees: HashMap<Object, Rc<Tree>>,
    files: Vec<(String, Object)>,
    visited: usize,
}

impl Listing<'_> {
    /// Adds the files and symlinks of `object`, which is at `path`.
    fn add(&mut self, object: &Object, path: String) -> Result<()> {
        if path.len() >= libc::PATH_MAX as usize {
            return Err(rustix::io::Errno::NAMETOOLONG).cannot("install", &*tenon_base::text::shorten(&path, 200));
        }
        self.visited += 1;
        if self.visited > MAX_ENTRIES {
            return Err(Error::Refused(format!("what is to be installed exceeds the limit of {MAX_ENTRIES} entries")));
        }
        if !object.is_tree() {
            self.files.push((path, *object));
            return Ok(());
        }
        let tree = self.trees.get(object).cloned().map_or_else(|| self.blobs.tree(object).map(Rc::new), Ok)?;
        self.trees.insert(*object, tree.clone());
        let below = |name: &String| if path == "." { name.clone() } else { format!("{path}/{name}") };
        tree.entries().iter().try_for_each(|(name, inner)| self.add(inner, below(name)))
    }
}

fn make_folder(path: &Path, owner: Owner) -> Result<()> {
    match fs::symlink_metadata(path) {
        Ok(found) if found.is_dir() => return Ok(()),
        Ok(_) if owner == Owner::Tenon => fs::remove_file(path).cannot("replace", path)?,
        _ => {}
    }
    // Another install into the same folder may have been quicker.
    fs::create_dir(path).or_else(|error| if path.is_dir() { Ok(()) } else { Err(error) }).cannot("create", path)
}

fn write_file(object: &Object, path: &Path, blobs: &dyn Blobs) -> Result<()> {
    if object.kind() == Kind::Symlink {
        return replace_link(OsStr::from_bytes(&blobs.read(object)?).as_ref(), path);
    }
    let mode = if object.kind() == Kind::Executable { 0o777 } else { 0o666 };
    create_file(path, mode & !blobs.withheld_permissions(object), |file| blobs.copy(object, file, path))
}

/// Puts a symlink to `target` at `path`, in one step.
pub fn replace_link(target: &Path, path: &Path) -> Result<()> {
    place(path, |at| std::os::unix::fs::symlink(target, at))
}

/// Puts a file with the content of `object` at `path`, in one step. It has exactly `mode`, whatever the umask.
pub fn replace_file(object: &Object, path: &Path, mode: u32, blobs: &dyn Blobs) -> Result<()> {
    create_file(path, 0o600, |file| {
        blobs.copy(object, file, path)?;
        file.set_permissions(Permissions::from_mode(mode)).cannot("write", path)
    })
}

/// Has `fill` write a new file, which is then given the name `path`.
pub fn create_file(path: &Path, mode: u32, fill: impl Fn(&mut File) -> Result<()>) -> Result<()> {
    static HAS_PROC: LazyLock<bool> = LazyLock::new(|| Path::new("/proc/self/fd").exists());
    let folder = path.parent().unwrap_or(Path::new("."));
    let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
    let open = || rustix::fs::open(folder, flags, Mode::from_raw_mode(mode)).ok().filter(|_| *HAS_PROC);
    if let Some(mut file) = open().map(File::from) {
        fill(&mut file)?;
        let nameless = format!("/proc/self/fd/{}", file.as_raw_fd());
        // It can be named only once, and if another install took that name away, it has to be written again.
        if place(path, |at| Ok(rustix::fs::linkat(CWD, &nameless, CWD, at, AtFlags::SYMLINK_FOLLOW)?)).is_ok() {
            return Ok(());
        }
    }
    // Some file systems have no files without a name. Any other failure above comes again here.
    let mut builder = tempfile::Builder::new();
    builder.prefix(".tenon-").permissions(Permissions::from_mode(mode));
    let mut file = builder.tempfile_in(folder).cannot("create", path)?;
    fill(file.as_file_mut())?;
    remove_empty_folder(path)?;
    file.into_temp_path().persist(path).map_err(|failure| failure.error).cannot("write", path)
}

/// Has `create` make the entry at `path`; or, if something is there, beside it, to replace that in one step.
/// The name beside it is always the same, so that what a kill leaves there goes with the next install.
fn place(path: &Path, create: impl Fn(&Path) -> io::Result<()>) -> Result<()> {
    use io::ErrorKind::{AlreadyExists, NotFound};
    match create(path) {
        Err(error) if error.kind() == AlreadyExists => remove_empty_folder(path)?,
        other => return other.cannot("write", path),
    }
    let name = Digest::of(path.file_name().unwrap_or_default().as_bytes()).to_string();
    let beside = path.with_file_name(format!(".tenon-{}", &name[..16]));
    let replace = || {
        create(&beside).inspect_err(|_| _ = fs::remove_file(&beside))?;
        rename_over(&beside, path)
    };
    // These two come of such a leftover, or of another install of the same path.
    let raced =
        |result: &io::Result<()>| matches!(result, Err(error) if matches!(error.kind(), AlreadyExists | NotFound));
    (0..8).map(|_| replace()).find(|result| !raced(result)).unwrap_or_else(replace).cannot("write", path)
}

/// Renames `from` to `to` in one step. If a large file replaces another, ext4 would first write it to disk, which takes
/// as long as copying it. So those two are exchanged, where the file system can do that.
pub(crate) fn rename_over(from: &Path, to: &Path) -> io::Result<()> {
    const LARGE: u64 = 1 << 20;
    let is_large = fs::symlink_metadata(to).is_ok_and(|old| old.is_file() && old.len() >= LARGE);
    if is_large && rustix::fs::renameat_with(CWD, from, CWD, to, rustix::fs::RenameFlags::EXCHANGE).is_ok() {
        return fs::remove_file(from);
    }
    fs::rename(from, to)
}

/// A folder in the way gives way only if it is empty: what it holds may be the user's.
fn remove_empty_folder(path: &Path) -> Result<()> {
    if fs::symlink_metadata(path).is_ok_and(|found| found.is_dir()) {
        fs::remove_dir(path).cannot("put a file in place of the folder", path)?;
    }
    Ok(())
}
