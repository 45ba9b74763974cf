//! Cargo's configuration: the `.cargo/config.toml` files, and the variables that override them.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::manifest::{read_toml, strings};
use super::{Reads, Request, Result, unsupported};

pub struct Config<'a> {
    request: &'a Request<'a>,
    /// All files as one.
    pub merged: Value,
    /// The `[env]` table, with `None` where the caller's value applies.
    pub variables: BTreeMap<String, Option<String>>,
}

/// Lays `over` on `base` as Cargo does: tables are merged, lists are joined, and anything else is replaced.
pub fn merge(base: &mut Value, over: &Value) {
    match (base, over) {
        (_, Value::Null) => {}
        (base, over) if over.get("command").is_some() => *base = over.clone(),
        (Value::Object(base), Value::Object(over)) => {
            for (key, value) in over {
                merge(base.entry(key).or_insert(Value::Null), value);
            }
        }
        (Value::Array(base), Value::Array(over)) => base.extend(over.iter().cloned()),
        (base, over) => *base = over.clone(),
    }
}

/// A list of words, which may be written as one string.
pub fn words(value: &Value) -> Vec<String> {
    value.as_str().into_iter().flat_map(str::split_whitespace).chain(strings(value)).map(str::to_owned).collect()
}

/// `name` as it is written in the name of a variable.
pub fn upper_case(name: &str) -> String {
    name.to_uppercase().replace('-', "_")
}

/// Makes the relative paths of the linkers and runners in `file` absolute, from the folder `base`.
fn anchor_tools(file: &mut Value, base: &Path) {
    let tables = file.get_mut("target").and_then(Value::as_object_mut).into_iter().flat_map(|all| all.values_mut());
    let settings = tables.filter_map(Value::as_object_mut).flatten();
    for (key, setting) in settings.filter(|(key, _)| matches!(key.as_str(), "linker" | "runner")) {
        let mut command =
            if key == "linker" { Vec::from_iter(setting.as_str().map(String::from)) } else { words(setting) };
        if let Some(program) = command.first_mut().filter(|program| program.contains('/')) {
            *program = base.join(&*program).to_string_lossy().into_owned();
        }
        // A list would be joined with that of another file, whereas a command replaces it.
        *setting = serde_json::json!({"command": command});
    }
}

impl Request<'_> {
    pub(super) fn working_folder(&self) -> PathBuf {
        self.top.join(self.here)
    }

    /// Only for the variables that are in the key of the memo.
    pub(super) fn variable(&self, name: &str) -> Option<&str> {
        self.environment.get(OsStr::new(name))?.to_str()
    }

    /// The folder that the variable `name` gives, or else `usual` in the home folder.
    pub(super) fn home_of(&self, name: &str, usual: &str) -> Option<PathBuf> {
        let given = self.variable(name).filter(|folder| !folder.is_empty()).map(|folder| self.top.join(folder));
        given.or_else(|| Some(Path::new(self.variable("HOME")?).join(usual)))
    }
}

impl<'a> Config<'a> {
    pub fn read(request: &'a Request<'a>, reads: &mut Reads) -> Result<Config<'a>> {
        let mut folders: Vec<PathBuf> =
            request.working_folder().ancestors().map(|folder| folder.join(".cargo")).collect();
        let home = request.home_of("CARGO_HOME", ".cargo").filter(|home| !folders.contains(home));
        folders.extend(home);
        let mut config = Config { request, merged: Value::Null, variables: BTreeMap::new() };
        for folder in folders.iter().rev() {
            let mut file = read_toml(&folder.join("config"), reads)?;
            if file.is_null() {
                file = read_toml(&folder.join("config.toml"), reads)?;
            }
            config.add_variables(&file["env"], folder.parent().unwrap_or(folder), reads);
            anchor_tools(&mut file, folder.parent().unwrap_or(folder));
            merge(&mut config.merged, &file);
        }
        config.refuse_unsupported()?;
        Ok(config)
    }

    fn add_variables(&mut self, table: &Value, base: &Path, reads: &mut Reads) {
        for (name, entry) in table.as_object().into_iter().flatten() {
            let Some(value) = entry.as_str().or(entry["value"].as_str()) else { continue };
            let path = base.join(value).display().to_string();
            let value = match self.request.top.to_str().and_then(|top| path.strip_prefix(top)) {
                _ if entry["relative"] != true => value.to_owned(),
                Some(inside) if inside.starts_with('/') => format!("{}{inside}", super::origin::CHECKOUT),
                _ => path.clone(),
            };
            let is_callers = entry["force"] != true && reads.variable(self.request.environment, name).is_some();
            self.variables.insert(name.clone(), (!is_callers).then_some(value));
        }
    }

    fn refuse_unsupported(&self) -> Result<()> {
        if !self.merged["include"].is_null() {
            return Err(unsupported("`include` in Cargo's configuration"));
        }
        for key in ["rustc", "rustdoc", "rustc-wrapper", "rustc-workspace-wrapper"] {
            let setting = self.get(&["build", key]);
            // The compiler that $RUSTC names is the toolchain that tenon finds.
            let variable = self.request.variable(&upper_case(key)).filter(|_| key != "rustc");
            // sccache only caches, as tenon does.
            let program = variable.or(setting.as_str()).filter(|it| !it.is_empty() && !it.ends_with("sccache"));
            if let Some(program) = program {
                return Err(unsupported(format!("Cargo's setting build.{key}, which is {program:?}")));
            }
        }
        Ok(())
    }

    /// What a build script would print for the settings that replace the one with these `links`, if there are any.
    pub fn replacement(&self, triple: &str, links: &str) -> Option<Vec<String>> {
        let table =
            self.merged["target"][triple][links].as_object().filter(|_| !matches!(links, "linker" | "runner"))?;
        let values = |value: &Value| -> Vec<String> {
            let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
            match value {
                Value::Array(items) => items.iter().map(text).collect(),
                Value::Object(pairs) => pairs.iter().map(|(name, value)| format!("{name}={}", text(value))).collect(),
                other => vec![text(other)],
            }
        };
        Some(
            table
                .iter()
                .flat_map(|(key, value)| values(value).into_iter().map(move |it| format!("cargo:{key}={it}")))
                .collect(),
        )
    }

    /// Whether local crates use the incremental compiler, unless that is left to the profile.
    pub fn incremental(&self, reads: &mut Reads) -> Option<bool> {
        let configured = self.get(&["build", "incremental"]);
        let is_in_ci = ["CI", "TF_BUILD"].iter().any(|name| reads.variable(self.request.environment, name).is_some());
        let given = self.request.options.incremental.or(self.request.variable("CARGO_INCREMENTAL").map(|it| it == "1"));
        given
            .or((!configured.is_null()).then(|| configured == true || configured == "true"))
            .or(is_in_ci.then_some(false))
    }

    /// The number that `build.jobs` gives, where a negative one counts back from that of the cores.
    pub fn jobs(&self) -> Option<i64> {
        let setting = self.get(&["build", "jobs"]);
        let jobs = setting.as_i64().or_else(|| setting.as_str()?.parse().ok())?;
        Some(if jobs < 0 { (std::thread::available_parallelism().ok()?.get() as i64 + jobs).max(1) } else { jobs })
    }

    /// The variable that overrides the setting at `keys`.
    pub fn overriding(&self, keys: &[&str]) -> Option<&str> {
        self.request.variable(&format!("CARGO_{}", upper_case(&keys.join("_")).replace('.', "_")))
    }

    fn in_files(&self, keys: &[&str]) -> &Value {
        keys.iter().fold(&self.merged, |table, key| &table[key])
    }

    pub fn get(&self, keys: &[&str]) -> Value {
        self.overriding(keys).map_or_else(|| self.in_files(keys).clone(), Value::from)
    }

    /// A list of flags, to which a variable adds.
    pub fn flags(&self, keys: &[&str]) -> Vec<String> {
        [words(self.in_files(keys)), words(&self.overriding(keys).into())].concat()
    }
}
