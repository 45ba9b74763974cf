//! `--watch`: the same command again after each change to what it read.
//!
//! Each round is a process of its own, so that cancelling it is a signal, nothing that analysis keeps piles up, and
//! `run` can become the program. The round tells what its graph rests on, and this process watches that.

mod interest;
mod round;
mod watcher;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use self::interest::Interests;
use self::round::Round;
use self::watcher::Watcher;
use crate::base::text::printable;
use crate::cli::term::log;
use crate::graph::Graph;
use crate::repo::Config;

/// A save is several events, and a checkout thousands. A round starts once they pause this long, or at the latest
/// after the second time.
const QUIET: Duration = Duration::from_millis(15);
const PATIENCE: Duration = Duration::from_millis(70);
/// How soon the end of a round is noticed.
const GLANCE: Duration = Duration::from_millis(20);

/// In a round: where to tell what it read.
static WATCHER: OnceLock<PathBuf> = OnceLock::new();

/// Makes this process a round that reports to the watcher at `pipe`.
pub fn become_round(pipe: &Path) {
    // It can fail only for a bad signal.
    let _ = rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::TERM));
    WATCHER.get_or_init(|| pipe.to_owned());
}

/// In a round, tells what `graph` was made from; without a graph, all that could mend the analysis.
pub fn tell(repositories: &Config, graph: Option<&Graph>) {
    if let Some(pipe) = WATCHER.get() {
        let interests = graph.map_or_else(|| Interests::of_roots(repositories), Interests::of_graph);
        // If the watcher has gone, this process is about to follow.
        let _ =
            std::fs::File::options().write(true).open(pipe).and_then(|mut pipe| pipe.write_all(&interests.encode()));
    }
}

/// Runs round after round, until watching fails. `settings` are the files that say how the workspace is opened.
pub fn watch(settings: &[PathBuf], top: PathBuf) -> std::io::Error {
    let settings = &Interests::of_files(settings);
    let rounds = || -> std::io::Result<std::convert::Infallible> {
        let mut watcher = Watcher::new()?;
        watcher.replace(settings.clone(), None)?;
        loop {
            let mut round = Round::start()?;
            let changed = loop {
                watcher.wait(Some(round.pipe()), round.is_running().then_some(GLANCE))?;
                let earlier =
                    round.told()?.map(|told| watcher.replace(told.with(settings), Some(round.began))).transpose()?;
                if let Some(path) = watcher.changed()?.or(earlier.flatten()) {
                    break path;
                }
                if let Some(status) = round.ended()? {
                    log::info(&format!("Watching for changes ({status}); Ctrl-C stops"));
                }
            };
            round.cancel();
            let first = Instant::now();
            while first.elapsed() < PATIENCE && watcher.wait(None, Some(QUIET))? {
                watcher.changed()?;
            }
            round.finish()?;
            // The new round sees all that has happened by now.
            watcher.changed()?;
            let path = changed.strip_prefix(&top).unwrap_or(&changed).to_string_lossy();
            log::info(&format!("\nStarting again: {} changed", printable(&path)));
        }
    };
    let Err(error) = rounds();
    error
}
