//! Naming the input that a failed action lacked.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::staged::staged_sources;
use tenon_action::isolation::Isolation;
use tenon_exec::Report;
use tenon_graph::{Graph, Step};
use tenon_sandbox::Sandbox;

const MOST: usize = 3;

/// The files of the workspace that `step` looked for, going by `missed`, and was not given. The latest come first.
pub fn forgotten_inputs(graph: &Graph, step: &Step, missed: &[String]) -> Vec<PathBuf> {
    let origin = graph.origin(step);
    let root = Path::new(graph.text(origin.folder));
    // Rules stage sources anywhere, so each declared source tells which folder of the action stands for which real one.
    let (mut declared, mut folders) = (BTreeSet::new(), BTreeSet::new());
    for (staged, source) in staged_sources(graph, step) {
        let real = graph.source_path(source);
        let pairs = Path::new(&staged).ancestors().zip(real.ancestors()).skip(1);
        let inside = pairs.filter(|(_, real)| real.starts_with(graph.folder(source.folder)));
        folders.extend(inside.map(|(staged, real)| (staged.to_owned(), real.to_owned())));
        declared.insert(real);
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
pub fn hidden_host_file<'a>(graph: &Graph, report: &'a Report, sandbox: &Sandbox) -> Option<&'a str> {
    if !Isolation(report.record.run.isolation).hides_files() {
        return None;
    }
    let env: Vec<_> = graph.pairs(graph.step(report.visit.step).env).collect();
    let is_hidden = |file: &Path| {
        // These tell of the process that asks, so tenon's own are not what the action missed.
        let is_special = ["/proc", "/dev", "/sys"].iter().any(|folder| file.starts_with(folder));
        let is_candidate = file.is_absolute() && !is_special && file.is_file();
        is_candidate && file.canonicalize().is_ok_and(|real| !sandbox.shows(&env, &real))
    };
    report.missed.iter().rev().map(String::as_str).find(|file| is_hidden(Path::new(file)))
}
