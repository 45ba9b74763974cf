//! Giving a Cargo workspace its generated targets, and choosing among them as Cargo would.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::json;

use super::{ConfigSource, Error, ErrorKind, Events, Result, SETTINGS_FILE, Workspace, WorkspaceSpec};
use tenon_analysis::{Module, Selection, Selector};
use tenon_base::path;
use tenon_base::text::{quoted, shell_word, suggest};
use tenon_fetch::{Coverage, Setup};
use tenon_import::cargo::{self, Imported, MAIN_BINDING, Member, Modules, OWN_REPOSITORY, Repository, Scope, Source};
use tenon_repo::{Config, OUTPUT_FOLDER, Refusal, Role, RootSpec, View};
use tenon_sandbox::in_place::Layout;
use tenon_store::install::kept::BUILD_FOLDERS;
use tenon_store::observe::Validator;
use tenon_store::{Area, Digest, Store};
use tenon_syntax::Diagnostic;

const MANIFEST: &str = "Cargo.toml";
const TARGETS: &str = "TARGETS";
/// The name of the targets files outside the main repository, which no package has a file of.
const GENERATED_TARGETS: &str = "TARGETS.cargo";

#[derive(Clone, Default)]
pub struct CargoSpec {
    /// Take no notice of `Cargo.toml`.
    pub is_off: bool,
    pub options: cargo::Options,
    /// The labels of the request. `None` stands for the whole workspace.
    pub labels: Option<Vec<String>>,
    pub goal: Goal,
}

/// What a request does with a package that it names without a target.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Goal {
    #[default]
    Build,
    Run,
    Test,
}

/// What is kept of an import once its repositories are in the configuration.
#[derive(Default)]
pub struct CargoWorkspace {
    pub members: Vec<Member>,
    /// As the rule library gets it.
    pub toolchain: Option<serde_json::Value>,
    source_links: Vec<(String, PathBuf)>,
    target_directory: Option<PathBuf>,
}

/// Whether the targets of the workspace at `top` come from Cargo.
fn applies(spec: &WorkspaceSpec, config: &Config, top: &Path) -> bool {
    let main = &config.repositories[config.main_name()];
    let has_usual_targets = main.root(Role::Targets) == main.root(Role::Sources)
        && main.file_name(Role::Targets) == TARGETS
        && spec.repositories.config_file.is_none()
        && !config.repositories.contains_key(OWN_REPOSITORY)
        && !main.bindings.contains_key(OWN_REPOSITORY);
    has_usual_targets && spec.cargo.may_apply(top)
}

impl CargoSpec {
    /// Whether the workspace at `top` is one of Cargo. One with targets of its own has to ask for that.
    pub fn may_apply(&self, top: &Path) -> bool {
        !self.is_off && top.join(MANIFEST).is_file() && (!top.join(TARGETS).exists() || asks(self, top))
    }
}

/// Whether a label of the request, or the settings of the workspace at `top`, ask for Cargo's targets.
fn asks(spec: &CargoSpec, top: &Path) -> bool {
    let own_labels = format!("@{OWN_REPOSITORY}//");
    if spec.labels.iter().flatten().any(|label| label.starts_with(&own_labels)) {
        return true;
    }
    let settings = std::fs::read(top.join(SETTINGS_FILE)).ok().and_then(|bytes| tenon_syntax::parse("", bytes).ok());
    settings.is_some_and(|settings| settings.root.get("cargo").is_some())
}

fn scope(spec: &CargoSpec, here: &str) -> Scope {
    let modules = |word: &String| match Selector::parse(word, here) {
        Some(Selector { repository: Some(_), .. }) => None,
        Some(Selector { module: Module::Exact(module), selection, .. }) => {
            let module = module.trim_end_matches('/').to_owned();
            Some(if selection == Selection::Below { Modules::Below(module) } else { Modules::Exact(module) })
        }
        None => Some(Modules::Word(here.to_owned(), word.clone())),
        Some(_) => Some(Modules::Around(here.to_owned())),
    };
    match spec.labels.as_deref() {
        Some([]) if spec.goal != Goal::Test => Scope::Around(here.to_owned()),
        None | Some([]) => Scope::Workspace,
        Some([module, name]) if [module, name].iter().all(|word| Selector::parse(word, here).is_none()) => {
            Scope::Modules(vec![Modules::Exact(module.clone())])
        }
        Some(words) => words.iter().map(modules).collect::<Option<_>>().map_or(Scope::Workspace, Scope::Modules),
    }
}

/// Asks Cargo about the workspace at `top`, unless the answer is in the store.
fn import(
    spec: &WorkspaceSpec,
    top: &Path,
    here: &str,
    store: &Store,
    validator: &Validator,
    events: &dyn Events,
) -> std::result::Result<Imported, Box<cargo::Failure>> {
    let is_only_read = matches!(spec.repositories.source, ConfigSource::Unfetched);
    let names_target = spec.cargo.labels.iter().flatten().any(|label| label.contains(':'));
    let options = cargo::Options {
        locked: spec.cargo.options.locked || is_only_read,
        omits_examples: spec.cargo.goal != Goal::Build && names_target,
        ..spec.cargo.options.clone()
    };
    let request = cargo::Request {
        // Cargo names every path with its symlinks resolved.
        top: &top.canonicalize().unwrap_or(top.to_owned()),
        here,
        options: &options,
        scope: &scope(&spec.cargo, here),
        offline: spec.repositories.offline || is_only_read,
        environment: &spec.repositories.environment,
        validator,
        progress: &|text| events.detail(text),
    };
    cargo::import(&request, store)
}

impl Workspace {
    /// The targets of this Cargo workspace as the text of files, by their paths.
    pub fn cargo_files(&self, events: &dyn Events) -> Result<BTreeMap<String, String>> {
        let Some(top) = self.folder.canonicalize().ok().filter(|top| top.join(MANIFEST).is_file()) else {
            return Err(Error::usage(format!("there is no {MANIFEST} in {}", self.folder.display())));
        };
        if self.spec.cargo.options.incremental == Some(true) {
            return Err(Error::usage("--incremental belongs to one checkout, so it cannot be written into targets"));
        }
        // The files may be committed, and used with a server.
        let mut spec = self.spec.clone();
        spec.cargo.options.is_portable = true;
        let imported =
            import(&spec, &top, "", &self.store, &self.validator, events).map_err(|failure| failure.diagnostic)?;
        Ok(cargo::export::files(&imported, &top)?)
    }
}

impl Workspace {
    /// The members, if the targets come from Cargo.
    pub fn cargo_members(&self) -> Option<&[Member]> {
        self.cargo.toolchain.as_ref().map(|_| &self.cargo.members[..])
    }

    /// The real path of a Cargo workspace, and the build folder of its members. That lies in the store if the checkout
    /// cannot be written.
    pub fn build_folder(&self) -> Option<(PathBuf, Layout)> {
        let top = self.cargo_members().and_then(|_| self.folder.canonicalize().ok())?;
        let outputs = rustix::fs::access(&top, rustix::fs::Access::WRITE_OK).ok().map(|()| top.join(OUTPUT_FOLDER));
        let path = match &outputs {
            Some(outputs) => outputs.join(BUILD_FOLDERS).join("cargo"),
            None => {
                let path = self.store.path(Area::Lasting, &Digest::of(top.as_os_str().as_encoded_bytes()));
                std::fs::create_dir_all(&path).and_then(|()| path.canonicalize()).unwrap_or(path)
            }
        };
        Some((
            top,
            Layout {
                path,
                outputs,
                folders: vec!["target/tmp".to_owned()],
                links: self.cargo.source_links.clone(),
                cargos_folder: self.cargo.target_directory.clone(),
            },
        ))
    }
}

impl CargoWorkspace {
    /// Adds the generated targets to `config`, if its main repository is a Cargo workspace.
    pub(super) fn open(
        spec: &WorkspaceSpec,
        config: &mut Config,
        here: &str,
        store: &Arc<Store>,
        validator: &Validator,
        events: &dyn Events,
    ) -> Result<CargoWorkspace> {
        let main_name = config.main_name().to_owned();
        let main = &config.repositories[&main_name];
        let top = match main.root(Role::Sources) {
            Some(RootSpec::Folder { path, .. }) if applies(spec, config, path) => path.clone(),
            _ if spec.cargo.options.are_given() => {
                return Err(Error::usage("the options of Cargo need a workspace whose targets come from Cargo.toml"));
            }
            _ => return Ok(CargoWorkspace::default()),
        };
        // The generated repositories may come before the main one in the order of names.
        config.main = Some(main_name.clone());
        let imported = import(spec, &top, here, store, validator, events).and_then(|imported| {
            let Some(name) = imported.others.keys().find(|name| config.repositories.contains_key(*name)) else {
                return Ok(imported);
            };
            let message = format!("the repository {name} has a name that Cargo's targets need");
            let diagnostic = Diagnostic::error(message).help("rename it, or pass --no-cargo".to_owned());
            Err(Box::new(cargo::Failure { diagnostic, observations: Vec::new() }))
        });
        let Imported { observations, toolchain, members, main, others, source_links, target_directory } = match imported
        {
            Ok(imported) => imported,
            Err(failure) => {
                let message = failure.diagnostic.body();
                let refusal = Some(Refusal { file_name: TARGETS.to_owned(), beside: MANIFEST.to_owned(), message });
                let view = View { refusal, observations: failure.observations, ..View::default() };
                config.repositories.entry(main_name).or_default().target_view = Some(Arc::new(view));
                return Ok(CargoWorkspace::default());
            }
        };

        config.repositories.extend(unpack_archives(&others, store, events)?.repositories);
        for (name, Repository { source, modules, hidden, bindings }) in others {
            let spec = config.repositories.entry(name).or_default();
            if let Some(path) = source.map_or(Some(top.clone()), Source::into_folder) {
                spec.roots[Role::Sources as usize] = Some(RootSpec::Folder { path, ignore_special: false });
                spec.source_view =
                    Some(Arc::new(View { hidden: hidden.clone(), follows_links: true, ..View::default() }));
            }
            spec.file_names[Role::Targets as usize] = Some(GENERATED_TARGETS.to_owned());
            let files = modules.into_iter().map(|(module, text)| (path::join(&module, GENERATED_TARGETS), text));
            let hidden = hidden.into_iter().filter(|it| matches!(path::basename(it), "target" | ".git")).collect();
            spec.target_view = Some(Arc::new(View { files: files.collect(), hidden, ..View::default() }));
            let global = |local: &String| if local == MAIN_BINDING { main_name.clone() } else { local.clone() };
            spec.bindings = bindings.into_iter().map(|local| (local.clone(), global(&local))).collect();
        }
        let spec = config.repositories.entry(main_name).or_default();
        spec.bindings.extend(main.bindings.into_iter().map(|name| (name.clone(), name)));
        spec.target_view = Some(Arc::new(View {
            files: main.modules.into_iter().map(|(module, text)| (path::join(&module, TARGETS), text)).collect(),
            hidden: main.hidden,
            observations,
            ..View::default()
        }));
        Ok(CargoWorkspace {
            members,
            toolchain: Some(toolchain),
            source_links,
            target_directory: Some(target_directory),
        })
    }

    /// Whether the request may have left targets of the module of `selector` ungenerated.
    pub(super) fn may_omit(&self, selector: &Selector, top: &Path) -> bool {
        let Module::Exact(module) = &selector.module else { return true };
        let is_selected = self.members.iter().any(|member| member.is_selected && member.module == *module);
        !self.members.is_empty()
            && (selector.repository.is_some() || !is_selected && top.join(module).join(MANIFEST).exists())
    }

    /// Has a plain name that is no target around the working folder stand for a package, or a target of another.
    fn find_by_name(&self, selector: Selector, goal: Goal, top: &Path) -> Result<Selector> {
        let Selector { repository: None, module: Module::Around(folder), selection: Selection::Named(name) } =
            &selector
        else {
            return Ok(selector);
        };
        if self.members.is_empty() || Path::new(folder).ancestors().any(|it| top.join(it).join(TARGETS).exists()) {
            return Ok(selector);
        }
        let at = |member: &Member, selection| Selector {
            repository: None,
            module: Module::Exact(member.module.clone()),
            selection,
        };
        let has_it = |member: &&Member| if goal == Goal::Test { &member.tests } else { &member.targets }.contains(name);
        let around =
            self.members.iter().filter(|it| Path::new(folder).starts_with(&it.module)).max_by_key(|it| it.module.len());
        let package = self.members.iter().find(|member| member.name == *name);
        match (package, &Vec::from_iter(self.members.iter().filter(has_it))[..]) {
            _ if around.as_ref().is_some_and(has_it) => Ok(selector),
            (Some(package), _) => Ok(at(package, Selection::Default)),
            (None, [member]) => Ok(at(member, selector.selection.clone())),
            (None, []) if goal != Goal::Test => Ok(selector),
            (None, []) => {
                let known = self.members.iter().flat_map(|member| member.tests.iter().chain([&member.name]));
                let near = suggest(name, known).map(|hint| format!("\n  = help: {hint}")).unwrap_or_default();
                let (shown, word) = (quoted(name), shell_word(name));
                let filter = format!("to run the cases whose names hold that, use `tenon test -- {word}`");
                Err(Error::new(
                    ErrorKind::Analysis,
                    format!("no test or package is called {shown}{near}\n  = help: {filter}"),
                ))
            }
            (None, several) => {
                let labels = Vec::from_iter(several.iter().map(|member| format!("//{}:{name}", member.module)));
                Err(Error::usage(format!(
                    "several packages have that target\n  = help: name one of {}",
                    labels.join(", ")
                )))
            }
        }
    }

    /// Replaces each selector that names a package without a target by the targets that Cargo would take.
    pub(super) fn expand(&self, selectors: Vec<Selector>, goal: Goal, top: &Path) -> Result<Vec<Selector>> {
        let mut expanded = Vec::new();
        for selector in selectors {
            let selector = self.find_by_name(selector, goal, top)?;
            let is_meant = |member: &&Member| match &selector.module {
                Module::Exact(module) => member.module == module.trim_end_matches('/'),
                Module::Around(folder) => {
                    member.is_selected && !Path::new(folder).ancestors().any(|it| top.join(it).join(TARGETS).exists())
                }
            };
            let mut members: Vec<&Member> = self.members.iter().filter(is_meant).collect();
            if goal == Goal::Run && members.iter().filter(|member| member.has_default_run).count() == 1 {
                members.retain(|member| member.has_default_run);
            }
            if selector.selection != Selection::Default || selector.repository.is_some() || members.is_empty() {
                expanded.push(selector);
                continue;
            }
            let labels: Vec<(&String, &String)> = members
                .iter()
                .flat_map(|member| names(member, goal).iter().map(|name| (&member.module, name)))
                .collect();
            if goal == Goal::Run && labels.len() != 1 {
                let shown: Vec<String> = labels.iter().map(|(module, name)| format!("//{module}:{name}")).collect();
                return Err(Error::usage(match shown.is_empty() {
                    true => "there is no program to run in the selected packages".to_owned(),
                    false => format!("there are several programs to run\n  = help: name one of {}", shown.join(", ")),
                }));
            }
            expanded.extend(labels.into_iter().map(|(module, name)| Selector {
                repository: None,
                module: Module::Exact(module.clone()),
                selection: Selection::Named(name.clone()),
            }));
        }
        Ok(expanded)
    }
}

fn names(member: &Member, goal: Goal) -> &[String] {
    match goal {
        Goal::Build => &member.built,
        Goal::Run => &member.programs,
        Goal::Test => &member.tests,
    }
}

/// Takes the `.crate` files that Cargo has downloaded into the store, as for any archive of a `repos.json`.
fn unpack_archives(
    repositories: &BTreeMap<String, Repository>,
    store: &Arc<Store>,
    events: &dyn Events,
) -> Result<Config> {
    let mut options = tenon_fetch::Options { base: "/".into(), offline: true, ..tenon_fetch::Options::default() };
    let mut described = serde_json::Map::new();
    for (name, repository) in repositories {
        let Some(Source::Archive(archive)) = &repository.source else { continue };
        described.insert(name.clone(), json!({"repository": archive.describe()}));
        let folder = archive.file.parent().filter(|folder| options.distdirs.iter().all(|known| known != folder));
        options.distdirs.extend(folder.map(Path::to_owned));
    }
    if described.is_empty() {
        return Ok(Config::default());
    }
    let description = tenon_syntax::parse("Cargo.lock", json!({"repositories": described}).to_string().into_bytes())?;
    Ok(Setup::new(description.root, None, Coverage::All, options, store)?.config(&|text| events.detail(text))?)
}
