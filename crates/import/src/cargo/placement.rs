//! Which packages from a registry or from git count on their surroundings, and so are built in place like members.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::metadata::{Kind, Package, Purpose};
use super::origin::CHECKOUT;
use super::project::Project;
use super::{Reads, sources};
use tenon_base::programs::{self, SYSTEM_PATH};

/// These programs start others, which no Rust source names.
const DRIVERS: [&str; 6] = ["bash", "cmake", "make", "meson", "ninja", "sh"];
/// These get no link in the build folder. A search for the top of the checkout would end at the first four, and that
/// folder has the others itself or lies in them.
const NOT_LINKED: [&str; 8] =
    [".git", ".cargo", "Cargo.toml", "Cargo.lock", "lock", "src", "target", tenon_repo::OUTPUT_FOLDER];

/// Tells for each package whether it needs more of this machine than a sandbox shows. One that is named by a path is
/// built in place whatever this says.
pub fn looks_around(project: &Project, reads: &mut Reads) -> Vec<bool> {
    let packages = &project.packages;
    // A script or a macro may call a library that remembers its path, so all its users have to find that path too.
    let scripts = Vec::from_iter(packages.iter().map(|it| script_of(it).filter(|_| !it.is_local())));
    let scripts = Vec::from_iter(scripts.into_iter().map(|path| path.map(|path| sources::of_script(path, None))));
    let remembers = |(package, script): (&Package, &Option<String>)| {
        let variables = sources::variables_with_paths(script.as_deref().unwrap_or_default());
        !package.is_local() && library_of(package).any(|it| sources::remembers_path(&it, &variables))
    };
    let mut looks = Vec::from_iter(packages.iter().zip(&scripts).map(remembers));
    let uses_one = |looks: &[bool], at: usize| !looks[at] && packages[at].edges.iter().any(|edge| looks[edge.to]);
    while let Some(user) = (0..packages.len()).find(|at| uses_one(&looks, *at)) {
        looks[user] = true;
    }
    let mut search = None;
    for (at, (package, source)) in packages.iter().zip(&scripts).enumerate() {
        let Some(source) = source else { continue };
        let is_from_git = package.source.as_ref().is_some_and(|source| source.starts_with("git+"));
        // A script that builds a native library asks for its own paths to hand them to a compiler.
        let may_write_path =
            package.links.is_none() && (source.contains("canonicalize(") || source.contains("current_dir()"));
        let is_of_checkout = |value: &Option<String>| value.as_ref().is_some_and(|it| it.starts_with(CHECKOUT));
        let mut variables = project.outer_variables[at].iter();
        looks[at] |= is_from_git
            || may_write_path
            || sources::climbs(source)
            || variables.any(|(name, value)| is_of_checkout(value) && source.contains(name))
            || search.get_or_insert_with(|| ProgramSearch::new(project, reads)).finds_any(packages, at, source);
    }
    looks
}

fn library_of(package: &Package) -> impl Iterator<Item = String> {
    let library = package.find(Kind::Lib).map(|at| &package.targets[at]).filter(|library| !library.is_macro());
    library.and_then(|library| library.src_path.parent()).into_iter().flat_map(|folder| sources::below(folder, None))
}

fn script_of(package: &Package) -> Option<&Path> {
    package.find(Kind::Script).map(|at| &*package.targets[at].src_path)
}

/// Symlinks for the build folder, to what lies at the top of the checkout. Cargo's `target` lies there, so some macros
/// and scripts look beside that for the user's files. There are none unless the workspace has such code.
pub fn links_beside_target(project: &Project, reads: &mut Reads) -> Vec<(String, PathBuf)> {
    let looks_there = |package: &Package| {
        let mut reads = package.is_local().then_some(&mut *reads);
        let script = script_of(package).map(|path| sources::of_script(path, reads.as_deref_mut()));
        let of_macro = package.find(Kind::Lib).map(|at| &package.targets[at]).filter(|library| library.is_macro());
        let of_macro = of_macro.and_then(|it| it.src_path.parent()).map(|folder| sources::below(folder, reads));
        script.into_iter().chain(of_macro.into_iter().flatten()).any(|source| sources::looks_above_target(&source))
    };
    if !project.is_in_place || !project.packages.iter().any(looks_there) {
        return Vec::new();
    }
    let top = project.request.top;
    let names = reads.list(top).into_iter().filter(|name| !NOT_LINKED.contains(&name.as_str()));
    names.map(|name| (name.clone(), top.join(name))).collect()
}

/// Looks for the names of programs that the caller finds elsewhere than a staged action would.
struct ProgramSearch {
    names: BTreeSet<String>,
    /// Whether the library of a package names one, for the packages that have been searched.
    of_libraries: BTreeMap<usize, bool>,
}

impl ProgramSearch {
    fn new(project: &Project, reads: &mut Reads) -> ProgramSearch {
        let callers = project.request.variable("PATH").unwrap_or_default();
        let is_further = |folder: &&str| folder.starts_with('/') && !programs::is_system_folder(folder);
        let listed = callers.split(':').filter(is_further).flat_map(|folder| reads.list(Path::new(folder)));
        // A staged action has the Rust toolchain itself.
        let others = listed.filter(|name| !name.starts_with("rust") && !name.starts_with("cargo"));
        let mut names = BTreeSet::from_iter(others.filter(|name| programs::is_own(name, callers)));
        if names.iter().any(|name| programs::find(name, SYSTEM_PATH).is_some()) {
            names.extend(DRIVERS.map(str::to_owned));
        }
        ProgramSearch { names, of_libraries: BTreeMap::new() }
    }

    /// Whether the `script` of the package `at`, or a library that this is built with, has one of the names as a string.
    fn finds_any(&mut self, packages: &[Package], at: usize, script: &str) -> bool {
        let names_one = |source: &str| source.split('"').any(|text| self.names.contains(text));
        let of_script = packages[at].edges.iter().filter(|edge| edge.declared.kind == Some(Purpose::Build));
        let (mut pending, mut seen) = (Vec::from_iter(of_script.map(|edge| edge.to)), BTreeSet::new());
        while let Some(next) = pending.pop().filter(|_| !self.names.is_empty()) {
            if seen.insert(next) {
                let search = || {
                    let library = String::from_iter(library_of(&packages[next]));
                    library.contains("Command::new") && names_one(&library)
                };
                if *self.of_libraries.entry(next).or_insert_with(search) {
                    return true;
                }
                pending.extend(packages[next].edges.iter().map(|edge| edge.to));
            }
        }
        names_one(script)
    }
}
