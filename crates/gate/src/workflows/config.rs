//! The shape of a Reviewpad file, read from YAML with its expressions parsed.

use std::collections::{HashMap, HashSet};

use super::files::Files;
use super::parse::{self, Expr, ExprKind, is_identifier_char, is_name_char};
use super::value::Type;
use crate::document::{Fields, Kind, Node, Reader, Slips, yaml};
use crate::facts::Subject;
use crate::report::brief;
use crate::{Diagnostic, Diagnostics, Source};
use tenon_syntax::Position;

#[derive(Default)]
pub struct Config {
    /// Rules, groups and dictionaries.
    pub definitions: Vec<Definition>,
    /// For each namespace, where each name is among the definitions.
    index: [HashMap<String, usize>; 3],
    /// The rules of all files, since a condition may name one that is read later.
    rule_names: HashSet<String>,
    pub workflows: Vec<Workflow>,
    pub pipelines: Vec<Pipeline>,
    /// Whether some definitions could not be read, so that we cannot tell what is undefined or unused.
    pub is_partial: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Namespace {
    Rule,
    Group,
    Dictionary,
}

pub struct Definition {
    pub namespace: Namespace,
    pub name: String,
    pub source: &'static Source,
    pub at: Position,
    pub spec: Spec,
}

pub enum Spec {
    /// The code of a rule or group. It is `None` after a mistake.
    Expression(Option<Code>),
    /// The keys and values of a dictionary, in written order.
    Entries(Vec<(String, Code)>),
}

/// An expression and the scalar that it was written in.
pub struct Code {
    pub text: String,
    pub source: &'static Source,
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
    ForEach { key: Option<String>, variable: String, list: Option<Code>, body: Vec<Step> },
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
        match self {
            Namespace::Rule => "rule",
            Namespace::Group => "group",
            Namespace::Dictionary => "dictionary",
        }
    }

    pub fn undefined(self, name: &str) -> Diagnostic {
        let code = match self {
            Namespace::Rule => "undefined-rule",
            Namespace::Group => "undefined-group",
            Namespace::Dictionary => "undefined-dictionary",
        };
        Diagnostic::coded(code, format!("there is no {} `{}`", self.noun(), brief(name)))
    }
}

impl Code {
    /// Places `error` at `expr`, a part of this code.
    pub fn place(&self, expr: &Expr, error: Diagnostic) -> Diagnostic {
        error.or_at(|| self.source.place_at(yaml::locate(self.source, self.at, &self.text, expr.span.start)))
    }

    pub fn written(&self, expr: &Expr) -> String {
        brief(&self.text[expr.span.clone()])
    }
}

/// As much of the configuration as could be read, and the mistakes in the rest.
pub fn read(files: Files, slips: Slips) -> (Config, Diagnostics) {
    let Files { in_order, mut diagnostics } = files;
    let rules = in_order.iter().filter_map(|file| file.root.get("rules")).flat_map(Node::one_or_many);
    let rule_names = rules.filter_map(|rule| match &rule.get("name")?.kind {
        Kind::Text(name) | Kind::Plain(name) => Some(name.to_string()),
        _ => None,
    });
    let mut config =
        Config { rule_names: rule_names.collect(), is_partial: diagnostics.has_errors(), ..Config::default() };
    for file in in_order.iter().filter(|file| !file.root.is_null()) {
        let mut reader = Reader::new(file.source, "schema");
        reader.slips = slips;
        reader.diagnostics = diagnostics;
        reader.object(&file.root, |f| {
            config.read(f);
            Some(())
        });
        diagnostics = reader.diagnostics;
    }
    for (index, definition) in config.definitions.iter().enumerate() {
        config.index[definition.namespace as usize].entry(definition.name.clone()).or_insert(index);
    }
    (config, diagnostics)
}

/// Appends the items of a further file, and drops the earlier ones that they override.
fn merge<T, K: Eq + std::hash::Hash>(all: &mut Vec<T>, further: Option<Vec<T>>, key: impl Fn(&T) -> K) {
    let further = further.unwrap_or_default();
    let overridden: HashSet<K> = further.iter().map(&key).collect();
    all.retain(|item| !overridden.contains(&key(item)));
    all.extend(further);
}

impl Config {
    fn read(&mut self, f: &mut Fields<'_, '_>) {
        for key in ["api-version", "edition", "mode", "ignore-errors", "metrics-on-merge"] {
            f.entry(key);
        }
        // The files that these two name are loaded already, so only their shape is checked.
        f.get("extends", |r, node| node.one_or_many().iter().map(|name| r.text(name)).collect::<Option<Vec<_>>>());
        f.list("imports", |r, node| r.object(node, |f| f.need("url", Reader::text)));
        hosted_features(f);
        f.get("labels", |r, node| r.map::<_, Vec<_>>(node, |r, node| r.object(node, label)));
        let kinds = [("dictionaries", Namespace::Dictionary), ("groups", Namespace::Group), ("rules", Namespace::Rule)];
        for (key, namespace) in kinds {
            let mut names = HashSet::new();
            let read = f.list(key, |r, node| r.object(node, |f| definition(f, namespace, &mut names)));
            self.is_partial |= read.is_none() && f.place(key).is_some();
            merge(&mut self.definitions, read, |definition| (definition.namespace as usize, definition.name.clone()));
        }
        let mut names = HashSet::new();
        let workflows = f.list("workflows", |r, node| r.object(node, |f| Some(self.workflow(f, &mut names))));
        merge(&mut self.workflows, workflows, |workflow| workflow.name.clone());
        names.clear();
        let pipelines = f.list("pipelines", |r, node| r.object(node, |f| Some(self.pipeline(f, &mut names))));
        merge(&mut self.pipelines, pipelines, |pipeline| pipeline.name.clone());
    }

    fn workflow(&self, f: &mut Fields<'_, '_>, names: &mut HashSet<String>) -> Workflow {
        let (name, _) = unique_name(f, "workflow", names).unwrap_or((String::new(), f.at));
        f.get("description", Reader::text);
        let on = f.get("on", |r, node| node.one_or_many().iter().map(|on| r.choice(on, Subject::NAMES)).collect());
        let always_run = f.get("always-run", Reader::boolean).unwrap_or(false);
        let branch = self.branch(f);
        let run = self.body(f, "run");
        match (f.place("run"), ["if", "then", "else"].into_iter().find(|key| f.place(key).is_some())) {
            (Some(at), Some(key)) => {
                let source = f.reader.source;
                let error = || source.error(at, "schema", format!("a workflow has `run` or `{key}`, not both"));
                f.reader.diagnostics.push_slip_with(f.reader.slips, error);
            }
            (None, None) if f.reader.slips == Slips::AreWarnings => {
                f.reader.warning(f.at, "schema", "the workflow has neither `if` nor `run`, so it does nothing");
            }
            (None, key) if key != Some("if") => f.lacks(&["if", "run"]),
            _ => {}
        }
        let is_exclusive = f.place("if").is_some() && !always_run && run.is_empty();
        let steps = f.place("if").map(|_| branch).into_iter().chain(run).collect();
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
        let key = f.get("key", variable_name);
        let variable = f.need("value", variable_name);
        let body = f.need("do", |r, node| Some(self.steps(r, node))).unwrap_or_default();
        Step::ForEach { key, variable: variable.unwrap_or_default(), list: f.need("in", expression), body }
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
        if self.rule_names.contains(&text) || is_phrase() {
            return Some(Code { expr: Expr::rule(&text, 0..text.len()), source: reader.source, at: node.at, text });
        }
        expression(reader, node)
    }
}

fn definition(f: &mut Fields<'_, '_>, namespace: Namespace, names: &mut HashSet<String>) -> Option<Definition> {
    let name = unique_name(f, namespace.noun(), names);
    f.get("description", Reader::text);
    let spec = match namespace {
        Namespace::Rule => {
            f.get("kind", Reader::text);
            Spec::Expression(f.need("spec", expression))
        }
        Namespace::Group => Spec::Expression(group(f)),
        Namespace::Dictionary => Spec::Entries(f.need("spec", |r, node| r.map(node, expression)).unwrap_or_default()),
    };
    let (name, at) = name?;
    Some(Definition { namespace, name, source: f.reader.source, at, spec })
}

/// A filter group is the members of the organization for whom `where` is true.
fn group(f: &mut Fields<'_, '_>) -> Option<Code> {
    let has_filter_kind = f.get("kind", Reader::text).is_some_and(|kind| kind == "filter");
    let has_filter_type = f.get("type", |r, node| r.choice(node, &[("static", false), ("filter", true)]));
    if !has_filter_type.unwrap_or(has_filter_kind && f.place("spec").is_none()) {
        f.entry("param");
        f.entry("where");
        return f.need("spec", expression);
    }
    f.entry("spec");
    let parameter = f.need("param", Reader::text);
    let condition = f.need("where", expression)?;
    let part = |kind| Expr { kind, span: 0..condition.text.len() };
    let members = part(ExprKind::Call("organization".into(), Vec::new()));
    let test = part(ExprKind::Lambda(parameter?.trim_start_matches('$').to_owned(), Type::TEXT, condition.expr.into()));
    Some(Code { expr: part(ExprKind::Call("filter".into(), vec![members, test])), ..condition })
}

/// Reviewpad's engine reads `recipes` and `checks` and does nothing with them: they belong to its hosted service.
fn hosted_features(f: &mut Fields<'_, '_>) {
    let is_active = |f: &mut Fields<'_, '_>| {
        f.get("severity", Reader::text);
        f.entry("parameters");
        Some(f.get("activation", Reader::text).is_none_or(|activation| activation != "off"))
    };
    let recipes: Option<Vec<_>> = f.get("recipes", |r, node| r.map(node, Reader::boolean));
    let checks: Option<Vec<_>> = f.get("checks", |r, node| r.map(node, |r, node| r.object(node, is_active)));
    for (key, features) in [("recipes", recipes), ("checks", checks)] {
        let active: Vec<String> =
            features.into_iter().flatten().filter_map(|(name, is_on)| is_on.then_some(name)).collect();
        if let Some(at) = f.place(key).filter(|_| !active.is_empty()) {
            let names = brief(&active.join(", "));
            f.reader.warning(
                at,
                "hosted",
                format!("only Reviewpad's service runs `{key}`, so the plan leaves out {names}"),
            );
        }
    }
}

fn variable_name(reader: &mut Reader<'_>, node: &Node) -> Option<String> {
    let text = reader.text(node)?;
    let name = text.strip_prefix('$').filter(|name| !name.is_empty() && name.chars().all(is_identifier_char));
    if name.is_none() {
        reader.expected::<()>(node, "a variable such as `$item`");
    }
    Some(name.unwrap_or(&text).to_owned())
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
        Ok(expr) => Some(Code { text, source: reader.source, at: node.at, expr }),
        Err((offset, message)) => {
            let source = reader.source;
            reader
                .diagnostics
                .push_with(|| source.error(yaml::locate(source, node.at, &text, offset), "syntax", message));
            None
        }
    }
}
