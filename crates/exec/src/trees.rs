//! The steps that make a tree: from a stage, or by laying trees over one another.

use std::collections::BTreeMap;

use super::{Engine, Materials};
use tenon_base::path;
use tenon_base::text::quoted;
use tenon_graph::StepKind;
use tenon_store::{Blobs, Error, Object, Result, Store, Tree};

/// The output of a step of that `kind`, which is no action. A conflict is [`Error::Refused`].
pub fn make_tree(kind: StepKind, inputs: &[(&str, Object)], engine: &Engine, materials: &Materials) -> Result<Object> {
    let layers = || Vec::from_iter(inputs.iter().map(|(_, layer)| *layer));
    let lay = |layers: &[Object]| overlay(layers, kind, "", materials, &engine.store);
    let tree = if kind == StepKind::Tree {
        engine.store.put_stage(inputs)?
    } else {
        match (lay(&layers()), &engine.remote) {
            // What seems to conflict may be the same bytes, named once here and once by a server.
            (Err(Error::Refused(_)), Some(remote)) => lay(&remote.settle(&layers(), materials)?)?,
            (laid, _) => laid?,
        }
    };
    if tree.is_tree() {
        Ok(tree)
    } else {
        Err(Error::Refused("a file cannot be staged as the top of a tree".to_owned()))
    }
}

/// The trees `layers` as one, where at a common path the later wins. In a disjoint overlay, a common path with
/// different content is refused. Only the folders that layers have in common are read.
fn overlay(layers: &[Object], kind: StepKind, at: &str, blobs: &dyn Blobs, store: &Store) -> Result<Object> {
    if let Some(last) = layers.last() {
        if layers.iter().all(|layer| layer == last) {
            return Ok(*last);
        }
        let trees = layers.iter().rev().take_while(|layer| layer.is_tree()).count();
        if trees < layers.len() {
            if kind == StepKind::DisjointOverlay {
                return Err(Error::Refused(format!("the layers of a disjoint overlay conflict at {}", quoted(at))));
            }
            // A file hides all below it, and is hidden by all above it.
            return if trees == 0 {
                Ok(*last)
            } else {
                overlay(&layers[layers.len() - trees..], kind, at, blobs, store)
            };
        }
    }
    let mut stacks: BTreeMap<String, Vec<Object>> = BTreeMap::new();
    for layer in layers {
        for (name, object) in blobs.tree(layer)?.entries() {
            stacks.entry(name.clone()).or_default().push(*object);
        }
    }
    let entry = |(name, stack): (String, Vec<Object>)| {
        overlay(&stack, kind, &path::join(at, &name), blobs, store).map(|object| (name, object))
    };
    store.put_tree(&Tree::new(stacks.into_iter().map(entry).collect::<Result<_>>()?).map_err(Error::Refused)?)
}
