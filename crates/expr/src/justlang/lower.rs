//! The partial evaluator: its state, its limits, and the expressions that bind names.
//!
//! In rules, a local or an argument whose value is code is evaluated once, where it is written: it becomes a
//! [`Binding`]. Bindings collect in `pending` until the end of the *region* that they are made in, which is a part of an
//! expression that is evaluated as a whole or not at all, such as a branch or the body of a loop. There they become a
//! `let*`. In targets, and outside any expression, values are written out at each use instead, as jst does it.

use std::cell::Cell;

use bumpalo::Bump;
use foldhash::{HashMap, HashSet};

use super::globs::gives_glob;
use super::library::{builtin_named, global_names};
use super::term::*;
use super::{Importer, Location};
use crate::{Function, Result, exceeded};
use tenon_base::text::{quoted, suggest};
use tenon_base::{Sym, sym};
use tenon_syntax::justlang::{Binder, Branch, Entry, Expr, ExprKind, Key, Reference, Statement, StatementKind};
use tenon_syntax::{Diagnostic, MAX_DEPTH, Place};

/// A step is one expression evaluated, one entry copied, one part of the JSON form written, or 32 bytes of text. A
/// runaway meets this limit with less than 200 MB.
const MAX_STEPS: usize = 3_000_000;
/// How deeply the expressions being evaluated may nest, counted through all calls and imports.
const MAX_NESTING: usize = 4_000;
const MAX_WARNINGS: usize = 100;

/// How locals and arguments that are known only during analysis are passed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    /// They are written out at each use, so one that is not used is not evaluated.
    Substitute,
    EvaluateOnce,
}

#[derive(Default)]
pub struct Warnings(pub Vec<Diagnostic>);

impl Warnings {
    /// Adds `warning`, unless a function that is called several times has caused it before.
    pub fn add(&mut self, warning: Diagnostic) {
        let key = |it: &Diagnostic| it.place.map(|place| (std::ptr::from_ref(place.source), place.start));
        if self.0.len() < MAX_WARNINGS && self.0.iter().all(|earlier| key(earlier) != key(&warning)) {
            self.0.push(warning);
        }
    }
}

pub struct Lowerer<'a> {
    pub arena: &'a Bump,
    pub importer: &'a dyn Importer,
    pub sharing: Sharing,
    /// The module of the file that is read, whose files a glob stands for.
    pub module: Sym,
    /// The bindings of the regions that are open.
    pub pending: Vec<&'a Binding<'a>>,
    /// The names that are read or set as `$'NAME'`. No local may have such a name in the JSON form.
    pub variables: HashSet<Sym>,
    /// The values of the files that have been imported.
    pub imported: HashMap<Location, Term<'a>>,
    /// The places of the imports whose files are being read, outermost first.
    pub open_imports: Vec<Place>,
    pub repeats: Warnings,
    pub lookalikes: Warnings,
    pub extensions: Warnings,
    steps_left: usize,
    nesting: usize,
}

impl<'a> Lowerer<'a> {
    pub fn new(arena: &'a Bump, importer: &'a dyn Importer, sharing: Sharing, module: Sym) -> Lowerer<'a> {
        Lowerer {
            arena,
            importer,
            sharing,
            module,
            pending: Vec::new(),
            variables: HashSet::default(),
            imported: HashMap::default(),
            open_imports: Vec::new(),
            repeats: Warnings::default(),
            lookalikes: Warnings::default(),
            extensions: Warnings::default(),
            steps_left: MAX_STEPS,
            nesting: 0,
        }
    }

    pub fn spend(&mut self, steps: usize) -> Result<()> {
        self.steps_left = self.steps_left.checked_sub(steps).ok_or_else(|| {
            let error = exceeded("this file, with its functions written out,", format_args!("{MAX_STEPS} steps"));
            error.help("look for a function or a local that doubles its input again and again".to_owned())
        })?;
        Ok(())
    }

    /// Notes that `what`, which is written at `place`, goes beyond justbuild.
    pub fn note_extension(&mut self, place: Place, what: &str) {
        self.extensions.add(crate::not_portable(what).at(place));
    }

    fn compound(&mut self, place: Place, form: Form<'a>, facts: Facts, entries: usize) -> Result<Term<'a>> {
        if usize::from(facts.depth) > MAX_DEPTH {
            return Err(exceeded("the nesting of this value", MAX_DEPTH).at(place));
        }
        self.spend(entries).map(|()| Term { place, form, facts })
    }

    pub fn list(&mut self, place: Place, items: &[Term<'a>]) -> Result<Term<'a>> {
        let facts = Facts::around(items.iter().map(|item| item.facts));
        self.compound(place, Form::List(self.arena.alloc_slice_copy(items)), facts, items.len())
    }

    /// The keys of `fields` must be distinct.
    pub fn map(&mut self, place: Place, fields: &[Field<'a>]) -> Result<Term<'a>> {
        let facts = Facts::around(fields.iter().map(Field::facts));
        self.compound(place, Form::Map(self.arena.alloc_slice_copy(fields)), facts, 2 * fields.len())
    }

    pub fn empty_list(&self, place: Place) -> Term<'a> {
        Term::leaf(place, Form::List(&[]))
    }

    pub fn code(&self, place: Place, code: Code<'a>, sort: Sort) -> Term<'a> {
        let part_has_call = |(_, part): &(&str, Part)| match part {
            Part::Expression(term) => term.facts.has_call,
            Part::Cases(fields) => fields.iter().any(|field| field.facts().has_call),
            Part::Literal(_) | Part::Binder(_) => false,
        };
        let has_call = match &code {
            Code::Construct(_, parts) => parts.iter().any(part_has_call),
            Code::Read(binding) => binding.has_call(),
            Code::Let(bindings, body) => body.facts.has_call || bindings.iter().any(|binding| binding.has_call()),
            Code::Call(..) | Code::Json(_) => true,
        };
        let (has_work, is_glob) = (!matches!(code, Code::Read(_)), gives_glob(&code));
        let facts = Facts { has_code: true, has_work, has_call, is_glob, ..Facts::default() };
        Term { place, form: Form::Code(self.arena.alloc(code), sort), facts }
    }

    pub fn construct(
        &self,
        place: Place,
        function: Function,
        parts: &[(&'static str, Part<'a>)],
        sort: Sort,
    ) -> Term<'a> {
        self.code(place, Code::Construct(function, self.arena.alloc_slice_copy(parts)), sort)
    }

    /// `$'name'`, or `jst.env(name, default)`.
    pub fn variable(&mut self, place: Place, name: Term<'a>, default: Option<Term<'a>>) -> Term<'a> {
        self.variables.extend(name.as_sym());
        let mut parts = vec![("name", Part::Literal(name))];
        parts.extend(default.map(|default| ("default", Part::Expression(default))));
        let sort = default.map_or(Sort::Unknown, |default| Sort::Unknown.or(default.sort()));
        self.construct(place, Function::Var, &parts, sort)
    }

    pub fn binding(&mut self, binder: Binder, value: Option<Term<'a>>) -> Result<&'a Binding<'a>> {
        let (name, place) = (binder.name.text, binder.name.place);
        if binder.is_variable && self.sharing == Sharing::Substitute {
            let error = Diagnostic::error("only rules and expressions can set a variable").at(place);
            return Err(error.help("use a plain name, without $ and quotes".to_owned()));
        }
        self.variables.extend(binder.is_variable.then_some(name));
        Ok(self.arena.alloc(Binding {
            name,
            place,
            value,
            keeps_name: binder.is_variable,
            written_as: Cell::new(None),
        }))
    }

    pub fn read(&self, binding: &'a Binding<'a>, sort: Sort) -> Term<'a> {
        self.code(binding.place, Code::Read(binding), sort)
    }

    /// `body` after `bindings`. Bindings around a function are dropped, so their values are written out where used.
    pub fn with_bindings(&self, bindings: &'a [&'a Binding<'a>], body: Term<'a>) -> Term<'a> {
        if bindings.is_empty() || body.facts.has_function {
            return body;
        }
        self.code(body.place, Code::Let(bindings, body), body.sort())
    }

    /// Removes the pending bindings from position `first` on.
    pub fn take_pending(&mut self, first: usize) -> &'a [&'a Binding<'a>] {
        self.arena.alloc_slice_fill_iter(self.pending.drain(first..))
    }

    /// Evaluates `inside` as a region of its own.
    pub fn region(&mut self, inside: impl FnOnce(&mut Self) -> Result<Term<'a>>) -> Result<Term<'a>> {
        let first = self.pending.len();
        let body = inside(self)?;
        let bindings = self.take_pending(first);
        Ok(self.with_bindings(bindings, body))
    }

    /// The value of `field`, for use in the current region.
    pub fn open(&mut self, field: &Field<'a>) -> Term<'a> {
        self.pending.extend(field.bindings);
        field.value
    }

    /// A term with the value of `term` that can be used any number of times without repeating work. Lists and maps
    /// stay what they are, so that their entries can still be picked while the file is read.
    pub fn share(&mut self, binder: Binder, term: Term<'a>) -> Result<Term<'a>> {
        if self.sharing == Sharing::Substitute || !term.facts.has_work || term.facts.is_glob {
            return Ok(term);
        }
        match term.form {
            Form::List(items) => {
                let items: Vec<Term> = items.iter().map(|item| self.share(binder, *item)).collect::<Result<_>>()?;
                self.list(term.place, &items)
            }
            Form::Map(fields) => {
                let share_field = |field: &Field<'a>| {
                    let value = match field.value.form {
                        Form::Code(..) => self.with_bindings(field.bindings, field.value),
                        _ => self.open(field),
                    };
                    Ok(Field { value: self.share(binder, value)?, bindings: &[], ..*field })
                };
                let fields: Vec<Field> = fields.iter().map(share_field).collect::<Result<_>>()?;
                self.map(term.place, &fields)
            }
            _ => {
                let binding = self.binding(binder, Some(term))?;
                self.pending.push(binding);
                Ok(self.read(binding, term.sort()))
            }
        }
    }

    pub fn named(&self, scope: Scope<'a>, name: Sym, value: Term<'a>) -> Scope<'a> {
        Scope { names: Some(self.arena.alloc(Named { name, value, outer: scope.names })), ..scope }
    }

    /// `scope` with `binder` standing for `value`. If the binder is `$'NAME'`, the caller must have opened a region.
    pub fn bind(&mut self, scope: Scope<'a>, binder: Binder, value: Term<'a>) -> Result<Scope<'a>> {
        if !binder.is_variable {
            let value = self.share(binder, value)?;
            return Ok(self.named(scope, binder.name.text, value));
        }
        // The variable of a loop may have this name already.
        let is_set =
            matches!(value.form, Form::Code(Code::Read(it), _) if it.keeps_name && it.name == binder.name.text);
        if !is_set {
            let binding = self.binding(binder, Some(value))?;
            self.pending.push(binding);
        }
        Ok(scope)
    }

    fn look_up(&mut self, name: Sym, place: Place, scope: Scope<'a>) -> Result<Term<'a>> {
        let visible = || std::iter::successors(scope.names, |named| named.outer);
        let found = visible().enumerate().find(|(_, named)| named.name == name);
        self.spend(found.map_or_else(|| visible().count(), |(distance, _)| distance) / 128)?;
        match found.map(|(_, named)| named.value) {
            Some(value) if matches!(value.form, Form::Code(Code::Read(_), _)) => Ok(Term { place, ..value }),
            Some(value) => Ok(value),
            None if name == sym!("jst") => Ok(Term::leaf(place, Form::Library)),
            None => match builtin_named(&name) {
                Some(builtin) => Ok(Term::leaf(place, Form::Builtin(builtin))),
                None => Err(unknown_name(name, visible().map(|named| named.name.as_str())).at(place)),
            },
        }
    }

    pub fn eval(&mut self, expr: &'a Expr, scope: Scope<'a>) -> Result<Term<'a>> {
        self.deeper(|this| this.eval_kind(expr, scope)).map_err(|error| error.at(expr.place))
    }

    fn deeper(&mut self, inside: impl FnOnce(&mut Self) -> Result<Term<'a>>) -> Result<Term<'a>> {
        self.spend(1)?;
        if self.nesting == MAX_NESTING {
            return Err(exceeded("the nesting of expressions, calls and imports", MAX_NESTING));
        }
        self.nesting += 1;
        let result = inside(self);
        self.nesting -= 1;
        result
    }

    /// Evaluates `expr` for a place that has no use for a name, so that a glob gives its files.
    pub fn eval_listed(&mut self, expr: &'a Expr, scope: Scope<'a>) -> Result<Term<'a>> {
        let term = self.eval(expr, scope)?;
        self.listed(term)
    }

    pub fn eval_region(&mut self, expr: &'a Expr, scope: Scope<'a>) -> Result<Term<'a>> {
        self.region(|this| this.eval(expr, scope))
    }

    fn eval_kind(&mut self, expr: &'a Expr, scope: Scope<'a>) -> Result<Term<'a>> {
        let place = expr.place;
        match &expr.kind {
            ExprKind::Null => Ok(Term::leaf(place, Form::Null)),
            ExprKind::Bool(truth) => Ok(Term::leaf(place, Form::Bool(*truth))),
            ExprKind::Number(number) => Ok(Term::leaf(place, Form::Number(*number))),
            ExprKind::String(text) => Ok(Term::string(place, *text)),
            ExprKind::Name(name) => self.look_up(*name, place, scope),
            ExprKind::Variable(name) => Ok(self.variable(place, Term::string(place, *name), None)),
            ExprKind::Reference(reference) => self.reference(place, scope.file.seen_from_reader(**reference)),
            ExprKind::Import(path) => self.import(*path, scope.file),
            ExprKind::List(items) => {
                let items: Vec<Term> = items.iter().map(|item| self.eval(item, scope)).collect::<Result<_>>()?;
                self.list(place, &items)
            }
            ExprKind::Map(entries) => self.map_literal(place, entries, scope),
            ExprKind::ListComprehension(item, clauses) => {
                self.comprehension(place, clauses, scope, &|this, scope| this.eval(item, scope))
            }
            ExprKind::MapComprehension(entry, clauses) => {
                let single = |this: &mut Self, scope| this.map_literal(place, std::slice::from_ref(&**entry), scope);
                let maps = self.comprehension(place, clauses, scope, &single)?;
                self.union(place, maps)
            }
            ExprKind::Block(statements, body) => self.block(statements, body, scope),
            ExprKind::Function(lambda) => Ok(Term::leaf(place, Form::Closure(lambda, self.arena.alloc(scope)))),
            ExprKind::If(branches, otherwise) => self.conditional(place, branches, otherwise.as_deref(), scope),
            ExprKind::Chain(first, rest) => self.chain(place, first, rest, scope),
            ExprKind::Not(inner) => self.eval_listed(inner, scope).map(|inner| self.not(place, inner)),
            ExprKind::Negate(inner) => self.eval(inner, scope).and_then(|inner| self.negate(place, inner)),
            ExprKind::Field(map, key) => {
                let map = self.eval(map, scope)?;
                self.index(place, map, Term::string(key.place, key.text))
            }
            ExprKind::Index(container, index) => {
                let (container, index) = (self.eval_listed(container, scope)?, self.eval(index, scope)?);
                self.index(place, container, index)
            }
            ExprKind::Call(callee, arguments) => self.call(place, callee, arguments, scope),
            ExprKind::Parenthesised(inner) => self.eval(inner, scope),
        }
    }

    pub fn reference(&mut self, place: Place, reference: Reference) -> Result<Term<'a>> {
        let parts = Vec::from_iter(reference.parts().into_iter().map(|part| Term::string(place, part)));
        let mut term = if let [name] = parts[..] { name } else { self.list(place, &parts)? };
        term.facts.is_reference = true;
        Ok(term)
    }

    fn map_literal(&mut self, place: Place, entries: &'a [Entry], scope: Scope<'a>) -> Result<Term<'a>> {
        // A key that is known only during analysis splits the map into operands of a union.
        let (mut operands, mut fields) = (Vec::new(), Vec::with_capacity(entries.len()));
        for entry in entries {
            let key = match &entry.key {
                Key::Fixed(word) => Term::string(word.place, word.text),
                Key::Computed(key, _) => self.eval(key, scope)?,
            };
            let first = self.pending.len();
            let value = self.eval(&entry.value, scope)?;
            match key.form {
                Form::String(key) => {
                    let is_method = entry.value.as_named_function().is_some();
                    let bindings = self.take_pending(first);
                    fields.push(Field { key, key_place: entry.key.place(), value, bindings, is_method });
                }
                Form::Code(..) => {
                    if !fields.is_empty() {
                        operands.push(self.map_of_written(place, std::mem::take(&mut fields))?);
                    }
                    let parts = [("key", Part::Expression(key)), ("value", Part::Expression(value))];
                    operands.push(self.construct(place, Function::SingletonMap, &parts, Sort::Certain(Type::Map)));
                }
                _ => {
                    return Err(Diagnostic::error(format!("a key must be a string, but is {}", key.words()))
                        .at(entry.key.place()));
                }
            }
        }
        if operands.is_empty() {
            return self.map_of_written(place, fields);
        }
        if !fields.is_empty() {
            operands.push(self.map_of_written(place, fields)?);
        }
        let operands = self.list(place, &operands)?;
        self.union(place, operands)
    }

    /// A map of fields that are written side by side, so that a repeated key is a slip.
    fn map_of_written(&mut self, place: Place, fields: Vec<Field<'a>>) -> Result<Term<'a>> {
        let fields = merge_fields(fields, |earlier, later| {
            let warning = Diagnostic::warning(format!("duplicate key {}: the last one counts", quoted(&later.key)));
            self.repeats.add(warning.at(later.key_place).note_at("the earlier one is ignored", earlier.key_place));
        });
        self.map(place, &fields)
    }

    fn block(&mut self, statements: &'a [Statement], body: &'a Expr, scope: Scope<'a>) -> Result<Term<'a>> {
        let sets_variable = |it: &Statement| matches!(it.kind, StatementKind::Local(binder, _) if binder.is_variable);
        if statements.iter().any(sets_variable) {
            return self.region(|this| this.statements(statements, body, scope));
        }
        self.statements(statements, body, scope)
    }

    fn statements(&mut self, statements: &'a [Statement], body: &'a Expr, mut scope: Scope<'a>) -> Result<Term<'a>> {
        for (index, Statement { place, kind }) in statements.iter().enumerate() {
            match kind {
                StatementKind::Local(binder, value) => {
                    let value = self.eval(value, scope)?;
                    scope = self.bind(scope, *binder, value)?;
                }
                StatementKind::Assert { condition, message } => {
                    let holds = self.eval_listed(condition, scope)?;
                    if holds.truth() == Some(true) {
                        continue;
                    }
                    let message = match message {
                        Some(message) => self.eval_region(message, scope)?,
                        None => Term::string(*place, sym!("this assertion does not hold")),
                    };
                    let failure =
                        self.construct(*place, Function::Fail, &[("msg", Part::Expression(message))], Sort::Never);
                    if holds.truth() == Some(false) {
                        return Ok(failure);
                    }
                    let rest = |this: &mut Self| this.statements(&statements[index + 1..], body, scope);
                    let rest = self.region(|this| this.deeper(rest))?;
                    return Ok(self.choice(*place, holds, rest, Some(failure)));
                }
            }
        }
        self.eval(body, scope)
    }

    /// The construct `if`.
    pub fn choice(&self, place: Place, condition: Term<'a>, then: Term<'a>, otherwise: Option<Term<'a>>) -> Term<'a> {
        let mut parts = vec![("cond", Part::Expression(condition)), ("then", Part::Expression(then))];
        parts.extend(otherwise.map(|otherwise| ("else", Part::Expression(otherwise))));
        let sort = then.sort().or(otherwise.map_or(Sort::Certain(Type::List), |otherwise| otherwise.sort()));
        self.construct(place, Function::If, &parts, sort)
    }

    fn conditional(
        &mut self,
        place: Place,
        branches: &'a [Branch],
        mut otherwise: Option<&'a Expr>,
        scope: Scope<'a>,
    ) -> Result<Term<'a>> {
        // The branches whose conditions are known only during analysis.
        let mut open: Vec<[Term; 2]> = Vec::new();
        for branch in branches {
            let condition = match open[..] {
                [] => self.eval_listed(&branch.condition, scope)?,
                _ => self.region(|this| this.eval_listed(&branch.condition, scope))?,
            };
            match condition.truth() {
                Some(false) => {}
                Some(true) => {
                    otherwise = Some(&branch.result);
                    break;
                }
                None => open.push([condition, self.eval_region(&branch.result, scope)?]),
            }
        }
        if open.is_empty() {
            return otherwise.map_or(Ok(self.empty_list(place)), |taken| self.eval(taken, scope));
        }
        let otherwise = otherwise.map(|otherwise| self.eval_region(otherwise, scope)).transpose()?;
        if let [[condition, then]] = open[..] {
            return Ok(self.choice(place, condition, then, otherwise));
        }
        let last = otherwise.map_or(Sort::Certain(Type::List), |otherwise| otherwise.sort());
        let sort = open.iter().fold(last, |sort, [_, result]| sort.or(result.sort()));
        let pairs: Vec<Term> = open.iter().map(|pair| self.list(place, pair)).collect::<Result<_>>()?;
        let mut parts = vec![("cond", Part::Expression(self.list(place, &pairs)?))];
        parts.extend(otherwise.map(|otherwise| ("default", Part::Expression(otherwise))));
        Ok(self.construct(place, Function::Cond, &parts, sort))
    }
}

/// `fields` with one field for each key: it has the position of the first and the value of the last.
pub fn merge_fields<'a>(fields: Vec<Field<'a>>, mut on_repeat: impl FnMut(&Field<'a>, &Field<'a>)) -> Vec<Field<'a>> {
    let is_first = |(at, field): (usize, &Field)| fields[..at].iter().all(|earlier| earlier.key != field.key);
    if fields.len() <= 16 && fields.iter().enumerate().all(is_first) {
        return fields;
    }
    let (mut positions, mut merged) = (HashMap::default(), Vec::new());
    for field in fields {
        let position = *positions.entry(field.key).or_insert(merged.len());
        match merged.get_mut(position) {
            None => merged.push(field),
            Some(earlier) => {
                on_repeat(earlier, &field);
                *earlier = field;
            }
        }
    }
    merged
}

/// The error for a name that is neither among `visible` nor built in.
pub fn unknown_name(name: Sym, visible: impl Iterator<Item = &'static str>) -> Diagnostic {
    let in_library = builtin_named(&format!("jst.{name}")).map(|builtin| format!("did you mean {}?", builtin.name));
    let known = visible.chain(global_names()).chain(["true", "false", "null"]);
    Diagnostic::error(format!("unknown name {}", quoted(&name)))
        .help(suggest(&name, known))
        .help(in_library)
        .help(format!("define it above with `local`; a string is written '{name}', and a variable $'{name}'"))
}
