//! Text globs and path globs. Matching takes at most the pattern's length times the text's.

const MAX_PATTERN_BYTES: usize = 4096;
const MAX_ALTERNATIVES: usize = 1024;

/// Whether the whole of `text` matches: `*` is any run, `?` one character, the rest literal.
pub fn text_matches(pattern: &str, text: &str) -> bool {
    wildcard(pattern.chars(), text.chars(), |&p| p == '*', |&p, &c| p == '?' || p == c)
}

/// Matches items against a pattern in which a star stands for any run of items and all else for exactly one.
/// Only the last star ever needs to take more, so there is no backtracking beyond it.
fn wildcard<P: Iterator + Clone, T: Iterator + Clone>(
    mut pattern: P,
    mut items: T,
    is_star: impl Fn(&P::Item) -> bool,
    accepts: impl Fn(&P::Item, &T::Item) -> bool,
) -> bool {
    let mut last_star = None;
    loop {
        let part = pattern.next();
        if part.as_ref().is_some_and(&is_star) {
            last_star = Some((pattern.clone(), items.clone()));
            continue;
        }
        match (part, items.next()) {
            (None, None) => return true,
            (Some(part), Some(item)) if accepts(&part, &item) => {}
            (Some(_), None) => return false,
            _ => {
                let Some((after_star, rest)) = &mut last_star else { return false };
                rest.next();
                (pattern, items) = (after_star.clone(), rest.clone());
            }
        }
    }
}

/// `*` and `?` within a directory, `**` for any number of directories, `[..]`, `{a,b}` and `\` to quote.
#[derive(Debug)]
pub struct PathGlob {
    alternatives: Vec<Vec<Segment>>,
}

#[derive(Debug)]
enum Segment {
    AnyDepth,
    Name(Vec<Token>),
}

#[derive(Debug)]
enum Token {
    Star,
    Literal(char),
    Class { negated: bool, ranges: Vec<(char, char)> },
}

impl PathGlob {
    /// Fails, with the reason, only for a pattern beyond the limits. An unclosed `[` or `{` is literal.
    pub fn new(pattern: &str) -> Result<PathGlob, String> {
        if pattern.len() > MAX_PATTERN_BYTES {
            return Err(format!("a path glob is longer than the limit of {MAX_PATTERN_BYTES} bytes"));
        }
        let mut pending = vec![pattern.to_owned()];
        let mut alternatives = Vec::new();
        while let Some(pattern) = pending.pop() {
            match first_braces(&pattern) {
                Some(marks) => {
                    let (before, after) = (&pattern[..marks[0]], &pattern[marks[marks.len() - 1] + 1..]);
                    pending.extend(marks.windows(2).map(|m| [before, &pattern[m[0] + 1..m[1]], after].concat()));
                }
                None => alternatives.push(pattern.split('/').map(segment).collect()),
            }
            if pending.len() + alternatives.len() > MAX_ALTERNATIVES {
                return Err(format!("a path glob has more than the limit of {MAX_ALTERNATIVES} alternatives"));
            }
        }
        Ok(PathGlob { alternatives })
    }

    pub fn matches(&self, path: &str) -> bool {
        let name_matches = |segment: &&Segment, name: &&str| match segment {
            Segment::AnyDepth => true,
            Segment::Name(tokens) => {
                wildcard(tokens.iter(), name.chars(), |t| matches!(t, Token::Star), |t, &c| t.accepts(c))
            }
        };
        self.alternatives.iter().any(|segments| {
            wildcard(segments.iter(), path.split('/'), |segment| matches!(segment, Segment::AnyDepth), name_matches)
        })
    }
}

impl Token {
    fn accepts(&self, c: char) -> bool {
        match self {
            Token::Star => true,
            Token::Literal(literal) => *literal == c,
            Token::Class { negated, ranges } => ranges.iter().any(|&(low, high)| (low..=high).contains(&c)) != *negated,
        }
    }
}

/// The offsets of the `{`, the commas and the `}` of an outermost closed pair of braces.
fn first_braces(pattern: &str) -> Option<Vec<usize>> {
    let mut open: Vec<Vec<usize>> = Vec::new();
    let mut closed = None;
    let mut bytes = pattern.bytes().enumerate();
    while let Some((offset, byte)) = bytes.next() {
        match (byte, open.last_mut()) {
            (b'\\', _) => drop(bytes.next()),
            (b'{', _) => open.push(vec![offset]),
            (b',', Some(marks)) => marks.push(offset),
            (b'}', Some(marks)) => {
                marks.push(offset);
                closed = open.pop();
                if open.is_empty() {
                    break;
                }
            }
            _ => {}
        }
    }
    closed
}

fn segment(text: &str) -> Segment {
    if text == "**" {
        return Segment::AnyDepth;
    }
    let mut tokens = Vec::new();
    let mut chars = text.chars();
    let mut may_close = text.contains(']');
    while let Some(c) = chars.next() {
        tokens.push(match c {
            '*' => Token::Star,
            '?' => Token::Class { negated: true, ranges: Vec::new() },
            '\\' => Token::Literal(chars.next().unwrap_or('\\')),
            '[' if may_close => class(&mut chars).unwrap_or_else(|| {
                may_close = false;
                Token::Literal('[')
            }),
            _ => Token::Literal(c),
        });
    }
    Segment::Name(tokens)
}

/// Reads what follows a `[`. Consumes nothing if the class is not closed.
fn class(after_bracket: &mut std::str::Chars<'_>) -> Option<Token> {
    let rest = after_bracket.as_str();
    let negated = rest.starts_with(['!', '^']);
    let mut chars = rest[usize::from(negated)..].chars();
    let mut ranges = Vec::new();
    loop {
        let low = match chars.next()? {
            ']' if !ranges.is_empty() => break,
            '\\' => chars.next()?,
            c => c,
        };
        let is_range = chars.as_str().starts_with('-') && !chars.as_str().starts_with("-]");
        ranges.push((low, if is_range { chars.nth(1)? } else { low }));
    }
    *after_bracket = chars;
    Some(Token::Class { negated, ranges })
}

#[cfg(test)]
mod tests {
    use super::*;
    use tenon_testing::property;

    #[test]
    fn path_globs() {
        for (pattern, path, expected) in [
            ("src/*.rs", "src/a.rs", true),
            ("src/*.rs", "src/net/a.rs", false),
            ("src/**/*.rs", "src/a.rs", true),
            ("**/LICENSE*", "a/b/LICENSE.md", true),
            ("**", ".github/x", true),
            ("a?b", "a/b", false),
            ("*.{md,t{x,s}t}", "a.tst", true),
            ("{docs/**,*.md}", "docs/a/b.png", true),
            ("v[0-9][!a-c]", "v1d", true),
            ("v[0-9][!a-c]", "v1b", false),
            ("[]a-]", "-", true),
            ("a[b", "a[b", true),
            ("a{b{c,d}", "a{bd", true),
            (r"\[id\].tsx", "[id].tsx", true),
        ] {
            assert_eq!(PathGlob::new(pattern).unwrap().matches(path), expected, "{pattern} on {path}");
        }
        assert!(PathGlob::new(&"{a,b}".repeat(40)).unwrap_err().contains("1024 alternatives"));
    }

    #[test]
    fn text_globs_agree_with_their_definition() {
        fn naive(pattern: &[char], text: &[char]) -> bool {
            match pattern {
                [] => text.is_empty(),
                ['*', rest @ ..] => (0..=text.len()).any(|n| naive(rest, &text[n..])),
                [p, rest @ ..] => text.first().is_some_and(|c| *p == '?' || p == c) && naive(rest, &text[1..]),
            }
        }
        property::check(5000, ("[aé*?]{0,5}", "[aé\n]{0,6}"), |(pattern, text)| {
            let (pattern, text): (Vec<char>, Vec<char>) = (pattern.chars().collect(), text.chars().collect());
            let got = text_matches(&String::from_iter(&pattern), &String::from_iter(&text));
            assert_eq!(got, naive(&pattern, &text), "{pattern:?} on {text:?}");
        });
    }
}
