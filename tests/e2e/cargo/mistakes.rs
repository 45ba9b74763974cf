//! Workspaces that cannot be built, and what tenon does not support.

use serde_json::json;

use super::{manifest, program, tenon, tenon_command};
use crate::support::Run;

#[test]
fn a_lockfile_that_is_missing_or_outdated_is_written_unless_it_is_locked() {
    let space = program("", "fn main() {}");
    let locked = space.read("Cargo.lock");
    space.write("Cargo.toml", manifest("renamed", ""));
    tenon(&space, &["build", "--locked"]).exits(8).says("does not match the manifests");
    assert_eq!(space.read("Cargo.lock"), locked);
    tenon(&space, &["build"]).ok();
    let renewed = space.read("Cargo.lock");
    assert!(renewed.contains("renamed"));
    std::fs::remove_file(space.path("Cargo.lock")).unwrap();
    tenon(&space, &["build", "--locked"]).exits(8).says("Cargo.lock");
    tenon(&space, &["build"]).ok();
    assert_eq!(space.read("Cargo.lock"), renewed);
}

#[test]
fn a_machine_without_cargo_is_told_so_and_still_builds_hand_written_targets() {
    let space = program("", "fn main() {}");
    space.json("own/TARGETS", json!({"own": {"type": "file_gen", "name": "own", "data": ""}}));
    let run = |args| Run::from(tenon_command(&space, args).env("PATH", space.outside("home")).output().unwrap());
    run(&["build"]).exits(8).says("Cargo and rustc cannot be run");
    run(&["analyse", "//own:own"]).ok();
}

#[test]
fn offline_without_the_crates_says_how_to_get_them() {
    let space = program("", "fn main() {}");
    space.write("Cargo.toml", manifest("app", "[dependencies]\nitoa = \"1\""));
    tenon(&space, &["build", "--offline"]).exits(8).says("itoa").says("cargo fetch");
}

#[test]
fn what_is_wrong_or_not_supported_is_refused_by_name() {
    let cases = [
        (".cargo/config.toml", "[build]\nrustc-wrapper = \"wrap\"", "build.rustc-wrapper"),
        (".cargo/config.toml", "[build]\ntarget = \"own.json\"", "own.json"),
        (".cargo/config.toml", "[build", "config.toml"),
        ("Cargo.toml", &manifest("app", "rust-version = \"1.999\""), "needs Rust 1.999"),
        ("tenon.json", r#"{"cargo": {"apq": {}}}"#, "did you mean \"app\""),
        ("tenon.json", r#"{"cargo": {"app": {"file": []}}}"#, "unknown field `file`"),
        ("tenon.json", r#"{"cargo": {"app": {"files": ["../up"]}}}"#, "leads upwards"),
    ];
    for (path, content, message) in cases {
        tenon(program("", "").write(path, content), &["build"]).exits(8).says(message);
    }
    let space = program("[features]\nfast = []", "");
    tenon(&space, &["build", "--features", "fasd"]).exits(8).says("did you mean \"fast\"");
    tenon(&space, &["build", "--cargo-profile", "relase"]).exits(8).says("did you mean \"release\"");
}
