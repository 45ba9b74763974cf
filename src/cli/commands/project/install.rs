//! `tenon install` in a CMake or Meson project.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::make;
use crate::build::input::absolute;
use crate::build::project::Configured;
use crate::build::{Course, Result};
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
            if words.is_empty() {
                return run_rules(&configured, course, &destination);
            }
            fs::create_dir_all(&destination).cannot("create", &destination)?;
            let files = Vec::from_iter(chosen.iter().flat_map(|at| &targets[*at].files));
            for file in &files {
                let from = project.folder.join(file);
                copy(&from.canonicalize().cannot("read", &from)?, &destination.join(tenon_base::path::basename(file)))?;
            }
            log::info(&format!("Installed {} in {}", counted(files.len(), "file"), destination.display()));
            Ok(())
        },
    )
}

/// Has the project's tool install to the prefix `destination`, below the caller's `DESTDIR` if there is one.
fn run_rules(configured: &Configured, course: &mut Course, destination: &Path) -> Result<()> {
    if let Some(staging) = std::env::var_os("DESTDIR").filter(|folder| !folder.is_empty()) {
        let staging = absolute(staging.as_ref()).cannot("resolve", "DESTDIR")?;
        configured.install(course, Some(&staging))?;
        log::info(&format!("Installed in {}", below(&staging, destination).display()));
        return Ok(());
    }
    if configured.installs_outside(destination) {
        install_only_inside(configured, course, destination)?;
    } else {
        configured.install(course, None)?;
    }
    log::info(&format!("Installed in {}", destination.display()));
    Ok(())
}

/// A rule may name an absolute path, such as one in /etc, which the user has not asked to have changed. So the tool gets
/// a `DESTDIR` in which only the way to the `destination` leads to the real place.
fn install_only_inside(configured: &Configured, course: &mut Course, destination: &Path) -> Result<()> {
    let scratch = tempfile::tempdir().cannot("create", "a temporary folder")?;
    let staging = scratch.path().join("root");
    let link = PathBuf::from_iter(below(&staging, destination).components());
    for folder in [destination].into_iter().chain(link.parent()) {
        fs::create_dir_all(folder).cannot("create", folder)?;
    }
    replace_link(destination, &link)?;
    configured.install(course, Some(&staging))?;
    let entries = walkdir::WalkDir::new(&staging).follow_root_links(false).sort_by_file_name().into_iter().flatten();
    for entry in entries.filter(|entry| !entry.file_type().is_dir() && entry.path() != link) {
        let path = Path::new("/").join(entry.path().strip_prefix(&staging).unwrap_or(entry.path()));
        log::warn(&format!("{} is not installed, as it lies outside {}", path.display(), destination.display()));
    }
    Ok(())
}

fn below(staging: &Path, destination: &Path) -> PathBuf {
    staging.join(destination.strip_prefix("/").unwrap_or(destination))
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
