//! Reads clauses, with the standard operators.

use std::collections::HashMap;

use super::lexer::{Kind, Lexer, Mistake, Token, too_large};
use super::term::{Atom, Cell, Cells, Site, Stored, Symbols};
use crate::MAX_NESTING;
use crate::report::{brief, quoted};
use tenon_syntax::Position;

/// What a comma means in the term that is being read.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Comma {
    IsOperator,
    /// The term is an argument or an item of a list. As in most systems, `f(a ; b)` needs no further parentheses.
    EndsTerm,
}

/// An infix operator's priority, and the highest that its left and right operands may have.
pub fn infix(name: &str) -> Option<(u32, u32, u32)> {
    let (xfx, xfy, yfx) = (|p| (p, p - 1, p - 1), |p| (p, p - 1, p), |p| (p, p, p - 1));
    Some(match name {
        ":-" | "-->" => xfx(1200),
        ";" => xfy(1100),
        "->" => xfy(1050),
        "," => xfy(1000),
        "=" | "\\=" | "==" | "\\==" | "@<" | "@>" | "@=<" | "@>=" | "=.." => xfx(700),
        "is" | "<" | ">" | "=<" | ">=" | "=:=" | "=\\=" => xfx(700),
        "+" | "-" | "/\\" | "\\/" => yfx(500),
        "*" | "/" | "//" | "mod" | "rem" | "<<" | ">>" => yfx(400),
        "**" => xfx(200),
        "^" | ":" => xfy(200),
        _ => return None,
    })
}

/// A prefix operator's priority, and the highest that its operand may have.
fn prefix(name: &str) -> Option<(u32, u32)> {
    match name {
        ":-" | "?-" => Some((1200, 1199)),
        "\\+" => Some((900, 900)),
        "-" | "+" | "\\" => Some((200, 200)),
        _ => None,
    }
}

/// The clauses of `text` with their positions, and a mistake for each that cannot be read.
///
/// Terms get sites in the file with the given number, or none for the library.
pub fn clauses(text: &str, file: Option<usize>, symbols: &mut Symbols) -> Vec<Result<(Stored, Position), Mistake>> {
    let mut lexer = Lexer::new(text);
    let mut results = Vec::new();
    loop {
        let (mut tokens, mut mistake) = (Vec::new(), None);
        while !matches!(tokens.last(), Some(Token { kind: Kind::End | Kind::Eof, .. })) {
            match lexer.token() {
                Ok(token) => tokens.push(token),
                Err(first) => mistake = mistake.or(Some(first)),
            }
        }
        let at = tokens[0].at;
        let name = |index: usize| if let Kind::Name(name) = &tokens[index].kind { name.as_str() } else { "" };
        if let Some(mistake) = mistake {
            results.push(Err(mistake));
        } else if tokens[0].kind == Kind::Eof {
            return results;
        } else if matches!(name(0), ":-" | "?-") {
            if !matches!(name(1), "package" | "dynamic" | "discontiguous") {
                let found = describe(&tokens[1].kind);
                results.push(Err((at, format!("the directive {found} is not one of package, dynamic, discontiguous"))));
            } else if let Some(mistake) = unfinished_directive(&tokens) {
                results.push(Err(mistake));
            }
        } else {
            let parser =
                Parser { tokens: &tokens, file, symbols, cells: Cells::default(), vars: HashMap::new(), depth: 0 };
            results.push(parser.clause().map(|clause| (clause, at)));
        }
    }
}

/// A directive that lacks its full stop would swallow the next clause, and with it a rule.
fn unfinished_directive(tokens: &[Token]) -> Option<Mistake> {
    let is_word = |token: &Token| match &token.kind {
        Kind::Name(name) => name.starts_with(char::is_alphabetic),
        kind => matches!(kind, Kind::Quoted(_) | Kind::Int(_)),
    };
    let ends_term = |token: &Token| is_word(token) || matches!(token.kind, Kind::Punct(')' | ']'));
    let pair = tokens[1..]
        .windows(2)
        .enumerate()
        .find(|(index, pair)| pair[1].kind == Kind::Eof || (*index > 0 && ends_term(&pair[0]) && is_word(&pair[1])));
    pair.map(|(_, pair)| (pair[1].at, format!("expected `.` after the directive, found {}", describe(&pair[1].kind))))
}

fn describe(kind: &Kind) -> String {
    match kind {
        Kind::Name(text) | Kind::Var(text) => format!("`{}`", brief(text)),
        Kind::Quoted(text) => format!("'{}'", brief(text)),
        Kind::Codes(text) => quoted(text),
        Kind::Int(value) => format!("`{value}`"),
        Kind::Punct(c) => format!("`{c}`"),
        Kind::End => "the end of the clause".into(),
        Kind::Eof => "the end of the file".into(),
    }
}

struct Parser<'a> {
    /// What is left of the clause. The last token, a full stop or the end of the file, is never consumed.
    tokens: &'a [Token],
    file: Option<usize>,
    symbols: &'a mut Symbols,
    cells: Cells,
    vars: HashMap<&'a str, Cell>,
    depth: usize,
}

/// A left operand and its operator, waiting for the right operand.
struct Waiting {
    left: Cell,
    name: Atom,
    at: Position,
    priority: u32,
    right_max: u32,
}

impl<'a> Parser<'a> {
    fn clause(mut self) -> Result<Stored, Mistake> {
        let root = self.term(1200, Comma::IsOperator)?;
        if self.tokens[0].kind != Kind::End {
            return Err(self.expected("an operator or `.`"));
        }
        Ok(Stored { cells: self.cells, root })
    }

    fn expected(&self, wanted: &str) -> Mistake {
        (self.tokens[0].at, format!("expected {wanted}, found {}", describe(&self.tokens[0].kind)))
    }

    fn skip(&mut self) {
        self.tokens = &self.tokens[1..];
    }

    fn eat(&mut self, punct: char) -> bool {
        let found = self.tokens[0].kind == Kind::Punct(punct);
        if found {
            self.skip();
        }
        found
    }

    fn close(&mut self, punct: char) -> Result<(), Mistake> {
        if self.eat(punct) { Ok(()) } else { Err(self.expected(&format!("an operator or `{punct}`"))) }
    }

    fn build(&mut self, name: Atom, args: &[Cell], at: Position) -> Cell {
        let site = self.file.map_or(Site::NONE, |file| self.symbols.site(file, at));
        self.cells.compound(name, args, site)
    }

    /// A term of at most priority `max`. Operators wait on a stack, so a long body costs no recursion.
    ///
    /// Reads a term whose priority is at most `max`.
    fn term(&mut self, max: u32, comma: Comma) -> Result<Cell, Mistake> {
        if self.depth > MAX_NESTING {
            return Err((self.tokens[0].at, format!("nesting is deeper than the limit of {MAX_NESTING}")));
        }
        self.depth += 1;
        let mut waiting: Vec<Waiting> = Vec::new();
        let mut at = self.tokens[0].at;
        let (mut term, mut priority) = self.primary(max, comma)?;
        loop {
            let name = match &self.tokens[0].kind {
                Kind::Name(name) => name.as_str(),
                Kind::Punct(',') if comma == Comma::IsOperator => ",",
                Kind::Punct('|') if comma == Comma::IsOperator => ";",
                _ => "",
            };
            let operator = infix(name).filter(|&(own, ..)| own <= max);
            while let Some(top) = waiting.pop_if(|top| operator.is_none_or(|(own, ..)| own > top.right_max)) {
                (term, priority, at) = (self.build(top.name, &[top.left, term], top.at), top.priority, top.at);
            }
            let Some((own, left_max, right_max)) = operator else { break };
            if priority > left_max {
                return Err((
                    self.tokens[0].at,
                    format!("`{name}` clashes with the operator before it; add parentheses"),
                ));
            }
            self.skip();
            waiting.push(Waiting { left: term, name: self.symbols.intern(name), at, priority: own, right_max });
            at = self.tokens[0].at;
            (term, priority) = self.primary(right_max, comma)?;
        }
        self.depth -= 1;
        Ok(term)
    }

    fn primary(&mut self, max: u32, comma: Comma) -> Result<(Cell, u32), Mistake> {
        let token = &self.tokens[0];
        if matches!(token.kind, Kind::End | Kind::Eof | Kind::Punct(')' | ']' | '}' | ',' | '|')) {
            return Err(self.expected("a term"));
        }
        self.skip();
        let term = match &token.kind {
            Kind::Int(value) => integer(*value, token.at)?,
            Kind::Codes(text) => self.cells.codes(text),
            Kind::Var(name) if name == "_" => self.cells.var(),
            Kind::Var(name) => *self.vars.entry(name).or_insert_with(|| self.cells.var()),
            Kind::Name(name) | Kind::Quoted(name) => return self.named(token, name, max, comma),
            Kind::Punct('[') => self.list()?,
            Kind::Punct('{') => {
                let inner = if self.tokens[0].kind == Kind::Punct('}') {
                    None
                } else {
                    Some(self.term(1200, Comma::IsOperator)?)
                };
                self.close('}')?;
                let name = self.symbols.intern("{}");
                self.build(name, inner.as_slice(), token.at)
            }
            _ => {
                let inner = self.term(1200, Comma::IsOperator)?;
                self.close(')')?;
                inner
            }
        };
        Ok((term, 0))
    }

    /// What starts with a name: a compound term, a negative number, a prefix operator's term, or an atom.
    fn named(&mut self, token: &Token, name: &str, max: u32, comma: Comma) -> Result<(Cell, u32), Mistake> {
        let (atom, next) = (self.symbols.intern(name), &self.tokens[0]);
        let is_bare = matches!(token.kind, Kind::Name(_));
        if next.is_adjacent && self.eat('(') {
            // `name()` is not ISO, but real rules have it. It is the atom.
            let args = if self.tokens[0].kind == Kind::Punct(')') { Vec::new() } else { self.arguments()? };
            self.close(')')?;
            return Ok((self.build(atom, &args, token.at), 0));
        }
        if let (Kind::Int(value), "-", true) = (&next.kind, name, is_bare && next.is_adjacent) {
            self.skip();
            return Ok((integer(-value, token.at)?, 0));
        }
        let has_operand = match &next.kind {
            Kind::End | Kind::Eof | Kind::Punct(')' | ']' | '}' | ',' | '|') => false,
            Kind::Name(next) => {
                infix(next).is_none() || prefix(next).is_some() || self.tokens[1].kind == Kind::Punct('(')
            }
            _ => true,
        };
        match prefix(name).filter(|_| is_bare && has_operand) {
            Some((priority, operand_max)) => {
                let operand = self.term(operand_max.min(max), comma)?;
                Ok((self.build(atom, &[operand], token.at), priority.min(max)))
            }
            None => Ok((self.build(atom, &[], token.at), 0)),
        }
    }

    fn arguments(&mut self) -> Result<Vec<Cell>, Mistake> {
        let mut args = vec![self.term(1200, Comma::EndsTerm)?];
        while self.eat(',') {
            args.push(self.term(1200, Comma::EndsTerm)?);
        }
        Ok(args)
    }

    fn list(&mut self) -> Result<Cell, Mistake> {
        if self.eat(']') {
            return Ok(Cell::NIL);
        }
        let items = self.arguments()?;
        let tail = if self.eat('|') { self.term(1200, Comma::EndsTerm)? } else { Cell::NIL };
        self.close(']')?;
        Ok(self.cells.list(&items, tail))
    }
}

fn integer(value: i128, at: Position) -> Result<Cell, Mistake> {
    value.try_into().map(Cell::Int).map_err(|_| (at, too_large(&value.to_string())))
}
