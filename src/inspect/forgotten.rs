//! Naming the input that a failed action lacked.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use crate::action::isolation::Isolation;
use crate::base::path;
use crate::exec::Report;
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
    let places = |wanted: &Path| -> Vec<PathBuf> {
        if wanted.is_absolute() {
            let in_root = (0..graph.folders.len() as u32).any(|at| wanted.starts_with(graph.folder(at)));
            return Vec::from_iter(in_root.then(|| wanted.to_owned()));
        }
        let inside =
            folders.iter().rev().filter_map(|(staged, real)| Some(real.join(wanted.strip_prefix(staged).ok()?)));
        inside.take(64).collect()
    };
    let latest = || missed.iter().rev().take(2000).map(Path::new);
    let undeclared = |files: &mut dyn Iterator<Item = PathBuf>| -> Vec<PathBuf> {
        let mut told = BTreeSet::new();
        files.filter(|file| !declared.contains(file) && told.insert(file.clone())).take(MOST).collect()
    };
    let found = undeclared(&mut latest().filter_map(|wanted| places(wanted).into_iter().find(|file| file.is_file())));
    if !found.is_empty() {
        return found;
    }
    // A compiler drops a folder that is not there from its search path, and then seeks the file only in the others.
    let dropped: Vec<PathBuf> =
        latest().filter_map(|wanted| places(wanted).into_iter().find(|folder| folder.is_dir())).take(16).collect();
    let tails = latest().flat_map(|wanted| wanted.ancestors().skip(1).take(4).flat_map(|top| wanted.strip_prefix(top)));
    let candidates = tails.flat_map(|tail| dropped.iter().map(move |folder| folder.join(tail)));
    undeclared(&mut candidates.filter(|file| file.is_file()))
}

/// The last file that a failed action looked for, and that the host has but the sandbox did not show.
pub fn hidden_host_file(report: &Report) -> Option<&str> {
    let missed = report.missed.iter().rev().filter(|_| Isolation(report.record.run.isolation).hides_files());
    missed.map(String::as_str).find(|file| file.starts_with('/') && Path::new(file).is_file())
}
