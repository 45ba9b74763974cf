//! The imports of Justlang that is read by its path, as `fmt` and `eval` do, and not as a part of a repository.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use tenon_base::leak;
use tenon_expr::justlang::{Importer, Location};
use tenon_syntax::Diagnostic;
use tenon_syntax::justlang::{self, Module};

pub struct FolderImports {
    /// The nearest folder above the file that is marked as a workspace, or else the working folder or the file's own.
    root: PathBuf,
    /// The file, from `root`.
    pub path: String,
}

impl FolderImports {
    /// For the file at `file`, which need not exist.
    pub fn around(file: &Path) -> FolderImports {
        let here = std::env::current_dir().unwrap_or_default();
        let file = here.join(file);
        let folder = file.parent().and_then(|folder| folder.canonicalize().ok()).unwrap_or_default();
        let is_marked = |folder: &&Path| ["ROOT", "WORKSPACE", ".git"].iter().any(|mark| folder.join(mark).exists());
        let root =
            folder.ancestors().find(is_marked).unwrap_or(if folder.starts_with(&here) { &here } else { &folder });
        let path = folder.strip_prefix(root).unwrap_or(&folder).join(file.file_name().unwrap_or_default());
        FolderImports { root: root.to_owned(), path: path.to_string_lossy().into_owned() }
    }
}

impl Importer for FolderImports {
    fn module(&self, Location { repository, path, .. }: Location) -> Result<Option<&'static Module>, Diagnostic> {
        if !repository.is_empty() {
            return Err(Diagnostic::error("a file that is read by its path cannot import from another repository"));
        }
        let file = self.root.join(&*path);
        // Reading a pipe or a device might never end.
        let bytes = match std::fs::metadata(&file).and_then(|it| it.is_file().then(|| std::fs::read(&file)).transpose())
        {
            Ok(Some(bytes)) => bytes,
            Ok(None) => return Ok(None),
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(None),
            Err(error) => return Err(Diagnostic::error(format!("cannot read {}: {error}", file.display()))),
        };
        Ok(Some(leak(justlang::parse(tenon_syntax::decode(path.to_string(), bytes)?)?)))
    }
}
