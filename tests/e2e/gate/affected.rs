//! Rules that ask the action graph and the cache, in a real checkout.

use serde_json::{Value, json};

use super::{bash, gate, has};
use crate::support::Space;

const FILTERS: &str = "on:\n  pr:\n    filters:\n      affected: {include: ['*']}\n      passed: true\n";
const WORKFLOWS: &str =
    "workflows:\n  - name: tested\n    run:\n      if: '!$passed(\"//lib:*\")'\n      then: $fail(\"untested\")\n";
const SUBMIT: &str = "submit_rule(submit(label('Tested', need(_)))) :- tenon:affected(_, S), S \\== passed, !.
submit_rule(submit(label('Tested', ok(_)))).";

/// A branch `fix`, forked from a `main` that has a library with a test, and a test of something else that fails.
fn checkout() -> Option<Space> {
    let space = (has("git") && has("bash")).then(Space::new)?;
    let test = |deps: Value| json!({"type": ["@", "rules", "shell/test", "script"], "name": ["t"], "test": ["t.sh"], "deps": deps});
    let library =
        json!({"type": "generic", "deps": ["answer.in"], "outs": ["answer"], "cmds": ["cp answer.in answer"]});
    space
        .json("lib/TARGETS", json!({"lib": library, "test": test(json!(["lib"]))}))
        .json("other/TARGETS", json!({"test": test(json!([]))}));
    space
        .write("lib/answer.in", "42")
        .write("lib/t.sh", "grep -q 42 answer")
        .write("other/t.sh", "false")
        .write("README", "");
    space.write("filters.yml", FILTERS).write("reviewpad.yml", WORKFLOWS).write("rules.pl", SUBMIT);
    bash(&space, "git init -q -b main && git add -A && git commit -qm Start && git checkout -qb fix", &[]).ok();
    Some(space)
}

#[track_caller]
fn all_languages_exit(space: &Space, code: i32, statuses: [&str; 2]) {
    let affected =
        json!([{"target": "//lib:lib", "status": statuses[0]}, {"target": "//lib:test", "status": statuses[1]}]);
    assert_eq!(gate(space, &["facts", "--since", "main"], &[]).ok().json()["affected"], affected);
    for rule in [
        &["cond", "eval", "passed(//lib:*)"][..],
        &["filters", "eval", "filters.yml"],
        &["workflows", "plan", "reviewpad.yml"],
        &["submit", "rules.pl"],
    ] {
        gate(space, &[rule, &["--since", "main"]].concat(), &[]).exits(code);
    }
}

#[test]
fn each_language_refuses_a_change_until_its_tests_have_passed() {
    let Some(space) = checkout() else { return };
    bash(&space, "echo 41 > lib/answer.in; git commit -qam Break", &[]).ok();
    all_languages_exit(&space, 1, ["unbuilt", "unbuilt"]);
    space.run(&["test", "--since", "main"]).exits(2);
    all_languages_exit(&space, 1, ["passed", "failed"]);
    space.write("lib/answer.in", "42, surely");
    all_languages_exit(&space, 1, ["unbuilt", "unbuilt"]);
    space.run(&["test", "--since", "main"]).ok();
    all_languages_exit(&space, 0, ["passed", "passed"]);

    // A pass holds for one key in one cache.
    let passed = |more: &[&str]| gate(&space, &[&["cond", "eval", "passed(*)", "--since", "main"], more].concat(), &[]);
    passed(&["--local-build-root", "../elsewhere"]).exits(1);
    passed(&["-L", r#"["env"]"#]).exits(1);
    space.write("lib/t.sh", "grep -q surely answer");
    all_languages_exit(&space, 1, ["passed", "unbuilt"]);
    space.write("lib/TARGETS", "{");
    passed(&[]).exits(2).says("cannot find the affected targets");
    gate(&space, &["cond", "eval", "branch = main", "--since", "main"], &[]).ok();
}

#[test]
fn a_change_to_documentation_skips_the_pipeline_and_the_recipe_works() {
    let Some(space) = checkout() else { return };
    let recipe = include_str!("../../../docs/gate/ci.md").split("```").nth(1).unwrap().strip_prefix("sh\n").unwrap();
    bash(space.write("../gate.sh", recipe), "echo more > README; git commit -qam Document", &[]).ok();
    gate(&space, &["cond", "eval", "affected(*)", "--since", "main"], &[]).exits(1);
    gate(&space, &["filters", "eval", "filters.yml", "--since", "main"], &[]).exits(1);
    assert!(bash(&space, "sh ../gate.sh main", &[]).ok().stdout.ends_with("no target is affected\n"));
    space.json("app/TARGETS", json!({"untested": {"type": "generic", "outs": ["o"], "cmds": ["touch o"]}}));
    bash(space.write("lib/answer.in", "42!"), "sh ../gate.sh main", &[]).ok().says("PASS //lib:test");
    bash(space.write("lib/answer.in", "43"), "sh ../gate.sh main", &[]).exits(2).says("FAIL //lib:test");
}
