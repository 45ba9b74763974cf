//! A [`Json`] tree with its places as plain bytes, so that it can be made when tenon is compiled.
//!
//! An image is read only by the program that it is embedded in. So it has no version, and damage is a bug.
//! It holds the names of the sources, then the strings, then the nodes with each parent before its children.

use foldhash::HashMap;

use super::{Diagnostic, Json, Kind, Member, Place, Source};
use tenon_base::Sym;

const NULL: u8 = 0;
const FALSE: u8 = 1;
const TRUE: u8 = 2;
const NUMBER: u8 = 3;
const STRING: u8 = 4;
const LIST: u8 = 5;
const OBJECT: u8 = 6;

/// Distinct texts, numbered in the order in which they came.
#[derive(Default)]
struct Table {
    numbers: HashMap<&'static str, usize>,
    bytes: Vec<u8>,
}

fn put_number(bytes: &mut Vec<u8>, number: usize) {
    bytes.extend(u32::try_from(number).expect("sources are limited in size").to_le_bytes());
}

impl Table {
    fn number_of(&mut self, text: &'static str) -> usize {
        let next = self.numbers.len();
        *self.numbers.entry(text).or_insert_with(|| {
            put_number(&mut self.bytes, text.len());
            self.bytes.extend(text.as_bytes());
            next
        })
    }
}

#[derive(Default)]
struct Writer {
    sources: Table,
    strings: Table,
    nodes: Vec<u8>,
}

impl Writer {
    fn place(&mut self, place: Place) {
        let source = self.sources.number_of(&place.source.name);
        self.nodes.push(u8::try_from(source).expect("a file imports fewer than 256 others"));
        self.nodes.extend([place.start, place.end].map(u32::to_le_bytes).as_flattened());
    }

    fn string(&mut self, text: Sym) {
        put_number(&mut self.nodes, self.strings.number_of(text.as_str()));
    }

    fn node(&mut self, json: &Json) {
        self.place(json.place);
        match &json.kind {
            Kind::Null => self.nodes.push(NULL),
            Kind::Bool(truth) => self.nodes.push(if *truth { TRUE } else { FALSE }),
            Kind::Number(number) => {
                self.nodes.push(NUMBER);
                self.nodes.extend(number.to_le_bytes());
            }
            Kind::String(text) => {
                self.nodes.push(STRING);
                self.string(*text);
            }
            Kind::List(items) => {
                self.nodes.push(LIST);
                put_number(&mut self.nodes, items.len());
                items.iter().for_each(|item| self.node(item));
            }
            Kind::Object(members) => {
                self.nodes.push(OBJECT);
                put_number(&mut self.nodes, members.len());
                for member in members {
                    self.string(member.key);
                    self.place(member.key_place);
                    self.node(&member.value);
                }
            }
        }
    }
}

pub fn write(json: &Json) -> Vec<u8> {
    let mut writer = Writer::default();
    writer.node(json);
    let mut image = Vec::new();
    for table in [writer.sources, writer.strings] {
        put_number(&mut image, table.numbers.len());
        image.extend(table.bytes);
    }
    image.extend(writer.nodes);
    image
}

struct Reader<'a> {
    rest: &'a [u8],
    sources: Vec<&'static Source>,
    strings: Vec<Sym>,
}

impl<'a> Reader<'a> {
    fn bytes<const N: usize>(&mut self) -> [u8; N] {
        let (first, rest) = self.rest.split_first_chunk().expect("the image is whole");
        self.rest = rest;
        *first
    }

    fn number(&mut self) -> u32 {
        u32::from_le_bytes(self.bytes())
    }

    fn table(&mut self) -> Vec<&'a str> {
        let count = self.number();
        let text = |_| {
            let length = self.number() as usize;
            let (text, rest) = self.rest.split_at(length);
            self.rest = rest;
            str::from_utf8(text).expect("the image was written from strings")
        };
        (0..count).map(text).collect()
    }

    fn place(&mut self) -> Place {
        let [source] = self.bytes();
        Place { source: self.sources[usize::from(source)], start: self.number(), end: self.number() }
    }

    fn string(&mut self) -> Sym {
        let number = self.number() as usize;
        self.strings[number]
    }

    fn node(&mut self) -> Json {
        let place = self.place();
        let kind = match self.bytes() {
            [NULL] => Kind::Null,
            [FALSE] => Kind::Bool(false),
            [TRUE] => Kind::Bool(true),
            [NUMBER] => Kind::Number(f64::from_le_bytes(self.bytes())),
            [STRING] => Kind::String(self.string()),
            [LIST] => Kind::List((0..self.number()).map(|_| self.node()).collect()),
            [OBJECT] => Kind::Object((0..self.number()).map(|_| self.member()).collect()),
            [other] => unreachable!("no node is written as {other}"),
        };
        Json { place, kind }
    }

    fn member(&mut self) -> Member {
        Member { key: self.string(), key_place: self.place(), value: self.node() }
    }
}

/// The tree that [`write()`] was given. `source` gives the text that had a certain name then.
pub fn read(image: &[u8], source: impl FnMut(&str) -> Result<&'static Source, Diagnostic>) -> Result<Json, Diagnostic> {
    let mut reader = Reader { rest: image, sources: Vec::new(), strings: Vec::new() };
    reader.sources = reader.table().into_iter().map(source).collect::<Result<_, _>>()?;
    reader.strings = reader.table().into_iter().map(Sym::new).collect();
    Ok(reader.node())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The text at each place, with the name of its source.
    fn places(json: &Json, found: &mut Vec<String>) {
        let show = |place: Place| format!("{} {}", place.source.name, place.text());
        found.push(show(json.place));
        json.as_list().unwrap_or_default().iter().for_each(|item| places(item, found));
        for member in json.as_object().unwrap_or_default() {
            found.push(show(member.key_place));
            places(&member.value, found);
        }
    }

    #[test]
    fn a_tree_of_two_sources_comes_back_with_its_places() {
        let parse = |name: &str, text: &str| crate::parse(name, text.as_bytes().to_vec()).unwrap().root;
        let (first, second) = (parse("a", r#"{"é": [null, true, false], "": -1.5}"#), parse("b", r#" ["é", {}]"#));
        let sources = [first.place.source, second.place.source];
        let both = Json { place: second.place, kind: Kind::List([first, second].into()) };
        let again = read(&write(&both), |name| Ok(sources[usize::from(name == "b")])).unwrap();
        assert_eq!(again.to_serde(), both.to_serde());
        let [mut before, mut after] = [Vec::new(), Vec::new()];
        places(&both, &mut before);
        places(&again, &mut after);
        assert_eq!(before, after);
    }
}
