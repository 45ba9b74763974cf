//! The definition of one target in one configuration: evaluating its fields, and the steps that all rules share.

use super::definer::Definer;
use super::engine::{Progress, Request};
use super::result::{Dependency, Maker, Offer};
use super::rule::{RESERVED, set_at};
use super::{Analysed, Analyser, BUILT_IN, Config, Label, Relation, Result, Target, builtin, rule_test, user};
use tenon_base::text::{quoted, suggest};
use tenon_base::{Sym, leak, sym};
use tenon_expr::{Call, Function, Host, List, Machine, Map, NoHost, Program, Value};
use tenon_repo::Role;
use tenon_syntax::{Diagnostic, Json, Member, Place};

/// A target being analysed.
pub(super) struct Subject {
    pub analyser: &'static Analyser,
    pub target: Target,
    pub config: Config,
    pub maker: Maker,
    pub place: Option<Place>,
    /// The variables that the target and its rule read themselves.
    pub used: Map,
    pub tainted: Vec<Sym>,
}

/// The fields of a named target.
pub(super) struct Fields {
    pub analyser: &'static Analyser,
    pub label: Label,
    pub json: &'static Json,
    /// The configuration restricted to `arguments_config`.
    pub env: Map,
}

/// What a target's `"type"` names.
pub enum TargetType {
    BuiltIn(&'static builtin::BuiltIn),
    Rule(&'static super::Rule),
}

impl Analyser {
    /// The built-in rule that the `"type"` of a target in the module of `context` names, if it names one.
    pub(super) fn built_in(&self, written: &Json, context: Label) -> Option<&'static builtin::BuiltIn> {
        let rule = BUILT_IN.iter().find(|rule| written.as_str() == Some(rule.name))?;
        // justbuild lacks this rule, so a rule of that name in the module is meant.
        let is_hidden = rule.name == rule_test::NAME
            && self.definition(Role::Rules, Label { name: sym!(rule_test::NAME), ..context }).is_ok();
        (!is_hidden).then_some(rule)
    }

    /// The rule of the target `label`, whose definition is `member`.
    pub fn target_type(&self, label: Label, member: &Member) -> Result<TargetType> {
        member.value.as_object().ok_or_else(|| member.value.must_be("the definition of a target", "a map"))?;
        let missing =
            || Diagnostic::error("a target needs the key \"type\", which names its rule").at(member.key_place);
        let written = member.value.get("type").ok_or_else(missing)?;
        if let Some(rule) = self.built_in(written, label) {
            return Ok(TargetType::BuiltIn(rule));
        }
        let rule = self.written_label(written, label)?;
        self.rule(rule).map(TargetType::Rule).map_err(|error| match error.place {
            Some(_) => error,
            None => {
                let hint = written.as_str().and_then(|name| suggest(name, BUILT_IN.iter().map(|rule| rule.name)));
                let error = error.at(written.place).note(format!("while looking for the rule {}", quoted(&rule.name)));
                error.help(hint).help_instead(written.as_str().and_then(super::name::hint_for_rule))
            }
        })
    }

    pub(super) fn start(&'static self, target: Target, config: Config) -> Result<Progress> {
        let label = match target {
            Target::Anonymous(rules, node) => return user::start_anonymous(self, rules, node, config),
            Target::Named(label) | Target::Source(_, label) => label,
        };
        let member = self
            .file(Role::Targets, label.repository, label.module)?
            .get(label.name)
            .expect("only defined targets get a task");
        let (json, rule) = (&member.value, self.target_type(label, member)?);
        self.warn_of_silent_mistakes(Role::Targets, label, member);
        let fields = Fields { analyser: self, label, json, env: config.restrict(&set_at(json, "arguments_config")?) };
        let mut subject = Subject {
            analyser: self,
            target,
            config,
            maker: Maker::Nothing,
            place: Some(member.key_place),
            used: fields.env.clone(),
            tainted: fields.strings("tainted", &NoHost)?.iter().filter_map(Value::as_sym).collect(),
        };
        let common = RESERVED.iter().copied().chain(["doc"]);
        match rule {
            TargetType::BuiltIn(rule) => {
                let stray = |key: &str| format!("the rule {} has no field {key}, so it is ignored", quoted(rule.name));
                self.warn_of_strays(json, common.chain(rule.fields.iter().map(|field| field.0)), stray);
                subject.maker = Maker::BuiltIn(rule.name);
                (rule.start)(subject, fields)
            }
            TargetType::Rule(rule) => {
                let stray = |key: &str| {
                    format!("the rule {} has no field {key}, so it is ignored", self.show_label(rule.label))
                };
                self.warn_of_strays(json, common.chain(rule.settable_fields().map(Sym::as_str)), stray);
                user::start(subject, rule, user::Values::Written(fields))
            }
        }
    }
}

impl Subject {
    pub fn request(&self, target: Target, transition: Map, relation: Relation, place: Option<Place>) -> Request {
        Request { target, config: self.config.amend(&transition), transition, relation, place }
    }

    /// Asks for `targets` in the target's own configuration, and then concludes with `offer`.
    pub fn after(
        self,
        targets: Vec<(Target, Place)>,
        offer: impl FnOnce(&[Dependency], &Definer) -> Result<Offer> + Send + 'static,
    ) -> Result<Progress> {
        let request = |(target, place)| self.request(target, Map::default(), Relation::Declared, Some(place));
        Ok(Progress::Needs(
            targets.into_iter().map(request).collect(),
            Box::new(|dependencies| self.conclude(dependencies, offer)),
        ))
    }

    /// The target's result, from `offer` unless another configuration that agrees where it matters had it first.
    pub fn conclude(
        mut self,
        dependencies: Vec<Dependency>,
        offer: impl FnOnce(&[Dependency], &Definer) -> Result<Offer>,
    ) -> Result<Progress> {
        let config = self.effective(&dependencies);
        self.tainted.sort_unstable();
        self.tainted.dedup();
        let (analyser, key) = (self.analyser, (self.target, config.clone()));
        let evaluate = || {
            self.check_taint(&dependencies)?;
            let definer = Definer::new(analyser, self.target, self.maker, config.clone());
            let offer = offer(&dependencies, &definer)?;
            let Subject { target, maker, place, tainted, .. } = self;
            let config = config.clone();
            Ok(leak(Analysed {
                target,
                maker,
                place,
                config,
                offer,
                tainted,
                dependencies,
                defined: definer.finish(),
                export_key: None,
            }))
        };
        analyser.results.get(key, evaluate).clone().map(Progress::Done)
    }

    /// The variables that it uses itself, and those that its dependencies use and their transitions do not fix.
    fn effective(&self, dependencies: &[Dependency]) -> Map {
        let mut effective = self.used.clone();
        for Dependency { transition, analysed, .. } in dependencies {
            // Mostly a dependency adds nothing, and both maps are sorted, so one pass by pointer comparison shows it.
            let mut known = effective.keys();
            let free = |name: Sym| transition.get(name).is_none();
            if !analysed.config.keys().filter(|name| free(*name)).all(|name| known.any(|other| other == name)) {
                let inherited =
                    Map::from_sorted(analysed.config.iter().filter(|entry| free(entry.0)).cloned().collect());
                drop(known);
                effective = Map::union(vec![&effective, &inherited]);
            }
        }
        effective
    }

    fn check_taint(&self, dependencies: &[Dependency]) -> Result<()> {
        for dependency in dependencies {
            if let Some(mark) = dependency.analysed.tainted.iter().find(|mark| !self.tainted.contains(mark)) {
                let (mark, culprit) = (quoted(mark), self.analyser.show(dependency.target));
                let error =
                    Diagnostic::error(format!("this target is not tainted {mark}, but its dependency {culprit} is"));
                return Err(error.help(format!("add {mark} to its \"tainted\"")));
            }
        }
        Ok(())
    }
}

impl Fields {
    pub fn evaluate(&self, json: &'static Json, host: &dyn Host) -> Result<Value> {
        let vars: Vec<Sym> = self.env.keys().collect();
        let program = Program::compile(json, &vars, &[]);
        self.analyser.evaluate(&program, host, &self.env)
    }

    /// The value of the field `key` if it is written, which `convert` must accept as being `wanted`.
    pub fn get<T>(
        &self,
        key: &str,
        host: &dyn Host,
        wanted: &str,
        convert: impl FnOnce(&Value) -> Option<T>,
    ) -> Result<Option<T>> {
        let Some(json) = self.json.get(key) else { return Ok(None) };
        let value = self.evaluate(json, host).map_err(|error| error.note(format!("in the field {}", quoted(key))))?;
        let refuse = || {
            let error =
                Diagnostic::error(format!("the field {} must be {wanted}, but is {value}", quoted(key))).at(json.place);
            error.help(
                (wanted.starts_with("a list") && value.is_string()).then(|| format!("write it as a list: [{value}]")),
            )
        };
        convert(&value).map(Some).ok_or_else(refuse)
    }

    pub fn strings(&self, key: &str, host: &dyn Host) -> Result<List> {
        Ok(self.get(key, host, "a list of strings", |value| value.as_strings().cloned())?.unwrap_or_default())
    }

    pub fn string(&self, key: &str, host: &dyn Host, absent: &str) -> Result<Value> {
        Ok(self
            .get(key, host, "a string", |value| value.is_string().then(|| value.clone()))?
            .unwrap_or_else(|| absent.into()))
    }

    /// Where the field `key` is written, or else the whole target.
    pub fn place(&self, key: &str) -> Place {
        self.json.get(key).unwrap_or(self.json).place
    }

    /// The entries of the list in the field `key`, each with its place, or the field's if the list is computed.
    pub fn entries(&self, key: &str, wanted: &str) -> Result<Vec<(Value, Place)>> {
        let list = self.get(key, &NoHost, wanted, |value| value.as_list().cloned())?.unwrap_or_default();
        let written = self.json.get(key).and_then(Json::as_list).unwrap_or_default();
        let place = |at: usize| written.get(at).map_or_else(|| self.place(key), |entry| entry.place);
        Ok(list.iter().enumerate().map(|(at, entry)| (entry.clone(), place(at))).collect())
    }

    pub fn target(&self, name: &Value, place: Place) -> Result<(Target, Place)> {
        Ok((self.analyser.parse_target(name, self.label).map_err(|error| error.at(place))?, place))
    }

    pub fn targets(&self, key: &str) -> Result<Vec<(Target, Place)>> {
        self.entries(key, "a list of targets")?.iter().map(|(name, place)| self.target(name, *place)).collect()
    }

    /// The host in which `outs` and `runfiles` tell of `dependencies`.
    pub fn host<'a>(&'a self, dependencies: &'a [Dependency]) -> impl Host {
        Paths { fields: self, dependencies }
    }
}

struct Paths<'a> {
    fields: &'a Fields,
    dependencies: &'a [Dependency],
}

impl Host for Paths<'_> {
    fn call(&self, machine: &mut Machine, call: &Call) -> Result<Value> {
        if !matches!(call.function, Function::Outs | Function::Runfiles) {
            return Err(call.unavailable());
        }
        let (target, place) = self.fields.target(&machine.value(call, 0)?, call.place_of(0))?;
        machine.spend(self.dependencies.len() / 8)?;
        let Some(dependency) = self.dependencies.iter().find(|dependency| dependency.target == target) else {
            let message = format!("{} is not among this target's dependencies", self.fields.analyser.show(target));
            return Err(Diagnostic::error(message).at(place));
        };
        let offer = &dependency.analysed.offer;
        let stage = if call.function == Function::Outs { &offer.artifacts } else { &offer.runfiles };
        machine.spend(stage.len()).map(|()| Value::strings(stage.keys()))
    }
}
