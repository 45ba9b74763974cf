//! Finding a program by its name.

use std::ffi::OsStr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// The folders of the system's programs, as a value of `PATH`.
pub const SYSTEM_PATH: &str = "/usr/local/bin:/usr/bin:/bin";

/// Whether `folder` is one of [`SYSTEM_PATH`].
pub fn is_system_folder(folder: &str) -> bool {
    SYSTEM_PATH.split(':').any(|own| own == folder)
}

/// The file that a shell would start for `name`, where `folders` is the value of `PATH`.
pub fn find(name: impl AsRef<Path>, folders: impl AsRef<OsStr>) -> Option<PathBuf> {
    let can_run = |path: &PathBuf| path.metadata().is_ok_and(|it| it.is_file() && it.permissions().mode() & 0o111 != 0);
    std::env::split_paths(&folders).map(|folder| folder.join(&name)).find(can_run)
}

/// Whether the `PATH` of these `folders` has a program `name` that the system lacks, or has another of.
pub fn is_own(name: impl AsRef<Path>, folders: &str) -> bool {
    let real = |folders| find(&name, folders)?.canonicalize().ok();
    real(folders).is_some_and(|own| Some(own) != real(SYSTEM_PATH))
}

/// The last name of `path`, if it is that of a shared library, as `libz.so.1` is and `notes.sorted` is not.
pub fn library_name(path: &Path) -> Option<&OsStr> {
    let ends_word = |rest: &[u8]| rest.first().is_none_or(|next| !next.is_ascii_alphabetic());
    let name = path.file_name()?;
    let bytes = name.as_encoded_bytes();
    (0..bytes.len()).any(|at| bytes[at..].strip_prefix(b".so").is_some_and(ends_word)).then_some(name)
}
