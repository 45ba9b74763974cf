//! `tenon init`, and the examples in `testdata/`.

use serde_json::json;

use crate::programs::{copy, has, with_rust};
use crate::support::{Space, skip};

#[test]
fn a_new_project_tests_and_runs_and_a_broken_library_shows() {
    for (language, library) in [("c", "greet.c"), ("c++", "greet.cpp"), ("rust", "greet.rs")] {
        if language == "c++" && !has("c++") {
            continue;
        }
        let space = Space::new();
        space.run(&["init", language]).ok();
        with_rust(&space, &["test", "//..."]).ok().says("PASS //:greet_test");
        with_rust(&space, &["run", "--", "Ada"]).ok().prints("Hello, Ada!\n");
        space.write(library, space.read(library).replace("Hello", "Hullo"));
        with_rust(&space, &["test", "//..."]).exits(2).says("FAIL //:greet_test").says("Hullo");
        space.run(&["init", language]).exits(32).says(library);
        assert!(space.read(library).contains("Hullo"));
    }
}

fn examples() -> Space {
    let space = Space::new();
    ["testdata", "TARGETS", "EXPRESSIONS"].into_iter().for_each(|path| copy(&space, path, path));
    space
}

#[test]
#[ignore = "slow: builds all the examples twice"]
fn the_examples_pass_their_tests_and_come_out_the_same_anywhere() {
    if !has("c++") {
        return;
    }
    let (space, other) = (examples(), examples());
    let debug = r#"{"DEBUG": true}"#;
    with_rust(&space, &["test", "//:tests"]).ok().says("8 passed, 0 failed");
    let artifacts = |space, defines| with_rust(space, &["build", "-D", defines, "--dump-artifacts", "-"]).ok().json();
    assert_eq!(artifacts(&space, debug), artifacts(&other, debug));
    assert_ne!(artifacts(&space, debug)["bin/hello"], artifacts(&space, "{}")["bin/hello"]);
    space.run(&["run", "//testdata/shapes:area", "--", "2"]).ok().prints("circle 12.57, square 4.00\n");
}

#[test]
#[ignore = "slow: builds the examples that use the host's tools and libraries"]
fn the_examples_that_need_more_than_a_compiler_pass_their_tests() {
    if !["c++", "ed", "patch", "pkg-config"].into_iter().all(has) {
        return;
    }
    if !std::path::Path::new("/usr/include/zlib.h").exists() {
        return skip("zlib's headers are not installed");
    }
    with_rust(&examples(), &["test", "//:more tests"]).ok().says("3 passed, 0 failed");
}

#[test]
fn a_field_that_the_library_lacks_is_an_error() {
    let space = Space::new();
    let defaults = json!({"type": ["@", "rules", "CC", "defaults"], "DWP": ["dwp"]});
    space.json("TARGETS", json!({"": defaults})).run(&["build"]).exits(8).says("DWP");
}

#[test]
fn the_rust_toolchain_is_looked_for_only_when_a_rule_needs_it() {
    let space = Space::new();
    space.run(&["init", "c"]).ok();
    let asked = space.outside("asked");
    space.write("../make", format!("printf '#!/bin/sh\\n: >{}' >rustc; chmod +x rustc", asked.display()));
    assert!(std::process::Command::new("sh").arg("make").current_dir(space.outside("")).status().unwrap().success());
    let analyse = || space.command(&["analyse"]).env("RUSTC", space.outside("rustc")).output().unwrap();
    assert!(analyse().status.success() && !asked.exists());
    let program = json!({"type": ["@", "rules", "rust", "binary"], "name": ["m"], "crate_root": ["main.c"]});
    space.json("TARGETS", json!({"": program}));
    analyse();
    assert!(asked.exists());
}
