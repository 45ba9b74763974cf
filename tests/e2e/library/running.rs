//! `tenon run`.

use std::os::unix::process::ExitStatusExt;

use serde_json::json;

use crate::support::Space;

fn program(name: &str, script: &str) -> serde_json::Value {
    json!({"type": "generic", "outs": [name], "cmds": [format!("cat >{name} <<'END'\n#!/bin/sh\n{script}\nEND\nchmod +x {name}")]})
}

#[test]
fn the_program_gets_its_arguments_runfiles_and_the_callers_surroundings() {
    let space = Space::new();
    let script = r#"cat "$(dirname "$0")/data" "$TENON_RUNFILES/data" mine; printf '[%s]' "$@" "${HOME##*/}"; exit 9"#;
    let bundle = json!({"type": "install", "deps": ["data"], "files": {"tool": "tool"}});
    space.write("data", "d").write("mine", "m").json("TARGETS", json!({"": bundle, "tool": program("tool", script)}));
    space.run(&["run", "--", "-x", "a b", "--"]).exits(9).prints("ddm[-x][a b][--][home]");
    space.run(&["run", "--in-runfiles"]).exits(9).prints("dd[home]");
    space.run(&["gc", "--no-rotate"]).ok();
    assert_eq!(space.outside("home/.cache/tenon/tenon-store-1/running").read_dir().unwrap().count(), 0);
}

#[test]
fn a_signal_ends_tenon_as_it_ends_the_program() {
    let space = Space::new();
    space.json("TARGETS", json!({"": program("p", "kill -INT $$; sleep 5")}));
    let mut command = space.command(&["run"]);
    // The tests may run as a background job, which ignores the signal and would pass that on.
    crate::lab::before_start(&mut command, || {
        // SAFETY: this changes only the new process, and installs no handler.
        unsafe { libc::signal(libc::SIGINT, libc::SIG_DFL) };
        Ok(())
    });
    assert_eq!(command.output().unwrap().status.signal(), Some(libc::SIGINT));
}

#[test]
fn it_must_be_clear_which_program_is_meant() {
    let space = Space::new();
    let both = json!({"type": "install", "dirs": [["a", "bin"], ["b", "bin"]]});
    space.json("TARGETS", json!({"a": program("a", "echo a"), "b": program("b", "echo b"), "both": both}));
    space.run(&["run", "both"]).exits(8).says("bin/a, bin/b").says("--program");
    space.run(&["run", "both", "--program", "bin/b"]).ok().prints("b\n");
    space.run(&["run", "TARGETS"]).exits(8).says("no executable file");
    space.run(&["run", "//..."]).exits(32).says("one target");
}

#[test]
fn a_program_in_the_output_folder_has_the_libraries_that_it_was_built_with() {
    if !crate::programs::has("cc") {
        return;
    }
    let space = Space::new();
    let target = |rule, name, deps: &[&str]| {
        let mut target = json!({"type": ["@", "rules", "CC", rule], "name": [name], "srcs": [format!("{name}.c")]});
        target["private-deps"] = deps.iter().map(|dep| json!(["lib", dep])).collect();
        if rule == "library" {
            (target["shared"], target["soversion"]) = (json!(["y"]), json!(["1", "2"]));
        }
        target
    };
    space.json(
        "lib/TARGETS",
        json!({"far": target("library", "far", &[]), "near": target("library", "near", &["far"])}),
    );
    space.write("lib/near.c", "int far(void); int near(void) { return far(); }");
    let main = "int near(void); int main(void) { return near(); }";
    let moved = json!({"type": "install", "dirs": [["a", "moved"]]});
    let programs =
        json!({"a": target("binary", "a", &["near"]), "b": target("binary", "b", &["near"]), "moved": moved});
    space.write("a.c", main).write("b.c", main).json("TARGETS", programs);
    let code = |path| std::process::Command::new(space.path("tenon-out").join(path)).status().ok()?.code();
    space.write("lib/far.c", "int far(void) { return 1; }").run(&["build", ":a", ":b", ":moved"]).ok();
    assert_eq!(["a", "b", "moved/a"].map(code), [Some(1); 3]);
    space.write("lib/far.c", "int far(void) { return 2; }").run(&["build", ":a"]).ok();
    assert_eq!(["a", "b", "moved/a"].map(code), [Some(2), None, Some(1)]);
}
