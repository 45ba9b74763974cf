//! `tenon query`: questions about the graph of targets.

mod project;
mod reads;
mod repos;

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use serde_json::{Value as Json, json};

use crate::build::input::absolute;
use crate::build::{Error, ErrorKind, Exports, Result, Targets, Workspace};
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::values::missing_file;
use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::term::output;
use crate::inspect::query::{self, TargetGraph};
use crate::inspect::schema::doc_text;
use tenon_analysis::definition::{Action, Artifact, Definition};
use tenon_analysis::{Analysed, Analyser, BUILT_IN, Label, Target};
use tenon_base::text::{printable, quoted, shell_word};
use tenon_expr::{Map, Value};
use tenon_repo::Role;
use tenon_store::IoContext;
use tenon_syntax::Diagnostic;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  tenon query targets //lib/... --long
  tenon query deps //app:server --format dot | dot -Tsvg > deps.svg
  tenon query rdeps //lib:net --depth 1
  tenon query path //app:server //lib:net
  tenon query owner lib/net/socket.c
  tenon query actions //lib:net
  tenon query reads //lib:net
  tenon query unused //lib/...
  tenon query repos
  tenon query configs //lib:net --json")]
pub struct Args {
    #[command(subcommand)]
    question: Question,
    /// How to print the answer
    #[arg(long, global = true, value_enum, default_value_t = Format::Text)]
    format: Format,
    /// The same as --format json
    #[arg(long, global = true)]
    json: bool,
    /// Put each target's rule and doc string beside its label [default: on a terminal]
    #[arg(short = 'l', long, global = true)]
    long: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    /// A line for each entry
    Text,
    /// A list of objects
    Json,
    /// A graph for Graphviz
    Dot,
}

#[derive(clap::Args)]
struct Among {
    /// Look only at these targets and all that they depend on; may be repeated [default: the whole workspace]
    #[arg(long = "in", value_name = "PATTERN")]
    patterns: Vec<String>,
}

#[derive(clap::Subcommand)]
#[command(defer = true)]
enum Question {
    /// The targets that are defined, with their rules and doc strings
    #[command(after_help = "Example:\n  tenon query targets //lib/... --long")]
    Targets {
        /// Which ones [default: the whole workspace]
        #[arg(value_name = "PATTERN")]
        patterns: Vec<String>,
        #[command(flatten)]
        workspace: WorkspaceArgs,
    },
    /// All that a target depends on
    #[command(after_help = "Example:\n  tenon query deps //app:server --depth 1 --sources")]
    Deps {
        /// The target, or a pattern
        label: String,
        /// Go no further than this many steps
        #[arg(long, value_name = "NUM")]
        depth: Option<usize>,
        /// List source files too
        #[arg(long)]
        sources: bool,
        #[command(flatten)]
        workspace: WorkspaceArgs,
    },
    /// All that depends on a target or source file
    #[command(after_help = "Example:\n  tenon query rdeps //lib:net --in //app/...")]
    Rdeps {
        /// The target or source file, or a pattern
        label: String,
        /// Go no further than this many steps
        #[arg(long, value_name = "NUM")]
        depth: Option<usize>,
        #[command(flatten)]
        among: Among,
        #[command(flatten)]
        workspace: WorkspaceArgs,
    },
    /// A shortest chain of dependencies; exits with 1 if there is none
    #[command(after_help = "Example:\n  tenon query path //app:server //lib:net")]
    Path {
        /// The target that depends
        from: String,
        /// The target or source file that it depends on
        to: String,
        #[command(flatten)]
        workspace: WorkspaceArgs,
    },
    /// The targets that name a source file, or that a targets file defines; exits with 1 if there is none
    #[command(after_help = "Example:\n  tenon query owner lib/net/socket.c")]
    Owner {
        /// A path from the working folder
        file: PathBuf,
        #[command(flatten)]
        among: Among,
        #[command(flatten)]
        workspace: WorkspaceArgs,
    },
    /// The actions that a target itself defines
    #[command(after_help = "Example:\n  tenon query actions //lib:net --json")]
    Actions {
        /// The target, or a pattern
        label: String,
        #[command(flatten)]
        workspace: WorkspaceArgs,
    },
    /// The inputs that a target's actions read when they were last built
    #[command(
        after_help = "Examples:\n  tenon build && tenon query reads //lib:net\n  tenon exec -- make && tenon query reads"
    )]
    Reads {
        /// The target, or a pattern [default: the commands that last ran in place]
        label: Option<String>,
        #[command(flatten)]
        workspace: WorkspaceArgs,
    },
    /// The declared dependencies of which nothing was read when their targets were last built
    #[command(after_help = "Example:\n  tenon build //... && tenon query unused")]
    Unused {
        /// The targets to look at [default: the whole workspace]
        #[arg(value_name = "PATTERN")]
        patterns: Vec<String>,
        #[command(flatten)]
        workspace: WorkspaceArgs,
    },
    /// The repositories that the workspace needs, as a tree, with their pins
    #[command(alias = "repositories", after_help = "Example:\n  tenon query repos")]
    Repos {
        #[command(flatten)]
        workspace: WorkspaceArgs,
    },
    /// Each configuration in which a target is built, and the transitions that lead there
    #[command(after_help = "Example:\n  tenon query configs //lib:net --in //app:server")]
    Configs {
        /// The target
        label: String,
        #[command(flatten)]
        among: Among,
        #[command(flatten)]
        workspace: WorkspaceArgs,
    },
}

struct Query<'a> {
    args: &'a Args,
    workspace: &'a Workspace,
    analyser: &'static Analyser,
    /// The errors of targets that the question did not name. The answer is printed, but may lack some.
    errors: Vec<Diagnostic>,
}

/// The answer in the three formats. Nodes and edges are by the text that the nodes show.
#[derive(Default)]
struct Answer {
    text: String,
    json: Vec<Json>,
    nodes: Vec<String>,
    edges: Vec<(String, String, String)>,
}

pub fn run(args: &Args) -> Result<()> {
    if let Some(found) = args.workspace().project(&args.question.words())? {
        let answer = project::answer(args, &found)?;
        return args.print(&answer).and_then(|()| judge(args, &answer));
    }
    if let Question::Reads { label: None, workspace } = &args.question {
        return args.print(&reads::in_place(&workspace.repositories)?);
    }
    let (workspace, exec) = (args.workspace().open()?, ExecArgs::default());
    let driver = exec.driver(&workspace)?;
    let analyser = driver.analyser(Exports::Analysed);
    driver.tidy();
    let mut query = Query { args, workspace: &workspace, analyser: analyser?, errors: Vec::new() };
    let answer = query.answer()?;
    args.print(&answer)?;
    if !query.errors.is_empty() {
        let mut failure = Error::from(query.errors);
        failure
            .messages
            .push("the answer leaves out the targets that cannot be analysed; --in narrows the search".to_owned());
        return Err(failure);
    }
    judge(args, &answer)
}

/// Fails if `answer` says no to a question that can be answered so.
fn judge(args: &Args, answer: &Answer) -> Result<()> {
    match &args.question {
        Question::Path { from, to, .. } if answer.json.is_empty() => {
            Err(Error::new(ErrorKind::Negative, format!("{from} does not depend on {to}")))
        }
        Question::Owner { file, .. } if answer.json.is_empty() => {
            Err(Error::new(ErrorKind::Negative, format!("no target names {}", file.display())))
        }
        _ => Ok(()),
    }
}

impl Args {
    fn workspace(&self) -> &WorkspaceArgs {
        use Question::*;
        let (Targets { workspace, .. }
        | Deps { workspace, .. }
        | Rdeps { workspace, .. }
        | Path { workspace, .. }
        | Owner { workspace, .. }
        | Actions { workspace, .. }
        | Reads { workspace, .. }
        | Unused { workspace, .. }
        | Repos { workspace }
        | Configs { workspace, .. }) = &self.question;
        workspace
    }

    /// Adds a target to `answer`. One without a `rule` is a source file.
    fn add(&self, answer: &mut Answer, label: String, rule: Option<String>, doc: &str, more: Json) {
        let line = match self.long || std::io::stdout().is_terminal() {
            true => format!("{label}\t{}\t{}", rule.as_deref().unwrap_or("source"), printable(&doc.replace('\n', " "))),
            false => label.clone(),
        };
        answer.text.extend([line.trim_end_matches('\t'), "\n"]);
        let mut json = more;
        (json["label"], json["rule"], json["doc"]) = (json!(label), json!(rule), json!(doc));
        answer.json.push(json);
        answer.nodes.push(label);
    }

    fn print(&self, answer: &Answer) -> Result<()> {
        match self.format() {
            Format::Text => output::print(&answer.text),
            Format::Json => output::print(&output::pretty(&answer.json.clone().into())),
            Format::Dot => output::print(&dot(answer)),
        }
    }

    fn format(&self) -> Format {
        if self.json { Format::Json } else { self.format }
    }
}

/// The absolute paths under which a target may know the user's `file`.
fn paths_of_file(file: &Path) -> Result<Vec<PathBuf>> {
    if file.symlink_metadata().is_err() {
        return Err(missing_file(file));
    }
    if file.is_dir() && !file.is_symlink() {
        let help = "to list its targets, use `tenon query targets //FOLDER/...`";
        return Err(Error::usage(format!(
            "{} is a folder, not a file\n  = help: {help}",
            quoted(&file.to_string_lossy())
        )));
    }
    // The file may be a symlink and a source all the same, so only its folder is resolved.
    let path = absolute(file).cannot("resolve", file)?;
    let real = path.parent().and_then(|folder| Some(folder.canonicalize().ok()?.join(path.file_name()?)));
    Ok([path].into_iter().chain(real).collect())
}

fn action_name(action: &Action) -> String {
    let first = action.outputs().next().map_or("", |output| output.as_str());
    format!("{} #{} {}", action.origin.label, action.subtask, printable(first))
}

fn dot(answer: &Answer) -> String {
    let name = |text: &str| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"));
    let mut out = "digraph tenon {\n  rankdir=LR;\n  node [shape=box];\n".to_owned();
    out.extend(answer.nodes.iter().map(|node| format!("  {};\n", name(node))));
    for (from, to, label) in &answer.edges {
        let label = if label.is_empty() { String::new() } else { format!(" [label={}]", name(label)) };
        let _ = writeln!(out, "  {} -> {}{label};", name(from), name(to));
    }
    out + "}\n"
}

/// The variables that are set, as JSON.
fn settings(map: &Map) -> Value {
    Map::from_sorted(map.iter().filter(|entry| !entry.1.is_null()).cloned().collect()).into()
}

impl Query<'_> {
    fn answer(&mut self) -> Result<Answer> {
        let limit = |depth: &Option<usize>| depth.unwrap_or(usize::MAX);
        match &self.args.question {
            Question::Targets { patterns, .. } => self.defined(patterns),
            Question::Deps { label, depth, sources, .. } => {
                let named = self.named(label)?;
                let graph = TargetGraph::new(&named);
                let starts = graph.indices(&named);
                let found = query::reach(&graph.dependencies, &starts, limit(depth)).into_iter().map(|step| step.0);
                Ok(self.listing(&graph, found.filter(|at| *sources || graph.targets[*at][0].is_defined()), &starts))
            }
            Question::Rdeps { label, depth, among, .. } => {
                let labels = self.labels(label)?;
                let graph = TargetGraph::new(&self.universe(among)?);
                let starts = self.find(&graph, &labels)?;
                let found = query::reach(&graph.dependents(), &starts, limit(depth)).into_iter().map(|step| step.0);
                Ok(self.listing(&graph, found, &starts))
            }
            Question::Path { from, to, .. } => {
                let named = self.named(from)?;
                let graph = TargetGraph::new(&named);
                let ends = self.find(&graph, &self.labels(to)?)?;
                let paths =
                    graph.indices(&named).into_iter().filter_map(|from| query::path(&graph.dependencies, from, &ends));
                let path = paths.min_by_key(Vec::len).unwrap_or_default();
                Ok(self.entries(&graph, &path, &[]))
            }
            Question::Owner { file, among, .. } => self.owners(file, among),
            Question::Actions { label, .. } => Ok(self.actions(&self.named(label)?)),
            Question::Reads { label, .. } => self.reads(&self.named(label.as_deref().unwrap_or_default())?),
            Question::Unused { patterns, .. } => {
                self.unused(&self.analyse(&self.analyser.select(&self.workspace.patterns(patterns)?)?)?)
            }
            Question::Repos { .. } => Ok(repos::tree(&self.workspace.config)),
            Question::Configs { label, among, .. } => self.configs(label, among),
        }
    }

    fn labels(&self, word: &str) -> Result<Vec<Label>> {
        Ok(self.analyser.select(&self.workspace.selectors(&[word.to_owned()])?)?)
    }

    fn analyse(&self, labels: &[Label]) -> Result<Targets> {
        let targets = Vec::from_iter(labels.iter().copied().map(Target::Named));
        Ok(self.analyser.analyse(&targets, self.workspace.configuration())?)
    }

    fn named(&self, word: &str) -> Result<Targets> {
        self.analyse(&self.labels(word)?)
    }

    fn universe(&mut self, among: &Among) -> Result<Targets> {
        let mut targets = Vec::new();
        let words = among.patterns.iter().map(std::slice::from_ref);
        for words in words.chain(among.patterns.is_empty().then_some(&[][..])) {
            targets.extend(self.analyser.select(&self.workspace.patterns(words)?)?.into_iter().map(Target::Named));
        }
        let (analysed, errors) = self.analyser.analyse_each(&targets, self.workspace.configuration());
        self.errors = errors;
        Ok(analysed.into_iter().flatten().collect())
    }

    /// Where `labels` are in `graph`; for a source file, also the globs and trees that hold it.
    fn find(&self, graph: &TargetGraph, labels: &[Label]) -> Result<Vec<usize>> {
        let mut found = Vec::new();
        for label in labels {
            found.extend(graph.find(*label));
            if self.definition(*label)?.is_none() {
                let source =
                    self.analyse(&[*label])?[0].offer.artifacts.iter().find_map(|entry| Artifact::of(&entry.1));
                if let Some(Definition::Source(file)) = source.map(Artifact::definition) {
                    found.extend(graph.sources_holding(&file.folder.path().join(&*file.path)));
                }
            }
        }
        Ok(found)
    }

    fn definition(&self, label: Label) -> Result<Option<&'static tenon_syntax::Json>> {
        let file = self.analyser.file(Role::Targets, label.repository, label.module)?;
        Ok(file.get(label.name).map(|member| &member.value))
    }

    /// Adds a target by its definition, which need not be analysed.
    fn add(&self, answer: &mut Answer, target: Target, rule: Option<String>, more: Json) {
        let (label, name) = (self.analyser.show(target), target.label().filter(|_| matches!(target, Target::Named(_))));
        let definition = name.and_then(|name| self.definition(name).ok()?);
        let written = |(name, kind): (Label, &tenon_syntax::Json)| match kind.as_str() {
            Some(kind) if BUILT_IN.iter().any(|rule| rule.name == kind) => Some(kind.to_owned()),
            _ => Some(self.analyser.show_label(self.analyser.written_label(kind, name).ok()?)),
        };
        let rule = rule.or_else(|| name.zip(definition?.get("type")).and_then(written)).filter(|rule| !rule.is_empty());
        let doc = doc_text(definition.and_then(|definition| definition.get("doc")));
        self.args.add(answer, label, rule, &doc, more);
    }

    fn defined(&self, patterns: &[String]) -> Result<Answer> {
        let labels = self.analyser.select(&self.workspace.patterns(patterns)?)?;
        if self.args.format() == Format::Dot {
            let analysed = self.analyse(&labels)?;
            let graph = TargetGraph::new(&analysed);
            return Ok(self.listing(&graph, graph.indices(&analysed).into_iter(), &[]));
        }
        let mut answer = Answer::default();
        for label in labels {
            if self.definition(label)?.is_none() {
                // It may be a source file; if not, analysis has the best suggestion.
                self.analyse(&[label])?;
            }
            self.add(&mut answer, Target::Named(label), None, json!({}));
        }
        Ok(answer)
    }

    /// `found`, sorted by label.
    fn listing(&self, graph: &TargetGraph, found: impl Iterator<Item = usize>, starts: &[usize]) -> Answer {
        let sorted: BTreeMap<String, usize> =
            found.map(|at| (self.analyser.show(graph.targets[at][0].target), at)).collect();
        self.entries(graph, &Vec::from_iter(sorted.into_values()), starts)
    }

    /// `found`, with the edges among them and `starts`.
    fn entries(&self, graph: &TargetGraph, found: &[usize], starts: &[usize]) -> Answer {
        let show = |at: &usize| (*at, self.analyser.show(graph.targets[*at][0].target));
        let names: BTreeMap<usize, String> = found.iter().chain(starts).map(show).collect();
        let deps = |at: usize| {
            let mut deps = Vec::from_iter(graph.dependencies[at].iter().filter_map(|other| names.get(other)));
            deps.sort();
            deps
        };
        let mut answer = Answer::default();
        for &at in found {
            let analysed = graph.targets[at][0];
            self.add(
                &mut answer,
                analysed.target,
                Some(self.analyser.show_maker(analysed.maker)),
                json!({"deps": deps(at)}),
            );
        }
        if self.args.format() == Format::Dot {
            answer.nodes = names.values().cloned().collect();
            answer.nodes.sort();
            for (at, name) in &names {
                answer.edges.extend(deps(*at).into_iter().map(|to| (name.clone(), to.clone(), String::new())));
            }
            answer.edges.sort();
        }
        answer
    }

    fn owners(&mut self, file: &Path, among: &Among) -> Result<Answer> {
        let paths = paths_of_file(file)?;
        let graph = TargetGraph::new(&self.universe(among)?);
        let (dependents, mut found) = (graph.dependents(), Vec::new());
        for path in paths {
            found.extend(graph.sources_holding(&path).into_iter().flat_map(|source| &dependents[source]));
            found.extend(graph.defined_in(self.analyser, &path));
        }
        Ok(self.listing(&graph, found.into_iter(), &[]))
    }

    fn actions(&self, targets: &[&Analysed]) -> Answer {
        let mut answer = Answer::default();
        for action in targets.iter().flat_map(|target| &target.defined.actions) {
            let words = action.command.iter().filter_map(Value::as_str).map(shell_word);
            let _ = writeln!(answer.text, "{}: {}", action_name(action), printable(&Vec::from_iter(words).join(" ")));
            let mut json = Json::Object(action.describe());
            (json["id"], json["label"], json["index"]) =
                (json!(action.id), json!(action.origin.label), json!(action.subtask));
            answer.json.push(json);
            answer.nodes.push(action_name(action));
            for (_, input) in action.inputs.iter() {
                if let Definition::Output { action: needed, .. } = input.definition() {
                    answer.edges.push((action_name(action), action_name(needed), String::new()));
                }
            }
        }
        answer.edges.sort();
        answer.edges.dedup();
        answer
    }

    fn configs(&mut self, word: &str, among: &Among) -> Result<Answer> {
        let labels = self.labels(word)?;
        let roots = self.universe(among)?;
        self.find(&TargetGraph::default(), &labels)?;
        let node =
            |analysed: &Analysed| format!("{} {}", self.analyser.show(analysed.target), settings(&analysed.config));
        let mut answer = Answer::default();
        for route in labels.iter().flat_map(|label| query::routes(&roots, Target::Named(*label))) {
            answer.nodes.push(node(route.analysed));
            let _ = writeln!(answer.text, "{}", node(route.analysed));
            let mut via = Vec::new();
            let nexts = route.via.iter().skip(1).map(|step| step.0).chain([route.analysed]);
            for ((from, transition), to) in route.via.iter().zip(nexts) {
                let [from_label, to_label] = [from, &to].map(|analysed| self.analyser.show(analysed.target));
                let shown =
                    if transition.is_empty() { String::new() } else { Value::from(transition.clone()).to_string() };
                let with = if shown.is_empty() { "" } else { " with the transition " };
                let _ = writeln!(answer.text, "  {from_label} needs {to_label}{with}{shown}");
                via.push(json!({"label": from_label, "transition": Value::from(transition.clone()).to_serde()}));
                answer.edges.push((node(from), node(to), shown));
            }
            answer.text.push_str(if via.is_empty() { "  as requested\n" } else { "" });
            let (label, config) =
                (self.analyser.show(route.analysed.target), settings(&route.analysed.config).to_serde());
            answer.json.push(json!({"label": label, "config": config, "via": via}));
        }
        answer.edges.sort();
        answer.edges.dedup();
        Ok(answer)
    }
}
