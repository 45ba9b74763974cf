//! tenon's calls of the compiler and of build scripts, against those that Cargo really makes.

use std::collections::{BTreeMap, BTreeSet};

use super::{cargo_command, full_workspace, tenon};
use crate::programs::bash;
use crate::support::{Run, Space};

/// Writes down the environment and arguments of each call, and then makes it. sh would drop some variables.
const RECORDER: &str = r#"#!/bin/bash
{ env | grep -E '^CARGO_(PKG|CRATE|BIN_NAME)'; printf '%s\n' "$@"; } >"$(mktemp -p "${0%/*}/calls")"
exec "$@"
"#;

/// The options that take the next word as their value.
const WITH_VALUE: [&str; 6] = ["-C", "--cfg", "--check-cfg", "--crate-name", "--crate-type", "--extern"];
/// The starts of the words that are compared. Each of the others holds a path, a hash or a format of messages.
const COMPARED: [&str; 20] = [
    "CARGO_PKG",
    "CARGO_CRATE",
    "CARGO_BIN_NAME",
    "--cfg",
    "--check-cfg",
    "--crate",
    "--edition",
    "--extern",
    "--test",
    "--deny",
    "--forbid",
    "--warn",
    "-Copt-level",
    "-Cpanic",
    "-Cdebug",
    "-Coverflow",
    "-Ccodegen-units",
    "-Cstrip",
    "-Cembed-bitcode",
    "-Cprefer-dynamic",
];

type Call = BTreeSet<String>;

fn call<'a>(mut words: impl Iterator<Item = &'a str>) -> Call {
    let mut call = Call::new();
    while let Some(word) = words.next() {
        let word = match word {
            "-C" => format!("-C{}", words.next().unwrap()),
            _ if WITH_VALUE.contains(&word) => format!("{word}={}", words.next().unwrap()),
            _ => word.to_owned(),
        };
        // A dependency is compared by its name. tenon's wrapper adds what a build script asks for when it runs.
        let word =
            if word.starts_with("--extern") { word.split('=').take(2).collect::<Vec<_>>().join("=") } else { word };
        if COMPARED.iter().any(|start| word.starts_with(start)) && !word.contains("from_script") {
            call.insert(word);
        }
    }
    call
}

fn cargos_calls(space: &Space, commands: &[&[&str]]) -> BTreeSet<Call> {
    space.write("../recorder.txt", RECORDER);
    bash(space, "cd .. && rm -rf calls target && mkdir calls && install recorder.txt recorder", &[]).ok();
    for args in commands {
        Run::from(cargo_command(space, args).env("RUSTC_WRAPPER", space.outside("recorder")).output().unwrap()).ok();
    }
    let records = std::fs::read_dir(space.outside("calls")).unwrap();
    let records = records.map(|entry| std::fs::read_to_string(entry.unwrap().path()).unwrap());
    records.filter(|record| record.contains("CARGO_CRATE_NAME")).map(|record| call(record.lines())).collect()
}

fn tenons_calls(space: &Space, args: &[&str]) -> BTreeSet<Call> {
    let graph = tenon(space, &[&["analyse", "--dump-plain-graph", "../graph.json"], args].concat()).ok();
    let graph: serde_json::Value = serde_json::from_str(&space.read("../graph.json")).expect(&graph.stderr);
    let commands = graph["actions"].as_object().unwrap().values().map(|action| action["command"].as_array().unwrap());
    let compilations = commands.filter(|command| command[2] == "compile");
    compilations.map(|command| call(command.iter().map(|word| word.as_str().unwrap()))).collect()
}

#[track_caller]
fn assert_same_calls(space: &Space, cargo: &[&[&str]], tenon: &[&str]) {
    let (cargo, tenon) = (cargos_calls(space, cargo), tenons_calls(space, tenon));
    assert!(cargo.len() > 5, "too few calls were recorded: {cargo:?}");
    let (lacking, added): (Vec<_>, Vec<_>) = (cargo.difference(&tenon).collect(), tenon.difference(&cargo).collect());
    assert!(lacking.is_empty() && added.is_empty(), "only Cargo: {lacking:#?}\nonly tenon: {added:#?}");
}

#[test]
fn the_tests_of_a_workspace_are_compiled_as_by_cargo() {
    let space = full_workspace();
    assert_same_calls(&space, &[&["build", "--workspace"], &["test", "--workspace", "--no-run"]], &["//..."]);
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
        "RUSTUP_TOOLCHAIN",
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
