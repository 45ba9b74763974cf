//! Setting up for tools that look at the user's own folders rather than build from them.

use super::description::{Source, Special};
use super::{Setup, roots};
use tenon_repo::{Config, RootSpec};

impl Setup {
    /// Has every `file` repository read from its folder as it is now, even if a pragma fixes its content.
    pub fn with_live_folders(mut self) -> Setup {
        for wanted in &mut self.plan.wanted {
            if let Source::Folder(path) = &wanted.source {
                let ignore_special = wanted.special == Special::Ignore;
                wanted.source = Source::Given(RootSpec::Folder { path: path.clone(), ignore_special });
            }
        }
        self
    }

    /// Gives the configuration without fetching anything. A root that has not been fetched before is absent.
    pub fn config_at_hand(self) -> Config {
        let absent = || RootSpec::Git { tree: "0".repeat(40), repository: None, ignore_special: false };
        let mut config = self.plan.config;
        for (name, role, root) in self.plan.uses {
            let root = roots::present(&self.context, &self.plan.wanted[root]).unwrap_or_else(absent);
            config.repositories.entry(name).or_default().roots[role as usize] = Some(root);
        }
        config
    }
}
