//! What can be done with the crates of a member, beside building and testing them.

use super::metadata::Kind;
use super::names::Names;
use super::project::Project;

/// Each is a target of the repository `cargo`: at its top for the selected packages, and in the module of each member.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    Check,
    CheckAll,
    Clippy,
    Doc,
}

impl Goal {
    pub(super) const ALL: [Goal; 4] = [Goal::Check, Goal::CheckAll, Goal::Clippy, Goal::Doc];

    /// The name of its targets.
    pub fn name(self) -> &'static str {
        ["check", "check-all", "clippy", "doc"][self as usize]
    }

    pub(super) fn rule(self) -> &'static str {
        if self == Goal::CheckAll { Goal::Check } else { self }.name()
    }

    /// The units of `member` that it is about.
    pub(super) fn crates(self, project: &Project, names: &Names, member: usize) -> Vec<usize> {
        let (package, units) = (&project.packages[member], &names.units.all);
        let (built, all_targets) = (&names.built[&member], &names.all_targets[&member]);
        let library =
            package.find(Kind::Lib).map(|at| &package.targets[at]).filter(|it| it.doc).map(|it| it.crate_name());
        let has_pages = |unit: &usize| {
            let target = units[*unit].target(project);
            target.doc && (target.kind() != Kind::Bin || library != Some(target.crate_name()))
        };
        let script = all_targets.first().and_then(|unit| units[units[*unit].script?].script);
        match self {
            Goal::Check => built.clone(),
            Goal::Doc => built.iter().copied().filter(has_pages).collect(),
            Goal::CheckAll => all_targets.clone(),
            Goal::Clippy => all_targets.iter().copied().chain(script).collect(),
        }
    }
}
