//! Which files and variables make a project configure again when they change.

use std::collections::BTreeSet;
use std::path::Path;

use super::Project;
use tenon_repo::OUTPUT_FOLDER;
use tenon_sandbox::in_place::Knowledge;

/// These parts of git's folder change all the time, and what git says of a commit does not rest on them.
const CHURN_OF_GIT: [&str; 3] = ["index", "objects", "logs"];
/// The name of a variable follows these in CMake's scripts and presets.
const BEFORE_VARIABLE: [&str; 3] = ["ENV{", "$env{", "$penv{"];

/// Whether `path` lies in git's own folder.
pub(super) fn is_in_git(path: &Path) -> bool {
    path.iter().any(|name| name == ".git")
}

impl Project {
    /// Whether a change of something that configuring has `known` is a reason to configure again.
    pub(super) fn is_worth_watching(&self, known: &Knowledge) -> bool {
        let path = known.path();
        let is_churn =
            path.iter().skip_while(|name| *name != ".git").any(|name| CHURN_OF_GIT.iter().any(|it| name == *it));
        let is_temporary_name = known.is_absent() && path.parent() == Some(&std::env::temp_dir());
        // The project's own tool would not configure again after each edit either, only because git has seen the file.
        !(known.is_of_git() || is_churn || is_temporary_name || path.starts_with(self.top.join(OUTPUT_FOLDER)))
    }

    /// The names of the variables in those of the project's scripts and presets that are `known`, each on a line.
    pub(super) fn variables_named_by(&self, known: &[Knowledge]) -> String {
        let is_script = |path: &&Path| {
            let name = path.to_string_lossy();
            self.holds(path) && ["CMakeLists.txt", ".cmake", "Presets.json"].iter().any(|it| name.ends_with(it))
        };
        let scripts = BTreeSet::from_iter(known.iter().map(Knowledge::path).filter(is_script));
        let mut names = BTreeSet::new();
        for bytes in scripts.into_iter().flat_map(std::fs::read) {
            let text = String::from_utf8_lossy(&bytes);
            let rests = BEFORE_VARIABLE.iter().flat_map(|start| text.split(start).skip(1));
            names.extend(rests.filter_map(|rest| Some(format!("{}\n", rest.split_once('}')?.0))));
        }
        names.into_iter().collect()
    }

    /// The caller's values of the variables whose `names` are these lines. The record keeps only a hash of them.
    pub(super) fn values_of(&self, names: &str) -> String {
        format!("{:?}", Vec::from_iter(names.lines().map(|name| (name, self.callers_variables.get(name)))))
    }
}
