//! `tenon compdb`.

use std::process::Command;

use serde_json::{Value, json};

use crate::programs::{copy, has};
use crate::support::{Run, Space};

#[test]
fn every_command_compiles_the_real_source_with_its_generated_headers() {
    if !has("c++") {
        return;
    }
    let space = Space::new();
    ["testdata/codegen", "testdata/shapes", "EXPRESSIONS"].into_iter().for_each(|path| copy(&space, path, path));
    for _ in 0..2 {
        space.run(&["compdb"]).ok().prints("");
    }
    let commands: Vec<Value> = serde_json::from_str(&space.read("compile_commands.json")).unwrap();
    let source = space.path("testdata/codegen/planets.cpp").canonicalize().unwrap();
    assert!(commands.len() > 3 && commands.iter().any(|command| command["file"] == source.to_str().unwrap()));
    for command in &commands {
        let words: Vec<&str> =
            command["arguments"].as_array().unwrap().iter().map(|word| word.as_str().unwrap()).collect();
        for pair in words.windows(2).filter(|pair| matches!(pair[0], "-I" | "-isystem")) {
            assert!(std::path::Path::new(pair[1]).is_dir(), "{}", pair[1]);
        }
        let mut compiler = Command::new(words[0]);
        compiler.args(&words[1..]).arg("-fsyntax-only").current_dir(command["directory"].as_str().unwrap());
        Run::from(compiler.output().unwrap()).ok();
    }
    if has("clangd") {
        Run::from(Command::new("clangd").arg(format!("--check={}", source.display())).output().unwrap())
            .ok()
            .says("0 errors");
    }
    assert_eq!(space.run(&["compdb", "//testdata/shapes:area", "-o", "-"]).ok().json().as_array().unwrap().len(), 2);
}

/// The preprocessed text of `source`, by its command in the database.
fn preprocessed(space: &Space, source: &str) -> String {
    let commands: Vec<Value> = serde_json::from_str(&space.read("compile_commands.json")).unwrap();
    let command = commands.iter().find(|command| command["file"].as_str().unwrap().ends_with(source)).unwrap();
    let words: Vec<&str> = command["arguments"].as_array().unwrap().iter().map(|word| word.as_str().unwrap()).collect();
    let mut compiler = Command::new(words[0]);
    let output = words.iter().position(|word| *word == "-o").unwrap();
    compiler.args(&words[1..output]).args(&words[output + 2..]).arg("-E");
    Run::from(compiler.current_dir(command["directory"].as_str().unwrap()).output().unwrap()).ok().stdout
}

#[test]
fn targets_that_mean_different_headers_by_one_name_each_open_their_real_one() {
    let space = Space::new();
    for (module, header) in [("a", "util.h"), ("b", "util.h"), ("c", "errno.h")] {
        space.write(&format!("{module}/{header}"), format!("int from_{module};\n"));
        space.write(&format!("{module}/user.c"), format!("#include <{header}>\n#include <errno.h>\n"));
        let rule = json!(["@", "rules", "CC", "library"]);
        let user = json!({"type": rule, "name": ["u"], "pure C": ["y"], "srcs": ["user.c"], "deps": ["headers"]});
        space.json(&format!("{module}/TARGETS"), json!({"headers": {"type": rule, "hdrs": [header]}, "user": user}));
    }
    space.run(&["compdb"]).ok();
    for (module, header) in [("a", "util.h"), ("b", "util.h"), ("c", "errno.h")] {
        let text = preprocessed(&space, &format!("{module}/user.c"));
        let real = space.path(&format!("{module}/{header}")).canonicalize().unwrap();
        assert!(text.contains(&format!("\"{}\"", real.display())), "{text}");
        assert!(!text.contains("/mirrors/"), "{text}");
        assert_eq!(
            ["a", "b", "c"].map(|it| text.contains(&format!("from_{it}"))),
            ["a", "b", "c"].map(|it| it == module)
        );
    }
}

#[test]
fn a_stale_file_beside_the_headers_does_not_hide_a_generated_one() {
    let space = Space::new();
    space.write("config.h", "int stale;").write("own.h", "int own;");
    space.write("m.c", "#include <config.h>\n#include <own.h>\n");
    let config = json!({"type": "file_gen", "name": "config.h", "data": "int fresh;"});
    let rule = json!(["@", "rules", "CC", "binary"]);
    let program =
        json!({"type": rule, "name": ["m"], "pure C": ["y"], "srcs": ["m.c"], "private-hdrs": ["config", "own.h"]});
    space.json("TARGETS", json!({"config": config, "m": program})).run(&["compdb"]).ok();
    let text = preprocessed(&space, "m.c");
    let real = space.path("own.h").canonicalize().unwrap();
    assert!(text.contains("int fresh;") && text.contains(real.to_str().unwrap()), "{text}");
}

#[test]
fn a_chain_of_libraries_takes_linear_room_that_counts_towards_the_cap() {
    let space = Space::new();
    let library = |at: usize| {
        let (header, source) = (format!("l{at}.h"), format!("l{at}.c"));
        space.write(&header, "").write(&source, "");
        let deps = Vec::from_iter(at.checked_sub(1).map(|before| before.to_string()));
        let rule = ["@", "rules", "CC", "library"];
        (
            at.to_string(),
            json!({"type": rule, "name": [at.to_string()], "hdrs": [header], "srcs": [source], "deps": deps}),
        )
    };
    space.json("TARGETS", (0..100).map(library).collect()).run(&["compdb"]).ok();
    let files = || walkdir::WalkDir::new(space.outside("home/.cache/tenon/tenon-store-1/mirrors")).into_iter().count();
    assert!((100..800).contains(&files()), "{}", files());
    for _ in 0..2 {
        space.run(&["gc"]).ok();
    }
    assert!(files() > 100);
    space.run(&["gc", "--max-size", "1K"]).ok();
    assert_eq!(files(), 1);
}
