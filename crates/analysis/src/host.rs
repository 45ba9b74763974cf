//! The functions that only rules have.

use super::definer::{Definer, execution_properties, string_map, timeout_scaling};
use super::node::NodeKind;
use super::result::{Dependency, Offer};
use super::{Analyser, Result, Rule, Target, rule_test};
use crate::definition::{Recipe, stage};
use tenon_base::Sym;
use tenon_base::text::{quoted, suggest};
use tenon_expr::{Call, Foreign, Function, Handle, Host, Machine, Map, Value};
use tenon_store::Digest;
use tenon_syntax::Diagnostic;

/// An entry of a target field.
pub(super) struct Name {
    pub target: Target,
    /// Where it first stands among the dependencies of the target that named it.
    pub position: usize,
    /// The transition that is meant where none is given: that of its field, if this has only one.
    pub transition: Map,
}

impl Foreign for Name {
    fn identity(&self) -> [u8; 32] {
        Digest::of(self.describe().to_string().as_bytes()).0
    }

    fn describe(&self) -> serde_json::Value {
        self.target.describe()
    }
}

fn field(fields: &[(Sym, Value)], machine: &mut Machine, call: &Call, kind: &str) -> Result<Value> {
    let name = machine.sym(call, 0)?;
    let found = fields.iter().find(|field| field.0 == name).map(|field| field.1.clone());
    found.ok_or_else(|| {
        let error = Diagnostic::error(format!("the rule has no {kind} {}", quoted(&name))).at(call.place_of(0));
        error.help(suggest(&name, fields.iter().map(|field| field.0)))
    })
}

/// For transitions, which see only the config fields.
pub(super) struct TransitionHost<'a> {
    pub target: Target,
    pub fields: &'a [(Sym, Value)],
}

fn name_of(target: Target) -> Result<Value> {
    let nameless =
        || Diagnostic::error("an anonymous target has no name").help("pass one in a field of its node".to_owned());
    let name = target.label().ok_or_else(nameless)?.name;
    Ok(name.strip_suffix(rule_test::INLINE_ENDING).unwrap_or(&name).into())
}

impl Host for TransitionHost<'_> {
    fn call(&self, machine: &mut Machine, call: &Call) -> Result<Value> {
        match call.function {
            Function::Field => field(self.fields, machine, call, "config field"),
            Function::TargetName => name_of(self.target),
            _ => Err(call.unavailable()),
        }
    }
}

pub(super) struct RuleHost<'a> {
    pub analyser: &'a Analyser,
    pub rule: &'a Rule,
    pub fields: &'a [(Sym, Value)],
    pub dependencies: &'a [Dependency],
    pub definer: &'a Definer,
}

impl Host for RuleHost<'_> {
    fn call(&self, m: &mut Machine, call: &Call) -> Result<Value> {
        let artifact = match call.function {
            Function::Field => return field(self.fields, m, call, "field"),
            Function::TargetName => return name_of(self.definer.target),
            Function::DepArtifacts => return Ok(self.offer(m, call)?.artifacts.clone().into()),
            Function::DepRunfiles => return Ok(self.offer(m, call)?.runfiles.clone().into()),
            Function::DepProvides => {
                // justbuild's manual has a `null` count as absent, but its binary does not, and rule sets follow that.
                let dependency = self.dependency(m, call)?;
                return self
                    .analyser
                    .provided(dependency, m.sym(call, 2)?)
                    .map_or_else(|| m.value(call, 3), |value| Ok(value.packed()));
            }
            Function::Action => return self.action(m, call),
            Function::Result => {
                let (artifacts, runfiles) = (staged(m, call, 0)?, staged(m, call, 1)?);
                let provides = m.map(call, 2)?.iter().map(|(name, value)| (*name, value.packed())).collect();
                return Ok(Value::Result(Handle::new(Offer { artifacts, runfiles, provides })));
            }
            Function::ValueNode => {
                return match m.value(call, 0)? {
                    Value::Result(offer) => Ok(NodeKind::Value(offer).into_value()),
                    other => Err(call.must_be(0, "a RESULT", &other)),
                };
            }
            Function::AbstractNode => return abstract_node(m, call),
            Function::Blob => Ok(self.definer.blob(m.string(call, 0)?)),
            Function::Symlink => self.definer.symlink(m.string(call, 0)?),
            Function::Tree => {
                let stage = m.map(call, 0)?;
                m.spend(STAGING_STEPS * (1 + stage.len()))?;
                self.definer.tree(&stage)
            }
            Function::TreeOverlay | Function::DisjointTreeOverlay => {
                let layers = m.list(call, 0)?;
                for layer in &*layers {
                    m.spend(
                        STAGING_STEPS
                            * (1 + layer.as_map().ok_or_else(|| call.must_hold(0, "a list of maps", layer))?.len()),
                    )?;
                }
                self.definer
                    .overlay(layers.iter().filter_map(Value::as_map), call.function == Function::DisjointTreeOverlay)
            }
            _ => return Err(call.unavailable()),
        };
        artifact.map(Value::from).map_err(Diagnostic::error)
    }
}

/// What checking and hashing one entry of a stage costs, in steps.
const STAGING_STEPS: usize = 2;

fn staged(m: &mut Machine, call: &Call, index: usize) -> Result<Map> {
    let map = m.map(call, index)?;
    m.spend(STAGING_STEPS * (1 + map.len()))?;
    stage::normalise(&map)
        .map_err(|problem| Diagnostic::error(format!("{} {problem}", call.describe(index))).at(call.place_of(index)))
}

fn converted<T>(
    m: &mut Machine,
    call: &Call,
    index: usize,
    wanted: &str,
    convert: impl Fn(&Value) -> Option<T>,
) -> Result<T> {
    let value = m.value(call, index)?;
    convert(&value).ok_or_else(|| call.must_be(index, wanted, &value))
}

fn abstract_node(m: &mut Machine, call: &Call) -> Result<Value> {
    let lists_of = |accepts: fn(&Value) -> bool| {
        let list = move |entry: &(Sym, Value)| entry.1.as_list().is_some_and(|list| list.iter().all(accepts));
        move |value: &Value| value.as_map().filter(|map| map.iter().all(list)).cloned()
    };
    let node_type = m.sym(call, 0)?;
    let string_fields = converted(m, call, 1, "a map to lists of strings", lists_of(Value::is_string))?;
    let target_fields =
        converted(m, call, 2, "a map to lists of nodes", lists_of(|value| matches!(value, Value::Node(_))))?;
    if let Some(both) = string_fields.keys().find(|name| target_fields.get(*name).is_some()) {
        return Err(Diagnostic::error(format!(
            "{} is both a string field and a target field of this node",
            quoted(&both)
        )));
    }
    Ok(NodeKind::Abstract { node_type, string_fields, target_fields }.into_value())
}

impl RuleHost<'_> {
    /// Of the dependency that the call's `dep` and `transition` name.
    fn offer(&self, m: &mut Machine, call: &Call) -> Result<&'static Offer> {
        Ok(&self.dependency(m, call)?.analysed.offer)
    }

    fn dependency(&self, m: &mut Machine, call: &Call) -> Result<&Dependency> {
        let name = match m.value(call, 0)? {
            Value::Name(name) => name.body::<Name>(),
            other => return Err(call.must_be(0, "an entry of a target field", &other)),
        };
        let transition = m.map(call, 1)?;
        // The name may have come from another field, or through a provider, so the search goes on past its own place.
        let (before, after) = self.dependencies.split_at(name.position.min(self.dependencies.len()));
        let candidates = || after.iter().chain(before).filter(|dependency| dependency.target == name.target);
        let asked_in = |transition: &Map| candidates().find(|dependency| dependency.transition == *transition);
        let usual = (!name.transition.is_empty() && call.json.get("transition").is_none()).then_some(&name.transition);
        if let Some(found) = usual.and_then(asked_in).or_else(|| asked_in(&transition)) {
            return Ok(found);
        }
        let asked = Value::List(candidates().map(|dependency| dependency.transition.clone().into()).collect());
        let message = format!(
            "{} was not asked for in the transition {}",
            self.analyser.show(name.target),
            Value::from(transition)
        );
        Err(Diagnostic::error(message).note(format!("its transitions are {asked}")))
    }

    /// Whether the literal list at `key` names anything; the rule must be tainted with all that it names.
    fn pragma(&self, call: &Call, key: &str) -> Result<bool> {
        let marks = call.json.strings_at(key)?;
        match marks.iter().find(|mark| !self.rule.tainted.contains(mark)) {
            Some(mark) => Err(Diagnostic::error(format!(
                "{} names {}, but the rule is not tainted so",
                quoted(key),
                quoted(mark)
            ))
            .help(format!("add {} to the rule's \"tainted\"", quoted(mark)))),
            None => Ok(!marks.is_empty()),
        }
    }

    fn action(&self, m: &mut Machine, call: &Call) -> Result<Value> {
        let paths = |m: &mut Machine, index| {
            Ok::<_, Diagnostic>(m.strings(call, index)?.iter().filter_map(Value::as_sym).collect())
        };
        let inputs = staged(m, call, 0)?;
        let recipe = Recipe {
            files: paths(m, 1)?,
            folders: paths(m, 2)?,
            command: m.strings(call, 3)?,
            cwd: m.sym(call, 4)?,
            env: converted(m, call, 5, "a map of strings", string_map)?,
            may_fail: if self.pragma(call, "may_fail")? { Some(m.sym(call, 7)?) } else { None },
            no_cache: self.pragma(call, "no_cache")?,
            timeout_scaling: converted(m, call, 9, "a number or null", timeout_scaling)?,
            properties: converted(m, call, 10, "a map of strings or null", execution_properties)?,
        };
        m.spend(64 + Value::from(recipe.command.clone()).shape().weight as usize)?;
        // The action has its outputs in normal form, but the rule finds them under the names that it wrote.
        let is_normal = recipe.files.iter().chain(&recipe.folders).all(|output| output.is_plain_path());
        let written = (!is_normal).then(|| [&recipe.files[..], &recipe.folders].concat());
        let outputs = self.definer.action(recipe, inputs, call.place_of(10)).map_err(Diagnostic::error)?;
        Ok(Value::Map(match written {
            Some(names) => names.into_iter().map(|name| (name, outputs.value(name.normalised()))).collect(),
            None => outputs,
        }))
    }
}
