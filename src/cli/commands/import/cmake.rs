//! `tenon import cmake`.

use std::ffi::OsString;
use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::build::{Error, Result};
use crate::cli::term::log;
use tenon_base::text::{counted, printable};
use tenon_import::cmake::{self, NewFile};
use tenon_store::IoContext;

#[derive(clap::Args)]
#[command(after_help = "\
The files fix the options that are given here, and what CMake found out about this machine.

Example:
  tenon import cmake -- -DCMAKE_BUILD_TYPE=Debug -DBUILD_TESTING=ON")]
pub struct Args {
    /// The folder with the top CMakeLists.txt
    #[arg(value_name = "DIR", default_value = ".")]
    folder: PathBuf,
    /// Replace files that exist
    #[arg(long)]
    force: bool,
    /// Arguments for CMake
    #[arg(last = true, value_name = "CMAKE_ARGS")]
    arguments: Vec<OsString>,
    #[command(flatten)]
    log: log::LogArgs,
}

pub fn run(args: &Args) -> Result<()> {
    args.log.apply()?;
    log::info("Configuring the project with CMake");
    let mut imported = cmake::import(&args.folder, &args.arguments)?;
    imported.files.retain(|path, file| fs::read(args.folder.join(path)).ok().as_ref() != Some(&file.content));
    let existing = imported.files.keys().filter(|path| args.folder.join(path).symlink_metadata().is_ok());
    if let [first, others @ ..] = &Vec::from_iter(existing)[..]
        && !args.force
    {
        let others = if others.is_empty() { String::new() } else { format!(" and {}", counted(others.len(), "other")) };
        return Err(Error::usage(format!(
            "nothing was written, as that would replace {}{others}\n  = help: pass --force to do so",
            printable(first)
        )));
    }
    imported.files.iter().try_for_each(|(path, file)| write(&args.folder.join(path), file))?;
    for part in &imported.left_out {
        let place = part.place.as_ref().map(|place| format!("{place}: ")).unwrap_or_default();
        log::warn(&printable(&format!("{place}left out {}", part.what)));
    }
    let (targets, files) = (counted(imported.targets, "target"), counted(imported.files.len(), "file"));
    log::info(&format!("Imported {targets}, and wrote {files}. Try `tenon test //...`"));
    Ok(())
}

/// Puts `file` at `path` in one step. A symlink there is replaced, and not followed.
fn write(path: &Path, file: &NewFile) -> Result<()> {
    let folder = path.parent().unwrap_or(Path::new("."));
    fs::create_dir_all(folder).cannot("create", folder)?;
    let mode = Permissions::from_mode(if file.is_executable { 0o777 } else { 0o666 });
    let mut new = tempfile::Builder::new().permissions(mode).tempfile_in(folder).cannot("write", path)?;
    new.write_all(&file.content).cannot("write", path)?;
    new.persist(path).map_err(|failure| failure.error).cannot("write", path)?;
    Ok(())
}
