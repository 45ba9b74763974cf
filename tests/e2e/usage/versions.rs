//! Workspace versions, and the habits that people bring from other tools.

use serde_json::{Value, json};

use super::file;
use crate::support::Space;

pub fn version_2() -> Space {
    let space = Space::new();
    space.json("tenon.json", json!({"version": 2}));
    space
}

fn staged(space: &Space, target: &str) -> Vec<String> {
    let stage = space.run(&["build", target, "--dump-artifacts", "-"]).ok().json();
    stage.as_object().unwrap().keys().cloned().collect()
}

fn glob(pattern: &str) -> Value {
    json!({"type": "install", "deps": [["GLOB", null, pattern]]})
}

#[test]
fn a_glob_with_folders_warns_in_version_1_and_matches_in_version_2() {
    let space = Space::new();
    for name in ["a.c", "src/b.c", "src/b.h", "src/deep/c.c", "other/ROOT", "other/d.c", "tenon-out/e.c"] {
        space.write(name, "");
    }
    space.json(
        "TARGETS",
        json!({"one": glob("src/*.c"), "any": glob("**/*.c"), "short": glob("src/**"), "up": glob("../*/x")}),
    );
    space.run(&["build", "one"]).ok().says(r#"warning: the GLOB "src/*.c" in TARGETS matches nothing"#);
    space.json("tenon.json", json!({"version": 2}));
    assert_eq!(staged(&space, "one"), ["src/b.c"]);
    assert_eq!(staged(&space, "any"), ["a.c", "src/b.c", "src/deep/c.c"]);
    space.write("src/deep/new.c", "");
    assert_eq!(staged(&space, "any"), ["a.c", "src/b.c", "src/deep/c.c", "src/deep/new.c"]);
    assert_eq!(staged(&space, "short"), ["src/b.c", "src/b.h", "src/deep/c.c", "src/deep/new.c"]);
    space.run(&["build", "up"]).exits(8).says("leads out of its module");
}

#[test]
fn generic_has_a_path_and_stops_at_a_failure_in_version_2() {
    let space = Space::new();
    let script = |lines: Value| json!({"type": "generic", "outs": ["o"], "cmds": lines});
    space.json("TARGETS", json!({"fails": script(json!(["false", ":>o"])), "path": script(json!(["env >o"]))}));
    space.run(&["build", "fails"]).ok();
    space.json("tenon.json", json!({"version": 2}));
    space.run(&["build", "fails"]).exits(1);
    assert!(space.run(&["build", "path", "-p"]).ok().stdout.contains("PATH=/usr/local/bin:/usr/bin:/bin\n"));
}

#[test]
fn a_rule_learns_the_version_of_its_targets_repository_and_where_sources_lie() {
    let space = version_2();
    space.write(
        "RULES",
        "{tell: {config_vars: ['TENON_WORKSPACE_VERSION'], target_fields: ['srcs'], expression:
           local folder = DEP_PROVIDES(FIELD('srcs')[0], 'tenon source folder');
           RESULT(artifacts={o: BLOB(jst.json_encode([$'TENON_WORKSPACE_VERSION', folder]))})}}",
    );
    let target = json!({"t": {"type": ["@", "top", "", "tell"], "srcs": ["f"]}});
    for module in ["app", "old/lib"] {
        space.write(&format!("{module}/f"), "").json(&format!("{module}/TARGETS"), target.clone());
    }
    let repository =
        |path| json!({"repository": {"type": "file", "path": path}, "bindings": {"top": "main", "old": "old"}});
    space.json(
        "repos.json",
        json!({"main": "main", "repositories": {"main": repository("."), "old": repository("old")}}),
    );
    space.run(&["build", "-p", "//app:t"]).ok().prints(r#"[2.0,"app/"]"#);
    let forced = r#"{"TENON_WORKSPACE_VERSION": 2}"#;
    space.run(&["build", "-p", "@old//lib:t", "-D", forced]).ok().prints(r#"[null,"old/lib/"]"#);
    space.json("old/tenon.json", json!({"version": 3})).run(&["build", "@old//lib:t"]).exits(8).says("1 or 2");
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
