//! Which version of the files that describe a workspace's repositories and configuration is read.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::Revision;
use tenon_fetch::{Failure, Say, Setup};
use tenon_repo::Config;

#[derive(Clone, Debug, Default)]
pub enum ConfigSource {
    /// The files as they are now, with all that the main repository needs fetched.
    #[default]
    Current,
    /// Every repository, with the user's folders as they are now, and nothing fetched.
    Unfetched,
    /// The files as they were in a commit. The roots still name folders, to be looked up in that commit.
    Past(Arc<Revision>),
}

impl ConfigSource {
    pub fn has_file(&self, path: &Path) -> bool {
        if let ConfigSource::Past(revision) = self { revision.read(path).is_ok() } else { path.is_file() }
    }

    pub fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        if let ConfigSource::Past(revision) = self { revision.read(path) } else { std::fs::read(path) }
    }

    pub(super) fn config(&self, setup: Setup, say: Say) -> Result<Config, Failure> {
        match self {
            ConfigSource::Current => setup.config(say),
            ConfigSource::Unfetched => setup.with_live_folders().config_at_hand(),
            ConfigSource::Past(_) => setup.with_live_folders().config(say),
        }
    }
}
