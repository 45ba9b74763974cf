//! What `build`, `run`, `test` and the other subcommands do in a Cargo workspace.

use serde_json::json;

use super::{full_workspace, lock, manifest, program, tenon, tenon_command, workspace};
use crate::lab::files;
use crate::programs::{bash, has};
use crate::support::Run;

#[test]
fn an_untouched_workspace_is_run_and_tested_and_a_second_checkout_runs_only_what_remembers_its_path() {
    let space = full_workspace();
    let sources =
        || Vec::from_iter(files(&space.path("")).into_iter().filter(|it| !it.starts_with(space.path("tenon-out"))));
    let before = sources();
    tenon(&space, &["run"]).ok().prints("(42, 42) false true false 6 my-app hello there\n");
    tenon(&space, &["test", "//..."]).ok().says("PASS //crates/shared:shared-doctest").says("5 passed");
    assert_eq!(sources(), before);

    bash(&space, "cp -r . ../second", &[]).ok();
    let second = Run::from(tenon_command(&space, &["test"]).current_dir(space.outside("second")).output().unwrap());
    // Of the package `app`, these are the run of its script, its library, its program, and its test with the compile.
    second.ok().ran(5).says("//crates/shared:shared-doctest (cached)").says("//crates/extra:extra-test (cached)");

    space.write("crates/extra/data.txt", "other\n");
    tenon(&space, &["test"]).exits(2).says("FAIL //crates/extra:extra-test").says("PASS //crates/app:plain (cached)");
}

#[test]
fn a_package_that_a_build_leaves_out_keeps_its_files_until_it_is_gone() {
    let space = workspace([
        ("Cargo.toml", "[workspace]\nmembers = [\"one\", \"two\"]\nresolver = \"2\""),
        ("one/Cargo.toml", &manifest("one", "")),
        ("one/src/main.rs", "fn main() {}"),
        ("two/Cargo.toml", &manifest("two", "")),
        ("two/src/main.rs", "fn main() {}"),
    ]);
    let kept = || ["one/one", "two/two"].map(|file| space.path("tenon-out").join(file).exists());
    tenon(&space, &["build", "//..."]).ok();
    tenon(&space, &["build", "//one"]).ok();
    assert_eq!(kept(), [true, true]);

    space.write("Cargo.toml", "[workspace]\nmembers = [\"one\"]\nresolver = \"2\"");
    std::fs::remove_dir_all(space.path("two")).unwrap();
    lock(&space);
    tenon(&space, &["build", "//one"]).ok();
    assert_eq!(kept(), [true, false]);
}

#[test]
fn a_changed_manifest_a_new_target_and_changed_flags_are_noticed() {
    let space = program("[features]\non = []", r#"fn main() { print!("{}", cfg!(any(feature = "on", flag))) }"#);
    tenon(&space, &["run"]).ok().prints("false");
    let flagged = tenon_command(&space, &["run"]).env("RUSTFLAGS", "--cfg flag").output().unwrap();
    Run::from(flagged).ok().prints("true");
    space.write("Cargo.toml", manifest("app", "[features]\non = []\ndefault = [\"on\"]"));
    tenon(&space, &["run"]).ok().prints("true");
    space.write("src/bin/other.rs", "fn main() {}");
    tenon(&space, &["run"]).exits(32).says("name one of //:app, //:other");
}

#[test]
fn hand_written_targets_use_crates_and_crates_get_c_libraries_and_generated_files() {
    let library = r#"extern "C" { pub fn seven() -> i32; } pub const MADE: &str = include_str!("made.txt");"#;
    let space = workspace([
        ("Cargo.toml", "[workspace]\nmembers = [\"core\"]\nresolver = \"2\""),
        ("core/Cargo.toml", &manifest("engine", "")),
        ("core/src/lib.rs", library),
        ("tools/seven.c", "int seven(void) { return 7; }"),
        ("tools/main.rs", r#"fn main() { print!("{} {}", unsafe { engine::seven() }, engine::MADE) }"#),
    ]);
    let grant = json!({"deps": ["//tools:seven"], "generated": {"src/made.txt": "//tools:made"}});
    space.json("tenon.json", json!({"cargo": {"engine": grant}}));
    space.json(
        "tools/TARGETS",
        json!({
            "seven": {"type": ["@", "rules", "CC", "library"], "name": ["seven"], "srcs": ["seven.c"], "pure C": ["y"]},
            "made": {"type": "file_gen", "name": "made", "data": "made"},
            "tool": {
                "type": ["@", "rules", "rust", "binary"],
                "name": ["tool"],
                "edition": ["2021"],
                "crate_root": ["main.rs"],
                "deps": [["core", "engine"]],
            },
        }),
    );
    tenon(&space, &["run", "//tools:tool"]).ok().prints("7 made");
    tenon(&space, &["test", "//core:engine-test"]).ok();
}

#[test]
fn affected_follows_the_dependencies_of_packages() {
    if !has("git") {
        return;
    }
    let space = full_workspace();
    bash(&space, "git init -q && git add . && git commit -qm one", &[]).ok();
    let affected = || tenon(&space, &["affected", "--since", "HEAD"]).ok();
    tenon(&space, &["build", "//..."]).ok();
    affected().prints("");
    space.write("crates/native-sys/native.c", "");
    let listed = affected().stdout;
    assert!(listed.contains("//crates/app:plain\n") && !listed.contains("//crates/shared"), "{listed}");
    space.write("crates/extra/Cargo.toml", manifest("extra", "[features]\nloud = []"));
    lock(&space);
    assert!(affected().says("crates/extra/Cargo.toml has changed").stdout.contains("//crates/shared:shared\n"));
}

#[test]
fn a_pattern_that_matches_hand_written_targets_takes_cargos_too() {
    let space = program("", "this does not compile");
    space.json("own/TARGETS", json!({"own": {"type": "file_gen", "name": "own", "data": ""}}));
    tenon(&space, &["build", "//..."]).exits(1).says("this does not compile");
}

#[test]
fn a_workspace_with_targets_of_its_own_takes_none_from_cargo_unless_it_asks() {
    let space = program("", "fn main() {}");
    space.write("ROOT", "").json("TARGETS", json!({"own": {"type": "install", "deps": [["@", "cargo", "", "app"]]}}));
    tenon(&space, &["analyse", "//:own"]).exits(8).says("has no binding for \"cargo\"");
    tenon(&space, &["run", "@cargo//:app"]).ok();
    space.json("tenon.json", json!({"cargo": {}}));
    tenon(&space, &["analyse", "//:own"]).ok();
}

#[test]
fn targets_that_are_written_out_build_without_cargo() {
    let space = full_workspace();
    tenon(&space, &["import", "cargo"]).ok();
    tenon(&space, &["import", "cargo"]).exits(32).says("overwrites nothing");
    std::fs::remove_file(space.path("Cargo.lock")).unwrap();
    tenon(&space, &["test", "//crates/app:plain", "//crates/extra:extra-test"]).ok().says("2 passed");
}

#[test]
fn an_incremental_result_is_never_taken_for_a_clean_one() {
    let main = |text: &str| format!("fn main() {{ println!(\"{text}\") }}\n");
    let space = program("", &main("one"));
    let has_its_files = || files(&space.path("tenon-out")).iter().any(|file| file.ends_with("dep-graph.bin"));
    Run::from(tenon_command(&space, &["run"]).env("CI", "true").output().unwrap()).ok().prints("one\n");
    tenon(&space, &["build"]).ok().ran(0);
    assert!(!has_its_files());
    space.write("src/main.rs", main("two"));
    tenon(&space, &["run"]).ok().prints("two\n");
    assert!(has_its_files());

    crate::programs::copy(&space, space.path(""), "../other");
    let elsewhere = |args: &[&str]| tenon_command(&space, args).current_dir(space.outside("other")).output().unwrap();
    Run::from(elsewhere(&["build"])).ok().ran(0);
    Run::from(elsewhere(&["build", "--no-incremental"])).ok().ran(1);
    space.write("src/main.rs", main("one"));
    tenon(&space, &["run"]).ok().prints("one\n").ran(0);
    tenon(&space, &["import", "cargo", "--incremental"]).exits(32).says("belongs to one checkout");
}

#[test]
fn every_type_of_library_is_built_under_cargos_name() {
    let types = "[lib]\ncrate-type = [\"rlib\", \"cdylib\", \"staticlib\"]";
    let space = workspace([
        ("Cargo.toml", "[workspace]\nmembers = [\"all\", \"shared\"]\nresolver = \"2\""),
        ("all/Cargo.toml", &manifest("all", types)),
        ("shared/Cargo.toml", &manifest("shared", "[lib]\ncrate-type = [\"dylib\"]")),
        ("all/src/lib.rs", ""),
        ("shared/src/lib.rs", ""),
    ]);
    tenon(&space, &["install", "//all:all", "//shared:shared", "-o", "../out"]).ok();
    for file in ["liball.rlib", "liball.so", "liball.a", "libshared.so"] {
        assert!(space.outside("out").join(file).is_file(), "{file}");
    }
}

#[test]
fn a_build_script_reaches_a_server_only_when_the_network_is_granted() {
    let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let space = program("", "fn main() {}");
    let address = server.local_addr().unwrap();
    space.write("build.rs", format!("fn main() {{ std::net::TcpStream::connect(\"{address}\").unwrap(); }}"));
    let refused = tenon(&space, &["build", "--sandbox=strict"]);
    if refused.stderr.contains("--sandbox") {
        return crate::support::skip("this machine has no namespaces");
    }
    refused.exits(1).says("\"network\": true");
    space.json("tenon.json", json!({"cargo": {"app": {"network": true}}}));
    tenon(&space, &["build"]).ok();
    tenon(&space, &["build"]).ok().ran(0);
}
