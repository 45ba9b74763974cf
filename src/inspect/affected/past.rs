//! Opening the workspace as it was at a commit.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::Value as Json;

use super::doubts::shown;
use crate::build::{
    ConfigSource, Driver, Error, ErrorKind, OpenStore, RepositoriesSpec, Result, Revision, SETTINGS_FILE, Workspace,
    input,
};
use tenon_expr::Map;
use tenon_import::cargo::TOOLCHAIN_EXPRESSION;
use tenon_repo::{Config, HostValue, RootSpec};
use tenon_store::observe::Observation;
use tenon_store::{StatCache, Store};

pub fn cannot_compare(why: impl ToString) -> Error {
    Error::new(ErrorKind::Analysis, why.to_string())
}

/// The workspace of `driver` at `revision`. It fails if the two sides cannot be compared at all.
pub fn open(driver: &Driver, revision: &Arc<Revision>) -> Result<Workspace> {
    let present = driver.workspace;
    let spec = &present.spec;
    revision.touched().map_err(cannot_compare)?;
    require_same_settings(present, revision)?;
    require_same_detours(present, revision)?;
    require_same_manifests(present, revision)?;

    let mut past_spec = spec.clone();
    past_spec.repositories.source = ConfigSource::Past(revision.clone());
    let store = OpenStore(Arc::new(Store::new(present.store.build_root())));
    let opened = Workspace::open(past_spec, store, &*driver.events);
    // A description of repositories that could not be read has been taken for one that was not there.
    if let Some(failure) = revision.failures().first() {
        return Err(cannot_compare(failure));
    }
    let mut past = opened?;
    redirect_roots(&mut past.config, present, revision).map_err(cannot_compare)?;

    // What the subcommand has added to the configuration holds on both sides.
    let file = spec.variables_file.as_deref();
    let given = input::variables(&spec.repositories.source, file, &spec.defines, &*driver.events)?;
    let added = present.variables.iter().filter(|(name, value)| given.get(*name) != Some(value));
    past.variables = Map::union(vec![&past.variables, &added.cloned().collect()]);

    past.toolchain = match changed_toolchain_file(present, revision) {
        Some(_) => Arc::new(other_toolchain(present.toolchain.clone())),
        None => present.toolchain.clone(),
    };
    Ok(past)
}

fn json(bytes: io::Result<Vec<u8>>) -> Option<Json> {
    Some(tenon_syntax::parse("", bytes.ok()?).ok()?.root.to_serde())
}

/// The options from the settings are mixed with the user's own by now, so those of the commit cannot take their place.
fn require_same_settings(present: &Workspace, revision: &Revision) -> Result<()> {
    let Some(top) = &present.spec.repositories.folder else { return Ok(()) };
    let path = top.join(SETTINGS_FILE);
    if json(revision.read(&path)) == json(std::fs::read(&path)) {
        return Ok(());
    }
    Err(cannot_compare(revision.failures().pop().unwrap_or(format!("{SETTINGS_FILE} has changed"))))
}

/// Cargo can only be asked about the working tree, so its answer has to hold for the commit too.
/// A file that Cargo finds by itself, such as a new test, is among the sources of its package and shows as a change.
fn require_same_manifests(present: &Workspace, revision: &Revision) -> Result<()> {
    let is_description = |file: &PathBuf| {
        let name = file.file_name().unwrap_or_default();
        ["Cargo.toml", "Cargo.lock", "config", "config.toml"].iter().any(|known| name == *known)
    };
    let mut files = present.config.observations().filter_map(Observation::path).filter(is_description);
    match files.find(|file| revision.file_differs(file) && !revision.ignores(file)) {
        Some(file) => Err(cannot_compare(format!("{} has changed", shown(&file, &present.folder)))),
        None => Ok(()),
    }
}

/// A `..` in a path is resolved through the working tree when the path is read. That gives the wrong folder for the
/// commit if a symlink before the `..` has changed.
fn require_same_detours(present: &Workspace, revision: &Revision) -> Result<()> {
    let spec = &present.spec;
    let repositories = &spec.repositories;
    let top = repositories.folder.as_deref().unwrap_or(Path::new("."));
    let named_files = [&repositories.config_file, &repositories.description_file].into_iter().flatten();
    let overrides = spec.overrides.iter().filter_map(|root| root.folder.as_ref());
    let mut paths: Vec<PathBuf> = overrides.chain(&spec.variables_file).chain(named_files.clone()).cloned().collect();

    let mut add_strings_of = |file: &Path, base: &Path| {
        let mut pending = Vec::from_iter(json(revision.read(file)));
        while let Some(value) = pending.pop() {
            match value {
                Json::String(text) => paths.push(base.join(text)),
                Json::Array(items) => pending.extend(items),
                Json::Object(members) => pending.extend(members.into_values()),
                _ => {}
            }
        }
    };
    named_files.for_each(|file| add_strings_of(file, Path::new(".")));
    RepositoriesSpec::USUAL_PLACES.iter().for_each(|name| add_strings_of(&top.join(name), top));

    for path in paths.iter().filter(|path| path.iter().any(|name| name == "..")) {
        let through_working_tree = input::absolute(path).and_then(|path| revision.real_path(&path));
        if through_working_tree.ok() != revision.real_path(path).ok() {
            return Err(cannot_compare(format!("a symlink on the way to {} has changed", shown(path, top))));
        }
    }
    Ok(())
}

/// Has each folder root of `config` read from the commit.
fn redirect_roots(config: &mut Config, present: &Workspace, revision: &Arc<Revision>) -> io::Result<()> {
    let digests = Arc::new(StatCache::new(&present.store, present.folder.as_os_str().as_bytes()));
    for (name, repository) in &mut config.repositories {
        for (role, root) in repository.roots.iter_mut().enumerate() {
            let Some(RootSpec::Folder { path, ignore_special }) = root.clone() else { continue };
            // A `to_git` root is a git tree to the build, and roots that are computed from it need it to be one.
            let present_root = present.config.repositories.get(name).and_then(|spec| spec.roots[role].as_ref());
            if matches!(present_root, Some(RootSpec::Git { .. } | RootSpec::Stored { .. }))
                && let Some(tree) = revision.git_root(&path, ignore_special)?
            {
                *root = Some(tree);
            } else if !repository.stand_ins.contains_key(&path) {
                repository.stand_ins.insert(path.clone(), revision.folder(&path, digests.clone())?);
            }
        }
    }
    Ok(())
}

/// A changed file that has a say in which Rust toolchain the workspace gets.
pub fn changed_toolchain_file(present: &Workspace, revision: &Revision) -> Option<PathBuf> {
    let variable = |name: &str| present.spec.repositories.environment.get(OsStr::new(name));
    // rustc is asked in the workspace, and rustup looks for these files there and in each folder above.
    let folder = present.folder.canonicalize().ok()?;
    let mut files: Vec<PathBuf> = Vec::new();
    for above in [present.folder.as_path()].into_iter().chain(folder.ancestors()) {
        files.extend(["rust-toolchain", "rust-toolchain.toml"].map(|name| above.join(name)));
    }
    files.extend(variable("RUSTUP_HOME").map(|home| folder.join(home).join("settings.toml")));
    let compiler = Path::new(variable("RUSTC").map_or(OsStr::new("rustc"), |name| name));
    if compiler.as_os_str().as_bytes().contains(&b'/') {
        files.push(folder.join(compiler));
    } else {
        let entries = variable("PATH").into_iter().flat_map(std::env::split_paths);
        files.extend(entries.map(|entry| folder.join(entry).join(compiler)));
    }
    files.into_iter().find(|file| revision.file_differs(file))
}

/// A toolchain that differs from every real one, so that exactly the targets that use it differ.
/// Asking rustup for the commit's own toolchain could start a download.
fn other_toolchain(present: Arc<HostValue>) -> HostValue {
    HostValue::new(TOOLCHAIN_EXPRESSION, move |_| {
        let mut description: Json = serde_json::from_str(present.describe()).unwrap_or_default();
        description["sysroot"] = "/toolchain-of-an-earlier-commit".into();
        if description["host"].is_null() {
            description["host"] = "unknown".into();
        }
        description
    })
}
