//! YAML 1.2 to [`Node`], with limits on nesting and on what aliases expand to.

use std::collections::{BTreeSet, HashMap};

use saphyr_parser::{Event, Marker, Parser, ScalarStyle};

use super::{Entry, Kind, MAX_DEPTH, Node, repeated_key};
use crate::report::brief;
use crate::{Diagnostic, Source};
use tenon_syntax::Position;

/// What all aliases together may stand for, counting a byte of text as 1 and a value as [`NODE_BYTES`] more.
const MAX_ALIASED_BYTES: usize = 4 << 20;
const NODE_BYTES: usize = 16;

/// A value with the size and height that it has once its aliases are expanded.
#[derive(Clone)]
struct Measured {
    node: Node,
    bytes: usize,
    height: usize,
}

/// A list or map whose end is still to come.
struct Open {
    at: Position,
    anchor: usize,
    children: Vec<Measured>,
}

/// Parses the one document in `text`, which is `source` or a leading part of it. No document is null.
pub fn parse(source: &'static Source, text: &str) -> Result<Node, Diagnostic> {
    let error = |at, message: String| source.error(at, "syntax", message);
    let too_deep = |at| error(at, format!("nesting is deeper than the limit of {MAX_DEPTH}"));
    // The scanner takes NUL for the end of the text, and would drop the rules that follow one.
    if let Some(offset) = text.find('\0') {
        return Err(Diagnostic::coded("syntax", "invalid YAML: a NUL character").at(source.place_at_offset(offset)));
    }
    let mut root = Node { at: Position::START, kind: Kind::Null };
    let mut open: Vec<Open> = Vec::new();
    let mut anchors: HashMap<usize, Measured> = HashMap::new();
    let mut aliased = 0;
    for event in Parser::new_from_str(text) {
        let (event, span) = event.map_err(|e| error(position(e.marker()), format!("invalid YAML: {}", e.info())))?;
        let at = position(&span.start);
        let (value, anchor) = match event {
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                if open.len() == MAX_DEPTH {
                    return Err(too_deep(at));
                }
                open.push(Open { at, anchor, children: Vec::new() });
                continue;
            }
            Event::SequenceEnd | Event::MappingEnd => {
                let Some(Open { at, anchor, children }) = open.pop() else { continue };
                let bytes = NODE_BYTES + children.iter().map(|child| child.bytes).sum::<usize>();
                let height = 1 + children.iter().map(|child| child.height).max().unwrap_or(0);
                let nodes = children.into_iter().map(|child| child.node);
                let kind = match event {
                    Event::SequenceEnd => Kind::List(nodes.collect()),
                    _ => map(nodes).map_err(|(at, message)| error(at, message))?,
                };
                (Measured { node: Node { at, kind }, bytes, height }, anchor)
            }
            Event::Scalar(text, style, anchor, tag) => {
                let kind = match (style, tag) {
                    // `if: !$isDraft()` would otherwise silently be an empty value with a tag.
                    (_, Some(tag)) if !tag.is_yaml_core_schema() => {
                        return Err(error(at, "a leading `!` starts a YAML tag; put the text in quotes".into()));
                    }
                    (_, Some(tag)) if tag.suffix == "str" => Kind::Text(text.as_ref().into()),
                    (ScalarStyle::Plain, _) if matches!(&*text, "" | "~" | "null" | "Null" | "NULL") => Kind::Null,
                    (ScalarStyle::Plain, _) => Kind::Plain(text.as_ref().into()),
                    _ => Kind::Text(text.as_ref().into()),
                };
                (Measured { node: Node { at, kind }, bytes: NODE_BYTES + text.len(), height: 0 }, anchor)
            }
            Event::Alias(anchor) => {
                let value = anchors.get(&anchor).ok_or_else(|| error(at, "an alias refers to itself".into()))?;
                aliased += value.bytes;
                if aliased > MAX_ALIASED_BYTES {
                    let limit = MAX_ALIASED_BYTES >> 20;
                    return Err(error(at, format!("aliases expand to more than the limit of {limit} MiB")));
                }
                if open.len() + value.height > MAX_DEPTH {
                    return Err(too_deep(at));
                }
                (value.clone(), 0)
            }
            _ => continue,
        };
        if anchor != 0 {
            anchors.insert(anchor, value.clone());
        }
        match open.last_mut() {
            Some(parent) => parent.children.push(value),
            None if root.is_null() => root = value.node,
            None if value.node.is_null() => {}
            None => return Err(error(value.node.at, "a second YAML document; the file may hold only one".into())),
        }
    }
    Ok(root)
}

fn position(marker: &Marker) -> Position {
    Position { line: marker.line() as u32, column: marker.col() as u32 + 1 }
}

/// Pairs keys with values. A merge key, `<<`, supplies the entries that the map does not have itself.
fn map(mut nodes: impl Iterator<Item = Node>) -> Result<Kind, (Position, String)> {
    let (mut entries, mut merged) = (Vec::new(), Vec::new());
    while let (Some(key), Some(value)) = (nodes.next(), nodes.next()) {
        match key.kind {
            Kind::Plain(text) if &*text == "<<" => {
                for other in value.one_or_many() {
                    let Kind::Map(others) = &other.kind else { return Err((key.at, "`<<` takes maps".into())) };
                    merged.extend(others.iter().cloned());
                }
            }
            Kind::Plain(text) | Kind::Text(text) => entries.push(Entry { key: text, at: key.at, value }),
            // Valid YAML, such as the `{{ name }}` of a template. It is an unknown key if anyone reads the map.
            _ => entries.push(Entry { key: format!("<key at column {}>", key.at.column).into(), at: key.at, value }),
        }
    }
    if let Some(entry) = repeated_key(&entries) {
        return Err((entry.at, format!("the key `{}` is repeated", brief(&entry.key))));
    }
    if !merged.is_empty() {
        let mut keys: BTreeSet<_> = entries.iter().map(|entry| entry.key.clone()).collect();
        entries.extend(merged.into_iter().filter(|entry| keys.insert(entry.key.clone())));
    }
    Ok(Kind::Map(entries.into()))
}

/// Where byte `offset` of a scalar's value is written, given where the scalar starts.
///
/// Quoting and folding add characters and change white space, so the value's other characters are sought in order.
pub fn locate(source: &'static Source, start: Position, value: &str, offset: usize) -> Position {
    let mut written = source.text[source.place_at(start).start as usize..].chars();
    let mut at = start;
    for (index, wanted) in value.char_indices().filter(|(_, c)| !c.is_whitespace()) {
        loop {
            let Some(c) = written.next() else { return start };
            if c == wanted && index >= offset {
                return at;
            }
            at = at.after(c.encode_utf8(&mut [0; 4]));
            if c == wanted {
                break;
            }
        }
    }
    at
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::input;

    fn load(text: &str) -> Result<Node, String> {
        parse(input::text("f", text), text).map_err(|error| error.to_string())
    }

    #[test]
    fn aliases_merge_and_are_bounded() {
        let root = load("a: &a {x: 1, y: 2}\nb: {<<: *a, y: 3}").unwrap();
        let value = |key| format!("{:?}", root.get("b").unwrap().get(key).unwrap().kind);
        assert_eq!((value("x"), value("y")), ("Plain(\"1\")".into(), "Plain(\"3\")".into()));
        let bomb: String = (1..40).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1)).collect();
        assert!(load(&format!("a0: &a0 x\n{bomb}")).unwrap_err().contains("limit of 4 MiB"));
        let tower: String = (1..200).map(|n| format!("a{n}: &a{n} [*a{}]\n", n - 1)).collect();
        assert!(load(&format!("a0: &a0 x\n{tower}")).unwrap_err().contains("limit of 128"));
        assert!(load("&a [*a]").unwrap_err().contains("refers to itself"));
    }

    #[test]
    fn mistakes_have_places() {
        assert_eq!(load("é: 1\né: 2").unwrap_err(), "f:2:1: error[syntax]: the key `é` is repeated");
        assert!(load("if: !$isDraft()").unwrap_err().contains("in quotes"));
        assert!(load("a: 1\n---\nb: 2").unwrap_err().starts_with("f:3:1"));
        assert!(load(&"- ".repeat(100_000)).unwrap_err().contains("limit of 128"));
    }

    #[test]
    fn offsets_in_scalars_are_found_in_the_file() {
        for (text, line, column) in [("k: a && b", 1, 9), ("k: 'it''s b'", 1, 11), ("k: >\n  a &&\n  b\n", 3, 3)] {
            let root = load(text).unwrap();
            let node = root.get("k").unwrap();
            let (Kind::Plain(value) | Kind::Text(value)) = &node.kind else { panic!() };
            assert_eq!(
                locate(input::text("f", text), node.at, value, value.find('b').unwrap()),
                Position { line, column }
            );
        }
    }
}
