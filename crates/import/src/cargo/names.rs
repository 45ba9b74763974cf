//! Which units the members of a workspace offer, and what each target is called.

use std::collections::{BTreeMap, BTreeSet};

use super::features::{self, Development, Features};
use super::manifest;
use super::metadata::Kind;
use super::profile::Profiles;
use super::project::Project;
use super::units::{Invocation, Mode, Units};
use super::{Member, OWN_REPOSITORY, Reads, Result};

/// The repository of a target.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Home {
    Main,
    Other(String),
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Label {
    pub home: Home,
    pub module: String,
    pub name: String,
}

#[derive(Default)]
pub struct Names {
    pub units: Units,
    /// The target of each unit.
    pub labels: BTreeMap<usize, Label>,
    /// The targets that run a compiled test, each with the unit of that.
    pub tests: Vec<(Label, usize)>,
    /// The units that `cargo build` makes of a member, by its index among the packages.
    pub built: BTreeMap<usize, Vec<usize>>,
    /// The units that `--all-targets` stands for, likewise.
    pub all_targets: BTreeMap<usize, Vec<usize>>,
    /// The examples that are built with a member's tests, likewise.
    pub examples: BTreeMap<usize, Vec<usize>>,
    /// The members that have any test.
    pub tested: BTreeSet<usize>,
    pub members: Vec<Member>,
    taken: BTreeSet<Label>,
}

/// Cargo's three commands whose units the members offer.
struct Invocations<'a> {
    build: Invocation<'a>,
    /// `cargo build --all-targets`.
    examples: Invocation<'a>,
    test: Invocation<'a>,
}

/// What is added to the name of a target of this kind if that is taken. `NAME-test` is kept for unit tests.
fn suffix(kind: Kind) -> String {
    if kind == Kind::Test { "integration" } else { kind.word() }.to_owned()
}

impl Label {
    /// A target of `package` that `//...` does not match.
    pub fn internal(project: &Project, package: usize, name: &str) -> Label {
        let origin = &project.origins[package];
        let (repository, module) =
            if origin.source.is_some() { (origin.folder.as_str(), "") } else { (OWN_REPOSITORY, origin.path.as_str()) };
        Label { home: Home::Other(repository.to_owned()), module: module.to_owned(), name: name.to_owned() }
    }
}

impl Names {
    pub fn of(project: &Project, reads: &mut Reads) -> Result<Names> {
        features::check_options(project)?;
        let options = project.request.options;
        let chosen = options.profile.as_deref().or(options.release.then_some("release"));
        let for_build = Profiles::named(project, chosen.unwrap_or("dev"))?;
        let for_test = Profiles::named(project, chosen.unwrap_or("test"))?;
        let mut names = Names::default();
        // The members that were not asked for are as a build of the whole workspace has them.
        let others: Vec<usize> = project.members.iter().copied().filter(|it| !project.selected.contains(it)).collect();
        for (members, roots) in [(&project.selected, &project.selected), (&others, &project.members)] {
            let plain = Features::resolve(project, roots, Development::Without);
            let developing = Features::resolve(project, roots, Development::With);
            let mut invocations = Invocations {
                build: Invocation::new(project, &plain, &for_build),
                examples: Invocation::new(project, &developing, &for_build),
                test: Invocation::new(project, &developing, &for_test),
            };
            for &member in members {
                names.add_member(project, member, &mut invocations, reads)?;
            }
        }
        names.units.mark_linked(project);
        for index in 0..names.units.all.len() {
            let unit = &names.units.all[index];
            let name = match (unit.mode, unit.target(project).kind()) {
                _ if names.labels.contains_key(&index) => continue,
                (Mode::RunScript, _) => "build-script",
                (_, Kind::Script) => "build-script-program",
                _ => &unit.target(project).name,
            };
            let label = names.claim(Label::internal(project, unit.package, name), None);
            names.labels.insert(index, label);
        }
        Ok(names)
    }

    /// `wanted` if it is free, or else with its kind or a number after the name.
    pub fn claim(&mut self, wanted: Label, kind: Option<Kind>) -> Label {
        let suffixes = kind.map(suffix).into_iter().chain((2..).map(|it| it.to_string()));
        let mut variants = suffixes.map(|suffix| Label { name: format!("{}-{suffix}", wanted.name), ..wanted.clone() });
        let mut label = wanted.clone();
        while !self.taken.insert(label.clone()) {
            label = variants.next().unwrap_or(label);
        }
        label
    }

    fn add_member(
        &mut self,
        project: &Project,
        index: usize,
        cargo: &mut Invocations,
        reads: &mut Reads,
    ) -> Result<()> {
        let package = &project.packages[index];
        let internal = |name: &str| Label::internal(project, index, name);
        let is_generated = !project.has_own_targets(index, reads);
        let public =
            |name: &str| if is_generated { Label { home: Home::Main, ..internal(name) } } else { internal(name) };
        let module = project.origins[index].path.clone();
        let mut member = Member {
            name: package.name.clone(),
            module,
            is_selected: project.selected.contains(&index),
            has_default_run: package.default_run.is_some(),
            ..Member::default()
        };
        let mut targets: Vec<_> = package.targets.iter().enumerate().collect();
        targets.sort_by_key(|(_, target)| target.kind());

        // Cargo's own names are given out first, and those that are made from them after.
        let (mut built, mut all_targets, mut tests) = (Vec::new(), Vec::new(), Vec::new());
        for (at, target) in targets {
            let kind = target.kind();
            let unit = match kind {
                Kind::Script => continue,
                Kind::Lib | Kind::Bin => cargo.build.root(&mut self.units, index, at, Mode::Build)?,
                Kind::Example => cargo.examples.root(&mut self.units, index, at, Mode::Build)?,
                Kind::Test | Kind::Bench if target.test => None,
                Kind::Test | Kind::Bench => cargo.examples.root(&mut self.units, index, at, Mode::Test)?,
            };
            // Benchmarks often need a nightly compiler, so `//...` leaves them out.
            let wanted =
                if kind > Kind::Example && !target.test { internal(&target.name) } else { public(&target.name) };
            let label = self.claim(wanted, Some(kind));
            if kind == Kind::Example && !target.test && !project.request.options.omits_examples {
                let example = cargo.test.root(&mut self.units, index, at, Mode::Build)?;
                self.examples.entry(index).or_default().extend(example);
            }
            // `--all-targets` takes what is tested or is a benchmark, as a library or a program is by default.
            let is_benchmark = manifest::switch(&project.manifests[index], kind.word(), &target.name, "bench")
                .unwrap_or(matches!(kind, Kind::Lib | Kind::Bin | Kind::Bench));
            let modes = [(kind <= Kind::Example, Mode::Build), (target.test || is_benchmark, Mode::Test)];
            for (_, mode) in modes.into_iter().filter(|(is_taken, _)| *is_taken) {
                all_targets.extend(cargo.examples.root(&mut self.units, index, at, mode)?);
            }
            if let Some(unit) = unit {
                member.targets.extend((label.home == Home::Main).then(|| label.name.clone()));
                member.built.extend(matches!(kind, Kind::Lib | Kind::Bin).then(|| label.name.clone()));
                let is_default = package.default_run.as_ref().is_none_or(|name| *name == target.name);
                member.programs.extend((kind == Kind::Bin && is_default).then(|| label.name.clone()));
                self.labels.insert(unit, label.clone());
                built.extend(matches!(kind, Kind::Lib | Kind::Bin).then_some(unit));
            }
            tests.extend(target.test.then(|| (at, Mode::Test, label.clone())));
            let has_doctests = kind == Kind::Lib && target.doctest && target.has_type(&["lib", "rlib", "proc-macro"]);
            tests.extend(has_doctests.then_some((at, Mode::Doctest, label)));
        }
        for (at, mode, label) in tests {
            let Some(unit) = cargo.test.root(&mut self.units, index, at, mode)? else { continue };
            let label = match (mode, package.targets[at].kind()) {
                (Mode::Doctest, _) => self.claim(public(&format!("{}-doctest", package.targets[at].name)), None),
                (_, Kind::Test | Kind::Bench) => label,
                _ => self.claim(public(&format!("{}-test", label.name)), None),
            };
            self.tested.insert(index);
            member.tests.push(label.name.clone());
            member.targets.push(label.name.clone());
            if mode == Mode::Doctest {
                self.labels.insert(unit, label);
            } else {
                let program = self.claim(internal(&format!("{}-program", label.name)), None);
                self.labels.insert(unit, program);
                self.tests.push((label, unit));
            }
        }
        self.built.insert(index, built);
        self.all_targets.insert(index, all_targets);
        self.members.extend(is_generated.then_some(member));
        Ok(())
    }
}
