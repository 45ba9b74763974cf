//! The evaluator: variables, control flow and the accounts of one evaluation.

use std::sync::Arc;

use super::compile::{Node, Op};
use super::limits::{self, MAX_DEPTH, MAX_MEMORY, MAX_STEPS, MAX_WEIGHT, exceeded};
use super::signature::Scope;
use super::{Call, Function, List, Map, Program, Result, Value, justlang};
use tenon_base::Sym;
use tenon_base::text::{quoted, suggest};
use tenon_syntax::{Diagnostic, Place};

/// Supplies the functions that are not available everywhere.
pub trait Host {
    /// Evaluates `call`, or answers with [`Call::unavailable`].
    fn call(&self, machine: &mut Machine, call: &Call) -> Result<Value>;
}

/// The host where there are no further functions.
pub struct NoHost;

impl Host for NoHost {
    fn call(&self, _: &mut Machine, call: &Call) -> Result<Value> {
        Err(call.unavailable())
    }
}

/// Is told of each construct's value, with the construct's depth and place, innermost first.
pub type Tracer<'a> = &'a mut dyn FnMut(usize, Place, &Value);

pub struct Machine<'a> {
    host: &'a dyn Host,
    stack: Vec<Value>,
    /// Where the slots of the running program start.
    base: usize,
    steps_left: u64,
    memory_limit: isize,
    /// The last variable read that nothing binds.
    unbound: Option<(Sym, Place, Arc<[Sym]>)>,
    tracer: Option<(Tracer<'a>, usize)>,
    printed: Vec<Diagnostic>,
}

impl Call {
    pub fn name(&self) -> &'static str {
        self.function.signature().name
    }

    #[cold]
    pub fn unavailable(&self) -> Diagnostic {
        let place = match self.function.signature().scope {
            Scope::TargetField => "in a target's fields, apart from those that name targets or steer the configuration",
            Scope::RuleOrTransition => "in a rule",
            _ => "in a rule's \"expression\"",
        };
        Diagnostic::error(format!("{} is available only {place}", quoted(self.name())))
    }

    /// The error for the argument with that index being `found`, which is not `wanted`.
    #[cold]
    pub fn must_be(&self, index: usize, wanted: &str, found: &Value) -> Diagnostic {
        Diagnostic::error(format!("{} must be {wanted}, but is {found}", self.describe(index)))
            .at(self.args[index].place)
    }

    /// The error for the argument with that index holding `entry`, which is not as `wanted` says.
    #[cold]
    pub fn must_hold(&self, index: usize, wanted: &str, entry: &Value) -> Diagnostic {
        let message = match wanted.strip_prefix("a list of ") {
            Some(entries) if justlang::is_operator(self.json, self.function) => {
                format!("these operands must be {entries}, but one is {entry}")
            }
            _ => format!("{} must be {wanted}, but holds {entry}", self.describe(index)),
        };
        Diagnostic::error(message).at(self.args[index].place)
    }

    /// How messages name the argument with that index.
    pub fn describe(&self, index: usize) -> String {
        justlang::describe_key(self.json, self.function, self.function.signature().keys[index].name)
    }

    pub fn place_of(&self, index: usize) -> Place {
        self.args[index].place
    }
}

impl<'a> Machine<'a> {
    pub fn new(host: &'a dyn Host) -> Machine<'a> {
        let memory_limit = limits::allocated() + MAX_MEMORY;
        Machine {
            host,
            stack: Vec::new(),
            base: 0,
            steps_left: MAX_STEPS,
            memory_limit,
            unbound: None,
            tracer: None,
            printed: Vec::new(),
        }
    }

    pub fn traced(self, tracer: Tracer<'a>) -> Machine<'a> {
        Machine { tracer: Some((tracer, 0)), ..self }
    }

    /// What `jst.trace` has been given so far, each as a warning.
    pub fn take_printed(&mut self) -> Vec<Diagnostic> {
        std::mem::take(&mut self.printed)
    }

    /// Keeps `value` for the caller to show, with the message of `call`.
    #[cold]
    pub(super) fn print(&mut self, call: &Call, value: &Value) {
        const MOST_PRINTED: usize = 100;
        if self.printed.len() < MOST_PRINTED {
            let label = self.message(call, 1).map_or(String::new(), |words| format!("{words}: "));
            self.printed.push(Diagnostic::warning(format!("trace: {label}{value}")).at(call.json.place));
        }
    }

    pub(super) fn steps_left(&self) -> u64 {
        self.steps_left
    }

    pub(super) fn with_budget(self, steps: u64, bytes: isize) -> Machine<'a> {
        Machine { steps_left: steps, memory_limit: limits::allocated() + bytes, ..self }
    }

    /// Evaluates `program` with `values` for the variables that it was compiled for.
    pub fn run(&mut self, program: &Program, values: impl IntoIterator<Item = Value>) -> Result<Value> {
        if program.depth > MAX_DEPTH {
            return Err(exceeded("the nesting of this expression with its imports", MAX_DEPTH).at(program.root.place));
        }
        let base = self.stack.len();
        self.stack.extend(values);
        self.enter(program, base).map_err(|error| match self.unbound.take() {
            Some((name, place, bound)) if !error.fatal => error
                .note_at(format!("variable {} was read as null, since nothing binds it", quoted(&name)), place)
                .help(suggest(&name, &*bound)),
            _ => error,
        })
    }

    /// Evaluates `program`, whose parameters are on the stack from `base` on.
    fn enter(&mut self, program: &Program, base: usize) -> Result<Value> {
        self.stack.resize(base + program.slots, Value::Null);
        let outer = std::mem::replace(&mut self.base, base);
        let result = self.eval(&program.root);
        self.base = outer;
        self.stack.truncate(base);
        result
    }

    #[inline]
    pub fn spend(&mut self, steps: usize) -> Result<()> {
        match self.steps_left.checked_sub(steps as u64) {
            Some(left) => self.steps_left = left,
            None => return Err(exceeded("this evaluation", format_args!("{MAX_STEPS} steps"))),
        }
        Ok(())
    }

    /// Accounts for `value`, which was just made, and holds it against the limits.
    #[inline]
    fn made(&mut self, value: Value) -> Result<Value> {
        let shape = value.shape();
        if shape.weight > MAX_WEIGHT {
            return Err(exceeded(
                "the size of this value, with what it shares written out,",
                format_args!("{MAX_WEIGHT} entries"),
            ));
        }
        if shape.depth > MAX_DEPTH {
            return Err(exceeded("the nesting of this value", MAX_DEPTH));
        }
        self.check_memory().map(|()| value)
    }

    #[inline]
    pub(super) fn check_memory(&self) -> Result<()> {
        if limits::allocated() > self.memory_limit {
            return Err(exceeded("the memory of this evaluation", format_args!("{} MiB", MAX_MEMORY >> 20)));
        }
        Ok(())
    }

    #[inline]
    fn eval(&mut self, node: &Node) -> Result<Value> {
        match &node.op {
            Op::Constant(value) => Ok(value.clone()),
            Op::Slot(slot) if self.tracer.is_none() => Ok(self.stack[self.base + slot].clone()),
            _ if self.tracer.is_some() => self.eval_traced(node),
            _ => self.eval_compound(node).map_err(|error| error.at(node.place)),
        }
    }

    #[cold]
    fn eval_traced(&mut self, node: &Node) -> Result<Value> {
        self.tracer.iter_mut().for_each(|(_, depth)| *depth += 1);
        let result = self.eval_compound(node).map_err(|error| error.at(node.place));
        if let Some((tracer, depth)) = &mut self.tracer {
            *depth -= 1;
            result.iter().for_each(|value| tracer(*depth, node.place, value));
        }
        result
    }

    fn eval_compound(&mut self, node: &Node) -> Result<Value> {
        self.spend(2)?;
        let value = match &node.op {
            Op::Constant(value) => return Ok(value.clone()),
            Op::Slot(slot) => return Ok(self.stack[self.base + slot].clone()),
            Op::Malformed(error) => return Err(error()),
            Op::SlotOr(slot, default) => match &self.stack[self.base + slot] {
                Value::Null => return self.eval(default),
                value => return Ok(value.clone()),
            },
            Op::Unbound(name, bound) => {
                self.unbound = Some((*name, node.place, bound.clone()));
                return Ok(Value::Null);
            }
            Op::Let(first, values, body) => {
                self.spend(values.len())?;
                for (slot, value) in (*first..).zip(values) {
                    self.stack[self.base + slot] = self.eval(value)?;
                }
                return self.eval(body);
            }
            Op::Cond(tests, default) => return self.first_match(tests, default, Value::is_true),
            Op::Case(call, cases) => {
                let key = self.sym(call, 0)?;
                return self
                    .eval(cases.binary_search_by_key(&key, |case| case.0).map_or(&call.args[2], |at| &cases[at].1));
            }
            Op::CaseStar(call, cases) => {
                let subject = self.comparable(call, 0)?;
                return self.first_match(cases, &call.args[2], |value| *value == subject);
            }
            Op::ShortCircuit(all, items) => {
                for item in items {
                    if self.eval(item)?.is_true() != *all {
                        return Ok(Value::Bool(!all));
                    }
                }
                return Ok(Value::Bool(*all));
            }
            Op::Import(import, slots) => {
                let base = self.stack.len();
                for slot in slots {
                    self.stack.push(slot.map_or(Value::Null, |slot| self.stack[self.base + slot].clone()));
                }
                let context = |error: Diagnostic| {
                    error.note_at(format!("in expression {}, called here", import.label), node.place)
                };
                return self.enter(&import.program, base).map_err(context);
            }
            Op::List(items) => List::from(self.each(items, |this, item| this.eval(item))?).into(),
            Op::Map(entries) => {
                Map::from_sorted(self.each(entries, |this, (key, value)| Ok((*key, this.eval(value)?)))?).into()
            }
            Op::Splice(parts) => self.splice(parts)?,
            Op::Call(call) => self.apply(call)?,
        };
        self.made(value)
    }

    fn each<I: IntoIterator<IntoIter: ExactSizeIterator>, T>(
        &mut self,
        items: I,
        mut make: impl FnMut(&mut Self, I::Item) -> Result<T>,
    ) -> Result<Vec<T>> {
        let items = items.into_iter();
        self.spend(items.len() + 4)?;
        let mut made = Vec::with_capacity(items.len());
        for item in items {
            made.push(make(self, item)?);
        }
        Ok(made)
    }

    fn first_match(&mut self, cases: &[(Node, Node)], default: &Node, test: impl Fn(&Value) -> bool) -> Result<Value> {
        for (candidate, result) in cases {
            self.spend(1)?;
            if test(&self.eval(candidate)?) {
                return self.eval(result);
            }
        }
        self.eval(default)
    }

    fn splice(&mut self, parts: &[(bool, Node)]) -> Result<Value> {
        let mut items = Vec::new();
        for (spliced, part) in parts {
            match self.eval(part)? {
                value if !spliced => items.push(value),
                Value::List(list) => items.extend_from_slice(&list),
                other => {
                    return Err(Diagnostic::error(format!("\",@\" must splice a list, but has {other}")).at(part.place));
                }
            }
            limits::check_entries(items.len())?;
        }
        self.spend(items.len())?;
        Ok(List::from(items).into())
    }

    /// Evaluates the argument with that index, with the call's variables bound to `values`.
    fn with<const N: usize>(&mut self, call: &Call, index: usize, values: [Value; N]) -> Result<Value> {
        for (slot, value) in (call.slot..).zip(values) {
            self.stack[self.base + slot] = value;
        }
        self.value(call, index)
    }

    fn apply(&mut self, call: &Call) -> Result<Value> {
        let list = |items: Vec<Value>| Value::List(items.into());
        match call.function {
            Function::If => {
                let taken = if self.value(call, 0)?.is_true() { 1 } else { 2 };
                self.value(call, taken)
            }
            Function::Foreach => {
                let range = self.list(call, 0)?;
                self.each(&*range, |this, item| this.with(call, 1, [item.clone()])).map(list)
            }
            Function::ForeachMap => {
                let range = self.map(call, 0)?;
                self.each(&*range, |this, (key, value)| this.with(call, 1, [(*key).into(), value.clone()])).map(list)
            }
            Function::ZipWith => {
                let first = self.list(call, 0)?;
                let second = if first.is_empty() { List::default() } else { self.list(call, 1)? };
                self.each(first.iter().zip(&*second), |this, (a, b)| this.with(call, 2, [a.clone(), b.clone()]))
                    .map(list)
            }
            Function::Foldl => {
                let range = self.list(call, 0)?;
                self.spend(range.len())?;
                let start = self.value(call, 1)?;
                range.iter().try_fold(start, |sofar, item| self.with(call, 2, [sofar, item.clone()]))
            }
            Function::Assert => {
                let value = self.value(call, 0)?;
                if self.with(call, 1, [value.clone()])?.is_true() {
                    return Ok(value);
                }
                Err(self.complain(call, 2, format!("the assertion does not hold for {value}")))
            }
            _ if call.function.signature().scope == Scope::Everywhere => super::functions::apply(self, call),
            _ => {
                let host = self.host;
                host.call(self, call)
            }
        }
    }

    /// The rule author's words from the argument with that index, if there are any.
    pub(super) fn message(&mut self, call: &Call, index: usize) -> Option<String> {
        const LONGEST: usize = 20_000;
        let text = match self.value(call, index) {
            Ok(Value::Null) => return None,
            Ok(value) => value.as_str().map_or_else(|| value.encode(true, LONGEST), str::to_owned),
            Err(error) => format!("(the message itself fails: {})", error.message),
        };
        Some(tenon_base::text::shorten(&text, LONGEST).into_owned())
    }

    /// An error in the rule author's words, with `cause` beside them, or else of `cause` alone.
    #[cold]
    pub(super) fn complain(&mut self, call: &Call, index: usize, cause: String) -> Diagnostic {
        match self.message(call, index) {
            Some(words) => Diagnostic::error(words).note(cause),
            None => Diagnostic::error(cause),
        }
    }

    /// Evaluates the argument with that index in the call's signature.
    #[inline]
    pub fn value(&mut self, call: &Call, index: usize) -> Result<Value> {
        self.eval(&call.args[index])
    }

    pub fn list(&mut self, call: &Call, index: usize) -> Result<List> {
        match self.value(call, index)? {
            Value::List(list) => Ok(list),
            other => Err(call.must_be(index, "a list", &other)),
        }
    }

    pub fn map(&mut self, call: &Call, index: usize) -> Result<Map> {
        match self.value(call, index)? {
            Value::Map(map) => Ok(map),
            other => Err(call.must_be(index, "a map", &other)),
        }
    }

    /// An argument that [`Value::as_str`] accepts.
    pub fn string(&mut self, call: &Call, index: usize) -> Result<Value> {
        let value = self.value(call, index)?;
        self.spend(value.as_str().ok_or_else(|| call.must_be(index, "a string", &value))?.len() / 16)?;
        Ok(value)
    }

    pub fn sym(&mut self, call: &Call, index: usize) -> Result<Sym> {
        let value = self.value(call, index)?;
        self.spend(value.shape().weight as usize)?;
        value.as_sym().ok_or_else(|| call.must_be(index, "a string", &value))
    }

    pub fn strings(&mut self, call: &Call, index: usize) -> Result<List> {
        let value = self.value(call, index)?;
        let Value::List(list) = value else { return Err(call.must_be(index, "a list of strings", &value)) };
        self.spend(list.len())?;
        match list.iter().find(|item| !item.is_string()) {
            Some(other) => Err(call.must_hold(index, "a list of strings", other)),
            None => Ok(list),
        }
    }

    /// An argument that holds no name, since names cannot be compared.
    pub(super) fn comparable(&mut self, call: &Call, index: usize) -> Result<Value> {
        let value = self.value(call, index)?;
        if value.shape().has_name {
            return Err(call.must_be(index, "free of target names, which cannot be compared", &value));
        }
        Ok(value)
    }
}
