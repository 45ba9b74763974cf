//! Evaluates checked Aladino expressions within a budget of steps.

use jiff::Span;
use jiff::tz::Offset;

use super::builtins::{self, How, Param};
use super::config::{Code, Config, Namespace, Spec};
use super::parse::{Comparison, Expr, ExprKind};
use super::value::{Type, Value};
use crate::diagnostic::missing_fact;
use crate::facts::AffectedTarget;
use crate::regex::Regexes;
use crate::report::brief;
use crate::{Change, Diagnostic, Explain, Source};

const MAX_STEPS: usize = 10_000_000;
/// Expressions within expressions, counted through rules and groups.
const MAX_DEPTH: usize = 1024;

type Computed = Result<Value, Diagnostic>;

/// What a built-in function may use.
pub struct Context<'a> {
    pub change: &'a Change<'a>,
    pub regexes: Regexes,
    steps: usize,
    /// When explaining: the values read since it was last emptied.
    seen: Option<Vec<String>>,
}

impl<'a> Context<'a> {
    pub fn charge(&mut self, steps: usize) -> Result<(), Diagnostic> {
        self.steps += steps;
        if self.steps > MAX_STEPS {
            return Err(Diagnostic::coded("limit", format!("the plan takes more than the limit of {MAX_STEPS} steps")));
        }
        Ok(())
    }

    pub fn affected(&mut self, glob: &str) -> Result<Vec<&'a AffectedTarget>, Diagnostic> {
        self.charge(self.change.affected()?.len())?;
        let targets = self.change.affected_matching(glob)?;
        self.note(|| format!("{} matches {}", brief(glob), AffectedTarget::describe(targets.iter().copied())));
        Ok(targets)
    }

    fn note(&mut self, describe: impl FnOnce() -> String) {
        if let Some(seen) = self.seen.as_mut().filter(|seen| seen.len() < 20) {
            seen.extend(Some(describe()).filter(|line| !seen.contains(line)));
        }
    }
}

#[derive(Clone)]
enum Memo {
    Unvisited,
    InProgress,
    Known(Value),
}

pub struct Evaluator<'a> {
    /// The file that the user named.
    pub source: &'static Source,
    pub config: &'a Config,
    pub context: Context<'a>,
    pub scope: Vec<(&'a str, Value)>,
    /// By definition. Facts do not change, so neither does the value of a rule or group.
    memos: Vec<Memo>,
    depth: usize,
}

impl<'a> Evaluator<'a> {
    pub fn new(
        source: &'static Source,
        config: &'a Config,
        change: &'a Change<'a>,
        regexes: Regexes,
        explain: Explain,
    ) -> Self {
        let context = Context { change, regexes, steps: 0, seen: explain.is_on().then(Vec::new) };
        let memos = vec![Memo::Unvisited; config.definitions.len()];
        Evaluator { source, config, context, scope: Vec::new(), memos, depth: 0 }
    }

    /// The values read since the last call, or `None` when not explaining.
    pub fn take_seen(&mut self) -> Option<Vec<String>> {
        self.context.seen.as_mut().map(std::mem::take)
    }

    pub fn eval(&mut self, code: &'a Code, expr: &'a Expr) -> Computed {
        self.depth += 1;
        let value = if self.depth > MAX_DEPTH { Err(too_deep()) } else { self.compute(code, expr) };
        self.depth -= 1;
        let value = value.and_then(|value| self.context.charge(value.weight()).map(|()| value));
        value.map_err(|error| code.place(expr, error))
    }

    pub fn each(&mut self, code: &'a Code, exprs: &'a [Expr]) -> Result<Vec<Value>, Diagnostic> {
        exprs.iter().map(|expr| self.eval(code, expr)).collect()
    }

    fn compute(&mut self, code: &'a Code, expr: &'a Expr) -> Computed {
        match &expr.kind {
            ExprKind::Literal(value) => Ok(value.clone()),
            ExprKind::Ago(span) => self.ago(**span),
            ExprKind::List(items) => self.each(code, items).map(Value::List),
            ExprKind::Call(name, args) => self.call(code, expr, name, args),
            ExprKind::Lambda(_, _, body) => self.eval(code, body),
            ExprKind::Not(inner) => self.eval(code, inner).map(|value| Value::Bool(!value.is_true())),
            ExprKind::Or(parts) => self.chain(code, parts, true),
            ExprKind::And(parts) => self.chain(code, parts, false),
            ExprKind::Compare(first, rest) => self.compare(code, first, rest),
        }
    }

    /// Evaluates `parts` until one has the value `stop_at`, which is true for `||` and false for `&&`.
    fn chain(&mut self, code: &'a Code, parts: &'a [Expr], stop_at: bool) -> Computed {
        for part in parts {
            if self.eval(code, part)?.is_true() == stop_at {
                return Ok(Value::Bool(stop_at));
            }
        }
        Ok(Value::Bool(!stop_at))
    }

    fn compare(&mut self, code: &'a Code, first: &'a Expr, rest: &'a [(Comparison, Expr)]) -> Computed {
        let mut left = self.eval(code, first)?;
        for (comparison, operand) in rest {
            let right = self.eval(code, operand)?;
            left = Value::Bool(match comparison {
                Comparison::Equal => left == right,
                Comparison::NotEqual => left != right,
                Comparison::Less => left.int() < right.int(),
                Comparison::LessOrEqual => left.int() <= right.int(),
                Comparison::Greater => left.int() > right.int(),
                Comparison::GreaterOrEqual => left.int() >= right.int(),
            });
        }
        Ok(left)
    }

    fn ago(&mut self, span: Span) -> Computed {
        let now = self.context.change.facts.now.ok_or_else(|| missing_fact("now"))?.0;
        let then = Offset::UTC.to_datetime(now).checked_sub(span).and_then(|time| Offset::UTC.to_timestamp(time));
        let then = then.map_err(|_| Diagnostic::coded("limit", "the time is outside the years -9999 to 9999"))?;
        self.context.note(|| format!("{span:#} ago is {} ({then})", then.as_second()));
        Ok(Value::Int(then.as_second()))
    }

    fn call(&mut self, code: &'a Code, call: &'a Expr, name: &str, args: &'a [Expr]) -> Computed {
        if let Some((_, value)) = self.scope.iter().rfind(|(variable, _)| *variable == name && args.is_empty()) {
            return Ok(value.clone());
        }
        let builtin = builtins::find(name).expect("the checker knows every name");
        let value = match builtin.how {
            How::Compute(compute) => {
                let args = self.each(code, args)?;
                builtin.params.iter().zip(&args).try_for_each(|(param, arg)| match *param {
                    Param::Is(wanted) | Param::Optional(wanted) => require(arg, wanted),
                    Param::Regex => require(arg, Type::TEXT),
                    _ => Ok(()),
                })?;
                compute(&mut self.context, &args)
            }
            How::DictionaryValue => self.each(code, args).and_then(|args| self.entry(args[0].text(), args[1].text())),
            How::Lookup(namespace) => self.eval(code, &args[0]).and_then(|name| self.lookup(namespace, name.text())),
            how => self.over_items(code, how, &args[0], &args[1]),
        }?;
        self.context.note(|| format!("{} is {}", code.written(call), brief(&value.to_string())));
        Ok(value)
    }

    fn lookup(&mut self, namespace: Namespace, name: &str) -> Computed {
        let index = self.config.find(namespace, name).ok_or_else(|| namespace.undefined(name))?;
        match &self.memos[index] {
            Memo::Known(value) => return Ok(value.clone()),
            Memo::InProgress => return Err(cycle(namespace, name)),
            Memo::Unvisited => self.memos[index] = Memo::InProgress,
        }
        let outer = std::mem::take(&mut self.scope);
        let value = match &self.config.definitions[index].spec {
            Spec::Expression(code) => {
                let code = code.as_ref().expect("a valid definition has a spec");
                self.eval(code, &code.expr)
            }
            Spec::Entries(entries) => {
                let entries = entries.iter().map(|(key, code)| Ok((key.clone(), self.eval(code, &code.expr)?)));
                entries.collect::<Result<_, _>>().map(Value::Dictionary)
            }
        };
        self.scope = outer;
        self.memos[index] = value.as_ref().map_or(Memo::Unvisited, |value| Memo::Known(value.clone()));
        value
    }

    fn entry(&mut self, dictionary: &str, key: &str) -> Computed {
        let entries = self.lookup(Namespace::Dictionary, dictionary)?;
        self.context.charge(entries.weight())?;
        let found = entries.entries().iter().find(|(other, _)| other == key);
        found.map(|(_, value)| value.clone()).ok_or_else(|| {
            let message = format!("the dictionary `{}` has no key `{}`", brief(dictionary), brief(key));
            Diagnostic::coded("undefined-key", message)
        })
    }

    fn over_items(&mut self, code: &'a Code, how: How, list: &'a Expr, lambda: &'a Expr) -> Computed {
        let ExprKind::Lambda(variable, ..) = &lambda.kind else { unreachable!("the checker demands a lambda") };
        let mut kept = Vec::new();
        for item in self.eval(code, list)?.items() {
            // What a lambda sees differs from item to item, and would crowd out the rest.
            let seen = self.context.seen.take();
            self.scope.push((variable, item.clone()));
            let holds = self.eval(code, lambda);
            self.scope.pop();
            self.context.seen = seen;
            match (how, holds?.is_true()) {
                (How::Any, holds @ true) | (How::All, holds @ false) => {
                    self.context.note(|| format!("${variable} is {}", brief(&item.to_string())));
                    return Ok(Value::Bool(holds));
                }
                (How::Filter, true) => kept.push(item.clone()),
                _ => {}
            }
        }
        Ok(if matches!(how, How::Filter) { Value::List(kept) } else { Value::Bool(matches!(how, How::All)) })
    }
}

/// The checker cannot know the type of a value from a dictionary whose values differ in type.
pub fn require(value: &Value, wanted: Type) -> Result<(), Diagnostic> {
    if value.has_type(wanted) {
        return Ok(());
    }
    Err(Diagnostic::coded("type", format!("{} is given where {wanted} is needed", brief(&value.to_string()))))
}

fn too_deep() -> Diagnostic {
    Diagnostic::coded("limit", format!("rules and expressions nest deeper than the limit of {MAX_DEPTH}"))
}

fn cycle(namespace: Namespace, name: &str) -> Diagnostic {
    Diagnostic::coded("rule-cycle", format!("the {} `{}` depends on itself", namespace.noun(), brief(name)))
}
