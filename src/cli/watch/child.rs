//! The side of `--watch` that runs in a round or a check, and reports to the parent.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use foldhash::HashSet;

use super::interest::Interests;
use super::message::Message;
use super::project::ProjectReads;
use super::round::Purpose;
use super::snapshot::{Snapshot, outdated_host_files};
use crate::build::ninja::reads::{Use, uses};
use crate::build::project::Project;
use crate::build::{Course, Driver, ErrorKind, Prepared, Result};
use crate::cli::term::log;
use tenon_action::job::runs_in_place;
use tenon_exec::Build;
use tenon_exec::state::Trust;
use tenon_repo::{Config, OUTPUT_FOLDER};

struct Parent {
    pipe: PathBuf,
    purpose: Purpose,
    /// The files of settings, as they were before this process read them.
    settings: Snapshot,
}

/// It is set only in a child of `--watch`.
static PARENT: OnceLock<Parent> = OnceLock::new();

impl Parent {
    fn send(&self, message: Message) {
        let send = || std::fs::File::options().write(true).open(&self.pipe)?.write_all(&message.encode()?);
        // If the parent has gone, this process is about to follow.
        let _ = send();
    }
}

/// Makes this process a child that reports through `pipe`. `settings` say how the workspace is opened.
pub fn report_to(pipe: &Path, purpose: Purpose, settings: Vec<PathBuf>) {
    // It can fail only for a bad signal.
    let _ = rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::TERM));
    if purpose == Purpose::Check {
        log::silence();
    }
    let mut snapshot = Snapshot::default();
    snapshot.add_files(settings);
    PARENT.get_or_init(|| Parent { pipe: pipe.to_owned(), purpose, settings: snapshot });
}

/// Whether this process is one of the periodic checks, which must leave no trace.
pub fn is_check() -> bool {
    PARENT.get().is_some_and(|parent| matches!(parent.purpose, Purpose::Check))
}

/// In a child, tells what the graph was made from or, if analysis failed, all that could mend it.
/// A check has nothing more to do then, so in one this ends the process.
pub fn planned(driver: &Driver, repositories: &Config, prepared: Option<Prepared>) {
    let Some(parent) = PARENT.get() else { return };
    let mut snapshot = parent.settings.clone();
    snapshot.add_repositories(repositories);
    match prepared {
        Some(Prepared { build, survey }) => {
            snapshot.add_graph(&build.graph, survey);
            parent.send(match parent.purpose {
                Purpose::Build => {
                    Message::Interests(Interests::of_graph(&build.graph).with(&Interests::of_views(repositories)))
                }
                Purpose::Check => Message::OutdatedHostFiles(outdated_host_files(&driver.engine, build)),
            });
        }
        None => {
            let interests = Interests::of_roots(&driver.workspace.config).with(&Interests::of_views(repositories));
            snapshot.add_files(interests.named_paths());
            if parent.purpose == Purpose::Build {
                parent.send(Message::Interests(interests));
            }
        }
    }
    parent.send(Message::Snapshot(snapshot));
    if parent.purpose == Purpose::Check {
        driver.engine.finish();
        driver.workspace.store.release();
        std::process::exit(0);
    }
}

/// In a child, tells what the members of a Cargo workspace have read, of which the graph knows nothing.
pub fn executed(driver: &Driver, repositories: &Config, build: &Build) {
    let (Some(parent), Some((top, _))) = (PARENT.get(), driver.workspace.build_folder()) else { return };
    let (sandbox, outputs) = (&driver.engine.sandbox, top.join(OUTPUT_FOLDER));
    let steps = build.graph.steps.iter().zip(&build.state.records);
    let records = Vec::from_iter(steps.filter(|(step, _)| runs_in_place(&build.graph, step)).map(|(_, it)| it));
    // What the round has written itself starts no other.
    let written = HashSet::from_iter(records.iter().flat_map(|record| sandbox.changed_by(&record.run.host_facts)));
    let relisted = HashSet::from_iter(written.iter().filter_map(|path| path.parent()));
    let known = records.iter().filter_map(|record| sandbox.knowledge(&record.run.host_facts)).flatten();
    let mut interests = Interests::of_graph(&build.graph).with(&Interests::of_views(repositories));
    for (path, how) in HashSet::from_iter(uses(known)) {
        let is_source = path.starts_with(&top) && !path.starts_with(&outputs) && !path.iter().any(|it| it == ".git");
        match how {
            _ if !is_source || written.contains(&path) => {}
            Use::Read | Use::Missed => interests.add_content(&top, &path),
            Use::Listed if !relisted.contains(&*path) => interests.add_listing(&top, path),
            Use::Listed | Use::Found => {}
        }
    }
    if records.iter().any(|record| record.trust == Trust::NONE) {
        parent.send(Message::FurtherInterests(Interests::of_tree(&top)));
    }
    parent.send(Message::Interests(interests));
}

/// Ends a check that has come to a CMake or Meson project, where nothing can be found out without building.
pub fn enters_project() {
    if is_check() {
        std::process::exit(0);
    }
}

/// In a child, tells what the build in `project` has read on its way to `result`.
pub fn built_project<T>(project: &Project, course: &Course, result: &Result<T>) {
    let is_cancelled = result.as_ref().is_err_and(|error| error.kind == ErrorKind::Interrupted);
    if let Some(parent) = PARENT.get().filter(|_| !is_cancelled) {
        parent.send(Message::Project(ProjectReads::new(project, project.read_by(course), result.is_ok())));
    }
}

/// In a child, tells that the build is over although the process goes on.
pub fn program_starts() {
    if let Some(parent) = PARENT.get() {
        parent.send(Message::ProgramStarts);
    }
}
