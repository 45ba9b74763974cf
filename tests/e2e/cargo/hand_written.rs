//! Hand-written Rust targets, which have Cargo's defaults and its contract with build scripts.

use serde_json::{Value, json};

use super::{manifest, tenon, workspace};
use crate::support::Space;

fn target(module: &str, rule: &str, name: &str, more: Value) -> Value {
    let root = format!("{name}.rs");
    let mut target =
        json!({"type": ["@", "rules", module, rule], "name": [name], "edition": ["2021"], "crate_root": [root]});
    target.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    target
}

#[test]
fn lints_and_overflow_checks_hold() {
    let space = Space::new();
    space.write("lint.rs", "#![forbid(unsafe_code)] fn main() { unsafe { std::hint::assert_unchecked(true) } }");
    space.write("wraps.rs", "#[test] fn wraps() { assert_eq!(std::hint::black_box(255u8) + 1, 0); }");
    let (lint, wraps) = (target("rust", "binary", "lint", json!({})), target("rust", "test", "wraps", json!({})));
    space.json("TARGETS", json!({"lint": lint, "wraps": wraps}));
    tenon(&space, &["build", "lint"]).exits(1).says("unsafe");
    tenon(&space, &["test", "wraps"]).exits(2).says("overflow");
    tenon(&space, &["test", "wraps", "-D", r#"{"TENON_RELEASE": true}"#]).ok();
}

#[test]
fn a_crate_has_its_own_flags_variables_and_names_and_may_take_its_whole_folder() {
    let space = Space::new();
    space.write("old.rs", "pub mod inner;").write("inner.rs", "pub const NUMBER: u8 = 7;");
    let main = r#"fn main() {
        print!("{} {} {} {}", new::inner::NUMBER, cfg!(flag), env!("TEXT"), env!("CARGO_PKG_VERSION_PRE"))
    }"#;
    let own = json!({
        "renamed_deps": ["old"],
        "renamed_as": ["new"],
        "rustc_flags": ["--cfg", "flag"],
        "env": ["TEXT=a b"],
        "version": ["1", "2", "3-rc", "1"],
    });
    let old = target("rust", "library", "old", json!({"srcs": [["TREE", null, "."]]}));
    space.write("main.rs", main).json("TARGETS", json!({"old": old, "main": target("rust", "binary", "main", own)}));
    tenon(&space, &["run", "main"]).ok().prints("7 true a b rc.1");

    let project = tenon(&space, &["rust-project", "-o", "-"]).ok().json();
    assert_eq!(project["crates"][0]["deps"], json!([{"name": "new", "crate": 1}]));
    assert_eq!(project["crates"][1]["root_module"], json!(space.path("old.rs")));
}

#[test]
fn a_build_script_reaches_the_final_link_and_the_scripts_of_its_users() {
    let space = Space::new();
    let makes_library = r#"fn main() {
        let script = "echo 'int five(void) { return 5; }' | cc -fPIC -xc -c - -o five.o && ar rcs $OUT_DIR/libfive.a five.o";
        assert!(std::process::Command::new("sh").args(["-c", script]).status().unwrap().success());
        println!(" cargo:rustc-link-search={} \ncargo:rustc-link-lib=five\ncargo:kind=odd", std::env::var("OUT_DIR").unwrap());
    }"#;
    space.write("makes.rs", makes_library).write("sys.rs", r#"extern "C" { pub fn five() -> i32; }"#);
    space.write(
        "asks.rs",
        r#"fn main() { println!("cargo:rustc-env=KIND={}", std::env::var("DEP_FIVE_KIND").unwrap()) }"#,
    );
    space.write("main.rs", r#"fn main() { print!("{} {}", unsafe { sys::five() }, env!("KIND")) }"#);
    space.json(
        "TARGETS",
        json!({
            "makes": target("cargo", "build_script", "makes", json!({"links": ["five"]})),
            "sys": target("rust", "library", "sys", json!({"build_script": ["makes"]})),
            "asks": target("cargo", "build_script", "asks", json!({"links_deps": ["makes"]})),
            "main": target("rust", "binary", "main", json!({"deps": ["sys"], "build_script": ["asks"]})),
        }),
    );
    tenon(&space, &["run", "main"]).ok().prints("5 odd");
}

#[test]
fn all_that_uses_a_library_links_under_a_profile_with_lto() {
    let library = |name: &str, rest: &str| (format!("{name}/Cargo.toml"), manifest(name, rest));
    let manifests = [
        library("seven", ""),
        library("eight", ""),
        library("shared", "[lib]\ncrate-type = ['rlib', 'cdylib']\n[dependencies]\neight.path = '../eight'"),
    ];
    let sources = [
        (
            "Cargo.toml",
            "[workspace]\nmembers = ['seven', 'eight', 'shared']\nresolver = '2'\n[profile.release]\nlto = true",
        ),
        (
            "seven/src/lib.rs",
            "/// ```\n/// assert_eq!(seven::get(), 7);\n/// ```\n#[inline(never)] pub fn get() -> u8 { 7 }",
        ),
        ("eight/src/lib.rs", "#[inline(never)] pub fn get() -> u8 { 8 }"),
        ("shared/src/lib.rs", "#[no_mangle] pub extern \"C\" fn get() -> u8 { eight::get() }"),
        ("own/main.rs", r#"fn main() { print!("{}", seven::get()) }"#),
        // GNU ld cannot make machine code of bitcode, as the linker that Rust brings along would.
        (
            ".cargo/config.toml",
            "build.rustflags = '-Clink-arg=-fuse-ld=bfd'\nbuild.rustdocflags = '-Clink-arg=-fuse-ld=bfd'",
        ),
    ];
    let space = workspace(manifests.iter().map(|(path, text)| (&**path, &**text)).chain(sources));
    let own = json!({"deps": [["seven", "seven"]], "rustc_flags": ["-Clink-arg=-fuse-ld=bfd"]});
    space.json("own/TARGETS", json!({"main": target("rust", "binary", "main", own)}));
    tenon(&space, &["build", "--release", "//shared"]).ok();
    tenon(&space, &["test", "--release", "//seven:seven-doctest"]).ok();
    tenon(&space, &["run", "--release", "//own:main"]).ok().prints("7");
}
