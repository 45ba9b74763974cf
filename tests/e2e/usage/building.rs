//! What runs, what is cached, and what is said about it.

use serde_json::json;

use super::{file, generic};
use crate::support::Space;

fn chain() -> Space {
    let space = Space::new();
    let strip = generic("stripped", json!(["source"]), "echo careful >&2; grep -v '^#' source >stripped");
    let count = generic("count", json!(["strip"]), "wc -l <stripped >count");
    space.write("source", "a\nb\n").json("TARGETS", json!({"": count, "strip": strip}));
    space
}

#[test]
fn an_edit_runs_only_what_it_reaches() {
    let space = chain();
    space.run(&["build", "-p"]).ok().prints("2\n").ran(2);
    space.run(&["build", "-p"]).ok().prints("2\n").ran(0).says("2 cache hits");
    space.write("source", "# a comment\na\nb\n").run(&["build", "-p"]).ok().prints("2\n").ran(1);
    space.write("source", "a\n").run(&["build", "-p"]).ok().prints("1\n").ran(2);
    space.write("source", "a\nb\n").run(&["build", "-p"]).ok().prints("2\n").ran(0);
}

#[test]
fn the_stored_graph_stands_until_a_description_changes() {
    let space = chain();
    let analyses =
        |args: &[&str]| space.run(&[&["build", "--log-limit", "4"], args].concat()).ok().stderr.contains("analysed");
    let requests: [&[&str]; 3] = [&[], &["strip"], &["-D", r#"{"X": 1}"#]];
    assert_eq!(requests.map(analyses), [true; 3]);
    assert_eq!(requests.map(analyses), [false; 3], "one request must not throw another's graph away");
    space.write("source", "c\n");
    assert!(!analyses(&[]));
    space.json("TARGETS", json!({"": file("new", "text")}));
    space.run(&["build", "-p"]).ok().prints("text");
}

#[test]
fn warnings_are_shown_again_on_a_cache_hit() {
    let space = chain();
    space.write("TARGETS", space.read("TARGETS").replacen("\"outs\"", "\"tyop\": 1, \"outs\"", 1));
    for ran in [2, 0, 0] {
        space.run(&["build"]).ok().prints("").says("careful").says("has no field \"tyop\"").ran(ran);
    }
}

#[test]
fn a_failure_shows_its_target_command_and_output_and_keep_going_does_the_rest() {
    let space = Space::new();
    let targets = json!({
        "a": generic("a", json!([]), "echo out; echo err >&2; exit 3"),
        "b": generic("b", json!([]), "echo b >b"),
        "c": generic("c", json!(["a"]), "echo c >c"),
    });
    space.json("TARGETS", targets);
    let failed = space.run(&["build", "-j1", "//..."]).exits(1).prints("").ran(1);
    let failed = failed.says("//:a (a) failed: it exited with code 3").says("command: sh -ec 'echo out;");
    // What comes before the error may be a notice about this machine's sandbox.
    let whole = failed.says("\nout\nerr\n").whole(&space);
    insta::assert_snapshot!(whole[whole.find("error: ").unwrap()..]);
    space.run(&["build", "-j1", "//...", "--keep-going"]).exits(1).ran(2);
    space.run(&["build", "b"]).ok().ran(0);
}

#[test]
fn a_tolerated_failure_exits_with_2_and_is_not_cached() {
    let space = Space::new();
    let action =
        json!({"type": "ACTION", "cmd": ["sh", "-c", "echo half >o; false"], "outs": ["o"], "may_fail": ["test"]});
    space.json("RULES", json!({"r": {"tainted": ["test"], "expression": {"type": "RESULT", "artifacts": action}}}));
    space.json("TARGETS", json!({"": {"type": "r"}}));
    for _ in 0..2 {
        space.run(&["install", "-o", "out"]).exits(2).says("FAILED").ran(1);
        assert_eq!(space.read("out/o"), "half\n");
    }
}

#[test]
fn the_store_keeps_to_its_own_folder_and_is_no_source() {
    let space = Space::new();
    let listing = generic("list", json!([["TREE", null, "d"]]), "find d | sort >list");
    space.write("d/f", "").json("TARGETS", json!({"": listing}));
    for ran in [1, 0] {
        space.run(&["build", "-p", "--local-build-root", "d"]).ok().prints("d\nd/f\n").ran(ran);
    }
    space.run(&["gc", "--all", "--local-build-root", "d"]).ok();
    assert!(space.path("d/f").exists());
    let cache = space.outside("xdg");
    assert!(space.command(&["build"]).env("XDG_CACHE_HOME", &cache).output().unwrap().status.success());
    assert_eq!(cache.join("tenon").read_dir().unwrap().count(), 1);
}

#[test]
fn any_execute_bit_makes_a_program() {
    let space = Space::new();
    space.json("TARGETS", json!({"": generic("o", json!([]), "touch o; chmod 654 o")}));
    assert_eq!(space.run(&["build", "--dump-artifacts", "-"]).ok().json()["o"]["file_type"], "x");
}

#[test]
fn a_runfile_inside_an_artifact_is_refused_before_anything_is_installed() {
    let space = Space::new();
    let at = |path| json!({"type": "singleton_map", "key": path, "value": {"type": "BLOB"}});
    space.json("RULES", json!({"r": {"expression": {"type": "RESULT", "artifacts": at("a"), "runfiles": at("a/b")}}}));
    let run = space.json("TARGETS", json!({"": {"type": "r"}})).run(&["install", "-o", "out"]);
    insta::assert_snapshot!(run.exits(8).says("conflict at \"a\"").whole(&space));
    assert!(!space.path("out").exists());
}

#[test]
fn an_output_folder_may_be_a_symlink_to_another() {
    let space = Space::new();
    let script = "rmdir t; mkdir real; echo x >real/f; ln -s real t";
    space.json("TARGETS", json!({"": {"type": "generic", "out_dirs": ["t"], "cmds": [script]}}));
    space.run(&["install", "-o", "out"]).ok();
    assert!(!space.path("out/t").is_symlink());
    assert_eq!(space.read("out/t/f"), "x\n");
}

#[test]
fn install_leaves_out_empty_folders_and_follows_paths_as_written() {
    let space = Space::new();
    let tree = json!({"type": "generic", "out_dirs": ["t"], "cmds": ["mkdir t/empty t/full; echo x >t/full/f"]});
    space.json("TARGETS", json!({"tree": tree, "detour": file("a/../n", "text"), "same": file("n", "other")}));
    space.run(&["install", ":tree", ":detour", "-o", "out"]).ok();
    assert_eq!((space.read("out/t/full/f"), space.read("out/a/../n")), ("x\n".into(), "text".into()));
    assert!(!space.path("out/t/empty").exists());
    space.run(&["install", ":detour", ":same", "-o", "out"]).exits(8).says("//:detour and //:same conflict at \"n\"");
}
