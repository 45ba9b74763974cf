//! The manual's examples do what they show.

use super::{bash, has};
use crate::support::Space;

#[test]
fn every_console_block_prints_what_it_shows() {
    run_examples(include_str!("../../../docs/gate/cond.md"));
    run_examples(include_str!("../../../docs/gate/filters.md"));
    run_examples(include_str!("../../../docs/gate/workflows.md"));
    run_examples(include_str!("../../../docs/gate/submit.md"));
}

/// A fenced block with a `title`, or whose first line is a comment with a file name, is that file. In a `console`
/// block, a line that starts with `$ ` is a command, and the lines up to the next are its output.
pub fn run_examples(page: &str) {
    run_examples_in(&Space::new(), page);
}

pub fn run_examples_in(space: &Space, page: &str) {
    if !has("bash") || !has("git") {
        return;
    }
    let mut commands = 0;
    for (language, body) in page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap()) {
        if language == "console" {
            for session in format!("\n{body}").split("\n$ ").skip(1) {
                let (command, output) = session.split_once('\n').unwrap_or((session, ""));
                assert_eq!(bash(space, &format!("exec 2>&1; {command}"), &[]).stdout.trim_end(), output.trim_end());
                commands += 1;
            }
        } else if let Some(name) = language.split('"').nth(1).or(body.lines().next().unwrap().strip_prefix(['#', '%']))
        {
            space.write(name.trim(), body);
        }
    }
    assert!(commands > 0);
}
