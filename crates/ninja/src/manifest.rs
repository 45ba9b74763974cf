//! What a `build.ninja` describes: files, and the edges that make some of them from others.

use std::borrow::Cow;
use std::path::PathBuf;

use foldhash::HashMap;

use super::lexer::Place;
use super::variables::{Rule, Scope};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct EdgeId(pub u32);

/// A file, or the name of a phony edge.
pub struct Node {
    /// It is [canonical], and absolute or relative to the build folder.
    pub path: &'static str,
    pub producer: Option<EdgeId>,
    /// Whether some edge has it as an input.
    pub is_used: bool,
}

pub struct Pool {
    pub name: &'static str,
    /// How many of its edges may run at once, or 0 for any number.
    pub depth: u32,
}

/// The position of the pool whose edges have the terminal.
pub const CONSOLE: usize = 0;
/// The position of the built-in rule.
pub(super) const PHONY: usize = 0;

pub struct Edge {
    pub place: Place,
    /// The explicit outputs, and then the implicit ones. There is at least one.
    pub outputs: Vec<NodeId>,
    /// The explicit inputs, and then the implicit ones.
    pub inputs: Vec<NodeId>,
    pub order_only: Vec<NodeId>,
    pub validations: Vec<NodeId>,
    pub explicit_outputs: usize,
    pub explicit_inputs: usize,
    /// A position among the manifest's pools.
    pub pool: Option<usize>,
    /// The file that tells more of its inputs and outputs, until that has been loaded.
    pub dyndep: Option<NodeId>,
    pub(super) rule: usize,
    pub(super) scope: usize,
    pub(super) bindings: Vec<(&'static str, Cow<'static, str>)>,
}

impl Edge {
    pub fn is_phony(&self) -> bool {
        self.rule == PHONY
    }

    /// All that has to be there before it runs.
    pub fn prerequisites(&self) -> impl Iterator<Item = NodeId> {
        self.inputs.iter().chain(&self.order_only).copied()
    }
}

pub struct Manifest {
    /// The build folder, in which commands run.
    pub folder: PathBuf,
    pub nodes: Vec<Node>,
    pub edges: Vec<Edge>,
    pub pools: Vec<Pool>,
    pub warnings: Vec<String>,
    pub(super) defaults: Vec<NodeId>,
    pub(super) by_path: HashMap<&'static str, NodeId>,
    pub(super) rules: Vec<Rule>,
    /// The first is that of the top file.
    pub(super) scopes: Vec<Scope>,
}

/// `path` without `.`, doubled slashes, and names that a `..` takes back. No file is looked at.
pub fn canonical(path: &str) -> Cow<'_, str> {
    let (root, relative) = path.strip_prefix('/').map_or(("", path), |rest| ("/", rest));
    let after_climb = relative.trim_start_matches("../");
    if after_climb.as_bytes().split(|byte| *byte == b'/').all(|name| !matches!(name, b"" | b"." | b"..")) {
        return Cow::Borrowed(path);
    }
    let mut names: Vec<&str> = Vec::new();
    for name in relative.split('/').filter(|name| !matches!(*name, "" | ".")) {
        if name != ".." || names.pop_if(|last| *last != "..").is_none() {
            names.push(name);
        }
    }
    Cow::Owned(if names.is_empty() && root.is_empty() { ".".to_owned() } else { root.to_owned() + &names.join("/") })
}

impl Manifest {
    pub fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id.0 as usize]
    }

    pub fn path(&self, id: NodeId) -> &'static str {
        self.node(id).path
    }

    pub fn edge(&self, id: EdgeId) -> &Edge {
        &self.edges[id.0 as usize]
    }

    pub fn producer(&self, id: NodeId) -> Option<&Edge> {
        self.node(id).producer.map(|edge| self.edge(edge))
    }

    pub fn edge_ids(&self) -> impl Iterator<Item = EdgeId> + use<> {
        (0..self.edges.len() as u32).map(EdgeId)
    }

    pub fn find(&self, path: &str) -> Option<NodeId> {
        self.by_path.get(&*canonical(path)).copied()
    }

    /// The node for `path`, which is added if it is new.
    pub(super) fn intern(&mut self, path: Cow<'static, str>) -> NodeId {
        let path = match canonical(&path) {
            Cow::Borrowed(_) => path,
            Cow::Owned(changed) => Cow::Owned(changed),
        };
        if let Some(known) = self.by_path.get(&*path) {
            return *known;
        }
        let path: &'static str = match path {
            Cow::Borrowed(path) => path,
            Cow::Owned(path) => path.leak(),
        };
        let id = NodeId(self.nodes.len() as u32);
        self.nodes.push(Node { path, producer: None, is_used: false });
        self.by_path.insert(path, id);
        id
    }

    /// The outputs that no edge takes as an input.
    pub fn roots(&self) -> Vec<NodeId> {
        self.edges.iter().flat_map(|edge| &edge.outputs).copied().filter(|id| !self.node(*id).is_used).collect()
    }

    /// What is built if no target is named.
    pub fn default_targets(&self) -> Vec<NodeId> {
        let chosen = if self.defaults.is_empty() { self.roots() } else { self.defaults.clone() };
        // Without a root, every edge lies on or before a cycle, which is then found from any of them.
        if chosen.is_empty() { self.edges.iter().map(|edge| edge.outputs[0]).collect() } else { chosen }
    }

    /// The node that a word of the command line names. `FILE^` stands for the first output that is made from `FILE`.
    pub fn target(&self, word: &str) -> Result<NodeId, String> {
        let name = word.strip_suffix('^').unwrap_or(word);
        let node = self.find(name).ok_or_else(|| {
            let near = tenon_base::text::nearest(name, self.nodes.iter().map(|node| node.path));
            format!(
                "unknown target '{name}'{}",
                near.map(|near| format!(", did you mean '{near}'?")).unwrap_or_default()
            )
        })?;
        if name == word {
            return Ok(node);
        }
        let user = self.edges.iter().find(|edge| edge.prerequisites().any(|input| input == node));
        user.map(|edge| edge.outputs[0]).ok_or_else(|| format!("nothing is made from '{name}'"))
    }
}

#[cfg(test)]
mod tests {
    use super::canonical;

    #[test]
    fn paths_are_made_canonical_by_their_text() {
        let cases = [
            ("a/./b//c/", "a/b/c"),
            ("a/..", "."),
            ("../../a/../b", "../../b"),
            ("/a/../..", "/.."),
            ("/", "/"),
            ("..", ".."),
        ];
        for (path, expected) in cases {
            assert_eq!(canonical(path), expected);
        }
    }
}
