//! Build scripts, those of crates from a registry above all.

use super::{PATH, cargo_command, lock, manifest, program, tenon, tenon_command, workspace};
use crate::programs::bash;
use crate::support::{Run, Space};

/// A program that prints `inner::word()`, and a vendored crate `inner` with this build `script` and `library`.
pub fn with_dependency(script: &str, library: &str) -> Space {
    let space = program("", r#"fn main() { print!("{}", inner::word()) }"#);
    space.write("vendor/inner/Cargo.toml", manifest("inner", "")).write("vendor/inner/build.rs", script);
    space.write("vendor/inner/src/lib.rs", library).write("vendor/inner/.cargo-checksum.json", r#"{"files": {}}"#);
    space.write(".cargo/config.toml", "source.crates-io.replace-with = 'here'\nsource.here.directory = 'vendor'");
    lock(space.write("Cargo.toml", manifest("app", "[dependencies]\ninner = '0.1'")));
    space
}

/// The same, where the script gives the word by this `expression`.
fn with_word(expression: &str) -> Space {
    let script = format!(r#"fn main() {{ println!("cargo:rustc-env=WORD={{}}", {expression}) }}"#);
    with_dependency(&script, r#"pub fn word() -> &'static str { env!("WORD") }"#)
}

fn run_with(space: &Space, name: &str, value: &str) -> Run {
    Run::from(tenon_command(space, &["run"]).env(name, value).output().unwrap()).ok()
}

#[test]
fn the_script_of_a_dependency_gets_a_variable_that_it_reads_without_saying_so() {
    let space = with_word(r#"std::env::var("FLAVOUR").unwrap_or("plain".into())"#);
    tenon(&space, &["run"]).ok().prints("plain");
    for flavour in ["sweet", "sour"] {
        run_with(&space, "FLAVOUR", flavour).prints(flavour);
    }
}

#[test]
fn the_script_of_a_dependency_finds_the_callers_programs() {
    let output = r#"std::process::Command::new("hostid").output().map_or(Vec::new(), |it| it.stdout)"#;
    let space = with_word(&format!(r#"String::from_utf8_lossy(&{output}).contains("mine")"#));
    let make = "mkdir -p ../tools/shims ../other; cd ../tools; echo 'echo mine' > ~/choice; \
        printf '#!/bin/sh\\n. ~/choice\\n' > shims/hostid; chmod +x shims/hostid";
    bash(&space, make, &[]).ok();
    let with_first = |folder: &str| run_with(&space, "PATH", &format!("{}:{}", space.outside(folder).display(), *PATH));
    tenon(&space, &["run"]).ok().prints("false");
    with_first("tools/shims").prints("true");
    with_first("other").prints("false");
}

#[test]
fn the_script_of_a_dependency_finds_a_program_whose_name_it_computes() {
    let output = r#"std::process::Command::new(["host", "id"].concat()).output().map_or(Vec::new(), |it| it.stdout)"#;
    let space = with_word(&format!(r#"String::from_utf8_lossy(&{output}).contains("mine")"#));
    bash(
        &space,
        "mkdir -p ../tools/bin; cd ../tools/bin; printf '#!/bin/sh\\necho mine\\n' > other; chmod +x other",
        &[],
    )
    .ok();
    let path = format!("{}:{}", space.outside("tools/bin").display(), *PATH);
    tenon(&space, &["run"]).ok().prints("false");
    run_with(&space, "PATH", &path).prints("false");
    bash(&space, "cd ../tools/bin; mv other hostid", &[]).ok();
    run_with(&space, "PATH", &path).prints("true");
    tenon(&space, &["run"]).ok().prints("false");
}

#[test]
fn a_variable_counts_if_a_module_of_the_script_names_it() {
    let script = r#"mod helper; fn main() {
        println!("cargo:rerun-if-env-changed=OTHER\ncargo:rustc-env=WORD={}", helper::word())
    }"#;
    let helper = r#"pub fn word() -> String { std::env::var("FLAVOUR").unwrap_or_default() }"#;
    let member = program("", r#"fn main() { print!(env!("WORD")) }"#);
    member.write("build.rs", script).write("helper.rs", helper);
    let dependency = with_dependency(script, r#"pub fn word() -> &'static str { env!("WORD") }"#);
    dependency.write("vendor/inner/helper.rs", helper);
    for (space, flavour) in [(&member, "sweet"), (&member, "sour"), (&dependency, "sweet")] {
        run_with(space, "FLAVOUR", flavour).prints(flavour);
    }
}

#[test]
fn a_script_runs_again_for_a_change_in_a_folder_that_it_names() {
    let space = program("", r#"fn main() { print!(env!("STAMP")) }"#);
    let script = r#"fn main() {
        println!("cargo:rerun-if-changed=data\ncargo:rustc-env=STAMP={:?}", std::time::UNIX_EPOCH.elapsed().unwrap())
    }"#;
    space.write("build.rs", script).write("data/inner/a", "1");
    let stamp_after = |path: &str| tenon(space.write(path, "2"), &["run"]).ok().stdout;
    let stamps = ["other", "another", "data/inner/a", "data/new"].map(stamp_after);
    assert_eq!([0, 1, 2].map(|at| stamps[at] == stamps[at + 1]), [true, false, false]);
}

#[test]
fn the_toolchain_stays_ahead_of_the_callers_programs_when_a_script_gets_those() {
    let output = r#"std::process::Command::new("rustdoc").arg("-V").output().unwrap().stdout"#;
    let space = with_word(&format!(r#"(std::env::var("FLAVOUR").is_ok() && {output}.starts_with(b"rustdoc"))"#));
    bash(&space, "mkdir ../proxies; ln -s /bin/false ../proxies/rustdoc", &[]).ok();
    let mut command = tenon_command(&space, &["run"]);
    command.env("FLAVOUR", "any").env("PATH", format!("{}:{}", space.outside("proxies").display(), *PATH));
    Run::from(command.output().unwrap()).ok().prints("true");
}

#[test]
fn the_words_of_a_folders_name_mean_nothing() {
    let space = workspace([
        ("Cargo.toml", "[workspace]\nmembers = ['my old lib']\nresolver = '2'"),
        ("my old lib/Cargo.toml", &manifest("a", "")),
        ("my old lib/build.rs", r#"fn main() { println!("cargo::rustc-cfg=a") }"#),
        ("my old lib/src/lib.rs", ""),
    ]);
    tenon(&space, &["build"]).ok();
}

#[test]
fn a_script_is_told_the_configured_number_of_jobs() {
    run_with(&with_word(r#"std::env::var("NUM_JOBS").unwrap()"#), "CARGO_BUILD_JOBS", "7").prints("7");
}

#[test]
fn a_dependency_finds_its_own_files_when_the_program_runs_by_itself() {
    let script = r#"fn main() { std::fs::write(std::env::var("OUT_DIR").unwrap() + "/made", "made ").unwrap() }"#;
    let library = r#"pub fn word() -> String {
        let paths = [concat!(env!("OUT_DIR"), "/made"), concat!(env!("CARGO_MANIFEST_DIR"), "/data")];
        paths.map(|path| std::fs::read_to_string(path).unwrap()).concat()
    }"#;
    let space = with_dependency(script, library);
    tenon(space.write("vendor/inner/data", "shipped"), &["build"]).ok();
    bash(&space, "tenon-out/app", &[]).ok().prints("made shipped");

    // The script of another crate calls it too.
    let script = r#"fn main() { assert_eq!(inner::word(), "made shipped") }"#;
    space.write("vendor/user/Cargo.toml", manifest("user", "[build-dependencies]\ninner = '0.1'"));
    space.write("vendor/user/build.rs", script).write("vendor/user/src/lib.rs", "");
    space.write("vendor/user/.cargo-checksum.json", r#"{"files": {}}"#);
    lock(space.write("Cargo.toml", manifest("app", "[dependencies]\ninner = '0.1'\nuser = '0.1'")));
    tenon(&space, &["build"]).ok();
}

#[test]
fn a_directive_that_cargo_refuses_is_refused() {
    let space = program("", "fn main() {}");
    for (more, directive, complaint) in [
        ("", "cargo:rustc-link-arg-bin=app=-s", None),
        ("", "cargo:rustc-link-arg-bin=other=-s", Some("that its package lacks")),
        ("", "cargo:rustc-link-arg-bin=app", Some("needs NAME=VALUE")),
        ("", "cargo:rustc-link-arg-tests=-s", Some("that its package lacks")),
        ("", "cargo::metadata=name", Some("needs NAME=VALUE")),
        ("", "cargo:rustc-flags=-l", Some("has no value")),
        ("rust-version = '1.70'", "cargo::rustc-cfg=a", Some("needs a rust-version of 1.77")),
    ] {
        space.write("Cargo.toml", manifest("app", more));
        space.write("build.rs", format!("fn main() {{ println!({directive:?}) }}"));
        let is_taken = cargo_command(&space, &["check"]).output().unwrap().status.success();
        assert_eq!(is_taken, complaint.is_none(), "{directive}");
        let run = tenon(&space, &["build"]);
        match complaint {
            Some(complaint) => run.exits(1).says(complaint),
            None => run.ok(),
        };
    }
}

#[test]
fn the_examples_of_a_member_without_tests_are_built_with_the_tests_of_another() {
    let space = workspace([
        ("Cargo.toml", "[workspace]\nmembers = ['a', 'b']\nresolver = '2'"),
        ("a/Cargo.toml", &manifest("a", "")),
        ("a/examples/broken.rs", "fn main() { let _: u8 = \"text\"; }"),
        ("b/Cargo.toml", &manifest("b", "[lib]\ndoctest = false")),
        ("b/src/lib.rs", "#[test] fn passes() {}"),
    ]);
    tenon(&space, &["test"]).exits(1).says("mismatched types");
    tenon(&space, &["test", "//b"]).ok();
}
