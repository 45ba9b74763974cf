//! Clones of a project that tenon and the project's own tools work in, each in a folder of its own.

use std::process::Command;

use crate::measure::{Bench, Sample, Tool};
use crate::table::{self, Row, Unit};

/// The second stands for the project's own tools.
pub const BOTH: [Tool; 2] = [Tool::Tenon, Tool::Ninja];
pub const TENON: &str = env!("CARGO_BIN_EXE_tenon");

/// Times a script. The caches of tenon and its peers lie in the benchmark's folder, which is the home folder.
pub fn sh(bench: &Bench, script: &str) -> Sample {
    let mut command = Command::new("sh");
    command.args(["-ec", script]);
    bench.time(command).unwrap_or_else(|failure| panic!("{failure}"))
}

pub fn print(name: &str, row: &Row) {
    let [ours, theirs] = BOTH.map(|tool| row.median(tool, Unit::Time).unwrap_or_default());
    let cells = BOTH.map(|tool| row.cell(tool, Unit::Time));
    table::line(&[name, &cells[0], &cells[1], &format!("{:.2} ×", ours / theirs)]);
}

/// Replaces the workspace by a new clone, in which each tool has a folder of its own.
pub fn clone(bench: &Bench, folder: &str, commit: &str) {
    sh(bench, &format!("rm -rf {folder}; git clone -qn ../origin {folder}; git -C {folder} checkout -q {commit}"));
}

pub fn folder_of(tool: Tool) -> &'static str {
    if tool == Tool::Tenon { "ours" } else { "theirs" }
}

/// Builds and tests each of `commits` after the first, which fills the caches. With `in_new_clones` it is done as in CI.
/// `work` gives a tool's script, for a clone that is new or not.
pub fn history(bench: &Bench, commits: &[String], in_new_clones: bool, work: impl Fn(Tool, bool) -> String) {
    let mut seconds = [0.0; 2];
    sh(bench, "rm -rf ../.cache");
    for (position, commit) in commits.iter().enumerate() {
        for (tool, total) in BOTH.into_iter().zip(&mut seconds) {
            let (folder, is_new) = (folder_of(tool), in_new_clones || position == 0);
            if is_new {
                clone(bench, folder, commit)
            } else {
                _ = sh(bench, &format!("git -C {folder} checkout -q {commit}"))
            }
            let sample = sh(bench, &format!("cd {folder}; export GITHUB_RUN_ID={position}; {}", work(tool, is_new)));
            *total += if position > 0 { sample.seconds } else { 0.0 };
        }
    }
    let mut row = Row::default();
    BOTH.into_iter().zip(seconds).for_each(|(tool, seconds)| row.add(tool, Sample { seconds, bytes: 0.0 }));
    let place = if in_new_clones { "a new clone each, under Landlock" } else { "one checkout" };
    print(&format!("Build and test of {} commits in {place}", commits.len() - 1), &row);
}

/// Makes the repository `origin`, from `--checkout` or else with `write`, and gives its last commits, oldest first.
pub fn commits(bench: &Bench, write: impl Fn(&Bench)) -> Vec<String> {
    let checkout = &bench.settings.checkout;
    bench.write("README", "");
    match &checkout.checkout {
        Some(folder) => {
            let mut git = Command::new("git");
            git.args(["clone", "-q", "--bare"]).arg(folder.canonicalize().expect("the checkout")).arg("../origin");
            bench.time(git).unwrap_or_else(|failure| panic!("{failure}"));
        }
        None => write(bench),
    }
    let count = checkout.commits + 1;
    sh(bench, &format!("rm -rf ./*; git --git-dir ../origin rev-list --first-parent --reverse -n {count} HEAD"));
    bench.printed().lines().map(str::to_owned).collect()
}
