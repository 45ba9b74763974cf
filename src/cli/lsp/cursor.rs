//! The brackets and keys around a position. They are found from tokens alone, so half-written text has them too.

use super::document::Document;
use tenon_base::Sym;
use tenon_expr::Value;
use tenon_syntax::justlang::{Reference, Token, TokenKind, unquote};

/// A pair of brackets that the cursor is in.
#[derive(Clone, Copy)]
pub struct Frame {
    pub bracket: u8,
    /// The index of the opening token.
    pub opening: usize,
    /// The key or the parameter whose value the cursor is in.
    pub key: Option<Sym>,
    /// How many commas come before the cursor.
    pub position: usize,
}

pub struct Cursor<'d> {
    pub document: &'d Document,
    pub offset: usize,
    /// The index of the word or string that the cursor touches, or else of the token after it.
    pub index: usize,
    pub is_on_token: bool,
    /// Outermost first.
    pub frames: Vec<Frame>,
}

impl Document {
    pub fn kind_at(&self, index: usize) -> TokenKind {
        self.tokens.get(index).map_or(TokenKind::End, |token| token.kind)
    }

    pub fn text_at(&self, index: usize) -> &'static str {
        self.tokens.get(index).map_or("", |token| &self.text()[token.range()])
    }

    /// How many bytes of the token come before its content: its sign and its quote.
    pub fn opening_length(&self, index: usize) -> usize {
        match self.kind_at(index) {
            TokenKind::String | TokenKind::Variable | TokenKind::Reference | TokenKind::OpenString => {
                self.text_at(index).find(['\'', '"']).map_or(0, |quote| quote + 1)
            }
            _ => 0,
        }
    }

    /// A word, or what stands in quotes.
    pub fn content_at(&self, index: usize) -> Option<Sym> {
        let inside = &self.text_at(index)[self.opening_length(index)..];
        match self.kind_at(index) {
            TokenKind::Identifier | TokenKind::Keyword | TokenKind::OpenString => Some(Sym::new(inside)),
            TokenKind::String | TokenKind::Variable | TokenKind::Reference => {
                unquote(&inside[..inside.len() - 1]).ok().map(|text| Sym::new(&text))
            }
            _ => None,
        }
    }

    /// The indices of the tokens inside the bracket at `opening`, without what is in further brackets.
    pub fn children(&self, opening: usize) -> impl Iterator<Item = usize> {
        let mut depth = 0;
        let with_depth = (opening + 1..self.tokens.len()).map(move |index| {
            let before = depth;
            match self.tokens[index].kind {
                TokenKind::Mark(b'{' | b'[' | b'(') => depth += 1,
                TokenKind::Mark(b'}' | b']' | b')') => depth -= 1,
                _ => {}
            }
            (index, before, depth)
        });
        with_depth
            .take_while(|(_, _, after)| *after >= 0)
            .filter(|(_, before, _)| *before == 0)
            .map(|(index, ..)| index)
    }

    /// The indices of the keys of the map that opens at `opening`, those of functions included.
    pub fn keys(&self, opening: usize) -> impl Iterator<Item = usize> {
        self.children(opening).filter(|index| {
            matches!(self.kind_at(index - 1), TokenKind::Mark(b'{' | b','))
                && matches!(self.kind_at(index + 1), TokenKind::Mark(b':' | b'('))
                && self.content_at(*index).is_some()
        })
    }

    /// The index of the first token of the value at `key` in the map that opens at `opening`.
    pub fn value_at(&self, opening: usize, key: &str) -> Option<usize> {
        self.keys(opening).find(|index| self.content_at(*index).as_deref() == Some(key)).map(|index| index + 2)
    }

    /// The strings in the list that opens at `opening`, with `None` for `null`.
    pub fn parts(&self, opening: usize) -> Vec<Option<Sym>> {
        let is_part = |index: &usize| !matches!(self.kind_at(*index), TokenKind::Mark(_));
        let part = |index: usize| self.content_at(index).filter(|_| self.kind_at(index) != TokenKind::Keyword);
        self.children(opening).filter(is_part).map(part).collect()
    }

    /// The name that starts at `index`: a string, a reference or a list.
    pub fn name_at(&self, index: usize) -> Option<Value> {
        match self.kind_at(index) {
            TokenKind::String => self.content_at(index).map(Value::from),
            TokenKind::Reference => Some(match Reference::parse(&self.content_at(index)?).ok()? {
                Reference::Local { name } => name.into(),
                other => Value::strings(other.parts()),
            }),
            TokenKind::Mark(b'[') => Some(Value::List(
                self.parts(index).into_iter().map(|part| part.map_or(Value::Null, Value::from)).collect(),
            )),
            _ => None,
        }
    }

    /// The indices of the names of the file's locals, and of the braces that open its maps of definitions.
    pub fn top_level(&self) -> TopLevel {
        let mut found = TopLevel::default();
        let (mut depth, mut open_statements) = (0usize, 0usize);
        for (index, token) in self.tokens.iter().enumerate() {
            match (token.kind, depth) {
                (TokenKind::Keyword, 0) if matches!(self.text_at(index), "local" | "assert") => {
                    let is_local = open_statements == 0 && self.text_at(index) == "local";
                    found
                        .locals
                        .extend((is_local && self.kind_at(index + 1) == TokenKind::Identifier).then_some(index + 1));
                    open_statements += 1;
                }
                (TokenKind::Mark(b';'), 0) => open_statements = open_statements.saturating_sub(1),
                (TokenKind::Mark(bracket @ (b'{' | b'[' | b'(')), _) => {
                    found.maps.extend((bracket == b'{' && depth == 0 && open_statements == 0).then_some(index));
                    depth += 1;
                }
                (TokenKind::Mark(b'}' | b']' | b')'), _) => depth = depth.saturating_sub(1),
                _ => {}
            }
        }
        found
    }

    /// The indices of the keys that name the file's definitions.
    pub fn definition_keys(&self) -> Vec<usize> {
        self.top_level().maps.into_iter().flat_map(|opening| self.keys(opening)).collect()
    }
}

#[derive(Default)]
pub struct TopLevel {
    pub locals: Vec<usize>,
    pub maps: Vec<usize>,
}

fn touches(token: &Token, offset: usize) -> bool {
    let Token { kind, start, end } = *token;
    match kind {
        TokenKind::Identifier | TokenKind::Keyword | TokenKind::OpenString => (start..=end).contains(&(offset as u32)),
        TokenKind::String | TokenKind::Variable | TokenKind::Reference | TokenKind::TextBlock => {
            token.range().contains(&offset)
        }
        _ => false,
    }
}

impl<'d> Cursor<'d> {
    pub fn new(document: &'d Document, offset: usize) -> Cursor<'d> {
        let tokens = &document.tokens;
        let touched = tokens.iter().rposition(|token| touches(token, offset));
        let index = touched.unwrap_or_else(|| tokens.partition_point(|token| (token.start as usize) < offset));
        let mut frames: Vec<Frame> = Vec::new();
        for (at, token) in tokens[..index].iter().enumerate() {
            match (token.kind, frames.last_mut()) {
                (TokenKind::Mark(bracket @ (b'{' | b'[' | b'(')), _) => {
                    frames.push(Frame { bracket, opening: at, key: None, position: 0 });
                }
                (TokenKind::Mark(b'}' | b']' | b')'), _) => drop(frames.pop()),
                // The comma in `for key, value in` does not end an entry.
                (TokenKind::Mark(b','), Some(frame)) if document.text_at(at.saturating_sub(2)) != "for" => {
                    (frame.key, frame.position) = (None, frame.position + 1);
                }
                (TokenKind::Mark(b':'), Some(frame @ Frame { bracket: b'{', key: None, .. })) => {
                    // A computed key or a function has no name here, but the cursor is in its value all the same.
                    frame.key = document.content_at(at - 1).or(Some(Sym::new("")));
                }
                (TokenKind::Mark(b'='), Some(frame @ Frame { bracket: b'(', key: None, .. })) => {
                    frame.key = document.content_at(at - 1);
                }
                _ => {}
            }
        }
        Cursor { document, offset, index, is_on_token: touched.is_some(), frames }
    }

    /// The text of the token that the cursor touches.
    pub fn token_text(&self) -> &'static str {
        if self.is_on_token { self.document.text_at(self.index) } else { "" }
    }

    pub fn content(&self) -> Option<Sym> {
        self.document.content_at(self.index).filter(|_| self.is_on_token)
    }

    pub fn is_quoted(&self) -> bool {
        self.is_on_token && self.document.opening_length(self.index) > 0
    }

    /// The text of the token that comes `distance` before the cursor's.
    pub fn before(&self, distance: usize) -> &'static str {
        self.index.checked_sub(distance).map_or("", |index| self.document.text_at(index))
    }

    /// The function whose arguments `frame` holds, as `FIELD` or `jst.join`.
    pub fn callee(&self, frame: &Frame) -> Option<String> {
        let text = |distance: usize| Some(self.document.text_at(frame.opening.checked_sub(distance)?));
        let name = text(1).filter(|_| frame.bracket == b'(')?;
        Some(if text(2) == Some(".") { format!("{}.{name}", text(3)?) } else { name.to_owned() })
    }

    /// The first token of the `type` of the map `frame`.
    pub fn type_of(&self, frame: &Frame) -> Option<usize> {
        self.document.value_at(frame.opening, "type").filter(|_| frame.bracket == b'{')
    }
}
