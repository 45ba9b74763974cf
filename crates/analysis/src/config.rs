//! Configurations.

use std::sync::LazyLock;

use tenon_base::sharded::Sharded;
use tenon_base::{Sym, leak};
use tenon_expr::{Map, Value};

/// Interned, and without variables that are `null`, since those mean the same as unset ones.
#[derive(Clone, Copy)]
pub struct Config(&'static Map);

impl Config {
    pub fn new(map: &Map) -> Config {
        static INTERNED: LazyLock<Sharded<Map, &'static Map>> = LazyLock::new(Sharded::default);
        let set = Map::from_sorted(map.iter().filter(|entry| !entry.1.is_null()).cloned().collect());
        Config(INTERNED.get_or_insert(set.clone(), || leak(set)).0)
    }

    pub fn map(self) -> &'static Map {
        self.0
    }

    pub(super) fn amend(self, transition: &Map) -> Config {
        if transition.iter().all(|(name, value)| self.0.get(*name).unwrap_or(&Value::Null) == value) {
            return self;
        }
        Config::new(&Map::union(vec![self.0, transition]))
    }

    /// The values of the sorted `vars`, with `null` for those that are unset.
    pub(super) fn restrict(self, vars: &[Sym]) -> Map {
        Map::from_sorted(vars.iter().map(|name| (*name, self.0.value(*name))).collect())
    }
}

impl PartialEq for Config {
    fn eq(&self, other: &Config) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

impl Eq for Config {}

impl std::hash::Hash for Config {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        std::ptr::hash(self.0, state);
    }
}
