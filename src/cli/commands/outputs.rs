//! `tenon-out/`: where `build` leaves its files, and `tenon clean`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::build::stage_of;
use crate::build::{Built, Error, Result, Workspace};
use crate::cli::args::workspace::RepositoryArgs;
use crate::cli::term::log;
use crate::cli::term::real_paths::from_working_folder;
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

/// Brings the output folder up to date, if the workspace has one. A target that was not built loses its old files.
pub fn update(built: &Built, workspace: &Workspace) -> Result<Folders> {
    let repositories = workspace.repositories(workspace.config.clone());
    if repositories.workspace().is_none() || workspace.config.dialect == Dialect::Justbuild {
        return Ok(Folders::new());
    }
    let top = workspace.spec.repositories.folder.as_ref().unwrap_or(&workspace.folder);
    let folder = top.join(OUTPUT_FOLDER);
    let targets = lay_out(built.build);
    let outputs = targets.iter().map(|target| Outputs { label: target.label, stage: target.paths().collect() });
    let unanalysed = built.unanalysed.iter().map(|label| Outputs { label, stage: Vec::new() });
    match kept::update(&folder, &Vec::from_iter(outputs.chain(unanalysed)), &built.materials) {
        // The build itself is right, in a checkout that cannot be written too.
        Err(error @ (tenon_store::Error::Io { .. } | tenon_store::Error::Refused(_))) => {
            log::warn(&format!("{OUTPUT_FOLDER} is not up to date: {error}"));
            return Ok(Folders::new());
        }
        other => other?,
    }
    let shown = from_working_folder(&folder, top);
    Ok(targets.into_iter().map(|target| (target.label, shown.join(target.folder))).collect())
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
fn lay_out(build: &Build) -> Vec<Placed> {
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
    for index in clashing(&targets) {
        let Placed { label, folder, .. } = &mut targets[index];
        let name = label.split_once(':').map_or("", |(_, name)| name);
        *folder = path::join(folder, &format!("{}.files", name.replace('/', "_")));
    }
    targets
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
