//! What a build folder's record says that an edge has read, for those who ask without building.

use std::path::{Path, PathBuf};

use super::edge;
use tenon_ninja::{Edge, EdgeId, Manifest, NodeId};
use tenon_sandbox::in_place::{Knowledge, Standing};

/// What an action has learnt of a path.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Use {
    /// It has looked for the path in vain.
    Missed,
    /// It has only seen what kind of thing is there.
    Found,
    Listed,
    /// It has gone by the file's bytes, size or time.
    Read,
}

/// The absolute paths that `known` is about, apart from the action's own outputs.
pub fn uses(known: impl IntoIterator<Item = Knowledge>) -> impl Iterator<Item = (PathBuf, Use)> {
    known.into_iter().filter(|known| !known.is_output() && known.path().is_absolute()).map(|known| {
        let how = match known {
            _ if known.is_absent() => Use::Missed,
            _ if known.is_of_presence() => Use::Found,
            _ if known.is_of_listing() => Use::Listed,
            _ => Use::Read,
        };
        (known.path().to_owned(), how)
    })
}

pub struct EdgeReads {
    /// They are empty if the edge has never succeeded here.
    pub paths: Vec<(PathBuf, Use)>,
    /// If not, `paths` has only what Ninja would know: the declared inputs, and those of a depfile.
    pub is_traced: bool,
    /// Whether the edge would read the same if it ran now.
    pub is_current: bool,
}

impl EdgeReads {
    pub fn of(manifest: &Manifest, standing: &Standing, edge: &Edge) -> EdgeReads {
        let name = edge::name(manifest, edge);
        let known = Vec::from_iter(standing.knowledge(name));
        EdgeReads {
            // A traced command has at least read its own program. Of any other, only times are on record.
            is_traced: edge::may_be_cached(manifest, edge)
                && known.iter().any(|known| known.is_of_content() && !known.is_output()),
            is_current: edge::definition(manifest, edge).is_ok_and(|text| standing.is_current(name, &text)),
            paths: uses(known).collect(),
        }
    }
}

/// The absolute path of `node`. No symlink is followed.
pub fn absolute(manifest: &Manifest, node: NodeId) -> PathBuf {
    Path::new(&*tenon_ninja::canonical(&manifest.folder.join(manifest.path(node)).to_string_lossy())).to_owned()
}

/// The files that `edge` names, and that no command makes.
pub fn declared_sources<'m>(manifest: &'m Manifest, edge: &'m Edge) -> impl Iterator<Item = PathBuf> + 'm {
    // A phony edge without inputs only allows the file to be missing.
    let is_bare_name = |maker: &Edge| maker.is_phony() && maker.prerequisites().next().is_none();
    let sources = edge.prerequisites().filter(move |node| manifest.producer(*node).is_none_or(is_bare_name));
    // CMake orders the first objects after the build folder itself, or after a folder in it.
    sources.map(|node| absolute(manifest, node)).filter(|path| !path.is_dir())
}

/// The edges that have to be done when `edge` is built, without those that they need in turn.
pub fn needs<'m>(manifest: &'m Manifest, edge: &'m Edge) -> impl Iterator<Item = EdgeId> + 'm {
    edge.prerequisites().chain(edge.validations.iter().copied()).filter_map(|node| manifest.node(node).producer)
}

/// The edges `starts` and all that they need. The walk passes no edge that `enters` refuses.
pub fn walk(manifest: &Manifest, starts: &[EdgeId], mut enters: impl FnMut(EdgeId) -> bool) -> Vec<EdgeId> {
    let (mut pending, mut seen, mut found) = (starts.to_vec(), foldhash::HashSet::default(), Vec::new());
    while let Some(id) = pending.pop() {
        if seen.insert(id) && enters(id) {
            found.push(id);
            pending.extend(needs(manifest, manifest.edge(id)));
        }
    }
    found.sort_unstable();
    found
}
