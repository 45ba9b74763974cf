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
    /// The entries of the host's `/tmp` and `/dev/shm` that hold something hidden. Landlock cannot take those out of a
    /// grant, so the tracer keeps the action from them.
    pub guarded: Vec<PathBuf>,
}

impl MountMap {
    /// The folder that holds the action's own folders. It is the action's [place](crate::place), if it has one.
    pub fn slot(&self) -> &Path {
        self.action.host.parent().unwrap_or(&self.action.host)
    }

    /// Notes that the slot's folder now lies at `place`, where the action knows it by its real path.
    pub fn move_to(&mut self, place: &Path) {
        for mount in std::iter::once(&mut self.action).chain(&mut self.private) {
            *mount = Mount::in_place(place.join(mount.host.file_name().unwrap_or_default()));
        }
    }
}
