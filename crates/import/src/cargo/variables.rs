//! The environment variables that Cargo would set, each as `NAME=VALUE`.

use std::collections::BTreeMap;

use cargo_platform::Cfg;

use super::config::upper_case;
use super::metadata::Kind;
use super::project::Project;
use super::units::Unit;

/// The first version of Cargo that tells build scripts whether the profile has debug assertions.
const TELLS_DEBUG_ASSERTIONS: u32 = 93;

fn assignments<N: AsRef<str>, V: AsRef<str>>(pairs: impl IntoIterator<Item = (N, V)>) -> Vec<String> {
    pairs.into_iter().map(|(name, value)| format!("{}={}", name.as_ref(), value.as_ref())).collect()
}

/// For all that is done with a package.
pub fn of_package(project: &Project, index: usize) -> Vec<String> {
    let package = &project.packages[index];
    let without_build = package.version.split('+').next().unwrap_or_default();
    let (numbers, pre_release) = without_build.split_once('-').unwrap_or((without_build, ""));
    let number = |at| numbers.split('.').nth(at);
    let authors = package.authors.join(":");
    let details = [
        ("NAME", Some(package.name.as_str())),
        ("VERSION", Some(&package.version)),
        ("VERSION_MAJOR", number(0)),
        ("VERSION_MINOR", number(1)),
        ("VERSION_PATCH", number(2)),
        ("VERSION_PRE", Some(pre_release)),
        ("AUTHORS", Some(&authors)),
        ("DESCRIPTION", package.description.as_deref()),
        ("HOMEPAGE", package.homepage.as_deref()),
        ("REPOSITORY", package.repository.as_deref()),
        ("LICENSE", package.license.as_deref()),
        ("LICENSE_FILE", package.license_file.as_deref()),
        ("README", package.readme.as_deref()),
        ("RUST_VERSION", package.rust_version.as_deref()),
    ];
    let outer = project.outer_variables[index].iter();
    let mut variables = assignments(outer.filter_map(|(name, value)| Some((name, value.as_ref()?))));
    // rustup sets this for all that it starts.
    let is_of_rustup = project.toolchain.sysroot.parent().is_some_and(|folder| folder.ends_with("toolchains"));
    let home = project.request.home_of("CARGO_HOME", ".cargo").filter(|_| is_of_rustup && project.runs_in_place(index));
    variables.extend(home.map(|folder| format!("CARGO_HOME={}", folder.display())));
    variables.extend(assignments(details.map(|(name, value)| (format!("CARGO_PKG_{name}"), value.unwrap_or("")))));
    variables
}

/// The names of the variables that a package gets from the caller.
pub fn of_caller<'a>(project: &'a Project, index: usize) -> Vec<&'a String> {
    project.outer_variables[index].iter().filter(|(_, value)| value.is_none()).map(|(name, _)| name).collect()
}

/// An integration test is told of each program of its package, even of one whose features are off.
pub fn of_programs(project: &Project, unit: &Unit) -> Vec<String> {
    let is_told = matches!(unit.target(project).kind(), Kind::Test | Kind::Bench);
    let programs = project.packages[unit.package].targets.iter().filter(|it| is_told && it.kind() == Kind::Bin);
    let assignment = |name: &String| {
        let (folder, file) = (unit.output_folder(project), project.platform(unit.side).file_name("bin", name));
        format!("CARGO_BIN_EXE_{name}=@ROOT@/{folder}/{file}")
    };
    programs.map(|program| assignment(&program.name)).collect()
}

pub fn of_compilation(project: &Project, unit: &Unit) -> Vec<String> {
    let target = unit.target(project);
    let is_program = matches!(target.kind(), Kind::Bin | Kind::Example) && target.has_type(&["bin"]);
    let mut variables = vec![format!("CARGO_CRATE_NAME={}", target.crate_name())];
    variables.extend(is_program.then(|| format!("CARGO_BIN_NAME={}", target.name)));
    variables.extend(project.members.contains(&unit.package).then(|| "CARGO_PRIMARY_PACKAGE=1".to_owned()));
    if matches!(target.kind(), Kind::Test | Kind::Bench) {
        variables.push("CARGO_TARGET_TMPDIR=@ROOT@/target/tmp".to_owned());
    }
    variables.extend(of_programs(project, unit));
    variables
}

pub fn of_script_run(project: &Project, unit: &Unit) -> Vec<String> {
    let (platform, profile) = (project.platform(unit.side), &unit.profile);
    let mut cfgs: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for cfg in &platform.cfgs {
        match cfg {
            Cfg::Name(name) => cfgs.entry(name.as_str()).or_default().clear(),
            Cfg::KeyPair(name, value) => cfgs.entry(name.as_str()).or_default().push(value),
        }
    }
    cfgs.insert("feature", unit.features.iter().map(String::as_str).collect());
    // The compiler was asked without the profile's flags.
    cfgs.remove("debug_assertions");
    if profile.debug_assertions && project.toolchain.minor_version >= TELLS_DEBUG_ASSERTIONS {
        cfgs.insert("debug_assertions", Vec::new());
    }
    let mut variables = assignments([
        ("TARGET", platform.triple.as_str()),
        ("OPT_LEVEL", &profile.opt_level),
        ("DEBUG", if profile.debug.is_some() { "true" } else { "false" }),
        ("PROFILE", if profile.is_release { "release" } else { "debug" }),
        ("CARGO_ENCODED_RUSTFLAGS", &platform.rustflags.join("\x1f")),
    ]);
    variables.extend(cfgs.iter().map(|(name, values)| format!("CARGO_CFG_{}={}", upper_case(name), values.join(","))));
    variables.extend(unit.features.iter().map(|feature| format!("CARGO_FEATURE_{}=1", upper_case(feature))));
    variables.extend(project.config.jobs().map(|jobs| format!("NUM_JOBS={jobs}")));
    variables.extend(platform.linker.iter().map(|linker| format!("RUSTC_LINKER={linker}")));
    variables.extend(project.packages[unit.package].links.iter().map(|links| format!("CARGO_MANIFEST_LINKS={links}")));
    variables
}
