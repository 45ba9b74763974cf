//! Projects of Ninja, CMake and Meson.

mod cmake;
mod commands;
mod configuring;
mod edges;
mod manifests;
mod meson;

use crate::programs::bash;
use crate::support::{Run, Space};

/// Runs a script that must succeed, with tenon on the path.
#[track_caller]
fn sh(space: &Space, script: &str) -> Run {
    bash(space, &format!("set -e; {script}"), &[]).ok()
}
