//! The part of `tenon fmt` that has rustfmt lay out the packages of a Cargo workspace.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::build::{Error, ErrorKind, Result};
use tenon_import::cargo::workspace_top;

/// Formats the package in `folder`, or all members if that is the top of the workspace. Gives the real paths of the
/// files that have changed or, if it is only to `check`, that would.
pub fn format(folder: &Path, check: bool) -> Result<BTreeSet<PathBuf>> {
    let is_top = folder.canonicalize().is_ok_and(|real| workspace_top(&real) == Some(real));
    // Cargo knows the edition of each package and the root of each crate.
    let mut command = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()));
    command
        .arg("fmt")
        .args(is_top.then_some("--all"))
        .args(["--", "--files-with-diff"])
        .args(check.then_some("--check"));
    let output = command.current_dir(folder).stdin(Stdio::null()).output();
    let output = output.map_err(|cause| Error::environment(format!("cannot run cargo fmt: {cause}")))?;
    let complaints = String::from_utf8_lossy(&output.stderr);
    let changed = BTreeSet::from_iter(String::from_utf8_lossy(&output.stdout).lines().map(PathBuf::from));
    let has_error = complaints.lines().any(|line| line.to_lowercase().starts_with("error"));
    if !output.status.success() && (has_error || changed.is_empty()) {
        return Err(Error::new(ErrorKind::Analysis, format!("cargo fmt failed:\n{}", complaints.trim_end())));
    }
    Ok(changed)
}
