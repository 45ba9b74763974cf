//! A workspace: its repositories, its configuration and the store that it is built in.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::cargo::{CargoSpec, CargoWorkspace};
use super::input::{self, absolute};
use super::{Error, Events, InPlaceOptions, RepositoriesSpec, Result, library};
use tenon_analysis::{Module, Selection, Selector};
use tenon_base::sym;
use tenon_expr::{Map, Value};
use tenon_import::cargo::{TOOLCHAIN_EXPRESSION, find_toolchain};
use tenon_repo::{Config, Dialect, HostValue, Repositories, Role, RootSpec};
use tenon_store::observe::Validator;
use tenon_store::{IoContext, Store};

/// The file at the top of a workspace that holds a team's usual options.
pub const SETTINGS_FILE: &str = "tenon.json";

/// All that is needed to open a workspace.
#[derive(Clone, Default)]
pub struct WorkspaceSpec {
    pub repositories: RepositoriesSpec,
    pub overrides: Vec<RootOverride>,
    pub cargo: CargoSpec,
    pub dialect: Dialect,
    /// A JSON file of variables.
    pub variables_file: Option<PathBuf>,
    /// JSON maps of variables, which override the file. Later ones win.
    pub defines: Vec<String>,
    /// How the members of a Cargo workspace run in place.
    pub in_place: InPlaceOptions,
    /// How many things to do at once, if the user says so.
    pub jobs: Option<usize>,
    /// The folder that relative labels start from.
    pub working_folder: Option<PathBuf>,
}

/// Replaces one root of the main repository, or the name of the files in it.
#[derive(Clone)]
pub struct RootOverride {
    pub role: Role,
    pub folder: Option<PathBuf>,
    pub file_name: Option<String>,
}

pub struct Workspace {
    pub spec: WorkspaceSpec,
    /// Computed roots are still to be replaced by their values.
    pub config: Config,
    /// As the user gave them, `null`s included.
    pub variables: Map,
    /// Names the workspace in the store: the folder of the main repository's sources, or else the marked one.
    pub folder: PathBuf,
    /// The working folder within the main repository; empty if it is outside.
    pub here: String,
    pub cores: usize,
    /// The Rust toolchain, as the rule library gets it.
    pub toolchain: Arc<HostValue>,
    pub validator: Arc<Validator>,
    pub store: OpenStore,
    pub(super) cargo: CargoWorkspace,
}

/// How many threads of analysis leave most of a limited address space (`ulimit -v`) to the heap.
fn stacks_that_fit() -> usize {
    let limit = rustix::process::getrlimit(rustix::process::Resource::As).current.unwrap_or(u64::MAX);
    (limit / (16 * tenon_expr::STACK_BYTES as u64)).clamp(1, 1 << 16) as usize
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

impl Workspace {
    /// Whether `selector` may name a target that is generated only for other requests.
    pub fn may_omit(&self, selector: &Selector) -> bool {
        self.cargo.may_omit(selector, &self.folder)
    }

    /// Fetches what the main repository needs.
    pub fn open(mut spec: WorkspaceSpec, store: OpenStore, events: &dyn Events) -> Result<Workspace> {
        let cores = std::thread::available_parallelism().map_or(1, Into::into);
        let threads = spec.jobs.unwrap_or(cores).min(cores).min(stacks_that_fit());
        // The pool lasts as long as the process, so it is there already when a workspace is opened again.
        let _ = rayon::ThreadPoolBuilder::new().num_threads(threads).stack_size(tenon_expr::STACK_BYTES).build_global();

        let source = &spec.repositories.source;
        let variables = input::variables(source, spec.variables_file.as_deref(), &spec.defines, events)?;
        let mut config = spec.repositories.config(&store, events)?;
        config.dialect = spec.dialect;
        let main = config.repositories.entry(config.main_name().to_owned()).or_default();
        for RootOverride { role, folder, file_name } in &spec.overrides {
            if let Some(folder) = folder {
                let path = absolute(folder).cannot("resolve", folder)?;
                main.roots[*role as usize] = Some(RootSpec::Folder { path, ignore_special: false });
            }
            if file_name.is_some() {
                main.file_names[*role as usize].clone_from(file_name);
            }
        }
        let sources = match main.root(Role::Sources) {
            Some(RootSpec::Folder { path, .. }) => Some(path.clone()),
            _ => None,
        };
        let working_folder_in = |root: &PathBuf| {
            let inside = spec.working_folder.as_ref()?.strip_prefix(root.canonicalize().ok()?).ok()?;
            Some(inside.to_str()?.to_owned())
        };
        let here = sources.as_ref().and_then(working_folder_in).unwrap_or_default();
        let folder = sources.or_else(|| spec.repositories.folder.clone()).unwrap_or_default();
        spec.cargo.options.release |= variables.get(sym!("TENON_RELEASE")).is_some_and(Value::is_true);
        let validator = Arc::new(Validator::new(spec.repositories.environment.clone()));
        let cargo = CargoWorkspace::open(&spec, &mut config, &here, &store, &validator, events)?;
        let (asked_in, environment) = (folder.clone(), spec.repositories.environment.clone());
        let toolchain = Arc::new(match cargo.toolchain.clone() {
            Some(known) => HostValue::given(TOOLCHAIN_EXPRESSION, known),
            None => HostValue::new(TOOLCHAIN_EXPRESSION, move |reads| find_toolchain(&asked_in, &environment, reads)),
        });
        Ok(Workspace { spec, config, variables, folder, here, cores, toolchain, validator, store, cargo })
    }

    /// The folder that holds `tenon-out/`.
    pub fn top(&self) -> &Path {
        self.spec.repositories.folder.as_ref().unwrap_or(&self.folder)
    }

    /// A workspace that has no repositories, for commands that run in place in `folder`.
    pub fn plain(folder: PathBuf, jobs: Option<usize>, store: OpenStore) -> Workspace {
        Workspace {
            spec: WorkspaceSpec { jobs, ..WorkspaceSpec::default() },
            config: Config::default(),
            variables: Map::default(),
            folder,
            here: String::new(),
            cores: 1,
            toolchain: Arc::new(HostValue::given(TOOLCHAIN_EXPRESSION, serde_json::Value::Null)),
            validator: Arc::new(Validator::new(Default::default())),
            store,
            cargo: CargoWorkspace::default(),
        }
    }

    pub fn configuration(&self) -> tenon_analysis::Config {
        tenon_analysis::Config::new(&self.variables)
    }

    /// The repositories of `config`, none of whose roots has been read yet.
    pub fn repositories(&self, config: Config) -> Repositories {
        Repositories::new(config, self.store.clone(), library(self.toolchain.clone()))
    }

    /// Reads justbuild's `[[MODULE] TARGET]`, or any number of labels.
    pub fn selectors(&self, words: &[String]) -> Result<Vec<Selector>> {
        self.cargo.expand(self.parse_selectors(words)?, self.spec.cargo.goal, &self.folder)
    }

    fn parse_selectors(&self, words: &[String]) -> Result<Vec<Selector>> {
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
            _ => Err(Error::usage(
                "two plain words are a module and a target, and there cannot be more\n  \
                 = help: write several targets as labels, such as :name or //module:name",
            )),
        }
    }

    /// What the label or pattern `word` leaves out. A plain word stands for a target or a module in the working folder.
    pub fn exclusions(&self, word: &str) -> Vec<Selector> {
        let plain = |module, selection| Selector { repository: None, module, selection };
        let as_target = plain(Module::Around(self.here.clone()), Selection::Named(word.to_owned()));
        let as_module = plain(Module::Exact(tenon_base::path::join(&self.here, word)), Selection::Default);
        Selector::parse(word, &self.here).map_or_else(|| vec![as_target, as_module], |pattern| vec![pattern])
    }

    /// Reads labels as [`Workspace::selectors`] does, but no words stand for the whole workspace.
    pub fn patterns(&self, words: &[String]) -> Result<Vec<Selector>> {
        if words.is_empty() && self.spec.cargo.options.packages.is_empty() {
            Ok(vec![Selector::everything()])
        } else {
            self.selectors(words)
        }
    }
}
