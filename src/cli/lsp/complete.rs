//! Completion.

use std::collections::BTreeMap;

use lsp_types::{CompletionItem, CompletionItemKind as Kind, Documentation, TextEdit};

use super::cursor::Cursor;
use super::document::range_of;
use super::navigate::{prose, variable_docs};
use super::slot::Slot;
use crate::inspect::check::Checker;
use tenon_analysis::lint::EXPRESSION_KEYS;
use tenon_analysis::{BUILT_IN, Label, Rule, TargetType};
use tenon_base::text::quoted;
use tenon_base::{Sym, path, sym};
use tenon_expr::Value;
use tenon_expr::justlang::{BUILTINS, Builtin};
use tenon_expr::signature::SIGNATURES;
use tenon_repo::{EntryKind, LIBRARY, Role};
use tenon_syntax::Place;
use tenon_syntax::justlang::{Reference, TokenKind, is_identifier, quote};

/// How a suggestion is written where the cursor is not in quotes.
#[derive(Clone, Copy)]
enum Spelling {
    String,
    Key,
    /// The text is code already.
    Verbatim,
}

struct Suggestion {
    text: String,
    kind: Kind,
    spelling: Spelling,
    doc: String,
}

fn string(text: &str, kind: Kind, doc: String) -> Suggestion {
    Suggestion { text: text.to_owned(), kind, spelling: Spelling::String, doc }
}

fn key(text: &str, doc: String) -> Suggestion {
    Suggestion { spelling: Spelling::Key, ..string(text, Kind::FIELD, doc) }
}

fn code(text: &str, kind: Kind, doc: String) -> Suggestion {
    Suggestion { spelling: Spelling::Verbatim, ..string(text, kind, doc) }
}

fn function(name: &str, builtin: &Builtin) -> Suggestion {
    code(name, Kind::FUNCTION, format!("{}\n\n{}", builtin.usage(), builtin.doc))
}

pub fn complete(cursor: &Cursor) -> Vec<CompletionItem> {
    let document = cursor.document;
    let token_start =
        document.tokens.get(cursor.index).filter(|_| cursor.is_on_token).map(|token| token.start as usize);
    let start = token_start.map_or(cursor.offset, |start| start + document.opening_length(cursor.index));
    if start > cursor.offset {
        return Vec::new();
    }
    let range = range_of(Place { source: document.source, start: start as u32, end: cursor.offset as u32 });
    let in_quotes = |text: &str| if document.is_json { quoted(text) } else { quote(text) };
    let item = |Suggestion { text, kind, spelling, doc }: Suggestion| {
        let new_text = match spelling {
            _ if cursor.is_quoted() => {
                let mark = &document.text()[start - 1..start];
                text.replace('\\', "\\\\").replace(mark, &format!("\\{mark}"))
            }
            Spelling::Key if !document.is_json && is_identifier(&text) => text.clone(),
            Spelling::Key | Spelling::String => in_quotes(&text),
            Spelling::Verbatim => text.clone(),
        };
        CompletionItem {
            label: text,
            kind: Some(kind),
            documentation: (!doc.is_empty()).then_some(Documentation::String(doc)),
            text_edit: Some(TextEdit { range, new_text }.into()),
            ..CompletionItem::default()
        }
    };
    // If two suggestions have the same text, the first one counts.
    let all = cursor.suggestions(&document.text()[start..cursor.offset]);
    let distinct: BTreeMap<String, Suggestion> = all.into_iter().rev().map(|it| (it.text.clone(), it)).collect();
    distinct.into_values().map(item).collect()
}

impl Cursor<'_> {
    /// `typed` is the part of the word or string before the cursor.
    fn suggestions(&self, typed: &str) -> Vec<Suggestion> {
        let document = self.document;
        let plain = |kind| move |name: Sym| string(&name, kind, String::new());
        match self.slot() {
            Slot::Label(role, Some(list)) => self.parts_of_label(role, list, typed),
            Slot::Label(role, None) if self.token_text().starts_with('@') => self.references(role, typed),
            Slot::Label(Role::Rules, None) if !self.is_quoted() => self.all_rules(),
            Slot::Label(role, None) => self.names_in(role, document.label(sym!("")), typed),
            Slot::Field(rule) => self.without_present(fields(rule)),
            Slot::DefinitionKey => {
                let keys = if document.role() == Role::Rules { &Rule::KEYS[..] } else { &EXPRESSION_KEYS };
                self.without_present(keys.iter().map(|name| key(name, String::new())).collect())
            }
            Slot::ConstructKey(function) => {
                self.without_present(function.signature().keys.iter().map(|it| key(it.name, String::new())).collect())
            }
            Slot::FieldName => {
                let keys = ["fields", "string_fields", "target_fields", "config_fields", "implicit", "anonymous"];
                self.declared(&keys).into_iter().map(plain(Kind::FIELD)).collect()
            }
            Slot::ImportName => self.declared(&["imports"]).into_iter().map(plain(Kind::FUNCTION)).collect(),
            Slot::Variable => self.variables(),
            Slot::Provider => self.providers().into_iter().map(plain(Kind::PROPERTY)).collect(),
            Slot::Construct => {
                let doc = |function| Builtin::of(function).map_or("", |builtin| builtin.doc).to_owned();
                SIGNATURES.iter().map(|it| string(it.name, Kind::FUNCTION, doc(it.function))).collect()
            }
            Slot::ImportPath if typed.starts_with('/') => {
                self.files(Role::Sources, Label { module: sym!(""), ..document.label(sym!("")) }, typed)
            }
            Slot::ImportPath => self.files(document.role(), document.label(sym!("")), typed),
            Slot::SourcePath => self.files(Role::Sources, document.label(sym!("")), typed),
            Slot::Member("jst") => {
                BUILTINS.iter().filter_map(|it| Some(function(it.name.strip_prefix("jst.")?, it))).collect()
            }
            Slot::Member(owner) => {
                let members = self.members_of(owner).into_iter().filter(|member| is_identifier(&member.text));
                members
                    .map(|member| code(&member.text, Kind::FIELD, super::navigate::written_doc(member.place)))
                    .collect()
            }
            Slot::Name(callee) => self.names(callee),
            Slot::OwnName | Slot::Nothing => Vec::new(),
        }
    }

    /// `keys` without those that the innermost map has already.
    fn without_present(&self, mut keys: Vec<Suggestion>) -> Vec<Suggestion> {
        let written = self.frames.last().into_iter().flat_map(|frame| self.document.keys(frame.opening));
        let is_other = |index: &usize| !self.is_on_token || *index != self.index;
        let present = Vec::from_iter(written.filter(is_other).filter_map(|index| self.document.content_at(index)));
        keys.retain(|key| present.iter().all(|other| **other != key.text));
        keys
    }

    /// The strings in the lists, and the keys of the maps, that the definition around the cursor has at `keys`.
    pub fn declared(&self, keys: &[&str]) -> Vec<Sym> {
        let (document, mut names) = (self.document, Vec::new());
        let Some(position) = self.definition_frame() else { return names };
        for value in keys.iter().filter_map(|key| document.value_at(self.frames[position].opening, key)) {
            match document.kind_at(value) {
                TokenKind::Mark(b'[') => names.extend(document.parts(value).into_iter().flatten()),
                TokenKind::Mark(b'{') => names.extend(document.keys(value).filter_map(|key| document.content_at(key))),
                _ => {}
            }
        }
        // If the file can be read as it is, its JSON form also has the names that functions compute.
        if let Some(definition) = self.own_definition() {
            for key in keys {
                names.extend(definition.strings_at(key).unwrap_or_default());
                names.extend(definition.members_at(key).unwrap_or_default().iter().map(|member| member.key));
            }
        }
        names
    }

    fn variables(&self) -> Vec<Suggestion> {
        let document = self.document;
        let mut names = self.declared(&["arguments_config", "config_vars", "vars"]);
        let start = self.definition_frame().map_or(0, |position| self.frames[position].opening);
        for index in start..self.index {
            let binds = document.is_json
                && index >= 2
                && (document.text_at(index - 2).starts_with("\"var") || document.text_at(index - 2) == "\"accum_var\"")
                && document.kind_at(index - 1) == TokenKind::Mark(b':');
            names
                .extend(document.content_at(index).filter(|_| binds || document.kind_at(index) == TokenKind::Variable));
            if document.text_at(index) == "\"bindings\"" {
                let pairs = document.children(index + 2).filter(|pair| *pair < self.index);
                names.extend(
                    pairs
                        .filter(|pair| document.kind_at(*pair) == TokenKind::Mark(b'['))
                        .filter_map(|pair| document.content_at(pair + 1)),
                );
            }
        }
        let docs = variable_docs(self);
        if let Some(TargetType::Rule(rule)) = self.enclosing_rule() {
            names.extend(&rule.config_vars);
        }
        names
            .iter()
            .map(|name| string(name, Kind::VARIABLE, prose(docs.iter().find_map(|docs| docs.get(name)))))
            .collect()
    }

    /// The providers of all rules that can be read, and those that this text gives.
    fn providers(&self) -> Vec<Sym> {
        let document = self.document;
        let gives = |index: &usize| {
            document.content_at(*index).is_some_and(|word| matches!(&*word, "provides" | "provides_doc"))
        };
        let maps = (0..document.tokens.len()).filter(gives).map(|index| index + 2);
        let own = maps.filter(|map| document.kind_at(*map) == TokenKind::Mark(b'{')).flat_map(|map| document.keys(map));
        let own = own.filter_map(|key| document.content_at(key)).filter(|_| !document.is_json);
        own.chain(Checker::new(document.analyser).known_providers().givers.into_keys()).collect()
    }

    /// The locals that are declared before the cursor, the built-in functions, and the parameters of `callee`.
    fn names(&self, callee: Option<&Builtin>) -> Vec<Suggestion> {
        let document = self.document;
        let parameters = callee.iter().flat_map(|builtin| builtin.parameters);
        let mut found =
            Vec::from_iter(parameters.map(|it| code(&format!("{}=", it.name), Kind::PROPERTY, String::new())));
        let mut locals = document.top_level().locals;
        let start = self.frames.get(1).map_or(0, |frame| frame.opening);
        locals.extend((start + 1..self.index).filter(|index| document.text_at(index - 1) == "local"));
        // The variable of a comprehension is declared after its use, in one of the brackets around the cursor.
        let beside = self.frames.iter().flat_map(|frame| document.children(frame.opening));
        locals
            .extend(beside.filter(|index| document.text_at(index - 1) == "for" || document.text_at(index + 1) == "in"));
        locals.retain(|index| document.kind_at(*index) == TokenKind::Identifier);
        let is_function = |index: &usize| document.text_at(*index) == "function" || locals.contains(index);
        let lists = (0..self.index).filter(is_function).filter(|index| document.text_at(index + 1) == "(");
        let last_lists = Vec::from_iter(lists).into_iter().rev().take(2);
        let is_parameter = |index: &usize| {
            matches!(document.text_at(index - 1), "(" | ",") && document.kind_at(*index) == TokenKind::Identifier
        };
        let parameters = Vec::from_iter(last_lists.flat_map(|index| document.children(index + 1)).filter(is_parameter));
        let others = locals.into_iter().chain(parameters).filter(|index| *index != self.index);
        found.extend(others.map(|index| code(document.text_at(index), Kind::VARIABLE, String::new())));
        let is_available = |it: &&Builtin| it.name.starts_with("jst.") || document.role() != Role::Targets;
        found.extend(BUILTINS.iter().filter(is_available).map(|it| function(it.name, it)));
        found
    }

    /// The entries of the folder that `typed` leads to from the module of `place`, each with that folder in front.
    fn files(&self, role: Role, place: Label, typed: &str) -> Vec<Suggestion> {
        let folder = &typed[..typed.rfind('/').map_or(0, |slash| slash + 1)];
        let inside = path::join(&place.module, folder.trim_start_matches('/'));
        let root = self
            .document
            .analyser
            .repositories
            .root(place.repository, role)
            .ok()
            .filter(|_| !path::leaves_root(&inside));
        let entries =
            root.and_then(|root| root.list(if inside == "." { "" } else { &inside }).ok()?).unwrap_or_default();
        let entry = |(name, kind): (String, EntryKind)| {
            let kind = if kind == EntryKind::Folder { Kind::FOLDER } else { Kind::FILE };
            string(&format!("{folder}{name}"), kind, String::new())
        };
        entries.into_iter().filter(|(name, _)| name != ".git").map(entry).collect()
    }

    fn modules(&self, role: Role, place: Label, typed: &str) -> Vec<Suggestion> {
        self.files(role, place, typed).into_iter().filter(|entry| entry.kind == Kind::FOLDER).collect()
    }

    /// What the module of `place` defines; for targets, also its source files.
    fn names_in(&self, role: Role, place: Label, typed: &str) -> Vec<Suggestion> {
        let document = self.document;
        let kind = if role == Role::Targets { Kind::REFERENCE } else { Kind::CLASS };
        let file = document.analyser.file(role, place.repository, place.module);
        let members = file.iter().flat_map(|file| &file.members);
        let mut found = Vec::from_iter(members.map(|it| string(&it.key, kind, prose(it.value.get("doc")))));
        let is_own_module = Label { name: sym!(""), ..place } == document.label(sym!(""));
        if is_own_module && role == document.role() && !document.is_imported {
            let names = document.definition_keys().into_iter().filter_map(|index| document.content_at(index));
            found.extend(names.map(|name| string(&name, kind, String::new())));
        }
        match role {
            Role::Targets => found.extend(self.files(Role::Sources, place, typed)),
            Role::Rules if is_own_module => {
                found.extend(BUILT_IN.iter().map(|rule| string(rule.name, kind, rule.doc.to_owned())))
            }
            _ => {}
        }
        found
    }

    /// The local names of the repositories that this one binds.
    fn bindings(&self) -> Vec<&'static str> {
        let repository = self.document.analyser.repositories.get(self.document.views[0].repository);
        repository.iter().flat_map(|it| it.spec.bindings.keys()).map(String::as_str).chain([LIBRARY]).collect()
    }

    /// The label with an empty name in the module that the parts of a name lead to.
    fn module_of(&self, parts: &[Sym]) -> Option<Label> {
        let name = Value::strings(parts.iter().copied().chain([sym!("")]));
        self.document.analyser.parse_label(&name, self.document.label(sym!(""))).ok()
    }

    /// The next part of a name that is written as the list at `list`.
    fn parts_of_label(&self, role: Role, list: usize, typed: &str) -> Vec<Suggestion> {
        let own = self.document.label(sym!(""));
        let position = self.frames.last().map_or(0, |frame| frame.position);
        let before =
            Vec::from_iter(self.document.parts(list).into_iter().take(position).map(|it| it.unwrap_or(sym!(""))));
        let modules_of = |parts: &[Sym]| self.module_of(parts).map(|place| self.modules(role, place, typed));
        let found = match Vec::from_iter(before.iter().map(|part| part.as_str()))[..] {
            [] => modules_of(&[sym!("")]),
            ["@"] => Some(self.bindings().iter().map(|name| string(name, Kind::MODULE, String::new())).collect()),
            ["@", _] | ["./"] => modules_of(&[&before[..], &[sym!("")]].concat()),
            ["FILE" | "TREE" | "SYMLINK", _] => Some(self.files(Role::Sources, own, typed)),
            _ => self.module_of(&before).map(|place| self.names_in(role, place, typed)),
        };
        found.unwrap_or_default()
    }

    /// The ways to go on with the reference that starts with `typed`.
    fn references(&self, role: Role, typed: &str) -> Vec<Suggestion> {
        let behind = |start: &str, found: Vec<Suggestion>| {
            Vec::from_iter(found.into_iter().map(|it| Suggestion { text: format!("{start}{}", it.text), ..it }))
        };
        let module_of = |start: &str| match Reference::parse(&format!("{start}:x")).ok()?.parts().split_last()? {
            (_, []) => Some(self.document.label(sym!(""))),
            (_, parts) => self.module_of(parts),
        };
        let names = |module: &str, name: &str| {
            module_of(module)
                .map_or(Vec::new(), |place| behind(&format!("{module}:"), self.names_in(role, place, name)))
        };
        if let Some((module, name)) = typed.split_once(':') {
            return names(module, name);
        }
        let top = typed.starts_with("./").then_some(2).or(typed.find("//").map(|slashes| slashes + 2));
        let Some((top, rest)) = top.map(|length| typed.split_at(length)) else {
            let starts =
                self.bindings().into_iter().map(|name| format!("{name}//")).chain(["//", "./"].map(String::from));
            return starts.map(|start| string(&start, Kind::MODULE, String::new())).chain(names("", "")).collect();
        };
        let modules = module_of(top).map_or(Vec::new(), |place| behind(top, self.modules(role, place, rest)));
        modules.into_iter().chain(names(typed, "")).collect()
    }

    /// The built-in rules, and those of this repository and of the ones that it binds, each with its whole name.
    fn all_rules(&self) -> Vec<Suggestion> {
        let (document, own) = (self.document, self.document.label(sym!("")));
        let mut found = self.names_in(Role::Rules, own, "");
        let analyser = document.analyser;
        let bound = |name: &str| Some((Some(Sym::new(name)), analyser.repositories.bound(own.repository, name).ok()?));
        for (binding, repository) in self.bindings().into_iter().filter_map(bound).chain([(None, own.repository)]) {
            for module in analyser.modules_below(Role::Rules, repository, sym!("")).unwrap_or_default() {
                let file = analyser
                    .file(Role::Rules, repository, module)
                    .ok()
                    .filter(|_| binding.is_some() || module != own.module);
                for rule in file.iter().flat_map(|file| &file.members) {
                    let reference = Reference::Absolute { repository: binding, module, name: rule.key };
                    let text = match document.is_json {
                        true => format!(
                            "[{}]",
                            Vec::from_iter(reference.parts().iter().map(|part| quoted(part))).join(", ")
                        ),
                        false => format!("@{}", quote(&reference.to_string())),
                    };
                    found.push(code(&text, Kind::CLASS, prose(rule.value.get("doc"))));
                }
            }
        }
        found
    }
}

fn fields(rule: Option<TargetType>) -> Vec<Suggestion> {
    let mut found =
        Vec::from_iter(super::navigate::COMMON_FIELDS.iter().map(|(name, doc)| key(name, (*doc).to_owned())));
    match rule {
        Some(TargetType::BuiltIn(rule)) => {
            found.extend(rule.fields.iter().map(|(name, doc)| key(name, (*doc).to_owned())))
        }
        Some(TargetType::Rule(rule)) => {
            found.extend(rule.fields.iter().map(|field| key(&field.name, prose(field.doc))));
        }
        None => {}
    }
    found
}
