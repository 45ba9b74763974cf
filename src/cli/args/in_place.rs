//! The options for commands that run in place.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::build::{Error, Result};
use crate::cli::term::interrupt;
use tenon_action::inheritance::Inheritance;
use tenon_action::roots::Roots;
use tenon_sandbox::in_place::Settings;

/// Tools keep notes and caches of their own under names that start like these, in the home folder and in the temporary
/// one. None has a part in any result.
const IGNORED_AT_HOME: [&str; 2] = [".npm/_logs", ".npm/_update-notifier-last-checked"];
const IGNORED_IF_TEMPORARY: [&str; 4] = ["pytest-of-", "node-compile-cache", "v8-compile-cache-", "hsperfdata_"];

#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Commands in place")]
pub struct InPlaceArgs {
    /// Let what a command reads or writes at paths that start with PATH count for nothing; may be repeated
    #[arg(long, value_name = "PATH")]
    ignore_path: Vec<PathBuf>,
    /// Treat the variable NAME as one that only names the run; NAME may hold a *; may be repeated
    #[arg(long, value_name = "NAME")]
    ignore_variable: Vec<String>,
    /// Let the variable NAME always count, although it only names the run; may be repeated
    #[arg(long, value_name = "NAME")]
    key_variable: Vec<String>,
}

impl InPlaceArgs {
    /// The settings for the commands of a build, which run in the last of `roots`.
    pub fn for_build(&self, roots: &[&Path]) -> Result<Settings> {
        let mut settings = self
            .settings(roots)
            .ok_or_else(|| Error::environment("a variable or the path of the build folder is not UTF-8"))?;
        // Where the user stands has no part in the results, and a signal ends the build and not one command.
        settings.variables.set("PWD", settings.roots.all().last().unwrap_or_default());
        Ok(Settings { prepare: None, ..settings })
    }

    /// Gives `None` if a variable or one of `roots` is not UTF-8.
    pub fn settings(&self, roots: &[&Path]) -> Option<Settings> {
        let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            name.into_string().ok().zip(value.into_string().ok())
        };
        let all: BTreeMap<String, String> = std::env::vars_os().map(text).collect::<Option<_>>()?;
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
        usual.extend(home.iter().flat_map(|home| IGNORED_AT_HOME.map(|name| home.join(name))));
        usual.extend(variables.jobserver_pipe().map(PathBuf::from));
        // The workspace itself may lie in such a place, as that of a test does.
        usual.retain(|start| !roots.iter().any(|root| root.starts_with(&*start.to_string_lossy())));
        Some(Settings {
            roots: Roots::new(roots),
            variables,
            ignored: ignored.collect(),
            always_ignored: usual,
            umask: interrupt::callers_umask(),
            prepare: Some(interrupt::hand_on_callers_settings),
        })
    }
}
