//! The targets of a CMake or Meson project that the changes since a commit can affect.
//!
//! The commit is never configured. An edge whose record holds now, and names nothing that has changed, would have read
//! the same at the commit, and so made the same. Of any other edge nothing is known.

use std::path::{Path, PathBuf};

use foldhash::{HashMap, HashSet};

use super::final_edges;
use crate::build::ninja::reads::{self, EdgeReads, Use};
use crate::build::project::{Configured, Project};
use crate::build::{Course, Result, Revision, SETTINGS_FILE};
use crate::inspect::differences::Differences;
use crate::inspect::query::{Edges, reach};
use tenon_base::lock;
use tenon_base::text::{counted, printable};
use tenon_import::outline::Target;
use tenon_ninja::{Edge, Manifest};

pub struct Change {
    /// For each target, whether it is affected.
    pub is_affected: Vec<bool>,
    /// Whether any file has changed. A test may read any, so this decides on all tests.
    pub has_changes: bool,
    /// A sentence for each cause that makes targets count as affected although they may not be.
    pub doubts: Vec<String>,
}

/// The sources that `edge` names, both as it does and as they really are.
fn declared(manifest: &Manifest, edge: &Edge) -> Vec<(PathBuf, Use)> {
    let both = |path: PathBuf| path.canonicalize().ok().into_iter().chain([path]);
    reads::declared_sources(manifest, edge).flat_map(both).map(|path| (path, Use::Read)).collect()
}

fn ignored(project: &Project, path: &Path) -> String {
    let shown = path.strip_prefix(&project.top).unwrap_or(path).to_string_lossy();
    format!("git ignores {}, so its earlier content is not known", printable(&shown))
}

impl Change {
    /// It may configure, but builds nothing.
    pub fn find(
        configured: &Configured,
        course: &mut Course,
        targets: &[Target],
        revision: &Revision,
    ) -> Result<Change> {
        let (project, manifest) = (configured.project, &configured.folder.manifest);
        let differences = Differences::new(revision, &project.top)?;
        let has_changes = differences.exist();
        let everything = |doubt: Option<String>| Change {
            is_affected: vec![true; targets.len()],
            has_changes: true,
            doubts: Vec::from_iter(doubt.map(|why| format!("every target counts as affected: {why}"))),
        };

        let generator = manifest.find("build.ninja").and_then(|own| manifest.producer(own));
        let mut descriptions = generator.map(|edge| declared(manifest, edge)).unwrap_or_default();
        descriptions.push((project.top.join(SETTINGS_FILE), Use::Read));
        let has_changed = |paths: &[(PathBuf, Use)]| paths.iter().any(|(path, how)| differences.shows_in(path, *how));
        if has_changed(&descriptions) {
            return Ok(everything(None));
        }
        match project.read_by_configuring(course) {
            Some(paths) if has_changed(&paths) => return Ok(everything(None)),
            Some(paths) => descriptions.extend(paths),
            None if has_changes => {
                return Ok(everything(Some("configuring asks git, or what it reads cannot be traced".to_owned())));
            }
            None => {}
        }
        if let Some((path, _)) = descriptions.iter().find(|(path, how)| differences.is_unknown(path, *how)) {
            return Ok(everything(Some(ignored(project, path))));
        }
        Ok(Change::by_edges(configured, targets, &differences))
    }

    fn by_edges(configured: &Configured, targets: &[Target], differences: &Differences) -> Change {
        let (project, manifest) = (configured.project, &configured.folder.manifest);
        let (standing, has_changes) = (lock(&configured.folder.standing), differences.exist());
        let commands = manifest.edges.iter().zip(0..).filter(|(edge, _)| !edge.is_phony());
        let makers: HashMap<PathBuf, usize> = commands
            .flat_map(|(edge, at)| edge.outputs.iter().map(move |node| (reads::absolute(manifest, *node), at)))
            .collect();
        // Edges are named by their positions. Each pair is an edge and one that needs it.
        let (mut users, mut hit, mut doubted) = (Vec::new(), Vec::new(), std::collections::BTreeMap::new());
        for (at, edge) in manifest.edges.iter().enumerate() {
            let EdgeReads { mut paths, is_traced, is_current } = EdgeReads::of(manifest, &standing, edge);
            paths.extend(declared(manifest, edge));
            users.extend(reads::needs(manifest, edge).map(|needed| (needed.0 as usize, at)));
            // An edge may read a generated file without saying so.
            users.extend(paths.iter().filter_map(|(path, _)| Some((*makers.get(path)?, at))));
            let is_unknown =
                |(path, how): &&(PathBuf, Use)| !makers.contains_key(path) && differences.is_unknown(path, *how);
            let why = match paths.iter().find(is_unknown) {
                _ if paths.iter().any(|(path, how)| differences.shows_in(path, *how)) => {
                    hit.push(at);
                    continue;
                }
                Some((path, _)) => ignored(project, path),
                None if edge.is_phony() || !has_changes || is_current && is_traced => continue,
                None => "what they read is on record only after a build, and only for commands that are cached".into(),
            };
            doubted.entry(why).or_insert_with(Vec::new).push(at);
        }

        let users = Edges::new(manifest.edges.len(), users);
        let finals = Vec::from_iter(targets.iter().map(|target| final_edges(configured, target)));
        let mut is_affected = vec![false; targets.len()];
        // This marks the targets that need one of `edges`, and counts those that are new.
        let mut mark = |edges: &[usize]| {
            let reached = reach(&users, edges, usize::MAX).into_iter().map(|(user, _)| user);
            let reached = HashSet::from_iter(reached.chain(edges.iter().copied()));
            let needs_one = |at: &usize| finals[*at].iter().any(|id| reached.contains(&(id.0 as usize)));
            (0..targets.len()).filter(needs_one).filter(|at| !std::mem::replace(&mut is_affected[*at], true)).count()
        };
        mark(&hit);
        let describe = |(why, edges): (String, Vec<usize>)| {
            let count = mark(&edges);
            let verb = if count == 1 { "counts" } else { "count" };
            (count > 0).then(|| format!("{} {verb} as affected: {why}", counted(count, "target")))
        };
        let doubts = doubted.into_iter().filter_map(describe).collect();
        Change { has_changes: has_changes || is_affected.contains(&true), is_affected, doubts }
    }
}
