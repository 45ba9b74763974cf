//! One run of the watched command, as a child process on the same terminal.

use std::io::{self, PipeReader, PipeWriter, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use rustix::process::{Pid, PidfdFlags, Signal, kill_process, pidfd_open, pidfd_send_signal};
use rustix::time::{ClockId, Timespec, clock_gettime};

use super::interest::Interests;
use crate::cli::term::interrupt;

/// How long a cancelled round has for ending by itself. A build takes milliseconds; this is for a program under `run`.
const GRACE: Duration = Duration::from_secs(2);

pub struct Round {
    /// By the clock that stamps files.
    pub began: Timespec,
    /// `None` once it has ended.
    child: Option<Child>,
    /// What the child had started when it was cancelled.
    offspring: Vec<OwnedFd>,
    reader: PipeReader,
    /// The child opens this through `/proc`, so that no program that it starts inherits it.
    _writer: PipeWriter,
    heard: Vec<u8>,
}

impl Round {
    pub fn start() -> io::Result<Round> {
        let (reader, writer) = io::pipe()?;
        rustix::fs::fcntl_setfl(&reader, rustix::fs::OFlags::NONBLOCK)?;
        // The clock that stamps files moves in ticks. Waiting for the next sets a save that came before this apart
        // from one that comes after.
        let tick = clock_gettime(ClockId::RealtimeCoarse);
        while clock_gettime(ClockId::RealtimeCoarse) == tick {
            std::thread::sleep(Duration::from_micros(500));
        }
        let began = clock_gettime(ClockId::RealtimeCoarse);
        let mut words = std::env::args_os();
        let mut command = Command::new("/proc/self/exe");
        command.arg0(words.next().unwrap_or_default()).args(words.next());
        command.arg(format!("--watched=/proc/{}/fd/{}", std::process::id(), writer.as_raw_fd())).args(words);
        interrupt::hand_on_callers_settings(&mut command);
        let child = Some(command.spawn()?);
        Ok(Round { began, child, offspring: Vec::new(), reader, _writer: writer, heard: Vec::new() })
    }

    pub fn pipe(&self) -> BorrowedFd<'_> {
        self.reader.as_fd()
    }

    pub fn is_running(&self) -> bool {
        self.child.is_some()
    }

    /// What the round has newly said that it depends on.
    pub fn told(&mut self) -> io::Result<Option<Interests>> {
        match self.reader.read_to_end(&mut self.heard) {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
            _ => Ok(std::iter::from_fn(|| Interests::decode(&mut self.heard)).last()),
        }
    }

    /// How it ended, the first time that this is asked afterwards.
    pub fn ended(&mut self) -> io::Result<Option<ExitStatus>> {
        let status = self.child.as_mut().map(Child::try_wait).transpose()?.flatten();
        self.child.take_if(|_| status.is_some());
        Ok(status)
    }

    /// Asks it to end.
    pub fn cancel(&mut self) {
        if let Some(child) = &self.child {
            self.offspring = offspring(Pid::from_child(child));
            // It may have ended just now; its id is ours until we have waited for it.
            let _ = kill_process(Pid::from_child(child), Signal::TERM);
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
        wait(&mut || Ok(self.ended()?.is_some() || !self.is_running()), Duration::from_millis(60))?;
        let offspring = std::mem::take(&mut self.offspring);
        // Those that have ended cannot be signalled, which is as it should be.
        let signal = |signal| {
            for process in &offspring {
                let _ = pidfd_send_signal(process, signal);
            }
        };
        signal(Signal::TERM);
        wait(&mut || self.ended().map(|_| !self.is_running() && offspring.iter().all(has_ended)), GRACE)?;
        signal(Signal::KILL);
        self.child.map_or(Ok(()), |mut child| child.kill().and_then(|()| child.wait().map(drop)))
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
