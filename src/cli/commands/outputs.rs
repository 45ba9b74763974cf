//! `tenon-out/`: where `build` leaves its files, and `tenon clean`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use rayon::prelude::*;

use super::build::stage_of;
use crate::build::{Built, Error, Result, Workspace};
use crate::cli::args::workspace::RepositoryArgs;
use crate::cli::term::log;
use crate::cli::term::real_paths::from_working_folder;
use tenon_analysis::{Analyser, Selector};
use tenon_base::path;
use tenon_exec::Build;
use tenon_repo::{Dialect, OUTPUT_FOLDER};
use tenon_store::Object;
use tenon_store::install::kept::{self, Outputs};

/// The folder that each target's files are in, by label. Paths are relative to the working folder.
pub type Folders = BTreeMap<&'static str, PathBuf>;

#[derive(clap::Args)]
pub struct CleanArgs {
    #[command(flatten)]
    repositories: RepositoryArgs,
}

pub fn clean(args: &CleanArgs) -> Result<()> {
    args.repositories.store.start_log()?;
    let top = args.repositories.folder()?.ok_or_else(|| Error::usage("there is no workspace here to clean"))?;
    let removed = kept::remove(&top.join(OUTPUT_FOLDER))?;
    log::info(&format!(
        "{} {OUTPUT_FOLDER}. The cache stays: `tenon gc` frees its space, and `tenon rebuild` runs every action again",
        if removed { "Removed" } else { "There is no" }
    ));
    Ok(())
}

/// Whether `build` leaves files in the workspace.
pub fn has_folder(workspace: &Workspace) -> bool {
    workspace.config.dialect != Dialect::Justbuild
        && workspace.repositories(workspace.config.clone()).workspace().is_some()
}

/// Brings the output folder up to date, if the workspace has one. A target that was not built loses its old files.
pub fn update(built: &Built, workspace: &Workspace) -> Result<Folders> {
    if !has_folder(workspace) {
        return Ok(Folders::new());
    }
    let top = workspace.top();
    let folder = top.join(OUTPUT_FOLDER);
    let targets = lay_out(built.build)?;
    let outputs = targets.iter().map(|target| Outputs { label: target.label, stage: target.paths().collect() });
    let unanalysed = built.unanalysed.iter().map(|label| Outputs { label, stage: Vec::new() });
    let outputs = Vec::from_iter(outputs.chain(unanalysed));
    match kept::update(&folder, &outputs, &|labels| gone(workspace, labels), built.materials) {
        Err(error @ (tenon_store::Error::Io { .. } | tenon_store::Error::Refused(_))) => {
            // A checkout that cannot be written still builds, as long as no old file would pass for the new one.
            let is_read_only = rustix::fs::access(top, rustix::fs::Access::WRITE_OK).is_err();
            if !is_read_only || kept::first_stale(&folder, &outputs, built.materials)?.is_some() {
                let help = "`tenon install -o DIR` puts the files elsewhere";
                return Err(Error::environment(format!(
                    "{OUTPUT_FOLDER} is not up to date: {error}\n  = help: {help}"
                )));
            }
            log::warn(&format!("the workspace is read-only, so the files are not put in {OUTPUT_FOLDER}"));
            return Ok(Folders::new());
        }
        other => other?,
    }
    let shown = from_working_folder(&folder, top);
    Ok(targets.into_iter().map(|target| (target.label, shown.join(target.folder))).collect())
}

/// Removes the files of targets that are gone, after a build that ended in analysis.
pub fn prune(workspace: &Workspace) {
    let folder = workspace.top().join(OUTPUT_FOLDER);
    if folder.is_dir() {
        // The build has an error of its own to report, and the next one that succeeds reports this one.
        let _ = kept::update(&folder, &[], &|labels| gone(workspace, labels), &**workspace.store);
    }
}

/// The `labels` that the workspace no longer has.
fn gone(workspace: &Workspace, labels: &[String]) -> Vec<String> {
    if labels.is_empty() {
        return Vec::new();
    }
    let analyser = Analyser::new(workspace.repositories(workspace.config.clone()), None);
    let is_gone =
        |label: &&String| Selector::parse(label, "").is_some_and(|it| !workspace.may_omit(&it) && analyser.lacks(&it));
    labels.par_iter().filter(is_gone).cloned().collect()
}

struct Placed {
    label: &'static str,
    /// Within the output folder.
    folder: String,
    stage: Vec<(&'static str, Object)>,
}

impl Placed {
    fn paths(&self) -> impl Iterator<Item = (String, Object)> {
        let paths = self.stage.iter().map(|(staged, object)| (path::join(&self.folder, staged), *object));
        paths.filter(|(path, _)| !path::leaves_root(path))
    }
}

/// Each target's files go to the folder of its module, or to one of its own if they would clash there.
fn lay_out(build: &Build) -> Result<Vec<Placed>> {
    let mut targets = Vec::new();
    for target in build.graph.requested {
        let label = build.graph.text(target.label);
        let module = label.split_once(':').map_or("", |(module, _)| module).replace("//", "/");
        let mut stage = stage_of(build, target, true);
        if !stage.values().all(|artifact| build.is_built(*artifact)) {
            stage.clear();
        }
        let stage = stage.into_iter().map(|(path, artifact)| (path, build.object(artifact))).collect();
        targets.push(Placed { label, folder: module.trim_matches('/').to_owned(), stage });
    }
    // A folder of its own can clash in turn, as those of `a/b` and `a_b` do.
    for round in 0..4 {
        let clashing = clashing(&targets);
        if clashing.is_empty() {
            return Ok(targets);
        }
        for index in clashing {
            let Placed { label, folder, .. } = &mut targets[index];
            let name = label.split_once(':').map_or("", |(_, name)| name);
            let name = if round == 0 { name.replace('/', "_") } else { name.replace('%', "%25").replace('/', "%2F") };
            *folder = path::join(folder, &format!("{name}.files"));
        }
    }
    let labels = Vec::from_iter(clashing(&targets).into_iter().map(|index| targets[index].label));
    if labels.is_empty() {
        return Ok(targets);
    }
    Err(Error::environment(format!(
        "the files of {} clash in {OUTPUT_FOLDER}; build them one by one",
        labels.join(", ")
    )))
}

/// The indices of the targets that want different things at one path, or one inside another's.
fn clashing(targets: &[Placed]) -> BTreeSet<usize> {
    let mut claims: BTreeMap<String, Vec<(usize, Object)>> = BTreeMap::new();
    for (index, target) in targets.iter().enumerate() {
        target.paths().for_each(|(path, object)| claims.entry(path).or_default().push((index, object)));
    }
    let mut clashing = BTreeSet::new();
    for (path, here) in &claims {
        let above = path.match_indices('/').filter_map(|(end, _)| claims.get(&path[..end]));
        let above: Vec<_> = above.flatten().filter(|outer| outer.0 != here[0].0).collect();
        let is_reserved = path == "." || kept::RESERVED.iter().any(|name| path.split('/').next() == Some(name));
        if is_reserved || !above.is_empty() || here.iter().any(|claim| claim.1 != here[0].1) {
            clashing.extend(here.iter().chain(above).map(|claim| claim.0));
        }
    }
    clashing
}
