//! `tenon eval`.

use std::cell::OnceCell;
use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

use serde_json::json;

use crate::build::{Error, Exports, Result, Workspace};
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::values::missing_file;
use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::exit;
use crate::cli::imports::FolderImports;
use crate::cli::term::{log, output};
use tenon_analysis::{Analyser, Label, Module, Selection, Selector, Surroundings};
use tenon_base::text::{quoted, shorten};
use tenon_base::{Sym, leak};
use tenon_expr::justlang::{self, Description, FileKind, Importer, Location};
use tenon_expr::{Host, Import, Machine, Map, NoHost, Program, Value};
use tenon_repo::Role;
use tenon_store::IoContext;
use tenon_syntax::justlang::Reference;
use tenon_syntax::{Diagnostic, Json, Place};

const MOST_BYTES: usize = 64 << 20;
const MOST_STEPS_SHOWN: usize = 10_000;

#[derive(clap::Args)]
#[command(
    after_help = r#"The variables are those of -D and -c. CALL_EXPRESSION takes the label of an expression, or its name
if it is in the EXPRESSIONS file of the working folder. At the prompt, NAME = EXPR sets a variable.

Examples:
  tenon eval 'jst.range(3)'
  tenon eval '{"type": "var", "name": "OS"}' -D '{"OS": "linux"}'
  tenon eval "@'//rules:flags'(debug=true)" --trace
  tenon eval --in //lib:net "[DEP_RUNFILES(dep) for dep in FIELD('deps')]"
  tenon eval --in //lib:net --rule --trace
  tenon eval --file expression.json"#
)]
pub struct Args {
    /// The expression, in Justlang or JSON; - is stdin [default: stdin, or a prompt if that is a terminal]
    #[arg(allow_negative_numbers = true)]
    expr: Option<String>,
    /// Read the expression from a file
    #[arg(long, value_name = "PATH", conflicts_with = "expr")]
    file: Option<PathBuf>,
    /// Read one expression after another, even if stdin is no terminal
    #[arg(short = 'i', long, conflicts_with_all = ["expr", "file"])]
    interactive: bool,
    /// Evaluate as the rule of this target would, with its fields, dependencies and imports
    #[arg(long = "in", value_name = "LABEL")]
    target: Option<String>,
    /// With --in: evaluate the rule's own expression
    #[arg(long, requires = "target", conflicts_with_all = ["expr", "file", "interactive"])]
    rule: bool,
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
    workspace: OnceCell<(Workspace, &'static Analyser)>,
    /// The surroundings of the target that --in names.
    surroundings: Option<Surroundings>,
}

/// Opens the workspace only for what the files around the expression cannot tell.
struct Imports<'a> {
    session: &'a Session<'a>,
    folder: &'a FolderImports,
}

impl Imports<'_> {
    fn of_workspace(&self) -> tenon_analysis::Result<impl Importer> {
        let (_, analyser) = self.session.open().map_err(|error| Diagnostic::error(error.messages.join("\n")))?;
        Ok(analyser.importer(Role::Targets, analyser.repositories.main()))
    }
}

impl Importer for Imports<'_> {
    fn module(&self, location: Location) -> tenon_analysis::Result<Option<&'static tenon_syntax::justlang::Module>> {
        if location.repository.is_empty() {
            self.folder.module(location)
        } else {
            self.of_workspace()?.module(location)
        }
    }

    fn glob(&self, module: Sym, patterns: &[Sym]) -> tenon_analysis::Result<Vec<Sym>> {
        self.of_workspace()?.glob(module, patterns)
    }
}

pub fn run(args: &Args) -> Result<()> {
    args.workspace.repositories.store.start_log()?;
    if let Some(bad) = args.import.iter().find(|import| !import.contains('=')) {
        return Err(Error::usage(format!(
            "--import takes NAME=LABEL, such as flags=//rules:flags, not {}",
            quoted(bad)
        )));
    }
    let mut session =
        Session { args, variables: args.workspace.variables()?, workspace: OnceCell::new(), surroundings: None };
    if let Some(label) = &args.target {
        session.enter(label)?;
    }
    if args.rule {
        let rule = session.surroundings.as_ref().and_then(|surroundings| surroundings.rule);
        let rule = rule.ok_or_else(|| Error::usage("--rule needs a target whose rule is not built in"))?;
        let variables = rule.config_vars.iter().map(|name| session.variables.value(*name)).collect();
        return session.print(&session.run(&rule.program, variables)?);
    }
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
    let parsed = session.read(name, bytes).map_err(|error| {
        let is_file = args.expr.as_ref().is_some_and(|text| Path::new(text).is_file());
        error.help_instead(is_file.then(|| "to read that file, pass it with --file".to_owned()))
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
    fn open(&self) -> Result<(&Workspace, &'static Analyser)> {
        if let Some((workspace, analyser)) = self.workspace.get() {
            return Ok((workspace, analyser));
        }
        let workspace = self.args.workspace.open()?;
        let analyser = ExecArgs::default().driver(&workspace)?.analyser(Exports::Analysed)?;
        Ok((&self.workspace.get_or_init(|| (workspace, analyser)).0, analyser))
    }

    fn enter(&mut self, target: &String) -> Result<()> {
        let (workspace, analyser) = self.open()?;
        let [label] = analyser.select(&workspace.selectors(std::slice::from_ref(target))?)?[..] else {
            return Err(Error::usage(format!("--in takes one target, but {} names several", quoted(target))));
        };
        let (surroundings, variables) =
            (analyser.surroundings(label, workspace.configuration())?, workspace.variables.clone());
        (self.surroundings, self.variables) = (Some(surroundings), variables);
        Ok(())
    }

    fn read(&self, name: String, bytes: Vec<u8>) -> std::result::Result<Description, Diagnostic> {
        let source = tenon_syntax::decode(name, bytes)?;
        if let Some(surroundings) = &self.surroundings {
            return surroundings.read(source);
        }
        let folder = FolderImports::around(self.args.file.as_deref().unwrap_or(Path::new("expression")));
        justlang::read(source, FileKind::FieldExpression, &folder.path, &Imports { session: self, folder: &folder })
    }

    fn import(&self, name: Sym, place: Place) -> Result<&'static Import> {
        let (args, rule) = (self.args, self.surroundings.as_ref().and_then(|surroundings| surroundings.rule));
        let (workspace, analyser) = self.open()?;
        let given = args.import.iter().rev().find_map(|import| import.strip_prefix(&*name)?.strip_prefix('='));
        let of_rule = rule.and_then(|rule| rule.definition.value.get("imports")?.get(&name)).map(Value::from);
        // Justlang's call by reference is told from a label that starts with @ by the text at its place.
        let reference = name.strip_prefix('@').filter(|_| !place.text().starts_with(['"', '\'']));
        let by_reference = reference.and_then(|text| Reference::parse(text).ok()).map(|reference| match reference {
            Reference::Local { name } => name.into(),
            _ => Value::strings(reference.parts()),
        });
        if let Some(written) = of_rule.or(by_reference).filter(|_| given.is_none()) {
            let here = Label { repository: analyser.repositories.main(), module: Sym::new(&workspace.here), name };
            let label = analyser.parse_label(&written, rule.map_or(here, |rule| rule.label));
            return Ok(label.and_then(|label| analyser.import(label)).map_err(|error| error.at(place))?);
        }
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

    fn evaluate(&mut self, document: Description) -> Result<Value> {
        document.repeats.iter().chain(&document.lookalikes).for_each(|warning| log::warn(&warning.body()));
        let (json, mut names) = (leak(document.root), Vec::new());
        calls(json, &mut names);
        let imports: Vec<_> =
            names.into_iter().map(|(name, place)| Ok((name, self.import(name, place)?))).collect::<Result<_>>()?;
        let program = Program::compile(json, &Vec::from_iter(self.variables.keys()), &imports);
        self.run(&program, self.variables.iter().map(|entry| entry.1.clone()).collect())
    }

    fn run(&self, program: &Program, variables: Vec<Value>) -> Result<Value> {
        let mut steps = 0;
        let mut tracer = |depth: usize, place: Place, value: &Value| {
            steps += 1;
            if steps <= MOST_STEPS_SHOWN {
                log::info(&step(depth, place, value, self.args.json));
            }
        };
        let run_in = |host: &dyn Host| {
            let machine = Machine::new(host);
            let mut machine = if self.args.trace { machine.traced(&mut tracer) } else { machine };
            let value = machine.run(program, variables);
            machine.take_printed().iter().for_each(|printed| log::warn(&printed.body()));
            value
        };
        let value = match &self.surroundings {
            Some(surroundings) => surroundings.with_host(run_in),
            None => run_in(&NoHost),
        };
        if steps > MOST_STEPS_SHOWN {
            log::warn(&format!("{} more steps are not shown", steps - MOST_STEPS_SHOWN));
        }
        Ok(value?)
    }

    fn print(&self, value: &Value) -> Result<()> {
        let mut text = value.encode(false, MOST_BYTES);
        if text.len() > MOST_BYTES {
            return Err(tenon_expr::exceeded("the text of this value", format_args!("{} MiB", MOST_BYTES >> 20)).into());
        }
        // Only a target has artifacts, names and results, and there they are what one wants to see.
        if self.surroundings.is_some() {
            text = value.to_serde().to_string();
        }
        // A value may nest deeper than the parser allows; it then stays on one line.
        let parsed = (!self.args.json).then(|| tenon_syntax::parse("", text.clone().into_bytes()).ok()).flatten();
        output::print(&parsed.map_or(text + "\n", |document| tenon_syntax::format(&document.root)))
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
            let unfinished = is_unfinished(text);
            if entry.trim_ascii().is_empty() {
                entry.clear();
            } else if !unfinished || line.is_none() {
                let parsed = self.read("<input>".to_owned(), text.to_vec()).map_err(Error::from);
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

/// Whether `text` can only become an expression by going on.
fn is_unfinished(text: &[u8]) -> bool {
    let Ok(source) = tenon_syntax::decode(String::new(), text.to_vec()) else { return false };
    let is_at_end = |place: Place| place.end as usize == source.text.len();
    tenon_syntax::justlang::parse(source).is_err_and(|error| error.place.is_some_and(is_at_end))
}

/// Splits `NAME = EXPR`. An expression has no single `=` before its first bracket or quote, unless it has a `local`.
fn assignment(entry: &[u8]) -> (Option<Sym>, &[u8]) {
    let is_mark = |at: &usize| entry[*at] == b'=' && entry.get(at + 1) != Some(&b'=') && !entry[..*at].ends_with(b"!");
    match entry.iter().position(|byte| b"=\"'[{(<>".contains(byte)).filter(is_mark) {
        Some(at) if !entry.trim_ascii_start().starts_with(b"local ") => {
            (Some(Sym::new(String::from_utf8_lossy(&entry[..at]).trim())), &entry[at + 1..])
        }
        _ => (None, entry),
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
