//! What the languages' tests share: a change about which everything is known, and a seeded mutation fuzzer.

use std::cell::Cell;

use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::facts::Facts;
use super::{Change, Diagnostics, Report};
use crate::input;
use tenon_testing::property;

pub const FACTS: &str = r#"{
  "kind": "pull_request", "event": "pull_request", "build_reason": "PullRequest", "action": "opened", "state": "open",
  "now": "2024-03-31T09:30:00Z", "created_at": "2024-03-01T00:00:00Z", "updated_at": "2024-03-30T00:00:00Z",
  "repo": "acme/app", "head_repo": "ana/app", "fork": true, "sender": "ana", "tag": "v1.2", "topic": "cache",
  "branch": "main", "head_branch": "fix/net", "title": "fix: \"retry\"", "description": "", "draft": false,
  "synthetic": false, "merged": false, "conflicts": true, "up_to_date": false, "pure_revert": false,
  "unresolved_threads": 2, "projects": ["Roadmap"], "annotations": ["critical"], "semantic_changes": ["src/new.rs"],
  "context": "{\"number\": 5, \"labels\": [{\"name\": \"bug\"}]}", "organization": ["ana", "bo", "cy"],
  "activity": {"bo": {"pull_requests": {"open": 1, "closed": 4}, "issues": {"all": 2}, "reviews": 9}},
  "current_user": {"id": 9},
  "milestone": "1.0", "linked_issues": [12], "labels": ["bug", "Ready"], "assignees": ["bo"],
  "requested_reviewers": ["cy"], "comments": ["hi"], "teams": {"core": ["ana", "bo"]},
  "author": {"id": 7, "login": "ana", "name": "Ana", "email": "ana@example.com", "pull_requests": 3},
  "committer": {"name": "Bo"}, "owner": {"id": 7}, "uploader": {"id": 8},
  "commit_message": "Fix\n\nBug: 12", "commits": [{"message": "Fix"}, {"message": "Merge", "parents": 2}],
  "files": [{"path": "src/new.rs", "status": "rename", "old_path": "old.rs", "added": 1, "added_lines": ["unsafe {"]},
            {"path": "b.tar.GZ", "status": "copy", "old_path": "a.gz", "binary": true},
            {"path": "Cargo.lock", "added": 10, "deleted": 5, "deleted_lines": ["serde"]}],
  "reviews": [{"user": "bo", "state": "APPROVED"}, {"user": "ana", "state": "COMMENTED"},
              {"user": "bo", "state": "COMMENTED"}, {"user": "di", "state": "CHANGES_REQUESTED"}],
  "votes": [{"label": "Code-Review", "value": 2, "user": 8}, {"label": "Code-Review", "value": 2, "user": 9},
            {"label": "Lint", "value": -1, "user": 9}],
  "checks": {"lint": "success"}, "label_types": [{"name": "Code-Review", "min": -2, "max": 2}],
  "pipeline": {"name": "Nightly", "branch": "refs/heads/main"}, "env": {"A": "1", "EMPTY": "", "OFF": "False", "OS": "x"},
  "job": {"os": "linux", "sudo": false},
  "affected": [{"target": "//lib:a", "status": "passed"}, {"target": "//app:b", "status": "unbuilt"}]
}"#;

pub fn change(facts: &str) -> Change<'static> {
    Change::given(Facts::parse(input::text("facts", facts)).unwrap())
}

/// The diagnostics as `CODE@LINE`, separated by spaces.
pub fn codes(diagnostics: &Diagnostics) -> String {
    let code =
        |diagnostic: &serde_json::Value| format!("{}@{}", diagnostic["code"].as_str().unwrap(), diagnostic["line"]);
    serde_json::json!(diagnostics).as_array().unwrap().iter().map(code).collect::<Vec<_>>().join(" ")
}

/// `text` as the operand of an operator that takes priorities up to `max`. A higher priority binds less tightly.
pub fn operand(text: &str, priority: u32, max: u32) -> String {
    if priority > max { format!("({text})") } else { text.to_owned() }
}

/// The bytes of `text` from `start`, at most `length` of them, moved to the boundaries of characters.
fn span(text: &str, start: Index, length: usize) -> std::ops::Range<usize> {
    let start = text.floor_char_boundary(start.index(text.len() + 1));
    start..text.floor_char_boundary(start + length)
}

/// One of `seeds` with a few spans replaced: by nothing, by punctuation, by one of `words`, or by a part of a seed.
fn mutations(seeds: &[&str], words: &[&str]) -> impl Strategy<Value = String> + use<> {
    const COMMON: &[&str] = &[
        "(",
        ")",
        "[",
        "]",
        "{",
        "}",
        "\"",
        "'",
        "\\",
        ",",
        ":",
        "\n",
        "\r\n",
        " ",
        "é",
        "\0",
        "\u{feff}",
        "##vso[",
        "0",
        "99999999999999999999",
        "-",
        "*",
        "!",
        "$",
        "/",
        ".",
    ];
    let one_of = |texts: &[&str]| select(texts.iter().map(|text| text.to_string()).collect::<Vec<_>>());
    let spans = || (any::<Index>(), select(vec![0, 0, 1, 2, 8, 40]));
    let part = (one_of(seeds), spans()).prop_map(|(seed, (start, length))| seed[span(&seed, start, length)].to_owned());
    let patch = prop_oneof![Just(String::new()), one_of(COMMON), one_of(words), part];
    (one_of(seeds), proptest::collection::vec((spans(), patch), 1..4)).prop_map(|(mut text, edits)| {
        for ((start, length), patch) in edits {
            text.replace_range(span(&text, start, length), &patch);
        }
        text
    })
}

/// Runs mutations of `seeds`, into which `words` are mixed. None may panic, and every answer must be well formed.
pub fn fuzz(seeds: &[&str], words: &[&str], run: impl Fn(&str) -> Result<Report, Diagnostics>) {
    for seed in seeds {
        run(seed).unwrap();
    }
    let (tried, accepted) = (Cell::new(0), Cell::new(0));
    property::check(500, mutations(seeds, words), |text| {
        let outcome = run(&text);
        tried.set(tried.get() + 1);
        accepted.set(accepted.get() + usize::from(outcome.is_ok()));
        assert!(outcome.as_ref().err().is_none_or(Diagnostics::has_errors), "refused without a reason");
        let report = outcome.unwrap_or_else(Report::of_diagnostics);
        assert!(serde_json::from_str::<serde_json::Value>(&report.json()).is_ok());
        assert!(![report.text(), report.json(), report.stderr()].concat().contains("##vso["));
    });
    let (tried, accepted) = (tried.get(), accepted.get());
    assert!(accepted * 50 >= tried && accepted < tried, "{accepted} of {tried} mutations were accepted");
}
