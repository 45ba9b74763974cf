//! Where the files of each package come from, and where they lie in an action.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest as _, Sha256};

use super::metadata::Package;
use super::{Reads, Result};
use tenon_syntax::Diagnostic;

/// The folder below `src` in which an action finds the workspace.
pub const WORKSPACE_FOLDER: &str = "workspace";
/// A command names the top of the workspace so. The rules' script puts the real or the staged one in its place.
pub const CHECKOUT: &str = "@CHECKOUT@";

/// What the lockfile calls the public registry, whichever mirror stands in for it.
const CRATES_IO: &str = "registry+https://github.com/rust-lang/crates.io-index";

/// The files of a repository.
#[derive(Clone, Serialize, Deserialize)]
pub enum Source {
    /// A `.crate` file that Cargo has downloaded.
    Archive(Archive),
    /// A git checkout of Cargo's, a vendored package, or a path outside the workspace.
    Folder(PathBuf),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Archive {
    pub file: PathBuf,
    /// The folder that it holds.
    name: String,
    /// Known only for the public registry.
    pub url: Option<String>,
    git_id: String,
    sha256: String,
}

impl Source {
    pub fn into_folder(self) -> Option<PathBuf> {
        if let Source::Folder(folder) = self { Some(folder) } else { None }
    }
}

impl Archive {
    /// The `"repository"` of a `repos.json`.
    pub fn describe(&self) -> Value {
        serde_json::json!({
            "type": "archive",
            "fetch": self.url.clone().unwrap_or_else(|| format!("file://{}", self.file.display())),
            "distfile": format!("{}.crate", self.name),
            "content": self.git_id,
            "sha256": self.sha256,
            "subdir": self.name,
        })
    }
}

pub struct Origin {
    /// `None` for a package in the folder of the workspace.
    pub source: Option<Source>,
    /// The folder below `src` that the source is staged in. It also names the source's repository.
    pub folder: String,
    /// The path of the package within the source.
    pub path: String,
}

/// `path` as it is named from `base`, if it lies in there.
pub fn inside(base: &Path, path: &Path) -> Option<String> {
    let plain = |path: &Path| Some(PathBuf::from(&*tenon_base::path::normalise(path.to_str()?)));
    Some(plain(path)?.strip_prefix(plain(base)?).ok()?.to_str()?.to_owned())
}

impl Origin {
    pub fn of(package: &Package, top: &Path, lockfile: &Value, reads: &mut Reads) -> Result<Origin> {
        let (folder, own) = (format!("{}-{}", package.name, package.version), package.folder());
        if let Some(path) = inside(top, own).filter(|_| package.is_local()) {
            return Ok(Origin { source: None, folder: WORKSPACE_FOLDER.to_owned(), path });
        }
        // If the file or the folder goes, Cargo has to be asked again, so that it downloads and unpacks it.
        if let Some(file) = archive_of(own).filter(|file| reads.exists(file)) {
            reads.exists(&package.manifest_path);
            return Ok(Origin { source: Some(checked(package, file, lockfile)?), folder, path: String::new() });
        }
        reads.read(&package.manifest_path);
        // A package from git may read any file of its commit. Cargo marks the top of a checkout.
        let is_from_git = package.source.as_ref().is_some_and(|source| source.starts_with("git+"));
        let checkout = own.ancestors().find(|above| is_from_git && above.join(".cargo-ok").exists());
        let root = checkout.unwrap_or(own);
        let path = inside(root, own).unwrap_or_default();
        Ok(Origin { source: Some(Source::Folder(root.to_owned())), folder, path })
    }
}

/// Cargo unpacks `registry/cache/INDEX/NAME.crate` into `registry/src/INDEX/NAME`.
fn archive_of(unpacked: &Path) -> Option<PathBuf> {
    let index = unpacked.parent()?;
    let registry = index.parent().filter(|folder| folder.ends_with("registry/src"))?.parent()?;
    let name = format!("{}.crate", unpacked.file_name()?.to_str()?);
    Some(registry.join("cache").join(index.file_name()?).join(name))
}

fn checked(package: &Package, file: PathBuf, lockfile: &Value) -> Result<Source> {
    let content = std::fs::read(&file);
    let content = content.map_err(|cause| Diagnostic::error(format!("cannot read {}: {cause}", file.display())))?;
    let sha256: String = Sha256::digest(&content).iter().map(|byte| format!("{byte:02x}")).collect();
    let is_package = |entry: &&Value| {
        entry["name"] == *package.name
            && entry["version"] == *package.version
            && entry["source"].as_str() == package.source.as_deref()
    };
    let entry = lockfile["package"].as_array().into_iter().flatten().find(is_package);
    // The first version of the lockfile keeps the checksums in a table of their own.
    let old_key =
        format!("checksum {} {} ({})", package.name, package.version, package.source.as_deref().unwrap_or(""));
    let locked = entry.and_then(|entry| entry["checksum"].as_str()).or(lockfile["metadata"][old_key].as_str());
    if let Some(locked) = locked.filter(|locked| *locked != sha256) {
        return Err(Diagnostic::error(format!("the checksum of {} differs from that in Cargo.lock", file.display()))
            .note(format!("it is {sha256}, and Cargo.lock has {locked}"))
            .help("remove the file, so that Cargo downloads it again".to_owned()));
    }
    let name = format!("{}-{}", package.name, package.version);
    let is_public = package.source.as_deref().is_some_and(|source| source == CRATES_IO);
    let url = is_public.then(|| format!("https://static.crates.io/crates/{}/{name}.crate", package.name));
    let git_id = tenon_repo::git_blob_ids(&content).swap_remove(0);
    Ok(Source::Archive(Archive { file, name, url, git_id, sha256 }))
}
