//! Which binder each name of a file stands for, found without evaluating anything.

use foldhash::HashMap;

use super::*;
use tenon_base::Sym;

pub struct NameUse {
    pub name: Word,
    /// `None` for a built-in function, and for a name that nothing defines.
    pub binder: Option<Word>,
}

/// What a map is, as far as that shows without evaluating anything.
#[derive(Clone, Copy)]
pub enum Owner<'a> {
    Import(Word),
    Map(&'a [Entry]),
    Unknown,
}

/// `owner.key` or `owner['key']`.
pub struct MemberUse<'a> {
    pub owner: Owner<'a>,
    pub key: Word,
    /// The names of the arguments, if it is called.
    pub arguments: Vec<Word>,
}

#[derive(Default)]
pub struct Mentions<'a> {
    /// Every mention of a local or a parameter. A binder counts as a mention of itself.
    pub names: Vec<NameUse>,
    pub members: Vec<MemberUse<'a>>,
    pub imports: Vec<Word>,
    pub parameters: Vec<Word>,
    /// The names of arguments in calls of what shows only when it is evaluated.
    pub loose_arguments: Vec<Word>,
    /// Each entry whose value is a local, with the value of that.
    pub aliases: Vec<(&'a Entry, &'a Expr)>,
}

pub fn mentions(root: &Expr) -> Mentions<'_> {
    let mut walker = Walker::default();
    walker.expression(root);
    walker.found
}

pub fn name_uses(root: &Expr) -> Vec<NameUse> {
    mentions(root).names
}

#[derive(Default)]
struct Walker<'a> {
    /// The binders of each name that are in scope, innermost last.
    visible: HashMap<Sym, Vec<Word>>,
    /// The names in scope, in the order in which they were bound.
    bound: Vec<Sym>,
    /// The value of each local, by where its name starts. One that is another local has the value of that.
    values: HashMap<u32, &'a Expr>,
    found: Mentions<'a>,
}

impl<'a> Walker<'a> {
    fn bind(&mut self, Binder { name, is_variable }: Binder) {
        if !is_variable {
            self.visible.entry(name.text).or_default().push(name);
            self.bound.push(name.text);
            self.found.names.push(NameUse { name, binder: Some(name) });
        }
    }

    /// What `expr` is written as, seen through parentheses and locals.
    fn value_of(&self, expr: &'a Expr) -> &'a Expr {
        let of_local = |name| self.values.get(&self.visible.get(name)?.last()?.place.start).copied();
        match &expr.kind {
            ExprKind::Parenthesised(inner) => self.value_of(inner),
            ExprKind::Name(name) => of_local(name).unwrap_or(expr),
            _ => expr,
        }
    }

    /// Whether `expr` is a name that nothing here defines, or a member of one.
    fn is_built_in(&self, expr: &Expr) -> bool {
        match &expr.kind {
            ExprKind::Name(name) => self.visible.get(name).is_none_or(Vec::is_empty),
            ExprKind::Field(map, _) => self.is_built_in(map),
            _ => false,
        }
    }

    fn member(&mut self, map: &'a Expr, key: Word) {
        let owner = match &self.value_of(map).kind {
            ExprKind::Import(path) => Owner::Import(*path),
            ExprKind::Map(entries) => Owner::Map(entries),
            _ if self.is_built_in(map) => return,
            _ => Owner::Unknown,
        };
        self.found.members.push(MemberUse { owner, key, arguments: Vec::new() });
    }

    /// Notes the names of `arguments` as mentions of the parameters of `callee`, which has just been walked.
    fn argument_names(&mut self, callee: &'a Expr, arguments: &[Argument]) {
        let names = arguments.iter().filter_map(|argument| argument.name);
        if let Some(member) = self.found.members.last_mut().filter(|it| it.key.place.end == callee.place.end) {
            return member.arguments.extend(names);
        }
        let parameters = self.value_of(callee).parameters();
        if parameters.is_empty() && !self.is_built_in(callee) {
            return self.found.loose_arguments.extend(names);
        }
        for name in names {
            let binders = parameters.iter().map(|parameter| parameter.binder).filter(|it| !it.is_variable);
            let binder = binders.map(|binder| binder.name).find(|binder| binder.text == name.text);
            self.found.names.extend(binder.map(|_| NameUse { name, binder }));
        }
    }

    fn entry(&mut self, entry: &'a Entry) {
        if let Key::Computed(key, _) = &entry.key {
            self.expression(key);
        }
        self.expression(&entry.value);
        if matches!(entry.value.kind, ExprKind::Name(_)) {
            self.found.aliases.push((entry, self.value_of(&entry.value)));
        }
    }

    fn clauses(&mut self, clauses: &'a [Clause]) {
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

    fn statement(&mut self, statement: &'a Statement) {
        match &statement.kind {
            StatementKind::Local(binder, value) => {
                self.expression(value);
                self.values.insert(binder.name.place.start, self.value_of(value));
                self.bind(*binder);
            }
            StatementKind::Assert { condition, message } => {
                [condition].into_iter().chain(message).for_each(|part| self.expression(part));
            }
        }
    }

    fn expression(&mut self, expr: &'a Expr) {
        let outer = self.bound.len();
        match &expr.kind {
            ExprKind::Null | ExprKind::Bool(_) | ExprKind::Number(_) | ExprKind::String(_) => {}
            ExprKind::Variable(_) | ExprKind::Reference(_) => {}
            ExprKind::Import(path) => self.found.imports.push(*path),
            ExprKind::Name(text) => {
                let binder = self.visible.get(text).and_then(|binders| binders.last().copied());
                self.found.names.push(NameUse { name: Word { text: *text, place: expr.place }, binder });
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
                    self.found.parameters.push(parameter.binder.name);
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
            ExprKind::Parenthesised(inner) => self.expression(inner),
            ExprKind::Field(map, key) => {
                self.expression(map);
                self.member(map, *key);
            }
            ExprKind::Index(container, index) => {
                self.expression(container);
                self.expression(index);
                if let ExprKind::String(text) = index.kind {
                    self.member(container, Word { text, place: index.place });
                }
            }
            ExprKind::Call(callee, arguments) => {
                self.expression(callee);
                self.argument_names(callee, arguments);
                arguments.iter().for_each(|argument| self.expression(&argument.value));
            }
        }
        for name in self.bound.drain(outer..) {
            self.visible.entry(name).or_default().pop();
        }
    }
}
