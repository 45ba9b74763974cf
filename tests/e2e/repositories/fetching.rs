//! Setting up `repos.json` without a launcher.

use serde_json::json;

use super::archives::{TARGETS, content, tarball};
use super::server::serve;
use super::{commit, describe, line, user};
use crate::programs::{copy, has};
use crate::support::{Run, Space};
use crate::usage::file;

#[test]
fn rules_from_git_and_a_library_from_an_archive_build_online_and_then_offline() {
    let (Some(space), (url, site)) = (user().filter(|_| has("cc")), serve()) else { return };
    copy(&space, "rules", "../upstream/rules");
    let library =
        json!({"z": {"type": ["@", "cc", "CC", "library"], "name": ["z"], "pure C": ["yes"], "srcs": ["z.c"]}});
    let archive = tarball(&[("z-1/z.c", "int z(void) { return 7; }")]);
    site.lock().unwrap().files.insert("z.tgz".into(), archive.clone());
    let program = json!({"type": ["@", "cc", "CC", "binary"], "name": ["m"], "pure C": ["yes"], "srcs": ["m.c"], "private-deps": [["@", "z", "", "z"]]});
    space
        .write("m.c", "int z(void); int main(void) { return z(); }")
        .json("TARGETS", json!({"": program}))
        .json("TARGETS.z", library);
    let repositories = json!({
        "app": {"repository": {"type": "file", "path": "."}, "bindings": {"cc": "cc", "z": "z"}},
        "cc": {"repository": {"type": "git", "repository": format!("file://{}", space.outside("upstream").display()),
            "branch": "main", "commit": commit(&space, "upstream").0, "subdir": "rules"}},
        "z": {"repository": {"type": "archive", "fetch": format!("{url}/gone"), "mirrors": [format!("{url}/z.tgz")],
            "content": content(&space, &archive), "subdir": "z-1"}, "target_root": "app", "target_file_name": "TARGETS.z", "bindings": {"cc": "cc"}},
        "unreached": {"repository": {"type": "archive", "fetch": format!("{url}/unreached"), "content": "1".repeat(40)}},
    });
    space.json("etc/repos.json", json!({"repositories": repositories}));
    space.run(&["build", "--offline"]).exits(16).says("--offline").says("tenon fetch");
    space.run(&["run"]).exits(7).says("repository \"z\"");
    space.run(&["fetch", "--local-build-root", "../second", "-o", "../dist"]).ok();
    assert!(site.lock().unwrap().requests.iter().all(|request| !request.contains("unreached")));
    site.lock().unwrap().files.clear();
    space.run(&["run", "--offline", "--local-build-root", "../third", "--distdir", "../dist"]).exits(7);
    std::fs::remove_dir_all(space.outside("upstream")).unwrap();
    space.run(&["gc", "--max-size", "0"]).ok();
    space.run(&["run", "--offline"]).exits(7);
    space.run(&["run", "--offline", "--local-build-root", "../second"]).exits(7);
    space.run(&["cache", "export", "../file"]).ok();
    space.run(&["cache", "import", "../file", "--local-build-root", "../fourth"]).ok();
    space.run(&["run", "--offline", "--local-build-root", "../fourth"]).exits(7).ran(0);
    space.run(&["build", "--no-repos"]).exits(8).says("no binding for \"cc\"");
}

#[test]
fn a_download_that_is_wrong_or_breaks_off_leaves_nothing_behind() {
    let (Some(space), (url, site)) = (user(), serve()) else { return };
    let (right, wrong) =
        (tarball(&[("TARGETS", TARGETS), ("d/f", "right")]), tarball(&[("TARGETS", TARGETS), ("d/f", "wrong")]));
    let mut archive = json!({"type": "archive", "fetch": format!("{url}/a"), "content": content(&space, &right)});
    let offer = |bytes: &[u8], broken| {
        let mut site = site.lock().unwrap();
        (site.files, site.broken) = ([("a".to_owned(), bytes.to_vec())].into(), broken);
    };
    offer(&wrong, false);
    describe(&space, archive.clone())
        .run(&["build"])
        .exits(16)
        .says(&content(&space, &right))
        .says(&content(&space, &wrong));
    offer(&right, true);
    space.run(&["build"]).exits(16).says("repository \"dep\"");
    offer(&right, false);
    archive["sha256"] = json!("2".repeat(64));
    let actual = line(space.write("../a", &right), "sha256sum <../a | cut -c-64");
    describe(&space, archive.clone()).run(&["build"]).exits(8).says(&"2".repeat(64)).says(&actual);
    space.run(&["build", "--offline"]).exits(16);
    archive["sha256"] = json!(actual);
    describe(&space, archive).run(&["build", "-P", "d/f"]).ok().prints("right");
}

#[test]
fn the_proxy_variables_are_honoured() {
    let (Some(space), (origin, unasked), (proxy, site)) = (user(), serve(), serve()) else { return };
    let archive = tarball(&[("TARGETS", TARGETS), ("d/f", "proxied")]);
    site.lock().unwrap().files.insert("a".into(), archive.clone());
    describe(&space, json!({"type": "archive", "fetch": format!("{origin}/a"), "content": content(&space, &archive)}));
    let build = |direct| {
        Run::from(
            space.command(&["build", "-P", "d/f"]).env("http_proxy", &proxy).env("no_proxy", direct).output().unwrap(),
        )
    };
    build("127.0.0.1").exits(16).says("404");
    unasked.lock().unwrap().requests.clear();
    build("").ok().prints("proxied");
    assert!(unasked.lock().unwrap().requests.is_empty());
}

#[test]
fn a_missing_commit_names_the_repository_and_the_line() {
    let Some(space) = user() else { return };
    commit(space.write("../lib/f", ""), "lib");
    describe(
        &space,
        json!({"type": "git", "repository": space.outside("lib"), "branch": "main", "commit": "3".repeat(40)}),
    );
    let run = space.run(&["build"]).says("repository \"dep\"").says(&"3".repeat(40)).says("--> repos.json:");
    assert!(matches!(run.code, Some(8 | 16)));
}

#[test]
fn foreign_files_distdirs_and_commands_make_roots() {
    let Some(space) = user() else { return };
    let script = b"#!/bin/sh\necho foreign\n";
    space.write("../dist/tool", script).json("../made/TARGETS", json!({"": file("made", "by a command")}));
    let source = json!({"fetch": "file:///nowhere/tool", "content": content(&space, script)});
    let with = |more: serde_json::Value| {
        serde_json::Value::from_iter([&source, &more].into_iter().flat_map(|part| part.as_object().unwrap().clone()))
    };
    let copy = format!("mkdir deep; cp '{}' deep", space.outside("made/TARGETS").display());
    let repositories = json!({
        "all": {"repository": {"type": "file", "path": "."}},
        "foreign": {"repository": with(json!({"type": "foreign file", "name": "run", "executable": true})), "target_root": "all"},
        "archive": {"repository": with(json!({"type": "archive"}))},
        "distdir": {"repository": {"type": "distdir", "repositories": ["archive"]}, "target_root": "all"},
        "command": {"repository": {"type": "git tree", "id": commit(&space, "made").1, "cmd": ["sh", "-c", copy], "inherit env": ["PATH"]}},
    });
    space.json("repos.json", json!({"repositories": repositories}));
    space.run(&["run", "--main", "foreign", "run", "--distdir", "../dist"]).ok().prints("foreign\n");
    space
        .run(&["build", "--main", "distdir", "tool", "-p", "--distdir", "../dist"])
        .ok()
        .prints("#!/bin/sh\necho foreign\n");
    space.run(&["build", "--main", "command", "-p"]).ok().prints("by a command");
}

#[test]
fn a_repos_json_of_another_format_is_passed_over() {
    let space = Space::new();
    space.json("TARGETS", json!({"": file("o", "plain")}));
    space.json("repos.json", json!({"repositories": {"x": {"workspace_root": ["file", "/nowhere"]}}}));
    space.run(&["build", "-p"]).ok().prints("plain");
}
