//! The manual's examples do what they show.

use serde_json::json;

use crate::gate::docs::{run_examples, run_examples_in};
use crate::lab::has_tracing;
use crate::programs::{bash, has};
use crate::support::{Space, skip};

#[test]
fn every_console_block_prints_what_it_shows() {
    run_examples(include_str!("../../../docs/rule-tools.md"));
    run_examples(include_str!("../../../docs/justlang.md"));
    run_examples(include_str!("../../../docs/affected-and-watch.md"));
    run_examples(include_str!("../../../docs/understanding-builds.md"));
    run_examples(include_str!("../../../docs/read-sets.md"));
    run_examples(include_str!("../../../docs/writing-rules.md"));
    run_examples(include_str!("../../../docs/publishing-rules.md"));
}

#[test]
fn the_page_on_python_works_as_printed() {
    if has("/usr/bin/pytest-3") {
        in_both_sandboxes(|space| run_examples_in(space, include_str!("../../../docs/python.md")));
    }
}

#[test]
fn the_tutorial_works_as_printed() {
    if has("cc") {
        run_examples(include_str!("../../../docs/tutorial.md"));
        run_examples(include_str!("../../../docs/c-and-cpp.md"));
    }
}

#[test]
fn a_cmake_project_works_as_printed() {
    if has("cmake") {
        run_examples(include_str!("../../../docs/from-cmake.md"));
    }
}

fn recipe(title: &str) -> &'static str {
    let mut sections = include_str!("../../../docs/other-languages.md").split("\n## ");
    sections.find(|section| section.starts_with(title)).unwrap()
}

/// Runs `test` in a new workspace, under the best sandbox and as in a container.
fn in_both_sandboxes(test: impl Fn(&Space)) {
    if !has_tracing() {
        return skip("tracing is refused");
    }
    for mode in ["auto", "landlock"] {
        println!("--sandbox={mode}");
        test(Space::new().json("tenon.json", json!({"options": {"sandbox": mode}})));
    }
}

/// Replaces the workspace by a copy with other inodes and times, which lacks `tenon-out` and the folder `packages`.
fn clone_without(space: &Space, packages: &str) {
    let copy = "cd ..; mv ws old; cp -r old ws; rm -r old; cd ws; find . -exec touch -h -d 2020-02-02 {} +";
    bash(space, &format!("set -e; rm -rf tenon-out {packages}; {copy}"), &[]).ok();
}

#[test]
fn the_recipe_for_python_works_as_printed_and_hits_in_a_new_clone() {
    if !has("/usr/bin/python3") {
        return;
    }
    in_both_sandboxes(|space| {
        // As pip does, this leaves a compiled module that holds the time of its source.
        let install = |greeting: &str, date: &str| {
            let script = format!(
                "set -e; /usr/bin/python3 -m venv --without-pip .venv; cd .venv/lib/python3*/site-packages; \
                 echo 'GREETING = \"{greeting}\"' >words.py; touch -d {date} words.py; /usr/bin/python3 -m compileall ."
            );
            bash(space, &script, &[]).ok();
        };
        install("Hello", "2021-01-01");
        run_examples_in(space, recipe("Python"));
        space.run(&["test", "//..."]).ok();
        clone_without(space, ".venv");
        install("Hello", "2022-02-02");
        space.run(&["test", "//..."]).ok().ran(0);
        space.run(&["test", "//...", "-c", "venv.json"]).ok().ran(0);
        install("Howdy", "2022-02-02");
        space.run(&["test", "//..."]).exits(2).ran(1);
    });
}

#[test]
fn the_recipe_for_typescript_works_as_printed_and_hits_in_a_new_clone() {
    const DEBIANS_PACKAGE: &str = "/usr/share/nodejs/typescript";
    if !has("node") || !std::path::Path::new(DEBIANS_PACKAGE).exists() {
        return skip("node-typescript is not installed");
    }
    // This is what `npm ci` would leave.
    let install = format!(
        "mkdir -p node_modules/.bin && cp -rL {DEBIANS_PACKAGE} node_modules && \
         ln -s ../typescript/bin/tsc node_modules/.bin/tsc"
    );
    in_both_sandboxes(|space| {
        bash(space, &install, &[]).ok();
        run_examples_in(space, recipe("TypeScript"));
        clone_without(space, "node_modules");
        bash(space, &install, &[]).ok();
        space.run(&["build"]).ok().ran(0);
        space.write("src/new.ts", "const word: number = 'text';").run(&["build"]).exits(1).says("\nsrc/new.ts");
    });
}

#[test]
fn the_recipe_for_go_works_as_printed_and_an_edit_compiles_only_its_package() {
    if !has("/usr/bin/go") {
        return;
    }
    in_both_sandboxes(|space| {
        run_examples_in(space, recipe("Go"));
        clone_without(space, "");
        space.run(&["build"]).ok().ran(0);
        // With this option, Go names each package that it compiles.
        space.write("TARGETS", space.read("TARGETS").replace("go build", "go build -v"));
        let run = space.write("main.go", space.read("main.go").replace("Hello", "Howdy")).run(&["build"]);
        assert!(!run.ok().says("example.org/hello").stderr.contains("runtime"));
        assert_eq!(bash(space, "tenon-out/hello 2>&1", &[]).ok().stdout, "Howdy\n");
    });
}

#[test]
fn the_recipe_for_java_works_as_printed() {
    if has("/usr/bin/javac") {
        run_examples(recipe("Java"));
    }
}
