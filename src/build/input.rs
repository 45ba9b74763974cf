//! Reading what the user names in a request: paths, JSON and variables. A mistake in these is one of usage.

use std::path::{Component, Path, PathBuf};

use super::{ConfigSource, Error, Events, Result};
use crate::expr::{Map, Value};
use crate::store::IoContext;
use crate::syntax::{self, Json};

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
    let document = syntax::parse(name, bytes).map_err(|error| Error::usage(error.body()))?;
    document.warnings.iter().for_each(|warning| events.warning(&warning.body()));
    Ok(document.root)
}

/// The variables in `file`, overridden by each of `defines` in turn. All are JSON maps.
pub fn variables(source: &ConfigSource, file: Option<&Path>, defines: &[String], events: &dyn Events) -> Result<Map> {
    let file = file.map(|path| read_json(source, path, events));
    let defines = defines.iter().map(|text| parse_json("-D", text.clone().into_bytes(), events));
    let as_map = |json: Result<Json>| {
        let json = json?;
        let refuse = || Error::usage(json.must_be("a configuration", "a map").body());
        Value::from(&json).as_map().cloned().ok_or_else(refuse)
    };
    let layers: Vec<Map> = file.into_iter().chain(defines).map(as_map).collect::<Result<_>>()?;
    Ok(Map::union(layers.iter().collect()))
}
