//! The settings of commands that run in place.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use tenon_action::inheritance::Inheritance;
use tenon_action::roots::Roots;
use tenon_sandbox::in_place::Settings;

/// Tools keep notes and caches of their own under names that start like these, in npm's cache and in the temporary
/// folder. None has a part in any result.
const IGNORED_OF_NPM: [&str; 2] = ["_logs", "_update-notifier-last-checked"];
const IGNORED_IF_TEMPORARY: [&str; 4] = ["pytest-of-", "node-compile-cache", "v8-compile-cache-", "hsperfdata_"];

/// What the user says of such commands.
#[derive(Clone, Default)]
pub struct InPlaceOptions {
    pub ignore_path: Vec<PathBuf>,
    pub ignore_variable: Vec<String>,
    pub key_variable: Vec<String>,
    /// The caller's umask.
    pub umask: u32,
}

impl InPlaceOptions {
    /// The settings for a caller who has the variables `all`. Gives `None` if one of `roots` is not UTF-8.
    pub fn settings(&self, roots: &[&Path], all: BTreeMap<String, String>) -> Option<Settings> {
        let variables = Inheritance::new(all, &self.ignore_variable, &self.key_variable);
        let real = |folder: &Path| folder.canonicalize().unwrap_or(folder.to_owned());
        let roots: Vec<String> =
            roots.iter().map(|root| real(root).into_os_string().into_string().ok()).collect::<Option<_>>()?;

        let given = self.ignore_path.iter().filter_map(|path| std::path::absolute(path).ok());
        let ignored = given.map(|path| {
            path.parent().zip(path.file_name()).map_or(path.clone(), |(folder, name)| real(folder).join(name))
        });
        let (home, temporary) = (std::env::home_dir().map(|home| real(&home)), real(&std::env::temp_dir()));
        let mut usual = Vec::from_iter(IGNORED_IF_TEMPORARY.map(|name| temporary.join(name)));
        let given = ["npm_config_cache", "NPM_CONFIG_CACHE"].iter().filter_map(|name| variables.get(name));
        let of_npm =
            given.filter_map(|(_, folder)| std::path::absolute(folder).ok()).chain(home.map(|it| it.join(".npm")));
        usual.extend(of_npm.flat_map(|cache| IGNORED_OF_NPM.map(|name| real(&cache).join(name))));
        usual.extend(variables.jobserver_pipe().map(PathBuf::from));
        // The workspace itself may lie in such a place, as that of a test does.
        usual.retain(|start| !roots.iter().any(|root| root.starts_with(&*start.to_string_lossy())));
        Some(Settings {
            roots: Roots::new(roots),
            variables,
            ignored: ignored.collect(),
            always_ignored: usual,
            umask: self.umask,
            ..Settings::default()
        })
    }
}
