//! JSON Schemas (draft 7) of the description files, for completion in editors.

use std::collections::BTreeMap;

use serde_json::{Map, Value, json};

use tenon_analysis::lint::EXPRESSION_KEYS;
use tenon_analysis::{Analyser, BUILT_IN, Declaration, Holds, Label, Result, Rule};
use tenon_base::{Sym, sym};
use tenon_expr::Function;
use tenon_expr::signature::{Absent, Key, SIGNATURES, Type};
use tenon_repo::{LIBRARY, Role};
use tenon_syntax::Json;

fn refer(name: &str) -> Value {
    json!({"$ref": format!("#/definitions/{name}")})
}

fn list_of(items: Value) -> Value {
    json!({"type": "array", "items": items})
}

fn map_of(values: Value) -> Value {
    json!({"type": "object", "additionalProperties": values})
}

fn string() -> Value {
    json!({"type": "string"})
}

fn described(schema: Value, description: &str) -> Value {
    // Draft 7 ignores whatever stands beside a `$ref`.
    json!({"description": description, "allOf": [schema]})
}

/// What an object must be like if its `"type"` is one of `names`.
fn when_type(names: Value, then: Value) -> Value {
    json!({"if": {"required": ["type"], "properties": {"type": {"enum": names}}}, "then": then})
}

fn closed(mut properties: Map<String, Value>, required: Vec<&str>) -> Value {
    properties.entry("doc").or_insert(json!({}));
    json!({"type": "object", "properties": properties, "required": required, "additionalProperties": false})
}

fn document(title: &str, body: Value, definitions: Value) -> Value {
    let mut schema =
        json!({"$schema": "http://json-schema.org/draft-07/schema#", "title": title, "definitions": definitions});
    schema.as_object_mut().into_iter().for_each(|all| all.extend(body.as_object().cloned().unwrap_or_default()));
    schema
}

fn key_schema(function: Function, key: &Key) -> Value {
    let pairs =
        |first| list_of(json!({"type": "array", "items": [first, refer("expression")], "minItems": 2, "maxItems": 2}));
    match (key.kind, key.name) {
        (Type::Any, _) => refer("expression"),
        (Type::String, _) => refer("string"),
        (Type::List, _) => refer("list"),
        (Type::Strings, _) => refer("strings"),
        (Type::Map, _) => refer("call"),
        (Type::Syntax, "$1" | "any" | "trace") => json!({}),
        (Type::Syntax, "bindings") => pairs(string()),
        (Type::Syntax, "case") if function == Function::Case => map_of(refer("expression")),
        (Type::Syntax, "case" | "cond") => pairs(refer("expression")),
        (Type::Syntax, "vars" | "may_fail" | "no_cache") => list_of(string()),
        (Type::Syntax, _) => string(),
    }
}

/// A file that maps names to `definition`s, which hold expressions.
fn description_file(title: &str, definition: Value) -> Value {
    let call = |signature: &tenon_expr::signature::Signature| {
        let keys = signature.keys.iter().map(|key| (key.name.to_owned(), key_schema(signature.function, key)));
        let required = signature.keys.iter().filter(|key| key.absent == Absent::Required).map(|key| key.name);
        when_type(
            json!([signature.name]),
            closed(keys.chain([("type".to_owned(), json!({}))]).collect(), required.collect()),
        )
    };
    let literal_or_call = |kinds: Value, items: &str| json!({"type": kinds, "items": refer(items), "if": {"type": "object"}, "then": refer("call")});
    let definitions = json!({
        "call": {
            "type": "object",
            "required": ["type"],
            "properties": {"type": {"enum": Value::from_iter(SIGNATURES.iter().map(|signature| signature.name))}},
            "allOf": Value::from_iter(SIGNATURES.iter().map(call)),
        },
        "expression": literal_or_call(json!(["null", "boolean", "number", "string", "array", "object"]), "expression"),
        "string": literal_or_call(json!(["string", "object"]), "expression"),
        "list": literal_or_call(json!(["array", "object"]), "expression"),
        "strings": literal_or_call(json!(["array", "object"]), "string"),
        "name": {"type": ["string", "array"], "items": {"type": ["string", "null"]}, "minItems": 2, "maxItems": 4},
    });
    document(title, map_of(definition), definitions)
}

/// A key of a rule or of an expression.
fn definition_key(key: &str) -> (String, Value) {
    let strings = || list_of(string());
    let (schema, description) = match key {
        "expression" => (refer("expression"), "What is evaluated."),
        "imports" => (map_of(refer("name")), "The expressions that CALL_EXPRESSION can name."),
        "vars" => (strings(), "The variables that are taken from the caller."),
        "config_vars" => (strings(), "The variables of the configuration that the rule reads."),
        "config_fields" => (strings(), "Fields of strings that transitions can read too."),
        "string_fields" => (strings(), "Fields that hold lists of strings."),
        "target_fields" => (strings(), "Fields that hold lists of targets."),
        "fields" => {
            let (kind, flag) = (json!({"enum": Declaration::KINDS}), json!({"type": "boolean"}));
            let keys = json!({"kind": kind, "default": {}, "required": flag, "config": flag, "doc": {}});
            let whole =
                json!({"type": "object", "properties": keys, "required": ["kind"], "additionalProperties": false});
            (map_of(json!({"anyOf": [kind, whole]})), "Fields with their kinds, and defaults or the need to set them.")
        }
        "tainted" => (strings(), "Marks that the rule's targets, and all that depend on them, carry."),
        "implicit" => (map_of(list_of(refer("name"))), "Target fields whose targets the rule fixes."),
        "config_transitions" => (map_of(refer("list")), "For each target field, the changes to the configuration."),
        "anonymous" => {
            let keys = json!({"target": string(), "provider": string(), "rule_map": map_of(refer("name"))});
            let field = json!({"type": "object", "properties": keys, "required": ["target", "provider", "rule_map"]});
            (map_of(field), "Target fields made of the nodes that another field's targets provide.")
        }
        "doc" | "artifacts_doc" | "runfiles_doc" => (strings(), "Lines of documentation."),
        _ => (map_of(strings()), "Lines of documentation, by name."),
    };
    (key.to_owned(), described(schema, description))
}

pub fn rules() -> Value {
    description_file("RULES", closed(Rule::KEYS.into_iter().map(definition_key).collect(), vec!["expression"]))
}

pub fn expressions() -> Value {
    description_file(
        "EXPRESSIONS",
        closed(EXPRESSION_KEYS.into_iter().map(definition_key).collect(), vec!["expression"]),
    )
}

pub fn repos() -> Value {
    let strings = || list_of(string());
    let download = || json!({"content": string(), "fetch": string(), "mirrors": strings(), "distfile": string(), "sha256": string(), "sha512": string()});
    let with = |mut keys: Value, more: Value| {
        keys.as_object_mut().into_iter().for_each(|keys| keys.extend(more.as_object().cloned().unwrap_or_default()));
        keys
    };
    let archive = with(download(), json!({"subdir": string()}));
    let git = json!({"repository": string(), "commit": string(), "branch": string(), "subdir": string(), "mirrors": strings(), "inherit env": strings()});
    let kinds = [
        ("file", json!({"path": string()}), &["path"][..]),
        ("git", git, &["repository", "commit", "branch"]),
        ("archive", archive.clone(), &["content", "fetch"]),
        ("zip", archive, &["content", "fetch"]),
        (
            "foreign file",
            with(download(), json!({"name": string(), "executable": {"type": "boolean"}})),
            &["content", "fetch", "name"],
        ),
        (
            "git tree",
            json!({"id": string(), "cmd": strings(), "env": map_of(string()), "inherit env": strings()}),
            &["id", "cmd"],
        ),
        ("distdir", json!({"repositories": strings()}), &["repositories"]),
        ("computed", json!({"repo": string(), "target": strings(), "config": {"type": "object"}}), &["repo", "target"]),
        ("tree structure", json!({"repo": string()}), &["repo"]),
    ];
    let special = json!({"enum": ["ignore", "resolve-partially", "resolve-completely"]});
    let pragma = json!({"type": "object", "properties": {"special": special, "to_git": {"type": "boolean"}, "absent": {"type": "boolean"}}});
    let kind = |(name, keys, required): &(&str, Value, &[&str])| {
        when_type(json!([name]), json!({"properties": keys, "required": required}))
    };
    let root = json!({
        "type": ["string", "object"],
        "description": "Where the sources come from, or the name of the repository that says so.",
        "if": {"type": "object"},
        "then": {
            "required": ["type"],
            "properties": {"type": {"enum": Value::from_iter(kinds.iter().map(|kind| kind.0))}, "pragma": pragma},
            "allOf": Value::from_iter(kinds.iter().map(kind)),
        },
    });
    let mut keys =
        json!({"repository": root, "bindings": described(map_of(string()), "From local names to global ones.")});
    for word in Role::ALL[1..].iter().map(|role| role.word()) {
        keys[format!("{word}_root")] =
            described(string(), &format!("The repository whose sources hold the {word} files."));
        keys[format!("{word}_file_name")] = described(string(), &format!("The name of the {word} files."));
    }
    let repository = json!({"type": "object", "required": ["repository"], "properties": keys});
    let keys = json!({"main": described(string(), "The repository to build in."), "repositories": map_of(refer("repository"))});
    document("repos.json", json!({"type": "object", "properties": keys}), json!({"repository": repository}))
}

/// The lines of a doc string as one text.
pub fn doc_text(doc: Option<&Json>) -> String {
    let lines = doc.map_or(&[][..], |doc| doc.as_list().unwrap_or(std::slice::from_ref(doc)));
    Vec::from_iter(lines.iter().filter_map(Json::as_str)).join("\n")
}

fn target(doc: &str, fields: impl Iterator<Item = (String, Value)>) -> Value {
    let common = [
        ("type", json!({"description": doc})),
        ("arguments_config", described(list_of(string()), "The variables of the configuration that the fields read.")),
        ("tainted", described(refer("strings"), "Marks that the target, and all that depend on it, carry.")),
    ];
    closed(fields.chain(common.map(|(key, schema)| (key.to_owned(), schema))).collect(), Vec::new())
}

fn target_of_rule(rule: &'static Json) -> Value {
    let fields = Declaration::all_of(rule).0.into_iter().map(|field| {
        let schema = match (field.holds, field.is_single) {
            (_, true) => "expression",
            (Holds::Targets, false) => "list",
            (_, false) => "strings",
        };
        (field.name.to_string(), described(refer(schema), &doc_text(field.doc)))
    });
    target(&doc_text(rule.get("doc")), fields)
}

/// The schema of targets files, with the rules of the main repository and of those that it binds. A file of
/// rules that cannot be read is left out: this is for use while editing.
pub fn targets_schema(analyser: &Analyser) -> Result<Value> {
    let main = analyser.repositories.main();
    let mut kinds: Vec<(Vec<Value>, Value)> = Vec::new();
    for rule in &BUILT_IN {
        let field = |(name, doc): &(&str, &str)| {
            let schema = match *name {
                _ if rule.name == "export" => json!({}),
                "files" => map_of(refer("expression")),
                _ => refer("expression"),
            };
            ((*name).to_owned(), described(schema, doc))
        };
        kinds.push((vec![rule.name.into()], target(rule.doc, rule.fields.iter().map(field))));
    }
    let mut locals: BTreeMap<Option<&str>, Sym> = BTreeMap::from([(None, main)]);
    for local in analyser.repositories.get(main)?.spec.bindings.keys().map(String::as_str).chain([LIBRARY]) {
        locals.extend(analyser.repositories.bound(main, local).ok().map(|global| (Some(local), global)));
    }
    let mut rules: Vec<(Option<&str>, Label, &Json)> = Vec::new();
    for (local, repository) in locals {
        for module in analyser.modules_below(Role::Rules, repository, sym!("")).unwrap_or_default() {
            let members = analyser.file(Role::Rules, repository, module).map_or(&[][..], |file| &file.members);
            rules.extend(members.iter().map(|rule| (local, Label { repository, module, name: rule.key }, &rule.value)));
        }
    }
    for (local, Label { module, name, .. }, rule) in &rules {
        let mut names = vec![local.map_or_else(|| json!([module, name]), |local| json!(["@", local, module, name]))];
        // A bare name means the rule beside the targets file, which a schema cannot know unless there is only one.
        let namesakes = rules.iter().filter(|other| other.0.is_none() && other.1.name == *name).count();
        if local.is_none() && namesakes == 1 && BUILT_IN.iter().all(|rule| rule.name != &**name) {
            names.push(json!(name));
        }
        kinds.push((names, target_of_rule(rule)));
    }
    let known = Value::from_iter(kinds.iter().flat_map(|kind| kind.0.clone()));
    let definition = json!({
        "type": "object",
        "required": ["type"],
        "properties": {"type": {"description": "The rule.", "anyOf": [{"enum": known}, refer("name")]}},
        "allOf": Value::from_iter(kinds.into_iter().map(|(names, fields)| when_type(names.into(), fields))),
    });
    Ok(description_file("TARGETS", definition))
}
