//! The ways of looking at the files that describe a workspace's repositories and configuration.

use std::io;
use std::path::Path;
use std::sync::Arc;

use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::commands::affected::Revision;
use crate::fetch::{Failure, Say, Setup};
use crate::repo::Config;

#[derive(Clone, Debug, Default)]
pub enum Lens {
    /// As a build does.
    #[default]
    Build,
    /// Every repository, with the user's folders as they are now, and nothing fetched.
    AtHand,
    /// As they were in a commit. The roots still name folders, to be looked up in that commit.
    Past(Arc<Revision>),
}

impl Lens {
    pub fn on(self, args: &WorkspaceArgs) -> WorkspaceArgs {
        let mut args = args.clone();
        args.repositories.setup.lens = self;
        args
    }

    pub fn has_file(&self, path: &Path) -> bool {
        if let Lens::Past(revision) = self { revision.read(path).is_ok() } else { path.is_file() }
    }

    pub fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        if let Lens::Past(revision) = self { revision.read(path) } else { std::fs::read(path) }
    }

    pub fn config(&self, setup: Setup, say: Say) -> Result<Config, Failure> {
        match self {
            Lens::Build => setup.config(say),
            Lens::AtHand => Ok(setup.with_live_folders().config_at_hand()),
            Lens::Past(_) => setup.with_live_folders().config(say),
        }
    }
}
