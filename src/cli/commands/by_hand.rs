//! `tenon run` of a test: the inputs of its action are laid out, and its runner becomes the test program.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;
use std::process::Command;

use serde::Deserialize;
use serde_json::json;

use crate::build::{Error, ErrorKind, Result};
use tenon_analysis::definition::Artifact;
use tenon_analysis::{Analysed, Analyser};
use tenon_base::sym;
use tenon_expr::{Map, Value};
use tenon_store::Kind;

/// The stored graph has only the files of a target, so the command goes among them, as JSON under this name.
pub const COMMAND_FILE: &str = ".tenon-test-command";

/// The rule library sets this variable in the actions whose command is `SHELL runner TEST...`.
const RUNNER_MARK: &str = "TENON_TEST_RUNNER";

/// A run by hand is one whole run.
const LEFT_OUT: [&str; 3] = ["TEST_RUN_NUMBER", "TEST_SHARD_INDEX", "TEST_TOTAL_SHARDS"];

#[derive(Deserialize)]
pub struct TestCommand {
    shell: String,
    test: Vec<String>,
    env: BTreeMap<String, String>,
}

/// `test` with all that it needs to run in place of its report.
pub fn unrun(analyser: &Analyser, test: &'static Analysed) -> Result<&'static Analysed> {
    let Some(action) = test.defined.actions.iter().find(|action| action.env.get(sym!(RUNNER_MARK)).is_some()) else {
        let label = analyser.show(test.target);
        return Err(Error::new(
            ErrorKind::Analysis,
            format!(
                "{label} is a test whose rule has no way to run it by hand\n  \
                 = help: use `tenon test`, or `tenon shell {label}` for a shell among its inputs"
            ),
        ));
    };
    let words: Vec<_> = action.command.iter().filter_map(Value::as_str).collect();
    let command = json!({"shell": words.first(), "test": words.get(2..).unwrap_or_default(), "env": Value::from(action.env.clone()).to_serde()});
    let file = Map::single(sym!(COMMAND_FILE), Artifact::blob(command.to_string().into(), Kind::File).into());
    Ok(test.restaged(Map::union(vec![&action.inputs.to_map(), &file]), Map::default()))
}

impl TestCommand {
    /// The command that starts the test in `folder`, after the words of `under`.
    pub fn start(mut self, folder: &Path, under: &[OsString]) -> Command {
        self.env.retain(|name, _| !LEFT_OUT.contains(&name.as_str()));
        let mut path = OsString::from(self.env.remove("PATH").unwrap_or_default());
        // The debugger may lie anywhere on the user's PATH.
        if let Some(own) = std::env::var_os("PATH") {
            path.extend([":".into(), own]);
        }
        let mut command =
            Command::new(if self.shell.contains('/') { folder.join(self.shell) } else { self.shell.into() });
        command.args(["runner", "--by-hand"]).args(under).args(self.test);
        command.current_dir(folder).envs(self.env).env("PATH", path);
        command
    }
}
