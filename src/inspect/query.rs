//! The graph of targets, with the configurations of each taken together, and questions about it.

use std::path::Path;

use foldhash::HashMap;
use petgraph::csr::Csr;
use petgraph::visit::{Bfs, IntoNeighbors, VisitMap, Visitable};

use tenon_analysis::definition::{Artifact, Definition};
use tenon_analysis::{Analysed, Analyser, Label, SourceKind, Target};
use tenon_expr::Map;
use tenon_repo::Role;

/// Directed edges between targets, which are named by their indices. Indexing gives the sorted ends of one target's
/// edges.
#[derive(Default)]
pub struct Edges(Csr<(), (), petgraph::Directed, usize>);

impl Edges {
    /// The edges `(from, to)` among `count` targets. They may be repeated, and in any order.
    pub fn new(count: usize, mut pairs: Vec<(usize, usize)>) -> Edges {
        pairs.sort_unstable();
        pairs.dedup();
        let mut graph = Csr::from_sorted_edges(&pairs).expect("the edges have just been sorted");
        // The last targets may have no edge at all.
        while graph.node_count() < count {
            graph.add_node(());
        }
        Edges(graph)
    }
}

impl std::ops::Index<usize> for Edges {
    type Output = [usize];

    fn index(&self, target: usize) -> &[usize] {
        self.0.neighbors_slice(target)
    }
}

/// Targets are named by their indices in `targets`.
#[derive(Default)]
pub struct TargetGraph {
    /// Each target in each of its effective configurations.
    pub targets: Vec<Vec<&'static Analysed>>,
    pub dependencies: Edges,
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
        let mut pairs = Vec::new();
        for (from, configured) in graph.targets.iter().enumerate() {
            let dependencies = configured.iter().flat_map(|analysed| &analysed.dependencies);
            pairs.extend(dependencies.map(|dependency| (from, graph.by_name[&dependency.analysed.target])));
        }
        graph.dependencies = Edges::new(graph.targets.len(), pairs);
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
    pub fn dependents(&self) -> Edges {
        let count = self.targets.len();
        let reversed = (0..count).flat_map(|from| self.dependencies[from].iter().map(move |to| (*to, from)));
        Edges::new(count, reversed.collect())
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

/// The targets that `edges` lead to from `starts` in one to `depth` steps, nearest first. Each comes with the target
/// from which it was first reached.
pub fn reach(Edges(graph): &Edges, starts: &[usize], depth: usize) -> Vec<(usize, usize)> {
    let mut search = Bfs { stack: starts.iter().copied().collect(), discovered: graph.visit_map() };
    search.discovered.extend(starts.iter().copied());
    let mut distances: HashMap<usize, usize> = starts.iter().map(|start| (*start, 0)).collect();
    // Unlike in the search itself, a start counts as reached only once an edge leads to it.
    let mut reached = graph.visit_map();
    let mut found = Vec::new();
    while let Some(from) = search.next(graph).filter(|from| distances[from] < depth) {
        let distance = distances[&from] + 1;
        for to in graph.neighbors(from).filter(|to| reached.visit(*to)) {
            distances.entry(to).or_insert(distance);
            found.push((to, from));
        }
    }
    found
}

/// A shortest path from `from` to one of `ends`, with both.
pub fn path(edges: &Edges, from: usize, ends: &[usize]) -> Option<Vec<usize>> {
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

#[cfg(test)]
mod tests {
    use petgraph::algo::dijkstra;
    use proptest::collection::vec;

    use super::*;

    #[test]
    fn reach_and_path_agree_with_shortest_distances() {
        // Cycles are possible, since the configurations of a target are taken together.
        tenon_testing::property::check(200, (vec((0..9usize, 0..9usize), 0..16), 0..5usize), |(pairs, depth)| {
            let edges = Edges::new(10, pairs);
            let distances = dijkstra(&edges.0, 0, None, |_| 1usize);
            let reached = reach(&edges, &[0], depth);
            for target in 1..10 {
                let is_near = distances.get(&target).is_some_and(|distance| *distance <= depth);
                assert_eq!(reached.iter().filter(|(found, _)| *found == target).count(), usize::from(is_near));
                let path = path(&edges, 0, &[target]);
                assert_eq!(path.as_ref().map(|path| path.len() - 1), distances.get(&target).copied());
                assert!(path.unwrap_or_default().windows(2).all(|step| edges[step[0]].contains(&step[1])));
            }
        });
    }
}
