//! Defining artifacts on behalf of one target, and keeping the list of them.

use std::cell::{OnceCell, RefCell};

use super::result::{Defined, Maker};
use super::{Analyser, Target};
use crate::definition::{Action, Artifact, Inputs, Origin, Pattern, Recipe, stage};
use tenon_base::text::{nearest, quoted};
use tenon_base::{Sym, leak, lock, path, sym};
use tenon_expr::{Map, Value};
use tenon_repo::{Dialect, Role};
use tenon_store::Kind;
use tenon_syntax::{Diagnostic, Place};

/// The execution properties that tenon reads and documents. Any other is for an executor.
const PROPERTIES: [&str; 6] = ["cacheable", "checkout", "cores", "lasting folder", "memory", "network"];

/// Whether the action neither sets a `PATH` nor gets the caller's.
fn lacks_path(recipe: &Recipe) -> bool {
    let of_caller = recipe.env.get(sym!("TENON_CALLER_VARIABLES")).and_then(Value::as_str).unwrap_or_default();
    recipe.env.get(sym!("PATH")).is_none()
        && recipe.properties.get(sym!("build folder")).is_none()
        && of_caller.split(' ').all(|name| name != "PATH")
}

/// The warning for an execution property that is nearly one that tenon reads.
pub(super) fn misspelt_property(name: Sym) -> Option<Diagnostic> {
    let meant = match &*name {
        "cpu" | "cpus" | "threads" => "cores",
        "mem" | "ram" => "memory",
        "net" => "network",
        "cache" => "cacheable",
        known if PROPERTIES.contains(&known) => return None,
        other => nearest(other, PROPERTIES)?,
    };
    let hint = format!("did you mean {}?", quoted(meant));
    Some(Diagnostic::warning(format!("tenon does not read the execution property {}", quoted(&name))).help(hint))
}

/// The warning for a switch among the execution properties whose `value` is neither "true" nor "false".
fn unclear_switch(name: Sym, value: &Value) -> Option<Diagnostic> {
    let value =
        value.as_str().filter(|it| matches!(&*name, "cacheable" | "network") && !matches!(*it, "true" | "false"))?;
    let message = format!("the execution property {} is off, since {} is not \"true\"", quoted(&name), quoted(value));
    Some(Diagnostic::warning(message))
}

/// The errors of its methods are messages that still need a place.
pub(super) struct Definer {
    analyser: &'static Analyser,
    pub target: Target,
    maker: Maker,
    config: Map,
    origin: OnceCell<&'static Origin>,
    defined: RefCell<Defined>,
    pattern: RefCell<Pattern>,
}

impl Analyser {
    /// How messages name what made a target; empty for a source.
    pub fn show_maker(&self, maker: Maker) -> String {
        match maker {
            Maker::Nothing => String::new(),
            Maker::BuiltIn(name) => name.to_owned(),
            Maker::Rule(label) => self.show_label(label),
        }
    }

    pub(super) fn origin(&self, target: Target, maker: Maker, config: Map) -> &'static Origin {
        let label = target.label();
        let folder = label
            .and_then(|label| Some(self.repositories.root(label.repository, Role::Sources).ok()?.folder()?.path()));
        let module = label.map_or(sym!(""), |label| label.module);
        leak(Origin { label: self.show(target), rule: self.show_maker(maker), config, folder, module })
    }
}

impl Definer {
    pub fn new(analyser: &'static Analyser, target: Target, maker: Maker, config: Map) -> Definer {
        let (origin, defined, pattern) = Default::default();
        Definer { analyser, target, maker, config, origin, defined, pattern }
    }

    fn origin(&self) -> &'static Origin {
        self.origin.get_or_init(|| self.analyser.origin(self.target, self.maker, self.config.clone()))
    }

    pub fn finish(self) -> &'static Defined {
        self.defined.into_inner().keep()
    }

    /// A file that holds the string `content`.
    pub fn blob(&self, content: Value) -> Artifact {
        self.defined.borrow_mut().blobs.push(content.clone());
        Artifact::blob(content, Kind::File)
    }

    pub fn symlink(&self, target: Value) -> Result<Artifact, String> {
        let text = target.as_str().unwrap_or_default();
        if path::leaves_root(text) {
            return Err(format!("a symlink cannot point to {}, which is absolute or upwards", quoted(text)));
        }
        self.defined.borrow_mut().blobs.push(target.clone());
        Ok(Artifact::blob(target, Kind::Symlink))
    }

    pub fn tree(&self, stage: &Map) -> Result<Artifact, String> {
        let tree = Artifact::tree(stage::normalise(stage).map_err(|problem| format!("this tree {problem}"))?);
        self.defined.borrow_mut().trees.push(tree);
        Ok(tree)
    }

    pub fn overlay<'a>(&self, stages: impl Iterator<Item = &'a Map>, disjoint: bool) -> Result<Artifact, String> {
        let overlay = Artifact::overlay(
            stages.map(|stage| self.tree(stage)).collect::<Result<_, _>>()?,
            disjoint,
            Some(self.origin()),
        );
        self.defined.borrow_mut().trees.push(overlay);
        Ok(overlay)
    }

    /// The outputs of the action, whose execution properties are written at `properties`.
    pub fn action(&self, mut recipe: Recipe, mut inputs: Map, properties: Place) -> Result<Map, String> {
        if self.analyser.repositories.config().dialect == Dialect::Tenon && lacks_path(&recipe) {
            recipe.env =
                Map::union(vec![&Map::single(sym!("PATH"), tenon_base::programs::SYSTEM_PATH.into()), &recipe.env]);
        }
        for warning in recipe
            .properties
            .iter()
            .filter_map(|(name, value)| misspelt_property(*name).or_else(|| unclear_switch(*name, value)))
        {
            lock(&self.analyser.warnings).push(warning.at(properties));
        }
        recipe.check()?;
        if recipe.lacks_cwd(&inputs) {
            inputs = Map::union(vec![&inputs, &Map::single(recipe.cwd, self.tree(&Map::default())?.into())]);
        }
        let inputs = Inputs::new(&inputs, &mut self.pattern.borrow_mut());
        let actions = &mut self.defined.borrow_mut().actions;
        let action = Action::new(recipe, inputs, self.origin(), actions.len());
        actions.push(action);
        Ok(action.output_stage())
    }
}

/// A map of strings, such as an environment.
pub(super) fn string_map(value: &Value) -> Option<Map> {
    value.as_map().filter(|map| map.iter().all(|entry| entry.1.is_string())).cloned()
}

pub(super) fn execution_properties(value: &Value) -> Option<Map> {
    if value.is_null() { Some(Map::default()) } else { string_map(value) }
}

pub(super) fn timeout_scaling(value: &Value) -> Option<f64> {
    match value {
        Value::Null => Some(1.0),
        Value::Number(factor) => Some(*factor),
        _ => None,
    }
}
