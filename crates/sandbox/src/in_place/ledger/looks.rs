//! The facts that come of calls which change nothing.

use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::CWD;

use super::{Found, Ledger};
use crate::host::Query;
use crate::in_place::programs::{self, Class};
use crate::in_place::walk::Reached;
use crate::trace::calls::Access;
use tenon_action::reads::Use;
use tenon_base::programs::library_name;
use tenon_store::Stat;

/// Anyone may use these without a trace of it in any file.
const HARMLESS_DEVICES: [&str; 6] = ["/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom", "/dev/ptmx"];
/// The C library asks the daemons behind these for users and groups, as it would read `/etc/passwd`.
const NAME_SERVICES: [&str; 2] = ["/run/nscd", "/run/systemd/userdb"];
/// A shell that reads a larger file is taken to compare times.
const LARGEST_SCRIPT: u64 = 4 << 20;

/// Whether `path` is where Python keeps compiled modules. Each is used only if it fits its source.
pub(super) fn is_compiled_python(path: &Path) -> bool {
    path.iter().any(|name| name == "__pycache__")
}

/// Whether Python takes the `compiled` module for good although its source was edited later. It compares only the
/// second and the size, which stand in bytes 8 to 16.
fn is_stale(compiled: &Path) -> Option<bool> {
    let module = compiled.file_name()?.to_str()?.split('.').next()?;
    let source = Stat::at(CWD, compiled.parent()?.with_file_name(format!("{module}.py"))).ok()?;
    if source.modified <= Stat::at(CWD, compiled).ok()?.modified {
        return Some(false);
    }
    let mut header = [0; 16];
    std::fs::File::open(compiled).ok()?.read_exact(&mut header).ok()?;
    Some(header[8..] == [(source.modified / 1_000_000_000) as u32, source.size as u32].map(u32::to_le_bytes).concat())
}

/// Whether an interpreter asks for the time of `path` in order to load it, and goes by its content.
pub(super) fn is_module(path: &Path) -> bool {
    path.extension()
        .is_some_and(|ending| ["py", "js", "cjs", "mjs", "json", "pm", "rb", "so"].iter().any(|known| ending == *known))
}

/// Whether a call that finds a file of an installed package at `path` is one by which an interpreter loads a module.
fn loads_module(path: &Path, access: Access) -> bool {
    // npm's hidden files are no modules, and scripts do compare their times.
    let is_hidden = path.file_name().is_some_and(|name| name.as_bytes().starts_with(b"."));
    if is_compiled_python(path) { access != Access::Stat } else { is_module(path) && !is_hidden }
}

impl Ledger<'_> {
    /// Notes that a device, pipe or socket is opened.
    pub(super) fn opens_special(&mut self, path: &Path) {
        let is_own = self.is_in_own_folder(path) || self.change_of(path).is_some_and(|change| change.before.is_none());
        let is_ignored = self.settings.ignores(path);
        let is_harmless = HARMLESS_DEVICES.iter().chain(&NAME_SERVICES).any(|harmless| path.starts_with(harmless));
        // The action has made a pseudo-terminal of its own if it is not tenon's caller's.
        let is_new_terminal = path.starts_with("/dev/pts") && !is_callers_terminal(path);
        if !(is_own || is_ignored || is_harmless || is_new_terminal) {
            self.doubt(format!("it used {}, which is a device, a pipe or a socket", path.display()));
        }
    }

    /// Notes a call that finds `reached`, by a program of `class`.
    pub fn looks(&mut self, Reached { path, found }: &Reached, access: Access, class: Class) {
        if self.declared.is_some() {
            self.note_look_of_rule(path, found);
        }
        let is_node_tool = class == Class::NodeTool;
        let is_machine_code = class == Class::Unknown;
        if is_machine_code && access == Access::Load && *found == Found::File && library_name(path).is_some() {
            self.times.note_machine_code(path);
        }
        let is_tracked = class == Class::Git && self.times.are_ignored && !path.iter().any(|name| name == ".git");
        let class = match class {
            Class::Git => Class::TimeTeller,
            Class::NodeTool => Class::TimeBlind,
            Class::Interpreter if *found == Found::File && self.is_installed(path) && loads_module(path, access) => {
                Class::TimeBlind
            }
            Class::Interpreter => Class::Unknown,
            other => other,
        };
        let reads = matches!(access, Access::Read | Access::Load | Access::Run);
        if reads && *found == Found::Special {
            self.opens_special(path);
        }
        if reads && *found == Found::File && class.is_shell() && !self.is_of_system(path) {
            let script =
                path.metadata().ok().filter(|file| file.len() <= LARGEST_SCRIPT).and_then(|_| std::fs::read(path).ok());
            self.times.shell_compares |= script.is_none_or(|script| programs::compares_times(&script));
        }
        // An interpreter may load a module's compiled form, and only ask for the time of its source.
        if *found == Found::File && !class.is_transparent() && access != Access::Probe && !self.is_of_system(path) {
            let is_used = reads || is_module(path);
            self.account(path).may_be_script |= is_used && !is_compiled_python(path);
        }
        let class = match class {
            Class::Configurer if !self.times.are_ignored => Class::Unknown,
            Class::Configurer
                if *found == Found::File
                    && !self.is_of_system(path)
                    && !is_compiled_python(path)
                    && !is_module(path) =>
            {
                self.configurer_measures |=
                    reads && std::fs::read(path).is_ok_and(|script| programs::measures_files(&script));
                self.glanced_by_configurer.extend((access == Access::Stat).then(|| path.clone()));
                Class::FileTool
            }
            _ if self.times.are_ignored && !class.is_transparent() => Class::TimeBlind,
            _ => class,
        };
        let is_only_cache = class == Class::TimeBlind && is_compiled_python(path);
        if is_only_cache && reads && *found == Found::File && is_stale(path) == Some(true) {
            self.doubt(format!("Python may have missed an edit of the source of {}", path.display()));
        }
        if self.is_unaccounted(path) || is_only_cache {
            return;
        }
        if self.change_of(path).is_some_and(|change| change.has_happened(path)) {
            return self.looks_at_own(path, access, class);
        }
        // Resolving a path into a root passes the folders above it, which say nothing of the result.
        let passes_by = class.is_transparent() || self.declared.is_some();
        if *found == Found::Folder && passes_by && !self.is_below_root(path) && self.has_root_in(path) {
            return;
        }
        if reads && access != Access::Run && *found == Found::File {
            self.hands_descriptor(path, class);
        }
        // Every interpreter asks for the folder that it starts in, so a root's own time cannot count.
        let is_of_project = !self.is_installed(path) && path.parent().is_some_and(|above| self.is_below_root(above));
        let tells_time =
            access == Access::Stat || access != Access::Probe && access != Access::Run && *found == Found::File;
        if is_of_project && tells_time && matches!(class, Class::Unknown | Class::TimeBlind) {
            let account = self.account(path);
            account.shows_time_to_script = !is_compiled_python(path);
            account.is_asked_by_tool |= is_node_tool && access == Access::Stat;
            account.is_asked_by_unknown |= class == Class::Unknown && access == Access::Stat;
        }
        if is_machine_code
            && reads
            && tells_time
            && !self.is_installed(path)
            && !self.is_of_system(path)
            && library_name(path).is_none()
        {
            self.account(path).is_opened_by_machine_code = true;
        }
        match (found, class) {
            (Found::File, _) if is_tracked && self.is_below_root(path) => self.note(path, Query::Tracked),
            (Found::File, _) if reads => self.note(path, Query::Content),
            (Found::File, _) if access == Access::Probe && class != Class::Toolchain => self.note(path, Query::Kind),
            (Found::File, _) if access != Access::Probe && self.is_of_system(path) => self.note(path, Query::Status),
            (Found::File, Class::Toolchain) => {
                self.glance(path, if access == Access::Probe { Query::Kind } else { Query::Shape })
            }
            (Found::File, Class::FileTool) => self.note(path, Query::Kind),
            (Found::File, Class::TextTool) => self.note(path, Query::Shape),
            (Found::File, Class::TimeBlind) => self.note(path, Query::Content),
            (Found::File, _) => {
                self.note(path, Query::Shape);
                self.asks_for_time(path, class);
            }
            // Every shell asks for the folder that it starts in, so a root's own time cannot count.
            (Found::Folder, Class::Make | Class::Shell | Class::PlainShell)
                if access == Access::Stat && path.parent().is_some_and(|above| self.is_below_root(above)) =>
            {
                self.note(path, Query::Kind);
                self.asks_for_time(path, class);
            }
            (Found::Absent, Class::Toolchain) if !reads => self.glance(path, Query::Kind),
            _ => self.note(path, Query::Kind),
        }
        let exists = matches!(found, Found::File | Found::Folder | Found::Link(_));
        // Such a program learns the time of a file that it has opened from the descriptor.
        if class == Class::TimeTeller && exists && access != Access::Probe && !self.is_of_system(path) {
            self.note(path, Query::Time);
        }
    }

    /// Notes that a program of `class` opens the file at `path`, and so can learn its time without a trace.
    pub fn hands_descriptor(&mut self, path: &Path, class: Class) {
        let class = match class {
            Class::Interpreter => Class::Unknown,
            Class::NodeTool => Class::TimeBlind,
            other => other,
        };
        let may_use_time = matches!(class, Class::Unknown | Class::TimeBlind | Class::Toolchain);
        if may_use_time && !self.is_of_system(path) && !self.is_unaccounted(path) {
            let reader = &mut self.account(path).reader;
            *reader = reader.filter(|earlier| *earlier != Class::Toolchain).or(Some(class));
        }
    }

    fn asks_for_time(&mut self, path: &Path, class: Class) {
        let (time, class) = match self.account(path).time.take() {
            None => (self.examine(path, Query::Time), class),
            Some((time, earlier)) if earlier == class || earlier.is_shell() && class.is_shell() => (time, class),
            // Several kinds of program have asked, so it counts as for the one that makes most of times.
            Some((time, earlier)) if earlier == Class::Make || class == Class::Make => (time, Class::Make),
            Some((time, _)) => (time, Class::Unknown),
        };
        self.account(path).time = Some((time, class));
    }

    /// A file that was written over has kept its mode, and one that was only given another mode has kept its time.
    fn looks_at_own(&mut self, path: &Path, access: Access, class: Class) {
        if matches!(access, Access::Stat | Access::Probe | Access::Run) && class != Class::Toolchain {
            self.shows_old_mode(path);
        }
        let has_old_time = self.change_of(path).is_some_and(|change| change.has_old_time(path));
        let goes_by_time = matches!(class, Class::TimeTeller | Class::Unknown | Class::Make)
            || class.is_shell() && self.times.shell_compares;
        if has_old_time && goes_by_time && path.is_file() {
            self.note(path, Query::Time);
        }
    }

    /// Notes that `folder` is listed. The fact is what it held before the action.
    pub fn lists(&mut self, folder: &Path) {
        self.note_use(folder, Use::Open);
        let is_new = self.change_of(folder).is_some_and(|change| !change.was_folder());
        let is_gone = folder.as_os_str().as_bytes().ends_with(b" (deleted)");
        if is_new || is_gone || self.is_unaccounted(folder) || self.has_fact(folder, Query::Listing) {
            return;
        }
        let finding = match self.old_listing(folder) {
            Some(finding) => finding,
            None => self.examine(folder, Query::Listing),
        };
        let account = self.account(folder);
        account.facts.push(finding);
        account.was_examined = true;
    }

    /// What `folder` held before the action changed entries of it, unless it has changed none.
    pub(super) fn old_listing(&self, folder: &Path) -> Option<std::sync::Arc<crate::host::Finding>> {
        let changed = self.changed_entries.get(folder.as_os_str())?.iter();
        let earlier =
            changed.filter_map(|path| Some((path.file_name()?, self.change_of(path)?.before.map(|it| it.file_type()))));
        Some(self.host.examine_listing(folder, &Vec::from_iter(earlier)))
    }
}

fn is_callers_terminal(path: &Path) -> bool {
    (0..3).any(|number| std::fs::read_link(format!("/proc/self/fd/{number}")).is_ok_and(|own| own == path))
}
