//! What a server is sent of the things that are private to the caller.

use serde_json::json;

use super::mock::Mock;
use super::space_of;
use crate::cargo::{program, tenon};
use crate::programs::{bash, has};
use crate::support::Run;

fn has_received(mock: &Mock, text: &str) -> bool {
    mock.state().blobs.0.values().any(|blob| String::from_utf8_lossy(blob).contains(text))
}

#[test]
fn an_executor_gets_the_value_of_a_variable_and_a_cache_does_not() {
    let (env, cmds) = (json!({"TENON_CALLER_VARIABLES": "TOKEN"}), ["echo $TOKEN; echo ${#TOKEN} >out"]);
    let space =
        space_of(json!({"": {"type": "generic", "env": {"type": "'", "$1": env}, "cmds": cmds, "outs": ["out"]}}));
    for (option, is_sent) in [("-r", true), ("--remote-cache", false)] {
        let (mock, machine) = (Mock::start(), space.on(&option[1..]));
        for token in ["hush-one", "hush-three"] {
            let mut command = machine.command("install", &[option, &mock.address]);
            let run = Run::from(command.env("TOKEN", token).output().unwrap()).ok().says("${TOKEN}");
            assert!(!run.stderr.contains(token), "{}", run.stderr);
            assert_eq!(machine.installed("out").unwrap().trim(), token.len().to_string());
            assert_eq!(has_received(&mock, token), is_sent, "{option}");
        }
    }
}

#[test]
fn a_file_that_git_ignores_is_not_uploaded_with_its_package() {
    if !has("git") {
        return;
    }
    let (space, mock) = (program("", "fn main() { /* open */ }"), Mock::start());
    space.write(".gitignore", ".env\n").write(".env", "hush-top").write("src/.env", "hush-deep");
    bash(&space, "git init -q", &[]).ok();
    tenon(&space, &["build", "-r", &mock.address]).ok();
    assert!(has_received(&mock, "/* open */") && !has_received(&mock, "hush-"));
}
