//! Programs that a folder on `PATH` has only symlinks to, as a virtual environment has to its interpreter.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use tenon_store::{Digest, Hasher};

/// Every action sees these.
const ALWAYS_SHOWN: [&str; 3] = ["/usr", "/opt", "/nix/store"];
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
            let is_shown = real.starts_with(folder) || ALWAYS_SHOWN.iter().any(|shown| real.starts_with(shown));
            if !is_shown && fs::metadata(&real).is_ok_and(|file| file.is_file() && file.mode() & 0o111 != 0) {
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
