//! `tenon test` as CI uses it: verdicts as they come, retries, selection, and GitHub's annotations.

use rustix::process::{Signal, kill_process};
use serde_json::{Value, json};

use crate::lab::{Lab, Running, action, until};
use crate::programs::{bash, has};
use crate::support::{Run, Space};

/// Each test is a name, its script and its tags.
fn with_tests(space: &Space, module: &str, tests: &[(&str, &str, &[&str])]) {
    let target = |(name, script, tags): &(&str, &str, &[&str])| {
        space.write(&format!("{module}{name}.sh"), script);
        let rule = json!(["@", "rules", "shell/test", "script"]);
        (name.to_string(), json!({"type": rule, "name": [name], "test": [format!("{name}.sh")], "tags": tags}))
    };
    space.json(&format!("{module}TARGETS"), Value::from_iter(tests.iter().map(target)));
}

#[test]
fn a_verdict_is_printed_when_it_is_known_and_ctrl_c_sums_those_up() {
    let lab = Lab::new();
    with_tests(&lab, "", &[("cached", "true", &[]), ("quick", "echo why; false", &[]), ("slow", &lab.pause, &[])]);
    lab.run(&["test", "cached"]).ok();
    let running = Running::start(&mut lab.command(&["test", "-j2", "-f", "../log", "--junit", "../report.xml"]));
    let log = || std::fs::read_to_string(lab.outside("log")).unwrap_or_default();
    until("two verdicts are printed", || log().contains("FAIL //:quick") && log().contains("PASS //:cached"));
    kill_process(running.pid(), Signal::INT).unwrap();
    running.wait().says("So far 2 tests: 1 passed, 1 failed");
    assert!(lab.read("../report.xml").contains(r#"tests="2" failures="1""#));
}

#[test]
fn a_test_that_passes_on_a_retry_is_flaky_and_is_not_cached() {
    let space = Space::new();
    let script = format!("mkdir {} || exit 0; echo the first run; false", space.outside("ran").display());
    with_tests(&space, "", &[("flaky", &script, &[]), ("broken", "false", &[])]);
    let test = |name| space.run(&["test", name, "--sandbox=off", "--retries", "2", "--junit", "../report.xml"]);
    test("flaky").ok().says("FLAKY //:flaky").says("the first run").says("0 failed, 1 flaky");
    assert!(space.read("../report.xml").contains("<flakyFailure"));
    test("flaky").ok().says("PASS //:flaky").ran(1);
    test("broken").exits(2).says("FAIL //:broken");
}

#[test]
fn a_failure_that_only_the_result_file_tells_is_retried_and_is_not_cached() {
    let space = Space::new();
    let count = space.outside("runs");
    let script =
        format!("echo >>{0}; if [ $(wc -l <{0}) = 4 ]; then echo PASS; else echo FAIL; fi >result", count.display());
    let action = format!("ACTION({{}}, ['sh', '-c', '{script}'], outs=['result'], may_fail=['test'])");
    space.write("RULES", format!("{{own: {{tainted: ['test'], expression: RESULT(artifacts={action})}}}}"));
    space.write("TARGETS", "{it: {type: 'own'}}");
    space.run(&["test", "--sandbox=off"]).exits(2).ran(1);
    space.run(&["test", "--sandbox=off"]).exits(2).ran(1);
    space.run(&["test", "--sandbox=off", "--retries", "1"]).ok().says("FLAKY //:it").says("its result was FAIL");
}

#[test]
fn tests_are_left_out_by_pattern_and_by_tag() {
    let space = Space::new();
    with_tests(&space, "", &[("quick", "true", &["unit"]), ("slow", "true", &["unit", "slow"])]);
    with_tests(&space, "other/", &[("third", "true", &[])]);
    space.json(
        "suite/TARGETS",
        json!({"suite": {"type": ["@", "rules", "test", "suite"], "deps": [["other", "third"]]}}),
    );
    let passed = |args: &[&str]| {
        let printed = space.run(&[&["test"], args].concat()).ok().stderr;
        ["quick", "slow", "third"].map(|name| printed.contains(&format!(":{name} (")))
    };
    assert_eq!(passed(&["--exclude", "//other/...", "--exclude", "slow"]), [true, false, false]);
    assert_eq!(passed(&["--exclude", "other"]), [true, true, false]);
    assert_eq!(passed(&["--tag", "unit"]), [true, true, false]);
    assert_eq!(passed(&["--exclude-tag", "slow"]), [true, false, true]);
    space.run(&["test", "--tag", "unti"]).exits(8).says("none is left");

    space.json("tool/TARGETS", json!({"tool": action("out", &[], "false")}));
    space.run(&["test"]).ok();
    space.run(&["test", "--build-all", "--junit", "../all.xml"]).exits(1).says("3 passed, 0 failed, 1 not built");
    assert!(space.read("../all.xml").contains("//tool:tool"));
    space.run(&["test", "--build-all", "--exclude", "//tool"]).ok();
}

#[test]
fn ctest_has_labels_for_tags_and_is_retried() {
    if !has("cmake") {
        return;
    }
    let space = Space::new();
    let tests = "add_test(NAME flaky COMMAND sh -c \"! mkdir ran\")\nadd_test(NAME slow COMMAND false)";
    let labels = "set_tests_properties(slow PROPERTIES LABELS slow)";
    let start = "cmake_minimum_required(VERSION 3.20)\nproject(p NONE)\nenable_testing()";
    space.write("CMakeLists.txt", [start, tests, labels].join("\n"));
    space.run(&["test", "--exclude-tag", "slow", "--retries", "1"]).ok().says("FLAKY //:flaky").says("1 test:");
    space.run(&["test", "--exclude", "flaky"]).exits(2).says("1 test:");
}

#[test]
fn junit_has_the_times_of_rusts_cases() {
    let space =
        crate::cargo::program("", "#[test] fn waits() { std::thread::sleep(std::time::Duration::from_millis(50)) }");
    crate::cargo::tenon(&space, &["test", "--tag", "unit", "--junit", "../report.xml"]).ok().says("1 case: 1 passed");
    let report = space.read("../report.xml");
    let document = roxmltree::Document::parse(&report).unwrap();
    let case = document.descendants().find(|node| node.attribute("name") == Some("waits")).unwrap();
    assert!(case.attribute("time").unwrap().parse::<f32>().unwrap() >= 0.05, "{report}");
}

#[test]
fn under_github_actions_errors_are_annotations_and_the_summary_has_the_verdicts() {
    let space = Space::new();
    with_tests(&space, "", &[("a|b", "true", &[]), ("fails", "echo 100%; false", &[])]);
    space.write("lib/x.c", "\nint x = y;\n");
    space.json("lib/TARGETS", json!({"x": {"type": ["@", "rules", "CC", "library"], "name": ["x"], "srcs": ["x.c"]}}));
    let run =
        |script| -> Run { bash(&space, script, &[("GITHUB_ACTIONS", "true"), ("GITHUB_STEP_SUMMARY", "../summary")]) };
    let printed = run("tenon test --build-all").exits(1).says("\n::error title=tenon::FAIL //:fails").says("100%25");
    printed.says("::error file=lib/x.c,line=2,title=tenon::");
    let summary = space.read("../summary");
    assert!(
        summary.contains("### 3 tests: 1 passed, 1 failed, 1 not built") && summary.contains(r"| PASS | \/\/\:a\|b |"),
        "{summary}"
    );
    assert!(summary.contains("0 cache hits"), "{summary}");
    assert!(!run("tenon exec -- false").exits(1).stderr.contains("::error"));
}
