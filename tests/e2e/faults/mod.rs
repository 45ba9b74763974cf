//! Kills, damage, races and shortages: the next result is still the right one.

mod cap;
mod crashes;
mod damage;
mod disk;
mod edits;
mod random;
mod random_reads;
mod scale;

use std::fs;

use serde_json::json;

use crate::lab::{Lab, action, contents};

/// Binds `dep` to the folder of that name in the workspace's `dep.tar`.
pub fn archive_repository(lab: &Lab) {
    let archive = fs::read(lab.path("dep.tar")).unwrap();
    let content = gix_object::compute_hash(gix_hash::Kind::Sha1, gix_object::Kind::Blob, &archive).unwrap().to_string();
    let url = format!("file://{}", lab.place("ws/dep.tar"));
    let repositories = json!({
        "main": {"repository": {"type": "file", "path": "."}, "bindings": {"dep": "dep"}},
        "dep": {"repository": {"type": "archive", "fetch": url, "content": content, "subdir": "dep"}},
    });
    lab.json("repos.json", json!({"main": "main", "repositories": repositories}));
}

/// A target `all` that leaves every kind of object in the store.
fn project(lab: &Lab) {
    let make_tree =
        "mkdir t/sub; cat first >t/sub/leaf; echo run >t/run; chmod +x t/run; ln -s sub/leaf t/link; echo noted >&2";
    lab.write("source", "source\n").write("data/file", "file\n").targets(json!({
        "text": {"type": "file_gen", "name": "text", "data": "text\n"},
        "one": action("first", &["source", "text"], "cat source text"),
        "tree": {"type": "generic", "out_dirs": ["t"], "deps": ["one"], "cmds": [make_tree]},
        "two": action("last", &["tree"], "cat t/link t/run"),
        "all": {"type": "install", "dirs": [["two", "."], ["tree", "."], [["TREE", null, "data"], "."]]},
    }));
}

/// Installs that target afresh, and checks it against the workspace's `source`.
#[track_caller]
fn installs_rightly(lab: &Lab, folder: &str) -> crate::support::Run {
    let _ = fs::remove_dir_all(lab.outside(folder));
    let run = lab.run(&["install", "-o", &lab.place(folder), "all"]).ok().says("noted");
    assert_eq!(contents(&lab.outside(folder)), expected(&lab.read("source")));
    run
}

fn expected(source: &str) -> [String; 5] {
    let [last, leaf] = [format!("last: {source}text\nrun\n"), format!("t/sub/leaf: {source}text\n")];
    ["data/file: file\n", &last, "t/link -> sub/leaf", "t/run*: run\n", &leaf].map(String::from)
}
