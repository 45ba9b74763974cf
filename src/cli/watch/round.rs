//! One run of the watched command, as a child process.

use std::collections::BTreeSet;
use std::io::{self, PipeReader, PipeWriter, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use rustix::process::{Pid, PidfdFlags, Signal, kill_process, pidfd_open, pidfd_send_signal};
use rustix::time::Timespec;

use super::interest::Interests;
use super::message::Message;
use super::project::{ProjectReads, State};
use super::snapshot::Snapshot;
use crate::cli::term::interrupt;
use tenon_store::Moment;

/// How long a cancelled round has for ending by itself. A build takes milliseconds; this is for a program under `run`.
const GRACE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// It does what the user asked for, on the same terminal.
    Build,
    /// It stops once it has the graph, and prints nothing.
    Check,
}

/// What the child has told so far.
#[derive(Default)]
pub struct Heard {
    pub interests: Option<Interests>,
    pub snapshot: Snapshot,
    pub outdated_host_files: BTreeSet<String>,
    /// What a round in a project has read, with the state of each path when that was told.
    pub project: Option<(ProjectReads, Vec<(PathBuf, State)>)>,
    /// What to watch as well, until the next round starts.
    pub further_interests: Option<Interests>,
    program_started: bool,
}

pub struct Round {
    pub began: Moment,
    pub heard: Heard,
    child: Child,
    /// `None` until the child has been seen to end.
    status: Option<ExitStatus>,
    /// What the child had started when it was cancelled.
    offspring: Vec<OwnedFd>,
    reader: PipeReader,
    /// The child opens this through `/proc`, so that no program that it starts inherits it.
    _writer: PipeWriter,
    /// The start of a message whose rest has not arrived yet.
    unread: Vec<u8>,
}

/// This process's own command line, for a child that reports through `pipe`.
fn command(purpose: Purpose, pipe: &PipeWriter) -> Command {
    let mut words = std::env::args_os();
    let mut command = Command::new("/proc/self/exe");
    command.arg0(words.next().unwrap_or_default()).args(words.next());
    command.arg(format!("--watched=/proc/{}/fd/{}", std::process::id(), pipe.as_raw_fd()));
    match purpose {
        Purpose::Build => interrupt::hand_on_callers_settings(command.args(words)),
        Purpose::Check => {
            // These come after the user's options, so that they win. A check fetches nothing.
            let mut words: Vec<_> = words.collect();
            let rest = words.split_off(words.iter().position(|word| word == "--").unwrap_or(words.len()));
            command.args(words).args(["--check-only", "--offline"]).args(rest);
            command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        }
    }
    command
}

/// The path of the working folder, as it was when the first round started.
static WORKING_FOLDER: LazyLock<io::Result<PathBuf>> = LazyLock::new(std::env::current_dir);

/// The working folder may have been replaced by another of the same path, so the child enters it by that path. While
/// there is none, the child inherits this process's folder.
fn spawn(purpose: Purpose, pipe: &PipeWriter) -> io::Result<Child> {
    let by_path = WORKING_FOLDER.as_ref().ok().and_then(|path| command(purpose, pipe).current_dir(path).spawn().ok());
    by_path.map_or_else(|| command(purpose, pipe).spawn(), Ok)
}

impl Round {
    pub fn start(purpose: Purpose) -> io::Result<Round> {
        let (reader, writer) = io::pipe()?;
        rustix::fs::fcntl_setfl(&reader, rustix::fs::OFlags::NONBLOCK)?;
        Ok(Round {
            began: Moment::at_next_tick(),
            heard: Heard::default(),
            child: spawn(purpose, &writer)?,
            status: None,
            offspring: Vec::new(),
            reader,
            _writer: writer,
            unread: Vec::new(),
        })
    }

    pub fn pipe(&self) -> BorrowedFd<'_> {
        self.reader.as_fd()
    }

    /// How the child ended, if [`Round::listen`] has seen that.
    pub fn status(&self) -> Option<ExitStatus> {
        self.status
    }

    pub fn is_running(&self) -> bool {
        self.status.is_none()
    }

    /// Whether the build is over. Under `run`, the child goes on as the program.
    pub fn has_built(&self) -> bool {
        self.heard.program_started || !self.is_running()
    }

    pub fn has_succeeded(&self) -> bool {
        self.heard.program_started || self.status.is_some_and(|status| status.success())
    }

    /// Notes whether the child has ended, and takes in what it has told. It does not wait.
    pub fn listen(&mut self) -> io::Result<()> {
        // In this order, everything has been heard of a child that is known to have ended.
        self.status = self.child.try_wait()?;
        match self.reader.read_to_end(&mut self.unread) {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
            _ => {}
        }
        while let Some(message) = Message::take(&mut self.unread) {
            match message {
                Message::Interests(interests) => self.heard.interests = Some(interests),
                Message::FurtherInterests(interests) => self.heard.further_interests = Some(interests),
                Message::Snapshot(snapshot) => self.heard.snapshot = snapshot,
                Message::OutdatedHostFiles(paths) => self.heard.outdated_host_files = paths,
                Message::Project(reads) => {
                    self.heard.interests = Some(reads.interests());
                    self.heard.further_interests = reads.further_interests();
                    let states = reads.states();
                    self.heard.project = Some((reads, states));
                }
                Message::ProgramStarts => self.heard.program_started = true,
            }
        }
        Ok(())
    }

    /// Lets the child come to its end unheeded. Killing it would make the next build measure the store again.
    pub fn abandon(mut self) {
        // If no thread can be started, the pipe is closed, and the child ends all the same.
        let _ = std::thread::Builder::new().spawn(move || {
            while self.listen().is_ok() && self.is_running() {
                std::thread::sleep(Duration::from_millis(5));
            }
        });
    }

    /// Asks it to end.
    pub fn cancel(&mut self) {
        if self.is_running() {
            self.offspring = offspring(Pid::from_child(&self.child));
            // It may have ended just now; its id is ours until we have waited for it.
            let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
        }
    }

    /// Waits until it has ended, with all that it started, so that a server has given up its port.
    pub fn finish(mut self) -> io::Result<()> {
        let cancelled = Instant::now();
        let wait = |is_over: &mut dyn FnMut() -> io::Result<bool>, limit: Duration| {
            while !is_over()? && cancelled.elapsed() < limit {
                std::thread::sleep(Duration::from_millis(1));
            }
            io::Result::Ok(())
        };
        // A build ends its actions itself, and should not see them fail first. A script may wait for its children.
        wait(&mut || Ok(self.child.try_wait()?.is_some()), Duration::from_millis(60))?;
        let offspring = std::mem::take(&mut self.offspring);
        // A process that has ended cannot be signalled, which is as it should be.
        let signal = |signal| {
            for process in &offspring {
                let _ = pidfd_send_signal(process, signal);
            }
        };
        signal(Signal::TERM);
        wait(&mut || Ok(self.child.try_wait()?.is_some() && offspring.iter().all(has_ended)), GRACE)?;
        signal(Signal::KILL);
        self.child.kill()?;
        self.child.wait().map(drop)
    }
}

fn has_ended(process: &OwnedFd) -> bool {
    let mut asked = [rustix::event::PollFd::new(process, rustix::event::PollFlags::IN)];
    rustix::event::poll(&mut asked, Some(&Timespec::default())) != Ok(0)
}

/// Handles of the processes below `top`. Unlike ids, they never come to mean another process.
fn offspring(top: Pid) -> Vec<OwnedFd> {
    let parent_and_own = |entry: std::fs::DirEntry| {
        let own = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
        let stat = std::fs::read(entry.path().join("stat")).ok()?;
        // The name, in parentheses, may hold anything. After it come the state and the parent.
        let parent = String::from_utf8_lossy(&stat).rsplit_once(')')?.1.split_whitespace().nth(1)?.parse().ok()?;
        Some((Pid::from_raw(parent)?, own))
    };
    let all = Vec::from_iter(std::fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(parent_and_own));
    let (mut found, mut next) = (vec![top], 0);
    while let Some(&parent) = found.get(next).filter(|_| found.len() <= all.len()) {
        found.extend(all.iter().filter(|pair| pair.0 == parent).map(|pair| pair.1));
        next += 1;
    }
    found[1..].iter().filter_map(|process| pidfd_open(*process, PidfdFlags::empty()).ok()).collect()
}
