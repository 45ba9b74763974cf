//! Comprehensions, and the functions that take a function.
//!
//! A loop over a list that is known while the file is read is unrolled, so that it can make targets and literal lists.

use super::lower::Lowerer;
use super::term::*;
use crate::{Function, Result};
use tenon_base::Sym;
use tenon_syntax::justlang::{Binder, Clause, Word};
use tenon_syntax::{Diagnostic, Place};

const LIST: Sort = Sort::Certain(Type::List);

/// Evaluates a part of a loop in the scope of the loop's variables.
type Body<'b, 'a> = &'b dyn Fn(&mut Lowerer<'a>, Scope<'a>) -> Result<Term<'a>>;

fn expect_range(range: Term, wanted: Type, used_at: Place) -> Result<()> {
    match range.sort() {
        Sort::Certain(found) if found != wanted => {
            let message = format!("the range of this loop must be {}, but is {}", wanted.words(), found.words());
            let help = match found {
                Type::Map => Some("to go through a map, write `for key, value in`".to_owned()),
                _ => None,
            };
            Err(Diagnostic::error(message).at(used_at).help(help))
        }
        _ => Ok(()),
    }
}

/// The binder for the argument at `index` of `function`: that of its parameter, so that the JSON form has its name.
fn binder_of(function: Term, index: usize) -> Binder {
    if let Form::Closure(lambda, _) = function.form
        && let Some(parameter) = lambda.parameters.get(index)
    {
        return parameter.binder;
    }
    Binder { name: Word { text: Sym::new("x"), place: function.place }, is_variable: false }
}

impl<'a> Lowerer<'a> {
    /// The list of `item` for each round of `clauses`.
    pub fn comprehension(
        &mut self,
        place: Place,
        clauses: &'a [Clause],
        scope: Scope<'a>,
        item: Body<'_, 'a>,
    ) -> Result<Term<'a>> {
        match clauses {
            [] => item(self, scope).and_then(|item| self.list(place, &[item])),
            [Clause::If(condition), rest @ ..] => {
                let condition = self.eval_listed(condition, scope)?;
                match condition.truth() {
                    Some(true) => self.comprehension(place, rest, scope, item),
                    Some(false) => Ok(self.empty_list(place)),
                    None => {
                        let items = self.region(|this| this.comprehension(place, rest, scope, item))?;
                        Ok(self.choice(place, condition, items, None))
                    }
                }
            }
            [Clause::For { item: first, value: second, range: written }, rest @ ..] => {
                let range = self.eval_listed(written, scope)?;
                expect_range(range, if second.is_some() { Type::Map } else { Type::List }, written.place)?;
                let binders = Vec::from_iter([*first].into_iter().chain(*second));
                if rest.is_empty() {
                    return self.each(place, &binders, range, scope, item);
                }
                let inner = |this: &mut Self, scope| this.comprehension(place, rest, scope, item);
                let lists = self.each(place, &binders, range, scope, &inner)?;
                self.flatten(place, lists)
            }
        }
    }

    /// The list of `body` for each entry of `range`, which is a list for one binder and a map for two.
    fn each(
        &mut self,
        place: Place,
        binders: &[Binder],
        range: Term<'a>,
        scope: Scope<'a>,
        body: Body<'_, 'a>,
    ) -> Result<Term<'a>> {
        let mut results = Vec::new();
        match (range.form, binders) {
            (Form::List(items), [binder]) if !binder.is_variable => {
                for item in items {
                    let scope = self.bind(scope, *binder, *item)?;
                    results.push(body(self, scope)?);
                }
            }
            (Form::Map(fields), [key, value]) if !key.is_variable && !value.is_variable => {
                for field in self.sorted(fields)? {
                    let scope = self.named(scope, key.name.text, Term::string(field.key_place, field.key));
                    let opened = self.open(&field);
                    let scope = self.bind(scope, *value, opened)?;
                    results.push(body(self, scope)?);
                }
            }
            _ => return self.each_during_analysis(place, binders, range, scope, body),
        }
        self.list(place, &results)
    }

    /// The fields that are data, in the order of their keys.
    pub fn sorted(&mut self, fields: &[Field<'a>]) -> Result<Vec<Field<'a>>> {
        self.spend(fields.len())?;
        let mut sorted = Vec::from_iter(fields.iter().filter(|field| !field.is_method).copied());
        sorted.sort_by_key(|field| field.key);
        Ok(sorted)
    }

    fn each_during_analysis(
        &mut self,
        place: Place,
        binders: &[Binder],
        range: Term<'a>,
        mut scope: Scope<'a>,
        body: Body<'_, 'a>,
    ) -> Result<Term<'a>> {
        let (function, variables): (_, &[_]) = match binders {
            [_] => (Function::Foreach, &[("var", Sort::Unknown)]),
            _ => (Function::ForeachMap, &[("var_key", Sort::Certain(Type::String)), ("var_val", Sort::Unknown)]),
        };
        let mut parts = vec![("range", Part::Expression(range))];
        for (binder, (key, sort)) in binders.iter().zip(variables) {
            let binding = self.binding(*binder, None)?;
            parts.push((key, Part::Binder(binding)));
            scope = self.bind(scope, *binder, self.read(binding, *sort))?;
        }
        parts.push(("body", Part::Expression(self.region(|this| body(this, scope))?)));
        Ok(self.construct(place, function, &parts, LIST))
    }

    /// Adds to `parts` a variable under each of `keys`, and gives `function` of them.
    fn function_body(
        &mut self,
        place: Place,
        function: Term<'a>,
        keys: &[(&'static str, Sort)],
        parts: &mut Vec<(&'static str, Part<'a>)>,
    ) -> Result<Term<'a>> {
        let mut arguments = Vec::new();
        for (index, (key, sort)) in keys.iter().enumerate() {
            let binding = self.binding(binder_of(function, index), None)?;
            parts.push((key, Part::Binder(binding)));
            arguments.push(self.read(binding, *sort));
        }
        self.region(|this| this.apply(place, function, &arguments))
    }

    pub fn foreach(&mut self, place: Place, function: Term<'a>, range: Term<'a>) -> Result<Term<'a>> {
        if let Some(items) = range.as_list() {
            let results: Vec<Term> =
                items.iter().map(|item| self.apply(place, function, &[*item])).collect::<Result<_>>()?;
            return self.list(place, &results);
        }
        let mut parts = vec![("range", Part::Expression(range))];
        let body = self.function_body(place, function, &[("var", Sort::Unknown)], &mut parts)?;
        parts.push(("body", Part::Expression(body)));
        Ok(self.construct(place, Function::Foreach, &parts, LIST))
    }

    pub fn zip_with(
        &mut self,
        place: Place,
        function: Term<'a>,
        first: Term<'a>,
        second: Term<'a>,
    ) -> Result<Term<'a>> {
        if let (Some(first), Some(second)) = (first.as_list(), second.as_list()) {
            let results = first.iter().zip(second).map(|(left, right)| self.apply(place, function, &[*left, *right]));
            let results: Vec<Term> = results.collect::<Result<_>>()?;
            return self.list(place, &results);
        }
        let mut parts = vec![("range_1", Part::Expression(first)), ("range_2", Part::Expression(second))];
        let variables = [("var_1", Sort::Unknown), ("var_2", Sort::Unknown)];
        let body = self.function_body(place, function, &variables, &mut parts)?;
        parts.push(("body", Part::Expression(body)));
        Ok(self.construct(place, Function::ZipWith, &parts, LIST))
    }

    pub fn foldl(
        &mut self,
        place: Place,
        function: Term<'a>,
        mut so_far: Term<'a>,
        mut range: Term<'a>,
    ) -> Result<Term<'a>> {
        if let Some(mut items) = range.as_list() {
            // Once the value is code, each further round would nest it deeper, and might double it.
            while let [item, rest @ ..] = items
                && (range.facts.has_function || !matches!(so_far.form, Form::Code(..)))
            {
                so_far = self.apply(place, function, &[*item, so_far])?;
                items = rest;
            }
            if items.is_empty() {
                return Ok(so_far);
            }
            range = self.list(range.place, items)?;
        }
        let mut parts = vec![("range", Part::Expression(range)), ("start", Part::Expression(so_far))];
        let variables = [("var", Sort::Unknown), ("accum_var", Sort::Unknown.or(so_far.sort()))];
        let body = self.function_body(place, function, &variables, &mut parts)?;
        parts.push(("body", Part::Expression(body)));
        Ok(self.construct(place, Function::Foldl, &parts, so_far.sort().or(body.sort())))
    }

    pub fn assert(
        &mut self,
        place: Place,
        value: Term<'a>,
        predicate: Term<'a>,
        message: Option<Term<'a>>,
    ) -> Result<Term<'a>> {
        let binding = self.binding(binder_of(predicate, 0), None)?;
        let subject = self.read(binding, value.sort());
        let holds = self.region(|this| this.apply(place, predicate, &[subject]))?;
        let mut parts = vec![
            ("$1", Part::Expression(value)),
            ("var", Part::Binder(binding)),
            ("predicate", Part::Expression(holds)),
        ];
        if let Some(message) = message {
            let is_function = message.sort() == Sort::Certain(Type::Function);
            let message =
                if is_function { self.region(|this| this.apply(place, message, &[subject]))? } else { message };
            parts.push(("msg", Part::Expression(message)));
        }
        Ok(self.construct(place, Function::Assert, &parts, value.sort()))
    }
}
