//! `tenon import cargo`.

use std::fs::{self, File};
use std::io::Write;

use crate::build::{Error, Result};
use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::events::Terminal;
use crate::cli::term::log;
use tenon_base::text::counted;
use tenon_repo::MARKERS;
use tenon_store::IoContext;

#[derive(clap::Args)]
#[command(after_help = "\
A Cargo workspace builds without this. The files fix the features, the profile and the platform that are given here.

Example:
  tenon import cargo --release")]
pub struct Args {
    #[command(flatten)]
    workspace: WorkspaceArgs,
}

pub fn run(args: &Args) -> Result<()> {
    let workspace = args.workspace.open()?;
    let top = &workspace.folder;
    let mut files = workspace.cargo_files(&Terminal::default())?;
    let exists = |path: &str| top.join(path).symlink_metadata().is_ok();
    if let Some(path) = files.keys().find(|path| exists(path)) {
        return Err(Error::usage(format!("nothing was written, as `import` overwrites nothing and {path} exists")));
    }
    files.extend((!MARKERS.into_iter().any(exists)).then(|| ("ROOT".to_owned(), String::new())));
    for (path, content) in &files {
        let path = top.join(path);
        path.parent().iter().try_for_each(|folder| fs::create_dir_all(folder).cannot("create", folder))?;
        File::create_new(&path).and_then(|mut file| file.write_all(content.as_bytes())).cannot("write", &path)?;
    }
    log::info(&format!("Wrote {}. From now on tenon does not read Cargo.toml", counted(files.len(), "file")));
    Ok(())
}
