//! The graph of targets, with the configurations of each taken together, and questions about it.

use std::collections::VecDeque;
use std::path::Path;

use foldhash::HashMap;

use crate::analysis::{Analysed, Analyser, Label, SourceKind, Target};
use crate::expr::Map;
use crate::graph::{Artifact, Definition};
use crate::repo::Role;

/// Targets are indices here.
#[derive(Default)]
pub struct TargetGraph {
    /// Each target in each of its effective configurations.
    pub targets: Vec<Vec<&'static Analysed>>,
    /// Sorted, each once.
    pub dependencies: Vec<Vec<usize>>,
    by_name: HashMap<Target, usize>,
}

/// A configuration that a target is built in, and the shortest way there from a requested target.
pub struct Route {
    pub analysed: &'static Analysed,
    /// Each target on the way, with the transition in which it asks for the next.
    pub via: Vec<(&'static Analysed, Map)>,
}

impl TargetGraph {
    /// `roots` and all that they depend on, sources included.
    pub fn new(roots: &[&'static Analysed]) -> TargetGraph {
        let mut graph = TargetGraph::default();
        for analysed in Analysed::closure(roots) {
            let at = *graph.by_name.entry(analysed.target).or_insert(graph.targets.len());
            graph.targets.resize_with(graph.targets.len().max(at + 1), Vec::new);
            graph.targets[at].push(analysed);
        }
        let dependencies = |configured: &Vec<&Analysed>| {
            let edges = configured.iter().flat_map(|analysed| &analysed.dependencies);
            let mut indices: Vec<usize> = edges.map(|edge| graph.by_name[&edge.analysed.target]).collect();
            indices.sort_unstable();
            indices.dedup();
            indices
        };
        graph.dependencies = graph.targets.iter().map(dependencies).collect();
        graph
    }

    /// The target, or else the source file, of that name.
    pub fn find(&self, label: Label) -> Option<usize> {
        let names = [Target::Named(label), Target::Source(SourceKind::File, label)];
        names.iter().find_map(|name| self.by_name.get(name)).copied()
    }

    /// Where `targets`, which the graph was made from, are in it.
    pub fn indices(&self, targets: &[&Analysed]) -> Vec<usize> {
        targets.iter().map(|analysed| self.by_name[&analysed.target]).collect()
    }

    /// For each target, those that depend on it directly.
    pub fn dependents(&self) -> Vec<Vec<usize>> {
        let mut dependents = vec![Vec::new(); self.targets.len()];
        for (from, dependencies) in self.dependencies.iter().enumerate() {
            dependencies.iter().for_each(|to| dependents[*to].push(from));
        }
        dependents
    }

    /// The source targets that hold the file at the absolute `path`: files, globs and trees.
    pub fn sources_holding(&self, path: &Path) -> Vec<usize> {
        let holds = |analysed: &Analysed| {
            let mut pending: Vec<&Map> = vec![&analysed.offer.artifacts];
            while let Some(stage) = pending.pop() {
                for artifact in stage.iter().filter_map(|entry| Artifact::of(&entry.1)) {
                    match artifact.definition() {
                        Definition::Source(file)
                            if path.strip_prefix(file.folder.path()) == Ok(Path::new(&*file.path)) =>
                        {
                            return true;
                        }
                        Definition::Tree { stage, .. } => pending.push(stage),
                        _ => {}
                    }
                }
            }
            false
        };
        let is_source = |analysed: &Analysed| matches!(analysed.target, Target::Source(..));
        (0..self.targets.len()).filter(|at| is_source(self.targets[*at][0]) && holds(self.targets[*at][0])).collect()
    }

    /// The targets that the targets file at the absolute `path` defines.
    pub fn defined_in(&self, analyser: &Analyser, path: &Path) -> Vec<usize> {
        let file = |at: usize| {
            let Target::Named(label) = self.targets[at][0].target else { return None };
            let name = analyser.repositories.get(label.repository).ok()?.spec.file_name(Role::Targets);
            Some(
                analyser
                    .repositories
                    .root(label.repository, Role::Targets)
                    .ok()?
                    .folder()?
                    .path()
                    .join(label.beside(name)),
            )
        };
        (0..self.targets.len()).filter(|at| file(*at).is_some_and(|file| file == path)).collect()
    }
}

/// What `edges` lead to from `starts` in at most `depth` steps, nearest first, each with the one before it.
pub fn reach(edges: &[Vec<usize>], starts: &[usize], depth: usize) -> Vec<(usize, usize)> {
    let (mut seen, mut found) = (vec![false; edges.len()], Vec::new());
    let mut pending: VecDeque<(usize, usize)> = starts.iter().map(|start| (*start, 0)).collect();
    while let Some((from, distance)) = pending.pop_front().filter(|next| next.1 < depth) {
        for &to in edges[from].iter().filter(|to| !std::mem::replace(&mut seen[**to], true)) {
            found.push((to, from));
            pending.push_back((to, distance + 1));
        }
    }
    found
}

/// A shortest path from `from` to one of `ends`, with both.
pub fn path(edges: &[Vec<usize>], from: usize, ends: &[usize]) -> Option<Vec<usize>> {
    let found = reach(edges, &[from], usize::MAX);
    let end = [from].into_iter().chain(found.iter().map(|step| step.0)).find(|target| ends.contains(target))?;
    let before: HashMap<usize, usize> = found.into_iter().collect();
    let mut path: Vec<usize> = std::iter::successors(Some(end), |at| (*at != from).then(|| before[at])).collect();
    path.reverse();
    Some(path)
}

/// Each configuration in which `roots` lead to `target`.
pub fn routes(roots: &[&'static Analysed], target: Target) -> Vec<Route> {
    let address = |analysed: &Analysed| std::ptr::from_ref(analysed);
    let mut parents: HashMap<_, Option<(&'static Analysed, &Map)>> =
        roots.iter().map(|root| (address(root), None)).collect();
    let all = Analysed::closure(roots);
    for parent in &all {
        for edge in &parent.dependencies {
            parents.entry(address(edge.analysed)).or_insert(Some((*parent, &edge.transition)));
        }
    }
    let route = |analysed: &'static Analysed| {
        let steps = std::iter::successors(parents[&address(analysed)], |(parent, _)| parents[&address(parent)]);
        let mut via: Vec<_> = steps.map(|(parent, transition)| (parent, transition.clone())).collect();
        via.reverse();
        Route { analysed, via }
    };
    all.into_iter().filter(|analysed| analysed.target == target).map(route).collect()
}
