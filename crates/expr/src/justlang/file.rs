//! Reading a whole file: telling JSON from Justlang, following imports, and knowing which parts are expressions.

use bumpalo::Bump;

use super::emit::{Emitter, data_fields, object};
use super::library::global_names;
use super::lower::{Lowerer, Sharing, unknown_name};
use super::term::*;
use crate::Result;
use tenon_base::text::quoted;
use tenon_base::{Sym, path, sym};
use tenon_syntax::justlang::{Module, NameUse, Word, name_uses};
use tenon_syntax::{Diagnostic, Document, Json, Kind, Member, Parsed, Place, Source, parse_either};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileKind {
    Targets,
    Rules,
    Expressions,
    /// One expression, read as in a field of a target.
    FieldExpression,
    /// One expression, read as in a rule.
    RuleExpression,
}

/// The root that an imported file lies in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ImportRoot {
    /// The root of the description file that is being read.
    Own,
    /// The workspace root of its repository.
    Workspace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Location {
    pub root: ImportRoot,
    pub path: Sym,
}

pub trait Importer {
    /// The parsed file at `location`, if there is one.
    fn module(&self, location: Location) -> Result<Option<&'static Module>>;
}

/// The importer for text that has no files around it.
pub struct NoImports;

impl Importer for NoImports {
    fn module(&self, _: Location) -> Result<Option<&'static Module>> {
        Ok(None)
    }
}

/// How a key of a definition is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reading {
    Literal,
    Expression,
    /// A literal map whose values are expressions.
    MapOfExpressions,
    /// The definition of a target.
    Target,
    /// A key that has no effect, or a field of a rule that is named so.
    Remark,
}

impl FileKind {
    /// What a file of that name holds, such as `TARGETS` or `TARGETS.zlib`.
    pub fn of_name(name: &str) -> Option<FileKind> {
        name.split('.').find_map(|part| match part {
            "TARGETS" => Some(FileKind::Targets),
            "RULES" => Some(FileKind::Rules),
            "EXPRESSIONS" => Some(FileKind::Expressions),
            _ => None,
        })
    }

    /// How `key` is read in a definition whose `"type"` is the string `rule`.
    pub(super) fn reading(self, rule: Option<&str>, key: &str) -> Reading {
        match (self, rule, key) {
            (FileKind::Targets, _, "doc") => Reading::Remark,
            (FileKind::Targets, _, "tainted") => Reading::Expression,
            (FileKind::Targets, _, "type" | "arguments_config") | (FileKind::Targets, Some("export"), _) => {
                Reading::Literal
            }
            (FileKind::Targets, Some("install"), "files") => Reading::MapOfExpressions,
            (FileKind::Targets, Some("rule_test"), "definition") => Reading::Target,
            (FileKind::Rules, _, "config_transitions") => Reading::MapOfExpressions,
            (FileKind::Targets, ..) | (_, _, "expression") => Reading::Expression,
            _ => Reading::Literal,
        }
    }

    pub(super) fn sharing(self) -> Sharing {
        match self {
            FileKind::Targets | FileKind::FieldExpression => Sharing::Substitute,
            FileKind::Rules | FileKind::Expressions | FileKind::RuleExpression => Sharing::EvaluateOnce,
        }
    }

    pub(super) fn holds_definitions(self) -> bool {
        matches!(self, FileKind::Targets | FileKind::Rules | FileKind::Expressions)
    }
}

/// A file in the JSON form of the language, whichever notation it is written in.
pub struct Description {
    pub root: Json,
    pub is_justlang: bool,
    /// A warning for each repeated key.
    pub repeats: Vec<Diagnostic>,
    /// A warning for each plain map that looks like a JSON construct.
    pub lookalikes: Vec<Diagnostic>,
}

/// Reads `source`, which lies at `path` in its root.
pub fn read(source: &'static Source, kind: FileKind, path: &str, importer: &dyn Importer) -> Result<Description> {
    match parse_either(source)? {
        Parsed::Json(Document { root, warnings }) => {
            Ok(Description { root, is_justlang: false, repeats: warnings, lookalikes: Vec::new() })
        }
        Parsed::Justlang(module) => lower(&module, kind, path, importer),
    }
}

/// The JSON form of `module`. In a single expression, a call by reference has `@` and the reference for its name.
pub fn lower(module: &Module, kind: FileKind, path: &str, importer: &dyn Importer) -> Result<Description> {
    let (arena, file) = (Bump::new(), Location { root: ImportRoot::Own, path: Sym::new(path) });
    let mut lowerer = Lowerer::new(&arena, importer, kind.sharing());
    let scope = Scope { names: None, file };
    let root = if kind.holds_definitions() {
        let term = lowerer.eval(&module.root, scope)?;
        let term = lowerer.settle(term, "the map of definitions")?;
        let mut emitter = Emitter::new(&mut lowerer);
        match term.as_map() {
            Some(fields) => {
                object(term.place, emitter.members(term.place, fields, |this, it| this.definition(kind, it))?)
            }
            None => emitter.literal(term, "the file")?,
        }
    } else {
        let term = lowerer.eval_region(&module.root, scope)?;
        Emitter::new(&mut lowerer).expression(term)?
    };
    Ok(Description { root, is_justlang: true, repeats: lowerer.repeats.0, lookalikes: lowerer.lookalikes.0 })
}

impl<'a> Emitter<'_, 'a> {
    fn definition(&mut self, kind: FileKind, definition: &Field<'a>) -> Result<Json> {
        let term = self.lowerer.settle(definition.value, "a definition")?;
        let Some(fields) = term.as_map() else { return self.literal(term, "a definition") };
        let rule = data_fields(fields).find(|field| field.key == sym!("type")).and_then(|field| field.value.as_sym());
        let mut members = self.members(term.place, fields, |this, field| {
            let (value, what) = (field.value, || quoted(&field.key));
            match kind.reading(rule.as_deref(), &field.key) {
                Reading::Literal | Reading::Remark if value.is_constant() => this.literal(value, ""),
                Reading::Literal => this.literal(value, &what()),
                Reading::Target if value.as_map().is_some() => this.definition(kind, field),
                Reading::Expression | Reading::Remark | Reading::Target => this.field(field),
                Reading::MapOfExpressions => {
                    let map = this.lowerer.settle(value, &format!("the keys of {}", what()))?;
                    match map.as_map() {
                        Some(entries) => Ok(object(map.place, this.members(map.place, entries, Self::field)?)),
                        None => this.literal(map, &what()),
                    }
                }
            }
        })?;
        let called = std::mem::take(&mut self.imports);
        if kind != FileKind::Targets {
            add_imports(&mut members, called)?;
        }
        Ok(object(term.place, members))
    }
}

/// Adds the expressions that a definition calls by reference to its `"imports"`.
fn add_imports(definition: &mut Vec<Member>, called: Vec<Member>) -> Result<()> {
    let Some(place) = called.first().map(|import| import.key_place) else { return Ok(()) };
    let Some(declared) = definition.iter_mut().find(|member| member.key == sym!("imports")) else {
        let position = definition.iter().position(|member| member.key == sym!("expression")).unwrap_or(0);
        definition.insert(position, Member { key: sym!("imports"), key_place: place, value: object(place, called) });
        return Ok(());
    };
    let Kind::Object(members) = &mut declared.value.kind else {
        return Err(declared.value.must_be("\"imports\"", "a map"));
    };
    if let Some(taken) = members.iter().find(|member| called.iter().any(|import| import.key == member.key)) {
        let message = format!("{} is the name of a call by reference, so no import can have it", quoted(&taken.key));
        return Err(Diagnostic::error(message).at(taken.key_place));
    }
    *members = std::mem::take(members).into_iter().chain(called).collect();
    Ok(())
}

/// An error for each name in `module` that nothing defines, in functions and branches that are never used too.
pub fn unknown_names(module: &Module) -> Vec<Diagnostic> {
    const MOST_REPORTED: usize = 100;
    let uses = name_uses(&module.root);
    let is_unknown = |it: &&NameUse| it.binder.is_none() && global_names().all(|global| global != &*it.name.text);
    let defined = || uses.iter().filter_map(|it| Some(it.binder?.text.as_str()));
    let error = |it: &NameUse| unknown_name(it.name.text, defined()).at(it.name.place);
    uses.iter().filter(is_unknown).take(MOST_REPORTED).map(error).collect()
}

impl Location {
    /// Where `import 'written'` in this file leads, in the order in which the places are tried.
    pub fn candidates(&self, written: &str) -> Result<Vec<Location>> {
        let (folder, roots) = match written.starts_with('/') {
            true => ("", vec![ImportRoot::Workspace, ImportRoot::Own]),
            false => (path::parent(&self.path), vec![self.root]),
        };
        let path = path::join(folder, written.trim_start_matches('/'));
        if path::leaves_root(&path) {
            return Err(Diagnostic::error(format!("the import {} leads out of its repository", quoted(written))));
        }
        Ok(roots.into_iter().map(|root| Location { root, path: Sym::new(&path) }).collect())
    }
}

impl<'a> Lowerer<'a> {
    pub fn import(&mut self, written: Word, from: Location) -> Result<Term<'a>> {
        let candidates = from.candidates(&written.text)?;
        for &location in &candidates {
            if let Some(term) = self.imported.get(&location) {
                return Ok(*term);
            }
            let context = |error: Diagnostic| match error.place {
                Some(_) => error.note_at("imported here", written.place),
                None => error,
            };
            if let Some(module) = self.importer.module(location).map_err(context)? {
                return self.eval_module(module, location, written);
            }
        }
        Err(Diagnostic::error(format!("there is no file {} to import", quoted(&candidates[0].path))).at(written.place))
    }

    fn eval_module(&mut self, module: &'a Module, location: Location, written: Word) -> Result<Term<'a>> {
        const MAX_IMPORTS_SHOWN: usize = 20;
        // Two roots may be one folder, so a file is known by its name in messages.
        let name = &module.root.place.source.name;
        let importers = self.open_imports.iter().copied().chain([written.place]);
        let cycle = Vec::from_iter(importers.skip_while(|import| import.source.name != *name));
        if !cycle.is_empty() {
            let error = Diagnostic::error(format!("{name} imports itself through a cycle")).at(written.place);
            let link = |error: Diagnostic, import: &Place| {
                error.note_at(format!("{} imports {}", import.source.name, import.text()), *import)
            };
            return Err(cycle.iter().fold(error, link).fatal());
        }
        self.spend(self.open_imports.len() / 16)?;
        self.open_imports.push(written.place);
        let first = self.pending.len();
        let term = self.eval(&module.root, Scope { names: None, file: location });
        // The locals of a file lie outside any expression, so they are written out where they are used.
        self.pending.truncate(first);
        self.open_imports.pop();
        let term = term.map_err(|error| match error.fatal || error.notes.len() >= MAX_IMPORTS_SHOWN {
            true => error,
            false => error.note_at("imported here", written.place),
        })?;
        self.imported.insert(location, term);
        Ok(term)
    }
}
