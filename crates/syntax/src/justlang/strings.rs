//! The text that quoted strings and text blocks stand for.

use std::borrow::Cow;
use std::fmt::Write;

use super::lexer::indentation;
use crate::{Diagnostic, Place};

/// `text` as a string in single quotes, or in double quotes if that saves escapes.
pub fn quote(text: &str) -> String {
    let mark = if text.contains('\'') && !text.contains('"') { '"' } else { '\'' };
    let mut out = String::from(mark);
    for character in text.chars() {
        match character {
            '\\' => out.push_str("\\\\"),
            '\n' => out.push_str("\\n"),
            '\r' => out.push_str("\\r"),
            '\t' => out.push_str("\\t"),
            _ if character == mark => out.extend(['\\', mark]),
            _ if character.is_control() => drop(write!(out, "\\u{:04x}", u32::from(character))),
            _ => out.push(character),
        }
    }
    out.push(mark);
    out
}

/// What stands between a string's quotes, with its escapes replaced. A backslash that starts no escape is kept, as in
/// jst. The error is the offset of an escape that is half of a surrogate pair.
pub fn unquote(inside: &str) -> Result<Cow<'_, str>, usize> {
    if !inside.contains('\\') {
        return Ok(inside.into());
    }
    let code_unit = |at: usize| {
        let digits = inside.get(at..at + 6)?.strip_prefix("\\u")?;
        u16::from_str_radix(digits, 16).ok().filter(|_| !digits.starts_with('+'))
    };
    let mut out = String::with_capacity(inside.len());
    let mut at = 0;
    while let Some(run) = inside[at..].find('\\') {
        out.push_str(&inside[at..at + run]);
        at += run;
        let simple =
            inside.as_bytes().get(at + 1).and_then(|next| b"'\"\\/bfnrt".iter().position(|known| known == next));
        if let Some(index) = simple {
            out.push(b"'\"\\/\x08\x0c\n\r\t"[index] as char);
            at += 2;
        } else if let Some(first) = code_unit(at) {
            let Some(Ok(character)) = char::decode_utf16([first].into_iter().chain(code_unit(at + 6))).next() else {
                return Err(at);
            };
            out.push(character);
            at += 6 * character.len_utf16();
        } else {
            out.push('\\');
            at += 1;
        }
    }
    Ok((out + &inside[at..]).into())
}

/// The lines of the text block at `place`, without the indentation of the first one. Each ends in LF.
pub(super) fn text_block(place: Place) -> Result<String, Diagnostic> {
    let mut lines = place.text().split_inclusive('\n');
    let opening = lines.next().unwrap_or_default();
    lines.next_back();
    let refuse = |start: u32, message: &str| Diagnostic::error(message).at(Place { start, end: start, ..place });
    if !opening[3..].trim().is_empty() {
        return Err(refuse(place.start + 3, "the text of a block starts on the line after |||"));
    }
    let margin = lines.clone().find(|line| !line.trim().is_empty()).map_or("", indentation);
    let mut start = place.start + opening.len() as u32;
    let mut text = String::new();
    for line in lines {
        let content = line.strip_suffix("\r\n").or(line.strip_suffix('\n')).unwrap_or(line);
        match content.strip_prefix(margin).filter(|_| !margin.is_empty()) {
            Some(rest) => text.push_str(rest),
            None if content.trim().is_empty() => {}
            None if margin.is_empty() => return Err(refuse(start, "the lines of a text block must be indented")),
            None => {
                let error = refuse(start, "this line is indented less than the first line of its text block");
                return Err(error.help("indent it, or close the block with ||| before it".to_owned()));
            }
        }
        text.push('\n');
        start += line.len() as u32;
    }
    Ok(text)
}
