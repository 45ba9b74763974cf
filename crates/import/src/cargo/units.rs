//! The graph of what Cargo would do: each unit is one call of the compiler, of rustdoc or of a build script.

use std::collections::BTreeMap;

use super::Result;
use super::features::{Features, Node, Side};
use super::metadata::{Kind, Purpose, Target};
use super::profile::{Lto, Profile, Profiles};
use super::project::Project;
use tenon_store::Hasher;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    Build,
    /// Compile with the tests.
    Test,
    Doctest,
    RunScript,
}

/// Rust's test harness needs unwinding, whatever the profile says, and so does all that it links.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Panic {
    AsInProfile,
    Unwind,
}

pub struct Unit {
    pub package: usize,
    pub target: usize,
    pub mode: Mode,
    pub side: Side,
    pub profile: Profile,
    pub features: Vec<String>,
    /// The crates that it uses, by the name in its code. For a script's run, the runs that it gets `DEP_*` from.
    pub dependencies: BTreeMap<String, usize>,
    /// The dependencies that it cannot use, such as a `cdylib`. Cargo builds them all the same.
    pub unlinked: Vec<usize>,
    /// The run of its package's build script. For that run, the compiled script.
    pub script: Option<usize>,
    /// The programs that an integration test may start.
    pub programs: Vec<usize>,
    /// Whether its profile asks for debug information, or a crate that it names has some. Cargo strips any other.
    pub has_debug_information: bool,
    pub is_incremental: bool,
    /// Whether something links it without optimising at the link, so that its bitcode is not enough.
    pub is_linked_as_it_is: bool,
    /// Tells it from every other unit, and depends on no path of the machine.
    pub hash: String,
}

/// Units that several of Cargo's commands have in common are here once.
#[derive(Default)]
pub struct Units {
    pub all: Vec<Unit>,
    by_hash: BTreeMap<String, usize>,
}

/// One command of Cargo, such as `cargo test --workspace`.
pub struct Invocation<'a> {
    project: &'a Project<'a>,
    features: &'a Features<'a>,
    profiles: &'a Profiles,
    made: BTreeMap<(Node, usize, Mode, Panic), usize>,
}

impl Unit {
    pub fn target<'a>(&self, project: &'a Project) -> &'a Target {
        &project.packages[self.package].targets[self.target]
    }

    /// The folder of an action that holds what is built, named as Cargo's own.
    pub fn output_folder(&self, project: &Project) -> String {
        self.named_platform(project)
            .map_or_else(|| self.host_folder(), |it| format!("target/{it}/{}", self.profile.folder))
    }

    pub fn host_folder(&self) -> String {
        format!("target/{}", self.profile.folder)
    }

    /// Its platform, if the user has named one for it.
    pub fn named_platform<'a>(&self, project: &'a Project) -> Option<&'a str> {
        Some(project.platform(self.side)).filter(|platform| platform.is_named).map(|platform| &*platform.triple)
    }

    /// The types of crate that compiling it gives.
    pub fn crate_types<'a>(&self, project: &'a Project) -> Vec<&'a str> {
        let types = &self.target(project).crate_types;
        if self.mode == Mode::Build { types.iter().map(String::as_str).collect() } else { vec!["bin"] }
    }

    /// Whether it is a library that only other crates can use.
    pub fn is_plain_library(&self, project: &Project) -> bool {
        self.crate_types(project).iter().all(|it| matches!(*it, "lib" | "rlib"))
    }

    /// The kind of optimisation across crates that the compiler does as it links this.
    pub fn link_optimisation(&self, project: &Project) -> Option<&str> {
        let is_final = self.crate_types(project).iter().all(|it| matches!(*it, "bin" | "cdylib" | "staticlib"));
        match &self.profile.lto {
            Lto::Across(kind) if is_final => Some(kind),
            _ => None,
        }
    }

    /// For a script's run: what Cargo's configuration says in its place.
    pub fn replacement(&self, project: &Project) -> Option<Vec<String>> {
        project.config.replacement(&project.platform(self.side).triple, project.packages[self.package].links.as_ref()?)
    }
}

impl Units {
    /// Sets [`Unit::is_linked_as_it_is`], once all units are there.
    pub fn mark_linked(&mut self, project: &Project) {
        // A unit comes after those that it uses.
        for index in (0..self.all.len()).rev() {
            let (used, [unit, ..]) = self.all.split_at_mut(index) else { continue };
            let links = !unit.is_plain_library(project) && unit.link_optimisation(project).is_none();
            if unit.mode != Mode::RunScript && (links || unit.is_linked_as_it_is) {
                unit.dependencies.values().for_each(|at| used[*at].is_linked_as_it_is = true);
            }
        }
    }

    fn add(&mut self, project: &Project, mut unit: Unit) -> usize {
        let (package, platform) = (&project.packages[unit.package], project.platform(unit.side));
        let (origin, target) = (&project.origins[unit.package], unit.target(project));
        let mut hasher = Hasher::new("cargo unit");
        hasher.text(&package.name).text(&package.version).text(&origin.folder).text(&origin.path);
        hasher.text(&target.name).text(target.kind().word()).number(unit.mode as u64);
        hasher.text(&format!("{:?}", (&unit.profile, &unit.features, platform.is_named, &platform.triple)));
        for used in unit.dependencies.values().chain(&unit.unlinked).chain(&unit.script).chain(&unit.programs) {
            hasher.text(&self.all[*used].hash);
        }
        unit.hash = hasher.finish().to_string()[..16].to_owned();
        unit.has_debug_information |=
            unit.profile.debug.is_some() || unit.dependencies.values().any(|it| self.all[*it].profile.debug.is_some());
        *self.by_hash.entry(unit.hash.clone()).or_insert_with(|| {
            self.all.push(unit);
            self.all.len() - 1
        })
    }
}

impl<'a> Invocation<'a> {
    pub fn new(project: &'a Project<'a>, features: &'a Features<'a>, profiles: &'a Profiles) -> Invocation<'a> {
        Invocation { project, features, profiles, made: BTreeMap::new() }
    }

    /// The unit for a target of a member, unless the target lacks a feature that it requires.
    pub fn root(&mut self, units: &mut Units, package: usize, target: usize, mode: Mode) -> Result<Option<usize>> {
        let described = &self.project.packages[package].targets[target];
        let node = (package, if described.is_macro() { Side::Host } else { Side::Target });
        if !described.required_features.iter().all(|required| self.features.meets(node, required)) {
            return Ok(None);
        }
        let panic = if mode == Mode::Build { Panic::AsInProfile } else { Panic::Unwind };
        self.unit(units, node, target, mode, panic).map(Some)
    }

    /// Whether `package` keeps its debug information as a host tool, because the user has chosen that or a target.
    fn keeps_debug_on_host(&self, package: usize) -> bool {
        self.project.platform(Side::Target).is_named || self.profiles.sets_debug_for_host(self.project, package)
    }

    /// Any other host tool has none, unless that lets it be the same unit as the one for the target.
    fn profile(&self, node @ (package, side): Node, panic: Panic) -> Profile {
        let of = |side| {
            let profile = self.profiles.of(self.project, package, side);
            if panic == Panic::Unwind { Profile { panic: None, ..profile } } else { profile }
        };
        let profile = of(side);
        let is_shared = self.features.is_on_target(package)
            && self.features.of((package, Side::Target)) == self.features.of(node)
            && of(Side::Target) == profile;
        if side == Side::Target || is_shared || self.keeps_debug_on_host(package) {
            return profile;
        }
        Profile { debug: None, ..profile }
    }

    fn blank(&self, node @ (package, side): Node, target: usize, mode: Mode, profile: Profile) -> Unit {
        Unit {
            package,
            target,
            mode,
            side,
            profile,
            features: self.features.of(node).into_iter().flatten().map(|feature| (*feature).to_owned()).collect(),
            dependencies: BTreeMap::new(),
            unlinked: Vec::new(),
            script: None,
            programs: Vec::new(),
            has_debug_information: self.profiles.of(self.project, package, side).debug.is_some(),
            is_incremental: self.profiles.is_incremental(self.project, package, side),
            is_linked_as_it_is: false,
            hash: String::new(),
        }
    }

    fn unit(&mut self, units: &mut Units, node: Node, target: usize, mode: Mode, panic: Panic) -> Result<usize> {
        if let Some(made) = self.made.get(&(node, target, mode, panic)) {
            return Ok(*made);
        }
        let unit = match mode {
            Mode::RunScript => self.script_run(units, node, target)?,
            _ => self.compilation(units, node, target, mode, panic)?,
        };
        let made = units.add(self.project, unit);
        self.made.insert((node, target, mode, panic), made);
        Ok(made)
    }

    /// The library of a package, if it has one that Rust code can use.
    fn library(&mut self, units: &mut Units, (package, side): Node, panic: Panic) -> Result<Option<usize>> {
        let described = &self.project.packages[package];
        let Some(target) = described.find(Kind::Lib) else { return Ok(None) };
        if !described.targets[target].has_type(&["lib", "rlib", "dylib", "proc-macro"]) {
            return Ok(None);
        }
        let side = if described.is_macro() { Side::Host } else { side };
        self.unit(units, (package, side), target, Mode::Build, panic).map(Some)
    }

    fn script_of(&mut self, units: &mut Units, node: Node) -> Result<Option<usize>> {
        let script = self.project.packages[node.0].find(Kind::Script);
        script.map(|script| self.unit(units, node, script, Mode::RunScript, Panic::Unwind)).transpose()
    }

    fn compilation(&mut self, units: &mut Units, node: Node, target: usize, mode: Mode, panic: Panic) -> Result<Unit> {
        let package = &self.project.packages[node.0];
        let kind = package.targets[target].kind();
        let mut unit = self.blank(node, target, mode, self.profile(node, panic));
        if kind == Kind::Lib && mode != Mode::Build {
            // The tests of a macro are built as any others are, but what runs on the host is never optimised at the link.
            let lto = unit.profile.lto.clone();
            unit.profile = Profile { lto, ..self.profile((node.0, Side::Target), panic) };
        }
        let develops = mode != Mode::Build || !matches!(kind, Kind::Lib | Kind::Bin);
        for (edge, side) in self.features.dependencies(node) {
            let is_used = edge.declared.kind.is_none_or(|purpose| purpose == Purpose::Dev && develops);
            if is_used && let Some(library) = self.library(units, (edge.to, side), panic)? {
                unit.dependencies.insert(edge.crate_name.clone(), library);
            } else if is_used && let Some(other) = self.project.packages[edge.to].find(Kind::Lib) {
                unit.unlinked.push(self.unit(units, (edge.to, side), other, Mode::Build, panic)?);
            }
        }
        if (kind != Kind::Lib || mode == Mode::Doctest)
            && let Some(library) = self.library(units, node, panic)?
        {
            unit.dependencies.insert(units.all[library].target(self.project).crate_name(), library);
        }
        unit.script = self.script_of(units, node)?;
        if matches!(kind, Kind::Test | Kind::Bench) {
            for program in (0..package.targets.len()).filter(|at| package.targets[*at].kind() == Kind::Bin) {
                unit.programs.extend(self.root(units, node.0, program, Mode::Build)?);
            }
        }
        Ok(unit)
    }

    fn script_run(&mut self, units: &mut Units, node: Node, target: usize) -> Result<Unit> {
        // The script has the features of its package, and is compiled for the host.
        let mut profile = self.profiles.of(self.project, node.0, Side::Host);
        let has_debug_information = profile.debug.is_some();
        profile.debug = profile.debug.filter(|_| self.keeps_debug_on_host(node.0));
        let mut program =
            Unit { side: Side::Host, has_debug_information, ..self.blank(node, target, Mode::Build, profile) };
        let mut run = self.blank(node, target, Mode::RunScript, self.profile(node, Panic::Unwind));
        if run.replacement(self.project).is_some() {
            return Ok(run);
        }
        for (edge, side) in self.features.dependencies(node) {
            let dependency = (edge.to, side);
            match (edge.declared.kind, &self.project.packages[edge.to].links) {
                (Some(Purpose::Build), _) => {
                    let library = self.library(units, dependency, Panic::Unwind)?;
                    program.dependencies.extend(library.map(|library| (edge.crate_name.clone(), library)));
                }
                (None, Some(links)) => {
                    run.dependencies.extend(self.script_of(units, dependency)?.map(|run| (links.clone(), run)));
                }
                _ => {}
            }
        }
        run.script = Some(units.add(self.project, program));
        Ok(run)
    }
}
