//! Finding the description of a workspace's repositories, and setting them up.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::input::{absolute, read_json};
use super::{ConfigSource, Error, Events, Result};
use tenon_base::text::{quoted, suggest};
use tenon_fetch::{Coverage, Failure, Options, Setup, is_description};
use tenon_repo::{Config, Role, RootSpec};
use tenon_store::{IoContext, Store};
use tenon_syntax::{Diagnostic, Json};

/// Where the repositories are, and how they may be fetched.
#[derive(Clone, Default)]
pub struct RepositoriesSpec {
    /// The top of the workspace, if there is one.
    pub folder: Option<PathBuf>,
    /// Whether the user named `folder`. Otherwise it was found by its marker.
    pub folder_is_named: bool,
    /// The repository to take targets from.
    pub main: Option<String>,
    /// A file in justbuild's format, whose repositories are set up already.
    pub config_file: Option<PathBuf>,
    /// A file in just-mr's format, in place of those in [`RepositoriesSpec::USUAL_PLACES`].
    pub description_file: Option<PathBuf>,
    /// Do not look in the usual places.
    pub ignore_description: bool,
    pub offline: bool,
    /// The folders to take in the place of repositories, each with the name of one.
    pub overrides: Vec<(String, PathBuf)>,
    /// Where to look for archives before downloading them.
    pub distdirs: Vec<PathBuf>,
    pub home: Option<PathBuf>,
    /// The variables that git and downloads go by.
    pub environment: BTreeMap<OsString, OsString>,
    pub source: ConfigSource,
}

impl RepositoriesSpec {
    /// The files of a workspace that may describe its repositories, in just-mr's order.
    pub const USUAL_PLACES: [&str; 2] = tenon_fetch::DESCRIPTION_FILES;

    /// Every repository, fetched, with the main one's workspace root filled in.
    pub(super) fn config(&self, store: &Arc<Store>, events: &dyn Events) -> Result<Config> {
        let mut config = self.described_config(store, events)?.unwrap_or_default();
        config.main = self.main.clone().or(config.main);
        let main = config.main_name().to_owned();
        if !config.repositories.is_empty() && !config.repositories.contains_key(&main) {
            let hint = suggest(&main, config.repositories.keys()).map(|hint| format!("; {hint}")).unwrap_or_default();
            return Err(Error::usage(format!("there is no repository {} to be the main one{hint}", quoted(&main))));
        }
        // A description that was found in the folder says itself where the main repository lies.
        let overridden = self.folder_is_named && (self.config_file.is_some() || self.description_file.is_some());
        let root = &mut config.repositories.entry(main).or_default().roots[Role::Sources as usize];
        if root.is_none() || overridden {
            let Some(path) = self.folder.clone() else {
                return Err(no_workspace());
            };
            *root = Some(RootSpec::Folder { path, ignore_special: false });
        }
        Ok(config)
    }

    fn described_config(&self, store: &Arc<Store>, events: &dyn Events) -> Result<Option<Config>> {
        if let Some(path) = &self.config_file {
            let config = Config::parse(&read_json(&self.source, path, events)?, &absolute);
            return config.map(Some).map_err(|error| Error::usage(error.body()));
        }
        let coverage = match self.source {
            ConfigSource::Unfetched => Coverage::All,
            _ => Coverage::ReachedFromMain,
        };
        let Some(setup) = self.setup(coverage, store)? else {
            let needless = || Error::usage("--override needs a repos.json that describes the repository");
            return if self.overrides.is_empty() { Ok(None) } else { Err(needless()) };
        };
        let config = self.source.config(setup, &|text| events.progress(text))?;
        if !matches!(self.source, ConfigSource::Past(_)) {
            config.conflicts.iter().for_each(|conflict| events.warning(conflict));
        }
        Ok(Some(config))
    }

    /// Reads the description in just-mr's format, if there is one. Nothing is fetched yet.
    pub fn setup(&self, coverage: Coverage, store: &Arc<Store>) -> std::result::Result<Option<Setup>, Failure> {
        let (json, base) = match (&self.description_file, &self.folder) {
            (Some(path), _) => {
                let bytes = self.source.read(path).cannot("read", path);
                let bytes = bytes.map_err(|error| Diagnostic::error(error.to_string()))?;
                // As for just-mr, the paths in a file that the user names start at the working folder.
                (tenon_syntax::parse(path.display().to_string(), bytes)?.root, Path::new("."))
            }
            (None, Some(folder)) if !self.ignore_description => match find(folder, &self.source)? {
                Some(json) => (json, folder.as_path()),
                None => return Ok(None),
            },
            _ => return Ok(None),
        };
        let options = Options { follows: true, overrides: self.overrides.clone(), ..self.options(base)? };
        Setup::new(json, self.main.as_deref(), coverage, options, store).map(Some)
    }

    /// How to fetch for a description whose relative paths start at `base`.
    pub(super) fn options(&self, base: &Path) -> std::result::Result<Options, Failure> {
        let absolute = |path: &Path| std::path::absolute(path).cannot("resolve", path);
        let mut distdirs =
            self.distdirs.iter().map(|folder| absolute(folder)).collect::<std::result::Result<Vec<_>, _>>()?;
        distdirs.extend(self.home.as_ref().map(|home| home.join(".distfiles")));
        let source = self.source.clone();
        Ok(Options {
            base: absolute(base)?,
            offline: self.offline,
            distdirs,
            locations: self.home.as_ref().map(|home| home.join(".just-local.json")),
            environment: self.environment.clone(),
            reader: Some(Arc::new(move |file| source.read(file))),
            ..Options::default()
        })
    }
}

pub(super) fn no_workspace() -> Error {
    Error::usage(
        "there is no workspace here: neither this folder nor one above has ROOT, WORKSPACE or .git\n  \
         = help: create an empty file ROOT, pass -w, or start a project with `tenon init`",
    )
}

/// The first file in the usual places that is in just-mr's format.
fn find(workspace: &Path, source: &ConfigSource) -> std::result::Result<Option<Json>, Failure> {
    for name in RepositoriesSpec::USUAL_PLACES {
        let path = workspace.join(name);
        if !source.has_file(&path) {
            continue;
        }
        let bytes = source.read(&path).cannot("read", &path)?;
        match tenon_syntax::parse(name, bytes.clone()) {
            Ok(document) if is_description(&document.root) => return Ok(Some(document.root)),
            // A slip in a description must not turn it off in silence, but a file with another purpose is left alone.
            Err(error) if String::from_utf8_lossy(&bytes).replace('\0', "").contains("\"repository\"") => {
                return Err(error.note("--no-repos builds without this file").into());
            }
            _ => {}
        }
    }
    Ok(None)
}
