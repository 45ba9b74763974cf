//! Runaway input is refused quickly, long chains work, and cycles are printed whole.

use std::os::unix::process::CommandExt;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, setrlimit};
use serde_json::{Map, Value, json};

use crate::lab::{Lab, action, before_start, finish, is_optimised};
use crate::support::Run;

#[track_caller]
fn refused(lab: &Lab, cause: &str) {
    let (run, memory, time) = lab.measure(&["build", "-j2", "runaway"]);
    println!("{cause}: {} MB, {time:?}", memory / 1_000_000);
    // In processor time, which a loaded machine does not stretch. Unoptimised code is ten times slower.
    let allowed = Duration::from_secs(if is_optimised() { 5 } else { 100 });
    assert!(memory < 1_000_000_000 && time < allowed && run.stderr.len() < 100_000, "{memory} bytes, {time:?}");
    run.exits(8).says("runaway").says(cause);
}

fn var(name: &str) -> Value {
    json!({"type": "var", "name": name})
}

fn doubled(start: Value, double: Value, body: Value) -> Value {
    often(60, start, double, body)
}

/// `start` as `x`, with `double` applied so many `times`, in `body`.
fn often(times: usize, start: Value, double: Value, body: Value) -> Value {
    let bindings: Vec<Value> = [json!(["x", start])].into_iter().chain(vec![json!(["x", double]); times]).collect();
    json!({"type": "let*", "bindings": bindings, "body": body})
}

fn with_data(lab: &Lab, data: Value) -> &Lab {
    lab.targets(json!({"runaway": {"type": "file_gen", "data": data}}))
}

fn encode(value: Value) -> Value {
    json!({"type": "json_encode", "$1": value})
}

#[test]
fn deep_json_is_refused() {
    let lab = Lab::new();
    for (open, close) in [("[", "]"), ("{\"a\":", "}"), ("[", "")] {
        let data = format!("{}1{}", open.repeat(100_000), close.repeat(100_000));
        refused(
            lab.write("TARGETS", format!("{{\"runaway\": {{\"type\": \"file_gen\", \"data\": {data}}}}}")),
            "limit",
        );
    }
}

#[test]
#[ignore = "slow: drives evaluation up to its memory limit"]
fn huge_values_are_refused() {
    let (lab, x) = (Lab::new(), var("x"));
    let range = |count: Value| json!({"type": "range", "$1": count});
    let cases = [
        encode(range(json!(1e12))),
        encode(range(json!("1000000000000"))),
        doubled(json!("ab"), json!({"type": "join", "$1": [x, x]}), x.clone()),
        doubled(json!("\""), encode(x.clone()), x.clone()),
        doubled(json!(["a"]), json!({"type": "++", "$1": [x, x]}), encode(x.clone())),
        doubled(json!("a"), json!([x, x]), encode(x.clone())),
        doubled(json!("a"), json!([x, x]), json!({"type": "if", "cond": {"type": "==", "$1": x, "$2": x}, "then": ""})),
        encode(json!({"type": "foldl", "range": range(json!(100_000)), "accum_var": "x", "body": [x]})),
    ];
    cases.into_iter().for_each(|data| refused(with_data(&lab, data), "exceeds the limit"));
}

#[test]
#[ignore = "slow: drives analysis up to its size limits"]
fn what_is_small_only_because_it_is_shared_is_refused_where_it_would_be_written_out() {
    let (lab, x) = (Lab::new(), var("x"));
    let words = json!({"type": "foreach", "range": {"type": "range", "$1": 1000}, "body": x});
    let shell = often(20, json!("ab"), json!({"type": "join", "$1": [x, x]}), words);
    refused(lab.targets(json!({"runaway": {"type": "generic", "outs": ["out"], "sh -c": shell}})), "128 MiB");

    let provides =
        json!({"type": "singleton_map", "key": "p", "value": often(30, json!("a"), json!([x, x]), x.clone())});
    lab.json("RULES", json!({"rule": {"expression": {"type": "RESULT", "provides": provides}}}));
    lab.targets(json!({"it": {"type": "rule"}})).run(&["analyse"]).exits(8).says("//:it").says("exceeds the limit");

    let twice = |before: &str| json!({"type": "install", "dirs": [[before, "a"], [before, "b"]]});
    let mut targets = chain(60, |_, before| twice(&before));
    targets.insert("runaway".into(), twice("t60"));
    refused(lab.write("t0", "").targets(targets.into()), "the stage exceeds the limit");

    let tree = |before| json!({"type": "tree", "name": "t", "deps": [before]});
    lab.targets(chain(120, |at, before| if at % 2 == 0 { tree(before) } else { twice(&before) }).into());
    lab.run(&["install", "t120", "-o", "../out"]).exits(16).says("exceeds the limit");
}

#[test]
#[ignore = "slow: drives evaluation up to its limit on steps"]
fn an_endless_evaluation_is_refused() {
    let lab = Lab::new();
    let each = |body| json!({"type": "foldl", "range": var("all"), "body": body});
    let all = json!([["all", {"type": "range", "$1": 10_000}]]);
    let work = json!({"type": "length", "$1": {"type": "reverse", "$1": var("all")}});
    refused(with_data(&lab, json!({"type": "let*", "bindings": all, "body": each(each(work))})), "steps");
}

#[test]
#[ignore = "slow: drives analysis up to its limit on configurations"]
fn endless_transitions_are_refused() {
    let lab = Lab::new();
    let next = |more: Value| json!({"type": "singleton_map", "key": "N", "value": more});
    let count = |by: u32| next(json!({"type": "+", "$1": [by, {"type": "var", "name": "N", "default": 0}]}));
    let grow = |end: &str| next(json!({"type": "join", "$1": [{"type": "var", "name": "N", "default": ""}, end]}));
    let again = |config| json!({"type": "configure", "arguments_config": ["N"], "target": "runaway", "config": config});
    for config in [count(1), grow("x"), next(json!([var("N")]))] {
        refused(lab.targets(json!({"runaway": again(config)})), "limit");
    }
    let forks = json!({"target_fields": ["deps"], "config_vars": ["N"], "config_transitions": {"deps": [grow("a"), grow("b")]},
        "expression": {"type": "RESULT"}});
    lab.json("RULES", json!({"forks": forks}));
    refused(lab.targets(json!({"runaway": {"type": "forks", "deps": ["runaway"]}})), "limit");
}

#[test]
fn a_limit_on_the_address_space_leaves_room_to_build_and_to_refuse() {
    let lab = Lab::new();
    let x = var("x");
    let runaway = json!({"type": "file_gen", "data": doubled(json!("ab"), json!({"type": "join", "$1": [x, x]}), x)});
    lab.targets(json!({"runaway": runaway, "it": action("out", &[], "echo fits")}));
    let build = |target| {
        let (mut command, limit) =
            (lab.command(&["build", "-p", target]), Some(if is_optimised() { 1 << 30 } else { 2 << 30 }));
        before_start(&mut command, move || setrlimit(Resource::As, Rlimit { current: limit, maximum: limit }));
        finish(&mut command)
    };
    build("it").ok().prints("fits\n");
    build("runaway").exits(8).says("exceeds the limit");
}

fn chain(length: usize, link: impl Fn(usize, String) -> Value) -> Map<String, Value> {
    (1..=length).map(|at| (format!("t{at}"), link(at, format!("t{}", at - 1)))).collect()
}

#[test]
fn a_chain_of_twenty_thousand_targets_works() {
    let lab = Lab::new();
    lab.write("t0", "end").targets(chain(20_000, |_, before| json!({"type": "install", "deps": [before]})).into());
    (0..2).for_each(|_| _ = lab.print("t20000").ok().prints("end"));
    let failed = lab.shell("rm ws/t0").print("t20000").exits(8).says("no source file").says("//:t20000");
    assert!(failed.stderr.len() < 100_000);
}

#[test]
fn a_long_chain_of_actions_works() {
    let (lab, length) = (Lab::new(), if is_optimised() { 20_000 } else { 1_000 });
    let link = |at: usize, before: String| {
        action(&format!("n{at}"), &[&before], &format!("read n <n{}; echo $((n + 1))", at - 1))
    };
    let mut targets = chain(length, link);
    targets.insert("t0".into(), json!({"type": "file_gen", "name": "n0", "data": "0\n"}));
    lab.targets(targets.into());
    for runs in [length, 0] {
        lab.print(&format!("t{length}")).ok().prints(&format!("{length}\n")).ran(runs);
    }
}

#[test]
fn a_long_chain_of_actions_or_trees_is_analysed_and_dumped() {
    let lab = Lab::new();
    lab.write("t0", "end").targets(chain(20_000, |_, before| action("out", &[&before], "")).into());
    let graph = lab.run(&["analyse", "t20000", "--dump-plain-graph", "graph"]).ok();
    assert_eq!(lab.read("graph").matches("\"command\"").count(), 20_000, "{graph:?}");
    let depth = if is_optimised() { 20_000 } else { 2_100 };
    lab.targets(chain(depth, |_, before| json!({"type": "tree", "name": "d", "deps": [before]})).into());
    // No folder can hold so long a path, so only a build that makes no `tenon-out/` succeeds.
    let mut build = lab.command(&["build", &format!("t{depth}"), "-P", &("d/".repeat(depth) + "t0")]);
    Run::from(build.output().unwrap()).exits(16).says("tenon-out is not up to date").says("File name too long");
    Run::from(build.arg0("just").output().unwrap()).ok().prints("end");
    lab.run(&["install", &format!("t{depth}"), "-o", "../out"]).exits(16).says("File name too long");
}

#[test]
fn the_deepest_values_and_expressions_that_are_allowed_fit_on_the_stack() {
    let lab = Lab::new();
    let nest = |body| json!({"type": "foldl", "range": {"type": "range", "$1": 9_990}, "accum_var": "x", "body": body});
    for (body, level) in [(json!([var("x")]), 2), (json!({"type": "singleton_map", "key": "", "value": var("x")}), 5)] {
        let same = json!({"type": "nub_right", "$1": [nest(body.clone()), nest(body)]});
        assert_eq!(with_data(&lab, encode(same)).print("runaway").ok().stdout.len(), 4 + 9_990 * level);
    }
    // Each import adds fifty levels.
    let wrap = |inner| (0..24).fold(inner, |inner, _| json!({"type": "join", "$1": [inner]}));
    let call = json!({"type": "CALL_EXPRESSION", "name": "next"});
    let mut expressions =
        chain(300, |_, before| json!({"imports": {"next": before}, "expression": wrap(call.clone())}));
    expressions.insert("t0".into(), json!({"expression": "deep"}));
    let blob = json!({"type": "singleton_map", "key": "out", "value": {"type": "BLOB", "data": call}});
    let rule = |top| json!({"imports": {"next": top}, "expression": {"type": "RESULT", "artifacts": blob}});
    lab.json("EXPRESSIONS", expressions.into()).json("RULES", json!({"fits": rule("t195"), "deeper": rule("t300")}));
    lab.targets(json!({"it": {"type": "fits"}, "runaway": {"type": "deeper"}})).print("it").ok().prints("deep");
    refused(&lab, "limit");
}

#[test]
fn cycles_are_printed_whole() {
    let lab = Lab::new();
    let mut targets = chain(300, |_, before| json!({"type": "install", "deps": [before]}));
    targets.insert("t0".into(), json!({"type": "install", "deps": ["t300"]}));
    let run = lab.targets(targets.into()).print("t7").exits(8).says("cycle");
    let words: Vec<&str> = run.stderr.split(|letter: char| !letter.is_alphanumeric()).collect();
    assert!((0..=300).all(|at| words.contains(&&*format!("t{at}"))), "{}", run.stderr);

    let import =
        |name: String| json!({"imports": {"next": name}, "expression": {"type": "CALL_EXPRESSION", "name": "next"}});
    lab.json("EXPRESSIONS", (0..50).map(|at| (format!("e{at}x"), import(format!("e{}x", (at + 1) % 50)))).collect());
    lab.json("RULES", json!({"rule": import("e0x".into())}));
    lab.targets(json!({"it": {"type": "rule"}}));
    (0..50).fold(lab.print("it").exits(8).says("cycle").says("//:it"), |run, at| run.says(&format!("e{at}x")));
}
