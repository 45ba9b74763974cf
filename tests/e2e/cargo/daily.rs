//! Checking, formatting, documenting and selecting, as a user of Cargo does all day.

use super::{full_workspace, manifest, program, tenon, tenon_command, workspace};
use crate::programs::has;
use crate::support::{Run, Space};

fn two_members() -> Space {
    workspace([
        ("Cargo.toml", "[workspace]\nmembers = [\"base\", \"top\"]\nresolver = \"2\""),
        ("base/Cargo.toml", &manifest("base", "")),
        ("base/src/lib.rs", "/// It gives one.\npub fn one() -> u8 {\n    1\n}"),
        ("top/Cargo.toml", &manifest("top", "[dependencies]\nbase = { path = \"../base\" }")),
        ("top/src/main.rs", "fn main() {\n    print!(\"{}\", base::one());\n}"),
        ("top/tests/whole.rs", "#[test]\nfn passes() {}"),
    ])
}

#[test]
fn check_finds_a_type_error_and_takes_tests_only_when_asked() {
    let space = two_members();
    tenon(&space, &["check"]).ok();
    tenon(&space, &["check"]).ok().says(" 0 actions run");
    space.write("top/tests/whole.rs", "const WRONG: u8 = \"\";");
    tenon(&space, &["check"]).ok();
    tenon(&space, &["check", "--all-targets"]).exits(1).says("mismatched types").says("top/tests/whole.rs:1:");
    space.write("top/src/main.rs", "fn main() { base::two() }");
    tenon(&space, &["check", "-p", "base"]).ok();
    let answer = tenon(&space, &["check", "--json"]).exits(1).json();
    assert_eq!(answer["valid"], false);
    assert!(answer["diagnostics"][0]["notes"][0].as_str().unwrap().contains("cannot find function `two`"), "{answer}");
    Space::new().run(&["check", "--clippy"]).exits(32).says("Cargo workspace");
}

#[test]
fn clippy_checks_every_target_and_its_flags_recompile_nothing() {
    if !has("clippy-driver") {
        return;
    }
    let space = program("", "fn main() {}");
    for file in ["build.rs", "benches/speed.rs", "examples/use.rs"] {
        space.write(file, "fn main() { return; }");
        tenon(&space, &["check", "--clippy"]).ok().says("unneeded `return`");
        tenon(&space, &["check", "--clippy", "--", "-D", "warnings"]).exits(1).says(&format!("{file}:1:"));
        space.write(file, "fn main() {}");
    }
    tenon(&space, &["build"]).ok();
    tenon(&space, &["check", "--clippy", "--", "-D", "warnings"]).ok();
    tenon(&space, &["build"]).ok().ran(0);
    tenon(&space, &["build", "@cargo//:clippy"]).ok();
}

#[test]
fn fmt_runs_rustfmt() {
    if !has("rustfmt") {
        return;
    }
    let space = two_members();
    tenon(&space, &["fmt", "--check"]).ok().prints("");
    space.write("base/src/lib.rs", "pub fn one()->u8{1}").write("top/src/main.rs", "fn main(){}");
    let mut below = tenon_command(&space, &["fmt", "--check"]);
    Run::from(below.current_dir(space.path("top")).output().unwrap())
        .exits(1)
        .prints("../base/src/lib.rs\nsrc/main.rs\n");
    tenon(&space, &["fmt", "top"]).ok().prints("top/src/main.rs\n");
    assert_eq!(
        [space.read("top/src/main.rs"), space.read("base/src/lib.rs")],
        ["fn main() {}\n", "pub fn one()->u8{1}"]
    );
    space.write("top/src/main.rs", "fn main( {}");
    tenon(&space, &["fmt"]).exits(8).says("unclosed delimiter");
}

#[test]
fn the_documentation_of_all_members_has_one_index() {
    let space = two_members();
    tenon(&space, &["install", "@cargo//:doc", "-o", "../out"]).ok();
    assert!(space.read("../out/doc/base/fn.one.html").contains("It gives one."));
    assert!(space.read("../out/doc/crates.js").contains(r#""base","top""#));
}

#[test]
fn a_plain_name_is_a_package_or_a_test_and_a_filter_has_to_match() {
    let space = two_members();
    tenon(&space, &["run", "-p", "top"]).ok().prints("1");
    for words in [&["whole"][..], &["top"], &["-p", "top"], &["--", "passes"]] {
        tenon(&space, &[&["test"], words].concat()).ok().says("PASS //top:whole");
    }
    assert!(!tenon(&space, &["test", "-p", "base"]).ok().stderr.contains("//top"));
    tenon(&space, &["test", "passes"]).exits(8).says("tenon test -- passes");
    tenon(&space, &["test", "--", "pazzes"]).exits(8).says("no case of any test matches");
    tenon(&space, &["build", "-p", "top"]).exits(32).says("--package top");
}

#[test]
fn a_crate_starts_while_the_code_of_its_dependency_is_being_made() {
    let space = full_workspace();
    tenon(&space, &["analyse", "--dump-plain-graph", "../graph.json"]).ok();
    let graph: serde_json::Value = serde_json::from_str(&space.read("../graph.json")).unwrap();
    let actions = graph["actions"].as_object().unwrap().values();
    let libraries = Vec::from_iter(actions.filter(|it| it["execution properties"]["early output"].is_string()));
    let inputs = Vec::from_iter(libraries.iter().flat_map(|it| it["input"].as_object().unwrap().keys()));
    assert!(inputs.iter().any(|path| path.ends_with(".rmeta")), "{inputs:?}");
    assert!(!inputs.iter().any(|path| path.ends_with(".rlib")), "{inputs:?}");
}

#[test]
fn all_targets_are_checked_with_the_profile_of_a_build_and_the_features_of_the_tests() {
    let rest = "[dependencies]\nbase.path = 'base'\n[dev-dependencies]\nbase = { path = 'base', features = ['more'] }\n\
        [profile.test]\ndebug-assertions = false";
    let space = workspace([
        ("Cargo.toml", &*manifest("top", rest)),
        ("src/lib.rs", "pub use base::more;"),
        ("base/Cargo.toml", &manifest("base", "[features]\nmore = []")),
        ("base/src/lib.rs", "#[cfg(feature = \"more\")] pub fn more() {}"),
    ]);
    tenon(&space, &["check"]).exits(1).says("unresolved import");
    tenon(&space, &["check", "--all-targets"]).ok();
    space.write("src/lib.rs", "#[cfg(all(test, debug_assertions))] const A: u8 = \"\";");
    tenon(&space, &["check", "--all-targets"]).exits(1).says("mismatched types");
}

#[test]
fn an_example_that_is_a_test_needs_no_main_and_a_workspace_needs_no_test() {
    let (rest, example) = ("[lib]\ntest = false\ndoctest = false\n", "[[example]]\nname = 'only'\ntest = true");
    let space = workspace([("Cargo.toml", &*manifest("app", rest)), ("src/lib.rs", "")]);
    assert!(!tenon(&space, &["test"]).ok().stderr.contains("PASS"));
    tenon(space.write("src/lib.rs", "wrong"), &["test"]).exits(1);
    space.write("src/lib.rs", "").write("examples/only.rs", "#[test] fn passes() {}");
    space.write("Cargo.toml", manifest("app", &format!("{rest}{example}")));
    tenon(&space, &["test"]).ok().says("PASS //:only");
}
