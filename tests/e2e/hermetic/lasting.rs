//! The folder that lasts from one run of an action to the next.

use serde_json::json;

use crate::lab::{action, and, traced};
use crate::support::Space;

/// A workspace whose one action prints the inputs of all its runs so far.
fn collector(name: &str) -> Space {
    let space = Space::new();
    let action = json!({
        "type": "generic", "deps": ["input", "unread"], "outs": ["out"],
        "cmds": ["cat input >>.lasting/all; cp .lasting/all out; ! grep -q fail input"],
        "execution properties": {"type": "'", "$1": {"lasting folder": name}},
    });
    space.json("TARGETS", json!({"it": action})).write("unread", "");
    space
}

#[test]
fn it_outlasts_builds_and_failures_but_not_a_collection() {
    let space = collector("one");
    let build = |input: &str| space.write("input", input).run(&["build", "-p"]);
    build("a").ok().prints("a");
    build("fail").exits(1);
    build("b").ok().prints("afailb");
    space.write("unread", "other");
    build("b").ok().ran(0);
    space.run(&["gc", "--all"]).ok();
    build("c").ok().prints("c");
}

#[test]
fn each_name_has_its_own() {
    let space = collector("one");
    space.write("input", "a").run(&["build", "-p"]).ok().prints("a");
    space.write("TARGETS", collector("two").read("TARGETS"));
    space.write("input", "b").run(&["build", "-p"]).ok().prints("b");
}

#[test]
fn a_symlink_that_an_earlier_run_left_in_it_is_followed() {
    traced(|lab| {
        let on_tree = |out: &str, after: &str, script: &str| {
            and(action(out, &[], script), "deps", json!([after, ["TREE", null, "d"]]))
        };
        let lasting = |target| and(target, "execution properties", json!({"lasting folder": "one"}));
        lab.write("first", "").write("d/f", "1\n").write("d/g", "").targets(json!({
            "links": lasting(on_tree("links", "first", "ln -sfn ../d .lasting/link")),
            "uses": lasting(on_tree("uses", "links", "cat .lasting/link/f; unlink .lasting/link/g")),
            "looks": on_tree("looks", "uses", "cat uses; echo d/*"),
        }));
        lab.run(&["build", "-j1", "-p", "looks"]).ok().prints("1\nd/f d/g\n");
        lab.write("d/f", "2\n").run(&["build", "-j1", "-p", "looks"]).ok().prints("2\nd/f d/g\n");
    });
}
