//! What a gate answers, and its rendering as text or JSON in which users' text stays text.
//!
//! CI systems obey commands that they find in a step's output: Azure Pipelines `##vso[..]` and `##[..]` anywhere in
//! a line, GitHub Actions also `::name::` at the start of one. No line of ours starts with users' text, none is
//! broken by it, and the markers are defused wherever they stand.

use std::fmt::Write;

use serde::Serialize;

use super::Diagnostics;
use tenon_base::text::shorten;

/// Whether a report also says what decided, which values it saw, and what is still needed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Explain {
    No,
    Yes,
}

impl Explain {
    pub(super) fn is_on(self) -> bool {
        self == Explain::Yes
    }
}

/// The commands for a CI system that follow the text of a report.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LoggingCommands {
    None,
    /// Those that tag the build and set `SHOULD_RUN` in Azure Pipelines.
    Azure,
}

#[derive(Debug, Default)]
pub struct Report {
    pub(super) exit: u8,
    pub(super) lines: Vec<String>,
    /// Commands for the CI system, printed as they are after the text.
    pub(super) commands: Vec<String>,
    /// The members of the JSON object, each already serialised.
    pub(super) members: Vec<(&'static str, String)>,
    pub(super) explanation: Option<Vec<String>>,
    pub(super) diagnostics: Diagnostics,
}

impl Report {
    pub(super) fn new(passes: bool, lines: Vec<String>) -> Report {
        Report { exit: u8::from(!passes), lines, ..Report::default() }
    }

    /// The answer of a `check`, and of any command whose input is invalid.
    pub fn of_diagnostics(diagnostics: Diagnostics) -> Report {
        let valid = !diagnostics.has_errors();
        let report = Report::default().member("valid", &valid).member("diagnostics", &diagnostics);
        Report { exit: if valid { 0 } else { 2 }, diagnostics, ..report }
    }

    pub(super) fn member(mut self, name: &'static str, value: &impl Serialize) -> Report {
        self.members.push((name, to_json(value)));
        self
    }

    /// 0 if the change passes or the input is valid, 1 if it does not pass, 2 if the input is invalid.
    pub fn exit_code(&self) -> u8 {
        self.exit
    }

    pub fn stderr(&self) -> String {
        self.diagnostics.0.iter().map(|diagnostic| printable(&diagnostic.to_string()) + "\n").collect()
    }

    pub fn text(&self) -> String {
        let lines = self.lines.iter().map(|line| printable(line) + "\n");
        let explanation = self.explanation.iter().flatten().map(|line| format!("| {}\n", printable(line)));
        lines.chain(explanation).chain(self.commands.iter().map(|command| format!("{command}\n"))).collect()
    }

    pub fn json(&self) -> String {
        let mut members: Vec<String> = self.members.iter().map(|(name, value)| format!("\"{name}\":{value}")).collect();
        members.extend(self.explanation.iter().map(|lines| format!("\"explanation\":{}", to_json(lines))));
        printable(&format!("{{{}}}", members.join(","))) + "\n"
    }
}

pub fn to_json(value: &(impl Serialize + ?Sized)) -> String {
    serde_json::to_string(value).expect("our values have text keys and no floats")
}

/// One line that no terminal or CI system acts on. The escapes are JSON's, so JSON keeps its meaning.
pub fn printable(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    for (offset, c) in text.char_indices() {
        let opens_command = || {
            let rest = &text.as_bytes()[offset + 1..];
            text[..offset].ends_with('#')
                && (rest.starts_with(b"[") || rest.get(..4).is_some_and(|word| word.eq_ignore_ascii_case(b"vso[")))
        };
        match c {
            '\n' => line.push_str("\\n"),
            '\r' => line.push_str("\\r"),
            '\t' => line.push_str("\\t"),
            _ if c.is_control() || matches!(c, '\u{2028}' | '\u{2029}') || (c == '#' && opens_command()) => {
                let _ = write!(line, "\\u{:04x}", u32::from(c));
            }
            _ => line.push(c),
        }
    }
    line
}

/// At most 200 bytes of `text`, for a message or an explanation.
pub fn brief(text: &str) -> String {
    shorten(text, 200).into_owned()
}

/// Users' text in double quotes, shortened.
pub fn quoted(text: &str) -> String {
    to_json(&brief(text))
}

/// The first few of `items`, and how many more there are.
pub fn some_of(items: impl IntoIterator<Item = String>) -> String {
    let mut items = items.into_iter();
    let shown = items.by_ref().take(10).collect::<Vec<_>>().join(", ");
    match items.count() {
        0 if shown.is_empty() => "none".into(),
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::sample::select;

    use super::*;
    use tenon_testing::property;

    #[test]
    fn printable_json_means_the_same_and_holds_no_command() {
        let pieces = ["#", "##", "vso[", "VSO[", "[", "\n", "\r", "\u{1b}", "\u{85}", "\u{2028}", "\\", "\"", "é"];
        property::check(2000, vec(select(pieces.to_vec()), 0..8), |chosen| {
            let text = chosen.concat();
            let line = printable(&to_json(&text));
            assert_eq!(serde_json::from_str::<String>(&line).unwrap(), text);
            let line = line.to_lowercase();
            assert!(!line.contains("##vso[") && !line.contains("##[") && !line.contains(char::is_control), "{line}");
        });
    }
}
