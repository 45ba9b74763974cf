//! `add` and `update`, archives that are known by their SHA-256 alone, and submodules.

use serde_json::{Value, json};

use super::{commit, describe, line, user};
use crate::support::Space;

const TARGETS: &str = r#"{"": {"type": "install", "deps": ["text"]}}"#;

/// Commits `text` in the repository `dep` beside the workspace, and gives the commit.
fn publish(space: &Space, text: &str) -> String {
    commit(space.write("../dep/TARGETS", TARGETS).write("../dep/text", text), "dep").0
}

fn built(space: &Space, file: &str) -> String {
    space.run(&["build", "--offline", "-P", file]).ok().stdout
}

fn description(space: &Space) -> Value {
    serde_json::from_str(&space.read("repos.json")).unwrap()
}

#[test]
fn a_branch_or_a_tag_is_pinned_and_moved() {
    let Some(space) = user() else { return };
    let (first, url) = (publish(&space, "1"), space.outside("dep").display().to_string());
    line(&space, "git -C ../dep tag -am one v1");
    space.run(&["add", "dep", "--git", &url]).ok().says(&first[..12]);
    space.run(&["add", "another", "--git", &url, "--tag", "v1"]).ok();
    assert_eq!(description(&space)["repositories"]["another"]["repository"]["commit"], first);

    let second = publish(&space, "2");
    assert_eq!(built(&space, "text"), "1");
    let moved = format!("another: stays at v1 ({0})\ndep: main ({0}) -> main ({1})\n", &first[..12], &second[..12]);
    space.run(&["update"]).ok().prints(&moved);
    assert_eq!(built(&space, "text"), "2");
    space.run(&["update", "dep", "--tag", "v1"]).ok();
    assert_eq!(built(&space, "text"), "1");
}

#[test]
fn a_mistake_leaves_every_file_as_it_was() {
    let Some(space) = user() else { return };
    let url = space.outside("dep").display().to_string();
    publish(&space, "1");
    line(&space, "git -C ../dep tag v1.2");
    space.run(&["add", "dep", "--git", &url, "--tag", "v1.3"]).exits(8).says("no tag \"v1.3\"").says("v1.2");
    space.run(&["add", "dep", "--git", "/nowhere"]).exits(16).says("cannot read the git repository");
    space.run(&["add", "dep", "--git", &url, "--subdir", "gone"]).exits(8).says("no folder");
    space.run(&["add", "../dep", "--git", &url]).exits(32).says("cannot be the name");
    assert!(!space.path("repos.json").exists());

    let written = "{\"repositories\":\r\n  {\"m\": {\"repository\": {\"type\": \"file\", \"path\": \".\"}}}}\r\n";
    space.write("repos.json", written).run(&["add", "m", "--git", &url]).exits(32).says("is taken");
    space.run(&["update", "n"]).exits(32).says("no repository \"n\"");
    assert_eq!(space.read("repos.json"), written);
    // The new name sorts first, and must not become the main one.
    space.run(&["add", "dep", "--git", &url]).ok();
    assert_eq!((&description(&space)["main"], &*built(&space, "text")), (&json!("m"), "1"));
}

/// Packs a release without a TARGETS file, and gives its URL.
fn release(space: &Space, version: &str) -> String {
    space.write(&format!("../dep-{version}/text"), version);
    line(space, &format!("cd ..; tar -czf dep-{version}.tar.gz dep-{version}"));
    format!("file://{}", space.outside(&format!("dep-{version}.tar.gz")).display())
}

#[test]
fn an_archive_without_targets_gets_a_file_to_describe_them_in() {
    let Some(space) = user() else { return };
    space.json("TARGETS", json!({"": {"type": "install", "dirs": [[["@", "dep", "", "tree"], "dep"]]}}));
    space.run(&["add", "dep", "--archive", &release(&space, "1")]).ok().says("TARGETS.dep");
    assert_eq!(built(&space, "dep/text"), "1");
    space.run(&["update", "dep"]).exits(32).says("--archive");
    space.run(&["update", "dep", "--archive", &release(&space, "2")]).ok();
    assert_eq!(description(&space)["repositories"]["dep"]["repository"]["subdir"], "dep-2");
    assert_eq!(built(&space, "dep/text"), "2");
}

#[test]
fn an_archive_may_be_known_by_its_sha256_alone() {
    let Some(space) = user() else { return };
    space.write("../dep-1/TARGETS", TARGETS);
    let url = release(&space, "1");
    let root = |sum: &str| json!({"type": "archive", "fetch": url, "sha256": sum, "subdir": "dep-1"});
    let right = line(&space, "sha256sum ../dep-1.tar.gz | cut -c-64");
    describe(&space, root(&"0".repeat(64))).run(&["build"]).exits(16).says("sha256 differs").says(&right);
    assert_eq!(built(describe(&space, root(&right)), "text"), "1");
}

#[test]
fn submodules_are_fetched_on_request() {
    let Some(space) = user() else { return };
    commit(space.write("../inner/text", "inside"), "inner");
    publish(&space, "outside");
    space.write("../dep/TARGETS", TARGETS.replace("text", "sub/text"));
    line(&space, "cd ../dep; git -c protocol.file.allow=always submodule add -q ../inner sub; git commit -qam sub");
    let url = space.outside("dep").display().to_string();
    space.run(&["add", "dep", "--git", &url]).ok();
    space.run(&["build"]).exits(8).says("sub/text");
    line(&space, "rm repos.json");
    space.run(&["add", "dep", "--git", &url, "--submodules"]).ok();
    assert_eq!(built(&space, "sub/text"), "inside");
}

#[test]
fn several_additions_at_once_are_all_kept() {
    let Some(space) = user() else { return };
    let (url, names) = (release(&space, "1"), ["a", "b", "c", "d", "e", "f"]);
    std::thread::scope(|scope| {
        for name in names {
            let (space, url) = (&space, &url);
            scope.spawn(move || space.run(&["add", name, "--archive", url]).ok());
        }
    });
    assert_eq!(description(&space)["repositories"]["main"]["bindings"].as_object().unwrap().len(), names.len());
}

#[test]
fn a_tag_is_never_taken_for_a_branch_of_its_name() {
    let Some(space) = user() else { return };
    let (first, url) = (publish(&space, "1"), space.outside("dep").display().to_string());
    line(&space, "git -C ../dep tag v1");
    space.run(&["add", "dep", "--git", &url, "--tag", "v1"]).ok();
    publish(&space, "2");
    line(&space, "git -C ../dep branch v1");
    space.run(&["update"]).ok();
    let written = space.read("repos.json");
    space
        .write("repos.json", written.replace("refs/tags/", ""))
        .run(&["update"])
        .exits(8)
        .says("both a branch and a tag");
    line(&space, "git -C ../dep tag -d v1");
    space.write("repos.json", written).run(&["update"]).exits(8).says("no tag");
    assert_eq!(description(&space)["repositories"]["dep"]["repository"]["commit"], first);
}

#[test]
fn the_root_stays_the_same_folder_in_an_archive_of_another_shape() {
    for (old, subdir, new, expected) in [
        ("lib/f doc/g", "lib", "p-2/lib/f", Some("p-2/lib")),
        ("a/b/f doc/g", "./a/b/", "p-2/a/b/f p-2/b/f", Some("p-2/a/b")),
        ("p-1/lib/f", "p-1/lib", "lib/f doc/g", Some("lib")),
        ("p-1/lib/f", "p-1/lib", "lib/f", Some("lib")),
        ("p-1/f", "p-1", "f g", Some(".")),
        ("f g", ".", "p-2/f", Some("p-2")),
        ("lib/f", "lib", "p-2/lib/f", Some("p-2/lib")),
        ("p/f p/p/g", "p", "p-2/f p-2/p/g", Some("p-2")),
        ("lib/f doc/g", "lib", "p-2/doc/g", None),
    ] {
        let Some(space) = user() else { return };
        let pack = |name: &str, files: &str| {
            files.split(' ').for_each(|file| _ = space.write(&format!("../{name}/{file}"), name));
            line(&space, &format!("cd ../{name}; tar -czf ../{name}.tgz *"));
            format!("file://{}.tgz", space.outside(name).display())
        };
        space.run(&["add", "dep", "--archive", &pack("old", old), "--subdir", subdir]).ok();
        space.run(&["update", "dep", "--archive", &pack("new", new)]).exits(if expected.is_some() { 0 } else { 8 });
        let root = &description(&space)["repositories"]["dep"]["repository"];
        assert_eq!(root["subdir"], expected.unwrap_or(subdir), "from {old} to {new}");
    }
}

#[test]
fn the_password_in_a_url_is_used_and_not_written() {
    let Some(space) = user() else { return };
    let (url, site) = super::server::serve();
    for (subcommand, version) in [("add", "1"), ("update", "2")] {
        release(&space, version);
        let file = format!("dep-{version}.tar.gz");
        site.lock().unwrap().files.insert(file.clone(), std::fs::read(space.outside(&file)).unwrap());
        space.run(&[subcommand, "dep", "--archive", &format!("{url}/{file}").replace("://", "://ana:hush@")]).ok();
        assert!(site.lock().unwrap().authorizations.pop().unwrap().is_some());
        assert_eq!(description(&space)["repositories"]["dep"]["repository"]["fetch"], format!("{url}/{file}"));
    }
}
