//! The options for commands that run in place.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::build::{Error, InPlaceOptions, Result};
use crate::cli::term::interrupt;
use tenon_sandbox::in_place::Settings;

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
        let settings = self.options().settings(roots, all)?;
        let ignores_broken_pipe = interrupt::caller_ignores(libc::SIGPIPE);
        Some(Settings { prepare: Some(interrupt::hand_on_callers_settings), ignores_broken_pipe, ..settings })
    }

    pub fn options(&self) -> InPlaceOptions {
        let InPlaceArgs { ignore_path, ignore_variable, key_variable } = self.clone();
        InPlaceOptions { ignore_path, ignore_variable, key_variable, umask: interrupt::callers_umask() }
    }
}
