//! tenon's calls of the compiler and of build scripts, against those that Cargo really makes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::process::Command;

use super::{cargo_command, full_workspace, manifest, tenon, tenon_command};
use crate::programs::bash;
use crate::support::{Run, Space};

/// Writes down the environment and arguments of each call, and then makes it. sh would drop some variables.
const RECORDER: &str = r#"#!/bin/bash
shopt -s extglob
words=("${OUT_DIR-}")
for name in $(compgen -e -X '!CARGO_@(PKG_*|CRATE_NAME|BIN_NAME)'); do words+=("$name=${!name}"); done
printf '%s\0' "${words[@]}" "${@:2}" >"$(mktemp -p "${0%/*}/calls")"
exec "$@"
"#;

/// The options that take the next word as their value.
#[rustfmt::skip]
const WITH_VALUE: [&str; 9] = [
    "--cap-lints", "--cfg", "--check-cfg", "--crate-name", "--crate-type", "--extern", "--out-dir", "--target", "--remap-path-prefix",
];
/// The starts of the options that are not compared. Each holds a path, a hash or a format of messages.
#[rustfmt::skip]
const NOT_COMPARED: [&str; 11] = [
    "--color", "--emit", "--error-format", "--json", "--out-dir", "--remap-path-prefix", "-Cextra-filename", "-Cincremental",
    "-Cmetadata", "-L", "-l",
];
/// These have no effect on a crate whose lints are off.
const OF_LINTS: [&str; 5] = ["--allow", "--check-cfg", "--deny", "--forbid", "--warn"];
const COMPARED_VARIABLES: [&str; 3] = ["CARGO_PKG_", "CARGO_CRATE_NAME", "CARGO_BIN_NAME"];

type Call = BTreeSet<String>;

fn call<'a>(mut words: impl Iterator<Item = &'a str>) -> Call {
    let mut call = Call::new();
    while let Some(word) = words.next() {
        let word = match word {
            "-C" | "-L" | "-l" => format!("{word}{}", words.next().unwrap().replace("lto=fat", "lto")),
            "-Clto=fat" => "-Clto".to_owned(),
            _ if WITH_VALUE.contains(&word) => format!("{word}={}", words.next().unwrap()),
            _ => word.to_owned(),
        };
        // A dependency is compared by its name.
        let word =
            if word.starts_with("--extern") { word.split('=').take(2).collect::<Vec<_>>().join("=") } else { word };
        let starts_with_any = |starts: &[&str]| starts.iter().any(|start| word.starts_with(start));
        if word.starts_with('-') && word != "--" && !starts_with_any(&NOT_COMPARED)
            || starts_with_any(&COMPARED_VARIABLES)
        {
            call.insert(word);
        }
    }
    // Cargo compiles a member's macro once more with debug information, which nothing uses.
    if call.contains("--crate-type=proc-macro") {
        call.retain(|word| !word.starts_with("-Cdebuginfo"));
    }
    if call.contains("--cap-lints=allow") {
        call.retain(|word| !OF_LINTS.iter().any(|start| word.starts_with(start)));
    }
    call
}

/// The options that a build script has asked for, whose `OUT_DIR` is `folder`. tenon adds those only as it runs.
fn asked_for(folder: &str) -> Call {
    let printed = std::fs::read_to_string(Path::new(folder).with_file_name("output")).unwrap_or_default();
    let directives = printed.lines().filter_map(|line| line.split_once(":rustc-")?.1.trim().split_once('='));
    let option = |(key, value): (&str, &str)| match key {
        "link-arg-bin" => format!("-Clink-arg={}", value.split_once('=').unwrap().1),
        _ if key.contains("link-arg") => format!("-Clink-arg={value}"),
        _ => format!("--{key}={value}"),
    };
    directives.map(option).collect()
}

/// Runs `command` with the crates that this machine's Cargo has downloaded.
fn with_own_crates(mut command: Command) -> Run {
    let home = std::env::var("CARGO_HOME").unwrap_or_else(|_| std::env::var("HOME").unwrap() + "/.cargo");
    Run::from(command.env("CARGO_HOME", home).output().unwrap()).ok()
}

fn cargos_calls(space: &Space, commands: &[&[&str]]) -> BTreeSet<Call> {
    space.write("../recorder.txt", RECORDER);
    bash(space, "cd .. && rm -rf calls target && mkdir calls && install recorder.txt recorder", &[]).ok();
    for args in commands {
        let mut command = cargo_command(space, args);
        command.env("RUSTC_WRAPPER", space.outside("recorder"));
        with_own_crates(command);
    }
    let records = std::fs::read_dir(space.outside("calls")).unwrap();
    let records = records.map(|entry| std::fs::read_to_string(entry.unwrap().path()).unwrap());
    let call = |record: String| &call(record.split('\0')) - &asked_for(record.split('\0').next().unwrap());
    records.filter(|record| record.contains("CARGO_CRATE_NAME")).map(call).collect()
}

fn tenons_calls(space: &Space, args: &[&str]) -> BTreeSet<Call> {
    let graph =
        with_own_crates(tenon_command(space, &[&["analyse", "--dump-plain-graph", "../graph.json"], args].concat()));
    let graph: serde_json::Value = serde_json::from_str(&space.read("../graph.json")).expect(&graph.stderr);
    let commands = graph["actions"].as_object().unwrap().values().map(|action| action["command"].as_array().unwrap());
    let compilations = commands.filter(|command| command[2] == "compile");
    compilations.map(|command| call(command.iter().map(|word| word.as_str().unwrap()))).collect()
}

/// Says for each of `calls` that `others` lack how it differs from the most similar of those.
fn differences(calls: &BTreeSet<Call>, others: &BTreeSet<Call>) -> Vec<String> {
    let describe = |call: &Call| {
        let nearest = others.iter().min_by_key(|other| call.symmetric_difference(other).count()).unwrap();
        let name = call.iter().find(|word| word.starts_with("--crate-name")).unwrap();
        format!("{name} with {:?} for {:?}", call - nearest, nearest - call)
    };
    calls.difference(others).map(describe).collect()
}

#[track_caller]
fn assert_same_calls(space: &Space, cargo: &[&[&str]], args: &[&str]) {
    let (cargo, tenon) = (cargos_calls(space, cargo), tenons_calls(space, args));
    assert!(cargo.len() > 5, "too few calls were recorded: {cargo:?}");
    let (lacking, added) = (differences(&cargo, &tenon), differences(&tenon, &cargo));
    assert!(lacking.is_empty() && added.is_empty(), "{args:?}\nonly Cargo: {lacking:#?}\nonly tenon: {added:#?}");
}

/// Compares the tests, a release, and a build for a target that is named.
#[track_caller]
fn assert_same_calls_in_each_way(space: &Space) {
    assert_same_calls(space, &[&["build", "--workspace"], &["test", "--workspace", "--no-run"]], &["//..."]);
    assert_same_calls(space, &[&["build", "--release"]], &["--release"]);
    let target = format!("--target={}-unknown-linux-gnu", std::env::consts::ARCH);
    assert_same_calls(space, &[&["build", &target]], &[&target]);
}

#[test]
fn a_workspace_is_compiled_as_by_cargo() {
    assert_same_calls_in_each_way(&full_workspace());
}

/// `TENON_WORKSPACE` names a checkout to take instead of the published crates.
#[test]
#[ignore = "slow: Cargo builds real crates three times"]
fn real_crates_are_compiled_as_by_cargo() {
    let space = Space::new();
    if let Ok(checkout) = std::env::var("TENON_WORKSPACE") {
        bash(&space, "rm ROOT; cp -a \"$CHECKOUT/.\" .", &[("CHECKOUT", &checkout)]).ok();
    } else {
        // tenon itself depends on these, so its lockfile pins them, and they need no download.
        let rest = "[dependencies]\nblake3 = '1'\nrustix = '1'\nbytemuck = { version = '1', features = ['derive'] }\n\
            [profile.release]\nlto = true\npanic = 'abort'";
        bash(&space, "rm ROOT; cp \"$TOP/Cargo.lock\" .", &[("TOP", env!("CARGO_MANIFEST_DIR"))]).ok();
        space.write("Cargo.toml", manifest("app", rest)).write("src/main.rs", "fn main() {}");
        space.write(".cargo/config.toml", "net.offline = true");
    }
    assert_same_calls_in_each_way(&space);
}

#[test]
fn a_release_with_features_under_resolver_1_is_compiled_as_by_cargo() {
    let space = full_workspace();
    space.write("Cargo.toml", space.read("Cargo.toml").replace("resolver = \"2\"", "resolver = \"1\""));
    assert_same_calls(&space, &[&["build", "--release", "--features=more"]], &["--release", "--features=more"]);
}

#[test]
fn a_build_script_gets_the_variables_that_cargo_gives_it() {
    // These come from the caller or the sandbox, or belong to Cargo's own processes.
    let ignored = [
        "CARGO_TARGET_DIR",
        "CARGO_HOME",
        "CARGO_MAKEFLAGS",
        "HOME",
        "PWD",
        "OLDPWD",
        "SSL_CERT",
        "RUSTC_WRAPPER",
        "RUSTUP_",
        "TMPDIR",
        "CCACHE_DISABLE",
    ];
    let variables = |run: Run| -> BTreeMap<String, String> {
        let pairs = run.stdout.lines().filter_map(|line| line.split_once('='));
        let pairs = pairs.filter(|(name, _)| !ignored.iter().any(|start| name.starts_with(start)));
        // The paths differ, and Cargo may leave the path of a tool out.
        let is_path = |name: &str, value: &str| value.starts_with('/') || matches!(name, "RUSTC" | "RUSTDOC");
        pairs.map(|(name, value)| (name.into(), if is_path(name, value) { "a path" } else { value }.into())).collect()
    };
    let space = full_workspace();
    assert_same_calls(&space, &[&["build"]], &[]);
    let mut run = cargo_command(&space, &["run", "--", "variables"]);
    let expected = variables(Run::from(run.output().unwrap()).ok());
    assert_eq!(expected["DEP_MY_NATIVE_OLD"], "a=b");
    assert_eq!(variables(tenon(&space, &["run", "--", "variables"]).ok()), expected);
}
