//! Artifacts, by how they are defined.

use serde_json::json;

use super::{Action, Origin, stage};
use tenon_base::Sym;
use tenon_expr::{Foreign, Handle, Map, Value};
use tenon_repo::Folder;
use tenon_store::{Digest, Hasher, Kind, Object, Stat};

/// Two artifacts are equal if they are defined in the same way.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Artifact(Handle);

pub struct SourceFile {
    pub repository: Sym,
    /// Relative to `folder`.
    pub path: Sym,
    pub folder: &'static Folder,
    /// As analysis saw it.
    pub stat: Stat,
}

pub enum Definition {
    /// A file or symlink in a folder root.
    Source(SourceFile),
    /// Known by content: a string from a rule, or else something that is in the store.
    Known {
        object: Object,
        content: Option<Value>,
    },
    /// The output with that index in [`Action::outputs`].
    Output {
        action: &'static Action,
        index: usize,
    },
    Tree {
        id: Digest,
        stage: Map,
    },
    Overlay {
        /// The target that defined it, if one did. It is no part of the id.
        origin: Option<&'static Origin>,
        id: Digest,
        layers: Vec<Artifact>,
        disjoint: bool,
    },
}

impl Artifact {
    pub fn new(definition: Definition) -> Artifact {
        Artifact(Handle::new(definition))
    }

    pub fn known(object: Object) -> Artifact {
        Artifact::new(Definition::Known { object, content: None })
    }

    /// A file or symlink that holds the string `content`.
    pub fn blob(content: Value, kind: Kind) -> Artifact {
        let object = Object::of(content.as_str().unwrap_or_default().as_bytes(), kind);
        Artifact::new(Definition::Known { object, content: Some(content) })
    }

    // Ids are computed at once, so that the identity of an artifact never recurses down the graph.
    pub fn tree(stage: Map) -> Artifact {
        let stage = stage.packed();
        Artifact::new(Definition::Tree { id: stage::id_of_tree(&stage), stage })
    }

    pub fn overlay(layers: Vec<Artifact>, disjoint: bool, origin: Option<&'static Origin>) -> Artifact {
        let mut hasher = Hasher::new("overlay");
        hasher.number(disjoint.into());
        for layer in &layers {
            hasher.digest(layer.id());
        }
        Artifact::new(Definition::Overlay { id: hasher.finish(), layers, disjoint, origin })
    }

    pub fn of(value: &Value) -> Option<Artifact> {
        if let Value::Artifact(handle) = value { Some(Artifact(*handle)) } else { None }
    }

    pub fn definition(self) -> &'static Definition {
        self.0.body()
    }

    pub fn id(self) -> &'static Digest {
        bytemuck::cast_ref(self.0.identity())
    }

    pub fn describe(self) -> serde_json::Value {
        self.0.describe()
    }

    pub(super) fn address(self) -> usize {
        self.0.address()
    }
}

impl From<Artifact> for Value {
    fn from(artifact: Artifact) -> Value {
        Value::Artifact(artifact.0)
    }
}

impl Foreign for Definition {
    fn identity(&self) -> [u8; 32] {
        match self {
            Definition::Source(source) => Hasher::new("source").text(&source.repository).text(&source.path).finish().0,
            Definition::Known { object, .. } => Hasher::new("known").object(object).finish().0,
            Definition::Output { action, index } => {
                Hasher::new("output").digest(&action.id).number(*index as u64).finish().0
            }
            Definition::Tree { id, .. } | Definition::Overlay { id, .. } => id.0,
        }
    }

    fn describe(&self) -> serde_json::Value {
        let (kind, data) = match self {
            Definition::Source(source) => ("LOCAL", json!({"path": source.path, "repository": source.repository})),
            Definition::Known { object, .. } => ("KNOWN", object.describe()),
            Definition::Output { action, index } => {
                ("ACTION", json!({"id": action.id, "path": action.outputs().nth(*index)}))
            }
            Definition::Tree { id, .. } => ("TREE", json!({"id": id})),
            Definition::Overlay { id, .. } => ("TREE_OVERLAY", json!({"id": id})),
        };
        json!({"data": data, "type": kind})
    }
}
