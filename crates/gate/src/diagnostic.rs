//! The list of a gate's errors and warnings, and its form in JSON.

use serde::{Serialize, Serializer};

use super::Diagnostic;
use super::document::Slips;
use tenon_base::text::{hide_credentials, nearest};
use tenon_syntax::Severity;

/// More mistakes than this in one file are counted as one.
const MAX_DIAGNOSTICS: usize = 200;

/// The error for a rule that reads a fact which is unknown.
pub fn missing_fact(fact: &str) -> Diagnostic {
    let hint = match fact {
        "files" | "commits" | "affected" => "give it with --facts, or name the base with --since",
        _ => "give it with --facts",
    };
    Diagnostic::coded("missing-fact", format!("the fact `{fact}` is unknown; {hint}"))
}

#[derive(Clone, Debug, Default)]
pub struct Diagnostics(pub(super) Vec<Diagnostic>);

impl Diagnostics {
    pub(super) fn push(&mut self, diagnostic: Diagnostic) {
        self.push_with(|| diagnostic);
    }

    /// Adds a diagnostic that is costly to make, unless the list is full.
    pub(super) fn push_with(&mut self, make: impl FnOnce() -> Diagnostic) {
        if self.0.len() < MAX_DIAGNOSTICS {
            self.0.push(make());
        } else if self.0.len() == MAX_DIAGNOSTICS {
            self.0.push(make().adding("; further mistakes are not listed"));
        }
    }

    /// Warnings fill only half of the list, so that they cannot crowd out the errors.
    pub(super) fn push_warning_with(&mut self, make: impl FnOnce() -> Diagnostic) {
        if self.0.len() < MAX_DIAGNOSTICS / 2 {
            self.0.push(make().into_warning());
        }
    }

    pub(super) fn push_slip_with(&mut self, slips: Slips, make: impl FnOnce() -> Diagnostic) {
        match slips {
            Slips::AreErrors => self.push_with(make),
            Slips::AreWarnings => self.push_warning_with(make),
        }
    }

    pub(super) fn sort_by_place(&mut self) {
        self.0.sort_by_key(|diagnostic| diagnostic.place.map(|place| (&place.source.name, place.start)));
    }

    /// Keeps one of those that say the same about one place, as for a file that is imported twice.
    pub(super) fn drop_duplicates(&mut self) {
        let mut seen = std::collections::HashSet::new();
        self.0.retain(|diagnostic| seen.insert(diagnostic.to_string()));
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

impl Serialize for Diagnostics {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Entry<'a> {
            severity: &'a str,
            code: Option<&'a str>,
            message: String,
            file: Option<&'a str>,
            line: Option<usize>,
            column: Option<usize>,
        }
        serializer.collect_seq(self.0.iter().map(|diagnostic| {
            let (line, column) = diagnostic.place.map(|place| place.position()).unzip();
            Entry {
                severity: diagnostic.severity.as_str(),
                code: diagnostic.code,
                message: hide_credentials(&diagnostic.message),
                file: diagnostic.file(),
                line,
                column,
            }
        }))
    }
}

/// `; did you mean ..?` if one of `known` is close to `name`, or nothing.
pub fn suggestion<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    nearest(name, known).map(|other| format!("; did you mean `{other}`?")).unwrap_or_default()
}
