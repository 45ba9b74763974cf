//! The kinds of root, and the target-level cache.

use serde_json::{Value, json};

use super::{commit, describe, line, user};
use crate::programs::{bash, has};
use crate::support::Space;
use crate::usage::{file, generic};

/// Writes `c.json`, in which `dep` has the root `root` and `others` stand beside it.
fn configure(space: &Space, root: Value, mut others: Value) -> &Space {
    others["main"] = json!({"bindings": {"dep": "dep"}});
    others["dep"] = json!({"workspace_root": root});
    space.json("c.json", json!({"main": "main", "repositories": others}))
}

fn git_root(space: &Space, name: &str) -> Value {
    json!(["git tree", commit(space, name).1, space.outside(name)])
}

#[test]
fn a_git_tree_is_read_loose_or_packed_without_a_checkout() {
    let Some(space) = user() else { return };
    space
        .write("../lib/d/f", "from git")
        .json("../lib/TARGETS", json!({"": generic("o", json!([["TREE", null, "d"]]), "cp d/f o")}));
    configure(&space, git_root(&space, "lib"), json!({}));
    for (script, root) in [("rm -r ../lib/d ../lib/TARGETS", "loose"), ("git -C ../lib gc -q --prune=now", "packed")] {
        line(&space, script);
        space.run(&["build", "-C", "c.json", "-p", "--local-build-root", root]).ok().prints("from git");
    }
    space.run(&["build", "-C", "c.json", "--main", "dep", "-p"]).ok().prints("from git");
    space.run(&["build", "-C", "c.json", "--main", "deep"]).exits(32).says("did you mean \"dep\"?");
    configure(&space, json!(["git tree", "1".repeat(40), space.outside("lib")]), json!({}));
    space.run(&["build", "-C", "c.json"]).exits(8).says("repository \"dep\"").says(&"1".repeat(40)).says("c.json:");
    space.json("c.json", json!({"repositories": {"main": {}}}));
    space.run(&["build", "-C", "c.json"]).exits(8).says("\"main\" has no binding for \"dep\"").says("--> TARGETS:");
}

#[test]
fn special_entries_can_be_ignored() {
    let Some(space) = user() else { return };
    space
        .write("../lib/d/f", "")
        .json("../lib/TARGETS", json!({"": generic("o", json!([["TREE", null, "d"]]), "echo d/* >o")}));
    line(&space, "ln -s f ../lib/d/near; ln -s /etc ../lib/d/far");
    let (tree, folder) = (commit(&space, "lib").1, space.outside("lib"));
    let build = |root| configure(&space, root, json!({})).run(&["build", "-C", "c.json", "-p"]);
    build(json!(["file", folder])).exits(8).says("d/far");
    build(json!(["git tree ignore-special", tree, folder])).ok().prints("d/f\n");
    build(json!(["file ignore-special", folder])).ok().prints("d/f d/near\n");
    line(&space, "ln -sfn f ../lib/d/far");
    build(json!(["file ignore-special", folder])).ok().prints("d/f d/far d/near\n");
}

#[test]
fn an_export_target_is_analysed_once_and_stands_only_while_its_tools_do() {
    let Some(space) = user() else { return };
    let tool = |text: &str| {
        line(&space, &format!("mkdir -p ../bin; printf '#!/bin/sh\\necho {text}' >../bin/tool; chmod +x ../bin/tool"))
    };
    let mut inner = generic("o", json!([]), "tool >o");
    inner["env"] = json!({"type": "'", "$1": {"PATH": format!("{}:/usr/bin:/bin", space.outside("bin").display())}});
    space.json("../lib/TARGETS", json!({"": {"type": "export", "target": "inner"}, "inner": inner}));
    configure(&space, git_root(&space, "lib"), json!({}));
    let sees_inner = |more: &[&str]| {
        space.run(&[&["analyse", "-C", "c.json", "--dump-targets", "-"], more].concat()).ok().stdout.contains("inner")
    };
    tool("old");
    space.run(&["build", "-C", "c.json", "--target-cache-write-strategy", "disable"]).ok();
    assert!(sees_inner(&[]));
    for _ in 0..3 {
        space.run(&["build", "-C", "c.json", "-p"]).ok().prints("old\n").ran(0);
        assert!(!sees_inner(&[]));
    }
    assert!(sees_inner(&["--sandbox=off"]));
    tool("new");
    space.run(&["build", "-C", "c.json", "-p"]).ok().prints("new\n").ran(1);
    line(&space, "rm -r ../home/.cache/tenon/*/blobs");
    space.run(&["build", "-C", "c.json", "-p"]).ok().prints("new\n");
}

#[test]
fn roots_can_be_computed_from_the_structure_of_others() {
    let Some(space) = user() else { return };
    let script = r#"printf '{"": {"type": "file_gen", "data": "%s %s"}}' "$(echo d/*)" "$(cat d/*)" >TARGETS"#;
    let generator =
        json!({"": {"type": "export", "target": "g"}, "g": generic("TARGETS", json!([["TREE", null, "d"]]), script)});
    space.write("../data/d/a", "text").json("../generator/TARGETS", generator).write("../generator/none", "");
    let others = json!({
        "data": {"workspace_root": git_root(&space, "data")},
        "base": {"workspace_root": ["tree structure", "data"], "target_root": git_root(&space, "generator")},
        "loose": {"workspace_root": ["file", space.outside("generator")]},
        "loop": {"workspace_root": ["computed", "dep", "", "", {}]},
    });
    let build = |repository: &str, target: &str| {
        configure(&space, json!(["computed", repository, "", target, {}]), others.clone())
            .run(&["build", "-C", "c.json", "-p"])
    };
    build("base", "").ok().prints("d/a ").ran(1);
    build("base", "").ok().prints("d/a ").ran(0);
    build("base", "g").exits(8).says("not an export target");
    build("loose", "").exits(8).says("not content-fixed");
    build("loop", "").exits(8).says("the cycle is \"dep\" -> \"loop\" -> \"dep\"");
}

#[test]
fn the_real_just_mr_can_launch_tenon() {
    let Some(peers) = std::env::var_os("TENON_PEERS") else {
        return crate::support::skip("TENON_PEERS is not set");
    };
    let Some(space) = user().filter(|_| has("bash")) else { return };
    space.json("../lib/TARGETS", json!({"": file("o", "launched")}));
    describe(
        &space,
        json!({"type": "git", "repository": space.outside("lib"), "branch": "main", "commit": commit(&space, "lib").0}),
    );
    let log = json!({"directory": {"root": "home", "path": "log"}, "--profile": "profile", "--dump-graph": "graph",
        "--dump-artifacts": "artifacts", "--dump-artifacts-to-build": "to build", "--dump-plain-graph": "plain"});
    space.json("../home/.just-mrrc", json!({"invocation log": log}));
    let launcher = r#""$PEERS/just-mr" --just tenon --local-build-root ~/root -L '["env"]' -f ~/messages --log-limit 4 --plain-log \
        --max-attempts 2 --compatible -D '{"A": 1}'"#;
    for subcommand in ["version", "describe", "analyse", "rebuild", "install -o out", "add-to-cas TARGETS", "gc"] {
        bash(&space, &format!("{launcher} {subcommand}"), &[("PEERS", peers.to_str().unwrap())]).ok();
    }
    assert_eq!(space.read("out/o"), "launched");
    assert!(line(&space, "cat ~/log/*/*/profile").contains("\"subcommand\": \"install\""));
}
