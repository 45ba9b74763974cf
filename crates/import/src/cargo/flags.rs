//! The flags that Cargo would give to the compiler and to rustdoc, but for those that name other crates.

use std::path::Path;

use super::manifest;
use super::metadata::{Kind, Target};
use super::profile::Lto;
use super::project::Project;
use super::units::{Mode, Unit};

/// The first version of Rust that checks the names in `cfg`.
const CHECKS_CFG: u32 = 80;
const REMAP: &str = "--remap-path-prefix";

pub fn uses_harness(project: &Project, unit: &Unit) -> bool {
    let target = unit.target(project);
    unit.mode == Mode::Test
        && manifest::switch(&project.manifests[unit.package], target.kind().word(), &target.name, "harness")
            != Some(false)
}

fn common(project: &Project, unit: &Unit) -> Vec<String> {
    let (package, target) = (&project.packages[unit.package], unit.target(project));
    let platform = project.platform(unit.side);
    let mut flags = vec![format!("--crate-name={}", target.crate_name()), format!("--edition={}", target.edition)];
    flags.extend(project.lint_flags[unit.package].iter().cloned());
    flags.extend(unit.features.iter().map(|feature| format!("--cfg=feature=\"{feature}\"")));
    if project.toolchain.minor_version >= CHECKS_CFG {
        let names: Vec<String> = package.features.keys().map(|feature| format!("\"{feature}\"")).collect();
        flags.push("--check-cfg=cfg(docsrs,test)".to_owned());
        flags.push(format!("--check-cfg=cfg(feature, values({}))", names.join(", ")));
    } else {
        flags.retain(|flag| !flag.starts_with("--check-cfg"));
    }
    flags.extend(platform.is_named.then(|| format!("--target={}", platform.triple)));
    flags.extend(platform.linker.iter().map(|linker| format!("-Clinker={linker}")));
    flags.extend(target.is_macro().then(|| "--extern=proc_macro".to_owned()));
    flags
}

/// Whether the debug information of `unit` goes into a file of its own when it is linked.
pub fn packs_debug_information(project: &Project, unit: &Unit) -> bool {
    unit.profile.is_packed && unit.profile.debug.is_some() && project.platform(unit.side).has("target_os", "linux")
}

/// The flags with which a staged package names its sources as it does under Cargo, which compiles them where they lie.
/// The rules have all others named from the top of the checkout.
fn remapping(project: &Project, unit: &Unit) -> Vec<String> {
    let origin = &project.origins[unit.package];
    if origin.source.is_none() || project.request.options.is_portable || project.runs_in_place(unit.package) {
        return Vec::new();
    }
    let real = project.source_folder(unit.package);
    let own_flags = &project.platform(unit.side).rustflags;
    let before = [""].into_iter().chain(own_flags.iter().map(String::as_str));
    let own_pairs = before.zip(own_flags).filter_map(|(before, flag)| match before {
        REMAP => flag.rsplit_once('='),
        _ => flag.strip_prefix(REMAP)?.strip_prefix('=')?.rsplit_once('='),
    });
    let as_user_asks =
        own_pairs.filter_map(|(from, to)| Some(Path::new(to).join(real.strip_prefix(from).ok()?))).last();
    let name = as_user_asks.unwrap_or(real.to_owned());
    // The compiler cuts the pair at its last equals sign.
    let Some(name) = name.to_str().filter(|name| !name.contains('=')) else { return Vec::new() };
    ["@ROOT@", "/proc/self/fd/9"].map(|root| format!("{REMAP}={root}/src/{}={name}", origin.folder)).into()
}

fn of_profile(project: &Project, unit: &Unit) -> Vec<String> {
    let profile = &unit.profile;
    let mut flags = Vec::new();
    let mut add = |name: &str, value: Option<&str>| flags.extend(value.map(|value| format!("-C{name}={value}")));
    let switch = |is_on: bool, usual: bool| (is_on != usual).then_some(if is_on { "on" } else { "off" });
    let is_optimised = profile.opt_level != "0";
    add("opt-level", is_optimised.then_some(&profile.opt_level));
    add("panic", profile.panic.as_deref());
    add("lto", unit.link_optimisation(project).or((profile.lto == Lto::Off).then_some("off")));
    add("embed-bitcode", (!matches!(profile.lto, Lto::Across(_))).then_some("no"));
    add("codegen-units", profile.codegen_units.as_deref());
    add("debuginfo", profile.debug.as_deref());
    add("split-debuginfo", packs_debug_information(project, unit).then_some("packed"));
    add("debug-assertions", switch(profile.debug_assertions, !is_optimised));
    add("overflow-checks", switch(profile.overflow_checks, profile.debug_assertions));
    add("rpath", switch(profile.rpath, false));
    let usual_strip = (!unit.has_debug_information).then_some("debuginfo");
    add("strip", profile.strip.as_deref().or(usual_strip).filter(|level| *level != "none"));
    // Making machine code would be work for nothing, since the link starts again from the bitcode.
    let is_only_bitcode =
        matches!(profile.lto, Lto::Across(_)) && unit.is_plain_library(project) && !unit.is_linked_as_it_is;
    flags.extend(is_only_bitcode.then(|| "-Clinker-plugin-lto".to_owned()));
    flags
}

pub fn for_rustc(project: &Project, unit: &Unit) -> Vec<String> {
    let (package, target) = (&project.packages[unit.package], unit.target(project));
    let mut flags = common(project, unit);
    match unit.mode {
        Mode::Test if uses_harness(project, unit) => flags.push("--test".to_owned()),
        Mode::Test => flags.push("--cfg=test".to_owned()),
        _ => flags.extend(target.crate_types.iter().map(|it| format!("--crate-type={it}"))),
    }
    let is_foreign_dylib = target.has_type(&["dylib"]) && !project.selected.contains(&unit.package);
    flags.extend((target.is_macro() || is_foreign_dylib).then(|| "-Cprefer-dynamic".to_owned()));
    flags.extend(of_profile(project, unit));
    flags.extend([format!("-Cmetadata={}", unit.hash), format!("-Cextra-filename=-{}", unit.hash)]);
    flags.extend((!package.is_local()).then(|| "--cap-lints=allow".to_owned()));
    flags.extend(project.platform(unit.side).rustflags.iter().cloned());
    flags.extend(remapping(project, unit));
    flags
}

/// The flags for writing the documentation of `unit`.
pub fn for_pages(project: &Project, unit: &Unit) -> Vec<String> {
    let (target, mut flags) = (unit.target(project), common(project, unit));
    flags.extend(target.crate_types.iter().map(|it| format!("--crate-type={it}")));
    flags.push(format!("--crate-version={}", project.packages[unit.package].version));
    let of_program = ["--document-private-items", "-Arustdoc::private-intra-doc-links"];
    flags.extend(of_program.into_iter().filter(|_| target.kind() == Kind::Bin).map(str::to_owned));
    flags.extend(project.platform(unit.side).rustdocflags.iter().cloned());
    flags
}

pub fn for_doctests(project: &Project, unit: &Unit) -> Vec<String> {
    let platform = project.platform(unit.side);
    let mut flags = common(project, unit);
    flags.extend(unit.target(project).crate_types.iter().map(|it| format!("--crate-type={it}")));
    flags.extend(unit.link_optimisation(project).map(|kind| format!("-Clto={kind}")));
    flags.extend(platform.runner.first().map(|program| format!("--test-runtool={program}")));
    flags.extend(platform.runner.iter().skip(1).map(|word| format!("--test-runtool-arg={word}")));
    flags.extend(platform.rustdocflags.iter().cloned());
    flags
}

/// The directives of the package's build script that are meant for some crates only, and apply to `unit`.
pub fn directives(project: &Project, unit: &Unit) -> Vec<String> {
    let (package, target) = (&project.packages[unit.package], unit.target(project));
    let mut directives = directives_by_kind(target);
    let is_shared = target.kind() == Kind::Lib && unit.mode == Mode::Build && target.has_type(&["cdylib"]);
    directives.extend(is_shared.then(|| "link-arg-cdylib".to_owned()));
    // The other targets get the native libraries through the package's library.
    let links_libraries = target.kind() == Kind::Lib || package.find(Kind::Lib).is_none();
    directives.extend((links_libraries && unit.mode != Mode::Doctest).then(|| "link-lib".to_owned()));
    directives
}

/// The directives that are meant for `target` by its kind or its name.
pub fn directives_by_kind(target: &Target) -> Vec<String> {
    match target.kind() {
        Kind::Bin => vec!["link-arg-bins".to_owned(), format!("link-arg-bin={}", target.name)],
        Kind::Test => vec!["link-arg-tests".to_owned()],
        Kind::Bench => vec!["link-arg-benches".to_owned()],
        Kind::Example => vec!["link-arg-examples".to_owned()],
        Kind::Lib | Kind::Script => Vec::new(),
    }
}
