//! Output, exit codes and signals pass through `exec`.

use std::io::{BufRead, BufReader, Read};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};

use super::run;
use crate::support::{Space, TENON};

#[test]
fn a_command_ends_as_it_would_by_itself() {
    let space = Space::new();
    for _ in 0..2 {
        let failed = space.run(&["exec", "sh", "-c", "echo out; echo err >&2; echo 1 >> runs; exit 7"]).exits(7);
        assert_eq!((&*failed.stdout, &*failed.stderr), ("out\n", "err\n"));
    }
    assert_eq!(space.read("runs"), "1\n1\n");
    assert_eq!(space.exec("kill -USR1 $$").output().unwrap().status.signal(), Some(libc::SIGUSR1));
    space.run(&["exec", "no-such-program"]).exits(127).says("cannot run no-such-program");
    space.write("text", "").run(&["exec", "./text"]).exits(126);
}

#[test]
fn output_comes_at_once_and_a_signal_reaches_the_command() {
    let space = Space::new();
    let script = "trap 'echo caught; exit 9' TERM; echo ready; while :; do sleep 0.01; done";
    let mut child = space.exec(script).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let (mut output, mut text) = (BufReader::new(child.stdout.take().unwrap()), String::new());
    output.read_line(&mut text).unwrap();
    space.bare(&format!("kill {}", child.id()));
    output.read_to_string(&mut text).unwrap();
    assert_eq!((child.wait().unwrap().code(), &*text), (Some(9), "ready\ncaught\n"));
}

#[test]
fn the_order_of_both_streams_in_one_file_is_kept() {
    let space = Space::new();
    let exec = format!("HOME={} {TENON} exec", space.outside("home").display());
    for _ in 0..2 {
        space.bare(&format!("{exec} sh -c 'echo 1; echo 2 >&2; echo 3' > ../both 2>&1"));
        assert_eq!(space.read("../both"), "1\n2\n3\n");
    }
    space.bare(&format!("{exec} yes | head -n 1"));
}

#[test]
fn a_terminal_stays_a_terminal() {
    let space = Space::new();
    let probe = "if [ -t 1 ]; then echo terminal; else echo pipe; fi";
    let on_terminal = || {
        let mut script = Command::new("script");
        script.args(["-qec", &format!("{TENON} exec -v bash -c '{probe}'"), "/dev/null"]).current_dir(space.path(""));
        run(script.env("XDG_CACHE_HOME", space.outside("home/.cache")).stdin(Stdio::null())).ok().stdout
    };
    assert_eq!(on_terminal(), "terminal\r\ntenon: it ran, and its result is kept\r\n");
    space.run(&["exec", "bash", "-c", probe]).ok().prints("pipe\n");
    assert_eq!(on_terminal(), "terminal\r\ntenon: its result is from the cache\r\n");
}

#[test]
fn the_variables_come_in_the_callers_order() {
    let space = Space::new();
    let store = format!("--local-build-root={}", space.outside("store").display());
    let mut env = Command::new("env");
    env.args(["-i", "Z=1", "A=2", TENON, "exec", &store, "/usr/bin/env"]).current_dir(space.path(""));
    run(&mut env).ok().prints("Z=1\nA=2\n");
}
