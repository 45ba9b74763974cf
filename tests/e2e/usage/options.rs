//! justbuild's options.

use serde_json::{Value, json};

use super::{file, generic};
use crate::programs::{bash, has};
use crate::support::Space;

fn read_json(space: &Space, path: &str) -> Value {
    serde_json::from_str(&space.read(path)).unwrap()
}

#[test]
fn the_profile_lists_cached_actions_on_a_no_op_and_errors_of_analysis() {
    let space = Space::new();
    space.json("TARGETS", json!({"t": generic("o", json!([]), "echo hello | tee o")}));
    space.run(&["analyse", "--dump-graph", "graph"]).ok();
    let id = read_json(&space, "graph")["actions"].as_object().unwrap().keys().next().unwrap().clone();
    for cached in [false, true, true] {
        space.run(&["build", "t", "--profile", "profile", "-D", r#"{"X": "y"}"#]).ok();
        let profile = read_json(&space, "profile");
        let head =
            ["subcommand", "subcommand args", "target", "configuration", "exit code"].map(|key| profile[key].clone());
        assert_eq!(json!(head), json!(["build", ["t"], ["@", "", "", "t"], {"X": "y"}, 0]));
        let action = &profile["actions"][&id];
        assert_eq!((&action["cached"], action["time"].is_null()), (&json!(cached), cached));
        assert_eq!(action["artifacts"]["o"], action["stdout"]);
        space.run(&["install-cas", action["stdout"].as_str().unwrap()]).ok().prints("hello\n");
    }
    space.run(&["build", "absent", "--profile", "profile"]).exits(8);
    assert!(read_json(&space, "profile")["analysis errors"][0].as_str().unwrap().contains("absent"));
}

#[test]
fn the_launcher_is_part_of_the_key() {
    let space = Space::new();
    space.json("TARGETS", json!({"": generic("o", json!([]), "echo \"[$K]\" >o")}));
    space.run(&["build", "-p"]).ok().prints("[]\n");
    space.run(&["build", "-p", "-L", r#"["env", "K=v"]"#]).ok().prints("[v]\n");
}

#[test]
fn an_actions_inputs_can_be_asked_for() {
    let space = Space::new();
    space.json("TARGETS", json!({"": generic("o", json!(["in"]), "false"), "in": file("d/in", "input")}));
    space.run(&["build", "--request-action-input", "-1", "-P", "d/in"]).ok().prints("input").ran(0);
    space.run(&["build"]).exits(1);
    space.run(&["build", "--request-action-input", "#1"]).exits(8).says("defines 1 action");
}

#[test]
fn logs_obey_their_limits() {
    let space = Space::new();
    space.json("TARGETS", json!({"": {"type": "file_gen", "stray": 1}}));
    assert_eq!(space.run(&["build", "--log-limit", "0"]).ok().stderr, "");
    let run = space.run(&["build", "-f", "log", "--restrict-stderr-log-limit", "1"]).ok().says("warning: ");
    assert!(!run.stderr.contains("Done") && space.read("log").contains("INFO: Done"));
    space.run(&["build", "-f", "log", "--log-append"]).ok();
    assert_eq!(space.read("log").matches("Done").count(), 2);
    space.run(&["build", "-f", "log"]).ok();
    assert_eq!(space.read("log").matches("Done").count(), 1);
}

#[test]
fn a_terminal_gets_a_status_line_and_colours_unless_they_are_declined() {
    if !has("script") || !has("bash") {
        return;
    }
    let space = Space::new();
    space.json("TARGETS", json!({"": generic("o", json!([]), "sleep 1; false")}));
    let shown =
        |command: &str| bash(&space, &format!("TERM=xterm script -qec '{command}' /dev/null"), &[]).exits(1).stdout;
    let (usual, plain) = (shown("tenon build"), shown("NO_COLOR=1 tenon build"));
    assert!(usual.contains("\x1b[K[0/1] 1 running: //: (o)") && usual.contains("\x1b[1;31merror"), "{usual:?}");
    assert!(plain.contains("1 running") && !plain.contains("\x1b[1;"), "{plain:?}");
    assert!(!shown("tenon build --plain-log").contains('\x1b') && !space.run(&["build"]).stderr.contains('\x1b'));
}

#[test]
fn roots_and_file_names_can_be_chosen() {
    let space = Space::new();
    let call = json!({"type": "CALL_EXPRESSION", "name": "e"});
    let blob = json!({"type": "singleton_map", "key": "o", "value": {"type": "BLOB", "data": "made"}});
    space
        .json("t/T", json!({"": {"type": "r"}}))
        .json("r/R", json!({"r": {"imports": {"e": "e"}, "expression": call}}));
    space.json("e/E", json!({"e": {"expression": {"type": "RESULT", "artifacts": blob}}}));
    let roots = "--target-root t --rule-root r --expression-root e";
    let line = format!("build -p {roots} --target-file-name T --rule-file-name R --expression-file-name E");
    space.run(&Vec::from_iter(line.split(' '))).ok().prints("made");
}

#[test]
fn absolute_arguments_need_no_working_folder() {
    if has("bash") {
        let space = Space::new();
        space.json("TARGETS", json!({"": generic("o", json!([]), "echo made >o")}));
        let script = r#"ws=$PWD; mkdir ../gone; cd ../gone; rmdir ../gone; tenon install -w "$ws" -o "$ws/out""#;
        bash(&space, script, &[]).ok();
        assert_eq!(space.read("out/o"), "made\n");
    }
}
