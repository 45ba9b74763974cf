//! The escape sequences with which compilers colour their messages.

use std::borrow::Cow;

/// The length of the sequence that `text` starts with, if that sets a colour or clears the rest of the line.
pub fn sequence_length(text: &str) -> Option<usize> {
    let rest = text.strip_prefix("\x1b[")?.trim_start_matches(|c: char| c.is_ascii_digit() || c == ';' || c == ':');
    rest.strip_prefix(['m', 'K']).map(|after| text.len() - after.len())
}

pub fn without_colours(text: &str) -> Cow<'_, str> {
    if !text.contains('\x1b') {
        return Cow::Borrowed(text);
    }
    let (mut plain, mut rest) = (String::with_capacity(text.len()), text);
    while let Some(start) = rest.find('\x1b') {
        let length = sequence_length(&rest[start..]);
        let kept = if length.is_some() { start } else { start + 1 };
        plain.push_str(&rest[..kept]);
        rest = &rest[start + length.unwrap_or(1)..];
    }
    Cow::Owned(plain + rest)
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_colours_are_removed() {
        assert_eq!(super::without_colours("\x1b[01;31m\x1b[Kerror\x1b[m: \x1b[c \x1b"), "error: \x1b[c \x1b");
    }
}
