//! Values as JSON text, for files, dumps and messages.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::{Value, push_number};
use tenon_base::text::{push_quoted, shorten};

static SHOWN_LENGTH: AtomicUsize = AtomicUsize::new(320);

/// Sets how many bytes of a value a message shows.
pub fn set_shown_length(length: usize) {
    SHOWN_LENGTH.store(length, Ordering::Relaxed);
}

impl Value {
    /// Canonical JSON with opaque values as `null`, or with their descriptions if `reveal` is set.
    /// Stops soon after the text has passed `limit` bytes.
    pub fn encode(&self, reveal: bool, limit: usize) -> String {
        let mut out = String::new();
        self.push_json(&mut out, reveal, limit);
        out
    }

    fn push_json(&self, out: &mut String, reveal: bool, limit: usize) {
        // Writes the comma that is due, and tells whether to go on.
        let separate = |out: &mut String, index: usize| {
            out.extend((index > 0).then_some(','));
            out.len() <= limit
        };
        match self {
            Value::Bool(truth) => out.push_str(if *truth { "true" } else { "false" }),
            Value::Number(number) => push_number(out, *number),
            Value::Sym(_) | Value::Text(_) => push_quoted(out, self.as_str().unwrap_or_default()),
            Value::List(items) => {
                out.push('[');
                for (index, item) in items.iter().enumerate() {
                    if !separate(out, index) {
                        return;
                    }
                    item.push_json(out, reveal, limit);
                }
                out.push(']');
            }
            Value::Map(entries) => {
                out.push('{');
                for (index, (key, value)) in entries.iter().enumerate() {
                    if !separate(out, index) {
                        return;
                    }
                    push_quoted(out, key);
                    out.push(':');
                    value.push_json(out, reveal, limit);
                }
                out.push('}');
            }
            Value::Result(_) if reveal => out.push_str("<result>"),
            Value::Artifact(handle) | Value::Name(handle) | Value::Node(handle) if reveal => {
                out.push_str(&handle.describe().to_string());
            }
            _ => out.push_str("null"),
        }
    }

    /// The value for a dump, with opaque values described.
    pub fn to_serde(&self) -> serde_json::Value {
        match self {
            Value::Null => serde_json::Value::Null,
            Value::Bool(truth) => (*truth).into(),
            Value::Number(number) => (*number).into(),
            Value::Sym(_) | Value::Text(_) => self.as_str().into(),
            Value::List(items) => items.pieces().flat_map(|piece| piece.entries).map(Value::to_serde).collect(),
            Value::Map(entries) => entries.entries().map(|(key, value)| (key.as_str(), value.to_serde())).collect(),
            Value::Artifact(handle) | Value::Name(handle) | Value::Result(handle) | Value::Node(handle) => {
                handle.describe()
            }
        }
    }
}

/// The value as messages show it: shortened.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let limit = SHOWN_LENGTH.load(Ordering::Relaxed);
        f.write_str(&shorten(&self.encode(true, limit), limit))
    }
}
