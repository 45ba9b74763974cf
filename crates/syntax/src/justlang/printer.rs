//! The one layout of Justlang.
//!
//! Strings, numbers and comments keep their spelling. One empty line between entries or statements is kept, and so is
//! a line break right after an opening bracket.

use super::layout::{Layout, Piece};
use super::*;
use crate::Place;

/// `module` laid out, with a final newline.
pub fn format(module: &Module) -> String {
    let mut printer = Printer { layout: Layout::default(), comments: &module.comments, root: module.root.place };
    printer.comments_above(module.root.place.start, Position::First);
    printer.expression(&module.root);
    printer.comment_at_line_end(u32::MAX);
    printer.last_comments(u32::MAX);
    printer.layout.push(Piece::Break);
    printer.layout.render()
}

struct Printer<'a> {
    layout: Layout,
    /// The comments that are not printed yet.
    comments: &'a [Place],
    root: Place,
}

/// Where an entry stands among its siblings. An empty line before the first one is dropped.
#[derive(Clone, Copy, PartialEq)]
enum Position {
    First,
    Later,
}

fn line_breaks(characters: impl Iterator<Item = char>) -> usize {
    characters.take_while(|character| character.is_whitespace()).filter(|character| *character == '\n').count()
}

fn ends_line(comment: Place) -> bool {
    comment.text().starts_with("//") || line_breaks(comment.source.text[comment.end as usize..].chars()) > 0
}

/// Whether `expr` ends in a bracket that it can break at, so that it may start on the line of its key.
fn is_bracketed(expr: &Expr) -> bool {
    match &expr.kind {
        ExprKind::List(_) | ExprKind::Map(_) | ExprKind::ListComprehension(..) | ExprKind::MapComprehension(..) => true,
        _ => expr.place.text().starts_with("|||") && matches!(expr.kind, ExprKind::String(_)),
    }
}

/// Whether `expr` is written without any place to break.
fn is_atom(expr: &Expr) -> bool {
    match &expr.kind {
        ExprKind::Null | ExprKind::Bool(_) | ExprKind::Number(_) | ExprKind::Name(_) => true,
        ExprKind::Variable(_) | ExprKind::Reference(_) | ExprKind::Import(_) => true,
        ExprKind::String(_) => !is_bracketed(expr),
        ExprKind::List(items) => items.is_empty(),
        ExprKind::Map(entries) => entries.is_empty(),
        _ => false,
    }
}

/// Whether `expr` is a name, or a field of one.
fn is_path(expr: &Expr) -> bool {
    match &expr.kind {
        ExprKind::Field(map, _) => is_path(map),
        kind => matches!(kind, ExprKind::Name(_) | ExprKind::Variable(_)),
    }
}

/// Whether the parentheses of a call can share the lines of one argument's brackets, as in `f([` and `], x=1)`.
fn can_share_brackets(arguments: &[Argument]) -> bool {
    const ROOM_FOR_OTHERS: usize = 30;
    let (atoms, compound): (Vec<_>, Vec<_>) = arguments.iter().partition(|argument| is_atom(&argument.value));
    let width = |argument: &&Argument| {
        let is_empty = matches!(argument.value.kind, ExprKind::List(_) | ExprKind::Map(_));
        let value = if is_empty { 2 } else { argument.value.place.text().len() };
        value + argument.name.map_or(0, |name| name.place.text().len())
    };
    match compound[..] {
        // A named argument reads best at the start of a line, unless it is the only one.
        [only] if only.name.is_some() && (!atoms.is_empty() || !is_bracketed(&only.value)) => false,
        [only] if is_bracketed(&only.value) => atoms.iter().map(width).sum::<usize>() <= ROOM_FOR_OTHERS,
        [only] => atoms.is_empty() && matches!(&only.value.kind, ExprKind::Call(_, inner) if can_share_brackets(inner)),
        _ => false,
    }
}

impl Argument {
    fn start(&self) -> u32 {
        self.name.map_or(self.value.place, |name| name.place).start
    }
}

impl Printer<'_> {
    fn text(&mut self, text: &'static str) {
        self.layout.push(Piece::Text(text));
    }

    fn group(&mut self, inside: impl FnOnce(&mut Self)) {
        self.layout.push(Piece::Open { must_break: false });
        inside(self);
        self.layout.push(Piece::Close);
    }

    fn indented(&mut self, inside: impl FnOnce(&mut Self)) {
        self.layout.push(Piece::Indent);
        inside(self);
        self.layout.push(Piece::Dedent);
    }

    fn line_breaks_before(&self, offset: u32) -> usize {
        line_breaks(self.root.source.text[..offset as usize].chars().rev())
    }

    fn has_comment_before(&self, offset: u32) -> bool {
        self.comments.first().is_some_and(|comment| comment.start < offset)
    }

    fn take_comment_before(&mut self, offset: u32) -> Option<Place> {
        self.has_comment_before(offset).then(|| self.comments.split_off_first().copied())?
    }

    /// The lines of a comment after its first one keep their indentation.
    fn comment(&mut self, comment: Place) {
        for (index, line) in comment.text().split("\r\n").enumerate() {
            self.text(if index > 0 { "\n" } else { "" });
            self.text(line);
        }
    }

    fn keep_empty_line(&mut self, offset: u32, position: Position) {
        if position == Position::Later && self.line_breaks_before(offset) > 1 {
            self.layout.push(Piece::Break);
        }
    }

    /// Prints a comment in front of what follows it.
    fn leading_comment(&mut self, comment: Place) {
        self.comment(comment);
        self.layout.push(if ends_line(comment) { Piece::Break } else { Piece::Text(" ") });
    }

    /// Prints the comments and the empty line above the entry at `offset`.
    fn comments_above(&mut self, offset: u32, mut position: Position) {
        while let Some(comment) = self.take_comment_before(offset) {
            self.keep_empty_line(comment.start, position);
            self.leading_comment(comment);
            position = if ends_line(comment) { Position::Later } else { Position::First };
        }
        self.keep_empty_line(offset, position);
    }

    /// Prints the next comment if it comes before `offset`, follows code on its line, and ends that line.
    fn comment_at_line_end(&mut self, offset: u32) {
        let is_at_line_end = |comment: &Place| {
            self.line_breaks_before(comment.start) == 0 && ends_line(*comment) && !comment.text().contains('\n')
        };
        if self.comments.first().is_some_and(is_at_line_end)
            && let Some(comment) = self.take_comment_before(offset)
        {
            self.layout.push(Piece::Remark("  "));
            self.layout.push(Piece::Remark(comment.text()));
        }
    }

    /// Prints the comments before the closing bracket at `offset`, each on a line of its own.
    fn last_comments(&mut self, offset: u32) {
        while let Some(comment) = self.take_comment_before(offset) {
            self.layout.push(Piece::Break);
            self.keep_empty_line(comment.start, Position::Later);
            self.comment(comment);
        }
    }

    /// Prints brackets around `inside`. They are at the two ends of `place`.
    fn brackets(&mut self, place: Place, inside: impl FnOnce(&mut Self)) {
        let text = place.text();
        self.group(|this| {
            this.text(&text[..1]);
            // The outermost brackets always break, so that a trailing comma keeps the file from being read as JSON.
            let is_outermost = (place.start, place.end) == (this.root.start, this.root.end);
            if is_outermost || line_breaks(text[1..].chars()) > 0 {
                this.layout.break_open_groups();
            }
            this.indented(|this| {
                this.layout.push(Piece::OptionalBreak);
                inside(this);
                this.last_comments(place.end);
            });
            this.layout.push(Piece::OptionalBreak);
            this.text(&text[text.len() - 1..]);
        });
    }

    fn entries<T>(&mut self, place: Place, entries: &[T], start: fn(&T) -> u32, print: fn(&mut Self, &T)) {
        if entries.is_empty() {
            let (text, has_comments) = (place.text(), self.has_comment_before(place.end));
            self.text(&text[..1]);
            self.indented(|this| this.last_comments(place.end));
            if has_comments {
                self.layout.push(Piece::Break);
            }
            return self.text(&text[text.len() - 1..]);
        }
        self.brackets(place, |this| {
            for (index, entry) in entries.iter().enumerate() {
                this.comments_above(start(entry), if index == 0 { Position::First } else { Position::Later });
                print(this, entry);
                let next = entries.get(index + 1).map(start);
                this.layout.push(if next.is_some() { Piece::Text(",") } else { Piece::CommaIfBroken });
                this.comment_at_line_end(next.unwrap_or(place.end));
                if next.is_some() {
                    this.layout.push(Piece::SpaceOrBreak);
                }
            }
        });
    }

    /// Whether `expr` is like `base + {...}`. That breaks only inside its brackets.
    fn is_extension(&self, expr: &Expr) -> bool {
        const LONGEST_BASE: u32 = 40;
        let ExprKind::Chain(first, rest) = &expr.kind else { return false };
        let [(Operator::Plus, last)] = &rest[..] else { return false };
        is_path(first)
            && first.place.end - first.place.start <= LONGEST_BASE
            && matches!(last.kind, ExprKind::Map(_) | ExprKind::List(_))
            && !is_atom(last)
            && !self.has_comment_before(last.place.start)
    }

    /// Prints `value` after a key or a keyword: on the same line if it can break by itself, else below when too long.
    fn value(&mut self, value: &Expr, gap: Piece) {
        let stays = is_bracketed(value)
            || self.is_extension(value)
            || is_atom(value)
            || matches!(value.kind, ExprKind::Call(..));
        if stays && !self.has_comment_before(value.place.start) {
            self.text(if gap == Piece::SpaceOrBreak { " " } else { "" });
            return self.expression(value);
        }
        self.group(|this| {
            this.indented(|this| {
                this.layout.push(gap);
                this.expression(value);
            });
        });
    }

    fn parameters(&mut self, lambda: &Lambda) {
        let start = |parameter: &Parameter| parameter.binder.name.place.start;
        self.entries(lambda.parameters_place, &lambda.parameters, start, |this, parameter| {
            this.text(parameter.binder.name.place.text());
            if let Some(default) = &parameter.default {
                this.text("=");
                this.value(default, Piece::OptionalBreak);
            }
        });
    }

    /// Prints what follows a key or the name of a local.
    fn named_value(&mut self, value: &Expr, mark: &'static str) {
        let lambda = value.as_named_function();
        lambda.into_iter().for_each(|lambda| self.parameters(lambda));
        self.text(mark);
        self.value(lambda.map_or(value, |lambda| &lambda.body), Piece::SpaceOrBreak);
    }

    fn entry(&mut self, entry: &Entry) {
        match &entry.key {
            Key::Fixed(key) => self.text(key.place.text()),
            Key::Computed(key, _) => self.enclosed("[", key, "]"),
        }
        self.named_value(&entry.value, ":");
    }

    fn enclosed(&mut self, opener: &'static str, inner: &Expr, closer: &'static str) {
        self.text(opener);
        self.expression(inner);
        self.text(closer);
    }

    fn argument(&mut self, argument: &Argument) {
        let Some(name) = argument.name else { return self.expression(&argument.value) };
        self.text(name.place.text());
        self.text("=");
        self.value(&argument.value, Piece::OptionalBreak);
    }

    fn call(&mut self, place: Place, callee: &Expr, arguments: &[Argument]) {
        self.expression(callee);
        // Only white space and comments stand between the callee and its parenthesis.
        let mut start = callee.place.end;
        loop {
            let rest = &place.source.text[start as usize..];
            start += (rest.len() - rest.trim_start().len()) as u32;
            match self.comments.binary_search_by_key(&start, |comment| comment.start) {
                Ok(index) => start = self.comments[index].end,
                Err(_) => break,
            }
        }
        let parentheses = Place { start, ..place };
        let later = &self.comments[self.comments.partition_point(|comment| comment.start < start)..];
        let is_inside_argument = |comment: &Place| {
            arguments
                .iter()
                .any(|argument| (argument.value.place.start..argument.value.place.end).contains(&comment.start))
        };
        let is_plain = line_breaks(parentheses.text()[1..].chars()) == 0 && !self.has_comment_before(start);
        if !(is_plain
            && can_share_brackets(arguments)
            && later.iter().take_while(|comment| comment.start < place.end).all(is_inside_argument))
        {
            return self.entries(parentheses, arguments, Argument::start, Self::argument);
        }
        for (index, argument) in arguments.iter().enumerate() {
            self.text(if index == 0 { "(" } else { ", " });
            self.argument(argument);
        }
        self.text(")");
    }

    /// Ends the line, or leaves a space, before the part of an expression that holds `next`.
    fn gap_before(&mut self, next: Place) {
        self.comment_at_line_end(next.start);
        self.layout.push(Piece::SpaceOrBreak);
        self.comments_above(next.start, Position::First);
    }

    fn clauses(&mut self, clauses: &[Clause]) {
        for clause in clauses {
            match clause {
                Clause::If(condition) => {
                    self.gap_before(condition.place);
                    self.text("if ");
                    self.indented(|this| this.expression(condition));
                }
                Clause::For { item, value, range } => {
                    self.gap_before(item.name.place);
                    self.text("for ");
                    self.text(item.name.place.text());
                    if let Some(value) = value {
                        self.text(", ");
                        self.text(value.name.place.text());
                    }
                    self.text(" in");
                    self.value(range, Piece::SpaceOrBreak);
                }
            }
        }
    }

    fn block(&mut self, statements: &[Statement], body: &Expr) {
        for (index, statement) in statements.iter().enumerate() {
            match &statement.kind {
                StatementKind::Local(binder, value) => {
                    self.text("local ");
                    self.text(binder.name.place.text());
                    self.named_value(value, " =");
                }
                StatementKind::Assert { condition, message } => self.group(|this| {
                    this.text("assert ");
                    this.indented(|this| {
                        this.expression(condition);
                        if let Some(message) = message {
                            this.text(" :");
                            this.layout.push(Piece::SpaceOrBreak);
                            this.expression(message);
                        }
                    });
                }),
            }
            self.text(";");
            let next = statements.get(index + 1).map_or(body.place, |next| next.place).start;
            self.comment_at_line_end(next);
            self.layout.push(Piece::Break);
            self.comments_above(next, Position::Later);
        }
        self.expression(body);
    }

    fn conditional(&mut self, branches: &[Branch], otherwise: Option<&Expr>) {
        for (index, Branch { condition, result }) in branches.iter().enumerate() {
            if index > 0 {
                self.gap_before(condition.place);
                self.text("else ");
            }
            self.text("if ");
            self.indented(|this| this.expression(condition));
            self.text(" then");
            self.branch(result);
        }
        if let Some(otherwise) = otherwise {
            self.gap_before(otherwise.place);
            self.text("else");
            self.branch(otherwise);
        }
    }

    /// A call that is too long for the line of its `then` or `else` moves to the next line as a whole.
    fn branch(&mut self, result: &Expr) {
        if !matches!(result.kind, ExprKind::Call(..)) {
            return self.value(result, Piece::SpaceOrBreak);
        }
        self.group(|this| {
            this.indented(|this| {
                this.layout.push(Piece::SpaceOrBreak);
                this.expression(result);
            });
        });
    }

    fn text_block(&mut self, text: &'static str) {
        self.text("|||");
        self.indented(|this| {
            for line in text.split_terminator('\n') {
                this.layout.push(Piece::Break);
                this.text(line);
                // The reader drops one carriage return at the end of a line.
                this.text(if line.ends_with('\r') { "\r" } else { "" });
            }
        });
        self.layout.push(Piece::Break);
        self.text("|||");
    }

    fn expression(&mut self, expr: &Expr) {
        let place = expr.place;
        while let Some(comment) = self.take_comment_before(place.start) {
            self.leading_comment(comment);
        }
        match &expr.kind {
            ExprKind::String(text) if is_bracketed(expr) && text.trim().is_empty() => {
                // A block without text has no first line to take its indentation from.
                self.text(tenon_base::Sym::new(&quote(text)).as_str());
            }
            ExprKind::String(text) if is_bracketed(expr) => self.text_block(text.as_str()),
            ExprKind::Null | ExprKind::Bool(_) | ExprKind::Number(_) | ExprKind::String(_) => self.text(place.text()),
            ExprKind::Name(_) | ExprKind::Variable(_) | ExprKind::Reference(_) => self.text(place.text()),
            ExprKind::Import(path) => {
                self.text("import ");
                self.text(path.place.text());
            }
            ExprKind::List(items) => self.entries(place, items, |item| item.place.start, Self::expression),
            ExprKind::Map(entries) => self.entries(place, entries, |entry| entry.key.place().start, Self::entry),
            ExprKind::ListComprehension(item, clauses) => self.brackets(place, |this| {
                this.expression(item);
                this.clauses(clauses);
            }),
            ExprKind::MapComprehension(entry, clauses) => self.brackets(place, |this| {
                this.comments_above(entry.key.place().start, Position::First);
                this.entry(entry);
                this.clauses(clauses);
            }),
            ExprKind::Block(statements, body) => self.block(statements, body),
            ExprKind::Function(lambda) => {
                self.text("function");
                self.parameters(lambda);
                self.value(&lambda.body, Piece::SpaceOrBreak);
            }
            ExprKind::If(branches, otherwise) => self.group(|this| this.conditional(branches, otherwise.as_deref())),
            ExprKind::Chain(first, rest) if self.is_extension(expr) => {
                self.enclosed("", first, " + ");
                self.expression(&rest[0].1);
            }
            ExprKind::Chain(first, rest) => self.group(|this| {
                this.expression(first);
                for (operator, operand) in rest {
                    this.gap_before(operand.place);
                    this.text(operator.text());
                    this.text(" ");
                    this.expression(operand);
                }
            }),
            ExprKind::Not(inner) => self.enclosed("!", inner, ""),
            // Without the space, `- 0` would become the literal `-0`, which has no sign.
            ExprKind::Negate(inner) if inner.place.text().starts_with(|first: char| first.is_ascii_digit()) => {
                self.enclosed("- ", inner, "");
            }
            ExprKind::Negate(inner) => self.enclosed("-", inner, ""),
            ExprKind::Field(map, key) => {
                self.enclosed("", map, ".");
                self.text(key.place.text());
            }
            ExprKind::Index(container, index) => {
                self.expression(container);
                self.enclosed("[", index, "]");
            }
            ExprKind::Call(callee, arguments) => self.call(place, callee, arguments),
            ExprKind::Parenthesised(inner) => self.brackets(place, |this| this.expression(inner)),
        }
    }
}
