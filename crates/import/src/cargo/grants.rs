//! The `"cargo"` map of `tenon.json`, which gives packages what lies outside their folders.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{Value, json};

use super::metadata::Package;
use super::{MAIN_BINDING, Reads, Request, Result};
use tenon_base::text::{quoted, suggest};
use tenon_repo::SETTINGS_FILE;
use tenon_syntax::Diagnostic;

/// The key that stands for every package.
const EVERY_PACKAGE: &str = "*";

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Grant {
    /// Files and folders, from the top of the workspace.
    pub files: Vec<String>,
    /// The names of the caller's variables.
    pub env: Vec<String>,
    pub network: bool,
    /// The labels of C libraries.
    pub deps: Vec<String>,
    /// From a path in the package to the label of the target that makes the file.
    pub generated: BTreeMap<String, String>,
}

#[derive(Default)]
pub struct Grants(BTreeMap<String, Grant>);

impl Grants {
    /// `locked` are the names of all packages in the lockfile.
    pub fn read(request: &Request, locked: &[&str], reads: &mut Reads) -> Result<Grants> {
        let Some(bytes) = reads.read(&request.top.join(SETTINGS_FILE)) else { return Ok(Grants::default()) };
        let mut grants = BTreeMap::new();
        for member in tenon_syntax::parse(SETTINGS_FILE, bytes)?.root.members_at("cargo")? {
            let name = member.key.to_string();
            if name != EVERY_PACKAGE && !locked.contains(&name.as_str()) {
                let error = Diagnostic::error(format!("Cargo.lock has no package {}", quoted(&name)));
                return Err(error.at(member.key_place).help(suggest(&name, locked)));
            }
            let wrong = |cause: String| Diagnostic::error(cause).at(member.value.place);
            let grant: Grant = serde_json::from_value(member.value.to_serde()).map_err(|it| wrong(it.to_string()))?;
            let mut paths = grant.files.iter().chain(grant.generated.keys());
            if let Some(path) = paths.find(|path| tenon_base::path::leaves_root(path)) {
                let help = "--sandbox-expose shows a path of the machine to every action";
                return Err(wrong(format!("{} is absolute or leads upwards", quoted(path))).help(help.to_owned()));
            }
            if let Some(label) = grant.deps.iter().chain(grant.generated.values()).find(|it| reference(it).is_none()) {
                return Err(wrong(format!("{} is not a label of the form //module:name", quoted(label))));
            }
            grants.insert(name, grant);
        }
        Ok(Grants(grants))
    }

    pub fn lay_files_over_sources(&self) -> bool {
        self.0.values().any(|grant| !grant.generated.is_empty())
    }

    pub fn of(&self, package: &Package) -> impl Iterator<Item = &Grant> {
        self.0.get(EVERY_PACKAGE).into_iter().chain(self.0.get(&package.name))
    }
}

/// The target `//module:name` as a generated repository names it.
pub fn reference(label: &str) -> Option<Value> {
    let (module, name) = label.strip_prefix("//")?.split_once(':')?;
    Some(json!(["@", MAIN_BINDING, module, name]))
}
