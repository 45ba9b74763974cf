//! Reading what the user names in a request: paths, JSON and variables. A mistake in these is one of usage.

use std::path::{Component, Path, PathBuf};

use super::{ConfigSource, Error, Events, Result};
use tenon_base::Sym;
use tenon_base::text::shell_word;
use tenon_expr::{List, Map, Value};
use tenon_store::IoContext;
use tenon_syntax::Json;

/// `path` from the working folder, with `..` resolved as the file system does. Absolute paths need no working folder.
pub fn absolute(path: &Path) -> std::io::Result<PathBuf> {
    let path = std::path::absolute(if path.as_os_str().is_empty() { Path::new(".") } else { path })?;
    // Only up to the last `..`: what follows may be a symlink that is to be replaced, or may not exist yet.
    let climb = path.ancestors().find(|above| above.components().next_back() == Some(Component::ParentDir));
    let resolved = climb.and_then(|climb| Some(climb.canonicalize().ok()?.join(path.strip_prefix(climb).ok()?)));
    Ok(resolved.unwrap_or(path).components().collect())
}

pub fn read_json(source: &ConfigSource, path: &Path, events: &dyn Events) -> Result<Json> {
    let bytes = source.read(path).cannot("read", path).map_err(|error| Error::usage(error.to_string()))?;
    parse_json(&path.display().to_string(), bytes, events)
}

/// Parses JSON that messages call `name`.
pub fn parse_json(name: &str, bytes: Vec<u8>, events: &dyn Events) -> Result<Json> {
    let document = tenon_syntax::parse(name, bytes).map_err(|error| Error::usage(error.body()))?;
    document.warnings.iter().for_each(|warning| events.warning(&warning.body()));
    Ok(document.root)
}

/// The variables in the JSON map `file`, changed by each of `defines` in turn.
pub fn variables(source: &ConfigSource, file: Option<&Path>, defines: &[String], events: &dyn Events) -> Result<Map> {
    let in_file = file.map(|path| as_map(&read_json(source, path, events)?));
    let mut variables = in_file.transpose()?.unwrap_or_default();
    for text in defines {
        let changed = match Define::parse(text, &|warning| events.warning(warning))? {
            Define::Set(new) => new,
            Define::Append(name, items) => {
                let earlier = variables.value(name);
                if !earlier.is_null() && earlier.as_list().is_none() {
                    return Err(Error::usage(format!(
                        "nothing can be added to {name}, which is {earlier} and no list"
                    )));
                }
                let earlier = earlier.as_list().cloned().unwrap_or_default();
                Map::single(name, Value::List(earlier.iter().chain(items.iter()).cloned().collect()))
            }
        };
        variables = Map::union(vec![&variables, &changed]);
    }
    Ok(variables)
}

fn as_map(json: &Json) -> Result<Map> {
    Value::from(json).as_map().cloned().ok_or_else(|| Error::usage(json.must_be("a configuration", "a map").body()))
}

/// Whether the variable's purpose is to add to what is there, so that its lists may accumulate.
fn is_additive(name: &str) -> bool {
    name.starts_with("ADD_") || name == "TENON_SANITIZERS"
}

fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| c.is_alphabetic() || c == '_')
}

/// The name and the value of `define`, if it is a plain `NAME=VALUE` whose name is not one of tenon's own.
pub fn as_typed(define: &str) -> Option<(&str, &str)> {
    let is_own = |name: &str| name.starts_with("TENON_") || name.starts_with("ADD_") && name.ends_with("FLAGS");
    let (name, value) = define.split_once('=')?;
    let is_list_of_flags = name.ends_with("FLAGS") && value.starts_with('[');
    (is_name(name) && !name.ends_with('+') && !is_own(name) && !is_list_of_flags).then_some((name, value))
}

/// One use of `-D`.
enum Define {
    /// A JSON map, or `NAME=VALUE`.
    Set(Map),
    /// `NAME+=VALUE`.
    Append(Sym, List),
}

impl Define {
    fn parse(text: &str, warn: &dyn Fn(&str)) -> Result<Define> {
        let json = |text: &str| {
            let document =
                tenon_syntax::parse("-D", text.as_bytes().to_vec()).map_err(|error| Error::usage(error.body()))?;
            document.warnings.iter().for_each(|warning| warn(&warning.body()));
            Ok::<Json, Error>(document.root)
        };
        let Some((name, written)) = text.split_once('=').filter(|(name, _)| is_name(name)) else {
            if is_name(text) && serde_json::from_str::<serde_json::Value>(text).is_err() {
                let help = format!("write -D {}", shell_word(&format!("{text}=true")));
                return Err(Error::usage(format!("-D takes NAME=VALUE or a JSON map\n  = help: {help}")));
            }
            return as_map(&json(text)?).map(Define::Set);
        };
        let appended = name.strip_suffix('+');
        let takes_words = appended.is_some() || is_additive(name) || name.ends_with("FLAGS");
        // A version such as 1.10 would lose a digit as a number.
        let number = written.parse::<f64>().ok().filter(|number| number.is_finite() && number.to_string() == written);
        let value = match written {
            _ if written.starts_with(['[', '{', '"']) || written == "null" => Value::from(&json(written)?),
            _ if takes_words => Value::List(written.split_whitespace().map(Value::from).collect()),
            "true" | "ON" => Value::Bool(true),
            "false" | "OFF" => Value::Bool(false),
            _ => number.map_or_else(|| written.into(), Value::Number),
        };
        match (appended, value.as_list()) {
            (None, _) => Ok(Define::Set(Map::single(Sym::new(name), value))),
            (Some(name), Some(items)) => Ok(Define::Append(Sym::new(name), items.clone())),
            (Some(name), None) => {
                Err(Error::usage(format!("only words or a list can be added to {name}, not {value}")))
            }
        }
    }
}

/// `define` as several that add to the lists of `ADD_*` variables rather than replace them.
pub fn accumulating(define: &str) -> Vec<String> {
    // A mistake is reported when the variables are read.
    let Ok(Define::Set(map)) = Define::parse(define, &|_| ()) else { return vec![define.to_owned()] };
    let (added, set): (Vec<_>, Vec<_>) =
        map.iter().cloned().partition(|(name, value)| is_additive(name) && value.as_list().is_some());
    if added.is_empty() {
        return vec![define.to_owned()];
    }
    let added = added.into_iter().map(|(name, list)| format!("{name}+={}", list.to_serde()));
    added.chain([Value::from(Map::from_sorted(set)).to_serde().to_string()]).collect()
}

/// The variables to which `define` gives a value.
pub fn defined_names(define: &str) -> Vec<Sym> {
    match Define::parse(define, &|_| ()) {
        Ok(Define::Set(map)) => map.iter().filter(|entry| !entry.1.is_null()).map(|entry| entry.0).collect(),
        Ok(Define::Append(name, _)) => vec![name],
        Err(_) => Vec::new(),
    }
}
