//! Calls: matching arguments with parameters, inlining functions, and calling named expressions.

use super::library::{Builtin, Meaning, Passing};
use super::lower::Lowerer;
use super::term::*;
use crate::Result;
use tenon_base::text::{counted, quoted, suggest};
use tenon_syntax::justlang::{Argument, Expr, ExprKind, Lambda, Reference, Word};
use tenon_syntax::{Diagnostic, Place};

/// An error shows the innermost calls that led to it, up to this number.
const MAX_CALLS_SHOWN: usize = 12;

/// For each of `arguments`, the position of its parameter among `names`. Messages call the function `callee`.
fn positions(callee: &str, names: &[&str], arguments: &[Argument]) -> Result<Vec<usize>> {
    let mut positions: Vec<usize> = Vec::with_capacity(arguments.len());
    let mut is_given = vec![false; names.len()];
    for (index, Argument { name, value }) in arguments.iter().enumerate() {
        let position = match name {
            Some(name) => names.iter().position(|known| *known == &*name.text).ok_or_else(|| {
                Diagnostic::error(format!("{callee} has no parameter {}", quoted(&name.text)))
                    .at(name.place)
                    .help(suggest(&name.text, names))
                    .help((!names.is_empty()).then(|| format!("its parameters are {}", names.join(", "))))
            })?,
            None if index > 0 && arguments[index - 1].name.is_some() => {
                return Err(Diagnostic::error("an argument after a named one needs a name too").at(value.place));
            }
            None if index >= names.len() => return Err(too_many(callee, names.len(), arguments.len()).at(value.place)),
            None => index,
        };
        if std::mem::replace(&mut is_given[position], true) {
            let error = Diagnostic::error(format!("{} is given twice", quoted(names[position])));
            return Err(error.at(name.map(|name| name.place)));
        }
        positions.push(position);
    }
    Ok(positions)
}

fn too_many(callee: &str, taken: usize, given: usize) -> Diagnostic {
    Diagnostic::error(format!("{callee} takes {}, but is given {given}", counted(taken, "argument")))
}

pub fn missing_argument(callee: &str, parameter: &str) -> Diagnostic {
    Diagnostic::error(format!("{callee} needs the argument {}", quoted(parameter)))
}

/// How messages name the function that `callee` stands for.
fn name_of(callee: &Expr) -> &'static str {
    match &callee.kind {
        ExprKind::Name(name) | ExprKind::Field(_, Word { text: name, .. }) => name.as_str(),
        _ => "this function",
    }
}

impl<'a> Lowerer<'a> {
    pub fn call(
        &mut self,
        place: Place,
        callee: &'a Expr,
        arguments: &'a [Argument],
        scope: Scope<'a>,
    ) -> Result<Term<'a>> {
        let function = self.callee(callee, scope)?;
        match function.form {
            Form::Closure(lambda, defined_in) => {
                let names = Vec::from_iter(lambda.parameters.iter().map(|it| it.binder.name.text.as_str()));
                self.spend(names.len() * (1 + arguments.len() / 16))?;
                let mut values = vec![None; names.len()];
                for (argument, position) in arguments.iter().zip(positions(name_of(callee), &names, arguments)?) {
                    values[position] = Some(self.eval(&argument.value, scope)?);
                }
                self.inline(place, name_of(callee), lambda, *defined_in, &values)
            }
            Form::Builtin(builtin) if builtin.meaning == Meaning::CallExpression => {
                let Some((Argument { name: None, value }, variables)) = arguments.split_first() else {
                    return Err(Diagnostic::error(
                        "the first argument of CALL_EXPRESSION must be the name of an import",
                    ));
                };
                let name = self.eval(value, scope)?;
                let name = self.literal_string(name, "the name of an import")?;
                self.call_expression(place, Callee::Imported(name, value.place), variables, scope)
            }
            Form::Builtin(builtin) => {
                let names = Vec::from_iter(builtin.parameters.iter().map(|parameter| parameter.name));
                let mut values = vec![None; names.len()];
                for (argument, position) in arguments.iter().zip(positions(builtin.name, &names, arguments)?) {
                    values[position] = Some(match builtin.parameters[position].passing {
                        Passing::OnDemand => self.eval_on_demand(&argument.value, scope)?,
                        Passing::Value | Passing::Literal => self.eval(&argument.value, scope)?,
                    });
                }
                self.builtin(place, builtin, &values)
            }
            _ => match as_reference(function) {
                Some(reference) => {
                    self.call_expression(place, Callee::Reference(reference, function.place), arguments, scope)
                }
                None => Err(not_a_function(function).at(callee.place)),
            },
        }
    }

    /// The value of `callee`. A field that a map lacks is null elsewhere, but here it is surely a slip.
    fn callee(&mut self, callee: &'a Expr, scope: Scope<'a>) -> Result<Term<'a>> {
        let ExprKind::Field(map, key) = &callee.kind else { return self.eval(callee, scope) };
        let map = self.eval(map, scope)?;
        if let Some(fields) = map.as_map().filter(|fields| fields.iter().all(|field| field.key != key.text)) {
            let error = Diagnostic::error(format!("this map has no function {}", quoted(&key.text))).at(key.place);
            let hint = suggest(&key.text, fields.iter().map(|field| field.key));
            return Err(error.note_at("the map is written here", map.place).help(hint));
        }
        self.index(callee.place, map, Term::string(key.place, key.text)).map_err(|error| error.at(callee.place))
    }

    /// Evaluates an argument of which the construct may skip the whole, or single entries of a literal list.
    fn eval_on_demand(&mut self, expr: &'a Expr, scope: Scope<'a>) -> Result<Term<'a>> {
        let ExprKind::List(items) = &expr.kind else { return self.eval_region(expr, scope) };
        let items: Vec<Term> = items.iter().map(|item| self.eval_on_demand(item, scope)).collect::<Result<_>>()?;
        self.list(expr.place, &items)
    }

    /// `function` of `arguments`, which are given by position.
    pub fn apply(&mut self, place: Place, function: Term<'a>, arguments: &[Term<'a>]) -> Result<Term<'a>> {
        let values = |name: &str, parameters: usize| {
            if arguments.len() > parameters {
                return Err(too_many(name, parameters, arguments.len())
                    .at(function.place)
                    .note_at("in this call", place));
            }
            Ok(Vec::from_iter((0..parameters).map(|index| arguments.get(index).copied())))
        };
        match function.form {
            Form::Closure(lambda, scope) => {
                self.inline(place, "the function", lambda, *scope, &values("this function", lambda.parameters.len())?)
            }
            Form::Builtin(builtin @ Builtin { name, parameters, .. }) => {
                self.builtin(place, builtin, &values(name, parameters.len())?)
            }
            _ => Err(not_a_function(function).at(function.place).note_at("in this call", place)),
        }
    }

    /// The body of `lambda` with `values` for its parameters.
    fn inline(
        &mut self,
        place: Place,
        name: &str,
        lambda: &'a Lambda,
        mut scope: Scope<'a>,
        values: &[Option<Term<'a>>],
    ) -> Result<Term<'a>> {
        let given = || lambda.parameters.iter().zip(values);
        if let Some((missing, _)) = given().find(|(parameter, value)| value.is_none() && parameter.default.is_none()) {
            let error = missing_argument(name, &missing.binder.name.text).at(place);
            return Err(error.note_at("the parameter is declared here", missing.binder.name.place));
        }
        self.spend(values.len())?;
        let mut body = |this: &mut Self| {
            for (parameter, value) in given() {
                let value = match (value, &parameter.default) {
                    (None, Some(default)) => this.eval(default, scope)?,
                    _ => value.expect("a parameter without a default has a value"),
                };
                scope = this.bind(scope, parameter.binder, value)?;
            }
            this.eval(&lambda.body, scope)
        };
        let sets_variable = lambda.parameters.iter().any(|parameter| parameter.binder.is_variable);
        let result = if sets_variable { self.region(body) } else { body(self) };
        result.map_err(|error| match error.notes.len() {
            ..MAX_CALLS_SHOWN => error.note_at(format!("in {name}, called here"), place),
            _ => error,
        })
    }

    fn call_expression(
        &mut self,
        place: Place,
        callee: Callee,
        arguments: &'a [Argument],
        scope: Scope<'a>,
    ) -> Result<Term<'a>> {
        let mut variables: Vec<Field> = Vec::new();
        for Argument { name, value } in arguments {
            let Some(name) = name else {
                let error = Diagnostic::error("an argument of an expression needs the name of its variable");
                return Err(error.at(value.place).help("write name=value, or 'a name'=value".to_owned()));
            };
            self.spend(variables.len() / 16)?;
            if variables.iter().any(|earlier| earlier.key == name.text) {
                return Err(Diagnostic::error(format!("{} is given twice", quoted(&name.text))).at(name.place));
            }
            variables.push(Field::new(name.text, name.place, self.eval(value, scope)?));
        }
        Ok(self.code(place, Code::Call(callee, self.arena.alloc_slice_copy(&variables)), Sort::Unknown))
    }
}

fn as_reference(term: Term) -> Option<Reference> {
    match term.form {
        _ if !term.facts.is_reference => None,
        Form::String(name) => Some(Reference::Local { name }),
        _ => Reference::of_list(&Vec::from_iter(term.as_list()?.iter().filter_map(Term::as_sym))),
    }
}

fn not_a_function(term: Term) -> Diagnostic {
    Diagnostic::error(format!("expected a function, but this is {}", term.words()))
}
