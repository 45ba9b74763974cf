//! `tenon test`.

use serde_json::{Value, json};

use crate::support::Space;

fn tests(scripts: &[(&str, &str)]) -> Space {
    let (space, mut targets) = (Space::new(), json!({"plain": {"type": "generic", "outs": ["o"], "cmds": ["false"]}}));
    for (name, script) in scripts {
        space.write(&format!("{name}.sh"), script);
        targets[name] =
            json!({"type": ["@", "rules", "shell/test", "script"], "name": [name], "test": [format!("{name}.sh")]});
    }
    targets["suite"] =
        json!({"type": ["@", "rules", "test", "suite"], "deps": scripts.iter().map(|test| test.0).collect::<Value>()});
    space.json("TARGETS", targets);
    space
}

#[test]
fn passes_are_cached_and_failures_show_their_log() {
    let space = tests(&[("good", "echo quiet"), ("bad", "printf 'a <b> & \\033[c\\n'; echo why >&2; exit 3")]);
    let run = space.run(&["test", "//...", "--junit", "junit.xml"]).exits(2).prints("").ran(2);
    let run = run.says("FAIL //:bad (").says("\n    why\n").says("PASS //:good (").says("2 tests: 1 passed, 1 failed");
    assert!(!run.stderr.contains("quiet"));
    let report = space.read("junit.xml");
    assert!(
        report.contains(r#"tests="2" failures="1""#) && report.contains("a &lt;b&gt; &amp; \u{fffd}[c"),
        "{report}"
    );
    space.run(&["test", "suite"]).exits(2).says("PASS //:good (cached)").ran(1);
    space.run(&["test", "good", "--show-output"]).ok().says("quiet").ran(0);
    space.run(&["test", "plain"]).exits(8).says("no test matches plain");
}

#[test]
fn repeated_runs_find_a_flaky_test() {
    let space = tests(&[("steady", "true"), ("moody", "[ \"$TEST_RUN_NUMBER\" != 2 ]")]);
    space.run(&["test"]).ok();
    space
        .run(&["test", "--runs", "4"])
        .exits(2)
        .says("FLAKY //:moody")
        .says("3 of 4 runs passed")
        .says("PASS //:steady");
}

#[test]
fn a_test_that_hangs_is_ended_and_the_others_still_run() {
    let space = tests(&[("hangs", "sleep 600"), ("quick", "true")]);
    space.run(&["test", "-j1", "--timeout", "3"]).exits(2).says("TIMEOUT //:hangs").says("PASS //:quick");
}

#[test]
fn a_test_that_cannot_be_built_exits_with_1() {
    let space = tests(&[("good", "true"), ("needy", "true")]);
    let mut targets: Value = serde_json::from_str(&space.read("TARGETS")).unwrap();
    targets["needy"]["deps"] = json!(["plain"]);
    space
        .json("TARGETS", targets)
        .run(&["test"])
        .exits(1)
        .says("NOT BUILT //:needy")
        .says("PASS //:good")
        .says("//:plain (o) failed");
}
