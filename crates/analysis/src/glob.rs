//! `GLOB` targets: the files of a module that match a pattern.

use std::collections::BTreeSet;
use std::ffi::CString;

use super::files::unreadable;
use super::{Analyser, Label, Result};
use tenon_base::text::quoted;
use tenon_base::{Sym, lock, path};
use tenon_expr::Map;
use tenon_repo::{Dialect, EntryKind, Role, Root};
use tenon_syntax::Diagnostic;

/// As a part of a pattern, this stands for any number of folders.
const ANY_FOLDERS: &str = "**";

/// In the name of a glob, this stands before each pattern that it excludes. No path can hold it.
pub(super) const EXCEPT: &str = "\0";

/// The name of the glob of the first of `patterns` without the others.
pub(super) fn name_of(patterns: &[Sym]) -> Sym {
    Sym::new(&Vec::from_iter(patterns.iter().map(|pattern| pattern.as_str())).join(EXCEPT))
}

impl Analyser {
    /// The stage of the files that the glob `label.name` matches.
    pub(super) fn glob(&self, root: &'static Root, label: Label) -> Result<Map> {
        let file =
            |path: &String| Ok((Sym::new(path), self.source_file(root, label.repository, &label.beside(path))?.into()));
        self.paths_of_glob(root, label)?.iter().map(file).collect::<Result<_>>().map(Map::from_sorted)
    }

    /// The paths of those files within the module.
    pub(super) fn paths_of_glob(&self, root: &Root, label: Label) -> Result<BTreeSet<String>> {
        let mut excluded: Vec<_> =
            label.name.split(EXCEPT).map(|it| self.parts_of_pattern(it, label)).collect::<Result<_>>()?;
        let (parts, mut paths) = (excluded.remove(0), BTreeSet::new());
        // Each entry is a folder within the module, and the index of the part that applies in it.
        let mut pending = vec![(String::new(), 0)];
        let mut visited = BTreeSet::new();
        while let Some((folder, index)) = pending.pop() {
            if !visited.insert((folder.clone(), index)) {
                continue;
            }
            let in_root = if folder.is_empty() { label.module.to_string() } else { label.beside(&folder) };
            let entries = self.list_without_outputs(root, &in_root)?.unwrap_or_default();
            if !folder.is_empty() && entries.iter().any(|(name, _)| name == "ROOT") {
                continue;
            }
            let (part, is_last) = (&parts[index], index + 1 == parts.len());
            let descends = part == ANY_FOLDERS && !is_last;
            if descends {
                pending.push((folder.clone(), index + 1));
            }
            for (name, kind) in entries.into_iter().filter(|(name, _)| matches(part, name)) {
                let staged = path::join(&folder, &name);
                match kind {
                    _ if excluded.iter().any(|parts| path_matches(parts, &staged)) => {}
                    EntryKind::Folder if !is_last && name != ".git" => {
                        pending.push((staged, if descends { index } else { index + 1 }));
                    }
                    EntryKind::File | EntryKind::Symlink if is_last => drop(paths.insert(staged)),
                    EntryKind::Unreadable if is_last => {
                        return Err(unreadable(root.unusable(&label.beside(&staged), kind)));
                    }
                    _ => {}
                }
            }
        }
        Ok(paths)
    }

    /// A pattern for each level of folders. There is at least one, and the last is for the files.
    fn parts_of_pattern(&self, pattern: &str, label: Label) -> Result<Vec<String>> {
        if !pattern.contains('/') && !pattern.contains(ANY_FOLDERS) {
            return Ok(vec![pattern.to_owned()]);
        }
        if self.repositories.config().dialect == Dialect::Justbuild {
            let effect = if pattern.contains('/') { "matches nothing" } else { "does not look into folders" };
            let root = self.repositories.root(label.repository, Role::Targets)?;
            let file = root.display(&self.file_path(Role::Targets, label.repository, label.module)?);
            let warning = Diagnostic::warning(format!("the GLOB {} in {file} {effect}", quoted(pattern)));
            let help = "/ and ** work unless tenon is started under the name `just`";
            lock(&self.warnings).push(warning.help(help.to_owned()));
            return Ok(vec![pattern.to_owned()]);
        }
        if path::leaves_root(pattern) {
            return Err(Diagnostic::error(format!("the GLOB {} leads out of its module", quoted(pattern))));
        }
        let mut parts: Vec<String> = path::normalise(pattern).split('/').map(str::to_owned).collect();
        // At the end, `**` is short for `**/*`, and `**.c` for `**/*.c`.
        if parts.last().is_some_and(|last| last.starts_with(ANY_FOLDERS)) {
            let files = parts.pop().unwrap_or_default().split_off(1);
            parts.extend([ANY_FOLDERS.to_owned(), files.replace(ANY_FOLDERS, "*")]);
        }
        Ok(parts)
    }
}

/// Whether `path` matches the pattern that has these `parts`.
fn path_matches(parts: &[String], path: &str) -> bool {
    // For each number of parts, this tells whether they match the names of the path so far.
    let mut reached = vec![false; parts.len() + 1];
    reached[0] = true;
    for name in path.split('/') {
        let mut next = vec![false; reached.len()];
        for (at, part) in parts.iter().enumerate() {
            if part == ANY_FOLDERS {
                (reached[at + 1], next[at]) = (reached[at + 1] || reached[at], next[at] || reached[at]);
            } else {
                next[at + 1] = reached[at] && matches(part, name);
            }
        }
        reached = next;
    }
    reached[parts.len()]
}

/// Shell patterns are what `fnmatch` says they are; a `*` also matches a leading dot.
fn matches(pattern: &str, name: &str) -> bool {
    let (Ok(pattern), Ok(name)) = (CString::new(pattern), CString::new(name)) else { return false };
    // SAFETY: both pointers are to NUL-terminated strings that outlive the call.
    unsafe { libc::fnmatch(pattern.as_ptr(), name.as_ptr(), 0) == 0 }
}
