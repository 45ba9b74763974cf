//! The built-in rule `rule_test`: a test of what analysis makes of a target. It builds nothing.
//!
//! Its result is a test's report, as files whose content is known. So it takes part in suites like any other test.

use super::engine::Progress;
use super::fields::{Fields, Subject};
use super::result::{Dependency, Offer};
use super::{Analysed, Label, Relation, Result, Target};
use tenon_base::text::quoted;
use tenon_base::{Sym, sym};
use tenon_expr::{Map, NoHost, Value};
use tenon_syntax::{Diagnostic, Place};

pub const NAME: &str = "rule_test";
/// The target in the field `definition` has the name of its test with this ending.
pub const INLINE_ENDING: &str = "#definition";
/// In an expected command, this stands for any number of words.
const ANY_WORDS: &str = "...";
const EXPECTATIONS: [&str; 4] = ["artifacts", "runfiles", "commands", "provides"];

pub const FIELDS: &[(&str, &str)] = &[
    ("target", "The target to test."),
    ("definition", "The target to test, written out, in place of \"target\". Patterns such as //... do not see it."),
    ("config", "A map of variables to set for it."),
    ("artifacts", "All paths of its artifacts."),
    ("runfiles", "All paths of its runfiles."),
    ("commands", "The commands of all its own actions, in any order. The word \"...\" stands for any words."),
    ("provides", "A map of some of its providers. A stage is written as the list of its paths."),
    ("fails_with", "A part of the message with which its analysis has to fail."),
];

pub(super) fn start(mut subject: Subject, fields: Fields) -> Result<Progress> {
    let (target, place) = tested_target(&fields)?;
    let transition = fields.get("config", &NoHost, "a map", |config| config.as_map().cloned())?.unwrap_or_default();
    let expects_result = EXPECTATIONS.iter().any(|key| fields.json.get(key).is_some());
    subject.tainted.push(sym!("test"));
    if let Some(message) = fields.get("fails_with", &NoHost, "a string", Value::as_sym)? {
        if expects_result {
            let error = Diagnostic::error("a target whose analysis fails has no result to expect anything of");
            return Err(error.at(fields.place("fails_with")));
        }
        let errors =
            subject.analyser.errors_of(target, subject.config.amend(&transition)).map_err(|it| it.at(place))?;
        let difference = match errors.first() {
            _ if errors.iter().any(|error| says(error, &message)) => None,
            Some(error) => Some(format!("analysis should fail with {}, but fails with:\n{error}", quoted(&message))),
            None => Some(format!("analysis should fail with {}, but succeeds", quoted(&message))),
        };
        // A failed analysis does not tell which variables it read, so all of them count.
        subject.used = Map::union(vec![&subject.used, subject.config.map()]);
        return report(subject, fields.label, Vec::new(), difference.as_slice());
    }
    let request = subject.request(target, transition, Relation::Declared, Some(place));
    let compare = move |dependencies: Vec<Dependency>| {
        let tested = dependencies[0].analysed;
        subject.tainted.extend(&tested.tainted);
        report(subject, fields.label, dependencies, &differences(&fields, tested)?)
    };
    Ok(Progress::Needs(vec![request], Box::new(compare)))
}

/// Whether `error` holds `text` in its own words. The line that it quotes may be that of the expectation itself.
fn says(error: &Diagnostic, text: &str) -> bool {
    [&error.message]
        .into_iter()
        .chain(error.notes.iter().map(|note| &note.0))
        .chain(&error.help)
        .any(|it| it.contains(text))
}

fn tested_target(fields: &Fields) -> Result<(Target, Place)> {
    match (fields.get("target", &NoHost, "", |name| Some(name.clone()))?, fields.json.get("definition")) {
        (Some(name), None) => fields.target(&name, fields.place("target")),
        (None, Some(definition)) => {
            let name = Sym::new(&format!("{}{INLINE_ENDING}", fields.label.name));
            Ok((Target::Named(Label { name, ..fields.label }), definition.place))
        }
        _ => Err(Diagnostic::error("a \"rule_test\" needs either the field \"target\" or the field \"definition\"")),
    }
}

fn report(subject: Subject, label: Label, dependencies: Vec<Dependency>, differences: &[String]) -> Result<Progress> {
    subject.conclude(dependencies, |_, definer| {
        let result = if differences.is_empty() { "PASS\n" } else { "FAIL\n" };
        let log: String = differences.iter().flat_map(|difference| [difference, "\n"]).collect();
        let files = [(sym!("result"), result.into()), (sym!("stderr"), log.into()), (sym!("stdout"), "".into())];
        let artifacts: Map = files.into_iter().map(|(path, content)| (path, definer.blob(content).into())).collect();
        let folder = if label.name.is_plain_path() { label.name } else { sym!(NAME) };
        let runfiles = Map::single(folder, definer.tree(&artifacts).map_err(Diagnostic::error)?.into());
        Ok(Offer { artifacts, runfiles, provides: Map::default() })
    })
}

/// How `tested` differs from what `fields` expect, a line each.
fn differences(fields: &Fields, tested: &Analysed) -> Result<Vec<String>> {
    let mut found = Vec::new();
    for (key, stage) in [("artifacts", &tested.offer.artifacts), ("runfiles", &tested.offer.runfiles)] {
        let expected =
            fields.get(key, &NoHost, "a list of strings", |value| value.as_strings().map(|_| value.clone()))?;
        if let Some(expected) = expected.filter(|expected| !agrees(expected, &stage.clone().into())) {
            found.push(format!("the {key} should be {expected}, but are {}", Value::strings(stage.keys())));
        }
    }
    for (provider, expected) in
        &*fields.get("provides", &NoHost, "a map", |map| map.as_map().cloned())?.unwrap_or_default()
    {
        match tested.offer.provides.get(*provider) {
            Some(actual) if agrees(expected, actual) => {}
            Some(actual) => {
                found.push(format!("the provider {} should be {expected}, but is {}", quoted(provider), shown(actual)));
            }
            None => {
                let others = Value::strings(tested.offer.provides.keys());
                found.push(format!("there is no provider {}; there are {others}", quoted(provider)));
            }
        }
    }
    let commands =
        |value: &Value| value.as_list()?.iter().map(|words| words.as_strings().cloned()).collect::<Option<Vec<_>>>();
    if let Some(expected) = fields.get("commands", &NoHost, "a list of lists of strings", commands)? {
        let actual = Vec::from_iter(tested.defined.actions.iter().map(|action| action.command.clone()));
        let whole = |words: &tenon_expr::List| Value::from(words.clone()).encode(true, 1 << 16);
        let missing = expected.iter().filter(|pattern| !actual.iter().any(|command| matches(pattern, command)));
        found.extend(missing.map(|pattern| format!("no action has the command {}", whole(pattern))));
        let unexpected = actual.iter().filter(|command| !expected.iter().any(|pattern| matches(pattern, command)));
        found.extend(unexpected.map(|command| format!("an action has the unexpected command {}", whole(command))));
    }
    Ok(found)
}

fn is_stage(map: &Map) -> bool {
    map.iter().all(|(_, value)| matches!(value, Value::Artifact(_)))
}

/// Whether `actual` equals `expected`, in which a list of paths in any order stands for a stage.
fn agrees(expected: &Value, actual: &Value) -> bool {
    match (expected, actual) {
        (Value::List(paths), Value::Map(stage)) if is_stage(stage) => {
            let mut paths = Vec::from_iter(paths.iter().map(Value::as_sym));
            paths.sort_unstable();
            paths.into_iter().eq(stage.keys().map(Some))
        }
        (Value::List(expected), Value::List(actual)) => {
            expected.len() == actual.len() && expected.iter().zip(&**actual).all(|(left, right)| agrees(left, right))
        }
        (Value::Map(expected), Value::Map(actual)) => {
            expected.keys().eq(actual.keys())
                && expected.iter().zip(&**actual).all(|(left, right)| agrees(&left.1, &right.1))
        }
        _ => expected == actual,
    }
}

/// `value` as an expectation would write it, unless it is too large to be worth rewriting.
fn shown(value: &Value) -> Value {
    match value {
        _ if value.shape().weight > 10_000 => value.clone(),
        Value::Map(stage) if !stage.is_empty() && is_stage(stage) => Value::strings(stage.keys()),
        Value::Map(map) => Value::Map(map.iter().map(|(key, inner)| (*key, shown(inner))).collect()),
        Value::List(items) => Value::List(items.iter().map(shown).collect()),
        _ => value.clone(),
    }
}

/// Whether `command` has the words of `pattern`, with any words in place of each [`ANY_WORDS`].
fn matches(pattern: &[Value], command: &[Value]) -> bool {
    let mut runs = pattern.split(|word| word.as_str() == Some(ANY_WORDS));
    let Some(mut rest) = command.strip_prefix(runs.next().unwrap_or_default()) else { return false };
    let Some(last) = runs.next_back() else { return rest.is_empty() };
    for run in runs.filter(|run| !run.is_empty()) {
        let Some(start) = rest.windows(run.len()).position(|window| window == run) else { return false };
        rest = &rest[start + run.len()..];
    }
    rest.ends_with(last)
}
