//! A JSON tree that knows where each part was written.

use super::{Diagnostic, Place};
use tenon_base::Sym;
use tenon_base::text::{hide_credentials, quoted, shorten};

#[derive(Debug)]
pub struct Json {
    pub place: Place,
    pub kind: Kind,
}

#[derive(Debug)]
pub enum Kind {
    Null,
    Bool(bool),
    Number(f64),
    String(Sym),
    List(Box<[Json]>),
    /// The members are in the order written, repeated keys included.
    Object(Box<[Member]>),
}

#[derive(Debug)]
pub struct Member {
    pub key: Sym,
    pub key_place: Place,
    pub value: Json,
}

impl Json {
    /// The value at `key`, if this is an object that has one. Of repeated keys the last counts.
    pub fn get(&self, key: &str) -> Option<&Json> {
        self.as_object()?.iter().rev().find(|member| &*member.key == key).map(|member| &member.value)
    }

    /// An object's members sorted by key, with only the last of each key.
    pub fn sorted_members(&self) -> Vec<&Member> {
        let mut members: Vec<&Member> = self.as_object().unwrap_or_default().iter().rev().collect();
        members.sort_by_key(|member| member.key);
        members.dedup_by_key(|member| member.key);
        members
    }

    /// Whether this is a construct that was written in Justlang. Its key `"type"` then has no place of its own.
    pub fn is_lowered(&self) -> bool {
        self.as_object().and_then(<[Member]>::first).is_some_and(|first| first.key_place.start == self.place.start)
    }

    pub fn is_null(&self) -> bool {
        matches!(self.kind, Kind::Null)
    }

    pub fn as_sym(&self) -> Option<Sym> {
        if let Kind::String(text) = self.kind { Some(text) } else { None }
    }

    pub fn as_str(&self) -> Option<&'static str> {
        self.as_sym().map(Sym::as_str)
    }

    pub fn as_list(&self) -> Option<&[Json]> {
        if let Kind::List(items) = &self.kind { Some(items) } else { None }
    }

    pub fn as_object(&self) -> Option<&[Member]> {
        if let Kind::Object(members) = &self.kind { Some(members) } else { None }
    }

    /// The error `WHAT must be WANTED, but is ...`, pointing here.
    #[cold]
    pub fn must_be(&self, what: &str, wanted: &str) -> Diagnostic {
        let found = shorten(&hide_credentials(self.place.text()), 200).split_whitespace().collect::<Vec<_>>().join(" ");
        Diagnostic::error(format!("{what} must be {wanted}, but is {}", shorten(&found, 80))).at(self.place)
    }

    /// The list of strings at `key`; empty if the key is absent.
    pub fn strings_at(&self, key: &str) -> Result<Vec<Sym>, Diagnostic> {
        let Some(list) = self.get(key) else { return Ok(Vec::new()) };
        let strings = list.as_list().and_then(|items| items.iter().map(Json::as_sym).collect());
        strings.ok_or_else(|| list.must_be(&quoted(key), "a list of literal strings"))
    }

    /// The sorted members of the object at `key`; none if the key is absent.
    pub fn members_at(&self, key: &str) -> Result<Vec<&Member>, Diagnostic> {
        match self.get(key) {
            None => Ok(Vec::new()),
            Some(map) if map.as_object().is_some() => Ok(map.sorted_members()),
            Some(other) => Err(other.must_be(&quoted(key), "a map")),
        }
    }

    /// Converts to JSON without places in the source. Whole numbers that were written as such stay whole.
    pub fn to_serde(&self) -> serde_json::Value {
        match &self.kind {
            Kind::Null => serde_json::Value::Null,
            Kind::Bool(truth) => (*truth).into(),
            Kind::Number(number) => self.place.text().parse::<i64>().map_or((*number).into(), Into::into),
            Kind::String(text) => text.as_str().into(),
            Kind::List(items) => items.iter().map(Json::to_serde).collect(),
            Kind::Object(members) => members.iter().map(|m| (m.key.as_str(), m.value.to_serde())).collect(),
        }
    }
}
