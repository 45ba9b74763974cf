//! Reads typed values out of a [`Node`], noting each wrong shape and going on, so that one run finds all mistakes.

use super::{Entry, Kind, Node};
use crate::diagnostic::suggestion;
use crate::report::{brief, quoted};
use crate::{Diagnostics, Source};
use tenon_syntax::Position;

/// How to report a slip that the language's own tool passes over, such as an unknown key.
#[derive(Clone, Copy, PartialEq)]
pub enum Slips {
    AreErrors,
    AreWarnings,
}

pub struct Reader<'a> {
    pub source: &'static Source,
    pub diagnostics: Diagnostics,
    /// The code for a wrong shape.
    code: &'static str,
    /// The key whose value is being read, for messages.
    key: &'a str,
    /// Whether `_` in a key is read as `-`.
    underscores: bool,
    pub slips: Slips,
}

/// The entries of a map that is read key by key. [`Reader::object`] reports those that nobody asked for.
pub struct Fields<'r, 'a> {
    pub reader: &'r mut Reader<'a>,
    pub at: Position,
    entries: &'a [Entry],
    asked: Vec<&'static str>,
    /// Each is a choice of keys, of which one is needed and none is there.
    missing: Vec<Vec<&'static str>>,
}

impl<'a> Reader<'a> {
    pub fn new(source: &'static Source, code: &'static str) -> Reader<'a> {
        Reader {
            source,
            diagnostics: Diagnostics::default(),
            code,
            key: "",
            underscores: false,
            slips: Slips::AreErrors,
        }
    }

    pub fn accepting_underscores(self) -> Reader<'a> {
        Reader { underscores: true, ..self }
    }

    /// `value`, unless an error was noted.
    pub fn finish<T>(self, value: Option<T>) -> Result<T, Diagnostics> {
        value.filter(|_| !self.diagnostics.has_errors()).ok_or(self.diagnostics)
    }

    pub fn error(&mut self, at: Position, code: &'static str, message: impl Into<String>) {
        self.diagnostics.push_with(|| self.source.error(at, code, message));
    }

    pub fn warning(&mut self, at: Position, code: &'static str, message: impl Into<String>) {
        self.diagnostics.push_warning_with(|| self.source.error(at, code, message));
    }

    /// Notes that `node` is not what was `wanted`.
    pub fn expected<T>(&mut self, node: &Node, wanted: &str) -> Option<T> {
        let found = match &node.kind {
            Kind::Null => "null".into(),
            Kind::Text(text) => quoted(text),
            Kind::Literal(text) | Kind::Plain(text) => format!("`{}`", brief(text)),
            Kind::List(_) => "a list".into(),
            Kind::Map(_) => "a map".into(),
        };
        let place = if self.key.is_empty() { String::new() } else { format!(" in `{}`", brief(self.key)) };
        self.error(node.at, self.code, format!("expected {wanted}{place}, found {found}"));
        None
    }

    pub fn text(&mut self, node: &Node) -> Option<String> {
        match &node.kind {
            Kind::Text(text) | Kind::Plain(text) => Some(text.to_string()),
            _ => self.expected(node, "text"),
        }
    }

    pub fn texts(&mut self, node: &'a Node) -> Option<Vec<String>> {
        self.list(node, Reader::text)
    }

    pub fn boolean(&mut self, node: &Node) -> Option<bool> {
        match literal(node) {
            Some("true" | "True" | "TRUE") => Some(true),
            Some("false" | "False" | "FALSE") => Some(false),
            _ => self.expected(node, "true or false"),
        }
    }

    pub fn integer(&mut self, node: &Node) -> Option<i64> {
        literal(node).and_then(|text| text.parse().ok()).or_else(|| self.expected(node, "an integer"))
    }

    pub fn count(&mut self, node: &Node) -> Option<u32> {
        literal(node).and_then(|text| text.parse().ok()).or_else(|| self.expected(node, "a count (0 to 4294967295)"))
    }

    pub fn choice<T: Copy>(&mut self, node: &Node, choices: &[(&str, T)]) -> Option<T> {
        let text = self.text(node)?;
        choices.iter().find(|(name, _)| *name == text).map(|(_, value)| *value).or_else(|| {
            let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
            self.expected(node, &format!("one of {}", names.join(", ")))
        })
    }

    /// The items that `read` accepts.
    pub fn list<T>(
        &mut self,
        node: &'a Node,
        mut read: impl FnMut(&mut Self, &'a Node) -> Option<T>,
    ) -> Option<Vec<T>> {
        let Kind::List(items) = &node.kind else { return self.expected(node, "a list") };
        Some(items.iter().filter_map(|item| read(self, item)).collect())
    }

    /// A map with keys of the user's choosing. Null values are left out.
    pub fn map<T, C: FromIterator<(String, T)>>(
        &mut self,
        node: &'a Node,
        mut read: impl FnMut(&mut Self, &'a Node) -> Option<T>,
    ) -> Option<C> {
        let Kind::Map(entries) = &node.kind else { return self.expected(node, "a map") };
        Some(entries.iter().filter_map(|entry| Some((entry.key.to_string(), self.value(entry, &mut read)?))).collect())
    }

    /// A map with fixed keys: those that `read` asks for, which it must do even when it is about to give up.
    pub fn object<T>(&mut self, node: &'a Node, read: impl FnOnce(&mut Fields<'_, 'a>) -> Option<T>) -> Option<T> {
        let Kind::Map(entries) = &node.kind else { return self.expected(node, "a map") };
        let mut fields = Fields { reader: self, at: node.at, entries, asked: Vec::new(), missing: Vec::new() };
        let value = read(&mut fields);
        let Fields { asked, mut missing, .. } = fields;
        let (source, code) = (self.source, self.code);
        for entry in entries.iter() {
            if !asked.iter().any(|name| self.is_named(entry, name)) {
                // A misspelt key is one mistake, not also a missing key.
                let missing_before = missing.len();
                missing.retain(|names| suggestion(&entry.key, names.iter().copied()).is_empty());
                let slips = if missing.len() < missing_before { Slips::AreErrors } else { self.slips };
                self.diagnostics.push_slip_with(slips, || {
                    let hint = suggestion(&entry.key, asked.iter().copied());
                    source.error(entry.at, code, format!("unknown key `{}`{hint}", brief(&entry.key)))
                });
            }
        }
        for names in missing {
            self.error(node.at, code, format!("`{}` is missing", names.join("` or `")));
        }
        value
    }

    fn is_named(&self, entry: &Entry, name: &str) -> bool {
        entry.key.bytes().map(|byte| if byte == b'_' && self.underscores { b'-' } else { byte }).eq(name.bytes())
    }

    fn value<T>(&mut self, entry: &'a Entry, read: impl FnOnce(&mut Self, &'a Node) -> Option<T>) -> Option<T> {
        let outer = std::mem::replace(&mut self.key, &entry.key);
        let value = if entry.value.is_null() { None } else { read(self, &entry.value) };
        self.key = outer;
        value
    }
}

impl<'a> Fields<'_, 'a> {
    /// The entry for `name`, unless it is absent or null.
    pub fn entry(&mut self, name: &'static str) -> Option<&'a Entry> {
        self.asked.push(name);
        let reader = &*self.reader;
        let mut spellings = self.entries.iter().filter(|entry| reader.is_named(entry, name));
        let entry = spellings.next()?;
        if let Some(other) = spellings.next() {
            self.reader.error(other.at, self.reader.code, format!("`{}` repeats `{}`", other.key, entry.key));
        }
        Some(entry).filter(|entry| !entry.value.is_null())
    }

    /// Where the key `name` is written, unless it is absent or null.
    pub fn place(&self, name: &str) -> Option<Position> {
        let mut entries = self.entries.iter().filter(|entry| !entry.value.is_null());
        entries.find(|entry| self.reader.is_named(entry, name)).map(|entry| entry.at)
    }

    pub fn get<T>(
        &mut self,
        name: &'static str,
        read: impl FnOnce(&mut Reader<'a>, &'a Node) -> Option<T>,
    ) -> Option<T> {
        let entry = self.entry(name)?;
        self.reader.value(entry, read)
    }

    pub fn list<T>(
        &mut self,
        name: &'static str,
        read: impl FnMut(&mut Reader<'a>, &'a Node) -> Option<T>,
    ) -> Option<Vec<T>> {
        self.get(name, |reader, node| reader.list(node, read))
    }

    pub fn object<T>(&mut self, name: &'static str, read: impl FnOnce(&mut Fields<'_, 'a>) -> Option<T>) -> Option<T> {
        self.get(name, |reader, node| reader.object(node, read))
    }

    /// As [`Fields::get`], but a missing key is a mistake.
    pub fn need<T>(
        &mut self,
        name: &'static str,
        read: impl FnOnce(&mut Reader<'a>, &'a Node) -> Option<T>,
    ) -> Option<T> {
        if self.place(name).is_none() {
            self.lacks(&[name]);
        }
        self.get(name, read)
    }

    /// Notes that one of `names` is needed.
    pub fn lacks(&mut self, names: &[&'static str]) {
        self.missing.push(names.to_vec());
    }
}

fn literal(node: &Node) -> Option<&str> {
    match &node.kind {
        Kind::Literal(text) | Kind::Plain(text) => Some(text),
        _ => None,
    }
}
