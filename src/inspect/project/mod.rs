//! The targets of a CMake or Meson project as a graph. It is taken from the manifest's edges, so it is the same for
//! both tools.

pub mod affected;

use std::collections::BTreeSet;
use std::path::PathBuf;

use foldhash::HashMap;

use super::query::{Edges, reach};
use crate::build::ninja::reads::{self, EdgeReads, Use};
use crate::build::project::Configured;
use tenon_base::lock;
use tenon_import::outline::{Target, label};
use tenon_ninja::EdgeId;

/// The edges that make the files and the name of `target`.
fn final_edges(configured: &Configured, target: &Target) -> Vec<EdgeId> {
    let manifest = &configured.folder.manifest;
    configured.nodes_of(target).into_iter().filter_map(|node| manifest.node(node).producer).collect()
}

/// Its nodes are the targets, by their positions, and after them the source files.
pub struct ProjectGraph {
    pub labels: Vec<String>,
    /// The absolute paths of the project's files that some target names or has read, sorted.
    pub sources: Vec<PathBuf>,
    /// For each target, the edges that it needs and that none of its dependencies does.
    pub own_edges: Vec<Vec<EdgeId>>,
    pub dependencies: Edges,
    pub dependents: Edges,
}

impl ProjectGraph {
    /// The source files are left out unless the graph is to be one `with_sources`.
    pub fn new(configured: &Configured, targets: &[Target], with_sources: bool) -> ProjectGraph {
        let (manifest, project) = (&configured.folder.manifest, configured.project);
        let finals = Vec::from_iter(targets.iter().map(|target| final_edges(configured, target)));
        let mut pairs = direct_dependencies(configured, &finals);
        let own_edges = share_edges(configured, &finals, &Edges::new(targets.len(), pairs.clone()));

        let (standing, mut named) = (lock(&configured.folder.standing), BTreeSet::new());
        for (target, edges) in own_edges.iter().enumerate().filter(|_| with_sources) {
            for edge in edges.iter().map(|id| manifest.edge(*id)) {
                let read = EdgeReads::of(manifest, &standing, edge).paths.into_iter();
                let read = read.filter(|(path, how)| *how == Use::Read && project.holds(path) && path.is_file());
                let declared = reads::declared_sources(manifest, edge).filter(|path| project.holds(path));
                named.extend(declared.chain(read.map(|(path, _)| path)).map(|path| (path, target)));
            }
        }
        let mut sources = Vec::new();
        for (path, target) in named {
            if sources.last() != Some(&path) {
                sources.push(path);
            }
            pairs.push((target, targets.len() + sources.len() - 1));
        }

        let label_of_source = |path: &PathBuf| {
            let inner = path.strip_prefix(&project.top).unwrap_or(path).to_string_lossy();
            let (module, name) = inner.rsplit_once('/').unwrap_or(("", &inner));
            label(module, name)
        };
        let labels = targets.iter().map(|target| label(&target.module, &target.name));
        let labels = Vec::from_iter(labels.chain(sources.iter().map(label_of_source)));
        let dependents = Edges::new(labels.len(), pairs.iter().map(|(from, to)| (*to, *from)).collect());
        ProjectGraph { dependencies: Edges::new(labels.len(), pairs), dependents, labels, sources, own_edges }
    }

    /// The node of the source file at the absolute `path`.
    pub fn source(&self, path: &PathBuf) -> Option<usize> {
        self.sources.binary_search(path).ok().map(|at| self.own_edges.len() + at)
    }
}

/// Pairs each target with those whose final edges it reaches without passing those of another.
fn direct_dependencies(configured: &Configured, finals: &[Vec<EdgeId>]) -> Vec<(usize, usize)> {
    let finishes: HashMap<EdgeId, usize> =
        finals.iter().zip(0..).flat_map(|(edges, target)| edges.iter().map(move |id| (*id, target))).collect();
    let mut pairs = Vec::new();
    for (target, edges) in finals.iter().enumerate() {
        reads::walk(&configured.folder.manifest, edges, |id| {
            let other = finishes.get(&id).filter(|_| !edges.contains(&id));
            pairs.extend(other.map(|other| (target, *other)));
            other.is_none()
        });
    }
    pairs
}

/// Gives each target its own edges. Targets that do not depend on each other may have some in common.
fn share_edges(configured: &Configured, finals: &[Vec<EdgeId>], dependencies: &Edges) -> Vec<Vec<EdgeId>> {
    let manifest = &configured.folder.manifest;
    let below = |target| reach(dependencies, &[target], usize::MAX).into_iter().map(|(found, _)| found);
    // A target has more below it than each of its dependencies has, so those come first.
    let mut order = Vec::from_iter(0..finals.len());
    order.sort_by_cached_key(|target| below(*target).count());
    let (mut own_edges, mut owners) = (vec![Vec::new(); finals.len()], vec![Vec::new(); manifest.edges.len()]);
    for target in order {
        let below = foldhash::HashSet::from_iter(below(target));
        let is_own = |id: EdgeId| !owners[id.0 as usize].iter().any(|owner| below.contains(owner));
        own_edges[target] = reads::walk(manifest, &finals[target], is_own);
        own_edges[target].iter().for_each(|id| owners[id.0 as usize].push(target));
    }
    own_edges
}
