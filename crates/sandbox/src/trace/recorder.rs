//! Turning the paths that an action uses into facts about the host and uses of its inputs.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::calls::{Access, LastLink};
use super::masked::Masked;
use super::mount_map::{MountMap, Reach};
use super::process::Process;
use super::processor;
use super::resolve::{KnownFolder, Resolution, Resolver, use_of};
use super::seen::{Method, Seen, Timing};
use crate::command::Command;
use crate::host::{Answer, Finding, Host, Query, Shape, Start};
use crate::linked::LinkedPrograms;
use crate::shared_tmp::Claims;
use crate::staging::Filler;
use crate::view::Sight;
use tenon_action::job::Job;
use tenon_action::reads::Use;
use tenon_base::path;

/// What one worker's actions have looked up on the host so far.
pub struct LookupCache {
    pub mounts: MountMap,
    /// The key is the path as it was written, followed by a byte each for the access and for the last link.
    paths: HashMap<Box<[u8]>, KnownPath>,
    folders: HashMap<OsString, KnownFolder>,
    /// Counts the actions.
    action: u64,
}

struct KnownPath {
    resolution: Resolution,
    /// The last action that has it among its findings.
    action: u64,
}

impl LookupCache {
    pub fn new(mounts: MountMap) -> LookupCache {
        LookupCache { mounts, paths: HashMap::default(), folders: HashMap::default(), action: 0 }
    }
}

/// What the caller of [`Recorder::record`] needs to know of where a path leads.
#[derive(Default)]
pub struct Target {
    pub is_shell: bool,
    /// See the fields of these names in [`Resolution`].
    pub is_refused: bool,
    pub leads_through_place: bool,
    pub masked: Option<Masked>,
    /// The path within the action's folder, if it is a folder there that was asked for by `stat`.
    pub own_folder: Option<PathBuf>,
}

/// Records one action.
pub struct Recorder<'a> {
    cache: &'a mut LookupCache,
    host: &'a Host,
    /// The folder in which the action starts, as it knows it.
    pub(super) start: PathBuf,
    began: Start,
    /// Until there is a symlink in the action's folder, a path that goes down from there stays there.
    pub(super) has_symlinks: bool,
    /// It is there if some inputs are staged only as the action comes to them.
    pub filler: Option<Filler<'a>>,
    created: HashSet<PathBuf>,
    /// Room for a key of [`LookupCache::paths`].
    key: Vec<u8>,
    pub(super) seen: Seen,
}

impl<'a> Recorder<'a> {
    /// `cwd` is within the action's folder.
    pub fn new(
        cache: &'a mut LookupCache,
        host: &'a Host,
        cwd: &str,
        has_symlinks: bool,
        claims: Claims,
    ) -> Recorder<'a> {
        cache.action += 1;
        let mut seen = Seen::default();
        seen.claims = claims;
        Recorder {
            start: cache.mounts.action.inside.join(cwd),
            cache,
            host,
            began: host.now(),
            has_symlinks,
            filler: None,
            created: HashSet::default(),
            key: Vec::new(),
            seen,
        }
    }

    pub fn start(&self) -> &Path {
        &self.start
    }

    pub(super) fn mounts(&self) -> &MountMap {
        &self.cache.mounts
    }

    /// Records a use of the absolute `path`. There is a `process` if that waits in the call.
    pub(super) fn record(&mut self, path: &Path, access: Access, last: LastLink, process: Option<Process>) -> Target {
        let timing = if process.is_some() { Timing::Before } else { Timing::After };
        let LookupCache { mounts, paths, folders, action, .. } = &mut *self.cache;
        self.key.clear();
        self.key.extend_from_slice(path.as_os_str().as_bytes());
        self.key.extend([access as u8, last as u8]);
        if let Some(known) = paths.get_mut(&self.key[..]) {
            if std::mem::replace(&mut known.action, *action) != *action {
                self.seen.add(&known.resolution, timing);
            }
            return Target { is_shell: known.resolution.shell, ..Target::default() };
        }

        if let Ok(inner) = path.strip_prefix(&mounts.action.inside) {
            self.seen.remember(path.to_owned());
            let goes_up = self.key.windows(3).any(|part| part == b"/..");
            if !self.has_symlinks && !goes_up && !matches!(access, Access::Run | Access::Stat) {
                let inner = inner.to_string_lossy();
                let inner = path::normalise(&inner);
                if access.may_create() {
                    self.seen.uses.add(path::parent(&inner), Use::Kind);
                }
                self.seen.uses.add(&inner, use_of(access));
                return Target::default();
            }
        }

        let (host, created, found) = (self.host, &mut self.created, Resolution::default());
        let cwd = || process.and_then(|process| process.link("cwd").ok()).unwrap_or_else(|| self.start.clone());
        let (claims, filler, has_symlinks) = (&mut self.seen.claims, self.filler.as_mut(), self.has_symlinks);
        let resolver = Resolver { mounts, host, folders, created, claims, filler, process, has_symlinks, found };
        let resolution = resolver.resolve(path, access, last, cwd);
        self.seen.add(&resolution, timing);
        let own_folder = resolution.own_folder.clone().filter(|_| access == Access::Stat);
        let Resolution { shell: is_shell, is_refused, leads_through_place, .. } = resolution;
        let target =
            Target { is_shell, is_refused, leads_through_place, own_folder, masked: resolution.masked.clone() };
        if !resolution.changeable {
            paths.insert(self.key[..].into(), KnownPath { resolution, action: *action });
        }
        target
    }

    /// Records a use of the absolute `path` that comes from the log.
    pub(super) fn record_logged(&mut self, path: &Path, access: Access, last: LastLink) -> Target {
        let filled = |recorder: &Self| recorder.filler.as_ref().map(|filler| filler.filled);
        let (before, target) = (filled(self), self.record(path, access, last, None));
        if filled(self) != before {
            // The path has led into a folder that was still empty.
            self.seen.retry_with(Method::Stops);
        }
        target
    }

    /// Sees to it that the action misses no input, although its paths may no longer be followed.
    pub(super) fn secure_inputs(&mut self) {
        let Some(filler) = &mut self.filler else { return };
        if self.seen.doubt.is_some() {
            filler.fill_all(Path::new(""));
        }
        if filler.has_failed {
            self.seen.retry_with(Method::Stops);
        }
    }

    /// Notes that the action has seen the real size and link count of its folder at `inner`.
    pub(super) fn saw_folder_size(&mut self, inner: &Path) {
        self.seen.uses.add(&inner.to_string_lossy(), Use::Open);
        self.filler.iter_mut().for_each(|filler| filler.fill(inner));
    }

    pub(super) fn depends_on_processor(&mut self) {
        self.seen.add_finding(&self.host.find(Path::new("/proc/cpuinfo"), Query::Processor), Timing::Before);
    }

    /// Records the symlinks in a folder on `PATH`, since they have decided what the action can see.
    pub fn depends_on_links(&mut self, linked: &LinkedPrograms) {
        let finding = self.host.find(&linked.folder, Query::Links);
        if finding.fact.answer != Answer::new(Shape::Folder, 0, linked.digest()) {
            self.seen.outdated = Some(linked.folder.clone());
        }
        self.seen.add_finding(&finding, Timing::Before);
    }

    /// Where calls cannot be traced: takes every word of the command that could name a program for one that is run.
    pub fn guess(&mut self, command: &Command) {
        let words = tenon_action::job::pieces(&command.words);
        let words: HashSet<&str> = words.filter(|word| word.len() < 256 && !word.starts_with('-')).collect();
        let start = self.start.clone();
        let on_host = self.mounts().action.on_host(&start).unwrap_or_default();
        for word in words {
            let candidates = command.candidates(word);
            let found = candidates.iter().position(|path| word.contains('/') || on_host.join(path).is_file());
            // The candidates before it are recorded as absent. A word that names no program leaves no record.
            for candidate in candidates.iter().take(found.map_or(0, |at| at + 1)) {
                self.record(&start.join(candidate), Access::Run, LastLink::Followed, None);
            }
        }
        if command.words.iter().any(|word| processor::is_requested_in(word.as_bytes())) {
            self.depends_on_processor();
        }
        // All this was examined before the action starts, and says nothing of what it really looked for.
        (self.seen.retry, self.seen.used_namespaces) = (None, true);
        self.seen.logged.clear();
        self.seen.forget_lookups();
    }

    /// Ends the record, once no process of the action is left and before its outputs are taken away.
    pub fn finish(mut self, job: &Job) -> Seen {
        // An input may itself be an output, or lie in one.
        let root = self.mounts().action.inside.clone();
        for file in &job.output_files {
            self.record(&root.join(file), Access::Read, LastLink::Kept, None);
        }
        for folder in &job.output_folders {
            self.record(&root.join(folder), Access::MoveFrom, LastLink::Followed, None);
        }
        self.secure_inputs();
        self.seen.has_indirect_paths |= self.has_symlinks;
        if !self.logged_findings_held() {
            self.seen.retry_with(Method::Stops);
        }
        self.seen.claims.clear_away();
        // What the action found absent and then made itself is no fact about the host.
        if !self.created.is_empty() {
            let is_own = |path: &Path| path.ancestors().any(|above| self.created.contains(above));
            self.seen.findings.retain(|_, finding| !is_own(&finding.fact.path));
        }
        self.seen
    }

    /// A path from the log was examined only after its use. That is as good if it has not changed since the start.
    fn logged_findings_held(&self) -> bool {
        let MountMap { view, reach, .. } = self.mounts();
        let late = || self.seen.logged.iter().filter(|finding| self.began.precedes(finding));
        let is_shown = |path: &Path| view.sight(path) == Sight::Host;
        let is_in_view = |finding: &&Arc<Finding>| finding.fact.query == Query::Library || is_shown(&finding.fact.path);
        // A mounted view's other paths were fixed when the worker started. Without one, they can change unnoticed.
        (*reach == Reach::View || late().all(|finding| is_in_view(&finding)))
            && self.host.held_at(self.began, late().filter(is_in_view), is_shown)
    }
}
