//! What makes a command's result one that cannot be kept. The command always does its work.

use std::io::Write;
use std::net::TcpListener;
use std::os::unix::net::UnixListener;
use std::process::Stdio;

use super::{FROM_CACHE, KEPT, run};
use crate::support::{Run, Space};

#[test]
fn each_doubt_is_named() {
    let space = Space::new();
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let _daemon = UnixListener::bind(space.outside("socket")).unwrap();
    let network = format!("bash -c ': > /dev/tcp/127.0.0.1/{}'", server.local_addr().unwrap().port());
    let socket = "perl -MIO::Socket::UNIX -e 'IO::Socket::UNIX->new(Peer => q(../socket)) or die'";
    let cases = [
        ("echo 1 >> ../beside", "beside, which lies outside the workspace"),
        (&network, "it used the network"),
        (socket, "socket, which is a device, a pipe or a socket"),
        ("sleep 1 > /dev/null 2>&1 &", "it left a process running"),
        ("rm -f x y; echo 1 > x; ln x y", "has more than one name"),
        ("rm -f pipe; mkfifo pipe", "is a pipe, a socket or a device"),
    ];
    for (script, why) in cases {
        for _ in 0..2 {
            run(&mut space.exec(script)).ok().says("not kept").says(why);
        }
        assert!(space.run(&["explain"]).ok().stdout.contains(why), "{script}");
    }
    assert_eq!(space.read("../beside"), "1\n1\n");
}

#[test]
fn temporary_files_and_ignored_paths_are_no_doubt() {
    let space = Space::new();
    let script = "t=$(mktemp -d); echo made > $t/f; cp $t/f out; rm -r $t";
    run(&mut space.exec(script)).ok().says(KEPT);
    run(&mut space.bare("rm out").exec(script)).ok().says(FROM_CACHE);
    assert_eq!(space.read("out"), "made\n");
    for says in [KEPT, FROM_CACHE] {
        space.run(&["exec", "-v", "--ignore-path=../notes", "sh", "-c", "echo 1 >> ../notes.txt"]).ok().says(says);
    }
}

#[test]
fn a_file_that_changes_under_the_command_keeps_nothing() {
    let space = Space::new();
    space.write("in", "old\n");
    let script = "cat in > out; until [ -e ../go ]; do sleep 0.01; done";
    let arguments = ["exec", "-v", "--ignore-path=../go", "sh", "-c", script];
    let child = space.command(&arguments).stderr(Stdio::piped()).spawn().unwrap();
    space.bare("until [ -s out ]; do sleep 0.01; done; echo new > in; touch ../go");
    Run::from(child.wait_with_output().unwrap()).ok().says("in changed while it ran");
}

#[test]
fn what_comes_through_a_descriptor_is_never_played_again() {
    let space = Space::new();
    for script in ["cat", "cat /dev/stdin", "exec 5<&0; cat <&5"] {
        for input in ["first", "second"] {
            let mut child =
                space.exec(script).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
            child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
            Run::from(child.wait_with_output().unwrap()).ok().prints(input);
        }
    }
    let tenon = format!("HOME={} {}", space.outside("home").display(), crate::support::TENON);
    space.bare(&format!("for n in 1 2; do {tenon} exec sh -c 'echo side >&3' 3>> log; done"));
    assert_eq!(space.read("log"), "side\nside\n");
}

#[test]
fn a_process_that_is_left_goes_on_working() {
    let space = Space::new();
    let script = "(until [ -e go ]; do sleep 0.01; done; cat go > done) > /dev/null 2>&1 &";
    run(&mut space.exec(script)).ok();
    space.bare("echo late > go.new; mv go.new go; timeout 60 sh -c 'until [ -s done ]; do sleep 0.01; done'");
}

#[test]
fn the_command_runs_although_tenon_cannot_help() {
    use std::os::unix::ffi::OsStrExt;
    let space = Space::new();
    space.write("file", "");
    let unusable = space.run(&["exec", "--local-build-root=file/store", "sh", "-c", "echo ran; exit 3"]).exits(3);
    assert_eq!((&*unusable.stdout, &*unusable.stderr), ("ran\n", ""));
    run(space.command(&["exec", "test", "-n"]).arg(std::ffi::OsStr::from_bytes(b"\xff"))).ok();
    let nested = format!("{} exec echo inner", crate::support::TENON);
    (0..2).for_each(|_| _ = run(&mut space.exec(&nested)).ok().prints("inner\n"));
}
