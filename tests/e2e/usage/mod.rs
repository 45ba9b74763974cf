//! The command line and the language, as a user meets them.

mod authoring;
mod building;
mod configurations;
mod defaults;
mod errors;
mod justlang;
mod labels;
mod language;
mod long_runs;
mod manual;
mod options;
mod outputs;
mod paths;
mod running;
mod scheduling;
mod settings;
mod stand_in;
mod subcommands;
mod testing;
mod upgrading;

use serde_json::{Value, json};

/// A target that makes the file `out` with `script`.
pub fn generic(out: &str, deps: Value, script: &str) -> Value {
    json!({"type": "generic", "outs": [out], "deps": deps, "cmds": [script]})
}

pub fn file(name: &str, data: &str) -> Value {
    json!({"type": "file_gen", "name": name, "data": data})
}
