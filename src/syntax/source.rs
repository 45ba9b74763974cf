//! Texts that were parsed, and places in them.

use std::fmt;

/// A parsed text. It lives as long as the process, so that a [`Place`] is a plain pointer.
pub struct Source {
    /// How messages name the text: usually a path.
    pub name: String,
    /// Without a byte-order mark.
    pub text: String,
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
