//! What tenon tells a rule beyond the language: where sources lie.
//!
//! These facts look like providers, which justbuild has too, so that there they are simply unset.

use super::result::Dependency;
use super::{Analyser, Target};
use tenon_base::Sym;
use tenon_expr::Value;
use tenon_repo::Role;

impl Analyser {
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
