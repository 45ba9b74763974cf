//! Reading the files that a gate is given.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::{Diagnostic, Source};
use tenon_base::leak;
use tenon_syntax::Place;

/// What an input holds, which sets its size limit and the codes of its errors.
#[derive(Clone, Copy)]
enum Content {
    Rules,
    Facts,
}

/// `text` without a byte-order mark, and with lines that end in LF.
pub fn text(name: &str, text: &str) -> &'static Source {
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    leak(Source { name: name.to_owned(), text: text.replace("\r\n", "\n").replace('\r', "\n") })
}

/// Reads a file of rules; `-` is standard input.
pub fn rules(path: &Path) -> Result<&'static Source, Diagnostic> {
    read(path, Content::Rules)
}

/// Reads a file of facts; `-` is standard input.
pub fn facts(path: &Path) -> Result<&'static Source, Diagnostic> {
    read(path, Content::Facts)
}

fn read(path: &Path, content: Content) -> Result<&'static Source, Diagnostic> {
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
    let error = |code, message: String| Diagnostic::coded(code, message).in_file(&name);
    if read.map_err(|cause| error(unreadable, format!("cannot read the file: {cause}")))? as u64 > limit {
        return Err(error(malformed, format!("the file is larger than the limit of {mebibytes} MiB")));
    }
    decode(&name, &bytes)
        .map_err(|place| Diagnostic::coded(malformed, "this is not UTF-8 text; save the file as UTF-8").at(place))
}

/// The error is the place of the first byte that is no text.
fn decode(name: &str, bytes: &[u8]) -> Result<&'static Source, Place> {
    // The call heeds a byte-order mark, also that of the UTF-16 which Windows PowerShell's `>` writes.
    let (decoded, _, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    let source = text(name, &decoded);
    if is_malformed {
        return Err(source.place_at_offset(source.text.find(char::REPLACEMENT_CHARACTER).unwrap_or(0)));
    }
    Ok(source)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_line_ends_are_removed() {
        assert_eq!(text("f", "\u{feff}a\r\nb\rc\n").text, "a\nb\nc\n");
        assert_eq!(decode("f", &[0xff, 0xfe, b'a', 0, 0xe9, 0]).unwrap().text, "aé");
        assert_eq!(decode("f", b"a\n\xc3\xa9\xe9").err().unwrap().to_string(), "f:2:2");
    }
}
