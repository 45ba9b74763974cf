//! Files as people save them, bad input, and users' text in what we print.

use serde_json::json;

use super::gate;
use crate::support::Space;

const FILTERS: &str = "---\non:\n  pr:\n    filters:\n      title: other\n---\n";
const WORKFLOWS: &str = "workflows:\n  - name: w\n    run:\n      - if: $title != \"\"\n        then: $fail($title)\n";
const RULES: &str = "% one label\nsubmit_rule(label(T, need(_))) :-\n  gerrit:change_topic(T).\n";

/// A command for each language that refuses the change, showing its title or topic.
const REFUSALS: [&[&str]; 4] = [
    &["cond", "eval", "branch = other"],
    &["filters", "eval", "filters.md"],
    &["workflows", "plan", "workflows.yml"],
    &["submit", "rules.pl"],
];

fn space(text: &str, save: fn(&str) -> String) -> Space {
    let space = Space::new();
    space.write("filters.md", save(FILTERS)).write("workflows.yml", save(WORKFLOWS)).write("rules.pl", save(RULES));
    space.write("facts.json", save(&format!("{:#}\n", json!({"title": text, "topic": text, "branch": text}))));
    space
}

#[test]
fn byte_order_marks_and_crlf_change_nothing() {
    let (plain, windows) =
        (space("t", str::to_owned), space("t", |text| format!("\u{feff}{}", text.replace('\n', "\r\n"))));
    for command in REFUSALS {
        let args = [command, &["--facts", "facts.json", "--explain"]].concat();
        gate(&windows, &args, &[]).exits(1).prints(&gate(&plain, &args, &[]).exits(1).stdout);
    }
}

#[test]
fn users_text_starts_no_line_and_holds_no_command() {
    let text = "x\n::error::a\r##vso[task.complete]b ##[error]c \u{1b}[2J";
    let space = space(text, str::to_owned);
    for command in REFUSALS.into_iter().chain([&["facts"][..]]) {
        for format in [&[][..], &["--json"]] {
            let explain: &[&str] = if command == ["facts"] { &[] } else { &["--explain"] };
            let out = gate(&space, &[command, &["--facts", "facts.json"], explain, format].concat(), &[]).stdout;
            assert!(out.contains("task.complete"), "{out}");
            assert!(!["##vso[", "##[", "\n::", "\r", "\u{1b}"].iter().any(|marker| out.contains(marker)), "{out}");
        }
    }
    let plan = gate(&space, &["workflows", "plan", "workflows.yml", "--facts", "facts.json", "--json"], &[]).json();
    assert_eq!(plan["actions"][0]["args"][0], text);
}

#[test]
fn a_mistake_has_a_place_on_stderr_and_in_json() {
    let space = Space::new();
    space.write("f.yml", "on:\n  pr:\n    filters:\n      titel: x\n");
    let message = "unknown key `titel`; did you mean `title`?";
    let run = gate(&space, &["filters", "check", "f.yml", "--json"], &[]).exits(2);
    assert_eq!(run.stderr, format!("f.yml:4:7: error[schema]: {message}\n"));
    let diagnostic =
        json!({"severity": "error", "code": "schema", "message": message, "file": "f.yml", "line": 4, "column": 7});
    assert_eq!(run.json(), json!({"valid": false, "diagnostics": [diagnostic]}));
}

#[test]
fn unusable_files_and_command_lines_exit_with_2() {
    let space = Space::new();
    space.write("latin1.pl", b"a.\n% caf\xe9\n").write("large.pl", " ".repeat(5 << 20)).write("notes.md", "on: {}");
    gate(&space, &["submit", "latin1.pl"], &[]).exits(2).says("latin1.pl:2:6: error[syntax]");
    gate(&space, &["submit", "large.pl"], &[]).exits(2).says("limit of 4 MiB");
    gate(&space, &["submit", "absent.pl"], &[]).exits(2).says("absent.pl: error[io]");
    gate(&space, &["submit", "--facts", "absent.json"], &[]).exits(2).says("absent.json: error[facts]");
    gate(&space, &["filters", "check", "notes.md"], &[]).exits(2).says("front matter");
    for args in [&[][..], &["cond"], &["cond", "eval"], &["submit", "--nope"], &["facts", "--facts=a", "--since=b"]] {
        gate(&space, args, &[]).exits(2).says("Usage:");
    }
}

#[test]
fn endless_recursion_and_deep_rules_meet_limits() {
    let space = Space::new();
    space.write("facts.json", "{}").write("rules.pl", "submit_rule(S) :-\n  submit_rule(S).");
    gate(&space, &["submit", "rules.pl", "--facts", "facts.json"], &[]).exits(2).says("rules.pl:2:3: error[limit]");
    let rules: String = (0..2000).map(|n| format!("- {{name: r{n}, spec: r{}}}\n", n + 1)).collect();
    space.write("f.yml", format!("rules:\n{rules}- {{name: r2000, spec: 'true'}}\nworkflows: [{{name: w, if: r0}}]"));
    gate(&space, &["workflows", "plan", "f.yml", "--facts", "facts.json"], &[]).exits(2).says("limit of 1024");
}
