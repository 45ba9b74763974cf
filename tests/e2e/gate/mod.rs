//! `tenon gate`. The languages themselves are tested beside their code; here is what needs a process.

mod azure;
mod ci_variables;
mod docs;
mod git;
mod input;

use std::process::Command;

use crate::support::{Run, Space};

/// tenon with CI variables, blind to any checkout around the temporary folder.
fn gate(space: &Space, args: &[&str], variables: &[(&str, &str)]) -> Run {
    let mut command = space.command(&[&["gate"], args].concat());
    command.env("GIT_CEILING_DIRECTORIES", space.outside("")).envs(variables.iter().copied()).output().unwrap().into()
}

/// Whether `program` is installed. If not, the test says that it skips, or fails under `TENON_TEST_ALL=1`.
fn has(program: &str) -> bool {
    let found = Command::new(program).arg("--version").output().is_ok();
    if !found {
        assert!(std::env::var_os("TENON_TEST_ALL").is_none_or(|all| all != "1"), "{program} is not installed");
        eprintln!("skipped: {program} is not installed");
    }
    found
}

/// Runs a script in the workspace, with tenon on the path and an identity for git.
fn bash(space: &Space, script: &str, variables: &[(&str, &str)]) -> Run {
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
