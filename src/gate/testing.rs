//! What the languages' tests share: a change about which everything is known, and a seeded mutation fuzzer.

use super::facts::Facts;
use super::{Change, Diagnostics, Report};
use crate::gate::input;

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

/// Runs mutations of `seeds`, into which `words` are mixed. None may panic, and every answer must be well formed.
///
/// `TENON_FUZZ_ROUNDS` sets how many are tried.
pub fn fuzz(seeds: &[&str], words: &[&str], run: impl Fn(&str) -> Result<Report, Diagnostics>) {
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
    let rounds = std::env::var("TENON_FUZZ_ROUNDS").map_or(500, |rounds| rounds.parse().unwrap());
    for seed in seeds {
        run(seed).unwrap();
    }
    let (mut accepted, mut rng) = (0, fastrand::Rng::with_seed(9));
    for _ in 0..rounds {
        let mut text = rng.choice(seeds).unwrap().to_string();
        for _ in 0..rng.usize(1..4) {
            let span = |rng: &mut fastrand::Rng, text: &str| {
                let start = text.floor_char_boundary(rng.usize(..=text.len()));
                start..text.floor_char_boundary(start + rng.choice([0, 0, 1, 2, 8, 40]).unwrap())
            };
            let other = rng.choice(seeds).unwrap();
            let patch = match rng.u8(..4) {
                0 => "",
                1 => rng.choice(COMMON).unwrap(),
                2 => rng.choice(words).unwrap(),
                _ => &other[span(&mut rng, other)],
            };
            text.replace_range(span(&mut rng, &text), patch);
        }
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| run(&text)));
        let outcome = outcome.unwrap_or_else(|_| panic!("on the input {text:?}"));
        accepted += usize::from(outcome.is_ok());
        assert!(outcome.as_ref().err().is_none_or(Diagnostics::has_errors), "refused without a reason: {text:?}");
        let report = outcome.unwrap_or_else(Report::of_diagnostics);
        assert!(serde_json::from_str::<serde_json::Value>(&report.json()).is_ok(), "{text:?}");
        assert!(![report.text(), report.json(), report.stderr()].concat().contains("##vso["), "{text:?}");
    }
    assert!(accepted * 50 >= rounds && accepted < rounds, "{accepted} of {rounds} mutations were accepted");
}
