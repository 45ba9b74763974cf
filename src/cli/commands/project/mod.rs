//! What `build`, `run`, `install` and `compdb` do in a CMake or Meson project.

mod affected;
mod complete;
mod install;
mod records;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

pub use self::affected::{affected, are_tests_affected, named};
pub use self::complete::names;
pub use self::install::install;
pub use self::records::Records;
use crate::build::project::{Configured, Goals};
use crate::build::{Course, Error, ErrorKind, Result, Workspace};
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::project::Found;
use crate::cli::term::real_paths::from_working_folder;
use crate::cli::term::{log, output};
use tenon_base::path;
use tenon_base::text::{counted, printable};
use tenon_import::outline::{Target, label};
use tenon_repo::OUTPUT_FOLDER;
use tenon_store::install::kept::{self, Outputs};
use tenon_store::{IoContext, Kind};

/// Builds what `words` name. Gives all targets, and the positions of those that were asked for.
fn make(configured: &mut Configured, course: &mut Course, words: &[String]) -> Result<(Vec<Target>, Vec<usize>)> {
    let (targets, workspace) = (configured.targets()?, course.driver.workspace);
    let Goals { nodes, targets: chosen } = configured.goals(&targets, words, &workspace.here)?;
    let built = configured.folder.build(course, &nodes);
    let linked = link_files(configured, &targets, &chosen, matches!(built, Ok(true)), workspace);
    if !built? {
        return Err(Error::silent(ErrorKind::ActionFailed));
    }
    linked.map(|()| (targets, chosen))
}

/// Where the file `file` of `target` appears in the output folder.
fn place(target: &Target, file: &str) -> String {
    path::join(&target.module, path::basename(file))
}

/// Gives the files of the `chosen` targets links in the output folder, or takes those away unless they `are_built`.
///
/// A copy would not do: a program finds its libraries from where it lies in the build folder.
fn link_files(
    configured: &Configured,
    targets: &[Target],
    chosen: &[usize],
    are_built: bool,
    workspace: &Workspace,
) -> Result<()> {
    let (folder, store) = (workspace.folder.join(OUTPUT_FOLDER), &workspace.store);
    let labels = Vec::from_iter(targets.iter().map(|target| label(&target.module, &target.name)));
    // A program may have the name of a module, as `fmt` has beside the folder `fmt/`. It then stays in the build folder.
    let mut taken = foldhash::HashSet::from_iter(
        targets.iter().flat_map(|target| Path::new(&target.module).ancestors()).map(Path::to_path_buf),
    );
    let mut stages = BTreeMap::<&str, Vec<_>>::new();
    for (target, label) in chosen.iter().map(|at| (&targets[*at], &labels[*at])) {
        let stage = stages.entry(label).or_default();
        for file in target.files.iter().filter(|_| are_built) {
            let (place, real) = (place(target, file), configured.project.folder.join(file));
            let climb = "../".repeat(place.matches('/').count());
            let link = real.strip_prefix(&folder).map_or(real.clone(), |inner| Path::new(&climb).join(inner));
            if taken.insert(PathBuf::from(&place)) {
                stage.push((place, store.put(link.as_os_str().as_encoded_bytes(), Kind::Symlink)?));
            }
        }
    }
    let outputs = Vec::from_iter(stages.into_iter().map(|(label, stage)| Outputs { label, stage }));
    let present = foldhash::HashSet::from_iter(&labels);
    let gone = |known: &[String]| known.iter().filter(|label| !present.contains(label)).cloned().collect();
    Ok(kept::update(&folder, &outputs, &gone, &***store)?)
}

pub fn build(found: &Found, exec: &ExecArgs, words: &[String], since: Option<&str>) -> Result<()> {
    /// The most targets that are listed.
    const MOST: usize = 20;
    found.build(
        exec,
        |_| {},
        |project, course| {
            let mut configured = project.open(course)?;
            let affected = since.map(|since| affected::targets_since(&configured, course, since, words)).transpose()?;
            if affected.as_ref().is_some_and(Vec::is_empty) {
                return Ok(());
            }
            let (targets, chosen) = make(&mut configured, course, affected.as_deref().unwrap_or(words))?;
            let folder = from_working_folder(&project.top.join(OUTPUT_FOLDER), &project.top);
            for target in chosen.iter().take(MOST).map(|at| &targets[*at]) {
                let shown = |file: &String| Some(folder.join(place(target, file))).filter(|link| link.is_symlink());
                let files = target
                    .files
                    .iter()
                    .filter_map(shown)
                    .map(|link| format!("\n  {}", printable(&link.to_string_lossy())));
                log::info(&format!(
                    "Built {}{}",
                    printable(&label(&target.module, &target.name)),
                    String::from_iter(files)
                ));
            }
            if chosen.len() > MOST {
                log::info(&format!("  and {} more", chosen.len() - MOST));
            }
            Ok(())
        },
    )
}

/// Builds the one program that `words` stand for, and gives its path.
pub fn program(found: &Found, exec: &ExecArgs, words: &[String]) -> Result<PathBuf> {
    found.build(
        exec,
        |_| {},
        |project, course| {
            let mut configured = project.open(course)?;
            let targets = configured.targets()?;
            let chosen = configured.goals(&targets, words, &course.driver.workspace.here)?.targets;
            let programs = Vec::from_iter(
                chosen.iter().map(|at| &targets[*at]).filter(|target| target.is_program && !target.files.is_empty()),
            );
            let labels = Vec::from_iter(programs.iter().map(|target| label(&target.module, &target.name)));
            let [program] = programs[..] else {
                let some = if labels.is_empty() {
                    String::new()
                } else {
                    format!(": {}", labels[..labels.len().min(20)].join(", "))
                };
                let message = format!("`run` needs one program, but got {}{some}", labels.len());
                return Err(Error::new(
                    ErrorKind::Analysis,
                    message + "\n  = help: name one; the program's arguments go after --",
                ));
            };
            make(&mut configured, course, &labels)?;
            Ok(project.folder.join(&program.files[0]))
        },
    )
}

/// Copies the compilation database that the project's tool has written to `file`, and makes the generated files that
/// compiles wait for.
pub fn compdb(found: &Found, exec: &ExecArgs, file: &Path) -> Result<()> {
    // An editor is most needed when the build is broken.
    found.build(
        exec,
        |options| options.keep_going = true,
        |project, course| {
            let mut configured = project.open(course)?;
            let written = project.folder.join("compile_commands.json");
            let text = if written.exists() {
                std::fs::read_to_string(&written).cannot("read", &written)?
            } else {
                "[]\n".to_owned()
            };
            let entries: Vec<serde_json::Value> = serde_json::from_str(&text)
                .map_err(|cause| Error::environment(format!("cannot read {}: {cause}", written.display())))?;
            let parent = file.parent().unwrap_or(Path::new(""));
            std::fs::create_dir_all(parent).cannot("create", parent)?;
            output::replace(file, &text)?;
            log::info(&format!("Wrote {} to {}", counted(entries.len(), "command"), file.display()));
            let manifest = &configured.folder.manifest;
            let compiles = manifest
                .edges
                .iter()
                .filter(|edge| manifest.is_set(edge, "deps") && manifest.path(edge.outputs[0]).ends_with(".o"));
            let generated = Vec::from_iter(
                compiles.flat_map(tenon_ninja::Edge::prerequisites).filter(|input| manifest.producer(*input).is_some()),
            );
            if configured.folder.build(course, &generated)? {
                Ok(())
            } else {
                Err(Error::silent(ErrorKind::ActionFailed))
            }
        },
    )
}
