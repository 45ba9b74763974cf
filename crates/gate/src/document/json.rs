//! JSON to [`Node`], through the parser that reads build files.

use super::{Entry, Kind, MAX_DEPTH, Node, repeated_key};
use crate::report::brief;
use crate::{Diagnostic, Source};
use tenon_syntax::{Cursor, Json};

/// Parses `source`, reporting a mistake under `code`.
pub fn parse(source: &'static Source, code: &'static str) -> Result<Node, Diagnostic> {
    let document = tenon_syntax::parse(source.name.clone(), source.text.clone().into_bytes()).map_err(|error| {
        let prefix = if error.message.contains("JSON") { "" } else { "invalid JSON: " };
        Diagnostic::coded(code, format!("{prefix}{}", error.message)).in_file(&source.name).at(error.place)
    })?;
    Builder { source, code, cursor: Cursor::new(&document.root.place.source.text) }.node(&document.root, 0)
}

struct Builder {
    source: &'static Source,
    code: &'static str,
    cursor: Cursor<'static>,
}

impl Builder {
    fn node(&mut self, json: &Json, depth: usize) -> Result<Node, Diagnostic> {
        let at = self.cursor.advance_to(json.place.start as usize);
        if depth > MAX_DEPTH {
            return Err(self.source.error(at, self.code, format!("nesting is deeper than the limit of {MAX_DEPTH}")));
        }
        let kind = match &json.kind {
            tenon_syntax::Kind::Null => Kind::Null,
            tenon_syntax::Kind::Bool(_) | tenon_syntax::Kind::Number(_) => Kind::Literal(json.place.text().into()),
            tenon_syntax::Kind::String(text) => Kind::Text(text.as_str().into()),
            tenon_syntax::Kind::List(items) => {
                Kind::List(items.iter().map(|item| self.node(item, depth + 1)).collect::<Result<_, _>>()?)
            }
            tenon_syntax::Kind::Object(members) => {
                let mut entries = Vec::new();
                for member in members {
                    let at = self.cursor.advance_to(member.key_place.start as usize);
                    let value = self.node(&member.value, depth + 1)?;
                    entries.push(Entry { key: member.key.as_str().into(), at, value });
                }
                if let Some(entry) = repeated_key(&entries) {
                    let message = format!("the key `{}` is repeated", brief(&entry.key));
                    return Err(self.source.error(entry.at, self.code, message));
                }
                Kind::Map(entries.into())
            }
        };
        Ok(Node { at, kind })
    }
}
