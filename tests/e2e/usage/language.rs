//! The parts of the rule language that need a whole analysis.

use serde_json::{Value, json};

use super::{file, generic};
use crate::support::Space;

fn var(name: &str) -> Value {
    json!({"type": "var", "name": name})
}

/// The union of the artifacts of the field's targets in `transition`.
fn artifacts(field: &str, transition: Value) -> Value {
    let each = json!({"type": "DEP_ARTIFACTS", "dep": var("_"), "transition": {"type": "'", "$1": transition}});
    json!({"type": "map_union", "$1": {"type": "foreach", "range": {"type": "FIELD", "name": field}, "body": each}})
}

#[test]
fn transitions_and_the_effective_configuration() {
    let space = Space::new();
    let side =
        |name: &str| json!({"type": "to_subdir", "subdir": name, "$1": artifacts("deps", json!({"ARCH": name}))});
    let rule = json!({
        "target_fields": ["deps"],
        "config_transitions": {"deps": {"type": "'", "$1": [{"ARCH": "a"}, {"ARCH": "b"}]}},
        "expression": {"type": "RESULT", "artifacts": {"type": "map_union", "$1": [side("a"), side("b")]}},
    });
    let arch = json!({"type": "file_gen", "name": "arch", "arguments_config": ["ARCH", "OS"],
        "data": {"type": "join", "$1": [var("OS"), var("ARCH")]}});
    space.json("RULES", json!({"both": rule}));
    space.json(
        "TARGETS",
        json!({"": {"type": "both", "deps": ["arch", "plain"]}, "arch": arch, "plain": file("p", "")}),
    );
    let defines = r#"{"OS": "os-", "ARCH": "x", "UNUSED": 1}"#;
    space.run(&["build", "-D", defines, "-P", "b/arch"]).ok().prints("os-b");
    space.run(&["analyse", "-D", defines, "--dump-vars", "-"]).ok().prints("[\"OS\"]\n");
    let targets = &space.run(&["analyse", "-D", defines, "--dump-targets", "-"]).ok().json()["@"][""][""];
    assert_eq!(targets["arch"], json!([{"ARCH": "a", "OS": "os-"}, {"ARCH": "b", "OS": "os-"}]));
    assert_eq!(targets["plain"], json!([{}]));
}

#[test]
fn anonymous_targets_follow_the_rule_map() {
    let space = Space::new();
    let node = json!({"type": "ABSTRACT_NODE", "node_type": "text", "string_fields": {"type": "'", "$1": {"words": ["a", "b"]}}});
    let blob =
        json!({"type": "BLOB", "data": {"type": "join", "separator": "+", "$1": {"type": "FIELD", "name": "words"}}});
    let rules = json!({
        "source": {"expression": {"type": "RESULT", "provides": {"type": "singleton_map", "key": "nodes", "value": [node]}}},
        "render": {"string_fields": ["words"],
            "expression": {"type": "RESULT", "artifacts": {"type": "singleton_map", "key": "out", "value": blob}}},
        "user": {"target_fields": ["deps"],
            "anonymous": {"rendered": {"target": "deps", "provider": "nodes", "rule_map": {"text": "render"}}},
            "expression": {"type": "RESULT", "artifacts": artifacts("rendered", json!({}))}},
    });
    space.json("RULES", rules).json(
        "TARGETS",
        json!({"": {"type": "user", "deps": ["s"]}, "s": {"type": "source"},
        "lacking": {"type": "user", "deps": ["ROOT"]}}),
    );
    space.run(&["build", "-p"]).ok().prints("a+b");
    space.run(&["build", "lacking"]).exits(8).says("the provider \"nodes\" of //:ROOT must be a list of nodes");
    let dump = space.run(&["analyse", "--dump-anonymous", "-"]).ok().json();
    assert_eq!(
        dump["rule_maps"].as_object().unwrap().values().collect::<Vec<_>>(),
        [&json!({"text": ["@", "", "", "render"]})]
    );
}

#[test]
fn overlays_and_taint() {
    let space = Space::new();
    let layer = |text: &str| json!({"type": "generic", "out_dirs": ["d"], "cmds": [format!("echo {text} | tee d/both >d/{text}")]});
    let targets = json!({
        "low": layer("low"),
        "high": layer("high"),
        "over": {"type": "tree_overlay", "name": "t", "deps": ["low", "high"]},
        "apart": {"type": "disjoint_tree_overlay", "name": "t", "deps": ["low", "high"]},
        "secret": {"type": "file_gen", "tainted": ["test"]},
        "top": {"type": "install", "files": {".": "low", "beside": "high"}},
        "leak": {"type": "install", "deps": ["secret"]},
    });
    space.json("TARGETS", targets).run(&["install", "over", "-o", "out"]).ok();
    assert_eq!(["both", "low"].map(|name| space.read(&format!("out/t/d/{name}"))), ["high\n", "low\n"]);
    space.run(&["build", "apart"]).exits(1).says("conflict at \"d/both\"");
    space.run(&["build", "top"]).exits(8).says("\"beside\" lies inside the artifact at \".\"");
    space.run(&["build", "leak"]).exits(8).says("add \"test\" to its \"tainted\"");
}

#[test]
fn dumps_have_justbuilds_layout_and_order() {
    let space = Space::new();
    space.write("in", "").json("TARGETS", json!({"": generic("o", json!(["in"]), "true")}));
    let expected = r#"[
  {
    "command": ["sh","-ec","true\n"],
    "env": {
      "PATH": "/usr/local/bin:/usr/bin:/bin"
    },
    "input": {
      "in": {
        "data": {
          "path": "in",
          "repository": ""
        },
        "type": "LOCAL"
      }
    },
    "output": ["o"]
  }
]
[]
{
  "@": {
    "": {
      "": {
        "": [{}]
      }
    }
  }
}
"#;
    space.run(&["analyse", "--dump-targets", "-", "--dump-vars", "-", "--dump-actions", "-"]).ok().prints(expected);
    space.run(&["analyse", "--dump-graph", "graph", "--dump-plain-graph", "plain"]).ok().prints("");
    let graph: Value = serde_json::from_str(&space.read("graph")).unwrap();
    assert_eq!(space.read("graph"), format!("{graph:#}\n"));
    let action = graph["actions"].as_object().unwrap().values().next().unwrap();
    assert_eq!(action["origins"], json!([{"config": {}, "subtask": 0, "target": ["@", "", "", ""]}]));
    assert!(!space.read("plain").contains("origins"));
}
