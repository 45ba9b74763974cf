//! An action runs again only for the inputs that it used.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::lab::{Lab, action, traced};

/// Defines `it`, which runs `script` on all `*.h` and the tree `d`.
fn project<'a>(lab: &'a Lab, script: &str) -> &'a Lab {
    let mut it = action("out", &[], script);
    it["deps"] = json!([["GLOB", null, "*.h"], ["TREE", null, "d"]]);
    lab.targets(json!({"it": it})).write("a.h", "a\n").write("b.h", "b\n").write("d/e/f", "f\n").write("d/g", "g\n")
}

#[test]
fn unread_inputs_can_change_come_and_go() {
    for mode in ["auto", "landlock", "plain"] {
        traced(|lab| {
            let lab = lab.with(&["--sandbox", mode]);
            project(&lab, "cat a.h d/e/f; test -d d; test -r b.h").print("it").ok().prints("a\nf\n").ran(1);
            let changes = [
                "echo x >b.h",
                "echo >c.h",
                "mv c.h other.h",
                "echo longer >d/g",
                "mkdir d/new; echo >d/new/x",
                "rm d/g",
            ];
            for change in changes {
                lab.shell(&format!("cd ws; {change}")).print("it").ok().prints("a\nf\n").ran(0);
            }
            lab.write("d/e/f", "2\n").print("it").ok().prints("a\n2\n").ran(1);
            lab.write("d/e/f", "f\n").write("b.h", "y\n").print("it").ok().prints("a\nf\n").ran(0);
            lab.shell("rm ws/a.h").print("it").exits(1).says("a.h");
        });
    }
}

#[test]
fn what_was_missed_or_listed_counts() {
    traced(|lab| {
        project(&lab, "cat c.h 2>/dev/null || cat a.h; echo d/*").print("it").ok().prints("a\nd/e d/g\n");
        lab.write("d/g", "other").write("d/e/h", "").print("it").ok().ran(0);
        lab.write("c.h", "c\n").print("it").ok().prints("c\nd/e d/g\n").ran(1);
        lab.write("d/h", "").print("it").ok().prints("c\nd/e d/g d/h\n").ran(1);
    });
}

#[test]
fn a_way_out_of_a_removed_folder_is_not_cached() {
    let ways = [
        "mkdir x; cd x; rmdir ../x; cat ../a.h",
        "mkdir -p x/y; cd x/y; rm -r /action/x; cat ../../a.h",
        "mkdir -p x/y; cd x/y; rm -r /action/x; : >/action/x; cat ../../a.h",
        "mkdir -p x/y; cd x/y; rm -r /action/x; ln -s d/e /action/x; cat ../../a.h",
        "mkdir x; exec 3<x; rmdir x; cat /dev/fd/3/../a.h",
    ];
    for way in ways {
        traced(|lab| {
            project(&lab, way).print("it").ok().prints("a\n").says("had been removed");
            lab.write("a.h", "2\n").print("it").ok().prints("2\n");
        });
    }
}

#[test]
fn a_way_out_of_a_folder_too_deep_to_name_is_not_cached() {
    let up = "../".repeat(21);
    // With the shorter last name, only the path outside the sandbox is too long.
    for last in [55, 200] {
        let names = format!("{} {}", format!("{} ", "x".repeat(200)).repeat(20), "x".repeat(last));
        let down = format!("for n in {names}; do mkdir $n; cd -P $n 2>/dev/null || :; done");
        traced(|lab| {
            for way in [format!("cat {up}a.h"), format!("cat /proc/self/cwd/{up}a.h")] {
                project(&lab, &format!("{down}; {way}")).print("it").ok().prints("a\n").says("too deep");
                lab.write("a.h", "2\n").print("it").ok().prints("2\n");
            }
            project(&lab, &format!("{down}; touch inside; cat /action/a.h")).print("it").ok().prints("a\n");
            lab.print("it").ok().ran(0);
        });
    }
}

#[test]
fn a_folder_s_size_and_link_count_do_not_tell_what_it_holds() {
    traced(|lab| {
        project(&lab, "stat -c '%s %h' d").print("it").ok().prints("4096 1\n");
        lab.shell("cd ws/d; mkdir $(seq 400); for d in $(seq 400); do : >$d/x; done").print("it").ok().ran(0);
        lab.run(&["build", "-p", "it", "--no-read-sets"]).ok().prints("4096 1\n").ran(1);
    });
}

#[test]
fn another_checkout_gets_the_hits_and_the_option_turns_them_off() {
    traced(|lab| {
        project(&lab, "cat a.h").print("it").ok().ran(1);
        lab.shell("cp -R ws other; echo other >other/b.h").run(&["build", "-w", "../other", "it"]).ok().ran(0);
        lab.write("b.h", "2").print("it").ok().ran(0);
        lab.run(&["build", "--no-read-sets", "it"]).ok().ran(1);
        lab.run(&["build", "--no-read-sets", "it"]).ok().ran(0);
        lab.write("b.h", "3").run(&["build", "--no-read-sets", "it"]).ok().ran(1);
    });
}

#[test]
fn many_actions_with_one_command_keep_their_own_results() {
    traced(|lab| {
        let field = |name| json!({"type": "FIELD", "name": name});
        let files = |name| json!({"type": "DEP_ARTIFACTS", "dep": {"type": "var", "name": name}});
        let only = |name| json!({"type": "[]", "index": 0, "list": {"type": "values", "$1": files(name)}});
        let main = json!({"type": "singleton_map", "key": "main", "value": only("src")});
        let headers = json!({"type": "foreach", "var": "h", "range": field("hdrs"), "body": files("h")});
        let inputs = json!({"type": "map_union", "$1": {"type": "++", "$1": [[main], headers]}});
        let run = json!({"type": "ACTION", "inputs": inputs, "cmd": ["cp", "main", "o"], "outs": ["o"]});
        let key = json!({"type": "join", "$1": {"type": "keys", "$1": files("src")}});
        let named = json!({"type": "singleton_map", "key": key, "value": {"type": "lookup", "key": "o", "map": run}});
        let all = json!({"type": "map_union", "$1": {"type": "foreach", "var": "src", "range": field("srcs"), "body": named}});
        let rule = json!({"target_fields": ["srcs", "hdrs"], "expression": {"type": "RESULT", "artifacts": all}});
        let sources = Value::from_iter((0..70).map(|number| format!("{number}.c")));
        lab.shell("cd ws; for n in $(seq 0 69); do echo $n >$n.c; done").json("RULES", json!({"each": rule}));
        lab.targets(json!({"it": {"type": "each", "srcs": sources, "hdrs": ["h"]}}));
        lab.write("h", "1").run(&["build"]).ok().ran(70);
        lab.write("h", "2").run(&["build"]).ok().ran(0);
    });
}

fn c_project(lab: &Lab) -> &Lab {
    let library = |name: &str, sources: Value, deps: Value| {
        json!({"type": ["@", "rules", "CC", "library"], "name": [name], "pure C": ["yes"], "srcs": sources,
               "hdrs": [format!("{name}.h")], "deps": deps})
    };
    lab.targets(json!({
        "used": library("used", json!([]), json!([])),
        "idle": library("idle", json!([]), json!([])),
        "lib": library("lib", json!(["one.c", "two.c"]), json!(["used", "idle"])),
    }));
    lab.write("used.h", "#define N 1\n").write("idle.h", "").write("lib.h", "");
    lab.write("one.c", "#include <stdio.h>\n#include \"used.h\"\nint one = N;\n").write("two.c", "int two;\n")
}

#[test]
fn a_header_edit_recompiles_only_its_readers_and_explain_says_so() {
    traced(|lab| {
        c_project(&lab).run(&["build", "lib"]).ok().ran(3);
        lab.write("used.h", "#define N 2\n").write("idle.h", "int x;").run(&["build", "lib"]).ok().ran(2);
        let explained = lab.run(&["explain", "--json"]).ok().json();
        assert_eq!(explained["summary"]["spared"], 1);
        let causes = Vec::from_iter(explained["causes"].as_array().unwrap().iter().map(|cause| &cause["text"]));
        assert_eq!(causes, ["used.h changed"]);
        assert!(lab.run(&["explain"]).stdout.contains("It spared 1 action"));
        let report = lab.run(&["report", "--json"]).ok().json();
        assert_eq!(report["actions"].as_array().unwrap().iter().filter(|it| it["spared"] == true).count(), 1);
    });
}

#[test]
fn queries_tell_what_was_read_and_what_was_not() {
    traced(|lab| {
        c_project(&lab).run(&["query", "reads", "lib"]).exits(16).says("build first");
        lab.run(&["build", "lib"]).ok();
        let actions = lab.run(&["query", "reads", "lib", "--json"]).ok().json();
        let sources =
            |at: usize| Vec::from_iter(actions[at]["reads"].as_array().unwrap().iter().map(|it| &it["source"]));
        assert_eq!(BTreeSet::from_iter(sources(0).iter().filter_map(|it| it.as_str())), ["one.c", "used.h"].into());
        assert_eq!(sources(1), ["two.c"]);
        lab.run(&["query", "unused"]).ok().prints("//:lib reads nothing of //:idle\n");
    });
}

#[test]
fn a_test_is_spared_for_data_that_it_does_not_read() {
    traced(|lab| {
        let test = json!({"type": ["@", "rules", "shell/test", "script"], "name": ["t"], "test": ["t.sh"], "deps": ["a", "b"]});
        lab.targets(json!({"t": test})).write("t.sh", "grep -q good a").write("a", "good").write("b", "1");
        lab.run(&["test", "t"]).ok();
        lab.write("b", "2").run(&["test", "t"]).ok().ran(0);
        lab.write("a", "bad").run(&["test", "t"]).exits(2);
    });
}
