//! The text of an input, and positions in it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::Diagnostic;

/// A line and a column, both from 1. Columns count characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pos {
    pub line: u32,
    pub column: u32,
}

impl Pos {
    pub const START: Pos = Pos { line: 1, column: 1 };

    /// The position that follows `text`, if `text` begins here.
    pub fn after(self, text: &str) -> Pos {
        text.chars().fold(self, |at, c| match c {
            '\n' => Pos { line: at.line + 1, column: 1 },
            _ => Pos { column: at.column + 1, ..at },
        })
    }
}

/// Turns ascending byte offsets into positions, in one pass over the text.
pub struct Cursor<'a> {
    text: &'a str,
    offset: usize,
    at: Pos,
}

impl<'a> Cursor<'a> {
    pub fn new(text: &'a str) -> Cursor<'a> {
        Cursor { text, offset: 0, at: Pos::START }
    }

    pub fn advance_to(&mut self, offset: usize) -> Pos {
        self.at = self.at.after(&self.text[self.offset..offset]);
        self.offset = offset;
        self.at
    }
}

/// Named text without a byte-order mark, whose lines end in LF.
pub struct Source {
    pub(super) name: String,
    pub(super) text: String,
}

/// What an input holds, which sets its size limit and the code of its errors.
#[derive(Clone, Copy)]
enum Content {
    Rules,
    Facts,
}

impl Source {
    pub fn new(name: &str, text: &str) -> Source {
        let text = text.strip_prefix('\u{feff}').unwrap_or(text);
        Source { name: name.to_owned(), text: text.replace("\r\n", "\n").replace('\r', "\n") }
    }

    /// Reads a file of rules; `-` is standard input.
    pub fn rules(path: &Path) -> Result<Source, Diagnostic> {
        Source::read(path, Content::Rules)
    }

    /// Reads a file of facts; `-` is standard input.
    pub fn facts(path: &Path) -> Result<Source, Diagnostic> {
        Source::read(path, Content::Facts)
    }

    pub fn is_blank(&self) -> bool {
        self.text.trim().is_empty()
    }

    fn read(path: &Path, content: Content) -> Result<Source, Diagnostic> {
        let (mebibytes, unreadable, malformed) = match content {
            Content::Rules => (4, "io", "syntax"),
            Content::Facts => (256, "facts", "facts"),
        };
        let limit: u64 = mebibytes << 20;
        let mut bytes = Vec::new();
        let (name, read) = if path == Path::new("-") {
            ("<stdin>".into(), io::stdin().take(limit + 1).read_to_end(&mut bytes))
        } else {
            (path.to_string_lossy(), File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes)))
        };
        let error = |code, message: String| Diagnostic::error(code, message).in_file(&name);
        if read.map_err(|cause| error(unreadable, format!("cannot read the file: {cause}")))? as u64 > limit {
            return Err(error(malformed, format!("the file is larger than the limit of {mebibytes} MiB")));
        }
        match decode(bytes) {
            Ok(text) => Ok(Source::new(&name, &text)),
            Err(at) => Err(error(malformed, "this is not UTF-8 text; save the file as UTF-8".into()).at(at)),
        }
    }

    pub(super) fn error(&self, at: Pos, code: &'static str, message: impl Into<String>) -> Diagnostic {
        Diagnostic::error(code, message).in_file(&self.name).at(at)
    }

    /// The position of a byte offset. This scans the text, so it is for reports only.
    pub(super) fn pos(&self, offset: usize) -> Pos {
        Pos::START.after(&self.text[..self.text.floor_char_boundary(offset)])
    }
}

/// UTF-8, or UTF-16 with a byte-order mark, which is what Windows PowerShell's `>` writes.
fn decode(bytes: Vec<u8>) -> Result<String, Pos> {
    let unit = match bytes[..] {
        [0xff, 0xfe, ..] if bytes.len().is_multiple_of(2) => u16::from_le_bytes,
        [0xfe, 0xff, ..] if bytes.len().is_multiple_of(2) => u16::from_be_bytes,
        _ => {
            return String::from_utf8(bytes).map_err(|error| {
                Pos::START.after(&String::from_utf8_lossy(&error.as_bytes()[..error.utf8_error().valid_up_to()]))
            });
        }
    };
    let units = bytes.chunks_exact(2).map(|pair| unit([pair[0], pair[1]]));
    char::decode_utf16(units).collect::<Result<_, _>>().map_err(|_| Pos::START)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_line_ends_are_removed() {
        assert_eq!(Source::new("f", "\u{feff}a\r\nb\rc\n").text, "a\nb\nc\n");
        assert_eq!(decode(vec![0xff, 0xfe, b'a', 0, 0xe9, 0]).unwrap(), "\u{feff}aé");
        assert_eq!(decode(b"a\n\xc3\xa9\xe9".to_vec()), Err(Pos { line: 2, column: 2 }));
    }
}
