//! Naming the input that a failed action lacked.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use crate::base::path;
use crate::graph::{Graph, Producer, Step};

const MOST: usize = 3;

/// The files of the workspace that `step` looked for, going by `missed`, and was not given. The latest come first.
pub fn forgotten_inputs(graph: &Graph, step: &Step, missed: &[String]) -> Vec<PathBuf> {
    let origin = graph.origin(step);
    let root = Path::new(graph.text(origin.folder));
    // Rules stage sources anywhere, so each declared source tells which folder of the action stands for which real one.
    let (mut declared, mut folders) = (BTreeSet::new(), BTreeSet::new());
    let mut pending: Vec<(String, &Step)> = vec![(String::new(), step)];
    while let Some((prefix, holder)) = pending.pop().filter(|_| declared.len() < 100_000) {
        for edge in graph.inputs(holder) {
            let staged = path::join(&prefix, graph.text(edge.path));
            match graph.producer(edge.artifact) {
                Producer::Source(source) => {
                    let real = graph.source_path(source);
                    for (staged, real) in Path::new(&staged).ancestors().zip(real.ancestors()).skip(1) {
                        folders.extend(
                            real.starts_with(graph.folder(source.folder)).then(|| (staged.to_owned(), real.to_owned())),
                        );
                    }
                    declared.insert(real);
                }
                Producer::Step(tree) if !graph.step(tree).is_action() => pending.push((staged, graph.step(tree))),
                _ => {}
            }
        }
    }
    if root.is_absolute() {
        folders.extend([root.join(graph.text(origin.module)), root.to_owned()].map(|real| (PathBuf::new(), real)));
    }
    let mut found = Vec::new();
    for wanted in missed.iter().rev().take(2000).map(Path::new) {
        let candidates: Vec<PathBuf> = if wanted.is_absolute() {
            let in_root = (0..graph.folders.len() as u32).any(|at| wanted.starts_with(graph.folder(at)));
            Vec::from_iter(in_root.then(|| wanted.to_owned()))
        } else {
            folders
                .iter()
                .rev()
                .filter_map(|(staged, real)| Some(real.join(wanted.strip_prefix(staged).ok()?)))
                .take(64)
                .collect()
        };
        let forgotten = candidates
            .into_iter()
            .find(|file| file.is_file())
            .filter(|file| !declared.contains(file) && !found.contains(file));
        found.extend(forgotten);
        if found.len() == MOST {
            break;
        }
    }
    found
}
