//! `tenon eval`.

use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::path::PathBuf;

use serde_json::json;

use crate::analysis::{Analyser, Label, Module, Selection, Selector};
use crate::base::text::{quoted, shorten};
use crate::base::{Sym, leak};
use crate::build::{Error, Exports, Result, Workspace};
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::values::missing_file;
use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::exit;
use crate::cli::term::{log, output};
use crate::expr::{Import, Machine, Map, NoHost, Program, Value};
use crate::store::IoContext;
use crate::syntax::{self, Diagnostic, Json, Place};

const MOST_BYTES: usize = 64 << 20;
const MOST_STEPS_SHOWN: usize = 10_000;

#[derive(clap::Args)]
#[command(
    after_help = r#"The variables are those of -D and -c. CALL_EXPRESSION takes the label of an expression, or its name
if it is in the EXPRESSIONS file of the working folder. At the prompt, NAME = EXPR sets a variable.

Examples:
  tenon eval '{"type": "range", "$1": 3}'
  tenon eval '{"type": "var", "name": "OS"}' -D '{"OS": "linux"}'
  tenon eval '{"type": "CALL_EXPRESSION", "name": "//rules:flags"}' --trace
  tenon eval --file expression.json"#
)]
pub struct Args {
    /// The expression, as JSON; - is stdin [default: stdin, or a prompt if that is a terminal]
    #[arg(allow_negative_numbers = true)]
    expr: Option<String>,
    /// Read the expression from a file
    #[arg(long, value_name = "PATH", conflicts_with = "expr")]
    file: Option<PathBuf>,
    /// Read one expression after another, even if stdin is no terminal
    #[arg(short = 'i', long, conflicts_with_all = ["expr", "file"])]
    interactive: bool,
    /// Let CALL_EXPRESSION call the expression LABEL as NAME; may be repeated
    #[arg(long, value_name = "NAME=LABEL")]
    import: Vec<String>,
    /// Show the value of each step on stderr, innermost first
    #[arg(long)]
    trace: bool,
    /// Print the value on one line, and each step of --trace as a JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    workspace: WorkspaceArgs,
}

struct Session<'a> {
    args: &'a Args,
    variables: Map,
    /// Opened for the first import, so that other expressions need no workspace.
    workspace: Option<(Workspace, &'static Analyser)>,
}

pub fn run(args: &Args) -> Result<()> {
    args.workspace.repositories.store.start_log()?;
    if let Some(bad) = args.import.iter().find(|import| !import.contains('=')) {
        return Err(Error::usage(format!(
            "--import takes NAME=LABEL, such as flags=//rules:flags, not {}",
            quoted(bad)
        )));
    }
    let mut session = Session { args, variables: args.workspace.variables()?, workspace: None };
    let (name, bytes) = match (args.expr.as_deref(), &args.file) {
        (_, Some(path)) if !path.exists() => return Err(missing_file(path)),
        (_, Some(path)) => (path.display().to_string(), std::fs::read(path).cannot("read", path)?),
        (None, _) if args.interactive || io::stdin().is_terminal() => return session.prompt(),
        (None | Some("-"), _) => {
            let mut bytes = Vec::new();
            io::stdin().read_to_end(&mut bytes).cannot("read", "stdin")?;
            ("<stdin>".to_owned(), bytes)
        }
        (Some(text), _) => ("<expression>".to_owned(), text.into()),
    };
    let parsed = syntax::parse(name, bytes).map_err(|error| {
        let is_file = args.expr.as_ref().is_some_and(|text| std::path::Path::new(text).is_file());
        error.help(is_file.then(|| "to read that file, pass it with --file".to_owned()))
    });
    let value = session.evaluate(parsed?)?;
    session.print(&value)
}

/// The literal names that `json` gives to `CALL_EXPRESSION`.
fn calls(json: &Json, found: &mut Vec<(Sym, Place)>) {
    match json.get("type").and_then(Json::as_str) {
        Some("'") => return,
        Some("CALL_EXPRESSION") => found.extend(json.get("name").and_then(|name| Some((name.as_sym()?, name.place)))),
        _ => {}
    }
    json.as_list().unwrap_or_default().iter().for_each(|item| calls(item, found));
    json.as_object().unwrap_or_default().iter().for_each(|member| calls(&member.value, found));
}

impl Session<'_> {
    fn import(&mut self, name: Sym, place: Place) -> Result<&'static Import> {
        let (workspace, analyser) = match &mut self.workspace {
            Some(opened) => opened,
            unopened => {
                let workspace = self.args.workspace.open()?;
                let analyser = ExecArgs::default().driver(&workspace)?.analyser(Exports::Analysed)?;
                unopened.insert((workspace, analyser))
            }
        };
        let given = self.args.import.iter().rev().find_map(|import| import.strip_prefix(&*name)?.strip_prefix('='));
        let label = given.unwrap_or(&name);
        let here = Module::Exact(workspace.here.clone());
        let mut selector = Selector::parse(label, "").unwrap_or_else(|| Selector {
            repository: None,
            module: here.clone(),
            selection: Selection::Named(label.to_owned()),
        });
        if matches!(selector.module, Module::Around(_)) {
            selector.module = here;
        }
        let Selection::Named(own) = &selector.selection else {
            let error = Diagnostic::error(format!("{} names no expression", quoted(label))).at(place);
            return Err(error.help("write //module:name".to_owned()).into());
        };
        let found = analyser
            .locate(&selector)
            .and_then(|(repository, module)| analyser.import(Label { repository, module, name: Sym::new(own) }));
        Ok(found.map_err(|error| error.at(place))?)
    }

    fn evaluate(&mut self, document: syntax::Document) -> Result<Value> {
        document.warnings.iter().for_each(|warning| log::warn(&warning.body()));
        let (json, mut names) = (leak(document.root), Vec::new());
        calls(json, &mut names);
        let imports: Vec<_> =
            names.into_iter().map(|(name, place)| Ok((name, self.import(name, place)?))).collect::<Result<_>>()?;
        let program = Program::compile(json, &Vec::from_iter(self.variables.keys()), &imports);
        let mut steps = 0;
        let mut tracer = |depth: usize, place: Place, value: &Value| {
            steps += 1;
            if steps <= MOST_STEPS_SHOWN {
                log::info(&step(depth, place, value, self.args.json));
            }
        };
        let machine = Machine::new(&NoHost);
        let mut machine = if self.args.trace { machine.traced(&mut tracer) } else { machine };
        let value = machine.run(&program, self.variables.iter().map(|entry| entry.1.clone()));
        if steps > MOST_STEPS_SHOWN {
            log::warn(&format!("{} more steps are not shown", steps - MOST_STEPS_SHOWN));
        }
        Ok(value?)
    }

    fn print(&self, value: &Value) -> Result<()> {
        let text = value.encode(false, MOST_BYTES);
        if text.len() > MOST_BYTES {
            return Err(
                crate::expr::exceeded("the text of this value", format_args!("{} MiB", MOST_BYTES >> 20)).into()
            );
        }
        // A value may nest deeper than the parser allows; it then stays on one line.
        let parsed = (!self.args.json).then(|| syntax::parse("", text.clone().into_bytes()).ok()).flatten();
        output::print(&parsed.map_or(text + "\n", |document| syntax::format(&document.root)))
    }

    /// An error is shown, and the next expression is read.
    fn prompt(&mut self) -> Result<()> {
        let (mut entry, mut lines) = (Vec::new(), io::stdin().lock().split(b'\n'));
        loop {
            if io::stdin().is_terminal() {
                // With stderr closed there is no prompt, and values are printed all the same.
                let _ = io::stderr().write_all(if entry.is_empty() { b"> " } else { b". " });
            }
            let line = lines.next().transpose().cannot("read", "stdin")?;
            entry.extend(line.iter().flatten().chain(b"\n"));
            let (name, text) = assignment(&entry);
            let unfinished = serde_json::from_slice::<serde::de::IgnoredAny>(text).is_err_and(|error| error.is_eof());
            if entry.trim_ascii().is_empty() {
                entry.clear();
            } else if !unfinished || line.is_none() {
                let parsed = syntax::parse("<input>", text.to_vec()).map_err(Error::from);
                match (parsed.and_then(|document| self.evaluate(document)), name) {
                    (Ok(value), Some(name)) => {
                        self.variables = Map::union(vec![&self.variables, &Map::single(name, value)])
                    }
                    (Ok(value), None) => self.print(&value)?,
                    (Err(failure), _) => drop(exit::report(failure)),
                }
                entry.clear();
            }
            if line.is_none() {
                return Ok(());
            }
        }
    }
}

/// Splits `NAME = EXPR`. No JSON has `=` before its first quote.
fn assignment(entry: &[u8]) -> (Option<Sym>, &[u8]) {
    match entry.iter().position(|byte| b"=\"[{".contains(byte)).filter(|at| entry[*at] == b'=') {
        Some(at) => (Some(Sym::new(String::from_utf8_lossy(&entry[..at]).trim())), &entry[at + 1..]),
        None => (None, entry),
    }
}

fn step(depth: usize, place: Place, value: &Value, as_json: bool) -> String {
    let written = shorten(place.text(), 400).split_whitespace().collect::<Vec<_>>().join(" ");
    if as_json {
        let ((line, column), text) = (place.position(), value.encode(false, 1 << 16));
        let value: serde_json::Value = serde_json::from_str(&text).unwrap_or_else(|_| value.to_string().into());
        let file = &place.source.name;
        return json!({"depth": depth, "file": file, "line": line, "column": column, "expression": written, "value": value})
            .to_string();
    }
    format!("{}{} => {value}  ({place})", "| ".repeat(depth.min(40)), shorten(&written, 60))
}
