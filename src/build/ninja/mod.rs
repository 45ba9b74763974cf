//! The front end for `build.ninja`. Each edge that is due becomes an action in place.
//!
//! The manifest gives the order of the edges, and the folder's [`Standing`] says which are due. A build goes in rounds:
//! it [plans](plan) what can be known to be due, [runs](round) that, and plans again until nothing is left. So a new
//! manifest, a dyndep file, and a file that an edge made without declaring it all count within the same build.

mod edge;
mod plan;
pub mod reads;
mod round;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use foldhash::HashSet;

pub use self::edge::TRACED_VARIABLE;
use self::plan::{Plan, Planner};
use self::round::EdgeRound;
use super::{Course, Error, ErrorKind, Result};
use tenon_graph::Builder;
use tenon_ninja::{EdgeId, Manifest, NodeId};
use tenon_sandbox::Sandbox;
use tenon_sandbox::in_place::Standing;
use tenon_store::IoContext;

/// The file of a build folder that holds its [`Standing`].
pub const RECORD_FILE: &str = ".tenon_standing";
/// A generator that has made a new manifest this often without being content with it never will be.
const MOST_REGENERATIONS: usize = 100;

pub struct BuildFolder<'a> {
    pub manifest: Manifest,
    pub standing: Mutex<Standing<'a>>,
    /// The name of the manifest's file.
    file: String,
    /// The edges that have had their turn in this build, whatever came of it.
    done: HashSet<EdgeId>,
    failed: HashSet<EdgeId>,
    /// Variables that every edge gets, sorted by name.
    pub environment: Vec<(String, String)>,
    pub keeps_scratch_files: bool,
}

impl From<tenon_ninja::Error> for Error {
    fn from(error: tenon_ninja::Error) -> Error {
        Error::new(ErrorKind::Analysis, error.0)
    }
}

impl<'a> BuildFolder<'a> {
    /// Reads the manifest `file` in the real folder `folder`, and the folder's record.
    pub fn open(course: &Course<'a>, folder: &Path, file: &str) -> Result<BuildFolder<'a>> {
        BuildFolder::open_with(course, folder, file, Standing::load)
    }

    /// Likewise, but no source is looked at. A generator that asks about its manifest would otherwise count as reading all.
    pub fn open_to_read(course: &Course<'a>, folder: &Path, file: &str) -> Result<BuildFolder<'a>> {
        BuildFolder::open_with(course, folder, file, Standing::read)
    }

    fn open_with(
        course: &Course<'a>,
        folder: &Path,
        file: &str,
        load: fn(PathBuf, &'a Sandbox) -> Standing<'a>,
    ) -> Result<BuildFolder<'a>> {
        let driver = course.driver;
        // Two manifests in one folder may give one output different commands, and each then finds the other's due.
        let (manifest, standing) =
            rayon::join(|| Manifest::load(folder, file), || load(folder.join(RECORD_FILE), &driver.engine.sandbox));
        let manifest = manifest?;
        manifest.warnings.iter().for_each(|warning| driver.events.warning(warning));
        driver.phase_ended("loaded");
        Ok(BuildFolder {
            manifest,
            standing: Mutex::new(standing),
            file: file.to_owned(),
            done: HashSet::default(),
            failed: HashSet::default(),
            environment: Vec::new(),
            keeps_scratch_files: false,
        })
    }

    pub fn standing(&mut self) -> &mut Standing<'a> {
        self.standing.get_mut().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    /// Brings the manifest itself up to date, if an edge of its own makes it.
    pub fn regenerate(&mut self, course: &mut Course) -> Result<()> {
        for _ in 0..MOST_REGENERATIONS {
            let Some(own) = self.manifest.find(&self.file) else { return Ok(()) };
            let (maker, path) = (self.manifest.node(own).producer, self.manifest.folder.join(&self.file));
            let stamp = || tenon_store::Stat::following(rustix::fs::CWD, &path).ok().map(|found| found.stamp);
            let before = stamp();
            if !self.build(course, &[own])? {
                return Err(Error::new(
                    ErrorKind::ActionFailed,
                    format!("rebuilding '{}': subcommand failed", self.file),
                ));
            }
            if maker.is_none_or(|maker| !self.done.contains(&maker)) || stamp() == before {
                return Ok(());
            }
            self.reload()?;
        }
        Err(Error::new(
            ErrorKind::Analysis,
            format!("{} is still out of date after it was made {MOST_REGENERATIONS} times", self.file),
        ))
    }

    /// Reads the manifest again, after something has written it.
    pub fn reload(&mut self) -> Result<()> {
        self.manifest = Manifest::load(&self.manifest.folder, &self.file)?;
        self.done.clear();
        self.standing().examine_all();
        Ok(())
    }

    /// The edges that would run for `targets` as far as that can be known now, in order. Nothing is changed.
    pub fn due_edges(&mut self, course: &Course, targets: &[NodeId]) -> Result<Vec<EdgeId>> {
        Ok(self.plan(course, targets)?.items.iter().filter(|item| item.is_due).map(|item| item.edge).collect())
    }

    fn plan(&mut self, course: &Course, targets: &[NodeId]) -> Result<Plan> {
        loop {
            let standing = self.standing.get_mut().unwrap_or_else(std::sync::PoisonError::into_inner);
            let sandbox = &course.driver.engine.sandbox;
            let plan = Planner::new(&self.manifest, standing, sandbox, &self.done, &self.failed).plan(targets)?;
            if plan.loadable.is_empty() {
                return plan.missing.map_or(Ok(Plan { missing: None, ..plan }), |missing| {
                    Err(Error::new(ErrorKind::Analysis, missing))
                });
            }
            let mut users: foldhash::HashMap<NodeId, Vec<EdgeId>> =
                plan.loadable.iter().map(|file| (*file, Vec::new())).collect();
            for id in self.manifest.edge_ids() {
                self.manifest
                    .edge(id)
                    .dyndep
                    .and_then(|file| users.get_mut(&file))
                    .into_iter()
                    .for_each(|users| users.push(id));
            }
            plan.loadable.iter().try_for_each(|file| self.manifest.load_dyndep(*file, &users[file]))?;
        }
    }

    /// Brings `targets` up to date, and tells whether that has succeeded. The record is saved in either case.
    pub fn build(&mut self, course: &mut Course, targets: &[NodeId]) -> Result<bool> {
        course.goals.extend(targets.iter().map(|node| self.manifest.path(*node)));
        let built = self.run_rounds(course, targets);
        // Without the record, the next build asks the cache about every edge, and is no less right.
        if let Err(error) = self.standing().save() {
            course.driver.events.detail(&error.to_string());
        }
        built
    }

    fn run_rounds(&mut self, course: &mut Course, targets: &[NodeId]) -> Result<bool> {
        loop {
            let plan = self.plan(course, targets)?;
            course.driver.phase_ended("planned");
            if plan.items.is_empty() {
                return Ok(self.failed.is_empty());
            }
            self.remove_ninjas_logs()?;
            let first = course.builder.next_step();
            self.add_steps(&plan, &mut course.builder)?;
            let round = EdgeRound::new(self, course.driver, &plan, first);
            let succeeded = course.run(&round)?;
            let due = plan.items.iter().zip(first.0..).filter(|(item, _)| item.is_due);
            for (item, step) in due {
                self.done.insert(item.edge);
                self.failed.extend((!course.build.is_finished(tenon_graph::StepId(step))).then_some(item.edge));
            }
            let options = &course.driver.settings.options;
            if !succeeded && (!options.keep_going || options.most_failures.is_some()) {
                return Ok(false);
            }
        }
    }

    fn add_steps(&self, plan: &Plan, builder: &mut Builder) -> Result<()> {
        let first = builder.next_step();
        for item in &plan.items {
            let after = Vec::from_iter(item.after.iter().map(|position| tenon_graph::StepId(first.0 + position)));
            if item.is_due {
                edge::add_step(&self.manifest, self.manifest.edge(item.edge), &self.environment, &after, builder)?;
            } else {
                builder.join(&after);
            }
        }
        Ok(())
    }

    /// Ninja would take its own logs for the truth about outputs that tenon has since replaced. Without them it builds
    /// everything.
    fn remove_ninjas_logs(&self) -> Result<()> {
        let folder = self.manifest.folder.join(self.manifest.top_variable("builddir"));
        for log in [".ninja_log", ".ninja_deps"].map(|name| folder.join(name)).iter().filter(|log| log.exists()) {
            fs::remove_file(log).cannot("remove", log)?;
        }
        Ok(())
    }
}

/// The path by which the tracer knows the file `path` of `manifest`: no folder above it is a symlink.
pub fn real_path(manifest: &Manifest, path: &str) -> PathBuf {
    let whole = manifest.folder.join(path);
    let resolve = |folder: &Path| Some(folder.canonicalize().ok()?.join(whole.strip_prefix(folder).ok()?));
    whole.ancestors().skip(1).find_map(resolve).unwrap_or(whole.clone())
}
