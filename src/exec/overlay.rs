//! Laying trees over one another.

use std::collections::BTreeMap;

use crate::base::path;
use crate::base::text::quoted;
use crate::store::{Blobs, Error, Object, Result, Store, Tree};

/// The trees `layers` as one, where at a common path the later wins. If `disjoint`, a common path with different
/// content is refused. Only the folders that layers have in common are read.
pub fn overlay(layers: &[Object], disjoint: bool, at: &str, blobs: &dyn Blobs, store: &Store) -> Result<Object> {
    if let Some(last) = layers.last() {
        if layers.iter().all(|layer| layer == last) {
            return Ok(*last);
        }
        let trees = layers.iter().rev().take_while(|layer| layer.is_tree()).count();
        if trees < layers.len() {
            if disjoint {
                return Err(Error::Refused(format!("the layers of a disjoint overlay conflict at {}", quoted(at))));
            }
            // A file hides all below it, and is hidden by all above it.
            return if trees == 0 {
                Ok(*last)
            } else {
                overlay(&layers[layers.len() - trees..], false, at, blobs, store)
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
        overlay(&stack, disjoint, &path::join(at, &name), blobs, store).map(|object| (name, object))
    };
    store.put_tree(&Tree::new(stacks.into_iter().map(entry).collect::<Result<_>>()?).map_err(Error::Refused)?)
}
