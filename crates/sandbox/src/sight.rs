//! Asking what an action would see of the host, without running it.

use std::path::Path;

use super::Sandbox;
use super::command::Command;
use super::view::{Needs, Sight};

impl Sandbox {
    /// Whether an action with the environment `env` could notice a change to the file or symlink at `path`.
    /// The path must be absolute, with no symlink above its last name.
    pub fn shows(&self, env: &[(&str, &str)], path: &Path) -> bool {
        let settings = &self.shared.settings;
        let command = Command::new(&settings.launcher, &[], env);
        let needs =
            Needs { paths: command.values("PATH"), rustup_homes: command.values("RUSTUP_HOME"), ..Needs::default() };
        let view = self.shared.views.get(settings, &needs).view;
        // A folder that would be shown may have been deleted together with the file.
        view.sight(path) != Sight::Nothing || path.ancestors().any(|above| view.sight(above) == Sight::VisibleIfCreated)
    }
}
