//! The account of what one action in place has learnt of each path, and of which paths it has changed.
//!
//! Every fact is about the state *before* the action. The tracer stops each call before it is made, so when a path is
//! first about to change, all of its old state that can show through that change becomes a fact. From then on the path
//! is the action's own, and looking at it teaches nothing new. The tracer does not see whether a call succeeds, so
//! nothing here assumes that it does.

mod changes;
mod conclusion;
mod declared;
mod descriptor_times;
mod looks;
mod times;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use rustix::fs::{CWD, FileType};

pub use self::changes::{Alteration, Change, Opening};
use self::declared::Declared;
use self::times::Times;
pub use self::times::{ARCHIVE_HEAD, is_archive};
use super::Settings;
use super::programs::{self, Class};
use crate::host::{Finding, Host, Query, Shape, Start};
use crate::view::SHARED_TEMPORARIES;
use tenon_action::job::{HAS_STDIN, Job, SCRATCH, VARIABLES_FILE};
use tenon_action::reads::Use;
use tenon_base::path::{folders_above, lies_in};
use tenon_store::Stat;

/// What is at a path now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Found {
    Absent,
    File,
    Folder,
    Link(PathBuf),
    /// It is a device, a pipe or a socket.
    Special,
    /// The way ends before the path does, at this place.
    Unreachable(PathBuf),
}

/// What the action has had to do with one real path.
#[derive(Default)]
pub struct Account {
    facts: Vec<Arc<Finding>>,
    /// Whether any of the facts was learnt by more than a toolchain's glance at what it is about to replace.
    was_examined: bool,
    /// The time of the file, if a program that may go by times has asked for it, and which class that program has.
    time: Option<(Arc<Finding>, Class)>,
    /// The class of a program that has read the file, and may have had its time from the descriptor.
    reader: Option<Class>,
    /// Whether an interpreter or an unknown program has been told the time, by name or through a descriptor.
    shows_time_to_script: bool,
    /// Whether one of Node's installed tools has asked for the time by name, and whether a program of unknown ways has.
    is_asked_by_tool: bool,
    is_asked_by_unknown: bool,
    /// Whether a compiled program of unknown ways has opened it.
    is_opened_by_machine_code: bool,
    /// Whether a program that may read variables has read or run the file.
    may_be_script: bool,
    pub change: Option<Change>,
}

pub struct Ledger<'a> {
    host: &'a Host,
    pub settings: &'a Settings,
    pub accounts: HashMap<OsString, Account>,
    /// The folders whose content is all the action's own: those it made outside the roots, and those it moved.
    own_folders: HashSet<OsString>,
    /// The paths that have a [`Change`], by their folders.
    changed_entries: HashMap<OsString, Vec<PathBuf>>,
    /// The times that those folders had before, for the ones below the roots.
    folder_times: Vec<(PathBuf, i128)>,
    doubt: Option<String>,
    began: Start,
    /// Whether the present call was logged, so that its path is examined after its use.
    is_late: bool,
    late_findings: Vec<Arc<Finding>>,
    /// Whether the result may hold only for these very roots.
    is_bound: bool,
    command_names_root: bool,
    /// Whether a program has run that may read any variable.
    reads_environment: bool,
    /// Whether it is a command of the user's own, and whether a program of it may show its limits.
    has_console: bool,
    may_show_limits: bool,
    /// Whether the action says which variables count for it.
    declares_variables: bool,
    /// It is there for the action of a rule.
    declared: Option<Declared>,
    /// The variables that count although they only name the run, or since the action has declared them.
    counted_variables: BTreeSet<String>,
    pub times: Times,
    /// What the action does here is no part of its result.
    scratch: Option<PathBuf>,
    /// The files of which a program that configures has only asked what they are, and whether one of its scripts may
    /// have wanted a size or a time.
    glanced_by_configurer: Vec<PathBuf>,
    configurer_measures: bool,
}

/// The real path of what `job` calls `path`, whose folder is there.
fn real_path(job: &Job, path: &str) -> PathBuf {
    let whole = Path::new(job.cwd).join(path);
    let real =
        whole.parent().zip(whole.file_name()).and_then(|(folder, name)| Some(folder.canonicalize().ok()?.join(name)));
    real.unwrap_or(whole)
}

impl<'a> Ledger<'a> {
    pub fn new(host: &'a Host, settings: &'a Settings, job: &Job) -> Ledger<'a> {
        Ledger {
            host,
            settings,
            accounts: HashMap::default(),
            own_folders: HashSet::default(),
            changed_entries: HashMap::default(),
            folder_times: Vec::new(),
            doubt: None,
            began: host.now(),
            is_late: false,
            late_findings: Vec::new(),
            is_bound: false,
            command_names_root: job.command.iter().any(|word| settings.roots.take_out(word) != **word),
            reads_environment: false,
            has_console: job.has_console(),
            may_show_limits: false,
            declares_variables: job.property(VARIABLES_FILE).is_some(),
            declared: None,
            counted_variables: BTreeSet::new(),
            times: Times::new(job.ignores_times()),
            scratch: job.property(SCRATCH).filter(|_| !job.uses_build_folder()).map(|path| real_path(job, path)),
            glanced_by_configurer: Vec::new(),
            configurer_measures: false,
        }
    }

    /// Notes why nothing can be kept. The first reason is the one that is told.
    pub fn doubt(&mut self, why: impl Into<String>) {
        self.doubt.get_or_insert_with(|| why.into());
    }

    /// Notes that the action has used a descriptor that it was given. A test that has read an empty stdin keeps its
    /// result for as long as stdin is empty. Any other use is the `doubt`.
    pub fn uses_inherited(&mut self, doubt: String) {
        match self.is_of_rule() && self.settings.variables.get(HAS_STDIN).is_none() {
            true => self.counts_variable(HAS_STDIN),
            false => self.doubt(doubt),
        }
    }

    pub fn has_doubt(&self) -> bool {
        self.doubt.is_some()
    }

    pub fn check(&self) -> Result<(), String> {
        self.doubt.clone().map_or(Ok(()), Err)
    }

    pub fn set_late(&mut self, is_late: bool) {
        self.is_late = is_late;
    }

    pub fn bind_to_roots(&mut self) {
        self.is_bound = true;
    }

    /// Notes that the variables of a process are read from `/proc`.
    pub fn shows_environment(&mut self) {
        self.reads_environment = true;
    }

    pub fn reads_environment(&self) -> bool {
        self.reads_environment && !self.declares_variables
    }

    pub fn counts_variable(&mut self, name: &str) {
        self.counted_variables.insert(name.to_owned());
    }

    pub fn take_declaration(&mut self, declared: crate::declared::Declaration) {
        if declared.runs_always {
            self.doubt("it asks to run in every build, by naming a file that is missing");
        }
        self.declares_variables &= !declared.reads_all;
        self.counted_variables.extend(declared.names);
    }

    /// The files that may name a variable which the action has read, each with whether it is of an installed package.
    /// npm itself names many, for publishing.
    pub fn scripts(&self) -> impl Iterator<Item = (&Path, bool)> {
        let is_left_out =
            |path: &Path| path.ancestors().any(|it| it.ends_with(".git") || it.ends_with("node_modules/npm"));
        // The scripts of a rule lie in a folder of the action's own.
        let is_of_rule = |path: &Path| self.is_of_rule() && !self.is_below_root(path) && self.is_in_own_folder(path);
        let read = self.accounts.iter().filter(|(_, account)| account.may_be_script).map(|(path, _)| Path::new(path));
        read.filter(move |path| !is_left_out(path) && !is_of_rule(path) && path.is_file())
            .map(move |path| (path, self.is_installed(path)))
    }

    pub fn is_below_root(&self, path: &Path) -> bool {
        self.settings.roots.contain(path)
    }

    /// Whether `path` is a file of the system. A workspace may lie among those, as in `/usr/src/app`.
    fn is_of_system(&self, path: &Path) -> bool {
        crate::names::is_of_system(path) && !self.is_below_root(path)
    }

    /// Whether `path` is a part of a package that Node or Python has installed. The workspace itself is none.
    fn is_installed(&self, path: &Path) -> bool {
        let inside = self.settings.roots.all().find_map(|root| path.strip_prefix(root).ok());
        inside.unwrap_or(path).iter().any(|name| name == "node_modules" || name == "site-packages")
    }

    pub fn has_root_in(&self, folder: &Path) -> bool {
        let holds = |root: &str| folder.to_str().is_some_and(|folder| lies_in(Path::new(root), folder));
        self.settings.roots.all().any(|root| holds(root) || lies_in(folder, root))
    }

    /// Notes that a program of `class` is started.
    pub fn runs(&mut self, class: Class, arguments: &[String]) {
        self.reads_environment |= !class.is_transparent();
        if !class.is_transparent() {
            self.times.note_arguments(arguments);
        }
        self.may_show_limits |= self.has_console && class != Class::Toolchain;
        // A compiler escapes such characters, so that the path can no longer be found as it is.
        let is_escaped = |root: &str| root.contains(|it: char| !it.is_ascii_graphic() || "\\\"#$:".contains(it));
        let may_hide_root = !class.is_transparent()
            || class == Class::TextTool && self.command_names_root
            || class == Class::Toolchain && self.settings.roots.all().any(is_escaped);
        self.is_bound |= may_hide_root && self.declared.is_none();
        self.times.shell_compares |=
            class.is_shell() && arguments.iter().any(|it| programs::compares_times(it.as_bytes()));
    }

    /// Notes that a path climbs out of `folder`.
    pub fn leaves_folder(&mut self, folder: &Path) {
        self.note_unless_own(folder, Query::Kind);
        // What lies beside a root is something else in another checkout.
        self.is_bound |= self.is_below_root(folder) && !folder.parent().is_some_and(|above| self.is_below_root(above));
    }

    pub fn follows_link(&mut self, link: &Path, target: &Path) {
        self.note_use(link, Use::Open);
        self.note_unless_own(link, Query::Kind);
        // In another checkout, the same link would still lead to this one.
        self.is_bound |= target.is_absolute() && self.is_below_root(target) && !link.starts_with("/proc");
    }

    /// Whether other processes may hold locks that the action asks for. A build owns its folder.
    pub fn meets_locks(&self) -> bool {
        self.has_console
    }

    /// Notes that the file at `path` is about to be locked, or asked for its locks.
    pub fn locks(&mut self, path: &Path) {
        if self.is_unaccounted(path) || self.has_fact(path, Query::Locked) {
            return;
        }
        let finding = self.host.examine(path, Query::Locked);
        if finding.fact.answer.shape() != Shape::File {
            self.doubt(format!("another process had a lock on {}", path.display()));
        }
        self.account(path).facts.push(finding);
    }

    pub fn change_of(&self, path: &Path) -> Option<&Change> {
        self.accounts.get(path.as_os_str())?.change.as_ref()
    }

    fn is_in_own_folder(&self, path: &Path) -> bool {
        !self.own_folders.is_empty() && folders_above(path).any(|folder| self.own_folders.contains(folder))
    }

    /// Whether nothing that happens at `path` is a fact or an effect.
    fn is_unaccounted(&self, path: &Path) -> bool {
        let is_kernels =
            ["/proc", "/sys", "/dev"].iter().any(|folder| lies_in(path, folder)) && !lies_in(path, "/dev/shm");
        is_kernels
            || self.is_in_own_folder(path)
            || self.declared.as_ref().is_some_and(|declared| declared.covers(path))
            || self.settings.ignores(path)
            || self.scratch.as_ref().is_some_and(|scratch| path.starts_with(scratch))
    }

    /// Whether the action, or one beside it, may change `path`, so that an earlier answer about it cannot be used.
    fn is_changeable(&self, path: &Path) -> bool {
        self.is_below_root(path)
            || self.change_of(path).is_some()
            || self.is_unaccounted(path)
            || SHARED_TEMPORARIES.iter().any(|shared| lies_in(path, shared) && path.as_os_str() != *shared)
    }

    /// What is at the real `path` now. This records nothing.
    pub fn peek(&self, path: &Path) -> Found {
        let unreachable = || Found::Unreachable(path.to_owned());
        if !self.is_changeable(path) {
            let finding = self.host.find(path, Query::Kind);
            return match finding.fact.answer.shape() {
                Shape::Absent => Found::Absent,
                Shape::File | Shape::Executable => Found::File,
                Shape::Folder => Found::Folder,
                Shape::Symlink => finding.target.clone().map_or_else(unreachable, Found::Link),
                Shape::Special => Found::Special,
                Shape::Unreadable => unreachable(),
            };
        }
        match Stat::at(CWD, path).map(|stat| stat.file_type()) {
            Ok(FileType::RegularFile) => Found::File,
            Ok(FileType::Directory) => Found::Folder,
            Ok(FileType::Symlink) => std::fs::read_link(path).map_or_else(|_| unreachable(), Found::Link),
            Ok(_) => Found::Special,
            Err(rustix::io::Errno::NOENT) => Found::Absent,
            Err(_) => unreachable(),
        }
    }

    fn examine(&mut self, path: &Path, query: Query) -> Arc<Finding> {
        let is_afresh = path.is_absolute() && query != Query::Processor && self.is_changeable(path);
        let finding = if is_afresh { self.host.examine(path, query) } else { self.host.find(path, query) };
        if self.is_late && self.began.precedes(&finding) {
            self.late_findings.push(finding.clone());
        }
        finding
    }

    fn account(&mut self, path: &Path) -> &mut Account {
        if !self.accounts.contains_key(path.as_os_str()) {
            self.accounts.insert(path.into(), Account::default());
        }
        self.accounts.get_mut(path.as_os_str()).expect("it was just added")
    }

    fn has_fact(&self, path: &Path, query: Query) -> bool {
        self.accounts.get(path.as_os_str()).is_some_and(|it| it.facts.iter().any(|known| known.fact.query == query))
    }

    /// Makes the present answer to `query` a fact, without saying who asked.
    fn glance(&mut self, path: &Path, query: Query) {
        if !self.has_fact(path, query) {
            let finding = self.examine(path, query);
            self.account(path).facts.push(finding);
        }
    }

    /// Makes the present answer to `query` a fact.
    pub fn note(&mut self, path: &Path, query: Query) {
        self.glance(path, query);
        self.account(path).was_examined = true;
    }

    fn note_unless_own(&mut self, path: &Path, query: Query) {
        if !self.is_unaccounted(path) && !self.change_of(path).is_some_and(|change| change.has_happened(path)) {
            self.note(path, query);
        }
    }
}
