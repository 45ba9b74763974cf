//! No process outlives its action, in any mode.

use std::os::unix::process::CommandExt;

use rustix::process::{Signal, kill_process, kill_process_group};
use serde_json::json;

use crate::lab::{Lab, Running, action, and, each_mode, until};

/// Starts three processes that pause: a child, an orphan, and one in a session of its own that ignores signals.
fn brood(lab: &Lab) -> String {
    format!("{0} & ({0} &); setsid sh -c 'trap \"\" INT TERM HUP; {0}; :' &", lab.pause)
}

#[test]
fn background_processes_end_before_outputs_are_read() {
    each_mode(|lab| {
        // The late writer holds the output open, and would write as soon as the action's shell is gone.
        let script = format!("echo early; {}\nsetsid sh -c 'sleep 1; while :; do echo late; done' &", brood(&lab));
        lab.targets(json!({"a": action("a", &[], &script), "b": action("b", &["a"], "cat a")}));
        lab.print("b").ok().prints("early\n");
        assert_eq!(lab.paused(), []);
        lab.print("a").ok().prints("early\n").ran(0);
    });
}

#[test]
fn a_child_that_keeps_writing_cannot_make_a_blob_differ_from_its_id() {
    each_mode(|lab| {
        let script = "setsid sh -c 'while :; do echo line; done' & until test -s out; do :; done";
        let first = lab.script(script).ok();
        assert!(
            first.stdout.starts_with("line\n")
                && first.stderr.contains(&blake3::hash(first.stdout.as_bytes()).to_string())
        );
        lab.print("it").ok().prints(&first.stdout).ran(0);
    });
}

#[test]
fn an_action_that_kills_its_own_group_fails_alone() {
    each_mode(|lab| {
        lab.targets(json!({"bad": action("bad", &[], "kill -9 0"), "good": action("good", &[], "echo good")}));
        lab.run(&["build", "-j1", "-k", ":bad", ":good"]).exits(1).says("killed by signal 9");
        lab.print("good").ok().prints("good\n").ran(0);
    });
}

#[test]
fn a_timeout_ends_every_process_and_is_not_cached() {
    each_mode(|lab| {
        let stuck = action("out", &[], &format!("echo partial; {} wait", brood(&lab)));
        let slow = and(action("out", &[], "sleep 0.2; echo slow"), "timeout scaling", json!(2000));
        lab.targets(json!({"stuck": stuck, "slow": slow}));
        for _ in 0..2 {
            lab.run(&["build", "--action-timeout", "0.1", "stuck"]).exits(1).says("//:stuck").says("timed out").ran(1);
            assert_eq!(lab.paused(), []);
        }
        lab.run(&["build", "--action-timeout", "0.1", "-p", "slow"]).ok().prints("slow\n");
    });
}

#[test]
fn a_signal_to_tenon_or_its_group_ends_all_actions() {
    let cases =
        [(Signal::INT, false), (Signal::INT, true), (Signal::TERM, false), (Signal::KILL, false), (Signal::KILL, true)];
    each_mode(|lab| {
        let stuck = |out| action(out, &["done"], &format!("trap '' INT TERM; {} wait", brood(&lab)));
        lab.targets(json!({"done": action("done", &[], "echo done"), "a": stuck("a"), "b": stuck("b")}));
        for (signal, group) in cases {
            let running = Running::start(lab.command(&["build", "-j2", ":a", ":b"]).process_group(0));
            until("both actions run", || lab.paused().len() == 6);
            if group { kill_process_group(running.pid(), signal) } else { kill_process(running.pid(), signal) }
                .unwrap();
            // The actions would pause for longer than this waits.
            until("the actions end", || lab.paused().is_empty());
            assert_eq!(running.wait().code, None, "tenon ends by the signal, so that a calling shell stops too");
            lab.print("done").ok().prints("done\n").ran(0);
        }
    });
}
