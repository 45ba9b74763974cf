use serde_json::json;

use super::{cat, project};
use crate::support::{Run, Space};

fn query(space: &Space, words: &str) -> Run {
    space.run(&Vec::from_iter(["query"].into_iter().chain(words.split(' '))))
}

#[test]
fn each_question_is_answered_with_a_label_a_line() {
    let space = project();
    space.json(
        "all/TARGETS",
        json!({"glob": cat("g", json!([["GLOB", null, "*.h"]])), "tree": cat("t", json!([["TREE", null, "d"]]))}),
    );
    space.write("all/x.h", "").write("all/d/e/f", "");
    for (words, answer) in [
        ("targets", "//:app //:tool //all:glob //all:tree //lib:a //lib:b"),
        ("targets //lib/...", "//lib:a //lib:b"),
        ("deps //:app", "//lib:a //lib:b"),
        ("deps //:app --sources", "//lib:a //lib:a.c //lib:b //lib:b.c //lib:common.h"),
        ("deps //:app --sources --depth 1", "//lib:a //lib:b"),
        ("rdeps //lib:a", "//:app"),
        ("rdeps //lib:common.h", "//:app //lib:a //lib:b"),
        ("rdeps //lib:common.h --in //lib:b", "//lib:b"),
        ("path //:app //lib:b.c", "//:app //lib:b //lib:b.c"),
        ("owner lib/common.h", "//lib:a //lib:b"),
        ("owner lib/../lib/TARGETS", "//lib:a //lib:b"),
        ("owner all/x.h", "//all:glob"),
        ("owner all/d/e/f", "//all:tree"),
        ("rdeps //all:x.h", "//all:glob"),
    ] {
        query(&space, words).ok().prints(&(answer.replace(' ', "\n") + "\n"));
    }
    query(&space, "targets :app --long").ok().prints("//:app\tgeneric\tThe program. It uses both.\n");
    query(&space, "actions //lib:a").ok().prints("//lib:a #0 a.out: sh -ec 'cat /dev/null a.c common.h > a.out\\n'\n");
}

#[test]
fn answers_come_as_json_and_as_dot() {
    let space = project();
    assert_eq!(
        query(&space, "targets :app --json").json(),
        json!([{"label": "//:app", "rule": "generic", "doc": "The program.\nIt uses both."}])
    );
    assert_eq!(query(&space, "--json rdeps //lib:a").json()[0]["deps"], json!(["//lib:a"]));
    assert_eq!(query(&space, "actions //:app --format json").json()[0]["output"], json!(["app.out"]));
    space.json("q/TARGETS", json!({"a\"\\": {"type": "install", "deps": [["lib", "a"]]}}));
    let dot = r#"digraph tenon {
  rankdir=LR;
  node [shape=box];
  "//lib:a";
  "//q:a\"\\";
  "//q:a\"\\" -> "//lib:a";
}
"#;
    query(&space, "deps //q --format dot").ok().prints(dot);
}

#[test]
fn configs_names_the_transition_that_leads_to_each() {
    let space = Space::new();
    let leaf =
        json!({"type": "file_gen", "arguments_config": ["OS"], "data": {"type": "var", "name": "OS", "default": ""}});
    let ported = json!({"type": "configure", "target": "middle", "config": {"type": "'", "$1": {"OS": "bsd"}}});
    space.json("TARGETS", json!({"leaf": leaf, "middle": {"type": "install", "deps": ["leaf"]}, "ported": ported}));
    let via = json!([{"label": "//:ported", "transition": {"OS": "bsd"}}, {"label": "//:middle", "transition": {}}]);
    assert_eq!(
        query(&space, "configs :leaf --json").ok().json(),
        json!([{"label": "//:leaf", "config": {}, "via": []}, {"label": "//:leaf", "config": {"OS": "bsd"}, "via": via}])
    );
}

#[test]
fn what_is_unknown_or_incomplete_says_so() {
    let space = project();
    for words in ["deps //:ap", "rdeps //:ap", "targets //:ap", "path //:tool //:ap", "actions //:ap", "configs //:ap"]
    {
        query(&space, words).exits(8).says("did you mean \"app\"?").prints("");
    }
    query(&space, "deps //lbi:a").exits(8).says("did you mean \"lib\"?");
    query(&space, "owner lib/comon.h").exits(32).says("did you mean \"lib/common.h\"?");
    query(&space, "owner README").exits(1).says("no target names README");
    query(&space, "path //:tool //lib:a").exits(1).says("does not depend on");
    space.json("bad/TARGETS", json!({"bad": cat("bad", json!(["missing"]))}));
    query(&space, "rdeps //lib:a").exits(8).prints("//:app\n").says("bad/missing").says("leaves out");
}
