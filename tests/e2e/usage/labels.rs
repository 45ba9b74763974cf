//! Naming targets on the command line.

use serde_json::json;

use super::file;
use crate::programs::{bash, has};
use crate::support::{Run, Space};

fn modules() -> Space {
    let space = Space::new();
    space.json("TARGETS", json!({"top": file("top", "0")}));
    space.json("lib/TARGETS", json!({"b": file("b", "b"), "a": file("a", "a")}));
    space.json("lib/net/TARGETS", json!({"client": file("client", "c"), "two words": file("w", "w")}));
    space.write("lib/vendored/ROOT", "").json("lib/vendored/TARGETS", json!({"foreign": file("f", "f")}));
    space
}

fn built(run: Run) -> Vec<String> {
    run.ok().stderr.lines().filter_map(|line| Some(line.strip_prefix("Built ")?.to_owned())).collect()
}

#[test]
fn every_form_of_label() {
    let space = modules();
    let cases: [(&[&str], &[&str]); 6] = [
        (&[], &["//:top"]),
        (&["lib", "b"], &["//lib:b"]),
        (&["//lib"], &["//lib:a"]),
        (&["//lib/net:client", "top", ":top"], &["//lib/net:client", "//:top"]),
        (&["//lib/..."], &["//lib:a", "//lib:b", "//lib/net:client", "//lib/net:two words"]),
        (&["@rules//shell/test:runner"], &["@rules//shell/test:runner"]),
    ];
    for (words, labels) in cases {
        assert_eq!(built(space.run(&[&["build"], words].concat())), labels);
    }
    space.write("lib/docs/notes", "");
    let inside = space.command(&["build", "b"]).current_dir(space.path("lib/docs")).output().unwrap();
    assert_eq!(built(inside.into()), ["//lib:b"]);
    let refused = [
        space.run(&["build", "a", "b", "c"]).exits(32).says("labels"),
        space.run(&["build", "//lbi:a"]).exits(8).says("did you mean \"lib\"?"),
        space.run(&["build", "//lib/net:cleint"]).exits(8).says("did you mean \"client\"?"),
    ];
    insta::assert_snapshot!("wrong_labels", refused.map(|run| run.whole(&space)).join("\n"));
}

#[test]
fn a_pattern_sees_a_new_module() {
    let space = modules();
    assert_eq!(built(space.run(&["build", "//..."])).len(), 5);
    space.json("lib/net/new/TARGETS", json!({"n": file("n", "n")}));
    assert_eq!(built(space.run(&["build", "//..."])).len(), 6);
}

#[test]
fn completion_offers_subcommands_options_and_targets() {
    let space = modules();
    let complete = |words: &[&str]| space.run(&[&["complete", "--"], words].concat()).ok();
    complete(&["inst"]).prints("install\ninstall-cas\n");
    complete(&["build", "--keep"]).prints("--keep-going\n");
    complete(&["build", "--sandbox", "s"]).prints("strict\n");
    complete(&["build", "//li"]).prints("//lib/\n//lib:a\n//lib:b\n");
    complete(&["build", "t"]).prints("top\n");
    complete(&["install", "-o", ""]).prints("");
    if has("bash") {
        let script = r#"source <(tenon completions bash); COMP_LINE='tenon build //lib/net:t'; COMP_POINT=${#COMP_LINE}
            _tenon tenon t :; printf '%s\n' "${COMPREPLY[@]}""#;
        bash(&space, script, &[]).ok().prints("two\\ words\n");
    }
}
