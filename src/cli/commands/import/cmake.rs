//! `tenon import cmake`.

use std::path::PathBuf;

use serde_json::{Value as Json, json};

use crate::build::{Error, Result, SETTINGS_FILE, user_file};
use crate::cli::args::values::parse_json;
use crate::cli::term::log;
use tenon_store::IoContext;

#[derive(clap::Args)]
#[command(after_help = "\
A CMake project builds as it is. This only notes in tenon.json the arguments that CMake is to get each time.

Example:
  tenon import cmake -- -DCMAKE_BUILD_TYPE=Debug -DBUILD_TESTING=ON")]
pub struct Args {
    /// The folder with the top CMakeLists.txt
    #[arg(value_name = "DIR", default_value = ".")]
    folder: PathBuf,
    /// Replace the arguments that are noted already
    #[arg(long)]
    force: bool,
    /// Arguments for CMake
    #[arg(last = true, value_name = "CMAKE_ARGS")]
    arguments: Vec<String>,
    #[command(flatten)]
    log: log::LogArgs,
}

pub fn run(args: &Args) -> Result<()> {
    args.log.apply()?;
    if !args.folder.join("CMakeLists.txt").is_file() {
        return Err(Error::usage(format!("there is no CMakeLists.txt in {}", args.folder.display())));
    }
    if args.folder.join("TARGETS").exists() {
        let help = "if an earlier tenon imported this project, remove the TARGETS files and cmake-generated/";
        return Err(Error::usage(format!(
            "this folder has a TARGETS file, which tenon would build in place of the CMake project\n  = help: {help}"
        )));
    }
    let path = args.folder.join(SETTINGS_FILE);
    let old = path.exists().then(|| std::fs::read(&path).cannot("read", &path)).transpose()?;
    let settings = parse_json(SETTINGS_FILE, old.clone().unwrap_or(b"{}\n".to_vec()))?;
    let members = settings.as_object().ok_or_else(|| Error::usage(settings.must_be("the settings", "a map").body()))?;
    let section = json!({"arguments": args.arguments});
    // The rest of the file stays as the user wrote it.
    let whole = settings.place.text();
    let text = match settings.get("cmake").map(|old| old.place.text()) {
        Some(noted) if !args.force && serde_json::from_str::<Json>(noted).ok().as_ref() != Some(&section) => {
            return Err(Error::usage(format!(
                "{SETTINGS_FILE} has other arguments for CMake\n  = help: pass --force to replace them"
            )));
        }
        Some(noted) => {
            let start = noted.as_ptr().addr() - whole.as_ptr().addr();
            format!("{}{section}{}\n", &whole[..start], &whole[start + noted.len()..])
        }
        None if members.is_empty() => format!("{{\n  \"cmake\": {section}\n}}\n"),
        None => format!("{{\n  \"cmake\": {section},{}\n", &whole[1..]),
    };
    user_file::replace(&path, old.as_deref(), &text).cannot("write", &path)?;
    log::info(&format!("Noted the arguments for CMake in {SETTINGS_FILE}. Try `tenon test`"));
    Ok(())
}
