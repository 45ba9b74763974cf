//! A temporary workspace with its own home folder and build root, and the result of running tenon in it.

use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

pub const TENON: &str = env!("CARGO_BIN_EXE_tenon");

/// Says that the running test, or a part of it, is left out. Under `TENON_TEST_ALL=1` the test fails instead.
#[track_caller]
pub fn skip(why: &str) {
    assert!(!tests_all(), "TENON_TEST_ALL=1 allows no test to be skipped, but {why}");
    let line = format!("skipped {}: {why}\n", std::thread::current().name().unwrap_or_default());
    // The test harness would hide what `eprintln!` prints.
    std::io::stderr().write_all(line.as_bytes()).unwrap();
}

/// Whether `TENON_TEST_ALL=1` forbids skipping and asks for more random cases.
fn tests_all() -> bool {
    std::env::var_os("TENON_TEST_ALL").is_some_and(|value| value == "1")
}

/// How many cases a test tries: `quick`, or `all` under `TENON_TEST_ALL=1`.
pub fn case_count<T>(quick: T, all: T) -> T {
    if tests_all() { all } else { quick }
}

pub struct Space {
    folder: tempfile::TempDir,
}

impl Space {
    /// An empty workspace with a `ROOT` marker.
    pub fn new() -> Space {
        crate::lab::enter_container_if_asked();
        let space = Space { folder: tempfile::Builder::new().prefix("tenon-test-").tempdir().unwrap() };
        fs::create_dir(space.outside("home")).unwrap();
        space.write("ROOT", "");
        space
    }

    /// A path beside the workspace: `home` is the home folder, and `home/.cache/tenon` the build root.
    pub fn outside(&self, path: &str) -> PathBuf {
        self.folder.path().join(path)
    }

    /// A path in the workspace.
    pub fn path(&self, path: &str) -> PathBuf {
        self.outside("ws").join(path)
    }

    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) -> &Space {
        let path = self.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
        self
    }

    pub fn json(&self, path: &str, content: serde_json::Value) -> &Space {
        self.write(path, serde_json::to_string_pretty(&content).unwrap())
    }

    pub fn read(&self, path: &str) -> String {
        fs::read_to_string(self.path(path)).unwrap_or_else(|error| panic!("{path}: {error}"))
    }

    /// Has [`Space::command`] take the shell script `script` for the Rust compiler.
    pub fn fake_rustc(&self, script: &str) {
        self.write("../rustc.sh", format!("#!/bin/sh\n{script}\n"));
        // Another process does the writing: a descriptor of ours, forked by another test, would make the file busy.
        assert!(
            Command::new("install")
                .args(["rustc.sh", "rustc"])
                .current_dir(self.outside(""))
                .status()
                .unwrap()
                .success()
        );
    }

    /// tenon in the workspace, with a cleared environment.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(TENON);
        command.args(args).current_dir(self.path("")).stdin(Stdio::null()).env_clear();
        command.env("PATH", "/usr/local/bin:/usr/bin:/bin").env("HOME", self.outside("home"));
        if self.outside("rustc").is_file() {
            command.env("RUSTC", self.outside("rustc"));
        }
        command
    }

    pub fn run(&self, args: &[&str]) -> Run {
        self.command(args).output().unwrap().into()
    }
}

#[derive(Debug)]
pub struct Run {
    /// `None` if a signal ended the process.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl From<Output> for Run {
    fn from(output: Output) -> Run {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Run { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }
}

impl Run {
    #[track_caller]
    pub fn exits(self, code: i32) -> Run {
        assert_eq!(self.code, Some(code), "stdout:\n{}\nstderr:\n{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn ok(self) -> Run {
        self.exits(0)
    }

    /// Asserts that stderr holds `text`.
    #[track_caller]
    pub fn says(self, text: &str) -> Run {
        assert!(self.stderr.contains(text), "stderr lacks {text:?}:\n{}", self.stderr);
        self
    }

    /// Asserts that stdout is `text`.
    #[track_caller]
    pub fn prints(self, text: &str) -> Run {
        assert_eq!(self.stdout, text, "stderr:\n{}", self.stderr);
        self
    }

    /// Asserts how many actions ran, going by the summary line.
    #[track_caller]
    pub fn ran(self, count: usize) -> Run {
        let summary = self.stderr.lines().last().unwrap_or_default();
        let noun = if count == 1 { "action" } else { "actions" };
        assert!(summary.contains(&format!(" {count} {noun} run")), "expected {count} to run:\n{}", self.stderr);
        self
    }

    /// The exit status and all that was printed, for a snapshot. What differs from run to run is replaced: the
    /// temporary folder by `[TMP]`, and the time in the last line by `[TIME]`.
    pub fn whole(&self, space: &Space) -> String {
        let status = self.code.map_or("ended by a signal".to_owned(), |code| format!("exit {code}"));
        let mut text = status + "\n";
        for (name, printed) in [("stdout", &self.stdout), ("stderr", &self.stderr)] {
            if !printed.is_empty() {
                text += &format!("--- {name}\n{printed}");
            }
        }
        if let Some((summary, _seconds)) = text.strip_suffix(" s\n").and_then(|text| text.rsplit_once(", ")) {
            text = format!("{summary}, [TIME]\n");
        }
        text.replace(space.folder.path().to_str().unwrap(), "[TMP]")
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {}", self.stdout))
    }
}
