//! Lowering, conflicts and evaluation of filters, by tables and seeded properties.

use proptest::prelude::*;
use proptest::sample::subsequence;

use super::*;
use crate::input;
use crate::testing::{FACTS, change, codes, fuzz};
use tenon_testing::property;

const FIELDS: [&str; 14] = [
    "title: 'fix*'",
    "author: {include: [ANA@example.com], exclude: [bot@example.com]}",
    "source_branch: refs/heads/fix/*",
    "target-branch: dev",
    "commit-message: '*Bug: ??'",
    "labels: {any-of: [ready], all_of: [bug], none-of: [hold]}",
    "draft: true",
    "changed-files: {include: ['src/**/*.{rs,c}'], exclude: ['**/gen/*']}",
    "time-window: {start: 22:00, end: 09:30}",
    "min-changes: 1",
    "max-changes: 3",
    "build-reason: {exclude: [Manual]}",
    "affected: {exclude: ['//lib*']}",
    "passed: true",
];

fn pr(fields: &[&str]) -> String {
    format!("on:\n  pr:\n    filters:\n      {}\n", fields.join("\n      "))
}

fn parse(text: &str) -> Result<Filters, Diagnostics> {
    Filters::parse(input::text("f", text))
}

fn results(text: &str, facts: &str) -> String {
    parse(text).unwrap().evaluate(&change(facts), LoggingCommands::None, Explain::No).unwrap().lines.join(", ")
}

#[test]
fn checks() {
    let all = results(&pr(&FIELDS), FACTS);
    let failed: Vec<&str> = all.split(", ").filter(|line| !line.starts_with("pass")).collect();
    assert_eq!(failed, ["fail target-branch", "fail draft", "fail time-window", "fail passed"]);
    for (field, facts, expected) in [
        ("title: '*'", r#"{"title": ""}"#, "fail title"),
        ("changed-files: {exclude: ['*.md']}", r#"{"files": []}"#, "pass changed-files"),
        ("changed-files: {include: ['**']}", r#"{"files": []}"#, "fail changed-files"),
        ("changed-files: {exclude: ['*.md']}", r#"{"files": [{"path": "a.md"}]}"#, "fail changed-files"),
        ("time-window: {start: 22:00, end: 06:00}", r#"{"now": "2024-05-07T00:00:00+02:00"}"#, "pass time-window"),
        ("passed: true", r#"{"affected": []}"#, "pass passed"),
        ("draft: false", "{}", "skip draft"),
        ("draft: false", r#"{"event": "pull_request", "build_reason": "Manual"}"#, ""),
    ] {
        assert_eq!(results(&pr(&[field]), facts), expected, "{field} on {facts}");
    }
}

#[test]
fn every_mistake_is_reported_once_and_conflicts_in_order() {
    let conflicts = [
        "time-window: {start: '24:00', end: '9'}",
        "labels: {any-of: [A], all-of: [a], none-of: [a]}",
        "author: {include: [a], exclude: [A]}",
        "min-changes: 2",
        "max-changes: 1",
    ];
    for (text, expected) in [
        (pr(&conflicts), "min-max@7 author-overlap@6 any-none-overlap@5 all-none-overlap@5 bad-time@4 bad-time@4"),
        (pr(&["labels: {anyof: [a]}"]), "schema@4"),
        (pr(&["time-window: {strat: '01:00', end: '02:00'}"]), "schema@4"),
        (pr(&["min-changes: -1", "draft: 'no'", "min_changes: 2"]), "schema@5 schema@6 schema@4"),
        (pr(&["branch: main"]), "schema@4"),
        (pr(&["expression: '##vso[task.complete]'"]), "schema@4"),
        (format!("\u{feff}---\r\n{}---\r\ntext", pr(&["titel: x"])), "schema@5"),
        ("{\"checks\": [],}".into(), "syntax@1"),
        ("{\"checks\": []}".into(), "schema@1"),
        ("just text".into(), "schema@1"),
    ] {
        assert_eq!(codes(&parse(&text).err().unwrap()), expected, "{text}");
    }
}

#[test]
fn filters_without_checks_give_no_gate() {
    let report = parse(&pr(&["author: {include: []}", "expression: |\n        eq(1,\n          1)"])).unwrap();
    assert_eq!(report.compile_steps().unwrap().json(), "{\"steps\":[],\"condition\":\"and(succeeded(), eq(1, 1))\"}\n");
}

#[test]
fn a_compiled_spec_sets_ids_and_policies() {
    let spec = r#"{"context": {"build_reason": "PullRequest", "tag_prefix": "p", "step_name": "s"},
        "facts": [{"id": "t", "kind": "pr_title", "failure_policy": "fail_open"}],
        "checks": [{"name": "n", "tag_suffix": "x", "predicate": {"type": "not", "operand":
            {"type": "value_in_set", "fact": "t", "values": ["WIP"], "case_insensitive": false}}}]}"#;
    let outcomes = ["{}", r#"{"title": "wip"}"#, r#"{"title": "WIP"}"#].map(|facts| results(spec, facts));
    assert_eq!(outcomes, ["pass n", "pass n", "fail n"]);
}

#[test]
fn a_compiled_spec_decides_as_its_filters_do() {
    let all_facts: serde_json::Map<_, _> = serde_json::from_str(FACTS).unwrap();
    let some_fields = subsequence(FIELDS.to_vec(), 1..FIELDS.len()).prop_shuffle();
    let some_facts = subsequence(Vec::from_iter(all_facts.clone()), 0..all_facts.len());
    property::check(100, (some_fields, some_facts), |(fields, facts)| {
        let text = pr(&fields);
        let spec = parse(&text).unwrap().compile_specs().text();
        assert_eq!(parse(&spec).unwrap().compile_specs().text(), spec);
        let facts = to_json(&serde_json::Map::from_iter(facts));
        assert_eq!(results(&spec, &facts), results(&text, &facts));
    });
}

#[test]
fn mutated_filters_are_decided_or_refused() {
    let yaml = pr(&FIELDS);
    let markdown =
        "---\nx: &a [b]\non:\n  pipeline:\n    filters: {branch: m*, build-reason: {include: *a}}\n---\n# T\n";
    let (spec, change) = (parse(&yaml).unwrap().compile_specs().text(), change(FACTS));
    fuzz(&[&yaml, markdown, &spec], &["&a ", "*a", "<<: ", "---\n", "- ", "|\n", "pr_labels", "!!str "], |text| {
        Ok(parse(text)?.evaluate(&change, LoggingCommands::None, Explain::Yes)?)
    });
}
