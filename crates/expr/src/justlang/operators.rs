//! The operators of Justlang, and looking into lists and maps.

use super::library::{BUILTINS, member_of_library};
use super::lower::{Lowerer, merge_fields};
use super::term::*;
use crate::functions::integer;
use crate::{Function, Result, Value};
use tenon_base::Sym;
use tenon_base::text::{quoted, suggest};
use tenon_syntax::justlang::{Expr, Operator};
use tenon_syntax::{Diagnostic, Place};

const BOOL: Sort = Sort::Certain(Type::Bool);
const NUMBER: Sort = Sort::Certain(Type::Number);

/// A value with the place where it is used. That is not its own place if it was given a name.
#[derive(Clone, Copy)]
struct Operand<'a> {
    term: Term<'a>,
    used_at: Place,
}

/// What is known of the type that decides what `+` does with `operands`.
fn sort_of_sum(operands: &[Operand]) -> Result<Sort> {
    let mut certain: Option<Type> = None;
    for Operand { term, used_at } in operands {
        let Sort::Certain(found) = term.sort() else { continue };
        let message = match certain.replace(found) {
            _ if !matches!(found, Type::Number | Type::String | Type::List | Type::Map) => {
                format!("'+' takes numbers, strings, lists or maps, but this is {}", found.words())
            }
            Some(earlier) if earlier != found => format!("'+' cannot add {} to {}", found.words(), earlier.words()),
            _ => continue,
        };
        return Err(Diagnostic::error(message).at(*used_at));
    }
    let addable = |found: &Type| matches!(found, Type::Number | Type::String | Type::List | Type::Map);
    let mut guesses = operands.iter().filter_map(|operand| operand.term.sort().guess()).filter(addable);
    let guess = guesses.next().filter(|first| guesses.all(|other| other == *first));
    Ok(certain.map_or(guess.map_or(Sort::Unknown, Sort::Likely), Sort::Certain))
}

/// The key that makes `++` and `length` take other values than lists.
pub fn takes_any<'a>(place: Place) -> (&'static str, Part<'a>) {
    ("any", Part::Literal(Term::leaf(place, Form::Bool(true))))
}

fn expect_number(operator: Operator, Operand { term, used_at }: Operand) -> Result<()> {
    match term.sort() {
        Sort::Certain(found) if found != Type::Number => {
            let message = format!("'{}' takes numbers, but this is {}", operator.text(), found.words());
            Err(Diagnostic::error(message).at(used_at))
        }
        _ => Ok(()),
    }
}

impl<'a> Lowerer<'a> {
    pub fn chain(
        &mut self,
        place: Place,
        first: &'a Expr,
        rest: &'a [(Operator, Expr)],
        scope: Scope<'a>,
    ) -> Result<Term<'a>> {
        let mut left = self.eval_listed(first, scope)?;
        match rest[0].0 {
            Operator::And | Operator::Or => self.short_circuit(place, left, rest, scope),
            Operator::Equal | Operator::NotEqual => {
                for (operator, right) in rest {
                    let right = self.eval_listed(right, scope)?;
                    let equal = self.equal(place, left, right)?;
                    left = if *operator == Operator::Equal { equal } else { self.not(place, equal) };
                }
                Ok(left)
            }
            Operator::Plus | Operator::Minus | Operator::Times => {
                self.arithmetic(place, Operand { term: left, used_at: first.place }, rest, scope)
            }
            _ => self.relation(place, left, rest, scope),
        }
    }

    /// `in`, or one of the comparisons of order.
    fn relation(
        &mut self,
        place: Place,
        left: Term<'a>,
        rest: &'a [(Operator, Expr)],
        scope: Scope<'a>,
    ) -> Result<Term<'a>> {
        let [(operator, right)] = rest else {
            let error = Diagnostic::error("comparisons cannot be chained");
            return Err(error.help("write a < b && b < c, or use parentheses".to_owned()));
        };
        self.note_extension(place, &format!("the operator '{}'", operator.text()));
        let right = self.eval_listed(right, scope)?;
        if let (Operator::In, Some(key), Some(fields)) = (operator, left.as_sym(), right.as_map()) {
            self.spend(fields.len() / 64)?;
            return Ok(Term::leaf(place, Form::Bool(fields.iter().any(|field| field.key == key))));
        }
        let function = Function::named(Sym::new(operator.text())).expect("each relation is a construct of its name");
        self.folded(place, function, &[("$1", Part::Expression(left)), ("$2", Part::Expression(right))], BOOL)
    }

    fn equal(&mut self, place: Place, left: Term<'a>, right: Term<'a>) -> Result<Term<'a>> {
        if let (Form::String(left), Form::String(right)) = (left.form, right.form) {
            return Ok(Term::leaf(place, Form::Bool(left == right)));
        }
        self.folded(place, Function::Equal, &[("$1", Part::Expression(left)), ("$2", Part::Expression(right))], BOOL)
    }

    fn short_circuit(
        &mut self,
        place: Place,
        first: Term<'a>,
        rest: &'a [(Operator, Expr)],
        scope: Scope<'a>,
    ) -> Result<Term<'a>> {
        let (function, deciding) =
            if rest[0].0 == Operator::Or { (Function::Or, true) } else { (Function::And, false) };
        // The operands whose truth is known only during analysis.
        let mut open = Vec::new();
        let (mut operand, mut rest) = (first, rest.iter());
        loop {
            match operand.truth() {
                Some(truth) if truth != deciding => {}
                Some(_) if open.is_empty() => return Ok(Term::leaf(place, Form::Bool(deciding))),
                _ => open.push(operand),
            }
            match rest.next() {
                Some(_) if operand.truth() == Some(deciding) => break,
                Some((_, next)) if open.is_empty() => operand = self.eval_listed(next, scope)?,
                Some((_, next)) => operand = self.region(|this| this.eval_listed(next, scope))?,
                None if open.is_empty() => return Ok(Term::leaf(place, Form::Bool(!deciding))),
                None => break,
            }
        }
        let operands = self.list(place, &open)?;
        Ok(self.construct(place, function, &[("$1", Part::Expression(operands))], BOOL))
    }

    pub fn not(&self, place: Place, operand: Term<'a>) -> Term<'a> {
        match operand.truth() {
            Some(truth) => Term::leaf(place, Form::Bool(!truth)),
            None => self.construct(place, Function::Not, &[("$1", Part::Expression(operand))], BOOL),
        }
    }

    pub fn negate(&mut self, place: Place, term: Term<'a>) -> Result<Term<'a>> {
        expect_number(Operator::Minus, Operand { term, used_at: place })?;
        self.applied(place, Function::Product, &[Term::leaf(place, Form::Number(-1.0)), term], NUMBER)
    }

    /// `function` of the list `operands`.
    fn applied(&mut self, place: Place, function: Function, operands: &[Term<'a>], sort: Sort) -> Result<Term<'a>> {
        let operands = self.list(place, operands)?;
        self.folded(place, function, &[("$1", Part::Expression(operands))], sort)
    }

    fn arithmetic(
        &mut self,
        place: Place,
        first: Operand<'a>,
        rest: &'a [(Operator, Expr)],
        scope: Scope<'a>,
    ) -> Result<Term<'a>> {
        let mut operands = vec![first];
        for (_, operand) in rest {
            operands.push(Operand { term: self.eval_listed(operand, scope)?, used_at: operand.place });
        }
        let mut terms = Vec::from_iter(operands.iter().map(|operand| operand.term));
        if let Some((operator, _)) = rest.iter().find(|(operator, _)| *operator != Operator::Plus) {
            operands.iter().try_for_each(|operand| expect_number(*operator, *operand))?;
            for (term, _) in terms[1..].iter_mut().zip(rest).filter(|(_, (operator, _))| *operator == Operator::Minus) {
                *term = self.negate(term.place, *term)?;
            }
            let function = if *operator == Operator::Times { Function::Product } else { Function::Sum };
            return self.applied(place, function, &terms, NUMBER);
        }
        let sort = sort_of_sum(&operands)?;
        let terms = self.list(place, &terms)?;
        match (sort, sort.guess()) {
            (_, Some(Type::String)) => self.join(place, terms),
            (_, Some(Type::Map)) => self.union(place, terms),
            (_, Some(Type::Number)) => self.folded(place, Function::Sum, &[("$1", Part::Expression(terms))], NUMBER),
            (Sort::Certain(_), _) => self.flatten(place, terms),
            // A list is also what stands for an absent provider or branch, so that guess says little.
            (_, guess) => {
                if guess.is_none() {
                    self.note_extension(place, "'+' of values whose type shows only during analysis");
                }
                Ok(self.construct(place, Function::Concat, &[("$1", Part::Expression(terms)), takes_any(place)], sort))
            }
        }
    }

    fn join(&mut self, place: Place, strings: Term<'a>) -> Result<Term<'a>> {
        let known: Option<Vec<Sym>> = strings.as_list().and_then(|parts| parts.iter().map(Term::as_sym).collect());
        let Some(parts) = known else {
            return Ok(self.construct(
                place,
                Function::Join,
                &[("$1", Part::Expression(strings))],
                Sort::Certain(Type::String),
            ));
        };
        self.spend(parts.iter().map(|part| part.len()).sum::<usize>() / 32)?;
        Ok(Term::string(place, Sym::new(&parts.iter().map(|part| part.as_str()).collect::<String>())))
    }

    /// The lists in `lists` as one.
    pub fn flatten(&mut self, place: Place, lists: Term<'a>) -> Result<Term<'a>> {
        let lists = self.listed_entries(lists)?;
        let known: Option<Vec<&[Term]>> = lists.as_list().and_then(|lists| lists.iter().map(Term::as_list).collect());
        let Some(lists) = known else {
            return Ok(self.construct(
                place,
                Function::Concat,
                &[("$1", Part::Expression(lists))],
                Sort::Certain(Type::List),
            ));
        };
        self.spend(lists.iter().map(|list| 1 + list.len()).sum())?;
        self.list(place, &lists.concat())
    }

    /// All fields of `maps`, if that is a list of maps whose keys are known.
    pub fn fields_of_all(&mut self, maps: Term<'a>) -> Result<Option<Vec<Field<'a>>>> {
        let known: Option<Vec<&[Field]>> = maps.as_list().and_then(|maps| maps.iter().map(Term::as_map).collect());
        self.spend(known.iter().flatten().map(|fields| 1 + fields.len()).sum())?;
        Ok(known.map(|maps| maps.concat()))
    }

    /// The maps in `maps` as one, in which the later value wins.
    pub fn union(&mut self, place: Place, maps: Term<'a>) -> Result<Term<'a>> {
        match (self.fields_of_all(maps)?, maps.as_list()) {
            (Some(fields), _) => self.map(place, &merge_fields(fields, |_, _| {})),
            (_, Some([only])) if only.sort() == Sort::Certain(Type::Map) => Ok(*only),
            _ => Ok(self.construct(
                place,
                Function::MapUnion,
                &[("$1", Part::Expression(maps))],
                Sort::Certain(Type::Map),
            )),
        }
    }

    /// `container[index]` and `container.key`.
    pub fn index(&mut self, place: Place, container: Term<'a>, index: Term<'a>) -> Result<Term<'a>> {
        if let (Form::Library, Form::String(name)) = (container.form, index.form) {
            return member_of_library(name).map(|builtin| Term::leaf(place, Form::Builtin(builtin))).ok_or_else(|| {
                let names = BUILTINS.iter().filter_map(|builtin| builtin.name.strip_prefix("jst."));
                let error = Diagnostic::error(format!("jst has no function {}", quoted(&name)));
                error.at(index.place).help(suggest(&name, names))
            });
        }
        let is_list = match container.sort() {
            Sort::Certain(Type::List) => true,
            Sort::Certain(Type::Map) => false,
            Sort::Certain(other) => {
                return Err(Diagnostic::error(format!(
                    "only a list or a map has entries, but this is {}",
                    other.words()
                )));
            }
            sort => index.sort().guess().map_or(sort.guess() == Some(Type::List), |index| index == Type::Number),
        };
        if is_list { self.at(place, container, index, None) } else { self.lookup(place, container, index, None) }
    }

    /// The construct `[]`.
    pub fn at(&mut self, place: Place, list: Term<'a>, index: Term<'a>, default: Option<Term<'a>>) -> Result<Term<'a>> {
        let position = match index.form {
            Form::Number(number) => Some(integer(&Value::Number(number))),
            Form::String(text) => Some(integer(&text.into())),
            _ => None,
        };
        if let (Some(items), Some(position)) = (list.as_list(), position) {
            let position = if position < 0 { position + items.len() as i64 } else { position };
            let found = usize::try_from(position).ok().and_then(|position| items.get(position)).copied();
            return Ok(found.or(default).unwrap_or(Term::leaf(place, Form::Null)));
        }
        let mut parts = vec![("index", Part::Expression(index)), ("list", Part::Expression(list))];
        parts.extend(default.map(|default| ("default", Part::Expression(default))));
        self.folded(place, Function::Index, &parts, default.map_or(Sort::Unknown, |it| Sort::Unknown.or(it.sort())))
    }

    /// The construct `lookup`.
    pub fn lookup(
        &mut self,
        place: Place,
        map: Term<'a>,
        key: Term<'a>,
        default: Option<Term<'a>>,
    ) -> Result<Term<'a>> {
        if let (Some(fields), Some(key)) = (map.as_map(), key.as_sym()) {
            self.spend(fields.len() / 64)?;
            let field = fields.iter().find(|field| field.key == key);
            match field.map(|field| (field, field.value.sort())) {
                None | Some((_, Sort::Certain(Type::Null))) => {
                    return Ok(default.unwrap_or(Term::leaf(place, Form::Null)));
                }
                Some((field, Sort::Certain(_))) => return Ok(self.open(field)),
                Some((field, _)) if default.is_none() => return Ok(self.open(field)),
                // Whether the value is null shows only during analysis.
                Some(_) => {}
            }
        }
        let mut parts = vec![("key", Part::Expression(key)), ("map", Part::Expression(map))];
        parts.extend(default.map(|default| ("default", Part::Expression(default))));
        let sort = default.map_or(Sort::Unknown, |default| Sort::Unknown.or(default.sort()));
        Ok(self.construct(place, Function::Lookup, &parts, sort))
    }
}
