//! `gate workflows`: Reviewpad's configuration, checked and planned into a program of actions. Nothing is performed.

mod builtins;
mod check;
mod config;
mod eval;
mod files;
mod json_path;
mod parse;
mod plan;
mod server_facts;
mod text_functions;
mod value;

#[cfg(test)]
mod tests;

pub use files::LocalCopy;

use super::document::Slips;
use super::regex::{Dialect, Regexes};
use super::{Change, Diagnostics, Explain, Report, Source};

/// A configuration without errors.
pub struct Workflows {
    source: &'static Source,
    config: config::Config,
    /// The literal patterns, which checking has compiled.
    regexes: Regexes,
    warnings: Diagnostics,
}

impl Workflows {
    /// Finds all mistakes, also those that Reviewpad passes over.
    pub fn check(source: &'static Source, copies: &[LocalCopy]) -> Result<Report, Diagnostics> {
        Ok(Report::of_diagnostics(Workflows::read(source, copies, Slips::AreErrors)?.warnings))
    }

    /// Reads a configuration to plan with. What Reviewpad passes over is only warned of.
    pub fn parse(source: &'static Source, copies: &[LocalCopy]) -> Result<Workflows, Diagnostics> {
        Workflows::read(source, copies, Slips::AreWarnings)
    }

    fn read(source: &'static Source, copies: &[LocalCopy], slips: Slips) -> Result<Workflows, Diagnostics> {
        let (config, mut diagnostics) = config::read(files::load(source, copies)?, slips);
        let mut regexes = Regexes::new(Dialect::Go);
        check::check(source, &config, slips, &mut regexes, &mut diagnostics);
        diagnostics.sort_by_place();
        diagnostics.drop_duplicates();
        if diagnostics.has_errors() {
            return Err(diagnostics);
        }
        Ok(Workflows { source, config, regexes, warnings: diagnostics })
    }

    pub fn plan(self, change: &Change<'_>, explain: Explain) -> Result<Report, Diagnostics> {
        let report = plan::plan(eval::Evaluator::new(self.source, &self.config, change, self.regexes, explain))?;
        Ok(Report { diagnostics: self.warnings, ..report })
    }
}
