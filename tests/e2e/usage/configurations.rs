//! `-D`, and the built-in configurations.

use serde_json::{Value, json};

use crate::support::Space;

/// Its one target is the JSON of the variables `ADD_CFLAGS` and `VALUE`.
fn space() -> Space {
    let (space, names) = (Space::new(), ["ADD_CFLAGS", "VALUE"]);
    let data = json!({"type": "json_encode", "$1": {"type": "env", "vars": names}});
    space.json("TARGETS", json!({"t": {"type": "file_gen", "arguments_config": names, "data": data}}));
    space
}

fn variables(space: &Space, options: &[&str]) -> Value {
    space.run(&[&["build", "-p"], options].concat()).ok().json()
}

#[test]
fn name_and_value() {
    let space = space();
    let cases = [
        ("a b", json!("a b")),
        ("OFF", json!(false)),
        ("2", json!(2.0)),
        ("1.10", json!("1.10")),
        ("[true]", json!([true])),
    ];
    for (written, value) in cases {
        assert_eq!(variables(&space, &["-D", &format!("VALUE={written}")])["VALUE"], value);
    }
    assert_eq!(variables(&space, &["-DADD_CFLAGS=-a -b", "-DADD_CFLAGS+=-c"])["ADD_CFLAGS"], json!(["-a", "-b", "-c"]));
    space.run(&["build", "-D", "VALUE"]).exits(32).says("VALUE=true");
    space.run(&["build", "-DVALUE=1", "-DVALUE+=x"]).exits(32).says("no list");
}

#[test]
fn a_variable_that_nothing_reads_gets_a_warning_unless_the_team_set_it() {
    let space = space();
    space.json("tenon.json", json!({"options": {"defines": {"TEAM": 1}}}));
    for _ in 0..2 {
        let run = space.run(&["build", "-DVALEU=1"]).ok().says("-D sets \"VALEU\"").says("did you mean \"VALUE\"?");
        assert_eq!(run.stderr.matches("warning").count(), 1, "{}", run.stderr);
    }
}

#[test]
fn added_flags_accumulate() {
    let space = space();
    let flags = |flag: &str| json!({"defines": {"ADD_CFLAGS": [flag]}});
    assert_eq!(variables(&space, &["-DADD_CFLAGS=-a", "-DADD_CFLAGS=-b"])["ADD_CFLAGS"], json!(["-a", "-b"]));
    space.json("tenon.json", json!({"options": flags("-Werror"), "configurations": {"asan": flags("-own")}}));
    assert_eq!(
        variables(&space, &["--use", "asan", "-DADD_CFLAGS=-x"])["ADD_CFLAGS"],
        json!(["-Werror", "-own", "-x"])
    );
    assert_eq!(variables(&space, &["-DADD_CFLAGS=null"])["ADD_CFLAGS"], Value::Null);
}

#[test]
fn the_built_in_configurations_combine_without_settings() {
    let space = space();
    let flags = variables(&space, &["--release", "--use", "asan", "--use", "ubsan"])["ADD_CFLAGS"].to_string();
    assert!(["-O2", "-fsanitize=address", "-fsanitize=undefined"].iter().all(|flag| flags.contains(flag)), "{flags}");
    space.run(&["build", "--use", "asan", "--use", "tsan"]).exits(32).says("cannot be combined");
}
