//! JSONPath, for `$selectFromJSON`: names, indices, slices, wildcards, descent, and filters with one comparison.

use std::cmp::Ordering;

use serde_json::Value;

use crate::Diagnostic;
use crate::report::quoted;

/// Counts steps of work against the plan's limit.
pub type Charge<'a> = &'a mut dyn FnMut(usize) -> Result<(), Diagnostic>;

enum Selector {
    Name(String),
    Index(i64),
    Slice {
        start: Option<i64>,
        end: Option<i64>,
    },
    Children,
    /// The children that have something at `path`, for which `test` holds if there is one.
    Filter {
        path: Vec<String>,
        test: Option<Comparison>,
    },
}

struct Comparison {
    accepts: fn(Option<Ordering>) -> bool,
    operand: Value,
}

struct Segment {
    /// Whether the selectors apply at every depth, as after `..`.
    descends: bool,
    selectors: Vec<Selector>,
}

/// The values that `path` finds in `root`, in order.
pub fn select<'a>(root: &'a Value, path: &str, charge: Charge<'_>) -> Result<Vec<&'a Value>, Diagnostic> {
    let segments = Parser { rest: path }.path();
    let segments = segments
        .ok_or_else(|| Diagnostic::coded("syntax", format!("{} is not a JSONPath that tenon reads", quoted(path))))?;
    let mut found = vec![root];
    for segment in segments {
        let mut pending: Vec<&Value> = found.drain(..).rev().collect();
        while let Some(value) = pending.pop() {
            let children = children(value);
            charge((1 + children.len()) * segment.selectors.len())?;
            for selector in &segment.selectors {
                found.extend(selector.apply(value, &children));
            }
            if segment.descends {
                pending.extend(children.iter().rev());
            }
        }
    }
    Ok(found)
}

fn children(value: &Value) -> Vec<&Value> {
    match value {
        Value::Array(items) => items.iter().collect(),
        Value::Object(members) => members.values().collect(),
        _ => Vec::new(),
    }
}

impl Selector {
    fn apply<'a>(&self, value: &'a Value, children: &[&'a Value]) -> Vec<&'a Value> {
        let items = if value.is_array() { children } else { &[] };
        let from_start = |index: i64| if index < 0 { index + items.len() as i64 } else { index };
        match self {
            Selector::Name(name) => value.get(name).into_iter().collect(),
            Selector::Index(index) => {
                usize::try_from(from_start(*index)).ok().and_then(|at| items.get(at)).into_iter().copied().collect()
            }
            Selector::Slice { start, end } => {
                let range = start.map_or(0, from_start)..end.map_or(i64::MAX, from_start);
                (0..).zip(items).filter(|(at, _)| range.contains(at)).map(|(_, item)| *item).collect()
            }
            Selector::Children => children.to_vec(),
            Selector::Filter { path, test } => {
                let passes = |child: &&Value| {
                    let inner = path.iter().try_fold(*child, |value, name| value.get(name));
                    inner.is_some_and(|inner| test.as_ref().is_none_or(|test| test.holds(inner)))
                };
                children.iter().copied().filter(passes).collect()
            }
        }
    }
}

impl Comparison {
    fn holds(&self, value: &Value) -> bool {
        (self.accepts)(match (value, &self.operand) {
            (Value::Number(left), Value::Number(right)) => left.as_f64().partial_cmp(&right.as_f64()),
            (Value::String(left), Value::String(right)) => Some(left.cmp(right)),
            (left, right) => (left == right).then_some(Ordering::Equal),
        })
    }
}

struct Parser<'a> {
    rest: &'a str,
}

impl<'a> Parser<'a> {
    fn eat(&mut self, symbol: &str) -> bool {
        self.rest.trim_start().strip_prefix(symbol).map(|rest| self.rest = rest).is_some()
    }

    fn take_while(&mut self, accepts: impl Fn(char) -> bool) -> Option<&'a str> {
        let text = self.rest.trim_start();
        let taken;
        (taken, self.rest) = text.split_at(text.find(|c| !accepts(c)).unwrap_or(text.len()));
        Some(taken).filter(|taken| !taken.is_empty())
    }

    fn name(&mut self) -> Option<String> {
        self.take_while(|c| c.is_alphanumeric() || matches!(c, '_' | '-')).map(String::from)
    }

    fn integer(&mut self) -> Option<i64> {
        self.take_while(|c| c.is_ascii_digit() || c == '-')?.parse().ok()
    }

    /// A text in quotes. Within an Aladino string, a double quote comes with its backslash.
    fn text(&mut self) -> Option<String> {
        let quote = ["'", "\"", "\\\""].into_iter().find(|quote| self.eat(quote))?;
        let text;
        (text, self.rest) = self.rest.split_once(quote)?;
        Some(text.to_owned())
    }

    fn path(mut self) -> Option<Vec<Segment>> {
        let mut segments = Vec::new();
        // Without `$`, a path may begin with a bare name.
        let mut needs_dot = self.eat("$");
        while !self.rest.trim().is_empty() {
            let descends = self.eat("..");
            let has_dot = descends || self.eat(".");
            let selectors = if self.eat("[") {
                self.bracketed()?
            } else if needs_dot && !has_dot {
                return None;
            } else if self.eat("*") {
                vec![Selector::Children]
            } else {
                vec![Selector::Name(self.name()?)]
            };
            segments.push(Segment { descends, selectors });
            needs_dot = true;
        }
        Some(segments)
    }

    fn bracketed(&mut self) -> Option<Vec<Selector>> {
        let mut selectors = vec![self.selector()?];
        while self.eat(",") {
            selectors.push(self.selector()?);
        }
        self.eat("]").then_some(selectors)
    }

    fn selector(&mut self) -> Option<Selector> {
        if self.eat("*") {
            return Some(Selector::Children);
        }
        if self.eat("?") {
            return self.filter();
        }
        if let Some(name) = self.text() {
            return Some(Selector::Name(name));
        }
        let start = self.integer();
        if self.eat(":") { Some(Selector::Slice { start, end: self.integer() }) } else { start.map(Selector::Index) }
    }

    fn filter(&mut self) -> Option<Selector> {
        type Accepts = fn(Option<Ordering>) -> bool;
        const OPERATORS: [(&str, Accepts); 6] = [
            ("==", |order| order.is_some_and(Ordering::is_eq)),
            ("!=", |order| order.is_none_or(Ordering::is_ne)),
            ("<=", |order| order.is_some_and(Ordering::is_le)),
            (">=", |order| order.is_some_and(Ordering::is_ge)),
            ("<", |order| order.is_some_and(Ordering::is_lt)),
            (">", |order| order.is_some_and(Ordering::is_gt)),
        ];
        let is_in_parentheses = self.eat("(");
        self.eat("@").then_some(())?;
        let mut path = Vec::new();
        while self.eat(".") {
            path.push(self.name()?);
        }
        let test = match OPERATORS.into_iter().find(|(symbol, _)| self.eat(symbol)) {
            Some((_, accepts)) => Some(Comparison { accepts, operand: self.literal()? }),
            None => None,
        };
        (!is_in_parentheses || self.eat(")")).then_some(Selector::Filter { path, test })
    }

    fn literal(&mut self) -> Option<Value> {
        self.text().map(Value::String).or_else(|| {
            serde_json::from_str(self.take_while(|c| c.is_ascii_alphanumeric() || matches!(c, '-' | '.'))?).ok()
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn paths() {
        let root = json!({"a b": 0, "user": {"id": 7}, "labels": [{"id": 1, "name": "bug"}, {"id": 2}, {"id": 3}]});
        let find = |path| select(&root, path, &mut |_| Ok(())).ok().map(|found| json!(found));
        for (path, expected) in [
            ("$.user.id", json!([7])),
            ("user['id']", json!([7])),
            (r#"$[\"a b\"]"#, json!([0])),
            ("$.labels[*].id", json!([1, 2, 3])),
            ("$.labels[-1, 0, 9, -9].id", json!([3, 1])),
            ("$.labels[1:].id", json!([2, 3])),
            ("$..id", json!([1, 2, 3, 7])),
            ("$.labels[?(@.name == 'bug')].id", json!([1])),
            ("$.labels[?(@.id >= 2)].id", json!([2, 3])),
            ("$.labels[?@.name].id", json!([1])),
            ("$.absent[0]", json!([])),
        ] {
            assert_eq!(find(path), Some(expected), "{path}");
        }
        for bad in ["$.", "$a", "$[1", "$['a]", "$[?(@.a && @.b)]"] {
            assert_eq!(find(bad), None, "{bad}");
        }
    }
}
