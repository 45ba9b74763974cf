//! Programs that a folder on `PATH` has only symlinks to, as a virtual environment has to its interpreter.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::names::{TOOLCHAIN, is_of_system, picks};
use tenon_store::{Digest, Hasher};

/// Nearly every `PATH` names these, so following their links would tie most results to one machine.
const SYSTEM_FOLDERS: [&str; 3] = ["/usr", "/bin", "/sbin"];

/// The symlinks of one folder that lead to programs which an action might not see otherwise.
#[derive(Clone, Debug)]
pub struct LinkedPrograms {
    /// A real path.
    pub folder: PathBuf,
    pub links: Vec<PathBuf>,
    /// The real paths that the links lead to.
    pub programs: BTreeSet<PathBuf>,
}

/// Whether an action that has `folder` on its `PATH` sees the real path `program` without any link.
fn is_shown_anyway(program: &Path, folder: &Path) -> bool {
    let sibling = folder.parent().and_then(|toolchain| program.strip_prefix(toolchain).ok()?.iter().next());
    program.starts_with(folder)
        || sibling.is_some_and(|name| picks(TOOLCHAIN, name.as_bytes()))
        || is_of_system(program)
}

impl LinkedPrograms {
    /// Whether the links in the real path `folder` are followed at all.
    pub fn are_followed_in(folder: &Path) -> bool {
        folder != Path::new("/") && !SYSTEM_FOLDERS.iter().any(|system| folder.starts_with(system))
    }

    pub fn of(folder: &Path) -> LinkedPrograms {
        let mut found = LinkedPrograms { folder: folder.to_owned(), links: Vec::new(), programs: BTreeSet::new() };
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        for entry in entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_symlink())) {
            let Ok(real) = fs::canonicalize(entry.path()) else { continue };
            if !is_shown_anyway(&real, folder)
                && fs::metadata(&real).is_ok_and(|file| file.is_file() && file.mode() & 0o111 != 0)
            {
                found.links.push(entry.path());
                found.programs.insert(real);
            }
        }
        found
    }

    pub fn digest(&self) -> Digest {
        let mut hasher = Hasher::new("linked programs 1");
        for program in &self.programs {
            hasher.bytes(program.as_os_str().as_bytes());
        }
        hasher.finish()
    }
}
