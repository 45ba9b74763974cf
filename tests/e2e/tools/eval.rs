use serde_json::json;

use super::piped;
use crate::support::Space;

const RANGE: &str = r#"{"type": "range", "$1": {"type": "var", "name": "N"}}"#;

#[test]
fn an_expression_comes_from_an_argument_a_file_or_stdin_and_needs_no_workspace() {
    let space = Space::new();
    std::fs::remove_file(space.write("e.json", RANGE).path("ROOT")).unwrap();
    for source in [&[RANGE][..], &["--file", "e.json"], &["-"], &[]] {
        piped(&space, &[&["eval", "-D", r#"{"N": 2}"#], source].concat(), RANGE).ok().prints("[\"0\", \"1\"]\n");
    }
    space.run(&["eval", "--json", "[-1, null]"]).ok().prints("[-1.0,null]\n");
    space.run(&["eval", r#"{"type": "rnage"}"#]).exits(8).says("<expression>:1:10").says("did you mean \"range\"?");
    space.run(&["eval", "e.json"]).exits(8).says("--file");
    space.run(&["eval", "--file", "f.json"]).exits(32).says("did you mean \"e.json\"?");
}

#[test]
fn an_imported_expression_can_be_called_and_traced() {
    let space = Space::new();
    for file in ["EXPRESSIONS", "lib/EXPRESSIONS"] {
        space.write(file, format!("{{\"count\": {{\"vars\": [\"N\"], \"expression\":\n{RANGE}}}}}"));
    }
    let call = |name: &str, more: &[&str]| {
        let expression = json!({"type": "CALL_EXPRESSION", "name": name}).to_string();
        space.run(&[&["eval", &expression, "-D", r#"{"N": 1}"#], more].concat())
    };
    call("count", &[]).ok().prints("[\"0\"]\n");
    call("f", &["--import", "f=//lib:count"]).ok().prints("[\"0\"]\n");
    call("//lib:cuont", &[]).exits(8).says("did you mean \"count\"?");
    let traced = call("//lib:count", &["--trace", "--json"]).ok();
    let steps = traced.stderr.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
    assert_eq!(
        serde_json::Value::from_iter(steps.map(|step| json!([step["depth"], step["file"], step["value"]]))),
        json!([[2, "lib/EXPRESSIONS", 1.0], [1, "lib/EXPRESSIONS", ["0"]], [0, "<expression>", ["0"]]])
    );
}

#[test]
fn the_prompt_keeps_variables_and_goes_on_after_an_error() {
    let input = format!("N =\n 1\n\n{{\"type\": \"fail\", \"msg\": \"a = b\"}}\n{}\n[\n", RANGE.replace(' ', "\n"));
    piped(&Space::new(), &["eval", "-i"], &input).ok().prints("[\"0\"]\n").says("error: a = b").says("the file ends");
}
