//! The repository configuration, as `-C` gives it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Mender, StandIn, View};
use tenon_base::text::{quoted, suggest};
use tenon_store::observe::Observation;
use tenon_store::{Digest, Hasher, Object};
use tenon_syntax::{Diagnostic, Json, Kind, Place};

/// The global name of the embedded rule library, unless the configuration uses it for something else.
pub const LIBRARY: &str = "rules";

/// What a repository reads a root for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    Sources,
    Targets,
    Rules,
    Expressions,
}

impl Role {
    pub const ALL: [Role; 4] = [Role::Sources, Role::Targets, Role::Rules, Role::Expressions];

    /// The word in `target_root`, `rule_file_name` and so on.
    pub fn word(self) -> &'static str {
        ["workspace", "target", "rule", "expression"][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum RootSpec {
    /// An absolute path.
    Folder { path: PathBuf, ignore_special: bool },
    /// Without a git repository the root is absent.
    Git { tree: String, repository: Option<PathBuf>, ignore_special: bool },
    /// A tree in the store whose build root is `store`.
    Stored { tree: Object, store: PathBuf, ignore_special: bool },
    /// The artifacts of an export target; `config` is JSON. Has to be replaced by its value before it is read.
    Computed { repository: String, module: String, target: String, config: String },
    /// Another repository's workspace root with every file empty. Has to be replaced likewise.
    TreeStructure { repository: String },
    /// The embedded rule library.
    Library,
}

#[derive(Clone, Debug, Default)]
pub struct RepositorySpec {
    /// The root of each [`Role`]. One that is not given is the same as the one before it.
    pub roots: [Option<RootSpec>; 4],
    /// The file name of each [`Role`]. The first is not used.
    pub file_names: [Option<String>; 4],
    /// From local names to global ones.
    pub bindings: BTreeMap<String, String>,
    /// Where the repository is described.
    pub place: Option<Place>,
    /// Where it comes from, for people to read.
    pub origin: Option<String>,
    /// For roots that setup made.
    pub mender: Option<Mender>,
    /// What is read in the place of the folder roots with these paths. A repository that has any can be analysed, but
    /// not built.
    pub stand_ins: BTreeMap<PathBuf, Arc<dyn StandIn>>,
    /// How the roots of the sources and of the targets are shown, if not as they are.
    pub source_view: Option<Arc<View>>,
    pub target_view: Option<Arc<View>>,
}

impl RepositorySpec {
    pub fn root(&self, role: Role) -> Option<&RootSpec> {
        self.roots[..=role as usize].iter().rev().flatten().next()
    }

    pub fn view(&self, role: Role) -> Option<&Arc<View>> {
        match role {
            Role::Sources => self.source_view.as_ref(),
            Role::Targets => self.target_view.as_ref(),
            Role::Rules | Role::Expressions => None,
        }
    }

    /// Changes whenever one of the views does.
    pub fn view_digests(&self) -> Vec<Digest> {
        Role::ALL.iter().filter_map(|role| Some(self.view(*role)?.digest())).collect()
    }

    pub fn file_name(&self, role: Role) -> &str {
        self.file_names[role as usize].as_deref().unwrap_or(["", "TARGETS", "RULES", "EXPRESSIONS"][role as usize])
    }
}

#[derive(Clone, Debug, Default)]
pub struct Config {
    pub main: Option<String>,
    /// The repositories, by their global names.
    pub repositories: BTreeMap<String, RepositorySpec>,
    pub dialect: Dialect,
    /// A warning for each thing that a dependency describes and does not get.
    pub conflicts: Vec<String>,
}

/// Whose behaviour a run follows where tenon's and justbuild's differ. It holds for all repositories, and no rule can
/// see it. `docs/from-justbuild.md` lists the differences.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Dialect {
    #[default]
    Tenon,
    /// The program was started under the name `just`.
    Justbuild,
}

impl Config {
    /// All that was read to generate targets.
    pub fn observations(&self) -> impl Iterator<Item = &Observation> {
        self.repositories.values().filter_map(|spec| spec.target_view.as_ref()).flat_map(|view| &view.observations)
    }

    /// Reads the format of `just-repository-config(5)`. `absolute` resolves a path that is written in it.
    pub fn parse(json: &Json, absolute: &dyn Fn(&Path) -> std::io::Result<PathBuf>) -> Result<Config, Diagnostic> {
        json.as_object().ok_or_else(|| json.must_be("a repository configuration", "a map"))?;
        let mut config = Config { main: text_at(json, "main")?, ..Config::default() };
        for member in json.members_at("repositories")? {
            let mut spec = RepositorySpec::without_roots(&member.value, member.key_place)?;
            for role in Role::ALL {
                let root = member.value.get(&format!("{}_root", role.word()));
                spec.roots[role as usize] = root.map(|root| parse_root(root, absolute)).transpose()?;
            }
            config.repositories.insert(member.key.to_string(), spec);
        }
        Ok(config)
    }

    /// The name of the main repository: as given, or else the first.
    pub fn main_name(&self) -> &str {
        self.main.as_deref().or(self.repositories.keys().next().map(String::as_str)).unwrap_or_default()
    }

    /// `start` and the repositories that its bindings lead to.
    pub fn reachable<'a>(&'a self, start: &'a str) -> BTreeSet<&'a str> {
        let (mut found, mut pending) = (BTreeSet::new(), vec![start]);
        while let Some(name) = pending.pop() {
            if let Some(spec) = self.repositories.get(name).filter(|_| found.insert(name)) {
                pending.extend(spec.bindings.values().map(String::as_str));
            }
        }
        found
    }

    /// Adds all that a request in the main repository can depend on.
    pub fn add_to(&self, hasher: &mut Hasher) {
        hasher.text(self.main_name()).number(self.dialect as u64);
        for name in self.repositories.keys() {
            let spec = &self.repositories[name];
            hasher.text(name).text(&format!("{:?}", (&spec.roots, &spec.file_names, &spec.bindings)));
            for digest in spec.view_digests() {
                hasher.digest(&digest);
            }
        }
    }
}

impl RepositorySpec {
    /// Reads the file names and bindings, which both formats of configuration write in the same way.
    pub fn without_roots(json: &Json, place: Place) -> Result<RepositorySpec, Diagnostic> {
        json.as_object().ok_or_else(|| json.must_be("a repository", "a map"))?;
        let mut spec = RepositorySpec { place: Some(place), ..RepositorySpec::default() };
        for role in &Role::ALL[1..] {
            spec.file_names[*role as usize] = text_at(json, &format!("{}_file_name", role.word()))?;
        }
        for binding in json.members_at("bindings")? {
            let global = binding.value.as_str().ok_or_else(|| binding.value.must_be("a binding", "a string"))?;
            spec.bindings.insert(binding.key.to_string(), global.to_owned());
        }
        Ok(spec)
    }
}

fn text_at(json: &Json, key: &str) -> Result<Option<String>, Diagnostic> {
    let text = |value: &Json| value.as_str().map(str::to_owned).ok_or_else(|| value.must_be(&quoted(key), "a string"));
    json.get(key).filter(|value| !value.is_null()).map(text).transpose()
}

fn parse_root(json: &Json, absolute: &dyn Fn(&Path) -> std::io::Result<PathBuf>) -> Result<RootSpec, Diagnostic> {
    let Some((kind, rest)) = json.as_list().and_then(|items| Some((items.first()?.as_str()?, &items[1..]))) else {
        return Err(json.must_be("a root", "a list that starts with its kind"));
    };
    let text = |item: &Json| item.as_str().map(str::to_owned).ok_or_else(|| item.must_be("this entry", "a string"));
    let path = |item: &Json| {
        let path = text(item)?;
        let resolved = absolute(Path::new(if path.is_empty() { "." } else { &path }));
        resolved.map_err(|cause| Diagnostic::error(format!("cannot resolve {path}: {cause}")).at(item.place))
    };
    let ignore_special = kind.ends_with(" ignore-special");
    let shape = match (kind.strip_suffix(" ignore-special").unwrap_or(kind), rest) {
        ("file", [folder]) => return Ok(RootSpec::Folder { path: path(folder)?, ignore_special }),
        ("git tree", [tree, repository @ ..]) if repository.len() <= 1 => {
            let repository = repository.first().map(path).transpose()?;
            return Ok(RootSpec::Git { tree: text(tree)?, repository, ignore_special });
        }
        ("computed", [repository, module, target, config @ Json { kind: Kind::Object(_), .. }, pragma @ ..])
            if pragma.len() <= 1 =>
        {
            let config = config.place.text().to_owned();
            return Ok(RootSpec::Computed {
                repository: text(repository)?,
                module: text(module)?,
                target: text(target)?,
                config,
            });
        }
        ("tree structure", [repository, pragma @ ..]) if pragma.len() <= 1 => {
            return Ok(RootSpec::TreeStructure { repository: text(repository)? });
        }
        ("file", _) => "PATH",
        ("git tree", _) => "TREE ID, REPOSITORY PATH",
        ("computed", _) => "REPOSITORY, MODULE, TARGET, CONFIGURATION",
        ("tree structure", _) => "REPOSITORY",
        _ => {
            let kinds =
                ["file", "file ignore-special", "git tree", "git tree ignore-special", "computed", "tree structure"];
            return Err(Diagnostic::error(format!("unknown kind of root {}", quoted(kind)))
                .at(json.place)
                .help(suggest(kind, kinds)));
        }
    };
    Err(json.must_be("this root", &format!("[{}, {shape}]", quoted(kind))))
}
