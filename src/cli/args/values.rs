//! Reading the values that options and their defaults have.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::build::{ConfigSource, Error, Result, input};
use crate::cli::events::Terminal;
use tenon_base::text::{nearest, quoted};
use tenon_repo::{Dialect, MARKERS};
use tenon_syntax::Json;

pub fn job_count(text: &str) -> std::result::Result<usize, String> {
    const MOST: usize = 4096;
    text.parse().ok().filter(|count| (1..=MOST).contains(count)).ok_or(format!("it must be from 1 to {MOST}"))
}

pub fn seconds(text: &str) -> std::result::Result<Duration, String> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.filter(|duration| !duration.is_zero()).ok_or("it must be a positive number of seconds".to_owned())
}

/// The dialect that the name under which the program was started chooses.
pub fn dialect() -> Dialect {
    let program = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    if program.ends_with("just") { Dialect::Justbuild } else { Dialect::Tenon }
}

/// The working folder, or the nearest one above it, that is marked as a workspace or is the top of one of Cargo.
pub fn marked_folder() -> Option<PathBuf> {
    let marked = |folder: &&Path| MARKERS.iter().any(|marker| folder.join(marker).exists());
    let folder = std::env::current_dir().ok()?;
    super::cargo::top(&folder, folder.ancestors().find(marked).map(Path::to_owned))
}

/// The error for a path on the command line that leads nowhere.
pub fn missing_file(path: &Path) -> Error {
    let first_missing = path.ancestors().take_while(|part| !Path::new(".").join(part).exists()).last().unwrap_or(path);
    let near = || {
        let (folder, name) = (first_missing.parent()?, first_missing.file_name()?.to_str()?);
        let entries = std::fs::read_dir(Path::new(".").join(folder)).ok()?.flatten();
        let near = nearest(name, entries.filter_map(|entry| entry.file_name().into_string().ok()))?;
        let near: PathBuf = folder.join(near).join(path.strip_prefix(first_missing).ok()?).components().collect();
        Some(format!("did you mean {}?", quoted(&near.to_string_lossy())))
    };
    let help = near().unwrap_or("a relative path starts at the working folder".to_owned());
    Error::usage(format!("there is no file {}\n  = help: {help}", quoted(&path.to_string_lossy())))
}

/// Reads a file that the command line names.
pub fn read_json(path: &Path) -> Result<Json> {
    input::read_json(&ConfigSource::Current, path, &Terminal::default())
}

/// Parses JSON from the command line, which messages call `name`.
pub fn parse_json(name: &str, bytes: Vec<u8>) -> Result<Json> {
    input::parse_json(name, bytes, &Terminal::default())
}
