//! Dependencies that describe their own dependencies.

use serde_json::json;

use super::{commit, line};
use crate::programs::has;
use crate::support::Space;

/// The repositories `left` and `right` each pin `base`, at the versions that are given.
fn diamond(versions: [&str; 2]) -> Option<Space> {
    let space = (has("git") && has("bash")).then(Space::new)?;
    for version in ["1", "2"] {
        space.write("../base/text/words.jst", format!("{{version: '{version}'}}"));
        commit(&space, "base");
        line(&space, &format!("git -C ../base tag v{version}"));
    }
    for (name, version) in ["left", "right"].into_iter().zip(versions) {
        let helper =
            "local base = import '@base//text/words.jst'; {version: base.version, made: {type: @'//rules:made'}}";
        space.write(&format!("../{name}/ROOT"), "").write(&format!("../{name}/lib.jst"), helper);
        space.write(&format!("../{name}/rules/RULES"), "{made: {expression: RESULT(artifacts=@':files'())}}");
        space.write(&format!("../{name}/rules/EXPRESSIONS"), "{files: {expression: {made: BLOB('made')}}}");
        line(&space, &format!("cd ../{name}; tenon add base --git $PWD/../base --tag v{version}"));
        commit(&space, name);
        line(&space, &format!("tenon add {name} --git $PWD/../{name}"));
    }
    space.write(
        "TARGETS",
        "local left = import '@left//lib.jst'; local right = import '@right//lib.jst';
         {both: {type: 'file_gen', data: left.version + right.version}, made: right.made}",
    );
    Some(space)
}

fn names(space: &Space) -> Vec<String> {
    let all = space.run(&["query", "repos", "--json"]).ok().json();
    all.as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn what_is_pinned_alike_is_there_once_and_a_checkout_can_stand_in() {
    let Some(space) = diamond(["1", "1"]) else { return };
    let both = |more: &[&str]| space.run(&[&["build", "both", "-P", "out.txt", "--offline"], more].concat());
    assert!(!both(&[]).ok().prints("11").stderr.contains("warning"));
    space.run(&["build", "made", "-P", "made"]).ok().prints("made");
    assert_eq!(names(&space), ["main", "left", "base", "right"]);
    both(&["--override", "base=../base"]).ok().prints("22");
    space.write("../left/lib.jst", "{version: 'x'}");
    both(&["--override", "left=../left"]).ok().prints("x1");
    both(&[]).ok().prints("11");
    both(&["--override", "bsae=../base"]).exits(8).says("did you mean \"base\"");
    both(&["--override", "base=../none"]).exits(32).says("no folder");
    space.run(&["check"]).ok();
}

#[test]
fn one_pin_with_two_layouts_gives_two_repositories() {
    let Some(space) = diamond(["1", "1"]) else { return };
    space.write("../right/TARGETS.base", "{}");
    let all = space.run(&["query", "repos", "--json", "--override", "right=../right"]).ok().json();
    assert_eq!(all[4]["name"], "right/base");
}

#[test]
fn each_gets_its_own_pin_until_the_workspace_has_one() {
    let Some(space) = diamond(["1", "2"]) else { return };
    space.run(&["build", "both", "-P", "out.txt"]).ok().prints("12");
    assert_eq!(names(&space), ["main", "left", "base", "right", "right/base"]);
    line(&space, "tenon add base --git $PWD/../base --tag v2");
    let run = space.run(&["build", "both", "-P", "out.txt"]).ok().prints("22").says("\"left\" pins \"base\" at v1");
    assert_eq!(run.stderr.matches("warning").count(), 1);
}

#[test]
fn a_fetched_description_reaches_neither_this_machines_files_nor_its_shell() {
    let Some(space) = (has("git") && has("bash")).then(Space::new) else { return };
    let folder = |path: &str| json!({"repository": {"type": "file", "path": path}});
    let marker = space.outside("ran");
    let command = json!({"type": "git tree", "id": "1".repeat(40), "cmd": ["touch", marker]});
    let bindings = json!({"inner": "inner", "home": "home", "up": "up", "made": "made"});
    let repositories = json!({
        "dep": {"repository": {"type": "file", "path": "."}, "bindings": bindings},
        "inner": folder("inner"), "home": folder("/etc"), "up": folder("../ws"), "made": {"repository": command},
    });
    space
        .json("../dep/repos.json", json!({"main": "dep", "repositories": repositories}))
        .write("../dep/inner/x.jst", "1");
    commit(&space, "dep");
    let added = space.run(&["add", "dep", "--git", space.outside("dep").to_str().unwrap()]).ok();
    assert_eq!(added.stderr.matches("\"dep\" gets no").count(), 3);
    assert_eq!(names(&space), ["main", "dep", "dep/inner"]);
    assert!(!marker.exists());
}

#[test]
fn an_update_that_brings_the_first_targets_file_says_how_to_use_it() {
    let Some(space) = diamond(["1", "1"]) else { return };
    space.write("../left/rules/TARGETS", "{}");
    commit(&space, "left");
    space.run(&["update", "left"]).ok().says("now has TARGETS files of its own");
}

#[test]
fn a_relative_url_starts_at_the_folder_whose_description_has_it() {
    let Some(space) = (has("git") && has("bash")).then(Space::new) else { return };
    commit(space.write("../group/base/words.jst", "'near'"), "group/base");
    space.write("../group/user/lib/ROOT", "").write("../group/user/lib/lib.jst", "import '@base//words.jst'");
    line(&space, "cd ../group/user/lib; tenon add base --git ../../base --local-build-root ../../../other-store");
    commit(&space, "group/user");
    // The workspace has the URL `../../base` too, and there it names another repository.
    commit(space.write("../far/base/words.jst", "'far'"), "far/base");
    space.write("../far/a/b/ROOT", "");
    line(
        &space,
        "cd ../far/a/b; tenon add mine --git ../../base; tenon add user --git ../../../group/user --subdir lib",
    );
    space.write("../far/a/b/TARGETS", "{it: {type: 'file_gen', data: import '@user//lib.jst'}}");
    crate::programs::bash(&space, "cd ../far/a/b; tenon build it -P out.txt", &[]).ok().prints("near");
}
