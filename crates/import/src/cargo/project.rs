//! All that is known of a workspace before any target is made.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::config::Config;
use super::features::Side;
use super::grants::Grants;
use super::manifest::{self, MANIFEST, Resolver, read_toml, strings};
use super::metadata::{Metadata, Package};
use super::origin::{Origin, inside};
use super::platform::{Platform, Toolchain};
use super::{Modules, Reads, Request, Result, Scope, unsupported};
use tenon_base::path;
use tenon_syntax::Diagnostic;

/// Each list with an entry for each package has the order of `packages`.
pub struct Project<'a> {
    pub request: &'a Request<'a>,
    pub toolchain: Toolchain,
    pub config: Config<'a>,
    pub root_manifest: Value,
    pub resolver: Resolver,
    pub packages: Vec<Package>,
    pub origins: Vec<Origin>,
    /// Null for a package that is not local.
    pub manifests: Vec<Value>,
    pub lint_flags: Vec<Vec<String>>,
    /// The variables from `[env]` and from the grants. `None` stands for the caller's value, which may be a secret.
    pub outer_variables: Vec<BTreeMap<String, Option<String>>>,
    pub members: Vec<usize>,
    /// The members that the user asked for.
    pub selected: Vec<usize>,
    pub grants: Grants,
    /// Where Cargo itself would build.
    pub target_directory: PathBuf,
    host: Platform,
    target: Platform,
}

impl<'a> Project<'a> {
    pub fn load(request: &'a Request<'a>, reads: &mut Reads) -> Result<Project<'a>> {
        let top = request.top;
        let root_manifest = read_toml(&top.join(MANIFEST), reads)?;
        note_members(top, &root_manifest, reads);
        if let Some(outer) = manifest::workspace_top(top).filter(|outer| outer != top) {
            return Err(Diagnostic::error(format!("this package belongs to the workspace in {}", outer.display()))
                .help("run tenon with that folder as its workspace".to_owned()));
        }
        let config = Config::read(request, reads)?;
        let toolchain = Toolchain::find(request, reads)?;
        let lockfile = read_toml(&top.join("Cargo.lock"), reads)?;
        if lockfile.is_null() {
            return Err(Diagnostic::error("this Cargo workspace has no Cargo.lock, and tenon never writes one")
                .help("run `cargo generate-lockfile`".to_owned()));
        }
        let locked = lockfile["package"].as_array().into_iter().flatten().filter_map(|entry| entry["name"].as_str());
        let grants = Grants::read(request, &locked.collect::<Vec<_>>(), reads)?;
        let [host, target] = toolchain.platforms(request, &config)?;
        let resolver = Resolver::of(&root_manifest);
        // Resolver 1 also takes the features that the dependencies of other platforms ask for.
        let platforms = if resolver == Resolver::One { vec![] } else { vec![&*host.triple, &*target.triple] };
        (request.progress)("Asking Cargo for the packages");
        let metadata = Metadata::ask(request, &toolchain, &platforms)?;
        let among = |ids: &[String]| -> Vec<usize> {
            (0..metadata.packages.len()).filter(|at| ids.contains(&metadata.packages[*at].id)).collect()
        };
        let (members, default_members) =
            (among(&metadata.workspace_members), among(&metadata.workspace_default_members));

        let mut project = Project {
            request,
            toolchain,
            config,
            root_manifest,
            resolver,
            packages: Vec::new(),
            origins: Vec::new(),
            manifests: Vec::new(),
            lint_flags: Vec::new(),
            outer_variables: Vec::new(),
            members,
            selected: Vec::new(),
            grants,
            target_directory: metadata.target_directory,
            host,
            target,
        };
        for package in metadata.packages {
            let origin = Origin::of(&package, &metadata.workspace_root, &lockfile, reads)?;
            project.add(package, origin, reads)?;
        }
        project.selected = project.select(default_members, reads);
        Ok(project)
    }

    fn add(&mut self, package: Package, mut origin: Origin, reads: &mut Reads) -> Result<()> {
        if origin.source.is_some() && self.members.contains(&self.packages.len()) {
            return Err(unsupported(format!("a member outside the folder of the workspace, as {} is", package.name)));
        }
        // Two sources may have a package of one name and version.
        while origin.source.is_some() && self.origins.iter().any(|other| other.folder == origin.folder) {
            origin.folder.push('+');
        }
        let mut manifest = Value::Null;
        if package.is_local() {
            manifest = read_toml(&package.manifest_path, reads)?;
            note_discovery(package.folder(), reads);
        }
        if let Some(feature) = strings(&manifest["cargo-features"]).next() {
            return Err(unsupported(format!("unstable features of Cargo, such as {feature} in {}", package.name)));
        }
        // Whatever a package inherits comes from the manifest of its own workspace.
        let own_top = manifest::workspace_top(package.folder()).filter(|_| package.is_local());
        let inherited = own_top.map(|top| read_toml(&top.join(MANIFEST), reads)).transpose()?.unwrap_or_default();
        let lints = if manifest["lints"]["workspace"] == true { &inherited["workspace"] } else { &manifest };
        self.lint_flags.push(manifest::lint_flags(&lints["lints"]));

        let mut variables = self.config.variables.clone();
        for name in self.grants.of(&package).flat_map(|grant| &grant.env) {
            // A value from `[env]` counts only if the caller has none.
            if !variables.contains_key(name) || reads.variable(self.request.environment, name).is_some() {
                variables.insert(name.clone(), None);
            }
        }
        self.outer_variables.push(variables);
        self.manifests.push(manifest);
        self.origins.push(origin);
        self.packages.push(package);
        Ok(())
    }

    pub fn platform(&self, side: Side) -> &Platform {
        if side == Side::Host { &self.host } else { &self.target }
    }

    /// The member that `folder` lies in.
    fn member_around(&self, folder: &str) -> Option<usize> {
        let holds = |member: &usize| Path::new(folder).starts_with(&self.origins[*member].path);
        self.members.iter().copied().filter(holds).max_by_key(|member| self.origins[*member].path.len())
    }

    /// A hand-written target may use any member, so a label that can name one selects them all.
    fn select(&self, default_members: Vec<usize>, reads: &mut Reads) -> Vec<usize> {
        let path = |member: usize| self.origins[member].path.as_str();
        let patterns = match self.request.scope {
            Scope::Workspace => return self.members.clone(),
            Scope::Around(folder) => {
                let member = self.member_around(folder).filter(|member| !path(*member).is_empty());
                return member.map_or(default_members, |member| vec![member]);
            }
            Scope::Modules(patterns) => patterns,
        };
        let mut selected = BTreeSet::new();
        for pattern in patterns {
            let members = self.members.iter().copied();
            let matching: Vec<usize> = match pattern {
                Modules::Exact(module) => members.filter(|member| path(*member) == module).collect(),
                Modules::Around(folder) => self.member_around(folder).into_iter().collect(),
                Modules::Below(top) => members.filter(|member| Path::new(path(*member)).starts_with(top)).collect(),
            };
            if matching.is_empty() || matching.iter().any(|member| self.has_own_targets(*member, reads)) {
                return self.members.clone();
            }
            selected.extend(matching);
        }
        selected.into_iter().collect()
    }

    /// Whether the folder of `member` has a hand-written targets file.
    pub fn has_own_targets(&self, member: usize, reads: &mut Reads) -> bool {
        reads.exists(&self.packages[member].folder().join("TARGETS"))
    }

    /// Why Cargo would refuse to compile `package` with this toolchain, if it would.
    pub fn version_complaint(&self, package: usize) -> Option<String> {
        let Package { name, version, rust_version, .. } = &self.packages[package];
        let (needed, present) = (rust_version.as_ref()?, self.toolchain.minor_version);
        let is_too_new = needed.split('.').nth(1)?.parse::<u32>().ok()? > present;
        is_too_new.then(|| format!("{name} {version} needs Rust {needed}, but the toolchain is 1.{present}"))
    }

    /// The path of `file` in the source of `package`.
    pub fn path_in_source(&self, package: usize, file: &Path) -> Result<String> {
        let (origin, folder) = (&self.origins[package], self.packages[package].folder());
        let root = folder.ancestors().nth(Path::new(&origin.path).components().count()).unwrap_or(folder);
        inside(root, file).ok_or_else(|| {
            let name = &self.packages[package].name;
            unsupported(format!("a source outside the workspace and its package, as {} of {name} is", file.display()))
        })
    }

    /// The folder of `package` in an action.
    pub fn staged_folder(&self, package: usize) -> String {
        let Origin { folder, path, .. } = &self.origins[package];
        path::join(&format!("src/{folder}"), path)
    }
}

/// Records what the patterns in `workspace.members` can match.
fn note_members(top: &Path, root_manifest: &Value, reads: &mut Reads) {
    for pattern in strings(&root_manifest["workspace"]["members"]) {
        let mut folders = vec![top.to_owned()];
        for part in pattern.split('/') {
            let mut pending = std::mem::take(&mut folders);
            if !part.contains(['*', '?', '[']) {
                folders.extend(pending.iter().map(|folder| folder.join(part)));
                continue;
            }
            while let Some(folder) = pending.pop() {
                let inner = visible_names(&folder, reads).map(|name| folder.join(name)).filter(|it| it.is_dir());
                if part == "**" {
                    pending.extend(inner.filter(|it| !it.is_symlink() && !it.join("CACHEDIR.TAG").exists()));
                    folders.push(folder);
                } else {
                    folders.extend(inner);
                }
            }
        }
        for folder in folders {
            reads.read(&folder.join(MANIFEST));
        }
    }
}

/// Records the paths at which Cargo finds the targets and the readme that a manifest does not list.
fn note_discovery(package: &Path, reads: &mut Reads) {
    for name in ["build.rs", "src/lib.rs", "src/main.rs", "README.md", "README.txt", "README"] {
        reads.exists(&package.join(name));
    }
    for folder in ["src/bin", "examples", "tests", "benches"].map(|name| package.join(name)) {
        for inner in visible_names(&folder, reads).map(|name| folder.join(name)).filter(|it| it.is_dir()) {
            reads.exists(&inner.join("main.rs"));
        }
    }
}

/// The names in `folder` that do not start with a dot. Cargo passes over the others.
fn visible_names(folder: &Path, reads: &mut Reads) -> impl Iterator<Item = String> + use<> {
    reads.list(folder).into_iter().filter(|name| !name.starts_with('.'))
}
