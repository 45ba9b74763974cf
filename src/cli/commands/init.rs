//! `tenon init`.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

use crate::build::{Error, Result};
use crate::cli::term::log;
use tenon_base::path;
use tenon_store::IoContext;

/// Each path starts with the folder of its language.
static TEMPLATES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/templates.rs"));

#[derive(clap::Args)]
#[command(after_help = "Example:\n  tenon init c++ && tenon test //...")]
pub struct Args {
    #[arg(value_parser = ["c", "c++", "rust"])]
    language: String,
    /// Where to put the project
    #[arg(default_value = ".")]
    folder: PathBuf,
}

pub fn run(args: &Args) -> Result<()> {
    let exists = |name: &str| args.folder.join(name).symlink_metadata().is_ok();
    let files = TEMPLATES.iter().filter_map(|(file, content)| Some((path::below(&args.language, file)?, *content)));
    // The marker has no content to lose.
    let files: Vec<_> = files.filter(|(name, _)| *name != "ROOT" || !exists(name)).collect();
    let in_the_way: Vec<&str> = files.iter().map(|file| file.0).filter(|name| exists(name)).collect();
    if !in_the_way.is_empty() {
        let names = in_the_way.join(", ");
        return Err(Error::usage(format!(
            "nothing was written, as `init` overwrites nothing and these exist: {names}"
        )));
    }
    fs::create_dir_all(&args.folder).cannot("create", &args.folder)?;
    for (name, content) in &files {
        let path = args.folder.join(name);
        File::create_new(&path).and_then(|mut file| file.write_all(content)).cannot("write", &path)?;
    }
    let names: Vec<&str> = files.iter().map(|file| file.0).collect();
    log::info(&format!("Wrote {}\nNext: `tenon test //...` and `tenon run`", names.join(", ")));
    Ok(())
}
