//! Asking Cargo for the packages of a workspace, which also has it download them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde::Deserialize;

use super::platform::Toolchain;
use super::{Request, Result, unsupported};
use tenon_syntax::Diagnostic;

#[derive(Deserialize)]
pub struct Metadata {
    pub packages: Vec<Package>,
    pub workspace_members: Vec<String>,
    pub workspace_default_members: Vec<String>,
    pub workspace_root: PathBuf,
    pub target_directory: PathBuf,
    resolve: Resolve,
}

#[derive(Deserialize)]
pub struct Package {
    pub id: String,
    pub name: String,
    pub version: String,
    /// `None` for a package that is named by its path.
    pub source: Option<String>,
    pub manifest_path: PathBuf,
    pub targets: Vec<Target>,
    pub features: BTreeMap<String, Vec<String>>,
    pub links: Option<String>,
    pub default_run: Option<String>,
    pub authors: Vec<String>,
    pub description: Option<String>,
    pub homepage: Option<String>,
    pub repository: Option<String>,
    pub license: Option<String>,
    pub license_file: Option<String>,
    pub readme: Option<String>,
    pub rust_version: Option<String>,
    dependencies: Vec<Declared>,
    /// The declared dependencies that Cargo has resolved.
    #[serde(skip)]
    pub edges: Vec<Edge>,
}

#[derive(Deserialize)]
pub struct Target {
    pub name: String,
    kind: Vec<String>,
    pub crate_types: Vec<String>,
    pub src_path: PathBuf,
    pub edition: String,
    #[serde(default, rename = "required-features")]
    pub required_features: Vec<String>,
    pub test: bool,
    pub doctest: bool,
    pub doc: bool,
}

/// In the order in which targets get their plain names.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Bin,
    Lib,
    Example,
    Test,
    Bench,
    Script,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Purpose {
    Dev,
    Build,
}

#[derive(Clone, Deserialize)]
pub struct Declared {
    name: String,
    rename: Option<String>,
    /// `None` for a normal dependency.
    pub kind: Option<Purpose>,
    target: Option<String>,
    pub optional: bool,
    pub uses_default_features: bool,
    pub features: Vec<String>,
    artifact: Option<serde_json::Value>,
}

pub struct Edge {
    /// The index of the package.
    pub to: usize,
    /// What the code calls it.
    pub crate_name: String,
    pub condition: Option<cargo_platform::Platform>,
    pub declared: Declared,
}

#[derive(Deserialize)]
struct Resolve {
    nodes: Vec<Node>,
}

#[derive(Deserialize)]
struct Node {
    id: String,
    deps: Vec<Resolved>,
}

#[derive(Deserialize)]
struct Resolved {
    name: String,
    pkg: String,
    dep_kinds: Vec<Usage>,
}

#[derive(Deserialize)]
struct Usage {
    kind: Option<Purpose>,
    target: Option<String>,
}

impl Kind {
    /// As in the manifest.
    pub fn word(self) -> &'static str {
        ["bin", "lib", "example", "test", "bench", "script"][self as usize]
    }
}

impl Target {
    pub fn kind(&self) -> Kind {
        match self.kind.first().map_or("", String::as_str) {
            "bin" => Kind::Bin,
            "example" => Kind::Example,
            "test" => Kind::Test,
            "bench" => Kind::Bench,
            "custom-build" => Kind::Script,
            _ => Kind::Lib,
        }
    }

    pub fn crate_name(&self) -> String {
        self.name.replace('-', "_")
    }

    pub fn has_type(&self, wanted: &[&str]) -> bool {
        self.crate_types.iter().any(|it| wanted.contains(&it.as_str()))
    }

    pub fn is_macro(&self) -> bool {
        self.has_type(&["proc-macro"])
    }
}

impl Package {
    /// The second number of its `rust-version`.
    pub fn minor_rust_version(&self) -> Option<u32> {
        self.rust_version.as_ref()?.split('.').nth(1)?.parse().ok()
    }

    pub fn folder(&self) -> &Path {
        self.manifest_path.parent().unwrap_or(&self.manifest_path)
    }

    pub fn is_local(&self) -> bool {
        self.source.is_none()
    }

    /// The index of the first target of this kind.
    pub fn find(&self, kind: Kind) -> Option<usize> {
        self.targets.iter().position(|target| target.kind() == kind)
    }

    pub fn is_macro(&self) -> bool {
        self.find(Kind::Lib).is_some_and(|lib| self.targets[lib].is_macro())
    }
}

impl Edge {
    /// What the manifest and its features call the dependency.
    pub fn name(&self) -> &str {
        self.declared.rename.as_ref().unwrap_or(&self.declared.name)
    }
}

impl Metadata {
    /// With `platforms`, the dependencies of all others are left out, and not downloaded.
    pub fn ask(request: &Request, toolchain: &Toolchain, platforms: &[&str]) -> Result<Metadata> {
        let program = Some(toolchain.program("cargo")).filter(|own| own.exists()).unwrap_or("cargo".into());
        let mut command = Command::new(program);
        command.args(["metadata", "--format-version=1", "--color=never"]);
        command.arg("--manifest-path").arg(request.top.join(super::manifest::MANIFEST));
        command.args(request.options.locked.then_some("--locked"));
        command.args(platforms.iter().map(|triple| format!("--filter-platform={triple}")));
        command.args(request.offline.then_some("--offline"));
        // The answer has to cover whatever the features can turn on.
        command
            .args((request.options.all_features || !request.options.features.is_empty()).then_some("--all-features"));
        let of_dependencies = super::features::requested(request.options).filter(|feature| feature.contains('/'));
        command.args(of_dependencies.map(|feature| format!("--features={feature}")));
        command.env("RUSTC", toolchain.program("rustc")).env("CARGO_CACHE_RUSTC_INFO", "0");
        let output = command.current_dir(request.working_folder()).stdin(Stdio::null()).output().map_err(|cause| {
            Diagnostic::error(format!("this is a Cargo workspace, but Cargo cannot be run: {cause}"))
                .help("install Cargo, and put it on PATH".to_owned())
        })?;
        if !output.status.success() {
            return Err(refusal(&String::from_utf8_lossy(&output.stderr)));
        }
        let mut metadata: Metadata = serde_json::from_slice(&output.stdout).map_err(|cause| {
            Diagnostic::error(format!("cannot read the answer of `cargo metadata`: {cause}"))
                .help("tenon needs Cargo 1.71 or later".to_owned())
        })?;
        metadata.connect()?;
        Ok(metadata)
    }

    /// Fills in the edges of each package.
    fn connect(&mut self) -> Result<()> {
        let index: BTreeMap<String, usize> =
            self.packages.iter().enumerate().map(|(at, package)| (package.id.clone(), at)).collect();
        for node in &self.resolve.nodes {
            let Some(&from) = index.get(&node.id) else { continue };
            let mut edges = Vec::new();
            for declared in &self.packages[from].dependencies {
                if declared.artifact.is_some() {
                    return Err(unsupported(format!("artifact dependencies, such as that on {}", declared.name)));
                }
                let resolve = |resolved: &Resolved| {
                    let to = *index.get(&resolved.pkg)?;
                    let package = &self.packages[to];
                    let library = &package.targets[package.find(Kind::Lib)?];
                    let crate_name = declared.rename.as_ref().unwrap_or(&library.name).replace('-', "_");
                    let same_use = |usage: &Usage| usage.kind == declared.kind && usage.target == declared.target;
                    let fits = package.name == declared.name && crate_name == resolved.name;
                    let condition = declared.target.as_ref().and_then(|condition| condition.parse().ok());
                    (fits && resolved.dep_kinds.iter().any(same_use)).then(|| Edge {
                        to,
                        crate_name,
                        condition,
                        declared: declared.clone(),
                    })
                };
                edges.extend(node.deps.iter().find_map(resolve));
            }
            self.packages[from].edges = edges;
        }
        Ok(())
    }
}

/// The error for what Cargo `said` when it failed.
fn refusal(said: &str) -> Diagnostic {
    let cause = said.find("error: ").map_or(said, |start| &said[start + "error: ".len()..]);
    let cause = tenon_base::text::hide_credentials(cause.trim_end());
    if cause.contains("--locked") {
        return Diagnostic::error("Cargo.lock is missing or does not match the manifests, and is not to be written")
            .help("bring it up to date with `cargo update --workspace`, or by a build without --locked".to_owned());
    }
    let offline = cause.contains("offline").then(|| "run `cargo fetch` while the network is there".to_owned());
    Diagnostic::error(format!("Cargo cannot load the workspace: {}", cause.replace('\n', "\n    "))).help(offline)
}
