//! Splitting Justlang into tokens.
//!
//! This never fails: what cannot be read becomes a token that says so. The language server relies on that to find its
//! way in half-written text, and in JSON, whose tokens are among these.

use std::ops::Range;

use super::Operator;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenKind {
    Identifier,
    Keyword,
    Number,
    String,
    TextBlock,
    /// `$'NAME'`.
    Variable,
    /// `@'//module:name'`.
    Reference,
    Operator(Operator),
    /// One of `{}[](),:;.=!`.
    Mark(u8),
    Comment,
    /// A string, variable or reference that lacks its closing quote. It ends with its line.
    OpenString,
    OpenTextBlock,
    OpenComment,
    /// A character that starts no token.
    Unknown,
    End,
}

#[derive(Clone, Copy, Debug)]
pub struct Token {
    pub kind: TokenKind,
    pub start: u32,
    pub end: u32,
}

impl Token {
    pub fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

fn is_keyword(word: &[u8]) -> bool {
    matches!(
        word,
        b"assert"
            | b"else"
            | b"false"
            | b"for"
            | b"function"
            | b"if"
            | b"import"
            | b"in"
            | b"local"
            | b"null"
            | b"then"
            | b"true"
    )
}

fn is_word_byte(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || *byte == b'_'
}

/// Whether `text` can be written without quotes as a name or a key.
pub fn is_identifier(text: &str) -> bool {
    let bytes = text.as_bytes();
    bytes.first().is_some_and(|first| !first.is_ascii_digit()) && bytes.iter().all(is_word_byte) && !is_keyword(bytes)
}

/// All tokens of `text`, comments included. The last one is [`TokenKind::End`].
pub fn tokens(text: &str) -> Vec<Token> {
    let mut found = Vec::with_capacity(text.len() / 6);
    let mut at = 0;
    loop {
        at += text.as_bytes()[at..].iter().take_while(|byte| matches!(byte, b' ' | b'\n' | b'\r' | b'\t')).count();
        let (kind, length) = token(&text[at..]);
        found.push(Token { kind, start: at as u32, end: (at + length) as u32 });
        if kind == TokenKind::End {
            return found;
        }
        at += length;
    }
}

/// The kind and the length of the token at the start of `rest`.
fn token(rest: &str) -> (TokenKind, usize) {
    let bytes = rest.as_bytes();
    let operator = |operator: Operator| (TokenKind::Operator(operator), operator.text().len());
    match bytes {
        [] => (TokenKind::End, 0),
        [b'\'' | b'"', ..] => quoted(bytes, 0, TokenKind::String),
        [b'$', b'\'' | b'"', ..] => quoted(bytes, 1, TokenKind::Variable),
        [b'@', b'\'' | b'"', ..] => quoted(bytes, 1, TokenKind::Reference),
        [b'0'..=b'9', ..] => (TokenKind::Number, number_length(bytes)),
        [first, ..] if is_word_byte(first) => {
            let length = bytes.iter().take_while(|byte| is_word_byte(byte)).count();
            (if is_keyword(&bytes[..length]) { TokenKind::Keyword } else { TokenKind::Identifier }, length)
        }
        [b'/', b'/', ..] => {
            (TokenKind::Comment, rest[..rest.find(['\n', '\r']).unwrap_or(rest.len())].trim_end().len())
        }
        [b'/', b'*', ..] => match rest[2..].find("*/") {
            Some(end) => (TokenKind::Comment, end + 4),
            None => (TokenKind::OpenComment, rest.len()),
        },
        [b'|', b'|', b'|', ..] => text_block(rest),
        [b'|', b'|', ..] => operator(Operator::Or),
        [b'&', b'&', ..] => operator(Operator::And),
        [b'=', b'=', ..] => operator(Operator::Equal),
        [b'!', b'=', ..] => operator(Operator::NotEqual),
        [b'<', b'=', ..] => operator(Operator::LessOrEqual),
        [b'>', b'=', ..] => operator(Operator::GreaterOrEqual),
        [b'<', ..] => operator(Operator::Less),
        [b'>', ..] => operator(Operator::Greater),
        [b'+', ..] => operator(Operator::Plus),
        [b'-', ..] => operator(Operator::Minus),
        [b'*', ..] => operator(Operator::Times),
        [mark @ (b'{' | b'}' | b'[' | b']' | b'(' | b')' | b',' | b':' | b';' | b'.' | b'=' | b'!'), ..] => {
            (TokenKind::Mark(*mark), 1)
        }
        _ => (TokenKind::Unknown, rest.ceil_char_boundary(1)),
    }
}

/// A token whose opening quote is at `opening`.
fn quoted(bytes: &[u8], opening: usize, kind: TokenKind) -> (TokenKind, usize) {
    let mut at = opening + 1;
    loop {
        match &bytes[at..] {
            [] | [b'\n' | b'\r', ..] => return (TokenKind::OpenString, at),
            [b'\\', b'\\' | b'\'' | b'"', ..] => at += 2,
            [byte, ..] if *byte == bytes[opening] => return (kind, at + 1),
            _ => at += 1,
        }
    }
}

fn number_length(bytes: &[u8]) -> usize {
    let after_digits = |from: usize| from + bytes[from..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    let mut end = after_digits(0);
    if let [b'.', b'0'..=b'9', ..] = bytes[end..] {
        end = after_digits(end + 1);
    }
    match bytes[end..] {
        [b'e' | b'E', b'0'..=b'9', ..] => after_digits(end + 1),
        [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => after_digits(end + 2),
        _ => end,
    }
}

/// The spaces and tabs that `line` starts with.
pub(super) fn indentation(line: &str) -> &str {
    &line[..line.len() - line.trim_start_matches([' ', '\t']).len()]
}

/// A text block ends at the first `|||` that starts a line and is indented less than the block's first line.
fn text_block(rest: &str) -> (TokenKind, usize) {
    let mut lines = rest.split_inclusive('\n');
    let mut at = lines.next().map_or(0, str::len);
    let mut margin = None;
    for line in lines {
        let indent = indentation(line);
        let is_content = margin.is_some_and(|margin: &str| !margin.is_empty() && line.starts_with(margin));
        if !is_content && line[indent.len()..].starts_with("|||") && (margin.is_some() || indent.is_empty()) {
            return (TokenKind::TextBlock, at + indent.len() + 3);
        }
        if !line.trim().is_empty() {
            margin.get_or_insert(indent);
        }
        at += line.len();
    }
    (TokenKind::OpenTextBlock, rest.len())
}
