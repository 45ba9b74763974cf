use std::cell::Cell;
use std::collections::BTreeMap;

use proptest::collection::vec;
use proptest::prelude::*;
use serde_json::{Value, json};

use super::{bash, cat, commit, has, project};
use crate::lab::{action, and};
use crate::support::{Run, Space};
use tenon_testing::property;

fn committed() -> Option<Space> {
    has("git").then(project).inspect(commit)
}

/// The affected labels, after which the change is committed.
fn affected(space: &Space, more: &[&str]) -> String {
    let run = space.run(&[&["affected", "--since", "HEAD"], more].concat()).ok();
    commit(space);
    run.stdout.trim_end().replace('\n', " ")
}

#[test]
fn a_target_counts_if_one_of_its_actions_sees_the_checkout() {
    let Some(space) = committed() else { return };
    let reader =
        and(action("out", &[], "cat $TENON_CHECKOUT/README"), "execution properties", json!({"checkout": "true"}));
    space.json("x/TARGETS", json!({"reads": reader, "uses": action("used", &["reads"], "cat out")}));
    commit(&space);
    let run = space.write("README", "more").run(&["affected", "--since", "HEAD"]).ok();
    run.prints("//x:reads\n//x:uses\n").says(r#"count as affected: an action has the execution property "checkout""#);
}

#[test]
fn edits_count_and_reformatting_does_not() {
    let Some(space) = committed() else { return };
    assert_eq!(affected(space.write("README", "more"), &[]), "");
    assert_eq!(affected(space.write("lib/a.c", "more"), &[]), "//:app //lib:a");
    assert_eq!(affected(space.write("lib/common.h", "more"), &["//lib/..."]), "//lib:a //lib:b");
    assert_ne!(space.run(&["fmt"]).ok().stdout, "");
    assert_eq!(affected(&space, &[]), "");
    bash(&space, "chmod +x tool.c", &[]).ok();
    assert_eq!(affected(&space, &[]), "//:tool");
    assert_eq!(
        affected(space.write("lib/TARGETS", space.read("lib/TARGETS").replace("> b.out", ">b.out")), &[]),
        "//:app //lib:b"
    );
    space.json("new/TARGETS", json!({"new": cat("new", json!([]))}));
    std::fs::remove_file(space.path("tool.c")).unwrap();
    let run = space.run(&["affected", "--since", "main", "--json"]).ok().says("no source file tool.c");
    assert_eq!(
        run.json()["affected"],
        json!([{"label": "//:tool", "reason": "broken"}, {"label": "//new:new", "reason": "new"}])
    );
    commit(&space);
    assert_eq!(affected(space.write("README", "the tool stays broken"), &[]), "");
    space.run(&["explain"]).exits(16);
}

#[test]
fn the_description_of_repositories_and_the_configuration_count_too() {
    let Some(space) = committed() else { return };
    let describe = |path: &str| {
        let other = json!({"repository": {"type": "file", "path": path, "pragma": {"to_git": true}}});
        let main = json!({"repository": {"type": "file", "path": "."}, "bindings": {"other": "other"}});
        space.json("repos.json", json!({"main": "main", "repositories": {"main": main, "other": other}}))
    };
    let text =
        json!({"type": "file_gen", "arguments_config": ["V"], "data": {"type": "var", "name": "V", "default": ""}});
    space.json("use/TARGETS", json!({"use": cat("use", json!([["@", "other", "", "f"]])), "text": text}));
    for version in ["v1", "v2"] {
        space.write(&format!("{version}/f"), version).write(&format!("{version}/TARGETS"), "{}");
    }
    commit(describe("v1").json("config.json", json!({"V": "1"})));
    assert_eq!(affected(&space, &[]), "");
    assert_eq!(affected(describe("v2"), &[]), "//use:use");
    commit(space.write("v2/f", "edited"));
    space.run(&["affected", "--since", "HEAD~1"]).ok().prints("//use:use\n");
    assert_eq!(affected(space.json("config.json", json!({"V": "2"})), &["-c", "config.json"]), "//use:text");
    assert_eq!(
        affected(space.json("tenon.json", json!({"options": {"defines": {"V": "3"}}})), &["//use/..."]),
        "//use:text //use:use"
    );
}

#[test]
fn the_workspace_may_lie_below_the_top_and_a_root_in_a_submodule() {
    let Some(space) = has("git").then(project) else { return };
    let root = |path: &str| json!({"repository": {"type": "file", "path": path}, "bindings": {"sub": "sub"}});
    space.json("repos.json", json!({"main": "main", "repositories": {"main": root("."), "sub": root("../sub")}}));
    space.json("use/TARGETS", json!({"use": cat("use", json!([["@", "sub", "", "f"]]))}));
    space.write("../sub/f", "1").write("../sub/TARGETS", "{}");
    bash(
        &space,
        "for top in ../sub ..; do (cd $top; git init -q; git add ws sub . || git add .; git commit -qm Start); done",
        &[],
    )
    .ok();
    let affected = |answer| space.run(&["affected", "--since", "HEAD"]).ok().prints(answer);
    affected("");
    space.write("tool.c", "2").write("../sub/f", "2");
    affected("//:tool\n//use:use\n");
}

#[test]
fn build_and_test_take_only_what_is_affected() {
    let Some(space) = committed() else { return };
    let test = |name: &str| json!({"type": ["@", "rules", "shell/test", "script"], "name": [name], "test": [format!("{name}.sh")]});
    let suite = json!({"type": ["@", "rules", "test", "suite"], "deps": ["one", "two"]});
    commit(
        space
            .json("t/TARGETS", json!({"one": test("one"), "two": test("two"), "all": suite}))
            .write("t/one.sh", "")
            .write("t/two.sh", "false"),
    );
    space.run(&["build", "--since", "HEAD"]).ok().says("0 targets affected").ran(0);
    space.write("tool.c", "more").run(&["build", "--since", "HEAD"]).ok().says("Built //:tool").ran(1);
    space.run(&["test", "--since", "HEAD"]).ok().says("0 tests");
    space.write("t/one.sh", "true").run(&["test", "--since", "HEAD"]).ok().says("PASS //t:one").ran(1);
    space.run(&["test", "//t:all", "--since", "HEAD", "--runs", "2"]).ok().says("1 test: 1 passed");
}

#[test]
fn an_unknown_revision_or_label_gets_a_suggestion() {
    let Some(space) = committed() else { return };
    space
        .run(&["affected", "--since", "mian"])
        .exits(32)
        .says("there is no revision \"mian\"")
        .says("did you mean \"main\"?");
    space.run(&["affected", "--since=--all"]).exits(32).says("there is no revision");
    space.run(&["affected", "--since", "HEAD", "//:ap"]).exits(8).says("did you mean \"app\"?");
    bash(&project(), "tenon affected --since HEAD", &[]).exits(32).says("needs a workspace in a git checkout");
}

fn since_head(space: &Space, more: &[&str]) -> Run {
    space.run(&[&["affected", "--since", "HEAD"], more].concat()).ok()
}

#[track_caller]
fn sh(space: &Space, script: &str) {
    bash(space, &format!("set -e; {script}"), &[]).ok();
}

/// Has the main repository bind `other` to the root that `repository` describes.
fn bind_other(space: &Space, repository: Value) {
    let main = json!({"repository": {"type": "file", "path": "."}, "bindings": {"other": "other"}});
    space.json(
        "repos.json",
        json!({"main": "main", "repositories": {"main": main, "other": {"repository": repository}}}),
    );
    space.json("use/TARGETS", json!({"use": cat("use", json!([["@", "other", "", "f"]]))}));
}

#[test]
fn symlinks_are_followed_as_they_were() {
    let Some(space) = committed() else { return };
    sh(&space, "for v in 1 2; do mkdir -p v$v/inner v$v/full empty; echo $v >v$v/f; echo {} >v$v/TARGETS; done");
    sh(&space, "touch v1/inner/x v2/inner/x v1/full/x empty/keep; ln -s v1 current; ln -s v1/full data");
    sh(&space, "mv lib/TARGETS shared.json; ln -s \"$PWD/shared.json\" lib/TARGETS");
    bind_other(&space, json!({"type": "file", "path": "current"}));
    space.json("tree/TARGETS", json!({"tree": {"type": "install", "deps": [["TREE", null, "link"]]}}));
    sh(&space, "ln -s ../data tree/link");
    commit(&space);
    assert_eq!(since_head(&space, &[]).prints("").stderr, "");

    sh(&space, "ln -sfn v2 current");
    assert_eq!(affected(&space, &[]), "//use:use");
    // The tree is empty now, and a commit alone has nothing at the symlink's path either.
    sh(&space, "ln -sfn gone data");
    assert_eq!(affected(&space, &[]), "//tree:tree");

    bind_other(&space, json!({"type": "file", "path": "inner/.."}));
    sh(&space, "ln -s v1/inner inner");
    commit(&space);
    since_head(&space, &[]).prints("");
    sh(&space, "ln -sfn v2/inner inner");
    since_head(&space, &["//use/..."]).prints("//use:use\n").says("a symlink on the way to inner/.. has changed");
}

#[test]
fn a_symlink_that_a_root_keeps_despite_its_pragma_counts() {
    let Some(space) = committed() else { return };
    bind_other(&space, json!({"type": "file", "path": "other", "pragma": {"special": "ignore"}}));
    space.json("other/TARGETS", json!({"f": {"type": "install", "deps": [["TREE", null, "d"]]}}));
    sh(&space, "mkdir other/d; touch other/d/x; ln -s x other/d/link; ln -s ../.. other/d/up");
    commit(&space);
    since_head(&space, &[]).prints("");
    sh(&space, "rm other/d/link");
    since_head(&space, &[]).prints("//use:use\n");
}

#[test]
fn a_tool_in_the_checkout_affects_the_actions_that_can_see_it() {
    let Some(space) = committed() else { return };
    let path = format!("{}:/usr/bin:/bin", space.path("tools/bin").display());
    let named = format!("'{}'", space.path("named.sh").display());
    let targets =
        json!({"path": and(action("o", &[], "tool"), "env", json!({"PATH": path})), "named": action("o", &[], &named)});
    space.json("t/TARGETS", targets).write("tools/bin/tool", "1").write("tools/lib/x", "1").write("tools/notes", "1");
    commit(space.write("named.sh", "1").write("sdk/file", "1"));
    assert_eq!(affected(space.write("tools/notes", "2"), &[]), "");

    since_head(space.write("tools/bin/tool", "2"), &[])
        .prints("//t:path\n")
        .says("//t:path counts as affected: tools/bin/tool has changed");
    sh(&space, "git update-index --assume-unchanged tools/bin/tool");
    since_head(&space, &[]).prints("//t:path\n");
    sh(
        &space,
        "git update-index --no-assume-unchanged tools/bin/tool; git commit -qam Edit; echo -n 1 >tools/bin/tool",
    );
    space.run(&["affected", "--since", "HEAD~1"]).ok().prints("");
    commit(&space);

    sh(&space, "ln -s ../../script tools/bin/linked; echo 1 >script");
    commit(&space);
    for change in ["echo 2 >script", "touch tools/bin/new", "chmod +x tools/bin/tool", "rm -r tools/lib", "rm -r tools"]
    {
        sh(&space, change);
        assert_eq!(affected(&space, &[]), "//t:path", "{change}");
    }
    since_head(space.write("named.sh", "2"), &[]).prints("//t:named\n").says("named.sh has changed");
    commit(&space);
    since_head(space.write("sdk/file", "2"), &[]).prints("");
    since_head(&space, &["//lib/...", "--sandbox-expose", "sdk"])
        .prints("//lib:a\n//lib:b\n")
        .says("sdk/file has changed");
}

#[test]
fn a_tool_in_the_checkout_counts_for_a_computed_root() {
    let Some(space) = committed() else { return };
    let path = format!("{}:/usr/bin:/bin", space.path("bin").display());
    let made = json!({"type": "generic", "outs": ["f", "TARGETS"], "cmds": ["echo {} >TARGETS; touch f"]});
    let export = json!({"type": "export", "target": "made"});
    space.json("base/TARGETS", json!({"made": and(made, "env", json!({"PATH": path})), "export": export}));
    bind_other(&space, json!({"type": "computed", "repo": "base", "target": ["", "export"]}));
    let mut description: Value = serde_json::from_str(&space.read("repos.json")).unwrap();
    description["repositories"]["base"] =
        json!({"repository": {"type": "file", "path": "base", "pragma": {"to_git": true}}});
    commit(space.json("repos.json", description).write("bin/tool", "1"));
    assert_eq!(since_head(&space, &["//use/..."]).prints("").stderr, "");
    since_head(space.write("bin/tool", "2"), &["//use/..."]).prints("//use:use\n").says("bin/tool has changed");
}

#[test]
fn an_ignored_or_converted_file_is_named_as_the_reason() {
    let Some(space) = committed() else { return };
    space.write(".gitignore", "*.h\n!common.h\n/local/\n").write(".gitattributes", "tool.c text eol=crlf\n");
    space.json("gen/TARGETS", json!({"gen": cat("gen", json!(["config.h"])), "none": cat("none", json!([]))}));
    commit(space.write("gen/config.h", "").json("local/TARGETS", json!({"mine": cat("mine", json!([]))})));
    sh(&space, "rm tool.c; git checkout -q tool.c");
    let run = since_head(&space, &[]).prints("//:tool\n//gen:gen\n//local:mine\n");
    insta::assert_snapshot!(run.stderr, @r"
    warning: some targets count as affected: git ignores local/TARGETS, so its earlier content is not known
    warning: //gen:gen counts as affected: git ignores gen/config.h, so its earlier content is not known
    warning: //:tool counts as affected: git converts tool.c on checkout, so it cannot be compared with the commit
    ");
    assert_eq!(since_head(&space, &["--json"]).json()["doubts"].as_array().unwrap().len(), 3);
}

#[test]
fn a_partial_clone_is_compared_exactly_or_names_what_it_lacks() {
    let Some(space) = committed() else { return };
    commit(space.write("lib/a.c", "more").write("TARGETS", space.read("TARGETS") + "\n"));
    sh(&space, "git config uploadpack.allowFilter true; git clone -q --filter=blob:none \"file://$PWD\" ../clone");
    let in_clone = |flags: &str| bash(&space, &format!("cd ../clone; tenon affected --since HEAD~1 {flags}"), &[]).ok();
    in_clone("--offline")
        .prints("//:app\n//:tool\n//lib:a\n")
        .says("TARGETS cannot be read as it was: it is missing from this partial clone");
    assert_eq!(in_clone("").prints("//:app\n//lib:a\n").stderr, "");
}

#[test]
fn sources_in_a_submodule_are_compared_with_its_earlier_commit() {
    let Some(space) = has("git").then(project) else { return };
    sh(&space, "cd lib; git init -q; git add .; git commit -qm Start");
    commit(&space);
    assert_eq!(since_head(&space, &[]).prints("").stderr, "");
    sh(&space, "cd lib; echo more >b.c; git commit -qam Edit");
    since_head(&space, &[]).prints("//:app\n//lib:b\n");
    sh(&space, "rm -rf lib/.git");
    since_head(&space, &[]).prints("//:app\n//lib:a\n//lib:b\n").says("lib was a submodule");
}

#[test]
fn a_suite_is_affected_by_its_tests_even_if_its_result_leaves_them_out() {
    let Some(space) = committed() else { return };
    let test = json!({"type": ["@", "rules", "shell/test", "script"], "name": ["one"], "test": ["one.sh"]});
    let rule = json!({"tainted": ["test"], "target_fields": ["deps"], "expression": {"type": "RESULT"}});
    space.json("t/RULES", json!({"group": rule})).write("t/one.sh", "true");
    commit(space.json("t/TARGETS", json!({"one": test, "all": {"type": "group", "deps": ["one"]}})));
    since_head(&space, &["//t:all"]).prints("");
    space.write("t/one.sh", "false").run(&["test", "//t:all", "--since", "HEAD"]).exits(2).says("FAIL //t:one");
}

/// The ways in which a change can reach a target.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Edit {
    Source,
    AddHeader,
    RemoveHeader,
    MoveHeader,
    Target,
    Rule,
    Expression,
    ToolchainFile,
    RootLink,
    FolderLink,
    SettingsLink,
    Tool,
    ToolLink,
    ExposedFile,
}

/// A workspace that is written from a few numbers, so that an edit is a change to one of them.
#[derive(Default)]
struct Model {
    files: BTreeMap<String, usize>,
    /// For each target: its kind, and the choices for its two dependencies.
    targets: Vec<[usize; 3]>,
    rule: usize,
    expression: usize,
    toolchain: usize,
    tool: usize,
    exposed: usize,
    /// Each of these chooses between two places for a symlink to point to.
    root_link: usize,
    folder_link: usize,
    settings_link: usize,
    tool_link: usize,
}

impl Model {
    const FIXED: [&str; 3] = ["a.c", "b.c", "c.h"];
    /// The targets that [`Model::write_other_roads`] defines.
    const OTHER_TARGETS: usize = 6;

    /// `number` makes all the choices that `edit` needs.
    fn edit(&mut self, edit: Edit, number: usize) {
        let header = |number: usize| format!("{}{}.h", ["", "d/", "d/e/"][number % 3], number / 3 % 2);
        match edit {
            Edit::Source => _ = self.files.insert(Model::FIXED[number % 3].to_owned(), number),
            Edit::AddHeader => _ = self.files.insert(header(number), number),
            Edit::RemoveHeader => _ = self.files.remove(&header(number)),
            Edit::MoveHeader => {
                let moved = self.files.remove(&header(number));
                self.files.extend(moved.map(|content| (header(number / 6), content)));
            }
            Edit::Target => self.targets[number % 12][number / 12 % 3] = number / 36,
            Edit::Rule => self.rule += 1,
            Edit::Expression => self.expression += 1,
            Edit::ToolchainFile => self.toolchain += 1,
            Edit::RootLink => self.root_link ^= 1,
            Edit::FolderLink => self.folder_link ^= 1,
            Edit::SettingsLink => self.settings_link ^= 1,
            Edit::Tool => self.tool += 1,
            Edit::ToolLink => self.tool_link ^= 1,
            Edit::ExposedFile => self.exposed += 1,
        }
    }

    /// Writes the targets that depend on files which they do not name as their sources.
    fn write_other_roads(&self, space: &Space) {
        bind_other(space, json!({"type": "file", "path": "vendor/current"}));
        for choice in 0..2 {
            space
                .write(&format!("vendor/{choice}/f"), choice.to_string())
                .write(&format!("vendor/{choice}/TARGETS"), "{}");
            let options = json!({"defines": {"V": choice.to_string()}, "sandbox-expose": ["sdk"]});
            space.json(&format!("settings/{choice}.json"), json!({"options": options}));
            space.write(&format!("tools/{choice}/tool"), format!("echo {choice} {}", self.tool));
        }
        space.write("sdk/file", self.exposed.to_string()).write("rust-toolchain.toml", self.toolchain.to_string());
        let links = [
            format!("{} vendor/current", self.root_link),
            format!("../../vendor/{} m/roads/linked", self.folder_link),
            format!("settings/{}.json tenon.json", self.settings_link),
            format!("{} tools/bin", self.tool_link),
        ];

        let call = json!({"type": "json_encode", "$1": {"type": "CALL_EXPRESSION", "name": "toolchain"}});
        let artifacts = json!({"type": "singleton_map", "key": "o", "value": {"type": "BLOB", "data": call}});
        let imports = json!({"toolchain": ["@", "rules", "host", "rust toolchain"]});
        let rule = json!({"imports": imports, "expression": {"type": "RESULT", "artifacts": artifacts}});
        let path = format!("{}:/usr/bin:/bin", space.path("tools/bin").display());
        let targets = json!({
            "toolchain": {"type": "toolchain"},
            "root": cat("root", json!([["@", "other", "", "f"]])),
            "folder": cat("folder", json!(["linked/f"])),
            "settings": {"type": "file_gen", "arguments_config": ["V"], "data": {"type": "var", "name": "V"}},
            "tool": and(action("o", &[], ". tool"), "env", json!({"PATH": path})),
            "exposed": action("o", &[], &format!("cd '{}'; cat file", space.path("sdk").display())),
        });
        space.json("m/roads/RULES", json!({"toolchain": rule})).json("m/roads/TARGETS", targets);
        sh(space, &links.map(|link| format!("ln -sfn {link}")).join("; "));
    }

    fn write(&self, space: &Space) {
        let _ = std::fs::remove_dir_all(space.path("m"));
        for (name, content) in &self.files {
            space.write(&format!("m/{name}"), content.to_string());
        }
        let target = |(at, [kind, first, second]): (usize, &[usize; 3])| {
            let sources = Model::FIXED
                .map(Value::from)
                .into_iter()
                .chain([json!(["GLOB", null, "*.h"]), json!(["TREE", null, "d"])]);
            let choices = Vec::from_iter(sources.chain((0..at).map(|earlier| json!(format!("t{earlier}")))));
            let deps = json!([choices[first % choices.len()], choices[second % choices.len()]]);
            let definition = match kind % 4 {
                0 => json!({"type": "stamp", "name": [format!("s{at}")]}),
                1 => json!({"type": "install", "dirs": [[deps[0], format!("i{at}")]]}),
                _ => {
                    json!({"type": "generic", "deps": deps, "outs": [format!("g{at}")], "cmds": [format!("o=$(grep -r . . | sort); echo \"$o\" > g{at}")]})
                }
            };
            (format!("t{at}"), definition)
        };
        space.json("m/TARGETS", self.targets.iter().enumerate().map(target).collect());
        let data = json!({"type": "join", "$1": [self.rule.to_string(), {"type": "CALL_EXPRESSION", "name": "text"}]});
        let key = json!({"type": "join", "$1": {"type": "FIELD", "name": "name"}});
        let result = json!({"type": "RESULT", "artifacts": {"type": "singleton_map", "key": key, "value": {"type": "BLOB", "data": data}}});
        space.json(
            "m/RULES",
            json!({"stamp": {"string_fields": ["name"], "imports": {"text": "text"}, "expression": result}}),
        );
        space.json("m/EXPRESSIONS", json!({"text": {"expression": self.expression.to_string()}}));
        self.write_other_roads(space);
    }
}

/// The artifacts of every target, as a build lists them.
fn outputs(space: &Space) -> BTreeMap<String, String> {
    let listing = format!("\n{}", space.run(&["build", "//m/..."]).ok().stderr);
    let target = |part: &str| {
        let mut lines = part.lines();
        (lines.next().unwrap().to_owned(), lines.filter(|line| line.starts_with("  ")).collect())
    };
    listing.split("\nBuilt ").skip(1).map(target).collect()
}

#[test]
fn every_target_whose_outputs_change_is_affected() {
    use Edit::*;
    if !has("git") {
        return;
    }
    let common = [Source, Source, AddHeader, RemoveHeader, MoveHeader, Target, Rule, Expression];
    let rare = [ToolchainFile, RootLink, FolderLink, SettingsLink, Tool, ToolLink, ExposedFile];
    // Each case makes every kind of edit, in an order of its own.
    let edits = [&common[..], &rare].concat();
    let numbers = vec(1..2000usize, edits.len());
    let (changed, spared) = (Cell::new(0), Cell::new(0));
    property::check(2, (vec([0..60usize, 0..60, 0..60], 12), Just(edits).prop_shuffle(), numbers), |case| {
        let (targets, edits, numbers) = case;
        let space = Space::new();
        // This stands for rustup, which picks a toolchain by the file in the workspace.
        space.fake_rustc("echo \"/toolchains/$(cat rust-toolchain.toml)\"; echo host");
        let names = Model::FIXED.into_iter().chain(["0.h", "d/0.h", "d/kept", "d/e/1.h"]);
        let mut model = Model { files: names.map(|name| (name.to_owned(), 0)).collect(), targets, ..Model::default() };
        model.write(&space);
        commit(&space);
        let mut before = outputs(&space);
        for (edit, number) in edits.into_iter().zip(numbers) {
            model.edit(edit, number);
            model.write(&space);
            let listed = affected(&space, &[]);
            let now = outputs(&space);
            assert_eq!(now.len(), model.targets.len() + Model::OTHER_TARGETS);
            assert!(now != before || !rare.contains(&edit), "{edit:?} had no effect");
            for (label, artifacts) in &now {
                let differs = before[label] != *artifacts;
                let is_listed = listed.split(' ').any(|one| one == label);
                assert!(is_listed || !differs, "after {edit:?}, {label} has changed, and is not among [{listed}]");
                changed.set(changed.get() + usize::from(differs));
                spared.set(spared.get() + usize::from(!is_listed));
            }
            before = now;
        }
    });
    assert!(changed.get() > 25 && spared.get() > changed.get(), "{changed:?} changed and {spared:?} were spared");
}
