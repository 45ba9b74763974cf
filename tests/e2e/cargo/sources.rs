//! Where the files of packages come from.

use std::os::unix::fs::symlink;

use serde_json::json;
use sha2::{Digest, Sha256};

use super::{lock, manifest, program, tenon, workspace};
use crate::programs::{bash, has};
use crate::support::Space;

/// A package whose dependency `answer` comes from a registry in a folder, which stands in for the public one.
fn with_registry() -> Space {
    with_registry_that_has("pub const VALUE: u8 = 42; fn never_used() {}")
}

fn with_registry_that_has(library: &str) -> Space {
    let space = program("", r#"fn main() { print!("{}", answer::VALUE) }"#);
    space.write("../made/answer-0.1.0/Cargo.toml", manifest("answer", ""));
    space.write("../made/answer-0.1.0/src/lib.rs", library);
    bash(&space, "mkdir ../registry && tar -C ../made -czf ../registry/answer-0.1.0.crate answer-0.1.0", &[]).ok();
    let checksum = Sha256::digest(std::fs::read(space.outside("registry/answer-0.1.0.crate")).unwrap());
    let checksum: String = checksum.iter().map(|byte| format!("{byte:02x}")).collect();
    let entry = json!({"name": "answer", "vers": "0.1.0", "deps": [], "features": {}, "cksum": checksum});
    space.write("../registry/index/an/sw/answer", entry.to_string());
    let sources = "[source.crates-io]\nreplace-with = \"own\"\n[source.own]\nlocal-registry = \"../registry\"";
    space.write(".cargo/config.toml", sources).write("Cargo.toml", manifest("app", "[dependencies]\nanswer = \"0.1\""));
    lock(&space);
    space
}

#[test]
fn a_crate_of_a_registry_is_built_without_its_warnings_and_a_patch_replaces_it() {
    let space = with_registry();
    let run = tenon(&space, &["run"]).ok().prints("42");
    assert!(!run.stderr.contains("never_used"), "{}", run.stderr);

    space.write("../patched/Cargo.toml", manifest("answer", ""));
    space.write("../patched/src/lib.rs", "pub const VALUE: u8 = 43; fn never_used() {}");
    let patch = "[dependencies]\nanswer = \"0.1\"\n[patch.crates-io]\nanswer = { path = \"../patched\" }";
    lock(space.write("Cargo.toml", manifest("app", patch)));
    tenon(&space, &["run"]).ok().prints("43").says("never_used");
}

#[test]
fn a_checksum_that_differs_is_refused() {
    let space = with_registry();
    bash(&space, "echo more >>../registry/answer-0.1.0.crate", &[]).ok();
    tenon(&space, &["build"]).exits(8).says("checksum");
}

#[test]
fn a_package_from_git_sees_its_whole_commit() {
    if !has("git") {
        return;
    }
    let space = program("", r#"fn main() { print!("{}", inner::TEXT) }"#);
    space.write("../upstream/text", "from git").write("../upstream/inner/Cargo.toml", manifest("inner", ""));
    space.write("../upstream/inner/src/lib.rs", r#"pub const TEXT: &str = include_str!("../../text");"#);
    bash(&space, "cd ../upstream && git init -q && git add . && git commit -qm one", &[]).ok();
    let dependency = format!("[dependencies]\ninner = {{ git = \"file://{}\" }}", space.outside("upstream").display());
    lock(space.write("Cargo.toml", manifest("app", &dependency)));
    tenon(&space, &["run"]).ok().prints("from git");
}

#[test]
fn symlinks_that_leave_a_package_are_followed_and_cargos_own_output_is_no_source() {
    let space = workspace([
        ("Cargo.toml", "[workspace]\nmembers = [\"app\"]\nresolver = \"2\""),
        ("app/Cargo.toml", &manifest("app", "")),
        ("app/src/main.rs", r#"fn main() { print!("{}{}", include_str!("file"), include_str!("folder/text")) }"#),
        ("shared/text", "one"),
    ]);
    for (target, link) in [("../../shared/text", "file"), ("../../shared", "folder"), ("..", "loop"), ("../no", "no")] {
        symlink(target, space.path("app/src").join(link)).unwrap();
    }
    tenon(&space, &["run"]).ok().prints("one\none\n");
    space.write("app/target/debug/junk", "");
    tenon(&space, &["build"]).ok().ran(0);
    space.write("shared/text", "two");
    tenon(&space, &["run"]).ok().prints("twotwo");
}

#[test]
fn a_vendored_crate_is_read_from_its_folder() {
    let space = with_registry();
    crate::support::Run::from(super::cargo_command(&space, &["vendor", "--respect-source-config"]).output().unwrap())
        .ok();
    std::fs::remove_dir_all(space.outside("registry")).unwrap();
    let sources = "[source.crates-io]\nreplace-with = \"own\"\n[source.own]\ndirectory = \"vendor\"";
    tenon(space.write(".cargo/config.toml", sources), &["run", "--offline"]).ok().prints("42");
}

#[test]
fn a_crate_of_a_registry_names_its_sources_as_under_cargo() {
    let space = with_registry_that_has("pub const VALUE: &str = file!();");
    let own_mapping = format!("--remap-path-prefix {}=/elsewhere", space.outside("home").display());
    for flags in ["", &own_mapping] {
        let [theirs, ours] =
            [super::cargo_command(&space, &["run"]), super::tenon_command(&space, &["run"])].map(|mut command| {
                crate::support::Run::from(command.env("RUSTFLAGS", flags).output().unwrap()).ok().stdout
            });
        assert!(ours.starts_with('/') && ours.starts_with("/elsewhere/") != flags.is_empty(), "{ours}");
        assert_eq!(ours, theirs);
    }
}
