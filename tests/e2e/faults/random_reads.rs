//! Random actions that use their inputs in every way, under random edits. After each edit an incremental build, which
//! goes by read sets, must equal a clean one.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::PermissionsExt;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde_json::{Value, json};

use super::random::MODES;
use crate::lab::{Lab, contents, has_landlock, has_tracing, skip};
use crate::support::case_count;

/// The files that may exist. The first two are declared one by one, and the others as part of a tree.
const FILES: [&str; 7] = ["a", "b", "d/a", "d/b", "d/e/a", "d/e/b", "d/f/a"];
/// What actions name: files, folders, a generated input, and paths that only an action makes.
const PATHS: [&str; 14] =
    ["a", "b", "d/a", "d/b", "d/e/a", "d/e/b", "d/f/a", "d", "d/e", "d/f", "made", "x", "d/e/x", "d/e/../b"];
/// `P` and `Q` stand for paths.
const OPERATIONS: [&str; 22] = [
    "cat P",
    "cat P",
    "test -e P",
    "test -x P",
    "test -f P && stat -c %s P",
    "test -d P && stat -c '%s %h' P",
    "readlink P",
    "ls P",
    "(cd P && cat a ../b)",
    "mv P Q",
    "ln P Q",
    "ln -s P Q",
    "chmod u+w P; echo more >>P",
    "(set -C; echo new >P)",
    "rm P",
    "rmdir P",
    "mkdir P",
    "./P",
    "sh P",
    "mv P out/",
    "cp -R P out/copy",
    // This is busy enough for the tracer's shortcut.
    "for n in $(seq 40); do test -e /usr/$n; : <d/../ROOT; done; read line <P; echo $line",
];

#[derive(Clone, Debug)]
enum Content {
    Script { digit: u8, padded: bool, executable: bool },
    Link(&'static str),
}

#[derive(Clone, Debug)]
struct Case {
    /// Each action's operations, and whether it leaves the input folder `d/e` as an output.
    actions: Vec<(Vec<String>, bool)>,
    start: Vec<Option<Content>>,
    edits: Vec<Vec<(usize, Option<Content>)>>,
}

fn case() -> impl Strategy<Value = Case> {
    let path = || proptest::sample::select(&PATHS[..]);
    let operation = (proptest::sample::select(&OPERATIONS[..]), path(), path())
        .prop_map(|(operation, p, q)| operation.replace('P', p).replace('Q', q));
    let script = (0..2u8, proptest::bool::weighted(0.2), any::<bool>())
        .prop_map(|(digit, padded, executable)| Content::Script { digit, padded, executable });
    let link = proptest::sample::select(&["a", "e", "e/b"][..]).prop_map(Content::Link);
    let content = proptest::option::weighted(0.8, prop_oneof![9 => script, 1 => link]);
    let action = (proptest::collection::vec(operation, 1..5), proptest::bool::weighted(0.1));
    let edit = proptest::collection::vec((0..FILES.len(), content.clone()), 1..3);
    (
        proptest::collection::vec(action, 1..12),
        proptest::collection::vec(content, FILES.len()),
        proptest::collection::vec(edit, 4..7),
    )
        .prop_map(|(actions, start, edits)| Case { actions, start, edits })
}

/// Makes the workspace hold exactly `files`, and the targets of `case`.
fn write_workspace(lab: &Lab, case: &Case, files: &BTreeMap<&str, Content>) {
    lab.shell("cd ws; rm -rf a b d; mkdir d");
    for (name, content) in files {
        let path = lab.write(name, "").path(name);
        match content {
            Content::Link(target) if name.starts_with("d/") => {
                fs::remove_file(&path).and_then(|()| std::os::unix::fs::symlink(target, &path)).unwrap()
            }
            Content::Link(_) => {}
            Content::Script { digit, padded, executable } => {
                lab.write(name, format!("#!/bin/sh\necho {name}{digit}\n{}", if *padded { "\n" } else { "" }));
                fs::set_permissions(path, fs::Permissions::from_mode(if *executable { 0o755 } else { 0o644 })).unwrap();
            }
        }
    }
    let inputs = [json!(["GLOB", null, "[ab]"]), json!(["TREE", null, "d"])];
    let mut targets =
        json!({"made": {"type": "generic", "deps": inputs, "outs": ["made"], "cmds": ["cat a >made; true"]}});
    let mut all = Vec::new();
    for (number, (operations, leaves_input)) in case.actions.iter().enumerate() {
        let steps = operations.iter().map(|operation| format!("({operation}) 2>/dev/null; echo $?"));
        // Symlinks that an action moved may no longer be fit for an output.
        let end = "mkdir -p d/e; find out d/e -type l -delete; true".to_owned();
        let end = if *leaves_input { end } else { end.replace("mkdir -p d/e; ", "").replace(" d/e", "") };
        let commands = Vec::from_iter(["exec >log".to_owned()].into_iter().chain(steps).chain([end]));
        let folders = if *leaves_input && !operations.iter().any(|it| it.starts_with(['m', 'l', 'r', 'c', '('])) {
            json!(["d/e", "out"])
        } else {
            json!(["out"])
        };
        let deps = Value::from_iter(inputs.iter().cloned().chain([json!("made")]));
        targets[format!("t{number}")] =
            json!({"type": "generic", "deps": deps, "outs": ["log"], "out_dirs": folders, "cmds": commands});
        all.push(json!([format!("t{number}"), number.to_string()]));
    }
    targets["all"] = json!({"type": "install", "dirs": all});
    lab.targets(targets);
}

/// The installed files, or `None` if an action fails.
fn install(lab: &Lab, more: &[&str]) -> Option<Vec<String>> {
    lab.shell("rm -rf installed fresh");
    let run = lab.run(&[&["install", "all", "-o", "../installed"], more].concat());
    assert!(matches!(run.code, Some(0 | 1)), "{}", run.stderr);
    (run.code == Some(0)).then(|| contents(&lab.outside("installed")))
}

fn install_clean(lab: &Lab) -> Option<Vec<String>> {
    install(lab, &["--local-build-root", "../fresh"])
}

/// Changes the content of every file that no action has read, and checks that a clean build gives the same.
fn spoil_unread(lab: &Lab, case: &Case, files: &BTreeMap<&str, Content>, expected: &Option<Vec<String>>) {
    let actions = lab.run(&["query", "reads", "//...", "--json"]).ok().json();
    let reads = actions.as_array().unwrap().iter().flat_map(|action| action["reads"].as_array().unwrap());
    let read: BTreeSet<&str> = reads.filter(|it| it["use"] == "read").filter_map(|it| it["source"].as_str()).collect();
    let mut spoilt = files.clone();
    for (_, content) in spoilt.iter_mut().filter(|(name, _)| !read.contains(**name)) {
        if let Content::Script { digit, .. } = content {
            *digit = 9;
        }
    }
    write_workspace(lab, case, &spoilt);
    assert_eq!(install_clean(lab), *expected, "with {spoilt:?}");
}

fn play(case: &Case, mode: &str) {
    let lab = Lab::new().with(&["--sandbox", mode]);
    let mut files = BTreeMap::new();
    let start = Vec::from_iter(case.start.iter().cloned().enumerate());
    let mut outputs = None;
    for edit in [&start].into_iter().chain(&case.edits) {
        for (file, content) in edit {
            match content {
                Some(content) => _ = files.insert(FILES[*file], content.clone()),
                None => _ = files.remove(FILES[*file]),
            }
        }
        write_workspace(&lab, case, &files);
        outputs = install(&lab, &[]);
        assert_eq!(outputs, install_clean(&lab), "with {files:?}");
        lab.run(&["build", "all"]).exits(outputs.is_none().into());
        let mut kept = contents(&lab.path("tenon-out"));
        kept.retain(|file| !file.starts_with('.'));
        assert_eq!(kept, outputs.clone().unwrap_or_default(), "with {files:?}");
    }
    // Without a sandbox nothing is traced, so no reads are known.
    if outputs.is_some() && mode != "off" {
        spoil_unread(&lab, case, &files, &outputs);
    }
}

#[test]
fn incremental_equals_clean_whatever_actions_do_with_their_inputs() {
    if !has_tracing() {
        return skip("tracing is refused");
    }
    let setting = |name, usual| std::env::var(name).map_or(usual, |value| value.parse::<u32>().unwrap());
    for (index, mode) in (0..).zip(MODES) {
        if mode == "landlock" && !has_landlock() {
            skip("there is no Landlock");
            continue;
        }
        println!("--sandbox={mode}");
        let config = Config {
            cases: setting("TENON_FUZZ_ROUNDS", case_count(1, 2)),
            rng_seed: RngSeed::Fixed(u64::from(setting("TENON_FUZZ_SEED", 1)) * MODES.len() as u64 + index),
            failure_persistence: None,
            max_shrink_iters: 60,
            ..Config::default()
        };
        let outcome = TestRunner::new(config).run(&case(), |case| {
            play(&case, mode);
            Ok(())
        });
        outcome.unwrap();
    }
}
