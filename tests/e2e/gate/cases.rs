//! The tables of cases in `cases/`, one for each language. A case is one run of tenon in a new folder.

use std::collections::BTreeMap;
use std::fs::File;

use serde::Deserialize;
use serde_json::Value;

use crate::support::{Run, Space};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    name: String,
    source: Source,
    /// The content of each file, and of `stdin`, is a text or any other value, which is written as JSON.
    #[serde(default)]
    files: BTreeMap<String, Value>,
    stdin: Option<Value>,
    args: Vec<String>,
    #[serde(default)]
    env: BTreeMap<String, String>,
    exit: i32,
    /// The whole output, but for white space at its end.
    stdout: Option<String>,
    #[serde(default)]
    stdout_has: Vec<String>,
    #[serde(default)]
    stdout_lacks: Vec<String>,
    /// The output as JSON. Its objects may have further keys.
    json: Option<Value>,
    /// A text that stderr holds.
    stderr: Option<String>,
}

/// Where the expected values of a case come from. The layout of the output and all codes are always tenon's own.
#[derive(Debug, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Source {
    /// A run of the Ruby gem travis-conditions.
    Gem,
    /// A run of ado-aw's code for filters.
    AdoAw,
    /// A run of SWI-Prolog over a port of Gerrit's predicates.
    Swipl,
    /// A language model derived them from the language's specification.
    Model,
}

fn text_of(content: &Value) -> String {
    content.as_str().map_or_else(|| content.to_string(), str::to_owned)
}

/// Whether `found` is `expected`, apart from further keys in its objects.
fn agrees(expected: &Value, found: &Value) -> bool {
    match (expected, found) {
        (Value::Object(expected), Value::Object(found)) => {
            expected.iter().all(|(key, value)| found.get(key).is_some_and(|other| agrees(value, other)))
        }
        (Value::Array(expected), Value::Array(found)) => {
            expected.len() == found.len() && expected.iter().zip(found).all(|(value, other)| agrees(value, other))
        }
        _ => expected == found,
    }
}

fn check(case: &Case) {
    let space = Space::new();
    for (path, content) in &case.files {
        space.write(path, text_of(content));
    }
    space.write("../stdin", case.stdin.as_ref().map(text_of).unwrap_or_default());
    let mut command = space.command(&Vec::from_iter(case.args.iter().map(String::as_str)));
    command.env("GIT_CEILING_DIRECTORIES", space.outside("")).envs(&case.env);
    let run = Run::from(command.stdin(File::open(space.outside("stdin")).unwrap()).output().unwrap()).exits(case.exit);
    if let Some(stdout) = &case.stdout {
        assert_eq!(run.stdout.trim_end(), stdout.trim_end());
    }
    for text in &case.stdout_has {
        assert!(run.stdout.contains(text), "stdout lacks {text:?}:\n{}", run.stdout);
    }
    for text in &case.stdout_lacks {
        assert!(!run.stdout.contains(text), "stdout holds {text:?}:\n{}", run.stdout);
    }
    if let Some(json) = &case.json {
        assert!(agrees(json, &run.json()), "expected {json}\nfound {}", run.stdout);
    }
    if let Some(text) = &case.stderr {
        run.says(text);
    }
}

fn check_all(table: &str) {
    let cases: Vec<Case> = serde_json::from_str(table).unwrap();
    assert!(!cases.is_empty());
    for case in &cases {
        println!("case {}, from {:?}", case.name, case.source);
        check(case);
    }
}

#[test]
fn cond() {
    check_all(include_str!("cases/cond.json"));
}

#[test]
fn filters() {
    check_all(include_str!("cases/filters.json"));
}

#[test]
fn workflows() {
    check_all(include_str!("cases/workflows.json"));
}

#[test]
fn submit() {
    check_all(include_str!("cases/submit.json"));
}
