//! `gate workflows`: Reviewpad's configuration, checked and planned into a program of actions. Nothing is performed.

mod builtins;
mod check;
mod config;
mod eval;
mod parse;
mod plan;
mod value;

#[cfg(test)]
mod tests;

use super::document::yaml;
use super::regex::{Dialect, Regexes};
use super::{Change, Diagnostic, Diagnostics, Report, Source};

/// A configuration without mistakes.
pub struct Workflows {
    source: &'static Source,
    config: config::Config,
    /// The literal patterns, which checking has compiled.
    regexes: Regexes,
}

impl Workflows {
    pub fn parse(source: &'static Source) -> Result<Workflows, Diagnostics> {
        let root = yaml::parse(source, &source.text)?;
        let (config, mut diagnostics) = config::read(source, &root);
        let mut regexes = Regexes::new(Dialect::Go);
        check::check(source, &config, &mut regexes, &mut diagnostics);
        diagnostics.sort_by_place();
        if diagnostics.has_errors() { Err(diagnostics) } else { Ok(Workflows { source, config, regexes }) }
    }

    pub fn plan(self, change: &Change<'_>, explain: bool) -> Result<Report, Diagnostic> {
        plan::plan(eval::Evaluator::new(self.source, &self.config, change, self.regexes, explain))
    }
}
