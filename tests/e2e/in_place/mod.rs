//! Commands that run in place, through `tenon exec`.

mod console;
mod doubts;
mod hits;
mod stories;
mod twins;

use std::process::Command;

use crate::support::{Run, Space};

const FROM_CACHE: &str = "tenon: its result is from the cache\n";
const KEPT: &str = "tenon: it ran, and its result is kept\n";

impl Space {
    /// `tenon exec -v` with the shell script `script`.
    fn exec(&self, script: &str) -> Command {
        self.command(&["exec", "-v", "--", "sh", "-c", script])
    }

    /// Runs `script` without tenon.
    #[track_caller]
    fn bare(&self, script: &str) -> &Space {
        run(Command::new("sh").args(["-ec", script]).current_dir(self.path(""))).ok();
        self
    }
}

fn run(command: &mut Command) -> Run {
    command.output().unwrap().into()
}
