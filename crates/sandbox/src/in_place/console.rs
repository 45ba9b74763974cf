//! What an action in place prints: gathered, and on the console also passed on as it comes.
//!
//! Where the caller has a terminal, the command gets a pseudo-terminal, so that it prints what it would without tenon.
//! Where stdout and stderr are one file, they share one channel, so that their order is kept.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, FromRawFd, OwnedFd};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::{Errno, FdFlags};
use rustix::termios::{self, OptionalActions, OutputModes};

use super::descriptors::Stdin;
use super::ledger::Ledger;
use super::relay;
use tenon_action::job::RunError;

/// On the console, more output than this is passed on but not kept.
const MOST_BYTES: usize = 256 << 20;

struct Channel {
    /// The end that tenon reads, until the command's side is closed.
    ours: Option<OwnedFd>,
    /// The command's end, until it has started.
    theirs: Option<OwnedFd>,
    /// Where the bytes are passed on to.
    caller: Option<BorrowedFd<'static>>,
    bytes: Vec<u8>,
}

pub struct Console {
    /// The channel of stdout, and that of stderr unless it is the same.
    channels: Vec<Channel>,
    doubt: Option<&'static str>,
    /// Whether the command inherits tenon's stdin.
    pub has_stdin: bool,
}

fn are_one_file() -> bool {
    let file = |stream| rustix::fs::fstat(stream).ok().map(|found| (found.st_dev, found.st_ino));
    file(rustix::stdio::stdout()) == file(rustix::stdio::stderr())
}

/// All that a command can learn of the console without using it.
pub fn describe() -> String {
    let columns = |stream| termios::isatty(stream).then(|| termios::tcgetwinsize(stream).map_or(0, |size| size.ws_col));
    let [stdout, stderr] = [rustix::stdio::stdout(), rustix::stdio::stderr()].map(columns);
    format!("{:?} {stdout:?} {stderr:?} {}", Stdin::of_this_process(), are_one_file())
}

/// A pseudo-terminal of the size of `real`, which leaves bytes as they are. The first end is tenon's.
fn terminal_like(real: BorrowedFd) -> io::Result<(OwnedFd, OwnedFd)> {
    let (mut ours, mut theirs, null) = (0, 0, std::ptr::null_mut());
    // SAFETY: the call writes two descriptors, and takes null for the name, the settings and the size.
    if unsafe { libc::openpty(&mut ours, &mut theirs, null, null.cast(), null.cast()) } != 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: both descriptors are new, and have no other owner.
    let ends = unsafe { [OwnedFd::from_raw_fd(ours), OwnedFd::from_raw_fd(theirs)] };
    ends.iter().try_for_each(|end| rustix::io::fcntl_setfd(end, FdFlags::CLOEXEC))?;
    let mut settings = termios::tcgetattr(real)?;
    settings.output_modes.remove(OutputModes::OPOST);
    termios::tcsetattr(&ends[1], OptionalActions::Now, &settings)?;
    termios::tcsetwinsize(&ends[1], termios::tcgetwinsize(real)?)?;
    Ok(ends.into())
}

impl Channel {
    fn open(caller: Option<BorrowedFd<'static>>) -> io::Result<Channel> {
        let (ours, theirs) = match caller.filter(|real| termios::isatty(real)) {
            Some(real) => terminal_like(real)?,
            None => io::pipe().map(|(reader, writer)| (reader.into(), writer.into()))?,
        };
        rustix::fs::fcntl_setfl(&ours, rustix::fs::OFlags::NONBLOCK)?;
        Ok(Channel { ours: Some(ours), theirs: Some(theirs), caller, bytes: Vec::new() })
    }
}

/// Writes all of `bytes`, also to a descriptor that another program has made non-blocking.
fn write_all(to: BorrowedFd, mut bytes: &[u8]) -> rustix::io::Result<()> {
    while !bytes.is_empty() {
        match rustix::io::write(to, bytes) {
            Ok(count) => bytes = &bytes[count..],
            Err(Errno::INTR) => {}
            Err(Errno::AGAIN) => _ = rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(&to, PollFlags::OUT)], None))?,
            Err(other) => return Err(other),
        }
    }
    Ok(())
}

impl Console {
    /// Unless it `is_live`, stdout and stderr are only gathered, as one.
    pub fn open(is_live: bool) -> Result<Console, RunError> {
        let callers = match is_live {
            false => vec![None],
            true if are_one_file() => vec![Some(rustix::stdio::stdout())],
            true => vec![Some(rustix::stdio::stdout()), Some(rustix::stdio::stderr())],
        };
        let channels = callers.into_iter().map(Channel::open).collect::<io::Result<_>>();
        let refuse = |cause| RunError::Environment(format!("cannot take the output of a command: {cause}"));
        Ok(Console { channels: channels.map_err(refuse)?, doubt: None, has_stdin: is_live })
    }

    /// The path of the pseudo-terminal that the command has on stderr, if it has one.
    pub fn own_terminal(&self) -> Option<PathBuf> {
        let name = termios::ttyname(self.channels.last()?.theirs.as_ref()?, Vec::new()).ok()?;
        Some(name.into_string().ok()?.into())
    }

    /// Hands the other ends of the channels to `command`.
    pub fn connect(&mut self, command: &mut Command) -> io::Result<()> {
        let mut ends = self.channels.iter_mut().filter_map(|channel| channel.theirs.take());
        let stdout = ends.next().ok_or(Errno::BADF)?;
        command.stderr(ends.next().map_or_else(|| stdout.try_clone(), Ok)?).stdout(stdout);
        if !self.has_stdin {
            command.stdin(Stdio::null());
        }
        Ok(())
    }

    pub fn open_ends(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.channels.iter().filter_map(|channel| Some(channel.ours.as_ref()?.as_fd()))
    }

    /// Adds a line of tenon's own to stderr.
    pub fn say(&mut self, line: &str) {
        let channel = self.channels.last_mut().expect("a console has a channel");
        let line = format!("tenon: {line}\n");
        // With stderr closed there is no one to tell.
        let _ = channel.caller.map(|caller| write_all(caller, line.as_bytes()));
        channel.bytes.extend(line.bytes());
    }

    /// Reads once from each channel, and tells whether there was anything.
    pub fn take(&mut self) -> bool {
        let (mut buffer, mut was_any) = ([0; 64 << 10], false);
        for channel in &mut self.channels {
            let Some(ours) = &channel.ours else { continue };
            let bytes = match rustix::io::read(ours, &mut buffer) {
                Err(Errno::AGAIN | Errno::INTR) => continue,
                // A pseudo-terminal tells of its end by an error.
                Ok(0) | Err(_) => {
                    channel.ours = None;
                    continue;
                }
                Ok(count) => &buffer[..count],
            };
            was_any = true;
            if channel.caller.is_some() && channel.bytes.len() > MOST_BYTES {
                self.doubt = Some("it printed more than 256 MiB");
            } else {
                channel.bytes.extend_from_slice(bytes);
            }
            if channel.caller.is_some_and(|caller| write_all(caller, bytes).is_err()) {
                // The command's next write fails in its turn, as it would have without tenon.
                (channel.ours, self.doubt) = (None, Some("its output could not be passed on"));
            }
        }
        was_any
    }

    /// Gives what was printed to stdout and to stderr. A process that was left behind can go on printing.
    pub fn finish(mut self, ledger: &mut Ledger) -> [Vec<u8>; 2] {
        self.doubt.into_iter().for_each(|doubt| ledger.doubt(doubt));
        for channel in &mut self.channels {
            channel.ours.take().into_iter().for_each(|ours| relay::copy_output(ours, channel.caller));
        }
        let mut printed = self.channels.into_iter().map(|channel| channel.bytes);
        [(); 2].map(|()| printed.next().unwrap_or_default())
    }
}
