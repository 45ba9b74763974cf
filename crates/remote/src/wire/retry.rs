//! Making a call again, with growing pauses, and giving the server up in the end.

use std::error::Error as _;
use std::time::Duration;

use tonic::{Code, Response, Status};

use super::link::{Link, Role, Service};
use super::status::{causes, is_transient, retry_delay};
use crate::error::{Fault, describe};
use tenon_base::text::{counted, printable, shorten};

/// With the usual pauses, this many attempts outlast a restart of twelve seconds.
const ATTEMPTS: u32 = 7;
/// A server that has never answered is more likely misnamed than restarting.
const FIRST_ATTEMPTS: u32 = 3;
/// All of a cache's pauses for one call come to less than three seconds, whatever the options say.
const CACHE_ATTEMPTS: u32 = 4;
const CACHE_PAUSE: Duration = Duration::from_millis(600);

/// The attempts at one call so far.
pub struct Attempts<'a> {
    link: &'a Link,
    made: u32,
    /// How many of the attempts made count against the limit.
    counted: u32,
    /// The link's successes at the last failure.
    successes: u64,
}

impl Link {
    pub fn attempts(&self) -> Attempts<'_> {
        Attempts { link: self, made: 0, counted: 0, successes: self.successes() }
    }

    /// A call with one request and one answer, each attempt at which may last `limit`.
    pub async fn call<T, F>(&self, limit: Duration, call: impl Fn(Service) -> F) -> Result<T, Fault>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let mut attempts = self.attempts();
        loop {
            let permit = self.throttle.admit().await;
            let answer = self.await_answer(Some(limit), call(self.service()?)).await;
            permit.finish(&answer);
            match answer {
                Ok(answer) => {
                    self.succeeded();
                    return Ok(answer.into_inner());
                }
                Err(status) => attempts.failed(status).await?,
            }
        }
    }

    /// Makes text from the server fit to be shown: short, printable and without our keys.
    pub fn quote(&self, text: &str) -> String {
        printable(&shorten(self.settings.redact(text).trim(), 2000)).into_owned()
    }

    /// The fault for a call that ended with `status` and is not tried again.
    pub fn refusal(&self, status: &Status) -> Fault {
        let details = status.details().to_vec().into();
        let status = Status::with_details(status.code(), self.quote(status.message()), details);
        if matches!(status.code(), Code::Unauthenticated | Code::PermissionDenied) {
            return self.give_up(&format!("denies access ({}); check --remote-header", describe(&status)));
        }
        Fault::Refused(status)
    }
}

impl Attempts<'_> {
    /// Notes that the last attempt got somewhere, so that a long call survives any number of breaks.
    pub fn made_progress(&mut self) {
        (self.made, self.counted) = (0, 0);
    }

    /// Like [`Attempts::failed`], but the attempt counts whatever else has succeeded meanwhile.
    pub async fn failed_alone(&mut self, status: Status) -> Result<(), Fault> {
        self.successes = self.link.successes();
        self.failed(status).await
    }

    /// Waits until the next attempt is due, if there is to be one.
    pub async fn failed(&mut self, status: Status) -> Result<(), Fault> {
        let (link, retry) = (self.link, self.link.settings.retry);
        if !is_transient(&status) {
            return Err(link.refusal(&status));
        }
        // A server that is full but serves other calls is working through a queue, and this call's turn will come.
        let successes = link.successes();
        let busy = successes != self.successes;
        self.successes = successes;
        self.made += 1;
        self.counted += u32::from(!busy || status.code() != Code::ResourceExhausted);
        let asked = retry_delay(&status).unwrap_or_default();
        let (limit, longest) = match link.role {
            // Waiting for a slow cache once more would cost as much again.
            Role::Cache if status.code() == Code::DeadlineExceeded || asked > 2 * CACHE_PAUSE => (0, CACHE_PAUSE),
            Role::Cache => (retry.attempts.unwrap_or(CACHE_ATTEMPTS).min(CACHE_ATTEMPTS), CACHE_PAUSE),
            Role::Executor if self.successes == 0 => (retry.attempts.unwrap_or(FIRST_ATTEMPTS), retry.longest_pause),
            Role::Executor => (retry.attempts.unwrap_or(ATTEMPTS), retry.longest_pause),
        };
        if self.counted >= limit || retry.attempts == Some(1) {
            let why = link.quote(&status.source().map_or_else(|| describe(&status), causes));
            let made = counted(self.made as usize, "attempt");
            return Err(link.give_up(&match status.code() {
                Code::ResourceExhausted => format!("is overloaded: {why} (after {made}); try fewer --remote-jobs"),
                _ => format!("cannot be reached: {why} (after {made})"),
            }));
        }
        let doublings = (self.made - 1).min(self.counted + 2).min(30);
        let pause = retry.first_pause.saturating_mul(1 << doublings).min(longest).min(retry.longest_pause);
        tokio::time::sleep(pause.max(asked).saturating_add(pause.mul_f64(fastrand::f64() / 2.0))).await;
        Ok(())
    }
}
