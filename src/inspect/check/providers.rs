//! Which providers the rules of a workspace can give, found without evaluating them.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashSet;

use super::Checker;
use tenon_analysis::Label;
use tenon_analysis::lint::{Code, Finding};
use tenon_base::text::{quoted, suggest};
use tenon_base::{Sym, sym};
use tenon_expr::Function;
use tenon_repo::{Role, RootSpec};
use tenon_syntax::{Diagnostic, Json, Member};

/// Following variables into their values can go round in circles, since scopes are not told apart.
const MAX_DEPTH: usize = 200;

#[derive(Default)]
pub struct Providers {
    /// Each provider that a rule documents or gives by a literal name, with the first such rule.
    pub givers: BTreeMap<Sym, &'static Member>,
    /// The strings in rules that compute the names of their providers. Any of them may be one.
    possible: BTreeSet<Sym>,
    /// Whether some rules could not be read.
    is_partial: bool,
}

impl Providers {
    fn may_hold(&self, name: Sym) -> bool {
        self.givers.contains_key(&name) || self.possible.contains(&name)
    }
}

fn function_of(json: &Json) -> Option<Function> {
    Function::named(json.get("type")?.as_sym()?)
}

/// Calls `visit` for `json` and for everything inside it.
fn walk(json: &'static Json, visit: &mut impl FnMut(&'static Json)) {
    visit(json);
    json.as_list().unwrap_or_default().iter().for_each(|item| walk(item, visit));
    json.as_object().unwrap_or_default().iter().for_each(|member| walk(&member.value, visit));
}

/// The literal names that `definition` asks its dependencies for.
pub fn providers_read(definition: &'static Member) -> Vec<&'static Json> {
    let mut found = Vec::new();
    definition.value.get("expression").into_iter().for_each(|expression| {
        walk(expression, &mut |json| {
            found.extend(json.get("provider").filter(|_| function_of(json) == Some(Function::DepProvides)));
        });
    });
    let anonymous = definition.value.members_at("anonymous").unwrap_or_default();
    found.extend(anonymous.into_iter().filter_map(|field| field.value.get("provider")));
    found.retain(|name| name.as_sym().is_some());
    found
}

/// The keys that the `provides` of one rule can have.
struct KeyFinder<'a> {
    /// The expressions of the rule and of all that it imports.
    expressions: &'a [&'static Json],
    keys: Vec<Sym>,
    seen: HashSet<*const Json>,
    /// Whether some keys are computed, so that `keys` may lack them.
    is_incomplete: bool,
}

impl KeyFinder<'_> {
    fn add_keys_of(&mut self, json: &'static Json, depth: usize) {
        if !self.seen.insert(json) {
            return;
        }
        let items = |key: &str| json.get(key).and_then(Json::as_list);
        let at = |keys: &[&str]| Some(Vec::from_iter(keys.iter().filter_map(|key| json.get(key))));
        let mut names = Vec::new();
        let parts: Option<Vec<&Json>> = match function_of(json).filter(|_| depth < MAX_DEPTH) {
            Some(Function::EmptyMap | Function::Fail) => at(&[]),
            Some(Function::SingletonMap) => json.get("key").and_then(Json::as_sym).and_then(|key| {
                names.push(key);
                at(&[])
            }),
            Some(Function::Env) => json.strings_at("vars").ok().and_then(|vars| {
                names = vars;
                at(&[])
            }),
            Some(Function::Quote | Function::QuasiQuote) => {
                let map = json.get("$1").filter(|map| map.get("type").is_none()).and_then(Json::as_object);
                names.extend(map.unwrap_or_default().iter().map(|member| member.key));
                map.and_then(|_| at(&[]))
            }
            Some(Function::If) => at(&["then", "else"]),
            Some(Function::Let) => at(&["body"]),
            Some(Function::MapUnion | Function::DisjointMapUnion) => items("$1").map(Vec::from_iter),
            Some(Function::Var) => {
                json.get("name").and_then(Json::as_sym).and_then(|name| self.values_of(name)).map(|mut values| {
                    values.extend(json.get("default"));
                    values
                })
            }
            _ => None,
        };
        self.keys.extend(names);
        self.is_incomplete |= parts.is_none();
        parts.into_iter().flatten().for_each(|part| self.add_keys_of(part, depth + 1));
    }

    /// All that a `let*` binds `name` to, if only `let*` binds it.
    fn values_of(&self, name: Sym) -> Option<Vec<&'static Json>> {
        let (mut values, mut is_loop_variable) = (Vec::new(), false);
        let mut visit = |json: &'static Json| {
            let binds = |member: &Member| member.key.contains("var") && member.value.as_sym() == Some(name);
            is_loop_variable |= json.as_object().unwrap_or_default().iter().any(binds);
            for binding in json.get("bindings").and_then(Json::as_list).unwrap_or_default() {
                if let Some([bound, value]) = binding.as_list() {
                    values.extend((bound.as_sym() == Some(name)).then_some(value));
                }
            }
        };
        self.expressions.iter().for_each(|expression| walk(expression, &mut visit));
        (!values.is_empty() && !is_loop_variable).then_some(values)
    }
}

impl Checker<'_> {
    /// The expression of the rule `label`, and those that it imports directly or not.
    fn expressions_of(&self, label: Label, rule: &'static Member) -> Vec<&'static Json> {
        let (mut found, mut seen, mut pending) = (Vec::new(), HashSet::default(), vec![(label, rule)]);
        while let Some((label, definition)) = pending.pop() {
            found.extend(definition.value.get("expression"));
            let imports = definition.value.members_at("imports").unwrap_or_default();
            let labels =
                imports.into_iter().filter_map(|import| self.analyser.written_label(&import.value, label).ok());
            let new = labels.filter(|label| seen.insert(*label));
            pending.extend(
                new.filter_map(|label| Some((label, self.analyser.definition(Role::Expressions, label).ok()?))),
            );
        }
        found
    }

    /// Adds the providers that the rules of one module can give. Where a rule computes their names, every string in it
    /// counts, apart from those that it asks its dependencies for.
    fn add_providers(&self, repository: Sym, module: Sym, providers: &mut Providers) -> Option<()> {
        let Some(file) = self.analyser.find_file(Role::Rules, repository, module).ok()? else { return Some(()) };
        let is_library =
            self.analyser.repositories.get(repository).ok()?.spec.root(Role::Rules) == Some(&RootSpec::Library);
        for rule in &file.members {
            for doc in rule.value.members_at("provides_doc").unwrap_or_default() {
                providers.givers.entry(doc.key).or_insert(rule);
            }
            // The library documents all its providers.
            if is_library {
                continue;
            }
            let expressions = self.expressions_of(Label { repository, module, name: rule.key }, rule);
            let (mut given, mut asked, mut strings) = (Vec::new(), HashSet::default(), Vec::new());
            let mut visit = |json: &'static Json| {
                match function_of(json) {
                    Some(Function::Result) => given.extend(json.get("provides")),
                    Some(Function::DepProvides) => asked.extend(json.get("provider").map(std::ptr::from_ref)),
                    _ => strings.extend(json.as_object().unwrap_or_default().iter().map(|member| member.key)),
                }
                strings.extend(json.as_sym().filter(|_| !asked.contains(&std::ptr::from_ref(json))));
            };
            expressions.iter().for_each(|expression| walk(expression, &mut visit));
            let mut finder = KeyFinder {
                expressions: &expressions,
                keys: Vec::new(),
                seen: HashSet::default(),
                is_incomplete: false,
            };
            given.into_iter().for_each(|provides| finder.add_keys_of(provides, 0));
            for key in finder.keys {
                providers.givers.entry(key).or_insert(rule);
            }
            if finder.is_incomplete {
                providers.possible.extend(strings);
            }
        }
        Some(())
    }

    /// The providers that the rules of all repositories can give.
    pub fn known_providers(&self) -> Providers {
        let mut repositories =
            Vec::from_iter(self.analyser.repositories.config().repositories.keys().map(|name| Sym::new(name)));
        repositories.extend(self.analyser.repositories.bound(self.analyser.repositories.main(), "rules"));
        let mut providers = Providers::default();
        for repository in repositories {
            let modules = self.analyser.modules_below(Role::Rules, repository, sym!(""));
            providers.is_partial |= modules.is_err();
            for module in modules.unwrap_or_default() {
                providers.is_partial |= self.add_providers(repository, module, &mut providers).is_none();
            }
        }
        providers
    }

    /// Reports those of `read` that no rule gives. Each comes with the rule or expression that reads it.
    pub(super) fn check_providers(&self, mut read: Vec<(Label, &'static Json)>) -> Vec<Finding> {
        // tenon itself gives these, for sources.
        read.retain(|(_, name)| !matches!(name.as_str(), Some("tenon source folder" | "tenon source is outside")));
        // Mostly the rules beside the reader give the provider, and the other modules need not be looked at.
        let mut near = Providers::default();
        for (repository, module) in HashSet::from_iter(read.iter().map(|(label, _)| (label.repository, label.module))) {
            self.add_providers(repository, module, &mut near);
        }
        read.retain(|(_, name)| name.as_sym().is_some_and(|name| !near.may_hold(name)));
        let Some(given) = (!read.is_empty()).then(|| self.known_providers()).filter(|it| !it.is_partial) else {
            return Vec::new();
        };
        let finding = |(_, written): (Label, &Json)| {
            let name = written.as_sym().filter(|name| !given.may_hold(*name))?;
            let warning = Diagnostic::warning(format!("no rule gives the provider {}", quoted(&name)))
                .at(written.place)
                .help(suggest(&name, given.givers.keys().chain(&given.possible)))
                .help("put it into the \"provides\" of a RESULT, or correct this name".to_owned());
            Some(Finding::new(Code::UnknownProvider, warning))
        };
        read.into_iter().filter_map(finding).collect()
    }
}
