//! The shape of a Reviewpad file, read from YAML with its expressions parsed.

use std::collections::{HashMap, HashSet};

use super::parse::{self, Expr, is_identifier_char, is_name_char};
use crate::gate::document::{Fields, Kind, Node, Reader, yaml};
use crate::gate::facts::Subject;
use crate::gate::report::brief;
use crate::gate::{Diagnostic, Diagnostics, Source};
use crate::syntax::Position;

#[derive(Default)]
pub struct Config {
    /// Rules and groups.
    pub definitions: Vec<Definition>,
    index: [HashMap<String, usize>; 2],
    pub workflows: Vec<Workflow>,
    pub pipelines: Vec<Pipeline>,
    /// Whether definitions are in other files or unreadable, so that we cannot tell what is undefined or unused.
    pub is_partial: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Namespace {
    Rule,
    Group,
}

pub struct Definition {
    pub namespace: Namespace,
    pub name: String,
    pub at: Position,
    /// `None` after a mistake.
    pub spec: Option<Code>,
}

/// An expression and the scalar that it was written in.
pub struct Code {
    pub text: String,
    pub at: Position,
    pub expr: Expr,
}

pub struct Workflow {
    pub name: String,
    pub on: Vec<Subject>,
    /// An `if` workflow without `always-run`: only the first enabled one of these runs.
    pub is_exclusive: bool,
    pub steps: Vec<Step>,
}

pub enum Step {
    Action(Code),
    If { conditions: Vec<Condition>, then: Vec<Step>, otherwise: Vec<Step> },
    ForEach { variable: String, list: Option<Code>, body: Vec<Step> },
}

pub struct Condition {
    pub test: Option<Code>,
    pub extra_actions: Vec<Step>,
}

pub struct Pipeline {
    pub name: String,
    pub trigger: Option<Code>,
    pub stages: Vec<Stage>,
}

pub struct Stage {
    pub actions: Vec<Step>,
    pub until: Option<Code>,
}

impl Config {
    pub fn find(&self, namespace: Namespace, name: &str) -> Option<usize> {
        self.index[namespace as usize].get(name).copied()
    }
}

impl Namespace {
    pub fn noun(self) -> &'static str {
        if self == Namespace::Rule { "rule" } else { "group" }
    }

    pub fn undefined(self, name: &str) -> Diagnostic {
        let code = if self == Namespace::Rule { "undefined-rule" } else { "undefined-group" };
        Diagnostic::coded(code, format!("there is no {} `{}`", self.noun(), brief(name)))
    }
}

impl Code {
    /// Places `error` at `expr`, a part of this code.
    pub fn place(&self, source: &'static Source, expr: &Expr, error: Diagnostic) -> Diagnostic {
        error.or_at(|| source.place_at(yaml::locate(source, self.at, &self.text, expr.span.start)))
    }

    pub fn written(&self, expr: &Expr) -> String {
        brief(&self.text[expr.span.clone()])
    }
}

/// As much of the configuration as could be read, and the mistakes in the rest.
pub fn read(source: &'static Source, root: &Node) -> (Config, Diagnostics) {
    let mut reader = Reader::new(source, "schema");
    let mut config = Config::default();
    if !root.is_null() {
        reader.object(root, |f| {
            config.read(f);
            Some(())
        });
    }
    (config, reader.diagnostics)
}

impl Config {
    fn read(&mut self, f: &mut Fields<'_, '_>) {
        for key in ["api-version", "edition", "mode", "ignore-errors", "metrics-on-merge"] {
            f.entry(key);
        }
        for key in ["extends", "imports", "recipes", "checks", "dictionaries"] {
            if let Some(entry) = f.entry(key) {
                f.reader.error(entry.at, "unsupported", format!("`{key}` is not supported"));
                self.is_partial |= matches!(key, "extends" | "imports");
            }
        }
        f.get("labels", |r, node| r.map::<_, Vec<_>>(node, |r, node| r.object(node, label)));
        for (key, namespace) in [("groups", Namespace::Group), ("rules", Namespace::Rule)] {
            let mut names = HashSet::new();
            let read = f.list(key, |r, node| r.object(node, |f| self.definition(f, namespace, &mut names)));
            self.is_partial |= read.is_none() && f.place(key).is_some();
        }
        let mut names = HashSet::new();
        let workflows = f.list("workflows", |r, node| r.object(node, |f| Some(self.workflow(f, &mut names))));
        names.clear();
        let pipelines = f.list("pipelines", |r, node| r.object(node, |f| Some(self.pipeline(f, &mut names))));
        (self.workflows, self.pipelines) = (workflows.unwrap_or_default(), pipelines.unwrap_or_default());
    }

    fn definition(&mut self, f: &mut Fields<'_, '_>, namespace: Namespace, names: &mut HashSet<String>) -> Option<()> {
        let name = unique_name(f, namespace.noun(), names);
        f.get("description", Reader::text);
        let mut is_filter = f.get("kind", Reader::text).is_some_and(|kind| kind == "filter");
        if namespace == Namespace::Group {
            is_filter |= f.get("type", |r, node| r.choice(node, &[("static", false), ("filter", true)])) == Some(true);
            is_filter |= f.entry("param").is_some() | f.entry("where").is_some();
        }
        let spec = if is_filter && namespace == Namespace::Group {
            f.entry("spec");
            let name = brief(name.as_ref().map_or("", |(name, _)| name));
            f.reader.error(f.at, "unsupported", format!("`{name}` is a filter group, which is not supported"));
            None
        } else {
            f.need("spec", expression)
        };
        let (name, at) = name?;
        self.index[namespace as usize].entry(name.clone()).or_insert(self.definitions.len());
        self.definitions.push(Definition { namespace, name, at, spec });
        Some(())
    }

    fn workflow(&self, f: &mut Fields<'_, '_>, names: &mut HashSet<String>) -> Workflow {
        let (name, _) = unique_name(f, "workflow", names).unwrap_or((String::new(), f.at));
        f.get("description", Reader::text);
        let on = f.get("on", |r, node| node.one_or_many().iter().map(|on| r.choice(on, Subject::NAMES)).collect());
        let always_run = f.get("always-run", Reader::boolean).unwrap_or(false);
        let branch = self.branch(f);
        let mut steps = self.body(f, "run");
        match (f.place("run"), ["if", "then", "else"].into_iter().find(|key| f.place(key).is_some())) {
            (Some(at), Some(key)) => f.reader.error(at, "schema", format!("a workflow has `run` or `{key}`, not both")),
            (None, key) if key != Some("if") => f.lacks(&["if", "run"]),
            _ => {}
        }
        let is_exclusive = f.place("if").is_some() && !always_run;
        steps.extend(f.place("if").map(|_| branch));
        Workflow { name, on: on.unwrap_or_else(|| vec![Subject::PullRequest]), is_exclusive, steps }
    }

    fn pipeline(&self, f: &mut Fields<'_, '_>, names: &mut HashSet<String>) -> Pipeline {
        let (name, _) = unique_name(f, "pipeline", names).unwrap_or((String::new(), f.at));
        f.get("description", Reader::text);
        let trigger = f.get("trigger", |r, node| self.test(r, node));
        let stage = |f: &mut Fields<'_, '_>| {
            Some(Stage { actions: self.body(f, "actions"), until: f.get("until", |r, node| self.test(r, node)) })
        };
        let stages = f.need("stages", |r, node| r.list(node, |r, node| r.object(node, stage)));
        Pipeline { name, trigger, stages: stages.unwrap_or_default() }
    }

    fn body(&self, f: &mut Fields<'_, '_>, key: &'static str) -> Vec<Step> {
        f.get(key, |r, node| Some(self.steps(r, node))).unwrap_or_default()
    }

    fn steps<'a>(&self, reader: &mut Reader<'a>, node: &'a Node) -> Vec<Step> {
        let step = match &node.kind {
            Kind::List(items) => return items.iter().flat_map(|item| self.steps(reader, item)).collect(),
            Kind::Map(_) if node.get("forEach").is_some() => {
                reader.object(node, |f| f.object("forEach", |f| Some(self.for_each(f))))
            }
            Kind::Map(_) => reader.object(node, |f| {
                if f.place("if").is_none() {
                    f.lacks(&["if", "forEach"]);
                }
                f.entry("forEach");
                Some(self.branch(f))
            }),
            _ => expression(reader, node).map(Step::Action),
        };
        step.into_iter().collect()
    }

    fn for_each(&self, f: &mut Fields<'_, '_>) -> Step {
        let variable = f.need("value", |r, node| {
            let text = r.text(node)?;
            let name = text.strip_prefix('$').filter(|name| !name.is_empty() && name.chars().all(is_identifier_char));
            if name.is_none() {
                r.expected::<()>(node, "a variable such as `$item`");
            }
            Some(name.unwrap_or(&text).to_owned())
        });
        let body = f.need("do", |r, node| Some(self.steps(r, node))).unwrap_or_default();
        Step::ForEach { variable: variable.unwrap_or_default(), list: f.need("in", expression), body }
    }

    fn branch(&self, f: &mut Fields<'_, '_>) -> Step {
        let conditions = f.get("if", |r, node| {
            let conditions = node.one_or_many().iter().filter_map(|item| match item.kind {
                Kind::Map(_) => r.object(item, |f| {
                    let test = f.need("rule", |r, node| self.test(r, node));
                    Some(Condition { test, extra_actions: self.body(f, "extra-actions") })
                }),
                _ => Some(Condition { test: self.test(r, item), extra_actions: Vec::new() }),
            });
            Some(conditions.collect())
        });
        Step::If {
            conditions: conditions.unwrap_or_default(),
            then: self.body(f, "then"),
            otherwise: self.body(f, "else"),
        }
    }

    /// A rule's exact name, or an expression.
    fn test(&self, reader: &mut Reader<'_>, node: &Node) -> Option<Code> {
        let text = reader.text(node)?;
        let is_phrase = || {
            let words = text.chars().all(|c| is_name_char(c) || c == ' ');
            words && text.starts_with(char::is_alphabetic) && parse::parse(&text).is_err()
        };
        if self.find(Namespace::Rule, &text).is_some() || is_phrase() {
            return Some(Code { expr: Expr::rule(&text, 0..text.len()), at: node.at, text });
        }
        expression(reader, node)
    }
}

fn label(f: &mut Fields<'_, '_>) -> Option<()> {
    for key in ["name", "color", "description"] {
        f.get(key, Reader::text);
    }
    Some(())
}

fn unique_name(f: &mut Fields<'_, '_>, noun: &str, names: &mut HashSet<String>) -> Option<(String, Position)> {
    f.need("name", |reader, node| {
        let name = reader.text(node)?;
        if !names.insert(name.clone()) {
            reader.error(node.at, "duplicate-name", format!("another {noun} is named `{}` already", brief(&name)));
        }
        Some((name, node.at))
    })
}

fn expression(reader: &mut Reader<'_>, node: &Node) -> Option<Code> {
    let text = match &node.kind {
        Kind::Text(text) | Kind::Plain(text) => text.to_string(),
        _ => return reader.expected(node, "an expression (in quotes, if it starts with `[` or holds `: `)"),
    };
    match parse::parse(&text) {
        Ok(expr) => Some(Code { text, at: node.at, expr }),
        Err((offset, message)) => {
            let source = reader.source;
            reader
                .diagnostics
                .push_with(|| source.error(yaml::locate(source, node.at, &text, offset), "syntax", message));
            None
        }
    }
}
