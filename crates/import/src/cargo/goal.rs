//! What can be done with the crates of a member, beside building and testing them.

use super::metadata::Kind;
use super::names::Names;
use super::project::Project;
use super::units::Mode;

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
        let (package, units, offered) = (&project.packages[member], &names.units.all, &names.offered[&member]);
        let library =
            package.find(Kind::Lib).map(|at| &package.targets[at]).filter(|it| it.doc).map(|it| it.crate_name());
        let counts = |unit: &usize| {
            let (mode, target) = (units[*unit].mode, units[*unit].target(project));
            let is_built = mode == Mode::Build && matches!(target.kind(), Kind::Lib | Kind::Bin);
            let is_hidden = target.kind() == Kind::Bin && library == Some(target.crate_name());
            match self {
                Goal::Check => is_built,
                Goal::Doc => is_built && target.doc && !is_hidden,
                Goal::CheckAll | Goal::Clippy => true,
            }
        };
        let script =
            offered.first().and_then(|unit| units[units[*unit].script?].script).filter(|_| self == Goal::Clippy);
        offered.iter().copied().filter(counts).chain(script).collect()
    }
}
