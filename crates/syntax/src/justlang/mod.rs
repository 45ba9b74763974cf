//! Justlang as it is written: its tokens, its syntax tree and its layout. `expr::justlang` gives it a meaning.

mod ast;
mod layout;
mod lexer;
mod names;
mod parser;
mod printer;
mod reference;
mod strings;

pub use ast::*;
pub use lexer::{Token, TokenKind, is_identifier, tokens};
pub use names::{MemberUse, Mentions, NameUse, Owner, mentions, name_uses};
pub use parser::{MAX_BYTES, parse};
pub use printer::format;
pub use reference::Reference;
pub use strings::{quote, unquote};
