//! Facts from the variables of CI systems, each in a file of its own. They take priority over git's.

mod azure;
mod github;
mod gitlab;
mod travis;

use super::git::{self, Base, Head};
use super::{Facts, Time};
use crate::{Diagnostic, LoggingCommands};

/// Looks up an environment variable.
pub type Variables<'a> = &'a dyn Fn(&str) -> Option<String>;

pub struct Gathered {
    pub facts: Facts,
    /// The commit where the working tree left its base, if a base is known and the working tree holds the change.
    pub base: Option<String>,
    /// What the step that runs us expects in our output.
    pub commands: LoggingCommands,
}

/// Where a CI system says that the change starts and ends.
#[derive(Default)]
struct Range {
    /// Revisions for the base, best first.
    bases: Vec<String>,
    /// `None` if the change is simply what is checked out.
    head: Option<Head>,
}

/// Gathers from the clock, the git checkout and the CI variables. `since` replaces the base that the CI system names.
pub fn gather(variables: Variables<'_>, since: Option<&str>) -> Result<Gathered, Diagnostic> {
    let variable = |name: &str| variables(name).filter(|value| !value.is_empty());
    let github = github::EventFile::read(&variable)?;
    let ranges = [github.range(&variable), gitlab::range(&variable), travis::range(&variable), azure::range(&variable)];
    let candidates: Vec<String> = ranges.iter().flat_map(|range| range.bases.clone()).collect();
    let head = ranges.into_iter().find_map(|range| range.head).unwrap_or(Head::WorkingTree);
    let (mut facts, base) = git::gather(&Base { since, candidates: &candidates }, &head)?;
    facts.now = Some(Time::now());
    github.fill(&mut facts, &variable);
    gitlab::fill(&mut facts, &variable);
    travis::fill(&mut facts, &variable);
    azure::fill(&mut facts, variables);
    let commands = if azure::is_in_generated_step(variables) { LoggingCommands::Azure } else { LoggingCommands::None };
    Ok(Gathered { facts, base, commands })
}

/// Replaces `fact` if `value` is known.
fn set<T>(fact: &mut Option<T>, value: Option<T>) {
    if value.is_some() {
        *fact = value;
    }
}

/// The name under which a clone has a `branch` of the server.
fn on_origin(branch: String) -> String {
    format!("refs/remotes/origin/{}", short_branch(&branch))
}

fn short_branch(name: &str) -> &str {
    name.strip_prefix("refs/heads/").unwrap_or(name)
}

/// Sets `tag` or `branch` from the full name of the reference that is built.
fn set_reference(facts: &mut Facts, name: &str) {
    facts.tag = name.strip_prefix("refs/tags/").map(String::from);
    set(&mut facts.branch, name.strip_prefix("refs/heads/").map(String::from));
}
