//! The stored graph and last results of one request: a workspace, targets and a configuration.

use std::path::{Path, PathBuf};

use super::State;
use tenon_graph::Graph;
use tenon_store::{Area, Digest, Result, Store};

pub const GRAPH: &str = "graph";
pub const STATE: &str = "state";

/// A graph with its results.
pub struct Saved {
    pub graph: Graph,
    pub state: State,
}

impl Saved {
    /// The pair in `folder`, whose file names end in `suffix`. Another process may have replaced one and not yet
    /// the other, so they count only if they belong together.
    pub fn load(folder: &Path, suffix: &str) -> Option<Saved> {
        let (graph, state) = rayon::join(
            || Graph::load(&folder.join([GRAPH, suffix].concat())),
            || State::load(&folder.join([STATE, suffix].concat())),
        );
        graph.zip(state).filter(|(graph, state)| graph.id == state.graph).map(|(graph, state)| Saved { graph, state })
    }
}

pub struct Session<'a> {
    store: &'a Store,
    pub(super) key: Digest,
    pub folder: PathBuf,
}

impl<'a> Session<'a> {
    /// `key` must cover all that analysis depends on and does not record in the graph.
    pub fn new(store: &'a Store, key: &Digest) -> Session<'a> {
        Session { store, key: *key, folder: store.path(Area::Sessions, key) }
    }

    /// Marks the session, and so all that its results name, as used.
    pub fn load(&self) -> Option<Saved> {
        self.store.touch(&self.folder.join(STATE));
        Saved::load(&self.folder, "")
    }

    pub fn save_graph(&self, graph: &Graph) -> Result<()> {
        self.store.replace(&self.folder.join(GRAPH), graph.encode())
    }

    pub fn save_state(&self, state: &State) -> Result<()> {
        self.store.replace(&self.folder.join(STATE), state.encode())
    }
}
