//! From the JSON form to Justlang, as a person would write it.
//!
//! The text is made without layout, then checked by lowering it, and laid out by the formatter. An expression that is
//! malformed, or that Justlang would refuse although it is never reached, is kept as it is inside `jst.json`.

use foldhash::HashSet;

use super::file::{FileKind, NoImports, Reading, lower};
use super::library::{Builtin, Passing, global_names};
use super::lower::Sharing;
use crate::signature::Absent;
use crate::{Function, Result};
use tenon_base::{Sym, leak, sym};
use tenon_syntax::justlang::{self, Reference, is_identifier, quote};
use tenon_syntax::{Json, Kind, Member, Place, Source};

/// `root`, a file of the kind `kind`, in Justlang. `comments` are places in the same file, and are carried over.
pub fn raise(root: &Json, comments: &[Place], kind: FileKind) -> Result<String> {
    let parse =
        |text: String| justlang::parse(leak(Source { name: format!("{} in Justlang", root.place.source.name), text }));
    let compiles = |text: String| parse(text).and_then(|module| lower(&module, kind, "", &NoImports)).is_ok();
    let mut raiser = Raiser { kind, style: Style::Natural, comments, scope: Vec::new(), imports: Vec::new() };
    let mut text = raiser.comments_before(root.place.start);
    match root.as_object() {
        Some(definitions) if kind.holds_definitions() => {
            let mut entries = Vec::new();
            for definition in definitions {
                entries
                    .push(raiser.checked(|this| this.definition(definition), |entry| compiles(format!("{{{entry}}}"))));
            }
            text += &format!("{{{}{}}}", entries.join("\n\n"), raiser.comments_before(root.place.end));
        }
        _ if kind.holds_definitions() => text += &raiser.data(root, Hint::None),
        _ => text += &raiser.checked(|this| this.whole_expression(root, Hint::None), |text| compiles(text.to_owned())),
    }
    text += &raiser.comments_before(u32::MAX);
    Ok(justlang::format(&parse(text)?))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Style {
    Natural,
    /// Each expression is wrapped in `jst.json`.
    Verbatim,
}

/// What a value probably is. That decides whether a pair of strings reads better as a reference, which means the same.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Hint {
    None,
    Name,
    /// A list or a map of names.
    Names,
    /// A list or a map of lists of names.
    Lists,
}

impl Hint {
    pub fn of_entries(self) -> Hint {
        match self {
            Hint::Lists => Hint::Names,
            Hint::Names => Hint::Name,
            Hint::Name | Hint::None => Hint::None,
        }
    }
}

pub(super) struct Raiser<'c> {
    pub kind: FileKind,
    style: Style,
    /// The comments that are not written yet.
    comments: &'c [Place],
    pub scope: Vec<Bound>,
    /// The imports of the current definition that are called by reference.
    pub imports: Vec<(Sym, Reference)>,
}

/// A variable that the JSON binds.
pub(super) struct Bound {
    pub name: Sym,
    /// The name of the local that stands for it, or `None` if it stays a variable.
    pub local: Option<String>,
}

pub(super) fn key_text(key: &str) -> String {
    if is_identifier(key) { key.to_owned() } else { quote(key) }
}

/// The key of a map inside an expression. A plain `type` would make the map look like a JSON construct.
pub(super) fn key_in_expression(key: Sym, value: &Json) -> String {
    let is_harmless = value.as_sym().is_some_and(|name| Function::named(name).is_none());
    if key == sym!("type") && !is_harmless { "['type']".to_owned() } else { key_text(&key) }
}

pub(super) fn string_text(text: &str) -> String {
    let is_block = text.ends_with('\n')
        && text.lines().count() > 1
        && !text.starts_with(char::is_whitespace)
        && !text.contains(|character: char| character.is_control() && !matches!(character, '\n' | '\t'));
    if !is_block {
        return quote(text);
    }
    format!("|||\n{}|||", text.lines().map(|line| format!("  {line}\n")).collect::<String>())
}

pub(super) fn reference_text(reference: Reference) -> String {
    format!("@{}", quote(&reference.to_string()))
}

fn reference_of(json: &Json) -> Option<Reference> {
    match json.as_sym() {
        Some(name) => Some(Reference::Local { name }),
        None => Reference::of_list(&json.as_list()?.iter().map(Json::as_sym).collect::<Option<Vec<_>>>()?),
    }
}

/// The list `json` as a reference, if it is one.
pub(super) fn name_text(json: &Json, hint: Hint) -> Option<String> {
    let items = json.as_list()?;
    if let [marker, module, path] = items
        && let Some(marker @ ("FILE" | "TREE" | "GLOB" | "SYMLINK")) = marker.as_str()
        && module.is_null()
    {
        return Some(format!("jst.{}({})", marker.to_lowercase(), quote(path.as_str()?)));
    }
    if let [marker, module, pattern, excluded @ ..] = items
        && marker.as_str() == Some("GLOB")
        && module.is_null()
    {
        let excluded: Vec<String> = excluded.iter().map(|it| it.as_str().map(quote)).collect::<Option<_>>()?;
        return Some(format!("jst.glob({},exclude=[{}])", quote(pattern.as_str()?), excluded.join(",")));
    }
    reference_of(json).filter(|_| items.len() > 2 || hint == Hint::Name).map(reference_text)
}

/// Whether `test` holds for `json` or for anything inside it.
pub(super) fn contains(json: &Json, test: &impl Fn(&Json) -> bool) -> bool {
    test(json)
        || json.as_list().unwrap_or_default().iter().any(|item| contains(item, test))
        || json.as_object().unwrap_or_default().iter().any(|member| contains(&member.value, test))
}

pub(super) fn function_of(json: &Json) -> Option<Function> {
    Function::named(json.get("type")?.as_sym()?)
}

fn called_names(json: &Json, found: &mut HashSet<Sym>) {
    if function_of(json) == Some(Function::CallExpression) {
        found.extend(json.get("name").and_then(Json::as_sym));
    }
    json.as_list().unwrap_or_default().iter().for_each(|item| called_names(item, found));
    json.as_object().unwrap_or_default().iter().for_each(|member| called_names(&member.value, found));
}

impl Raiser<'_> {
    /// What `write` gives in the natural style if that `compiles`, and else in the verbatim style.
    fn checked(&mut self, write: impl Fn(&mut Self) -> Option<String>, compiles: impl Fn(&str) -> bool) -> String {
        let comments = self.comments;
        self.style = Style::Natural;
        write(self).filter(|text| compiles(text)).unwrap_or_else(|| {
            (self.style, self.comments) = (Style::Verbatim, comments);
            self.scope.clear();
            write(self).expect("anything can be written verbatim")
        })
    }

    /// The comments that come before `offset`. One that follows code on its line stays on that line.
    pub fn comments_before(&mut self, offset: u32) -> String {
        let (before, after) = self.comments.split_at(self.comments.partition_point(|comment| comment.start < offset));
        self.comments = after;
        let line = |comment: &Place| {
            let starts_line =
                comment.source.text[..comment.start as usize].trim_end_matches([' ', '\t']).ends_with('\n');
            format!("{}{}", if starts_line { '\n' } else { ' ' }, comment.text())
        };
        before.iter().map(line).collect::<Vec<_>>().join("\n").replace("\n\n", "\n")
            + if before.is_empty() { "" } else { "\n" }
    }

    /// `json` as data that is not evaluated.
    pub fn data(&mut self, json: &Json, hint: Hint) -> String {
        let comments = self.comments_before(json.place.start);
        comments
            + &match &json.kind {
                Kind::String(text) => string_text(text),
                Kind::List(items) => name_text(json, hint).unwrap_or_else(|| {
                    format!(
                        "[{}]",
                        Vec::from_iter(items.iter().map(|item| self.data(item, hint.of_entries()))).join(",")
                    )
                }),
                Kind::Object(members) => {
                    let entry = |Member { key, key_place, value }: &Member| {
                        let comments = self.comments_before(key_place.start);
                        format!("{comments}{}:{}", key_text(key), self.data(value, hint.of_entries()))
                    };
                    format!("{{{}}}", Vec::from_iter(members.iter().map(entry)).join(","))
                }
                Kind::Null | Kind::Bool(_) | Kind::Number(_) => json.place.text().to_owned(),
            }
    }

    fn whole_expression(&mut self, json: &Json, hint: Hint) -> Option<String> {
        match self.style {
            Style::Verbatim if contains(json, &|inner| inner.as_object().is_some()) => {
                Some(format!("jst.json({})", self.data(json, Hint::None)))
            }
            _ => Some(self.expression(json, hint)?.text),
        }
    }

    /// The entry for `definition`, with its comma.
    fn definition(&mut self, definition: &Member) -> Option<String> {
        let json = &definition.value;
        let head = format!("{}{}:", self.comments_before(definition.key_place.start), key_text(&definition.key));
        if json.as_object().is_none() {
            return Some(format!("{head}{},", self.data(json, Hint::None)));
        }
        self.imports.clear();
        if self.style == Style::Natural && self.kind.sharing() == Sharing::EvaluateOnce {
            let mut called = HashSet::default();
            let expressions = ["expression", "config_transitions"].into_iter().filter_map(|key| json.get(key));
            expressions.for_each(|expression| called_names(expression, &mut called));
            let imports = json.get("imports").map(Json::sorted_members).unwrap_or_default();
            let by_reference = |import: &Member| Some((import.key, reference_of(&import.value)?));
            self.imports
                .extend(imports.into_iter().filter(|import| called.contains(&import.key)).filter_map(by_reference));
        }
        Some(format!("{head}{},", self.members(json)?))
    }

    /// The map `json`, which is a definition.
    fn members(&mut self, json: &Json) -> Option<String> {
        let rule = json.get("type").and_then(Json::as_str);
        let mut entries = String::new();
        for member in json.as_object()? {
            let comments = self.comments_before(member.key_place.start);
            entries += &comments;
            if let Some(value) = self.value_of_key(rule, member)? {
                entries += &format!("{}:{value},", key_text(&member.key));
            }
        }
        Some(format!("{{\n{entries}{}}}", self.comments_before(json.place.end)))
    }

    /// The text of one value of a definition, or `Some(None)` if the key is no longer needed.
    fn value_of_key(&mut self, rule: Option<&str>, Member { key, value, .. }: &Member) -> Option<Option<String>> {
        let hint = match (self.kind, key.as_str()) {
            (FileKind::Targets, "type" | "target")
                if value.as_list().is_some_and(|it| it.iter().all(|it| it.as_sym().is_some())) =>
            {
                if *key == sym!("type") || matches!(rule, Some("configure" | "export")) {
                    Hint::Name
                } else {
                    Hint::None
                }
            }
            (FileKind::Targets, "dirs") if rule == Some("install") => Hint::Lists,
            (FileKind::Targets, "doc" | "config_doc" | "config" | "fixed_config" | "env") => Hint::None,
            (FileKind::Targets, _) | (_, "imports") => Hint::Names,
            (_, "implicit") => Hint::Lists,
            _ => Hint::None,
        };
        let entries = |this: &mut Self, write: &dyn Fn(&mut Self, &Json) -> Option<String>| {
            let mut text = String::new();
            for entry in value.as_object()? {
                if *key != sym!("imports") || this.imports.iter().all(|(name, _)| *name != entry.key) {
                    text += &format!("{}{}:", this.comments_before(entry.key_place.start), key_text(&entry.key));
                    text += &(write(this, &entry.value)? + ",");
                }
            }
            Some(text)
        };
        Some(match self.kind.reading(rule, key) {
            Reading::Target if value.as_object().is_some() => Some(self.members(value)?),
            Reading::Expression | Reading::Target => Some(self.whole_expression(value, hint)?),
            Reading::MapOfExpressions if value.as_object().is_some() => {
                Some(format!("{{{}}}", entries(self, &|this, json| this.whole_expression(json, hint.of_entries()))?))
            }
            Reading::Literal if *key == sym!("imports") && value.as_object().is_some() && !self.imports.is_empty() => {
                let unused = entries(self, &|this, json| Some(this.data(json, Hint::Name)))?;
                (!unused.is_empty()).then(|| format!("{{{unused}}}"))
            }
            _ => Some(self.data(value, hint)),
        })
    }

    /// Brings the variable `name` into scope for `users`, and gives the text of its binder.
    pub fn bind(&mut self, name: Sym, users: &[&Json]) -> String {
        // Lowering gives such a name to a local, so no called expression reads it.
        let original = name.rsplit_once('#').filter(|(_, mark)| *mark == "argument" || mark.parse::<u32>().is_ok());
        let needs_variable = |json: &Json| match function_of(json) {
            Some(Function::CallExpression) => original.is_none(),
            Some(Function::Var) => {
                json.get("default").is_some() && json.get("name").and_then(Json::as_sym) == Some(name)
            }
            _ => false,
        };
        if self.kind.sharing() == Sharing::EvaluateOnce && users.iter().any(|user| contains(user, &needs_variable)) {
            self.scope.push(Bound { name, local: None });
            return format!("${}", quote(&name));
        }
        let spelling = original.map_or(name.as_str(), |(original, _)| original);
        let mut local = spelling.replace(|character: char| !character.is_ascii_alphanumeric(), "_");
        if local.starts_with(|first: char| first.is_ascii_digit()) {
            local.insert(0, '_');
        }
        let is_taken =
            |local: &str| self.scope.iter().any(|other| other.name != name && other.local.as_deref() == Some(local));
        while !is_identifier(&local) || global_names().any(|global| global == local) || is_taken(&local) {
            local.push('_');
        }
        self.scope.push(Bound { name, local: Some(local.clone()) });
        local
    }

    /// The construct `json` as a call of its built-in function.
    pub fn plain_call(&mut self, json: &Json, function: Function) -> Option<String> {
        let builtin = Builtin::of(function)?;
        let mut arguments = Vec::new();
        let mut by_position = !matches!(function, Function::Action | Function::Result | Function::AbstractNode);
        for (index, parameter) in builtin.parameters.iter().enumerate() {
            let hint = if parameter.key == "dep" { Hint::Name } else { Hint::None };
            let value = match json.get(parameter.key) {
                Some(value) if parameter.passing == Passing::Literal => self.data(value, Hint::None),
                Some(value) => self.expression(value, hint)?.text,
                None if parameter.is_required => absent_text(function, parameter.key)?,
                None => continue,
            };
            by_position &= parameter.is_required || index == 0;
            arguments.push(if by_position { value } else { format!("{}={value}", parameter.name) });
        }
        Some(format!("{}({})", builtin.name, arguments.join(",")))
    }
}

/// What `key` of `function` stands for when it is absent, unless it is required.
pub(super) fn absent_text(function: Function, key: &str) -> Option<String> {
    Some(match function.signature().keys.iter().find(|known| known.name == key)?.absent {
        Absent::Required => return None,
        Absent::Null => "null".to_owned(),
        Absent::False => "false".to_owned(),
        Absent::EmptyList => "[]".to_owned(),
        Absent::EmptyMap => "{}".to_owned(),
        Absent::Text(text) => quote(text),
    })
}
