//! What a Justlang expression is after partial evaluation: data, a function, or code that runs during analysis.
//!
//! Terms live in an arena that is dropped when the file has been lowered, so they are copied as plain values.

use std::cell::Cell;

use super::Location;
use super::library::Builtin;
use crate::Function;
use tenon_base::Sym;
use tenon_syntax::Place;
use tenon_syntax::justlang::{Lambda, Reference};

#[derive(Clone, Copy)]
pub struct Term<'a> {
    pub place: Place,
    pub form: Form<'a>,
    pub facts: Facts,
}

#[derive(Clone, Copy)]
pub enum Form<'a> {
    Null,
    Bool(bool),
    Number(f64),
    String(Sym),
    List(&'a [Term<'a>]),
    /// The fields are in the order written, and have distinct keys.
    Map(&'a [Field<'a>]),
    Closure(&'a Lambda, &'a Scope<'a>),
    Builtin(&'static Builtin),
    /// The map `jst`.
    Library,
    Code(&'a Code<'a>, Sort),
}

#[derive(Clone, Copy)]
pub struct Field<'a> {
    pub key: Sym,
    pub key_place: Place,
    pub value: Term<'a>,
    /// What has to be evaluated before `value`.
    pub bindings: &'a [&'a Binding<'a>],
    /// Whether it is written `key(x): body`. Such a field is left out when the map is used as a value.
    pub is_method: bool,
}

/// What is known of a term without walking it.
#[derive(Clone, Copy, Default)]
pub struct Facts {
    /// How deeply its lists and maps nest.
    pub depth: u16,
    /// Whether it holds code.
    pub has_code: bool,
    /// Whether it holds code that does more than read a binding, so that using it twice would do work twice.
    pub has_work: bool,
    pub has_function: bool,
    /// Whether it may call an expression, which can read any variable in scope.
    pub has_call: bool,
    /// Whether the term itself is written `@'...'`.
    pub is_reference: bool,
    /// Whether the term itself is a `jst.glob`, or may turn out to be one.
    pub is_glob: bool,
}

pub enum Code<'a> {
    /// The parts after a [`Part::Binder`] are in its scope.
    Construct(Function, &'a [(&'static str, Part<'a>)]),
    Read(&'a Binding<'a>),
    Let(&'a [&'a Binding<'a>], Term<'a>),
    /// A call of an expression, with variables that are set for it.
    Call(Callee, &'a [Field<'a>]),
    /// Data that is already in the JSON form of the language.
    Json(Term<'a>),
}

#[derive(Clone, Copy)]
pub enum Callee {
    /// A key of the definition's `imports`.
    Imported(Sym, Place),
    Reference(Reference, Place),
}

/// The value of one key of a construct.
#[derive(Clone, Copy)]
pub enum Part<'a> {
    Expression(Term<'a>),
    Literal(Term<'a>),
    /// A literal map whose values are expressions.
    Cases(&'a [Field<'a>]),
    Binder(&'a Binding<'a>),
}

/// A variable of the JSON form.
pub struct Binding<'a> {
    pub name: Sym,
    pub place: Place,
    /// `None` for the variable of a loop. Where the binding is not in scope, its value is written out instead.
    pub value: Option<Term<'a>>,
    /// Whether the name has to be kept, because `$'NAME'` and called expressions read it.
    pub keeps_name: bool,
    /// While its scope is being written: the name that it has there.
    pub written_as: Cell<Option<Sym>>,
}

/// The names that an expression sees, and the file that it is written in.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub names: Option<&'a Named<'a>>,
    pub file: Location,
}

pub struct Named<'a> {
    pub name: Sym,
    pub value: Term<'a>,
    pub outer: Option<&'a Named<'a>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    Null,
    Bool,
    Number,
    String,
    List,
    Map,
    /// An artifact, a result or a node.
    Opaque,
    Function,
}

/// What is known of the type of a term. It decides what `+` and `[]` mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sort {
    Unknown,
    /// A default or one branch has this type. A wrong guess ends in an error during analysis, never in a wrong value.
    Likely(Type),
    Certain(Type),
    /// Evaluating the term always fails.
    Never,
}

impl Type {
    pub fn words(self) -> &'static str {
        ["null", "a boolean", "a number", "a string", "a list", "a map", "an artifact, result or node", "a function"]
            [self as usize]
    }
}

impl Sort {
    pub fn guess(self) -> Option<Type> {
        match self {
            Sort::Likely(found) | Sort::Certain(found) => Some(found).filter(|found| *found != Type::Null),
            Sort::Unknown | Sort::Never => None,
        }
    }

    /// The sort of a value that has either this sort or `other`.
    pub fn or(self, other: Sort) -> Sort {
        match (self, other) {
            (Sort::Never, only) | (only, Sort::Never) => only,
            _ if self == other => self,
            _ => match (self.guess(), other.guess()) {
                (Some(left), Some(right)) if left != right => Sort::Unknown,
                (left, right) => left.or(right).map_or(Sort::Unknown, Sort::Likely),
            },
        }
    }
}

impl Facts {
    /// The facts of a list or map that holds terms with the facts `parts`.
    pub fn around(parts: impl Iterator<Item = Facts>) -> Facts {
        parts.fold(Facts { depth: 1, ..Facts::default() }, |all, part| Facts {
            depth: all.depth.max(part.depth + 1),
            has_code: all.has_code || part.has_code,
            has_work: all.has_work || part.has_work,
            has_function: all.has_function || part.has_function,
            has_call: all.has_call || part.has_call,
            is_reference: false,
            is_glob: false,
        })
    }
}

impl<'a> Field<'a> {
    pub fn new(key: Sym, key_place: Place, value: Term<'a>) -> Field<'a> {
        Field { key, key_place, value, bindings: &[], is_method: false }
    }

    pub fn facts(&self) -> Facts {
        let (facts, has_bindings) = (self.value.facts, !self.bindings.is_empty());
        Facts {
            has_code: facts.has_code || has_bindings,
            has_work: facts.has_work || has_bindings,
            has_call: facts.has_call || self.bindings.iter().any(|binding| binding.has_call()),
            ..facts
        }
    }
}

impl Binding<'_> {
    pub fn has_call(&self) -> bool {
        self.value.is_some_and(|value| value.facts.has_call)
    }
}

impl<'a> Term<'a> {
    /// A term that holds no other.
    pub fn leaf(place: Place, form: Form<'a>) -> Term<'a> {
        let has_function = matches!(form, Form::Closure(..) | Form::Builtin(_) | Form::Library);
        Term { place, form, facts: Facts { has_function, ..Facts::default() } }
    }

    pub fn string(place: Place, text: Sym) -> Term<'a> {
        Term::leaf(place, Form::String(text))
    }

    pub fn is_constant(&self) -> bool {
        !self.facts.has_code && !self.facts.has_function
    }

    pub fn sort(&self) -> Sort {
        Sort::Certain(match self.form {
            Form::Null => Type::Null,
            Form::Bool(_) => Type::Bool,
            Form::Number(_) => Type::Number,
            Form::String(_) => Type::String,
            Form::List(_) => Type::List,
            Form::Map(_) | Form::Library => Type::Map,
            Form::Closure(..) | Form::Builtin(_) => Type::Function,
            Form::Code(_, sort) => return sort,
        })
    }

    /// How messages name the type of the term.
    pub fn words(&self) -> &'static str {
        if let Sort::Certain(found) = self.sort() {
            found.words()
        } else {
            "a value that is known only during analysis"
        }
    }

    /// Its truth value, if that is known while the file is read.
    pub fn truth(&self) -> Option<bool> {
        match self.form {
            Form::Null => Some(false),
            Form::Bool(truth) => Some(truth),
            Form::Number(number) => Some(number != 0.0),
            Form::String(text) => Some(!text.is_empty()),
            Form::List(items) => Some(!items.is_empty()),
            Form::Map(fields) => Some(!fields.is_empty()),
            Form::Closure(..) | Form::Builtin(_) | Form::Library => Some(true),
            Form::Code(..) => None,
        }
    }

    pub fn as_sym(&self) -> Option<Sym> {
        if let Form::String(text) = self.form { Some(text) } else { None }
    }

    pub fn as_list(&self) -> Option<&'a [Term<'a>]> {
        if let Form::List(items) = self.form { Some(items) } else { None }
    }

    pub fn as_map(&self) -> Option<&'a [Field<'a>]> {
        if let Form::Map(fields) = self.form { Some(fields) } else { None }
    }
}
