//! Watching an action's system calls for what it uses of the host.
//!
//! A seccomp filter holds each call that names a path until the slot's thread has looked at it. A host file is thus
//! examined before the action uses it, and again when the action has ended: if both agree, that is what it saw.

pub mod filter;
mod interpreter;
mod listener;
mod resolve;

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};

use self::filter::{Access, Call};
use self::listener::Process;
use self::resolve::{Resolution, Resolver};
pub use self::{listener::Listener, resolve::Geography};
use super::command::Command;
use super::host::{Finding, Host, Shape};
use crate::base::path;

/// How many of the latest lookups are kept, to name a forgotten input.
const RECENT: usize = 4096;

/// What one worker's actions have looked up so far.
pub struct Atlas {
    geography: Geography,
    known: HashMap<(Vec<u8>, Access, bool), Resolution>,
}

impl Atlas {
    pub fn new(geography: Geography) -> Atlas {
        Atlas { geography, known: HashMap::default() }
    }

    pub fn geography(&self) -> &Geography {
        &self.geography
    }
}

/// What an action has been seen to do.
#[derive(Default)]
pub struct Seen {
    /// By [`Finding::id`].
    pub findings: HashMap<u64, Arc<Finding>>,
    /// Why the findings may be incomplete.
    pub doubt: Option<String>,
    /// A path at which the worker's mounts no longer match the host.
    pub outdated: Option<PathBuf>,
    /// Whether the network or IPC namespace was used.
    pub shared: bool,
    /// Whether a program has had a handler that makes interrupted calls fail: for its children, or for a timer.
    /// Many, such as `sort`, catch a timer's signal only to clean up, so that counts only once a timer can go off.
    minds_children: bool,
    minds_timers: bool,
    first_timer: Option<Instant>,
    /// Whether a call was interrupted since such a signal could come.
    disturbed: bool,
    /// Absolute paths in the action's folder or beyond the view.
    recent: VecDeque<PathBuf>,
}

impl Seen {
    /// Whether a call may have failed only because it was traced, so that the result must not be used.
    pub fn is_disturbed(&self) -> bool {
        self.disturbed
    }

    /// What the action looked for in vain: on the host, in its folder, or where the view does not show what is there.
    /// The argument is [`Geography::action`].
    pub fn missed(&self, (name, place): &(PathBuf, PathBuf)) -> Vec<String> {
        let mut unique = HashSet::default();
        let latest_first = self.recent.iter().rev().filter_map(|path| {
            let path = path::normalise(path.to_str()?).into_owned();
            match Path::new(&path).strip_prefix(name) {
                _ if !unique.insert(path.clone()) => None,
                Ok(inner) => place.join(inner).symlink_metadata().is_err().then(|| inner.to_string_lossy().into()),
                Err(_) => {
                    let supplied = ["/dev", "/sys", "/etc"].iter().any(|folder| Path::new(&path).starts_with(folder));
                    (!supplied && Path::new(&path).exists() && !name.starts_with(&path)).then_some(path)
                }
            }
        });
        let mut missed: Vec<String> = latest_first.collect();
        let mut absent: Vec<_> = self.findings.values().filter(|it| it.fact.answer.shape() == Shape::Absent).collect();
        absent.sort_unstable_by_key(|finding| std::cmp::Reverse(finding.id));
        missed.extend(absent.iter().take(RECENT).filter_map(|finding| Some(finding.fact.path.to_str()?.to_owned())));
        missed.reverse();
        missed
    }

    fn remember(&mut self, path: PathBuf) {
        if self.recent.len() == RECENT {
            self.recent.pop_front();
        }
        self.recent.push_back(path);
    }

    fn add(&mut self, resolution: &Resolution) {
        for finding in &resolution.findings {
            self.findings.entry(finding.id).or_insert_with(|| finding.clone());
        }
        if let Some(path) = &resolution.unseen {
            self.remember(path.clone());
        }
        if let Some(path) = &resolution.unreadable {
            self.doubt = Some(format!("it ran {}, which cannot be read", path.display()));
        }
        if resolution.outdated.is_some() {
            self.outdated.clone_from(&resolution.outdated);
        }
    }
}

/// Traces one action.
pub struct Tracer<'a> {
    atlas: &'a mut Atlas,
    host: &'a Host,
    /// Where the action starts.
    start: &'a Path,
    /// Calls before the first `execve` are the worker's.
    started: bool,
    /// Until a process changes its folder, the kernel need not be asked where it is.
    moved: bool,
    /// Until there is a symlink in the action's folder, a path that goes down from there stays there.
    linked: bool,
    shells: HashSet<Process>,
    pub seen: Seen,
}

impl<'a> Tracer<'a> {
    pub fn new(atlas: &'a mut Atlas, host: &'a Host, start: &'a Path, linked: bool) -> Tracer<'a> {
        Tracer {
            atlas,
            host,
            start,
            started: false,
            moved: false,
            linked,
            shells: HashSet::default(),
            seen: Seen::default(),
        }
    }

    /// Looks at the next call, and lets it go on.
    pub fn answer(&mut self, listener: &Listener) -> io::Result<()> {
        let (children, timer) = (self.seen.minds_children, self.seen.first_timer.filter(|_| self.seen.minds_timers));
        let interrupted = listener.answer(|process, call| {
            let Err(error) = self.look(process, filter::decode(call)) else { return };
            // With these the process is gone, or the kernel will refuse the call for the same reason.
            if !matches!(error.raw_os_error(), Some(libc::ESRCH | libc::ENOENT | libc::EFAULT | libc::ENAMETOOLONG)) {
                self.seen.doubt = Some(format!("a path that it used could not be read: {error}"));
            }
        })?;
        self.seen.disturbed |= interrupted && (children || timer.is_some_and(|due| due <= Instant::now()));
        Ok(())
    }

    fn look(&mut self, process: Process, call: Call) -> io::Result<()> {
        self.started |= matches!(call, Call::Lookup { access: Access::Run, .. });
        match call {
            _ if !self.started => {}
            Call::Lookup { folder, path, access, follow } => {
                let shell = self.look_up(process, folder, &process.read_path(path)?, access, follow)?;
                if access == Access::Run {
                    _ = if shell { self.shells.insert(process) } else { self.shells.remove(&process) };
                }
            }
            Call::OpenHow { folder, path, how } => {
                if process.read_number(how.wrapping_add(16))? & libc::RESOLVE_IN_ROOT != 0 {
                    self.seen.doubt = Some("it opened a file under another root folder".into());
                }
                self.look(process, Call::open(folder, path, process.read_number(how)?))?;
            }
            Call::List(folder) => _ = self.look_up(process, folder, b"", Access::List, true)?,
            Call::ChangeFolder(path) => {
                self.moved = true;
                if path != 0 {
                    self.look_up(process, libc::AT_FDCWD, &process.read_path(path)?, Access::Probe, true)?;
                }
            }
            Call::Symlink => self.linked = true,
            Call::Alarm(seconds) => {
                let due = Instant::now().checked_add(Duration::from_secs(seconds));
                self.seen.first_timer = self.seen.first_timer.into_iter().chain(due).min();
            }
            Call::Timer(address) => match [16, 24].map(|at| process.read_number(address.wrapping_add(at))) {
                // This stops the timer.
                [Ok(0), Ok(0)] => {}
                [seconds, _] => self.look(process, Call::Alarm(seconds?))?,
            },
            Call::Share => self.seen.shared = true,
            Call::Handle { handler: 0, .. } => {}
            Call::Handle { signal, handler } => self.look_at_handler(process, signal, handler)?,
            Call::Opaque(why) => (self.seen.doubt, self.seen.shared) = (Some(why.into()), true),
        }
        Ok(())
    }

    /// A signal can interrupt a call that waits for us, where it could not interrupt a plain `stat`. Unless its
    /// handler has SA_RESTART, the program gets EINTR, which it may well take for "not found": dash does, in 3 % of
    /// its calls beside busy background jobs. Shells wait for children in `sigsuspend` or `wait`, so for them the flag
    /// changes nothing else, and we add it. Another program may depend on its absence; see [`Seen::is_disturbed`].
    fn look_at_handler(&mut self, process: Process, signal: i32, handler: u64) -> io::Result<()> {
        // The kernel's structure starts with the function, and then the flags.
        let (place, restart) = (handler.wrapping_add(8), libc::SA_RESTART as u64);
        let flags = process.read_number(place)?;
        if flags & restart != 0 {
            return Ok(());
        }
        if !self.shells.contains(&process) {
            let minds =
                if signal == libc::SIGCHLD { &mut self.seen.minds_children } else { &mut self.seen.minds_timers };
            *minds |= process.read_number(handler)? > libc::SIG_IGN as u64;
        } else if signal == libc::SIGCHLD {
            process.write_number(place, flags | restart)?;
        }
        Ok(())
    }

    /// Returns whether the path names a shell to run.
    fn look_up(
        &mut self,
        process: Process,
        folder: i32,
        path: &[u8],
        access: Access,
        follow: bool,
    ) -> io::Result<bool> {
        let path = Path::new(OsStr::from_bytes(path));
        let (start, moved) = (self.start, self.moved);
        let cwd = || if moved { process.link("cwd") } else { Ok(start.to_owned()) };
        let path = if path.is_absolute() {
            through_proc(process, path)?
        } else {
            let base = if folder == libc::AT_FDCWD { cwd()? } else { process.link(&format!("fd/{folder}"))? };
            if path.as_os_str().is_empty() { base } else { base.join(path) }
        };
        // A pipe or a socket has no path.
        Ok(path.is_absolute() && self.record(path, access, follow, || cwd().unwrap_or_default()))
    }

    fn record(&mut self, path: PathBuf, access: Access, follow: bool, cwd: impl Fn() -> PathBuf) -> bool {
        let Atlas { geography, known } = &mut *self.atlas;
        let key = (path.into_os_string().into_encoded_bytes(), access, follow);
        let path = Path::new(OsStr::from_bytes(&key.0));
        if let Some(resolution) = known.get(&key) {
            self.seen.add(resolution);
            return resolution.shell;
        }
        if path.starts_with(&geography.action.0) {
            self.seen.remember(path.to_owned());
            if !self.linked && access != Access::Run && !key.0.windows(3).any(|part| part == b"/..") {
                return false;
            }
        }
        let resolver = Resolver { geography, host: self.host, found: Resolution::default() };
        let resolution = resolver.resolve(path, access, follow, cwd);
        self.seen.add(&resolution);
        let shell = resolution.shell;
        if !resolution.fleeting {
            known.insert(key, resolution);
        }
        shell
    }

    /// Where calls cannot be traced: takes every word of the command that could name a program for one that is run.
    pub fn guess(&mut self, command: &Command) {
        let is_separator = |letter: char| letter.is_whitespace() || "\"'`;&|()<>{}=,".contains(letter);
        let pieces = command.words.iter().flat_map(|word| word.split(is_separator).chain([*word]));
        let words: HashSet<&str> =
            pieces.filter(|word| (1..256).contains(&word.len()) && !word.starts_with('-')).collect();
        let (start, (name, root)) = (self.start, &self.atlas.geography.action);
        let place = root.join(start.strip_prefix(name).unwrap_or(start));
        for word in words {
            let candidates = command.candidates(word);
            let found = candidates.iter().position(|path| word.contains('/') || place.join(path).is_file());
            // Those before it are recorded as absent. A word that names no program leaves no record.
            for candidate in candidates.iter().take(found.map_or(0, |at| at + 1)) {
                self.record(start.join(candidate), Access::Run, true, || start.to_owned());
            }
        }
        self.seen.shared = true;
        self.seen.recent.clear();
    }
}

/// Replaces a leading link of a process, such as `/proc/self/cwd`, by where it leads.
fn through_proc(process: Process, path: &Path) -> io::Result<PathBuf> {
    let Ok(inner) = path.strip_prefix("/proc").or(path.strip_prefix("/dev")) else { return Ok(path.to_owned()) };
    let mut names = inner.iter();
    let whose = match path.starts_with("/proc").then(|| names.next()?.to_str()) {
        None | Some(Some("self" | "thread-self")) => String::new(),
        // The number is one of the action's own namespace.
        Some(Some(other)) if other.parse::<u32>().is_ok() => format!("root/proc/{other}/"),
        _ => return Ok(path.to_owned()),
    };
    let link = match names.next().and_then(OsStr::to_str) {
        Some(name @ ("cwd" | "root")) => format!("{whose}{name}"),
        Some("fd") if let Some(number) = names.next() => format!("{whose}fd/{}", number.display()),
        _ => return Ok(path.to_owned()),
    };
    match process.link(&link) {
        // A link that is closed to us is closed to the action too.
        Err(error) if !whose.is_empty() && error.kind() == io::ErrorKind::PermissionDenied => Ok(path.to_owned()),
        target => Ok(names.fold(target?, |path, name| path.join(name))),
    }
}

/// Answers the call that a new worker makes for the purpose, to learn whether the machine lets us.
pub fn try_out(listener: &Listener) -> io::Result<()> {
    let mut readable = Err(io::Error::other("the worker made no call"));
    listener.answer(|process, call| {
        if let Call::Lookup { path, .. } = filter::decode(call) {
            readable = process.read_path(path).and_then(|_| process.link("cwd")).map(drop);
        }
    })?;
    readable
}
