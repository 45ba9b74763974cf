//! Reviewpad files that extend and import others.

use super::gate;
use crate::support::{Run, Space};

const URL: &str = "https://code.example/acme/rules/blob/main";

fn workflow(name: &str, condition: &str, text: &str) -> String {
    format!("- {{name: {name}, run: {{if: {condition}, then: '$info(\"{text}\")'}}}}\n")
}

fn plan(space: &Space, options: &[&str]) -> Run {
    space.write("facts.json", "{}");
    gate(space, &[&["workflows", "plan", "reviewpad.yml", "--facts", "facts.json"], options].concat(), &[])
}

#[test]
fn a_file_overrides_what_it_extends_and_its_imports_override_it() {
    let space = Space::new();
    let common = workflow("a", "is ready", "common a") + &workflow("b", "'true'", "common b");
    space
        .write("shared/base.yml", "rules: [{name: is ready, spec: 'false'}, {name: spare, spec: 'true'}]")
        .write("shared/common.yml", format!("extends: [base.yml]\nworkflows:\n{common}"))
        .write("more.yml", format!("workflows:\n{}", workflow("c", "'true'", "imported c")));
    let own = workflow("c", "'true'", "own c") + &workflow("b", "'true'", "own b");
    let head = format!("extends: [{URL}/common.yml]\nimports: [{{url: more.yml}}]");
    space.write("reviewpad.yml", format!("{head}\nrules: [{{name: is ready, spec: 'true'}}]\nworkflows:\n{own}"));

    plan(&space, &[]).exits(2).says("reviewpad.yml:1:11: error[unsupported]").says("--map URL=PATH");
    for map in [format!("{URL}/=shared"), format!("{URL}/common.yml=shared/common.yml")] {
        plan(&space, &["--map", &map]).ok().prints("$info(\"common a\")\n$info(\"own b\")\n$info(\"imported c\")\n");
        assert_eq!(gate(&space, &["workflows", "check", "reviewpad.yml", "--map", &map], &[]).ok().stderr, "");
    }
    let map = format!("{URL}=shared");
    assert!(
        plan(&space, &["--map", &map, "--explain"]).stdout.contains("line 3 of shared/common.yml: if is ready: true")
    );
    space.write("shared/base.yml", "\ngroups: [{name: g, spec: $nope}]");
    plan(&space, &["--map", &map]).exits(2).says("shared/base.yml:2:26: error[unknown-builtin]");
}

#[test]
fn cycles_and_endless_repeats_are_refused() {
    let space = Space::new();
    space.write("reviewpad.yml", "extends: [0.yml]").write("0.yml", "imports: [{url: reviewpad.yml}]");
    plan(&space, &[]).exits(2).says("0.yml:1:17: error[file-cycle]");
    for number in 0..30 {
        space.write(&format!("{number}.yml"), format!("extends: [{0}.yml, {0}.yml]", number + 1));
    }
    plan(space.write("30.yml", ""), &[]).exits(2).says("limit of 100 files");
}

#[test]
fn a_mistake_in_a_file_that_is_named_twice_is_reported_once() {
    let space = Space::new();
    space.write("reviewpad.yml", "extends: [base.yml]\nimports: [{url: base.yml}]").write("base.yml", "colour: red");
    assert_eq!(plan(&space, &[]).ok().stderr.matches("base.yml:1:1: warning").count(), 1);
}
