//! Tests by hand: arguments, cases, shards, and what survives a failure.

use serde_json::{Value, json};

use crate::programs::has;
use crate::support::Space;

fn script_test(name: &str) -> Value {
    json!({"type": ["@", "rules", "shell/test", "script"], "name": [name], "test": ["t.sh"], "deps": ["data"]})
}

fn space(script: &str) -> Space {
    let space = Space::new();
    space.write("t.sh", script).write("data", "the data\n").json("TARGETS", json!({"t": script_test("t")}));
    space
}

#[test]
fn arguments_reach_a_test_under_test_and_under_run() {
    let space = space(r#"cat data; echo "$WRAPPED[$1]"; [ "$1" = 'a b' ] || exit 7"#);
    space.run(&["test", "t", "--", "a b"]).ok();
    space.run(&["test", "t"]).exits(2);
    space.run(&["run", "t"]).exits(7).prints("the data\n[]\n");
    space.run(&["run", "--under", "env 'WRAPPED=x y'", "t", "--", "a b"]).ok().prints("the data\nx y[a b]\n");
}

#[test]
fn the_cases_of_all_shards_are_reported() {
    let space = space(
        r#"[ "$TEST_SHARD_INDEX/$TEST_TOTAL_SHARDS" = 1/3 ] && inner='<failure>why</failure>'
           echo "<testsuite><testcase classname='S' name='c$TEST_SHARD_INDEX'>$inner</testcase></testsuite>" >"$XML_OUTPUT_FILE"
           [ -z "$inner" ]"#,
    );
    let mut test = script_test("t");
    test["shards"] = json!(["3"]);
    space.json("TARGETS", json!({"t": test}));
    for runs in [&[][..], &["--runs", "2"]] {
        let run = space.run(&[&["test", "--junit", "new/j.xml"], runs].concat()).exits(2).says("FAIL //:t");
        run.says("3 cases: 2 passed, 1 failed").says("= failed: S.c1");
        let report = space.read("new/j.xml");
        assert!(
            report.contains(r#"<testsuite name="//:t" tests="3" failures="1""#) && report.contains(">why<"),
            "{report}"
        );
    }
}

#[test]
fn a_test_that_times_out_keeps_its_log() {
    let space = space("echo step 3; sleep 600");
    space.run(&["test", "--timeout", "3", "--junit", "j.xml"]).exits(2).says("TIMEOUT").says("step 3");
    assert!(space.read("j.xml").contains("step 3"));
}

#[test]
fn a_test_of_any_rule_can_be_repeated() {
    let space = Space::new();
    space.write(
        "RULES",
        r#"{own: {tainted: ['test'], expression: RESULT(artifacts=ACTION(
             cmd=['sh', '-c', ':>log; [ "$TEST_RUN_NUMBER" != 1 ]'], outs=['log'], may_fail=['test']))}}"#,
    );
    space.json("TARGETS", json!({"t": {"type": "own"}})).run(&["test"]).ok();
    space.run(&["test", "--runs", "1"]).ok().ran(1);
    space.run(&["test", "--runs", "3"]).exits(2).says("FLAKY //:t").ran(3);
    space.run(&["test", "--", "x"]).exits(32).says("//:t takes no arguments");
    space.run(&["run", "t"]).exits(8).says("tenon shell //:t");
}

#[test]
fn an_error_of_analysis_leaves_no_old_report_and_keep_going_runs_the_rest() {
    let space = space("true");
    space.run(&["test", "--junit", "j.xml"]).ok();
    space.write("torn/TARGETS", "{").json("lost/TARGETS", json!({"x": script_test("x")}));
    space.run(&["test", "--junit", "j.xml"]).exits(8);
    assert!(!space.path("j.xml").exists());
    let run = space.run(&["test", "-k", "--junit", "j.xml"]).exits(8).says("PASS //:t").says("NOT BUILT //lost:x");
    run.says("torn/TARGETS:1").says("there is no source file lost/t.sh");
    assert!(space.read("j.xml").contains(r#"tests="3" failures="0" errors="2""#));
    space.run(&["build", "-k", "//..."]).exits(8).says("Built //:t");
}

#[test]
fn coverage_is_cached_for_each_test_and_merged() {
    let space = Space::new();
    space.write("m.c", "int main(int count, char **words) {\n  if (count > 2)\n    return 1;\n  return 0;\n}\n").write(
        "RULES",
        r#"{program: {string_fields: ['cc'], target_fields: ['srcs'], expression:
             local made = ACTION(inputs=DEP_ARTIFACTS(FIELD('srcs')[0]), outs=['m', 'm.gcno'],
               env={PATH: '/usr/bin:/bin', PWD: '/proc/self/cwd'},
               cmd=['sh', '-c', '$0 --coverage -c m.c && $0 --coverage m.o -o m'] + FIELD('cc'));
             local coverage = {'notes/m.gcno': made['m.gcno'], compiler: BLOB(FIELD('cc')[0])};
             RESULT(artifacts={m: made.m}, provides={coverage: coverage})}}"#,
    );
    space.write("a.sh", "./m").write("b.sh", "! ./m 1 2");
    let test = |name: &str| json!({"type": ["@", "rules", "shell/test", "script"], "name": [name], "test": [format!("{name}.sh")], "deps": ["m"]});
    for (compiler, tool) in [("gcc", "gcov"), ("clang", "llvm-cov")] {
        if !has(compiler) || !has(tool) {
            continue;
        }
        space.json(
            "TARGETS",
            json!({"m": {"type": "program", "cc": [compiler], "srcs": ["m.c"]}, "a": test("a"), "b": test("b")}),
        );
        let one = space.run(&["coverage", "a", "--lcov", "-"]).ok();
        assert!(
            one.stdout.starts_with("SF:m.c\n") && one.stdout.contains("DA:2,1\nDA:3,0\nDA:4,1\n"),
            "{}",
            one.stdout
        );
        let both = space.run(&["coverage", "--lcov", "out/all.info"]).ok().ran(1);
        assert!(both.stdout.contains("m.c") && both.stdout.contains("2/2 100.0%"), "{}", both.stdout);
        assert!(space.read("out/all.info").contains("DA:2,2\nDA:3,1\nDA:4,1\n"));
        if has("genhtml") {
            space.run(&["coverage", "--html", compiler]).ok().ran(0);
            let files = crate::lab::files(&space.path(compiler));
            assert!(files.iter().any(|file| file.ends_with("m.c.gcov.html")), "{files:?}");
        }
    }
}

#[test]
fn the_cases_of_a_rust_test_are_shared_among_its_shards() {
    let space = Space::new();
    space.fake_rustc(&format!("exec {} \"$@\"", std::path::Path::new(env!("CARGO")).with_file_name("rustc").display()));
    space.write("t.rs", "#[test] fn a() {}\n#[test] fn ab() { panic!() }\n#[test] #[ignore] fn c() {}\n");
    let rule = ["@", "rules", "rust", "test"];
    space.json("TARGETS", json!({"t": {"type": rule, "name": ["t"], "crate_root": ["t.rs"], "shards": ["4"]}}));
    space.run(&["test"]).exits(2).says("3 cases: 1 passed, 1 failed, 1 skipped").says("3 of 4 shards passed");
}

#[test]
fn a_check_whose_output_nothing_uses_is_run_too() {
    let space = Space::new();
    let rule = "local check(script) = ACTION({}, ['sh', '-c', ': >o; ' + script], outs=['o'], may_fail=['test']);
        {checks: {tainted: ['test'], string_fields: ['scripts'],
          expression: RESULT(artifacts=jst.union([check(script) for script in FIELD('scripts')]))}}";
    space.write("RULES", rule);
    for (first, code) in [("true", 0), ("echo unseen; false", 2)] {
        space.json("TARGETS", json!({"t": {"type": "checks", "scripts": [first, "exit 0"]}}));
        let run = space.run(&["test", "t"]).exits(code);
        assert_eq!(run.stderr.contains("unseen"), code == 2, "{}", run.stderr);
    }
}
