//! Aladino's syntax.

use std::ops::Range;

use jiff::Span;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::value::{Type, Value};
use crate::MAX_NESTING;
use crate::report::brief;

#[derive(Debug)]
pub struct Expr {
    pub kind: ExprKind,
    pub span: Range<usize>,
}

#[derive(Debug)]
pub enum ExprKind {
    Literal(Value),
    /// `3 days ago`.
    Ago(Box<Span>),
    List(Vec<Expr>),
    /// A built-in, an action or a variable. `$f` has no arguments, and a bare name is a call of `rule`.
    Call(String, Vec<Expr>),
    Lambda(String, Type, Box<Expr>),
    Not(Box<Expr>),
    /// Chains are flat, so that their length costs no recursion.
    Or(Vec<Expr>),
    And(Vec<Expr>),
    Compare(Box<Expr>, Vec<(Comparison, Expr)>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Comparison {
    Equal,
    NotEqual,
    LessOrEqual,
    GreaterOrEqual,
    Less,
    Greater,
}

const COMPARISONS: [(&str, Comparison); 6] = [
    ("==", Comparison::Equal),
    ("!=", Comparison::NotEqual),
    ("<=", Comparison::LessOrEqual),
    (">=", Comparison::GreaterOrEqual),
    ("<", Comparison::Less),
    (">", Comparison::Greater),
];

/// A byte offset and what is wrong there.
pub type Mistake = (usize, String);

impl Expr {
    /// `$rule("name")`.
    pub fn rule(name: &str, span: Range<usize>) -> Expr {
        let name = Expr { kind: ExprKind::Literal(Value::Text(name.to_owned())), span: span.clone() };
        Expr { kind: ExprKind::Call("rule".into(), vec![name]), span }
    }

    pub fn literal_text(&self) -> Option<&str> {
        if let ExprKind::Literal(Value::Text(text)) = &self.kind { Some(text) } else { None }
    }
}

pub fn is_name_char(c: char) -> bool {
    c.is_alphanumeric() || c == '_' || c == '-'
}

/// Backslashes are kept, so `\"` is a quote within the text or a backslash at its end. The first reading is preferred.
pub fn parse(text: &str) -> Result<Expr, Mistake> {
    let attempt = |escapes| {
        let mut parser = Parser { text, offset: 0, end_of_token: 0, depth: 0, escapes };
        parser.advance(0);
        let expr = parser.or()?;
        if parser.rest().is_empty() { Ok(expr) } else { Err(parser.expected("an operator or the end")) }
    };
    attempt(true).or_else(|mistake| attempt(false).map_err(|_| mistake))
}

struct Parser<'a> {
    text: &'a str,
    /// The start of the next token: white space is skipped after each.
    offset: usize,
    end_of_token: usize,
    depth: usize,
    escapes: bool,
}

impl<'a> Parser<'a> {
    fn rest(&self) -> &'a str {
        &self.text[self.offset..]
    }

    fn advance(&mut self, length: usize) {
        self.end_of_token = self.offset + length;
        self.offset = self.text.len() - self.text[self.end_of_token..].trim_start().len();
    }

    fn eat(&mut self, symbol: &str) -> bool {
        let found = self.rest().starts_with(symbol);
        if found {
            self.advance(symbol.len());
        }
        found
    }

    fn need(&mut self, symbol: &str) -> Result<(), Mistake> {
        if self.eat(symbol) { Ok(()) } else { Err(self.expected(&format!("`{symbol}`"))) }
    }

    fn expected(&self, wanted: &str) -> Mistake {
        match self.rest().split_whitespace().next() {
            Some(found) => (self.offset, format!("expected {wanted}, found `{}`", brief(found))),
            None => (self.end_of_token, format!("expected {wanted} after `{}`", brief(self.text.trim()))),
        }
    }

    fn since(&self, start: usize, kind: ExprKind) -> Expr {
        Expr { kind, span: start..self.end_of_token }
    }

    fn or(&mut self) -> Result<Expr, Mistake> {
        self.chain("||", Self::and, ExprKind::Or)
    }

    fn and(&mut self) -> Result<Expr, Mistake> {
        self.chain("&&", Self::comparison, ExprKind::And)
    }

    fn chain(
        &mut self,
        operator: &str,
        part: fn(&mut Self) -> Result<Expr, Mistake>,
        kind: fn(Vec<Expr>) -> ExprKind,
    ) -> Result<Expr, Mistake> {
        let start = self.offset;
        let mut parts = vec![part(self)?];
        while self.eat(operator) {
            parts.push(part(self)?);
        }
        Ok(if parts.len() == 1 { parts.remove(0) } else { self.since(start, kind(parts)) })
    }

    fn comparison(&mut self) -> Result<Expr, Mistake> {
        let start = self.offset;
        let first = self.unary()?;
        let mut rest = Vec::new();
        while let Some((_, comparison)) = COMPARISONS.into_iter().find(|(symbol, _)| self.eat(symbol)) {
            rest.push((comparison, self.unary()?));
        }
        Ok(if rest.is_empty() { first } else { self.since(start, ExprKind::Compare(first.into(), rest)) })
    }

    fn unary(&mut self) -> Result<Expr, Mistake> {
        if self.depth > MAX_NESTING {
            return Err((self.offset, format!("nesting is deeper than the limit of {MAX_NESTING}")));
        }
        self.depth += 1;
        let start = self.offset;
        let kind = if self.eat("!") {
            self.unary().map(|inner| ExprKind::Not(inner.into()))
        } else if self.eat("[") {
            self.list("]").map(ExprKind::List)
        } else if self.eat("(") {
            let inner = if self.at_lambda() { self.lambda(start) } else { self.or() }?;
            self.depth -= 1;
            return self.need(")").map(|()| inner);
        } else if self.rest().starts_with('$') {
            self.call()
        } else if self.rest().starts_with('"') {
            self.string()
        } else {
            self.word()
        }?;
        self.depth -= 1;
        Ok(self.since(start, kind))
    }

    fn list(&mut self, close: &str) -> Result<Vec<Expr>, Mistake> {
        let mut items = Vec::new();
        while !self.eat(close) {
            items.push(self.or()?);
            if !self.eat(",") && !self.rest().starts_with(close) {
                return Err(self.expected(&format!("`,` or `{close}`")));
            }
        }
        Ok(items)
    }

    fn dollar_name(&mut self) -> Result<String, Mistake> {
        let name = leading(&self.rest()[1..], is_identifier_char);
        if name.is_empty() {
            return Err(self.expected("a name after `$`"));
        }
        self.advance(1 + name.len());
        Ok(name.to_owned())
    }

    fn call(&mut self) -> Result<ExprKind, Mistake> {
        let name = self.dollar_name()?;
        Ok(ExprKind::Call(name, if self.eat("(") { self.list(")")? } else { Vec::new() }))
    }

    fn at_lambda(&self) -> bool {
        let after_name = self.rest().strip_prefix('$').map(|rest| rest.trim_start_matches(is_identifier_char));
        after_name.is_some_and(|rest| rest.trim_start().starts_with(':'))
    }

    fn lambda(&mut self, start: usize) -> Result<Expr, Mistake> {
        let name = self.dollar_name()?;
        self.need(":")?;
        let mut depth = 0;
        while self.eat("[]") {
            depth += 1;
        }
        let scalars = [("String", Type::TEXT), ("Int", Type::INT), ("Bool", Type::BOOL)];
        let scalar = scalars.into_iter().find(|(name, _)| self.eat(name));
        let (_, scalar) = scalar.ok_or_else(|| self.expected("String, Int or Bool"))?;
        self.need("=>")?;
        let body = self.or()?;
        Ok(self.since(start, ExprKind::Lambda(name, Type { depth, ..scalar }, body.into())))
    }

    fn string(&mut self) -> Result<ExprKind, Mistake> {
        let rest = &self.rest()[1..];
        let mut escaped = false;
        let end = rest.bytes().position(|byte| {
            let closes = byte == b'"' && !escaped;
            escaped = self.escapes && byte == b'\\' && !escaped;
            closes
        });
        let end = end.ok_or_else(|| (self.offset, "unclosed quote".to_owned()))?;
        self.advance(end + 2);
        Ok(ExprKind::Literal(Value::Text(rest[..end].to_owned())))
    }

    /// A boolean, an integer, a date, a relative time, or the name of a rule.
    fn word(&mut self) -> Result<ExprKind, Mistake> {
        let (start, word) = (self.offset, leading(self.rest(), is_name_char));
        let digits = word.strip_prefix('-').unwrap_or(word);
        if digits.is_empty() {
            return Err(self.expected("an expression"));
        }
        if has_shape(word, "0000-00-00") || word.get(..11).is_some_and(|head| has_shape(head, "0000-00-00T")) {
            let text = leading(self.rest(), |c| is_name_char(c) || c == ':');
            let time = text.parse::<DateTime>().and_then(|time| Offset::UTC.to_timestamp(time));
            let time = time.map_err(|_| (start, format!("`{}` is not a valid date", brief(text))))?;
            self.advance(text.len());
            return Ok(ExprKind::Literal(Value::Int(time.as_second())));
        }
        self.advance(word.len());
        if digits.bytes().all(|byte| byte.is_ascii_digit()) {
            let number = word.parse().map_err(|_| (start, format!("`{}` does not fit in 64 bits", brief(word))))?;
            return self.number(start, number);
        }
        Ok(match word.parse() {
            Ok(value) => ExprKind::Literal(Value::Bool(value)),
            Err(_) => Expr::rule(word, start..self.end_of_token).kind,
        })
    }

    fn number(&mut self, start: usize, number: i64) -> Result<ExprKind, Mistake> {
        let unit = leading(self.rest(), is_name_char);
        let span = match unit.strip_suffix('s').unwrap_or(unit) {
            "minute" => Span::new().try_minutes(number),
            "hour" => Span::new().try_hours(number),
            "day" => Span::new().try_days(number),
            "week" => Span::new().try_weeks(number),
            "month" => Span::new().try_months(number),
            "year" => Span::new().try_years(number),
            _ => return Ok(ExprKind::Literal(Value::Int(number))),
        };
        self.advance(unit.len());
        self.need("ago")?;
        Ok(ExprKind::Ago(span.map_err(|_| (start, format!("{number} {unit} is too long a time")))?.into()))
    }
}

pub fn is_identifier_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

fn leading(text: &str, accepts: impl Fn(char) -> bool) -> &str {
    &text[..text.find(|c| !accepts(c)).unwrap_or(text.len())]
}

/// Whether `text` is `shape` with any digit for each `0`.
fn has_shape(text: &str, shape: &str) -> bool {
    text.bytes().map(|byte| if byte.is_ascii_digit() { b'0' } else { byte }).eq(shape.bytes())
}
