//! What happens just before and just after each edge of a round.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock};

use foldhash::{HashMap, HashSet};

use super::plan::Plan;
use super::{BuildFolder, edge, real_path};
use crate::build::{Driver, Round};
use tenon_base::lock;
use tenon_exec::journal::Fate;
use tenon_exec::state::Trust;
use tenon_exec::{Limit, Preparation, Report, Steward};
use tenon_graph::StepId;
use tenon_ninja::{Edge, Manifest, NodeId};
use tenon_sandbox::in_place::{Aspect, Knowledge};
use tenon_store::IoContext;

/// What was noted as an edge began.
struct Beginning {
    is_cacheable: bool,
    /// The state of its declared inputs, for the case that its result cannot be kept.
    inputs: Vec<Knowledge>,
    /// The time, in nanoseconds since the epoch.
    time: i128,
}

pub struct EdgeRound<'a, 's> {
    folder: &'a BuildFolder<'s>,
    driver: &'a Driver<'a>,
    plan: &'a Plan,
    /// The step of the plan's first item.
    first: StepId,
    beginnings: Mutex<HashMap<StepId, Beginning>>,
    /// The outputs of all edges that have a command, by their absolute paths.
    generated: OnceLock<HashMap<PathBuf, NodeId>>,
}

/// The real path of the file that `path` of `manifest` leads to.
pub fn followed(manifest: &Manifest, path: &str) -> PathBuf {
    manifest.folder.join(path).canonicalize().unwrap_or_else(|_| real_path(manifest, path))
}

/// Gives the file at `path` the present time. If that fails, it is as if the edge had left it alone.
fn touch(path: &Path) {
    let _ = tenon_store::touch(path);
}

impl<'a, 's> EdgeRound<'a, 's> {
    pub fn new(
        folder: &'a BuildFolder<'s>,
        driver: &'a Driver<'a>,
        plan: &'a Plan,
        first: StepId,
    ) -> EdgeRound<'a, 's> {
        EdgeRound { folder, driver, plan, first, beginnings: Mutex::default(), generated: OnceLock::new() }
    }

    fn edge(&self, step: StepId) -> (&'a Manifest, &'a Edge) {
        (&self.folder.manifest, self.folder.manifest.edge(self.plan.items[step.index() - self.first.index()].edge))
    }

    fn real_outputs(&self, edge: &Edge) -> Vec<PathBuf> {
        let manifest = &self.folder.manifest;
        edge.outputs.iter().map(|output| real_path(manifest, manifest.path(*output))).collect()
    }

    /// Makes the folders and the response file that the command counts on.
    fn make_room(&self, edge: &Edge) -> tenon_store::Result<()> {
        let manifest = &self.folder.manifest;
        let (depfile, response_file) = (manifest.file(edge, "depfile"), manifest.file(edge, "rspfile"));
        let outputs = edge.outputs.iter().map(|output| manifest.path(*output));
        for path in
            outputs.chain(depfile.as_deref()).chain(response_file.as_deref()).map(|path| manifest.folder.join(path))
        {
            path.parent()
                .filter(|folder| !folder.is_dir())
                .map_or(Ok(()), |folder| fs::create_dir_all(folder).cannot("create", folder))?;
        }
        let Some(path) = response_file.map(|path| manifest.folder.join(path)) else { return Ok(()) };
        fs::write(&path, manifest.value(edge, "rspfile_content")).cannot("write", &path)
    }

    /// The times of the files that the depfile of `edge` lists, as Ninja would go by them. Gives `None` if Ninja would
    /// run the edge again: a depfile that should stay is missing, or one of the files has changed since `began`.
    fn listed_inputs(&self, edge: &Edge, began: i128) -> Option<Vec<Knowledge>> {
        let manifest = &self.folder.manifest;
        let Some(depfile) = manifest.file(edge, "depfile") else { return Some(Vec::new()) };
        let Ok(bytes) = fs::read(manifest.folder.join(depfile)) else {
            return manifest.is_set(edge, "deps").then(Vec::new);
        };
        let paths = tenon_ninja::depfile::prerequisites(&String::from_utf8_lossy(&bytes));
        let known = Vec::from_iter(
            paths.iter().map(|path| self.driver.engine.sandbox.learn(&followed(manifest, path), Aspect::Time)),
        );
        known.iter().all(|known| known.time().is_some_and(|time| time <= began)).then_some(known)
    }

    /// Warns of each of `paths` that another edge makes, although `edge` does not wait for that one.
    fn name_missing_dependencies<'p>(&self, edge: &Edge, paths: impl Iterator<Item = &'p Path>) {
        let manifest = &self.folder.manifest;
        let generated = self.generated.get_or_init(|| {
            let makers = manifest.edges.iter().filter(|edge| !edge.is_phony() && !edge::is_generator(manifest, edge));
            let absolute = |node: NodeId| manifest.folder.join(manifest.path(node)).to_string_lossy().into_owned();
            makers
                .flat_map(|edge| &edge.outputs)
                .map(|node| (tenon_ninja::canonical(&absolute(*node)).as_ref().into(), *node))
                .collect()
        });
        let is_undeclared = |node: &&NodeId| !edge.outputs.contains(node);
        let mut unordered: HashMap<_, NodeId> = paths
            .filter_map(|path| generated.get(path))
            .filter(is_undeclared)
            .map(|node| (manifest.node(*node).producer, *node))
            .collect();
        let (mut pending, mut seen) = (std::collections::VecDeque::from_iter(edge.prerequisites()), HashSet::default());
        while !unordered.is_empty()
            && let Some(input) = pending.pop_front()
        {
            let producer = manifest.node(input).producer;
            if let Some(id) = producer.filter(|id| seen.insert(*id)) {
                unordered.remove(&producer);
                pending.extend(manifest.edge(id).prerequisites());
            }
        }
        for node in unordered.into_values().collect::<std::collections::BTreeSet<_>>() {
            let (user, path) = (edge::name(manifest, edge), manifest.path(node));
            self.driver
                .events
                .warning(&format!("{}: {user} uses the generated file {path}, but does not depend on it", edge.place));
        }
    }

    /// The state of the declared inputs of `edge` that its run has not `known` by their content, or has changed.
    ///
    /// A generated one or a folder stands for work that lies elsewhere, as a stamp does, so its time counts. Such a fact
    /// only makes the edge ask the cache, which goes by all that it read.
    fn unread_inputs(&self, edge: &Edge, known: &[Knowledge]) -> Vec<Knowledge> {
        let manifest = &self.folder.manifest;
        let read = HashSet::from_iter(known.iter().filter(|known| known.is_of_content()).map(Knowledge::path));
        let learn = |input: NodeId| {
            let path = Some(followed(manifest, manifest.path(input))).filter(|path| !read.contains(&**path))?;
            let is_generated = manifest.producer(input).is_some_and(|maker| !maker.is_phony());
            let aspect = if is_generated || path.is_dir() { Aspect::Time } else { Aspect::Content };
            Some(self.driver.engine.sandbox.learn(&path, aspect))
        };
        edge::files_needed(manifest, edge).into_iter().filter_map(learn).collect()
    }

    /// Notes in the record what an edge that has succeeded rests on.
    fn remember(&self, report: &Report, beginning: Beginning) -> crate::build::Result<()> {
        let ((manifest, edge), sandbox) = (self.edge(report.visit.step), &self.driver.engine.sandbox);
        let (run, outputs) = (&report.record.run, self.real_outputs(edge));
        let is_kept = report.record.trust == Trust::CURRENT;
        let trail =
            is_kept.then(|| sandbox.trail(&run.host_facts, &report.outputs[0], &*self.driver.engine.store)).flatten();
        let (mut changed, known) = match trail {
            Some((changed, mut known)) => {
                self.name_missing_dependencies(
                    edge,
                    known.iter().filter(|known| known.is_of_content()).map(Knowledge::path),
                );
                // The definition stands for the response file. A listing of the build folder, as Python makes of its
                // working folder, would make the edge due whenever another has put a file there.
                let response_file = manifest.file(edge, "rspfile").map(|path| real_path(manifest, &path));
                known.retain(|known| {
                    Some(known.path()) != response_file.as_deref()
                        && !(known.is_of_listing() && known.path().starts_with(&manifest.folder))
                });
                let unread = self.unread_inputs(edge, &known);
                let has_side_effects = changed.iter().any(|path| !outputs.contains(path));
                if !report.visit.ran() && (has_side_effects || unread.iter().any(|input| input.time().is_some())) {
                    // Its outputs may be stamps, which tell of its work by their time alone.
                    outputs.iter().for_each(|output| touch(output));
                }
                known.extend(unread);
                (changed, Some(known))
            }
            None => {
                (Vec::new(), self.listed_inputs(edge, beginning.time).map(|listed| [beginning.inputs, listed].concat()))
            }
        };
        // A generator's outputs are read as sources are, so a change by hand counts.
        let aspect = if edge::is_generator(manifest, edge) { Aspect::Content } else { Aspect::Output };
        let made = Vec::from_iter(outputs.iter().map(|output| sandbox.learn(output, aspect)));
        changed.retain(|path| !outputs.contains(path));

        let (name, definition) = (edge::name(manifest, edge), edge::definition(manifest, edge)?);
        let mut standing = lock(&self.folder.standing);
        let folders = HashSet::from_iter(changed.iter().chain(&outputs).filter_map(|path| path.parent()));
        changed.iter().chain(&outputs).for_each(|path| standing.has_changed(path, true));
        folders.into_iter().for_each(|folder| standing.has_changed(folder, false));
        match known.filter(|_| !made.iter().any(Knowledge::is_absent)) {
            Some(known) => standing.remember(name, &definition, run.seconds, [known, made].concat()),
            None => standing.forget(name),
        }
        Ok(())
    }
}

impl Steward for EdgeRound<'_, '_> {
    fn limits(&self, step: StepId) -> Vec<Limit> {
        let (manifest, edge) = self.edge(step);
        Vec::from_iter(edge.pool.map(|id| Limit { id, most: manifest.pools[id].depth }).filter(|limit| limit.most > 0))
    }

    fn prepare(&self, step: StepId) -> Preparation {
        let (manifest, edge) = self.edge(step);
        let (is_forced, is_generator) = (edge::is_forced(manifest, edge), edge::is_generator(manifest, edge));
        let is_current =
            |definition: String| edge::is_current(manifest, edge, &definition, &lock(&self.folder.standing));
        if !is_forced
            && (edge::definition(manifest, edge).is_ok_and(is_current)
                || is_generator && edge::is_current_by_times(manifest, edge))
        {
            return Preparation::Needless;
        }
        if let Err(error) = self.make_room(edge) {
            return Preparation::Impossible(error.to_string());
        }
        let aspect = if is_generator { Aspect::Content } else { Aspect::Time };
        let learn = |input: NodeId| self.driver.engine.sandbox.learn(&followed(manifest, manifest.path(input)), aspect);
        let beginning = Beginning {
            is_cacheable: !is_forced && edge::may_be_cached(manifest, edge),
            inputs: edge::files_needed(manifest, edge).into_iter().map(learn).collect(),
            time: jiff::Timestamp::now().as_nanosecond(),
        };
        lock(&self.beginnings).insert(step, beginning);
        // If the build is interrupted, the outputs are in an unknown state.
        lock(&self.folder.standing).forget(edge::name(manifest, edge));
        Preparation::Ready
    }

    fn is_cacheable(&self, step: StepId) -> bool {
        lock(&self.beginnings).get(&step).is_some_and(|beginning| beginning.is_cacheable)
    }
}

impl Round for EdgeRound<'_, '_> {
    fn seconds(&self, step: StepId) -> f32 {
        let (manifest, edge) = self.edge(step);
        lock(&self.folder.standing).seconds(edge::name(manifest, edge))
    }

    fn finished(&self, report: &Report) -> tenon_store::Result<()> {
        let (manifest, edge) = self.edge(report.visit.step);
        let beginning = lock(&self.beginnings).remove(&report.visit.step);
        let Some(beginning) = beginning.filter(|_| report.visit.fate != Fate::Failed) else {
            self.name_missing_dependencies(edge, report.missed.iter().map(Path::new));
            self.real_outputs(edge).iter().for_each(|output| lock(&self.folder.standing).has_changed(output, false));
            return Ok(());
        };
        self.remember(report, beginning).map_err(|error| tenon_store::Error::Refused(error.messages.concat()))?;
        let passing = [edge::passing_depfile(manifest, edge), manifest.file(edge, "rspfile")];
        for path in passing.iter().flatten().filter(|_| !self.folder.keeps_scratch_files) {
            // A hit has made no depfile.
            let _ = fs::remove_file(manifest.folder.join(path));
        }
        Ok(())
    }
}
