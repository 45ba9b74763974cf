//! Answering one question, from a fresh reading of the workspace with the editor's texts in place of its files.

use std::path::Path;

use lsp_types::{
    DiagnosticRelatedInformation, DiagnosticSeverity, Hover, HoverContents, MarkupContent, MarkupKind, NumberOrString,
    Position, Range, SymbolKind, TextEdit,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::complete::complete;
use super::cursor::Cursor;
use super::document::{Document, looks_like_json, offset_at, position_at, range_of};
use super::worker::Question;
use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::commands::check;
use crate::inspect::check::{Checker, View};
use tenon_analysis::lint::{Code, Finding};
use tenon_base::{Sym, sym};
use tenon_expr::justlang::{FileKind, unknown_names};
use tenon_repo::Role;
use tenon_syntax::justlang::{self, TokenKind};
use tenon_syntax::{Parsed, Place, Severity};

/// Finding a line takes a pass over its file, and no editor shows more.
const MOST_SHOWN: usize = 500;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Topic {
    Diagnostics,
    Completion,
    Hover,
    Definition,
    References,
    PrepareRename,
    Rename,
    DocumentSymbols,
    WorkspaceSymbols,
    Formatting,
}

impl Topic {
    pub fn of_method(method: &str) -> Option<Topic> {
        Some(match method {
            "textDocument/completion" => Topic::Completion,
            "textDocument/hover" => Topic::Hover,
            "textDocument/definition" => Topic::Definition,
            "textDocument/references" => Topic::References,
            "textDocument/prepareRename" => Topic::PrepareRename,
            "textDocument/rename" => Topic::Rename,
            "textDocument/documentSymbol" => Topic::DocumentSymbols,
            "workspace/symbol" => Topic::WorkspaceSymbols,
            "textDocument/formatting" => Topic::Formatting,
            _ => return None,
        })
    }
}

/// The result for the editor, or the words of an error.
pub(super) fn answer(args: &WorkspaceArgs, question: Question) -> Result<Value, String> {
    let Question { topic, file, parameters, documents } = question;
    let path = match (file, topic) {
        (Some(path), _) => path,
        (None, Topic::WorkspaceSymbols) => std::env::current_dir().map_err(|cause| cause.to_string())?.join("TARGETS"),
        (None, _) => return Ok(Value::Null),
    };
    let open = documents.iter().find(|(other, _)| *other == path).map(|(_, text)| text.clone().into_bytes());
    let bytes = open.or_else(|| path.is_file().then(|| std::fs::read(&path).ok())?).unwrap_or_default();
    let source = tenon_syntax::decode(path.display().to_string(), bytes).map_err(|error| error.body())?;
    let (workspace, analyser) = check::reader(args).map_err(|error| error.messages.join("\n"))?;
    analyser.edit(documents);

    let mut tokens = justlang::tokens(&source.text);
    let is_json = looks_like_json(&source.text, &tokens);
    let comments = Vec::from_iter(tokens.extract_if(.., |token| token.kind == TokenKind::Comment));
    let described =
        Checker::new(analyser).views_of(&path, |role_name| path.file_name().is_some_and(|name| name == role_name));
    let is_imported = described.is_empty();
    let views = if is_imported { vec![view_of_other(analyser, &path)] } else { described };
    let copies = workspace.store.folder().join("shown");
    let document = &Document { path, source, tokens, is_json, analyser, views, is_imported, copies };

    let position = serde_json::from_value::<Position>(parameters["position"].clone()).ok();
    let offset = position.map(|position| offset_at(&source.text, position));
    let in_comment =
        |offset: &usize| comments.iter().any(|it| (it.start as usize + 1..=it.end as usize).contains(offset));
    let cursor = offset.filter(|offset| !in_comment(offset)).map(|offset| Cursor::new(document, offset));
    let meaning = || cursor.as_ref()?.meaning();
    let token = cursor.as_ref().and_then(|cursor| document.tokens.get(cursor.index).copied());
    let occurrences = || document.occurrences(token?.start);
    let with_definition = parameters["context"]["includeDeclaration"] == true;
    Ok(match topic {
        Topic::Diagnostics => {
            json!(Vec::from_iter(findings(document).iter().take(MOST_SHOWN).map(|it| diagnostic(document, it))))
        }
        Topic::Completion => json!(cursor.as_ref().map(complete).unwrap_or_default()),
        Topic::Hover => {
            // Doc strings are plain text, and are to be shown as they are written.
            let text = |value| HoverContents::Markup(MarkupContent { kind: MarkupKind::PlainText, value });
            json!(meaning().filter(|it| !it.doc.is_empty()).map(|it| Hover { contents: text(it.doc), range: None }))
        }
        Topic::Definition => json!(meaning().and_then(|it| it.definition)),
        Topic::References if let Some(found) = occurrences() => {
            let places = with_definition.then_some(found.definition).into_iter().chain(found.uses);
            json!(Vec::from_iter(places.filter_map(|place| document.location(place))))
        }
        Topic::PrepareRename => json!(occurrences().and(token).map(|token| range_of(document.place(token)))),
        Topic::Rename => {
            let found = occurrences().ok_or("only a function, a local or a parameter can be renamed")?;
            document.rename(&found, parameters["newName"].as_str().unwrap_or_default())?
        }
        Topic::References => json!(meaning().zip(cursor.as_ref()).map(|(meaning, cursor)| {
            let definition = meaning.definition.clone().filter(|_| with_definition);
            Vec::from_iter(definition.into_iter().chain(cursor.uses(&meaning)))
        })),
        Topic::DocumentSymbols => document_symbols(document),
        Topic::WorkspaceSymbols => workspace_symbols(document, parameters["query"].as_str().unwrap_or_default()),
        Topic::Formatting => json!(formatting(document)),
    })
}

/// How to see a file that no repository reads as a description: by its name, or else as rules in its folder.
fn view_of_other(analyser: &tenon_analysis::Analyser, path: &Path) -> View {
    let role = match FileKind::of_name(&path.file_name().unwrap_or_default().to_string_lossy()) {
        Some(FileKind::Targets) => Role::Targets,
        Some(FileKind::Expressions) => Role::Expressions,
        _ => Role::Rules,
    };
    let top = View { role, repository: analyser.repositories.main(), module: sym!(""), stray: true };
    Checker::new(analyser).views_of(path, |_| true).first().map_or(top, |near| View { role, stray: true, ..*near })
}

fn findings(document: &Document) -> Vec<Finding> {
    if !document.is_imported {
        return Checker::new(document.analyser).check_views(&document.views);
    }
    match justlang::parse(document.source) {
        Ok(module) => unknown_names(&module).into_iter().map(|error| Finding::new(Code::UnknownName, error)).collect(),
        Err(error) => vec![Finding::new(Code::Syntax, error)],
    }
}

fn diagnostic(document: &Document, finding: &Finding) -> lsp_types::Diagnostic {
    let found = &finding.diagnostic;
    let is_here = |place: &Place| document.file_at(*place).as_ref() == Some(&document.path);
    // A mistake in another file is shown where this one leads to it.
    let mut places = found.place.into_iter().chain(found.notes.iter().filter_map(|note| note.1));
    let mut lines = vec![found.message.clone()];
    lines.extend(found.place.filter(|place| !is_here(place)).map(|place| format!("at {place}")));
    lines.extend(found.notes.iter().filter(|note| note.1.is_none()).map(|note| note.0.clone()));
    lines.extend(found.help.iter().map(|help| format!("help: {help}")));
    let own = (found.message.clone(), found.place.filter(|place| !is_here(place)));
    let related = |(message, place): &(String, Option<Place>)| {
        Some(DiagnosticRelatedInformation { location: document.location((*place)?)?, message: message.clone() })
    };
    lsp_types::Diagnostic {
        range: places.find(is_here).map(range_of).unwrap_or_default(),
        severity: Some(if found.severity == Severity::Error {
            DiagnosticSeverity::ERROR
        } else {
            DiagnosticSeverity::WARNING
        }),
        code: Some(NumberOrString::String(finding.code.name().to_owned())),
        source: Some("tenon".to_owned()),
        message: lines.join("\n"),
        related_information: Some([&own].into_iter().chain(&found.notes).filter_map(related).collect()),
        ..lsp_types::Diagnostic::default()
    }
}

fn symbol_kind(role: Role) -> SymbolKind {
    match role {
        Role::Rules => SymbolKind::CLASS,
        Role::Expressions => SymbolKind::FUNCTION,
        Role::Targets | Role::Sources => SymbolKind::OBJECT,
    }
}

/// The protocol allows no empty name, but a target may have one.
fn symbol_name(name: Sym) -> &'static str {
    if name.trim().is_empty() { "\"\"" } else { name.as_str() }
}

fn document_symbols(document: &Document) -> Value {
    let top = document.top_level();
    let symbol = |index: usize, last: usize, kind: SymbolKind| {
        let name = document.place(document.tokens[index]);
        let whole = Place { end: document.tokens[last.max(index)].end, ..name };
        let text = symbol_name(document.content_at(index)?);
        Some(json!({"name": text, "kind": kind, "range": range_of(whole), "selectionRange": range_of(name)}))
    };
    let mut symbols =
        Vec::from_iter(top.locals.iter().filter_map(|index| symbol(*index, *index, SymbolKind::VARIABLE)));
    let kind = if document.is_imported { SymbolKind::FIELD } else { symbol_kind(document.role()) };
    for opening in top.maps {
        let keys = Vec::from_iter(document.keys(opening));
        // An entry ends before the comma that comes before the next key.
        let ends = keys.iter().skip(1).map(|next| next - 2).chain([document.tokens.len().saturating_sub(3)]);
        symbols.extend(keys.iter().zip(ends).filter_map(|(key, last)| symbol(*key, last, kind)));
    }
    symbols.into()
}

fn workspace_symbols(document: &Document, query: &str) -> Value {
    let (analyser, query) = (document.analyser, query.to_lowercase());
    let views = Checker::new(analyser)
        .workspace_files()
        .unwrap_or_default()
        .into_iter()
        .filter_map(|views| views.first().copied());
    let of_file = |view: View| {
        let members = analyser.file(view.role, view.repository, view.module).into_iter().flat_map(|file| &file.members);
        members.map(move |member| (view, *member))
    };
    let matching = views.flat_map(of_file).filter(|(_, member)| member.key.to_lowercase().contains(&query));
    let symbol = |(view, member): (View, &tenon_syntax::Member)| {
        let (location, module) = (document.location(member.key_place)?, format!("//{}", view.module));
        Some(
            json!({"name": symbol_name(member.key), "kind": symbol_kind(view.role), "location": location, "containerName": module}),
        )
    };
    matching.take(MOST_SHOWN).filter_map(symbol).collect()
}

/// One edit of the whole text, none if it is laid out already, and `None` if it cannot be parsed.
fn formatting(document: &Document) -> Option<Vec<TextEdit>> {
    let new_text = match tenon_syntax::parse_either(document.source).ok()? {
        Parsed::Json(json) if document.path.extension().is_none_or(|ending| ending != "jst") => {
            tenon_syntax::format(&json.root)
        }
        _ => justlang::format(&document.parsed()?),
    };
    let range = Range::new(Position::default(), position_at(document.text(), document.text().len()));
    Some(Vec::from_iter((new_text != document.text()).then_some(TextEdit { range, new_text })))
}
