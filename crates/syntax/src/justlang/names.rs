//! Which binder each name of a file stands for, found without evaluating anything.

use foldhash::HashMap;

use super::*;
use tenon_base::Sym;

pub struct NameUse {
    pub name: Word,
    /// `None` for a built-in function, and for a name that nothing defines.
    pub binder: Option<Word>,
}

/// Every mention of a local or a parameter in `root`. A binder counts as a mention of itself.
pub fn name_uses(root: &Expr) -> Vec<NameUse> {
    let mut walker = Walker::default();
    walker.expression(root);
    walker.uses
}

#[derive(Default)]
struct Walker {
    /// The binders of each name that are in scope, innermost last.
    visible: HashMap<Sym, Vec<Word>>,
    /// The names in scope, in the order in which they were bound.
    bound: Vec<Sym>,
    uses: Vec<NameUse>,
}

impl Walker {
    fn bind(&mut self, Binder { name, is_variable }: Binder) {
        if !is_variable {
            self.visible.entry(name.text).or_default().push(name);
            self.bound.push(name.text);
            self.uses.push(NameUse { name, binder: Some(name) });
        }
    }

    fn entry(&mut self, entry: &Entry) {
        if let Key::Computed(key, _) = &entry.key {
            self.expression(key);
        }
        self.expression(&entry.value);
    }

    fn clauses(&mut self, clauses: &[Clause]) {
        for clause in clauses {
            match clause {
                Clause::If(condition) => self.expression(condition),
                Clause::For { item, value, range } => {
                    self.expression(range);
                    [*item].into_iter().chain(*value).for_each(|binder| self.bind(binder));
                }
            }
        }
    }

    fn statement(&mut self, statement: &Statement) {
        match &statement.kind {
            StatementKind::Local(binder, value) => {
                self.expression(value);
                self.bind(*binder);
            }
            StatementKind::Assert { condition, message } => {
                [condition].into_iter().chain(message).for_each(|part| self.expression(part));
            }
        }
    }

    fn expression(&mut self, expr: &Expr) {
        let outer = self.bound.len();
        match &expr.kind {
            ExprKind::Null | ExprKind::Bool(_) | ExprKind::Number(_) | ExprKind::String(_) => {}
            ExprKind::Variable(_) | ExprKind::Reference(_) | ExprKind::Import(_) => {}
            ExprKind::Name(text) => {
                let binder = self.visible.get(text).and_then(|binders| binders.last().copied());
                self.uses.push(NameUse { name: Word { text: *text, place: expr.place }, binder });
            }
            ExprKind::List(items) => items.iter().for_each(|item| self.expression(item)),
            ExprKind::Map(entries) => entries.iter().for_each(|entry| self.entry(entry)),
            ExprKind::ListComprehension(item, clauses) => {
                self.clauses(clauses);
                self.expression(item);
            }
            ExprKind::MapComprehension(entry, clauses) => {
                self.clauses(clauses);
                self.entry(entry);
            }
            ExprKind::Block(statements, body) => {
                statements.iter().for_each(|statement| self.statement(statement));
                self.expression(body);
            }
            ExprKind::Function(lambda) => {
                for parameter in &lambda.parameters {
                    parameter.default.iter().for_each(|default| self.expression(default));
                    self.bind(parameter.binder);
                }
                self.expression(&lambda.body);
            }
            ExprKind::If(branches, otherwise) => {
                let parts = branches.iter().flat_map(|branch| [&branch.condition, &branch.result]);
                parts.chain(otherwise.as_deref()).for_each(|part| self.expression(part));
            }
            ExprKind::Chain(first, rest) => {
                self.expression(first);
                rest.iter().for_each(|(_, operand)| self.expression(operand));
            }
            ExprKind::Not(inner) | ExprKind::Negate(inner) => self.expression(inner),
            ExprKind::Field(inner, _) | ExprKind::Parenthesised(inner) => self.expression(inner),
            ExprKind::Index(container, index) => {
                self.expression(container);
                self.expression(index);
            }
            ExprKind::Call(callee, arguments) => {
                self.expression(callee);
                arguments.iter().for_each(|argument| self.expression(&argument.value));
            }
        }
        for name in self.bound.drain(outer..) {
            self.visible.entry(name).or_default().pop();
        }
    }
}
