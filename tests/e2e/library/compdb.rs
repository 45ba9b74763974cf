//! `tenon compdb`.

use std::process::Command;

use serde_json::Value;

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
