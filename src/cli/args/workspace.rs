//! From the command line and the working folder to repositories, a configuration and a store.

use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use crate::analysis::{self, Module, Selection, Selector};
use crate::base::text::{nearest, quoted, suggest};
use crate::cli::args::lens::Lens;
use crate::cli::args::settings::SettingsArgs;
use crate::cli::args::setup::{self, SetupArgs};
use crate::cli::failure::{Failure, Result};
use crate::cli::term::log::{self, LogArgs};
use crate::cli::toolchain;
use crate::expr::{self, Map, Value};
use crate::repo::{Config, Repositories, Role, RootSpec, Toolchain};
use crate::store::{IoContext, Store};
use crate::syntax::{self, Json};

const MARKERS: [&str; 3] = ["ROOT", "WORKSPACE", ".git"];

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
    #[arg(short = 'C', long, value_name = "PATH", conflicts_with = "repos")]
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

// All that analysis takes.
#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Configuration")]
pub struct WorkspaceArgs {
    /// Set variables, as a JSON map; may be repeated, and later ones win
    #[arg(short = 'D', long, value_name = "JSON")]
    pub defines: Vec<String>,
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
    #[command(flatten)]
    pub repositories: RepositoryArgs,
}

pub fn job_count(text: &str) -> std::result::Result<usize, String> {
    const MOST: usize = 4096;
    text.parse().ok().filter(|count| (1..=MOST).contains(count)).ok_or(format!("it must be from 1 to {MOST}"))
}

/// `path` from the working folder, with `..` resolved as the file system does. Absolute paths need no working folder.
pub fn absolute(path: &Path) -> std::io::Result<PathBuf> {
    let path = std::path::absolute(if path.as_os_str().is_empty() { Path::new(".") } else { path })?;
    // Only up to the last `..`: what follows may be a symlink that is to be replaced, or may not exist yet.
    let climb = path.ancestors().find(|above| above.components().next_back() == Some(Component::ParentDir));
    let resolved = climb.and_then(|climb| Some(climb.canonicalize().ok()?.join(path.strip_prefix(climb).ok()?)));
    Ok(resolved.unwrap_or(path).components().collect())
}

/// The working folder, or the nearest one above it, that is marked as a workspace.
pub fn marked_folder() -> Option<PathBuf> {
    let marked = |folder: &&Path| MARKERS.iter().any(|marker| folder.join(marker).exists());
    std::env::current_dir().ok()?.ancestors().find(marked).map(Path::to_owned)
}

/// How many threads of analysis leave most of a limited address space (`ulimit -v`) to the heap.
fn stacks_that_fit() -> usize {
    let limit = rustix::process::getrlimit(rustix::process::Resource::As).current.unwrap_or(u64::MAX);
    (limit / (16 * expr::STACK_BYTES as u64)).clamp(1, 1 << 16) as usize
}

/// A store whose scratch folder goes when this is dropped, although analysis holds on to the store for good.
pub struct OpenStore(pub Arc<Store>);

impl Drop for OpenStore {
    fn drop(&mut self) {
        self.0.release();
    }
}

impl std::ops::Deref for OpenStore {
    type Target = Arc<Store>;

    fn deref(&self) -> &Arc<Store> {
        &self.0
    }
}

impl StoreArgs {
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
            Failure::environment("there is no home folder for the store: set XDG_CACHE_HOME or pass --local-build-root")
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

    /// Every repository, with the main one's workspace root filled in.
    fn config(&self, folder: Option<&Path>, store: &Arc<Store>) -> Result<Config> {
        let given = match &self.repository_config {
            Some(path) => Some(
                Config::parse(&read_json_through(&self.setup.lens, path)?, &absolute)
                    .map_err(|e| Failure::usage(e.body()))?,
            ),
            None => setup::discover(&self.setup, folder, self.main.as_deref(), store, &log::progress)?,
        };
        // A description that was found in the folder says itself where the main repository lies.
        let overridden =
            self.workspace_root.is_some() && (self.repository_config.is_some() || self.setup.repos.is_some());
        let mut config = given.unwrap_or_default();
        config.main = self.main.clone().or(config.main);
        let main = config.main_name().to_owned();
        if !config.repositories.is_empty() && !config.repositories.contains_key(&main) {
            let hint = suggest(&main, config.repositories.keys()).map(|hint| format!("; {hint}")).unwrap_or_default();
            return Err(Failure::usage(format!("there is no repository {} to be the main one{hint}", quoted(&main))));
        }
        let root = &mut config.repositories.entry(main).or_default().roots[Role::Sources as usize];
        if root.is_none() || overridden {
            let lost = || {
                Failure::usage(
                    "there is no workspace here: neither this folder nor one above has ROOT, WORKSPACE or .git\n  \
                     = help: create an empty file ROOT, pass -w, or start a project with `tenon init`",
                )
            };
            *root = Some(RootSpec::Folder { path: folder.ok_or_else(lost)?.to_owned(), ignore_special: false });
        }
        Ok(config)
    }
}

/// Reads a file that the command line names.
pub fn read_json(path: &Path) -> Result<Json> {
    read_json_through(&Lens::Build, path)
}

fn read_json_through(lens: &Lens, path: &Path) -> Result<Json> {
    let bytes = lens.read(path).cannot("read", path).map_err(|error| Failure::usage(error.to_string()))?;
    parse_json(&path.display().to_string(), bytes)
}

/// The error for a path on the command line that leads nowhere.
pub fn missing_file(path: &Path) -> Failure {
    let first_missing = path.ancestors().take_while(|part| !Path::new(".").join(part).exists()).last().unwrap_or(path);
    let near = || {
        let (folder, name) = (first_missing.parent()?, first_missing.file_name()?.to_str()?);
        let entries = std::fs::read_dir(Path::new(".").join(folder)).ok()?.flatten();
        let near = nearest(name, entries.filter_map(|entry| entry.file_name().into_string().ok()))?;
        let near: PathBuf = folder.join(near).join(path.strip_prefix(first_missing).ok()?).components().collect();
        Some(format!("did you mean {}?", quoted(&near.to_string_lossy())))
    };
    let help = near().unwrap_or("a relative path starts at the working folder".to_owned());
    Failure::usage(format!("there is no file {}\n  = help: {help}", quoted(&path.to_string_lossy())))
}

/// Parses JSON from the command line, which messages call `name`.
pub fn parse_json(name: &str, bytes: Vec<u8>) -> Result<Json> {
    let document = syntax::parse(name, bytes).map_err(|error| Failure::usage(error.body()))?;
    document.warnings.iter().for_each(|warning| log::warn(&warning.body()));
    Ok(document.root)
}

impl WorkspaceArgs {
    /// With nothing to configure.
    pub fn of(repositories: RepositoryArgs) -> WorkspaceArgs {
        WorkspaceArgs { repositories, ..WorkspaceArgs::default() }
    }

    /// The files that say how the workspace at `top` is opened, or would if they were there.
    pub fn files(&self, top: Option<&Path>) -> Vec<PathBuf> {
        let given = [&self.config, &self.repositories.repository_config, &self.repositories.setup.repos];
        let usual = setup::USUAL_PLACES.into_iter().chain([crate::cli::args::settings::FILE]);
        let usual = usual.filter_map(|name| Some(top?.join(name)));
        given.into_iter().flatten().filter_map(|path| absolute(path).ok()).chain(usual).collect()
    }

    pub fn variables(&self) -> Result<Map> {
        let file = self.config.as_deref().map(|path| read_json_through(&self.repositories.setup.lens, path));
        let defines = self.defines.iter().map(|text| parse_json("-D", text.clone().into_bytes()));
        let map = |json: Result<Json>| {
            let json = json?;
            Value::from(&json)
                .as_map()
                .cloned()
                .ok_or_else(|| Failure::usage(json.must_be("a configuration", "a map").body()))
        };
        let layers: Vec<Map> = file.into_iter().chain(defines).map(map).collect::<Result<_>>()?;
        Ok(Map::union(layers.iter().collect()))
    }
}

pub struct Workspace {
    /// Computed roots are still to be replaced by their values.
    pub config: Config,
    /// As the command line gave them, `null`s included.
    pub variables: Map,
    /// Names the workspace in the store: the folder of the main repository's sources, or else the marked one.
    pub folder: PathBuf,
    /// The working folder within the main repository; empty if it is outside.
    pub here: String,
    /// What `-j` says, if it is given.
    pub jobs: Option<usize>,
    pub cores: usize,
    pub toolchain: Arc<Toolchain>,
    pub store: OpenStore,
}

impl Workspace {
    /// Fetches what the main repository needs.
    pub fn open(args: &WorkspaceArgs) -> Result<Workspace> {
        let store = args.repositories.store.open()?;
        if args.remote_serve_address.is_some() {
            return Err(Failure::usage("--remote-serve-address cannot apply: tenon leaves `serve` out"));
        }
        args.serve_errors_log.iter().try_for_each(|path| crate::cli::term::output::write_file(path, "[]\n"))?;
        args.expression_log_limit.into_iter().for_each(expr::set_shown_length);
        let (jobs, cores) = (args.repositories.jobs, std::thread::available_parallelism().map_or(1, Into::into));
        // The pool lasts as long as the process, so it is there already when a workspace is opened again.
        let pool = rayon::ThreadPoolBuilder::new().num_threads(jobs.unwrap_or(cores).min(cores).min(stacks_that_fit()));
        let _ = pool.stack_size(expr::STACK_BYTES).build_global();

        let variables = args.variables()?;
        let marked = args.repositories.folder()?;
        let mut config = args.repositories.config(marked.as_deref(), &store)?;
        let main = config.repositories.entry(config.main_name().to_owned()).or_default();
        let roots = [&args.target_root, &args.rule_root, &args.expression_root];
        let names = [&args.target_file_name, &args.rule_file_name, &args.expression_file_name];
        for ((role, root), name) in Role::ALL[1..].iter().map(|role| *role as usize).zip(roots).zip(names) {
            if let Some(root) = root {
                let path = absolute(root).cannot("resolve", root)?;
                main.roots[role] = Some(RootSpec::Folder { path, ignore_special: false });
            }
            main.file_names[role] = name.clone().or(main.file_names[role].take());
        }
        let sources = match main.root(Role::Sources) {
            Some(RootSpec::Folder { path, .. }) => Some(path.clone()),
            _ => None,
        };
        let inside = |root: &PathBuf| {
            let here = std::env::current_dir().ok()?;
            Some(here.strip_prefix(root.canonicalize().ok()?).ok()?.to_str()?.to_owned())
        };
        let here = sources.as_ref().and_then(inside).unwrap_or_default();
        let folder = sources.or(marked).unwrap_or_default();
        let asked_in = folder.clone();
        let toolchain = Arc::new(Toolchain::new(move || toolchain::find(&asked_in)));
        Ok(Workspace { config, variables, folder, here, jobs, cores, toolchain, store })
    }

    pub fn configuration(&self) -> analysis::Config {
        analysis::Config::new(&self.variables)
    }

    /// The repositories of `config`, none of whose roots has been read yet.
    pub fn repositories(&self, config: Config) -> Repositories {
        Repositories::new(config, self.store.clone(), self.toolchain.clone())
    }

    /// Reads justbuild's `[[MODULE] TARGET]`, or any number of labels.
    pub fn selectors(&self, words: &[String]) -> Result<Vec<Selector>> {
        let plain = |module, selection| Selector { repository: None, module, selection };
        let here = || Module::Around(self.here.clone());
        let labels: Vec<Option<Selector>> = words.iter().map(|word| Selector::parse(word, &self.here)).collect();
        match words {
            [] => Ok(vec![plain(here(), Selection::Default)]),
            _ if words.len() == 1 || labels.iter().any(Option::is_some) => {
                let named = |word: &String| plain(here(), Selection::Named(word.clone()));
                Ok(labels.into_iter().zip(words).map(|(label, word)| label.unwrap_or_else(|| named(word))).collect())
            }
            [module, name] => Ok(vec![plain(Module::Exact(module.clone()), Selection::Named(name.clone()))]),
            _ => Err(Failure::usage(
                "two plain words are a module and a target, and there cannot be more\n  \
                 = help: write several targets as labels, such as :name or //module:name",
            )),
        }
    }

    /// Likewise, but with no words it is the whole workspace.
    pub fn patterns(&self, words: &[String]) -> Result<Vec<Selector>> {
        if words.is_empty() { Ok(vec![Selector::everything()]) } else { self.selectors(words) }
    }
}
