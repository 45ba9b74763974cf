//! The caller's variables that a procedural macro or a build script may read without saying so.
//!
//! The compiler reports what `env!` reads, but not what a macro asks of `std::env`, and nobody can trace that. Cargo's
//! user gets a new value into effect by starting afresh. A cache outlasts that, so the macro's sources are searched.

use std::collections::{BTreeMap, BTreeSet};

use super::project::Project;
use super::units::{Unit, Units};
use super::{Reads, sources};

/// This name stands for every variable.
const ALL: &str = "*";
const CALL: &str = "env::var";

type Names = BTreeSet<String>;

/// The names in capitals that the Rust `source` has as strings, if it reads variables at all. One that starts a
/// program also goes by `PATH`.
fn names_in(source: &str) -> Names {
    let to_find_programs = source.contains("Command::new").then(|| "PATH".to_owned());
    if !source.contains(CALL) {
        return Names::from_iter(to_find_programs);
    }
    let mut names = Names::from_iter(sources::capitals(source).map(str::to_owned).chain(to_find_programs));
    // Unless the argument is a string or a constant, the name may come from elsewhere, such as the macro's input.
    let is_computed = |rest: &str| {
        let argument = rest.trim_start_matches("_os").strip_prefix('(').map(str::trim_start);
        argument.is_none_or(|it| !it.starts_with(|first: char| first == '"' || first.is_ascii_uppercase()))
    };
    let code = Vec::from_iter(source.lines().filter(|line| !line.trim_start().starts_with("//"))).join("\n");
    names.extend(code.split(CALL).skip(1).any(is_computed).then(|| ALL.to_owned()));
    names.retain(|name| name != "RUST_LOG" && name != "RUST_BACKTRACE");
    names
}

/// The names in the build script that `run` starts. For a local one, also those in the libraries that it uses, unless
/// these declare what they read.
pub fn of_script(project: &Project, units: &Units, run: &Unit, reads: &mut Reads) -> Names {
    let is_local = |unit: &Unit| project.packages[unit.package].is_local();
    let mut text = sources::of_script(&run.target(project).src_path, is_local(run).then_some(&mut *reads));
    let libraries = run.script.iter().flat_map(|program| units.all[*program].dependencies.values());
    for library in libraries.map(|used| &units.all[*used]).filter(|_| is_local(run)) {
        let root = &library.target(project).src_path;
        let source =
            String::from_iter(sources::below(root.parent().unwrap_or(root), is_local(library).then_some(&mut *reads)));
        let is_silent = source.contains(CALL) && (is_local(library) || !source.contains("rerun-if-env-changed"));
        text.extend(is_silent.then_some(source));
    }
    sources::capitals(&text).filter(|name| !["RUST_LOG", "RUST_BACKTRACE"].contains(name)).map(str::to_owned).collect()
}

/// For each unit, the names that the macros within its reach may read.
pub fn variables(project: &Project, units: &Units, reads: &mut Reads) -> Vec<Names> {
    let is_macro = |unit: usize| units.all[unit].target(project).is_macro();
    // A unit comes after those that it uses.
    let mut runs_in_compiler = vec![false; units.all.len()];
    for (index, unit) in units.all.iter().enumerate().rev() {
        for &used in unit.dependencies.values() {
            runs_in_compiler[used] |= runs_in_compiler[index] || is_macro(used);
        }
    }
    let mut of_package = BTreeMap::new();
    let (mut of_code, mut within_reach) = (Vec::<Names>::new(), Vec::<Names>::new());
    for (unit, runs_in_compiler) in units.all.iter().zip(runs_in_compiler) {
        let (mut own, mut reached) = (Names::new(), Names::new());
        if runs_in_compiler && let Some(folder) = unit.target(project).src_path.parent() {
            let reads = project.packages[unit.package].is_local().then_some(&mut *reads);
            let search = || Names::from_iter(sources::below(folder, reads).flat_map(|source| names_in(&source)));
            own.clone_from(of_package.entry(unit.package).or_insert_with(search));
            own.extend(unit.dependencies.values().flat_map(|used| of_code[*used].iter().cloned()));
        }
        for &used in unit.dependencies.values() {
            if is_macro(used) {
                reached.extend(of_code[used].iter().cloned());
                continue;
            }
            // A library may pass its macros on, and so their names. It passes `ALL` on only from a macro that it uses itself.
            let asks_for_all = |inner: &usize| is_macro(*inner) && of_code[*inner].contains(ALL);
            let passes_all_on = units.all[used].dependencies.values().any(asks_for_all);
            reached.extend(within_reach[used].iter().filter(|name| *name != ALL || passes_all_on).cloned());
        }
        of_code.push(own);
        within_reach.push(reached);
    }
    within_reach
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_source_that_reads_variables_gives_names() {
        for (source, names) in [
            (r#"const A: &str = "NAME";"#, ""),
            (r#"const A: &str = "NAME"; std::env::var(A); env::var_os("B_2"); "text"; "RUST_LOG""#, "B_2 NAME"),
            (r#"std::env::var("A"); std::env::var(argument)"#, "* A"),
            ("std::env::vars()", "*"),
            ("/// std::env::var(argument)", ""),
        ] {
            assert_eq!(Vec::from_iter(names_in(source)).join(" "), names, "{source}");
        }
    }
}
