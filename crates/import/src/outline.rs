//! The targets and tests of a project that CMake or Meson has configured.

use std::path::{Path, PathBuf};

pub struct Target {
    /// The folder that defines it, from the top of the project.
    pub module: String,
    pub name: String,
    /// What its tool calls its kind.
    pub kind: String,
    pub is_program: bool,
    /// What Ninja is asked for in order to build it.
    pub goals: Vec<String>,
    /// The programs, libraries or other files that it makes, from the build folder. The first is the main one.
    pub files: Vec<String>,
}

#[derive(Clone, Default)]
pub struct Test {
    pub module: String,
    pub name: String,
    /// The positions of the tests that have to end first, if they run at all.
    pub after: Vec<usize>,
    /// The positions of the tests that have to pass first.
    pub set_ups: Vec<usize>,
    /// The positions of the tests that run afterwards whenever this one does.
    pub clean_ups: Vec<usize>,
    /// No two tests with the same lock run at once.
    pub locks: Vec<String>,
    /// How many job slots it takes.
    pub cores: usize,
    pub is_disabled: bool,
    /// CTest's labels, or Meson's suites.
    pub tags: Vec<String>,
    /// How its tool is told of it.
    pub description: Description,
}

#[derive(Clone)]
pub enum Description {
    /// Its command, and the properties by which CTest runs and judges it.
    CTest { command: Vec<String>, properties: Vec<(String, String)> },
    /// The word by which `meson test` selects it.
    Meson(String),
}

impl Default for Description {
    fn default() -> Description {
        Description::Meson(String::new())
    }
}

/// What a test's own tool has said of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Judgement {
    Passed,
    Skipped,
    Failed,
    TimedOut,
}

/// A test takes this many slots if it has to run alone.
pub const ALL_CORES: usize = 4096;

pub fn label(module: &str, name: &str) -> String {
    format!("//{module}:{name}")
}

/// The module of what `file` defines. What is defined outside the project belongs to its top.
pub(crate) fn module_of(file: &Path, top: &Path) -> String {
    let folder = file.parent().and_then(|folder| folder.strip_prefix(top).ok());
    folder
        .filter(|folder| !folder.starts_with(tenon_repo::OUTPUT_FOLDER))
        .unwrap_or(Path::new(""))
        .to_string_lossy()
        .into_owned()
}

pub(crate) fn read_json<T: serde::de::DeserializeOwned>(path: PathBuf) -> Result<T, String> {
    let refuse = |cause: &dyn std::fmt::Display| format!("cannot read {}: {cause}", path.display());
    serde_json::from_slice(&std::fs::read(&path).map_err(|cause| refuse(&cause))?).map_err(|cause| refuse(&cause))
}
