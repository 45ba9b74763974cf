//! The commands that explain builds and help with rules.

mod affected;
mod check;
mod docs;
mod eval;
mod explain;
mod fmt;
mod lsp;
mod query;
mod report;
mod schema;
mod shell;
pub mod watch;

use serde_json::{Value, json};

use crate::programs::{bash, has};
use crate::support::{Run, Space};

/// A target that puts the files of `deps` together in `NAME.out`.
fn cat(name: &str, deps: Value) -> Value {
    let inputs = deps.as_array().unwrap().iter().map(|dep| json!({"type": "outs", "dep": dep}));
    let words = json!({"type": "++", "$1": [["cat /dev/null"], {"type": "++", "$1": Value::from_iter(inputs)}, [format!("> {name}.out")]]});
    json!({"type": "generic", "deps": deps, "outs": [format!("{name}.out")], "cmds": [{"type": "join", "separator": " ", "$1": words}]})
}

/// `//:app` needs `//lib:a` and `//lib:b`, which share a header; `//:tool` stands alone.
fn project() -> Space {
    let space = Space::new();
    let mut app = cat("app", json!([["lib", "a"], ["lib", "b"]]));
    app["doc"] = json!(["The program.", "It uses both."]);
    space.json("TARGETS", json!({"app": app, "tool": cat("tool", json!(["tool.c"]))}));
    space.json(
        "lib/TARGETS",
        json!({"a": cat("a", json!(["a.c", "common.h"])), "b": cat("b", json!(["b.c", "common.h"]))}),
    );
    for file in ["tool.c", "README", "lib/a.c", "lib/b.c", "lib/common.h"] {
        space.write(file, format!("{file}\n"));
    }
    space
}

/// Makes the workspace a checkout if it is none, and commits all in it.
pub fn commit(space: &Space) {
    bash(space, "git init -q -b main && git add -A && git commit -qm Change --allow-empty", &[]).ok();
}

fn piped(space: &Space, args: &[&str], input: &str) -> Run {
    space.write("../stdin", input);
    space.command(args).stdin(std::fs::File::open(space.outside("stdin")).unwrap()).output().unwrap().into()
}

#[test]
fn each_command_has_json_and_examples() {
    for command in ["check", "fmt", "eval", "schema", "explain", "query", "affected", "shell", "report"] {
        let help = Space::new().run(&[command, "--help"]).ok().stdout;
        assert!(
            help.contains("--json") && help.contains(&format!("tenon {command}")) && help.contains("Examples:"),
            "{help}"
        );
    }
}
