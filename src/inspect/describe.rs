//! The results of analysis as the JSON that justbuild's `--dump-*` options write.

use std::collections::BTreeMap;

use serde_json::{Value as Json, json};

use tenon_analysis::definition::{Action, Definition};
use tenon_analysis::{Analysed, Node, Relation, Target, unfold};
use tenon_expr::{Map, Value};
use tenon_store::Digest;

fn map(map: &Map) -> Json {
    Value::from(map.clone()).to_serde()
}

/// The qualified name and effective configuration, in the canonical form that orders and names configured targets.
fn configured(target: &Analysed) -> String {
    format!("[{},{}]", target.target.describe(), Value::from(target.config.clone()).encode(false, usize::MAX))
}

pub fn result(target: &Analysed) -> Json {
    let offer = &target.offer;
    json!({"artifacts": map(&offer.artifacts), "provides": map(&offer.provides), "runfiles": map(&offer.runfiles)})
}

/// The result without its providers.
pub fn stages(target: &Analysed) -> Json {
    json!({"artifacts": map(&target.offer.artifacts), "runfiles": map(&target.offer.runfiles)})
}

/// The trees, or else the overlays, that `targets` define, by id.
pub fn trees(targets: &[&Analysed], overlays: bool) -> BTreeMap<Digest, &'static Definition> {
    let entry = |definition: &'static Definition| match definition {
        Definition::Tree { id, .. } if !overlays => Some((*id, definition)),
        Definition::Overlay { id, .. } if overlays => Some((*id, definition)),
        _ => None,
    };
    targets.iter().flat_map(|target| &target.defined.trees).filter_map(|tree| entry(tree.definition())).collect()
}

pub fn tree(definition: &Definition) -> Json {
    match definition {
        Definition::Overlay { layers, disjoint, .. } => {
            json!({"disjoint": disjoint, "trees": layers.iter().map(|layer| layer.describe()).collect::<Json>()})
        }
        Definition::Tree { stage, .. } => map(stage),
        _ => Json::Null,
    }
}

/// The strings that `targets` made blobs of, sorted and each once.
pub fn blobs(targets: &[&Analysed]) -> Json {
    let mut texts: Vec<&str> =
        targets.iter().flat_map(|target| &target.defined.blobs).filter_map(Value::as_str).collect();
    texts.sort_unstable();
    texts.dedup();
    json!(texts)
}

/// The actions that `targets` define, by id, each with all the targets that define it.
pub fn actions<'a>(targets: &[&'a Analysed]) -> BTreeMap<Digest, Vec<(&'a Analysed, &'static Action)>> {
    let mut actions: BTreeMap<Digest, Vec<_>> = BTreeMap::new();
    for target in targets {
        for action in &target.defined.actions {
            actions.entry(action.id).or_default().push((*target, *action));
        }
    }
    actions
}

pub fn origins(definers: &[(&Analysed, &Action)]) -> Json {
    let mut definers = definers.to_vec();
    if definers.len() > 1 {
        definers.sort_by_cached_key(|(target, action)| (configured(target), action.subtask));
    }
    let origin = |(target, action): &(&Analysed, &Action)| json!({"config": map(&target.config), "subtask": action.subtask, "target": target.target.describe()});
    definers.iter().map(origin).collect()
}

/// The configurations of each of `targets` that a rule made, or of the export targets only.
pub fn target_table(targets: &[&Analysed], exports_only: bool) -> Json {
    let wanted = |target: &&&Analysed| if exports_only { target.is_export() } else { target.is_defined() };
    let mut targets: Vec<&&Analysed> = targets.iter().filter(wanted).collect();
    targets.sort_by_cached_key(|target| configured(target));
    let mut table = json!({});
    for target in targets {
        let name = target.target.describe();
        let path = name.as_array().into_iter().flatten().filter_map(Json::as_str);
        match path.fold(&mut table, |table, key| &mut table[key]) {
            Json::Array(configs) => configs.push(map(&target.config)),
            unset => *unset = json!([map(&target.config)]),
        }
    }
    table
}

pub fn target_graph(targets: &[&Analysed]) -> Json {
    let node = |target: &&Analysed| {
        let related = |relation| {
            let dependencies =
                target.dependencies.iter().filter(|edge| edge.relation == relation && edge.analysed.is_defined());
            let mut names: Vec<String> = dependencies.map(|edge| configured(edge.analysed)).collect();
            names.sort_unstable();
            names.dedup();
            names
        };
        let (anonymous, declared, implicit) =
            (related(Relation::Anonymous), related(Relation::Declared), related(Relation::Implicit));
        (configured(target), json!({"anonymous": anonymous, "declared": declared, "implicit": implicit}))
    };
    Json::Object(targets.iter().filter(|target| target.is_defined()).map(node).collect())
}

/// The definitions of all nodes in `values`, by id.
pub fn nodes(values: Vec<Value>) -> Json {
    let definition = |value: Value| match value {
        Value::Node(node) => Some((node.body::<Node>().id.to_string(), node.body::<Node>().definition())),
        _ => None,
    };
    Json::Object(unfold(values).into_iter().filter_map(definition).collect())
}

pub fn anonymous(targets: &[&Analysed]) -> Json {
    let (mut found, mut table) = (Vec::new(), json!({"rule_maps": {}}));
    for target in targets.iter().filter(|target| target.is_defined()) {
        if let Target::Anonymous(rules, node) = target.target {
            found.push(Value::Node(node));
            table["rule_maps"][rules.id.to_string()] =
                rules.rules.iter().map(|(kind, rule)| (kind.as_str(), rule.describe())).collect();
        }
    }
    table["nodes"] = nodes(found);
    table
}
