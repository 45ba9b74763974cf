//! Texts that were parsed, and places in them.

use std::fmt;

use super::Diagnostic;

/// A parsed text. It lives as long as the process, so that a [`Place`] is a plain pointer.
pub struct Source {
    /// How messages name the text: usually a path.
    pub name: String,
    /// The file's text, without a byte-order mark.
    pub text: String,
}

/// A line and a column, both counted from 1. Columns count characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub line: u32,
    pub column: u32,
}

impl Position {
    pub const START: Position = Position { line: 1, column: 1 };

    /// The position that follows `text`, if `text` begins here.
    pub fn after(self, text: &str) -> Position {
        text.chars().fold(self, |at, c| match c {
            '\n' => Position { line: at.line + 1, column: 1 },
            _ => Position { column: at.column + 1, ..at },
        })
    }
}

/// Turns ascending byte offsets into positions, in one pass over the text.
pub struct Cursor<'a> {
    text: &'a str,
    offset: usize,
    at: Position,
}

impl<'a> Cursor<'a> {
    pub fn new(text: &'a str) -> Cursor<'a> {
        Cursor { text, offset: 0, at: Position::START }
    }

    pub fn advance_to(&mut self, offset: usize) -> Position {
        self.at = self.at.after(&self.text[self.offset..offset]);
        self.offset = offset;
        self.at
    }
}

impl Source {
    /// The empty place at a byte offset.
    pub fn place_at_offset(&'static self, offset: usize) -> Place {
        let start = self.text.floor_char_boundary(offset) as u32;
        Place { source: self, start, end: start }
    }

    /// The empty place at a line and column. This scans the text, so it is meant for messages.
    pub fn place_at(&'static self, at: Position) -> Place {
        let line_start: usize = self.text.split_inclusive('\n').take(at.line as usize - 1).map(str::len).sum();
        let before = self.text[line_start..].chars().take(at.column as usize - 1);
        self.place_at_offset(line_start + before.map(char::len_utf8).sum::<usize>())
    }

    /// An error with a `code`, at a line and column.
    pub fn error(&'static self, at: Position, code: &'static str, message: impl Into<String>) -> Diagnostic {
        Diagnostic::coded(code, message).at(self.place_at(at))
    }
}

/// A range of bytes in a [`Source`].
#[derive(Clone, Copy)]
pub struct Place {
    pub source: &'static Source,
    pub start: u32,
    pub end: u32,
}

impl Place {
    /// The text as it was written.
    pub fn text(self) -> &'static str {
        &self.source.text[self.start as usize..self.end as usize]
    }

    /// The line on which the place starts, split there.
    pub(super) fn line_parts(self) -> (&'static str, &'static str) {
        let (before, after) = self.source.text.split_at(self.start as usize);
        let after = after.split('\n').next().unwrap_or_default();
        (before.rsplit('\n').next().unwrap_or_default(), after.trim_end_matches('\r'))
    }

    /// Line and column (in characters), both counted from 1.
    pub fn position(self) -> (usize, usize) {
        let before = &self.source.text.as_bytes()[..self.start as usize];
        (before.iter().filter(|byte| **byte == b'\n').count() + 1, self.line_parts().0.chars().count() + 1)
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (line, column) = self.position();
        write!(f, "{}:{line}:{column}", self.source.name)
    }
}

impl fmt::Debug for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
