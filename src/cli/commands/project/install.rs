//! `tenon install` in a CMake or Meson project.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::make;
use crate::build::input::absolute;
use crate::build::{Error, Result};
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::project::Found;
use crate::cli::term::log;
use tenon_base::text::counted;
use tenon_store::IoContext;
use tenon_store::install::{create_file, replace_link};

/// Without labels, runs the project's install rules. With labels, copies the files of those targets.
pub fn install(mut found: Found, exec: &ExecArgs, words: &[String], destination: &Path) -> Result<()> {
    let destination = absolute(destination).cannot("resolve", destination)?;
    // Installed files may hold the prefix, as those for pkg-config do, so it is a part of the configuration.
    found.options.prefix = words.is_empty().then(|| destination.clone());
    found.build(
        exec,
        |_| {},
        |project, course| {
            let mut configured = project.open(course)?;
            let (targets, chosen) = make(&mut configured, course, words)?;
            fs::create_dir_all(&destination).cannot("create", &destination)?;
            let mut count = 0;
            if words.is_empty() {
                // A rule may name an absolute path, such as one in /etc, which the user has not asked to have changed.
                let staging = tempfile::tempdir_in(&project.folder).cannot("create a folder in", &project.folder)?;
                configured.install(course, staging.path())?;
                count = move_out(staging.path(), &destination)?;
            }
            for file in chosen.iter().filter(|_| !words.is_empty()).flat_map(|at| &targets[*at].files) {
                let from = project.folder.join(file);
                copy(&from.canonicalize().cannot("read", &from)?, &destination.join(tenon_base::path::basename(file)))?;
                count += 1;
            }
            log::info(&format!("Installed {} in {}", counted(count, "file"), destination.display()));
            Ok(())
        },
    )
}

/// Copies what was installed for `destination` below `staging`, and counts the files.
fn move_out(staging: &Path, destination: &Path) -> Result<usize> {
    let mut count = 0;
    for entry in walkdir::WalkDir::new(staging).sort_by_file_name() {
        let entry = entry.map_err(|cause| Error::environment(format!("cannot read what was installed: {cause}")))?;
        let path = Path::new("/").join(entry.path().strip_prefix(staging).unwrap_or(entry.path()));
        match (path.starts_with(destination), entry.file_type().is_dir()) {
            (true, true) => fs::create_dir_all(&path).cannot("create", &path)?,
            (true, false) => {
                copy(entry.path(), &path)?;
                count += 1;
            }
            (false, true) => {}
            (false, false) => {
                log::warn(&format!("{} is not installed, as it lies outside {}", path.display(), destination.display()))
            }
        }
    }
    Ok(count)
}

/// Copies a file with its mode, or a symlink, in one step.
fn copy(from: &Path, to: &Path) -> tenon_store::Result<()> {
    if from.is_symlink() {
        return replace_link(&fs::read_link(from).cannot("read", from)?, to);
    }
    let mode = from.metadata().cannot("read", from)?.permissions().mode();
    create_file(to, mode, |file| {
        std::io::copy(&mut File::open(from).cannot("read", from)?, file).map(drop).cannot("write", to)
    })
}
