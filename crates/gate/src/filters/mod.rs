//! `gate filters`: ado-aw's trigger filters, lowered to gate specs that can be printed, embedded in a step or evaluated.

mod ado;
mod compiled;
mod eval;
mod lower;
mod spec;

#[cfg(test)]
mod tests;

use super::document::{json, yaml};
use super::report::to_json;
use super::{Change, Diagnostic, Diagnostics, Explain, LoggingCommands, Report, Source};
use spec::Gate;
use tenon_syntax::{Place, Position};

/// The valid filters of one file.
#[derive(Default)]
pub struct Filters {
    file: String,
    /// The pull request's gate first. Filters that lower to no check give no gate.
    gates: Vec<Gate>,
    /// Raw Azure Pipelines conditions, which go to the job and not into a gate.
    expressions: Vec<(Place, String)>,
    warnings: Diagnostics,
    is_compiled: bool,
    mode: Mode,
}

/// Which builds count as those of a pull request.
#[derive(Clone, Copy, Default, PartialEq)]
enum Mode {
    /// Those that a branch policy starts.
    #[default]
    Policy,
    /// Also the CI builds that a step of ado-aw promotes.
    Synthetic,
}

impl Filters {
    /// Reads YAML, Markdown with front matter, or a compiled spec.
    pub fn parse(source: &'static Source) -> Result<Filters, Diagnostics> {
        if source.text.trim_start().starts_with('{')
            && let Ok(root) = json::parse(source, "syntax")
            && root.get("checks").is_some()
        {
            let gates = vec![compiled::read(source, &root)?];
            return Ok(Filters { file: source.name.clone(), gates, is_compiled: true, ..Filters::default() });
        }
        let root = yaml::parse(source, front_matter(source)?)?;
        // JSON that only YAML accepts must not pass as a file without filters.
        if root.get("checks").is_some() && root.get("on").is_none() {
            json::parse(source, "syntax")?;
        }
        lower::lower(source, &root)
    }

    pub fn check(self) -> Report {
        Report::of_diagnostics(self.warnings)
    }

    pub fn compile_specs(self) -> Report {
        let report = Report::new(true, self.gates.iter().map(to_json).collect()).member("gates", &self.gates);
        Report { diagnostics: self.warnings, ..report }
    }

    pub fn compile_steps(self) -> Result<Report, Diagnostic> {
        if self.is_compiled {
            let message = "this is a compiled spec; a step is made from the file with the filters";
            return Err(Diagnostic::coded("schema", message).in_file(&self.file));
        }
        let report = ado::steps(&self.gates, self.mode, self.expressions.iter().map(|(_, text)| text.as_str()));
        Ok(Report { diagnostics: self.warnings, ..report })
    }

    pub fn evaluate(
        mut self,
        change: &Change<'_>,
        commands: LoggingCommands,
        explain: Explain,
    ) -> Result<Report, Diagnostic> {
        for (at, _) in &self.expressions {
            let message = "only Azure Pipelines can evaluate `expression`; it is ignored here";
            self.warnings.push(Diagnostic::coded("expression", message).at(*at).into_warning());
        }
        Ok(Report { diagnostics: self.warnings, ..eval::evaluate(&self.gates, change, commands, explain)? })
    }
}

/// The YAML part of a file: up to the second `---` line if it starts with one, and otherwise all of it.
fn front_matter(source: &'static Source) -> Result<&'static str, Diagnostic> {
    let text = source.text.as_str();
    let is_markdown = [".md", ".markdown"].iter().any(|end| source.name.to_ascii_lowercase().ends_with(end));
    let mut end = 0;
    let mut opened = false;
    for line in text.split_inclusive('\n') {
        match line.trim_end() {
            "---" | "..." if opened => return Ok(&text[..end]),
            "---" => opened = true,
            "" => {}
            _ if !opened => break,
            _ => {}
        }
        end += line.len();
    }
    if is_markdown {
        return Err(source.error(Position::START, "syntax", "expected YAML front matter between two `---` lines"));
    }
    Ok(text)
}
