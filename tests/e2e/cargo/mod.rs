//! Cargo workspaces without any description for tenon.

mod building;
mod daily;
mod hand_written;
mod in_place;
mod mistakes;
mod parity;
mod scripts;
mod secrets;
mod sources;
mod surroundings;

use std::process::Command;
use std::sync::LazyLock;

use crate::support::{Run, Space};

/// The toolchain that runs the tests, and the system's tools.
static PATH: LazyLock<String> = LazyLock::new(|| {
    let sysroot = Run::from(Command::new("rustc").args(["--print", "sysroot"]).output().unwrap()).ok().stdout;
    format!("{}/bin:/usr/local/bin:/usr/bin:/bin", sysroot.trim())
});

pub fn tenon_command(space: &Space, args: &[&str]) -> Command {
    let mut command = space.command(args);
    command.env("PATH", &*PATH);
    command
}

pub fn tenon(space: &Space, args: &[&str]) -> Run {
    tenon_command(space, args).output().unwrap().into()
}

fn cargo_command(space: &Space, args: &[&str]) -> Command {
    let mut command = Command::new("cargo");
    command.args(args).current_dir(space.path("")).env_clear().env("PATH", &*PATH).env("HOME", space.outside("home"));
    command.env("CARGO_TARGET_DIR", space.outside("target"));
    command
}

fn lock(space: &Space) {
    Run::from(cargo_command(space, &["generate-lockfile"]).output().unwrap()).ok();
}

/// A workspace with these files, a lockfile and no marker.
fn workspace<'a>(files: impl IntoIterator<Item = (&'a str, &'a str)>) -> Space {
    let space = Space::new();
    std::fs::remove_file(space.path("ROOT")).unwrap();
    for (path, content) in files {
        space.write(path, format!("{}\n", content.trim_end()));
    }
    lock(&space);
    space
}

/// A workspace that uses much of what Cargo offers.
pub fn full_workspace() -> Space {
    let files = include_str!("../../fixtures/cargo-workspace.txt").split("\n=== ").skip(1);
    workspace(files.map(|file| file.split_once('\n').unwrap()))
}

pub fn manifest(name: &str, rest: &str) -> String {
    format!("[package]\nname = \"{name}\"\nversion = \"0.1.0\"\nedition = \"2021\"\n{rest}")
}

/// A package `app` whose program is `main`.
pub fn program(rest_of_manifest: &str, main: &str) -> Space {
    workspace([("Cargo.toml", manifest("app", rest_of_manifest).as_str()), ("src/main.rs", main)])
}
