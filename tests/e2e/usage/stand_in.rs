//! Under the name `just`, tenon follows justbuild where its own defaults differ.

use std::os::unix::process::CommandExt;

use serde_json::{Value, json};

use super::file;
use crate::programs::bash;
use crate::support::{Run, Space};

fn just(space: &Space, args: &[&str]) -> Run {
    space.command(args).arg0("/some/folder/just").output().unwrap().into()
}

fn goes_past_a_failure() -> Value {
    json!({"type": "generic", "outs": ["o"], "cmds": ["false", "/usr/bin/env >o"]})
}

#[test]
fn generic_has_no_path_and_goes_on_and_no_stored_graph_serves_the_other_name() {
    let space = Space::new();
    space.json("TARGETS", json!({"t": goes_past_a_failure()}));
    for _ in 0..2 {
        let environment = just(&space, &["build", "-p"]).ok().stdout;
        assert!(environment.contains("PWD=") && !environment.contains("PATH="), "{environment}");
        space.run(&["build", "-p"]).exits(1);
    }
}

#[test]
fn a_cached_export_target_does_not_serve_the_other_name() {
    let space = Space::new();
    space.json("../dep/TARGETS", json!({"t": goes_past_a_failure(), "e": {"type": "export", "target": "t"}}));
    let tree = bash(&space, "cd ../dep && git init -q && git add . && git write-tree", &[]).ok().stdout;
    let root = json!(["git tree", tree.trim(), space.outside("dep")]);
    space.json("config.json", json!({"repositories": {"": {"workspace_root": root}}}));
    just(&space, &["build", "-C", "config.json", "e"]).ok();
    // A variable that the target does not read makes for another stored graph, but for the same export.
    just(&space, &["build", "-C", "config.json", "e", "-DOTHER=1"]).ok().says("0 actions");
    space.run(&["build", "-C", "config.json", "e"]).exits(1);
}

#[test]
fn a_glob_is_flat_and_there_is_no_output_folder() {
    let space = Space::new();
    let glob = |pattern| json!({"type": "install", "deps": [["GLOB", null, pattern]]});
    space.write("a.c", "").write("src/b.c", "");
    space.json("TARGETS", json!({"one": glob("src/*.c"), "any": glob("**.c"), "t": file("o", "")}));
    just(&space, &["build", "one"]).ok().says(r#"warning: the GLOB "src/*.c" in TARGETS matches nothing"#);
    let stage = just(&space, &["build", "any", "--dump-artifacts", "-"]).ok().json();
    assert_eq!(Vec::from_iter(stage.as_object().unwrap().keys()), ["a.c"]);
    just(&space, &["build", "t"]).ok().says("tenon install t -o DIR");
    assert!(!space.path("tenon-out").exists());
}

#[test]
fn a_later_define_replaces_an_earlier_one() {
    let space = Space::new();
    let data = json!({"type": "json_encode", "$1": {"type": "var", "name": "ADD_CFLAGS"}});
    space.json("TARGETS", json!({"t": {"type": "file_gen", "arguments_config": ["ADD_CFLAGS"], "data": data}}));
    let words = ["build", "-p", "-D", r#"{"ADD_CFLAGS": ["-a"]}"#, "-D", r#"{"ADD_CFLAGS": ["-b"]}"#];
    assert_eq!(just(&space, &words).ok().json(), json!(["-b"]));
    assert_eq!(space.run(&words).ok().json(), json!(["-a", "-b"]));
}
