//! Reading a description: where the root of each repository comes from.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use foldhash::HashMap;
use gix_hash::ObjectId;

use super::python::PythonLock;
use tenon_base::text::{quoted, suggest};
use tenon_base::{leak, path};
use tenon_repo::RootSpec;
use tenon_repo::git::object_id;
use tenon_syntax::{Diagnostic, Json, Kind, Member, Place};

type Result<T> = std::result::Result<T, Diagnostic>;
pub type Text = &'static str;

const TYPES: [&str; 10] = [
    "file",
    "git",
    "archive",
    "zip",
    "foreign file",
    "git tree",
    "distdir",
    "computed",
    "tree structure",
    "python lock",
];
const BIND_IT: &str = "describe it in the workspace, and add it to the \"bindings\" of the repository that needs it";

/// Whether `json` is in just-mr's format, as opposed to that of `-C` or to anything else.
pub fn is_description(json: &Json) -> bool {
    let repositories = json.get("repositories").and_then(Json::as_object).unwrap_or_default();
    repositories.iter().any(|member| member.value.get("repository").is_some())
}

/// A value, and where it was written.
#[derive(Clone, Copy)]
pub struct Placed<T> {
    pub value: T,
    pub place: Place,
}

/// The pragma `"special"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Special {
    Keep,
    Ignore,
    ResolveUpwards,
    ResolveAll,
}

/// Which hash a file is known by.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KnownBy {
    GitBlobId,
    Sha256,
}

/// A file that is known by a hash of its content.
#[derive(Clone)]
pub struct Distfile {
    pub content: Placed<ObjectId>,
    pub known_by: KnownBy,
    /// Its name in a distdir.
    pub name: Text,
    /// The main one, then the mirrors.
    pub urls: Vec<Text>,
    pub sha256: Option<Placed<Text>>,
    pub sha512: Option<Placed<Text>>,
}

#[derive(Clone)]
pub struct Commit {
    pub id: Placed<ObjectId>,
    pub branch: Text,
    /// The main one, then the mirrors.
    pub urls: Vec<Text>,
}

/// A command that promises to produce a git tree.
#[derive(Clone)]
pub struct Promise {
    pub id: Placed<ObjectId>,
    pub command: Vec<Text>,
    pub environment: Vec<(Text, Text)>,
    pub inherit: Vec<Text>,
}

/// A plain path, or empty for the top.
pub type Subdir = Placed<String>;

#[derive(Clone)]
pub enum Source {
    /// Needs no setup.
    Given(RootSpec),
    /// A folder whose content is to be fixed.
    Folder(PathBuf),
    Commit(Commit, Subdir),
    /// A commit, with the trees of its submodules in their places.
    WithSubmodules(Commit, Subdir),
    Archive(Distfile, Subdir),
    File {
        file: Distfile,
        name: Text,
        executable: bool,
    },
    Promise(Promise),
    Distdir(Vec<Distfile>),
    Python(PythonLock),
}

impl Source {
    /// The folder at `inner` of this fetched root.
    fn part(&self, inner: Placed<Text>) -> Result<Source> {
        let mut part = self.clone();
        if let Source::Commit(_, subdir) | Source::WithSubmodules(_, subdir) | Source::Archive(_, subdir) = &mut part {
            let joined = path::normalise(&format!("./{}/{}", subdir.value, inner.value)).into_owned();
            if !inner.value.starts_with('/') && !path::leaves_root(&joined) {
                *subdir = Placed { value: if joined == "." { String::new() } else { joined }, place: inner.place };
                return Ok(part);
            }
        }
        Err(Diagnostic::error("a fetched repository cannot name a folder outside itself")
            .at(inner.place)
            .help(BIND_IT.to_owned()))
    }

    pub fn is_fetched(&self) -> bool {
        !matches!(self, Source::Given(_) | Source::Folder(_))
    }

    pub fn distfiles(&self) -> &[Distfile] {
        match self {
            Source::Archive(file, _) | Source::File { file, .. } => std::slice::from_ref(file),
            Source::Distdir(files) => files,
            _ => &[],
        }
    }
}

/// A root to be made.
#[derive(Clone)]
pub struct Wanted {
    /// The repository that describes it.
    pub name: Text,
    pub place: Place,
    pub source: Source,
    pub special: Special,
}

/// What the relative paths of a description start from.
pub enum Base {
    Folder(PathBuf),
    /// The fetched root that the description lies in.
    Inside(Source),
}

/// All the repositories of a description.
pub struct Known {
    json: &'static Json,
    pub members: BTreeMap<Text, &'static Member>,
    pub base: Base,
}

impl Known {
    pub fn read(json: &'static Json, base: Base) -> Result<&'static Known> {
        json.as_object().ok_or_else(|| json.must_be("a description of repositories", "a map"))?;
        let members = json.members_at("repositories")?.into_iter().map(|member| (member.key.as_str(), member));
        Ok(leak(Known { json, members: members.collect(), base }))
    }

    pub fn main(&self) -> Result<&'static Member> {
        let none = || Diagnostic::error("no repository is described").at(self.json.place);
        present(self.json, "main")
            .map_or_else(|| self.members.values().next().copied().ok_or_else(none), |it| self.named(it))
    }

    pub fn get(&self, name: &str) -> Result<&'static Member> {
        self.members.get(name).copied().ok_or_else(|| {
            Diagnostic::error(format!("there is no repository {}", quoted(name)))
                .help(suggest(name, self.members.keys()))
        })
    }

    pub fn named(&self, name: &Json) -> Result<&'static Member> {
        let text = name.as_str().ok_or_else(|| name.must_be("the name of a repository", "a string"))?;
        self.get(text).map_err(|error| error.at(name.place))
    }

    /// Fails if this description was fetched, and `member` would read this machine's files or run a command on it.
    pub fn check_reach(&self, member: &'static Member) -> Result<()> {
        let Base::Inside(outer) = &self.base else { return Ok(()) };
        let root = self.root_of(member)?.1;
        match text(root, "type")?.value {
            "file" => outer.part(text(root, "path")?).map(drop),
            kind @ ("git tree" | "python lock") => {
                Err(Diagnostic::error(format!("a fetched repository cannot bring in one of the type {}", quoted(kind)))
                    .at(root.place)
                    .help(BIND_IT.to_owned()))
            }
            _ => Ok(()),
        }
    }

    /// Follows names to the repository that describes the workspace root of `start`, and gives that description.
    pub fn root_of(&self, start: &'static Member) -> Result<(&'static Member, &'static Json)> {
        let mut owner = start;
        for _ in 0..self.members.len() {
            let root = present(&owner.value, "repository").ok_or_else(|| {
                Diagnostic::error(format!("repository {} lacks the field \"repository\"", quoted(&owner.key)))
                    .at(owner.key_place)
            })?;
            match root.kind {
                Kind::Object(_) => return Ok((owner, root)),
                Kind::String(_) => owner = self.named(root)?,
                _ => return Err(root.must_be("\"repository\"", "a map or the name of another repository")),
            }
        }
        let message =
            format!("repository {} takes its root from itself, through a circle of names", quoted(&owner.key));
        Err(Diagnostic::error(message).at(owner.value.get("repository").map(|root| root.place)))
    }

    /// `name_of` gives the global name of another repository of this description.
    pub fn wanted(
        &self,
        owner: &'static Member,
        root: &Json,
        name_of: &mut dyn FnMut(&'static Member) -> Result<String>,
    ) -> Result<Wanted> {
        self.check_reach(owner)?;
        // As for just-mr, a pragma that it does not know, or that does not apply, is ignored.
        let pragma = |key| root.get("pragma").and_then(|pragma| pragma.get(key));
        let is_set = |key| pragma(key).is_some_and(|value| matches!(value.kind, Kind::Bool(true)));
        let kind = text(root, "type")?;
        let resolves = matches!(kind.value, "file" | "archive" | "zip");
        let special = match pragma("special").and_then(Json::as_str) {
            Some("ignore") => Special::Ignore,
            Some("resolve-partially") if resolves => Special::ResolveUpwards,
            Some("resolve-completely") if resolves => Special::ResolveAll,
            _ => Special::Keep,
        };
        let mut other = || name_of(self.named(field(root, "repo")?)?);
        let source = match kind.value {
            "file" if let Base::Inside(outer) = &self.base => outer.part(text(root, "path")?)?,
            "python lock" => {
                let Placed { value, place } = text(root, "path")?;
                let python = optional_text(root, "python")?.map_or("python3", |python| python.value);
                Source::Python(PythonLock {
                    file: Placed { value: self.folder(value), place },
                    python: if python.contains('/') {
                        self.folder(python).to_string_lossy().into_owned()
                    } else {
                        python.to_owned()
                    },
                    index: optional_text(root, "index")?.map(|index| index.value),
                    packages: texts(root, "packages")?,
                })
            }
            "file" => {
                let path = self.folder(text(root, "path")?.value);
                if is_set("to_git") || matches!(special, Special::ResolveUpwards | Special::ResolveAll) {
                    Source::Folder(path)
                } else {
                    Source::Given(RootSpec::Folder { path, ignore_special: special == Special::Ignore })
                }
            }
            "git" => {
                let (id, branch) = (id(root, "commit")?, text(root, "branch")?.value);
                texts(root, "inherit env")?;
                let urls = urls(root, "repository")?.into_iter().map(|url| self.absolute(url)).collect();
                let commit = Commit { id, branch, urls };
                if is_set("submodules") {
                    Source::WithSubmodules(commit, subdir(root)?)
                } else {
                    Source::Commit(commit, subdir(root)?)
                }
            }
            "archive" | "zip" => Source::Archive(distfile(root)?, subdir(root)?),
            "foreign file" => {
                let executable = match present(root, "executable") {
                    None => false,
                    Some(Json { kind: Kind::Bool(executable), .. }) => *executable,
                    Some(other) => return Err(other.must_be("\"executable\"", "true or false")),
                };
                Source::File { file: distfile(root)?, name: file_name(root, "name")?, executable }
            }
            "git tree" => Source::Promise(promise(root)?),
            "distdir" => Source::Distdir(self.distfiles(field(root, "repositories")?)?),
            "computed" => Source::Given(computed(root, other()?)?),
            "tree structure" => Source::Given(RootSpec::TreeStructure { repository: other()? }),
            unknown => {
                return Err(Diagnostic::error(format!("unknown type of repository {}", quoted(unknown)))
                    .at(kind.place)
                    .help(suggest(unknown, TYPES))
                    .help(format!("the types are {}", TYPES.map(quoted).join(", "))));
            }
        };
        Ok(Wanted { name: owner.key.as_str(), place: owner.key_place, source, special })
    }

    /// `..` is left to the kernel unless the real path can be had, since what stands before it may be a symlink.
    fn folder(&self, path: &str) -> PathBuf {
        let base = if let Base::Folder(base) = &self.base { base } else { Path::new("") };
        let joined: PathBuf = base.join(path).components().collect();
        if path.split('/').any(|part| part == "..") { joined.canonicalize().unwrap_or(joined) } else { joined }
    }

    /// A git URL that starts with `./` or `../` is relative to the folder that is described here.
    pub fn absolute(&self, url: Text) -> Text {
        match &self.base {
            _ if !url.starts_with("./") && !url.starts_with("../") => url,
            Base::Folder(_) => self.folder(url).to_string_lossy().into_owned().leak(),
            Base::Inside(Source::Commit(outer, subdir) | Source::WithSubmodules(outer, subdir)) => {
                let folder = |outer: &Text| format!("{}/{}", outer.trim_end_matches('/'), subdir.value);
                outer.urls.first().map_or(url, |outer| super::locations::resolve(&folder(outer), url).leak())
            }
            Base::Inside(_) => url,
        }
    }

    /// The archives of the repositories in the list `names`. Other types have none.
    fn distfiles(&self, names: &Json) -> Result<Vec<Distfile>> {
        let mut files = Vec::new();
        for name in names.as_list().ok_or_else(|| names.must_be("\"repositories\"", "a list of names"))? {
            let (_, root) = self.root_of(self.named(name)?)?;
            if matches!(text(root, "type")?.value, "archive" | "zip") {
                files.push(distfile(root)?);
            }
        }
        distinct_names(&files)?;
        files.sort_by_key(|file| file.name);
        files.dedup_by_key(|file| file.name);
        Ok(files)
    }
}

/// Makes sure that `files` can lie in one folder.
pub fn distinct_names<'a>(files: impl IntoIterator<Item = &'a Distfile>) -> Result<()> {
    let mut seen = HashMap::default();
    for file in files {
        let other = *seen.entry(file.name).or_insert(file.content);
        let error = if !is_file_name(file.name) {
            Diagnostic::error(format!("{} cannot be the name of a file in a distdir", quoted(file.name)))
        } else if other.value != file.content.value {
            Diagnostic::error(format!("two different archives are both named {}", quoted(file.name)))
                .note_at("the other one", other.place)
        } else {
            continue;
        };
        return Err(error.at(file.content.place).help("name it with the field \"distfile\"".to_owned()));
    }
    Ok(())
}

pub fn present<'a>(json: &'a Json, key: &str) -> Option<&'a Json> {
    json.get(key).filter(|value| !value.is_null())
}

fn field<'a>(json: &'a Json, key: &str) -> Result<&'a Json> {
    present(json, key).ok_or_else(|| Diagnostic::error(format!("the field {} is missing", quoted(key))).at(json.place))
}

fn text(json: &Json, key: &str) -> Result<Placed<Text>> {
    let found = field(json, key)?;
    let value = found.as_str().ok_or_else(|| found.must_be(&quoted(key), "a string"))?;
    Ok(Placed { value, place: found.place })
}

fn optional_text(json: &Json, key: &str) -> Result<Option<Placed<Text>>> {
    present(json, key).map(|_| text(json, key)).transpose()
}

fn texts(json: &Json, key: &str) -> Result<Vec<Text>> {
    let Some(list) = present(json, key) else { return Ok(Vec::new()) };
    let texts = list.as_list().and_then(|items| items.iter().map(Json::as_str).collect());
    texts.ok_or_else(|| list.must_be(&quoted(key), "a list of strings"))
}

fn id(json: &Json, key: &str) -> Result<Placed<ObjectId>> {
    let found = field(json, key)?;
    let value = found.as_str().and_then(object_id);
    let value = value.ok_or_else(|| found.must_be(&quoted(key), "a full git id of 40 or 64 hexadecimal digits"))?;
    Ok(Placed { value, place: found.place })
}

fn is_file_name(name: &str) -> bool {
    path::is_plain(name) && !name.contains(['/', '\0'])
}

fn file_name(json: &Json, key: &str) -> Result<Text> {
    let found = field(json, key)?;
    found.as_str().filter(|name| is_file_name(name)).ok_or_else(|| found.must_be(&quoted(key), "a plain file name"))
}

fn urls(json: &Json, key: &str) -> Result<Vec<Text>> {
    Ok([vec![text(json, key)?.value], texts(json, "mirrors")?].concat())
}

fn subdir(json: &Json) -> Result<Subdir> {
    let Placed { value, place } = optional_text(json, "subdir")?.unwrap_or(Placed { value: "", place: json.place });
    if path::leaves_root(value) {
        return Err(field(json, "subdir")?.must_be("\"subdir\"", "a relative path that does not lead upwards"));
    }
    let normal = path::normalise(value);
    Ok(Placed { value: if normal == "." { String::new() } else { normal.into_owned() }, place })
}

fn distfile(json: &Json) -> Result<Distfile> {
    let (content, known_by) = match present(json, "sha256").filter(|_| present(json, "content").is_none()) {
        None => (id(json, "content")?, KnownBy::GitBlobId),
        Some(sum) => {
            let value = sum.as_str().filter(|text| text.len() == 64).and_then(object_id);
            let value = value.ok_or_else(|| sum.must_be("\"sha256\"", "64 hexadecimal digits"))?;
            (Placed { value, place: sum.place }, KnownBy::Sha256)
        }
    };
    let urls = urls(json, "fetch")?;
    let name = optional_text(json, "distfile")?.map_or(path::basename(urls[0]), |name| name.value);
    Ok(Distfile {
        content,
        known_by,
        name,
        urls,
        sha256: optional_text(json, "sha256")?,
        sha512: optional_text(json, "sha512")?,
    })
}

fn promise(json: &Json) -> Result<Promise> {
    let command = texts(json, "cmd")?;
    if command.is_empty() {
        return Err(field(json, "cmd")?.must_be("\"cmd\"", "a command"));
    }
    let variable = |member: &Member| {
        let value = member.value.as_str().ok_or_else(|| member.value.must_be("a variable's value", "a string"))?;
        Ok((member.key.as_str(), value))
    };
    let variables = if present(json, "env").is_some() { json.members_at("env")? } else { Vec::new() };
    let environment = variables.into_iter().map(variable).collect::<Result<_>>()?;
    Ok(Promise { id: id(json, "id")?, command, environment, inherit: texts(json, "inherit env")? })
}

fn computed(json: &Json, repository: String) -> Result<RootSpec> {
    let [module, target] = texts(json, "target").unwrap_or_default()[..] else {
        return Err(field(json, "target")?.must_be("\"target\"", "[MODULE, NAME]"));
    };
    let config = match present(json, "config") {
        None => "{}",
        Some(config) if config.as_object().is_some() => config.place.text(),
        Some(other) => return Err(other.must_be("\"config\"", "a map")),
    };
    Ok(RootSpec::Computed {
        repository,
        module: module.to_owned(),
        target: target.to_owned(),
        config: config.to_owned(),
    })
}
