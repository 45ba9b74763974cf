//! What the name under the cursor stands for: its documentation, its definition and its uses.

use lsp_types::{Location, Range};

use super::cursor::Cursor;
use super::document::location_in;
use super::slot::Slot;
use crate::inspect::check::{Checker, View};
use tenon_analysis::{BUILT_IN, Declaration, Label, RootPath, SourceKind, Target, TargetType};
use tenon_base::{Sym, path, sym};
use tenon_expr::justlang::{self, Builtin, Importer, builtin_named};
use tenon_expr::{Function, Value};
use tenon_repo::Role;
use tenon_syntax::justlang::{Entry, Module, TokenKind, Word, name_uses};
use tenon_syntax::{Json, Place};

/// The keys that every target can have.
pub const COMMON_FIELDS: [(&str, &str); 4] = [
    ("type", "The rule of the target."),
    ("arguments_config", "The variables that the fields may read, as a literal list."),
    ("tainted", "Marks such as \"test\". A target must carry all the marks of its dependencies."),
    ("doc", "The lines that `tenon describe` shows."),
];

/// What a name stands for.
#[derive(Default)]
pub struct Meaning {
    pub doc: String,
    pub definition: Option<Location>,
    /// If it is a target, a source, a rule or an expression.
    label: Option<(Role, Label)>,
}

/// A doc string, which is a list of lines or one text.
pub fn prose(doc: Option<&Json>) -> String {
    let lines = doc.map(|doc| doc.as_list().unwrap_or(std::slice::from_ref(doc))).unwrap_or_default();
    Vec::from_iter(lines.iter().filter_map(Json::as_str)).join("\n")
}

/// The lines of comment right above `place`.
fn comments_above(place: Place) -> String {
    let lines = place.source.text[..place.start as usize].rsplit('\n').skip(1);
    let mut comments = Vec::from_iter(lines.map_while(|line| line.trim().strip_prefix("//")).map(str::trim));
    comments.reverse();
    comments.join("\n")
}

/// The line on which a local or a field is defined, and the comments above it.
pub fn written_doc(name: Place) -> String {
    let line = name.source.text[name.start as usize..].lines().next().unwrap_or_default();
    format!("{}\n\n{}", tenon_base::text::shorten(line, 200), comments_above(name)).trim_end().to_owned()
}

/// The maps that document the variables at the cursor.
pub fn variable_docs(cursor: &Cursor) -> Vec<&'static Json> {
    let of_rule = match cursor.enclosing_rule() {
        Some(TargetType::Rule(rule)) => Some(&rule.definition.value),
        _ => None,
    };
    let definitions = cursor.own_definition().into_iter().chain(of_rule);
    definitions.flat_map(|it| [it.get("config_doc"), it.get("vars_doc")]).flatten().collect()
}

fn described(doc: impl Into<String>) -> Meaning {
    Meaning { doc: doc.into(), ..Meaning::default() }
}

fn of_function(builtin: &Builtin) -> Meaning {
    described(format!("{}\n\n{}", builtin.usage(), builtin.doc))
}

/// The entry `name` in one of the lists or maps that `definition` has at `keys`.
fn declaration(definition: &Json, keys: &[&str], name: Sym) -> Option<Place> {
    let find = |value: &Json| {
        let in_list = value.as_list().unwrap_or_default().iter().find(|item| item.as_sym() == Some(name));
        let in_map = || value.as_object()?.iter().find(|member| member.key == name);
        in_list.map(|item| item.place).or_else(|| Some(in_map()?.key_place))
    };
    keys.iter().filter_map(|key| definition.get(key)).find_map(find)
}

impl Cursor<'_> {
    /// The name of the definition around the cursor.
    fn own_name(&self) -> Option<Sym> {
        self.frames.first()?.key.filter(|_| !self.document.is_imported)
    }

    /// The JSON form of the definition around the cursor, if the file can be read.
    pub fn own_definition(&self) -> Option<&'static Json> {
        Some(
            &self.document.analyser.definition(self.document.role(), self.document.label(self.own_name()?)).ok()?.value,
        )
    }

    fn imported(&self, written: &str) -> Option<&'static Module> {
        let View { role, repository, module, .. } = self.document.views[0];
        let importer = self.document.analyser.importer(role, repository);
        let here = justlang::Location::own(&path::join(&module, "file"));
        here.candidates(written).ok()?.into_iter().find_map(|location| importer.module(location).ok()?)
    }

    /// The keys of the local `owner`, if that is a literal map or an imported file that ends in one.
    pub fn members_of(&self, owner: &str) -> Vec<Word> {
        let document = self.document;
        let is_binder = |index: &usize| document.text_at(*index) == "local" && document.text_at(index + 1) == owner;
        let Some(value) = (0..self.index).rfind(is_binder).map(|index| index + 3) else { return Vec::new() };
        if document.kind_at(value) == TokenKind::Mark(b'{') {
            let word =
                |index| Some(Word { text: document.content_at(index)?, place: document.place(document.tokens[index]) });
            return document.keys(value).filter_map(word).collect();
        }
        let path = document.content_at(value + 1).filter(|_| document.text_at(value) == "import");
        let entries = path.and_then(|path| self.imported(&path)).map_or(&[][..], Module::entries);
        entries.iter().filter_map(Entry::name).collect()
    }

    fn defined_at(&self, place: Option<Place>, doc: String) -> Meaning {
        Meaning { definition: place.and_then(|place| self.document.location(place)), ..described(doc) }
    }

    fn of_source(&self, label: Label) -> Meaning {
        let wanted =
            RootPath { repository: label.repository, role: Role::Sources, path: Sym::new(&label.beside(&label.name)) };
        let exists = self.document.analyser.exists(Target::Source(SourceKind::File, label)).is_ok();
        let file = exists.then(|| self.document.file_of(wanted)).flatten();
        let definition = file.and_then(|file| location_in(&file, Range::default()));
        Meaning { definition, label: Some((Role::Targets, label)), ..Meaning::default() }
    }

    fn of_label(&self, role: Role, label: Label) -> Meaning {
        let (document, analyser) = (self.document, self.document.analyser);
        let Ok(definition) = analyser.definition(role, label) else {
            // The text may be half-written, and then only its tokens tell what it defines.
            let is_own_file = role == document.role() && label == document.label(label.name);
            let is_key = |index: &usize| is_own_file && document.content_at(*index) == Some(label.name);
            return match document.definition_keys().into_iter().find(is_key) {
                Some(key) => self.defined_at(Some(document.place(document.tokens[key])), String::new()),
                None if role == Role::Targets => self.of_source(label),
                None => Meaning::default(),
            };
        };
        let mut parts = vec![format!("{} {}", role.word(), analyser.show_label(label))];
        parts.extend([prose(definition.value.get("doc")), comments_above(definition.key_place)]);
        let lists = [
            ("fields", "Fields"),
            ("string_fields", "String fields"),
            ("config_fields", "Config fields"),
            ("target_fields", "Target fields"),
            ("vars", "Variables"),
        ];
        for (key, title) in lists.into_iter().filter(|_| role != Role::Targets) {
            let of_map = definition.value.members_at(key).unwrap_or_default().into_iter().map(|member| member.key);
            let names = definition.value.strings_at(key).unwrap_or_default().into_iter().chain(of_map);
            let names = Vec::from_iter(names.map(Sym::as_str));
            parts.extend((!names.is_empty()).then(|| format!("{title}: {}", names.join(", "))));
        }
        parts.retain(|part| !part.is_empty());
        Meaning { label: Some((role, label)), ..self.defined_at(Some(definition.key_place), parts.join("\n\n")) }
    }

    fn of_name(&self, role: Role, name: &Value) -> Option<Meaning> {
        let (analyser, own) = (self.document.analyser, self.document.label(sym!("")));
        if let Some(rule) = BUILT_IN.iter().find(|rule| role == Role::Rules && name.as_str() == Some(rule.name)) {
            let fields = Vec::from_iter(rule.fields.iter().map(|field| field.0)).join(", ");
            return Some(described(format!("built-in rule {}\n\n{}\n\nFields: {fields}", rule.name, rule.doc)));
        }
        Some(match analyser.parse_target(name, own).ok()? {
            Target::Named(label) => self.of_label(role, label),
            other => self.of_source(other.label()?),
        })
    }

    fn of_field(&self, rule: &'static Json, name: Sym) -> Meaning {
        if let Some(field) = Declaration::all_of(rule).0.into_iter().find(|field| field.name == name) {
            return self
                .defined_at(Some(field.place), format!("{}\n\n{}", prose(field.doc), field.terms()).trim().to_owned());
        }
        let place = declaration(rule, &["implicit", "anonymous"], name);
        self.defined_at(place, prose(rule.get("field_doc").and_then(|docs| docs.get(&name))))
    }

    /// A provider is defined where a rule documents it, or else by the first rule that gives it.
    fn of_provider(&self, name: Sym) -> Option<Meaning> {
        let rule = *Checker::new(self.document.analyser).known_providers().givers.get(&name)?;
        let place = declaration(&rule.value, &["provides_doc"], name).unwrap_or(rule.key_place);
        Some(self.defined_at(Some(place), prose(rule.value.get("provides_doc").and_then(|docs| docs.get(&name)))))
    }

    fn of_local(&self) -> Option<Meaning> {
        let start = self.document.tokens[self.index].start;
        let binder =
            name_uses(&self.document.parsed()?.root).into_iter().find(|it| it.name.place.start == start)?.binder?;
        Some(self.defined_at(Some(binder.place), written_doc(binder.place)))
    }

    pub fn meaning(&self) -> Option<Meaning> {
        let document = self.document;
        let slot = self.slot();
        if let Slot::Label(role, list) = slot {
            return self
                .name(list)
                .and_then(|name| self.of_name(role, &name))
                .or_else(|| self.content().and_then(|_| self.of_local()));
        }
        let word = self.content()?;
        match slot {
            Slot::OwnName if !document.is_imported => Some(self.of_label(document.role(), document.label(word))),
            Slot::Field(rule) => {
                let fixed = match &rule {
                    Some(TargetType::BuiltIn(rule)) => rule.fields,
                    _ => &[],
                };
                match (COMMON_FIELDS.iter().chain(fixed).find(|field| field.0 == &*word), rule) {
                    (Some((_, doc)), _) => Some(described(*doc)),
                    (None, Some(TargetType::Rule(rule))) => Some(self.of_field(&rule.definition.value, word)),
                    _ => None,
                }
            }
            Slot::FieldName => Some(self.of_field(self.own_definition()?, word)),
            Slot::ImportName => {
                self.of_name(Role::Expressions, &self.own_definition()?.get("imports")?.get(&word)?.into())
            }
            Slot::Variable => {
                let keys = ["arguments_config", "config_vars", "vars"];
                let place = self.own_definition().and_then(|own| declaration(own, &keys, word));
                Some(self.defined_at(place, prose(variable_docs(self).iter().find_map(|docs| docs.get(&word)))))
            }
            Slot::Provider => self.of_provider(word),
            Slot::Construct => {
                let function = Function::named(word)?;
                let keys = Vec::from_iter(function.signature().keys.iter().map(|key| key.name)).join(", ");
                Some(described(format!(
                    "{word} ({keys})\n\n{}",
                    Builtin::of(function).map_or("", |builtin| builtin.doc)
                )))
            }
            Slot::ImportPath => {
                let start = Place { start: 0, end: 0, ..self.imported(&word)?.root.place };
                Some(self.defined_at(Some(start), String::new()))
            }
            Slot::SourcePath => Some(self.of_source(document.label(word))),
            Slot::Member("jst") => builtin_named(&format!("jst.{word}")).map(of_function),
            Slot::Member(owner) => {
                let member = self.members_of(owner).into_iter().find(|member| member.text == word)?;
                Some(self.defined_at(Some(member.place), written_doc(member.place)))
            }
            _ if self.is_quoted() => None,
            _ => self.of_local().or_else(|| builtin_named(&word).map(of_function)),
        }
    }

    /// Where the workspace mentions the target, rule or expression that the cursor is on, without its definition.
    pub fn uses(&self, meaning: &Meaning) -> Vec<Location> {
        let (document, analyser) = (self.document, self.document.analyser);
        let mut places = Vec::new();
        if let Some((wanted, label)) = meaning.label {
            for View { role, repository, module, .. } in
                Checker::new(analyser).workspace_files().unwrap_or_default().into_iter().flatten()
            {
                for &definition in analyser.file(role, repository, module).iter().flat_map(|file| &file.members) {
                    let own = Label { repository, module, name: definition.key };
                    let names = match wanted {
                        Role::Rules => {
                            definition.value.get("type").into_iter().filter(|_| role == Role::Targets).collect()
                        }
                        Role::Expressions => definition
                            .value
                            .members_at("imports")
                            .unwrap_or_default()
                            .iter()
                            .map(|it| &it.value)
                            .collect(),
                        _ => Checker::new(analyser).written_dependencies(role, own, definition),
                    };
                    let is_it = |name: &&Json| {
                        analyser.parse_target(&Value::from(*name), own).is_ok_and(|it| it.label() == Some(label))
                    };
                    places.extend(names.into_iter().filter(is_it).map(|name| name.place));
                }
            }
        }
        places.sort_by_key(|place| (&place.source.name, place.start));
        places.dedup_by_key(|place| (&place.source.name, place.start));
        places.into_iter().filter_map(|place| document.location(place)).collect()
    }
}
