//! The parser of Justlang, by recursive descent.

use super::lexer::{Token, TokenKind, tokens};
use super::*;
use crate::{Diagnostic, MAX_DEPTH, Place, Source};
use tenon_base::Sym;
use tenon_base::text::{quoted, shorten};

/// The syntax tree takes up to 50 times the room of its text.
pub const MAX_BYTES: usize = 8 << 20;
const HIGHEST_PRECEDENCE: u8 = 5;

type Result<T> = std::result::Result<T, Diagnostic>;

pub fn parse(source: &'static Source) -> Result<Module> {
    if source.text.len() > MAX_BYTES {
        let message = format!("{} is larger than the limit of {} MiB for Justlang", source.name, MAX_BYTES >> 20);
        return Err(Diagnostic::error(message));
    }
    let mut tokens = tokens(&source.text);
    let comments = tokens.extract_if(.., |token| token.kind == TokenKind::Comment);
    let comments = comments.map(|token| Place { source, start: token.start, end: token.end }).collect();
    let mut parser = Parser { source, tokens, next: 0, depth: 0 };
    if parser.peek() == TokenKind::End {
        let error = Diagnostic::error("the file is empty, but must hold JSON or Justlang").at(parser.here());
        return Err(error.help("an empty map is {}".to_owned()));
    }
    let root = parser.expression()?;
    parser.eat(b';');
    if parser.peek() != TokenKind::End {
        return Err(parser.unexpected("the end of the file"));
    }
    Ok(Module { root, comments })
}

struct Parser {
    source: &'static Source,
    tokens: Vec<Token>,
    next: usize,
    depth: usize,
}

impl Parser {
    fn peek(&self) -> TokenKind {
        self.tokens[self.next].kind
    }

    fn peek_second(&self) -> TokenKind {
        self.tokens.get(self.next + 1).map_or(TokenKind::End, |token| token.kind)
    }

    /// The place of the next token.
    fn here(&self) -> Place {
        let Token { start, end, .. } = self.tokens[self.next];
        Place { source: self.source, start, end }
    }

    /// The place from `start` to the end of the last token that was taken.
    fn since(&self, start: Place) -> Place {
        Place { end: self.tokens[self.next - 1].end, ..start }
    }

    fn take(&mut self) -> Place {
        let place = self.here();
        self.next += 1;
        place
    }

    fn eat(&mut self, mark: u8) -> bool {
        let found = self.peek() == TokenKind::Mark(mark);
        self.next += usize::from(found);
        found
    }

    fn at_keyword(&self, keyword: &str) -> bool {
        self.peek() == TokenKind::Keyword && self.here().text() == keyword
    }

    fn eat_keyword(&mut self, keyword: &str) -> bool {
        let found = self.at_keyword(keyword);
        self.next += usize::from(found);
        found
    }

    fn expect(&mut self, mark: u8) -> Result<()> {
        if self.eat(mark) { Ok(()) } else { Err(self.unexpected(&format!("'{}'", mark as char))) }
    }

    fn expect_keyword(&mut self, keyword: &str) -> Result<()> {
        if self.eat_keyword(keyword) { Ok(()) } else { Err(self.unexpected(&format!("'{keyword}'"))) }
    }

    #[cold]
    fn unexpected(&self, wanted: &str) -> Diagnostic {
        let text = self.here().text();
        let (message, help) = match (self.peek(), text) {
            (TokenKind::End, _) => (format!("expected {wanted}, but the file ends"), None),
            (TokenKind::OpenString, _) => (
                "this string is not closed on its line".to_owned(),
                Some("a line break inside a string is written \\n"),
            ),
            (TokenKind::OpenTextBlock, _) => (
                "this text block is not closed".to_owned(),
                Some("end it with ||| on a line of its own, indented less than the text"),
            ),
            (TokenKind::OpenComment, _) => ("this comment is not closed".to_owned(), Some("end it with */")),
            (TokenKind::Unknown, "#") => ("'#' starts no comment".to_owned(), Some("write // instead")),
            (TokenKind::Unknown, "“" | "”" | "‘" | "’") => ("a string needs straight quotes".to_owned(), None),
            (TokenKind::Unknown, "$") => ("a quoted name must follow '$'".to_owned(), Some("write $'NAME'")),
            (TokenKind::Unknown, "@") => ("a quoted label must follow '@'".to_owned(), Some("write @'//module:name'")),
            (TokenKind::Unknown, "/" | "%") => (
                format!("there is no operator '{text}'"),
                Some("the operators are + - * == != < <= > >= in && || and !"),
            ),
            (TokenKind::String | TokenKind::TextBlock, _) => (format!("expected {wanted}, but found a string"), None),
            _ => (format!("expected {wanted}, but found '{}'", shorten(text, 40).escape_debug()), None),
        };
        Diagnostic::error(message).at(self.here()).help(help.map(str::to_owned))
    }

    fn deeper(&mut self) -> Result<()> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            let message = format!("this expression is nested deeper than the limit of {MAX_DEPTH}");
            return Err(Diagnostic::error(message).at(self.here()));
        }
        Ok(())
    }

    fn expression(&mut self) -> Result<Expr> {
        let first = self.unary()?;
        self.chains(first, 0)
    }

    fn peek_operator(&self) -> Option<Operator> {
        match self.peek() {
            TokenKind::Operator(operator) => Some(operator),
            TokenKind::Keyword if self.here().text() == "in" => Some(Operator::In),
            _ => None,
        }
    }

    /// Extends `left` with the operators that follow it and have at least the precedence `lowest`.
    fn chains(&mut self, mut left: Expr, lowest: u8) -> Result<Expr> {
        while let Some(precedence) = self.peek_operator().map(Operator::precedence).filter(|found| *found >= lowest) {
            let mut rest = Vec::new();
            while let Some(operator) = self.peek_operator().filter(|next| next.precedence() == precedence) {
                self.take();
                let operand = self.unary()?;
                let is_tightest = precedence == HIGHEST_PRECEDENCE;
                rest.push((operator, if is_tightest { operand } else { self.chains(operand, precedence + 1)? }));
            }
            left = Expr { place: self.since(left.place), kind: ExprKind::Chain(Box::new(left), rest) };
        }
        Ok(left)
    }

    fn unary(&mut self) -> Result<Expr> {
        let (start, outer) = (self.here(), self.depth);
        self.deeper()?;
        let kind = match self.peek() {
            TokenKind::Mark(b'!') => {
                self.take();
                ExprKind::Not(Box::new(self.unary()?))
            }
            TokenKind::Operator(Operator::Minus) => {
                self.take();
                if self.peek() == TokenKind::Number && self.here().start == start.end {
                    self.take();
                    number(self.since(start))?
                } else {
                    ExprKind::Negate(Box::new(self.unary()?))
                }
            }
            _ => {
                let kind = self.primary()?;
                self.suffixes(Expr { place: self.since(start), kind })?.kind
            }
        };
        self.depth = outer;
        Ok(Expr { place: self.since(start), kind })
    }

    /// Extends `left` with the fields, indices and calls that follow it.
    fn suffixes(&mut self, mut left: Expr) -> Result<Expr> {
        while let TokenKind::Mark(mark @ (b'.' | b'[' | b'(')) = self.peek() {
            self.deeper()?;
            let (start, opening) = (left.place, self.take());
            let kind = match mark {
                b'.' if matches!(self.peek(), TokenKind::Identifier | TokenKind::Keyword) => {
                    ExprKind::Field(Box::new(left), self.word()?)
                }
                b'.' => return Err(self.unexpected("the name of a field")),
                b'[' => {
                    let index = self.expression()?;
                    self.expect(b']').map_err(|error| {
                        error
                            .note_at("this '[' starts an index; if it should start a list, a comma is missing", opening)
                    })?;
                    ExprKind::Index(Box::new(left), Box::new(index))
                }
                _ => ExprKind::Call(Box::new(left), self.separated(b')', Vec::new(), Self::argument)?),
            };
            left = Expr { place: self.since(start), kind };
        }
        Ok(left)
    }

    fn primary(&mut self) -> Result<ExprKind> {
        Ok(match self.peek() {
            TokenKind::Number => number(self.take())?,
            TokenKind::String => ExprKind::String(self.word()?.text),
            TokenKind::TextBlock => ExprKind::String(Sym::new(&strings::text_block(self.take())?)),
            TokenKind::Identifier => ExprKind::Name(self.word()?.text),
            TokenKind::Variable => ExprKind::Variable(self.word()?.text),
            TokenKind::Reference => {
                let Word { text, place } = self.word()?;
                let reference = Reference::parse(&text).map_err(|cause| {
                    let forms = "write @':name', @'./module:name', @'//module:name' or @'repository//module:name'";
                    Diagnostic::error(format!("this reference is not valid: {cause}")).at(place).help(forms.to_owned())
                })?;
                ExprKind::Reference(Box::new(reference))
            }
            TokenKind::Mark(b'(') => {
                self.take();
                let inner = self.expression()?;
                self.expect(b')')?;
                ExprKind::Parenthesised(Box::new(inner))
            }
            TokenKind::Mark(b'[') => self.list()?,
            TokenKind::Mark(b'{') => self.map()?,
            _ if self.eat_keyword("null") => ExprKind::Null,
            _ if self.eat_keyword("true") => ExprKind::Bool(true),
            _ if self.eat_keyword("false") => ExprKind::Bool(false),
            _ if self.eat_keyword("if") => self.conditional()?,
            _ if self.eat_keyword("function") => self.lambda(None)?.kind,
            _ if self.eat_keyword("import") => match self.peek() {
                TokenKind::String => ExprKind::Import(self.word()?),
                _ => return Err(self.unexpected("the path of a file, in quotes")),
            },
            _ if self.at_keyword("local") || self.at_keyword("assert") => self.block()?,
            _ => return Err(self.unexpected("a value")),
        })
    }

    /// The next token, which must be an identifier, a keyword, or something in quotes.
    fn word(&mut self) -> Result<Word> {
        let opening = match self.peek() {
            TokenKind::String => 1,
            TokenKind::Variable | TokenKind::Reference => 2,
            _ => return Ok(Word { text: Sym::new(self.here().text()), place: self.take() }),
        };
        let place = self.take();
        let written = place.text();
        let text = unquote(&written[opening..written.len() - 1]).map_err(|offset| {
            let start = place.start + (opening + offset) as u32;
            Diagnostic::error("this escape is half of a surrogate pair").at(Place { start, end: start + 6, ..place })
        })?;
        Ok(Word { text: Sym::new(&text), place })
    }

    /// Adds entries to `entries` up to and including `closer`. A comma may follow the last one.
    fn separated<T>(&mut self, closer: u8, mut entries: Vec<T>, entry: fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        while !self.eat(closer) {
            if !entries.is_empty() && !self.eat(b',') {
                return Err(self.unexpected(&format!("',' or '{}'", closer as char)));
            }
            if self.peek() != TokenKind::Mark(closer) {
                entries.push(entry(self)?);
            }
        }
        Ok(entries)
    }

    fn list(&mut self) -> Result<ExprKind> {
        self.take();
        if self.eat(b']') {
            return Ok(ExprKind::List(Vec::new()));
        }
        let first = self.expression()?;
        if self.at_keyword("for") {
            return Ok(ExprKind::ListComprehension(Box::new(first), self.clauses(b']')?));
        }
        self.separated(b']', vec![first], Self::expression).map(ExprKind::List)
    }

    fn map(&mut self) -> Result<ExprKind> {
        self.take();
        if self.eat(b'}') {
            return Ok(ExprKind::Map(Vec::new()));
        }
        let first = self.entry()?;
        match first.key {
            _ if !self.at_keyword("for") => self.separated(b'}', vec![first], Self::entry).map(ExprKind::Map),
            Key::Computed(..) => Ok(ExprKind::MapComprehension(Box::new(first), self.clauses(b'}')?)),
            Key::Fixed(key) => Err(Diagnostic::error("the key of a comprehension must be computed")
                .at(key.place)
                .help(format!("write [{}]", key.place.text()))),
        }
    }

    fn entry(&mut self) -> Result<Entry> {
        let is_outermost = self.depth == 1;
        let key = match self.peek() {
            TokenKind::Identifier | TokenKind::String => Key::Fixed(self.word()?),
            TokenKind::Keyword if self.peek_second() == TokenKind::Mark(b':') => Key::Fixed(self.word()?),
            TokenKind::Mark(b'[') => {
                let start = self.take();
                let key = self.expression()?;
                self.expect(b']')?;
                Key::Computed(key, self.since(start))
            }
            _ => return Err(self.unexpected("a key")),
        };
        if self.peek() == TokenKind::Operator(Operator::Minus) {
            return Err(self.unexpected("':'").help("put a key that holds '-' in quotes".to_owned()));
        }
        let value = self.named_value(b':').map_err(|error| match &key {
            Key::Fixed(key) if is_outermost => error.note(format!("in the entry {}", quoted(&key.text))),
            _ => error,
        })?;
        Ok(Entry { key, value })
    }

    /// What follows a key or the name of a local: parameters if it is a function, `mark`, and an expression.
    fn named_value(&mut self, mark: u8) -> Result<Expr> {
        if self.peek() == TokenKind::Mark(b'(') {
            return self.lambda(Some(mark));
        }
        self.expect(mark)?;
        self.expression()
    }

    /// Parameters and a body. A named function has `mark` between them.
    fn lambda(&mut self, mark: Option<u8>) -> Result<Expr> {
        let start = self.here();
        self.expect(b'(')?;
        let parameters = self.separated(b')', Vec::new(), |this| {
            let binder = this.binder()?;
            Ok(Parameter { binder, default: this.eat(b'=').then(|| this.expression()).transpose()? })
        })?;
        let parameters_place = self.since(start);
        let mut seen = foldhash::HashSet::default();
        if let Some(again) = parameters.iter().map(|it| it.binder.name).find(|name| !seen.insert(name.text)) {
            return Err(Diagnostic::error(format!("there are two parameters {}", quoted(&again.text))).at(again.place));
        }
        if let Some(mark) = mark {
            self.expect(mark)?;
        }
        let notation = if mark.is_some() { Notation::Named } else { Notation::Anonymous };
        let lambda = Lambda { parameters, parameters_place, body: self.expression()?, notation };
        Ok(Expr { place: self.since(start), kind: ExprKind::Function(Box::new(lambda)) })
    }

    fn binder(&mut self) -> Result<Binder> {
        match self.peek() {
            TokenKind::Identifier => Ok(Binder { name: self.word()?, is_variable: false }),
            TokenKind::Variable => Ok(Binder { name: self.word()?, is_variable: true }),
            _ => Err(self.unexpected("a name")),
        }
    }

    fn argument(&mut self) -> Result<Argument> {
        let mut name = None;
        if matches!(self.peek(), TokenKind::Identifier | TokenKind::String)
            && self.peek_second() == TokenKind::Mark(b'=')
        {
            name = Some(self.word()?);
            self.take();
        }
        Ok(Argument { name, value: self.expression()? })
    }

    fn clauses(&mut self, closer: u8) -> Result<Vec<Clause>> {
        let mut clauses = Vec::new();
        while !self.eat(closer) {
            self.deeper()?;
            if self.eat_keyword("if") {
                clauses.push(Clause::If(self.expression()?));
            } else if self.eat_keyword("for") {
                let item = self.binder()?;
                let value = self.eat(b',').then(|| self.binder()).transpose()?;
                self.expect_keyword("in")?;
                clauses.push(Clause::For { item, value, range: self.expression()? });
            } else {
                return Err(self.unexpected(&format!("'for', 'if' or '{}'", closer as char)));
            }
        }
        Ok(clauses)
    }

    /// What follows the first `if`.
    fn conditional(&mut self) -> Result<ExprKind> {
        let mut branches = Vec::new();
        loop {
            let condition = self.expression()?;
            self.expect_keyword("then")?;
            branches.push(Branch { condition, result: self.expression()? });
            if !self.eat_keyword("else") {
                return Ok(ExprKind::If(branches, None));
            }
            if !self.eat_keyword("if") {
                return Ok(ExprKind::If(branches, Some(Box::new(self.expression()?))));
            }
        }
    }

    fn block(&mut self) -> Result<ExprKind> {
        let mut statements = Vec::new();
        loop {
            let start = self.here();
            let kind = if self.eat_keyword("local") {
                StatementKind::Local(self.binder()?, self.named_value(b'=')?)
            } else if self.eat_keyword("assert") {
                let condition = self.expression()?;
                StatementKind::Assert { condition, message: self.eat(b':').then(|| self.expression()).transpose()? }
            } else {
                return Ok(ExprKind::Block(statements, Box::new(self.expression()?)));
            };
            self.expect(b';').map_err(|error| error.note_at("the statement starts here", start))?;
            statements.push(Statement { place: self.since(start), kind });
        }
    }
}

fn number(place: Place) -> Result<ExprKind> {
    match place.text().parse::<f64>() {
        // As in JSON, the whole number `-0` has no sign to keep.
        Ok(_) if place.text() == "-0" => Ok(ExprKind::Number(0.0)),
        Ok(number) if number.is_finite() => Ok(ExprKind::Number(number)),
        _ => Err(Diagnostic::error("this number is too large").at(place)),
    }
}
