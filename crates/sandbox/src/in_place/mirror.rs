//! Serving code that names Cargo's own `target` folder, as a test does that starts `target/debug/app`.
//!
//! tenon builds elsewhere, so such code would find nothing, or what Cargo built long ago. The tracer stops each call
//! before it is made, and so can bring just that path up to date. All else in the folder is left alone.

use std::fs::{self, File};
use std::path::{Component, Path, PathBuf};

use super::Layout;
use tenon_action::job::BUILT;
use tenon_store::install::create_file;
use tenon_store::{IoContext, Result};

/// Cargo goes by the times of what lies in these folders, whereas it puts its other files in place anew in each build.
const KEPT_BY_CARGO: [&str; 4] = ["deps", "build", "incremental", ".fingerprint"];

fn without_dots(path: &Path) -> PathBuf {
    let mut plain = PathBuf::new();
    for part in path.components() {
        if part == Component::ParentDir { _ = plain.pop() } else { plain.push(part) }
    }
    plain
}

/// A path in Cargo's folder, and the one in the build folder that stands for it.
pub struct Mirror {
    pub of_cargo: PathBuf,
    pub own: PathBuf,
}

impl Mirror {
    /// Gives `None` unless the absolute `path` lies in Cargo's folder.
    pub fn of(layout: &Layout, path: &Path) -> Option<Mirror> {
        let folder = layout.cargos_folder.as_ref()?;
        let of_cargo = Some(path).filter(|path| !path.starts_with(&layout.path)).map(without_dots)?;
        let rest = of_cargo.strip_prefix(folder).ok().filter(|rest| *rest != "")?;
        let is_kept = rest.iter().any(|name| KEPT_BY_CARGO.iter().any(|kept| name == *kept));
        (!is_kept).then(|| layout.path.join(BUILT).join(rest)).map(|own| Mirror { of_cargo, own })
    }

    /// Makes those folders on the way that the build folder has, and copies the file if there is one.
    pub fn update(&self) -> Result<()> {
        let Mirror { of_cargo, own } = self;
        if let Some((folder, _)) = of_cargo.ancestors().zip(own.ancestors()).find(|(_, own)| own.is_dir()) {
            fs::create_dir_all(folder).cannot("create", folder)?;
        }
        let Some(file) = own.metadata().ok().filter(fs::Metadata::is_file) else { return Ok(()) };
        let time = file.modified().cannot("read", own)?;
        if of_cargo.metadata().is_ok_and(|copy| copy.len() == file.len() && copy.modified().ok() == Some(time)) {
            return Ok(());
        }
        create_file(of_cargo, std::os::unix::fs::MetadataExt::mode(&file), |copy| {
            let copied = std::io::copy(&mut File::open(own).cannot("read", own)?, copy);
            copied.and_then(|_| copy.set_modified(time)).cannot("write", of_cargo)
        })?;
        crate::connection::await_starts();
        Ok(())
    }
}
