//! A store that release 0.1.0 wrote is still of use. `tests/fixtures/make-store` says what is in it.

// Keys hold the kind of processor.
#![cfg(target_arch = "x86_64")]

use serde_json::json;

use crate::support::{Run, Space};

fn unpacked() -> Space {
    let space = Space::new();
    let packed: &[u8] = include_bytes!("../fixtures/store-0.1.0.tar.gz");
    tar::Archive::new(flate2::read::GzDecoder::new(packed)).unpack(space.outside("")).unwrap();
    space
}

/// Runs tenon on the old store. With `--offline` and the origins gone, a repository can only come from there.
fn run(space: &Space, args: &[&str]) -> Run {
    space.run(&[args, &["-w", "/proc/self/cwd", "--local-build-root", "../root", "--offline"]].concat())
}

#[track_caller]
fn assert_all_results_are_hits(space: &Space) {
    for (target, text) in [("local", "second\n"), ("packed", "from an archive\n"), ("committed", "from a commit\n")] {
        run(space, &["build", target, "-P", "out/copy"]).ok().prints(text).says("cached:\ncopied").ran(0);
    }
    space.write("in", "first\n");
    run(space, &["build", "local", "-P", "out/copy"]).ok().prints("first\n").ran(0);
}

#[test]
fn its_blobs_and_trees_are_found() {
    let space = unpacked();
    let install = |args: &[&str]| space.run(&[&["install-cas", "--local-build-root", "../root"], args].concat()).ok();
    install(&["47048ba0336678a82afdb74b70ea534ac0918c50602532c6b057662d1770d1ac"]).prints("added by hand\n");
    let tree = "[1575859760f0bda0865c6b8733ecb3cce2a4c310cda4986ce942ec2d09c6f09e:92:t]";
    install(&[tree, "-P", "copy"]).prints("first\n");
}

#[test]
fn its_action_results_and_fetched_repositories_are_used() {
    let space = unpacked();
    assert_all_results_are_hits(&space);
    space.write("in", "third\n");
    run(&space, &["build", "local", "-P", "out/copy"]).ok().prints("third\n").ran(1);
}

#[test]
fn its_last_build_is_explained() {
    let space = unpacked();
    let explained = run(&space, &["explain", "--json"]).ok().json();
    assert_eq!(explained["summary"], json!({"actions": 3, "ran": 1, "failed": 0, "cached": 2, "skipped": 0}));
    let [cause] = &explained["causes"].as_array().unwrap()[..] else { panic!("{explained}") };
    assert_eq!((&cause["kind"], &cause["path"]), (&json!("source"), &json!("in")));
}

#[test]
fn a_collection_that_has_room_for_it_keeps_it() {
    let space = unpacked();
    space.run(&["gc", "--max-size", "1G", "--local-build-root", "../root"]).ok();
    assert_all_results_are_hits(&space);
}
