//! Giving a Cargo workspace its generated targets, and choosing among them as Cargo would.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use serde_json::json;

use super::{ConfigSource, Error, Events, Result, SETTINGS_FILE, Workspace, WorkspaceSpec};
use tenon_analysis::{Module, Selection, Selector};
use tenon_base::path;
use tenon_fetch::{Coverage, Setup};
use tenon_import::cargo::{self, Imported, MAIN_BINDING, Member, Modules, OWN_REPOSITORY, Repository, Scope, Source};
use tenon_repo::{Config, Refusal, Role, RootSpec, View};
use tenon_store::Store;
use tenon_store::observe::Validator;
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
}

/// Whether the targets of the workspace at `top` come from Cargo. One with targets of its own has to ask for that.
fn applies(spec: &WorkspaceSpec, config: &Config, top: &Path) -> bool {
    let main = &config.repositories[config.main_name()];
    let has_usual_targets = main.root(Role::Targets) == main.root(Role::Sources)
        && main.file_name(Role::Targets) == TARGETS
        && spec.repositories.config_file.is_none()
        && !config.repositories.contains_key(OWN_REPOSITORY)
        && !main.bindings.contains_key(OWN_REPOSITORY);
    let is_welcome = || !top.join(TARGETS).exists() || asks(spec, top);
    !spec.cargo.is_off && has_usual_targets && top.join(MANIFEST).is_file() && is_welcome()
}

/// Whether a label of the request, or the settings of the workspace at `top`, ask for Cargo's targets.
fn asks(spec: &WorkspaceSpec, top: &Path) -> bool {
    let own_labels = format!("@{OWN_REPOSITORY}//");
    if spec.cargo.labels.iter().flatten().any(|label| label.starts_with(&own_labels)) {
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
        _ => Some(Modules::Around(here.to_owned())),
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
    let request = cargo::Request {
        // Cargo names every path with its symlinks resolved.
        top: &top.canonicalize().unwrap_or(top.to_owned()),
        options: &spec.cargo.options,
        scope: &scope(&spec.cargo, here),
        offline: spec.repositories.offline || matches!(spec.repositories.source, ConfigSource::Unfetched),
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
        if self.spec.cargo.options.incremental {
            return Err(Error::usage("--incremental belongs to one checkout, so it cannot be written into targets"));
        }
        // The files may be committed, and used with a server.
        let mut spec = self.spec.clone();
        spec.cargo.options.hides_ignored = true;
        let imported =
            import(&spec, &top, "", &self.store, &self.validator, events).map_err(|failure| failure.diagnostic)?;
        Ok(cargo::export::files(&imported, &top)?)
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
        let Imported { observations, toolchain, members, main, others } = match imported {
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
        Ok(CargoWorkspace { members, toolchain: Some(toolchain) })
    }

    /// Whether the request may have left targets of the module of `selector` ungenerated.
    pub(super) fn may_omit(&self, selector: &Selector, top: &Path) -> bool {
        let Module::Exact(module) = &selector.module else { return true };
        let is_selected = self.members.iter().any(|member| member.is_selected && member.module == *module);
        !self.members.is_empty()
            && (selector.repository.is_some() || !is_selected && top.join(module).join(MANIFEST).exists())
    }

    /// Replaces each selector that names a package without a target by the targets that Cargo would take.
    pub(super) fn expand(&self, selectors: Vec<Selector>, goal: Goal, top: &Path) -> Result<Vec<Selector>> {
        let mut expanded = Vec::new();
        for selector in selectors {
            let is_meant = |member: &&Member| match &selector.module {
                Module::Exact(module) => member.module == module.trim_end_matches('/'),
                Module::Around(folder) => {
                    member.is_selected && !Path::new(folder).ancestors().any(|it| top.join(it).join(TARGETS).exists())
                }
            };
            let members: Vec<&Member> = self.members.iter().filter(is_meant).collect();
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
    Ok(Setup::new(&description.root, None, Coverage::All, options, store)?.config(&|text| events.detail(text))?)
}
