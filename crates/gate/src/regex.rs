//! Regular expressions in the dialects of the original tools, compiled on first use and bounded in time.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use fancy_regex::{Regex, RegexBuilder};

use super::Diagnostic;
use super::report::brief;

const MAX_BACKTRACKING: usize = 1_000_000;
const MAX_PATTERN_BYTES: usize = 64 << 10;
/// Of all the matches in one text together.
const MAX_GROUPS: usize = 1_000_000;
const MAX_CACHED: usize = 512;
/// For all compiling and searching in one run.
const MAX_TIME: Duration = Duration::from_secs(5);
/// A look-ahead can scan the text at every step without counting as backtracking, and a search cannot be
/// interrupted. So a text longer than this is searched on a thread that we can stop waiting for.
const LONG_TEXT_BYTES: usize = 1024;

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    /// Travis: `^` and `$` match at each line, and `(?m)` lets `.` match a newline.
    Ruby,
    /// Gerrit: `^` and `$` match at each line, which may end in CRLF.
    Java,
    /// Reviewpad: `^` and `$` match at the ends of the text.
    Go,
}

pub struct Regexes {
    dialect: Dialect,
    compiled: HashMap<String, Arc<Regex>>,
    spent: Duration,
}

impl Regexes {
    pub fn new(dialect: Dialect) -> Regexes {
        Regexes { dialect, compiled: HashMap::new(), spent: Duration::ZERO }
    }

    pub fn compile(&mut self, pattern: &str) -> Result<Arc<Regex>, Diagnostic> {
        if self.spent >= MAX_TIME {
            return Err(out_of_time(pattern));
        }
        if let Some(regex) = self.compiled.get(pattern) {
            return Ok(regex.clone());
        }
        if pattern.len() > MAX_PATTERN_BYTES {
            return Err(error(pattern, format!("is longer than the limit of {MAX_PATTERN_BYTES} bytes")));
        }
        let start = Instant::now();
        let built = RegexBuilder::new(&translate(pattern, self.dialect))
            .multi_line(self.dialect != Dialect::Go)
            .crlf(self.dialect == Dialect::Java)
            .oniguruma_mode(self.dialect == Dialect::Ruby)
            .backtrack_limit(MAX_BACKTRACKING)
            .build();
        self.spent += start.elapsed();
        let regex = Arc::new(built.map_err(|cause| match cause {
            // The offset is one in the translated pattern, so it would mislead.
            fancy_regex::Error::ParseError(_, cause) => error(pattern, format!("is not valid: {cause}")),
            cause => error(pattern, format!("is not valid: {cause}")),
        })?);
        if self.compiled.len() == MAX_CACHED {
            self.compiled.clear();
        }
        self.compiled.insert(pattern.to_owned(), regex.clone());
        Ok(regex)
    }

    /// Whether `pattern` matches somewhere in one of `texts`.
    pub fn search_any<'a>(
        &mut self,
        pattern: &str,
        texts: impl IntoIterator<Item = &'a String>,
    ) -> Result<bool, Diagnostic> {
        self.compile(pattern)?;
        for text in texts {
            if self.search(pattern, text)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether `pattern` matches somewhere in `text`.
    pub fn search(&mut self, pattern: &str, text: &str) -> Result<bool, Diagnostic> {
        self.run(pattern, text, |regex, text| regex.is_match(text).ok())
    }

    /// The matches of `pattern` in `text`. Each has the range of the whole match, and then those of its groups.
    /// A group that took no part is empty.
    pub fn captures(&mut self, pattern: &str, text: &str) -> Result<Vec<Vec<Range<usize>>>, Diagnostic> {
        let matches = self.run(pattern, text, |regex, text| {
            let ranges = |found: fancy_regex::Result<fancy_regex::Captures<str>>| {
                Some(found.ok()?.iter().map(|group| group.map_or(0..0, |group| group.range())).collect())
            };
            regex
                .captures_iter(text)
                .take(MAX_GROUPS / regex.captures_len() + 1)
                .map(ranges)
                .collect::<Option<Vec<Vec<_>>>>()
        })?;
        if matches.iter().map(Vec::len).sum::<usize>() > MAX_GROUPS {
            return Err(error(pattern, format!("ran into the limit of {MAX_GROUPS} captured groups")));
        }
        Ok(matches)
    }

    /// Applies `work` within the time that is left. Its `None` means that it ran out of backtracking steps.
    fn run<T: Send + 'static>(
        &mut self,
        pattern: &str,
        text: &str,
        work: fn(&Regex, &str) -> Option<T>,
    ) -> Result<T, Diagnostic> {
        let regex = self.compile(pattern)?;
        let start = Instant::now();
        let found = if text.len() <= LONG_TEXT_BYTES {
            work(&regex, text)
        } else {
            let (sender, receiver) = mpsc::channel();
            let text = text.to_owned();
            thread::Builder::new()
                .spawn(move || drop(sender.send(work(&regex, &text))))
                .map_err(|cause| error(pattern, format!("cannot be run: {cause}")))?;
            receiver.recv_timeout(MAX_TIME.saturating_sub(self.spent)).map_err(|_| out_of_time(pattern))?
        };
        self.spent += start.elapsed();
        found.ok_or_else(|| error(pattern, format!("ran into the limit of {MAX_BACKTRACKING} backtracking steps")))
    }
}

fn error(pattern: &str, problem: String) -> Diagnostic {
    Diagnostic::coded("regex", format!("the regular expression `{}` {problem}", brief(pattern)))
}

fn out_of_time(pattern: &str) -> Diagnostic {
    error(pattern, format!("ran into the limit of {} seconds for all searches", MAX_TIME.as_secs()))
}

/// Rewrites what the three dialects spell differently from `fancy_regex`.
fn translate(pattern: &str, dialect: Dialect) -> String {
    let mut out = String::with_capacity(pattern.len());
    let mut class_depth = 0usize;
    let mut rest = pattern;
    while let Some(c) = rest.chars().next() {
        rest = &rest[c.len_utf8()..];
        match c {
            '\\' => rest = translate_escape(rest, dialect, &mut out),
            // Go has no classes within classes.
            '[' if class_depth > 0 && dialect == Dialect::Go && !rest.starts_with(':') => out.push_str(r"\["),
            '[' => {
                class_depth += 1;
                let literal = ["^]", "]", "^"].into_iter().find(|start| rest.starts_with(start)).unwrap_or("");
                out.extend(["[", literal]);
                rest = &rest[literal.len()..];
            }
            ']' => {
                class_depth = class_depth.saturating_sub(1);
                out.push(c);
            }
            // A glob written as a regex, `^*-linux`, is common and valid: the anchor is optional.
            '^' | '$' if class_depth == 0 && rest.starts_with(['*', '?']) => rest = &rest[1..],
            '^' | '$' if class_depth == 0 && rest.starts_with('+') => {
                out.push(c);
                rest = &rest[1..];
            }
            '(' if class_depth == 0 && dialect == Dialect::Ruby && rest.starts_with('?') => {
                let end = rest[1..].find(|c| !matches!(c, 'i' | 'm' | 'x' | '-')).map_or(rest.len(), |n| n + 1);
                out.extend(["(", &rest[..end].replace('m', "s")]);
                rest = &rest[end..];
            }
            _ => out.push(c),
        }
    }
    out
}

/// Translates the escape at the start of `rest`, which follows a backslash, and returns what comes after it.
fn translate_escape<'a>(rest: &'a str, dialect: Dialect, out: &mut String) -> &'a str {
    let Some(c) = rest.chars().next() else {
        out.push('\\');
        return rest;
    };
    let rest = &rest[c.len_utf8()..];
    // These classes are ASCII in all three dialects, which is also far quicker to compile.
    out.push_str(match c {
        'd' => "[0-9]",
        'D' => "[^0-9]",
        'w' => "[0-9A-Za-z_]",
        'W' => "[^0-9A-Za-z_]",
        's' => r"[\t-\r\x20]",
        'S' => r"[^\t-\r\x20]",
        'h' if dialect == Dialect::Java => r"[\t\x20]",
        '<' => "<",
        '>' => ">",
        'Q' if dialect != Dialect::Ruby => {
            let (literal, rest) = rest.split_once(r"\E").unwrap_or((rest, ""));
            out.push_str(&fancy_regex::escape(literal));
            return rest;
        }
        // In Ruby an escaped letter that means nothing else is that letter.
        _ if dialect == Dialect::Ruby && "EFIJLOQTUVYijlmoqy".contains(c) => {
            out.push(c);
            return rest;
        }
        _ => {
            out.extend(['\\', c]);
            return rest;
        }
    });
    rest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dialects() {
        for (dialect, pattern, text, expected) in [
            (Dialect::Ruby, "^b$", "a\nb\nc", true),
            (Dialect::Go, "^b$", "a\nb\nc", false),
            (Dialect::Java, "^b$", "a\r\nb\r\nc", true),
            (Dialect::Ruby, "(?m)a.b", "a\nb", true),
            (Dialect::Ruby, r"^+\yes$*", "yes!", true),
            (Dialect::Ruby, "(?i:WIP)", "wip", true),
            (Dialect::Ruby, "^*-linux$", "v1-linux", true),
            (Dialect::Ruby, r"\Av\d+\z", "v٣", false),
            (Dialect::Ruby, r"^[\w-]+\/[\d.]+$", "a-b/1.2", true),
            (Dialect::Ruby, r"^[\w-.]+$", "a-b.c", true),
            (Dialect::Ruby, r"^[^\s\d]+$", "a b", false),
            (Dialect::Java, "^(?!docs/).*$", "docs/a", false),
            (Dialect::Java, r"(?<=a)\Q.*\E\<", "a.*<", true),
            (Dialect::Go, r"[[]x[]]", "[x]", true),
            (Dialect::Go, r"^[[:alpha:]]+\!$", "ab!", true),
        ] {
            assert_eq!(Regexes::new(dialect).search(pattern, text).unwrap(), expected, "{pattern} on {text:?}");
        }
    }

    #[test]
    fn mistakes_and_runaways_are_errors() {
        let mut regexes = Regexes::new(Dialect::Ruby);
        assert!(regexes.search("(a", "").unwrap_err().message.contains("`(a` is not valid"));
        assert!(!regexes.search("^(a+)+$", &format!("{}b", "a".repeat(5000))).unwrap());
        let runaway = regexes.search(r"^(a|aa?)+\1(?=c)", &format!("{}bc", "a".repeat(60)));
        assert!(runaway.unwrap_err().message.contains("backtracking"));
        regexes.spent = MAX_TIME;
        assert!(regexes.search("a", "a").unwrap_err().message.contains("5 seconds"));
    }
}
