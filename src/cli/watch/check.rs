//! The periodic check behind the notifications.
//!
//! inotify does not tell of a write through another hard link, a symlink that points elsewhere, a folder that comes
//! back, a commit under a `to_git` root or a new compiler. A plain build sees all of these. So the command is also run
//! now and then as far as its graph, which costs what a no-op does, and its findings are compared with the round's.
//! In a CMake or Meson project, this process itself looks at the files that the round has read.

use std::io;
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use super::round::{Purpose, Round};
use super::snapshot::{HostFiles, Snapshot, Subject};

const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
/// The pause is at least this many times as long as the last check took, so that a large workspace stays mostly idle.
const PAUSE_PER_CHECK: u32 = 15;

struct Running {
    child: Round,
    started: Instant,
}

pub struct Checks {
    running: Option<Running>,
    next: Instant,
    /// What the check found that started the present round. If the next ones find the same and the round did not,
    /// starting once more would not help.
    cause_of_round: Option<Snapshot>,
    host: HostFiles,
}

impl Checks {
    pub fn new() -> Checks {
        Checks {
            running: None,
            next: Instant::now() + SHORTEST_PAUSE,
            cause_of_round: None,
            host: HostFiles::default(),
        }
    }

    /// The pipe of the running check, if there is one.
    pub fn pipe(&self) -> Option<BorrowedFd<'_>> {
        self.running.as_ref().map(|running| running.child.pipe())
    }

    /// How long it is until the next check is due, unless one is running.
    pub fn time_to_next(&self) -> Option<Duration> {
        self.running.is_none().then(|| self.next.saturating_duration_since(Instant::now()))
    }

    /// Starts a check if one is due, or looks at the running one. Returns what has changed since `round`, whose build
    /// must be over.
    pub fn poll(&mut self, round: &Round) -> io::Result<Option<Subject>> {
        if let Some((reads, states)) = &round.heard.project {
            let started = Instant::now();
            if started < self.next {
                return Ok(None);
            }
            let changed = reads.states().into_iter().zip(states).find(|(now, before)| now != *before);
            self.next = Instant::now() + SHORTEST_PAUSE.max(started.elapsed() * PAUSE_PER_CHECK);
            return Ok(changed.map(|((path, _), _)| Subject::path(&path)));
        }
        let Some(running) = &mut self.running else {
            if Instant::now() >= self.next {
                self.running = Some(Running { child: Round::start(Purpose::Check)?, started: Instant::now() });
            }
            return Ok(None);
        };
        running.child.listen()?;
        let Some(Running { child, started }) = self.running.take_if(|running| !running.child.is_running()) else {
            return Ok(None);
        };
        self.next = Instant::now() + SHORTEST_PAUSE.max(started.elapsed() * PAUSE_PER_CHECK);
        // A check that was killed has found nothing out.
        if child.status().is_some_and(|status| status.code().is_none()) {
            return Ok(None);
        }

        let found = child.heard;
        if round.has_succeeded() {
            self.host.forget_all_but(&found.outdated_host_files);
        }
        let on_host = self.host.changed(&found.outdated_host_files);
        if self.cause_of_round.as_ref() == Some(&found.snapshot) {
            return Ok(on_host);
        }
        let difference = round.heard.snapshot.difference(&found.snapshot);
        self.cause_of_round = difference.is_some().then_some(found.snapshot);
        Ok(difference.or(on_host))
    }

    /// Call it when a notification starts a round. What a running check finds is out of date then.
    pub fn discard(&mut self) {
        self.cause_of_round = None;
        if let Some(running) = self.running.take() {
            running.child.abandon();
        }
    }
}
