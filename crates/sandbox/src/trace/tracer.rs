//! Looking at each call of one action.

use std::ffi::{CString, OsStr};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::address::{Address, OwnServers};
use super::calls::{self, Access, Call, LastLink, Lookup, StatResult};
use super::listener::{Answer, Listener, Stop};
use super::masked::Masked;
use super::mount_map::Reach;
use super::process::Process;
use super::recorder::{Recorder, Target};
use super::seen::{Method, Seen};
use super::shortcut::{Log, Sites};
use super::signals::Signals;
use super::unresolvable_paths::{REMOVED, TOO_DEEP, is_too_long, leaves_removed_folder, may_leave_deep_folder};
use super::{folder_stat, likeness, processor};
use crate::host::LOADER_CACHE;
use crate::place::{self, DESCRIPTOR};
use crate::shared_tmp::Right;
use crate::view::Sight;
use tenon_action::job::Job;

pub struct Tracer<'a> {
    recorder: Recorder<'a>,
    signals: Signals,
    servers: OwnServers,
    /// There is one if the action may take the shortcut.
    log: Option<&'a mut Log>,
    sites: Sites,
    /// The arguments of the first `execve`, which thus need not be read from its process.
    first_arguments: Option<&'a [CString]>,
    /// Calls before the first `execve` are the worker's.
    started: bool,
    /// Until a process changes its folder, the kernel need not be asked where it is.
    changed_folder: bool,
    /// Whether the present call asks for the right to write.
    asks_to_write: bool,
    /// What the paths of the present call have been found to need.
    is_refused: bool,
    needs_place: bool,
    masked: Option<Masked>,
}

impl<'a> Tracer<'a> {
    pub fn new(recorder: Recorder<'a>, log: Option<&'a mut Log>, first_arguments: Option<&'a [CString]>) -> Tracer<'a> {
        // A folder has to be filled before a call goes into it, so no path that may do so is logged.
        let has_all_inputs = recorder.filler.is_none();
        log.iter().for_each(|log| log.take_relative_paths(has_all_inputs));
        log.iter().for_each(|log| log.take_only_paths_in((!has_all_inputs).then_some(b"/usr")));
        Tracer {
            recorder,
            signals: Signals::default(),
            servers: OwnServers::default(),
            log,
            sites: Sites::default(),
            first_arguments,
            started: false,
            changed_folder: false,
            asks_to_write: false,
            is_refused: false,
            needs_place: false,
            masked: None,
        }
    }

    /// Whether the action has made any call.
    pub fn has_started(&self) -> bool {
        self.started
    }

    /// Whether this run is known to be of no use, so that it may as well end now.
    pub fn is_in_vain(&self) -> bool {
        self.recorder.seen.is_in_vain()
    }

    /// Looks at the next call, and lets it go on.
    pub fn answer(&mut self, listener: &Listener) -> io::Result<()> {
        let Some(stop @ Stop { notification: Some(notification), .. }) = listener.receive()? else { return Ok(()) };
        // A gap lies before this call, so it is judged by what was known before it.
        let signals_can_fail_calls = self.signals.can_fail_calls();
        // The logged calls came earlier, and this one may change what their paths mean.
        self.read_log();
        let answer = self.look(&stop);
        match self.log.as_deref_mut() {
            Some(log) if answer == Answer::Continue && self.sites.is_busy(&stop) => {
                log.divert(&stop, notification, super::shortcut::Reach::Usual)?
            }
            _ => notification.answer(answer)?,
        }
        if listener.take_interruption() && signals_can_fail_calls {
            self.recorder.seen.retry_with(Method::Ptrace);
        }
        Ok(())
    }

    pub fn look(&mut self, stop: &Stop) -> Answer {
        let call = stop.call();
        self.started |= matches!(call, Call::Run { .. });
        if !self.started {
            return Answer::Continue;
        }
        if stop.data.arch == calls::NATIVE_ABI && likeness::asks_identity(stop.data.nr.into()) {
            let seen = &mut self.recorder.seen;
            seen.may_notice_host = seen.may_notice_host || !likeness::is_discreet(stop.process);
            return Answer::Continue;
        }
        self.asks_to_write = likeness::asks_to_write(stop.data.nr.into(), stop.data.args);
        let answer = self.look_at(stop, call).unwrap_or_else(|error| {
            // With these the process is gone, or the kernel will refuse the call for the same reason.
            if !matches!(error.raw_os_error(), Some(libc::ESRCH | libc::ENOENT | libc::EFAULT | libc::ENAMETOOLONG)) {
                self.recorder.seen.doubt = Some(format!("a path that it used could not be read: {error}"));
            }
            Answer::Continue
        });
        if std::mem::take(&mut self.needs_place)
            && let Err(error) = self.give_place(stop)
        {
            self.recorder.seen.doubt = Some(format!("it could not be given descriptor {DESCRIPTOR}: {error}"));
        }
        let answer = self.mask(stop).unwrap_or(answer);
        self.recorder.secure_inputs();
        if std::mem::take(&mut self.is_refused) { Answer::Fail(libc::EACCES) } else { answer }
    }

    /// The answer to a call that names a hidden part of the checkout.
    fn mask(&mut self, stop: &Stop) -> Option<Answer> {
        let masked = self.masked.take()?;
        let answer = stop.notification.and_then(|notification| masked.answer(notification).ok());
        if answer.is_none() {
            self.recorder.seen.doubt = Some("it may have seen tenon's own files in the checkout".into());
        }
        answer
    }

    /// Sees to it that the calling process has [`DESCRIPTOR`] for the action's place.
    fn give_place(&self, stop: &Stop) -> io::Result<()> {
        let place = self.recorder.mounts().slot();
        match (stop.process.link(&format!("fd/{DESCRIPTOR}")), stop.notification) {
            (Ok(target), _) if target == place => Ok(()),
            (Ok(_), _) => Err(io::ErrorKind::AlreadyExists.into()),
            // It has to outlast `execve`, since the kernel hands a script's path on to its interpreter.
            (Err(_), Some(notification)) => notification.give_as(place::open(place)?.as_fd(), DESCRIPTOR, 0),
            (Err(error), None) => Err(error),
        }
    }

    fn look_at(&mut self, stop: &Stop, call: Call) -> io::Result<Answer> {
        let process = stop.process;
        match call {
            Call::Lookup(lookup) => _ = self.look_up(stop, lookup)?,
            Call::Stat(lookup, result) => return self.look_at_stat(stop, lookup, result),
            Call::Pair(old, new) => {
                self.look_up(stop, old)?;
                self.look_up(stop, new)?;
                // `link` counts as reading its source, but gives no descriptor.
                self.masked.take_if(|masked| matches!(masked, Masked::Empty(_)));
                // The folder that the action started in may be what is renamed.
                if self.recorder.start != self.recorder.mounts().action.inside {
                    self.lose_track_of_folder();
                }
            }
            Call::Run { program, arguments } => {
                let known = self.first_arguments.take();
                let path = process.read_path(program.path)?;
                // Without namespaces, a logged path beyond the view has the action run again. So no process is diverted
                // there before it has been busy itself.
                if self.recorder.mounts().reach == Reach::View {
                    self.sites.runs(process, &path);
                }
                match self.record(process, program, &path)?.is_shell {
                    true => self.signals.runs_shell(process),
                    false => self.signals.runs_other_program(process),
                }
                let asks_for_processor = match known {
                    Some(known) => known.iter().any(|word| processor::is_requested_by(process, word.as_bytes())),
                    None => processor::is_requested(process, arguments)?,
                };
                if asks_for_processor {
                    self.recorder.depends_on_processor();
                }
            }
            Call::OpenHow { folder, path, how } => {
                // The kernel's `open_how` holds the flags, the mode, and how to resolve the path.
                if process.read_number(how.wrapping_add(16))? & libc::RESOLVE_IN_ROOT != 0 {
                    self.recorder.seen.doubt = Some("it opened a file under another root folder".into());
                }
                return self.look_at(stop, calls::open(folder, path, process.read_number(how)?, 0));
            }
            Call::ChangeFolder(lookup) => {
                lookup.map(|lookup| self.look_up(stop, lookup)).transpose()?;
                self.lose_track_of_folder();
            }
            Call::Symlink(lookup) => {
                self.look_up(stop, lookup)?;
                self.recorder.has_symlinks = true;
            }
            Call::Socket { address, length, access } => self.look_at_socket(process, address, length, access)?,
            Call::Share => self.recorder.seen.used_namespaces = true,
            Call::Signal(call) if stop.notification.is_some() => self.signals.look(stop, call)?,
            Call::Debug if stop.notification.is_none() => self.recorder.seen.retry_with(Method::Untraced),
            Call::Signal(_) | Call::Debug => {}
            Call::Opaque(why) => {
                self.recorder.seen.doubt = Some(why.into());
                self.recorder.seen.used_namespaces = true;
            }
        }
        Ok(Answer::Continue)
    }

    fn lose_track_of_folder(&mut self) {
        self.changed_folder = true;
        self.recorder.seen.has_indirect_paths = true;
        self.log.iter().for_each(|log| log.take_relative_paths(false));
    }

    fn look_at_stat(&mut self, stop: &Stop, lookup: Lookup, result: StatResult) -> io::Result<Answer> {
        let path = if lookup.path == 0 { Vec::new() } else { stop.process.read_path(lookup.path)? };
        // This is `fstat`, of a file that was recorded when it was opened.
        if path.is_empty() && lookup.folder != libc::AT_FDCWD {
            return Ok(Answer::Continue);
        }
        let Some(folder) = self.record(stop.process, lookup, &path)?.own_folder else { return Ok(Answer::Continue) };
        let can_answer = stop.notification.is_some() && !path.is_empty();
        if can_answer && folder_stat::answer(stop, self.recorder.mounts(), &folder, result).is_ok() {
            return Ok(Answer::Return(0));
        }
        self.recorder.saw_folder_size(&folder);
        Ok(Answer::Continue)
    }

    fn look_at_socket(&mut self, process: Process, address: u64, length: u64, access: Access) -> io::Result<()> {
        let mounts = self.recorder.mounts();
        let shares_network = mounts.reach != Reach::View && !mounts.view.network;
        let peer = Address::read(process, address, length)?;
        self.recorder.seen.may_notice_host |= !matches!(peer, Address::Path(_));
        match peer {
            Address::Path(path) => {
                let lookup = Lookup {
                    folder: libc::AT_FDCWD,
                    path: address,
                    access,
                    last_link: LastLink::Followed,
                    opening: None,
                };
                self.record(process, lookup, &path)?;
            }
            Address::Internet(own) if shares_network && access == Access::Create => {
                // Each action would have a loopback of its own under namespaces, so here they take turns at a port.
                let name = PathBuf::from(format!("port {}", own.port()));
                self.is_refused |= own.port() != 0 && !self.recorder.seen.claims.take(&name, Right::Change);
                self.servers.bind(own);
            }
            Address::Internet(peer) if shares_network && !self.servers.include(peer) => {
                self.recorder.seen.doubt = Some(format!("it used the network, to reach {peer}"));
            }
            Address::Internet(_) | Address::Abstract | Address::Other => {}
        }
        Ok(())
    }

    fn look_up(&mut self, stop: &Stop, lookup: Lookup) -> io::Result<Target> {
        let path = stop.process.read_path(lookup.path)?;
        // Only the entries that the loader uses of its cache are recorded: see `Query::Library`. Otherwise
        // installing any library would rerun everything.
        if lookup.access == Access::Load
            && path == LOADER_CACHE.as_bytes()
            && stop.process.is_in_loader(stop.data.instruction_pointer)
        {
            return Ok(Target::default());
        }
        self.record(stop.process, lookup, &path)
    }

    fn record(&mut self, process: Process, lookup: Lookup, path: &[u8]) -> io::Result<Target> {
        let path = Path::new(OsStr::from_bytes(path));
        let base = match lookup.folder {
            _ if path.is_absolute() => Ok(PathBuf::new()),
            libc::AT_FDCWD if self.changed_folder => process.link("cwd"),
            libc::AT_FDCWD => Ok(self.recorder.start.clone()),
            folder => {
                self.recorder.seen.has_indirect_paths = true;
                process.link(&format!("fd/{folder}"))
            }
        };
        if base.as_ref().is_err_and(is_too_long) && may_leave_deep_folder(path.iter(), self.recorder.has_symlinks) {
            self.recorder.seen.doubt = Some(TOO_DEEP.into());
        }
        let path = if path.as_os_str().is_empty() { base? } else { base?.join(path) };
        if self.recorder.seen.has_indirect_paths && leaves_removed_folder(&path) {
            self.recorder.seen.doubt = Some(REMOVED.into());
        }
        // A pipe or a socket has no path.
        if !path.is_absolute() {
            return Ok(Target::default());
        }
        let target = self.recorder.record(&path, lookup.access, lookup.last_link, Some(process));
        if self.asks_to_write {
            let is_of_host = |real: PathBuf| self.recorder.mounts().view.sight(&real) == Sight::Host;
            self.recorder.seen.may_notice_host |= path.canonicalize().is_ok_and(is_of_host);
        }
        self.is_refused |= target.is_refused;
        self.needs_place |= target.leads_through_place;
        self.masked = self.masked.take().or(target.masked.clone());
        Ok(target)
    }

    fn read_log(&mut self) {
        let recorder = &mut self.recorder;
        let Some(log) = &mut self.log else { return };
        log.read(|call, path| {
            let (Call::Lookup(lookup) | Call::Stat(lookup, _)) = call else {
                return recorder.seen.retry_with(Method::Stops);
            };
            let path = Path::new(OsStr::from_bytes(path));
            let target = match path.is_absolute() {
                true => recorder.record_logged(path, lookup.access, lookup.last_link),
                false => recorder.record_logged(&recorder.start.join(path), lookup.access, lookup.last_link),
            };
            if let Some(folder) = target.own_folder {
                recorder.saw_folder_size(&folder);
            }
        });
    }

    /// Call it once no process of the action is left.
    pub fn finish(mut self, job: &Job) -> Seen {
        self.read_log();
        self.log.iter_mut().for_each(|log| log.clear());
        self.recorder.finish(job)
    }
}

/// Answers the call that a new worker makes for the purpose, to learn whether the machine lets tenon do so.
pub fn try_out(listener: &Listener) -> io::Result<()> {
    let no_call = || io::Error::other("the worker made no call");
    let stop = listener.receive()?.ok_or_else(no_call)?;
    let readable = match stop.call() {
        Call::Lookup(lookup) => stop.process.read_path(lookup.path).and_then(|_| stop.process.link("cwd")).map(drop),
        _ => Err(no_call()),
    };
    stop.notification.map_or(Ok(()), |notification| notification.answer(Answer::Continue))?;
    readable
}
