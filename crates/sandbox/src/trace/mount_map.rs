//! What the paths of one worker's actions mean on the host.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::view::View;

/// A folder that is the action's own.
#[derive(Clone)]
pub struct Mount {
    /// Its path as the action knows it.
    pub inside: PathBuf,
    pub host: PathBuf,
}

impl Mount {
    /// For a folder that the action knows by its real path.
    pub fn in_place(path: PathBuf) -> Mount {
        Mount { inside: path.clone(), host: path }
    }

    /// The host's path for the action's `path`, if that lies in this folder.
    pub fn on_host(&self, path: &Path) -> Option<PathBuf> {
        Some(self.host.join(path.strip_prefix(&self.inside).ok()?))
    }
}

/// What an action can learn of the host beyond its view.
#[derive(Clone, PartialEq, Eq)]
pub enum Reach {
    /// Nothing, since nothing else is mounted.
    View,
    /// It can `stat` every path, and read what lies in or below the listed ones.
    Landlock(Vec<PathBuf>),
    Everything,
    /// Everything, but its calls are not traced, so only the view is recorded.
    Untraced,
}

pub struct MountMap {
    pub view: Arc<View>,
    /// The folder with the action's inputs and outputs.
    pub action: Mount,
    /// Its temporary folders.
    pub private: Vec<Mount>,
    /// The store's real path. Without namespaces the action's folders lie in it, under names that never recur.
    pub store: PathBuf,
    pub reach: Reach,
}
