//! Finding what a description file uses beyond justbuild.

use super::{Code, Finding};
use crate::files::File;
use tenon_base::Sym;
use tenon_base::text::quoted;
use tenon_expr::{Function, not_portable};
use tenon_repo::Role;
use tenon_syntax::{Diagnostic, Json};

/// The uses in `file`. Those that only Justlang can tell of have been noted while it was read.
pub fn extensions_in(file: &File, role: Role) -> Vec<Finding> {
    let mut search = Search { found: file.extensions.clone(), transitioned: Vec::new(), entries: Vec::new(), file };
    for definition in file.members.iter().map(|member| &member.value) {
        let members = definition.as_object().unwrap_or_default();
        let own = members.iter().filter(|member| match (role, &*member.key) {
            (Role::Rules, "fields") => true,
            (Role::Targets, "type") => member.value.as_str() == Some(crate::rule_test::NAME),
            _ => false,
        });
        search.found.extend(own.map(|member| match role {
            Role::Rules => not_portable("the key \"fields\"").at(member.key_place),
            _ => not_portable("the rule \"rule_test\"").at(member.value.place),
        }));
        let transitions = definition.members_at("config_transitions").unwrap_or_default();
        search.transitioned = transitions.iter().filter(|it| !may_be_none(&it.value)).map(|it| it.key).collect();
        members.iter().for_each(|member| search.walk(&member.value));
    }
    search.found.into_iter().map(|warning| Finding::new(Code::NotPortable, warning)).collect()
}

/// Whether the list `transitions` may hold the one that changes nothing.
fn may_be_none(transitions: &Json) -> bool {
    let is_empty = |map: &Json| map.get("type").and_then(Json::as_str) == Some("empty_map");
    transitions.as_list().is_none_or(|maps| maps.iter().any(is_empty))
}

struct Search<'a> {
    file: &'a File,
    found: Vec<Diagnostic>,
    /// The fields of the current rule that have a transition.
    transitioned: Vec<Sym>,
    /// The variables in scope that go through such a field.
    entries: Vec<Sym>,
}

fn name_in(json: Option<&Json>, construct: &str) -> Option<Sym> {
    json.filter(|json| json.get("type").and_then(Json::as_str) == Some(construct))?.get("name")?.as_sym()
}

impl Search<'_> {
    fn walk(&mut self, json: &Json) {
        let function = json.get("type").and_then(Json::as_sym).and_then(Function::named);
        let is_transitioned =
            |list: Option<&Json>| name_in(list, "FIELD").is_some_and(|it| self.transitioned.contains(&it));
        let is_written = !json.is_lowered();
        let what = match (function, json.as_list()) {
            (Some(Function::Quote), _) => return,
            (Some(function), _) if is_written && function.is_extension() => Some(quoted(function.signature().name)),
            (Some(Function::Concat | Function::Length), _) if is_written && json.get("any").is_some() => {
                // In a rule that justbuild can read, a field is a list, so the key makes no difference.
                let operands = json.get("$1").map_or(&[][..], |it| it.as_list().unwrap_or(std::slice::from_ref(it)));
                operands.iter().all(|it| name_in(Some(it), "FIELD").is_none()).then(|| "the key \"any\"".to_owned())
            }
            (Some(Function::DepArtifacts | Function::DepRunfiles | Function::DepProvides), _) => {
                let dep = json.get("dep");
                let needs_one = name_in(dep, "var").is_some_and(|name| self.entries.contains(&name))
                    || is_transitioned(dep.and_then(|dep| dep.get("list")));
                (needs_one && json.get("transition").is_none()).then(|| "leaving out the transition".to_owned())
            }
            (_, Some([marker, module, _, _, ..])) if marker.as_str() == Some("GLOB") && module.is_null() => {
                (!self.file.is_justlang).then(|| "a glob that excludes".to_owned())
            }
            _ => None,
        };
        let outer = self.entries.len();
        if function == Some(Function::Foreach) && is_transitioned(json.get("range")) {
            self.entries.push(json.get("var").and_then(Json::as_sym).unwrap_or_else(|| Sym::new("_")));
        }
        self.found.extend(what.map(|what| not_portable(&what).at(json.place)));
        json.as_list().unwrap_or_default().iter().for_each(|item| self.walk(item));
        json.as_object().unwrap_or_default().iter().for_each(|member| self.walk(&member.value));
        self.entries.truncate(outer);
    }
}
