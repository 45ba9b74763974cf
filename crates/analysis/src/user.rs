//! Analysing a target of a user-defined rule, named or anonymous.

use std::ops::Range;

use super::engine::{Progress, Request};
use super::fields::{Fields, Subject};
use super::host::{Name, RuleHost, TransitionHost};
use super::name::RuleMap;
use super::node::NodeKind;
use super::probe::Captured;
use super::result::{Dependency, Maker, Offer};
use super::{Analysed, Analyser, Config, Declaration, Holds, Label, Node, Relation, Result, Rule, Target};
use tenon_base::text::{quoted, suggest};
use tenon_base::{Sym, leak, lock};
use tenon_expr::{Handle, Host, List, Map, NoHost, Value};
use tenon_repo::{Dialect, Role};
use tenon_syntax::{Diagnostic, Json, Place};

/// Where a target's fields come from.
pub(super) enum Values {
    Written(Fields),
    Node { rules: &'static RuleMap, strings: Map, targets: Map },
}

impl Values {
    /// The value of a field of strings. With `dependencies` it can ask for their paths.
    fn strings(&self, field: &Declaration, dependencies: Option<&[Dependency]>) -> Result<Value> {
        let fits = |value: &Value| match field.is_single {
            true => value.is_string() || value.is_null(),
            false => value.as_strings().is_some(),
        };
        let read = |fields: &Fields, host: &dyn Host| {
            fields.get(&field.name, host, field.wanted(), |value| fits(value).then(|| value.clone()))
        };
        let given = match (self, dependencies) {
            (Values::Written(fields), Some(dependencies)) => read(fields, &fields.host(dependencies))?,
            (Values::Written(fields), None) => read(fields, &NoHost)?,
            (Values::Node { strings, .. }, _) => match strings.get(field.name) {
                Some(list) if field.is_single => only(field, list.as_list().map_or(&[], |list| &list[..]))?.cloned(),
                list => list.cloned(),
            },
        };
        match (given.filter(|value| !value.is_null()), field.default) {
            (Some(value), _) => Ok(value),
            (None, Some(default)) => Ok(default.into()),
            (None, None) => {
                check_absent(field).map(|()| if field.is_single { Value::Null } else { List::default().into() })
            }
        }
    }

    /// The targets in a field, unless it is left out.
    fn targets(&self, field: &Declaration) -> Result<Option<Vec<Named>>> {
        let placed = |(target, place)| (target, Some(place));
        Ok(match self {
            Values::Written(fields) if fields.json.get(&field.name).is_none() => None,
            Values::Written(fields) if field.is_single => {
                let name = fields.get(&field.name, &NoHost, "", |name| Some(name.clone()))?.filter(|it| !it.is_null());
                let target = name.map(|name| fields.target(&name, fields.place(&field.name))).transpose()?;
                target.map(|target| vec![placed(target)])
            }
            Values::Written(fields) => Some(fields.targets(&field.name)?.into_iter().map(placed).collect()),
            Values::Node { rules, targets, .. } => {
                let nodes = targets.get(field.name).and_then(|nodes| anonymous(rules, nodes));
                nodes.iter().filter(|_| field.is_single).try_for_each(|nodes| only(field, nodes).map(drop))?;
                nodes.map(|nodes| nodes.into_iter().map(|target| (target, None)).collect())
            }
        })
    }
}

/// A target in a field, with the place where it is written, if it is.
type Named = (Target, Option<Place>);

/// A node has a list also for a field that is declared as one string or target.
fn only<'a, T>(field: &Declaration, entries: &'a [T]) -> Result<Option<&'a T>> {
    if entries.len() > 1 {
        let message = format!("the field {} must be {}, but the node has several", quoted(&field.name), field.wanted());
        return Err(Diagnostic::error(message).at(field.place));
    }
    Ok(entries.first())
}

fn check_absent(field: &Declaration) -> Result<()> {
    if !field.is_required {
        return Ok(());
    }
    let error = Diagnostic::error(format!("this target needs the field {}", quoted(&field.name)));
    Err(error.note_at(format!("its rule requires {} there", field.wanted()), field.place))
}

/// The targets that `rules` makes of `nodes`, if that is a list of nodes.
fn anonymous(rules: &'static RuleMap, nodes: &Value) -> Option<Vec<Target>> {
    let target = |node: &Value| if let Value::Node(node) = node { Some(Target::Anonymous(rules, *node)) } else { None };
    nodes.as_list()?.iter().map(target).collect()
}

pub(super) fn start_anonymous(
    analyser: &'static Analyser,
    rules: &'static RuleMap,
    node: Handle,
    config: Config,
) -> Result<Progress> {
    let target = Target::Anonymous(rules, node);
    let (node_type, strings, targets) = match &node.body::<Node>().kind {
        NodeKind::Value(offer) => {
            return Ok(Progress::Done(leak(Analysed::plain(target, offer.body::<Offer>().clone()))));
        }
        NodeKind::Abstract { node_type, string_fields, target_fields } => {
            (*node_type, string_fields.clone(), target_fields.clone())
        }
    };
    let Some((_, label)) = rules.rules.iter().find(|(known, _)| *known == node_type) else {
        let error = Diagnostic::error(format!("the \"rule_map\" has no rule for nodes of type {}", quoted(&node_type)));
        return Err(error.help(suggest(&node_type, rules.rules.iter().map(|entry| entry.0))));
    };
    let rule = analyser.rule(*label)?;
    let complain = |make: fn(String) -> Diagnostic, stray: Sym| {
        let (field, name) = (quoted(&stray), analyser.show_label(*label));
        let message = format!("a node has the field {field}, but the rule {name} has none of that name and kind");
        make(message).at(rule.definition.key_place).help(suggest(&stray, rule.settable_fields()))
    };
    let holds = |name: Sym| rule.fields.iter().find(|field| field.name == name).map(|field| field.holds);
    if let Some(stray) = strings.keys().find(|name| holds(*name).is_none_or(|holds| holds == Holds::Targets)) {
        return Err(complain(Diagnostic::error, stray));
    }
    // justbuild passes over these.
    if let Some(stray) = targets.keys().find(|name| holds(*name) != Some(Holds::Targets)) {
        lock(&analyser.warnings).push(complain(Diagnostic::warning, stray));
    }
    let subject = Subject {
        analyser,
        target,
        config,
        maker: Maker::Nothing,
        place: None,
        used: Map::default(),
        tainted: Vec::new(),
    };
    start(subject, rule, Values::Node { rules, strings, targets })
}

struct Evaluation {
    subject: Subject,
    rule: &'static Rule,
    values: Values,
    /// The configuration restricted to the rule's `config_vars`.
    env: Map,
    /// What `FIELD` gives; the config fields come first.
    fields: Vec<(Sym, Value)>,
    /// Which of the dependencies each target field asked for.
    spans: Vec<(Sym, Range<usize>)>,
    asked: usize,
}

pub(super) fn start(mut subject: Subject, rule: &'static Rule, values: Values) -> Result<Progress> {
    let env = subject.config.restrict(&rule.config_vars);
    subject.maker = Maker::Rule(rule.label);
    subject.used = Map::union(vec![&subject.used, &env]);
    subject.tainted.extend(&rule.tainted);
    let fields = rule
        .fields_of(Holds::Config)
        .map(|field| Ok((field.name, values.strings(field, None)?)))
        .collect::<Result<_>>()?;
    let mut evaluation = Evaluation { subject, rule, values, env, fields, spans: Vec::new(), asked: 0 };
    let mut requests = Vec::new();
    for field in rule.fields_of(Holds::Targets) {
        let targets = evaluation.values.targets(field)?.map_or_else(|| evaluation.default_targets(field), Ok)?;
        evaluation.ask(field.name, targets, Relation::Declared, &mut requests)?;
        if let Some((_, names)) = evaluation.fields.last_mut().filter(|_| field.is_single) {
            *names = names.as_list().and_then(|names| names.first().cloned()).unwrap_or_default();
        }
    }
    for (field, targets) in &rule.implicit {
        evaluation.ask(
            *field,
            targets.iter().map(|(target, place)| (*target, Some(*place))).collect(),
            Relation::Implicit,
            &mut requests,
        )?;
    }
    Ok(Progress::Needs(requests, Box::new(|dependencies| evaluation.ask_anonymous(dependencies))))
}

impl Evaluation {
    fn run(&self, program: &tenon_expr::Program, host: &dyn Host) -> Result<Value> {
        self.subject.analyser.evaluate(program, host, &self.env)
    }

    /// The targets of a field that is left out. They are named from the rule's module.
    fn default_targets(&self, field: &Declaration) -> Result<Vec<Named>> {
        check_absent(field)?;
        let names =
            field.default.and_then(|it| if field.is_single { Some(std::slice::from_ref(it)) } else { it.as_list() });
        let target = |name: &Json| {
            let target = self.subject.analyser.parse_target(&name.into(), self.rule.label);
            Ok((target.map_err(|error| error.at(name.place))?, Some(name.place)))
        };
        names.unwrap_or_default().iter().map(target).collect()
    }

    fn transitions(&self, field: Sym) -> Result<Vec<Map>> {
        let Some((_, program, place)) = self.rule.transitions.iter().find(|(name, ..)| *name == field) else {
            return Ok(vec![Map::default()]);
        };
        let context = |error: Diagnostic| {
            let rule = self.subject.analyser.show_label(self.rule.label);
            error.at(*place).note(format!("in the transition of rule {rule} for the field {}", quoted(&field)))
        };
        let fields = &self.fields[..self.rule.fields_of(Holds::Config).count()];
        let value = self.run(program, &TransitionHost { target: self.subject.target, fields }).map_err(context)?;
        let maps = value.as_list().and_then(|list| list.iter().map(|map| map.as_map().cloned()).collect());
        maps.ok_or_else(|| context(Diagnostic::error(format!("a transition must be a list of maps, but is {value}"))))
    }

    /// Asks for each of the field's `targets` in each of its transitions.
    fn ask(&mut self, field: Sym, targets: Vec<Named>, relation: Relation, requests: &mut Vec<Request>) -> Result<()> {
        let transitions: Vec<(Config, Map)> =
            self.transitions(field)?.into_iter().map(|map| (self.subject.config.amend(&map), map)).collect();
        if targets.len().saturating_mul(transitions.len()) > 1 << 22 {
            return Err(tenon_expr::exceeded(
                &format!("the number of dependencies in the field {}", quoted(&field)),
                1 << 22,
            ));
        }
        let (start, mut names) = (self.asked, Vec::with_capacity(targets.len()));
        // justbuild takes a transition that is left out for the empty one, but it cannot read a rule in Justlang.
        let (analyser, Label { repository, module, .. }) = (self.subject.analyser, self.rule.label);
        let is_own = || {
            analyser.repositories.config().dialect == Dialect::Tenon
                || analyser.file(Role::Rules, repository, module).is_ok_and(|file| file.is_justlang)
        };
        let usual = match &transitions[..] {
            [(_, only)] if !only.is_empty() && is_own() => only.clone(),
            _ => Map::default(),
        };
        for (target, place) in targets {
            names.push(Value::Name(Handle::new(Name { target, position: self.asked, transition: usual.clone() })));
            requests.extend(transitions.iter().map(|(config, map)| Request {
                target,
                config: *config,
                transition: map.clone(),
                relation,
                place,
            }));
            self.asked += transitions.len();
        }
        self.fields.push((field, List::from(names).into()));
        self.spans.push((field, start..self.asked));
        Ok(())
    }

    fn ask_anonymous(mut self, mut dependencies: Vec<Dependency>) -> Result<Progress> {
        if self.rule.anonymous.is_empty() {
            return self.conclude(dependencies);
        }
        let mut requests = Vec::new();
        for field in &self.rule.anonymous {
            let span = self.spans.iter().find(|span| span.0 == field.source).map_or(0..0, |span| span.1.clone());
            let mut targets = Vec::new();
            for dependency in &dependencies[span] {
                let nodes = dependency.analysed.offer.provides.value(field.provider);
                targets.extend(anonymous(field.rules, &nodes).ok_or_else(|| {
                    let (provider, target) = (quoted(&field.provider), self.subject.analyser.show(dependency.target));
                    Diagnostic::error(format!(
                        "the provider {provider} of {target} must be a list of nodes, but is {nodes}"
                    ))
                    .at(field.place)
                })?);
            }
            self.ask(
                field.name,
                targets.into_iter().map(|target| (target, Some(field.place))).collect(),
                Relation::Anonymous,
                &mut requests,
            )?;
        }
        let then = |anonymous| {
            dependencies.extend(anonymous);
            self.conclude(dependencies)
        };
        Ok(Progress::Needs(requests, Box::new(then)))
    }

    fn conclude(self, dependencies: Vec<Dependency>) -> Result<Progress> {
        let Evaluation { subject, rule, values, env, mut fields, .. } = self;
        let (analyser, target, config) = (subject.analyser, subject.target, subject.config);
        subject.conclude(dependencies, |dependencies, definer| {
            for field in rule.fields_of(Holds::Strings) {
                fields.push((field.name, values.strings(field, Some(dependencies))?));
            }
            analyser
                .capture(target, config, || Captured { fields: fields.clone(), dependencies: dependencies.to_vec() });
            let host = RuleHost { analyser, rule, fields: &fields, dependencies, definer };
            let result = analyser.evaluate(&rule.program, &host, &env);
            let offer = result.and_then(|value| match value {
                Value::Result(offer) => Ok(offer.body::<Offer>().clone()),
                other => Err(Diagnostic::error(format!("a rule's expression must give a RESULT, but gives {other}"))),
            });
            let place = rule.definition.key_place;
            offer
                .map_err(|error| error.at(place).note_at(format!("in rule {}", analyser.show_label(rule.label)), place))
        })
    }
}
