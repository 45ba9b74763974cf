//! Rewriting a file that the user owns.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

/// The file that `path` leads to, which need not exist.
fn real(path: &Path) -> io::Result<PathBuf> {
    match path.canonicalize() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => match path.read_link() {
            Ok(target) => real(&path.with_file_name("").join(target)),
            Err(_) => std::path::absolute(path),
        },
        other => other,
    }
}

/// Waits until no other tenon is editing `path`, and keeps the others waiting while the result lives.
///
/// The lock is on the folder, since the file itself is replaced. Where there are no locks, [`replace`] still notices
/// another's change.
pub fn lock(path: &Path) -> Option<File> {
    let folder = File::open(real(path).ok()?.parent()?).ok()?;
    folder.lock().ok().map(|()| folder)
}

/// Gives the file `path` the content `text`, unless it no longer holds `old`. `None` stands for no file.
///
/// This is done by rename, so that a full disk or a kill leaves the file as it was. Its mode stays, and so does a
/// symlink to it.
pub fn replace(path: &Path, old: Option<&[u8]>, text: &str) -> io::Result<()> {
    let real = real(path)?;
    let mode = Permissions::from_mode(if old.is_some() { 0o600 } else { 0o666 });
    let mut new = tempfile::Builder::new().prefix(".tenon-").permissions(mode).tempfile_in(real.with_file_name(""))?;
    new.write_all(text.as_bytes())?;
    let Some(old) = old else { return new.persist_noclobber(real).map(drop).map_err(|failed| failed.error) };
    // Renaming would replace even a file that may not be written.
    let found = File::options().append(true).open(&real)?.metadata()?;
    // Only root may give a file away; for anyone else it becomes theirs, as with an editor.
    let _ = fchown(new.as_file(), Some(found.uid()), Some(found.gid()));
    new.as_file().set_permissions(found.permissions())?;
    // The file may have been reached by two names, and have the new text already.
    if ![old, text.as_bytes()].contains(&&*std::fs::read(&real)?) {
        return Err(io::Error::other("another program has changed it meanwhile"));
    }
    new.persist(real).map(drop).map_err(|failed| failed.error)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_a_mode_and_the_edit_of_another_program_are_kept() {
        let folder = tempfile::tempdir().unwrap();
        let (link, file) = (folder.path().join("link"), folder.path().join("file"));
        std::os::unix::fs::symlink("file", &link).unwrap();
        replace(&link, None, "one").unwrap();
        std::fs::set_permissions(&file, Permissions::from_mode(0o666)).unwrap();
        replace(&link, Some(b"one"), "two").unwrap();
        assert!(replace(&link, Some(b"one"), "three").is_err() && replace(&link, None, "three").is_err());
        assert_eq!(std::fs::read(&file).unwrap(), b"two");
        assert_eq!(file.metadata().unwrap().mode() & 0o777, 0o666);
    }
}
