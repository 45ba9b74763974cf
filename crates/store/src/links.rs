//! Checking the symlinks in objects that came from elsewhere.

use std::collections::VecDeque;

use foldhash::HashSet;

use super::{Blobs, Kind, Object, Result, Store};
use tenon_base::path;

impl Store {
    /// A symlink in `objects` that leads out of the one that holds it, if there is one.
    pub fn link_that_leaves(&self, objects: &[Object]) -> Result<Option<Object>> {
        // Going level by level meets each object first where it has the least room to climb.
        let mut pending: VecDeque<(Object, usize)> = objects.iter().map(|object| (*object, 0)).collect();
        let mut seen = HashSet::default();
        while let Some((object, level)) = pending.pop_front() {
            match object.kind() {
                Kind::Tree if seen.insert(object) => {
                    pending.extend(self.tree(&object)?.objects().map(|inner| (inner, level + 1)));
                }
                Kind::Symlink if seen.insert(object) => {
                    let stays = |target| path::link_stays_inside(target, level.saturating_sub(1));
                    if !str::from_utf8(&self.read(&object)?).is_ok_and(stays) {
                        return Ok(Some(object));
                    }
                }
                _ => {}
            }
        }
        Ok(None)
    }
}
