//! From the command line and the working folder to repositories, a configuration and a store.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::cargo::{CargoArgs, PackageArgs};
use super::in_place::InPlaceArgs;
use super::settings::SettingsArgs;
use super::values::{dialect, job_count, marked_folder};
use crate::build::input::{self, absolute};
use crate::build::{
    CargoSpec, ConfigSource, Error, Goal, OpenStore, RepositoriesSpec, Result, RootOverride, SETTINGS_FILE, Workspace,
    WorkspaceSpec,
};
use crate::cli::events::Terminal;
use crate::cli::term::log::{self, LogArgs};
use crate::cli::term::output;
use tenon_analysis::{Analysed, Analyser};
use tenon_expr::Map;
use tenon_repo::{Dialect, Role};
use tenon_store::{IoContext, Store};

// What every subcommand that uses the store takes.
#[derive(clap::Args, Clone, Debug, Default)]
pub struct StoreArgs {
    #[command(flatten)]
    settings: SettingsArgs,
    #[command(flatten)]
    log: LogArgs,
    /// The folder that holds the store [default: $XDG_CACHE_HOME/tenon]
    #[arg(long, value_name = "PATH", help_heading = "Store")]
    local_build_root: Option<PathBuf>,
}

// Where the repositories are.
#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Repositories")]
pub struct RepositoryArgs {
    /// The repositories, in justbuild's format
    #[arg(short = 'C', long, value_name = "PATH", conflicts_with_all = ["repos", "overrides"])]
    pub repository_config: Option<PathBuf>,
    /// The repository to take targets from
    #[arg(long, value_name = "NAME")]
    pub main: Option<String>,
    /// The main repository's sources [default: the nearest folder with ROOT, WORKSPACE or .git]
    #[arg(short = 'w', long, value_name = "PATH")]
    workspace_root: Option<PathBuf>,
    #[command(flatten)]
    pub setup: SetupArgs,
    /// How many things to do at once [default: the number of cores]
    #[arg(short = 'j', long, value_name = "NUM", value_parser = job_count, help_heading = "Execution")]
    jobs: Option<usize>,
    #[command(flatten)]
    pub store: StoreArgs,
}

// How the repositories are fetched.
#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Repositories")]
pub struct SetupArgs {
    /// Set up the repositories that FILE describes, in just-mr's format [default: repos.json or etc/repos.json]
    #[arg(long, value_name = "FILE")]
    pub repos: Option<PathBuf>,
    /// Do not look for repos.json
    #[arg(long, conflicts_with = "repos")]
    pub no_repos: bool,
    /// Fail rather than use the network to fetch a repository
    #[arg(long)]
    pub offline: bool,
    /// Look for archives in DIR before downloading them; may be repeated
    #[arg(long, value_name = "DIR")]
    pub distdir: Vec<PathBuf>,
    /// Take the repository NAME from the folder PATH, for this run; may be repeated
    #[arg(long = "override", value_name = "NAME=PATH", value_parser = stand_in, conflicts_with = "no_repos")]
    pub overrides: Vec<(String, PathBuf)>,
}

fn stand_in(text: &str) -> std::result::Result<(String, PathBuf), String> {
    let (name, folder) = text.split_once('=').ok_or("write NAME=PATH")?;
    let real = Path::new(folder).canonicalize().ok().filter(|real| real.is_dir());
    Ok((name.to_owned(), real.ok_or_else(|| format!("there is no folder {folder}"))?))
}

// All that analysis takes.
#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Configuration")]
pub struct WorkspaceArgs {
    /// Set variables: a JSON map, NAME=VALUE or NAME+=WORDS; may be repeated, and later ones win
    #[arg(short = 'D', long, value_name = "JSON")]
    defines: Vec<String>,
    /// The `defines` of the settings, which come before the user's.
    #[arg(long, value_name = "JSON", hide = true)]
    settings_defines: Vec<String>,
    /// A JSON file of variables, which -D overrides
    #[arg(short = 'c', long, value_name = "PATH")]
    config: Option<PathBuf>,
    /// Where the targets files are [default: the workspace root]
    #[arg(long, value_name = "PATH")]
    target_root: Option<PathBuf>,
    /// Where the rules files are [default: the target root]
    #[arg(long, value_name = "PATH")]
    rule_root: Option<PathBuf>,
    /// Where the expressions files are [default: the rule root]
    #[arg(long, value_name = "PATH")]
    expression_root: Option<PathBuf>,
    /// The name of targets files [default: TARGETS]
    #[arg(long, value_name = "NAME")]
    target_file_name: Option<String>,
    /// The name of rules files [default: RULES]
    #[arg(long, value_name = "NAME")]
    rule_file_name: Option<String>,
    /// The name of expressions files [default: EXPRESSIONS]
    #[arg(long, value_name = "NAME")]
    expression_file_name: Option<String>,
    /// How many bytes of a value a message shows [default: 320]
    #[arg(long, value_name = "NUM", help_heading = "Logging")]
    expression_log_limit: Option<usize>,
    #[arg(short = 'R', long, value_name = "NAME:PORT", hide = true)]
    remote_serve_address: Option<String>,
    /// There is no `serve`, so the list of its errors is always empty.
    #[arg(long, value_name = "PATH", hide = true)]
    serve_errors_log: Option<PathBuf>,
    /// Configure a CMake project with this preset of its own
    #[arg(long, value_name = "NAME")]
    pub(super) preset: Option<String>,
    #[command(flatten)]
    pub(super) cargo: CargoArgs,
    #[command(flatten)]
    pub(super) in_place: InPlaceArgs,
    #[command(flatten)]
    pub repositories: RepositoryArgs,
}

impl StoreArgs {
    /// The defaults, apart from these.
    pub fn at(local_build_root: Option<PathBuf>, log_limit: Option<u32>) -> StoreArgs {
        StoreArgs { local_build_root, log: LogArgs::with_limit(log_limit), ..StoreArgs::default() }
    }

    pub fn start_log(&self) -> Result<()> {
        self.log.apply()
    }

    /// Also starts the log.
    pub fn open(&self) -> Result<OpenStore> {
        self.start_log()?;
        let usual = || {
            let cache = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|cache| cache.is_absolute());
            Some(cache.or_else(|| Some(std::env::home_dir()?.join(".cache")))?.join("tenon"))
        };
        let root = self.local_build_root.clone().or_else(usual).ok_or_else(|| {
            Error::environment("there is no home folder for the store: set XDG_CACHE_HOME or pass --local-build-root")
        })?;
        Ok(OpenStore(Arc::new(Store::new(&absolute(&root).cannot("resolve", &root)?))))
    }
}

impl RepositoryArgs {
    /// The folder that `-w` names, or the nearest one with a marker.
    pub fn folder(&self) -> Result<Option<PathBuf>> {
        let given = self.workspace_root.as_ref().map(|root| absolute(root).cannot("resolve", root));
        Ok(given.transpose()?.or_else(marked_folder))
    }

    pub fn jobs(&self) -> Option<usize> {
        self.jobs
    }

    /// The marked folder or else the working folder, with nothing read of it.
    pub fn open_plain(&self) -> Result<Workspace> {
        let store = self.store.open()?;
        let folder = self.folder()?.map_or_else(|| std::env::current_dir().cannot("resolve", "."), Ok)?;
        Ok(Workspace::plain(folder, self.jobs, store))
    }

    pub fn spec(&self) -> Result<RepositoriesSpec> {
        Ok(RepositoriesSpec {
            folder: self.folder()?,
            folder_is_named: self.workspace_root.is_some(),
            main: self.main.clone(),
            config_file: self.repository_config.clone(),
            description_file: self.setup.repos.clone(),
            ignore_description: self.setup.no_repos,
            offline: self.setup.offline,
            overrides: self.setup.overrides.clone(),
            distdirs: self.setup.distdir.clone(),
            home: std::env::home_dir().filter(|home| home.is_absolute()),
            environment: std::env::vars_os().collect(),
            source: ConfigSource::Current,
        })
    }
}

impl WorkspaceArgs {
    /// With nothing to configure.
    pub fn of(repositories: RepositoryArgs) -> WorkspaceArgs {
        WorkspaceArgs { repositories, ..WorkspaceArgs::default() }
    }

    /// The files that say how the workspace at `top` is opened, or would if they were there.
    pub fn files(&self, top: Option<&Path>) -> Vec<PathBuf> {
        let given = [&self.config, &self.repositories.repository_config, &self.repositories.setup.repos];
        let usual = RepositoriesSpec::USUAL_PLACES.into_iter().chain([SETTINGS_FILE]);
        let usual = usual.filter_map(|name| Some(top?.join(name)));
        given.into_iter().flatten().filter_map(|path| absolute(path).ok()).chain(usual).collect()
    }

    /// Whether no option says where the descriptions of targets are.
    pub(super) fn has_usual_descriptions(&self) -> bool {
        let RepositoryArgs { repository_config, main, setup, .. } = &self.repositories;
        let has_repositories = repository_config.is_some() || main.is_some() || setup.repos.is_some();
        !has_repositories
            && self.target_root.is_none()
            && self.target_file_name.is_none()
            && dialect() == Dialect::Tenon
    }

    /// The options that only targets files and Cargo have a use for, each with whether it is given.
    pub(super) fn of_descriptions(&self) -> [(bool, &'static str); 13] {
        let cargo = self.cargo.spec().options;
        [
            (self.rule_root.is_some(), "--rule-root"),
            (self.expression_root.is_some(), "--expression-root"),
            (self.rule_file_name.is_some(), "--rule-file-name"),
            (self.expression_file_name.is_some(), "--expression-file-name"),
            (self.remote_serve_address.is_some(), "--remote-serve-address"),
            (self.serve_errors_log.is_some(), "--serve-errors-log"),
            (cargo.profile.is_some(), "--cargo-profile"),
            (!cargo.features.is_empty(), "--features"),
            (cargo.all_features, "--all-features"),
            (cargo.no_default_features, "--no-default-features"),
            (cargo.target.is_some(), "--target"),
            (cargo.incremental == Some(true), "--incremental"),
            (!cargo.packages.is_empty(), "--package"),
        ]
    }

    /// These options for a command whose actions run as `exec` says.
    pub fn executed_by(&self, exec: &super::exec::ExecArgs) -> Self {
        let mut args = self.clone();
        args.cargo.is_portable = exec.remote.sends_sources();
        args
    }

    /// These options with the packages of `-p`.
    pub fn with_packages(&self, packages: &PackageArgs) -> Self {
        let mut args = self.clone();
        args.cargo.package.extend(packages.short_package.iter().cloned());
        args
    }

    /// These options for a command that needs the results of a clean build.
    pub fn never_incremental(mut self) -> Self {
        self.cargo.no_incremental = true;
        self
    }

    /// Whether opening the workspace may ask Cargo. This opens nothing.
    pub fn may_be_of_cargo(&self) -> Result<bool> {
        Ok(self.repositories.folder()?.is_some_and(|top| self.cargo.spec().may_apply(&top)))
    }

    /// Fetches what the main repository needs.
    pub fn open(&self) -> Result<Workspace> {
        self.open_from(ConfigSource::Current)
    }

    /// Likewise, for a request with these labels. Cargo unifies features over the packages that they name.
    pub fn open_for(&self, labels: &[String], goal: Goal) -> Result<Workspace> {
        self.open_with(ConfigSource::Current, CargoSpec { labels: Some(labels.to_vec()), goal, ..self.cargo.spec() })
    }

    pub fn open_from(&self, source: ConfigSource) -> Result<Workspace> {
        self.open_with(source, self.cargo.spec())
    }

    fn open_with(&self, source: ConfigSource, cargo: CargoSpec) -> Result<Workspace> {
        let store = self.repositories.store.open()?;
        if self.remote_serve_address.is_some() {
            return Err(Error::usage("--remote-serve-address cannot apply: tenon leaves `serve` out"));
        }
        if self.preset.is_some() {
            return Err(Error::usage("--preset names a preset of CMake, and these targets are of no CMake project"));
        }
        self.serve_errors_log.iter().try_for_each(|path| output::write_file(path, "[]\n"))?;
        self.expression_log_limit.into_iter().for_each(tenon_expr::set_shown_length);
        let root = |role, folder: &Option<PathBuf>, file_name: &Option<String>| RootOverride {
            role,
            folder: folder.clone(),
            file_name: file_name.clone(),
        };
        let spec = WorkspaceSpec {
            repositories: RepositoriesSpec { source, ..self.repositories.spec()? },
            overrides: vec![
                root(Role::Targets, &self.target_root, &self.target_file_name),
                root(Role::Rules, &self.rule_root, &self.rule_file_name),
                root(Role::Expressions, &self.expression_root, &self.expression_file_name),
            ],
            cargo,
            dialect: dialect(),
            variables_file: self.config.clone(),
            defines: self.all_defines(),
            in_place: self.in_place.options(),
            jobs: self.repositories.jobs,
            working_folder: std::env::current_dir().ok(),
        };
        Workspace::open(spec, store, &Terminal::default())
    }

    /// The lists of `ADD_*` variables accumulate, except that a `-D` of justbuild's replaces what came before it.
    fn all_defines(&self) -> Vec<String> {
        let of_settings = self.settings_defines.iter().flat_map(|define| input::accumulating(define));
        let of_user = self.defines.iter().flat_map(|define| match dialect() {
            Dialect::Tenon => input::accumulating(define),
            Dialect::Justbuild => vec![define.clone()],
        });
        of_settings.chain(of_user).collect()
    }

    /// Warns of the variables on the command line that `targets` do not read. A team's settings serve many targets,
    /// so those may well go unread.
    pub fn warn_of_unread(&self, analyser: &Analyser, targets: &[&Analysed]) {
        let names: BTreeSet<_> = self.defines.iter().flat_map(|define| input::defined_names(define)).collect();
        analyser.warn_of_unread(&Vec::from_iter(names), targets).iter().for_each(|warning| log::warn(warning));
    }

    /// For a CMake or Meson project: its own settings, each `NAME=VALUE` as it was typed, and all other variables.
    pub fn settings_and_variables(&self) -> Result<(BTreeMap<String, String>, Map)> {
        let (mut settings, mut others) = (BTreeMap::new(), Vec::new());
        for define in self.settings_defines.iter().chain(&self.defines) {
            if let Some((name, value)) = input::as_typed(define) {
                settings.insert(name.to_owned(), value.to_owned());
                continue;
            }
            // A later define may replace a setting, or add to it.
            let changed = input::defined_names(define).into_iter().filter_map(|name| settings.remove_entry(&*name));
            others.extend(changed.map(|(name, value)| format!("{name}={value}")).chain(input::accumulating(define)));
        }
        Ok((settings, input::variables(&ConfigSource::Current, self.config.as_deref(), &others, &Terminal::default())?))
    }

    /// The variables that `-c` and `-D` give.
    pub fn variables(&self) -> Result<Map> {
        input::variables(&ConfigSource::Current, self.config.as_deref(), &self.all_defines(), &Terminal::default())
    }
}
