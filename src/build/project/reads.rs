//! What configuring has read of a project, and all that a build in it has depended on.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::configure::CONFIGURING;
use super::watched::is_in_git;
use super::{Project, Tool};
use crate::build::Course;
use crate::build::ninja::RECORD_FILE;
use crate::build::ninja::reads::{self, EdgeReads, Use};
use tenon_exec::state::Trust;
use tenon_graph::ArtifactId;
use tenon_ninja::Manifest;
use tenon_repo::OUTPUT_FOLDER;
use tenon_sandbox::in_place::Standing;

/// What a build has depended on, apart from the files that it makes itself.
#[derive(Default)]
pub struct BuildReads {
    pub paths: BTreeSet<(PathBuf, Use)>,
    /// If not, a test has run of which it is not known what it read.
    pub covers_tests: bool,
}

impl Tool {
    /// The name of the file that describes a folder's targets.
    pub fn description_file(self) -> &'static str {
        if self == Tool::CMake { "CMakeLists.txt" } else { "meson.build" }
    }
}

impl Project {
    /// Whether the absolute `path` lies in the project, and not among tenon's outputs.
    pub fn holds(&self, path: &Path) -> bool {
        path.strip_prefix(&self.top).is_ok_and(|inner| !inner.starts_with(OUTPUT_FOLDER))
    }

    fn record_of_configuring<'a>(&self, course: &Course<'a>) -> Standing<'a> {
        Standing::load(self.folder.with_extension("configured"), &course.driver.engine.sandbox)
    }

    /// All that configuring has learnt of the project's files, if that can be told.
    pub fn read_by_configuring(&self, course: &Course) -> Option<Vec<(PathBuf, Use)>> {
        let record = self.record_of_configuring(course);
        let paths = Vec::from_iter(reads::uses(record.knowledge(CONFIGURING).filter(|known| self.holds(known.path()))));
        // The record leaves the top description out if it is not whole, and it lacks what only git has looked at.
        let is_whole = paths.contains(&(self.top.join(self.tool.description_file()), Use::Read));
        let has_asked_git = record.knowledge(CONFIGURING).any(|known| known.is_of_content() && is_in_git(known.path()));
        (is_whole && !has_asked_git).then_some(paths)
    }

    /// What configuring, the edges and the tests of `course` have read, however far those have come.
    pub fn read_by(&self, course: &Course) -> BuildReads {
        let (engine, build) = (&course.driver.engine, &course.build);
        let mut paths = BTreeSet::from_iter(reads::uses(self.record_of_configuring(course).knowledge(CONFIGURING)));
        paths.insert((self.top.join(self.tool.description_file()), Use::Read));
        let mut written = foldhash::HashSet::default();
        if let Ok(manifest) = Manifest::load(&self.folder, "build.ninja") {
            let standing = Standing::load(self.folder.join(RECORD_FILE), &engine.sandbox);
            let goals = course.goals.iter().copied().chain(["build.ninja"]);
            let starts = Vec::from_iter(goals.filter_map(|goal| manifest.node(manifest.find(goal)?).producer));
            for edge in reads::walk(&manifest, &starts, |_| true).into_iter().map(|id| manifest.edge(id)) {
                paths.extend(reads::declared_sources(&manifest, edge).map(|path| (path, Use::Read)));
                paths.extend(EdgeReads::of(&manifest, &standing, edge).paths);
                let outputs = edge.outputs.iter().filter(|_| !edge.is_phony());
                written.extend(outputs.map(|node| reads::absolute(&manifest, *node)));
            }
        }
        let mut covers_tests = true;
        for visit in &build.visits {
            let (step, record) = (build.graph.step(visit.step), &build.state.records[visit.step.index()]);
            if !step.is_action() || !matches!(build.graph.text(build.graph.origin(step).rule), "test" | "ctest") {
                continue;
            }
            let effects = build.object(ArtifactId(step.outputs().start as u32));
            let is_kept = record.trust != Trust::NONE;
            match is_kept.then(|| engine.sandbox.trail(&record.run.host_facts, &effects, &*engine.store)).flatten() {
                Some((changed, known)) => {
                    written.extend(changed);
                    paths.extend(reads::uses(known));
                }
                None => covers_tests &= !visit.ran(),
            }
        }
        let outputs = self.top.join(OUTPUT_FOLDER);
        paths.retain(|(path, _)| !path.starts_with(&outputs) && !written.contains(path));
        BuildReads { paths, covers_tests }
    }
}
