use std::io::{BufRead, BufReader};
use std::process::Child;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use serde_json::json;

use super::{bash, cat, project};
use crate::support::Space;

/// tenon under `--watch`, with the lines of its stdout and stderr.
struct Watch(Child, Receiver<String>);

impl Watch {
    fn start(space: &Space, args: &[&str]) -> Watch {
        let ((reader, writer), (sender, lines)) = (std::io::pipe().unwrap(), channel());
        let child = space.command(args).stdout(writer.try_clone().unwrap()).stderr(writer).spawn().unwrap();
        std::thread::spawn(move || BufReader::new(reader).lines().try_for_each(|line| sender.send(line.unwrap()).ok()));
        Watch(child, lines)
    }

    /// Reads on until a line holds `text`, and gives all that was read. The limit only keeps a failure from hanging.
    #[track_caller]
    fn until(&self, text: &str) -> String {
        let mut read = String::new();
        while !read.contains(text) {
            let Ok(line) = self.1.recv_timeout(Duration::from_secs(60)) else { panic!("no {text:?} in:\n{read}") };
            read.extend([&line, "\n"]);
        }
        read
    }

    #[track_caller]
    fn settles_on(&self, text: &str) -> String {
        self.until(text) + &self.until("Watching for changes")
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn a_save_builds_again_however_the_editor_does_it() {
    let space = project();
    let watch = Watch::start(&space, &["build", "--watch", "//lib:a", "-p"]);
    watch.settles_on("lib/common.h");
    space.write("README", "no input").write("lib/b.c", "nor this").write("lib/a.c", "in place\n");
    assert!(watch.settles_on("in place").trim_start().starts_with("Starting again: lib/a.c changed"));
    for (script, text) in [
        ("echo renamed > lib/.new; mv lib/.new lib/a.c", "renamed"),
        ("mv lib/a.c lib/a.c~; echo moved > lib/a.c; rm lib/a.c~", "moved"),
        ("cp -r lib new; echo swapped > new/a.c; rm -r lib; mv new lib", "swapped"),
        ("echo again > lib/a.c", "again\n"),
    ] {
        bash(&space, script, &[]).ok();
        watch.settles_on(text);
    }
}

#[test]
fn a_file_that_comes_counts_for_a_glob_and_one_that_is_only_replaced_does_not() {
    let space = project();
    space.json("TARGETS", json!({"all": cat("all", json!([["GLOB", null, "*.c"]]))})).write("../other", "");
    let watch = Watch::start(&space, &["build", "--watch", "-p"]);
    watch.settles_on("tool.c");
    bash(&space, "mv ../other README; touch .README.swp; echo globbed > new.c", &[]).ok();
    assert!(watch.settles_on("globbed").trim_start().starts_with("Starting again: new.c changed"));
}

#[test]
fn a_broken_description_or_a_missing_source_is_survived() {
    let space = project();
    let watch = Watch::start(space.write("TARGETS", "{"), &["build", "--watch", "-p"]);
    watch.settles_on("but the file ends");
    space.json("TARGETS", json!({"app": cat("app", json!(["deep/new.c"]))}));
    watch.settles_on("no source file deep/new.c");
    space.write("deep/new.c", "it has come\n");
    watch.settles_on("it has come");
    space.write("tenon.json", "[]");
    watch.settles_on("must be a map");
    space.write("deep/new.c", "mended\n").write("tenon.json", "{}");
    watch.settles_on("mended");
}

#[test]
fn a_test_that_is_out_of_date_is_cancelled() {
    let space = Space::new();
    space.json(
        "TARGETS",
        json!({"t": {"type": ["@", "rules", "shell/test", "script"], "name": ["t"], "test": ["t.sh"]}}),
    );
    let watch = Watch::start(space.write("t.sh", "sleep 1000"), &["test", "--watch", "--log-limit", "5"]);
    watch.until("runner");
    space.write("t.sh", "true");
    watch.settles_on("PASS //:t");
}

#[test]
fn a_running_program_is_ended_with_its_children_before_the_next_starts() {
    let space = Space::new();
    space.json("TARGETS", json!({"server": {"type": "generic", "deps": ["main.sh"], "outs": ["server"], "cmds": ["cp main.sh server; chmod +x server"]}}));
    // The lock stands for a port: `sleep` inherits it.
    let program = |rest: &str| format!("#!/bin/sh\nexec 9>lock; flock -n 9 || echo still taken\n{rest}\n");
    let watch = Watch::start(
        space.write("main.sh", program("sleep 1000 & echo first \"$@\"; wait")),
        &["run", "--watch", "--", "--watch"],
    );
    watch.until("first --watch");
    space.write("main.sh", program("echo second"));
    assert!(!watch.settles_on("second").contains("still taken"));
}
