//! `--watch`: the same command again after each change to what it read.
//!
//! Each round is a process of its own, so that cancelling it is a signal, nothing that analysis keeps piles up, and
//! `run` can become the program. The round tells what its graph was made from, and this process watches that. A
//! periodic [`check`] finds the changes that bring no notification.

mod check;
pub mod child;
mod interest;
mod message;
mod project;
mod round;
mod snapshot;
mod watcher;

use std::convert::Infallible;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use self::check::Checks;
use self::interest::Interests;
pub use self::round::Purpose;
use self::round::Round;
use self::snapshot::Subject;
use self::watcher::Watcher;
use crate::cli::term::log;
use tenon_base::text::printable;

/// A save is several events, and a checkout thousands. A round starts once they have paused this long.
const QUIET: Duration = Duration::from_millis(15);
/// A round starts this long after the first event at the latest.
const LONGEST_DELAY: Duration = Duration::from_millis(70);
/// How soon the end of a child is noticed.
const POLL_INTERVAL: Duration = Duration::from_millis(20);

struct Supervisor {
    /// The files that say how the workspace is opened. They are watched even if a round tells nothing.
    settings: Interests,
    /// What to go back to when the next round starts, if more is watched until then.
    during_round: Option<Interests>,
    watcher: Watcher,
    checks: Checks,
}

/// Runs round after round, until watching fails. `settings` are the files that say how the workspace is opened.
pub fn watch(settings: &[PathBuf], top: PathBuf) -> io::Error {
    let Err(error) = run_rounds(settings, &top);
    error
}

fn run_rounds(settings: &[PathBuf], top: &Path) -> io::Result<Infallible> {
    let settings = Interests::of_files(settings);
    let mut watcher = Watcher::new()?;
    watcher.replace(settings.clone(), None);
    let mut supervisor = Supervisor { settings, during_round: None, watcher, checks: Checks::new() };
    loop {
        let mut round = Round::start(Purpose::Build)?;
        let changed = supervisor.wait_for_change(&mut round)?;
        // The file that has just been saved is the likeliest to be saved again. A running round may have written it.
        let saved = match &changed {
            Subject::Path(path) if !round.is_running() => vec![path.into()],
            _ => Vec::new(),
        };
        supervisor.end(round)?;
        if let Some(interests) = supervisor.during_round.clone() {
            supervisor.watcher.replace(interests.with(&Interests::of_files(&saved)), None);
        }
        log::info(&format!("\nStarting again: {} changed", printable(&changed.describe(top))));
    }
}

impl Supervisor {
    /// Follows `round`, and returns once something that it depends on has changed.
    fn wait_for_change(&mut self, round: &mut Round) -> io::Result<Subject> {
        loop {
            let pipes = [round.pipe()].into_iter().chain(self.checks.pipe());
            let idle_time = self.checks.time_to_next().filter(|_| !round.is_running());
            self.watcher.wait(pipes, idle_time.unwrap_or(POLL_INTERVAL))?;

            let was_running = round.is_running();
            round.listen()?;
            let told = round.heard.interests.take().map(|told| told.with(&self.settings));
            let further = told.as_ref().and_then(|told| Some((round.heard.further_interests.take()?, told.clone())));
            self.during_round.take_if(|_| told.is_some());
            let missed = told.and_then(|told| self.watcher.replace(told, Some(round.began)));
            let changed = self.watcher.changed()?.or(missed);
            // The events of the round itself have been taken by now, so what it wrote starts no other.
            if let Some((more, told)) = further.filter(|_| changed.is_none()) {
                self.watcher.replace(more.with(&told), None);
                self.during_round = Some(told);
            }
            if let Some(path) = changed {
                self.checks.discard();
                return Ok(Subject::path(&path));
            }
            if let Some(status) = round.status().filter(|_| was_running) {
                log::info(&format!("Watching for changes ({status}); Ctrl-C stops"));
            }
            if round.has_built()
                && let Some(subject) = self.checks.poll(round)?
            {
                return Ok(subject);
            }
        }
    }

    /// Ends `round`, and waits for the changes to pause.
    fn end(&mut self, mut round: Round) -> io::Result<()> {
        round.cancel();
        let first = Instant::now();
        while first.elapsed() < LONGEST_DELAY && self.watcher.wait([], QUIET)? {
            self.watcher.changed()?;
        }
        round.finish()?;
        // The next round sees all that has happened by now.
        self.watcher.changed().map(drop)
    }
}
