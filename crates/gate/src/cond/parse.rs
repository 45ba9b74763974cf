//! Parses a condition. There is no separate lexer, because what a regex may hold differs from what a word may.

use super::tree::{Attribute, Expr, Function, Operand, OperandKind, Predicate, Term, Test};
use crate::report::brief;
use crate::{Diagnostic, MAX_NESTING, Source};

type Parsed<T> = Result<T, Diagnostic>;

pub fn parse(source: &'static Source) -> Parsed<Expr> {
    let mut parser = Parser { source, offset: 0, end_of_token: 0, depth: 0 };
    parser.advance(0);
    let root = parser.or()?;
    if parser.rest().is_empty() { Ok(root) } else { Err(parser.expected("AND, OR or the end")) }
}

struct Parser {
    source: &'static Source,
    /// The start of the next token: white space is skipped after each.
    offset: usize,
    end_of_token: usize,
    depth: usize,
}

fn find_named<T: Copy>(names: &[(&str, T)], word: &str) -> Option<T> {
    names.iter().find(|(name, _)| name.eq_ignore_ascii_case(word)).map(|(_, value)| *value)
}

/// Whether `text` starts with a backslash that continues the line.
fn is_continuation(text: &str) -> bool {
    text.strip_prefix('\\').is_some_and(|rest| rest.trim_start_matches([' ', '\t']).starts_with('\n'))
}

impl Parser {
    fn rest(&self) -> &'static str {
        &self.source.text[self.offset..]
    }

    fn advance(&mut self, length: usize) {
        self.offset += length;
        self.end_of_token = self.offset;
        loop {
            self.offset = self.source.text.len() - self.rest().trim_ascii_start().len();
            if !is_continuation(self.rest()) {
                break;
            }
            self.offset += 1;
        }
    }

    /// The text up to white space, a continuation, or a place where `ends` holds of what is left.
    fn run(&self, ends: impl Fn(&str) -> bool) -> &'static str {
        let rest = self.rest();
        let stop = |&(index, c): &(usize, char)| {
            c.is_ascii_whitespace() || is_continuation(&rest[index..]) || ends(&rest[index..])
        };
        &rest[..rest.char_indices().find(stop).map_or(rest.len(), |(index, _)| index)]
    }

    fn word(&self) -> &'static str {
        self.run(|rest| rest.starts_with(['(', ')', '"', '\'', ',', '=', '!']) || rest.starts_with("~="))
    }

    fn eat(&mut self, symbol: &str) -> bool {
        let found = self.rest().starts_with(symbol);
        if found {
            self.advance(symbol.len());
        }
        found
    }

    fn keyword(&mut self, keyword: &str) -> bool {
        let found = self.word().eq_ignore_ascii_case(keyword);
        if found {
            self.advance(keyword.len());
        }
        found
    }

    fn error(&self, offset: usize, message: impl Into<String>) -> Diagnostic {
        Diagnostic::coded("syntax", message).at(self.source.place_at_offset(offset))
    }

    fn expected(&self, wanted: &str) -> Diagnostic {
        match self.run(|_| false) {
            "" => self.error(self.end_of_token, format!("expected {wanted}, found the end of the condition")),
            found => self.error(self.offset, format!("expected {wanted}, found `{}`", brief(found))),
        }
    }

    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        if self.depth == MAX_NESTING {
            return Err(self.error(self.offset, format!("nesting is deeper than the limit of {MAX_NESTING}")));
        }
        self.depth += 1;
        let parsed = parse(self);
        self.depth -= 1;
        parsed
    }

    fn or(&mut self) -> Parsed<Expr> {
        let mut parts = vec![self.and()?];
        while self.eat("||") || self.keyword("or") {
            parts.push(self.and()?);
        }
        Ok(if parts.len() == 1 { parts.remove(0) } else { Expr::Or(parts) })
    }

    fn and(&mut self) -> Parsed<Expr> {
        let mut parts = vec![self.unary()?];
        while self.eat("&&") || self.keyword("and") {
            parts.push(self.unary()?);
        }
        Ok(if parts.len() == 1 { parts.remove(0) } else { Expr::And(parts) })
    }

    fn unary(&mut self) -> Parsed<Expr> {
        if self.eat("!") || self.keyword("not") {
            Ok(Expr::Not(Box::new(self.nested(Self::unary)?)))
        } else if self.eat("(") {
            let inner = self.nested(Self::or)?;
            if self.eat(")") { Ok(inner) } else { Err(self.expected("AND, OR or `)`")) }
        } else {
            self.term()
        }
    }

    fn term(&mut self) -> Parsed<Expr> {
        let start = self.offset;
        let left = self.operand(None)?;
        let (negated, test) = if self.eat("=~") || self.eat("~=") {
            (false, Test::Matches(self.regex()?))
        } else if self.eat("!~") {
            (true, Test::Matches(self.regex()?))
        } else if self.eat("==") || self.eat("=") {
            (false, Test::Equals(self.operand(None)?))
        } else if self.eat("!=") {
            (true, Test::Equals(self.operand(None)?))
        } else if self.keyword("in") {
            (false, Test::In(self.list(None)?))
        } else if self.keyword("not") {
            if !self.keyword("in") {
                return Err(self.expected("IN after NOT"));
            }
            (true, Test::In(self.list(None)?))
        } else if self.keyword("is") {
            (self.keyword("not"), Test::Is(self.predicate()?))
        } else {
            (false, Test::Truth)
        };
        Ok(Expr::Term(Box::new(Term { left, negated, test, span: start..self.end_of_token })))
    }

    fn predicate(&mut self) -> Parsed<Predicate> {
        let word = self.word();
        let predicate = find_named(Predicate::NAMES, word)
            .ok_or_else(|| self.expected("present, blank, true or false after IS (to compare, use `=`)"))?;
        self.advance(word.len());
        Ok(predicate)
    }

    fn list(&mut self, of: Option<Function>) -> Parsed<Vec<Operand>> {
        if !self.eat("(") {
            return Err(self.expected("a list in parentheses"));
        }
        if of.is_none() && self.rest().starts_with(')') {
            return Err(self.expected("a value"));
        }
        let mut items = Vec::new();
        while !self.eat(")") {
            items.push(self.operand(of)?);
            if !self.eat(",") && !self.rest().starts_with(')') {
                return Err(self.expected("`,` or `)`"));
            }
        }
        Ok(items)
    }

    fn call(&mut self) -> Parsed<Option<Operand>> {
        let (start, word) = (self.offset, self.word());
        let is_called = self.rest()[word.len()..].trim_ascii_start().starts_with('(');
        let Some(function) = find_named(Function::NAMES, word).filter(|_| is_called) else { return Ok(None) };
        self.advance(word.len());
        let args = self.nested(|parser| parser.list(Some(function)))?;
        if function != Function::Concat && args.len() != 1 {
            return Err(self.error(start, format!("`{function}` takes one argument, not {}", args.len())));
        }
        Ok(Some(Operand { kind: OperandKind::Call(function, args), span: start..self.end_of_token }))
    }

    fn operand(&mut self, argument_of: Option<Function>) -> Parsed<Operand> {
        if let Some(call) = self.call()? {
            return Ok(call);
        }
        let (start, rest, word) = (self.offset, self.rest(), self.word());
        // `env(TAG)` and `env(OS)` name variables. They do not look up the name that an attribute holds.
        let is_variable = argument_of == Some(Function::Env) && word.contains(char::is_uppercase);
        let (kind, length) = if rest.starts_with(['"', '\'']) {
            let (text, _) = rest[1..].split_once(&rest[..1]).ok_or_else(|| self.error(start, "unclosed quote"))?;
            (OperandKind::Text(text.to_owned()), text.len() + 2)
        } else if word.is_empty() {
            return Err(self.expected("a value, an attribute or a call"));
        } else if word.starts_with('$') {
            let advice = "conditions do not run in a shell; write env(NAME), or put the text in quotes";
            return Err(self.error(start, format!("`{}` starts with `$`: {advice}", brief(word))));
        } else if let Some(attribute) = find_named(Attribute::NAMES, word).filter(|_| !is_variable) {
            (OperandKind::Attribute(attribute), word.len())
        } else {
            (OperandKind::Text(word.to_owned()), word.len())
        };
        self.advance(length);
        Ok(Operand { kind, span: start..start + length })
    }

    fn regex(&mut self) -> Parsed<Operand> {
        if let Some(call) = self.call()? {
            return Ok(call);
        }
        let start = self.offset;
        let (text, length) = if let Some(rest) = self.rest().strip_prefix('/') {
            let mut escaped = false;
            let end = rest.bytes().position(|byte| {
                let closes = byte == b'/' && !escaped;
                escaped = byte == b'\\' && !escaped;
                closes
            });
            let end = end.ok_or_else(|| self.error(start, "the regular expression lacks its closing `/`"))?;
            (&rest[..end], end + 2)
        } else {
            // Closing parentheses at the end belong to the condition.
            let text = self.run(|_| false).trim_end_matches(')');
            if text.is_empty() {
                return Err(self.expected("a regular expression"));
            }
            let open = text.matches('(').count().saturating_sub(text.matches(')').count());
            if open > 0 && self.depth == 0 && self.rest()[text.len()..].starts_with(')') {
                return Err(self.error(start, "a regular expression that ends in `)` must stand between slashes"));
            }
            // Travis drops a slash at the end as it does a delimiter, so `^release/` also matches `releases`.
            (text.strip_suffix('/').filter(|rest| !rest.ends_with('\\')).unwrap_or(text), text.len())
        };
        self.advance(length);
        Ok(Operand { kind: OperandKind::Text(text.to_owned()), span: start..start + length })
    }
}
