//! Actions on a server that works.

use std::io::{BufRead, BufReader};
use std::time::Duration;

use serde_json::json;

use super::mock::{Mock, Trouble, version};
use super::proxy::Proxy;
use super::workload::action;
use super::{finish, oddities, space_of, two_steps};
use crate::programs::bash;
use crate::support::Space;

#[test]
fn every_kind_of_output_is_as_in_a_local_build_in_each_version_of_the_protocol() {
    let space = oddities(3_000_000);
    for minor in [0, 1, 3] {
        let (mock, first, second) = (Mock::start(), format!("a{minor}"), format!("b{minor}"));
        mock.state().capabilities.high_api_version = version(2, minor);
        space.on(&first).install(&["-r", &mock.address]).ok().ran(4);
        space.on(&second).install(&["--compatible", "-r", &format!("grpc://{}", mock.address)]).ok().ran(0);
        space.assert_as_local(&first);
        space.assert_as_local(&second);
        assert_eq!(mock.state().executed.len(), 4);
    }
}

#[test]
fn a_symlink_and_the_whole_folder_can_be_outputs() {
    let mock = Mock::start();
    let space = space_of(json!({"": {"type": "both"}, "link": action("link", &[], "ln -s somewhere link")}));
    // `generic` refuses an output inside another, since it stages them where they were made.
    let link = json!({"type": "[]", "list": {"type": "FIELD", "name": "link"}, "index": 0});
    let made = json!({
        "type": "ACTION", "inputs": {"type": "DEP_ARTIFACTS", "dep": link}, "out_dirs": ["."], "outs": ["inner"],
        "cmd": ["sh", "-c", "readlink link > inner"],
    });
    let output = |path: &str| json!({"type": "lookup", "key": path, "map": made});
    let staged = |name: &str, path| json!({"type": "singleton_map", "key": name, "value": output(path)});
    let artifacts = json!({"type": "map_union", "$1": [staged("whole", "."), staged("inner", "inner")]});
    let expression = json!({"type": "RESULT", "artifacts": artifacts});
    space.json("RULES", json!({"both": {"implicit": {"link": ["link"]}, "expression": expression}}));
    space.on("a").install(&["-r", &mock.address]).ok().ran(2);
    space.assert_as_local("a");
}

#[test]
fn ids_are_those_of_a_local_build_and_need_no_server_afterwards() {
    let (space, mock) = (oddities(10), Mock::start());
    let remote = space.on("a").run("build", &["-r", &mock.address, "--dump-artifacts", "-"]).ok().json();
    assert_eq!(remote, space.on("b").run("build", &["--dump-artifacts", "-"]).ok().json());
    space.on("a").run("install-cas", &[remote["tool"]["id"].as_str().unwrap()]).ok().prints("echo used\n");
}

#[test]
fn a_no_op_and_a_build_without_a_remote_connect_to_nothing() {
    let (space, mock) = (two_steps(), Mock::start());
    let proxy = Proxy::start(&mock.address, Duration::ZERO);
    space.on("a").install(&["-r", &proxy.address]).ok().ran(2);
    let connections = proxy.line().connections;
    space.on("a").install(&["-r", &proxy.address]).ok().ran(0);
    // A worker has no sandbox of ours, so its results are not for a local build.
    space.on("a").install(&[]).ok().ran(2);
    space.on("a").install(&["-r", &proxy.address]).ok().ran(0);
    assert_eq!(proxy.line().connections, connections);
}

#[test]
fn only_a_build_with_a_remote_starts_the_runtime() {
    // Without a sandbox an action can list the threads of tenon, which is among its ancestors.
    let script = "p=$$; until grep -qx tenon /proc/$p/comm; do p=$(cut -d' ' -f4 /proc/$p/stat) || exit; done
        cat /proc/$p/task/*/comm > threads";
    let (space, mock) = (space_of(json!({"": action("threads", &[], script)})), Mock::start());
    for (name, remote, started) in
        [("a", &["--compatible"][..], false), ("b", &["--remote-cache", &mock.address], true)]
    {
        space.on(name).install(&[&["--sandbox=off"], remote].concat()).ok();
        let threads = space.on(name).installed("threads").unwrap();
        assert!(threads.contains("tenon") && threads.contains("remote") == started, "{threads}");
    }
}

#[test]
fn a_failure_shows_its_code_and_output_and_is_never_taken_from_the_cache() {
    let space = space_of(json!({"": action("out", &[], "echo said; echo cried >&2; touch out; exit 7")}));
    let mock = Mock::start();
    for runs in 1..=2 {
        space.on("a").install(&["-r", &mock.address]).exits(1).says("exited with code 7").says("said\ncried");
        assert_eq!(mock.state().executed.len(), runs);
    }
}

#[test]
fn outputs_that_are_missing_or_of_the_wrong_kind_are_named() {
    let mock = Mock::start();
    let cases = [
        ("true", "the output out was not created"),
        ("mkdir out", "the output out is a folder, but is declared as a file"),
        ("ln -s ../up out", "the output out is a symlink to ../up, which is absolute or points upwards"),
    ];
    for (script, message) in cases {
        space_of(json!({"": action("out", &[], script)}))
            .on("a")
            .install(&["-r", &mock.address])
            .exits(1)
            .says(message);
    }
}

#[test]
fn what_a_cached_action_printed_is_shown() {
    let (space, mock) =
        (space_of(json!({"": action("out", &[], "echo said; echo cried >&2; touch out")})), Mock::start());
    space.on("a").install(&["-r", &mock.address]).ok();
    space.on("b").install(&["-r", &mock.address]).ok().ran(0).says("said\ncried");
}

#[test]
fn the_timeout_is_scaled_and_sent() {
    let mut target = action("out", &[], "exec sleep 100");
    target["timeout scaling"] = json!(2);
    let (space, mock) = (space_of(json!({"": target})), Mock::start());
    space.on("a").install(&["-r", &mock.address, "--action-timeout", "0.1"]).exits(1).says("it timed out");
    assert_eq!(mock.state().executed[0].0.timeout.unwrap().nanos, 200_000_000);
}

#[test]
fn an_uncacheable_action_runs_each_time() {
    let mut target = action("out", &[], "touch out");
    target["execution properties"] = json!({"type": "singleton_map", "key": "network", "value": "true"});
    let (space, mock) = (space_of(json!({"": target})), Mock::start());
    (0..2).for_each(|_| drop(space.on("a").install(&["-r", &mock.address]).ok().ran(1)));
    assert!(mock.state().results.is_empty());
}

#[test]
fn properties_route_actions_and_outputs_cross_between_places() {
    let on = |pool: &str, mut target: serde_json::Value| {
        target["execution properties"] = json!({"type": "singleton_map", "key": "pool", "value": pool});
        target
    };
    let space = space_of(json!({
        "": on("one", action("out", &["third"], "echo 4 | cat third - > out")),
        "third": action("third", &["second"], "echo 3 | cat second - > third"),
        "second": on("two", action("second", &["first"], "echo 2 | cat first - > second")),
        "first": on("one", action("first", &[], "echo 1 > first")),
    }));
    let (one, two) = (Mock::start(), Mock::start());
    let routes = json!([[{"pool": "two", "os": "linux"}, two.address], [{"pool": "one"}, one.address], [{"pool": "one"}, two.address]]);
    space.json("routes.json", routes);
    let common = ["os:bsd", "os:linux", "pool:none"].map(|property| ["--remote-execution-property", property]).concat();
    let args = [&["--endpoint-configuration", "routes.json", "--profile", "profile.json"], &common[..]].concat();
    space
        .on("a")
        .install(&args)
        .ok()
        .ran(4)
        .says(&format!("2 on {}", one.address))
        .says(&format!("1 on {}", two.address));
    assert_eq!(space.on("a").installed("out").unwrap(), "1\n2\n3\n4\n");

    let (sent, command) = two.state().executed[0].clone();
    #[expect(deprecated, reason = "older servers read it there")]
    let in_command = command.platform;
    assert_eq!(sent.platform, in_command);
    let properties: Vec<_> =
        sent.platform.unwrap().properties.into_iter().map(|one| one.name + ":" + &one.value).collect();
    assert_eq!(properties, ["os:linux", "pool:two"]);

    let profile: serde_json::Value = serde_json::from_str(&space.read("profile.json")).unwrap();
    assert_eq!(profile["remote"]["dispatch"][1], json!([{"pool": "one"}, one.address]));
    let places = profile["actions"].as_object().unwrap().values().map(|action| action["endpoint"].as_str());
    let count = |place| places.clone().filter(|at| *at == place).count();
    assert_eq!([None, Some(&*one.address), Some(&*two.address)].map(count), [1, 2, 1]);
}

#[test]
fn other_properties_give_other_results() {
    let (space, mock) = (two_steps(), Mock::start());
    for (image, runs) in [("image:1", 2), ("image:2", 2), ("image:1", 0)] {
        space.on("a").install(&["-r", &mock.address, "--remote-execution-property", image]).ok().ran(runs);
    }
}

#[test]
fn equal_bytes_from_here_and_from_a_server_do_not_conflict_in_a_disjoint_overlay() {
    let space = space_of(json!({
        "": {"type": "disjoint_tree_overlay", "name": "all", "deps": ["made", ["FILE", null, "same"]]},
        "made": action("same", &[], "echo same > same"),
    }));
    let mock = Mock::start();
    space.write("same", "same\n").on("a").install(&["-r", &mock.address]).ok();
    space.assert_as_local("a");
    space.write("same", "other\n").on("a").install(&["-r", &mock.address]).exits(1).says("conflict");
}

#[test]
fn progress_explain_report_and_the_profile_tell_where_an_action_ran_or_was_found() {
    let (space, mock) = (two_steps(), Mock::start());
    let at = &mock.address;
    mock.state().hold = true;
    let mut build = space.on("a").start(&["-r", at]);
    let mut lines = BufReader::new(build.stderr.as_mut().unwrap()).lines().map(Result::unwrap);
    assert!(lines.next().unwrap().contains(&format!("1 running (1 on {at})")));
    mock.state().hold = false;
    assert!(lines.last().unwrap().contains(&format!("2 actions run (2 on {at})")));
    finish(build).ok();

    let run = space.write("tail", "other\n").on("b").install(&["-r", at, "--profile", "profile.json"]).ok();
    run.says(&format!("1 action run (1 on {at}), 1 cache hit (1 from {at})"));
    let profile: serde_json::Value = serde_json::from_str(&space.read("profile.json")).unwrap();
    assert_eq!(profile["remote"]["address"], **at);
    let actions = profile["actions"].as_object().unwrap();
    assert!(actions.len() == 2 && actions.values().all(|action| action["endpoint"] == **at), "{profile}");

    let explained = space.on("b").run("explain", &[]).ok().stdout;
    assert!(
        explained.contains(&format!("At {at}: 1 ran, and 1 result found"))
            && explained.contains(&format!("(out) on {at}"))
    );
    assert_eq!(space.on("b").run("explain", &["--json"]).ok().json()["servers"], json!({at: {"ran": 1, "found": 1}}));
    space.on("b").run("report", &["-o", "report.html"]).ok();
    assert_eq!(space.read("report.html").matches(&format!("\"place\":\"{at}\"")).count(), 2);
}

#[test]
fn an_export_target_is_cached_with_its_outputs_left_on_the_server() {
    let (space, mock) = (Space::new(), Mock::start());
    space.json(
        "lib/TARGETS",
        json!({"lib": {"type": "export", "target": "made"}, "made": action("made", &[], "echo made > made")}),
    );
    let tree = bash(&space, "cd lib; git init -q; git add .; git write-tree", &[]).ok().stdout;
    let repositories = json!({
        "main": {"workspace_root": ["file", space.path("")], "bindings": {"lib": "lib"}},
        "lib": {"workspace_root": ["git tree", tree.trim(), space.path("lib")]},
    });
    let mut user = action("out", &[], "cat made tail > out");
    user["deps"] = json!([["@", "lib", "", "lib"], "tail"]);
    space.json("config.json", json!({"main": "main", "repositories": repositories})).json("TARGETS", json!({"": user}));
    let build = |tail| space.write("tail", tail).on("a").install(&["-C", "config.json", "-r", &mock.address]).ok();
    build("1").ran(2);
    build("2").ran(1).says(" 0 cache hits");
    assert!(!mock.state().downloaded.contains(&super::mock::hash("made\n")));
    mock.state().forget();
    build("3").ran(2);
    assert_eq!(space.on("a").installed("out").unwrap(), "made\n3");
}

#[test]
fn rebuild_compares_places() {
    let space = space_of(json!({
        "": {"type": "generic", "deps": ["where", "steady"], "out_dirs": ["d"], "cmds": ["cp where steady d"]},
        "where": action("where", &["steady"], "echo $PWD > where"),
        "steady": action("steady", &[], "echo steady > steady"),
    }));
    let (one, two, cache) = (Mock::start(), Mock::start(), Mock::start());
    space.on("a").install(&["-r", &one.address]).ok();
    space.on("a").install(&["--remote-cache", &cache.address]).ok();
    let results = one.state().results.clone();
    let pairs: [(&str, &[&str]); 5] = [
        ("a", &["-r", &one.address]),
        ("b", &["--vs", &one.address]),
        ("c", &["-r", &two.address, "--vs", &one.address]),
        ("d", &["-r", &two.address, "--vs", &cache.address]),
        ("a", &["-r", &two.address, "--vs", "local"]),
    ];
    for (machine, args) in pairs {
        let run = space.on(machine).run("rebuild", args).ok().ran(3).says("(where) is flaky");
        run.says("3 actions compared with the cache: 1 flaky; 0 not in the cache");
    }
    assert_eq!(one.state().results, results);
    // What was compared with must not pass for a result of the place where the actions ran.
    space.on("b").install(&[]).ok().ran(3);
    space.on("e").run("rebuild", &["--vs", &two.address]).ok().says("0 flaky; 3 not in the cache");
    two.trouble(|_, _| Some(Trouble::Fail(tonic::Status::unavailable("away"))));
    let args = ["-r", &one.address, "--remote-fallback", "--vs", &two.address, "--max-attempts", "1"];
    space.on("f").run("rebuild", &args).exits(16).says(&format!("{} cannot be reached", two.address));
}

#[test]
fn objects_go_to_a_server_and_come_back_by_id() {
    let (space, mock) = (oddities(0), Mock::start());
    let id = space.on("a").run("add-to-cas", &["tree", "-r", &mock.address]).ok().stdout;
    space.on("b").run("install-cas", &[&id, "-P", "deep/file", "-r", &mock.address]).ok().prints("deep\n");
    space.on("b").run("install-cas", &[&id, "-o", "copy", "-r", &mock.address]).ok();
    assert_eq!(super::listing(&space.path("copy")), super::listing(&space.path("tree")));
    let unknown = super::mock::hash("unknown");
    space.on("b").run("install-cas", &[&unknown, "-r", &mock.address]).exits(16).says("needs its size");
    space.on("b").run("install-cas", &[&format!("{unknown}:7"), "-r", &mock.address]).exits(16).says("is missing");
}
