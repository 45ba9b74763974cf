//! `gate cond`: Travis CI's conditions.

mod data;
mod eval;
mod parse;
mod tree;

#[cfg(test)]
mod tests;

pub use data::parse as parse_data;

use super::{Change, Diagnostic, Explain, Report, Source};
use crate::input;

/// A condition that has been parsed.
pub struct Condition {
    source: &'static Source,
    root: tree::Expr,
}

impl Condition {
    pub fn parse(text: &str) -> Result<Condition, Diagnostic> {
        let source = input::text("<condition>", text);
        Ok(Condition { root: parse::parse(source)?, source })
    }

    /// The syntax tree.
    pub fn tree(&self) -> Report {
        let mut report = Report::new(true, vec![tree::write(&self.root, tree::Notation::Ruby)]);
        report.members.push(("ast", tree::write(&self.root, tree::Notation::Json)));
        report
    }

    pub fn evaluate(&self, change: &Change<'_>, explain: Explain) -> Result<Report, Diagnostic> {
        let (result, explanation) = eval::evaluate(self.source, &self.root, change, explain)?;
        Ok(Report { explanation, ..Report::new(result, vec![result.to_string()]).member("result", &result) })
    }
}
