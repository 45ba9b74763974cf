//! The stores that earlier releases wrote still open. `tests/fixtures/make-store` says what is in each.

// The stored actions run a program for this kind of processor.
#![cfg(target_arch = "x86_64")]

use crate::support::{Run, Space};

const STORES: [(&str, &[u8]); 2] = [
    ("0.1.0", include_bytes!("../fixtures/store-0.1.0.tar.gz")),
    ("0.2.0", include_bytes!("../fixtures/store-0.2.0.tar.gz")),
];

/// Runs `test` on a fresh copy of each release's store and workspace.
fn each_store(test: impl Fn(&Space)) {
    for (release, packed) in STORES {
        println!("the store of {release}");
        let space = Space::new();
        tar::Archive::new(flate2::read::GzDecoder::new(packed)).unpack(space.outside("")).unwrap();
        test(&space);
    }
}

/// Builds `target` and prints its file. With `--offline` and the origins gone, a repository can only come from the store.
fn build(space: &Space, target: &str) -> Run {
    let on_old_store = ["-w", "/proc/self/cwd", "--local-build-root", "../root", "--offline"];
    space.run(&[&["build", target, "-P", "out/copy"], &on_old_store[..]].concat())
}

#[track_caller]
fn assert_blobs_and_trees_are_found(space: &Space) {
    let install = |args: &[&str]| space.run(&[&["install-cas", "--local-build-root", "../root"], args].concat()).ok();
    install(&["47048ba0336678a82afdb74b70ea534ac0918c50602532c6b057662d1770d1ac"]).prints("added by hand\n");
    let tree = "[1575859760f0bda0865c6b8733ecb3cce2a4c310cda4986ce942ec2d09c6f09e:92:t]";
    install(&[tree, "-P", "copy"]).prints("first\n");
}

#[track_caller]
fn assert_repositories_open(space: &Space) {
    build(space, "packed").ok().prints("from an archive\n");
    build(space, "committed").ok().prints("from a commit\n");
}

#[test]
fn blobs_and_trees_are_found() {
    each_store(assert_blobs_and_trees_are_found);
}

#[test]
fn fetched_repositories_open_offline() {
    each_store(assert_repositories_open);
}

#[test]
fn actions_run_again_once_since_their_old_results_lack_facts() {
    each_store(|space| {
        for (target, text) in [("local", "second\n"), ("packed", "from an archive\n"), ("committed", "from a commit\n")]
        {
            for runs in [1, 0] {
                build(space, target).ok().prints(text).ran(runs);
            }
        }
    });
}

#[test]
fn a_collection_that_has_room_keeps_blobs_and_repositories() {
    each_store(|space| {
        space.run(&["gc", "--max-size", "1G", "--local-build-root", "../root"]).ok();
        assert_blobs_and_trees_are_found(space);
        assert_repositories_open(space);
    });
}
