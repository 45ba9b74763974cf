//! An executor that fails.

use std::os::unix::process::ExitStatusExt;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bazel_remote_apis::google::rpc;
use prost::Message;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use tonic::{Code, Status};

use super::mock::{Blobs, Mock, Trouble, come_back_in, hash, proto};
use super::proxy::{Mode, Proxy};
use super::workload::action;
use super::{HASTY, chains, finish, oddities, space_of, two_steps, wait_until, warnings};

const BLOB_CALLS: [&str; 5] = ["FindMissingBlobs", "BatchUpdateBlobs", "BatchReadBlobs", "Read", "Write"];

fn hasty(address: &str) -> Vec<&str> {
    [&["-r", address], &HASTY[..]].concat()
}

/// An action that copies a source of 4 MiB and adds to it.
fn large_copy() -> crate::support::Space {
    let space = space_of(json!({"": action("out", &["large"], "echo | cat large - > out")}));
    space.write("large", Vec::from_iter((0..4u32 << 20).map(|at| (at % 251) as u8)));
    space
}

#[test]
fn the_server_restarts_with_nothing_in_the_middle_of_a_build() {
    for sloppy in [false, true] {
        let (space, mock) = (chains(4, 3), Mock::start());
        let proxy = Proxy::start(&mock.address, Duration::ZERO);
        mock.state().sloppy = sloppy;
        mock.trouble(|call, before| {
            (call == "Execute" && (4..8).contains(&before)).then_some(Trouble::Delay(Duration::from_secs(1000)))
        });
        let build = space.on("a").start(&["-r", &proxy.address, "--initial-backoff-seconds", "0.05"]);
        mock.wait_until(|state| state.count("Execute") >= 8 && state.unfinished == 0);
        let connections = {
            let mut line = proxy.line();
            line.mode = Mode::Closed;
            line.cut();
            line.connections
        };
        mock.state().forget();
        wait_until(|| proxy.line().connections > connections);
        proxy.line().mode = Mode::Open;
        finish(build).ok().ran(12);
        space.assert_as_local("a");
        assert!(mock.state().executed.len() > 12);
    }
}

#[test]
fn a_broken_stream_is_waited_for_again_and_a_lost_operation_started_again() {
    for (lost, executions) in [(false, 2), (true, 3)] {
        let (space, mock) = (two_steps(), Mock::start());
        mock.trouble(move |call, before| match (call, before) {
            ("Execute", 0) | ("WaitExecution", 0) => Some(Trouble::Break(1)),
            ("WaitExecution", 1) if lost => Some(Trouble::Fail(Status::not_found(""))),
            _ => None,
        });
        space.on("a").install(&hasty(&mock.address)).ok();
        space.assert_as_local("a");
        let state = mock.state();
        assert_eq!((state.count("Execute"), state.count("WaitExecution"), state.executed.len()), (executions, 2, 2));
    }
}

#[test]
fn broken_transfers_go_on_where_they_were() {
    let (space, mock) = (large_copy(), Mock::start());
    // More breaks than a call has attempts.
    mock.trouble(|call, before| (matches!(call, "Read" | "Write") && before < 10).then_some(Trouble::Break(1)));
    space.on("a").install(&hasty(&mock.address)).ok();
    space.assert_as_local("a");
    assert_eq!(mock.state().count("Write"), 11);
    assert!((8 << 20..9 << 20).contains(&mock.state().streamed));
}

#[test]
fn an_upload_starts_anew_if_the_server_cannot_tell_how_far_it_got() {
    let (space, mock) = (large_copy(), Mock::start());
    mock.trouble(|call, before| match (call, before) {
        ("Write", 0) => Some(Trouble::Break(3)),
        ("QueryWriteStatus", _) => Some(Trouble::Fail(Status::unimplemented(""))),
        _ => None,
    });
    space.on("a").install(&hasty(&mock.address)).ok();
    space.assert_as_local("a");
}

#[test]
fn an_upload_ends_early_if_another_client_was_quicker() {
    let (space, mock) = (large_copy(), Mock::start());
    mock.trouble(|call, _| (call == "Write").then_some(Trouble::Delay(Duration::from_millis(500))));
    let build = space.on("a").start(&["-r", &mock.address, "--max-attempts", "1"]);
    let large = std::fs::read(space.path("large")).unwrap();
    mock.wait_until(|state| state.count("Write") == 1);
    mock.state().blobs.put(large);
    finish(build).ok();
    space.assert_as_local("a");
}

#[test]
fn the_connection_is_cut_at_any_byte() {
    let space = large_copy();
    for at in [30, 300, 900, 1 << 20, (4 << 20) + 3000, 6 << 20] {
        let (mock, name) = (Mock::start(), at.to_string());
        let proxy = Proxy::start(&mock.address, Duration::ZERO);
        proxy.line().cut_at = Some(at);
        space.on(&name).install(&hasty(&proxy.address)).ok();
        space.assert_as_local(&name);
        assert_eq!(proxy.line().cut_at, None);
    }
}

#[test]
fn blobs_that_are_evicted_after_a_cache_hit_are_made_again() {
    for sloppy in [false, true] {
        let (space, mock) = (two_steps(), Mock::start());
        mock.state().sloppy = sloppy;
        space.on("a").install(&["-r", &mock.address]).ok();

        mock.state().evict("SOURCE\ntail\n");
        space.on("b").install(&["-r", &mock.address]).ok().ran(1);
        space.assert_as_local("b");

        // The hit is in the local cache now, and its blob is the input of another action.
        mock.state().evict("SOURCE\n");
        mock.state().evict("source\n");
        space.write("tail", "other\n").on("a").install(&["-r", &mock.address]).ok().ran(2);
        space.assert_as_local("a");
    }
}

#[test]
fn a_listing_or_printed_text_that_is_evicted_has_the_action_run_again() {
    let space = space_of(json!({"": {"type": "generic", "out_dirs": ["d"], "cmds": ["touch d/f; echo cried >&2"]}}));
    let mock = Mock::start();
    space.on("a").install(&["-r", &mock.address]).ok();
    mock.state().evict("cried\n");
    space.on("b").install(&["-r", &mock.address]).ok().ran(1).says("cried");
    let result = mock.state().results.values().next().unwrap().clone();
    mock.state().blobs.0.remove(&result.output_directories[0].tree_digest.as_ref().unwrap().hash);
    space.on("c").install(&["-r", &mock.address]).ok().ran(1);
    space.assert_as_local("c");
}

#[test]
fn inputs_that_vanish_before_the_action_starts_are_uploaded_again() {
    for sloppy in [false, true] {
        let (space, mock) = (two_steps(), Mock::start());
        mock.state().sloppy = sloppy;
        mock.state().hold = true;
        let build = space.on("a").start(&["-r", &mock.address]);
        mock.wait_until(|state| state.unfinished == 1);
        mock.state().evict("source\n");
        mock.state().hold = false;
        finish(build).ok().ran(2);
        space.assert_as_local("a");
        assert_eq!(mock.state().uploaded.iter().filter(|blob| **blob == hash("source\n")).count(), 2);
    }
}

#[test]
fn a_download_that_does_not_match_is_never_installed() {
    for space in [two_steps(), large_copy()] {
        let mock = Mock::start();
        mock.state().corrupt_reads = 2;
        let run = space.on("a").install(&["-r", &mock.address]).ok();
        assert!(warnings(&run).is_empty());
        space.assert_as_local("a");

        // The stored blob itself is damaged, until the action runs again.
        let out = hash(std::fs::read(space.outside("a.out/out")).unwrap());
        mock.state().blobs.0.get_mut(&out).unwrap().truncate(5);
        space.on("b").install(&["-r", &mock.address]).ok().ran(1).says("do not match that digest; it is made again");
        space.assert_as_local("b");

        mock.state().corrupt_reads = usize::MAX;
        space.on("c").install(&["-r", &mock.address]).exits(16).says(&out).says("do not match that digest");
        assert!(!space.outside("c.out/out").exists());
        space.on("c").install(&["-r", &mock.address, "--remote-fallback"]).ok();
        space.assert_as_local("c");
    }
}

#[test]
fn every_call_outlasts_a_server_that_is_full_or_away_for_a_while() {
    let space = oddities(2_000_000);
    space.write("tree/large", vec![1; 2_000_000]);
    for code in [Code::ResourceExhausted, Code::Unavailable] {
        let (mock, name) = (Mock::start(), format!("{code:?}"));
        mock.trouble(move |call, before| match (call, before) {
            (_, ..2) => Some(Trouble::Fail(Status::new(code, "not now"))),
            // Of this batch only the first blob is stored.
            ("BatchUpdateBlobs", 2) => Some(Trouble::Break(1)),
            _ => None,
        });
        let mut first = true;
        mock.state().tamper = Some(Box::new(move |response, _| {
            response.status =
                std::mem::take(&mut first).then(|| rpc::Status { code: code as i32, ..Default::default() });
        }));
        space.on(&name).install(&hasty(&mock.address)).ok();
        space.assert_as_local(&name);
        assert!(BLOB_CALLS.iter().all(|call| mock.state().count(call) > 2));
    }
}

#[test]
fn a_server_with_few_workers_and_no_queue_gets_all_the_actions_in_turn() {
    let (space, mock) = (chains(40, 1), Mock::start());
    mock.state().capacity = Some(2);
    space.on("a").install(&hasty(&mock.address)).ok().ran(40);
    assert!(mock.state().count("Execute") > 40);
}

#[test]
fn pauses_double_up_to_their_limit_and_attempts_end() {
    let (space, mock, times) = (two_steps(), Mock::start(), Arc::new(Mutex::new(Vec::new())));
    let seen = times.clone();
    mock.trouble(move |call, before| {
        seen.lock().unwrap().extend((call == "Execute").then(Instant::now));
        (call == "Execute")
            .then(|| Trouble::Fail(if before == 3 { come_back_in(1) } else { Status::resource_exhausted("full") }))
    });
    let retry = ["--max-attempts", "5", "--initial-backoff-seconds", "0.05", "--max-backoff-seconds", "0.15"];
    let run = space.on("a").install(&[&["-r", &mock.address], &retry[..]].concat());
    run.exits(16).says("is overloaded: RESOURCE_EXHAUSTED: full (after 5 attempts); try fewer --remote-jobs");
    let times = times.lock().unwrap();
    let pauses: Vec<u128> = times.windows(2).map(|pair| (pair[1] - pair[0]).as_millis()).collect();
    assert!(
        pauses.len() == 4 && pauses.iter().zip([50, 100, 150, 1000]).all(|(pause, least)| *pause >= least),
        "{pauses:?}"
    );
}

#[test]
fn a_slow_call_is_made_again_and_a_slow_action_is_left_alone() {
    let (space, mock) = (large_copy(), Mock::start());
    let stuck = |call: &str, before| before == 0 && matches!(call, "GetActionResult" | "Read" | "Write");
    mock.trouble(move |call, before| stuck(call, before).then_some(Trouble::Delay(Duration::from_secs(1000))));
    mock.state().hold = true;
    let build = space.on("a").start(&[&hasty(&mock.address)[..], &["--remote-timeout", "1"]].concat());
    mock.wait_until(|state| state.unfinished == 1);
    let asked = mock.state().count("GetCapabilities");
    mock.wait_until(|state| state.count("GetCapabilities") >= asked + 2);
    mock.state().hold = false;
    finish(build).ok();
    space.assert_as_local("a");
    assert_eq!(mock.state().count("Execute"), 1);
}

#[test]
fn a_server_that_falls_silent_under_an_action_is_noticed() {
    let (space, mock) = (two_steps(), Mock::start());
    let proxy = Proxy::start(&mock.address, Duration::ZERO);
    mock.state().hold = true;
    let build =
        space.on("a").start(&[&hasty(&proxy.address)[..], &["--remote-timeout", "1", "--max-attempts", "1"]].concat());
    mock.wait_until(|state| state.unfinished == 1);
    proxy.line().mode = Mode::Silent;
    finish(build).exits(16).says("cannot be reached").says("no sign of life");
}

#[test]
fn a_result_cannot_reach_outside_its_outputs() {
    fn folder(result: &mut proto::ActionResult, blobs: &mut Blobs, root: proto::Directory) {
        result.output_directories[0].tree_digest =
            blobs.put(proto::Tree { root: Some(root), children: Vec::new() }.encode_to_vec());
    }
    fn files(result: &mut proto::ActionResult, blobs: &mut Blobs, names: &[&str]) {
        let digest = blobs.put(b"stray".to_vec());
        let file =
            |name: &&str| proto::FileNode { name: (*name).to_owned(), digest: digest.clone(), ..Default::default() };
        folder(result, blobs, proto::Directory { files: names.iter().map(file).collect(), ..Default::default() });
    }
    fn link(result: &mut proto::ActionResult, blobs: &mut Blobs, target: &str) {
        let link = proto::SymlinkNode { name: "link".to_owned(), target: target.to_owned(), node_properties: None };
        folder(result, blobs, proto::Directory { symlinks: vec![link], ..Default::default() });
    }
    fn extra(result: &mut proto::ActionResult, path: &str) {
        result.output_files.push(proto::OutputFile { path: path.to_owned(), ..result.output_files[0].clone() });
    }
    type Change = fn(&mut proto::ActionResult, &mut Blobs);
    let cases: [(Change, &str); 11] = [
        (|result, _| extra(result, "../stray"), "names \"../stray\", which is not an output"),
        (|result, _| extra(result, "/stray"), "names \"/stray\", which is not an output"),
        (|result, _| extra(result, "d/stray"), "names \"d/stray\", which is not an output"),
        (|result, _| result.output_directories[0].path = "..".to_owned(), "names \"..\", which is not an output"),
        (|result, blobs| files(result, blobs, &["../../stray"]), "holds \"../../stray\", which is repeated or is not"),
        (|result, blobs| files(result, blobs, &[".."]), "holds \"..\", which"),
        (|result, blobs| files(result, blobs, &["twice", "twice"]), "holds \"twice\", which is repeated"),
        (
            |result, blobs| link(result, blobs, "../.."),
            "d/link is a symlink to ../.., which is absolute or points upwards",
        ),
        (|result, _| result.output_files[0].digest.as_mut().unwrap().hash = "../x".to_owned(), "has no SHA-256 digest"),
        (|result, _| result.output_files[0].digest.as_mut().unwrap().size_bytes = -1, "has no SHA-256 digest"),
        (|result, blobs| result.output_directories[0].tree_digest = blobs.put(vec![255; 9]), "listing cannot be read"),
    ];
    let space = space_of(json!({"": {"type": "generic", "outs": ["f"], "out_dirs": ["d"], "cmds": ["echo f > f"]}}));
    for (number, (change, message)) in cases.into_iter().enumerate() {
        let (mock, name) = (Mock::start(), number.to_string());
        mock.state().tamper = Some(Box::new(move |response, blobs| change(response.result.as_mut().unwrap(), blobs)));
        space.on(&name).install(&["-r", &mock.address]).exits(1).says(message);
        assert!(!space.outside(&format!("{name}.out")).exists() && !space.outside("stray").exists());

        // In the cache, such a result is a miss.
        {
            let state = &mut *mock.state();
            state.tamper = None;
            state.results.values_mut().for_each(|result| change(result, &mut state.blobs));
        }
        space.on(&name).install(&["-r", &mock.address]).ok().ran(1);
        space.assert_as_local(&name);
    }
}

#[test]
fn an_action_that_the_server_refuses_fails_with_the_servers_words() {
    for (code, submissions) in [(Code::InvalidArgument, 1), (Code::Internal, 2)] {
        let (space, mock) = (two_steps(), Mock::start());
        mock.trouble(move |call, _| (call == "Execute").then(|| Trouble::Fail(Status::new(code, "no such pool"))));
        space.on("a").install(&["-r", &mock.address]).exits(1).says("(middle) failed").says("no such pool");
        assert_eq!(mock.state().count("Execute"), submissions);
    }
}

#[test]
fn an_unreachable_executor_is_an_error_unless_there_is_a_fallback() {
    let (space, mock) = (chains(5, 2), Mock::start());
    let proxy = Proxy::start(&mock.address, Duration::ZERO);
    proxy.line().mode = Mode::Closed;
    let run = space.on("a").install(&hasty(&proxy.address)).exits(16).ran(0).says("--remote-fallback");
    assert_eq!(run.stderr.matches(&format!("the remote executor {} cannot be reached", proxy.address)).count(), 1);

    let run = space.on("a").install(&[&hasty(&proxy.address)[..], &["--remote-fallback"]].concat()).ok().ran(10);
    assert_eq!(warnings(&run).len(), 1);
    space.assert_as_local("a");

    proxy.line().mode = Mode::Open;
    space.on("a").install(&["-r", &proxy.address]).ok().ran(10);
}

#[test]
fn the_fallback_makes_again_what_was_left_on_a_server_that_has_gone() {
    let (space, mock) = (two_steps(), Mock::start());
    let mut gone = false;
    mock.trouble(move |call, before| {
        gone |= (call, before) == ("Execute", 1);
        gone.then(|| Trouble::Fail(Status::unavailable("gone")))
    });
    let run = space.on("a").install(&[&hasty(&mock.address)[..], &["--remote-fallback"]].concat()).ok();
    assert_eq!((warnings(&run).len(), mock.state().executed.len()), (1, 1));
    space.assert_as_local("a");
}

#[test]
fn ctrl_c_ends_the_executions_in_flight() {
    let (space, mock) = (chains(20, 1), Mock::start());
    mock.state().hold = true;
    let build = space.on("a").start(&["-r", &mock.address]);
    mock.wait_until(|state| state.unfinished == 20);
    // The names of the operations have to reach tenon.
    std::thread::sleep(Duration::from_millis(500));
    kill_process(Pid::from_child(&build), Signal::INT).unwrap();
    let output = build.wait_with_output().unwrap();
    assert_eq!(output.status.signal(), Some(libc::SIGINT));
    crate::support::Run::from(output).says("interrupted");
    mock.wait_until(|state| state.unfinished == 0);
    assert!(mock.state().executed.is_empty());
}

#[test]
fn ctrl_c_ends_every_other_call() {
    let space = large_copy();
    for stuck in ["GetCapabilities", "GetActionResult", "FindMissingBlobs", "BatchUpdateBlobs", "Write", "Read"] {
        let mock = Mock::start();
        mock.trouble(move |call, _| (call == stuck).then_some(Trouble::Delay(Duration::from_secs(1000))));
        let mut command = space.on(stuck).command("install", &["-r", &mock.address]);
        // As a script's `tenon build &` is started.
        crate::lab::before_start(&mut command, || {
            // SAFETY: this changes only the new process, and installs no handler.
            unsafe { libc::signal(libc::SIGINT, libc::SIG_IGN) };
            Ok(())
        });
        let mut build = command.spawn().unwrap();
        mock.wait_until(|state| state.count(stuck) > 0);
        kill_process(Pid::from_child(&build), Signal::INT).unwrap();
        assert_eq!(build.wait().unwrap().signal(), Some(libc::SIGINT), "{stuck}");
        assert_eq!(space.on(stuck).installed("out"), None);
    }
}

#[test]
fn a_failure_does_not_wait_for_the_other_executions() {
    let (space, mock) = (chains(5, 1), Mock::start());
    mock.state().hold = true;
    mock.trouble(|call, before| {
        ((call, before) == ("Execute", 4)).then(|| Trouble::Fail(Status::invalid_argument("no")))
    });
    space.on("a").install(&["-r", &mock.address]).exits(1).says("(1 failed)");
}
