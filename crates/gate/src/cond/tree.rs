//! The syntax tree of a condition, and its two printed forms.

use std::ops::Range;

use crate::facts::named;
use crate::report::to_json;

named!(Attribute {
    Type = "type",
    Repo = "repo",
    Branch = "branch",
    Tag = "tag",
    CommitMessage = "commit_message",
    Sender = "sender",
    Fork = "fork",
    Draft = "draft",
    HeadRepo = "head_repo",
    HeadBranch = "head_branch",
    Os = "os",
    Language = "language",
    Sudo = "sudo",
    Dist = "dist",
    Group = "group",
});
named!(Function { Env = "env", Concat = "concat", Affected = "affected", Passed = "passed" });
named!(Predicate { Present = "present", Blank = "blank", True = "true", False = "false" });

/// A chain of `OR` or `AND` is one node, so that its length costs no recursion. It prints nested to the left.
#[derive(Debug)]
pub enum Expr {
    Or(Vec<Expr>),
    And(Vec<Expr>),
    Not(Box<Expr>),
    Term(Box<Term>),
}

#[derive(Debug)]
pub struct Term {
    pub left: Operand,
    pub negated: bool,
    pub test: Test,
    pub span: Range<usize>,
}

#[derive(Debug)]
pub enum Test {
    /// The operand stands alone.
    Truth,
    Equals(Operand),
    /// The operand is the text of a regex, or a call that gives it.
    Matches(Operand),
    In(Vec<Operand>),
    Is(Predicate),
}

#[derive(Debug)]
pub struct Operand {
    pub kind: OperandKind,
    pub span: Range<usize>,
}

#[derive(Debug)]
pub enum OperandKind {
    Attribute(Attribute),
    Text(String),
    Call(Function, Vec<Operand>),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Notation {
    /// As the original's command line prints it: `[:var, :branch]`.
    Ruby,
    Json,
}

pub fn write(root: &Expr, notation: Notation) -> String {
    let mut writer = Writer { notation, out: String::new() };
    writer.expr(root);
    writer.out
}

struct Writer {
    notation: Notation,
    out: String,
}

impl Writer {
    fn symbol(&mut self, name: impl std::fmt::Display) {
        self.out += &if self.notation == Notation::Ruby { format!(":{name}") } else { format!("\"{name}\"") };
    }

    fn comma(&mut self) {
        self.out += if self.notation == Notation::Ruby { ", " } else { "," };
    }

    fn open(&mut self, name: &str) {
        self.out.push('[');
        self.symbol(name);
        self.comma();
    }

    fn node(&mut self, name: &str, content: impl FnOnce(&mut Writer)) {
        self.open(name);
        content(self);
        self.out.push(']');
    }

    fn text(&mut self, text: &str) {
        let text = to_json(text);
        self.out += &match self.notation {
            Notation::Ruby => text.replace("#{", "\\#{").replace("#$", "\\#$").replace("#@", "\\#@"),
            Notation::Json => text,
        };
    }

    fn expr(&mut self, expr: &Expr) {
        match expr {
            Expr::Or(parts) => self.chain("or", parts),
            Expr::And(parts) => self.chain("and", parts),
            Expr::Not(inner) => self.node("not", |w| w.expr(inner)),
            Expr::Term(term) => self.term(term),
        }
    }

    fn chain(&mut self, name: &str, parts: &[Expr]) {
        parts[1..].iter().for_each(|_| self.open(name));
        self.expr(&parts[0]);
        for part in &parts[1..] {
            self.comma();
            self.expr(part);
            self.out.push(']');
        }
    }

    fn term(&mut self, term: &Term) {
        let mut binary = |names: [&str; 2], right: &dyn Fn(&mut Writer)| {
            self.node(names[usize::from(term.negated)], |w| {
                w.operand(&term.left);
                w.comma();
                right(w);
            });
        };
        match &term.test {
            Test::Equals(right) => binary(["eq", "not_eq"], &|w| w.operand(right)),
            Test::Matches(regex) => binary(["match", "not_match"], &|w| {
                w.node("reg", |w| match &regex.kind {
                    OperandKind::Text(text) => w.text(text),
                    _ => w.operand(regex),
                });
            }),
            Test::In(items) => binary(["in", "not_in"], &|w| w.list(items)),
            Test::Is(predicate) => binary(["is", "is_not"], &|w| w.symbol(predicate)),
            Test::Truth => self.operand(&term.left),
        }
    }

    fn operand(&mut self, operand: &Operand) {
        match &operand.kind {
            OperandKind::Attribute(attribute) => self.node("var", |w| w.symbol(attribute)),
            OperandKind::Text(text) => self.node("val", |w| w.text(text)),
            OperandKind::Call(function, args) => self.node("call", |w| {
                w.symbol(function);
                w.comma();
                w.list(args);
            }),
        }
    }

    fn list(&mut self, items: &[Operand]) {
        self.out.push('[');
        for (index, item) in items.iter().enumerate() {
            if index > 0 {
                self.comma();
            }
            self.operand(item);
        }
        self.out.push(']');
    }
}
