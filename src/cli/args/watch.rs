//! `--watch`.

use std::path::PathBuf;

use super::workspace::WorkspaceArgs;
use crate::build::{Error, Result};
use crate::cli::watch::{self, Purpose};

#[derive(clap::Args, Clone, Debug, Default)]
pub struct WatchArgs {
    /// Start again whenever a file that this depends on is saved, until Ctrl-C
    #[arg(long, help_heading = "Execution")]
    watch: bool,
    /// Marks a round of --watch.
    #[arg(long, value_name = "PIPE", hide = true)]
    watched: Option<PathBuf>,
    /// Makes that round a periodic check, which builds nothing.
    #[arg(long, hide = true, requires = "watched")]
    check_only: bool,
}

impl WatchArgs {
    /// Returns at once without `--watch`, and in a round. Otherwise it returns only an error.
    pub fn supervise(&self, args: &WorkspaceArgs) -> Result<()> {
        if let Some(pipe) = &self.watched {
            let purpose = if self.check_only { Purpose::Check } else { Purpose::Build };
            watch::child::report_to(pipe, purpose, args.files(args.repositories.folder()?.as_deref()));
        } else if self.watch {
            let top = args.repositories.folder()?;
            let stopped = watch::watch(&args.files(top.as_deref()), top.unwrap_or_default());
            return Err(Error::environment(format!("cannot watch for changes: {stopped}")));
        }
        Ok(())
    }
}
