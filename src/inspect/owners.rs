//! Naming the library that has a file which a failed action lacked.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::forgotten::forgotten_inputs;
use crate::build::{Driver, Exports};
use tenon_analysis::definition::{Artifact, Definition};
use tenon_analysis::{Analysed, Analyser, Selector, Target};
use tenon_base::path;
use tenon_base::text::printable;
use tenon_expr::Value;
use tenon_graph::{Graph, Step};

/// How compilers say that a file is missing.
const COMPLAINTS: [&str; 4] = ["No such file", "not found", "cannot open", "Cannot open"];
const MAX_OWNERS: usize = 3;

/// What a failed action looked for in vain.
pub struct Lack {
    label: &'static str,
    /// The paths in the action's folder whose names it complained of.
    sought: Vec<String>,
    /// The files of the workspace that it seems to have meant.
    files: Vec<PathBuf>,
}

impl Lack {
    /// Every compile misses files along its search path, so only those count that `printed` complains of.
    pub fn of(graph: &Graph, step: &Step, missed: &[String], printed: &str) -> Option<Lack> {
        let is_complaint = |line: &&str| COMPLAINTS.iter().any(|words| line.contains(words));
        let complaints: Vec<&str> = printed.lines().filter(is_complaint).take(20).collect();
        let is_named = |file: &&String| complaints.iter().any(|line| line.contains(path::basename(file)));
        let sought: Vec<String> =
            missed.iter().filter(|file| !file.starts_with('/')).filter(is_named).cloned().collect();
        let label = graph.text(graph.origin(step).label);
        (!sought.is_empty()).then(|| Lack { label, files: forgotten_inputs(graph, step, &sought), sought })
    }

    fn is_file(&self, artifact: &Value) -> bool {
        let Some(Definition::Source(source)) = Artifact::of(artifact).map(Artifact::definition) else { return false };
        self.files.contains(&source.folder.path().join(&*source.path))
    }

    /// What to say if `target` has the file.
    fn hint(&self, analyser: &Analyser, target: &Analysed) -> Option<String> {
        let (owner, user) = (analyser.show(target.target), self.label);
        if owner == user {
            return None;
        }
        let is_sought = |name: &str| self.sought.iter().any(|sought| Path::new(sought).ends_with(name));
        let mut offered = target.offer.runfiles.iter();
        if let Some((name, _)) = offered.find(|(name, file)| is_sought(name) || self.is_file(file)) {
            return Some(format!("{} belongs to {owner}, which {user} needs among its dependencies", printable(name)));
        }
        let sources = target.dependencies.iter().filter(|dependency| !dependency.analysed.is_defined());
        let mut files = sources.flat_map(|source| source.analysed.offer.artifacts.iter());
        let (name, _) = files.find(|(_, file)| self.is_file(file))?;
        Some(format!("{} belongs to {owner}, which keeps it private", printable(name)))
    }
}

/// A sentence for each target that has a file of `lacks`. The owner is seldom part of the failed build, so this
/// analyses the whole workspace, as far as that can be done.
pub fn owners(driver: &Driver, lacks: &[Lack]) -> BTreeSet<String> {
    let Ok(analyser) = driver.analyser(Exports::FromCache) else { return BTreeSet::new() };
    let (labels, _) = analyser.select_each(&[Selector::everything()]);
    let targets: Vec<Target> = labels.into_iter().map(Target::Named).collect();
    let (analysed, _) = analyser.analyse_each(&targets, driver.workspace.configuration());
    let mut candidates = Analysed::closure(&Vec::from_iter(analysed.into_iter().flatten()));
    // A target that only stages files, such as an `install`, provides nothing and is no library.
    candidates.retain(|target| target.is_defined() && !target.offer.provides.is_empty());
    let hints =
        |lack: &Lack| Vec::from_iter(candidates.iter().filter_map(|it| lack.hint(analyser, it)).take(MAX_OWNERS));
    lacks.iter().flat_map(hints).collect()
}
