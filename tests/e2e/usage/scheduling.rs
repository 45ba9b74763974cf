//! The order of actions, and how many run at once. Both are read from the order in which they start and end.

use serde_json::{Value, json};

use super::generic;
use crate::programs::{bash, has};
use crate::support::Space;

#[test]
fn the_longest_path_starts_first_by_recorded_durations() {
    let space = Space::new();
    let step = |out: &str, pause: &str| generic(out, json!(["source"]), &format!("sleep {pause}; cp source {out}"));
    space.json(
        "TARGETS",
        json!({"a": step("a", "0"), "b": step("b", "0"), "slow": step("slow", "2"), "z": step("z", "0")}),
    );
    let first = |text: &str| {
        let run = space.write("source", text).run(&["build", "//...", "-j1", "--log-limit", "5"]).ok();
        run.stderr.lines().find_map(|line| line.strip_prefix("Running ")?.split(' ').next()).unwrap().to_owned()
    };
    assert_eq!([first("1"), first("2")], ["//:a", "//:slow"]);
}

/// Four actions that note in a file outside the sandbox when they start and end.
fn overlapping(space: &Space, properties: Value) {
    let script = format!("echo + >>'{0}'; sleep 0.5; echo - >>'{0}'", space.outside("events").display());
    let target = |name: &str| {
        let mut target = generic(name, json!([]), &format!("{script}; : >{name}"));
        target["execution properties"] = json!({"type": "'", "$1": properties});
        (name.to_owned(), target)
    };
    space.json("TARGETS", Value::from_iter(["a", "b", "c", "d"].map(target)));
}

fn most_at_once(space: &Space) -> i32 {
    let events = space.read("../events");
    assert_eq!(events.lines().count(), 8);
    events
        .lines()
        .scan(0, |running, event| Some(*running + if event == "+" { 1 } else { -1 }).inspect(|now| *running = *now))
        .max()
        .unwrap()
}

#[test]
fn declared_cores_and_memory_keep_actions_apart() {
    for (properties, most) in [(json!({}), 2..=4), (json!({"cores": "2"}), 1..=2), (json!({"memory": "1000T"}), 1..=1)]
    {
        let space = Space::new();
        overlapping(&space, properties);
        space.run(&["build", "//...", "-j4", "--sandbox=off"]).ok();
        assert!(most.contains(&most_at_once(&space)));
    }
}

#[test]
fn a_jobserver_is_obeyed() {
    if has("make") && has("bash") {
        let space = Space::new();
        overlapping(&space, json!({}));
        space.write("Makefile", "all:\n\t+tenon build //... -j4 --sandbox=off\n");
        let run = bash(&space, "make -j2", &[]).ok();
        assert!(!run.stderr.contains("jobserver"), "{}", run.stderr);
        assert_eq!(most_at_once(&space), 2);
    }
}
