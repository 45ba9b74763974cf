//! The shared cache, with actions that run here.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use serde_json::json;
use tonic::Status;

use super::mock::{Mock, Trouble, hash};
use super::proxy::{Mode, Proxy};
use super::workload::action;
use super::{chains, finish, oddities, space_of, two_steps, wait_until, warnings};
use crate::cargo;
use crate::support::Space;

fn cache(address: &str) -> [&str; 2] {
    ["--remote-cache", address]
}

#[test]
fn a_second_machine_runs_nothing() {
    let (space, mock) = (oddities(3_000_000), Mock::start());
    space.on("a").install(&cache(&mock.address)).ok().ran(4);
    space.on("b").install(&cache(&mock.address)).ok().ran(0).says(&format!("4 from {}", mock.address));
    space.assert_as_local("b");
    assert_eq!(mock.state().count("Execute"), 0);
    // The hits are in its own cache now.
    space.on("b").install(&[]).ok().ran(0);
}

#[test]
fn a_server_may_keep_results_without_their_inline_text() {
    let (space, mock) = (space_of(json!({"": action("out", &[], "echo said | tee out")})), Mock::start());
    space.on("a").install(&cache(&mock.address)).ok();
    mock.state().results.values_mut().for_each(|result| result.stdout_raw.clear());
    space.on("b").install(&cache(&mock.address)).ok().ran(0).says("said");
}

#[test]
fn an_intermediate_output_comes_only_when_an_action_here_needs_it() {
    let (space, mock) = (two_steps(), Mock::start());
    space.on("a").install(&cache(&mock.address)).ok();
    space.on("b").install(&cache(&mock.address)).ok().ran(0);
    assert!(!mock.state().downloaded.contains(&hash("SOURCE\n")));
    space.write("tail", "other\n").on("b").install(&cache(&mock.address)).ok().ran(1);
    assert!(mock.state().downloaded.contains(&hash("SOURCE\n")));
    space.assert_as_local("b");

    // Without the cache, what was left there is made again.
    space.on("c").install(&cache(&mock.address)).ok().ran(0);
    space.write("tail", "third\n").on("c").install(&[]).ok().ran(2);
    space.assert_as_local("c");
}

#[test]
fn results_from_before_the_cache_are_uploaded_too() {
    let (space, mock) = (two_steps(), Mock::start());
    space.on("a").install(&[]).ok().ran(2);
    space.on("a").install(&cache(&mock.address)).ok().ran(0);
    space.on("b").install(&cache(&mock.address)).ok().ran(0);
    mock.state().calls.clear();
    space.on("a").install(&cache(&mock.address)).ok().ran(0);
    assert_eq!(mock.state().calls, [""; 0]);
}

#[test]
fn read_only_uploads_nothing() {
    let (space, mock) = (two_steps(), Mock::start());
    space.on("a").install(&cache(&mock.address)).ok();
    mock.state().calls.clear();
    let args = ["--remote-cache", &mock.address, "--remote-cache-read-only"];
    space.write("tail", "other\n").on("b").install(&args).ok().ran(1);
    assert!(mock.state().calls.iter().all(|call| call.starts_with("Get") || *call == "BatchReadBlobs"));
}

#[test]
fn a_machine_with_another_compiler_gets_a_miss_and_both_results_are_kept() {
    let (space, mock) = (Space::new(), Mock::start());
    let (tools, compiler) = (space.outside("tools"), space.outside("tools/cc"));
    space.json("TARGETS", json!({"": action("out", &[], &format!("{} > out", compiler.display()))}));
    fs::create_dir(&tools).unwrap();
    let args = ["--remote-cache", &mock.address, "--sandbox-expose", tools.to_str().unwrap()];
    for (machine, version, runs) in [("a", "1", 1), ("b", "2", 1), ("c", "1", 0), ("d", "2", 0), ("e", "3", 1)] {
        // Each is a new file: only its content is as before.
        let _ = fs::remove_file(&compiler);
        fs::write(space.outside("tools/version"), version).unwrap();
        fs::write(&compiler, format!("cat {}/version", tools.display())).unwrap();
        fs::set_permissions(&compiler, fs::Permissions::from_mode(0o755)).unwrap();
        space.on(machine).install(&args).ok().ran(runs);
        assert_eq!(space.on(machine).installed("out").unwrap(), version);
    }
}

#[test]
fn results_that_can_tell_a_weaker_sandbox_are_not_served_to_a_stronger_one() {
    let step = |output: &str, inputs: &[&str]| action(output, inputs, &format!("id -u > {output}"));
    let (space, mock) = (space_of(json!({"": step("out", &["first"]), "first": step("first", &[])})), Mock::start());
    let with =
        |machine, sandbox| space.on(machine).install(&["--remote-cache", &mock.address, "--sandbox", sandbox]).ok();
    with("a", "off").ran(2).says("not traced");
    assert!(mock.state().results.is_empty());
    with("b", "plain").ran(2);
    with("c", "plain").ran(0);
    if with("d", "auto").ran(2).stderr.contains("plain folder") {
        return crate::support::skip("this machine has no stronger sandbox");
    }
    mock.state().forget();
    with("e", "auto").ran(2);
    with("f", "plain").ran(0);
}

#[test]
fn failures_and_uncacheable_results_are_not_shared() {
    let mut online = action("online", &[], "touch online");
    online["execution properties"] = json!({"type": "singleton_map", "key": "network", "value": "true"});
    let (space, mock) =
        (space_of(json!({"": action("out", &["online"], "touch out; false"), "online": online})), Mock::start());
    space.on("a").install(&cache(&mock.address)).exits(1).ran(2);
    assert!(mock.state().results.is_empty());
}

#[test]
fn uploads_hold_up_neither_actions_nor_the_install_and_end_before_exit() {
    let (space, mock) = (chains(1, 4), Mock::start());
    mock.trouble(|call, before| {
        ((call, before) == ("FindMissingBlobs", 0)).then_some(Trouble::Delay(Duration::from_secs(4)))
    });
    let mut build = space.on("a").start(&cache(&mock.address));
    wait_until(|| space.on("a").installed("0-3").is_some());
    assert!(mock.state().results.is_empty() && build.try_wait().unwrap().is_none());
    finish(build).ok().ran(4);
    // Each stands under its declared key and a weak one.
    assert_eq!(mock.state().results.len(), 2 * 4);
}

#[test]
fn evicted_or_damaged_blobs_are_made_here_and_uploaded_again() {
    let (space, mock) = (two_steps(), Mock::start());
    space.on("a").install(&cache(&mock.address)).ok();
    mock.state().evict("SOURCE\ntail\n");
    mock.state().evict("SOURCE\n");
    space.on("b").install(&cache(&mock.address)).ok().ran(2);
    space.assert_as_local("b");
    space.on("c").install(&cache(&mock.address)).ok().ran(0);

    mock.state().blobs.0.insert(hash("SOURCE\ntail\n"), b"SOURCE\ntale\n".to_vec());
    let run = space.on("d").install(&cache(&mock.address)).ok().ran(1).says("do not match");
    assert_eq!(warnings(&run).len(), 1);
    space.assert_as_local("d");

    mock.state().blobs.0.clear();
    space.on("e").install(&cache(&mock.address)).ok().ran(2);
    space.on("f").install(&cache(&mock.address)).ok().ran(0);
}

#[test]
fn a_damaged_entry_is_a_miss() {
    let (space, mock) = (two_steps(), Mock::start());
    space.on("a").install(&cache(&mock.address)).ok();
    for result in mock.state().results.values_mut() {
        (result.stdout_raw[200], result.stdout_digest) = (result.stdout_raw[200] ^ 1, None);
    }
    space.on("b").install(&cache(&mock.address)).ok().ran(2);
    space.assert_as_local("b");
}

#[test]
fn a_symlink_that_climbs_within_its_folder_is_shared() {
    let script = "mkdir -p out/d && echo text > out/f && ln -s ../f out/d/link";
    let targets = json!({"": {"type": "generic", "out_dirs": ["out"], "cmds": [script]}});
    let (space, mock) = (space_of(targets), Mock::start());
    space.on("a").install(&cache(&mock.address)).ok().ran(1);
    space.on("b").install(&cache(&mock.address)).ok().ran(0);
    space.assert_as_local("b");
    space.on("c").install(&["--remote-execution-address", &mock.address]).ok();
    space.assert_as_local("c");
}

#[test]
fn an_entry_that_names_other_bytes_or_an_upward_symlink_is_a_miss() {
    let blake3 = |text: &str| blake3::hash(text.as_bytes()).as_bytes().to_vec();
    let sha256 = |text: &str| <sha2::Sha256 as sha2::Digest>::digest(text).to_vec();
    for (script, both_hashes) in [("printf in/x > out", false), ("ln -s in/x out", true)] {
        let (space, mock) = (space_of(json!({"": action("out", &[], script)})), Mock::start());
        space.on("a").install(&cache(&mock.address)).ok();
        let mut state = mock.state();
        state.blobs.put(b"../x".to_vec());
        for result in state.results.values_mut() {
            // The one record of the list, without its checksum.
            let mut record = result.stdout_raw[..result.stdout_raw.len() - 16].to_vec();
            let swaps = [(sha256("in/x"), sha256("../x")), (blake3("in/x"), blake3("../x"))];
            for (old, new) in &swaps[..1 + usize::from(both_hashes)] {
                while let Some(at) = record.windows(32).position(|bytes| bytes == old) {
                    record[at..at + 32].copy_from_slice(new);
                }
            }
            record.extend(xxhash_rust::xxh3::xxh3_128(&record).to_le_bytes());
            (result.stdout_raw, result.stdout_digest) = (record, None);
        }
        drop(state);
        space.on("b").install(&cache(&mock.address)).ok().ran(1);
        space.assert_as_local("b");
        assert!(mock.state().downloaded.contains(&hash("../x")));
    }
}

#[test]
fn an_unreachable_cache_costs_one_warning_and_few_attempts() {
    let (space, mock) = (chains(10, 2), Mock::start());
    for (name, mode) in [("closed", Mode::Closed), ("silent", Mode::Silent)] {
        let proxy = Proxy::start(&mock.address, Duration::ZERO);
        proxy.line().mode = mode;
        let run = space.on(name).install(&cache(&proxy.address)).ok().ran(20).says("the build goes on without it");
        assert_eq!(warnings(&run).len(), 1);
        assert!(proxy.line().connections <= 4);
        space.assert_as_local(name);

        // What could not be uploaded is, once the cache is back.
        mock.state().forget();
        proxy.line().mode = Mode::Open;
        space.on(name).install(&cache(&proxy.address)).ok().ran(0);
        assert_eq!(mock.state().results.len(), 2 * 20);
    }
}

#[test]
fn a_cache_that_fails_in_the_middle_of_a_build_costs_one_warning() {
    let space = chains(3, 3);
    let troubles: [fn() -> Trouble; 2] =
        [|| Trouble::Fail(Status::resource_exhausted("full")), || Trouble::Delay(Duration::from_secs(1000))];
    for (name, trouble) in ["full", "slow"].into_iter().zip(troubles) {
        let mock = Mock::start();
        space.on(&format!("{name}-first")).install(&cache(&mock.address)).ok();
        let (mut failing, first) = (false, mock.state().count("GetActionResult"));
        mock.trouble(move |call, before| {
            failing |= (call, before) == ("GetActionResult", first + 5);
            failing.then(trouble)
        });
        let run = space.on(name).install(&cache(&mock.address)).ok().ran(9);
        assert_eq!(warnings(&run).len(), 1, "{}", run.stderr);
        space.assert_as_local(name);
    }
}

#[test]
fn a_cache_that_takes_no_results_is_still_read() {
    let (space, mock) = (two_steps(), Mock::start());
    space.on("a").install(&cache(&mock.address)).ok();
    mock.trouble(|call, _| {
        (call == "UpdateActionResult").then(|| Trouble::Fail(Status::permission_denied("read only")))
    });
    let run = space.write("tail", "other\n").on("b").install(&cache(&mock.address)).ok().ran(1).says("read only");
    assert_eq!(warnings(&run).len(), 1);

    mock.state().cache().action_cache_update_capabilities = None;
    mock.state().calls.clear();
    space.on("c").install(&cache(&mock.address)).ok().ran(1).says("accepts no results");
    assert!(mock.state().calls.iter().all(|call| !call.contains("Update")));
}

#[test]
fn a_blob_past_the_servers_limit_keeps_only_its_own_result_from_being_shared() {
    let (space, mock) = (oddities(2_000_000), Mock::start());
    mock.state().cache().max_cas_blob_size_bytes = 1 << 20;
    space.on("a").install(&cache(&mock.address)).ok().says("exceeds the server's limit");
    space.on("b").install(&cache(&mock.address)).ok().ran(1);
}

#[test]
fn the_merge_of_two_branches_runs_only_what_both_touch() {
    // The commands name no header, as a compiler's do not. The last reads enough of the host for a set in parts.
    let reader = |out, script| action(out, &["x.h", "y.h"], script);
    let host = "for n in $(seq 600); do test ! -e /usr/absent$n; done";
    let all = json!({"type": "install", "dirs": [["x", "."], ["y", "."], ["both", "."]]});
    let (x, y, both) = ("cat x.? >x", format!("{host}; cat y.? >y"), "cat ?.h >both");
    let space = space_of(json!({"": all, "x": reader("x", x), "y": reader("y", &y), "both": reader("both", both)}));
    let mock = Mock::start();
    space.write("x.h", "new").write("y.h", "old").on("a").install(&cache(&mock.address)).ok().ran(3);
    space.write("x.h", "old").write("y.h", "new").on("b").install(&cache(&mock.address)).ok().ran(3);
    space.write("x.h", "new").on("c").install(&cache(&mock.address)).ok().ran(1).says("2 from");
    space.assert_as_local("c");
    // The read sets came with the hits, and work without the server.
    space.write("y.h", "newer").on("c").install(&[]).ok().ran(2);
}

#[test]
fn an_action_that_sees_the_checkout_runs_here_and_its_result_is_shared() {
    if !crate::lab::has_tracing() {
        return crate::support::skip("tracing is refused");
    }
    let mut reader = action("out", &[], "cat \"$TENON_CHECKOUT/file\" >out");
    reader["execution properties"] = json!({"type": "'", "$1": {"checkout": "true"}});
    let (space, mock) = (space_of(json!({"": reader})), Mock::start());
    space.write("file", "1").on("a").install(&["-r", &mock.address]).ok().ran(1);
    space.on("b").install(&cache(&mock.address)).ok();
    space.on("c").install(&cache(&mock.address)).ok().ran(0);
    space.write("file", "2").on("d").install(&cache(&mock.address)).ok().ran(1);
    assert_eq!(mock.state().count("Execute"), 0);
}

#[test]
fn no_server_hears_of_an_action_with_a_lasting_folder() {
    let mut lasting = action("out", &[], "echo made >out");
    lasting["execution properties"] = json!({"type": "'", "$1": {"lasting folder": "one"}});
    let (space, mock) = (space_of(json!({"": lasting})), Mock::start());
    space.on("a").install(&[]).ok().ran(1);
    space.on("a").install(&cache(&mock.address)).ok().ran(0);
    space.on("b").install(&cache(&mock.address)).ok().ran(1);
    space.on("c").install(&["-r", &mock.address]).ok().ran(1);
    space.on("d").run("rebuild", &["--vs", &mock.address]).ok().says("1 not in the cache");
    let state = mock.state();
    assert!(state.results.is_empty());
    assert_eq!((state.count("GetActionResult"), state.count("Execute")), (0, 0));
}

#[test]
fn a_cargo_workspace_is_tested_once_for_all_machines_through_a_cache_or_an_executor() {
    let space = cargo::full_workspace();
    for option in ["--remote-cache", "-r"] {
        let mock = Mock::start();
        let test_on = |machine: &str| {
            let root = format!("../{machine}{option}");
            // A test of `app` needs the folder that it was compiled in, and the mock has a new one for each action.
            let packages = ["//crates/shared", "//crates/extra"];
            // What the incremental compiler makes is not shared.
            let words = ["test", "--no-incremental", option, &mock.address, "--local-build-root", &root];
            cargo::tenon(&space, &[&words[..], &packages[..]].concat())
        };
        test_on("a").ok().says("3 passed");
        test_on("b").ok().says("3 passed").ran(0);
        assert_eq!(mock.state().executed.is_empty(), option == "--remote-cache");
    }
}

#[test]
fn a_command_in_place_is_shared_with_its_effects() {
    let (space, mock) = (Space::new(), Mock::start());
    let on = |machine: &str| {
        let store = format!("--local-build-root=../{machine}");
        space.run(&["exec", "-v", &store, "--remote-cache", &mock.address, "sh", "-c", "cat in > out; echo said"])
    };
    space.write("in", "source\n");
    on("a").ok().says("is kept");
    fs::remove_file(space.path("out")).unwrap();
    on("b").ok().prints("said\n").says("from the cache");
    assert_eq!(space.read("out"), "source\n");
    space.write("in", "edited\n");
    on("c").ok().says("is kept");
    assert_eq!(space.read("out"), "edited\n");
}
