//! Reading `uv.lock`, `pylock.toml` and `requirements.txt` with hashes.

use std::collections::BTreeMap;
use std::path::Path;
use std::str::FromStr;

use pep508_rs::{MarkerEnvironment, MarkerTree, PackageName, Requirement, VersionOrUrl};
use serde::Deserialize;
use url::Url;

type Result<T> = std::result::Result<T, String>;

/// A package with one of its extras, or with none as `""`.
pub type Need = (String, String);

pub struct Wheel {
    pub url: String,
    pub sha256: String,
}

pub enum Files {
    Listed(Vec<Wheel>),
    /// The index knows the files, and those with these hashes may be taken.
    InIndex(Vec<String>),
    /// It is a project in the workspace, with these needs by extra or group.
    Local(BTreeMap<String, Vec<Need>>),
}

/// What a lock says for one interpreter.
#[derive(Default)]
pub struct Lock {
    /// By their normalised names.
    pub packages: BTreeMap<String, Files>,
    /// What installing the whole lock starts from.
    pub roots: Vec<Need>,
    pub indexes: Vec<String>,
}

pub fn normalised(name: &str) -> Result<String> {
    Ok(PackageName::from_str(name).map_err(|cause| cause.to_string())?.to_string())
}

/// Reads a requirement. The library's parser panics at a name that ends with a separator, so the names are checked first.
pub fn read_requirement(text: &str) -> Result<Requirement> {
    let is_of_name = |char: char| char.is_ascii_alphanumeric() || "-_.".contains(char);
    let head = text.split(|char| !is_of_name(char) && !char.is_whitespace() && !"[,".contains(char)).next();
    for name in head.unwrap_or_default().split(|char| !is_of_name(char)).filter(|name| !name.is_empty()) {
        normalised(name)?;
    }
    Requirement::from_str(text).map_err(|cause| cause.to_string())
}

/// What `requirement` needs.
pub fn needs_of(requirement: &Requirement) -> impl Iterator<Item = Need> {
    let extras = requirement.extras.iter().map(ToString::to_string).chain([String::new()]);
    extras.map(|extra| (requirement.name.to_string(), extra))
}

impl Lock {
    /// Reads `text`, which is that of `file`.
    pub fn read(file: &Path, text: &str, environment: &MarkerEnvironment) -> Result<Lock> {
        let (folder, text) = (file.parent().unwrap_or(file), text.trim_start_matches('\u{feff}'));
        match file.extension().and_then(|ending| ending.to_str()) {
            Some("lock" | "toml") => {
                let lock: TomlLock = toml::from_str(text).map_err(|cause| cause.to_string())?;
                lock.for_interpreter(folder, environment)
            }
            _ => requirements(text, environment),
        }
    }

    fn add(&mut self, name: &str, files: Files) -> Result<()> {
        match self.packages.insert(normalised(name)?, files) {
            None => Ok(()),
            Some(_) => Err(format!("it has more than one version of {name} for this interpreter")),
        }
    }
}

/// The keys of both formats in TOML. uv's own has `version` and `package`, and the standard one the others.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct TomlLock {
    version: Option<u32>,
    lock_version: Option<String>,
    requires_python: Option<String>,
    #[serde(default, alias = "packages")]
    package: Vec<Package>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Package {
    name: String,
    marker: Option<String>,
    #[serde(default)]
    resolution_markers: Vec<String>,
    #[serde(default)]
    source: BTreeMap<String, String>,
    directory: Option<serde::de::IgnoredAny>,
    #[serde(default)]
    wheels: Vec<File>,
    archive: Option<File>,
    #[serde(default)]
    dependencies: Vec<Edge>,
    #[serde(default)]
    optional_dependencies: BTreeMap<String, Vec<Edge>>,
    #[serde(default)]
    dev_dependencies: BTreeMap<String, Vec<Edge>>,
}

#[derive(Deserialize)]
struct File {
    url: Option<String>,
    path: Option<String>,
    hash: Option<String>,
    #[serde(default)]
    hashes: BTreeMap<String, String>,
}

#[derive(Deserialize)]
struct Edge {
    name: String,
    marker: Option<String>,
    #[serde(default)]
    extra: Vec<String>,
}

fn holds(marker: &str, environment: &MarkerEnvironment) -> Result<bool> {
    // All extras and groups are taken. The library does not know these two sets, so a test of one becomes a comparison
    // of the name with something that is no name.
    let marker = ["extras", "dependency_groups"].iter().fold(marker.to_owned(), |marker, set| {
        let marker = marker.replace(&format!(" not in {set}"), " == platform_version");
        marker.replace(&format!(" in {set}"), " != platform_version")
    });
    Ok(MarkerTree::from_str(&marker).map_err(|cause| cause.to_string())?.evaluate(environment, &[]))
}

fn needs(edges: &[Edge], environment: &MarkerEnvironment) -> Result<Vec<Need>> {
    let mut all = Vec::new();
    for edge in edges {
        if edge.marker.as_ref().map_or(Ok(true), |marker| holds(marker, environment))? {
            let name = normalised(&edge.name)?;
            all.extend(edge.extra.iter().cloned().chain([String::new()]).map(|extra| (name.clone(), extra)));
        }
    }
    Ok(all)
}

impl TomlLock {
    fn for_interpreter(self, folder: &Path, environment: &MarkerEnvironment) -> Result<Lock> {
        match (self.version, self.lock_version.as_deref()) {
            (Some(1), _) => {}
            (_, Some(version)) if version.split('.').next() == Some("1") => {}
            _ => return Err("it is neither version 1 of uv.lock nor of pylock.toml".to_owned()),
        }
        if let Some(wanted) = &self.requires_python {
            let (range, own) =
                (pep508_rs::pep440_rs::VersionSpecifiers::from_str(wanted), environment.python_full_version());
            if !range.map_err(|cause| cause.to_string())?.contains(&own.version) {
                return Err(format!("it needs Python {wanted}, but the interpreter is {}", own.version));
            }
        }
        let mut lock = Lock::default();
        for package in &self.package {
            let markers = package.marker.iter().chain(&package.resolution_markers);
            let verdicts: Vec<bool> = markers.map(|marker| holds(marker, environment)).collect::<Result<_>>()?;
            if !verdicts.is_empty() && !verdicts.contains(&true) {
                continue;
            }
            let files = package.files(folder, environment)?;
            let name = normalised(&package.name)?;
            match &files {
                Files::Local(sets) => lock.roots.extend(sets.keys().map(|extra| (name.clone(), extra.clone()))),
                // uv lists the packages of all platforms, and only its edges tell which are for this one.
                _ if self.version.is_some() => {}
                _ => lock.roots.push((name, String::new())),
            }
            lock.add(&package.name, files)?;
        }
        Ok(lock)
    }
}

impl Package {
    fn files(&self, folder: &Path, environment: &MarkerEnvironment) -> Result<Files> {
        if self.directory.is_some()
            || ["editable", "virtual", "directory"].iter().any(|it| self.source.contains_key(*it))
        {
            let mut sets = BTreeMap::from([(String::new(), needs(&self.dependencies, environment)?)]);
            for (name, edges) in self.optional_dependencies.iter().chain(&self.dev_dependencies) {
                sets.entry(name.clone()).or_default().extend(needs(edges, environment)?);
            }
            return Ok(Files::Local(sets));
        }
        let wheel = |file: &File| {
            let registry = self.source.get("registry").map_or("", String::as_str);
            let local = file
                .path
                .as_ref()
                .map(|path| folder.join(registry).join(path))
                .or_else(|| Some(folder.join(self.source.get("path")?)));
            let url = file.url.clone().or_else(|| Some(Url::from_file_path(local?).ok()?.into()))?;
            let sha256 = file
                .hashes
                .get("sha256")
                .map(String::as_str)
                .or_else(|| file.hash.as_ref()?.strip_prefix("sha256:"))?;
            Some(Wheel { url, sha256: sha256.to_owned() })
        };
        Ok(Files::Listed(self.wheels.iter().chain(&self.archive).filter_map(wheel).collect()))
    }
}

fn requirements(text: &str, environment: &MarkerEnvironment) -> Result<Lock> {
    let (mut lock, mut whole, mut start) = (Lock::default(), String::new(), 0);
    for (index, line) in text.lines().chain([""]).enumerate() {
        let is_comment = |(at, _): &(usize, &str)| *at == 0 || line[..*at].ends_with(char::is_whitespace);
        let line = line[..line.match_indices('#').find(is_comment).map_or(line.len(), |it| it.0)].trim_end();
        if whole.is_empty() {
            start = index + 1;
        }
        whole.extend([line.trim_end_matches('\\'), " "]);
        if !line.ends_with('\\') {
            let line = std::mem::take(&mut whole);
            requirement(&mut lock, line.trim(), environment).map_err(|cause| format!("line {start}: {cause}"))?;
        }
    }
    Ok(lock)
}

fn requirement(lock: &mut Lock, line: &str, environment: &MarkerEnvironment) -> Result<()> {
    if line.is_empty() || line.starts_with('-') {
        let (option, value) = line.split_once([' ', '=']).unwrap_or((line, ""));
        match option {
            // Passing over these would send the names of private packages to a public index.
            "--no-index" | "-f" | "--find-links" => {
                return Err(format!("{option} is not supported; name an index with --index-url, or use a pylock.toml"));
            }
            "-i" | "--index-url" | "--extra-index-url" if value.contains("${") => {
                return Err("variables in an address are not expanded; put credentials in ~/.netrc".to_owned());
            }
            "-i" | "--index-url" => lock.indexes.insert(0, value.trim().to_owned()),
            "--extra-index-url" if lock.indexes.is_empty() => {
                lock.indexes.extend([String::new(), value.trim().to_owned()])
            }
            "--extra-index-url" => lock.indexes.push(value.trim().to_owned()),
            "-r" | "--requirement" => return Err("it includes another file; compile both into one".to_owned()),
            // An editable project is among the workspace's own sources, and other options do not change what is pinned.
            _ => {}
        }
        return Ok(());
    }
    let mut parts = line.split("--hash");
    let requirement = read_requirement(parts.next().unwrap_or_default())?;
    let hashes = Vec::from_iter(
        parts.filter_map(|it| Some(it.trim_matches([' ', '\t', '=']).strip_prefix("sha256:")?.to_owned())),
    );
    if !requirement.evaluate_markers(environment, &[]) {
        return Ok(());
    }
    let files = match &requirement.version_or_url {
        _ if hashes.is_empty() => {
            let how = "`uv pip compile --generate-hashes` and `pip-compile --generate-hashes` write them";
            return Err(format!("{} has no --hash=sha256:; {how}", requirement.name));
        }
        Some(VersionOrUrl::Url(url)) => Files::Listed(vec![Wheel { url: url.to_string(), sha256: hashes[0].clone() }]),
        _ => Files::InIndex(hashes),
    };
    lock.roots.extend(needs_of(&requirement));
    lock.add(requirement.name.as_ref(), files)
}
