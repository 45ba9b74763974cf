//! Following a path as the kernel does for an action, and collecting all that the outcome rests on: facts about the
//! host, and uses of paths in the action's own folder.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::calls::{Access, LastLink};
use super::interpreter::{self, Interpreter};
use super::likeness;
use super::masked::Masked;
use super::mount_map::{MountMap, Reach};
use super::process::Process;
use super::unresolvable_paths::{REMOVED, TOO_DEEP, is_too_long, leaves_removed_folder, may_leave_deep_folder};
use crate::host::{Finding, Host, Query, Shape};
use crate::place;
use crate::shared_tmp::{self, Claims, Right};
use crate::staging::Filler;
use crate::view::{DEVICE_LINKS, MAX_LINKS, PROCESSORS, Sight, push_names};
use tenon_action::reads::Use;
use tenon_base::programs::library_name;

/// The kernel follows no longer chain of interpreters.
const MAX_INTERPRETERS: usize = 6;
/// Stands for the calling thread in `/proc/self/task`, whose id there is not known.
const OWN_THREAD: &str = "own thread";

#[derive(Clone, Default)]
pub struct Resolution {
    pub findings: Vec<Arc<Finding>>,
    /// The uses of paths within the action's folder.
    pub uses: Vec<(PathBuf, Use)>,
    /// The path within the action's folder, if the way ends at a folder there.
    pub own_folder: Option<PathBuf>,
    /// Whether the way led through something that the action can change, so that it cannot be remembered.
    pub changeable: bool,
    /// The path at which the view ends, with the names that were still to come.
    pub unseen: Option<PathBuf>,
    /// The path at which the host no longer matches the worker's mounts.
    pub outdated: Option<PathBuf>,
    /// A program that could not be read.
    pub unreadable: Option<PathBuf>,
    /// Whether the way leads through a link in `/proc`, and the process is no longer there to ask.
    pub needs_process: bool,
    /// Whether the way goes on behind a descriptor or a current folder, by their links in `/proc`.
    pub leads_through_descriptor: bool,
    /// Why the way could not be followed to its end.
    pub lost: Option<&'static str>,
    /// Whether the action must not make this call.
    pub is_refused: bool,
    /// What the call is to find in a hidden part of the checkout, where no mount covers that.
    pub masked: Option<Masked>,
    /// Whether the way leads through the place of an earlier run, and so through [`place::DESCRIPTOR`].
    pub leads_through_place: bool,
    /// See [`super::Seen::may_notice_host`].
    pub may_notice_host: bool,
    /// Whether the program is a shell, or a script for one.
    pub shell: bool,
}

/// A host folder that has been reached before, so that the way to it need not be walked again for each entry.
pub struct KnownFolder {
    real: PathBuf,
    links: usize,
    findings: Vec<Arc<Finding>>,
}

enum Step {
    Folder,
    /// A regular file, with its path on the host.
    File(PathBuf),
    Link(PathBuf),
    DeadEnd,
    /// The path is too long for tenon to look at.
    TooDeep,
}

/// One name of a path.
#[derive(Clone, Copy)]
struct Position<'a> {
    /// The path up to and with this name. No folder above it is a symlink.
    at: &'a Path,
    /// The names still to come, the next one last.
    rest: &'a [OsString],
    access: Access,
}

impl Position<'_> {
    fn is_last(&self) -> bool {
        self.rest.is_empty()
    }

    /// Whether the way ends here or turns back. Otherwise what is found further down shows that this is a folder.
    fn is_deepest(&self) -> bool {
        self.rest.last().is_none_or(|next| next == "..")
    }

    fn whole(&self) -> PathBuf {
        self.rest.iter().rev().fold(self.at.to_owned(), |path, name| path.join(name))
    }

    fn changes(&self) -> bool {
        self.is_last() && self.access.may_change()
    }

    /// Whether this is the last name, and the call tells something of what a folder here holds.
    fn lists(&self) -> bool {
        self.is_last() && matches!(self.access, Access::Read | Access::Load | Access::RemoveFolder)
    }
}

pub struct Resolver<'a, 'f> {
    pub mounts: &'a MountMap,
    pub host: &'a Host,
    /// The folders that were reached before, by their paths as they were written.
    pub folders: &'a mut HashMap<OsString, KnownFolder>,
    /// What the action has made outside its own folders, where the sandbox lets it.
    pub created: &'a mut HashSet<PathBuf>,
    pub claims: &'a mut Claims,
    pub filler: Option<&'a mut Filler<'f>>,
    /// The calling thread, while it waits in the call.
    pub process: Option<Process>,
    /// Whether there may be a symlink in the action's own folders.
    pub has_symlinks: bool,
    pub found: Resolution,
}

/// How an access to a path in the action's folder counts in its read set.
pub fn use_of(access: Access) -> Use {
    match access {
        Access::Probe | Access::Create | Access::Alter | Access::Remove => Use::Kind,
        Access::Stat => Use::Status,
        Access::Hold | Access::Read | Access::Load | Access::Run | Access::Write | Access::Update => Use::Open,
        Access::Edit | Access::RemoveFolder => Use::Open,
        Access::MoveFrom | Access::MoveTo => Use::Whole,
    }
}

/// What is recorded of a regular file of the host.
fn query_of(access: Access) -> Query {
    match access {
        Access::Probe | Access::Create | Access::Write | Access::MoveTo => Query::Shape,
        Access::Alter | Access::Remove | Access::RemoveFolder => Query::Shape,
        Access::Stat | Access::Hold => Query::Status,
        Access::Read | Access::Load | Access::Run | Access::Update | Access::Edit | Access::MoveFrom => Query::Content,
    }
}

impl Resolver<'_, '_> {
    /// `path` is absolute. `cwd` is asked for only if an interpreter's path is not.
    pub fn resolve(mut self, path: &Path, access: Access, last: LastLink, cwd: impl Fn() -> PathBuf) -> Resolution {
        let bytes = path.as_os_str().as_bytes();
        let last = if bytes.ends_with(b"/") || bytes.ends_with(b"/.") { LastLink::Followed } else { last };
        let mut file = self.walk(path, access, last);
        // The loader opens either the path that its cache gives for a name, or that name in the default folders.
        if access == Access::Load
            && !self.found.findings.is_empty()
            && let Some(name) = library_name(path)
        {
            self.note(Path::new(name), Query::Library);
        }
        for _ in 0..MAX_INTERPRETERS {
            let Some(program) = file.take().filter(|_| access == Access::Run) else { break };
            let name = program.file_name().unwrap_or_default().as_bytes();
            self.found.may_notice_host |= likeness::names_owners(&program);
            self.found.shell |=
                matches!(name, b"sh" | b"bash" | b"dash" | b"ash" | b"busybox" | b"ksh" | b"mksh" | b"zsh");
            match interpreter::of(&program) {
                Ok(Some(Interpreter::Script(next) | Interpreter::Loader(next))) => {
                    self.found.changeable |= next.is_relative();
                    let next = if next.is_relative() { cwd().join(next) } else { next };
                    file = self.walk(&next, access, LastLink::Followed);
                }
                Ok(None) => {}
                Err(_) => self.found.unreadable = Some(program),
            }
        }
        self.found
    }

    fn note(&mut self, path: &Path, query: Query) {
        self.found.findings.push(self.host.find(path, query));
    }

    /// Returns the host's path for the regular file at the end, if there is one.
    fn walk(&mut self, path: &Path, access: Access, last: LastLink) -> Option<PathBuf> {
        let (mut at, mut rest, mut links) = (PathBuf::from("/"), Vec::new(), 0);
        let mut parent_to_remember = None;
        match path.parent().zip(path.file_name()) {
            Some((parent, name)) if let Some(known) = self.folders.get(parent.as_os_str()) => {
                (at, rest, links) = (known.real.clone(), vec![name.to_owned()], known.links);
                self.found.findings.extend(known.findings.iter().cloned());
            }
            parts => {
                push_names(&mut rest, path);
                parent_to_remember = parts.map(|(parent, _)| parent).filter(|_| self.found.findings.is_empty());
            }
        }
        while let Some(name) = rest.pop() {
            // Links push their names on top, so the stack first runs empty at the path's own last name.
            if rest.is_empty()
                && let Some(parent) = parent_to_remember.take()
                && !self.found.changeable
                && !self.found.may_notice_host
                && self.found.outdated.is_none()
            {
                let known = KnownFolder { real: at.clone(), links, findings: self.found.findings.clone() };
                self.folders.insert(parent.into(), known);
            }
            if name == ".." {
                at.pop();
                continue;
            }
            at.push(name);
            match self.step(Position { at: &at, rest: &rest, access }) {
                Step::Folder if !rest.is_empty() => {}
                Step::Link(target) if (last == LastLink::Followed || !rest.is_empty()) && links < MAX_LINKS => {
                    links += 1;
                    at = at.parent().filter(|_| target.is_relative()).unwrap_or(Path::new("/")).to_owned();
                    push_names(&mut rest, &target);
                }
                Step::File(file) if rest.is_empty() => return Some(file),
                Step::TooDeep => {
                    if may_leave_deep_folder(rest.iter().map(OsString::as_os_str), self.has_symlinks) {
                        self.found.lost = Some(TOO_DEEP);
                    }
                    return None;
                }
                _ => return None,
            }
        }
        // The path has ended in `..`, or at the root, or in a link to either.
        self.step(Position { at: &at, rest: &[], access });
        None
    }

    fn step(&mut self, position: Position) -> Step {
        let (mounts, at) = (self.mounts, position.at);
        if let Ok(inner) = at.strip_prefix(&mounts.action.inside) {
            return self.action_step(inner, position);
        }
        if let Ok(inner) = at.strip_prefix("/proc") {
            self.found.may_notice_host |= likeness::tells_in_proc(inner);
            return self.proc_step(inner, position);
        }
        let private = mounts.private.iter().find_map(|mount| mount.on_host(at));
        let is_mounted = mounts.reach == Reach::View;
        let sight = mounts.view.sight(at);
        if !is_mounted && private.is_none() {
            if place::is_place(at) && at != mounts.slot() {
                return self.former_place_step(at);
            }
            if mounts.view.is_in_checkout(at) {
                self.keep_read_only(position);
                if matches!(sight, Sight::Passage | Sight::Nothing) {
                    return self.masked_step(position, sight);
                }
            } else if !self.is_admitted(position, sight) {
                (self.found.is_refused, self.found.changeable) = (true, true);
                self.found.unseen = (sight == Sight::Nothing).then(|| position.whole());
                return Step::DeadEnd;
            }
        }
        match (sight, private) {
            (Sight::Nothing, Some(on_host)) => {
                let step = self.unrecorded_step(on_host);
                match step {
                    Step::DeadEnd => self.found.unseen = Some(position.whole()),
                    // The ways to toolchains under /tmp show in its listing.
                    Step::Folder if position.lists() => self.list_partly_shown(at),
                    _ => {}
                }
                step
            }
            (Sight::VisibleIfCreated, Some(on_host)) if on_host.symlink_metadata().is_ok() => {
                self.unrecorded_step(on_host)
            }
            (Sight::VisibleIfCreated, private) => {
                self.found.changeable |= private.is_some();
                self.host_step(position, Sight::VisibleIfCreated)
            }
            (Sight::Host, _) => self.host_step(position, Sight::Host),
            (Sight::Passage, _) if is_mounted => self.passage_step(position),
            (Sight::Nothing, None) if is_mounted => self.supplied_step(position),
            (sight, _) => {
                self.found.unseen = (sight == Sight::Nothing).then(|| position.whole());
                self.found.may_notice_host |= self.differs_with_namespaces(position, sight);
                self.outside_step(position)
            }
        }
    }

    /// Whether a step that is not to what the view shows of the host would end otherwise under namespaces.
    fn differs_with_namespaces(&self, position: Position, sight: Sight) -> bool {
        let at = position.at;
        let is_own = at.ancestors().any(|above| self.claims.made.contains(above));
        let creates = position.is_last() && position.access.may_create() && !at.starts_with("/dev");
        let is_beyond = || sight == Sight::Nothing && likeness::differs_beyond_view(self.mounts, at, &position.whole());
        !is_own && (creates || position.lists() && at.is_dir() && !at.starts_with("/sys") || is_beyond())
    }

    /// A step to where an earlier run had its folder. That stands for the action's own.
    fn former_place_step(&mut self, at: &Path) -> Step {
        place::redirect(at);
        if !at.is_symlink() {
            self.found.lost = Some("it named the folder of another action");
        }
        (self.found.changeable, self.found.leads_through_place) = (true, true);
        self.found.needs_process |= self.process.is_none();
        Step::Link(self.mounts.slot().to_owned())
    }

    /// Refuses a call that would change the checkout, where no mount does.
    fn keep_read_only(&mut self, position: Position) {
        let fails_anyway = || position.access == Access::Create && position.at.symlink_metadata().is_ok();
        if position.changes() && !fails_anyway() {
            (self.found.is_refused, self.found.changeable) = (true, true);
        }
    }

    /// A step into a hidden part of the checkout, where no mount covers that. The action's own folder may lie there.
    fn masked_step(&mut self, position: Position, sight: Sight) -> Step {
        self.found.changeable = true;
        if sight == Sight::Nothing && !self.mounts.slot().starts_with(position.at) {
            (self.found.masked, self.found.unseen) = (Some(Masked::Absent), Some(position.whole()));
            return Step::DeadEnd;
        }
        if position.lists() && !position.changes() {
            self.found.masked = Some(Masked::Empty(position.at.to_owned()));
        }
        Step::Folder
    }

    /// Decides whether an action without namespaces may take this step, if it lies in a shared temporary folder.
    fn is_admitted(&mut self, position: Position, sight: Sight) -> bool {
        let (mounts, at) = (self.mounts, position.at);
        let Some(entry) = shared_tmp::top_entry(at).filter(|_| mounts.reach != Reach::Untraced) else { return true };
        let is_confined = matches!(mounts.reach, Reach::Landlock(_));
        if sight == Sight::Host {
            return !(is_confined && position.changes());
        }
        if mounts.guarded.contains(&entry) {
            let only_looks = matches!(position.access, Access::Probe | Access::Stat | Access::Hold);
            let reaches_something = || position.access.may_create() || at.symlink_metadata().is_ok();
            return !is_confined || !position.is_last() || only_looks || !reaches_something();
        }
        let is_own = at.ancestors().any(|above| self.claims.made.contains(above));
        let right = if position.changes() { Right::Change } else { Right::Look };
        if shared_tmp::is_withheld(&entry) || !is_own && !self.claims.take(at, right) {
            return false;
        }
        if !is_own && position.changes() && position.access.may_create() && at.symlink_metadata().is_err() {
            self.claims.made.insert(at.to_owned());
        }
        true
    }

    /// A step in the action's folder, at `inner`.
    fn action_step(&mut self, inner: &Path, position: Position) -> Step {
        match (&mut self.filler, position.is_last().then_some(position.access)) {
            (None, _) | (_, Some(Access::Stat)) => {}
            (Some(filler), Some(Access::MoveFrom | Access::MoveTo)) => filler.fill_all(inner),
            (Some(filler), _) => filler.fill(inner),
        }
        let mounts = self.mounts;
        let on_host = || mounts.action.host.join(inner);
        let step = self.unrecorded_step(on_host());
        if let (Some(filler), Step::DeadEnd) = (&mut self.filler, &step) {
            // The action may get past a folder that it has closed, if its path starts below that.
            filler.has_failed |= on_host().symlink_metadata().is_err_and(|it| it.kind() == ErrorKind::PermissionDenied);
        }
        let only_goes_down = !position.rest.iter().any(|name| name == "..");
        let end = match step {
            _ if position.is_last() => inner.to_owned(),
            Step::Folder if !position.is_deepest() => return step,
            // The whole path is recorded, since a new folder on the way would change nothing.
            Step::DeadEnd | Step::TooDeep if only_goes_down => {
                position.rest.iter().rev().fold(inner.to_owned(), |at, name| at.join(name))
            }
            _ => {
                self.found.uses.push((inner.to_owned(), Use::Kind));
                return step;
            }
        };
        if position.access.may_create() {
            self.found.uses.extend(end.parent().map(|parent| (parent.to_owned(), Use::Kind)));
        }
        self.found.own_folder = matches!(step, Step::Folder).then(|| end.clone());
        self.found.uses.push((end, use_of(position.access)));
        step
    }

    /// A step in `/proc`, at `inner`. Nothing there is recorded but the processor, yet its links lead everywhere.
    fn proc_step(&mut self, inner: &Path, position: Position) -> Step {
        let is_number = |name: &OsStr| name.as_bytes().iter().all(u8::is_ascii_digit);
        let names: Vec<&OsStr> = inner.iter().collect();
        let (whose, within) = match &names[..] {
            [name] if *name == "cpuinfo" => {
                self.note(position.at, Query::Processor);
                return Step::DeadEnd;
            }
            [name] if *name == "thread-self" => return Step::Link(Path::new("self/task").join(OWN_THREAD)),
            [name] if *name == "net" => return Step::Link("self/net".into()),
            [_, task, thread, within @ ..] if *task == "task" => (*thread, within),
            [process, within @ ..] if *process == "self" || is_number(process) => (*process, within),
            // Taking a file for a folder can only record too much.
            _ => return Step::Folder,
        };
        let is_link = match within {
            [name] => ["cwd", "root", "exe"].iter().any(|link| name == link),
            [folder, _] => *folder == "fd" || *folder == "map_files",
            _ => false,
        };
        if !is_link {
            return Step::Folder;
        }
        self.found.changeable = true;
        self.found.leads_through_descriptor |= !position.is_last();
        let Some(process) = self.process else {
            self.found.needs_process = true;
            return Step::DeadEnd;
        };
        // A number is one of the action's own namespace.
        let folder = if is_number(whose) { process.folder().join("root/proc").join(whose) } else { process.folder() };
        let target = fs::read_link(within.iter().fold(folder, |path, name| path.join(name)));
        match &target {
            Err(error) if is_too_long(error) => return Step::TooDeep,
            Ok(target) if leaves_removed_folder(&target.join(position.rest.iter().rev().collect::<PathBuf>())) => {
                self.found.lost = Some(REMOVED);
            }
            _ => {}
        }
        // A pipe or a socket has no path, and a link that is closed to tenon is closed to the action too.
        target.ok().filter(|target| target.is_absolute()).map_or(Step::DeadEnd, Step::Link)
    }

    /// A step where the mounted view has nothing of the host: in what the sandbox supplies, or to nowhere.
    fn supplied_step(&mut self, position: Position) -> Step {
        let at = position.at;
        if let Some((_, target)) = DEVICE_LINKS.iter().find(|(link, _)| at == Path::new(link)) {
            return Step::Link(target.into());
        }
        if at.starts_with(PROCESSORS) {
            return self.unrecorded_step(at.to_owned());
        }
        if at == "/dev" || at == "/dev/pts" || Path::new(PROCESSORS).starts_with(at) {
            if position.lists() {
                self.list_partly_shown(at);
            }
            return Step::Folder;
        }
        self.found.unseen = Some(position.whole());
        Step::DeadEnd
    }

    /// A step to a folder of which the view shows only some entries. It is there because the host has it.
    fn passage_step(&mut self, position: Position) -> Step {
        if position.is_deepest() {
            self.note(position.at, Query::Shape);
        }
        if position.lists() {
            self.list_partly_shown(position.at);
        }
        Step::Folder
    }

    fn list_partly_shown(&mut self, folder: &Path) {
        let view = &self.mounts.view;
        for path in view.paths_behind_listing(folder) {
            let query = if path.as_os_str().as_bytes().ends_with(b"*") { Query::Matching } else { Query::Shape };
            self.note(&path, query);
        }
        if let Some(path) = view.lacking_entry(folder) {
            self.found.outdated = Some(path);
        }
    }

    /// A step beyond the view, which only a sandbox without namespaces lets an action take.
    fn outside_step(&mut self, position: Position) -> Step {
        let at = position.at;
        let is_device = at.starts_with("/sys") || at.starts_with("/dev") && !at.starts_with("/dev/shm");
        let is_own = at.starts_with(&self.mounts.store) || self.created.iter().any(|made| at.starts_with(made));
        if is_device || is_own || self.mounts.reach == Reach::Untraced {
            return self.unrecorded_step(at.to_owned());
        }
        let is_readable = match &self.mounts.reach {
            Reach::Landlock(readable) => {
                let is_in = |folders: &[PathBuf]| folders.iter().any(|folder| at.starts_with(folder));
                is_in(readable) && !is_in(&self.mounts.guarded)
            }
            _ => true,
        };
        // The action can make things here, so each call is looked at anew.
        self.found.changeable |= is_readable && !self.mounts.view.rules.contains_key(at) && at.parent().is_some();
        if is_readable && position.is_last() && position.access.may_create() {
            match at.symlink_metadata() {
                Err(_) => _ = self.created.insert(at.to_owned()),
                Ok(_) if position.access == Access::MoveTo => _ = self.created.insert(at.to_owned()),
                // Writing tells the action nothing of what was there.
                Ok(found) if found.is_file() && position.access == Access::Write => {}
                Ok(_) => return self.host_step(position, Sight::Nothing),
            }
            return Step::DeadEnd;
        }
        let access = if is_readable || position.access == Access::Stat { position.access } else { Access::Probe };
        self.host_step(Position { access, ..position }, Sight::Nothing)
    }

    /// A step to what the host has.
    fn host_step(&mut self, position: Position, sight: Sight) -> Step {
        let at = position.at;
        let query = match query_of(position.access) {
            // A new clone has new times, so in the checkout the content of a file stands for its time.
            Query::Status if self.mounts.view.is_in_checkout(at) => Query::Content,
            query => query,
        };
        // For anything but a regular file, all questions about the last name have the same answer.
        let is_stat = position.is_last() && query == Query::Status;
        let finding = self.host.find(at, if is_stat { Query::Status } else { Query::Shape });
        let shape = finding.fact.answer.shape();
        // What lies in a folder that the user may not enter is not there for the action either.
        let exists = !matches!(shape, Shape::Absent | Shape::Unreadable);
        if self.mounts.view.is_outdated_at(at) || sight == Sight::VisibleIfCreated && exists {
            self.found.outdated = Some(at.to_owned());
        }
        match shape {
            Shape::Folder if position.lists() => {
                self.note(at, Query::Listing);
                Step::Folder
            }
            Shape::Folder => {
                self.found.findings.extend(position.is_deepest().then_some(finding));
                Step::Folder
            }
            Shape::File | Shape::Executable if position.is_last() => {
                match query {
                    Query::Content => self.note(at, Query::Content),
                    _ => self.found.findings.push(finding),
                }
                Step::File(at.to_owned())
            }
            // The whole path is recorded, since a new folder on the way is no reason to run again.
            Shape::Absent if !position.is_last() => {
                let whole = self.host.find(&position.whole(), Query::Shape);
                if whole.fact.answer.shape() != Shape::Absent {
                    self.found.outdated = Some(at.to_owned());
                }
                self.found.findings.push(whole);
                Step::DeadEnd
            }
            _ => {
                let step = finding.target.clone().map_or(Step::DeadEnd, Step::Link);
                self.found.findings.push(finding);
                step
            }
        }
    }

    /// A step that says nothing of the host, though it may lead back there.
    fn unrecorded_step(&mut self, on_host: PathBuf) -> Step {
        self.found.changeable = true;
        match fs::symlink_metadata(&on_host).map(|found| found.file_type()) {
            Ok(kind) if kind.is_dir() => Step::Folder,
            Ok(kind) if kind.is_file() => Step::File(on_host),
            Ok(kind) if kind.is_symlink() => fs::read_link(on_host).map_or(Step::DeadEnd, Step::Link),
            Err(error) if is_too_long(&error) && on_host.as_os_str().len() >= libc::PATH_MAX as usize => Step::TooDeep,
            _ => Step::DeadEnd,
        }
    }
}

#[cfg(test)]
mod tests;
