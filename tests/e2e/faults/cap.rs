//! The store's size cap.

use std::os::unix::fs::MetadataExt;

use serde_json::{Value, json};

use crate::lab::{Lab, Running, action, each_user, files, until};

/// Targets `t0` to `t9`, each with an output of a megabyte.
fn megabytes() -> Value {
    (0..10)
        .map(|number| (format!("t{number}"), action("out", &[], &format!("yes {number} | head -c 1000000"))))
        .collect()
}

#[track_caller]
fn build(lab: &Lab, number: usize, runs: usize) {
    let run = lab.print(&format!("t{number}")).ok().ran(runs);
    assert!(run.stdout == format!("{number}\n").repeat(500_000));
    // The file system's clock must tell one build from the next.
    std::thread::sleep(std::time::Duration::from_millis(25));
}

fn size(lab: &Lab) -> u64 {
    files(&lab.store()).iter().map(|file| file.metadata().unwrap().size()).sum()
}

#[test]
fn gc_drops_what_was_used_least_recently() {
    each_user(|lab| {
        lab.targets(megabytes());
        (0..5).for_each(|number| build(&lab, number, 1));
        build(&lab, 1, 0);
        build(&lab, 0, 0);
        lab.run(&["gc", "--max-size", "2500K"]).ok();
        assert!(size(&lab) <= 2500 << 10);
        [(0, 0), (1, 0), (4, 1), (3, 1), (2, 1)].into_iter().for_each(|(number, runs)| build(&lab, number, runs));
        lab.run(&["gc", "--max-size", "0"]).ok();
        assert!(size(&lab) < 100);
        lab.shell("test $(du -sk home/.cache | cut -f1) -lt 100");
    });
}

#[test]
fn plain_gc_drops_what_was_not_used_since_the_last_one() {
    let lab = Lab::new();
    lab.targets(megabytes());
    (0..2).for_each(|number| build(&lab, number, 1));
    lab.run(&["gc"]).ok();
    build(&lab, 0, 0);
    build(&lab, 2, 1);
    lab.run(&["gc"]).ok();
    [(0, 0), (2, 0), (1, 1)].into_iter().for_each(|(number, runs)| build(&lab, number, runs));
}

#[test]
fn the_cap_is_enforced_without_being_asked() {
    each_user(|lab| {
        let lab = lab.with(&["--max-cache-size", "3M"]);
        lab.targets(megabytes());
        build(&lab, 0, 1);
        for number in 1..10 {
            build(&lab, number, 1);
            build(&lab, 0, 0);
            assert!(size(&lab) <= 3 << 20, "{}", size(&lab));
        }
    });
}

#[test]
fn what_killed_builds_and_other_commands_stored_counts_too() {
    let lab = Lab::new().with(&["--max-cache-size", "2M"]);
    let mut targets = megabytes();
    targets["large"] = action("out", &[], "yes | head -c 5000000");
    targets["stuck"] = action("stuck", &["large"], &lab.pause);
    build(lab.targets(targets), 0, 1);
    let running = Running::start(&mut lab.command(&["build", "stuck"]));
    until("the action runs", || !lab.paused().is_empty());
    running.kill();
    for number in 1..3 {
        std::thread::sleep(std::time::Duration::from_millis(25));
        build(&lab, number, 1);
        assert!(size(&lab) <= 2 << 20, "{}", size(&lab));
        lab.write("large", vec![1; 5_000_000]).run(&["add-to-cas", "large"]).ok();
    }
}

#[test]
fn a_build_that_needs_more_than_the_cap_keeps_it() {
    let lab = Lab::new().with(&["--max-cache-size", "100K"]);
    build(lab.targets(megabytes()), 0, 1);
    build(&lab, 0, 0);
    build(&lab, 1, 1);
    assert!(size(&lab) < 1_500_000, "{}", size(&lab));
}

#[test]
fn gc_never_drops_what_a_running_build_needs() {
    each_user(|lab| {
        // Were either made again, it would differ.
        let unique = |name| action(name, &[], "od -An -N8 -tx8 /dev/urandom");
        let wait = action("waited", &["fresh"], &format!("cat new; {} || true", lab.pause));
        let last = action("out", &["wait", "old", "fresh"], "cmp waited new; cat cached");
        lab.targets(json!({"old": unique("cached"), "fresh": unique("new"), "wait": wait, "it": last}));
        let cached = lab.print("old").ok().stdout;
        let collect = || {
            let policies: [&[&str]; 4] = [&["gc"], &["gc"], &["gc", "--max-size", "0"], &["gc", "--all"]];
            policies.iter().for_each(|args| _ = lab.run(args).ok());
        };
        lab.during(&["build", "-p", "it"], collect).ok().prints(&cached).ran(3);
    });
}

#[test]
fn gc_keeps_a_cached_result_that_a_running_build_has_yet_to_look_up() {
    let lab = Lab::new();
    let wait = action("waited", &[], &format!("{} || true", lab.pause));
    let last = |deps| action("out", deps, "cat cached");
    lab.targets(json!({"old": action("cached", &[], "od -An -N8 -tx8 /dev/urandom"), "it": last(&["old"]), "a": wait}));
    let cached = lab.print("it").ok().stdout;
    let collect = || _ = lab.run(&["gc", "--max-size", "0"]).ok();
    lab.during(&["build", "-j1", "-P", "out", ":a", ":it"], collect).ok().prints(&cached).ran(1);
}
