//! Writing terms in the JSON form of the language, with the places of the text that they came from.

use foldhash::HashMap;

use super::lower::Lowerer;
use super::term::*;
use crate::signature::Scope as Availability;
use crate::{Function, Result, exceeded};
use tenon_base::text::quoted;
use tenon_base::{Sym, sym};
use tenon_syntax::justlang::Reference;
use tenon_syntax::{Diagnostic, Json, Kind, MAX_DEPTH, Member, Place};

pub struct Emitter<'l, 'a> {
    pub lowerer: &'l mut Lowerer<'a>,
    /// The expressions that have been called by reference, each with the name that it is called by.
    pub imports: Vec<Member>,
    /// How many bindings of each name are in scope.
    in_scope: HashMap<Sym, u32>,
    /// How many constructs have been written that read what is known only during analysis.
    reads: usize,
    /// How deeply the JSON that is being written is nested at this point.
    depth: usize,
    /// Whether a map that looks like a JSON construct is reported.
    reports_lookalikes: bool,
}

/// A binding that is in scope, and what has to be restored when its scope ends.
struct Entered<'a> {
    binding: &'a Binding<'a>,
    outer_name: Option<Sym>,
}

pub fn string(place: Place, text: Sym) -> Json {
    Json { place, kind: Kind::String(text) }
}

fn list(place: Place, items: Vec<Json>) -> Json {
    Json { place, kind: Kind::List(items.into()) }
}

pub fn object(place: Place, members: Vec<Member>) -> Json {
    Json { place, kind: Kind::Object(members.into()) }
}

/// The key `"type"` has the place of the whole construct, which is how [`Json::is_lowered`] knows it.
fn construct(place: Place, name: Sym, parts: impl IntoIterator<Item = (Sym, Json)>) -> Json {
    let kind = Member { key: sym!("type"), key_place: place, value: string(place, name) };
    let parts = parts.into_iter().map(|(key, value)| Member { key, key_place: value.place, value });
    object(place, [kind].into_iter().chain(parts).collect())
}

fn variable(place: Place, name: Sym) -> Json {
    construct(place, sym!("var"), [(sym!("name"), string(place, name))])
}

fn let_star(place: Place, bindings: Vec<Json>, body: Json) -> Json {
    construct(place, sym!("let*"), [(sym!("bindings"), list(place, bindings)), (sym!("body"), body)])
}

fn pair(place: Place, name: Sym, value: Json) -> Json {
    list(place, vec![string(place, name), value])
}

/// The fields of a map that are part of its value.
pub fn data_fields<'a>(fields: &'a [Field<'a>]) -> impl Iterator<Item = &'a Field<'a>> + Clone {
    fields.iter().filter(|field| !field.is_method)
}

impl<'l, 'a> Emitter<'l, 'a> {
    pub fn new(lowerer: &'l mut Lowerer<'a>) -> Emitter<'l, 'a> {
        Emitter {
            lowerer,
            imports: Vec::new(),
            in_scope: HashMap::default(),
            reads: 0,
            depth: 0,
            reports_lookalikes: true,
        }
    }

    /// `term` as an expression, unless it reads something that is known only during analysis.
    pub fn closed_expression(lowerer: &'l mut Lowerer<'a>, term: Term<'a>) -> Result<Option<Json>> {
        let mut emitter = Emitter { reports_lookalikes: false, ..Emitter::new(lowerer) };
        let json = emitter.expression(term)?;
        Ok((emitter.reads == 0).then_some(json))
    }

    /// Runs `write` for something at `place` that lies `levels` deeper in the JSON.
    pub fn nested<T>(&mut self, place: Place, levels: usize, write: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.lowerer.spend(levels).map_err(|error| error.at(place))?;
        if self.depth + levels > MAX_DEPTH {
            return Err(
                exceeded("the nesting of this expression, with its functions written out,", MAX_DEPTH).at(place)
            );
        }
        self.depth += levels;
        let written = write(self);
        self.depth -= levels;
        written
    }

    /// An object with the keys of `fields`, and what `write` makes of each.
    pub fn members(
        &mut self,
        place: Place,
        fields: &'a [Field<'a>],
        mut write: impl FnMut(&mut Self, &'a Field<'a>) -> Result<Json>,
    ) -> Result<Vec<Member>> {
        self.nested(place, 1, |this| {
            let member = |field: &'a Field<'a>| {
                this.lowerer.spend(1 + field.key.len() / 32)?;
                Ok(Member { key: field.key, key_place: field.key_place, value: write(this, field)? })
            };
            data_fields(fields).map(member).collect()
        })
    }

    fn items(
        &mut self,
        place: Place,
        items: &[Term<'a>],
        mut write: impl FnMut(&mut Self, Term<'a>) -> Result<Json>,
    ) -> Result<Json> {
        let items = self.nested(place, 1, |this| items.iter().map(|item| write(this, *item)).collect::<Result<_>>())?;
        Ok(list(place, items))
    }

    /// `term` as data that is not evaluated. Messages call it `what`.
    pub fn literal(&mut self, term: Term<'a>, what: &str) -> Result<Json> {
        let place = term.place;
        self.lowerer.spend(1 + term.as_sym().map_or(0, |text| text.len() / 32)).map_err(|error| error.at(place))?;
        let kind = match term.form {
            Form::Null => Kind::Null,
            Form::Bool(truth) => Kind::Bool(truth),
            Form::Number(number) => Kind::Number(number),
            Form::String(text) => Kind::String(text),
            Form::List(items) => return self.items(place, items, |this, item| this.literal(item, what)),
            Form::Map(fields) => {
                Kind::Object(self.members(place, fields, |this, field| this.literal(field.value, what))?.into())
            }
            Form::Code(..) => return self.lowerer.force(term, what).and_then(|term| self.literal(term, what)),
            Form::Closure(..) | Form::Builtin(_) | Form::Library => {
                let error = Diagnostic::error("a function cannot be a value during analysis").at(place);
                return Err(error.help("call it, or keep it in a local".to_owned()));
            }
        };
        Ok(Json { place, kind })
    }

    pub fn expression(&mut self, term: Term<'a>) -> Result<Json> {
        match term.form {
            Form::List(items) => self.items(term.place, items, Self::expression),
            Form::Map(fields) => self.nested(term.place, 1, |this| this.map(term, fields)),
            Form::Code(code, _) => self.code(term, code),
            _ => self.literal(term, "this value"),
        }
    }

    /// The value of `field` as an expression.
    pub fn field(&mut self, field: &Field<'a>) -> Result<Json> {
        self.expression(self.lowerer.with_bindings(field.bindings, field.value))
    }

    /// In JSON, a map with a `"type"` is a construct. So one comment can turn a construct into a plain map.
    fn report_lookalike(&mut self, fields: &[Field]) -> Result<()> {
        let Some(field) = fields.iter().find(|field| field.key == sym!("type")) else { return Ok(()) };
        let Some(name) = field.value.as_sym().filter(|name| Function::named(*name).is_some()) else { return Ok(()) };
        let message = format!("in Justlang this is a plain map, and not the construct {} as in JSON", quoted(&name));
        let plain = "if you mean a plain map, write the key as ['type']";
        match field.key_place.text() {
            written if written.starts_with('"') => Err(Diagnostic::error(message)
                .at(field.key_place)
                .note("a file is read as Justlang once it has a comment, a trailing comma or anything else that JSON lacks")
                .help(format!("`tenon fmt --to justlang` converts the file and keeps its comments; {plain}"))),
            "type" | "'type'" => {
                let help = format!("write the function that `tenon fmt --to justlang` makes of the JSON; {plain}");
                self.lowerer.lookalikes.add(Diagnostic::warning(message).at(field.key_place).help(help));
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn map(&mut self, term: Term<'a>, fields: &'a [Field<'a>]) -> Result<Json> {
        let place = term.place;
        if self.reports_lookalikes {
            self.report_lookalike(fields)?;
        }
        let mut data = data_fields(fields);
        Ok(match (data.next(), data.next()) {
            (None, _) => construct(place, sym!("empty_map"), []),
            _ if !term.facts.has_code => construct(place, sym!("'"), [(sym!("$1"), self.literal(term, "this map")?)]),
            (Some(only), None) => {
                let parts = [(sym!("key"), string(only.key_place, only.key)), (sym!("value"), self.field(only)?)];
                construct(place, sym!("singleton_map"), parts)
            }
            _ => {
                let members = self.members(place, fields, Self::inside_quasi_quote)?;
                construct(place, sym!("`"), [(sym!("$1"), object(place, members))])
            }
        })
    }

    fn inside_quasi_quote(&mut self, field: &Field<'a>) -> Result<Json> {
        // Under the key "type", a string could turn the map into an unquote.
        if !field.facts().has_code && field.value.facts.depth == 0 && field.key != sym!("type") {
            if let Form::Map(_) = field.value.form {
                return Ok(object(field.value.place, Vec::new()));
            }
            return self.field(field);
        }
        let value = self.nested(field.value.place, 1, |this| this.field(field))?;
        Ok(construct(field.value.place, sym!(","), [(sym!("$1"), value)]))
    }

    /// Brings `binding` into scope under a name that hides no other variable from `user`, the term that it is bound in.
    fn enter(&mut self, binding: &'a Binding<'a>, user: Term, entered: &mut Vec<Entered<'a>>) -> Sym {
        let others = self.in_scope.entry(binding.name).or_default();
        let may_hide = *others > 0 || user.facts.has_call || self.lowerer.variables.contains(&binding.name);
        *others += 1;
        let name = if may_hide && !binding.keeps_name {
            Sym::new(&format!("{}#{others}", binding.name))
        } else {
            binding.name
        };
        entered.push(Entered { binding, outer_name: binding.written_as.replace(Some(name)) });
        name
    }

    fn leave(&mut self, entered: Vec<Entered<'a>>) {
        for Entered { binding, outer_name } in entered.into_iter().rev() {
            binding.written_as.set(outer_name);
            *self.in_scope.entry(binding.name).or_default() -= 1;
        }
    }

    fn code(&mut self, term: Term<'a>, code: &'a Code<'a>) -> Result<Json> {
        let place = term.place;
        let mut entered = Vec::new();
        let json = match *code {
            Code::Read(binding) => match (binding.written_as.get(), binding.value) {
                (Some(name), _) => self.nested(place, 1, |_| Ok(variable(place, name)))?,
                (None, Some(value)) => self.nested(place, 1, |this| this.expression(value))?,
                // The body of a loop is being computed on its own.
                (None, None) => {
                    self.reads += 1;
                    variable(place, binding.name)
                }
            },
            Code::Let(bindings, body) => {
                let mut pairs = Vec::with_capacity(bindings.len());
                for binding in bindings {
                    let value = binding.value.expect("only the variable of a loop has no value");
                    let value = self.nested(place, 3, |this| this.expression(value))?;
                    pairs.push(pair(binding.place, self.enter(binding, term, &mut entered), value));
                }
                let_star(place, pairs, self.nested(place, 1, |this| this.expression(body))?)
            }
            Code::Construct(function, parts) => {
                let signature = function.signature();
                self.reads += usize::from(
                    matches!(function, Function::Var | Function::Env) || signature.scope != Availability::Everywhere,
                );
                let mut written = Vec::with_capacity(parts.len());
                for (key, part) in parts {
                    let json = self.nested(place, 1, |this| match *part {
                        Part::Expression(value) => this.expression(value),
                        Part::Literal(value) => this.literal(value, key),
                        Part::Cases(fields) => Ok(object(place, this.members(place, fields, Self::field)?)),
                        Part::Binder(binding) => Ok(string(binding.place, this.enter(binding, term, &mut entered))),
                    })?;
                    written.push((Sym::new(key), json));
                }
                construct(place, Sym::new(signature.name), written)
            }
            Code::Call(callee, variables) => self.call(place, callee, variables)?,
            Code::Json(data) => {
                self.reads += 1;
                self.literal(data, "this JSON")?
            }
        };
        self.leave(entered);
        Ok(json)
    }

    /// The name under which the definition imports `reference`.
    fn import(&mut self, reference: Reference, place: Place) -> Result<Sym> {
        let name = Sym::new(&format!("@{reference}"));
        self.lowerer.spend(self.imports.len() / 16)?;
        if self.imports.iter().all(|import| import.key != name) {
            let value = self.lowerer.reference(place, reference).and_then(|term| self.literal(term, "a reference"))?;
            self.imports.push(Member { key: name, key_place: place, value });
        }
        Ok(name)
    }

    fn call(&mut self, place: Place, callee: Callee, variables: &[Field<'a>]) -> Result<Json> {
        let name = match callee {
            Callee::Imported(name, place) => string(place, name),
            Callee::Reference(reference, place) => string(place, self.import(reference, place)?),
        };
        let call = construct(place, sym!("CALL_EXPRESSION"), [(sym!("name"), name)]);
        // No argument may see another. So those before the last one that reads variables are set aside at first.
        let (mut values, mut last_reader) = (Vec::with_capacity(variables.len()), 0);
        for (index, field) in variables.iter().enumerate() {
            let reads = self.reads;
            values.push(self.nested(place, 3, |this| this.field(field))?);
            last_reader = if self.reads > reads { index } else { last_reader };
        }
        self.reads += 1;
        let (mut pairs, mut last_pairs) = (Vec::new(), Vec::new());
        for (index, (&Field { key, key_place, value: term, .. }, value)) in variables.iter().zip(values).enumerate() {
            if index >= last_reader {
                pairs.push(pair(key_place, key, value));
            } else if term.is_constant() {
                last_pairs.push(pair(key_place, key, value));
            } else {
                let aside = Sym::new(&format!("{key}#argument"));
                pairs.push(pair(key_place, aside, value));
                last_pairs.push(pair(key_place, key, variable(key_place, aside)));
            }
        }
        pairs.append(&mut last_pairs);
        Ok(if pairs.is_empty() { call } else { let_star(place, pairs, call) })
    }
}
