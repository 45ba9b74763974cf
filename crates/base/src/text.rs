//! Wording that messages share.

use std::borrow::Cow;
use std::fmt::Write;
use std::ops::Range;

/// The candidate that `word` is most likely a misspelling of.
pub fn nearest<S: AsRef<str>>(word: &str, candidates: impl IntoIterator<Item = S>) -> Option<S> {
    const LONGEST: usize = 200;
    if word.len() > LONGEST {
        return None;
    }
    let folded = word.to_lowercase();
    let allowed = (word.chars().count() / 3).max(1);
    candidates
        .into_iter()
        .filter(|candidate| !matches!(candidate.as_ref().len(), 0 | LONGEST..) && candidate.as_ref() != word)
        .map(|candidate| (strsim::damerau_levenshtein(&folded, &candidate.as_ref().to_lowercase()), candidate))
        .filter(|(distance, _)| *distance <= allowed && *distance < word.chars().count())
        .min_by(|a, b| (a.0, a.1.as_ref()).cmp(&(b.0, b.1.as_ref())))
        .map(|(_, candidate)| candidate)
}

/// `did you mean "x"?`, if a candidate is near enough.
pub fn suggest<S: AsRef<str>>(word: &str, candidates: impl IntoIterator<Item = S>) -> Option<String> {
    nearest(word, candidates).map(|found| format!("did you mean {}?", quoted(found.as_ref())))
}

/// Appends `text` as a JSON string.
pub fn push_quoted(out: &mut String, text: &str) {
    out.push('"');
    let mut rest = text;
    while let Some(at) = rest.bytes().position(|byte| byte < 0x20 || byte == b'"' || byte == b'\\') {
        out.push_str(&rest[..at]);
        match rest.as_bytes()[at] {
            b'"' => out.push_str("\\\""),
            b'\\' => out.push_str("\\\\"),
            8 => out.push_str("\\b"),
            12 => out.push_str("\\f"),
            b'\n' => out.push_str("\\n"),
            b'\r' => out.push_str("\\r"),
            b'\t' => out.push_str("\\t"),
            control => drop(write!(out, "\\u{control:04x}")),
        }
        rest = &rest[at + 1..];
    }
    out.push_str(rest);
    out.push('"');
}

/// `text` as a JSON string.
pub fn quoted(text: &str) -> String {
    let mut out = String::with_capacity(text.len() + 2);
    push_quoted(&mut out, text);
    out
}

/// The first `limit` bytes of `text`, with `...` if that is not all.
pub fn shorten(text: &str, limit: usize) -> Cow<'_, str> {
    if text.len() <= limit { text.into() } else { format!("{}...", &text[..text.floor_char_boundary(limit)]).into() }
}

/// `text` with control characters escaped, so that a name stays on its line and cannot steer a terminal.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(char::is_control) {
        return text.into();
    }
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}

/// `text` with `***` for the user and password of each URL in it. The user alone may be a token.
pub fn hide_credentials(text: &str) -> String {
    hide_credentials_in(text, 0..text.len())
}

/// Hides the credentials in a `part` of `text`. The part may begin or end in the middle of a password.
pub fn hide_credentials_in(text: &str, part: Range<usize>) -> String {
    let mut shown = String::new();
    let mut next = part.start;
    for secret in credentials(text).filter(|secret| secret.start < part.end) {
        if secret.end > next {
            shown.push_str(&text[next..secret.start.max(next)]);
            shown.push_str("***");
            next = secret.end.min(part.end);
        }
    }
    shown + &text[next..part.end]
}

/// Where the URLs in `text` have a user and password, in order. A URL may stand in a JSON string, and may be invalid.
fn credentials(text: &str) -> impl Iterator<Item = Range<usize>> {
    // Looking no further than this keeps the work linear on a generated line of many URLs.
    const LONGEST_BYTES: usize = 8192;
    text.match_indices(':').filter_map(|(colon, _)| {
        let rest = ["://", r":\/\/"].into_iter().find_map(|slashes| text[colon..].strip_prefix(slashes))?;
        let start = text.len() - rest.len();
        let rest = &rest[..rest.floor_char_boundary(LONGEST_BYTES)];
        let is_end = |&(at, c): &(usize, char)| c == '\n' || c == '"' && !rest[..at].ends_with('\\');
        let url = &rest[..rest.char_indices().find(is_end).map_or(rest.len(), |(at, _)| at)];
        let authority = url.split(['/', ' ']).next().unwrap_or_default();
        // What follows a colon and is no port is a password, in which a slash or a space was not escaped.
        let after_colon = authority.split_once(':').filter(|_| !authority.starts_with('['));
        let has_password =
            after_colon.is_some_and(|(_, port)| port.trim_end_matches(['\\', ':', ',', ')']).parse::<u16>().is_err());
        let length = authority.rfind('@').or_else(|| url.find('@').filter(|_| has_password))?;
        Some(start..start + length)
    })
}

/// `1 action`, `2 actions`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// `word` as a POSIX shell reads it back, quoted only where it has to be.
pub fn shell_word(word: &str) -> Cow<'_, str> {
    if !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"%+,-./:=@_".contains(&byte)) {
        word.into()
    } else {
        format!("'{}'", word.replace('\'', "'\\''")).into()
    }
}

/// Reads a number of bytes such as `512`, `200M` or `1.5GiB`. Units are powers of 1024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.to_ascii_uppercase();
    let power = ["", "K", "M", "G", "T"].iter().position(|known| *known == unit.trim_end_matches(['B', 'I']));
    match (number.trim().parse::<f64>(), power) {
        (Ok(number), Some(power)) if number >= 0.0 => Ok((number * 1024f64.powi(power as i32)) as u64),
        _ => Err(format!("{} is not a size such as 500M or 10G", quoted(text))),
    }
}

/// `1.5 GiB`.
pub fn size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10).min(4);
    match power {
        0 => format!("{bytes} B"),
        _ => format!("{:.1} {}iB", bytes as f64 / 1024f64.powi(power as i32), ["K", "M", "G", "T"][power as usize - 1]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn suggestions_are_near() {
        assert_eq!(nearest("seperator", ["separator", "$1"]), Some("separator"));
        assert_eq!(nearest("x", ["y"]), None);
        assert_eq!(nearest("library", ["binary", "test"]), None);
    }

    #[test]
    fn credentials_are_hidden_wherever_a_url_stands() {
        for (text, expected) in [
            ("at https://me:p@ss@a.example/x@1, ssh://token@b", "at https://***@a.example/x@1, ssh://***@b"),
            (r#"["http:\/\/me:a\"b@a", "b@c"]"#, r#"["http:\/\/***@a", "b@c"]"#),
            ("https://me:a/b c@a.example/x", "https://***@a.example/x"),
        ] {
            assert_eq!(hide_credentials(text), expected);
        }
        for harmless in ["https://a.example:8/x@1", "http://[::1]/x@1", "http://a or me@b", "git@a.example:x"] {
            assert_eq!(hide_credentials(harmless), harmless);
        }
        assert_eq!([0..8, 8..13].map(|part| hide_credentials_in("a://me:pw@b/c", part)), ["a://***", "***@b/c"]);
    }

    #[test]
    fn sizes() {
        assert_eq!(parse_size("1.5GiB"), Ok(3 << 29));
        assert_eq!(parse_size("200m"), Ok(200 << 20));
        assert!(parse_size("big").is_err() && parse_size("-1").is_err());
        assert_eq!(size(3 << 29), "1.5 GiB");
    }
}
