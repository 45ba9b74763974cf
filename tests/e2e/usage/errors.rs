//! Mistakes get their place, their context and a next step.
//!
//! The snapshots hold each whole message with its exit status. The assertions say which parts must survive a rewording.

use insta::assert_snapshot;
use serde_json::json;

use crate::support::Space;

#[test]
fn an_error_in_an_import_shows_the_line_and_the_whole_chain() {
    let space = Space::new();
    space.write("EXPRESSIONS", "{ \"glue\":\n  { \"vars\": [\"parts\"]\n  , \"expression\": {\"type\": \"join\", \"$1\": {\"type\": \"var\", \"name\": \"prats\"}}\n  }\n}");
    let call = json!({"type": "CALL_EXPRESSION", "name": "glue"});
    space.json("RULES", json!({"r": {"imports": {"glue": "glue"}, "expression": call}}));
    space.json("TARGETS", json!({"": {"type": "install", "deps": ["inner"]}, "inner": {"type": "r"}}));
    let run = space.run(&["build"]).exits(8).prints("");
    let expected = [
        "error: \"$1\" of \"join\" must be a list of strings, but is null",
        "--> EXPRESSIONS:3:42",
        "3 |   , \"expression\": {\"type\": \"join\"",
        "in expression //:glue, called here (RULES:",
        "in rule //:r",
        "while analysing //:inner (TARGETS:",
        "needed by //:",
        "help: did you mean \"parts\"?",
    ];
    let run = expected.into_iter().fold(run, |run, text| run.says(text));
    assert_snapshot!(run.whole(&space));
}

#[test]
fn slips_get_suggestions() {
    let space = Space::new();
    space.json(
        "RULES",
        json!({"library": {"string_fields": ["name"], "expression": {"type": "FIELD", "name": "nmae"}}}),
    );
    let cases = [
        (json!({"type": "libary"}), "library"),
        (json!({"type": "genric"}), "generic"),
        (json!({"type": "library"}), "name"),
        (json!({"type": "file_gen", "data": {"type": "jion"}}), "join"),
        (json!({"type": "install", "deps": ["RULS"]}), "RULES"),
    ];
    let messages = cases.map(|(target, meant)| {
        let run = space.json("TARGETS", json!({"": target})).run(&["analyse"]);
        run.exits(8).says(&format!("did you mean \"{meant}\"?")).whole(&space)
    });
    assert_snapshot!(messages.join("\n"));
}

#[test]
fn a_wrong_command_line_exits_with_32() {
    let space = Space::new();
    let cases: [(&[&str], &str); 10] = [
        (&["build", "--no-such-flag"], "--no-such-flag"),
        (&["build", "-D", "[]"], "must be a map"),
        (&["build", "-D", "{\"a\": }"], "-D:1:7"),
        (&["build", "-c", "absent.json"], "absent.json"),
        (&["build", "-j", "0"], "--jobs"),
        (&["build", "-L", "env"], "JSON list"),
        (&["build", "-R", "localhost:1"], "--remote-serve-address"),
        (&["gc", "--all", "--no-rotate"], "--no-rotate"),
        (&["execute", "-p", "1"], "leaves `execute` out"),
        (&["serve", "config"], "leaves `serve` out"),
    ];
    let messages = cases.map(|(words, named)| {
        format!("$ tenon {}\n{}", words.join(" "), space.run(words).exits(32).prints("").says(named).whole(&space))
    });
    assert_snapshot!(messages.join("\n"));
    std::fs::remove_file(space.path("ROOT")).unwrap();
    if space.path("").ancestors().any(|above| above.join(".git").exists()) {
        return crate::support::skip("the temporary folder lies in a git checkout");
    }
    let run = space.run(&["build"]).exits(32).says("there is no workspace here");
    assert_snapshot!("no_workspace", run.whole(&space));
}

#[test]
fn a_build_root_that_cannot_be_made_exits_with_16() {
    let space = Space::new();
    space.json("TARGETS", json!({"": {"type": "file_gen"}}));
    let run = space.run(&["build", "--local-build-root", "TARGETS/root"]).exits(16).says("TARGETS/root");
    assert_snapshot!(run.whole(&space));
}
