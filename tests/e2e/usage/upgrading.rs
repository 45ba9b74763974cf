//! Workspaces that were written for an earlier release either build as they did, or are told what to change.

use serde_json::json;

use super::file;
use crate::programs::{bash, has, with_rust};
use crate::support::Space;

/// The archive holds what `tenon init` of that release wrote, in a folder for each language.
#[test]
fn the_workspaces_that_release_0_2_0_made_build_unchanged() {
    for language in ["c", "c++", "rust"].into_iter().filter(|language| *language != "c++" || has("c++")) {
        let space = Space::new();
        space.write("../init.tar.gz", include_bytes!("../../fixtures/init-0.2.0.tar.gz"));
        bash(&space, &format!("tar -xzf ../init.tar.gz --strip-components=1 {language}"), &[]).ok();
        assert_eq!(space.read("tenon.json"), "{\"version\": 2}\n");
        let tested = with_rust(&space, &["test", "//..."]).ok();
        assert!(!tested.stderr.contains("warning"), "{}", tested.stderr);
        with_rust(&space, &["run"]).ok().prints("Hello, world!\n");
    }
}

#[test]
fn version_1_is_refused_with_the_upgrade_step_in_any_repository() {
    let space = Space::new();
    space.json("TARGETS", json!({"t": {"type": "install", "deps": [["@", "dep", "", "t"]]}}));
    space.json("../dep/TARGETS", json!({"t": file("o", "")}));
    let build_with = |version: u8| {
        space.json("../dep/tenon.json", json!({"version": version}));
        bash(&space, "tar -C ../dep -cf ../dep.tar .", &[]).ok();
        let sum = bash(&space, "sha256sum <../dep.tar", &[]).ok().stdout;
        let archive = json!({"type": "archive", "sha256": sum[..64], "fetch": "file:///dep.tar"});
        let main = json!({"repository": {"type": "file", "path": "."}, "bindings": {"dep": "dep"}});
        space.json("repos.json", json!({"main": "", "repositories": {"": main, "dep": {"repository": archive}}}));
        space.run(&["build", "--offline", "--distdir", ".."])
    };
    build_with(1).exits(8).says("@dep//tenon.json:").says("version 1 no longer exists").says("remove \"version\"");
    build_with(3).exits(8).says("2 or left out");
    build_with(2).ok();
    space.write("tenon.json", r#"{"version": 1}"#);
    space.run(&["build"]).exits(32).says("tenon.json:1:13").says("remove \"version\"");
    space.run(&["build", "--no-settings"]).exits(8).says("tenon.json:1:13");
}

#[test]
fn a_rule_that_asks_for_the_workspace_version_is_refused() {
    let space = Space::new();
    space.write("RULES", "{r: {config_vars: ['TENON_WORKSPACE_VERSION'], expression: RESULT()}}");
    space.json("TARGETS", json!({"t": {"type": "r"}}));
    space.run(&["build"]).exits(8).says("RULES:1:20").says("keep what the rule does for version 2");
}
