//! The JSON parser. It is our own because every value needs its place, repeated keys need reporting, and the
//! mistakes that people make by hand (comments, trailing commas, other encodings) need naming.

use super::{Diagnostic, Json, Kind, Member, Place, Source, justlang};
use tenon_base::text::quoted;
use tenon_base::{Sym, leak};

/// Real files nest less than 100 deep. The limit bounds the stack of everything that walks a tree.
pub const MAX_DEPTH: usize = 1000;
const MAX_BYTES: usize = 256 << 20;
/// Rendering a place scans its file, so a generated file full of repeats would take quadratic time.
const MAX_WARNINGS: usize = 100;

pub struct Document {
    pub root: Json,
    /// One for each repeated key.
    pub warnings: Vec<Diagnostic>,
}

/// Parses `bytes`, which messages call `name`. A UTF-8 byte-order mark is skipped.
pub fn parse(name: impl Into<String>, bytes: Vec<u8>) -> Result<Document, Diagnostic> {
    parse_source(decode(name.into(), bytes)?)
}

/// A file in one of the two notations.
pub enum Parsed {
    Json(Document),
    Justlang(justlang::Module),
}

/// Parses `source` as JSON if it is that, and else as Justlang, of which JSON's syntax is a part.
pub fn parse_either(source: &'static Source) -> Result<Parsed, Diagnostic> {
    match parse_source(source) {
        Ok(document) => Ok(Parsed::Json(document)),
        Err(error) if source.text.len() > justlang::MAX_BYTES => Err(error.note(format!(
            "a file that is larger than the limit of {} MiB for Justlang must be JSON",
            justlang::MAX_BYTES >> 20
        ))),
        Err(_) => justlang::parse(source).map(Parsed::Justlang),
    }
}

fn parse_source(source: &'static Source) -> Result<Document, Diagnostic> {
    let mut parser =
        Parser { source, bytes: source.text.as_bytes(), at: 0, items: vec![], members: vec![], warnings: vec![] };
    parser.skip_space();
    if parser.peek().is_none() {
        return Err(parser.error("the file is empty, but must hold JSON").help("an empty object is {}".to_owned()));
    }
    let root = parser.value(0)?;
    parser.skip_space();
    if parser.peek().is_some() {
        return Err(parser.unexpected("the end of the file"));
    }
    Ok(Document { root, warnings: parser.warnings })
}

/// The text in `bytes`, which messages call `name`. A UTF-8 byte-order mark is skipped.
pub fn decode(name: String, mut bytes: Vec<u8>) -> Result<&'static Source, Diagnostic> {
    if bytes.len() > MAX_BYTES {
        return Err(Diagnostic::error(format!("{name} is larger than the limit of {} MiB", MAX_BYTES >> 20)));
    }
    if bytes.starts_with(b"\xef\xbb\xbf") {
        bytes.drain(..3);
    }
    let (message, text, at) = match bytes[..] {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, 1..=127, ..] | [1..=127, 0, ..] => {
            ("the file is encoded as UTF-16, but must be UTF-8", String::new(), 0)
        }
        _ => match String::from_utf8(bytes) {
            Ok(text) => return Ok(leak(Source { name, text })),
            Err(error) => {
                let text = String::from_utf8_lossy(error.as_bytes()).into_owned();
                ("this byte is not valid UTF-8", text, error.utf8_error().valid_up_to() as u32)
            }
        },
    };
    let place = Place { source: leak(Source { name, text }), start: at, end: at };
    Err(Diagnostic::error(message).at(place).help("save the file as UTF-8".to_owned()))
}

struct Parser {
    source: &'static Source,
    bytes: &'static [u8],
    at: usize,
    /// Entries of the lists and objects that are open, so that each is allocated once, at its final size.
    items: Vec<Json>,
    members: Vec<Member>,
    warnings: Vec<Diagnostic>,
}

impl Parser {
    fn peek(&self) -> Option<u8> {
        self.bytes.get(self.at).copied()
    }

    fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.at += usize::from(found);
        found
    }

    fn skip_space(&mut self) {
        while matches!(self.peek(), Some(b' ' | b'\n' | b'\r' | b'\t')) {
            self.at += 1;
        }
    }

    fn since(&self, start: usize) -> Place {
        Place { source: self.source, start: start as u32, end: self.at as u32 }
    }

    fn error(&self, message: impl Into<String>) -> Diagnostic {
        Diagnostic::error(message).at(self.since(self.at))
    }

    fn unexpected(&self, wanted: &str) -> Diagnostic {
        let rest = &self.source.text[self.at..];
        match rest.chars().next() {
            None => self.error(format!("expected {wanted}, but the file ends")),
            Some(_) if ["//", "/*", "#"].iter().any(|opener| rest.starts_with(opener)) => {
                self.error("JSON has no comments").help("put the remark under a \"doc\" key".to_owned())
            }
            Some('\'' | '“' | '”' | '‘') => self.error("a JSON string needs straight double quotes"),
            Some(found) => self.error(format!("expected {wanted}, but found {found:?}")),
        }
    }

    fn value(&mut self, depth: usize) -> Result<Json, Diagnostic> {
        let start = self.at;
        let kind = match self.peek() {
            Some(b'"') => Kind::String(self.string()?),
            Some(b'[' | b'{') if depth == MAX_DEPTH => {
                return Err(self.error(format!("JSON is nested deeper than the limit of {MAX_DEPTH}")));
            }
            Some(b'[') => self.list(depth)?,
            Some(b'{') => self.object(depth)?,
            Some(b'-' | b'0'..=b'9') => self.number()?,
            _ => self.word()?,
        };
        Ok(Json { place: self.since(start), kind })
    }

    fn word(&mut self) -> Result<Kind, Diagnostic> {
        for (word, kind) in [("null", Kind::Null), ("true", Kind::Bool(true)), ("false", Kind::Bool(false))] {
            if self.bytes[self.at..].starts_with(word.as_bytes()) {
                self.at += word.len();
                return Ok(kind);
            }
        }
        Err(self.unexpected("a value"))
    }

    /// Steps over an opening bracket, and tells whether an entry follows.
    fn open(&mut self, closer: u8) -> bool {
        self.at += 1;
        self.skip_space();
        !self.eat(closer)
    }

    /// Steps over what follows an entry, and tells whether another one comes.
    fn more(&mut self, closer: u8) -> Result<bool, Diagnostic> {
        self.skip_space();
        let comma = self.at;
        if self.eat(closer) {
            return Ok(false);
        }
        if !self.eat(b',') {
            return Err(self.unexpected(&format!("',' or '{}'", closer as char)));
        }
        self.skip_space();
        if self.peek() == Some(closer) {
            self.at = comma;
            return Err(self.error("JSON allows no trailing comma").help("remove this comma".to_owned()));
        }
        Ok(true)
    }

    fn list(&mut self, depth: usize) -> Result<Kind, Diagnostic> {
        let first = self.items.len();
        let mut more = self.open(b']');
        while more {
            let item = self.value(depth + 1)?;
            self.items.push(item);
            more = self.more(b']')?;
        }
        Ok(Kind::List(self.items.drain(first..).collect()))
    }

    fn object(&mut self, depth: usize) -> Result<Kind, Diagnostic> {
        let first = self.members.len();
        let mut more = self.open(b'}');
        while more {
            let start = self.at;
            if self.peek() != Some(b'"') {
                return Err(self.unexpected("a key in double quotes"));
            }
            let (key, key_place) = (self.string()?, self.since(start));
            self.skip_space();
            if !self.eat(b':') {
                return Err(self.unexpected("':'"));
            }
            self.skip_space();
            let within = |error: Diagnostic| error.note(format!("in the entry {}", quoted(&key)));
            let value = self.value(depth + 1).map_err(|error| if depth == 0 { within(error) } else { error })?;
            self.members.push(Member { key, key_place, value });
            more = self.more(b'}')?;
        }
        let members: Box<[Member]> = self.members.drain(first..).collect();
        self.report_repeats(&members);
        Ok(Kind::Object(members))
    }

    fn report_repeats(&mut self, members: &[Member]) {
        let distinct = |(at, member): (usize, &Member)| members[..at].iter().all(|other| other.key != member.key);
        if members.len() <= 16 && members.iter().enumerate().all(distinct) {
            return;
        }
        let mut seen = foldhash::HashMap::default();
        for member in members {
            if let Some(earlier) = seen.insert(member.key, member.key_place)
                && self.warnings.len() < MAX_WARNINGS
            {
                let warning =
                    Diagnostic::warning(format!("duplicate key {}: the last one counts", quoted(&member.key)));
                self.warnings.push(warning.at(member.key_place).note_at("the earlier one is ignored", earlier));
            }
        }
    }

    fn digits(&mut self) -> Result<(), Diagnostic> {
        let count = self.bytes[self.at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        self.at += count;
        if count == 0 { Err(self.unexpected("a digit")) } else { Ok(()) }
    }

    fn number(&mut self) -> Result<Kind, Diagnostic> {
        let start = self.at;
        self.eat(b'-');
        if !self.eat(b'0') {
            self.digits()?;
        }
        if self.eat(b'.') {
            self.digits()?;
        }
        if self.eat(b'e') || self.eat(b'E') {
            let _ = self.eat(b'+') || self.eat(b'-');
            self.digits()?;
        }
        let place = self.since(start);
        match place.text().parse::<f64>() {
            // As a whole number, `-0` has no sign to keep.
            Ok(_) if place.text() == "-0" => Ok(Kind::Number(0.0)),
            Ok(number) if number.is_finite() => Ok(Kind::Number(number)),
            _ => Err(Diagnostic::error("this number is too large").at(place)),
        }
    }

    fn string(&mut self) -> Result<Sym, Diagnostic> {
        let opening = self.at;
        let mut unescaped = String::new();
        self.at += 1;
        loop {
            let start = self.at;
            self.at += self.bytes[start..].iter().take_while(|byte| !matches!(byte, b'"' | b'\\' | ..0x20)).count();
            let run = &self.source.text[start..self.at];
            match self.peek() {
                Some(b'"') => {
                    self.at += 1;
                    return Ok(if unescaped.is_empty() { Sym::new(run) } else { Sym::new(&(unescaped + run)) });
                }
                Some(b'\\') => {
                    unescaped.push_str(run);
                    unescaped.push(self.escape()?);
                }
                None | Some(b'\n' | b'\r') => {
                    let error = Diagnostic::error("this string is not closed on its line").at(self.since(opening));
                    return Err(error.help("a line break inside a string is written \\n".to_owned()));
                }
                Some(control) => {
                    return Err(self.error(format!("this control character must be written \\u{control:04x}")));
                }
            }
        }
    }

    fn escape(&mut self) -> Result<char, Diagnostic> {
        let simple = self.bytes.get(self.at + 1).and_then(|byte| b"\"\\/bfnrt".iter().position(|known| known == byte));
        if let Some(index) = simple {
            self.at += 2;
            return Ok(b"\"\\/\x08\x0c\n\r\t"[index] as char);
        }
        let unit = |at: usize| {
            let digits = self.source.text.get(at..at + 6)?.strip_prefix("\\u")?;
            u16::from_str_radix(digits, 16).ok().filter(|_| !digits.starts_with('+'))
        };
        let Some(first) = unit(self.at) else {
            return Err(self.error("unknown escape").help("a backslash itself is written \\\\".to_owned()));
        };
        let Some(Ok(found)) = char::decode_utf16([first].into_iter().chain(unit(self.at + 6))).next() else {
            return Err(self.error("this escape is half of a surrogate pair"));
        };
        self.at += 6 * found.len_utf16();
        Ok(found)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tenon_testing::property;

    fn problem(text: &[u8]) -> String {
        let error = parse("F", text.to_vec()).err().unwrap();
        format!("{} {}", error.place.unwrap(), error.message)
    }

    #[test]
    fn mistakes_get_place_and_cause() {
        assert_eq!(problem(b"{\"a\": [1,\r\n 2,]}"), "F:2:3 JSON allows no trailing comma");
        assert_eq!(problem(b"\xef\xbb\xbf{ // x\n}"), "F:1:3 JSON has no comments");
        assert_eq!(problem(b" \n"), "F:2:1 the file is empty, but must hold JSON");
        assert_eq!(problem(b"\xff\xfe{\0}\0"), "F:1:1 the file is encoded as UTF-16, but must be UTF-8");
        assert_eq!(problem(b"[\"caf\xe9\"]"), "F:1:6 this byte is not valid UTF-8");
        assert_eq!(problem(b"[\"\\ud800\"]"), "F:1:3 this escape is half of a surrogate pair");
    }

    #[test]
    fn a_repeated_key_names_both_places() {
        let document = parse("F", b"{\"a\": 1,\n \"a\": 2}".to_vec()).unwrap();
        assert_eq!(document.root.get("a").unwrap().place.text(), "2");
        let text = document.warnings[0].to_string();
        assert!(text.contains("F:2:2") && text.contains("F:1:2"), "{text}");
    }

    #[test]
    fn mutated_texts_are_judged_as_serde_json_judges_them() {
        let sample = r#"{"a": [1, -2.5e3, true, null], "é\n\u00e9\ud83d\ude00": {"": "x\\"}, "b": 0.5}"#.as_bytes();
        property::check(10_000, property::mutated(sample), |text| {
            match (parse("F", text.clone()), serde_json::from_slice::<serde_json::Value>(&text)) {
                (Ok(ours), Ok(theirs)) => {
                    let strings =
                        |value: &serde_json::Value| value.as_object().map(|o| o.keys().cloned().collect::<Vec<_>>());
                    assert_eq!(strings(&ours.root.to_serde()), strings(&theirs));
                }
                (Err(ours), Err(_)) => assert!(ours.to_string().contains("F:")),
                _ => panic!("disagreement on {}", String::from_utf8_lossy(&text)),
            }
        });
    }
}
