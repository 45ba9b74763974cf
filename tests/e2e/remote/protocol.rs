//! What servers other than the real ones in these tests ask of a client, played by the mock.

use std::collections::BTreeSet;

use prost::Message;
use serde_json::{Value, json};
use tonic::Status;

use super::mock::{Mock, Trouble, hash, proto};
use super::workload::action;
use super::{HASTY, chains, finish, space_of, two_steps};
use crate::support::Space;

/// An action with all the execution properties that tenon reads itself, and `image`.
pub fn with_own_properties() -> Space {
    let mut target = action("out", &[], "echo made > out");
    let properties = json!({"cacheable": "true", "network": "true", "cores": "1", "memory": "1M", "image": "a"});
    target["execution properties"] = json!({"type": "'", "$1": properties});
    space_of(json!({"": target}))
}

#[test]
fn our_own_properties_are_sent_only_if_the_command_line_names_them() {
    let (space, mock) = (with_own_properties(), Mock::start());
    let sent = |options: &[&str]| -> Vec<String> {
        space.on("a").install(&[&["-r", &mock.address], options].concat()).ok().ran(1);
        let platform = mock.state().executed.pop().unwrap().0.platform.unwrap();
        platform.properties.into_iter().map(|one| one.name + ":" + &one.value).collect()
    };
    assert_eq!(sent(&[]), ["image:a"]);
    assert_eq!(sent(&["--remote-execution-property", "cores:8"]), ["cores:1", "image:a"]);
}

#[test]
fn calls_about_an_action_name_it_with_its_target_and_program() {
    let (space, mock) = (two_steps(), Mock::start());
    space.on("a").install(&["-r", &mock.address]).ok();
    let state = mock.state();
    let mut described = Vec::new();
    for (call, metadata) in state.calls.iter().zip(&state.metadata) {
        let header = metadata.get_bin("build.bazel.remote.execution.v2.requestmetadata-bin").unwrap();
        let about = proto::RequestMetadata::decode(header.to_bytes().unwrap()).unwrap();
        assert_eq!(about.tool_details.unwrap().tool_name, "tenon");
        if !about.action_id.is_empty() {
            assert!(state.results.contains_key(&about.action_id));
            described.push(format!("{call} {} {}", about.target_id, about.action_mnemonic));
        }
    }
    let expected = ["GetActionResult //:middle sh", "Execute //:middle sh", "GetActionResult //: sh", "Execute //: sh"];
    assert_eq!(described, expected);
}

#[test]
fn batches_stay_within_2_mib_if_no_limit_is_announced() {
    let names = ["a", "b", "c", "d"];
    let (space, mock) = (space_of(json!({"": action("out", &names, "cksum a b c d > out")})), Mock::start());
    for name in names {
        space.write(name, name.repeat(700_000));
    }
    space.on("a").install(&["-r", &mock.address]).ok();
    let state = mock.state();
    assert_eq!((state.count("BatchUpdateBlobs"), state.count("Write")), (2, 0));
}

#[test]
fn an_output_folder_is_named_from_the_top_whatever_the_working_directory() {
    let target = json!({"type": "generic", "cwd": "sub", "out_dirs": ["sub/d"], "cmds": ["basename $PWD > d/name"]});
    let (space, mock) = (space_of(json!({"": target})), Mock::start());
    space.on("a").install(&["-r", &mock.address]).ok();
    space.assert_as_local("a");
    let command = mock.state().executed.pop().unwrap().1;
    assert_eq!((&*command.working_directory, &*command.output_paths), ("", &["sub/d".to_owned()][..]));
}

#[test]
fn a_full_server_is_asked_less_often() {
    let (space, mock) = (chains(60, 1), Mock::start());
    mock.state().capacity = Some(4);
    mock.state().hold = true;
    let build = space.on("a").start(&[&["-r", &mock.address, "--max-attempts", "1000"], &HASTY[..]].concat());
    // Once no more than the four held executions are allowed, the others wait without asking.
    super::wait_until(|| {
        let before = mock.state().count("Execute");
        std::thread::sleep(std::time::Duration::from_millis(300));
        before > 4 && mock.state().count("Execute") == before
    });
    assert!(mock.state().count("Execute") < 200);
    mock.state().hold = false;
    finish(build).ok().ran(60);
}

/// Copies a small and a large text and a large file of noise, each with a line added.
fn blobs_of_each_size() -> (Space, Vec<u8>) {
    let script = "for name in small large noise; do (cat $name; echo) > $name.out; done";
    let mut target: Value = action("", &["small", "large", "noise"], script);
    target["outs"] = json!(["small.out", "large.out", "noise.out"]);
    let (space, mut noise) = (space_of(json!({"": target})), vec![0; 1_100_000]);
    fastrand::Rng::with_seed(1).fill(&mut noise);
    space.write("small", "text ".repeat(1000)).write("large", "some text ".repeat(110_000)).write("noise", &noise);
    (space, noise)
}

#[test]
fn blobs_are_compressed_where_the_server_offers_it() {
    let ((space, noise), mock) = (blobs_of_each_size(), Mock::start());
    mock.state().offer_zstd();
    space.on("a").install(&["-r", &mock.address]).ok();
    space.assert_as_local("a");
    let compressed = std::mem::take(&mut mock.state().compressed);
    assert_eq!(BTreeSet::from_iter(compressed.clone()), ["BatchReadBlobs", "BatchUpdateBlobs", "Read", "Write"].into());
    // The noise went up as it is.
    assert_eq!(compressed.iter().filter(|call| **call == "Write").count(), 1);
    assert!(mock.state().uploaded.contains(&hash(noise)));

    mock.state().forget();
    space.on("b").install(&["-r", &mock.address, "--no-remote-compression"]).ok();
    assert!(mock.state().compressed.is_empty());
}

#[test]
fn compressed_transfers_survive_breaks_and_wrong_bytes() {
    let ((space, _), mock) = (blobs_of_each_size(), Mock::start());
    mock.state().offer_zstd();
    mock.state().corrupt_reads = 2;
    mock.trouble(|call, before| match (call, before) {
        ("Write", 0) => Some(Trouble::Fail(Status::unavailable("broken"))),
        ("Read", 0..3) => Some(Trouble::Break(1)),
        _ => None,
    });
    space.on("a").install(&[&["-r", &mock.address], &HASTY[..]].concat()).ok().ran(1);
    space.assert_as_local("a");
}

#[test]
fn a_server_is_reached_through_a_unix_socket() {
    let (space, mock) = (two_steps(), Mock::start());
    let socket = space.outside("socket");
    let listener = std::os::unix::net::UnixListener::bind(&socket).unwrap();
    let address = mock.address.clone();
    std::thread::spawn(move || {
        for mut near in listener.incoming().flatten() {
            let mut far = std::net::TcpStream::connect(&address).unwrap();
            let (mut near_copy, mut far_copy) = (near.try_clone().unwrap(), far.try_clone().unwrap());
            std::thread::spawn(move || std::io::copy(&mut near, &mut far));
            std::thread::spawn(move || std::io::copy(&mut far_copy, &mut near_copy));
        }
    });
    let named = format!("unix:{}", socket.display());
    space.on("a").install(&["-r", &named]).ok().says(&format!("2 on {named}"));
    space.on("b").install(&["-r", "unix:../socket"]).ok().ran(0);
    space.on("c").install(&[&["-r", "unix:../absent"], &HASTY[..]].concat()).exits(16).says("absent cannot be reached");
}
