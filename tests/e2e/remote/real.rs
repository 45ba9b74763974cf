//! Against BuildBox, BuildGrid and justbuild's server.

use std::time::Duration;

use serde_json::json;

use super::protocol::with_own_properties;
use super::proxy::Proxy;
use super::servers::{Kind, Server, programs};
use super::workload::action;
use super::{chains, finish, oddities, space_of, wait_until};
use crate::programs::{copy, crate_sources};
use crate::support::{Space, skip};

fn start(kind: Kind) -> Option<Server> {
    if programs().is_none() {
        skip(&format!("TENON_PEERS names no folder with {kind:?}"));
    }
    Some(Server::start(&programs()?, kind))
}

/// Builds on each server, and with BuildBox as a cache, each time from two empty build roots.
fn everywhere(space: &Space) {
    for (kind, option) in [(Kind::BuildBox, "-r"), (Kind::Justbuild, "-r"), (Kind::BuildBox, "--remote-cache")] {
        let Some(server) = start(kind) else { return };
        let [first, second] = [1, 2].map(|number| format!("{kind:?}{option}{number}"));
        space.on(&first).install(&[option, &server.address]).ok().says(" 0 cache hits");
        space.on(&second).install(&[option, &server.address]).ok().ran(0);
        for machine in [first, second] {
            space.assert_as_local(&machine);
            [machine.clone(), machine + ".out"]
                .iter()
                .for_each(|used| std::fs::remove_dir_all(space.outside(used)).unwrap());
        }
    }
}

#[test]
fn every_kind_of_output_and_one_of_100_mb() {
    let space = oddities(100_000_000);
    space.write("tree/large", vec![1; 5_000_000]);
    everywhere(&space);
}

#[test]
fn lua() {
    let space = Space::new();
    let mut folders = crate_sources("lua-src").read_dir().unwrap().map(|entry| entry.unwrap().path());
    copy(&space, folders.find(|folder| folder.to_string_lossy().contains("/lua-5.4")).unwrap(), ".");
    copy(&space, "testdata/lua/TARGETS.lua", "TARGETS");
    // It is compiled four times.
    space.write("TARGETS", space.read("TARGETS").replace("-O2", "-O0"));
    everywhere(&space);
}

#[test]
fn the_whole_folder_as_an_output() {
    let script = "basename $PWD > name; cp ../source copy";
    let target = json!({"type": "generic", "deps": ["source"], "cwd": "sub", "out_dirs": ["."], "cmds": [script]});
    everywhere(space_of(json!({"": target})).write("source", "source\n"));
}

#[test]
fn many_small_actions() {
    everywhere(&chains(20, 3));
}

/// BuildGrid takes seconds to start, so one server does for all that is asked of it.
#[test]
fn buildgrid_executes_and_shares_more_actions_than_it_has_threads() {
    let Some(server) = start(Kind::BuildGrid) else { return };
    for space in [oddities(5_000_000), with_own_properties(), chains(100, 1)] {
        for option in ["-r", "--remote-cache"] {
            let [first, second] = [1, 2].map(|number| format!("grid{option}{number}"));
            space.on(&first).install(&[option, &server.address]).ok().says(" 0 cache hits");
            space.on(&second).install(&[option, &server.address]).ok().ran(0);
            space.assert_as_local(&first);
            space.assert_as_local(&second);
        }
    }
}

#[test]
fn a_failure_is_reported_each_time() {
    let space = space_of(json!({
        "": action("out", &[], "echo said; echo cried >&2; touch out; exit 7"),
        "idle": {"type": "generic", "outs": ["a", "b", "c"], "cmds": ["touch a c"]},
    }));
    for server in [Kind::BuildBox, Kind::Justbuild].into_iter().filter_map(start) {
        for _ in 0..2 {
            space
                .on("a")
                .install(&["-r", &server.address])
                .exits(1)
                .ran(1)
                .says("exited with code 7")
                .says("said\ncried");
            space
                .on("a")
                .install(&["-r", &server.address, "idle"])
                .exits(1)
                .ran(1)
                .says("the output b was not created");
        }
    }
}

#[test]
fn a_server_is_killed_under_an_action_and_an_empty_one_takes_its_place() {
    for kind in [Kind::BuildBox, Kind::Justbuild] {
        let (Some(mut first), Some(second)) = (start(kind), start(kind)) else { return };
        let space = Space::new();
        let mark = space.outside("mark");
        // Neither server has a sandbox, so the action can tell when it has begun. Only its first run takes long.
        let script = format!("test -e {0} || (touch {0}; sleep 3); cat middle source > out", mark.display());
        let middle = action("middle", &["source"], "tr a-z A-Z < source > middle");
        space
            .write("source", "source\n")
            .json("TARGETS", json!({"": action("out", &["middle", "source"], &script), "middle": middle}));
        let proxy = Proxy::start(&first.address, Duration::ZERO);
        let build = space.on("a").start(&["-r", &proxy.address]);
        wait_until(|| mark.exists());
        proxy.line().target.clone_from(&second.address);
        first.kill();
        finish(build).ok();
        assert_eq!(space.on("a").installed("out").unwrap(), "SOURCE\nsource\n");
    }
}
