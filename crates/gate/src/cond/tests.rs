//! The language of conditions, by tables and seeded properties.

use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::input;
use crate::testing::{FACTS, change, fuzz, operand};
use tenon_testing::property;

fn holds(text: &str, change: &Change<'_>) -> bool {
    Condition::parse(text).unwrap().evaluate(change, Explain::No).unwrap().exit_code() == 0
}

#[test]
fn values() {
    let change = change(FACTS);
    for text in [
        "env(X) = env(Y) AND env(X) != '' AND env(X) != env(EMPTY) AND env(X) IN (a, env(Y),)",
        "env(X) IS blank AND env(X) !~ /.*/ AND branch !~ env(X) AND NOT env(X) AND env(EMPTY)",
        "env(OFF) = FALSE AND env(OFF) IS false AND env(OFF) IS blank AND env(OFF) !~ a AND NOT draft AND !sudo",
        "env(X) IS NOT false AND branch IS NOT true AND fork IS present",
        "env(A) = 1 AND env(A) != 01 AND env(OS) = x AND OS = linux",
        "concat(os, -, env(X), env(OFF)) = linux-false AND tag =~ concat(^v, env(A))",
        r"commit_message =~ /^Bug: \d+$/ AND head_branch =~ /^fix\/(?!docs)/ AND (branch =~ (?i)^MAIN$)",
        "branch =~ ^mai/ AND branch~=main AND env = 'env' AND android != order",
        "true OR false AND false",
        "affected(//app:?) AND passed(//lib*) AND passed(//none) AND NOT passed(*)",
        "\u{feff}branch = main\\\r\n  AND fork\r\n",
    ] {
        assert!(holds(text, &change), "{text}");
    }
}

#[test]
fn mistakes_have_places() {
    for (text, expected) in [
        ("", "1:1: error[syntax]: expected a value"),
        ("a = b AND\n  env($X)", "2:7: error[syntax]: `$X` starts with `$`"),
        ("(a = b", "1:7: error[syntax]: expected AND, OR or `)`"),
        ("a = 'b", "1:5: error[syntax]: unclosed quote"),
        ("a =~ (b|c)", "1:6: error[syntax]: a regular expression that ends in `)`"),
        ("a IN ()", "1:7: error[syntax]: expected a value"),
        ("env(a, b)", "1:1: error[syntax]: `env` takes one argument"),
        ("tag =~ /[/", "1:8: error[regex]"),
        ("true AND passed(*)", "1:10: error[missing-fact]"),
        (&"(".repeat(100_000), "limit of 256"),
        (&"env(".repeat(100_000), "limit of 256"),
    ] {
        let error =
            Condition::parse(text).and_then(|c| c.evaluate(&change("{}"), Explain::No)).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn a_long_chain_needs_no_deep_stack() {
    let condition = Condition::parse(&["false"; 20_000].join(" OR ")).unwrap();
    assert_eq!(condition.tree().json().matches("\"or\"").count(), 19_999);
    assert_eq!(condition.evaluate(&change("{}"), Explain::Yes).unwrap().exit_code(), 1);
}

#[test]
fn data_takes_shell_quoted_assignments() {
    let data = r#"{"fork": "TRUE", "tag": 1.10, "env": ["A=1 B='x y' C=\"q\\\"$z\" D=a\\ b=c E=", {"A": 2}]}"#;
    let change = Change::given(parse_data(input::text("d", data)).unwrap());
    let text = r#"fork AND tag = 1.10 AND env(A) = 2 AND env(B) = 'x y' AND env(C) = 'q"$z' AND env(D) = 'a b=c'"#;
    assert!(holds(text, &change) && holds("env(E) = ''", &change));
    for data in [r#"{"env": ["A='x"]}"#, r#"{"env": ["A"]}"#, r#"{"title": ""}"#, "[]"] {
        assert!(parse_data(input::text("d", data)).is_err(), "{data}");
    }
}

#[test]
fn affected_targets_are_asked_for_once_and_only_if_read() {
    let asked = std::cell::Cell::new(0);
    let change = Change::new(Default::default(), || {
        asked.set(asked.get() + 1);
        Ok(Some(Vec::new()))
    });
    Condition::parse("false AND passed(*)").unwrap().evaluate(&change, Explain::Yes).unwrap();
    assert_eq!(asked.get(), 0);
    assert!(holds("passed(*) AND NOT affected(*)", &change));
    assert_eq!(asked.get(), 1);
}

#[test]
fn the_explanation_has_the_deciding_terms_and_all_that_is_needed() {
    let condition = Condition::parse("os = linux AND (branch = dev OR NOT fork) AND tag AND passed(//app*)").unwrap();
    assert_eq!(
        condition.evaluate(&change(FACTS), Explain::Yes).unwrap().explanation.unwrap(),
        [
            "false: branch = dev (branch is \"main\")",
            "true: fork (fork is \"true\")",
            "still needed: (branch = dev OR NOT fork) AND passed(//app*)"
        ]
    );
}

/// A formula with as few parentheses as precedence allows.
#[derive(Clone, Debug)]
struct Formula {
    text: String,
    tree: String,
    value: bool,
    priority: u32,
}

fn formulas() -> impl Strategy<Value = Formula> {
    let leaves = select(vec!["main", "notes", "order"]).prop_map(|word| Formula {
        text: format!("branch={word}"),
        tree: format!("[:eq, [:var, :branch], [:val, \"{word}\"]]"),
        value: word == "main",
        priority: 0,
    });
    let operators =
        select(vec![("NOT ", 1), ("!", 1), ("and", 2), ("And", 2), ("&&", 2), ("or", 3), ("OR", 3), ("||", 3)]);
    leaves.prop_recursive(4, 32, 2, move |inner| {
        (inner.clone(), inner, operators.clone()).prop_map(|(left, right, (operator, priority))| {
            let (a, b) =
                (operand(&left.text, left.priority, priority), operand(&right.text, right.priority, priority - 1));
            let (tree, value) = match priority {
                1 => (format!("[:not, {}]", left.tree), !left.value),
                2 => (format!("[:and, {}, {}]", left.tree, right.tree), left.value && right.value),
                _ => (format!("[:or, {}, {}]", left.tree, right.tree), left.value || right.value),
            };
            let text = if priority == 1 { format!("{operator}{a}") } else { format!("{a} {operator} {b}") };
            Formula { text, tree, value, priority }
        })
    })
}

#[test]
fn random_formulas_parse_to_their_tree_and_value() {
    let change = change(FACTS);
    property::check(500, formulas(), |Formula { text, tree, value, .. }| {
        assert_eq!(Condition::parse(&text).unwrap().tree().lines, [tree]);
        assert_eq!(holds(&text, &change), value);
    });
}

#[test]
fn mutated_conditions_are_decided_or_refused() {
    let seeds = [
        "NOT tag IS blank AND branch NOT IN (a, env(B), 'c d') OR os != linux AND \\\n repo !~ /x\\/(y|z)[^a-c]+/",
        "(type == pull_request && (tag =~ ^v\\d+ || !fork)) AND concat(a, env(env(A))) = \"b\" OR passed(//lib/*)",
    ];
    let change = change(FACTS);
    fuzz(&seeds, &[" AND ", " IS ", "env(", " =~ ", "(?<=", "{2,}", "\\Q"], |text| {
        let condition = Condition::parse(text)?;
        assert!(serde_json::from_str::<serde_json::Value>(&condition.tree().json()).is_ok());
        Ok(condition.evaluate(&change, Explain::Yes)?)
    });
}
