//! Checking one expression: its functions, keys, variables and the types that are plain to see.

use super::types::{LIST, Sort};
use super::{Code, Finding};
use crate::definer::misspelt_property;
use crate::{Declaration, Holds};
use tenon_base::Sym;
use tenon_base::text::{nearest, quoted, suggest};
use tenon_expr::Function;
use tenon_expr::justlang::{describe_key, is_operator};
use tenon_expr::signature::{Absent, SIGNATURES, Scope, Signature, Type};
use tenon_syntax::{Diagnostic, Json, Kind, Place};

/// Where an expression stands, which decides the functions that it has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Site {
    /// A field of a target that is evaluated before its dependencies.
    EarlyField,
    LateField,
    Transition,
    /// A rule's expression, or an expression that rules can import.
    Rule,
}

/// What an unknown key is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stray {
    Field,
    RuleKey,
    /// A key of a construct or an expression. Unlike the other two, analysis has no warning of its own for it.
    UnnoticedKey,
}

/// What a place in an expression needs, and how messages name that place.
#[derive(Clone, Copy)]
pub struct Need {
    sort: Sort,
    /// The key, and the construct that it belongs to unless it is a field.
    key: &'static str,
    owner: Option<(&'static Json, Function)>,
    is_entry: bool,
}

impl Need {
    pub const ANY: Need = Need::of("", Sort::Any);

    pub const fn of(key: &'static str, sort: Sort) -> Need {
        Need { sort, key, owner: None, is_entry: false }
    }

    fn entries(self) -> Need {
        Need { sort: self.sort.entries(), is_entry: true, ..self }
    }

    fn describe(self) -> String {
        let key = match self.owner {
            Some((json, function)) if self.is_entry && is_operator(json, function) => return "this operand".to_owned(),
            Some((json, function)) => describe_key(json, function, self.key),
            None => quoted(self.key),
        };
        format!("{}{key}", if self.is_entry { "an entry of " } else { "" })
    }
}

/// Walks the expressions of one definition, and notes what they ask of it.
pub struct Walker {
    pub site: Site,
    pub findings: Vec<Finding>,
    /// The literal names given to `FIELD` and to `CALL_EXPRESSION`.
    pub fields: Vec<(Sym, Place)>,
    pub calls: Vec<(Sym, Place)>,
    /// The fields of the rule, if it is one.
    pub declarations: Vec<Declaration>,
    scope: Vec<Sym>,
    /// The key of the definition that declares its variables.
    declared_in: &'static str,
    /// Whether suggestions are to be worded for Justlang.
    pub is_justlang: bool,
}

impl Walker {
    pub fn new(site: Site, declared_in: &'static str) -> Walker {
        Walker {
            site,
            findings: Vec::new(),
            fields: Vec::new(),
            calls: Vec::new(),
            declarations: Vec::new(),
            scope: Vec::new(),
            declared_in,
            is_justlang: false,
        }
    }

    /// Binds the variables that `definition` declares.
    pub fn declare(&mut self, definition: &Json) {
        self.scope = self.strings(definition, self.declared_in).into_iter().map(|name| name.0).collect();
    }

    pub fn report(&mut self, code: Code, diagnostic: Diagnostic) {
        self.findings.push(Finding::new(code, diagnostic));
    }

    pub fn misshapen(&mut self, json: &Json, what: &str, wanted: &str) {
        let help = match json.kind {
            Kind::String(_) if wanted.contains("list of literal") => {
                format!("write it as a list: [{}]", json.place.text())
            }
            _ => format!("write {wanted} here; this place is not evaluated"),
        };
        self.report(Code::WrongType, json.must_be(what, wanted).help(help));
    }

    /// The literal strings in the list at `key`.
    pub fn strings(&mut self, json: &Json, key: &str) -> Vec<(Sym, Place)> {
        let Some(written) = json.get(key) else { return Vec::new() };
        let items = written.as_list().unwrap_or(std::slice::from_ref(written));
        let strings: Vec<_> = items.iter().filter_map(|item| Some((item.as_sym()?, item.place))).collect();
        if written.as_list().is_none() || strings.len() < items.len() {
            self.misshapen(written, &quoted(key), "a list of literal strings");
        }
        strings
    }

    /// Reports the keys of `json` that are not `known`, and those of `required` that it lacks. A key that is a slip
    /// for a required one is one mistake. `owner` is how messages name `json`, which stands at `place`.
    pub fn keys(
        &mut self,
        json: &Json,
        (owner, place): (&dyn Fn() -> String, Place),
        known: impl Iterator<Item = &'static str> + Clone,
        required: impl Iterator<Item = &'static str>,
        stray: Stray,
    ) {
        let (noun, code) =
            if stray == Stray::Field { ("field", Code::UnknownField) } else { ("key", Code::UnknownKey) };
        let mut missing: Vec<&str> = required.filter(|key| json.get(key).is_none()).collect();
        for member in json.as_object().unwrap_or_default() {
            if matches!(&*member.key, "doc") || known.clone().any(|key| key == &*member.key) {
                continue;
            }
            let unused = || known.clone().filter(|key| json.get(key).is_none());
            let meant = nearest(&member.key, unused()).or(missing.first().copied().filter(|_| missing.len() == 1));
            let help = match meant {
                Some(meant) => format!("did you mean {}?", quoted(meant)),
                None if unused().next().is_none() => "remove it".to_owned(),
                None => format!("remove it, or use one of {}", Vec::from_iter(unused().map(quoted)).join(", ")),
            };
            let message = format!("{} has no {noun} {}", owner(), quoted(&member.key));
            let (diagnostic, silent) = match missing.iter().position(|key| Some(*key) == meant) {
                Some(at) => (Diagnostic::error(format!("{message}, and needs {}", quoted(missing.remove(at)))), false),
                // A message only ever words an error, so no result depends on one.
                None => (
                    Diagnostic::warning(message + ", so it is ignored"),
                    stray == Stray::UnnoticedKey && &*member.key != "msg",
                ),
            };
            self.findings.push(Finding { code, diagnostic: diagnostic.at(member.key_place).help(help), silent });
        }
        for key in missing {
            let error = Diagnostic::error(format!("{} needs the {noun} {}", owner(), quoted(key)));
            self.report(Code::MissingKey, error.at(place).help(format!("add {}", quoted(key))));
        }
    }

    pub fn expression(&mut self, json: &'static Json, need: Need) {
        match &json.kind {
            Kind::Object(_) => {
                let outer = self.scope.len();
                self.function_of(json).into_iter().for_each(|function| self.construct(json, function, need));
                self.scope.truncate(outer);
            }
            _ => self.data(json, need, Self::expression),
        }
    }

    /// `json` as it is written, with `inner` for the entries of a list.
    fn data(&mut self, json: &'static Json, need: Need, inner: fn(&mut Self, &'static Json, Need)) {
        let found = match &json.kind {
            Kind::Null => Sort::Null,
            Kind::Bool(_) => Sort::Bool,
            Kind::Number(_) => Sort::Number,
            Kind::String(_) => Sort::String,
            Kind::List(_) => LIST,
            Kind::Object(_) => Sort::Map,
        };
        self.expect(json, found, need, None);
        json.as_list().unwrap_or_default().iter().for_each(|item| inner(self, item, need.entries()));
    }

    pub fn literal(&mut self, json: &'static Json, need: Need) {
        self.data(json, need, Self::literal);
    }

    /// The body of a quasi-quote.
    fn template(&mut self, json: &'static Json, need: Need) {
        match json.get("type").and_then(Json::as_str) {
            Some(",") => self.optional(json.get("$1"), need),
            Some(",@") => {
                let error = Diagnostic::error("\",@\" must be an entry of a list").at(json.place);
                self.report(Code::UnavailableFunction, error.help("use \",\" to insert one value".to_owned()));
            }
            _ => {
                self.data(json, need, |this, item, need| match item.get("type").and_then(Json::as_str) {
                    Some(",@") => this.optional(item.get("$1"), Need::of(",@", LIST)),
                    _ => this.template(item, need),
                });
                json.sorted_members().into_iter().for_each(|member| self.template(&member.value, Need::ANY));
            }
        }
    }

    fn optional(&mut self, json: Option<&'static Json>, need: Need) {
        json.into_iter().for_each(|json| self.expression(json, need));
    }

    fn expect(&mut self, json: &Json, found: Sort, need: Need, function: Option<&str>) {
        if need.sort.accepts(found) {
            return;
        }
        let (what, wanted) = (need.describe(), need.sort.words());
        let error = match function {
            Some(_) if json.is_lowered() => {
                Diagnostic::error(format!("{what} must be {wanted}, but is {}", found.words()))
            }
            Some(name) => {
                Diagnostic::error(format!("{what} must be {wanted}, but {} gives {}", quoted(name), found.words()))
            }
            None => json.must_be(&what, &wanted),
        };
        let help = match (need.sort, found) {
            (Sort::List(entries), _) if found != Sort::Null && entries.accepts(found) => "put it in a list: [...]",
            (Sort::String, Sort::List(_)) if self.is_justlang && need.is_entry => "to put lists together, use +",
            (Sort::String, Sort::List(_)) if self.is_justlang => "to make one string of a list, use jst.join",
            (Sort::Map, Sort::List(_)) if self.is_justlang => {
                "write {} for an empty map; an `if` without `else` gives []"
            }
            (Sort::Map, Sort::Artifact) if self.is_justlang => "give it a path: {'path': ...}",
            (Sort::Dependency, _) if self.is_justlang => {
                "go through the field's entries: [... for dep in FIELD('name')]"
            }
            (Sort::String, Sort::List(_)) if need.is_entry => "to put lists together, use \"++\"",
            (Sort::String, Sort::List(_)) => "to make one string of a list, use \"join\"",
            (Sort::String, Sort::Number | Sort::Bool) if function.is_none() => "put it in quotes",
            (Sort::Map, Sort::List(_)) => {
                "use \"empty_map\" for an empty map, or \"map_union\" to merge a list of maps"
            }
            (Sort::Map, Sort::Artifact) => "give it a path with \"singleton_map\"",
            (Sort::Dependency, _) => "go through the field's entries with \"foreach\" over \"FIELD\"",
            _ => &format!("write {wanted} here"),
        };
        self.report(Code::WrongType, error.at(json.place).help(help.to_owned()));
    }

    fn function_of(&mut self, json: &Json) -> Option<Function> {
        let Some(written) = json.get("type") else {
            let keys = json.as_object().unwrap_or_default().iter().map(|member| member.key);
            let slip = nearest("type", keys).map(|key| format!("did you mean \"type\" for {}?", quoted(&key)));
            let error = Diagnostic::error("a map in an expression needs a \"type\" that names a function");
            let quote = "to write a literal map, quote it: {\"type\": \"'\", \"$1\": {...}}".to_owned();
            self.report(Code::MissingKey, error.at(json.place).help(slip).help(quote));
            return None;
        };
        let name = self.name(written, "\"type\"")?;
        let function = Function::named(name);
        if function.is_none() {
            let error = Diagnostic::error(format!("unknown function {}", quoted(&name)))
                .at(written.place)
                .help(matches!(&*name, "," | ",@").then(|| "this belongs inside a quasi-quote, \"`\"".to_owned()))
                .help(suggest(&name, SIGNATURES.iter().map(|signature| signature.name)))
                .help("`tenon schema expressions` lists the functions".to_owned());
            self.report(Code::UnknownFunction, error);
        }
        function
    }

    fn name(&mut self, written: &Json, what: &str) -> Option<Sym> {
        if written.as_sym().is_none() {
            self.misshapen(written, what, "a literal string");
        }
        written.as_sym()
    }

    fn available(&mut self, json: &Json, signature: &Signature) -> bool {
        let (place, instead) = match (signature.scope, self.site) {
            (Scope::Everywhere, _) | (Scope::TargetField, Site::LateField) | (Scope::Rule, Site::Rule) => return true,
            (Scope::RuleOrTransition, Site::Rule | Site::Transition) => return true,
            (Scope::TargetField, Site::EarlyField) => (
                "in a target's fields that neither name targets nor steer the configuration",
                "this field is evaluated before the dependencies, so write the value out",
            ),
            (Scope::TargetField, _) => ("in a target's fields", "use \"keys\" of DEP_ARTIFACTS or DEP_RUNFILES"),
            (_, Site::Transition) => {
                ("in a rule's \"expression\"", "a transition sees only variables and config fields")
            }
            _ => ("in a rule", "move this into a rule in a RULES file"),
        };
        let error = Diagnostic::error(format!("{} is available only {place}", quoted(signature.name)));
        self.report(Code::UnavailableFunction, error.at(json.place).help(instead.to_owned()));
        false
    }

    fn variable(&mut self, name: Sym, place: Place, outcome: &str) {
        if !self.scope.contains(&name) {
            let declare = format!("add {} to {}", quoted(&name), quoted(self.declared_in));
            let help = suggest(&name, &self.scope).map_or(declare.clone(), |near| format!("{near} If not, {declare}"));
            let message = format!("nothing binds the variable {}, so {outcome}", quoted(&name));
            self.findings
                .push(Finding::silent(Code::UnboundVariable, Diagnostic::warning(message).at(place).help(help)));
        }
    }

    /// The pairs in the literal list at `key`.
    fn pairs(&mut self, json: &'static Json, key: &str) -> Vec<(&'static Json, &'static Json)> {
        let Some(written) = json.get(key) else { return Vec::new() };
        if written.as_list().is_none() {
            self.misshapen(written, &quoted(key), "a literal list of pairs");
        }
        let pair = |entry: &'static Json| {
            if let Some([first, second]) = entry.as_list() {
                return Some((first, second));
            }
            self.misshapen(entry, &format!("an entry of {}", quoted(key)), "a literal pair");
            None
        };
        written.as_list().unwrap_or_default().iter().filter_map(pair).collect()
    }

    fn construct(&mut self, json: &'static Json, function: Function, need: Need) {
        let signature = function.signature();
        if !self.available(json, signature) {
            return;
        }
        let needless = |key: &str| key == "expr" && json.get("case").is_none();
        let required = signature.keys.iter().filter(|key| key.absent == Absent::Required && !needless(key.name));
        self.keys(
            json,
            (&|| quoted(signature.name), json.place),
            signature.keys.iter().map(|key| key.name).chain(["type"]),
            required.map(|key| key.name),
            Stray::UnnoticedKey,
        );
        let takes_any = json.get("any").is_some();
        let gives = match function {
            Function::Concat if takes_any => Sort::Any,
            Function::Field => self.sort_of_field(json),
            _ => Sort::of_result(function),
        };
        self.expect(json, gives, need, Some(signature.name));
        self.syntax(json, function, need);

        let outer = self.scope.len();
        let mut binds = Vec::new();
        for key in signature.keys {
            if let (Type::Syntax, Absent::Text(usual)) = (key.kind, key.absent) {
                let written = json.get(key.name).and_then(|name| self.name(name, "the name of a variable"));
                binds.push(written.unwrap_or_else(|| Sym::new(usual)));
            }
        }
        for key in signature.keys.iter().filter(|key| key.kind != Type::Syntax) {
            let need = match (function, key.name) {
                (Function::Foreach | Function::ForeachMap | Function::ZipWith, "body") => need.entries(),
                (Function::Foldl, "body") => Need::ANY,
                (Function::Concat | Function::Length, _) if takes_any => Need::ANY,
                (Function::Context | Function::Assert | Function::AssertNonEmpty, "$1") => need,
                (_, "then" | "else" | "default" | "body") => need,
                _ => Need {
                    sort: Sort::of_key(function, key),
                    key: key.name,
                    owner: Some((json, function)),
                    is_entry: false,
                },
            };
            if matches!(key.name, "body" | "predicate" | "msg") {
                self.scope.extend(&binds);
            }
            self.optional(json.get(key.name), need);
            self.scope.truncate(outer);
        }
    }

    /// What the call `json` of `FIELD` gives, as far as the definition itself tells.
    fn sort_of_field(&self, json: &Json) -> Sort {
        let name = json.get("name").and_then(Json::as_sym);
        let declared = self.declarations.iter().find(|field| Some(field.name) == name);
        declared.map_or(Sort::Any, |field| match (field.is_single, field.holds) {
            (false, _) => LIST,
            (true, Holds::Targets) => Sort::Dependency,
            (true, _) => Sort::String,
        })
    }

    /// Reports the misspelt keys among the execution properties of the action `owner`, if they are written out.
    pub fn properties(&mut self, owner: &Json) {
        let Some(json) = owner.get("execution properties") else { return };
        let keys = match json.get("type").and_then(Json::as_str) {
            Some("singleton_map") => Vec::from_iter(json.get("key").and_then(Json::as_sym)),
            Some("'" | "`") => Vec::from_iter(json.members_at("$1").unwrap_or_default().iter().map(|it| it.key)),
            _ => Vec::new(),
        };
        for warning in keys.into_iter().filter_map(misspelt_property) {
            self.report(Code::UnknownProperty, warning.at(json.place));
        }
    }

    /// The keys that a construct reads as they are written. What `let*` binds stays in scope.
    fn syntax(&mut self, json: &'static Json, function: Function, need: Need) {
        let mut name = || json.get("name").and_then(|name| Some((self.name(name, "\"name\"")?, name.place)));
        match function {
            Function::Var => {
                let outcome =
                    if json.get("default").is_some() { "the default is always taken" } else { "it is always null" };
                name().into_iter().for_each(|(name, place)| self.variable(name, place, outcome));
            }
            Function::CallExpression => {
                let name = name();
                self.calls.extend(name);
            }
            Function::Field => self.fields.extend(json.get("name").and_then(|name| Some((name.as_sym()?, name.place)))),
            Function::Quote => json.get("$1").into_iter().for_each(|body| self.literal(body, need)),
            Function::QuasiQuote => json.get("$1").into_iter().for_each(|body| self.template(body, need)),
            Function::Env => {
                for (name, place) in self.strings(json, "vars") {
                    self.variable(name, place, "it is always null");
                }
            }
            Function::Let => {
                for (name, value) in self.pairs(json, "bindings") {
                    self.expression(value, Need::ANY);
                    let name = self.name(name, "the name of a variable");
                    self.scope.extend(name);
                }
            }
            Function::Cond | Function::CaseStar => {
                for (test, result) in self.pairs(json, if function == Function::Cond { "cond" } else { "case" }) {
                    self.expression(test, Need::ANY);
                    self.expression(result, need);
                }
            }
            Function::Case => match json.get("case") {
                Some(cases) if cases.as_object().is_none() => self.misshapen(cases, "\"case\"", "a literal map"),
                Some(cases) => cases.sorted_members().into_iter().for_each(|case| self.expression(&case.value, need)),
                None => {}
            },
            Function::Action => {
                ["may_fail", "no_cache"].into_iter().for_each(|key| drop(self.strings(json, key)));
                self.properties(json);
            }
            _ => {}
        }
    }
}
