//! Moving each blob once, however many threads need it.

use std::collections::hash_map::Entry;
use std::sync::{Arc, Mutex, OnceLock};

use foldhash::HashMap;

use crate::base::lock;
use crate::remote::name::Name;

/// For each blob, nothing if the work is done, or else what is set when the thread that claimed it is through.
#[derive(Default)]
pub struct Claims(Mutex<HashMap<Name, Option<Arc<OnceLock<()>>>>>);

impl Claims {
    /// Returns once the work for each of `names` is done. `work` gets the indices of those that fall to this thread.
    /// If it fails, the threads that waited for it try for themselves.
    pub fn once<E>(&self, names: &[Name], mut work: impl FnMut(&[usize]) -> Result<(), E>) -> Result<(), E> {
        let mut open: Vec<usize> = (0..names.len()).collect();
        while !open.is_empty() {
            let (through, mut mine, mut others) = (Arc::new(OnceLock::new()), Vec::new(), Vec::new());
            let mut claims = lock(&self.0);
            for at in open {
                match claims.entry(names[at]) {
                    Entry::Occupied(taken) => others.extend(taken.get().clone().map(|theirs| (at, theirs))),
                    Entry::Vacant(free) => {
                        free.insert(Some(through.clone()));
                        mine.push(at);
                    }
                }
            }
            drop(claims);
            // No thread waits while it holds a claim, so none can wait for ever.
            let result = if mine.is_empty() { Ok(()) } else { work(&mine) };
            let mut claims = lock(&self.0);
            for at in mine {
                if result.is_ok() {
                    claims.insert(names[at], None)
                } else {
                    claims.remove(&names[at])
                };
            }
            drop(claims);
            through.get_or_init(|| ());
            result?;
            open = others.into_iter().inspect(|(_, theirs)| *theirs.wait()).map(|(at, _)| at).collect();
        }
        Ok(())
    }

    pub fn is_done(&self, name: &Name) -> bool {
        matches!(lock(&self.0).get(name), Some(None))
    }

    pub fn mark_done(&self, names: impl IntoIterator<Item = Name>) {
        let mut claims = lock(&self.0);
        for name in names {
            claims.entry(name).or_default();
        }
    }

    /// Has all work that is done be done again when it is next asked for.
    pub fn forget_all(&self) {
        lock(&self.0).retain(|_, claim| claim.is_some());
    }

    pub fn forget(&self, names: impl IntoIterator<Item = Name>) {
        let mut claims = lock(&self.0);
        for name in names {
            if let Some(None) = claims.get(&name) {
                claims.remove(&name);
            }
        }
    }
}
