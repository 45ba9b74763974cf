//! Moving each blob once, however many threads need it.

use std::sync::{Arc, Mutex, OnceLock};

use foldhash::HashMap;

use crate::digest::RemoteDigest;
use tenon_base::lock;

/// Is set when the thread that took on some blobs has finished with them, whether or not it succeeded.
type Finished = Arc<OnceLock<()>>;

enum State {
    InProgress(Finished),
    Done,
}

/// Records for which blobs one kind of work, such as uploading, is done or in progress.
#[derive(Default)]
pub struct OncePerBlob(Mutex<HashMap<RemoteDigest, State>>);

impl OncePerBlob {
    /// Returns once the work for each of `names` is done. `work` gets the indices of those that fall to this thread.
    /// If it fails, the threads that waited for it try for themselves.
    pub fn once<E>(&self, names: &[RemoteDigest], mut work: impl FnMut(&[usize]) -> Result<(), E>) -> Result<(), E> {
        let mut open: Vec<usize> = (0..names.len()).collect();
        while !open.is_empty() {
            let finished = Finished::default();
            let mut mine = Vec::new();
            let mut others = Vec::new();
            let mut states = lock(&self.0);
            for at in open.drain(..) {
                match states.get(&names[at]) {
                    Some(State::Done) => {}
                    Some(State::InProgress(theirs)) => others.push((at, theirs.clone())),
                    None => {
                        states.insert(names[at], State::InProgress(finished.clone()));
                        mine.push(at);
                    }
                }
            }
            drop(states);
            // A thread finishes its own blobs before it waits for others, so no two can wait for each other.
            let result = if mine.is_empty() { Ok(()) } else { work(&mine) };
            let mut states = lock(&self.0);
            for at in mine {
                match result {
                    Ok(()) => states.insert(names[at], State::Done),
                    Err(_) => states.remove(&names[at]),
                };
            }
            drop(states);
            finished.get_or_init(|| ());
            result?;
            for (at, theirs) in others {
                theirs.wait();
                open.push(at);
            }
        }
        Ok(())
    }

    pub fn is_done(&self, name: &RemoteDigest) -> bool {
        matches!(lock(&self.0).get(name), Some(State::Done))
    }

    pub fn mark_done(&self, names: impl IntoIterator<Item = RemoteDigest>) {
        let mut states = lock(&self.0);
        for name in names {
            states.entry(name).or_insert(State::Done);
        }
    }

    /// Forgets all finished work, which is then done again when it is next asked for.
    pub fn forget_all(&self) {
        lock(&self.0).retain(|_, state| matches!(state, State::InProgress(_)));
    }

    pub fn forget(&self, names: impl IntoIterator<Item = RemoteDigest>) {
        let mut states = lock(&self.0);
        for name in names {
            if let Some(State::Done) = states.get(&name) {
                states.remove(&name);
            }
        }
    }
}
