use std::sync::Arc;

use proptest::prelude::any;
use proptest::sample::Index;
use serde_json::{Value, json};

use tenon_analysis::Analyser;
use tenon_repo::{Config, HostValue, Repositories, RepositorySpec, RootSpec};
use tenon_store::Store;

/// The findings in a workspace of `files`, each as its code and the text that it points at.
fn findings(files: &[(&str, Value)]) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    for (name, content) in files {
        std::fs::write(folder.path().join(name), content.to_string()).unwrap();
    }
    let root = RootSpec::Folder { path: folder.path().to_owned(), ignore_special: false };
    let spec = RepositorySpec { roots: [Some(root), None, None, None], ..RepositorySpec::default() };
    let config = Config { repositories: [(String::new(), spec)].into(), ..Config::default() };
    let store = Arc::new(Store::new(&folder.path().join("store")));
    let analyser = Analyser::new(
        Repositories::new(
            config,
            store,
            crate::build::library(Arc::new(HostValue::given("rust toolchain", Value::Null))),
        ),
        None,
    );
    let verdict = super::Checker::new(analyser).check(&[]).unwrap();
    let show = |found: &super::Finding| {
        assert!(found.diagnostic.help.is_some(), "no suggestion: {}", found.diagnostic);
        format!("{} {}", found.code.name(), found.diagnostic.place.unwrap().text())
    };
    verdict.findings.iter().map(show).collect()
}

fn var(name: &str) -> Value {
    json!({"type": "var", "name": name})
}

#[test]
fn mistakes_in_expressions() {
    let cases = [
        (json!({"type": "jion"}), &[r#"unknown-function "jion""#][..]),
        (json!({"type": "if", "cond": false, "then": {"type": "nub"}}), &[r#"unknown-function "nub""#]),
        (json!({"type": "join", "seperator": " "}), &[r#"unknown-key "seperator""#]),
        (json!({"type": "keys", "map": var("v")}), &[r#"unknown-key "map""#]),
        (json!({"type": "keys"}), &[r#"missing-key {"type":"keys"}"#]),
        (json!({"a": 1}), &[r#"missing-key {"a":1}"#]),
        (var("w"), &[r#"unbound-variable "w""#]),
        (json!({"type": "env", "vars": ["v", "w"]}), &[r#"unbound-variable "w""#]),
        (json!({"type": "foreach", "var": "x", "range": var("x"), "body": var("x")}), &[r#"unbound-variable "x""#]),
        (json!([{"type": "let*", "bindings": [["a", 1]], "body": var("a")}, var("a")]), &[r#"unbound-variable "a""#]),
        (json!({"type": "let*", "bindings": [["a", var("a")]], "body": 1}), &[r#"unbound-variable "a""#]),
        (json!({"type": "let*", "bindings": [["a"]], "body": 1}), &[r#"wrong-type ["a"]"#]),
        (json!({"type": "join", "$1": "a"}), &[r#"wrong-type "a""#]),
        (json!({"type": "join", "$1": ["a", 1]}), &["wrong-type 1"]),
        (json!({"type": "++", "$1": [["a"], "b"]}), &[r#"wrong-type "b""#]),
        (json!({"type": "keys", "$1": {"type": "if", "cond": 1, "then": var("v"), "else": []}}), &["wrong-type []"]),
        (json!({"type": "join", "$1": {"type": "foreach", "body": 2}}), &["wrong-type 2"]),
        (json!({"type": "basename", "$1": {"type": "empty_map"}}), &[r#"wrong-type {"type":"empty_map"}"#]),
        (json!({"type": "DEP_ARTIFACTS", "dep": "name"}), &[r#"wrong-type "name""#]),
        (json!({"type": "outs", "dep": "a"}), &[r#"unavailable-function {"dep":"a","type":"outs"}"#]),
        (json!({"type": "`", "$1": {"k": [{"type": ",@", "$1": var("w")}]}}), &[r#"unbound-variable "w""#]),
        (json!({"type": "CALL_EXPRESSION", "name": "f"}), &[r#"unknown-import "f""#]),
        // What follows is right.
        (json!({"type": "'", "$1": {"type": "nonsense"}}), &[]),
        (json!({"type": "`", "$1": {"type": "nonsense", "k": {"type": ",", "$1": var("v")}}}), &[]),
        (json!({"type": "foldl", "range": [], "body": [var("$1"), var("_")], "doc": "a remark"}), &[]),
        (json!({"type": "assert", "$1": 1, "predicate": var("_"), "msg": var("_")}), &[]),
        (json!({"type": "case", "expr": var("v"), "case": {"type": 1}}), &[]),
        (json!({"type": "join", "$1": [{"type": "fail"}, {"type": "lookup", "key": "k", "map": var("v")}]}), &[]),
    ];
    for (expression, expected) in cases {
        let file = json!({"e": {"vars": ["v"], "expression": expression}});
        assert_eq!(findings(&[("EXPRESSIONS", file)]), expected, "{expression}");
    }
}

#[test]
fn mistakes_in_rules() {
    let (field, call) =
        (|name| json!({"type": "FIELD", "name": name}), |name| json!({"type": "CALL_EXPRESSION", "name": name}));
    let result =
        |provides| json!({"type": "RESULT", "provides": {"type": "singleton_map", "key": "k", "value": provides}});
    let cases = [
        (json!({"expression": {"type": "RESULT", "artefacts": {}}}), &[r#"unknown-key "artefacts""#][..]),
        (json!({"expresion": 1}), &[r#"unknown-key "expresion""#]),
        (json!({}), &[r#"missing-key "r""#]),
        (json!({"expression": []}), &["wrong-type []"]),
        (json!({"string_fields": ["name"], "expression": result(field("nmae"))}), &[r#"undeclared-field "nmae""#]),
        (json!({"imports": {"f": "outer"}, "expression": result(call("f"))}), &[r#"undeclared-field "f""#]),
        (json!({"imports": {"f": "outer"}, "target_fields": ["srcs"], "expression": result(call("f"))}), &[]),
        (json!({"imports": {"f": "outer"}, "expression": result(json!(1))}), &[r#"unused-import "f""#]),
        (json!({"imports": {"f": "outre"}, "expression": result(call("f"))}), &[r#"unknown-import "outre""#]),
        (json!({"config_vars": "CC", "expression": result(var("CC"))}), &[r#"wrong-type "CC""#]),
        (
            json!({"string_fields": ["a"], "target_fields": ["a"], "expression": result(json!(1))}),
            &[r#"invalid-definition "r""#],
        ),
        (
            json!({"target_fields": ["a"], "config_transitions": {"a": field("a")}, "expression": result(json!(1))}),
            &[r#"undeclared-field "a""#],
        ),
    ];
    let expressions = json!({
        "outer": {"imports": {"inner": "inner"}, "expression": call("inner")},
        "inner": {"expression": field("srcs")},
    });
    for (rule, expected) in cases {
        assert_eq!(
            findings(&[("RULES", json!({"r": rule})), ("EXPRESSIONS", expressions.clone())]),
            expected,
            "{rule}"
        );
    }
}

#[test]
fn a_provider_that_no_rule_gives_is_found() {
    let reading = |name| {
        let provider = json!({"type": "DEP_PROVIDES", "dep": var("_"), "provider": name});
        json!({"type": "foreach", "range": {"type": "FIELD", "name": "deps"}, "body": provider})
    };
    let rules = |key: Value, name| {
        let provides = json!({"type": "singleton_map", "key": key, "value": reading(name)});
        let result = json!({"type": "RESULT", "provides": var("p")});
        let expression = json!({"type": "let*", "bindings": [["p", provides]], "body": result});
        findings(&[("RULES", json!({"r": {"target_fields": ["deps"], "expression": expression}}))])
    };
    assert_eq!(rules(json!("sources"), "deps"), [r#"unknown-provider "deps""#]);
    assert_eq!(rules(json!({"type": "join", "$1": ["sources"]}), "surces"), [r#"unknown-provider "surces""#]);
    assert!(rules(json!("sources"), "sources").is_empty());
    assert!(rules(json!({"type": "join", "$1": ["sources"]}), "sources").is_empty());
    assert!(rules(json!("sources"), "link-args").is_empty(), "the library gives this one");
}

#[test]
fn a_cycle_of_imports_is_found_at_each_of_its_links() {
    let calling = |name| json!({"imports": {"f": name}, "expression": {"type": "CALL_EXPRESSION", "name": "f"}});
    let file = json!({"a": calling("b"), "b": calling("a"), "c": calling("a")});
    assert_eq!(findings(&[("EXPRESSIONS", file)]), [r#"invalid-definition "b""#, r#"invalid-definition "a""#]);
}

#[test]
fn any_json_is_checked_without_a_panic() {
    let sample = include_bytes!("../../../testdata/codegen/RULES");
    let rules: Value = serde_json::from_slice(sample).unwrap();
    let replacements = vec![json!(null), json!(1), json!("x"), json!([]), json!([[]]), json!({}), var("x")];
    let strategy = (proptest::collection::vec(any::<Index>(), 0..14), proptest::sample::select(replacements));
    tenon_testing::property::check(100, strategy, |(path, replacement)| {
        let mut mutated = rules.clone();
        let mut part = &mut mutated;
        for step in path {
            let count = part.as_array().map_or(part.as_object().map_or(0, |map| map.len()), Vec::len);
            if count == 0 {
                break;
            }
            part = match part {
                Value::Array(items) => &mut items[step.index(count)],
                other => other.as_object_mut().unwrap().values_mut().nth(step.index(count)).unwrap(),
            };
        }
        *part = replacement;
        let files = ["TARGETS", "RULES", "EXPRESSIONS"].map(|name| (name, mutated.clone()));
        assert!(mutated == json!({}) || !findings(&files).is_empty(), "a rule passes for a target: {mutated}");
    });
}

#[test]
fn mistakes_in_targets() {
    let outs = json!({"type": "outs", "dep": "a"});
    let cases = [
        (json!({"type": "generik"}), &[r#"unknown-rule "generik""#][..]),
        (json!({"type": ["@", "rulez", "CC", "binary"]}), &[r#"unknown-rule ["@","rulez","CC","binary"]"#]),
        (json!({"type": ["@", "rules", "CC", "binary"], "src": []}), &[r#"unknown-field "src""#]),
        (json!({"type": ["@", "rules", "CC", "binary"], "name": "a"}), &[r#"wrong-type "a""#]),
        (json!({"type": "file_gen", "data": var("X")}), &[r#"unbound-variable "X""#]),
        (json!({"type": "file_gen", "data": var("X"), "arguments_config": ["X"]}), &[]),
        (json!({"type": "generic", "deps": outs}), &[r#"unavailable-function {"dep":"a","type":"outs"}"#]),
        (json!({"type": "generic", "cmds": outs, "sh -c": null}), &[]),
        (
            json!({"type": "install", "files": {"type": "a", "b": var("X")}}),
            &[r#"unbound-variable "X""#, r#"unknown-target "a""#],
        ),
        (
            json!({"type": "tree", "deps": {"type": "if", "cond": 0, "then": ["TARGETS", "t", ["m", "x"]]}}),
            &[r#"unknown-target ["m","x"]"#],
        ),
        (
            json!({"type": "install", "dirs": [[["FILE", null, "t"], "x"], [["GLOB", null, "t"], "y"]]}),
            &[r#"unknown-target ["FILE",null,"t"]"#],
        ),
        (json!({"type": "export", "target": "TARGETS", "fixed_config": {"A": {"b": 1}}}), &[]),
        (json!({"type": "export"}), &[r#"missing-key "t""#]),
        (json!({}), &[r#"missing-key "t""#]),
        (json!([]), &["wrong-type []"]),
    ];
    for (target, expected) in cases {
        assert_eq!(findings(&[("TARGETS", json!({"t": target}))]), expected, "{target}");
    }
}
