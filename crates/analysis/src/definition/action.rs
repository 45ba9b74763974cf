//! Actions, by how they are defined.

use serde_json::json;

use super::{Artifact, Definition, Inputs, stage};
use tenon_base::text::quoted;
use tenon_base::{Sym, leak, path};
use tenon_expr::{List, Map, Value};
use tenon_store::{Digest, Hasher};

/// The configured target that asked for an action.
pub struct Origin {
    /// As messages print it: `//lib:name`.
    pub label: String,
    pub rule: String,
    /// The effective configuration.
    pub config: Map,
    /// The folder of the target's sources, if they lie in one, and its module.
    pub folder: Option<&'static std::path::Path>,
    pub module: Sym,
}

/// All that defines an action, apart from its inputs.
pub struct Recipe {
    /// Strings.
    pub command: List,
    /// Every value is a string.
    pub env: Map,
    /// As it was written.
    pub cwd: Sym,
    pub files: Vec<Sym>,
    pub folders: Vec<Sym>,
    /// What to say if the action fails, if the build may go on then.
    pub may_fail: Option<Sym>,
    pub no_cache: bool,
    pub timeout_scaling: f64,
    /// Every value is a string.
    pub properties: Map,
}

pub struct Action {
    pub id: Digest,
    pub recipe: Recipe,
    pub inputs: Inputs,
    pub origin: &'static Origin,
    /// How many actions the target had defined before this one.
    pub subtask: usize,
}

impl std::ops::Deref for Action {
    type Target = Recipe;

    fn deref(&self) -> &Recipe {
        &self.recipe
    }
}

impl Recipe {
    /// Brings the outputs into normal form, and refuses what cannot be run.
    pub fn check(&mut self) -> Result<(), String> {
        // A shared string counts each time, as it does for the kernel.
        let command = Value::from(self.command.clone());
        if command.shape().weight + self.env.shape().weight + self.properties.shape().weight > 1 << 23 {
            return Err("the command with its environment exceeds the limit of 128 MiB".to_owned());
        }
        for outputs in [&mut self.files, &mut self.folders] {
            outputs.iter_mut().for_each(|output| *output = output.normalised());
            outputs.sort_unstable();
            outputs.dedup();
        }
        if let Some(both) = self.files.iter().find(|file| self.folders.binary_search(file).is_ok()) {
            return Err(format!("{} is in both \"outs\" and \"out_dirs\"", quoted(both)));
        }
        if let Some(outside) =
            self.files.iter().chain(&self.folders).find(|output| !output.is_plain_path() && path::leaves_root(output))
        {
            return Err(format!("the output {} is outside the action's folder", quoted(outside)));
        }
        if let Some(odd) = self.files.iter().chain(&self.folders).find(|output| output.contains('\0')) {
            return Err(format!("the output {} has a NUL character in its name", quoted(odd)));
        }
        if path::leaves_root(&self.cwd) {
            return Err(format!("\"cwd\" is {}, which is outside the action's folder", quoted(&self.cwd)));
        }
        match (self.command.is_empty(), self.files.is_empty() && self.folders.is_empty()) {
            (true, _) => Err("an action needs a command, but \"cmd\" is empty".to_owned()),
            (_, true) => Err("an action needs an output, but \"outs\" and \"out_dirs\" are both empty".to_owned()),
            _ => Ok(()),
        }
    }

    /// Whether `cwd` is a folder that none of `inputs` makes.
    pub fn lacks_cwd(&self, inputs: &Map) -> bool {
        let cwd = if self.cwd.is_empty() { return false } else { self.cwd.normalised() };
        let makes = |input: Sym| {
            input == cwd || &*input == "." || path::below(&input, &cwd).or(path::below(&cwd, &input)).is_some()
        };
        &*cwd != "." && !inputs.keys().any(|input| makes(input.normalised()))
    }

    /// Adds all that defines the action but its inputs.
    pub fn hash_without_inputs(&self, hasher: &mut Hasher) {
        fn text(value: &Value) -> &str {
            value.as_str().unwrap_or_default()
        }
        hasher.texts(self.command.iter().map(text)).text(&self.cwd).texts(&self.files).texts(&self.folders);
        for map in [&self.env, &self.properties] {
            hasher.texts(map.keys()).texts(map.iter().map(|entry| text(&entry.1)));
        }
        hasher.texts(self.may_fail).number(self.no_cache.into()).number(self.timeout_scaling.to_bits());
    }
}

impl Action {
    /// `recipe` must have been checked.
    pub fn new(recipe: Recipe, inputs: Inputs, origin: &'static Origin, subtask: usize) -> &'static Action {
        tenon_expr::allocate(size_of::<Action>() as isize);
        let mut hasher = Hasher::new("action");
        recipe.hash_without_inputs(&mut hasher);
        stage::hash(inputs.iter(), &mut hasher);
        leak(Action { id: hasher.finish(), recipe, inputs, origin, subtask })
    }

    /// The files, then the folders.
    pub fn outputs(&self) -> impl Iterator<Item = Sym> {
        self.files.iter().chain(&self.folders).copied()
    }

    pub fn output_stage(&'static self) -> Map {
        let artifact = |index| Artifact::new(Definition::Output { action: self, index }).into();
        self.outputs().enumerate().map(|(index, path)| (path, artifact(index))).collect()
    }

    /// As `just-graph-file(5)` has it, without the keys that have their default.
    pub fn describe(&self) -> serde_json::Map<String, serde_json::Value> {
        let map = |map: &Map| (!map.is_empty()).then(|| Value::from(map.clone()).to_serde());
        let paths = |paths: &[Sym]| (!paths.is_empty()).then(|| json!(paths));
        let entries = [
            ("command", Some(Value::from(self.command.clone()).to_serde())),
            ("cwd", (!self.cwd.is_empty()).then(|| json!(self.cwd))),
            ("env", map(&self.env)),
            ("execution properties", map(&self.properties)),
            ("input", map(&self.inputs.to_map())),
            ("may_fail", self.may_fail.map(|message| json!(message))),
            ("no_cache", self.no_cache.then_some(true.into())),
            ("output", paths(&self.files)),
            ("output_dirs", paths(&self.folders)),
            ("timeout scaling", (self.timeout_scaling != 1.0).then(|| json!(self.timeout_scaling))),
        ];
        entries.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?))).collect()
    }
}
