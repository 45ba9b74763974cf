//! `gate submit`: Gerrit's Prolog submit rules, on a small bounded solver that can reach no file or process.

mod builtins;
mod gerrit;
mod heap;
mod lexer;
mod library;
mod machine;
mod parser;
mod program;
mod term;
mod text;
mod trace;
mod verdict;
mod write;

#[cfg(test)]
mod tests;

use super::{Change, Diagnostic, Diagnostics, Explain, Report, Source};
use program::{Program, Role};
use term::Symbols;

/// A project's rules and its parents' filters, without syntax errors.
pub struct Rules {
    /// The project's file, which may be empty, then the parents', nearest first, and then those for plugins.
    files: Vec<&'static Source>,
    program: Program,
    symbols: Symbols,
}

impl Rules {
    /// `rules` are the project's file and then the parents'. The files of `plugins` define other modules' predicates.
    pub fn parse(rules: &[&'static Source], plugins: &[&'static Source]) -> Result<Rules, Diagnostics> {
        let mut program = Program::default();
        let mut symbols = Symbols::new();
        let mut diagnostics = Diagnostics::default();
        let files = [rules, plugins].concat();
        for (number, source) in files.iter().enumerate() {
            let role = if number < rules.len() { Role::Rules } else { Role::Plugins };
            program.consult(source, number, role, &mut symbols, &mut diagnostics);
        }
        if diagnostics.has_errors() { Err(diagnostics) } else { Ok(Rules { files, program, symbols }) }
    }

    pub fn evaluate(self, change: &Change<'_>, explain: Explain) -> Result<Report, Diagnostic> {
        let machine = machine::Machine::new(heap::Heap::new(self.symbols), self.program, change, explain);
        verdict::decide(machine, &self.files, explain)
    }
}
