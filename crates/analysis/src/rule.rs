//! User-defined rules and the expressions that they import, read and compiled.

use foldhash::HashMap;

use super::name::RuleMap;
use super::{Analyser, Declaration, Holds, Label, Result, Target};
use tenon_base::text::{quoted, suggest};
use tenon_base::{Sym, leak, lock};
use tenon_expr::{Import, MAX_IMPORT_DEPTH, Program, Value, exceeded};
use tenon_repo::Role;
use tenon_store::Hasher;
use tenon_syntax::{Diagnostic, Json, Member, Place};

/// The keys of a target that are not fields of its rule.
pub(super) const RESERVED: [&str; 3] = ["type", "arguments_config", "tainted"];

pub struct Rule {
    pub label: Label,
    pub definition: &'static Member,
    /// The fields that a target can set.
    pub fields: Vec<Declaration>,
    pub implicit: Vec<(Sym, Vec<(Target, Place)>)>,
    pub anonymous: Vec<AnonymousField>,
    /// Sorted; the parameters of the programs.
    pub config_vars: Vec<Sym>,
    pub tainted: Vec<Sym>,
    pub(super) transitions: Vec<(Sym, Program, Place)>,
    pub program: Program,
}

pub struct AnonymousField {
    pub name: Sym,
    /// The target field whose targets provide the nodes.
    pub source: Sym,
    pub provider: Sym,
    pub rules: &'static RuleMap,
    pub place: Place,
}

impl Rule {
    pub const KEYS: [&str; 17] = [
        "anonymous",
        "artifacts_doc",
        "config_doc",
        "config_fields",
        "config_transitions",
        "config_vars",
        "doc",
        "expression",
        "field_doc",
        "fields",
        "implicit",
        "imports",
        "provides_doc",
        "runfiles_doc",
        "string_fields",
        "tainted",
        "target_fields",
    ];

    pub fn settable_fields(&self) -> impl Iterator<Item = Sym> + Clone {
        self.fields.iter().map(|field| field.name)
    }

    pub fn fields_of(&self, holds: Holds) -> impl Iterator<Item = &Declaration> + Clone {
        self.fields.iter().filter(move |field| field.holds == holds)
    }

    fn dependency_fields(&self) -> impl Iterator<Item = Sym> + Clone {
        let implicit = self.implicit.iter().map(|field| field.0);
        self.fields_of(Holds::Targets)
            .map(|field| field.name)
            .chain(implicit)
            .chain(self.anonymous.iter().map(|field| field.name))
    }

    fn check_fields(&self) -> Result<()> {
        let of_strings = self.fields.iter().filter(|field| field.holds != Holds::Targets).map(|field| field.name);
        let mut names: Vec<Sym> = of_strings.chain(self.dependency_fields()).collect();
        names.sort_unstable();
        if let Some(reserved) = names.iter().find(|name| RESERVED.contains(&name.as_str())) {
            return Err(Diagnostic::error(format!("{} is reserved, and cannot be a field", quoted(reserved))));
        }
        if let Some(pair) = names.windows(2).find(|pair| pair[0] == pair[1]) {
            return Err(Diagnostic::error(format!("the field {} is declared as more than one kind", quoted(&pair[0]))));
        }
        if let Some((name, _, place)) =
            self.transitions.iter().find(|(name, ..)| self.dependency_fields().all(|field| field != *name))
        {
            let error = Diagnostic::error(format!("{} has a transition, but is not a target field", quoted(name)));
            return Err(error.at(*place).help(suggest(name, self.dependency_fields())));
        }
        Ok(())
    }
}

/// The list of strings at `key`, sorted and without repeats.
pub(super) fn set_at(json: &Json, key: &str) -> Result<Vec<Sym>> {
    let mut names = json.strings_at(key)?;
    names.sort_unstable();
    names.dedup();
    Ok(names)
}

fn expression_of(definition: &'static Member) -> Result<&'static Json> {
    let error = || {
        Diagnostic::error(format!("{} needs the key \"expression\"", quoted(&definition.key))).at(definition.key_place)
    };
    definition.value.get("expression").ok_or_else(error)
}

/// The expressions compiled so far. One lock covers them all: there are few, and a cycle must not become a deadlock.
#[derive(Default)]
pub(super) struct Imports {
    done: HashMap<Label, &'static Import>,
    /// Those being compiled, outermost first, with where each was imported.
    open: Vec<(Label, Option<Place>)>,
}

impl Analyser {
    pub fn rule(&self, label: Label) -> Result<&'static Rule> {
        let load = || {
            let definition = self.definition(Role::Rules, label)?;
            let context =
                |error: Diagnostic| error.at(definition.key_place).note(format!("in rule {}", self.show_label(label)));
            self.load_rule(label, definition).map(leak).map_err(context)
        };
        self.rules.get(label, load).clone()
    }

    fn load_rule(&self, label: Label, definition: &'static Member) -> Result<Rule> {
        let json = &definition.value;
        self.warn_of_strays(json, Rule::KEYS.iter(), |key| format!("{key} is not a key of rules, and is ignored"));
        self.warn_of_silent_mistakes(Role::Rules, label, definition);
        refuse_version_variable(json)?;
        let config_vars = set_at(json, "config_vars")?;
        let imports = self.imports_of(&mut lock(&self.imports), json, label)?;
        let compile = |json| Program::compile(json, &config_vars, &imports);
        let implicit = |field: &Member| {
            let names =
                field.value.as_list().ok_or_else(|| field.value.must_be("an implicit field", "a list of targets"))?;
            let target = |name: &Json| {
                Ok((self.parse_target(&name.into(), label).map_err(|error| error.at(name.place))?, name.place))
            };
            Ok((field.key, names.iter().map(target).collect::<Result<_>>()?))
        };
        let transition = |field: &'static Member| (field.key, compile(&field.value), field.key_place);
        let (fields, outcome) = Declaration::all_of(json);
        let rule = Rule {
            label,
            definition,
            fields: outcome.map(|()| fields)?,
            implicit: json.members_at("implicit")?.into_iter().map(implicit).collect::<Result<_>>()?,
            anonymous: json
                .members_at("anonymous")?
                .into_iter()
                .map(|field| self.anonymous_field(field, label))
                .collect::<Result<_>>()?,
            tainted: set_at(json, "tainted")?,
            transitions: json.members_at("config_transitions")?.into_iter().map(transition).collect(),
            program: compile(expression_of(definition)?),
            config_vars: config_vars.clone(),
        };
        for field in rule.anonymous.iter().filter(|field| rule.dependency_fields().all(|name| name != field.source)) {
            let message = format!("{} is not a target field, so it gives no nodes", quoted(&field.source));
            let hint = suggest(&field.source, rule.dependency_fields());
            lock(&self.warnings).push(Diagnostic::warning(message).at(field.place).help(hint));
        }
        rule.check_fields().map(|()| rule)
    }

    fn anonymous_field(&self, field: &Member, context: Label) -> Result<AnonymousField> {
        let shape = || {
            field
                .value
                .must_be("an anonymous field", "a map with the strings \"target\" and \"provider\" and a \"rule_map\"")
        };
        let text = |key| field.value.get(key).and_then(Json::as_sym).ok_or_else(shape);
        let (mut hasher, mut rules) = (Hasher::new("rule map"), Vec::new());
        field.value.get("rule_map").ok_or_else(shape)?;
        for entry in field.value.members_at("rule_map")? {
            let rule = self.written_label(&entry.value, context)?;
            hasher.texts([entry.key, rule.repository, rule.module, rule.name]);
            rules.push((entry.key, rule));
        }
        let rules = leak(RuleMap { id: hasher.finish(), rules });
        Ok(AnonymousField {
            name: field.key,
            source: text("target")?,
            provider: text("provider")?,
            rules,
            place: field.key_place,
        })
    }

    /// The rule or expression that the literal `name` names in the module of `context`.
    pub fn written_label(&self, name: &Json, context: Label) -> Result<Label> {
        self.parse_label(&Value::from(name), context).map_err(|error| error.at(name.place))
    }

    /// The expression `label`, compiled.
    pub fn import(&self, label: Label) -> Result<&'static Import> {
        self.load_import(&mut lock(&self.imports), label, None)
    }

    fn imports_of(&self, imports: &mut Imports, json: &Json, context: Label) -> Result<Vec<(Sym, &'static Import)>> {
        let import = |entry: &Member| {
            let label = self.written_label(&entry.value, context)?;
            Ok((entry.key, self.load_import(imports, label, Some(entry.value.place))?))
        };
        json.members_at("imports")?.into_iter().map(import).collect()
    }

    fn load_import(&self, imports: &mut Imports, label: Label, place: Option<Place>) -> Result<&'static Import> {
        if let Some(import) = imports.done.get(&label) {
            return Ok(import);
        }
        if let Some(start) = imports.open.iter().position(|(open, _)| *open == label) {
            let error =
                Diagnostic::error(format!("expression {} imports itself through a cycle", self.show_label(label)))
                    .at(place);
            let cycle = imports.open[start + 1..].iter().copied().chain([(label, place)]);
            return Err(cycle.fold(error, |error, (next, place)| {
                error.note_at(format!("it imports {}", self.show_label(next)), place)
            }));
        }
        if imports.open.len() == MAX_IMPORT_DEPTH {
            return Err(exceeded("this chain of imports", MAX_IMPORT_DEPTH).at(place));
        }
        let definition = self.definition(Role::Expressions, label).map_err(|error| error.at(place))?;
        self.warn_of_silent_mistakes(Role::Expressions, label, definition);
        imports.open.push((label, place));
        let inner = self.imports_of(imports, &definition.value, label);
        imports.open.pop();
        let vars = definition.value.strings_at("vars")?;
        let program = Program::compile(expression_of(definition)?, &vars, &inner?);
        let import = leak(Import { label: self.show_label(label), vars, program });
        imports.done.insert(label, import);
        Ok(import)
    }
}

/// Nothing sets this variable, so a rule that asks for it would silently take its branch for workspace version 1.
fn refuse_version_variable(rule: &Json) -> Result<()> {
    const VARIABLE: &str = "TENON_WORKSPACE_VERSION";
    let variables = rule.get("config_vars").and_then(Json::as_list).unwrap_or_default();
    let Some(asked) = variables.iter().find(|name| name.as_str() == Some(VARIABLE)) else { return Ok(()) };
    let step = "remove the variable, and keep what the rule does for version 2; renew a copy of tenon's rules/";
    Err(Diagnostic::error(format!("{VARIABLE} no longer exists: every workspace builds as version 2 did"))
        .at(asked.place)
        .help(step.to_owned()))
}
