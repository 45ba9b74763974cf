//! What manifests say and `cargo metadata` does not pass on.

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::{Reads, Result};
use tenon_syntax::Diagnostic;

pub const MANIFEST: &str = "Cargo.toml";

fn parse(bytes: &[u8]) -> std::result::Result<Value, String> {
    let text = std::str::from_utf8(bytes).map_err(|_| "it is not UTF-8".to_owned())?;
    toml::from_str(text.trim_start_matches('\u{feff}')).map_err(|error| error.to_string())
}

/// The TOML file at `path`, which is null if there is none.
pub fn read_toml(path: &Path, reads: &mut Reads) -> Result<Value> {
    let parsed = reads.read(path).map_or(Ok(Value::Null), |bytes| parse(&bytes));
    parsed.map_err(|cause| Diagnostic::error(format!("cannot read {}: {}", path.display(), cause.trim_end())))
}

/// The strings of a list.
pub fn strings(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str)
}

/// The top of the Cargo workspace that `folder` lies in, found as Cargo does.
pub fn workspace_top(folder: &Path) -> Option<PathBuf> {
    let manifest = |folder: &Path| parse(&std::fs::read(folder.join(MANIFEST)).ok()?).ok();
    let package = folder.ancestors().find(|folder| folder.join(MANIFEST).is_file())?;
    if let Some(top) = manifest(package).as_ref().and_then(|own| own["package"]["workspace"].as_str()) {
        return package.join(top).canonicalize().ok();
    }
    let includes_package = |top: &&Path| {
        let workspace = manifest(top).map_or(Value::Null, |manifest| manifest["workspace"].clone());
        let lists = |key: &str| strings(&workspace[key]).any(|listed| package.starts_with(top.join(listed)));
        workspace.is_object() && (lists("members") || !lists("exclude"))
    };
    Some(package.ancestors().find(includes_package).unwrap_or(package).to_owned())
}

/// Which of Cargo's ways to unify features a workspace uses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Resolver {
    /// A package has the same features wherever it is used.
    One,
    /// Host tools, other platforms and unused development dependencies are kept apart. Resolver 3 differs only in
    /// how it writes the lockfile.
    Two,
}

impl Resolver {
    pub fn of(root: &Value) -> Resolver {
        let named = root["workspace"]["resolver"].as_str().or(root["package"]["resolver"].as_str());
        let edition = &root["package"]["edition"];
        let edition = if edition.is_object() { &root["workspace"]["package"]["edition"] } else { edition };
        match (named, edition.as_str()) {
            (Some("1"), _) | (None, None | Some("2015" | "2018")) => Resolver::One,
            _ => Resolver::Two,
        }
    }
}

/// The compiler's flags for a `[lints]` table.
pub fn lint_flags(lints: &Value) -> Vec<String> {
    let mut levels = Vec::new();
    for (tool, table) in lints.as_object().into_iter().flatten().filter(|(tool, _)| *tool != "cargo") {
        for (name, setting) in table.as_object().into_iter().flatten() {
            let Some(level) = setting.as_str().or(setting["level"].as_str()) else { continue };
            let flag = if tool == "rust" { format!("--{level}={name}") } else { format!("--{level}={tool}::{name}") };
            // Among lints of one priority the groups, whose names sort first, come last.
            levels.push((setting["priority"].as_i64().unwrap_or(0), std::cmp::Reverse(name), flag));
        }
    }
    levels.sort();
    let expected = strings(&lints["rust"]["unexpected_cfgs"]["check-cfg"]).map(|cfg| format!("--check-cfg={cfg}"));
    levels.into_iter().map(|(_, _, flag)| flag).chain(expected).collect()
}

/// The switch `key` of the target `name` in the manifest's `section`, if it is given.
pub fn switch(manifest: &Value, section: &str, name: &str, key: &str) -> Option<bool> {
    let entry = match &manifest[section] {
        Value::Array(entries) => entries.iter().find(|entry| entry["name"] == name),
        table => Some(table),
    };
    entry.and_then(|entry| entry[key].as_bool())
}
