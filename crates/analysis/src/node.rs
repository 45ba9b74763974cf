//! Target graph nodes, from which anonymous targets are made.

use serde_json::json;

use super::result::Offer;
use tenon_base::Sym;
use tenon_expr::{Foreign, Handle, Map, Value};
use tenon_store::Digest;

pub struct Node {
    /// Computed at once, so that it never recurses down a chain of nodes.
    pub id: Digest,
    pub kind: NodeKind,
}

pub enum NodeKind {
    /// The handle is an [`Offer`].
    Value(Handle),
    /// The maps hold lists of strings and lists of nodes.
    Abstract { node_type: Sym, string_fields: Map, target_fields: Map },
}

impl NodeKind {
    /// The values that define the node.
    pub(super) fn parts(&self) -> Vec<Value> {
        match self {
            NodeKind::Value(offer) => vec![Value::Result(*offer)],
            NodeKind::Abstract { node_type, string_fields, target_fields } => {
                vec![(*node_type).into(), string_fields.clone().into(), target_fields.clone().into()]
            }
        }
    }

    pub(super) fn into_value(self) -> Value {
        Value::Node(Handle::new(Node { id: Digest(Value::List(self.parts().into()).identity()), kind: self }))
    }
}

impl Node {
    /// The definition, with other nodes by id.
    pub fn definition(&self) -> serde_json::Value {
        match &self.kind {
            NodeKind::Value(offer) => json!({"result": offer.describe(), "type": "VALUE_NODE"}),
            NodeKind::Abstract { node_type, string_fields, target_fields } => json!({
                "node_type": node_type,
                "string_fields": Value::from(string_fields.clone()).to_serde(),
                "target_fields": Value::from(target_fields.clone()).to_serde(),
                "type": "ABSTRACT_NODE",
            }),
        }
    }
}

impl Foreign for Node {
    fn identity(&self) -> [u8; 32] {
        self.id.0
    }

    fn describe(&self) -> serde_json::Value {
        json!({"id": self.id, "type": "NODE"})
    }
}

/// The values directly inside `value`, looking into results and nodes too.
pub(super) fn inside(value: &Value) -> Vec<Value> {
    match value {
        Value::List(items) => items.to_vec(),
        Value::Map(entries) => entries.iter().map(|entry| entry.1.clone()).collect(),
        Value::Result(offer) => offer.body::<Offer>().parts().into(),
        Value::Node(node) => node.body::<Node>().kind.parts(),
        _ => Vec::new(),
    }
}

/// `roots` and every value inside them, each once, and each after those inside it.
// The lint fears the hash that lists and maps cache, which never changes once it is set.
#[allow(clippy::mutable_key_type)]
pub fn unfold(roots: Vec<Value>) -> Vec<Value> {
    let (mut seen, mut order) = (foldhash::HashSet::default(), Vec::new());
    let mut pending: Vec<(Value, bool)> = roots.into_iter().map(|root| (root, false)).collect();
    while let Some((value, entered)) = pending.pop() {
        if entered {
            order.push(value);
        } else if seen.insert(value.clone()) {
            let inner = inside(&value);
            pending.push((value, true));
            pending.extend(inner.into_iter().map(|value| (value, false)));
        }
    }
    order
}
