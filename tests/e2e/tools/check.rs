use serde_json::json;

use super::project;
use crate::support::Space;

const RULES: &str = r#"{ "copy":
  { "target_fields": ["srcs"]
  , "imports": {"unused": "flags"}
  , "expression":
    { "type": "if"
    , "cond": true
    , "then": {"type": "RESULT", "artefacts": {"type": "empty_map"}}
    , "else": {"type": "RESULT", "provides": {"type": "emptymap"}}
    }
  }
}
"#;

fn places(space: &Space, args: &[&str]) -> Vec<String> {
    let json = space.run(&[&["check", "--json"], args].concat()).json();
    let place = |it: &serde_json::Value| {
        format!("{}:{}:{} {}", it["file"].as_str().unwrap(), it["line"], it["column"], it["code"].as_str().unwrap())
    };
    json["diagnostics"].as_array().unwrap().iter().map(place).collect()
}

fn faulty() -> Space {
    let space = project();
    space.write("rules/RULES", RULES).json("rules/EXPRESSIONS", json!({"flags": {"expression": []}}));
    space.write("use/TARGETS", "\u{feff}{ \"x\": {\"type\": [\"rules\", \"copy\"]}\r\n, \"y\": {\"type\": \"file_gen\", \"data\": \"\", \"data\": {\"type\": \"var\", \"name\": \"V\", \"default\": \"\"}}\r\n}");
    space
}

#[test]
fn findings_have_a_place_and_a_suggestion() {
    project().run(&["check"]).ok().prints("").says("Checked 2 files: 0 findings");
    let space = faulty();
    let rules = ["rules/RULES:3:17 unused-import", "rules/RULES:7:34 unknown-key", "rules/RULES:8:55 unknown-function"];
    let targets = ["use/TARGETS:2:41 duplicate-key", "use/TARGETS:2:73 unbound-variable"];
    assert_eq!(places(&space, &[]), [&rules[..], &targets].concat());
    assert_eq!(places(&space, &["//use:x"]), rules);
    assert_eq!(places(&space, &["//use:y", "//lib/..."]), targets);
    let text = space.run(&["check"]).exits(1).stdout;
    assert!(
        text.contains("did you mean \"artifacts\"?") && text.contains("add \"V\" to \"arguments_config\""),
        "{text}"
    );
    space.run(&["check", "//use:xx"]).exits(8).says("did you mean \"x\"?");
    space.run(&["check", "//rule/..."]).exits(8).says("did you mean \"rules\"?");
}

#[test]
fn a_file_that_cannot_be_read_is_one_finding() {
    let space = Space::new();
    space.write("RULES", "{\"a\": 1;}").json("TARGETS", json!({"x": {"type": "a"}, "y": {"type": "a"}}));
    assert_eq!(places(&space, &[]), ["RULES:1:8 syntax"]);
}

#[test]
fn a_build_warns_of_what_alters_its_result_in_the_main_repository_only() {
    let space = faulty();
    for _ in 0..2 {
        let run = space.run(&["build", "//use/..."]).ok().says("has no key \"artefacts\"").says("variable \"V\"");
        assert!(!run.stderr.contains("emptymap") && !run.stderr.contains("never called"), "{}", run.stderr);
    }
    let root = |path: &str| json!({"type": "file", "path": path});
    let repositories = json!({"m": {"repository": root("."), "bindings": {"o": "o"}}, "o": {"repository": root(".")}});
    space.json("repos.json", json!({"main": "m", "repositories": repositories}));
    assert!(!space.run(&["build", "@o//use:x"]).ok().stderr.contains("artefacts"));
}

#[test]
fn each_file_is_checked_in_the_repository_that_reads_it_and_nothing_is_fetched() {
    let space = Space::new();
    let archive = json!({"type": "archive", "content": "1".repeat(40), "fetch": "file:///nowhere.tar"});
    let own = json!({"repository": {"type": "file", "path": "."}, "bindings": {"far": "far"}});
    let inner = json!({"repository": {"type": "file", "path": "inner"}, "target_file_name": "TARGETS.inner"});
    space.json(
        "repos.json",
        json!({"main": "own", "repositories": {"own": own, "inner": inner, "far": {"repository": archive}}}),
    );
    space.json("TARGETS", json!({"t": {"type": ["@", "far", "", "rule"]}}));
    space.json("inner/r/RULES", json!({"rule": {"expression": {"type": "RESULT"}}}));
    space.write("inner/TARGETS.inner", r#"{"t": {"type": ["r", "rule"], "srcs": []}}"#);
    assert_eq!(places(&space, &[]), ["inner/TARGETS.inner:1:31 unknown-field"]);
    space.run(&["check"]).exits(1).says("Uses of \"far\" are not checked");
}

#[test]
fn the_projects_own_files_are_clean_and_formatted() {
    let (space, top) = (Space::new(), std::path::Path::new(env!("CARGO_MANIFEST_DIR")));
    for folder in ["", "rules", "templates/c", "templates/c++", "templates/rust"].map(|folder| top.join(folder)) {
        space.run(&["check", "-w", folder.to_str().unwrap()]).ok();
        space.run(&["fmt", "--check", folder.to_str().unwrap()]).ok();
    }
}

#[test]
fn a_missing_dependency_or_provider_fails_the_check() {
    let space = Space::new();
    space.write("TARGETS", "{a: {type: 'install', deps: ['absent']}}");
    let reader = "RESULT(provides={all: [DEP_PROVIDES(dep, 'never given') for dep in FIELD('deps')]})";
    space.write("RULES", format!("{{reader: {{target_fields: ['deps'], expression: {reader}}}}}"));
    let shown = space.run(&["check"]).exits(1).stdout;
    assert!(shown.contains("[unknown-target]") && shown.contains("[unknown-provider]"), "{shown}");
}
