//! `tenon run` of what a script of the rules starts: a test, or a program of a Cargo workspace. All that it needs is
//! laid out, and the script becomes the program.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;
use std::process::Command;

use serde::{Deserialize, Serialize};

use crate::build::{Error, ErrorKind, Result};
use tenon_action::job::BUILD_FOLDER;
use tenon_analysis::definition::Artifact;
use tenon_analysis::{Analysed, Analyser};
use tenon_base::sym;
use tenon_expr::{Map, Value};
use tenon_sandbox::Sandbox;
use tenon_store::install::install_stage;
use tenon_store::{Blobs, Kind, Object};

/// The stored graph has only the files of a target, so the command goes among them, as JSON under this name.
pub const COMMAND_FILE: &str = ".tenon-command";

/// The rule library sets this variable in the actions whose command is `SHELL runner TEST...`.
const RUNNER_MARK: &str = "TENON_TEST_RUNNER";

/// The script that starts the commands of a Cargo workspace. The program comes after its first `--`.
const CARGO_WRAPPER: &str = "cargo.sh";

/// A run by hand is one whole run.
const LEFT_OUT: [&str; 3] = ["TEST_RUN_NUMBER", "TEST_SHARD_INDEX", "TEST_TOTAL_SHARDS"];

#[derive(Default, Serialize, Deserialize)]
pub struct Start {
    /// The words before the program. The first two are a shell, and a script among the files.
    script: Vec<String>,
    program: Vec<String>,
    env: BTreeMap<String, String>,
    uses_build_folder: bool,
    is_test: bool,
}

fn words<'v>(list: impl IntoIterator<Item = &'v Value>) -> Vec<String> {
    list.into_iter().filter_map(Value::as_str).map(str::to_owned).collect()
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
    let mut script = words(action.command.iter());
    let is_wrapped = script.get(3).is_some_and(|word| word.ends_with(CARGO_WRAPPER));
    let end = script.iter().position(|word| is_wrapped && word == "--").map_or(2, |at| at + 1);
    let program = script.split_off(end.min(script.len()));
    script.insert(script.len().min(2), "--by-hand".to_owned());
    let variables = action.env.iter().filter(|(name, _)| !LEFT_OUT.contains(&name.as_str()));
    let env = variables.filter_map(|(name, value)| Some((name.to_string(), value.as_str()?.to_owned()))).collect();
    let uses_build_folder = action.properties.get(sym!(BUILD_FOLDER)).is_some();
    Ok(Start { script, program, env, uses_build_folder, is_test: true }.among(test, &action.inputs.to_map()))
}

/// `target` with all that it needs to run, if it is a program of a Cargo workspace.
pub fn cargo_program(target: &'static Analysed) -> Option<&'static Analysed> {
    let command = target.offer.provides.get(sym!("cargo command"))?.as_map()?;
    let list = |key| command.get(key).and_then(Value::as_list).map(|items| words(items.iter()));
    let start = Start {
        script: list(sym!("start"))?,
        program: [list(sym!("program"))?, vec!["@ARGUMENTS@".to_owned()]].concat(),
        uses_build_folder: command.get(sym!("in_place"))?.is_true(),
        ..Start::default()
    };
    Some(start.among(target, command.get(sym!("inputs"))?.as_map()?))
}

impl Start {
    fn among(&self, target: &'static Analysed, files: &Map) -> &'static Analysed {
        let text = serde_json::json!(self).to_string();
        let file = Map::single(sym!(COMMAND_FILE), Artifact::blob(text.into(), Kind::File).into());
        target.restaged(Map::union(vec![files, &file]), Map::default())
    }

    /// Lays `stage` out in `folder`, and gives the command that starts the program after the words of `under`.
    pub fn lay_out(
        mut self,
        stage: &[(&str, Object)],
        folder: &Path,
        under: &[OsString],
        sandbox: &Sandbox,
        blobs: &dyn Blobs,
    ) -> Result<Command> {
        let [shell, script, options @ ..] = &self.script[..] else {
            return Err(Error::new(ErrorKind::Analysis, "the rule gives no script that starts the program"));
        };
        let mut command = Command::new(if shell.contains('/') { folder.join(shell) } else { shell.into() });
        command.arg(folder.join(script)).args(options).args(under).args(&self.program);
        // The debugger may lie anywhere on the user's PATH.
        if let Some(path) = self.env.remove("PATH") {
            let own = std::env::var_os("PATH").into_iter().flat_map(|own| [":".into(), own]);
            command.env("PATH", OsString::from_iter([path.into()].into_iter().chain(own)));
        }
        if self.uses_build_folder {
            command.envs(sandbox.lay_out(stage, &[], folder, blobs)?);
        } else {
            install_stage(stage, &[], folder, blobs)?;
        }
        if self.is_test {
            command.current_dir(folder);
        }
        command.envs(self.env);
        Ok(command)
    }
}
