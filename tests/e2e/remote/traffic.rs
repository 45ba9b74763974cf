//! What goes over the wire, and how much at once.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::json;

use super::mock::{Mock, Trouble, hash};
use super::proxy::Proxy;
use super::workload::{action, all_of};
use super::{chains, finish, space_of, two_steps};

#[test]
fn intermediate_outputs_stay_on_the_server() {
    let (space, mock) = (two_steps(), Mock::start());
    space.on("a").install(&["-r", &mock.address]).ok();
    space.write("tail", "other\n").on("a").install(&["-r", &mock.address]).ok().ran(1);
    assert_eq!(mock.state().downloaded, [hash("SOURCE\ntail\n"), hash("SOURCE\nother\n")]);
    assert!(!mock.state().uploaded.contains(&hash("SOURCE\n")));
}

#[test]
fn a_warm_build_asks_once_for_each_action_and_uploads_nothing() {
    let (space, mock) = (chains(10, 3), Mock::start());
    for option in ["-r", "--remote-cache"] {
        space.on(&format!("cold{option}")).install(&[option, &mock.address]).ok().ran(30);
        mock.state().calls.clear();
        space.on(&format!("warm{option}")).install(&[option, &mock.address]).ok().ran(0);
        let state = mock.state();
        assert_eq!(state.count("GetActionResult"), 30);
        // One for the results, and with a shared cache one for each set of observations.
        assert!(state.count("BatchReadBlobs") <= if option == "-r" { 1 } else { 4 }, "{:?}", state.calls);
        assert!(
            state.calls.iter().all(|call| call.starts_with("Get") || *call == "BatchReadBlobs"),
            "{:?}",
            state.calls
        );
    }
}

#[test]
fn hundreds_are_in_flight_with_one_core_and_their_blobs_go_in_few_calls() {
    let (space, mock) = (chains(300, 1), Mock::start());
    mock.state().hold = true;
    mock.trouble(|call, _| call.ends_with("Blobs").then_some(Trouble::Delay(Duration::from_millis(200))));
    let build = space.on("a").start(&["-r", &mock.address, "-j", "1"]);
    // The mock allows 100 calls on a connection.
    mock.wait_until(|state| state.unfinished == 300);
    mock.state().hold = false;
    finish(build).ok().ran(300);
    let state = mock.state();
    assert!(state.count("FindMissingBlobs") < 100 && state.count("BatchUpdateBlobs") < 100);
    assert_eq!((state.count("Write"), state.count("BatchReadBlobs")), (0, 1));
}

#[test]
fn all_look_ups_of_one_level_wait_for_the_server_together() {
    let (space, mock) = (chains(150, 1), Mock::start());
    mock.trouble(|call, _| (call == "GetActionResult").then_some(Trouble::Delay(Duration::from_secs(1000))));
    let mut build = space.on("a").start(&["-r", &mock.address, "-j", "1"]);
    mock.wait_until(|state| state.count("GetActionResult") == 150);
    build.kill().unwrap();
    assert_eq!(finish(build).code, None);
}

#[test]
fn remote_jobs_limits_the_actions_in_flight() {
    let (space, mock) = (chains(12, 1), Mock::start());
    mock.state().capacity = Some(3);
    space.on("a").install(&["-r", &mock.address, "--remote-jobs", "3", "--max-attempts", "1"]).ok().ran(12);
}

#[test]
fn each_blob_is_sent_once_within_the_announced_limit() {
    let names: Vec<String> = (0..20).map(|number| format!("out{number}")).collect();
    let mut targets = json!({"": all_of(&names)});
    for name in &names {
        targets[name] = action(name, &["huge", "a", "b", "c", "twin"], &format!("echo {name} | cat a b - > {name}"));
    }
    let (space, mock) = (space_of(targets), Mock::start());
    space.write("huge", vec![b'h'; 5 << 20]).write("twin", [b'a'; 6000]);
    ["a", "b", "c"].into_iter().for_each(|name| _ = space.write(name, name.repeat(6000)));
    mock.state().cache().max_batch_total_size_bytes = 10_000;
    let proxy = Proxy::start(&mock.address, Duration::ZERO);
    space.on("a").install(&["-r", &proxy.address]).ok().ran(20);
    space.assert_as_local("a");
    let state = mock.state();
    assert_eq!(state.uploaded.len(), BTreeSet::from_iter(&state.uploaded).len());
    assert_eq!((state.count("Write"), state.count("Read")), (1, 20));
    assert!(proxy.line().bytes[0] < 6 << 20);
}

#[test]
fn an_unchanged_file_is_not_read_again() {
    let (space, mock) = (space_of(json!({"": action("out", &["large", "small"], "cat small > out")})), Mock::start());
    space.write("large", vec![1; 20 << 20]).write("small", "1");
    // A stamp is trusted only when the file has been still for a while.
    std::thread::sleep(Duration::from_millis(3100));
    let mut read = Vec::new();
    for small in ["1", "2"] {
        mock.state().hold = true;
        let build = space.write("small", small).on("a").start(&["-r", &mock.address]);
        mock.wait_until(|state| state.unfinished == 1);
        let counters = std::fs::read_to_string(format!("/proc/{}/io", build.id()));
        mock.state().hold = false;
        finish(build).ok().ran(1);
        let Ok(counters) = counters else {
            return crate::support::skip("this kernel does not count what a process reads");
        };
        read.push(counters.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap());
    }
    assert!(read[0] > 40 << 20 && read[1] < 10 << 20, "{read:?}");
}
