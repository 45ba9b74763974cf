//! The few structures of the Language Server Protocol 3.17 that several answers share.
//!
//! `lsp-server` carries the messages. The crate `lsp-types` has these structures too, but would take a twentieth of
//! tenon's whole first build.

use serde::{Deserialize, Serialize};

/// Lines count from 0, and columns in UTF-16.
#[derive(Clone, Copy, Default, Deserialize, PartialEq, Serialize)]
pub struct Position {
    pub line: u32,
    pub character: u32,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize)]
pub struct Range {
    pub start: Position,
    pub end: Position,
}

#[derive(Clone, PartialEq, Serialize)]
pub struct Location {
    pub uri: String,
    pub range: Range,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct TextEdit {
    pub range: Range,
    pub new_text: String,
}

/// `TextDocumentSyncKind.Full`: the editor sends the whole text at each change.
pub const SYNC_WHOLE_TEXT: u8 = 1;

#[derive(Clone, Copy)]
pub enum DiagnosticSeverity {
    Error = 1,
    Warning = 2,
}

#[derive(Clone, Copy)]
pub enum SymbolKind {
    Class = 5,
    Field = 8,
    Function = 12,
    Variable = 13,
    Object = 19,
}

#[derive(Clone, Copy, PartialEq)]
pub enum CompletionKind {
    Function = 3,
    Field = 5,
    Variable = 6,
    Class = 7,
    Module = 9,
    Property = 10,
    File = 17,
    Reference = 18,
    Folder = 19,
}
