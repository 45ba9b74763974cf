//! `tenon fmt`.

mod rust;

use std::collections::BTreeSet;
use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use serde_json::json;

use crate::build::{CargoSpec, Error, ErrorKind, Result, user_file};
use crate::cli::args::values::missing_file;
use crate::cli::args::workspace::RepositoryArgs;
use crate::cli::imports::FolderImports;
use crate::cli::term::{log, output};
use tenon_base::text::{counted, printable};
use tenon_expr::justlang::{FileKind, Notation, convert};
use tenon_store::IoContext;
use tenon_syntax::justlang::{self, TokenKind};
use tenon_syntax::{Diagnostic, Parsed};

/// What editors, `patch` and merges leave behind.
const LEFTOVERS: [&str; 6] = ["~", ".orig", ".rej", ".bak", ".old", ".swp"];

#[derive(clap::Args)]
#[command(after_help = "Without --to, only the layout changes. With --check, exits with 1 if a file would change.
In a Cargo workspace it also runs rustfmt on the members, or on the packages whose folders are named.

Examples:
  tenon fmt
  tenon fmt --check lib app/TARGETS
  tenon fmt --to justlang rules
  tenon fmt - < TARGETS")]
pub struct Args {
    /// A file, a folder with TARGETS, RULES, EXPRESSIONS and .jst files below it, or - for stdin [default: the workspace]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Convert to this notation. JSON has no comments, and has locals, functions and imports written out
    #[arg(long, value_name = "NOTATION")]
    to: Option<Wanted>,
    /// Change nothing, and list the files that would change
    #[arg(long)]
    check: bool,
    /// List them as one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Wanted {
    Json,
    Justlang,
}

/// The new text of a file.
struct Rewritten {
    text: String,
    lost_comments: usize,
}

/// What a file held when it was read, and what it is to hold.
type Change = (Vec<u8>, Rewritten);

struct Candidate {
    path: PathBuf,
    /// Whether it only has a name like `TARGETS.zlib`, and may be something else, such as `RULES.md`.
    doubtful: bool,
}

pub fn run(args: &Args) -> Result<()> {
    if args.paths.iter().any(|path| path.as_os_str() == "-") {
        return filter(args);
    }
    let (mut files, mut packages) = (Vec::new(), Vec::new());
    let here = std::env::current_dir().cannot("resolve", ".")?;
    if args.paths.is_empty() {
        let lost = || Error::usage("there is no workspace here\n  = help: name the files or folders to format");
        let top = RepositoryArgs::default().folder()?.ok_or_else(lost)?;
        // Paths are shown from the working folder, so that they can be used.
        search(&seen_from(&here, &top), &mut files)?;
        packages.push(top);
    }
    for path in &args.paths {
        match fs::metadata(path) {
            Ok(found) if found.is_dir() => search(path, &mut files).map(|()| packages.push(path.clone()))?,
            Ok(_) if path.extension().is_some_and(|ending| ending == "rs") => {
                let help = "name the folder of its package, or no path at all";
                return Err(Error::usage(format!("{} is a file of Rust\n  = help: {help}", path.display())));
            }
            Ok(found) if found.is_file() => files.push(Candidate { path: path.clone(), doubtful: false }),
            Ok(_) => return Err(Error::usage(format!("{} is neither a file nor a folder", path.display()))),
            Err(_) => return Err(missing_file(path)),
        }
    }
    files.sort_by(|a, b| (&a.path, a.doubtful).cmp(&(&b.path, b.doubtful)));
    files.dedup_by(|a, b| a.path == b.path);
    // The pool's threads need room for the deepest JSON that the parser takes.
    let _ = rayon::ThreadPoolBuilder::new().stack_size(tenon_expr::STACK_BYTES).build_global();
    // All files are read before any is written, since one may import another.
    let rewritten: Vec<_> = files.par_iter().map(|file| rewrite_file(file, args.to)).collect();
    let lost_comments: usize = rewritten.iter().flatten().flatten().map(|(_, new)| new.lost_comments).sum();
    let write = |(file, rewritten): (&Candidate, std::result::Result<Option<Change>, Diagnostic>)| match rewritten? {
        Some((old, new)) if !args.check => user_file::replace(&file.path, Some(&old), &new.text)
            .cannot("write", &file.path)
            .map_err(failed)
            .map(|()| true),
        new => Ok(new.is_some()),
    };
    let results: Vec<_> = files.par_iter().zip(rewritten).map(write).collect();
    if lost_comments > 0 && !args.check {
        log::warn(&format!("JSON has no comments, so the conversion dropped {}", counted(lost_comments, "comment")));
    }
    packages.retain(|folder| args.to.is_none() && CargoSpec::default().may_apply(folder));
    let mut of_rust = BTreeSet::new();
    for folder in &packages {
        of_rust.extend(rust::format(folder, args.check)?.iter().map(|file| seen_from(&here, file)));
    }
    let changed = files.iter().zip(&results).filter(|(_, result)| matches!(result, Ok(true)));
    let changed: Vec<_> = changed.map(|(file, _)| &file.path).chain(&of_rust).map(|it| it.to_string_lossy()).collect();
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
    log::info(&match packages[..] {
        [] => format!("{} of {} {verb}", changed.len(), counted(files.len(), "file")),
        _ => format!("{} {verb}", counted(changed.len(), "file")),
    });
    if args.check && !changed.is_empty() { Err(Error::silent(ErrorKind::Negative)) } else { Ok(()) }
}

/// The way from the folder `here` to `path`. Both are absolute.
fn seen_from(here: &Path, path: &Path) -> PathBuf {
    let ways_up = here.ancestors().take_while(|folder| !path.starts_with(folder)).map(|_| Path::new(".."));
    ways_up.chain(here.ancestors().find_map(|folder| path.strip_prefix(folder).ok())).flat_map(Path::iter).collect()
}

fn filter(args: &Args) -> Result<()> {
    if args.paths.len() > 1 || args.json {
        return Err(Error::usage(
            "with -, the formatted text is all that is printed: give no other path, and no --json",
        ));
    }
    let mut bytes = Vec::new();
    std::io::stdin().read_to_end(&mut bytes).cannot("read", "stdin")?;
    let rewritten = rewrite(Path::new("<stdin>"), bytes.clone(), args.to);
    match rewritten.map_err(|error| Error::new(ErrorKind::Analysis, error.body()))?.text {
        text if !args.check => output::print(&text),
        text if text.as_bytes() == bytes => Ok(()),
        _ => Err(Error::silent(ErrorKind::Negative)),
    }
}

/// Adds the description files below `top`, but not those of another workspace, of a cache, or behind a symlink.
fn search(top: &Path, files: &mut Vec<Candidate>) -> tenon_store::Result<()> {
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
            if kind.is_dir() && name != ".git" && name != tenon_store::FOLDER {
                pending.push(path);
            } else if kind.is_file()
                && (FileKind::of_name(&name).is_some() || name.ends_with(".jst"))
                && !name.starts_with('.')
                && !LEFTOVERS.iter().any(|ending| name.ends_with(ending))
            {
                files.push(Candidate { path, doubtful: name.contains('.') && !name.ends_with(".jst") });
            }
        }
    }
    Ok(())
}

fn failed(error: tenon_store::Error) -> Diagnostic {
    Diagnostic::error(error.to_string()).environment()
}

/// Whether `bytes` start as a description file does.
fn looks_like_description(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    let text = text.trim_start_matches('\u{feff}');
    let tokens = justlang::tokens(text).into_iter().filter(|token| token.kind != TokenKind::Comment);
    let start = Vec::from_iter(tokens.take(3).map(|token| &text[token.range()]));
    matches!(start[..], ["{", ..] | ["local", _, "=" | "("] | ["jst", ".", _] | ["import", _, "" | "+"])
}

/// The new text of the file, unless it stays as it is.
fn rewrite_file(file: &Candidate, wanted: Option<Wanted>) -> std::result::Result<Option<Change>, Diagnostic> {
    let bytes = fs::read(&file.path).cannot("read", &file.path).map_err(failed)?;
    if file.doubtful && !looks_like_description(&bytes) {
        return Ok(None);
    }
    Ok(Some(rewrite(&file.path, bytes.clone(), wanted)?)
        .filter(|new| new.text.as_bytes() != bytes)
        .map(|new| (bytes, new)))
}

fn rewrite(path: &Path, bytes: Vec<u8>, wanted: Option<Wanted>) -> std::result::Result<Rewritten, Diagnostic> {
    let shown = path.display().to_string();
    let kind = FileKind::of_name(&path.file_name().unwrap_or_default().to_string_lossy());
    let ending = path.extension().unwrap_or_default();
    if ending == "json" && kind.is_none() {
        if wanted == Some(Wanted::Justlang) {
            return Err(Diagnostic::error(format!(
                "{shown} is not a TARGETS, RULES or EXPRESSIONS file, so it stays JSON"
            )));
        }
        return Ok(Rewritten {
            text: tenon_syntax::format(&tenon_syntax::parse(shown, bytes)?.root),
            lost_comments: 0,
        });
    }
    let source = tenon_syntax::decode(shown, bytes)?;
    // A file that is imported has no JSON form of its own: it is written out where it is used.
    if ending == "jst" {
        return Ok(Rewritten { text: justlang::format(&justlang::parse(source)?), lost_comments: 0 });
    }
    let (parsed, imports) = (tenon_syntax::parse_either(source)?, FolderImports::around(path));
    let text = match (&parsed, wanted) {
        (Parsed::Json(document), None) => tenon_syntax::format(&document.root),
        (Parsed::Justlang(module), None) => justlang::format(module),
        (_, Some(Wanted::Json)) => convert(&parsed, Notation::Json, kind, &imports.path, &imports)?,
        (_, Some(Wanted::Justlang)) => convert(&parsed, Notation::Justlang, kind, &imports.path, &imports)?,
    };
    let lost_comments = match parsed {
        Parsed::Justlang(module) if wanted == Some(Wanted::Json) => module.comments.len(),
        _ => 0,
    };
    Ok(Rewritten { text, lost_comments })
}
