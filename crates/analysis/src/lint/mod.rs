//! Finding mistakes in description files without evaluating them, so in every branch, taken or not.
//!
//! A finding is something that is wrong whatever the configuration: what may be right for some value of a variable is
//! left to analysis.

pub mod definition;
mod expression;
mod portable;
mod types;

pub use definition::EXPRESSION_KEYS;
pub use portable::extensions_in;

use crate::{Analyser, Label};
use tenon_base::lock;
use tenon_repo::Role;
use tenon_syntax::{Diagnostic, Member};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Code {
    Syntax,
    DuplicateKey,
    PlainMap,
    InvalidDefinition,
    UnknownName,
    UnknownTarget,
    UnknownProvider,
    UnknownRule,
    UnknownField,
    UnknownFunction,
    UnavailableFunction,
    UnknownKey,
    MissingKey,
    UnboundVariable,
    UndeclaredField,
    UnknownImport,
    UnusedImport,
    WrongType,
    UnknownProperty,
    NotPortable,
}

impl Code {
    pub fn name(self) -> &'static str {
        match self {
            Code::Syntax => "syntax",
            Code::DuplicateKey => "duplicate-key",
            Code::PlainMap => "plain-map",
            Code::InvalidDefinition => "invalid-definition",
            Code::UnknownName => "unknown-name",
            Code::UnknownTarget => "unknown-target",
            Code::UnknownProvider => "unknown-provider",
            Code::UnknownRule => "unknown-rule",
            Code::UnknownField => "unknown-field",
            Code::UnknownFunction => "unknown-function",
            Code::UnavailableFunction => "unavailable-function",
            Code::UnknownKey => "unknown-key",
            Code::MissingKey => "missing-key",
            Code::UnboundVariable => "unbound-variable",
            Code::UndeclaredField => "undeclared-field",
            Code::UnknownImport => "unknown-import",
            Code::UnusedImport => "unused-import",
            Code::WrongType => "wrong-type",
            Code::UnknownProperty => "unknown-property",
            Code::NotPortable => "not-portable",
        }
    }
}

/// An error is a mistake that stops a build which reaches it; a warning is one that a build passes over.
#[derive(Clone, Debug)]
pub struct Finding {
    pub code: Code,
    pub diagnostic: Diagnostic,
    /// Whether it alters the result without an error, and analysis has no warning of its own for it.
    silent: bool,
}

impl Finding {
    pub fn new(code: Code, diagnostic: Diagnostic) -> Finding {
        Finding { code, diagnostic, silent: false }
    }

    /// For a file that cannot be read as a map of definitions.
    pub fn unreadable(error: Diagnostic) -> Finding {
        Finding::new(Code::Syntax, error.help("mend this first; the rest of the file is not checked yet".to_owned()))
    }

    fn silent(code: Code, diagnostic: Diagnostic) -> Finding {
        Finding { code, diagnostic, silent: true }
    }
}

impl Analyser {
    /// Warns of the mistakes that alter what `definition` gives without an error, if it is in the main repository.
    ///
    /// This reads nothing but the definition itself, and for a target without expressions it allocates nothing.
    pub(super) fn warn_of_silent_mistakes(&self, role: Role, label: Label, definition: &'static Member) {
        if label.repository != self.repositories.main() || role == Role::Targets && definition::is_plain(definition) {
            return;
        }
        let findings = definition::check(self, role, label, definition, definition::Reach::OwnText).findings;
        lock(&self.warnings).extend(findings.into_iter().filter(|found| found.silent).map(|found| found.diagnostic));
    }
}
