//! The syntax tree of Justlang.

use super::Reference;
use crate::Place;
use tenon_base::Sym;

/// A parsed file.
pub struct Module {
    pub root: Expr,
    /// The places of the comments, in the order written.
    pub comments: Vec<Place>,
}

pub struct Expr {
    pub place: Place,
    pub kind: ExprKind,
}

pub enum ExprKind {
    Null,
    Bool(bool),
    Number(f64),
    /// A string, written in quotes or as a text block.
    String(Sym),
    /// A local, a parameter or a built-in function.
    Name(Sym),
    /// `$'NAME'`: a variable of the configuration, or one that the caller of an expression passes.
    Variable(Sym),
    /// `@'//module:name'`.
    Reference(Box<Reference>),
    Import(Word),
    List(Vec<Expr>),
    Map(Vec<Entry>),
    ListComprehension(Box<Expr>, Vec<Clause>),
    MapComprehension(Box<Entry>, Vec<Clause>),
    /// Statements, and the expression that follows them.
    Block(Vec<Statement>, Box<Expr>),
    Function(Box<Lambda>),
    /// An `if` with each `else if` after it, and the final `else`.
    If(Vec<Branch>, Option<Box<Expr>>),
    /// Operands joined by operators of one precedence.
    Chain(Box<Expr>, Vec<(Operator, Expr)>),
    Not(Box<Expr>),
    Negate(Box<Expr>),
    Field(Box<Expr>, Word),
    Index(Box<Expr>, Box<Expr>),
    Call(Box<Expr>, Vec<Argument>),
    Parenthesised(Box<Expr>),
}

/// An identifier, or a string that stands for one.
#[derive(Clone, Copy)]
pub struct Word {
    pub text: Sym,
    pub place: Place,
}

/// The name that a `local`, a parameter or a `for` introduces.
#[derive(Clone, Copy)]
pub struct Binder {
    pub name: Word,
    /// Whether it is written `$'NAME'`, and so sets a variable that called expressions can read.
    pub is_variable: bool,
}

pub struct Entry {
    pub key: Key,
    /// The value of `key(x): body` is a function whose notation is [`Notation::Named`].
    pub value: Expr,
}

pub enum Key {
    Fixed(Word),
    /// The place includes the brackets.
    Computed(Expr, Place),
}

pub enum Clause {
    /// `for item in list`, or `for item, value in map` where `item` is the key.
    For {
        item: Binder,
        value: Option<Binder>,
        range: Expr,
    },
    If(Expr),
}

pub struct Statement {
    pub place: Place,
    pub kind: StatementKind,
}

pub enum StatementKind {
    Local(Binder, Expr),
    Assert { condition: Expr, message: Option<Expr> },
}

pub struct Lambda {
    pub parameters: Vec<Parameter>,
    /// The place of the parameters with their parentheses.
    pub parameters_place: Place,
    pub body: Expr,
    pub notation: Notation,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Notation {
    /// `function(x) body`.
    Anonymous,
    /// `local name(x) = body` or `name(x): body`.
    Named,
}

pub struct Parameter {
    pub binder: Binder,
    pub default: Option<Expr>,
}

pub struct Branch {
    pub condition: Expr,
    pub result: Expr,
}

pub struct Argument {
    pub name: Option<Word>,
    pub value: Expr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Or,
    And,
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    In,
    Plus,
    Minus,
    Times,
}

impl Operator {
    pub fn text(self) -> &'static str {
        ["||", "&&", "==", "!=", "<", "<=", ">", ">=", "in", "+", "-", "*"][self as usize]
    }

    /// An operator with a higher precedence binds more tightly.
    pub(super) fn precedence(self) -> u8 {
        match self {
            Operator::Or => 0,
            Operator::And => 1,
            Operator::Equal | Operator::NotEqual => 2,
            Operator::Less | Operator::LessOrEqual | Operator::Greater | Operator::GreaterOrEqual | Operator::In => 3,
            Operator::Plus | Operator::Minus => 4,
            Operator::Times => 5,
        }
    }
}

impl Key {
    pub fn place(&self) -> Place {
        match self {
            Key::Fixed(word) => word.place,
            Key::Computed(_, place) => *place,
        }
    }
}

impl Module {
    /// The entries of the map that the file ends in.
    pub fn entries(&self) -> &[Entry] {
        let mut root = &self.root.kind;
        while let ExprKind::Block(_, body) = root {
            root = &body.kind;
        }
        if let ExprKind::Map(entries) = root { entries } else { &[] }
    }
}

impl Entry {
    /// Its key, unless that is computed.
    pub fn name(&self) -> Option<Word> {
        if let Key::Fixed(word) = self.key { Some(word) } else { None }
    }
}

impl Expr {
    /// The parameters, if this is written as a function.
    pub fn parameters(&self) -> &[Parameter] {
        if let ExprKind::Function(lambda) = &self.kind { &lambda.parameters } else { &[] }
    }

    /// The function, if this is the value of `local name(x) = body` or `name(x): body`.
    pub fn as_named_function(&self) -> Option<&Lambda> {
        match &self.kind {
            ExprKind::Function(lambda) if lambda.notation == Notation::Named => Some(lambda),
            _ => None,
        }
    }
}
