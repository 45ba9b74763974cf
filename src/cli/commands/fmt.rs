//! `tenon fmt`.

use std::fs;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use serde_json::json;

use crate::base::text::{counted, printable};
use crate::build::{Error, ErrorKind, Result};
use crate::cli::args::values::missing_file;
use crate::cli::args::workspace::RepositoryArgs;
use crate::cli::term::{log, output};
use crate::store::{self, IoContext};
use crate::syntax::{self, Diagnostic};

const NAMES: [&str; 3] = ["TARGETS", "RULES", "EXPRESSIONS"];
/// What editors, `patch` and merges leave behind.
const LEFTOVERS: [&str; 6] = ["~", ".orig", ".rej", ".bak", ".old", ".swp"];

#[derive(clap::Args)]
#[command(after_help = "Only white space changes. With --check, exits with 1 if a file would change.

Examples:
  tenon fmt
  tenon fmt --check lib app/TARGETS
  tenon fmt - < TARGETS")]
pub struct Args {
    /// A JSON file, a folder with TARGETS, RULES and EXPRESSIONS files below it, or - for stdin [default: the workspace]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Change nothing, and list the files that would change
    #[arg(long)]
    check: bool,
    /// List them as one JSON object
    #[arg(long)]
    json: bool,
}

struct Candidate {
    path: PathBuf,
    /// Whether it only has a name like `TARGETS.zlib`, and may be something else, such as `RULES.md`.
    doubtful: bool,
}

pub fn run(args: &Args) -> Result<()> {
    if args.paths.iter().any(|path| path.as_os_str() == "-") {
        return filter(args);
    }
    let mut files = Vec::new();
    if args.paths.is_empty() {
        let lost = || Error::usage("there is no workspace here\n  = help: name the files or folders to format");
        let top = RepositoryArgs::default().folder()?.ok_or_else(lost)?;
        // Paths are shown from the working folder, so that they can be used.
        let here = std::env::current_dir().cannot("resolve", ".")?;
        search(&here.ancestors().take_while(|folder| *folder != top).map(|_| "..").collect::<PathBuf>(), &mut files)?;
    }
    for path in &args.paths {
        match fs::metadata(path) {
            Ok(found) if found.is_dir() => search(path, &mut files)?,
            Ok(found) if found.is_file() => files.push(Candidate { path: path.clone(), doubtful: false }),
            Ok(_) => return Err(Error::usage(format!("{} is neither a file nor a folder", path.display()))),
            Err(_) => return Err(missing_file(path)),
        }
    }
    files.sort_by(|a, b| (&a.path, a.doubtful).cmp(&(&b.path, b.doubtful)));
    files.dedup_by(|a, b| a.path == b.path);
    // The pool's threads need room for the deepest JSON that the parser takes.
    let _ = rayon::ThreadPoolBuilder::new().stack_size(crate::expr::STACK_BYTES).build_global();
    let results: Vec<_> = files.par_iter().map(|file| format_file(file, args.check)).collect();
    let changed = files.iter().zip(&results).filter(|(_, result)| matches!(result, Ok(true)));
    let changed: Vec<_> = changed.map(|(file, _)| file.path.to_string_lossy()).collect();
    output::print(&if args.json {
        output::pretty(&json!({"changed": changed}))
    } else {
        changed.iter().map(|path| format!("{}\n", printable(path))).collect()
    })?;
    let errors: Vec<Diagnostic> = results.into_iter().filter_map(std::result::Result::err).collect();
    if !errors.is_empty() {
        return Err(errors.into());
    }
    let verb = if args.check { "would change" } else { "changed" };
    log::info(&format!("{} of {} {verb}", changed.len(), counted(files.len(), "file")));
    if args.check && !changed.is_empty() { Err(Error::silent(ErrorKind::Negative)) } else { Ok(()) }
}

fn filter(args: &Args) -> Result<()> {
    if args.paths.len() > 1 || args.json {
        return Err(Error::usage(
            "with -, the formatted text is all that is printed: give no other path, and no --json",
        ));
    }
    let mut bytes = Vec::new();
    std::io::stdin().read_to_end(&mut bytes).cannot("read", "stdin")?;
    let document =
        syntax::parse("<stdin>", bytes.clone()).map_err(|error| Error::new(ErrorKind::Analysis, error.body()))?;
    match syntax::format(&document.root) {
        text if !args.check => output::print(&text),
        text if text.as_bytes() == bytes => Ok(()),
        _ => Err(Error::silent(ErrorKind::Negative)),
    }
}

/// Adds the description files below `top`, but not those of another workspace, of a cache, or behind a symlink.
fn search(top: &Path, files: &mut Vec<Candidate>) -> store::Result<()> {
    let mut pending = vec![top.to_owned()];
    while let Some(folder) = pending.pop() {
        let entries = fs::read_dir(Path::new(".").join(&folder)).and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
        let entries = entries.cannot("list", &folder)?;
        let is_mark = |entry: &fs::DirEntry| ["ROOT", "CACHEDIR.TAG"].iter().any(|mark| entry.file_name() == *mark);
        if folder != top && entries.iter().any(is_mark) {
            continue;
        }
        for entry in entries {
            let (name, path) = (entry.file_name().to_string_lossy().into_owned(), folder.join(entry.file_name()));
            let kind = entry.file_type().cannot("read", &path)?;
            if kind.is_dir() && name != ".git" && name != store::FOLDER {
                pending.push(path);
            } else if kind.is_file()
                && name.split('.').any(|part| NAMES.contains(&part))
                && !name.starts_with('.')
                && !LEFTOVERS.iter().any(|ending| name.ends_with(ending))
            {
                files.push(Candidate { path, doubtful: !NAMES.contains(&&*name) });
            }
        }
    }
    Ok(())
}

/// Whether the layout of the file was another.
fn format_file(Candidate { path, doubtful }: &Candidate, check: bool) -> std::result::Result<bool, Diagnostic> {
    let failed = |error: store::Error| Diagnostic::error(error.to_string()).environment();
    let bytes = fs::read(path).cannot("read", path).map_err(failed)?;
    let text = match syntax::parse(path.display().to_string(), bytes.clone()) {
        Err(_) if *doubtful && !bytes.trim_ascii_start().starts_with(b"{") => return Ok(false),
        parsed => syntax::format(&parsed?.root),
    };
    if text.as_bytes() != bytes && !check {
        replace(path, &text).cannot("write", path).map_err(failed)?;
    }
    Ok(text.as_bytes() != bytes)
}

/// By rename, so that a full disk or a kill leaves the file as it was. Its mode stays, and so does a symlink to it.
fn replace(path: &Path, text: &str) -> std::io::Result<()> {
    let real = path.canonicalize()?;
    // Renaming would replace even a file that may not be written.
    let old = fs::File::options().append(true).open(&real)?.metadata()?;
    let mut new = tempfile::Builder::new().prefix(".tenon-fmt").tempfile_in(real.parent().unwrap_or(&real))?;
    new.write_all(text.as_bytes())?;
    {
        use std::os::unix::fs::{MetadataExt, fchown};
        // Only root may give a file away; for anyone else it becomes theirs, as with an editor.
        let _ = fchown(new.as_file(), Some(old.uid()), Some(old.gid()));
    }
    new.as_file().set_permissions(old.permissions())?;
    new.persist(real).map(drop).map_err(|failed| failed.error)
}
