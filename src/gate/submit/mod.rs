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

use super::{Change, Diagnostic, Diagnostics, Report, Source};
use program::Program;
use term::Symbols;

/// A project's rules and its parents' filters, without syntax errors.
pub struct Rules<'a> {
    /// The project's file, which may be empty, and then the parents', nearest first.
    files: &'a [&'static Source],
    program: Program,
    symbols: Symbols,
}

impl<'a> Rules<'a> {
    pub fn parse(files: &'a [&'static Source]) -> Result<Rules<'a>, Diagnostics> {
        let (mut program, mut symbols, mut diagnostics) = (Program::default(), Symbols::new(), Diagnostics::default());
        for (number, source) in files.iter().enumerate() {
            program.consult(source, number, &mut symbols, &mut diagnostics);
        }
        if diagnostics.has_errors() { Err(diagnostics) } else { Ok(Rules { files, program, symbols }) }
    }

    pub fn evaluate(self, change: &Change<'_>, explain: bool) -> Result<Report, Diagnostic> {
        let machine = machine::Machine::new(heap::Heap::new(self.symbols), self.program, change, explain);
        verdict::decide(machine, self.files, explain)
    }
}
