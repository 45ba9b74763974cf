//! The defaults of `GLOB` and `generic`, and the habits that people bring from other tools.

use serde_json::{Value, json};

use super::file;
use crate::support::Space;

fn staged(space: &Space, target: &str) -> Vec<String> {
    let stage = space.run(&["build", target, "--dump-artifacts", "-"]).ok().json();
    stage.as_object().unwrap().keys().cloned().collect()
}

fn glob(pattern: &str) -> Value {
    json!({"type": "install", "deps": [["GLOB", null, pattern]]})
}

#[test]
fn a_glob_with_folders_matches_below_its_module() {
    let space = Space::new();
    for name in [
        "a.c",
        "src/b.c",
        "src/b.h",
        "src/deep/c.c",
        "other/ROOT",
        "other/d.c",
        "tenon-out/e.c",
        "tenon-out/.tenon-record",
    ] {
        space.write(name, "");
    }
    space.json(
        "TARGETS",
        json!({"one": glob("src/*.c"), "any": glob("**/*.c"), "short": glob("src/**"), "up": glob("../*/x")}),
    );
    assert_eq!(staged(&space, "one"), ["src/b.c"]);
    assert_eq!(staged(&space, "any"), ["a.c", "src/b.c", "src/deep/c.c"]);
    space.write("src/deep/new.c", "");
    assert_eq!(staged(&space, "any"), ["a.c", "src/b.c", "src/deep/c.c", "src/deep/new.c"]);
    assert_eq!(staged(&space, "short"), ["src/b.c", "src/b.h", "src/deep/c.c", "src/deep/new.c"]);
    space.run(&["build", "up"]).exits(8).says("leads out of its module");
}

#[test]
fn generic_has_a_path_and_says_that_it_stopped_at_a_failure() {
    let space = Space::new();
    let script = |lines: Value| json!({"type": "generic", "outs": ["o"], "cmds": lines});
    let mut targets = json!({
        "early": script(json!(["false", ":>o"])),
        "goes on": script(json!(["false", ":>o"])),
        "single": script(json!(["false"])),
        "path": script(json!(["env >o"])),
    });
    targets["goes on"]["sh -c"] = json!(["sh", "-c"]);
    space.json("TARGETS", targets);
    space.run(&["build", "early"]).exits(1).says("stops at the first line").says(r#""sh -c": ["sh", "-c"]"#);
    space.run(&["build", "goes on"]).ok();
    assert!(!space.run(&["build", "single"]).exits(1).stderr.contains("stops"));
    assert!(space.run(&["build", "path", "-p"]).ok().stdout.contains("PATH=/usr/local/bin:/usr/bin:/bin\n"));
}

#[test]
fn a_rule_learns_where_sources_lie() {
    let space = Space::new();
    space.write(
        "RULES",
        "{tell: {target_fields: ['srcs'], expression:
           RESULT(artifacts={o: BLOB(DEP_PROVIDES(FIELD('srcs')[0], 'tenon source folder'))})}}",
    );
    let target = json!({"t": {"type": ["@", "top", "", "tell"], "srcs": ["f"]}});
    for module in ["app", "inner/lib"] {
        space.write(&format!("{module}/f"), "").json(&format!("{module}/TARGETS"), target.clone());
    }
    let repository =
        |path| json!({"repository": {"type": "file", "path": path}, "bindings": {"top": "main", "inner": "inner"}});
    space.json(
        "repos.json",
        json!({"main": "main", "repositories": {"main": repository("."), "inner": repository("inner")}}),
    );
    space.run(&["build", "-p", "//app:t"]).ok().prints("app/");
    space.run(&["build", "-p", "@inner//lib:t"]).ok().prints("inner/lib/");
}

#[test]
fn patterns_of_other_tools_work_and_their_names_get_a_hint() {
    let space = Space::new();
    space
        .json("a/TARGETS", json!({"x": file("x", ""), "y": file("y", "")}))
        .json("a/b/TARGETS", json!({"all": file("z", "")}));
    space.run(&["build", "./a/..."]).ok().says("Built //a:x").says("Built //a/b:all");
    assert!(!space.run(&["build", "//a:all"]).ok().says("Built //a:y").stderr.contains("//a/b"));
    space.run(&["build", "//a/b:all"]).ok().says("Built //a/b:all");
    space.json("TARGETS", json!({"r": {"type": "rust_binary"}, "l": {"type": "install", "deps": ["//a:x"]}}));
    space.run(&["build", "r"]).exits(8).says(r#"write ["@","rules","rust","binary"]"#);
    space.run(&["build", "l"]).exits(8).says(r#"write ["a","x"], or in Justlang @'//a:x'"#);
}
