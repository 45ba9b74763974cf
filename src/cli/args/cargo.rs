//! The options for a Cargo workspace, and finding its top.

use std::path::{Path, PathBuf};

use crate::build::{CargoSpec, project};
use tenon_import::cargo::{self, Options};

#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Cargo")]
pub struct CargoArgs {
    /// Optimise; in a Cargo workspace, take its release profile
    #[arg(long, id = "release")]
    release: bool,
    /// Take this profile of the Cargo workspace
    #[arg(long, value_name = "NAME")]
    cargo_profile: Option<String>,
    /// Turn on features of the selected packages, with commas between; may be repeated
    #[arg(long, value_name = "FEATURES")]
    features: Vec<String>,
    /// Turn on every feature of the selected packages
    #[arg(long)]
    all_features: bool,
    /// Leave the default features of the selected packages off
    #[arg(long)]
    no_default_features: bool,
    /// Compile the Cargo workspace for this platform
    #[arg(long = "target", id = "cargo-target", value_name = "TRIPLE")]
    target: Option<String>,
    /// Take this package of the Cargo workspace; may be repeated
    #[arg(long, value_name = "NAME")]
    pub(super) package: Vec<String>,
    /// Compile the workspace's own crates incrementally, whatever the profile says
    #[arg(long, overrides_with = "no_incremental")]
    incremental: bool,
    /// Do without the incremental compiler, so that every result can be shared
    #[arg(long, overrides_with = "incremental")]
    pub(super) no_incremental: bool,
    /// Fail rather than write Cargo.lock
    #[arg(long)]
    locked: bool,
    /// Generate no targets from Cargo.toml
    #[arg(long)]
    no_cargo: bool,
    #[arg(skip)]
    pub(super) is_portable: bool,
}

// `build` has another use for this letter.
#[derive(clap::Args, Clone, Debug, Default)]
pub struct PackageArgs {
    /// As --package
    #[arg(short = 'p', value_name = "NAME", help_heading = "Cargo")]
    pub(super) short_package: Vec<String>,
}

impl PackageArgs {
    pub fn are_given(&self) -> bool {
        !self.short_package.is_empty()
    }
}

impl CargoArgs {
    pub fn spec(&self) -> CargoSpec {
        let options = Options {
            features: self.features.clone(),
            all_features: self.all_features,
            no_default_features: self.no_default_features,
            release: self.release,
            profile: self.cargo_profile.clone(),
            target: self.target.clone(),
            packages: self.package.clone(),
            incremental: (self.incremental || self.no_incremental).then_some(!self.no_incremental),
            locked: self.locked,
            is_portable: self.is_portable,
            omits_examples: false,
        };
        CargoSpec { is_off: self.no_cargo, options, ..CargoSpec::default() }
    }
}

/// The top of the workspace that `folder` lies in, where `marked` is the nearest folder with a marker.
///
/// A project of Cargo, CMake or Meson needs no marker. One below the marked folder is a workspace by itself, unless a targets file
/// or settings on the way show that it is a part of a larger one.
pub fn top(folder: &Path, marked: Option<PathBuf>) -> Option<PathBuf> {
    let Some(marked) = marked else { return cargo::workspace_top(folder).or_else(|| project::top(folder, None)) };
    let mut way = folder.ancestors().take_while(|above| above.starts_with(&marked));
    let is_described = ["ROOT", "WORKSPACE", "tenon.json", "repos.json"].iter().any(|name| marked.join(name).exists());
    if is_described || way.any(|above| above.join("TARGETS").exists()) {
        return Some(marked);
    }
    let of_cargo = cargo::workspace_top(folder).filter(|top| top.starts_with(&marked));
    Some(of_cargo.or_else(|| project::top(folder, Some(&marked))).unwrap_or(marked))
}
