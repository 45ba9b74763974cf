//! Converting a file from one notation to the other.

use super::file::{FileKind, Importer, NoImports, lower};
use super::raise::raise;
use crate::Result;
use tenon_syntax::justlang::{self, Expr, ExprKind, Key, Module};
use tenon_syntax::{Json, Kind, Member, Parsed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notation {
    Json,
    Justlang,
}

/// `parsed`, which lies at `path`, laid out in the notation `wanted`. Without `kind`, its content tells what it is.
pub fn convert(
    parsed: &Parsed,
    wanted: Notation,
    kind: Option<FileKind>,
    path: &str,
    importer: &dyn Importer,
) -> Result<String> {
    match (parsed, wanted) {
        (Parsed::Json(document), Notation::Json) => Ok(tenon_syntax::format(&document.root)),
        (Parsed::Json(document), Notation::Justlang) => {
            raise(&document.root, &[], kind.unwrap_or_else(|| kind_of(&document.root)))
        }
        (Parsed::Justlang(module), Notation::Json) => {
            let kind = kind.unwrap_or_else(|| kind_of_module(module, path, importer));
            let mut text = String::new();
            tenon_syntax::write(&lower(module, kind, path, importer)?.root, &mut text);
            let name = format!("{} as JSON", module.root.place.source.name);
            Ok(tenon_syntax::format(&tenon_syntax::parse(name, text.into_bytes())?.root))
        }
        (Parsed::Justlang(module), Notation::Justlang) => {
            // JSON with comments is read as Justlang, but its constructs still have to be converted.
            if let Some(json) = as_data(&module.root) {
                let kind = kind.unwrap_or_else(|| kind_of(&json));
                if !lower(module, kind, path, &NoImports).is_ok_and(|lowered| lowered.lookalikes.is_empty()) {
                    return raise(&json, &module.comments, kind);
                }
            }
            Ok(justlang::format(module))
        }
    }
}

/// Targets have a `"type"`, and rules and expressions an `"expression"`. The last two are converted alike.
fn kind_of(root: &Json) -> FileKind {
    let is_rule = |member: &Member| member.value.get("type").is_none() && member.value.get("expression").is_some();
    match root.as_object() {
        Some(members) if members.iter().any(is_rule) => FileKind::Rules,
        Some(members) if members.iter().all(|member| member.value.as_object().is_some()) => FileKind::Targets,
        _ => FileKind::RuleExpression,
    }
}

fn kind_of_module(module: &Module, path: &str, importer: &dyn Importer) -> FileKind {
    let fits = |kind: &FileKind| lower(module, *kind, path, importer).is_ok_and(|it| kind_of(&it.root) == *kind);
    [FileKind::Targets, FileKind::Rules].into_iter().find(fits).unwrap_or(FileKind::RuleExpression)
}

/// `expr` as JSON, if it consists of literals only.
fn as_data(expr: &Expr) -> Option<Json> {
    let kind = match &expr.kind {
        ExprKind::Null => Kind::Null,
        ExprKind::Bool(truth) => Kind::Bool(*truth),
        ExprKind::Number(number) => Kind::Number(*number),
        ExprKind::String(text) => Kind::String(*text),
        ExprKind::List(items) => Kind::List(items.iter().map(as_data).collect::<Option<_>>()?),
        ExprKind::Map(entries) => {
            let member = |entry: &justlang::Entry| match entry.key {
                Key::Fixed(key) => Some(Member { key: key.text, key_place: key.place, value: as_data(&entry.value)? }),
                Key::Computed(..) => None,
            };
            Kind::Object(entries.iter().map(member).collect::<Option<_>>()?)
        }
        _ => return None,
    };
    Some(Json { place: expr.place, kind })
}
