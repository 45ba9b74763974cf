use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{bash, cat, commit, has, project};
use crate::support::Space;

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

/// A workspace that is written from a few numbers, so that an edit is a change to one of them.
#[derive(Clone)]
struct Model {
    files: BTreeMap<String, u32>,
    /// For each target: its kind, and the choices for its two dependencies.
    targets: Vec<[usize; 3]>,
    rule: u32,
    expression: u32,
}

impl Model {
    const FIXED: [&str; 3] = ["a.c", "b.c", "c.h"];

    fn edit(&mut self, random: &mut fastrand::Rng) {
        let loose =
            |random: &mut fastrand::Rng| format!("{}{}.h", random.choice(["", "d/", "d/e/"]).unwrap(), random.u8(..2));
        match random.u8(..8) {
            0 | 1 => drop(self.files.insert(random.choice(Model::FIXED).unwrap().to_owned(), random.u32(..))),
            2 => drop(self.files.insert(loose(random), random.u32(..))),
            3 => drop(self.files.remove(&loose(random))),
            4 => {
                let moved = self.files.remove(&loose(random));
                self.files.extend(moved.map(|content| (loose(random), content)));
            }
            5 => {
                let at = random.usize(..self.targets.len());
                self.targets[at][random.usize(..3)] = random.usize(..60);
            }
            6 => self.rule = random.u32(..),
            _ => self.expression = random.u32(..),
        }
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
    let Some(space) = has("git").then(Space::new) else { return };
    let mut random = fastrand::Rng::with_seed(7);
    let files = Model::FIXED
        .into_iter()
        .chain(["0.h", "d/0.h", "d/kept", "d/e/1.h"])
        .map(|name| (name.to_owned(), 0))
        .collect();
    let targets = (0..12).map(|_| [(); 3].map(|()| random.usize(..60))).collect();
    let mut model = Model { files, targets, rule: 0, expression: 0 };
    model.write(&space);
    commit(&space);
    let (mut before, mut changed, mut spared) = (outputs(&space), 0, 0);
    for round in 0..std::env::var("TENON_FUZZ_ROUNDS").map_or(25, |rounds| rounds.parse().unwrap()) {
        (0..random.usize(1..3)).for_each(|_| model.edit(&mut random));
        model.write(&space);
        let (listed, now) = (affected(&space, &[]), outputs(&space));
        assert_eq!(now.len(), model.targets.len());
        for (label, artifacts) in &now {
            let (differs, is_listed) = (before[label] != *artifacts, listed.split(' ').any(|one| one == label));
            assert!(is_listed || !differs, "round {round}: {label} has changed, and is not among [{listed}]");
            (changed, spared) = (changed + usize::from(differs), spared + usize::from(!is_listed));
        }
        before = now;
    }
    assert!(changed > 25 && spared > changed, "{changed} changed and {spared} were spared");
}
