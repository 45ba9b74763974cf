//! Limiting the calls in flight to a server that has said that it is full.
//!
//! There is no limit at first. A `RESOURCE_EXHAUSTED` halves the number of calls, which also leaves room for the
//! server's own workers. The limit rises again while the server keeps up, since the load may have been other people's.
//! For a long while it stays below the number that filled the server: a full BuildGrid refuses its workers too, and a
//! BuildBox worker that is refused quits.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use tokio::sync::Notify;
use tonic::{Code, Status};

use tenon_base::lock;

/// How long the server must keep up before the limit rises by an eighth.
const CALM_PERIOD: Duration = Duration::from_secs(2);
/// How long after a refusal the limit stays at three quarters of the calls that were in flight then, or below.
const CEILING_LASTS: Duration = Duration::from_secs(600);
/// A server that refuses fewer calls than this is full of other people's, which may soon be over.
const LOWEST_CEILING: usize = 8;
/// How soon a call that can wait makes room after the limit was lowered.
const CHECK_EVERY: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Throttle {
    state: Mutex<State>,
    has_room: Notify,
}

#[derive(Default)]
struct State {
    in_flight: usize,
    limit: Option<Limit>,
    /// How often the limit has been lowered.
    lowerings: u64,
}

struct Limit {
    calls: usize,
    since: Instant,
    /// `calls` does not rise above this until `ceiling_ends`.
    ceiling: usize,
    ceiling_ends: Instant,
}

impl State {
    fn has_room(&self) -> bool {
        self.limit.as_ref().is_none_or(|limit| self.in_flight < limit.calls)
    }

    fn raise_if_calm(&mut self, now: Instant) {
        if let Some(limit) = &mut self.limit
            && self.in_flight >= limit.calls
            && now.duration_since(limit.since) >= CALM_PERIOD
        {
            let raised = limit.calls + limit.calls.div_ceil(8);
            limit.calls = if now < limit.ceiling_ends { raised.min(limit.ceiling) } else { raised };
            limit.since = now;
        }
    }
}

/// The right to have one call in flight.
pub struct Permit<'a> {
    throttle: &'a Throttle,
    lowerings_before: u64,
    is_given_back: bool,
}

impl Throttle {
    pub async fn admit(&self) -> Permit<'_> {
        loop {
            if let Some(permit) = self.try_admit() {
                return permit;
            }
            self.has_room.notified().await;
        }
    }

    fn try_admit(&self) -> Option<Permit<'_>> {
        let mut state = lock(&self.state);
        if !state.has_room() {
            return None;
        }
        state.in_flight += 1;
        // Only one waiting call is woken at a time, so each wakes the next while there is room.
        if state.has_room() {
            self.has_room.notify_one();
        }
        Some(Permit { throttle: self, lowerings_before: state.lowerings, is_given_back: false })
    }
}

impl Permit<'_> {
    /// Ends the call, and lowers the limit if its `answer` says that the server is full.
    pub fn finish<T>(self, answer: &Result<T, Status>) {
        if answer.as_ref().is_err_and(|status| status.code() == Code::ResourceExhausted) {
            self.was_refused();
        }
    }

    /// Returns once the permit has been given back because more calls are in flight than the limit allows.
    pub async fn give_back_if_over_limit(&mut self) {
        while !self.is_given_back {
            tokio::time::sleep(CHECK_EVERY).await;
            let mut state = lock(&self.throttle.state);
            if state.limit.as_ref().is_some_and(|limit| state.in_flight > limit.calls) {
                state.in_flight -= 1;
                self.is_given_back = true;
            }
        }
    }

    /// The calls that began before the limit was last lowered do not lower it again.
    fn was_refused(&self) {
        let mut state = lock(&self.throttle.state);
        if state.lowerings == self.lowerings_before {
            state.lowerings += 1;
            let now = Instant::now();
            state.limit = Some(Limit {
                calls: (state.in_flight / 2).max(1),
                since: now,
                ceiling: (state.in_flight * 3 / 4).max(LOWEST_CEILING),
                ceiling_ends: now + CEILING_LASTS,
            });
        }
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        if self.is_given_back {
            return;
        }
        let mut state = lock(&self.throttle.state);
        state.raise_if_calm(Instant::now());
        state.in_flight -= 1;
        self.throttle.has_room.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(throttle: &Throttle) -> Vec<Permit<'_>> {
        std::iter::from_fn(|| throttle.try_admit()).take(100).collect()
    }

    #[test]
    fn a_burst_of_refusals_halves_the_calls_once_and_calm_raises_them() {
        let throttle = Throttle::default();
        let burst = fill(&throttle);
        burst.iter().for_each(Permit::was_refused);
        drop(burst);
        let halved = fill(&throttle);
        assert_eq!(halved.len(), 50);
        lock(&throttle.state).raise_if_calm(Instant::now() + CALM_PERIOD);
        assert_eq!(fill(&throttle).len(), 7);
    }

    #[test]
    fn the_calls_stay_below_what_filled_the_server_for_a_long_while() {
        let throttle = Throttle::default();
        fill(&throttle)[0].was_refused();
        let (start, mut held) = (Instant::now(), Vec::new());
        for period in 1..20 {
            held.extend(fill(&throttle));
            lock(&throttle.state).raise_if_calm(start + CALM_PERIOD * period);
        }
        assert_eq!(held.len(), 75);
        lock(&throttle.state).raise_if_calm(start + CEILING_LASTS);
        assert_eq!(fill(&throttle).len(), 10);
    }

    #[test]
    fn one_call_is_always_allowed() {
        let throttle = Throttle::default();
        for _ in 0..3 {
            throttle.try_admit().unwrap().was_refused();
        }
        assert_eq!(fill(&throttle).len(), 1);
    }
}
