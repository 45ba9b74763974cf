//! Handing an action's [`EARLY_OUTPUT`] on while the action still runs.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use tenon_action::job::{EARLY_OUTPUT, Job};
use tenon_store::Object;

/// A look costs one failed `open`, and a compile that is worth overlapping takes a hundred times this long.
const PAUSE: Duration = Duration::from_millis(3);

/// It is told the object of an early output, from another thread. A run that is repeated may tell it again.
pub type Announce<'a> = &'a (dyn Fn(Object) + Sync);

/// Does `run`. Meanwhile `take` is given the path of the early output of `job` again and again, until it has stored
/// the file.
pub fn watch<T>(
    job: &Job,
    announce: Announce,
    take: impl Fn(&str) -> Option<Object> + Send,
    run: impl FnOnce() -> T,
) -> T {
    let Some(path) = job.property(EARLY_OUTPUT) else { return run() };
    let (running, ended) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        // Without the thread, the users of the output wait for the action's end.
        let _ = std::thread::Builder::new().spawn_scoped(scope, move || {
            while ended.recv_timeout(PAUSE) == Err(RecvTimeoutError::Timeout) {
                if let Some(object) = take(path) {
                    return announce(object);
                }
            }
        });
        let result = run();
        drop(running);
        result
    })
}
