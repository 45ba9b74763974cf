//! All that is known of a workspace before any target is made.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::config::Config;
use super::features::Side;
use super::grants::Grants;
use super::manifest::{self, MANIFEST, Resolver, read_toml, strings};
use super::metadata::{Metadata, Package};
use super::origin::{CHECKOUT, Origin, inside};
use super::platform::{Platform, Toolchain};
use super::{Reads, Request, Result, placement, unsupported};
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
    /// See [`placement::looks_around`]. It is empty unless local packages run in place.
    looks_around: Vec<bool>,
    pub members: Vec<usize>,
    /// The members that the user asked for.
    pub selected: Vec<usize>,
    pub grants: Grants,
    /// Whether local packages are built and tested on their real files.
    pub is_in_place: bool,
    /// Whether their crates use the incremental compiler, unless the profile decides.
    pub incremental: Option<bool>,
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
        let [host, target] = toolchain.platforms(request, &config)?;
        let resolver = Resolver::of(&root_manifest);
        // Resolver 1 also takes the features that the dependencies of other platforms ask for.
        let platforms = if resolver == Resolver::One { vec![] } else { vec![&*host.triple, &*target.triple] };
        (request.progress)("Asking Cargo for the packages");
        let metadata = Metadata::ask(request, &toolchain, &platforms)?;
        // Cargo has written the lockfile by now, if that was due.
        let lockfile = read_toml(&top.join("Cargo.lock"), reads)?;
        let locked = lockfile["package"].as_array().into_iter().flatten().filter_map(|entry| entry["name"].as_str());
        let grants = Grants::read(request, &locked.collect::<Vec<_>>(), reads)?;
        let stays_here = !request.options.is_portable || request.options.incremental == Some(true);
        let among = |ids: &[String]| -> Vec<usize> {
            (0..metadata.packages.len()).filter(|at| ids.contains(&metadata.packages[*at].id)).collect()
        };
        let (members, default_members) =
            (among(&metadata.workspace_members), among(&metadata.workspace_default_members));

        let mut project = Project {
            request,
            toolchain,
            is_in_place: stays_here && !grants.lay_files_over_sources(),
            incremental: config.incremental(reads),
            config,
            root_manifest,
            resolver,
            packages: Vec::new(),
            origins: Vec::new(),
            manifests: Vec::new(),
            lint_flags: Vec::new(),
            outer_variables: Vec::new(),
            looks_around: Vec::new(),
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
        if project.is_in_place {
            project.looks_around = placement::looks_around(&project, reads);
        }
        project.selected = project.select(default_members, reads)?;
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
        let bootstrap = self.request.variable("RUSTC_BOOTSTRAP").map(str::to_owned);
        variables.extend(bootstrap.map(|value| ("RUSTC_BOOTSTRAP".to_owned(), Some(value))));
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

    /// Why Cargo would refuse to compile `package` with this toolchain, if it would.
    pub fn version_complaint(&self, package: usize) -> Option<String> {
        let Package { name, version, rust_version, .. } = &self.packages[package];
        let (needed, present) = (rust_version.as_ref()?, self.toolchain.minor_version);
        let is_too_new = self.packages[package].minor_rust_version()? > present;
        is_too_new.then(|| format!("{name} {version} needs Rust {needed}, but the toolchain is 1.{present}"))
    }

    pub fn runs_in_place(&self, package: usize) -> bool {
        self.is_in_place && (self.packages[package].is_local() || self.looks_around[package])
    }

    /// The folder that holds the source of `package` on this machine.
    pub fn source_folder(&self, package: usize) -> &Path {
        let folder = self.packages[package].folder();
        folder.ancestors().nth(Path::new(&self.origins[package].path).components().count()).unwrap_or(folder)
    }

    /// What a command in place calls the folder of `package`.
    pub fn real_folder(&self, package: usize) -> String {
        match &self.origins[package] {
            Origin { source: None, path, .. } => format!("{CHECKOUT}/{path}").trim_end_matches('/').to_owned(),
            _ => self.packages[package].folder().to_string_lossy().into_owned(),
        }
    }

    /// The path of `file` in the source of `package`.
    pub fn path_in_source(&self, package: usize, file: &Path) -> Result<String> {
        inside(self.source_folder(package), file).ok_or_else(|| {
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
