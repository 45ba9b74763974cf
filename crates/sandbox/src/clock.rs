//! Timing an action without counting the time for which tenon was stopped.
//!
//! After Ctrl-Z an action waits at its next traced call, which is not its fault. tenon cannot see that it was
//! stopped, so it looks at the clock often, and leaves out a gap that is much longer than it meant to wait.

use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(50);
/// A gap between two looks at the clock counts for at most this long.
const LONGEST_GAP: Duration = Duration::from_millis(150);

pub struct Clock {
    timeout: Option<Duration>,
    counted: Duration,
    last_look: Instant,
}

impl Clock {
    pub fn start(timeout: Option<Duration>) -> Clock {
        Clock { timeout, counted: Duration::ZERO, last_look: Instant::now() }
    }

    /// How long the caller may wait before it asks [`Clock::has_run_out`]. There is no limit without a timeout.
    pub fn longest_wait(&self) -> Option<Duration> {
        Some(self.timeout?.saturating_sub(self.counted).min(TICK))
    }

    pub fn has_run_out(&mut self) -> bool {
        self.timeout.is_some_and(|timeout| self.elapsed() >= timeout)
    }

    pub fn elapsed(&mut self) -> Duration {
        let now = Instant::now();
        let gap = now - std::mem::replace(&mut self.last_look, now);
        self.counted += if self.timeout.is_some() { gap.min(LONGEST_GAP) } else { gap };
        self.counted
    }
}
