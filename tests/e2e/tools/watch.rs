use std::io::{BufRead, BufReader};
use std::process::{Child, Command};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use proptest::prelude::*;
use serde_json::json;

use super::{bash, cat, commit, has, project};
use crate::cargo;
use crate::lab::and;
use crate::support::Space;
use tenon_testing::property;

/// tenon under `--watch`, with the lines of its stdout and stderr.
pub struct Watch(Child, Receiver<String>);

impl Watch {
    pub fn start(space: &Space, args: &[&str]) -> Watch {
        Watch::of(space.command(args))
    }

    fn of(mut command: Command) -> Watch {
        let ((reader, writer), (sender, lines)) = (std::io::pipe().unwrap(), channel());
        let child = command.stdout(writer.try_clone().unwrap()).stderr(writer).spawn().unwrap();
        std::thread::spawn(move || BufReader::new(reader).lines().try_for_each(|line| sender.send(line.unwrap()).ok()));
        Watch(child, lines)
    }

    /// Reads on until a line holds `text`, and gives all that was read. The limit only keeps a failure from hanging.
    #[track_caller]
    fn until(&self, text: &str) -> String {
        let mut read = String::new();
        while !read.contains(text) {
            let Ok(line) = self.1.recv_timeout(Duration::from_secs(240)) else { panic!("no {text:?} in:\n{read}") };
            read.extend([&line, "\n"]);
        }
        read
    }

    #[track_caller]
    pub fn settles_on(&self, text: &str) -> String {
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
fn the_outputs_of_one_round_start_no_other_after_a_mistake() {
    let space = project();
    let watch = Watch::start(&space, &["build", "--watch", "-p"]);
    watch.until("Watching for changes");
    space.write("TARGETS", "{");
    let before = watch.settles_on("but the file ends");
    space.write("tenon-out/new", "").write("TARGETS", "{app: {type: 'file_gen', data: 'mended'}}");
    assert!(!(before + &watch.settles_on("mended")).contains("tenon-out changed"));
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
fn what_an_action_read_of_the_checkout_is_watched_after_a_failure_or_a_race_too() {
    let space = Space::new();
    // With the word "wait", the action goes on until the file has changed under it.
    let script = r#"f=$TENON_CHECKOUT/file; cat "$f" >out; cat out >&2; while grep -q wait "$f"; do sleep 0.1; done"#;
    let action = json!({"type": "generic", "outs": ["out"], "cmds": [script, "! grep -q bad out"]});
    space.json("TARGETS", json!({"it": and(action, "execution properties", json!({"checkout": "true"}))}));
    let watch = Watch::start(space.write("file", "bad at first\n"), &["build", "--watch", "-p"]);
    watch.settles_on("bad at first");
    for text in ["good\n", "bad again\n", "mended\n"] {
        space.write("file", text);
        watch.settles_on(text);
    }
    space.write("file", "wait\n");
    let store = space.outside("home/.cache/tenon");
    let is_waiting = |entry: walkdir::DirEntry| {
        entry.file_name() == "out" && std::fs::read(entry.path()).is_ok_and(|text| text == b"wait\n")
    };
    crate::lab::until("the action waits", || walkdir::WalkDir::new(&store).into_iter().flatten().any(is_waiting));
    space.write("file", "raced\n");
    watch.settles_on("raced");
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

#[test]
fn checks_that_find_nothing_leave_no_trace_and_start_no_round() {
    let space = Space::new();
    let test = json!({"type": ["@", "rules", "shell/test", "script"], "name": ["t"], "test": [["GLOB", null, "*.sh"]]});
    // A check asks this program for the toolchain, which is how the test can count them.
    let rule = json!({
        "imports": {"toolchain": ["@", "rules", "host", "rust toolchain"]},
        "expression": {"type": "RESULT", "provides": {"type": "singleton_map", "key": "k", "value": {"type": "CALL_EXPRESSION", "name": "toolchain"}}},
    });
    space.fake_rustc("echo >>../asked; echo /sysroot; echo host");
    space.json("RULES", json!({"asks": rule})).json("TARGETS", json!({"t": test, "asks": {"type": "asks"}}));
    let args = ["test", "//...", "--watch", "--junit", "../junit.xml", "-f", "../log"];
    let watch = Watch::start(space.write("t.sh", "false"), &args);
    watch.settles_on("FAIL //:t");
    let written = || ["../junit.xml", "../log"].map(|file| space.read(file));
    let before = written();

    // An editor's file lasts, but the glob does not take it.
    space.write(".t.sh.swp", "");
    let asked = space.read("../asked").len();
    crate::lab::until("three checks have started", || space.read("../asked").len() >= asked + 3);
    assert_eq!(watch.1.try_recv().ok(), None);
    assert_eq!(written(), before);
}

#[test]
fn a_check_that_meets_an_error_leaves_it_to_the_round_to_log_it() {
    let space = project();
    let repositories = json!({"main": "main", "repositories": {"main": {"repository": {"type": "file", "path": "."}}}});
    bash(space.json("repos.json", repositories), "ln repos.json ../link", &[]).ok();
    let watch = Watch::start(&space, &["build", "--watch", "//lib:a", "-p", "-f", "../log", "--log-append"]);
    watch.settles_on("lib/common.h");
    // No notification tells of this, so a check is the first to meet it.
    space.write("../link", r#"{"repository": "#);
    watch.settles_on("but the file ends");
    assert_eq!(space.read("../log").matches("but the file ends").count(), 1);
}

#[test]
fn a_cargo_workspace_is_followed_through_its_sources_and_its_manifest() {
    let main = |text: &str| format!(r#"fn main() {{ println!("{text} {{}}", cfg!(feature = "on")) }}"#);
    let space = cargo::program("[features]\non = []", &main("first"));
    let watch = Watch::of(cargo::tenon_command(&space, &["run", "--watch"]));
    watch.settles_on("first false");
    space.write("src/main.rs", main("second"));
    watch.settles_on("second false");
    space.write("Cargo.toml", cargo::manifest("app", "[features]\non = []\ndefault = [\"on\"]"));
    watch.settles_on("second true");
}

#[test]
fn a_tool_that_breaks_and_is_mended_starts_a_round_each_time() {
    let space = Space::new();
    let path = format!("{}:/usr/bin:/bin", space.outside("bin").display());
    let target = json!({"type": "generic", "outs": ["o"], "cmds": ["tool >o"]});
    space.json("TARGETS", json!({"": and(target, "env", json!({"PATH": path}))}));
    let install = |script: &str| {
        bash(&space, &format!("mkdir -p ../bin; echo '{script}' >../new; chmod +x ../new; mv ../new ../bin/tool"), &[])
            .ok();
    };
    install("echo first");
    let watch = Watch::start(&space, &["build", "--watch", "-p"]);
    watch.settles_on("first");
    install("exit 7");
    assert!(watch.settles_on("code 7").contains("bin/tool changed"));
    install("echo mended");
    watch.settles_on("mended");
}

#[test]
fn a_running_program_is_started_again_after_a_change_with_no_notification() {
    let space = Space::new();
    space.json("TARGETS", json!({"": {"type": "install", "deps": ["server"]}}));
    let script = |word: &str| format!("printf '#!/bin/sh\\necho {word}; exec sleep 1000\\n' >../elsewhere");
    bash(&space, &format!("{}; chmod +x ../elsewhere; ln ../elsewhere server", script("first")), &[]).ok();
    let watch = Watch::start(&space, &["run", "--watch"]);
    watch.until("first");
    bash(&space, &script("second"), &[]).ok();
    assert!(watch.until("second").contains("Starting again: server changed"));
}

/// Shell commands that each change what the build prints. `$N` is a number that has not been used before.
const CHANGES: [&str; 11] = [
    "echo $N >plain",
    "echo $N >../hard-link",
    "echo $N >data/$N.tmp",
    "mkdir \"data/#$N\"; echo $N >\"data/#$N/f~\"",
    "mkdir ../v$N; echo $N >../v$N/f; ln -sfn ../v$N ../ws/linked",
    "real=$(realpath linked); rm -r $real; sleep 0.2; mkdir $real; echo $N >$real/f",
    "rm -r ../remade; sleep 0.2; mkdir ../remade; echo {} >../remade/TARGETS; echo $N >../remade/f",
    "mkdir ../r$N; echo {} >../r$N/TARGETS; echo $N >../r$N/f; ln -sfn r$N ../current",
    "echo $N >../loose/f",
    "cd ..; cp -al ws copy; rm -r ws; sleep 0.2; mv copy ws; echo $N >ws/plain",
    "echo $N >committed/f; git commit -qm Edit committed",
];

#[test]
fn after_each_change_the_watcher_prints_what_a_clean_build_does() {
    if !has("git") {
        return;
    }
    property::check(1, Just(CHANGES.to_vec()).prop_shuffle(), |changes| {
        let space = Space::new();
        let root =
            |path: &str, to_git| json!({"repository": {"type": "file", "path": path, "pragma": {"to_git": to_git}}});
        // The paths are absolute, since `..` would be resolved together with the symlinks after it.
        let outside = |name: &str, to_git| root(space.outside(name).to_str().unwrap(), to_git);
        let mut repositories = json!({
            "main": root(".", false),
            "remade": outside("remade", false),
            "current": outside("current", false),
            "loose": outside("loose", true),
            "committed": root("committed", true),
        });
        let mut files = json!({"plain": "plain", "hard": "hard", "linked": "linked/f", "data": ["TREE", null, "data"]});
        for name in ["remade", "current", "loose", "committed"] {
            repositories["main"]["bindings"][name] = json!(name);
            files[name] = json!(["@", name, "", "f"]);
        }
        space.json("repos.json", json!({"main": "main", "repositories": repositories}));
        let print = "text=$(grep -r . . | sort); echo \"<\" $text \">\" >o";
        let targets = json!({
            "": {"type": "generic", "deps": ["all"], "outs": ["o"], "cmds": [print]},
            "all": {"type": "install", "files": files},
        });
        let prepare = "for d in ../remade ../r0 ../loose ../v0 committed data; do mkdir $d; echo {} >$d/TARGETS; echo 0 >$d/f; done
            echo 0 >plain; echo 0 >hard; ln hard ../hard-link; ln -s r0 ../current; ln -s ../v0 linked";
        bash(space.json("TARGETS", targets), prepare, &[]).ok();
        commit(&space);

        let clean_build = || space.run(&["build", "-p", "--local-build-root", "../clean"]).ok().stdout;
        let mut expected = clean_build();
        let watch = Watch::start(&space, &["build", "--watch", "-p"]);
        watch.settles_on(&expected);
        for (number, change) in changes.into_iter().enumerate() {
            bash(&space, &format!("set -e; {change}"), &[("N", &(number + 1).to_string())]).ok();
            let before = std::mem::replace(&mut expected, clean_build());
            assert_ne!(before, expected, "{change}");
            watch.until(&expected);
        }
    });
}
