use serde_json::{Value, json};

use super::{bash, cat, project};
use crate::support::Space;

/// Builds, and gives each cause as its count and text.
fn causes(space: &Space, args: &[&str]) -> Vec<String> {
    space.run(&[&["build"], args].concat());
    let json = space.run(&["explain", "--json"]).ok().json();
    let line = |cause: &Value| format!("{} {}", cause["count"], cause["text"].as_str().unwrap());
    json["causes"].as_array().unwrap().iter().map(line).collect()
}

#[test]
fn an_edit_is_one_cause_however_far_it_reaches() {
    let space = project();
    space.run(&["explain"]).exits(16).says("run `tenon build` first");
    assert_eq!(causes(&space, &["app"]), ["3 first build"]);
    assert_eq!(causes(&space, &["app"]), [""; 0]);
    assert_eq!(causes(space.write("lib/common.h", "new"), &["app"]), ["3 lib/common.h changed"]);
    let text = "The last build ran 3 of 3 actions.\n\n3 actions: lib/common.h changed\n  //lib:a (a.out)\n  //lib:b (b.out)\n  //:app (app.out)\n";
    space.run(&["explain"]).ok().prints(text);
    space.write("lib/a.c", "1").write("lib/b.c", "2");
    assert_eq!(causes(&space, &["app"]), ["2 lib/a.c changed", "2 lib/b.c changed"]);

    space.json("lib/TARGETS", json!({"a": cat("a", json!(["a.c", "common.h", "b.c"])), "b": cat("b", json!(["b.c"]))}));
    assert_eq!(causes(&space, &["app"]), ["2 lib/b.c became an input", "2 lib/common.h is no longer an input"]);
    assert!(causes(&space, &["tool"])[0].starts_with("1 new since the recent builds"));
}

#[test]
fn a_file_in_a_tree_and_a_rules_string_are_causes() {
    let space = Space::new();
    let targets = |data: &str| {
        let pack = json!({"type": "generic", "deps": [["TREE", null, "d"], "text"], "outs": ["o"], "cmds": ["grep -r . d t.txt > o"]});
        json!({"pack": pack, "text": {"type": "file_gen", "name": "t.txt", "data": data}})
    };
    causes(space.json("TARGETS", targets("1")).write("d/e/f", "1"), &[]);
    assert_eq!(causes(space.write("d/e/f", "2").write("d/g", ""), &[]), ["1 d/e/f changed", "1 d/g became an input"]);
    assert_eq!(causes(space.json("TARGETS", targets("2")), &[]), ["1 the input t.txt changed"]);
}

#[test]
fn a_changed_variable_command_or_environment_shows_as_a_diff() {
    let space = Space::new();
    let targets = |flag: &str, lang: &str| {
        let level = json!({"type": "var", "name": "OPT", "default": "-O0"});
        let command = json!({"type": "join", "separator": " ", "$1": ["echo cc", level, flag, "> o"]});
        let env = json!({"type": "'", "$1": {"LANG": lang}});
        let object =
            json!({"type": "generic", "arguments_config": ["OPT"], "outs": ["o"], "cmds": [command], "env": env});
        json!({"app": cat("app", json!(["object"])), "object": object})
    };
    causes(space.json("TARGETS", targets("-g", "C")), &[]);
    assert_eq!(causes(&space, &["-D", r#"{"OPT": "-O2"}"#]), [r#"2 the variable OPT changed: null -> "-O2""#]);
    assert!(space.run(&["explain"]).stdout.contains("in commands: [--O0-] {+-O2+}"));
    assert_eq!(causes(space.json("TARGETS", targets("-s", "C")), &[]), ["2 the command changed: [--g-] {+-s+}"]);
    assert_eq!(
        causes(space.json("TARGETS", targets("-s", "de")), &[]),
        ["1 the environment changed: [-LANG=C-] {+LANG=de+}"]
    );
    assert!(causes(&space, &["-L", r#"["env"]"#])[0].ends_with(r#"settings changed, to -L '["env"]'"#));
}

#[test]
fn a_new_action_of_a_known_target_has_the_cause_that_brought_it() {
    let space = Space::new();
    let outs = json!([{"type": "var", "name": "NAME", "default": "o"}]);
    let named = json!({"type": "generic", "arguments_config": ["NAME"], "outs": outs, "cmds": ["touch o p"]});
    let library = json!({"type": ["@", "rules", "CC", "library"], "name": ["l"], "pure C": ["yes"], "srcs": [["GLOB", null, "*.c"]]});
    causes(space.json("TARGETS", json!({"named": named, "library": library})).write("a.c", ""), &["//..."]);
    assert_eq!(causes(space.write("b.c", ""), &["//..."]), ["2 b.c became an input"]);
    assert_eq!(causes(&space, &["//...", "-D", r#"{"NAME": "p"}"#]), [r#"1 the variable NAME changed: null -> "p""#]);
}

#[test]
fn the_host_eviction_and_failure_are_causes() {
    let space = Space::new();
    let tool = space.outside("tools/tool");
    bash(&space, "mkdir ../tools; printf '#!/bin/sh\\necho 1' > ../tools/tool; chmod +x ../tools/tool", &[]).ok();
    let made =
        json!({"type": "generic", "deps": ["in"], "outs": ["o"], "cmds": [format!("{} > o", tool.display()), "sh in"]});
    space.json("TARGETS", json!({"app": cat("app", json!(["made"])), "made": made})).write("in", "");
    let exposed = format!("--sandbox-expose={}", space.outside("tools").display());
    causes(&space, &[&exposed]);
    std::fs::write(&tool, "#!/bin/sh\necho 22").unwrap();
    let host = causes(&space, &[&exposed]);
    assert!(host.len() == 1 && host[0].starts_with(&format!("2 on the host, {}", tool.display())), "{host:?}");

    bash(&space, "rm -rf ~/.cache/tenon/*/blobs", &[]).ok();
    assert_eq!(causes(&space, &[&exposed]), ["2 evicted from the cache, or damaged there"]);

    assert_eq!(causes(space.write("in", "exit 1"), &[&exposed]), ["1 in changed"]);
    assert_eq!(causes(&space, &[&exposed]), ["1 failed last time, or could not be cached"]);
    assert_eq!(
        space.run(&["explain", "--json"]).json()["summary"],
        json!({"actions": 2, "ran": 1, "failed": 1, "cached": 0, "skipped": 1})
    );
}

#[test]
fn an_action_is_compared_with_its_own_last_run_whichever_request_made_it() {
    let space = Space::new();
    space.json("TARGETS", json!({"a": cat("a", json!(["a.txt"])), "b": cat("b", json!(["b.txt"]))}));
    causes(space.write("a.txt", "1").write("b.txt", "1"), &[":a"]);
    causes(&space, &[":b"]);
    assert_eq!(causes(space.write("a.txt", "2"), &[":a", ":b"]), ["1 a.txt changed"]);
    // The request for both has not seen this edit, but the action's last run has.
    causes(space.write("b.txt", "2"), &[":b"]);
    let both = json!({"a": cat("a", json!(["a.txt"])), "b": cat("b", json!(["b.txt"]))});
    assert_eq!(causes(space.json("TARGETS", both).write("a.txt", "3"), &[":a", ":b"]), ["1 a.txt changed"]);
}

#[test]
fn an_old_change_of_the_host_is_not_blamed_for_an_edit() {
    let space = Space::new();
    let tool = space.outside("tools/tool");
    bash(&space, "mkdir ../tools; printf '#!/bin/sh\\necho 1' > ../tools/tool; chmod +x ../tools/tool", &[]).ok();
    let command = format!("({}; cat in) > o", tool.display());
    space.json("TARGETS", json!({"made": {"type": "generic", "deps": ["in"], "outs": ["o"], "cmds": [command]}}));
    let exposed = format!("--sandbox-expose={}", space.outside("tools").display());
    causes(space.write("in", "old"), &[&exposed]);
    std::fs::write(&tool, "#!/bin/sh\necho 22").unwrap();
    causes(space.write("in", "new"), &[&exposed]);
    assert_eq!(causes(space.write("in", "old"), &[&exposed]), ["1 in changed"]);
}
