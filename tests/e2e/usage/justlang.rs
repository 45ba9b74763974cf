//! Justlang in a workspace: imports, conversion, and the tools for debugging and testing rules.

use serde_json::json;

use crate::programs::copy;
use crate::support::Space;

const RULES: &str = "{
  copy: {
    target_fields: ['srcs'],
    string_fields: ['flags'],
    expression:
      local files = jst.union([DEP_ARTIFACTS(src) for src in FIELD('srcs')]);
      assert files : 'nothing to copy';
      local outs = [path + '.copy' for path in jst.keys(files)];
      local command = ['cp'] + jst.trace(FIELD('flags'), 'flags') + jst.keys(files) + outs;
      RESULT(artifacts=ACTION(inputs=files, cmd=command, outs=outs), provides={originals: files}),
  },
}";

#[test]
fn an_import_is_a_read_of_analysis_however_it_is_saved() {
    let space = Space::new();
    space.write(
        "m/TARGETS",
        "\u{feff}local text = import '/text.jst';\r\n{it: {type: 'file_gen', data: text}} // It.\r\n",
    );
    let print = || space.run(&["build", "//m:it", "-P", "out.txt"]);
    print().exits(8).says("m/TARGETS:1:21").says("there is no file \"text.jst\"");
    space.write("text.jst", "\u{feff}|||\r\n  one\r\n|||\r\n");
    print().ok().prints("one\n");
    space.write("text.jst", "'two'");
    print().ok().prints("two");
}

#[test]
fn mistakes_in_functions_and_imports_are_shown_as_written() {
    let space = Space::new();
    space
        .write("lib.jst", "{\n  flag(name): '-D' + name,\n}\n")
        .write("a.jst", "import 'b.jst'")
        .write("b.jst", "import 'a.jst'");
    let message = |data: &str| {
        let target = format!("{{it: {{type: 'file_gen', arguments_config: ['N'], data: {data}}}}}");
        space.write("TARGETS", format!("local lib = import 'lib.jst';\n{target}\n"));
        space.run(&["analyse", "-D", r#"{"N": 1}"#]).whole(&space)
    };
    let cases = ["lib.flag(1)", "lib.flag($'N')", "lib.flags('a')", "import 'a.jst'", r#"{"type": "join"}"#];
    insta::assert_snapshot!(cases.map(message).join("\n"));
}

#[test]
fn a_comment_in_json_is_no_silent_change_and_fmt_converts_it() {
    let space = Space::new();
    space.write(
        "TARGETS",
        "// Greets.\n{\"it\": {\"type\": \"file_gen\",\n \"data\": {\"type\": \"join\", \"$1\": [\"a\", \"b\"]}}}",
    );
    space.run(&["build"]).exits(8).says("tenon fmt --to justlang");
    space.run(&["fmt", "--to", "justlang"]).ok();
    assert_eq!(space.read("TARGETS"), "// Greets.\n{\n  it: {\n    type: 'file_gen',\n    data: 'a' + 'b',\n  },\n}\n");
    space.run(&["fmt", "--to", "json"]).ok().says("dropped 1 comment");
    assert_eq!(space.read("TARGETS"), "{\"it\": {\"type\": \"file_gen\", \"data\": \"ab\"}}\n");
    space.write("TARGETS", "{it: {type: 'configure', target: 'ROOT', config: {type: 'join'}}}");
    space.run(&["build"]).ok().says("this is a plain map");
}

#[test]
fn the_examples_and_the_library_keep_their_graph_in_either_notation() {
    let space = Space::new();
    ["testdata", "TARGETS", "EXPRESSIONS", "rules"].into_iter().for_each(|path| copy(&space, path, path));
    let repositories = json!({"": {"workspace_root": ["file", "."], "bindings": {"rules": "own"}}, "own": {"workspace_root": ["file", "rules"]}});
    space.json("../repos.json", json!({"main": "", "repositories": repositories}));
    let graph = || {
        space
            .run(&["analyse", "-C", "../repos.json", "//:tests", "//:more tests", "--dump-plain-graph", "graph.json"])
            .ok();
        serde_json::from_str::<serde_json::Value>(&space.read("graph.json")).unwrap()["actions"].take()
    };
    let original = graph();
    assert!(original.as_object().unwrap().len() > 50);
    for notation in ["json", "justlang", "json"] {
        space.run(&["fmt", "--to", notation, ".", "rules"]).ok();
        assert!(graph() == original, "{notation}");
    }
}

#[test]
fn eval_sees_what_a_targets_rule_sees_even_if_that_fails() {
    let space = Space::new();
    space.write("RULES", RULES).write("a", "").write("EXPRESSIONS", "{twice: {vars: ['x'], expression: [$'x', $'x']}}");
    space.write(
        "TARGETS",
        "{it: {type: 'copy', srcs: ['a'], flags: ['-p']}, empty: {type: 'copy'}, tree: {type: 'tree', deps: ['it']}}",
    );
    let eval = |target: &str, text: &str| space.run(&["eval", "--json", "--in", target, text, "-D", r#"{"V": 1}"#]);
    eval("it", "[FIELD('flags'), jst.keys(DEP_RUNFILES(FIELD('srcs')[0])), @':twice'(x=$'V')]")
        .ok()
        .prints("[[\"-p\"],[\"a\"],[1.0,1.0]]\n");
    eval("empty", r#"{"type": "FIELD", "name": "srcs"}"#).ok().prints("[]\n");
    eval("tree", "jst.outs('it')").ok().prints("[\"a.copy\"]\n");
    eval("nothing", "1").exits(8).says("defines no target");
    space
        .run(&["eval", "--in", "empty", "--rule", "--trace"])
        .exits(8)
        .says("FIELD('srcs') => []")
        .says("nothing to copy");
    for _ in 0..2 {
        space.run(&["build", "it"]).ok().says("trace: flags: [\"-p\"]").says("RULES:9:32");
    }
}

#[test]
fn rule_tests_compare_analysis_and_build_nothing() {
    let space = Space::new();
    space.write("RULES", RULES).write("a", "").write(
        "TARGETS",
        "local copy = {type: 'copy', srcs: ['a'], flags: ['--no-such-flag']};
        local test = {type: 'rule_test'};
        {
          right: test + {definition: copy, artifacts: ['a.copy'], commands: [['cp', '...', 'a', '...']], provides: {originals: ['a']}},
          refused: test + {definition: {type: 'copy'}, fails_with: 'nothing to copy'},
          wrong: test + {definition: copy, runfiles: ['a'], commands: [['mv', '...']], provides: {originals: [], other: 1}},
          'wrong failure': test + {definition: {type: 'copy'}, fails_with: 'another cause'},
          'no failure': test + {target: 'a', fails_with: 'anything'},
          suite: {type: @'rules//test:suite', deps: ['right', 'refused']},
        }",
    );
    space.run(&["test", ":suite"]).ok().says("2 passed").ran(0);
    space.run(&["check"]).ok();
    let printed = space.run(&["test", "//..."]).exits(2).whole(&space).replace("(-0.00 s)", "(0.00 s)");
    // Each verdict is printed when it is known, so their order varies.
    let marked = ["PASS", "FAIL", "5 tests"]
        .iter()
        .fold(printed, |text, start| text.replace(&format!("\n{start}"), &format!("\n\0{start}")));
    let mut parts = Vec::from_iter(marked.split('\0'));
    let sum = parts.len() - 1;
    parts[1..sum].sort_unstable();
    insta::assert_snapshot!(parts.concat());
    space.write("RULES", RULES.replace("'cp'", "'ln'")).run(&["test", ":right"]).exits(2);
}

#[test]
fn a_users_rule_named_rule_test_is_still_meant() {
    let space = Space::new();
    space.write("RULES", "{rule_test: {expression: RESULT(artifacts={own: BLOB('mine')})}}");
    space.write("TARGETS", "{it: {type: 'rule_test'}}").run(&["build", "-P", "own"]).ok().prints("mine");
}

#[test]
fn the_library_passes_its_rule_tests() {
    let space = Space::new();
    copy(&space, "testdata/rule-tests", "rule-tests");
    space.run(&["test", "//rule-tests/..."]).ok().says(" 0 failed").ran(0);
}

#[test]
fn a_conflict_in_an_overlay_names_the_target_that_defined_it() {
    let space = Space::new();
    space.write(
        "TARGETS",
        "{[data]: {type: 'file_gen', data: data} for data in ['a', 'b']} + {
          layers: {type: 'disjoint_tree_overlay', name: 'tree', deps: ['a', 'b']},
          user: {type: 'generic', deps: ['layers'], outs: ['out'], cmds: [': >out']},
        }",
    );
    space.run(&["build", "user"]).exits(1).says("conflict at").says("//:layers");
}

#[test]
fn an_action_gives_its_outputs_under_the_names_as_written() {
    let space = Space::new();
    let action = "ACTION(cmd=['sh', '-c', 'echo hi >install/x; : >b'], outs=['./b', 'a/../b'], out_dirs=['install/.'])";
    space.write("RULES", format!("{{r: {{expression: local made = {action}; RESULT(artifacts={{out: made['install/.']}}, provides={{keys: jst.keys(made)}})}}}}"));
    space.write("TARGETS", "{it: {type: 'r'}}").run(&["build", "-P", "out/x"]).ok().prints("hi\n");
    assert_eq!(
        space.run(&["analyse", "--dump-provides", "-"]).ok().json(),
        json!({"keys": ["./b", "a/../b", "install/."]})
    );
}

#[test]
fn a_comment_ends_with_any_kind_of_line_ending() {
    let space = Space::new();
    for ending in ["\n", "\r\n", "\r"] {
        space.write("TARGETS", ["// A file.", "{it: {type: 'file_gen', name: 'a', data: 'text'}}", ""].join(ending));
        space.run(&["build", "-p"]).ok().prints("text");
    }
}
