//! Aladino's values and types.

use std::fmt;

use serde::Serialize;

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Value {
    Bool(bool),
    Int(i64),
    Text(String),
    List(Vec<Value>),
    /// Keys and values, in written order.
    Dictionary(Vec<(String, Value)>),
    Json(serde_json::Value),
}

/// The accessors give an empty value for another type, which the checker has ruled out.
impl Value {
    pub fn texts(items: impl IntoIterator<Item = impl Into<String>>) -> Value {
        Value::List(items.into_iter().map(|item| Value::Text(item.into())).collect())
    }

    pub fn count(count: usize) -> Value {
        Value::Int(count as i64)
    }

    pub fn is_true(&self) -> bool {
        *self == Value::Bool(true)
    }

    pub fn int(&self) -> i64 {
        if let Value::Int(n) = self { *n } else { 0 }
    }

    pub fn text(&self) -> &str {
        if let Value::Text(text) = self { text } else { "" }
    }

    pub fn items(&self) -> &[Value] {
        if let Value::List(items) = self { items } else { &[] }
    }

    pub fn entries(&self) -> &[(String, Value)] {
        if let Value::Dictionary(entries) = self { entries } else { &[] }
    }

    pub fn has_type(&self, wanted: Type) -> bool {
        let scalar = match self {
            Value::List(items) => return wanted.depth > 0 && items.iter().all(|item| item.has_type(wanted.item())),
            Value::Bool(_) => Scalar::Bool,
            Value::Int(_) => Scalar::Int,
            Value::Text(_) => Scalar::Text,
            Value::Dictionary(_) => Scalar::Dictionary,
            Value::Json(_) => Scalar::Json,
        };
        wanted == Type { scalar, depth: 0 }
    }

    /// The steps that making the value costs: one for every 32 bytes or so.
    pub fn weight(&self) -> usize {
        1 + match self {
            Value::Bool(_) | Value::Int(_) => 0,
            Value::Text(text) => text.len() / 32,
            Value::List(items) => items.iter().map(Value::weight).sum(),
            Value::Dictionary(entries) => entries.iter().map(|(key, value)| key.len() / 32 + value.weight()).sum(),
            Value::Json(json) => json.to_string().len() / 8,
        }
    }

    /// As Go's `%v` writes it.
    pub fn plain(&self) -> String {
        match self {
            Value::Text(text) => text.clone(),
            Value::List(items) => format!("[{}]", Vec::from_iter(items.iter().map(Value::plain)).join(" ")),
            _ => self.to_string(),
        }
    }
}

pub fn comma_separated(values: &[Value]) -> String {
    Vec::from_iter(values.iter().map(Value::to_string)).join(", ")
}

/// As a literal. Backslashes are kept, so only a quote that would end the text is given one.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Value::Bool(value) => write!(f, "{value}"),
            Value::Int(value) => write!(f, "{value}"),
            Value::List(items) => write!(f, "[{}]", comma_separated(items)),
            Value::Dictionary(entries) => {
                let entries = entries.iter().map(|(key, value)| format!("{}: {value}", Value::Text(key.clone())));
                write!(f, "{{{}}}", Vec::from_iter(entries).join(", "))
            }
            Value::Json(json) => write!(f, "{json}"),
            Value::Text(text) => {
                let mut literal = String::from('"');
                let mut escaped = false;
                for c in text.chars() {
                    if c == '"' && !escaped {
                        literal.push('\\');
                    }
                    literal.push(c);
                    escaped = c == '\\' && !escaped;
                }
                write!(f, "{literal}\"")
            }
        }
    }
}

/// A scalar type within `depth` levels of lists.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Type {
    pub scalar: Scalar,
    pub depth: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scalar {
    Bool,
    Int,
    Text,
    Dictionary,
    Json,
    /// The items of a list such as `["a", 1]`.
    Mixed,
    /// The items of `[]`, the values of a dictionary that differ in type, or a mistake that is reported already.
    /// It fits every type.
    Any,
}

impl Type {
    pub const BOOL: Type = Type { scalar: Scalar::Bool, depth: 0 };
    pub const INT: Type = Type { scalar: Scalar::Int, depth: 0 };
    pub const TEXT: Type = Type { scalar: Scalar::Text, depth: 0 };
    pub const TEXTS: Type = Type::TEXT.list();
    pub const DICTIONARY: Type = Type { scalar: Scalar::Dictionary, depth: 0 };
    pub const JSON: Type = Type { scalar: Scalar::Json, depth: 0 };
    pub const MIXED: Type = Type { scalar: Scalar::Mixed, depth: 0 };
    pub const ANY: Type = Type { scalar: Scalar::Any, depth: 0 };

    pub const fn list(self) -> Type {
        Type { depth: self.depth + 1, ..self }
    }

    /// The type of a list's items.
    pub fn item(self) -> Type {
        self.depth.checked_sub(1).map_or(Type::ANY, |depth| Type { depth, ..self })
    }

    /// The type that fits both.
    pub fn unify(self, other: Type) -> Option<Type> {
        let covers = |wide: Type, narrow: Type| wide.scalar == Scalar::Any && wide.depth <= narrow.depth;
        if self == other || covers(other, self) { Some(self) } else { covers(self, other).then_some(other) }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = match self.scalar {
            Scalar::Bool => "Bool",
            Scalar::Int => "Int",
            Scalar::Text => "String",
            Scalar::Dictionary => "Dictionary",
            Scalar::Json => "JSON",
            Scalar::Mixed => "Mixed",
            Scalar::Any => "Any",
        };
        write!(f, "{}{name}", "[]".repeat(self.depth))
    }
}
