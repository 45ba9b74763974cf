//! YAML and JSON as one tree with positions, and a reader that checks its shape.

pub mod json;
mod reader;
pub mod yaml;

use std::rc::Rc;

pub use reader::{Fields, Reader, Slips};

use tenon_syntax::Position;

const MAX_DEPTH: usize = 128;

/// Cloning is cheap, which is how a YAML alias shares its anchor's value.
#[derive(Clone, Debug)]
pub struct Node {
    pub at: Position,
    pub kind: Kind,
}

#[derive(Clone, Debug)]
pub enum Kind {
    Null,
    /// Known to be text: a JSON string, or a YAML scalar in quotes or in a block.
    Text(Rc<str>),
    /// A JSON number or boolean.
    Literal(Rc<str>),
    /// A plain YAML scalar, which is text, a number or a boolean as the reader needs.
    Plain(Rc<str>),
    List(Rc<[Node]>),
    Map(Rc<[Entry]>),
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub key: Rc<str>,
    pub at: Position,
    pub value: Node,
}

impl Node {
    pub fn is_null(&self) -> bool {
        matches!(self.kind, Kind::Null)
    }

    /// The value under `key`, if this is a map and the value is not null.
    pub fn get(&self, key: &str) -> Option<&Node> {
        let Kind::Map(entries) = &self.kind else { return None };
        entries.iter().find(|entry| &*entry.key == key).map(|entry| &entry.value).filter(|value| !value.is_null())
    }

    /// A list's items, or the node itself as the only item. Null has none.
    pub fn one_or_many(&self) -> &[Node] {
        match &self.kind {
            Kind::Null => &[],
            Kind::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }
}

/// The second of two entries with the same key.
fn repeated_key(entries: &[Entry]) -> Option<&Entry> {
    let mut seen = std::collections::BTreeSet::new();
    entries.iter().find(|entry| !seen.insert(&entry.key))
}
