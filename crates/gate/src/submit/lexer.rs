//! ISO Prolog's tokens, without floats.

use crate::report::brief;
use tenon_syntax::{Cursor, Position};

#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    Name(String),
    /// A name in quotes, which is never taken for a prefix operator.
    Quoted(String),
    Var(String),
    /// Unsigned and wide, so that the least 64-bit integer can be written.
    Int(i128),
    Codes(String),
    /// One of `( ) [ ] { } , |`.
    Punct(char),
    /// The full stop after a clause.
    End,
    Eof,
}

#[derive(Clone, Debug)]
pub struct Token {
    pub kind: Kind,
    pub at: Position,
    /// Whether no white space comes before it: `f(x)` is a call and `-1` a number.
    pub is_adjacent: bool,
}

pub type Mistake = (Position, String);

pub struct Lexer<'a> {
    text: &'a str,
    rest: &'a str,
    cursor: Cursor<'a>,
}

pub fn is_symbol_char(c: char) -> bool {
    "+-*/\\^<>=~:.?@#&$".contains(c)
}

pub fn is_name_char(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a str) -> Lexer<'a> {
        Lexer { text, rest: text, cursor: Cursor::new(text) }
    }

    fn here(&mut self) -> Position {
        self.cursor.advance_to(self.text.len() - self.rest.len())
    }

    fn take_while(&mut self, accepts: impl Fn(char) -> bool) -> &'a str {
        let taken;
        (taken, self.rest) = self.rest.split_at(self.rest.find(|c| !accepts(c)).unwrap_or(self.rest.len()));
        taken
    }

    fn take_char(&mut self) -> Option<char> {
        let c = self.rest.chars().next()?;
        self.rest = &self.rest[c.len_utf8()..];
        Some(c)
    }

    fn eat(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    fn skip_layout(&mut self) -> Result<(), Mistake> {
        loop {
            self.take_while(char::is_whitespace);
            if self.eat("%") {
                self.take_while(|c| c != '\n');
            } else if let Some(comment) = self.rest.strip_prefix("/*") {
                let at = self.here();
                self.rest = comment.split_once("*/").map_or("", |(_, rest)| rest);
                if self.rest.is_empty() && !comment.ends_with("*/") {
                    return Err((at, "unclosed comment".into()));
                }
            } else {
                return Ok(());
            }
        }
    }

    /// The next token. A mistake consumes at least one character.
    pub fn token(&mut self) -> Result<Token, Mistake> {
        let (before, after_last) = (self.rest.len(), self.here());
        self.skip_layout()?;
        let (at, is_adjacent) = (self.here(), self.rest.len() == before);
        let Some(c) = self.rest.chars().next() else {
            return Ok(Token { kind: Kind::Eof, at: after_last, is_adjacent });
        };
        self.kind(c).map(|kind| Token { kind, at, is_adjacent }).map_err(|problem| (at, problem))
    }

    fn kind(&mut self, c: char) -> Result<Kind, String> {
        if c.is_ascii_digit() {
            return self.number();
        }
        if is_name_char(c) {
            let name = self.take_while(is_name_char).to_owned();
            return Ok(if c == '_' || c.is_uppercase() { Kind::Var(name) } else { Kind::Name(name) });
        }
        if is_symbol_char(c) {
            let name = self.take_while(is_symbol_char);
            let is_end = name == "." && self.rest.chars().next().is_none_or(|c| c.is_whitespace() || c == '%');
            return Ok(if is_end { Kind::End } else { Kind::Name(name.to_owned()) });
        }
        self.take_char();
        match c {
            '\'' => self.quoted(c).map(Kind::Quoted),
            '"' => self.quoted(c).map(Kind::Codes),
            '!' | ';' => Ok(Kind::Name(c.into())),
            '(' | ')' | '[' | ']' | '{' | '}' | ',' | '|' => Ok(Kind::Punct(c)),
            _ => {
                // Its partner, if it is meant as a quote, would be a second mistake.
                self.take_while(|c| c != '\n' && c != '.');
                Err(format!("unexpected character `{c}`"))
            }
        }
    }

    fn number(&mut self) -> Result<Kind, String> {
        if self.eat("0'") {
            let c = if self.eat("''") { Some('\'') } else { self.take_char() };
            let c = if c == Some('\\') { self.escape()? } else { c };
            return c.map(|c| Kind::Int(u32::from(c).into())).ok_or_else(|| "expected a character after `0'`".into());
        }
        let has_digit = |rest: &str, radix| rest.starts_with(|c: char| c.is_digit(radix));
        let mut radix = 10;
        for (prefix, base) in [("0x", 16), ("0o", 8), ("0b", 2)] {
            if let Some(rest) = self.rest.strip_prefix(prefix).filter(|rest| radix == 10 && has_digit(rest, base)) {
                (self.rest, radix) = (rest, base);
            }
        }
        let digits = self.take_while(|c| c.is_digit(radix));
        if self.rest.strip_prefix('.').is_some_and(|rest| has_digit(rest, 10)) {
            return Err("only integers are supported, not floats".into());
        }
        i128::from_str_radix(digits, radix).map(Kind::Int).map_err(|_| too_large(digits))
    }

    fn quoted(&mut self, quote: char) -> Result<String, String> {
        let mut text = String::new();
        let mut bad_escape = None;
        loop {
            match self.take_char() {
                None | Some('\n') => return Err(format!("the quote {quote} is not closed on its line")),
                Some('\\') => match self.escape() {
                    Ok(c) => text.extend(c),
                    Err(problem) => bad_escape = bad_escape.or(Some(problem)),
                },
                Some(c) if c == quote && !self.eat(quote.encode_utf8(&mut [0; 4])) => {
                    return bad_escape.map_or(Ok(text), Err);
                }
                Some(c) => text.push(c),
            }
        }
    }

    /// Reads what follows a backslash. A continued line gives no character.
    ///
    /// As in Gerrit's Prolog, a character that has no special meaning there stands for itself.
    /// ISO's `\101\` and `\x41\` are known too, by the backslash that closes them.
    fn escape(&mut self) -> Result<Option<char>, String> {
        let (digits, radix) = self.rest.strip_prefix('x').map_or((self.rest, 8), |digits| (digits, 16));
        let (code, rest) = digits.split_at(digits.find(|c: char| !c.is_digit(radix)).unwrap_or(digits.len()));
        if let Some(rest) = rest.strip_prefix('\\').filter(|_| !code.is_empty()) {
            self.rest = rest;
            let code = u32::from_str_radix(code, radix).ok();
            return code.and_then(char::from_u32).map(Some).ok_or_else(|| "not a character code".into());
        }
        Ok(Some(match self.take_char() {
            None | Some('\n') => return Ok(None),
            Some('a') => '\x07',
            Some('b') => '\x08',
            Some('d') => '\x7f',
            Some('e') => '\x1b',
            Some('f') => '\x0c',
            Some('n') => '\n',
            Some('r') => '\r',
            Some('t') => '\t',
            Some('v') => '\x0b',
            Some(c) => c,
        }))
    }
}

pub fn too_large(digits: &str) -> String {
    format!("`{}` does not fit in 64 bits", brief(digits))
}
