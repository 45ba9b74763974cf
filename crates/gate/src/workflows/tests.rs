//! Aladino, checking and planning, by tables and seeded properties.

use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::input;
use crate::report::to_json;
use crate::testing::{FACTS, change, codes, fuzz, operand};
use tenon_testing::property;

fn plan(text: &str, facts: &str) -> Result<Report, Diagnostics> {
    Workflows::parse(input::text("f", text), &[])?.plan(&change(facts), Explain::Yes)
}

/// The value of an expression as a literal, or the codes of its mistakes.
fn value(expr: &str) -> String {
    match plan(&format!("workflows: [{{name: w, run: {}}}]", to_json(&format!("$info({expr})"))), FACTS) {
        Ok(report) => report.lines[0]["$info(".len()..report.lines[0].len() - 1].to_owned(),
        Err(diagnostics) => codes(&diagnostics).replace("@1", ""),
    }
}

#[test]
fn expressions() {
    for (expr, expected) in [
        (
            "$getAuthor, $base, $head, $state, $eventType, $milestone",
            r#""ana", "main", "fix/net", "open", "opened", "1.0""#,
        ),
        ("$title, $description, $isDraft", r#""fix: \"retry\"", "", false"#),
        ("$labels, $assignees, $comments, $requestedReviewers", r#"["bug", "Ready"], ["bo"], ["hi"], ["cy"]"#),
        ("$commits, $commitCount, $commentCount, $hasLinearHistory", r#"["Fix", "Merge"], 2, 1, false"#),
        (r#"$size, $size(["**/*.lock"]), $length($filesPath), $hasFileName("old.rs")"#, "16, 1, 3, false"),
        (r#"$hasFileExtensions([".rs", ".tar.gz", ".LOCK"]), $hasFileExtensions([".rs"])"#, "true, false"),
        (r#"$hasCodePattern("^unsafe"), $hasCodePattern("serde"), $hasFilePattern("*.rs")"#, "true, false, false"),
        (r#"$reviewerStatus("bo"), $reviewerStatus("ana"), $reviewerStatus("x")"#, r#""APPROVED", "COMMENTED", """#),
        (r#"$reviewers, $countApprovals, $hasRequiredApprovals(2, ["bo", "bo", "di"])"#, r#"["bo", "di"], 1, false"#),
        (r#"$isWaitingForReview, $hasLinkedIssues, $hasLabel("ready")"#, "true, true, false"),
        (r#"$checkRunConclusion("lint"), $checkRunConclusion("x")"#, r#""success", """#),
        (r#"$pullRequestCountBy("ana", "all"), $team("core")"#, r#"3, ["ana", "bo"]"#),
        (r#"$pullRequestCountBy("cy")"#, "missing-fact"),
        (
            r#"$countUserPullRequests("bo"), $pullRequestCountBy("bo", "open"), $totalCreatedPullRequests("ana")"#,
            "5, 1, 3",
        ),
        (
            r#"$issueCountBy("bo"), $countUserReviews("bo"), $getUserTeams("bo"), $getUserTeams("cy")"#,
            r#"2, 9, ["core"], []"#,
        ),
        (r#"$issueCountBy("bo", "open")"#, "missing-fact"),
        ("$organization, $getOrganizationTeams", r#"["ana", "bo", "cy"], ["core"]"#),
        ("$isMerged, $hasGitConflicts, $isUpdatedWithBaseBranch, $hasUnaddressedThreads", "false, true, false, true"),
        (r#"$getReviewers("approved"), $getReviewers("PENDING"), $length($getReviewers)"#, r#"["bo"], ["cy"], 5"#),
        ("$hasAnyReviewers, $hasOnlyApprovedReviews", "true, false"),
        (r#"$isLinkedToProject("Roadmap"), $hasAnnotation("Critical"), $workflowStatus("lint")"#, r#"true, true, """#),
        (r#"$hasCodeWithoutSemanticChanges, $hasCodeWithoutSemanticChanges(["src/**"])"#, "false, true"),
        (r#"$hasBinaryFile, $isBinary("b.tar.GZ"), $isBinary("Cargo.lock")"#, "true, true, false"),
        (
            r#"$changed("(src)/@1.rs", "/@1\.rs"), $changed("src/@1.rs", "@1.lock"), $changed("x@1", "y@1")"#,
            "true, false, true",
        ),
        (r#"$toNumber($selectFromContext("$.number")), $selectFromContext("$.labels[0].name")"#, r#"5, "bug""#),
        (r#"$selectFromJSON($toJSON("[1, [2]]"), "$[*]"), $selectFromJSON($toJSON("1"), "$.a")"#, r#""[1,[2]]", """#),
        (r#"$toBool("T"), $toStringArray("[]"), $subMatchesString("(\w+): (x)?", $title)"#, r#"true, [], ["fix", ""]"#),
        (r#"$toNumber("1.5")"#, "type"),
        ("$extractMarkdownHeadingContent(\"## a\nb\n### c\n## d\", \"a\", 2)", "\"b\n### c\""),
        (r#"$team("other")"#, "missing-fact"),
        (
            r#"$join($append(["a"], ["b"])), $join($labels, "+"), $isElementOf(2, [1, 2])"#,
            r#""a b", "bug+Ready", true"#,
        ),
        (r#"$filter([1, 2, 3], ($n: Int => $n != 2)), $all([], ($b: Bool => $b))"#, "[1, 3], true"),
        (r#"$sprintf("%s has %d%% of %v, 5% off", ["a", 1, [true], "spare"])"#, r#""a has 1% of [true], 5% off""#),
        (r#"$sprintf("%s", [])"#, "type"),
        (r#"$contains("a\"b", "\"b"), $matchString("^\d$", "1")"#, "true, true"),
        (r#"$contains("C:\", "\")"#, "true"),
        ("1 month ago == 2024-02-29T09:30:00, 30 minutes ago == 2024-03-31T09:00:00", "true, true"),
        ("$createdAt == 2024-03-01, $lastEventAt > 1 week ago, 1970-01-02, -5", "true, true, 86400, -5"),
        ("1 < 2 == true, [] == [1], false && $team(\"other\") == []", "true, false, false"),
        ("2024-02-30", "syntax"),
        ("9223372036854775808", "syntax"),
        ("1 < 2 < 3", "type"),
        (r#""a" < "b""#, "type"),
        (r#"$join(["a", 1])"#, "type"),
        ("$any($labels, ($n: Int => true))", "type"),
        ("!1, $size(1, 2), $merge()", "type type type"),
        ("$nope(1) == $x", "unknown-builtin unknown-builtin"),
        (r#"$matchString("(", ""), $group("g"), no-rule"#, "regex undefined-group undefined-rule"),
        (&"!".repeat(100_000), "syntax"),
    ] {
        assert_eq!(value(expr), expected, "{expr}");
    }
}

#[test]
fn each_mistake_is_reported_once() {
    let rule = "rules: [{name: r, spec: 'true'}]\n";
    for (text, expected) in [
        (format!("{rule}workflows: [{{name: w, if: r &&}}]"), "syntax@2"),
        (format!("{rule}workflows: [{{name: w, iff: r}}]"), "schema@2"),
        (format!("{rule}workflows: [{{name: w, if: $nope(r)}}]"), "unknown-builtin@2"),
        (format!("{rule}workflows: [{{name: w, if: r, run: $close}}]"), "schema@2"),
        (
            format!("{rule}workflows: [{{name: w, if: r, then: $size}},\n {{name: w, if: a b}}]"),
            "type@2 duplicate-name@3 undefined-rule@3",
        ),
        (format!("{rule}extends: [https://a.example/x]\nworkflows: [{{name: w, if: other}}]"), "unsupported@2"),
        ("rules: {r: {spec: 'true'}}\nworkflows: [{name: w, if: r}]".into(), "schema@1"),
        ("groups: [{name: g, type: filter, param: d, where: $d}]".into(), "type@1"),
        ("extends: [absent.yml]\nimports: [{uri: a}]".into(), "io@1 schema@2"),
        ("dictionaries: [{name: d, spec: {a: '$dictionary(\"d\")'}}]".into(), "rule-cycle@1"),
        ("workflows: [{name: w, run: '$dictionaryValueFromKey(\"d\", \"a\")'}]".into(), "undefined-dictionary@1"),
        ("groups: [{name: g, spec: $group(\"g\")}]".into(), "rule-cycle@1"),
        ("rules:\n- {name: a, spec: b}\n- {name: b, spec: 'true'}".into(), "unused-rule@2 unused-rule@3"),
        ("rules: [{name: a, spec: a || a}]\nworkflows: [{name: w, if: a}]".into(), "rule-cycle@1"),
        ("workflows:\n- name: w\n  if: >\n    true &&\n    $nope".into(), "unknown-builtin@5"),
        ("workflows: [{name: w, run: {forEach: {value: $x, in: '1', do: $info($x)}}}]".into(), "type@1"),
    ] {
        assert_eq!(codes(&Workflows::check(input::text("f", &text), &[]).unwrap_err()), expected, "{text}");
    }
}

#[test]
fn checks_count_by_their_status() {
    let facts =
        r#"{"event": "pipeline", "checks": {"a": "success", "b": "skipped", "c": "queued", "reviewpad": "queued"}}"#;
    for (expr, expected) in [
        ("$haveAllChecksRunCompleted", false),
        (r#"$haveAllChecksRunCompleted(["c"])"#, true),
        (r#"$haveAllChecksRunCompleted(["c"], "success")"#, false),
        (r#"$haveAllChecksRunCompleted(["c"], "success", ["skipped"])"#, true),
        ("$hasAnyCheckRunCompleted", true),
        (r#"$hasAnyCheckRunCompleted(["a", "b"])"#, false),
        (r#"$hasAnyCheckRunCompleted(["a"], ["success"])"#, false),
        (r#"$workflowStatus("C") == "queued""#, true),
    ] {
        let report = plan(&format!("workflows: [{{name: w, run: '$info({expr})'}}]"), facts).unwrap();
        assert_eq!(report.lines, [format!("$info({expected})")], "{expr}");
    }
}

#[test]
fn dictionaries_and_filter_groups() {
    let definitions = r#"
dictionaries:
  - {name: owners, spec: {'src/**': '"core"', '*.md': '"docs"'}}
  - {name: mixed, spec: {number: '1', names: '["a"]'}}
groups: [{name: outsiders, type: filter, param: dev, where: '!$isElementOf($dev, $team("core"))'}]
"#;
    let run = |steps: &str| {
        let report = plan(&format!("{definitions}workflows: [{{name: w, run: {steps}}}]"), FACTS);
        report.map_or_else(|errors| codes(&errors), |report| report.lines.join(" "))
    };
    let each =
        |body: &str| run(&format!("{{forEach: {{key: $k, value: $v, in: '$dictionary(\"owners\")', do: {body}}}}}"));
    assert_eq!(each("{if: $hasFilePattern($k), then: $addReviewers($team($v))}"), r#"$addReviewers(["ana", "bo"])"#);
    assert_eq!(each("$info($length($v))"), "type@6");
    assert_eq!(each("$v"), "type@6");
    assert_eq!(
        run(r#"'$info($group("outsiders"), $dictionaryValueFromKey("mixed", "names"))'"#),
        r#"$info(["cy"], ["a"])"#
    );
    assert_eq!(run(r#"'$info($team($dictionaryValueFromKey("mixed", "number")))'"#), "type@6");
    assert_eq!(run(r#"'$dictionaryValueFromKey("mixed", "number")'"#), "type@6");
    assert_eq!(run(r#"'$info($dictionaryValueFromKey("owners", "x"))'"#), "undefined-key@6");
}

#[test]
fn a_plan_only_warns_of_what_reviewpad_passes_over() {
    let text = "recipes: {size: true}\nrules: [{name: r, spec: 'true'}]\nworkflows:\n\
        - {name: a, alwars-run: true, if: 'true', then: $info(1), run: $info(2)}\n- {name: b}";
    let report = plan(text, "{}").unwrap();
    assert_eq!(report.lines, ["$info(1)", "$info(2)"]);
    assert_eq!(codes(&report.diagnostics), "hosted@1 unused-rule@2 schema@4 schema@4 schema@5");
    assert!(!report.diagnostics.has_errors() && Workflows::check(input::text("f", text), &[]).is_err());
    assert_eq!(
        codes(&plan("rules: [{name: r, sepc: 'true'}]\nworkflows: [{name: w, if: r}]", "{}").unwrap_err()),
        "schema@1"
    );
}

const PROGRAM: &str = r#"
labels: {small: {color: 000000}}
groups: [{name: leads, kind: developers, spec: '$append(["bo"], $team("core"))'}]
rules:
  - {name: is big, spec: $size > 10 && $createdAt < 3 days ago}
  - name: led
    spec: '$any($group("leads"), ($l: String => $reviewerStatus($l) == "APPROVED"))'
workflows:
  - name: only-else
    run: {if: $isDraft, then: $info("draft"), else: $info("ready")}
  - name: first
    if: [led, {rule: is big, extra-actions: [$addLabel("big")]}]
    then:
      forEach: {value: $t, in: $affectedTargets, do: [{if: '!$passed($t)', then: $failCheckStatus($t)}]}
  - {name: suppressed, if: 'false', else: $close}
pipelines:
  - {name: done, stages: [{actions: $close, until: led}]}
  - {name: open, trigger: led, stages: [{actions: $close, until: 'true'}, {actions: $merge("rebase")}]}
"#;

#[test]
fn a_program_and_its_explanation() {
    let report = plan(PROGRAM, FACTS).unwrap();
    assert_eq!(
        report.lines.join(" "),
        r#"$info("ready") $failCheckStatus("//app:b") $addLabel("big") $merge("rebase")"#
    );
    assert!(report.json().starts_with(r#"{"passes":false,"workflows":["first"],"pipeline":{"name":"open","stage":2}"#));
    let explanation = report.explanation.unwrap().join("\n");
    for part in ["    $size is 16\n", "\"suppressed\" is suppressed by \"first\"", "!$passed($t) is true"] {
        assert!(explanation.contains(part), "{explanation}");
    }
}

#[test]
fn nothing_after_fail_changes_the_answer() {
    let report = plan("workflows: [{name: a, run: [$fail(1), $close]}, {name: b, if: $isDraft}]", "{}").unwrap();
    assert_eq!((report.exit_code(), report.lines.join(" ")), (1, "$fail(1)".into()));
}

#[test]
fn shared_rules_are_evaluated_once_and_growth_is_bounded() {
    let chain = |key: &str, first: &str, next: &dyn Fn(u32) -> String| {
        let rest = (1..=60).map(|n| format!("- {{name: d{n}, spec: '{}'}}\n", next(n - 1)));
        format!("{key}:\n- {{name: d0, spec: '{first}'}}\n{}", rest.collect::<String>())
    };
    let rules = chain("rules", "true", &|n| format!("d{n} && d{n}"));
    assert_eq!(
        plan(&format!("{rules}workflows: [{{name: w, if: d60, then: $close}}]"), "{}").unwrap().lines,
        ["$close()"]
    );
    let long = format!("[\"{}\"]", "x".repeat(10_000));
    let groups = chain("groups", &long, &|n| format!("$append($group(\"d{n}\"), $group(\"d{n}\"))"));
    let error = plan(&format!("{groups}workflows: [{{name: w, run: '$info($group(\"d60\"))'}}]"), "{}").unwrap_err();
    assert!(codes(&error).starts_with("limit"));
    let (items, idle) = (["1"; 4000].join(","), ["{if: []}"; 4000].join(","));
    let looping = format!("workflows: [{{name: w, run: {{forEach: {{value: $x, in: '[{items}]', do: [{idle}]}}}}}}]");
    assert_eq!(codes(&plan(&looping, "{}").unwrap_err()), "limit@1");
}

/// A formula with as few parentheses as precedence allows.
#[derive(Clone, Debug)]
struct Formula {
    text: String,
    value: bool,
    priority: u32,
}

fn formulas() -> impl Strategy<Value = Formula> {
    let leaves = select(vec![("true", true), ("$isDraft", false), ("(2 <= 1)", false)]);
    let leaves = leaves.prop_map(|(text, value)| Formula { text: text.into(), value, priority: 0 });
    leaves.prop_recursive(4, 32, 2, |inner| {
        (inner.clone(), inner, 1..5u32).prop_map(|(left, right, priority)| {
            let (a, b) =
                (operand(&left.text, left.priority, priority), operand(&right.text, right.priority, priority - 1));
            let (text, value) = match priority {
                1 => (format!("!{a}"), !left.value),
                2 => (format!("{a} != {b}"), left.value != right.value),
                3 => (format!("{a} && {b}"), left.value && right.value),
                _ => (format!("{a} || {b}"), left.value || right.value),
            };
            Formula { text, value, priority }
        })
    })
}

#[test]
fn random_formulas_have_their_value() {
    property::check(200, formulas(), |formula| assert_eq!(value(&formula.text), formula.value.to_string()));
}

#[test]
fn mutated_files_are_planned_or_refused() {
    let short = "workflows:\n- name: w\n  run: |\n    $info($filter($labels, ($l: String => $l != \"a\")), 2024-05-02T10:00:00,\n     $sprintf(\"%s\", [$size([\"*.md\"]) >= 1 || !$matchString(\"^a\", $title)]), 2 years ago)\n";
    let change = change(FACTS);
    fuzz(&[PROGRAM, short], &["$rule(", "$l", " == ", "[]", "led", "$fail", "&a ", "*a", "null"], |text| {
        Workflows::parse(input::text("f", text), &[])?.plan(&change, Explain::Yes)
    });
}
