//! JSON to [`Node`]. `serde_json` parses; the raw slices that it hands out give the positions.

use std::fmt;

use serde::Deserializer;
use serde::de::{MapAccess, Visitor};
use serde_json::value::RawValue;

use super::{Entry, Kind, MAX_DEPTH, Node, repeated_key};
use crate::gate::report::brief;
use crate::gate::source::{Cursor, Pos};
use crate::gate::{Diagnostic, Source};

/// Parses `source`, reporting a mistake under `code`.
pub fn parse(source: &Source, code: &'static str) -> Result<Node, Diagnostic> {
    let root: &RawValue = serde_json::from_str(&source.text).map_err(|error| {
        let line_start: usize = source.text.split_inclusive('\n').take(error.line() - 1).map(str::len).sum();
        source.error(source.pos(line_start + error.column().saturating_sub(1)), code, describe(&error))
    })?;
    Builder { source, code, cursor: Cursor::new(&source.text) }.node(root.get(), 0)
}

fn describe(error: &serde_json::Error) -> String {
    let text = error.to_string();
    format!("invalid JSON: {}", text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause))
}

struct Builder<'a> {
    source: &'a Source,
    code: &'static str,
    cursor: Cursor<'a>,
}

impl Builder<'_> {
    fn position(&mut self, slice: &str) -> Pos {
        self.cursor.advance_to(slice.as_ptr().addr() - self.source.text.as_ptr().addr())
    }

    fn node(&mut self, raw: &str, depth: usize) -> Result<Node, Diagnostic> {
        let (source, code, at) = (self.source, self.code, self.position(raw));
        if depth > MAX_DEPTH {
            return Err(source.error(at, code, format!("nesting is deeper than the limit of {MAX_DEPTH}")));
        }
        let invalid = |error: serde_json::Error| source.error(at, code, describe(&error));
        let kind = match raw.as_bytes()[0] {
            b'n' => Kind::Null,
            b'"' => Kind::Text(serde_json::from_str::<String>(raw).map_err(invalid)?.into()),
            b'[' => {
                let items: Vec<&RawValue> = serde_json::from_str(raw).map_err(invalid)?;
                Kind::List(items.iter().map(|item| self.node(item.get(), depth + 1)).collect::<Result<_, _>>()?)
            }
            b'{' => {
                let mut entries = Vec::new();
                for (key, value) in serde_json::Deserializer::from_str(raw).deserialize_map(Members).map_err(invalid)? {
                    let at = self.position(key.get());
                    let key = serde_json::from_str::<String>(key.get()).map_err(invalid)?.into();
                    entries.push(Entry { key, at, value: self.node(value.get(), depth + 1)? });
                }
                if let Some(entry) = repeated_key(&entries) {
                    return Err(source.error(entry.at, code, format!("the key `{}` is repeated", brief(&entry.key))));
                }
                Kind::Map(entries.into())
            }
            _ => Kind::Literal(raw.into()),
        };
        Ok(Node { at, kind })
    }
}

/// Collects an object's members in written order.
struct Members;

impl<'de> Visitor<'de> for Members {
    type Value = Vec<(&'de RawValue, &'de RawValue)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}
