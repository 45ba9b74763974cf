use serde_json::json;

use super::{cat, piped, project};

#[test]
fn the_shell_is_in_the_sandbox_of_the_action_that_failed() {
    let space = project();
    let env = json!({"type": "'", "$1": {"MODE": "it's strict"}});
    let failing = json!({"type": "generic", "deps": ["b.c"], "outs": ["b.out"], "env": env, "cmds": ["echo \"$MODE\" > b.out", "exit 7"]});
    space.json("lib/TARGETS", json!({"a": cat("a", json!(["a.c"])), "b": failing}));
    let script = "ls; cat b.c; eval \"$TENON_COMMAND\"; echo $?; cat b.out; echo lost > b.c; exit 3";
    piped(&space, &["shell", "//:app"], script)
        .exits(3)
        .prints("b.c\nlib/b.c\n7\nit's strict\n")
        .says("sandbox of //lib:b (b.out)");
    assert_eq!(space.read("lib/b.c"), "lib/b.c\n");
    let action = space.run(&["shell", "//:app", "--json"]).ok().json();
    assert_eq!((&action["label"], &action["inputs"]), (&json!("//lib:b"), &json!(["b.c"])));
    assert_eq!(action["env"], json!({"MODE": "it's strict", "PATH": "/usr/local/bin:/usr/bin:/bin"}));
    space.run(&["shell", "//:app", "--action", "a.out", "--", "ls"]).ok().prints("a.c\n");
    space.run(&["shell", "//:app", "--action", "app.out"]).exits(1).says("needs has failed");
}

#[test]
fn an_action_is_chosen_by_output_position_or_id() {
    let space = project();
    let id =
        format!("%{}", &space.run(&["query", "actions", "//lib:b", "--json"]).json()[0]["id"].as_str().unwrap()[..12]);
    for (choice, inputs) in
        [(&[][..], "a.out\nb.out\n"), (&["--action", "#0"], "a.out\nb.out\n"), (&["--action", &id], "b.c\ncommon.h\n")]
    {
        space.run(&[&["shell", "//:app"], choice, &["--", "ls"]].concat()).ok().prints(inputs);
    }
    space.run(&["shell", "//:app", "--action", "ap.out"]).exits(8).says("did you mean \"a");
    space.run(&["shell", "//:tool.c"]).exits(8).says("needs no action");
}
