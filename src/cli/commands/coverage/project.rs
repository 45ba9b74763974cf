//! `tenon coverage` in a CMake or Meson project. It is built with `--coverage` in a folder of its own, where the
//! compiler leaves its notes (`.gcno`) and the tests leave their counters (`.gcda`).

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rayon::prelude::*;
use serde_json::Value as Json;

use super::counts::{self, Records};
use super::{Args, Coverage};
use crate::build::project::Project;
use crate::build::{Error, ErrorKind, Result};
use crate::cli::args::project::Found;
use tenon_ninja::Manifest;
use tenon_store::IoContext;

pub fn run(args: &Args, mut found: Found) -> Result<()> {
    for name in ["ADD_CFLAGS", "ADD_CXXFLAGS", "ADD_LDFLAGS"] {
        let flags = found.options.variables.entry(name.to_owned()).or_insert(Json::Null);
        *flags = Json::Array(vec![flags.take(), "--coverage".into()]);
    }
    // Every run adds to the counters that it finds, so no test's share of them could be cached.
    args.tests.run_in_project(found, "coverage", true, remove_counters, |project| {
        let coverage = gather(project)?;
        if coverage.is_empty() {
            let note = "--coverage is added to CFLAGS and CXXFLAGS, which the project or its preset may replace";
            return Err(Error::new(ErrorKind::Analysis, format!("no file of the project was measured\n  = {note}")));
        }
        args.show(&coverage, &project.top)
    })
}

fn remove_counters(project: &Project) -> Result<()> {
    let files = walkdir::WalkDir::new(&project.folder).into_iter().flatten().map(walkdir::DirEntry::into_path);
    let mut counters = files.filter(|path| path.extension().is_some_and(|ending| ending == "gcda"));
    Ok(counters.try_for_each(|path| fs::remove_file(&path).cannot("remove", &path))?)
}

/// Adds up the counts of the project's files. Going by the manifest leaves out the notes of sources that are gone.
fn gather(project: &Project) -> Result<Coverage> {
    let manifest = Manifest::load(&project.folder, "build.ninja")?;
    let mut notes_by_compiler = BTreeMap::<String, Vec<PathBuf>>::new();
    for edge in manifest.edges.iter().filter(|edge| !edge.is_phony()) {
        let object = project.folder.join(manifest.path(edge.outputs[0]));
        let notes = object.with_extension("gcno");
        if object.extension().is_some_and(|ending| ending == "o") && notes.is_file() {
            // A launcher may stand before the compiler.
            let command = manifest.command(edge)?;
            let compiler = command.split_whitespace().take_while(|word| !word.starts_with(['-', '@'])).last();
            notes_by_compiler.entry(compiler.unwrap_or("cc").to_owned()).or_default().push(notes);
        }
    }
    let mut coverage = Coverage::new();
    for (compiler, notes) in notes_by_compiler {
        let reader = Reader::for_compiler(&compiler)?;
        let all = notes.par_iter().map(|notes| reader.read(notes)).collect::<Result<Vec<_>>>()?;
        for (recorded, counts) in all.into_iter().flatten().filter(|(_, counts)| counts.shares()[0].total > 0) {
            let real = project.folder.join(recorded).canonicalize().ok().filter(|real| project.holds(real));
            if let Some(inner) = real.as_ref().and_then(|real| real.strip_prefix(&project.top).ok()) {
                coverage.entry(inner.to_string_lossy().into_owned()).or_default().merge(counts);
            }
        }
    }
    Ok(coverage)
}

/// The program that understands the notes of one compiler.
struct Reader {
    program: String,
    is_of_llvm: bool,
}

/// What `program` prints for `option`, if it can be run.
fn answer(program: &str, option: &str) -> Option<String> {
    let ran = Command::new(program).arg(option).stdin(Stdio::null()).output().ok()?;
    Some(String::from_utf8_lossy(&ran.stdout).into_owned())
}

impl Reader {
    fn for_compiler(compiler: &str) -> Result<Reader> {
        let is_of_llvm = answer(compiler, "--version").is_some_and(|text| text.contains("clang"));
        let version = answer(compiler, "-dumpversion").unwrap_or_default();
        let major = version.trim().split('.').next().unwrap_or_default();
        let (plain, names) = if is_of_llvm { ("llvm-cov", ["clang++", "clang"]) } else { ("gcov", ["g++", "gcc"]) };
        // `arm-none-eabi-gcc-12` has `arm-none-eabi-gcov-12` beside it.
        let parts = names.iter().find_map(|name| compiler.rsplit_once(name).filter(|(_, after)| !after.contains('/')));
        let namesake = parts.map(|(before, after)| format!("{before}{plain}{after}"));
        let mut candidates = namesake.into_iter().chain([format!("{plain}-{major}"), plain.to_owned()]);
        let program = candidates.find(|name| answer(name, "--version").is_some()).ok_or_else(|| {
            Error::environment(format!("cannot read the coverage of {compiler}\n  = help: install its {plain}"))
        })?;
        Ok(Reader { program, is_of_llvm })
    }

    /// The counts of one object file. They are all zero if no test has run its code.
    fn read(&self, notes: &Path) -> Result<Records> {
        let refuse = |cause: &str| {
            Error::environment(format!("cannot read {} with {}: {}", notes.display(), self.program, cause.trim()))
        };
        // llvm-cov can only write to its working folder.
        let scratch = tempfile::tempdir().cannot("create", "a temporary folder")?;
        let options = if self.is_of_llvm {
            ["gcov", "-i", "-b"]
        } else {
            ["--json-format", "--stdout", "--branch-probabilities"]
        };
        let mut command = Command::new(&self.program);
        command.args(options).arg(notes).current_dir(scratch.path()).stdin(Stdio::null());
        let ran = command.output().map_err(|cause| refuse(&cause.to_string()))?;
        if !ran.status.success() {
            return Err(refuse(&String::from_utf8_lossy(&ran.stderr)));
        }
        if !self.is_of_llvm {
            return counts::from_gcov_json(&String::from_utf8_lossy(&ran.stdout)).map_err(|cause| refuse(&cause));
        }
        let mut text = Vec::new();
        for path in fs::read_dir(scratch.path()).cannot("list", scratch.path())?.flatten().map(|entry| entry.path()) {
            text.extend(fs::read(&path).cannot("read", &path)?);
        }
        counts::from_tagged_lines(&String::from_utf8_lossy(&text)).map_err(|cause| refuse(&cause))
    }
}
