//! Other programs that tests use, and the sources of real projects.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::support::{Run, Space, skip};

/// Whether `program` is installed. If not, the test says that it skips, or fails under `TENON_TEST_ALL=1`.
pub fn has(program: &str) -> bool {
    let found = Command::new(program).arg("--version").output().is_ok();
    if !found {
        skip(&format!("{program} is not installed"));
    }
    found
}

/// Runs a script in the workspace, with tenon on the path and an identity for git.
pub fn bash(space: &Space, script: &str, variables: &[(&str, &str)]) -> Run {
    let folder = std::path::Path::new(crate::support::TENON).parent().unwrap();
    let mut command = Command::new("bash");
    command.args(["-c", script]).current_dir(space.path("")).env_clear().envs(variables.iter().copied());
    command
        .env("PATH", format!("{}:/usr/local/bin:/usr/bin:/bin", folder.display()))
        .env("HOME", space.outside("home"));
    command.envs([("GIT_AUTHOR_NAME", "Ana"), ("GIT_AUTHOR_EMAIL", "ana@example.com"), ("GIT_CONFIG_NOSYSTEM", "1")]);
    command.envs([("GIT_COMMITTER_NAME", "Bo"), ("GIT_COMMITTER_EMAIL", "bo@example.com")]);
    command.env("GIT_CEILING_DIRECTORIES", space.outside("")).output().unwrap().into()
}

/// The folder in which Cargo has unpacked the newest version of a crate that this package depends on.
pub fn crate_sources(name: &str) -> PathBuf {
    static METADATA: LazyLock<serde_json::Value> = LazyLock::new(|| {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["metadata", "--format-version=1", "--offline", "--filter-platform=host-tuple"]);
        Run::from(cargo.current_dir(env!("CARGO_MANIFEST_DIR")).output().unwrap()).ok().json()
    });
    let package = METADATA["packages"].as_array().unwrap().iter().rfind(|package| package["name"] == name).unwrap();
    Path::new(package["manifest_path"].as_str().unwrap()).parent().unwrap().to_owned()
}

/// Copies `from`, a path in this package or an absolute one, to `to` in the workspace.
pub fn copy(space: &Space, from: impl AsRef<Path>, to: &str) {
    let from = Path::new(env!("CARGO_MANIFEST_DIR")).join(from);
    for entry in walkdir::WalkDir::new(&from).follow_links(true) {
        let entry = entry.unwrap();
        if entry.file_type().is_file() {
            let below = entry.path().strip_prefix(&from).unwrap();
            let destination: PathBuf = Path::new(to).join(below).components().collect();
            space.write(destination.to_str().unwrap(), std::fs::read(entry.path()).unwrap());
        }
    }
}

/// Like [`Space::run`], with the Rust toolchain that runs the tests on the path.
pub fn with_rust(space: &Space, args: &[&str]) -> Run {
    let sysroot = Run::from(Command::new("rustc").args(["--print", "sysroot"]).output().unwrap()).ok().stdout;
    space.command(args).env("PATH", format!("{}/bin:/usr/bin:/bin", sysroot.trim())).output().unwrap().into()
}
