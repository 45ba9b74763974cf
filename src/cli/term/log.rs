//! Messages on stderr and in log files, and the status line of a terminal.

use std::fs::File;
use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::sync::{LazyLock, Mutex};

use super::colours::without_colours;
use super::github;
use crate::build::Result;
use tenon_base::lock;
use tenon_store::IoContext;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Level {
    Error,
    /// Bad news that brings its own heading, such as a failed test.
    Result,
    Warning,
    Info,
    Progress,
    Performance,
    Debug,
}

impl Level {
    /// justbuild's, which `--log-limit` goes by.
    fn number(self) -> u32 {
        (self as u32).saturating_sub(1)
    }
}

pub const RED: &str = "1;31";
pub const GREEN: &str = "1;32";
pub const YELLOW: &str = "1;33";

#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Logging")]
pub struct LogArgs {
    /// Also write the messages to PATH, with times; may be repeated
    #[arg(short = 'f', long, value_name = "PATH")]
    log_file: Vec<PathBuf>,
    /// Add to the log files rather than overwrite them
    #[arg(long)]
    log_append: bool,
    /// 0 errors, 1 warnings, 2 results, 3 progress, 4 timings, 5 every command [default: 3]
    #[arg(long, value_name = "NUM")]
    log_limit: Option<u32>,
    /// A lower limit for stderr than for the log files
    #[arg(long, value_name = "NUM")]
    restrict_stderr_log_limit: Option<u32>,
    /// Use no colours and no live status line
    #[arg(long)]
    plain_log: bool,
}

#[derive(Default)]
struct Log {
    files: Vec<File>,
    file_limit: u32,
    stderr_limit: u32,
    /// Whether stderr takes cursor movements, and whether it takes colours.
    live: bool,
    colour: bool,
    /// What stands on the terminal's last line, to be wiped before a message.
    status: String,
    /// Whether [`silence`] was called, so that the options do not apply.
    is_silenced: bool,
}

static LOG: LazyLock<Mutex<Log>> = LazyLock::new(|| {
    let live = std::io::stderr().is_terminal() && std::env::var_os("TERM").is_none_or(|term| term != "dumb");
    let colour = live && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let limit = Level::Progress.number();
    Mutex::new(Log { file_limit: limit, stderr_limit: limit, live, colour, ..Log::default() })
});

const WIPE: &str = "\r\x1b[K";

impl LogArgs {
    pub fn with_limit(log_limit: Option<u32>) -> LogArgs {
        LogArgs { log_limit, ..LogArgs::default() }
    }

    pub fn apply(&self) -> Result<()> {
        let mut log = lock(&LOG);
        if log.is_silenced {
            return Ok(());
        }
        log.file_limit = self.log_limit.unwrap_or(log.file_limit);
        log.stderr_limit = log.file_limit.min(self.restrict_stderr_log_limit.unwrap_or(u32::MAX));
        (log.live, log.colour) = (log.live && !self.plain_log, log.colour && !self.plain_log);
        // A command may call this more than once, and a file that is open must not be emptied again.
        for path in &self.log_file[log.files.len().min(self.log_file.len())..] {
            let mut options = File::options();
            options.create(true).write(true).append(self.log_append).truncate(!self.log_append);
            log.files.push(options.open(path).cannot("write the log file", path)?);
        }
        Ok(())
    }
}

impl Log {
    fn paint(&self, colour: &str, text: &str) -> String {
        if self.colour { format!("\x1b[{colour}m{text}\x1b[0m") } else { text.to_owned() }
    }
}

/// Keeps this process from opening a log file, and from writing anything but errors to stderr.
pub fn silence() {
    *lock(&LOG) = Log { is_silenced: true, ..Log::default() };
}

/// `text` in `colour`, where a message can have colours.
pub fn paint(colour: &str, text: &str) -> String {
    lock(&LOG).paint(colour, text)
}

pub fn enabled(level: Level) -> bool {
    lock(&LOG).file_limit >= level.number()
}

/// Whether stderr is a terminal that shows a status line.
pub fn is_live() -> bool {
    let log = lock(&LOG);
    log.live && log.stderr_limit >= Level::Progress.number()
}

/// Writes `text`, which has no final newline. A message that cannot be written does not stop a build.
pub fn write(level: Level, text: &str) {
    if level == Level::Error {
        annotate(text);
    }
    let mut log = lock(&LOG);
    if log.stderr_limit >= level.number() {
        let heading = match level {
            Level::Error => log.paint(RED, "error") + ": ",
            Level::Warning => log.paint(YELLOW, "warning") + ": ",
            _ => String::new(),
        };
        let text = if log.colour { text.into() } else { without_colours(text) };
        let out = [if log.status.is_empty() { "" } else { WIPE }, &heading, &text, "\n", &log.status].concat();
        let _ = std::io::stderr().write_all(out.as_bytes());
    }
    if log.file_limit >= level.number() && !log.files.is_empty() {
        let word = ["ERROR", "WARN", "INFO", "PROG", "PERF", "DEBUG"][level.number() as usize];
        let line = format!("[{:.3}] {word}: {}\n", jiff::Timestamp::now(), without_colours(text));
        log.files.iter_mut().for_each(|file| drop(file.write_all(line.as_bytes())));
    }
}

/// Under GitHub Actions, has `text` shown as an error beside the change.
pub fn annotate(text: &str) {
    github::annotation(text).iter().for_each(|line| drop(std::io::stderr().write_all(line.as_bytes())));
}

pub fn error(text: &str) {
    write(Level::Error, text);
}

pub fn warn(text: &str) {
    write(Level::Warning, text);
}

pub fn info(text: &str) {
    write(Level::Info, text);
}

pub fn progress(text: &str) {
    write(Level::Progress, text);
}

/// Replaces the status line; an empty `text` removes it.
pub fn status(text: &str) {
    let columns = rustix::termios::tcgetwinsize(std::io::stderr()).map_or(0, |size| usize::from(size.ws_col));
    // A line that wrapped could not be wiped. Most characters outside ASCII that are wide take two columns.
    let mut room = if columns == 0 { 80 } else { columns };
    let fits = |c: &char| {
        room = room.saturating_sub(if c.is_ascii() { 1 } else { 2 });
        room > 0
    };
    let text: String = text.chars().take_while(fits).collect();
    let mut log = lock(&LOG);
    if log.status != text {
        let _ = std::io::stderr().write_all([WIPE, &text].concat().as_bytes());
        log.status = text;
    }
}
