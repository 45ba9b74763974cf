//! Looking at each call of an action in place, and telling the [`Ledger`] what it means.

use std::ffi::OsStr;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use foldhash::{HashMap, HashSet};
use libc::c_long;
use rustix::process::{Pid, WaitOptions};

use super::descriptors::Inherited;
use super::ledger::{Alteration, Found, Ledger, Opening};
use super::mirror::Mirror;
use super::programs::{self, Class};
use super::walk::{Reached, Walker};
use crate::host::{LOADER_CACHE, Query};
use crate::trace::address::{Address, OwnServers};
use crate::trace::calls::{self, Access, Call, LastLink, Lookup, SignalCall};
use crate::trace::filter::Extra;
use crate::trace::interpreter::{self, Interpreter};
use crate::trace::listener::{Answer, Listener, Stop};
use crate::trace::process::status_field;
use crate::trace::shortcut::{Reach, Sites};
use crate::trace::signals::{Signals, is_caught};
use crate::trace::{Log, Process, arguments, processor};
use tenon_action::job::Job;
use tenon_base::programs::library_name;

/// The calls that need no stop in a staged action, whose files and processes are its own.
#[rustfmt::skip]
const ALSO_STOPPED: [c_long; 10] = [
    libc::SYS_getdents64, libc::SYS_fchmod, libc::SYS_fchown, libc::SYS_utimensat, libc::SYS_fsetxattr, libc::SYS_fremovexattr,
    libc::SYS_kill, libc::SYS_keyctl, libc::SYS_add_key, libc::SYS_request_key,
];
/// With these, `fcntl` takes a lock or asks for one.
#[rustfmt::skip]
const LOCKING: [i32; 6] = [libc::F_GETLK, libc::F_SETLK, libc::F_SETLKW, libc::F_OFD_GETLK, libc::F_OFD_SETLK, libc::F_OFD_SETLKW];
/// The kernel follows no longer chain of interpreters.
const MAX_INTERPRETERS: usize = 6;
/// A withdrawn call shows only when a later one is answered, and this many earlier ones may still be waiting.
const MOST_WAITING: u64 = 64;

pub struct Tracer<'a> {
    ledger: Ledger<'a>,
    walker: Walker,
    inherited: Inherited,
    own_terminal: Option<PathBuf>,
    is_off: bool,
    signals: Signals,
    /// The processes that were sent a signal which they catch, each with whether it was gone when that was last
    /// checked. Only their own calls can fail by that signal.
    signalled: Vec<(Process, bool)>,
    answered: u64,
    servers: OwnServers,
    has_abstract_socket: bool,
    /// It is set if the action may reach only its own servers, and holds whether it has tried more.
    refused_network: Option<bool>,
    /// Whether its rule has granted it the network, and said whether its result is then kept.
    may_use_network: bool,
    log: Option<Log>,
    sites: Sites,
    classes: HashMap<Process, Class>,
    /// The looks that have been noted since the last change: each path, with a byte for the access, the last link and
    /// the class.
    noted: HashSet<Vec<u8>>,
    /// The path that pytest has just tried as a virtual environment. Its next `stat` only asks whether that is a folder.
    tried_by_pytest: Option<(Process, PathBuf)>,
    /// Once the action has started Cargo, that looks after its own folder.
    has_run_cargo: bool,
    /// The folder of every process, until one changes its own.
    start: Option<PathBuf>,
    /// The command's first process. Calls before its `execve` are tenon's own.
    first: Option<Process>,
}

impl<'a> Tracer<'a> {
    pub fn new(mut ledger: Ledger<'a>, job: &Job, inherited: Inherited, own_terminal: Option<PathBuf>) -> Tracer<'a> {
        if inherited.are_too_many() {
            ledger.doubt("it got more descriptors from its caller than can be watched");
        }
        // Only the system's files hold still enough to be examined after their use.
        let log = Log::new().filter(|_| !ledger.has_root_in(Path::new("/usr")));
        log.iter().for_each(|log| log.take_only_paths_in(Some(b"/usr")));
        Tracer {
            ledger,
            walker: Walker::default(),
            inherited,
            own_terminal,
            is_off: false,
            signals: Signals::default(),
            signalled: Vec::new(),
            answered: 0,
            servers: OwnServers::default(),
            has_abstract_socket: false,
            refused_network: None,
            may_use_network: job.uses_network(),
            log,
            sites: Sites::default(),
            classes: HashMap::default(),
            noted: HashSet::default(),
            tried_by_pytest: None,
            has_run_cargo: false,
            start: Some(job.cwd.into()),
            first: None,
        }
    }

    pub fn give_up(&mut self, why: &str) {
        self.ledger.doubt(why);
    }

    pub fn turn_off(&mut self) {
        self.is_off = true;
        self.give_up("it ran with --sandbox=off");
    }

    pub fn refuse_network(&mut self) {
        self.refused_network = Some(false);
    }

    pub fn has_refused_network(&self) -> bool {
        self.refused_network == Some(true)
    }

    /// What the filter has to stop beside the usual calls. Once there is a doubt, only listings can need a filter.
    pub fn extra_calls(&self) -> Option<Vec<Extra>> {
        let always = ALSO_STOPPED.map(|number| Extra { number, only_with: None });
        let locks = [(libc::SYS_flock, None), (libc::SYS_fcntl, Some((1, LOCKING.into())))];
        let locks = locks
            .into_iter()
            .filter(|_| self.ledger.meets_locks())
            .map(|(number, only_with)| Extra { number, only_with });
        let is_needed = !self.ledger.has_doubt() || self.ledger.settings.unlisted.is_some() && !self.is_off;
        is_needed.then(|| self.inherited.calls().into_iter().chain(always).chain(locks).collect())
    }

    /// Looks at the next call, and lets it go on.
    pub fn answer(&mut self, listener: &Listener) -> io::Result<()> {
        let Some(stop @ Stop { notification: Some(notification), .. }) = listener.receive()? else { return Ok(()) };
        let signals_can_fail_calls = self.signals.can_fail_calls() || !self.signalled.is_empty();
        self.answered += 1;
        if self.answered.is_multiple_of(MOST_WAITING) {
            self.signalled.retain_mut(|(process, was_gone)| !std::mem::replace(was_gone, !process.folder().exists()));
        }
        self.read_log();
        let answer = self.look(&stop).unwrap_or_else(|error| {
            // With these the process is gone, or the kernel will refuse the call for the same reason.
            if !matches!(error.raw_os_error(), Some(libc::ESRCH | libc::ENOENT | libc::EFAULT)) {
                self.ledger.doubt(format!("a path that it used could not be read: {error}"));
            }
            Answer::Continue
        });
        match &mut self.log {
            Some(log) if answer == Answer::Continue && self.first.is_some() && self.sites.is_busy(&stop) => {
                // rustc resolves the path of each crate, and gcc that of each object, at nine calls or so for each.
                let is_toolchain_of_rule = self.ledger.is_of_rule()
                    && matches!(self.classes.get(&stop.process), Some(Class::Toolchain | Class::TimeBlind));
                log.divert(&stop, notification, if is_toolchain_of_rule { Reach::AnyLink } else { Reach::Usual })?
            }
            _ => notification.answer(answer)?,
        }
        if listener.take_interruption() && signals_can_fail_calls {
            self.ledger.doubt("a signal interrupted one of its traced calls");
        }
        Ok(())
    }

    fn look(&mut self, stop: &Stop) -> io::Result<Answer> {
        let (process, number) = (stop.process, c_long::from(stop.data.nr));
        if number == libc::SYS_execve {
            self.first.get_or_insert(process);
            self.reap_orphans();
        }
        if self.first.is_none() {
            return Ok(Answer::Continue);
        }
        if stop.data.arch == calls::NATIVE_ABI {
            if let Some(doubt) = self.inherited.look(stop) {
                doubt.into_iter().for_each(|doubt| self.ledger.uses_inherited(doubt));
                return Ok(Answer::Continue);
            }
            if number == libc::SYS_getdents64 {
                return self.look_at_listing(stop);
            }
            if self.look_at_extra(stop)? {
                return Ok(Answer::Continue);
            }
        }
        let call = match stop.call() {
            Call::OpenHow { folder, path, how } => {
                if process.read_number(how.wrapping_add(16))? & libc::RESOLVE_IN_ROOT != 0 {
                    self.ledger.doubt("it opened a file under another root folder");
                }
                calls::open(folder, path, process.read_number(how)?, process.read_number(how.wrapping_add(8))?)
            }
            other => other,
        };
        match call {
            Call::Lookup(lookup) | Call::Stat(lookup, _) | Call::Symlink(lookup) => return self.look_up(stop, lookup),
            Call::Pair(old, new) => self.look_at_pair(stop, old, new)?,
            Call::Run { program, arguments } => self.look_at_run(process, program, arguments)?,
            Call::ChangeFolder(lookup) => {
                lookup.map(|lookup| self.look_up(stop, lookup)).transpose()?;
                self.start = None;
            }
            Call::Socket { address, length, access } => return self.look_at_socket(process, address, length, access),
            Call::Share if number != libc::SYS_socket => {
                self.ledger.doubt("it used shared memory, semaphores or message queues")
            }
            // CMake stops each child before it kills it. A call that this interrupts is made again, if at all.
            Call::Signal(SignalCall::Send { signal: libc::SIGSTOP, receiver: Some(_) }) => {}
            Call::Signal(SignalCall::Send { signal, receiver: Some(id) }) => {
                if !self.signalled.iter().any(|(known, _)| known.0 == id) && is_caught(process, id, signal) {
                    self.signalled.push((Process(id), false));
                }
            }
            Call::Signal(call) => self.signals.look(stop, call)?,
            Call::Opaque(why) => self.ledger.doubt(why),
            Call::Share | Call::Debug | Call::OpenHow { .. } => {}
        }
        Ok(Answer::Continue)
    }

    fn look_at_listing(&mut self, stop: &Stop) -> io::Result<Answer> {
        let folder = stop.process.link(&format!("fd/{}", stop.data.args[0] as i32))?;
        if folder.is_absolute() {
            self.ledger.lists(&folder);
        }
        let unlisted = self.ledger.settings.unlisted.as_ref().filter(|it| it.parent() == Some(&folder));
        unlisted.map_or(Ok(Answer::Continue), |unlisted| super::unlisted::answer(stop, unlisted))
    }

    /// Looks at one of [`ALSO_STOPPED`], and tells whether that is all there is to it.
    fn look_at_extra(&mut self, stop: &Stop) -> io::Result<bool> {
        let (process, [first, second, third, ..]) = (stop.process, stop.data.args);
        let file =
            || process.link(&format!("fd/{}", first as i32)).map(|path| Some(path).filter(|path| path.is_absolute()));
        let alteration = match c_long::from(stop.data.nr) {
            number if number == libc::SYS_flock || number == libc::SYS_fcntl && LOCKING.contains(&(second as i32)) => {
                file()?.into_iter().for_each(|path| self.ledger.locks(&path));
                return Ok(true);
            }
            libc::SYS_kill => {
                let receiver = Process(first as i32);
                if receiver.0 != 0 && !self.is_own(Process(receiver.0.abs())) {
                    self.ledger.doubt("it sent a signal to a process that it did not start");
                } else if receiver.0 > 0 {
                    self.reap(receiver);
                } else {
                    self.reap_orphans();
                }
                return Ok(second == 0 || second as i32 == libc::SIGKILL);
            }
            libc::SYS_keyctl | libc::SYS_add_key | libc::SYS_request_key => {
                self.ledger.doubt("it used a keyring");
                return Ok(true);
            }
            libc::SYS_fchmod => Alteration::Mode,
            libc::SYS_utimensat if second == 0 => time_alteration(process, third)?,
            libc::SYS_fchown | libc::SYS_fsetxattr | libc::SYS_fremovexattr => Alteration::Other,
            _ => return Ok(false),
        };
        if let Some(path) = file()?.filter(|path| path.symlink_metadata().is_ok()) {
            let found = self.ledger.peek(&path);
            self.ledger.alters(&Reached { path, found }, alteration);
        }
        Ok(true)
    }

    /// Takes the action's `process` out of the table of processes if it has ended as an orphan, and tells whether it
    /// has. An orphan becomes tenon's child, so tenon has to do what `init` would.
    fn reap(&self, process: Process) -> bool {
        let orphan = Pid::from_raw(process.0).filter(|_| self.first != Some(process));
        orphan.is_some() && matches!(rustix::process::waitpid(orphan, WaitOptions::NOHANG), Ok(Some(_)))
    }

    /// Reaps the orphans that have ended. A child of tenon that is not known as the action's is left to its owner.
    pub fn reap_orphans(&self) {
        let next_ended = || {
            // SAFETY: all zeros are a valid `siginfo_t`, in which the call leaves the id 0 if no child has ended.
            unsafe {
                let mut info: libc::siginfo_t = std::mem::zeroed();
                libc::waitid(libc::P_ALL, 0, &mut info, libc::WEXITED | libc::WNOHANG | libc::WNOWAIT);
                Process(info.si_pid())
            }
        };
        while Some(next_ended()).is_some_and(|ended| self.classes.contains_key(&ended) && self.reap(ended)) {}
    }

    /// The process whose thread or child `process` is.
    fn origin(process: Process) -> Option<Process> {
        let status = std::fs::read_to_string(process.folder().join("status")).ok()?;
        let number = |name| status_field(&status, name)?.parse().ok().map(Process);
        number("Tgid").filter(|group| *group != process).or_else(|| number("PPid")).filter(|origin| origin.0 > 1)
    }

    /// The class of `process`, or of the nearest known one that it stems from.
    fn inherited_class(&self, mut process: Process) -> Option<Class> {
        loop {
            match self.classes.get(&process) {
                Some(class) => return Some(*class),
                None => process = Tracer::origin(process)?,
            }
        }
    }

    /// Whether `process` is one of the action's.
    fn is_own(&self, process: Process) -> bool {
        self.inherited_class(process).is_some()
    }

    fn class_of(&mut self, process: Process) -> Class {
        let class = self.inherited_class(process).unwrap_or(Class::Unknown);
        self.classes.insert(process, class);
        class
    }

    /// The absolute form of `path`, which `process` has given with the descriptor `folder`.
    fn absolute(&self, process: Process, folder: i32, path: &[u8]) -> io::Result<Option<PathBuf>> {
        let path = Path::new(OsStr::from_bytes(path));
        let base = match (folder, &self.start) {
            _ if path.is_absolute() => return Ok(Some(path.to_owned())),
            (libc::AT_FDCWD, Some(start)) => start.clone(),
            (libc::AT_FDCWD, None) => process.link("cwd")?,
            (folder, _) => process.link(&format!("fd/{folder}"))?,
        };
        if base.as_os_str().as_bytes().ends_with(b" (deleted)") && path.starts_with("..") {
            return Err(io::Error::other("it starts in a folder that was removed"));
        }
        Ok(Some(if path.as_os_str().is_empty() { base } else { base.join(path) }).filter(|path| path.is_absolute()))
    }

    fn reach(&mut self, process: Process, lookup: Lookup) -> io::Result<Option<Reached>> {
        let path = self.absolute(process, lookup.folder, &process.read_path(lookup.path)?)?;
        let caller = Some((process, &self.inherited));
        Ok(path.and_then(|path| self.walker.walk(&mut self.ledger, &path, lookup.last_link, caller)))
    }

    fn look_up(&mut self, stop: &Stop, lookup: Lookup) -> io::Result<Answer> {
        let process = stop.process;
        let written = if lookup.path == 0 { Vec::new() } else { process.read_path(lookup.path)? };
        // This is `fstat`, of a file that was noted when it was opened.
        if written.is_empty() && lookup.access == Access::Stat && lookup.folder != libc::AT_FDCWD {
            return Ok(Answer::Continue);
        }
        // Only the entries that the loader uses of its cache count: see `Query::Library`.
        if written == LOADER_CACHE.as_bytes() && process.is_in_loader(stop.data.instruction_pointer) {
            return Ok(Answer::Continue);
        }
        let Some(path) = self.absolute(process, lookup.folder, &written)? else { return Ok(Answer::Continue) };
        // A rule's action has no terminal, so that its result is the same wherever tenon is started.
        if lookup.opening.is_some() && path == Path::new("/dev/tty") && self.ledger.is_of_rule() {
            return Ok(Answer::Fail(libc::ENXIO));
        }
        let class = self.class_of(process);
        self.mirror(&path, lookup, class);
        // bash opens the terminal as it starts, without waiting, and closes it again.
        let is_terminal = path == Path::new("/dev/tty") || path.starts_with("/dev/pts");
        if is_terminal && class.is_shell() && lookup.opening.is_some_and(|(flags, _)| flags & libc::O_NONBLOCK != 0) {
            return Ok(Answer::Continue);
        }
        if lookup.opening.is_some() && self.own_terminal.as_ref() == Some(&path) {
            return self.give_real_terminal(stop);
        }
        if !lookup.access.may_change() {
            let lookup = if class == Class::TimeBlind { self.as_meant(process, &path, lookup) } else { lookup };
            self.note_look(&path, lookup, class, Some(process));
            return Ok(Answer::Continue);
        }
        let caller = Some((process, &self.inherited));
        let Some(reached) = self.walker.walk(&mut self.ledger, &path, lookup.last_link, caller) else {
            return Ok(Answer::Continue);
        };
        match (lookup.access, lookup.opening) {
            (Access::Alter, _) => self.ledger.alters(&reached, alteration_of(stop)?),
            (Access::Remove | Access::RemoveFolder, _) => self.ledger.removes(&reached),
            (Access::Create, _) => self.ledger.creates(&reached),
            (_, opening) => {
                let (flags, mode) = opening.unwrap_or_default();
                let mode_if_new = || mode & !umask_of(process).unwrap_or(0o022);
                let (creates, truncates) = (flags & libc::O_CREAT != 0, flags & libc::O_TRUNC != 0);
                if !truncates && reached.found == Found::File {
                    self.ledger.hands_descriptor(&reached.path, class);
                }
                self.ledger.opens_to_write(&reached, Opening { creates, truncates, mode_if_new: &mode_if_new });
            }
        }
        // CMake makes a folder by trying to make each one above it.
        let will_fail = lookup.access == Access::Create && reached.found != Found::Absent;
        if lookup.opening.is_none() && !will_fail {
            self.is_changing(&reached);
        }
        Ok(Answer::Continue)
    }

    /// Brings `path` up to date if it lies in Cargo's own folder. What it stands for then counts as read.
    fn mirror(&mut self, path: &Path, lookup: Lookup, class: Class) {
        let layout = self.ledger.settings.build_folder.as_ref().filter(|_| !self.has_run_cargo && class != Class::Git);
        let mirror = layout.and_then(|layout| Mirror::of(layout, path));
        let Some(mirror) = mirror.filter(|it| self.ledger.change_of(&it.of_cargo).is_none()) else { return };
        if let Err(error) = mirror.update() {
            self.ledger.doubt(error.to_string());
        }
        self.walker.forget();
        self.note_look(&mirror.own, Lookup { access: Access::Read, ..lookup }, Class::FileTool, None);
    }

    /// pytest makes a `stat` of every file beside the tests, which must not make an edit of the README count.
    fn as_meant(&mut self, process: Process, path: &Path, lookup: Lookup) -> Lookup {
        let tried = self.tried_by_pytest.take_if(|(asker, _)| *asker == process);
        if lookup.access != Access::Stat {
            return lookup;
        }
        if let Some(candidate) = programs::tried_as_virtual_environment(path) {
            self.tried_by_pytest = Some((process, candidate.to_owned()));
        }
        if tried.is_some_and(|(_, tried)| tried == path) { Lookup { access: Access::Probe, ..lookup } } else { lookup }
    }

    /// Forgets what may no longer hold once a call has changed `reached`. A way leads only through folders and links.
    fn is_changing(&mut self, reached: &Reached) {
        if matches!(reached.found, Found::Folder | Found::Link(_)) {
            self.walker.forget();
        }
        self.noted.clear();
    }

    /// Notes a call that changes nothing. There is a `process` if that still waits in it.
    fn note_look(&mut self, path: &Path, lookup: Lookup, class: Class, process: Option<Process>) {
        let bytes = path.as_os_str().as_bytes();
        let key = [bytes, &[lookup.access as u8, lookup.last_link as u8, class as u8]].concat();
        if !bytes.starts_with(b"/proc") && !bytes.starts_with(b"/dev") && !self.noted.insert(key) {
            return;
        }
        let caller = process.map(|process| (process, &self.inherited));
        let Some(reached) = self.walker.walk(&mut self.ledger, path, lookup.last_link, caller) else { return };
        self.ledger.looks(&reached, lookup.access, class);
        // The loader opens either the path that its cache gives for a name, or that name in the default folders.
        if let Some(name) = library_name(path).filter(|_| lookup.access == Access::Load) {
            self.ledger.note(Path::new(name), Query::Library);
        }
    }

    /// A pager opens the terminal of its stderr to read keys, and those come only to the real one.
    fn give_real_terminal(&mut self, stop: &Stop) -> io::Result<Answer> {
        self.ledger.doubt("it used the terminal");
        let real = rustix::termios::ttyname(rustix::stdio::stderr(), Vec::new())?;
        let flags = rustix::fs::OFlags::RDWR | rustix::fs::OFlags::NOCTTY | rustix::fs::OFlags::CLOEXEC;
        let real = rustix::fs::open(real, flags, rustix::fs::Mode::empty())?;
        stop.notification.map_or(Ok(Answer::Continue), |call| call.give(real.as_fd()).map(Answer::Return))
    }

    fn look_at_pair(&mut self, stop: &Stop, old: Lookup, new: Lookup) -> io::Result<()> {
        let (from, to) = (self.reach(stop.process, old)?, self.reach(stop.process, new)?);
        let flags = if c_long::from(stop.data.nr) == libc::SYS_renameat2 { stop.data.args[4] as u32 } else { 0 };
        from.iter().chain(&to).for_each(|reached| self.is_changing(reached));
        match (from, to) {
            _ if flags & !libc::RENAME_NOREPLACE != 0 => self.ledger.doubt("it exchanged two files"),
            (Some(from), Some(to)) if old.access == Access::MoveFrom => self.ledger.renames(&from, &to, flags == 0),
            (_, Some(_)) if old.access == Access::MoveFrom => {}
            (from, to) => {
                from.iter().for_each(|from| self.ledger.links(from));
                to.iter().for_each(|to| self.ledger.creates(to));
            }
        }
        // The folder that the action started in may be what is renamed.
        self.start.take_if(|start| !start.is_dir());
        Ok(())
    }

    fn look_at_run(&mut self, process: Process, program: Lookup, arguments: u64) -> io::Result<()> {
        let Some(mut path) = self.absolute(process, program.folder, &process.read_path(program.path)?)? else {
            return Ok(());
        };
        self.sites.runs(process, path.as_os_str().as_bytes());
        self.has_run_cargo |= path.ends_with("cargo");
        self.mirror(&path, program, Class::Unknown);
        let (mut scripts, mut class) = (Vec::new(), None);
        for _ in 0..MAX_INTERPRETERS {
            let caller = Some((process, &self.inherited));
            let Some(reached) = self.walker.walk(&mut self.ledger, &path, LastLink::Followed, caller) else { break };
            self.ledger.looks(&reached, Access::Run, Class::Unknown);
            if reached.found != Found::File {
                break;
            }
            let next = interpreter::of(&reached.path)?;
            if !matches!(next, Some(Interpreter::Script(_))) && class.is_none() {
                let text = |word: Vec<u8>| String::from_utf8_lossy(&word).into_owned();
                let mut given = Vec::from_iter(arguments::read(process, arguments)?.into_iter().map(text));
                // The kernel puts the path of a script before its arguments.
                let second = given.len().min(1);
                given.splice(second..second, scripts.drain(..).rev());
                class = Some(self.classify(process, &path, &reached.path, &given));
            }
            let Some(Interpreter::Script(next) | Interpreter::Loader(next)) = next else { break };
            scripts.push(path.to_string_lossy().into_owned());
            path = self.absolute(process, libc::AT_FDCWD, next.as_os_str().as_bytes())?.unwrap_or(next);
        }
        if let Some(class) = class {
            self.classes.insert(process, class);
            if class.is_shell() { self.signals.runs_shell(process) } else { self.signals.runs_other_program(process) }
        }
        Ok(())
    }

    /// Tells the class of the program that `process` names by `path`, and notes what follows from its `arguments`.
    fn classify(&mut self, process: Process, path: &Path, real: &Path, arguments: &[String]) -> Class {
        let real_path = |script: &str| {
            let real = self.absolute(process, libc::AT_FDCWD, script.as_bytes()).ok()??.canonicalize().ok()?;
            Some(real.to_string_lossy().into_owned())
        };
        let class = match Class::of(path, arguments, real_path) {
            // A project's own program may have any name, and a launcher stands behind that of a compiler.
            class if class.is_transparent() && (self.ledger.is_below_root(real) || real.ends_with("ccache")) => {
                Class::Unknown
            }
            class => class,
        };
        if arguments.iter().any(|argument| processor::is_requested_by(process, argument.as_bytes())) {
            self.ledger.note(Path::new("/proc/cpuinfo"), Query::Processor);
        }
        let notes_folder = || !self.ledger.is_of_rule() && programs::notes_its_folder(arguments);
        if class == Class::Toolchain && (programs::compresses(arguments) || notes_folder()) {
            self.ledger.bind_to_roots();
        }
        self.ledger.times.are_stamped |= class == Class::Toolchain && programs::stamps_headers(real, arguments);
        self.ledger.runs(class, arguments);
        if class == Class::Unknown {
            self.ledger.times.note_machine_code(real);
        }
        class
    }

    fn look_at_socket(&mut self, process: Process, address: u64, length: u64, access: Access) -> io::Result<Answer> {
        match Address::read(process, address, length)? {
            Address::Path(path) => {
                let caller = Some((process, &self.inherited));
                let Some(path) = self.absolute(process, libc::AT_FDCWD, &path)? else { return Ok(Answer::Continue) };
                match self.walker.walk(&mut self.ledger, &path, LastLink::Followed, caller) {
                    Some(reached) if access == Access::Create => self.ledger.creates(&reached),
                    Some(reached) => self.ledger.looks(&reached, Access::Read, Class::Unknown),
                    None => {}
                }
            }
            Address::Abstract if access == Access::Create => self.has_abstract_socket = true,
            Address::Abstract if !self.has_abstract_socket => {
                self.ledger.doubt("it talked to a daemon through a socket")
            }
            Address::Internet(own) if access == Access::Create => self.servers.bind(own),
            Address::Internet(peer) if !self.servers.include(peer) => match &mut self.refused_network {
                // The errors are those of a machine that has nothing but its loopback interface.
                Some(has_tried) => {
                    *has_tried = true;
                    let is_local = peer.ip().is_loopback() || peer.ip().is_unspecified();
                    return Ok(Answer::Fail(if is_local { libc::ECONNREFUSED } else { libc::ENETUNREACH }));
                }
                None if self.may_use_network => {}
                None => self.ledger.doubt(format!("it used the network, to reach {peer}")),
            },
            Address::Abstract | Address::Internet(_) | Address::Other => {}
        }
        Ok(Answer::Continue)
    }

    fn read_log(&mut self) {
        let Some(mut log) = self.log.take() else { return };
        log.read(|call, path| match call {
            Call::Lookup(lookup) | Call::Stat(lookup, _) => {
                // Any other path is one that a compiler has only resolved. It stops when it uses what it has found.
                self.ledger.set_late(path.starts_with(b"/usr"));
                self.note_look(Path::new(OsStr::from_bytes(path)), lookup, Class::Unknown, None);
                self.ledger.set_late(false);
            }
            _ => self.ledger.doubt("its log of calls was damaged"),
        });
        self.log = Some(log);
    }

    /// Call it once the command has ended.
    pub fn finish(mut self) -> Ledger<'a> {
        self.read_log();
        self.ledger
    }
}

fn umask_of(process: Process) -> Option<u32> {
    let status = std::fs::read_to_string(process.folder().join("status")).ok()?;
    u32::from_str_radix(status_field(&status, "Umask")?, 8).ok()
}

/// What `utimensat` does with the two times at `address`.
fn time_alteration(process: Process, address: u64) -> io::Result<Alteration> {
    let nanoseconds =
        if address == 0 { libc::UTIME_NOW } else { process.read_number(address.wrapping_add(24))? as i64 };
    Ok(if [libc::UTIME_NOW, libc::UTIME_OMIT].contains(&nanoseconds) {
        Alteration::TimeToNow
    } else {
        Alteration::TimeToValue
    })
}

/// What a call that has [`Access::Alter`] changes.
fn alteration_of(stop: &Stop) -> io::Result<Alteration> {
    Ok(match c_long::from(stop.data.nr) {
        libc::SYS_utimensat => time_alteration(stop.process, stop.data.args[2])?,
        libc::SYS_fchmodat | calls::SYS_FCHMODAT2 => Alteration::Mode,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_chmod => Alteration::Mode,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_utime | libc::SYS_utimes | libc::SYS_futimesat => Alteration::TimeToValue,
        _ => Alteration::Other,
    })
}
