//! The manual's examples do what they show.

use crate::gate::docs::{run_examples, run_examples_in};
use crate::programs::{bash, has};
use crate::support::{Space, skip};

#[test]
fn every_console_block_prints_what_it_shows() {
    run_examples(include_str!("../../../docs/rule-tools.md"));
    run_examples(include_str!("../../../docs/justlang.md"));
    run_examples(include_str!("../../../docs/affected-and-watch.md"));
    run_examples(include_str!("../../../docs/understanding-builds.md"));
    run_examples(include_str!("../../../docs/read-sets.md"));
}

#[test]
fn the_tutorial_works_as_printed() {
    if has("cc") {
        run_examples(include_str!("../../../docs/tutorial.md"));
    }
}

fn recipe(title: &str) -> &'static str {
    let mut sections = include_str!("../../../docs/other-languages.md").split("\n## ");
    sections.find(|section| section.starts_with(title)).unwrap()
}

#[test]
fn the_recipe_for_python_works_as_printed() {
    if has("/usr/bin/python3") {
        run_examples(recipe("Python"));
    }
}

#[test]
fn the_recipe_for_typescript_works_as_printed() {
    const DEBIANS_PACKAGE: &str = "/usr/share/nodejs/typescript";
    if !has("node") || !std::path::Path::new(DEBIANS_PACKAGE).exists() {
        return skip("node-typescript is not installed");
    }
    // This is what `npm ci` would leave.
    let space = Space::new();
    let install = format!(
        "mkdir -p node_modules/.bin && cp -rL {DEBIANS_PACKAGE} node_modules && \
         ln -s ../typescript/bin/tsc node_modules/.bin/tsc"
    );
    bash(&space, &install, &[]).ok();
    run_examples_in(&space, recipe("TypeScript"));
}

#[test]
fn the_recipe_for_go_works_as_printed() {
    if has("/usr/bin/go") {
        run_examples(recipe("Go"));
    }
}

#[test]
fn the_recipe_for_java_works_as_printed() {
    if has("/usr/bin/javac") {
        run_examples(recipe("Java"));
    }
}
