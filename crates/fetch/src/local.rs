//! Setting up for tools that look at the user's own folders rather than build from them.

use super::description::{Source, Special};
use super::{Result, Setup};
use tenon_repo::{Config, RootSpec};

impl Setup {
    /// Has every `file` repository read from its folder as it is now, even if a pragma fixes its content.
    pub fn with_live_folders(self) -> Setup {
        Setup { has_live_folders: true, ..self }
    }

    pub(super) fn make_folders_live(&mut self) {
        for wanted in self.plan.wanted.iter_mut().filter(|_| self.has_live_folders) {
            if let Source::Folder(path) = &wanted.source {
                let ignore_special = wanted.special == Special::Ignore;
                wanted.source = Source::Given(RootSpec::Folder { path: path.clone(), ignore_special });
            }
        }
    }

    /// Gives the configuration without fetching anything. A root that has not been fetched before is absent.
    pub fn config_at_hand(mut self) -> Result<Config> {
        let absent = || RootSpec::Git { tree: "0".repeat(40), repository: None, ignore_special: false };
        let roots = self.roots(|_, missing| Ok(missing.iter().map(|_| absent()).collect()))?;
        let mut config = self.plan.config;
        for (name, role, root) in self.plan.uses {
            config.repositories.entry(name).or_default().roots[role as usize] = Some(roots[root].clone());
        }
        Ok(config)
    }
}
