//! Which files of a project may be included, and which a test may read.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use walkdir::{DirEntry, WalkDir};

use super::places::{GENERATED, Places};
use super::{Result, cannot};
use tenon_base::path;
use tenon_repo::OUTPUT_FOLDER;

const HEADER_ENDINGS: [&str; 12] = ["h", "hh", "hpp", "hxx", "h++", "H", "inc", "inl", "ipp", "tcc", "tpp", "def"];

/// The files of the sources and those that configuring made, by their paths in the workspace.
pub struct Files {
    pub all: BTreeSet<String>,
    /// Symlinks that lead out of the project, and folders that hold no sources.
    unusable: BTreeSet<String>,
}

/// What a compile may include.
pub struct Headers {
    /// Every file with one of these endings.
    pub endings: BTreeSet<String>,
    /// The files with other endings that an `#include` names.
    pub others: BTreeSet<String>,
}

/// A part of the workspace that is taken as it is.
pub enum Part {
    File(String),
    Folder(String),
}

fn ending(path: &str) -> &str {
    path::basename(path).rsplit_once('.').map_or("", |(_, ending)| ending)
}

pub fn is_header(path: &str) -> bool {
    HEADER_ENDINGS.contains(&ending(path))
}

/// Whether CMake wrote `entry` for itself, for a build tool or for installing.
fn is_bookkeeping(entry: &DirEntry) -> bool {
    let name = entry.file_name().to_string_lossy();
    ["CMakeFiles", "CMakeCache.txt", "Makefile", "Testing", "DartConfiguration.tcl", "compile_commands.json"]
        .contains(&&*name)
        || ["cmake", "ninja", "pc", "git"].contains(&ending(&name))
        || name.starts_with(".ninja")
}

fn holds_no_sources(entry: &DirEntry) -> bool {
    let name = entry.file_name().to_string_lossy();
    name == ".git"
        || entry.depth() == 1 && (name.starts_with('.') || name == GENERATED || name == OUTPUT_FOLDER)
        || entry.file_type().is_dir() && entry.path().join("CMakeCache.txt").exists()
}

impl Files {
    pub fn find(places: &Places) -> Result<Files> {
        let mut files = Files { all: BTreeSet::new(), unusable: BTreeSet::new() };
        files.walk(places, &places.source, holds_no_sources)?;
        files.walk(places, &places.build, is_bookkeeping)?;
        Ok(files)
    }

    fn walk(&mut self, places: &Places, top: &str, is_left_out: fn(&DirEntry) -> bool) -> Result<()> {
        let mut walk = WalkDir::new(top).min_depth(1).into_iter();
        while let Some(entry) = walk.next() {
            let entry = entry.map_err(|cause| cannot("read", Path::new(top))(cause.into()))?;
            let Some(inner) = places.inside(&entry.path().to_string_lossy()) else { continue };
            let kind = entry.file_type();
            // The folder that holds it is taken as a tree, whose top is one level down.
            let stays_inside = |target: &str| path::link_stays_inside(target, entry.depth().saturating_sub(2));
            let is_usable = match entry.path().read_link() {
                Ok(target) => top == places.source && target.to_str().is_some_and(stays_inside),
                Err(_) => kind.is_dir() || kind.is_file(),
            };
            if is_left_out(&entry) || !is_usable || entry.file_name().to_str().is_none() {
                self.unusable.insert(inner);
                if kind.is_dir() {
                    walk.skip_current_dir();
                }
            } else if !kind.is_dir() {
                self.all.insert(inner);
            }
        }
        Ok(())
    }

    /// The headers of a project that compiles `sources`.
    pub fn headers(&self, places: &Places, sources: impl Iterator<Item = String>) -> Headers {
        let mut unnamed: BTreeMap<&str, Vec<&String>> = BTreeMap::new();
        for path in self.all.iter().filter(|path| !is_header(path)) {
            unnamed.entry(path::basename(path)).or_default().push(path);
        }
        let headers = || self.all.iter().filter(|path| is_header(path));
        let mut pending = Vec::from_iter(headers().cloned().chain(sources));
        let mut others = BTreeSet::new();
        while let Some(file) = pending.pop() {
            // A source that a command makes is not there yet.
            let text = fs::read(places.on_disk(&file)).unwrap_or_default();
            for name in String::from_utf8_lossy(&text).lines().filter_map(included) {
                let named = unnamed.remove(path::basename(name)).unwrap_or_default();
                pending.extend(named.iter().copied().cloned());
                others.extend(named.into_iter().cloned());
            }
        }
        Headers { endings: headers().map(|path| ending(path).to_owned()).collect(), others }
    }

    /// The sources, in as few parts as leave out what is unusable. The top is never one, since it gains files.
    pub fn parts(&self) -> Vec<Part> {
        let mut parts: Vec<Part> = Vec::new();
        for file in self.all.iter().filter(|file| path::below(GENERATED, file).is_none()) {
            let is_whole = |folder: &&str| {
                let first = self.unusable.range(format!("{folder}/")..).next();
                first.is_none_or(|unusable| path::below(folder, unusable).is_none())
            };
            match file.match_indices('/').map(|(end, _)| &file[..end]).find(is_whole) {
                Some(folder) if matches!(parts.last(), Some(Part::Folder(last)) if last == folder) => {}
                Some(folder) => parts.push(Part::Folder(folder.to_owned())),
                None => parts.push(Part::File(file.clone())),
            }
        }
        parts
    }
}

/// The name in a line like `#include "name"`.
fn included(line: &str) -> Option<&str> {
    let rest = line.trim_start().strip_prefix('#')?.trim_start().strip_prefix("include")?.trim_start();
    rest.strip_prefix(['"', '<'])?.split(['"', '>']).next()
}
