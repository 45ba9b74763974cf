//! Lowering the built-in functions, and computing those whose arguments are known while the file is read.

use super::calls::missing_argument;
use super::emit::Emitter;
use super::library::{Builtin, Meaning, Parameter, Passing};
use super::lower::{Lowerer, Sharing, merge_fields};
use super::operators::takes_any;
use super::term::*;
use crate::signature::Scope as Availability;
use crate::{Function, Machine, NoHost, Program, Result, Value};
use tenon_base::text::quoted;
use tenon_base::{Sym, leak, sym};
use tenon_syntax::justlang::{Binder, Word};
use tenon_syntax::{Diagnostic, Place};

/// A call that takes more steps of the evaluator than this is left to analysis, such as `jst.range(1000000)`.
const FOLDING_STEPS: u64 = 1 << 20;
/// What a literal that is computed may take, in steps of the evaluator.
const FORCING_STEPS: u64 = 20 << 20;
const FOLDING_MEMORY: isize = 64 << 20;

impl<'a> Lowerer<'a> {
    /// `builtin` of `values`, which has an entry for each of its parameters.
    pub fn builtin(
        &mut self,
        place: Place,
        builtin: &'static Builtin,
        values: &[Option<Term<'a>>],
    ) -> Result<Term<'a>> {
        if matches!(builtin.meaning, Meaning::Direct(function) if function.is_extension()) {
            self.note_extension(place, builtin.name);
        }
        let listed = |(parameter, value): (&Parameter, &Option<Term<'a>>)| match value {
            Some(value) if parameter.is_looked_into() => self.listed(*value).map(Some),
            _ => Ok(*value),
        };
        let values = &builtin.parameters.iter().zip(values).map(listed).collect::<Result<Vec<_>>>()?;
        let mut parts = Vec::with_capacity(values.len());
        for (parameter, value) in builtin.parameters.iter().zip(values) {
            let part = match (*value, parameter.passing) {
                (None, _) if parameter.is_required => {
                    let error = missing_argument(builtin.name, parameter.name).at(place);
                    return Err(error.help(format!("{}: {}", builtin.usage(), builtin.doc)));
                }
                (None, _) => continue,
                (Some(value), Passing::Literal) if value.is_constant() => Part::Literal(value),
                (Some(value), Passing::Literal) => {
                    Part::Literal(self.force(value, &format!("{} of {}", quoted(parameter.name), builtin.name))?)
                }
                (Some(value), _) => Part::Expression(value),
            };
            parts.push((parameter.key, part));
        }
        // The required parameters come first, apart from those of ACTION, which is not looked into.
        let given = |index: usize| match parts[index].1 {
            Part::Expression(term) | Part::Literal(term) => term,
            Part::Cases(_) | Part::Binder(_) => unreachable!("arguments are terms"),
        };
        match builtin.meaning {
            Meaning::Direct(Function::Index) => self.at(place, given(1), given(0), values[2]),
            Meaning::Direct(Function::Lookup) => self.lookup(place, given(1), given(0), values[2]),
            Meaning::Direct(Function::Concat) => self.flatten(place, given(0)),
            Meaning::Direct(function @ (Function::Context | Function::AssertNonEmpty)) => {
                self.folded(place, function, &parts, given(0).sort())
            }
            Meaning::Direct(Function::DepProvides) => {
                let sort = Sort::Unknown.or(values[2].map_or(Sort::Certain(Type::List), |default| default.sort()));
                Ok(self.construct(place, Function::DepProvides, &parts, sort))
            }
            Meaning::Direct(Function::Length) if given(0).sort() != Sort::Certain(Type::List) => {
                if matches!(given(0).sort().guess(), Some(Type::String | Type::Map)) {
                    self.note_extension(place, "the length of a string or a map");
                }
                parts.push(takes_any(place));
                self.folded(place, Function::Length, &parts, builtin.gives)
            }
            Meaning::Direct(Function::Slice) => {
                let sort = given(0).sort();
                self.folded(place, Function::Slice, &parts, sort)
            }
            Meaning::Direct(function) => match self.on_structure(place, function, values)? {
                Some(term) => Ok(term),
                None => self.folded(place, function, &parts, builtin.gives),
            },
            Meaning::Env => {
                self.literal_string(given(0), "the name of a variable")?;
                Ok(self.variable(place, given(0), values[1]))
            }
            Meaning::Vars => {
                let refuse =
                    || Diagnostic::error(format!("jst.vars takes a list of names, but this is {}", given(0).words()));
                for name in given(0).as_list().ok_or_else(refuse)? {
                    let name = self.literal_string(*name, "the name of a variable")?;
                    self.variables.insert(name);
                }
                Ok(self.construct(place, Function::Env, &parts, builtin.gives))
            }
            Meaning::Get => {
                let map = self.or_empty_map(given(1))?;
                self.lookup(place, map, given(0), values[2])
            }
            Meaning::Union if values[1].is_none() || given(1).truth() == Some(false) => self.union(place, given(0)),
            Meaning::Union => self.disjoint_union(place, given(0), values[2]),
            Meaning::Foreach => self.foreach(place, given(0), given(1)),
            Meaning::ZipWith => self.zip_with(place, given(0), given(1), given(2)),
            Meaning::Foldl => self.foldl(place, given(0), given(1), given(2)),
            Meaning::Assert => self.assert(place, given(0), given(1), values[2]),
            Meaning::Case => self.case(place, given(0), given(1), values[2]),
            Meaning::Trace => {
                let sort = given(0).sort();
                parts.push(("trace", Part::Literal(Term::leaf(place, Form::Bool(true)))));
                Ok(self.construct(place, Function::Context, &parts, sort))
            }
            Meaning::Json => Ok(self.code(place, Code::Json(given(0)), Sort::Unknown)),
            Meaning::CallExpression => {
                let name = self.literal_string(given(0), "the name of an import")?;
                Ok(self.code(place, Code::Call(Callee::Imported(name, given(0).place), &[]), Sort::Unknown))
            }
            Meaning::Glob => self.glob(place, given(0), values[1]),
            Meaning::Source(marker) => {
                self.list(place, &[Term::string(place, Sym::new(marker)), Term::leaf(place, Form::Null), given(0)])
            }
        }
    }

    /// `function` of lists or maps whose entries may be code, if it needs only their structure.
    fn on_structure(
        &mut self,
        place: Place,
        function: Function,
        values: &[Option<Term<'a>>],
    ) -> Result<Option<Term<'a>>> {
        let form = |index: usize| values.get(index).copied().flatten().map(|value| value.form);
        let term = match (function, form(0), form(1)) {
            (Function::Length, Some(Form::List(items)), _) => Term::leaf(place, Form::Number(items.len() as f64)),
            (Function::Reverse, Some(Form::List(items)), _) => {
                self.list(place, &Vec::from_iter(items.iter().rev().copied()))?
            }
            (Function::Keys | Function::Values, Some(Form::Map(fields)), _) => {
                let fields = match self.sharing {
                    // jst lists the keys of a literal map as they are written.
                    Sharing::Substitute => Vec::from_iter(fields.iter().filter(|field| !field.is_method).copied()),
                    Sharing::EvaluateOnce => self.sorted(fields)?,
                };
                let entry = |field: &Field<'a>| match function {
                    Function::Keys => Term::string(field.key_place, field.key),
                    _ => self.open(field),
                };
                let entries = Vec::from_iter(fields.iter().map(entry));
                self.list(place, &entries)?
            }
            (Function::ZipMap, Some(Form::List(keys)), Some(Form::List(values))) => {
                let field = |(key, value): (&Term, &Term<'a>)| Some(Field::new(key.as_sym()?, key.place, *value));
                self.spend(keys.len())?;
                let Some(fields) = keys.iter().zip(values).map(field).collect() else { return Ok(None) };
                self.map(place, &merge_fields(fields, |_, _| {}))?
            }
            _ => return Ok(None),
        };
        Ok(Some(term))
    }

    /// `map`, or the empty map if it is false.
    fn or_empty_map(&mut self, map: Term<'a>) -> Result<Term<'a>> {
        let (place, empty) = (map.place, Term::leaf(map.place, Form::Map(&[])));
        match map.truth() {
            Some(false) => return Ok(empty),
            None if map.sort() != Sort::Certain(Type::Map) => {}
            _ => return Ok(map),
        }
        if let Form::Code(Code::Read(_) | Code::Construct(Function::Var, [_]), _) = map.form {
            return Ok(self.choice(place, map, map, Some(empty)));
        }
        // The map is needed twice, and nested calls would double it each time.
        let binding =
            self.binding(Binder { name: Word { text: sym!("map"), place }, is_variable: false }, Some(map))?;
        let read = self.read(binding, map.sort());
        Ok(self.with_bindings(self.arena.alloc([binding]), self.choice(place, read, read, Some(empty))))
    }

    fn disjoint_union(&mut self, place: Place, maps: Term<'a>, message: Option<Term<'a>>) -> Result<Term<'a>> {
        if let Some(fields) = self.fields_of_all(maps)? {
            let count = fields.len();
            let merged = merge_fields(fields, |_, _| {});
            if merged.len() == count {
                return self.map(place, &merged);
            }
        }
        let mut parts = vec![("$1", Part::Expression(maps))];
        parts.extend(message.map(|message| ("msg", Part::Expression(message))));
        self.folded(place, Function::DisjointMapUnion, &parts, Sort::Certain(Type::Map))
    }

    fn case(&mut self, place: Place, value: Term<'a>, cases: Term<'a>, default: Option<Term<'a>>) -> Result<Term<'a>> {
        let second = |pair: &Term<'a>| if let Some([_, result]) = pair.as_list() { Some(result.sort()) } else { None };
        let (function, part, sorts): (_, _, Option<Vec<Sort>>) = match cases.form {
            Form::Map(fields) => {
                (Function::Case, Part::Cases(fields), fields.iter().map(|it| Some(it.value.sort())).collect())
            }
            _ => (
                Function::CaseStar,
                Part::Expression(cases),
                cases.as_list().and_then(|pairs| pairs.iter().map(second).collect()),
            ),
        };
        let refuse = || Diagnostic::error("the cases must be written as a map, or as a list of pairs").at(cases.place);
        let sorts = sorts.ok_or_else(refuse)?;
        self.spend(sorts.len())?;
        let last = default.map_or(Sort::Certain(Type::List), |default| default.sort());
        let mut parts = vec![("expr", Part::Expression(value)), ("case", part)];
        parts.extend(default.map(|default| ("default", Part::Expression(default))));
        self.folded(place, function, &parts, sorts.into_iter().fold(last, Sort::or))
    }

    /// The construct, or its value if that can be had now. A construct that fails is kept, as it may never be reached.
    pub fn folded(
        &mut self,
        place: Place,
        function: Function,
        parts: &[(&'static str, Part<'a>)],
        sort: Sort,
    ) -> Result<Term<'a>> {
        let code = self.construct(place, function, parts, sort);
        let is_constant = |(_, part): &(&str, Part)| match part {
            Part::Expression(term) | Part::Literal(term) => term.is_constant(),
            Part::Cases(fields) => fields.iter().all(|field| !field.facts().has_code && field.value.is_constant()),
            Part::Binder(_) => false,
        };
        if function.signature().scope != Availability::Everywhere
            || sort == Sort::Never
            || !parts.iter().all(is_constant)
        {
            return Ok(code);
        }
        match self.run_now(code, FOLDING_STEPS)? {
            Some(Ok(value)) => Ok(self.term_of(place, &value)?.unwrap_or(code)),
            _ => Ok(code),
        }
    }

    /// What the evaluator makes of `code` in at most `steps`, unless it reads a variable.
    fn run_now(&mut self, code: Term<'a>, steps: u64) -> Result<Option<Result<Value>>> {
        let Some(json) = Emitter::closed_expression(self, code)? else { return Ok(None) };
        let mut machine = Machine::new(&NoHost).with_budget(steps, FOLDING_MEMORY);
        let result = machine.run(&Program::compile(leak(json), &[], &[]), []);
        // A step of the evaluator is about a sixteenth of a step of lowering.
        self.spend(8 + (steps - machine.steps_left()) as usize / 16)?;
        Ok(Some(result))
    }

    /// `None` if `value` holds a number that JSON cannot write.
    fn term_of(&mut self, place: Place, value: &Value) -> Result<Option<Term<'a>>> {
        self.spend(1 + value.as_str().map_or(0, str::len) / 32)?;
        Ok(match value {
            Value::Null => Some(Term::leaf(place, Form::Null)),
            Value::Bool(truth) => Some(Term::leaf(place, Form::Bool(*truth))),
            Value::Number(number) => number.is_finite().then(|| Term::leaf(place, Form::Number(*number))),
            Value::List(items) => {
                let items: Option<Vec<Term>> =
                    items.iter().map(|item| self.term_of(place, item)).collect::<Result<_>>()?;
                items.map(|items| self.list(place, &items)).transpose()?
            }
            Value::Map(entries) => {
                let field =
                    |(key, value): &(Sym, Value)| Ok(self.term_of(place, value)?.map(|it| Field::new(*key, place, it)));
                let fields: Option<Vec<Field>> = entries.iter().map(field).collect::<Result<_>>()?;
                fields.map(|fields| self.map(place, &fields)).transpose()?
            }
            _ => value.as_sym().map(|text| Term::string(place, text)),
        })
    }

    /// `term` without code at its top, for a place that is not evaluated during analysis. Messages call it `what`.
    pub fn settle(&mut self, term: Term<'a>, what: &str) -> Result<Term<'a>> {
        match term.form {
            Form::Code(..) => self.force(term, what),
            _ => Ok(term),
        }
    }

    /// `term` without any code.
    pub fn force(&mut self, term: Term<'a>, what: &str) -> Result<Term<'a>> {
        if !term.facts.has_code {
            return Ok(term);
        }
        let value = self.run_now(term, FORCING_STEPS)?.ok_or_else(|| {
            let error =
                Diagnostic::error(format!("{what} must be known when the file is read, but depends on a variable"));
            error.at(term.place).help("move what depends on the variable into a field or an expression".to_owned())
        })??;
        self.term_of(term.place, &value)?
            .ok_or_else(|| Diagnostic::error("a number in this value is too large").at(term.place))
    }

    pub fn literal_string(&mut self, term: Term<'a>, what: &str) -> Result<Sym> {
        let term = self.force(term, what)?;
        term.as_sym().ok_or_else(|| {
            Diagnostic::error(format!("{what} must be a string, but is {}", term.words())).at(term.place)
        })
    }
}
