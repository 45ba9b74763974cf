use serde_json::{Value, json};

use super::bash;
use crate::support::Space;

fn with_rule() -> Space {
    let space = Space::new();
    let rule = json!({"string_fields": ["greeting"], "field_doc": {"greeting": ["What to say."]}, "expression": {"type": "RESULT"}});
    space.json("r/RULES", json!({"greet": rule}));
    space
}

#[test]
fn the_schema_of_targets_has_the_workspaces_rules() {
    let space = with_rule();
    let schema = space.run(&["schema", "targets"]).ok().json();
    let fields = |rule: Value| {
        let mut kinds = schema["additionalProperties"]["allOf"].as_array().unwrap().iter();
        kinds.find(|kind| kind["if"]["properties"]["type"]["enum"][0] == rule).unwrap()["then"]["properties"].clone()
    };
    assert_eq!(fields(json!(["r", "greet"]))["greeting"]["description"], "What to say.");
    assert!(
        fields(json!(["@", "rules", "CC", "library"]))["hdrs"].is_object()
            && fields(json!("generic"))["cmds"].is_object()
    );
    assert_eq!(space.run(&["schema", "--json"]).ok().json()["targets"], schema);
}

#[test]
fn a_validator_accepts_right_files_and_refuses_wrong_ones() {
    let space = with_rule();
    if bash(&space, "python3 -c 'import jsonschema'", &[]).code != Some(0) {
        return crate::support::skip("Python's jsonschema is not installed");
    }
    let rule = |expression| json!({"r": {"expression": expression}});
    let repos = |root| json!({"repositories": {"a": {"repository": root}}});
    let cases = json!([
        ["targets", {"t": {"type": ["r", "greet"], "greeting": [{"type": "var", "name": "X"}]}}, true],
        ["targets", {"t": {"type": ["r", "greet"], "greting": []}}, false],
        ["targets", {"t": {"type": ["r", "greet"], "greeting": "hello"}}, false],
        ["targets", serde_json::from_str::<Value>(include_str!("../../../testdata/shapes/TARGETS")).unwrap(), true],
        ["rules", serde_json::from_str::<Value>(include_str!("../../../testdata/ed/RULES")).unwrap(), true],
        ["rules", rule(json!({"type": "RESULT", "artefacts": {"type": "empty_map"}})), false],
        ["expressions", rule(json!({"type": "'", "$1": {"any": "thing"}})), true],
        ["expressions", rule(json!([{"type": "let*", "bindings": [["a", {"type": "jion"}]], "body": 1}])), false],
        ["repos", repos(json!({"type": "file", "path": "."})), true],
        ["repos", repos(json!({"type": "archive", "fetch": "a.tar"})), false],
    ]);
    space.json("cases.json", cases.clone()).run(&["schema", "-o", "schemas"]).ok().prints("");
    let script = "import json, jsonschema
def valid(kind, file, _):
    schema = json.load(open(f'schemas/{kind}.schema.json'))
    return jsonschema.validators.validator_for(schema)(schema).is_valid(file)
print(json.dumps([valid(*case) for case in json.load(open('cases.json'))]))";
    let verdicts = bash(space.write("validate.py", script), "python3 validate.py", &[]).ok().json();
    assert_eq!(verdicts, Value::from_iter(cases.as_array().unwrap().iter().map(|case| case[2].clone())));
}
