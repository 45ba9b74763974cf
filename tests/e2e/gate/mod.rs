//! `tenon gate`. The languages themselves are tested beside their code; here is what needs a process.

mod affected;
mod azure;
mod cases;
mod checkouts;
mod ci_variables;
pub mod docs;
mod git;
mod input;
mod shared_rules;

use crate::programs::{bash, has};
use crate::support::{Run, Space};

/// Runs `tenon gate` with CI variables, blind to any checkout around the temporary folder.
fn gate(space: &Space, args: &[&str], variables: &[(&str, &str)]) -> Run {
    let mut command = space.command(&[&["gate"], args].concat());
    command.env("GIT_CEILING_DIRECTORIES", space.outside("")).envs(variables.iter().copied()).output().unwrap().into()
}
