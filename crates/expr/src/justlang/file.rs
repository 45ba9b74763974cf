//! Reading a whole file: telling JSON from Justlang, following imports, and knowing which parts are expressions.

use bumpalo::Bump;

use super::emit::{Emitter, data_fields, object};
use super::library::global_names;
use super::lower::{Lowerer, Sharing, unknown_name};
use super::term::*;
use crate::Result;
use tenon_base::text::quoted;
use tenon_base::{Sym, path, sym};
use tenon_syntax::justlang::{
    Expr, ExprKind, Key, Module, NameUse, Reference, Statement, StatementKind, Word, name_uses,
};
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
    /// The bindings that lead to its repository from that of the description file, with a `/` between them. It is
    /// empty for that repository itself.
    pub repository: Sym,
    pub root: ImportRoot,
    pub path: Sym,
}

pub trait Importer {
    /// The parsed file at `location`, if there is one.
    fn module(&self, location: Location) -> Result<Option<&'static Module>>;

    /// The sources of `module` that match the first of `patterns` and none of the others, sorted.
    fn glob(&self, _module: Sym, _patterns: &[Sym]) -> Result<Vec<Sym>> {
        Err(Diagnostic::error("this goes through the files of a glob, which only the analysis of a workspace knows")
            .note("the JSON form has no way to say that"))
    }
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
    /// A warning for each use of what Justlang has beyond justbuild.
    pub extensions: Vec<Diagnostic>,
}

impl Description {
    /// For a file whose JSON form is `root`.
    pub fn plain(root: Json, is_justlang: bool) -> Description {
        Description { root, is_justlang, repeats: Vec::new(), lookalikes: Vec::new(), extensions: Vec::new() }
    }
}

/// The locals of another file, for an expression that is to see them.
pub struct Prelude<'a> {
    pub module: &'a Module,
    /// Where that file lies in its root.
    pub path: &'a str,
    pub importer: &'a dyn Importer,
    /// The rule whose expression starts with further locals.
    pub rule: Option<Sym>,
}

/// Reads `source`, which lies at `path` in its root.
pub fn read(source: &'static Source, kind: FileKind, path: &str, importer: &dyn Importer) -> Result<Description> {
    read_after(&[], source, kind, path, importer)
}

/// Likewise, with the locals of `preludes` in scope.
pub fn read_after(
    preludes: &[Prelude],
    source: &'static Source,
    kind: FileKind,
    path: &str,
    importer: &dyn Importer,
) -> Result<Description> {
    match parse_either(source)? {
        Parsed::Json(Document { root, warnings }) => {
            Ok(Description { repeats: warnings, ..Description::plain(root, false) })
        }
        Parsed::Justlang(module) => lower_after(preludes, &module, kind, path, importer),
    }
}

/// The JSON form of `module`. In a single expression, a call by reference has `@` and the reference for its name.
pub fn lower(module: &Module, kind: FileKind, path: &str, importer: &dyn Importer) -> Result<Description> {
    lower_after(&[], module, kind, path, importer)
}

fn leading_statements(expr: &Expr) -> &[Statement] {
    if let ExprKind::Block(statements, _) = &expr.kind { statements } else { &[] }
}

/// The value of `key` in the map that `expr` is or ends in, or that it passes to a function.
fn entry_at(expr: &Expr, key: Sym) -> Option<&Expr> {
    match &expr.kind {
        ExprKind::Map(entries) => {
            Some(&entries.iter().rfind(|entry| matches!(entry.key, Key::Fixed(word) if word.text == key))?.value)
        }
        ExprKind::Block(_, body) => entry_at(body, key),
        ExprKind::Call(_, arguments) => arguments.iter().find_map(|argument| entry_at(&argument.value, key)),
        _ => None,
    }
}

impl<'a> Lowerer<'a> {
    /// `names` with the locals of `prelude`. Their values are written out where they are used.
    fn enter(&mut self, prelude: &'a Prelude, names: Option<&'a Named<'a>>) -> Result<Option<&'a Named<'a>>> {
        let root = &prelude.module.root;
        let of_rule = prelude.rule.and_then(|rule| entry_at(entry_at(root, rule)?, sym!("expression")));
        let mut scope = Scope { names, file: Location::own(prelude.path) };
        self.importer = prelude.importer;
        for statement in [root].into_iter().chain(of_rule).flat_map(leading_statements) {
            if let StatementKind::Local(binder, value) = &statement.kind {
                let value = self.eval_region(value, scope)?;
                scope = match binder.is_variable {
                    true => self.bind(scope, *binder, value)?,
                    false => self.named(scope, binder.name.text, value),
                };
            }
        }
        self.imported.clear();
        Ok(scope.names)
    }
}

fn lower_after(
    preludes: &[Prelude],
    module: &Module,
    kind: FileKind,
    path: &str,
    importer: &dyn Importer,
) -> Result<Description> {
    let (arena, file) = (Bump::new(), Location::own(path));
    let mut lowerer = Lowerer::new(&arena, importer, kind.sharing(), Sym::new(path::parent(path)));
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
        let term = lowerer.region(|this| {
            let names = preludes.iter().try_fold(None, |names, prelude| this.enter(prelude, names))?;
            this.importer = importer;
            this.eval_listed(&module.root, Scope { names, file })
        })?;
        Emitter::new(&mut lowerer).expression(term)?
    };
    let Lowerer { repeats, lookalikes, extensions, .. } = lowerer;
    Ok(Description { root, is_justlang: true, repeats: repeats.0, lookalikes: lookalikes.0, extensions: extensions.0 })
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
                // The field "target" takes one name, and any other field of a target that takes files a list.
                Reading::Expression if value.facts.is_glob && field.key != sym!("target") => {
                    let value = this.lowerer.listed(value)?;
                    this.field(&Field { value, ..*field })
                }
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
    /// The file at `path` in the root of the description file that is read.
    pub fn own(path: &str) -> Location {
        Location { repository: sym!(""), root: ImportRoot::Own, path: Sym::new(path) }
    }

    /// The way from the repository of the description file to the one that this file calls `local`.
    fn way_to(&self, local: &str) -> Sym {
        Sym::new(&if self.repository.is_empty() { local.to_owned() } else { format!("{}/{local}", self.repository) })
    }

    /// `reference`, which is written in this file, as the description file has to write it.
    pub(super) fn seen_from_reader(&self, reference: Reference) -> Reference {
        match reference {
            Reference::Absolute { repository, module, name } if !self.repository.is_empty() => {
                let repository = Some(repository.map_or(self.repository, |local| self.way_to(&local)));
                Reference::Absolute { repository, module, name }
            }
            _ => reference,
        }
    }

    /// Where `import 'written'` in this file leads, in the order in which the places are tried.
    pub fn candidates(&self, written: &str) -> Result<Vec<Location>> {
        let from_top = vec![ImportRoot::Workspace, ImportRoot::Own];
        let (repository, folder, roots, inner) = match written.strip_prefix('@').and_then(|it| it.split_once("//")) {
            Some((local, inner)) => (self.way_to(local), "", from_top, inner),
            None if written.starts_with('/') => (self.repository, "", from_top, written),
            None => (self.repository, path::parent(&self.path), vec![self.root], written),
        };
        let path = path::join(folder, inner.trim_start_matches('/'));
        if path::leaves_root(&path) {
            return Err(Diagnostic::error(format!("the import {} leads out of its repository", quoted(written))));
        }
        Ok(roots.into_iter().map(|root| Location { repository, root, path: Sym::new(&path) }).collect())
    }
}

impl<'a> Lowerer<'a> {
    pub fn import(&mut self, written: Word, from: Location) -> Result<Term<'a>> {
        let candidates = from.candidates(&written.text)?;
        if candidates[0].repository != from.repository {
            self.note_extension(written.place, "an import from another repository");
        }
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
        let Location { repository, path, .. } = candidates[0];
        let there = if repository.is_empty() { String::new() } else { format!(" from {}", quoted(&repository)) };
        Err(Diagnostic::error(format!("there is no file {} to import{there}", quoted(&path))).at(written.place))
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
