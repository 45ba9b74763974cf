//! A Cargo workspace as targets of the rule library.
//!
//! Cargo stays the authority on manifests, versions, registries and downloads: `cargo metadata` gives the packages.
//! What it does not tell is worked out here, by Cargo's reference: the features of each crate, its profile, and the
//! flags and variables of each call of the compiler. The result is remembered together with all that was read for it,
//! so an unchanged workspace starts no Cargo.

mod config;
pub mod export;
mod features;
mod flags;
mod goal;
mod grants;
mod ignored;
mod macros;
mod manifest;
mod memo;
mod metadata;
mod names;
mod origin;
mod placement;
mod platform;
mod profile;
mod project;
mod rustc;
mod selection;
mod sources;
mod targets;
mod units;
mod variables;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

pub use self::goal::Goal;
pub use self::manifest::workspace_top;
pub use self::origin::Source;
use self::project::Project;
pub use self::rustc::{TOOLCHAIN_EXPRESSION, find_toolchain};
use tenon_store::observe::{Environment, Observation, Reads, Validator};
use tenon_store::{Moment, Store};
use tenon_syntax::Diagnostic;

type Result<T> = std::result::Result<T, Diagnostic>;

/// The repository with the workspace's sources and those of its targets that `//...` leaves out.
pub const OWN_REPOSITORY: &str = "cargo";
/// What the generated repositories call the main one.
pub const MAIN_BINDING: &str = "workspace";

/// What Cargo would be told on its command line.
#[derive(Clone, Debug, Default)]
pub struct Options {
    pub features: Vec<String>,
    pub all_features: bool,
    pub no_default_features: bool,
    pub release: bool,
    /// It wins over `release`.
    pub profile: Option<String>,
    pub target: Option<String>,
    /// The names of the selected packages, unless labels select them.
    pub packages: Vec<String>,
    /// Whether the crates of local packages use the incremental compiler, if the user says so.
    pub incremental: Option<bool>,
    /// Whether the lockfile has to stay as it is.
    pub locked: bool,
    /// Whether the actions may run on another machine. Local packages are then staged, without what git ignores.
    pub is_portable: bool,
    /// Whether tests are asked for one by one, and so without the examples of their packages.
    pub omits_examples: bool,
}

impl Options {
    /// Whether any is set that means nothing outside a Cargo workspace.
    pub fn are_given(&self) -> bool {
        let has_features = !self.features.is_empty() || self.all_features || self.no_default_features;
        has_features
            || self.profile.is_some()
            || self.target.is_some()
            || self.incremental == Some(true)
            || !self.packages.is_empty()
    }
}

/// The packages that the user asked for. Cargo unifies features over exactly these.
#[derive(Clone, Debug, Default)]
pub enum Scope {
    #[default]
    Workspace,
    /// The packages that Cargo takes in this folder when it is given none.
    Around(String),
    Modules(Vec<Modules>),
}

#[derive(Clone, Debug)]
pub enum Modules {
    Exact(String),
    /// The package that this folder lies in.
    Around(String),
    Below(String),
    /// A word in a folder: a target there, or else a package or a target of that name anywhere.
    Word(String, String),
}

pub struct Request<'a> {
    /// The folder of the workspace's manifest.
    pub top: &'a Path,
    /// The working folder, from the top. Cargo's configuration is looked for from there.
    pub here: &'a str,
    pub options: &'a Options,
    pub scope: &'a Scope,
    pub offline: bool,
    pub environment: &'a Environment,
    pub validator: &'a Validator,
    /// Hears of slow work.
    pub progress: &'a dyn Fn(&str),
}

/// The targets of a workspace and of all its dependencies.
#[derive(Serialize, Deserialize)]
pub struct Imported {
    /// All that was read to make the rest.
    #[serde(skip)]
    pub observations: Vec<Observation>,
    pub toolchain: serde_json::Value,
    pub members: Vec<Member>,
    /// What is added to the main repository.
    pub main: Repository,
    pub others: BTreeMap<String, Repository>,
    /// The symlinks in the build folder, each with its target. An action in place finds the sources of staged packages by them.
    pub source_links: Vec<(String, PathBuf)>,
    /// Where Cargo itself would build.
    pub target_directory: PathBuf,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Repository {
    /// `None` for the folder of the workspace.
    pub source: Option<Source>,
    /// The text of each module's targets file.
    pub modules: BTreeMap<String, String>,
    /// The paths that are no part of the folder that they lie in.
    pub hidden: BTreeSet<String>,
    pub bindings: BTreeSet<String>,
}

/// A package of the workspace whose module has generated targets.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    pub module: String,
    pub is_selected: bool,
    /// The names of all its targets.
    pub targets: Vec<String>,
    pub has_default_run: bool,
    /// The targets that `cargo build` takes.
    pub built: Vec<String>,
    /// The programs that `cargo run` chooses from.
    pub programs: Vec<String>,
    pub tests: Vec<String>,
}

/// Why a workspace has no targets, and what was read, whose change may mend that.
pub struct Failure {
    pub diagnostic: Diagnostic,
    pub observations: Vec<Observation>,
}

pub fn import(request: &Request, store: &Store) -> std::result::Result<Imported, Box<Failure>> {
    let memo = memo::Memo::new(request, store);
    if let Some(imported) = memo.load() {
        return Ok(imported);
    }
    let began = Moment::now();
    let mut reads = Reads::default();
    match Project::load(request, &mut reads).and_then(|project| targets::generate(&project, &mut reads)) {
        Ok(imported) => {
            // Cargo read the files before they were recorded, so a change in between would go unnoticed.
            let is_doubtful = reads.any_changed_since(began);
            let imported = Imported { observations: reads.into_observations(), ..imported };
            if !is_doubtful {
                memo.save(&imported);
            }
            Ok(imported)
        }
        Err(diagnostic) => Err(Box::new(Failure { diagnostic, observations: reads.into_observations() })),
    }
}

fn unsupported(what: impl std::fmt::Display) -> Diagnostic {
    Diagnostic::error(format!("tenon does not support {what}"))
}
