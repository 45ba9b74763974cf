//! The fields that a rule lets its targets set.

use super::Result;
use tenon_base::Sym;
use tenon_base::text::{quoted, suggest};
use tenon_syntax::{Diagnostic, Json, Kind, Member, Place};

/// What a field holds, which also decides when it is evaluated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holds {
    /// Strings that transitions can read too.
    Config,
    Strings,
    Targets,
}

#[derive(Clone, Copy)]
pub struct Declaration {
    pub name: Sym,
    pub place: Place,
    pub holds: Holds,
    /// Whether it is one string or target, and not a list.
    pub is_single: bool,
    pub is_required: bool,
    pub default: Option<&'static Json>,
    pub doc: Option<&'static Json>,
}

const LISTS: [(&str, Holds); 3] =
    [("config_fields", Holds::Config), ("string_fields", Holds::Strings), ("target_fields", Holds::Targets)];

impl Declaration {
    /// The keys of an entry of `"fields"`.
    pub const KEYS: [&str; 5] = ["kind", "default", "required", "config", "doc"];
    pub const KINDS: [&str; 4] = ["string", "strings", "target", "targets"];

    /// Those of the rule `definition`: the ones that can be read, and the first error.
    pub fn all_of(definition: &'static Json) -> (Vec<Declaration>, Result<()>) {
        let (mut all, mut outcome) = (Vec::<Declaration>::new(), Ok(()));
        let doc = |name: Sym| definition.get("field_doc")?.get(&name);
        for (key, holds) in LISTS {
            outcome = outcome.and(definition.strings_at(key).map(drop));
            let mut seen = foldhash::HashSet::default();
            let written = definition.get(key).and_then(Json::as_list).unwrap_or_default();
            let names = written.iter().filter_map(|it| Some((it.as_sym()?, it.place))).filter(|it| seen.insert(it.0));
            all.extend(names.map(|(name, place)| Declaration {
                name,
                place,
                holds,
                is_single: false,
                is_required: false,
                default: None,
                doc: doc(name),
            }));
        }
        outcome = outcome.and(definition.members_at("fields").map(drop));
        for member in definition.members_at("fields").unwrap_or_default() {
            match Declaration::read(member) {
                Ok(field) => all.push(Declaration { doc: field.doc.or_else(|| doc(field.name)), ..field }),
                Err(error) => outcome = outcome.and(Err(error)),
            }
        }
        (all, outcome)
    }

    /// An entry of `"fields"`, which is a kind or a map with one.
    fn read(Member { key, key_place, value }: &'static Member) -> Result<Declaration> {
        if let Some(stray) = value.as_object().unwrap_or_default().iter().find(|it| !Self::KEYS.contains(&&*it.key)) {
            let error = Diagnostic::error(format!("the declaration of a field has no key {}", quoted(&stray.key)));
            let keys = format!("the keys are {}", Self::KEYS.map(quoted).join(", "));
            return Err(error.at(stray.key_place).help(suggest(&stray.key, Self::KEYS)).help(keys));
        }
        let flag = |key: &str| match value.get(key) {
            None => Ok(false),
            Some(Json { kind: Kind::Bool(truth), .. }) => Ok(*truth),
            Some(other) => Err(other.must_be(&quoted(key), "true or false")),
        };
        let kind = value.get("kind").unwrap_or(value);
        let holds = match (kind.as_str(), flag("config")?) {
            (Some("string" | "strings"), true) => Holds::Config,
            (Some("string" | "strings"), false) => Holds::Strings,
            (Some("target" | "targets"), false) => Holds::Targets,
            (Some("target" | "targets"), true) => {
                return Err(Diagnostic::error("only a field of strings can be read by transitions").at(value.place));
            }
            _ => {
                let wanted = format!("one of {}", Self::KINDS.map(quoted).join(", "));
                let hint = kind.as_str().and_then(|kind| suggest(kind, Self::KINDS));
                return Err(kind.must_be(&format!("the kind of the field {}", quoted(key)), &wanted).help(hint));
            }
        };
        let (is_single, is_required) = (matches!(kind.as_str(), Some("string" | "target")), flag("required")?);
        let (default, doc) = (value.get("default").filter(|default| !default.is_null()), value.get("doc"));
        let field = Declaration { name: *key, place: *key_place, holds, is_single, is_required, default, doc };
        field.check_default().map(|()| field)
    }

    fn check_default(&self) -> Result<()> {
        let Some(default) = self.default else { return Ok(()) };
        let entries = if self.is_single { Some(std::slice::from_ref(default)) } else { default.as_list() };
        let fits = |entry: &Json| self.holds == Holds::Targets || entry.as_str().is_some();
        if self.is_required {
            Err(Diagnostic::error("a field that is required has no use for a default").at(default.place))
        } else if entries.is_some_and(|entries| entries.iter().all(fits)) {
            Ok(())
        } else {
            Err(default.must_be(&format!("the default of the field {}", quoted(&self.name)), self.wanted()))
        }
    }

    /// What its value has to be, in words.
    pub fn wanted(&self) -> &'static str {
        match (self.holds, self.is_single) {
            (Holds::Targets, true) => "a target",
            (Holds::Targets, false) => "a list of targets",
            (_, true) => "a string",
            (_, false) => "a list of strings",
        }
    }

    /// What tells it from a plain list that may be left out, in words. For such a list that is nothing.
    pub fn terms(&self) -> String {
        let single = self.is_single.then(|| self.wanted().replacen("a ", "one ", 1));
        let default = self.default.map(|default| format!("by default {}", default.to_serde()));
        let required = self.is_required.then(|| "required".to_owned());
        Vec::from_iter([single, required, default].into_iter().flatten()).join(", ")
    }
}
