//! `tenon.json`.

use serde_json::json;

use crate::support::{Run, Space};

fn space() -> Space {
    let space = Space::new();
    let shown = json!({"type": "json_encode", "$1": {"type": "env", "vars": ["A", "B"]}});
    space.json("sub/TARGETS", json!({"": {"type": "file_gen", "arguments_config": ["A", "B"], "data": shown}}));
    space
}

#[test]
fn the_command_line_beats_named_configurations_which_beat_the_usual_options() {
    let space = space();
    let settings = json!({
        "options": {"defines": {"A": "usual", "B": "usual"}, "jobs": 1, "local-build-root": "cache", "junit": "x"},
        "commands": {"build": {"print-unique-artifact": true}},
        "configurations": {"debug": {"doc": "For debugging.", "defines": {"B": "debug"}}},
    });
    space.json("tenon.json", settings);
    let build = |args: &[&str]| {
        Run::from(space.command(&[&["build"], args].concat()).current_dir(space.path("sub")).output().unwrap())
    };
    build(&[]).ok().prints(r#"{"A":"usual","B":"usual"}"#);
    build(&["--use", "debug"]).ok().prints(r#"{"A":"usual","B":"debug"}"#);
    build(&["-D", r#"{"B": "mine"}"#, "--use", "debug", "-j2"]).ok().prints(r#"{"A":"usual","B":"mine"}"#);
    assert!(space.path("cache").is_dir() && !space.outside("home/.cache").exists());
    build(&["--no-settings", "-p"]).ok().prints(r#"{"A":null,"B":null}"#);
    build(&["--use", "debgu"]).exits(32).says("did you mean \"debug\"?");
    space.run(&["install", "//sub", "-o", "out"]).ok().prints("");
}

#[test]
fn mistakes_are_blamed_on_their_place() {
    let space = space();
    let cases = [
        (r#"{"options": {"jbos": 2}}"#, "tenon.json:1:14", "did you mean \"jobs\"?"),
        (r#"{"options": {"jobs": "many"}}"#, "tenon.json:1:22", "from 1 to"),
        (r#"{"options": {"keep-going": 1}}"#, "tenon.json:1:28", "true or false"),
        (r#"{"commands": {"gc": {"keep-going": true}}}"#, "tenon.json:1:22", "unknown option"),
        (r#"{"option": {}}"#, "tenon.json:1:2", "did you mean \"options\"?"),
        (r#"{"version": 3}"#, "tenon.json:1:13", "must be 2 or left out"),
    ];
    let messages = cases.map(|(text, place, cause)| {
        space.write("tenon.json", text).run(&["build", "//sub"]).exits(32).says(place).says(cause).whole(&space)
    });
    insta::assert_snapshot!(messages.join("\n"));
}
