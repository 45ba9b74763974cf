//! The words of a Ninja file, and the expansion of the variables in them.

use std::borrow::Cow;
use std::fmt;
use std::path::Path;

/// A position in a file.
#[derive(Clone, Copy)]
pub struct Place {
    source: &'static Source,
    offset: usize,
}

struct Source {
    name: String,
    text: String,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.source.text.as_bytes()[..self.offset].iter().filter(|byte| **byte == b'\n').count() + 1;
        write!(f, "{}:{line}", self.source.name)
    }
}

/// A mistake in a file, with its place.
#[derive(Debug)]
pub struct Error(pub String);

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Place {
    pub fn error(self, cause: impl fmt::Display) -> Error {
        Error(format!("{self}: {cause}"))
    }
}

/// A path or a value as it is written. Its escapes are known to be well formed.
#[derive(Clone, Copy)]
pub struct Unexpanded(&'static str);

fn is_in_short_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-')
}

fn is_in_name(byte: u8) -> bool {
    is_in_short_name(byte) || byte == b'.'
}

fn count(text: &str, is_wanted: fn(u8) -> bool) -> usize {
    text.bytes().take_while(|byte| is_wanted(*byte)).count()
}

enum Escape<'a> {
    Text(&'a str),
    Variable(&'a str),
}

/// Reads the escape that follows a `$`, and gives what is left of `text`.
fn escape(text: &str) -> Option<(Escape<'_>, &str)> {
    if let Some(next_line) = text.strip_prefix('\n').or_else(|| text.strip_prefix("\r\n")) {
        return Some((Escape::Text(""), next_line.trim_start_matches(' ')));
    }
    if text.starts_with(['$', ' ', ':']) {
        return Some((Escape::Text(&text[..1]), &text[1..]));
    }
    let (name, rest) = match text.strip_prefix('{') {
        Some(inner) => {
            let (name, rest) = inner.split_at(count(inner, is_in_name));
            (name, rest.strip_prefix('}')?)
        }
        None => text.split_at(count(text, is_in_short_name)),
    };
    (!name.is_empty()).then_some((Escape::Variable(name), rest))
}

impl Unexpanded {
    /// Appends the text to `out`, and has `variable` append the value of each variable.
    pub fn expand_into(self, out: &mut String, mut variable: impl FnMut(&str, &mut String)) {
        let mut text = self.0;
        while let Some((plain, after)) = text.split_once('$') {
            out.push_str(plain);
            let (escape, rest) = escape(after).expect("the lexer has checked the escapes");
            match escape {
                Escape::Text(text) => out.push_str(text),
                Escape::Variable(name) => variable(name, out),
            }
            text = rest;
        }
        out.push_str(text);
    }

    pub fn expand(self, variable: impl FnMut(&str, &mut String)) -> Cow<'static, str> {
        if !self.0.contains('$') {
            return Cow::Borrowed(self.0);
        }
        let mut out = String::with_capacity(self.0.len());
        self.expand_into(&mut out, variable);
        Cow::Owned(out)
    }

    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }
}

pub struct Lexer {
    source: &'static Source,
    rest: &'static str,
}

impl Lexer {
    /// Reads the file `name` in `folder`.
    pub fn open(folder: &Path, name: &str) -> Result<Lexer, Error> {
        let bytes = std::fs::read(folder.join(name)).map_err(|cause| Error(format!("cannot read {name}: {cause}")))?;
        Lexer::new(name, bytes)
    }

    pub fn new(name: &str, bytes: Vec<u8>) -> Result<Lexer, Error> {
        let text = String::from_utf8(bytes).map_err(|error| {
            let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
            Error(format!("{name}:{}: the file is not UTF-8", valid.split(|byte| *byte == b'\n').count()))
        })?;
        let source: &Source = Box::leak(Box::new(Source { name: name.to_owned(), text }));
        if let Some(offset) = source.text.find('\0') {
            return Err(Place { source, offset }.error("the file holds a NUL byte; it may be in UTF-16"));
        }
        // In a file whose lines end so, the first comment would swallow all the rest.
        if let Some(offset) = source.text.find('\r').filter(|_| !source.text.contains('\n')) {
            return Err(Place { source, offset }.error("the lines end with CR alone; save the file with LF or CRLF"));
        }
        Ok(Lexer { source, rest: source.text.trim_start_matches('\u{feff}') })
    }

    pub fn place(&self) -> Place {
        Place { source: self.source, offset: self.source.text.len() - self.rest.len() }
    }

    pub fn expected(&self, what: &str) -> Error {
        let found = match self.rest.chars().next() {
            None => "the end of the file".to_owned(),
            Some('\t') => "a tab; Ninja files take only spaces".to_owned(),
            _ if self.rest.starts_with('\n') || self.rest.starts_with("\r\n") => "the end of the line".to_owned(),
            Some(other) => format!("{other:?}"),
        };
        self.place().error(format!("expected {what}, but found {found}"))
    }

    fn skip_spaces(&mut self) {
        loop {
            self.rest = self.rest.trim_start_matches(' ');
            match self.rest.strip_prefix("$\n").or_else(|| self.rest.strip_prefix("$\r\n")) {
                Some(next_line) => self.rest = next_line,
                None => return,
            }
        }
    }

    fn after_line_end(text: &'static str) -> Option<&'static str> {
        text.strip_prefix('\n').or_else(|| text.strip_prefix("\r\n"))
    }

    fn skip_comments(&mut self) {
        while let Some(comment) = self.rest.trim_start_matches(' ').strip_prefix('#') {
            self.rest = comment.split_once('\n').map_or("", |(_, next_line)| next_line);
        }
    }

    /// Goes to the start of the next statement, and tells whether there is one.
    pub fn has_statement(&mut self) -> Result<bool, Error> {
        loop {
            self.skip_comments();
            let line = self.rest.trim_start_matches(' ');
            match Lexer::after_line_end(line) {
                Some(next_line) => self.rest = next_line,
                None if line.is_empty() => return Ok(false),
                None if line.len() == self.rest.len() => return Ok(true),
                None => return Err(self.place().error("this line is indented, but belongs to no rule, build or pool")),
            }
        }
    }

    /// Takes `symbol` if it comes next.
    pub fn take(&mut self, symbol: &str) -> bool {
        let is_longer = symbol == "|" && (self.rest.starts_with("||") || self.rest.starts_with("|@"));
        let Some(rest) = self.rest.strip_prefix(symbol).filter(|_| !is_longer) else { return false };
        self.rest = rest;
        self.skip_spaces();
        true
    }

    pub fn expect(&mut self, symbol: &str) -> Result<(), Error> {
        if self.take(symbol) { Ok(()) } else { Err(self.expected(&format!("'{symbol}'"))) }
    }

    pub fn end_line(&mut self) -> Result<(), Error> {
        let next_line = Lexer::after_line_end(self.rest).or(self.rest.is_empty().then_some(""));
        self.rest = next_line.ok_or_else(|| self.expected("the end of the line"))?;
        Ok(())
    }

    /// Reads a name, which a message calls `what`.
    pub fn name(&mut self, what: &str) -> Result<&'static str, Error> {
        let (name, rest) = self.rest.split_at(count(self.rest, is_in_name));
        if name.is_empty() {
            return Err(self.expected(what));
        }
        self.rest = rest;
        self.skip_spaces();
        Ok(name)
    }

    /// Reads up to the first byte that `is_special` and is not a part of an escape.
    fn text(&mut self, is_special: impl Fn(u8) -> bool) -> Result<Unexpanded, Error> {
        let start = self.rest;
        loop {
            self.rest = &self.rest[self.rest.bytes().position(&is_special).unwrap_or(self.rest.len())..];
            let Some(after) = self.rest.strip_prefix('$') else { break };
            let bad_escape = || self.place().error("this $ starts no escape or variable; write $$ for a dollar sign");
            self.rest = escape(after).ok_or_else(bad_escape)?.1;
        }
        Ok(Unexpanded(&start[..start.len() - self.rest.len()]))
    }

    /// Reads paths as long as there are any.
    pub fn paths(&mut self, paths: &mut Vec<Unexpanded>) -> Result<usize, Error> {
        let count_before = paths.len();
        loop {
            let path = self.text(|byte| matches!(byte, b'$' | b' ' | b':' | b'|' | b'\r' | b'\n'))?;
            if path.is_empty() {
                return Ok(paths.len() - count_before);
            }
            paths.push(path);
            self.skip_spaces();
        }
    }

    /// Reads `= VALUE` and the end of its line.
    pub fn assigned_value(&mut self) -> Result<Unexpanded, Error> {
        self.expect("=")?;
        let value = self.text(|byte| matches!(byte, b'$' | b'\r' | b'\n'))?;
        self.end_line().map(|()| value)
    }

    /// Reads the next of the indented bindings below a statement, if there is one.
    pub fn binding(&mut self) -> Result<Option<(Place, &'static str, Unexpanded)>, Error> {
        self.skip_comments();
        let line = self.rest.trim_start_matches(' ');
        if line.starts_with('\t') {
            self.rest = line;
            return Err(self.expected("a variable"));
        }
        if line.len() == self.rest.len() || line.is_empty() || Lexer::after_line_end(line).is_some() {
            return Ok(None);
        }
        self.skip_spaces();
        Ok(Some((self.place(), self.name("a variable")?, self.assigned_value()?)))
    }
}
