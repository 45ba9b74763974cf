//! Finds what is wrong with a configuration without any facts: types, names, cycles and unused rules.

use std::collections::HashMap;

use super::builtins::{self, ACTIONS, Builtin, FUNCTIONS, How, Param};
use super::config::{Code, Config, Namespace, Spec, Step};
use super::parse::{Comparison, Expr, ExprKind, is_name_char};
use super::value::{Type, Value};
use crate::diagnostic::suggestion;
use crate::document::Slips;
use crate::regex::Regexes;
use crate::report::brief;
use crate::{Diagnostic, Diagnostics, MAX_NESTING, Source};

/// How many names an undefined one is compared with.
const MAX_SUGGESTED: usize = 200;

/// `source` is the file that the user named. The rules of the files that it names need not all be used.
pub fn check(
    source: &'static Source,
    config: &Config,
    slips: Slips,
    regexes: &mut Regexes,
    diagnostics: &mut Diagnostics,
) {
    let was_unreadable = diagnostics.has_errors();
    let mut checker = Checker {
        source,
        config,
        regexes,
        diagnostics,
        scope: Vec::new(),
        uses: Uses::default(),
        value_types: HashMap::new(),
    };
    let mut uses: Vec<Uses> = config.definitions.iter().map(|_| Uses::default()).collect();
    // Dictionaries come first, since the types of their values are needed wherever they are used.
    let mut definitions: Vec<_> = config.definitions.iter().enumerate().collect();
    definitions.sort_by_key(|(_, definition)| definition.namespace != Namespace::Dictionary);
    for (index, definition) in definitions {
        match &definition.spec {
            Spec::Expression(code) => {
                checker.code(code, if definition.namespace == Namespace::Rule { Type::BOOL } else { Type::TEXTS });
            }
            Spec::Entries(entries) => {
                let types: Vec<Type> = entries.iter().map(|(_, code)| checker.infer(code, &code.expr)).collect();
                let common = types.into_iter().try_fold(Type::ANY, Type::unify);
                checker.value_types.insert(&definition.name, common.unwrap_or(Type::ANY));
            }
        }
        uses[index] = std::mem::take(&mut checker.uses);
    }
    config.workflows.iter().for_each(|workflow| checker.steps(&workflow.steps));
    for pipeline in &config.pipelines {
        checker.code(&pipeline.trigger, Type::BOOL);
        for stage in &pipeline.stages {
            checker.steps(&stage.actions);
            checker.code(&stage.until, Type::BOOL);
        }
    }
    checker.cycles(&uses);
    if was_unreadable {
        checker.assume_mentioned_rules_used();
    }
    checker.unused(&uses, slips);
}

/// The rules and groups that some code refers to.
#[derive(Default)]
struct Uses {
    named: Vec<usize>,
    /// A name is computed, so it could be any.
    computed: bool,
}

struct Checker<'a> {
    source: &'static Source,
    config: &'a Config,
    regexes: &'a mut Regexes,
    diagnostics: &'a mut Diagnostics,
    scope: Vec<(&'a str, Type)>,
    uses: Uses,
    /// By the name of a dictionary.
    value_types: HashMap<&'a str, Type>,
}

impl<'a> Checker<'a> {
    /// Notes a mistake, and gives the type that causes no further ones.
    fn report(&mut self, code: &Code, expr: &Expr, error: impl FnOnce() -> Diagnostic) -> Type {
        self.diagnostics.push_with(|| code.place(expr, error()));
        Type::ANY
    }

    fn mistype(&mut self, code: &Code, expr: &Expr, problem: String) -> Type {
        self.report(code, expr, || Diagnostic::coded("type", format!("`{}` {problem}", code.written(expr))))
    }

    fn code(&mut self, code: &'a Option<Code>, wanted: Type) -> Type {
        code.as_ref().map_or(Type::ANY, |code| self.expect(code, &code.expr, wanted))
    }

    fn steps(&mut self, steps: &'a [Step]) {
        for step in steps {
            match step {
                Step::Action(code) => self.action(code),
                Step::If { conditions, then, otherwise } => {
                    for condition in conditions {
                        self.code(&condition.test, Type::BOOL);
                        self.steps(&condition.extra_actions);
                    }
                    self.steps(then);
                    self.steps(otherwise);
                }
                Step::ForEach { key, variable, list, body } => {
                    let outer = self.scope.len();
                    let item = list.as_ref().map_or(Type::ANY, |list| self.items_of(list, key.as_deref()));
                    self.scope.push((variable, item));
                    self.steps(body);
                    self.scope.truncate(outer);
                }
            }
        }
    }

    /// The type of what `forEach` finds in a list or a dictionary. For a dictionary, `key` comes into scope.
    fn items_of(&mut self, code: &'a Code, key: Option<&'a str>) -> Type {
        let found = self.infer(code, &code.expr);
        if matches!(found, Type::DICTIONARY | Type::ANY) {
            self.scope.extend(key.map(|key| (key, Type::TEXT)));
            return if let ExprKind::Call(_, args) = &code.expr.kind {
                self.value_type(args.first())
            } else {
                Type::ANY
            };
        }
        if found.depth == 0 {
            return self.mistype(code, &code.expr, format!("is {found}, but a list or a dictionary is needed"));
        }
        found.item()
    }

    /// The type of the values in the dictionary that `name` gives, as far as that is known without facts.
    fn value_type(&self, name: Option<&Expr>) -> Type {
        name.and_then(Expr::literal_text).and_then(|name| self.value_types.get(name)).copied().unwrap_or(Type::ANY)
    }

    fn action(&mut self, code: &'a Code) {
        match &code.expr.kind {
            ExprKind::Call(name, args) if ACTIONS.contains(&name.as_str()) => {
                for arg in args {
                    self.infer(code, arg);
                }
            }
            _ => {
                let reported = self.diagnostics.0.len();
                if self.infer(code, &code.expr) != Type::ANY || self.diagnostics.0.len() == reported {
                    self.mistype(code, &code.expr, "is not an action".into());
                }
            }
        }
    }

    fn expect(&mut self, code: &'a Code, expr: &'a Expr, wanted: Type) -> Type {
        let found = self.infer(code, expr);
        found.unify(wanted).unwrap_or_else(|| self.mistype(code, expr, format!("is {found}, but {wanted} is needed")))
    }

    fn infer(&mut self, code: &'a Code, expr: &'a Expr) -> Type {
        match &expr.kind {
            ExprKind::Literal(Value::Bool(_)) => Type::BOOL,
            ExprKind::Literal(Value::Int(_)) | ExprKind::Ago(_) => Type::INT,
            ExprKind::Literal(_) => Type::TEXT,
            ExprKind::List(items) => {
                let types: Vec<Type> = items.iter().map(|item| self.infer(code, item)).collect();
                // A mixed list keeps its depth, so that `forEach` cannot build ever deeper values.
                let depth = types.iter().map(|item| item.depth).max().unwrap_or(0);
                if depth >= MAX_NESTING {
                    return self.mistype(code, expr, format!("nests lists deeper than the limit of {MAX_NESTING}"));
                }
                types.into_iter().try_fold(Type::ANY, Type::unify).unwrap_or(Type { depth, ..Type::MIXED }).list()
            }
            ExprKind::Call(name, args) => self.call(code, expr, name, args),
            ExprKind::Lambda(..) => {
                self.loosely(code, std::slice::from_ref(expr));
                self.mistype(code, expr, "is a lambda, which only $any, $all and $filter take".into())
            }
            ExprKind::Not(inner) => {
                self.expect(code, inner, Type::BOOL);
                Type::BOOL
            }
            ExprKind::Or(parts) | ExprKind::And(parts) => {
                for part in parts {
                    self.expect(code, part, Type::BOOL);
                }
                Type::BOOL
            }
            ExprKind::Compare(first, rest) => {
                let mut left = self.infer(code, first);
                for (comparison, operand) in rest {
                    let right = self.infer(code, operand);
                    let is_order = !matches!(comparison, Comparison::Equal | Comparison::NotEqual);
                    match left.unify(right) {
                        None => self.mistype(code, expr, format!("compares {left} with {right}")),
                        Some(both) if is_order && both.unify(Type::INT).is_none() => {
                            self.mistype(code, expr, format!("orders {both} values, but only Int has an order"))
                        }
                        Some(both) => both,
                    };
                    left = Type::BOOL;
                }
                Type::BOOL
            }
        }
    }

    /// Checks the arguments of a call that is a mistake itself, so that the rules they use count as used.
    fn loosely(&mut self, code: &'a Code, args: &'a [Expr]) {
        for arg in args {
            if let ExprKind::Lambda(name, parameter, body) = &arg.kind {
                self.scope.push((name, *parameter));
                self.infer(code, body);
                self.scope.pop();
            } else {
                self.infer(code, arg);
            }
        }
    }

    fn call(&mut self, code: &'a Code, expr: &'a Expr, name: &str, args: &'a [Expr]) -> Type {
        let variable = self.scope.iter().rfind(|(variable, _)| *variable == name && args.is_empty());
        if let Some((_, found)) = variable {
            return *found;
        }
        let Some(builtin) = builtins::find(name) else {
            self.loosely(code, args);
            if ACTIONS.contains(&name) {
                return self.mistype(code, expr, "is an action, which has no value".into());
            }
            return self.report(code, expr, || {
                let known = FUNCTIONS.iter().flat_map(|builtin| builtin.names).chain(ACTIONS).copied();
                let message = format!("there is no built-in `${}`{}", brief(name), suggestion(name, known));
                Diagnostic::coded("unknown-builtin", message)
            });
        };
        let most = builtin.params.len();
        let least = builtin.params.iter().filter(|param| !matches!(param, Param::Optional(_))).count();
        if !(least..=most).contains(&args.len()) {
            self.loosely(code, args);
            let takes = match most - least {
                0 => most.to_string(),
                1 => format!("{least} or {most}"),
                _ => format!("{least} to {most}"),
            };
            return self.mistype(code, expr, format!("has {} argument(s), but ${name} takes {takes}", args.len()));
        }
        self.arguments(code, expr, builtin, args)
    }

    fn arguments(&mut self, code: &'a Code, call: &'a Expr, builtin: &Builtin, args: &'a [Expr]) -> Type {
        let mut item = Type::ANY;
        for (param, arg) in builtin.params.iter().zip(args) {
            match (*param, &arg.kind) {
                (Param::Is(wanted) | Param::Optional(wanted), _) => drop(self.expect(code, arg, wanted)),
                (Param::Regex, _) => {
                    self.expect(code, arg, Type::TEXT);
                    if let Some(Err(error)) = arg.literal_text().map(|pattern| self.regexes.compile(pattern)) {
                        self.report(code, arg, || error);
                    }
                }
                (Param::Item, _) => item = self.expect(code, arg, item),
                (Param::Items, _) => item = self.expect(code, arg, item.list()).item(),
                (Param::Test, ExprKind::Lambda(name, parameter, body)) => {
                    if item.unify(*parameter).is_none() {
                        self.mistype(code, call, format!("gives {item} to a lambda that takes {parameter}"));
                    }
                    self.scope.push((name, *parameter));
                    self.expect(code, body, Type::BOOL);
                    self.scope.pop();
                }
                (Param::Test, _) => {
                    self.infer(code, arg);
                    self.mistype(code, arg, "is not a lambda such as ($x: String => true)".into());
                }
            }
        }
        match builtin.how {
            How::Lookup(namespace) => self.reference(code, call, namespace, args[0].literal_text()),
            How::DictionaryValue => {
                self.reference(code, call, Namespace::Dictionary, args[0].literal_text());
                return self.value_type(args.first());
            }
            _ => {}
        }
        if let Param::Is(result) = builtin.result { result } else { item.list() }
    }

    fn reference(&mut self, code: &Code, call: &Expr, namespace: Namespace, name: Option<&str>) {
        let config = self.config;
        match name.map(|name| (name, config.find(namespace, name))) {
            None => self.uses.computed = true,
            Some((_, Some(index))) => self.uses.named.push(index),
            Some(_) if config.is_partial => {}
            Some((name, None)) => drop(self.report(code, call, || {
                let others = config.definitions.iter().filter(|definition| definition.namespace == namespace);
                namespace
                    .undefined(name)
                    .adding(&suggestion(name, others.take(MAX_SUGGESTED).map(|definition| definition.name.as_str())))
            })),
        }
    }

    /// Reports each cycle among the definitions once, by a depth-first search without recursion.
    fn cycles(&mut self, uses: &[Uses]) {
        let definitions = &self.config.definitions;
        let mut visited = vec![false; uses.len()];
        let mut place_in_path: Vec<Option<usize>> = vec![None; uses.len()];
        for root in 0..uses.len() {
            let mut path: Vec<(usize, std::slice::Iter<'_, usize>)> = Vec::new();
            let mut next = Some(root);
            loop {
                if let Some(index) = next.filter(|&index| !visited[index]) {
                    (visited[index], place_in_path[index]) = (true, Some(path.len()));
                    path.push((index, uses[index].named.iter()));
                } else if let Some(start) = next.and_then(|index| place_in_path[index].take()) {
                    self.diagnostics.push_with(|| {
                        let cycle = path[start..].iter().chain([&path[start]]);
                        let names: Vec<&str> = cycle.map(|(index, _)| definitions[*index].name.as_str()).collect();
                        let first = &definitions[path[start].0];
                        let message = format!("a {} depends on itself: {}", first.namespace.noun(), names.join(" -> "));
                        first.source.error(first.at, "rule-cycle", brief(&message))
                    });
                }
                let Some((index, rest)) = path.last_mut() else { break };
                next = rest.next().copied();
                if next.is_none() {
                    place_in_path[*index] = None;
                    path.pop();
                }
            }
        }
    }

    /// What could not be read may have used any rule whose name is written a second time.
    fn assume_mentioned_rules_used(&mut self) {
        let words = |text: &'a str| text.split(|c| !is_name_char(c)).filter(|word| !word.is_empty());
        let mut counts: HashMap<&str, usize> = HashMap::new();
        words(&self.source.text).for_each(|word| *counts.entry(word).or_default() += 1);
        for (index, definition) in self.config.definitions.iter().enumerate() {
            if words(&definition.name).all(|word| counts.get(word) != Some(&1)) {
                self.uses.named.push(index);
            }
        }
    }

    fn unused(&mut self, uses: &[Uses], slips: Slips) {
        let config = self.config;
        let mut is_used = vec![false; uses.len()];
        let mut pending = vec![&self.uses];
        while let Some(next) = pending.pop() {
            if next.computed || config.is_partial {
                return;
            }
            let fresh = next.named.iter().filter(|&&index| !std::mem::replace(&mut is_used[index], true));
            pending.extend(fresh.map(|&index| &uses[index]));
        }
        for (index, rule) in config.definitions.iter().enumerate() {
            if !is_used[index]
                && std::ptr::eq(rule.source, self.source)
                && config.find(Namespace::Rule, &rule.name) == Some(index)
            {
                let message = format!("no workflow or pipeline uses the rule `{}`", brief(&rule.name));
                self.diagnostics.push_slip_with(slips, || self.source.error(rule.at, "unused-rule", message));
            }
        }
    }
}
