//! What tenon tells a rule beyond the language: its target's workspace version, and where sources lie.
//!
//! They look like things that justbuild has, a variable and providers, so that there they are simply unset.

use super::result::Dependency;
use super::{Analyser, Result, Target};
use tenon_base::{Sym, sym};
use tenon_expr::{Map, Value};
use tenon_repo::{Role, Version};

const VERSION_VARIABLE: &str = "TENON_WORKSPACE_VERSION";

impl Analyser {
    /// The variables that a rule sees, given those that it asks for. The version is no part of the configuration, so
    /// it is taken out of `used`.
    pub(super) fn with_workspace_version(&self, asked: Map, target: Target, used: &mut Map) -> Result<Map> {
        let variable = sym!(VERSION_VARIABLE);
        if asked.get(variable).is_none() {
            return Ok(asked);
        }
        *used = Map::from_sorted(used.iter().filter(|entry| entry.0 != variable).cloned().collect());
        let version = target.label().map(|label| self.repositories.version(label.repository)).transpose()?;
        let value = match version.unwrap_or_default() {
            Version::One => Value::Null,
            Version::Two => Value::Number(2.0),
        };
        Ok(Map::union(vec![&asked, &Map::single(variable, value)]))
    }

    /// What `dependency` provides as `provider`.
    pub(super) fn provided(&self, dependency: &Dependency, provider: Sym) -> Option<Value> {
        let Target::Source(_, label) = dependency.analysed.target else {
            return dependency.analysed.offer.provides.get(provider).cloned();
        };
        let top = self.repositories.root(label.repository, Role::Sources).ok()?.display("");
        let is_outside = top.starts_with(['/', '@']);
        match provider.as_str() {
            "tenon source is outside" => Some(Value::Bool(is_outside)),
            "tenon source folder" => {
                // Where a repository outside the workspace lies, or what it is called, must not show in any action.
                let top = if is_outside { "" } else { &top };
                let slash = if label.module.is_empty() { "" } else { "/" };
                Some(format!("{top}{}{slash}", label.module).into())
            }
            _ => None,
        }
    }
}
