//! The last line of a subcommand that builds.

use super::{github, log};
use crate::build::{Driver, Error, ErrorKind, Result};
use tenon_base::text::counted;

/// Tidies up, and prints the errors of `result` and then the counts of actions.
pub fn conclude<T>(driver: &Driver, result: Result<T>) -> Result<T> {
    if result.as_ref().is_err_and(|error| error.kind == ErrorKind::Interrupted) {
        driver.engine.finish();
    } else {
        driver.tidy();
    }
    let result = result.map_err(|error| {
        error.messages.iter().for_each(|message| log::error(message));
        Error::silent(error.kind)
    });
    let tally = driver.tally();
    let failed = if tally.failed > 0 { format!(" ({} failed)", tally.failed) } else { String::new() };
    let line = format!(
        "{}: {} run{failed}{}, {}{}, {:.2} s",
        if result.is_ok() { "Done" } else { "Failed" },
        counted(tally.ran(), "action"),
        tally.ran_on.describe("on"),
        counted(tally.cached, "cache hit"),
        tally.found_on.describe("from"),
        driver.began.elapsed().as_secs_f64()
    );
    log::info(&line);
    github::summarise(|| {
        format!(
            "**tenon** {}. The hits saved {:.0} s of work.",
            github::literal(&line),
            tally.uses.summary.seconds_saved
        )
    });
    result
}
