//! The names of a project's targets, for shell completion.

use crate::build::project::Tool;
use crate::cli::args::project::Found;
use tenon_import::outline::label;
use tenon_import::{cmake, meson};
use tenon_repo::OUTPUT_FOLDER;
use tenon_store::install::kept::BUILD_FOLDERS;

/// The names and labels of the targets in any configuration that is at hand. Nothing is configured for this.
pub fn names(found: &Found, word: &str) -> Vec<String> {
    let top = &found.workspace.folder;
    let targets_in = if found.tool == Tool::CMake { cmake::targets } else { meson::targets };
    let folders = top.join(OUTPUT_FOLDER).join(BUILD_FOLDERS).read_dir().into_iter().flatten().flatten();
    let mut names = std::collections::BTreeSet::new();
    for target in folders.filter_map(|entry| targets_in(top, &entry.path()).ok()).flatten() {
        match word.chars().next() {
            Some('/') => names.extend([label(&target.module, &target.name), "//...".to_owned()]),
            Some(':') => names.extend((target.module == found.workspace.here).then(|| format!(":{}", target.name))),
            _ => names.extend([target.name]),
        }
    }
    names.into_iter().collect()
}
