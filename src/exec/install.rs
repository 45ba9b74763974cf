//! Copying objects out to the user's folders.
//!
//! A file is written beside its place, verified, and renamed there, so that a symlink or hard link in the way is
//! replaced and never written through, and a failure leaves the old file as it was.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rayon::prelude::*;

use crate::base::path;
use crate::store::{Blobs, Error, IoContext, Kind, Object, Result};

/// Writes a stage of normal paths below `folder`, which may itself be a symlink. What else is there stays.
/// As in justbuild, an empty folder of a tree is left out; `passages` are made in any case.
pub fn install_stage(stage: &[(&str, Object)], passages: &[&str], folder: &Path, blobs: &dyn Blobs) -> Result<()> {
    fs::create_dir_all(folder).cannot("create", folder)?;
    let mut files = Vec::new();
    for (path, object) in stage {
        if *path == "." && !object.is_tree() {
            let message = format!("a file cannot be installed as the folder {} itself", folder.display());
            return Err(Error::Refused(message));
        }
        unfold(object, (*path).to_owned(), blobs, &mut files)?;
    }
    // Where a tree at `.` and another entry have the same path, the entry counts.
    files.reverse();
    files.sort_by(|a, b| a.0.cmp(&b.0));
    files.dedup_by(|a, b| a.0 == b.0);
    let mut made = foldhash::HashSet::default();
    for path in passages.iter().copied().chain(files.iter().map(|file| path::parent(&file.0))) {
        let ends = path.match_indices('/').map(|(end, _)| end).chain([path.len()]);
        for inner in ends.map(|end| &path[..end]).filter(|inner| !inner.is_empty() && made.insert(*inner)) {
            make_folder(&folder.join(inner))?;
        }
    }
    files.par_iter().try_for_each(|(path, object)| write_file(object, &folder.join(path), blobs))
}

/// Writes one object at `path`.
pub fn install_object(object: &Object, path: &Path, blobs: &dyn Blobs) -> Result<()> {
    if object.is_tree() {
        return install_stage(&[(".", *object)], &[], path, blobs);
    }
    path.parent().map_or(Ok(()), |folder| fs::create_dir_all(folder).cannot("create", folder))?;
    write_file(object, path, blobs)
}

/// Lists the files and symlinks of `object`, which is at `path`.
fn unfold(object: &Object, path: String, blobs: &dyn Blobs, files: &mut Vec<(String, Object)>) -> Result<()> {
    if !object.is_tree() {
        files.push((path, *object));
        return Ok(());
    }
    blobs
        .tree(object)?
        .entries()
        .iter()
        .try_for_each(|(name, inner)| unfold(inner, path::join(&path, name), blobs, files))
}

fn make_folder(path: &Path) -> Result<()> {
    match fs::symlink_metadata(path) {
        Ok(found) if found.is_dir() => return Ok(()),
        Ok(_) => fs::remove_file(path).cannot("replace", path)?,
        Err(_) => {}
    }
    // Another install into the same folder may have been quicker.
    fs::create_dir(path).or_else(|error| if path.is_dir() { Ok(()) } else { Err(error) }).cannot("create", path)
}

fn write_file(object: &Object, path: &Path, blobs: &dyn Blobs) -> Result<()> {
    let folder = path.parent().unwrap_or(Path::new("."));
    let mut builder = tempfile::Builder::new();
    builder.prefix(".tenon-");
    let temporary = if object.kind() == Kind::Symlink {
        let target = blobs.read(object)?;
        builder
            .make_in(folder, |link| std::os::unix::fs::symlink(OsStr::from_bytes(&target), link))
            .cannot("create", path)?
            .into_temp_path()
    } else {
        let mode = if object.kind() == Kind::Executable { 0o777 } else { 0o666 };
        let mut file = builder.permissions(Permissions::from_mode(mode)).tempfile_in(folder).cannot("create", path)?;
        blobs.copy(object, file.as_file_mut(), path)?;
        file.into_temp_path()
    };
    // A folder in the way gives way only if it is empty: what it holds may be the user's.
    if fs::symlink_metadata(path).is_ok_and(|found| found.is_dir()) {
        fs::remove_dir(path).cannot("put a file in place of the folder", path)?;
    }
    temporary.persist(path).map_err(|failure| failure.error).cannot("write", path)
}
