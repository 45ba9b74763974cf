//! Analysing a target of a user-defined rule, named or anonymous.

use std::ops::Range;

use super::engine::{Progress, Request};
use super::fields::{Fields, Subject};
use super::host::{Name, RuleHost, TransitionHost};
use super::name::RuleMap;
use super::node::NodeKind;
use super::probe::Captured;
use super::result::{Dependency, Maker, Offer};
use super::{Analysed, Analyser, Config, Node, Relation, Result, Rule, Target};
use tenon_base::text::{quoted, suggest};
use tenon_base::{Sym, leak, lock};
use tenon_expr::{Handle, Host, List, Map, NoHost, Value};
use tenon_syntax::{Diagnostic, Place};

/// Where a target's fields come from.
pub(super) enum Values {
    Written(Fields),
    Node { rules: &'static RuleMap, strings: Map, targets: Map },
}

impl Values {
    fn strings(&self, field: Sym, dependencies: Option<&[Dependency]>) -> Result<Value> {
        let list = match (self, dependencies) {
            (Values::Written(fields), Some(dependencies)) => fields.strings(&field, &fields.host(dependencies))?,
            (Values::Written(fields), None) => fields.strings(&field, &NoHost)?,
            (Values::Node { strings, .. }, _) => {
                strings.get(field).and_then(Value::as_list).cloned().unwrap_or_default()
            }
        };
        Ok(list.into())
    }

    fn targets(&self, field: Sym) -> Result<Vec<(Target, Option<Place>)>> {
        Ok(match self {
            Values::Written(fields) => {
                fields.targets(&field)?.into_iter().map(|(target, place)| (target, Some(place))).collect()
            }
            Values::Node { rules, targets, .. } => {
                let nodes = targets.get(field).and_then(|nodes| anonymous(rules, nodes));
                nodes.unwrap_or_default().into_iter().map(|target| (target, None)).collect()
            }
        })
    }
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
    let is_stray = |name: &Sym| !rule.string_fields.contains(name) && !rule.config_fields.contains(name);
    if let Some(stray) = strings.keys().find(is_stray) {
        return Err(complain(Diagnostic::error, stray));
    }
    // justbuild passes over these.
    if let Some(stray) = targets.keys().find(|name| !rule.target_fields.contains(name)) {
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
    let fields =
        rule.config_fields.iter().map(|name| Ok((*name, values.strings(*name, None)?))).collect::<Result<_>>()?;
    let mut evaluation = Evaluation { subject, rule, values, env, fields, spans: Vec::new(), asked: 0 };
    let mut requests = Vec::new();
    for field in &rule.target_fields {
        let targets = evaluation.values.targets(*field)?;
        evaluation.ask(*field, targets, Relation::Declared, &mut requests)?;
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

    fn transitions(&self, field: Sym) -> Result<Vec<Map>> {
        let Some((_, program, place)) = self.rule.transitions.iter().find(|(name, ..)| *name == field) else {
            return Ok(vec![Map::default()]);
        };
        let context = |error: Diagnostic| {
            let rule = self.subject.analyser.show_label(self.rule.label);
            error.at(*place).note(format!("in the transition of rule {rule} for the field {}", quoted(&field)))
        };
        let value =
            self.run(program, &TransitionHost(&self.fields[..self.rule.config_fields.len()])).map_err(context)?;
        let maps = value.as_list().and_then(|list| list.iter().map(|map| map.as_map().cloned()).collect());
        maps.ok_or_else(|| context(Diagnostic::error(format!("a transition must be a list of maps, but is {value}"))))
    }

    /// Asks for each of the field's `targets` in each of its transitions.
    fn ask(
        &mut self,
        field: Sym,
        targets: Vec<(Target, Option<Place>)>,
        relation: Relation,
        requests: &mut Vec<Request>,
    ) -> Result<()> {
        let transitions: Vec<(Config, Map)> =
            self.transitions(field)?.into_iter().map(|map| (self.subject.config.amend(&map), map)).collect();
        if targets.len().saturating_mul(transitions.len()) > 1 << 22 {
            return Err(tenon_expr::exceeded(
                &format!("the number of dependencies in the field {}", quoted(&field)),
                1 << 22,
            ));
        }
        let (start, mut names) = (self.asked, Vec::with_capacity(targets.len()));
        for (target, place) in targets {
            names.push(Value::Name(Handle::new(Name { target, position: self.asked })));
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
            for name in &rule.string_fields {
                fields.push((*name, values.strings(*name, Some(dependencies))?));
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
