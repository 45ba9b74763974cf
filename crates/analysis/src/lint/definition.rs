//! Checking one target, rule or expression, and how it fits those that it names.

use foldhash::HashSet;

use super::expression::{Need, Site, Stray, Walker};
use super::types::{MAPS, NAMES, STRINGS, Sort};
use super::{Code, Finding};
use crate::builtin::BuiltIn;
use crate::rule::RESERVED;
use crate::{Analyser, BUILT_IN, Declaration, Holds, Label, Rule, rule_test};
use tenon_base::Sym;
use tenon_base::text::{quoted, suggest};
use tenon_repo::Role;
use tenon_syntax::{Diagnostic, Json, Kind, Member, Place};

pub const EXPRESSION_KEYS: [&str; 5] = ["doc", "expression", "imports", "vars", "vars_doc"];

#[derive(Default)]
pub struct Checked {
    pub findings: Vec<Finding>,
    /// The rules and expressions that the definition names.
    pub uses: Vec<(Role, Label)>,
    /// The repositories that it names and whose files are not at hand.
    pub unavailable: Vec<Sym>,
    /// The providers that are asked for by a literal name, each with the definition that asks.
    pub providers: Vec<(Label, &'static Json)>,
}

/// Whether the target's fields are all literal.
pub fn is_plain(definition: &Member) -> bool {
    fn has_object(json: &Json) -> bool {
        matches!(json.kind, Kind::Object(_)) || json.as_list().is_some_and(|items| items.iter().any(has_object))
    }
    !definition.value.as_object().unwrap_or_default().iter().any(|field| has_object(&field.value))
}

/// How far a check looks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// It leaves out what takes reading other rules and expressions.
    OwnText,
    WithImports,
}

pub fn check(analyser: &Analyser, role: Role, label: Label, definition: &'static Member, reach: Reach) -> Checked {
    let declared_in = match role {
        Role::Rules => "config_vars",
        Role::Expressions => "vars",
        _ => "arguments_config",
    };
    let walker = Walker::new(Site::Rule, declared_in);
    let mut checker = Checker { analyser, label, definition, reach, walker, checked: Checked::default() };
    checker.walker.is_justlang = analyser.file(role, label.repository, label.module).is_ok_and(|file| file.is_justlang);
    checker.walker.declare(&definition.value);
    match role {
        _ if definition.value.as_object().is_none() => {
            checker.walker.misshapen(
                &definition.value,
                &format!("the definition of {}", quoted(&definition.key)),
                "a map",
            );
        }
        Role::Rules => checker.rule(),
        Role::Expressions => checker.expression(),
        _ => checker.target(),
    }
    Checked { findings: checker.walker.findings, ..checker.checked }
}

struct Checker<'a> {
    analyser: &'a Analyser,
    label: Label,
    definition: &'static Member,
    reach: Reach,
    walker: Walker,
    checked: Checked,
}

fn members_at(json: &'static Json, key: &str) -> Vec<&'static Member> {
    json.get(key).map(Json::sorted_members).unwrap_or_default()
}

impl Checker<'_> {
    /// The rule or expression that `name` names, if it can be read.
    fn resolve(&mut self, role: Role, name: &Json) -> Option<(Label, &'static Member)> {
        let code = if role == Role::Rules { Code::UnknownRule } else { Code::UnknownImport };
        let error = match self.analyser.written_label(name, self.label) {
            Ok(label) if self.analyser.repositories.root(label.repository, role).is_err() => {
                self.checked.unavailable.push(label.repository);
                return None;
            }
            Ok(label) => match self.analyser.definition(role, label) {
                Ok(definition) => {
                    self.checked.uses.push((role, label));
                    return Some((label, definition));
                }
                // The mistake is in that file, and is reported there once, however many name it.
                Err(error) if error.place.is_some() => {
                    self.walker.findings.push(Finding::unreadable(error));
                    return None;
                }
                Err(error) => error,
            },
            Err(error) => error,
        };
        let built_in = name.as_str().filter(|_| role == Role::Rules);
        let error =
            error.at(name.place).help(built_in.and_then(|name| suggest(name, BUILT_IN.iter().map(|rule| rule.name))));
        self.walker.report(code, error.help(format!("define the {} there, or correct this name", role.word())));
        None
    }

    fn target(&mut self) {
        let json = &self.definition.value;
        let Some(written) = json.get("type") else {
            let error = Diagnostic::error("a target needs the key \"type\", which names its rule");
            let help = "add a rule, such as \"type\": \"generic\"".to_owned();
            return self.walker.report(Code::MissingKey, error.at(self.definition.key_place).help(help));
        };
        self.field("tainted", STRINGS, Site::EarlyField);
        if let Some(rule) = self.analyser.built_in(written, self.label) {
            return self.built_in_target(rule);
        }
        let Some((label, rule)) = self.resolve(Role::Rules, written) else { return };
        let (fields, analyser) = (Declaration::all_of(&rule.value).0, self.analyser);
        let names = fields.iter().map(|field| field.name.as_str());
        let required = fields.iter().filter(|field| field.is_required).map(|field| field.name.as_str());
        self.field_names(&|| format!("the rule {}", analyser.show_label(label)), names, required);
        for field in &fields {
            let sort = match (field.holds, field.is_single) {
                (Holds::Targets, true) => Sort::OrNull(&Sort::Name),
                (Holds::Targets, false) => NAMES,
                (_, true) => Sort::OrNull(&Sort::String),
                (_, false) => STRINGS,
            };
            let site = if field.holds == Holds::Strings { Site::LateField } else { Site::EarlyField };
            self.field(field.name.as_str(), sort, site);
        }
    }

    fn field_names(
        &mut self,
        rule: &dyn Fn() -> String,
        fields: impl Iterator<Item = &'static str> + Clone,
        required: impl Iterator<Item = &'static str>,
    ) {
        let (json, owner) = (&self.definition.value, (rule, self.definition.key_place));
        self.walker.keys(json, owner, fields.chain(RESERVED), required, Stray::Field);
    }

    fn field(&mut self, name: &'static str, sort: Sort, site: Site) {
        if let Some(json) = self.definition.value.get(name) {
            self.walker.site = site;
            self.walker.expression(json, Need::of(name, sort));
        }
    }

    fn built_in_target(&mut self, rule: &'static BuiltIn) {
        let (json, fields) = (&self.definition.value, rule.fields.iter().map(|field| field.0));
        let required = fields.clone().find(|name| *name == "target" && rule.name != rule_test::NAME);
        self.field_names(&|| format!("the rule {}", quoted(rule.name)), fields.clone(), required.into_iter());
        self.walker.properties(json);
        for name in fields {
            let sort = Sort::of_built_in_field(name);
            match (rule.name, name) {
                // The target may be wrong on purpose.
                (_, "definition") => {}
                ("export", _) | (_, "files") => {
                    json.get(name).into_iter().for_each(|value| self.walker.literal(value, Need::of(name, sort)));
                }
                (_, "deps" | "dirs" | "target" | "config") => self.field(name, sort, Site::EarlyField),
                _ => self.field(name, sort, Site::LateField),
            }
        }
        self.walker.site = Site::EarlyField;
        for file in members_at(json, "files").into_iter().filter(|_| rule.name == "install") {
            self.walker.expression(&file.value, Need::of(file.key.as_str(), Sort::Name));
        }
    }

    fn own_keys(&mut self, noun: &str, known: &[&'static str], stray: Stray) {
        let Member { key, key_place, value } = self.definition;
        let owner = || format!("the {noun} {}", quoted(key));
        let required = ["expression"].into_iter();
        self.walker.keys(value, (&owner, *key_place), known.iter().copied(), required, stray);
    }

    fn expression(&mut self) {
        self.own_keys("expression", &EXPRESSION_KEYS, Stray::UnnoticedKey);
        self.field("expression", Sort::Any, Site::Rule);
        if self.reach == Reach::WithImports {
            self.imports();
            self.load(self.analyser.import(self.label).err());
        }
    }

    fn rule(&mut self) {
        let json = &self.definition.value;
        self.own_keys("rule", &Rule::KEYS, Stray::RuleKey);
        self.walker.declarations = Declaration::all_of(json).0;
        self.walker.site = Site::Transition;
        for transition in members_at(json, "config_transitions") {
            self.walker.expression(&transition.value, Need::of(transition.key.as_str(), MAPS));
        }
        let early = (std::mem::take(&mut self.walker.fields), self.walker.calls.clone());
        self.field("expression", Sort::Result, Site::Rule);
        if self.reach == Reach::OwnText {
            return;
        }
        let late = (std::mem::take(&mut self.walker.fields), self.walker.calls[early.1.len()..].to_vec());
        let imports = self.imports();
        self.walker.strings(json, "tainted");
        for key in ["config_fields", "string_fields", "target_fields"] {
            self.walker.strings(json, key);
        }
        let settable = std::mem::take(&mut self.walker.declarations);
        let config = Vec::from_iter(settable.iter().filter(|it| it.holds == Holds::Config).map(|it| it.name));
        let others = ["implicit", "anonymous"].into_iter().flat_map(|key| members_at(json, key)).map(|field| field.key);
        let all: Vec<Sym> = settable.iter().map(|field| field.name).chain(others).collect();
        for ((fields, calls), declared, noun) in [(early, &config, "config field"), (late, &all, "field")] {
            for (name, place) in fields {
                self.declared(name, declared, noun, place, None);
            }
            for (name, place, call) in self.fields_of_imports(&calls, &imports) {
                self.declared(name, declared, noun, call, Some(place));
            }
        }
        for doc in members_at(json, "field_doc").into_iter().filter(|doc| !all.contains(&doc.key)) {
            let message = format!("\"field_doc\" describes {}, but the rule has no such field", quoted(&doc.key));
            let warning = Diagnostic::warning(message).at(doc.key_place).help(suggest(&doc.key, &all));
            self.walker.report(Code::UndeclaredField, warning.help("declare the field, or remove this".to_owned()));
        }
        for field in members_at(json, "anonymous") {
            for entry in members_at(&field.value, "rule_map") {
                self.resolve(Role::Rules, &entry.value);
            }
        }
        self.load(self.analyser.rule(self.label).err());
    }

    /// Reports why analysis refuses the definition, unless that has been said already or will be of an import.
    fn load(&mut self, refusal: Option<Diagnostic>) {
        let Some((error, place)) = refusal.and_then(|error| Some((error.clone(), error.place?))) else { return };
        let (start, end) = (self.definition.key_place, self.definition.value.place.end);
        let inside =
            |place: Place| std::ptr::eq(place.source, start.source) && (start.start..end).contains(&place.start);
        // A cycle of imports is closed in another definition, and its notes lead through this one.
        let is_own = inside(place) || error.notes.iter().filter_map(|note| note.1).any(inside);
        let is_said = |found: &Finding| {
            matches!(found.code, Code::MissingKey | Code::UnknownKey) && place.start == start.start
                || found.diagnostic.place.is_some_and(|other| other.start == place.start)
        };
        if is_own && self.checked.unavailable.is_empty() && !self.walker.findings.iter().any(is_said) {
            self.walker.report(Code::InvalidDefinition, error.help("change or remove what is marked".to_owned()));
        }
    }

    /// `place` is of the name given to `FIELD`, or else of the call that leads to the one at `imported`.
    fn declared(&mut self, name: Sym, declared: &[Sym], noun: &str, place: Place, imported: Option<Place>) {
        if declared.contains(&name) {
            return;
        }
        let mut error =
            Diagnostic::error(format!("the rule {} has no {noun} {}", quoted(&self.label.name), quoted(&name)));
        if imported.is_some() {
            error = error.note_at("this call leads to an expression that reads it", imported);
        }
        let lists = if noun == "field" { "\"string_fields\" or \"target_fields\"" } else { "\"config_fields\"" };
        let error = error.at(place).help(suggest(&name, declared)).help(format!("add {} to {lists}", quoted(&name)));
        self.walker.report(Code::UndeclaredField, error);
    }

    /// Compares the imports with the calls, and gives those that can be read, by local name.
    fn imports(&mut self) -> Vec<(Sym, Label)> {
        let (imports, calls) = (members_at(&self.definition.value, "imports"), std::mem::take(&mut self.walker.calls));
        let mut unused: Vec<Sym> = imports.iter().map(|import| import.key).collect();
        unused.retain(|name| calls.iter().all(|call| call.0 != *name));
        for (name, place) in calls.iter().filter(|call| imports.iter().all(|import| import.key != call.0)) {
            // A slip in the call is one mistake, not an unused import as well.
            let meant = tenon_base::text::nearest(name, imports.iter().map(|import| import.key));
            unused.retain(|name| Some(*name) != meant);
            let help =
                meant.map_or("add it to \"imports\"".to_owned(), |meant| format!("did you mean {}?", quoted(&meant)));
            let error = Diagnostic::error(format!("CALL_EXPRESSION names {}, which is not imported", quoted(name)));
            self.walker.report(Code::UnknownImport, error.at(*place).help(help));
        }
        // A call may hide in a construct that could not be read.
        let unread = [Code::UnknownFunction, Code::UnknownKey, Code::MissingKey];
        let hidden = self.walker.findings.iter().any(|found| unread.contains(&found.code));
        let text = self.definition.value.place.text();
        for import in imports.iter().filter(|import| unused.contains(&import.key)) {
            let mentions = text.matches(import.key_place.text()).count();
            if !hidden || mentions == 1 + import.value.place.text().matches(import.key_place.text()).count() {
                let warning = Diagnostic::warning(format!("the import {} is never called", quoted(&import.key)));
                self.walker.report(Code::UnusedImport, warning.at(import.key_place).help("remove it".to_owned()));
            }
        }
        let resolve = |import: &Member| Some((import.key, self.resolve(Role::Expressions, &import.value)?.0));
        imports.into_iter().filter_map(resolve).collect()
    }

    /// The fields that `calls` read by a literal name: each with the place of the name and of the call.
    fn fields_of_imports(&self, calls: &[(Sym, Place)], imports: &[(Sym, Label)]) -> Vec<(Sym, Place, Place)> {
        let (mut found, mut seen) = (Vec::new(), HashSet::default());
        for (name, call) in calls {
            let mut pending = Vec::from_iter(imports.iter().find(|import| import.0 == *name).map(|import| import.1));
            while let Some(label) = pending.pop() {
                let Some(Ok(definition)) =
                    seen.insert(label).then(|| self.analyser.definition(Role::Expressions, label))
                else {
                    continue;
                };
                let mut walker = Walker::new(Site::Rule, "vars");
                walker.declare(&definition.value);
                definition.value.get("expression").into_iter().for_each(|json| walker.expression(json, Need::ANY));
                found.extend(walker.fields.iter().map(|(field, place)| (*field, *place, *call)));
                let inner = walker.calls.iter().filter_map(|call| definition.value.get("imports")?.get(&call.0));
                pending.extend(inner.filter_map(|name| self.analyser.written_label(name, label).ok()));
            }
        }
        found
    }
}
