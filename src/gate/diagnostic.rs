//! Errors and warnings, each with a code and, where there is one, a place.

use std::fmt;

use serde::Serialize;

use super::report::printable;
use super::source::Pos;
use crate::base::text::nearest;

/// More mistakes than this in one file are counted as one.
const MAX_DIAGNOSTICS: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Severity {
    Error,
    Warning,
}

#[derive(Clone, Debug, Serialize)]
pub struct Diagnostic {
    severity: Severity,
    pub(super) code: &'static str,
    pub(super) message: String,
    file: Option<String>,
    line: Option<u32>,
    column: Option<u32>,
}

impl Diagnostic {
    pub fn error(code: &'static str, message: impl Into<String>) -> Diagnostic {
        Diagnostic { severity: Severity::Error, code, message: message.into(), file: None, line: None, column: None }
    }

    /// A rule read a fact that is unknown.
    pub(super) fn missing(fact: &str) -> Diagnostic {
        let hint = match fact {
            "files" | "commits" | "affected" => "give it with --facts, or name the base with --since",
            _ => "give it with --facts",
        };
        Diagnostic::error("missing-fact", format!("the fact `{fact}` is unknown; {hint}"))
    }

    pub(super) fn warning(self) -> Diagnostic {
        Diagnostic { severity: Severity::Warning, ..self }
    }

    pub(super) fn in_file(self, name: &str) -> Diagnostic {
        Diagnostic { file: Some(name.to_owned()), ..self }
    }

    pub(super) fn at(self, at: Pos) -> Diagnostic {
        Diagnostic { line: Some(at.line), column: Some(at.column), ..self }
    }

    /// Gives the diagnostic a place, unless it is about a file already.
    pub(super) fn or_at(self, file: &str, at: impl FnOnce() -> Pos) -> Diagnostic {
        if self.file.is_some() { self } else { self.in_file(file).at(at()) }
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut place = self.file.clone().unwrap_or_else(|| "tenon".into());
        if let (Some(line), Some(column)) = (self.line, self.column) {
            place += &format!(":{line}:{column}");
        }
        let severity = if self.severity == Severity::Error { "error" } else { "warning" };
        f.write_str(&printable(&format!("{place}: {severity}[{}]: {}", self.code, self.message)))
    }
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Diagnostics(pub(super) Vec<Diagnostic>);

impl Diagnostics {
    pub(super) fn push(&mut self, diagnostic: Diagnostic) {
        self.push_with(|| diagnostic);
    }

    /// Adds a diagnostic that is costly to make, unless the list is full.
    pub(super) fn push_with(&mut self, make: impl FnOnce() -> Diagnostic) {
        if self.0.len() <= MAX_DIAGNOSTICS {
            let mut diagnostic = make();
            if self.0.len() == MAX_DIAGNOSTICS {
                diagnostic.message += "; further mistakes are not listed";
            }
            self.0.push(diagnostic);
        }
    }

    pub(super) fn sort_by_place(&mut self) {
        self.0.sort_by_key(|diagnostic| (diagnostic.line, diagnostic.column));
    }

    pub(super) fn has_errors(&self) -> bool {
        self.0.iter().any(|diagnostic| diagnostic.severity == Severity::Error)
    }
}

impl From<Diagnostic> for Diagnostics {
    fn from(diagnostic: Diagnostic) -> Diagnostics {
        Diagnostics(vec![diagnostic])
    }
}

/// `; did you mean ..?` if one of `known` is close to `name`, or nothing.
pub fn suggestion<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    nearest(name, known).map(|other| format!("; did you mean `{other}`?")).unwrap_or_default()
}
