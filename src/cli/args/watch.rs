//! `--watch`.

use std::path::PathBuf;

use super::workspace::WorkspaceArgs;
use crate::build::{Error, Result};
use crate::cli::watch;

#[derive(clap::Args, Clone, Debug, Default)]
pub struct WatchArgs {
    /// Start again whenever a file that this depends on is saved, until Ctrl-C
    #[arg(long, help_heading = "Execution")]
    watch: bool,
    /// Marks a round of --watch.
    #[arg(long, value_name = "PIPE", hide = true)]
    watched: Option<PathBuf>,
}

impl WatchArgs {
    /// Returns at once without `--watch`, and in a round. Otherwise it returns only an error.
    pub fn supervise(&self, args: &WorkspaceArgs) -> Result<()> {
        if let Some(pipe) = &self.watched {
            watch::become_round(pipe);
        } else if self.watch {
            let top = args.repositories.folder()?;
            let stopped = watch::watch(&args.files(top.as_deref()), top.unwrap_or_default());
            return Err(Error::environment(format!("cannot watch for changes: {stopped}")));
        }
        Ok(())
    }
}
