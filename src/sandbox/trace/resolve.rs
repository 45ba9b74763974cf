//! Following a path as the kernel does for an action, and collecting the facts about the host on which that rests.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::filter::Access;
use super::interpreter::{self, Interpreter};
use crate::sandbox::host::{Finding, Host, LOADER_CACHE, Query, Shape};
use crate::sandbox::view::{MAX_LINKS, Sight, View, push_names};

/// The kernel follows no longer chain of interpreters.
const MAX_INTERPRETERS: usize = 6;

/// The file system of one worker.
pub struct Geography {
    pub view: Arc<View>,
    /// The action's folder as the action calls it, and where that is on the host.
    pub action: (PathBuf, PathBuf),
    /// Likewise for the other folders that are the action's own.
    pub private: Vec<(PathBuf, PathBuf)>,
    /// Whether the rest of the host is out of reach, or merely not tracked.
    pub closed: bool,
}

#[derive(Default)]
pub struct Resolution {
    pub findings: Vec<Arc<Finding>>,
    /// Whether the way led through files that the action can change, so that it cannot be remembered.
    pub fleeting: bool,
    /// The path at which the view ends, with the names that were still to come.
    pub unseen: Option<PathBuf>,
    /// The path at which the host no longer matches the worker's mounts.
    pub outdated: Option<PathBuf>,
    /// A program that could not be read.
    pub unreadable: Option<PathBuf>,
    /// Whether the program is a shell, or a script for one.
    pub shell: bool,
}

enum Step {
    Folder,
    /// A regular file, with its path on the host.
    File(PathBuf),
    Link(PathBuf),
    DeadEnd,
}

pub struct Resolver<'a> {
    pub geography: &'a Geography,
    pub host: &'a Host,
    pub found: Resolution,
}

impl Resolver<'_> {
    /// `path` is absolute. `cwd` is asked for only if an interpreter's path is not.
    pub fn resolve(mut self, path: &Path, access: Access, follow: bool, cwd: impl Fn() -> PathBuf) -> Resolution {
        let bytes = path.as_os_str().as_bytes();
        let follow = follow || bytes.ends_with(b"/") || bytes.ends_with(b"/.");
        let query = match access {
            // Which libraries it leads to is recorded instead, or installing any library would rerun everything.
            Access::Load if path == LOADER_CACHE => None,
            Access::Probe => Some(Query::Shape),
            Access::Read | Access::Load | Access::Run => Some(Query::Content),
            Access::List => Some(Query::Listing),
        };
        let mut file = self.walk(path, query, follow);
        // The loader opens either the path that its cache gives for a name, or that name in the default folders.
        if access == Access::Load
            && !self.found.findings.is_empty()
            && query.is_some()
            && let Some(name) = path.file_name().filter(|name| name.as_bytes().windows(3).any(|part| part == b".so"))
        {
            self.found.findings.push(self.host.find(Path::new(name), Query::Library));
        }
        for _ in 0..MAX_INTERPRETERS {
            let Some(program) = file.take().filter(|_| access == Access::Run) else { break };
            let name = program.file_name().unwrap_or_default().as_bytes();
            self.found.shell |=
                matches!(name, b"sh" | b"bash" | b"dash" | b"ash" | b"busybox" | b"ksh" | b"mksh" | b"zsh");
            match interpreter::of(&program) {
                Ok(Some(Interpreter::Script(next) | Interpreter::Loader(next))) => {
                    self.found.fleeting |= next.is_relative();
                    file = self.walk(&if next.is_relative() { cwd().join(next) } else { next }, query, true);
                }
                Ok(None) => {}
                Err(_) => self.found.unreadable = Some(program),
            }
        }
        self.found
    }

    /// Returns the host's path for the regular file at the end, if there is one.
    fn walk(&mut self, path: &Path, query: Option<Query>, follow: bool) -> Option<PathBuf> {
        let (mut at, mut rest, mut links) = (PathBuf::from("/"), Vec::new(), 0);
        push_names(&mut rest, path);
        while let Some(name) = rest.pop() {
            if name == ".." {
                at.pop();
                if rest.is_empty() && at.parent().is_some() {
                    self.step(&at, &rest, query);
                }
                continue;
            }
            at.push(name);
            match self.step(&at, &rest, query) {
                Step::Folder => {}
                Step::Link(target) if (follow || !rest.is_empty()) && links < MAX_LINKS => {
                    links += 1;
                    at = at.parent().filter(|_| target.is_relative()).unwrap_or(Path::new("/")).to_owned();
                    push_names(&mut rest, &target);
                    if rest.is_empty() {
                        self.step(&at, &rest, query);
                    }
                }
                Step::File(file) if rest.is_empty() => return Some(file),
                _ => return None,
            }
        }
        None
    }

    /// Looks at `at`, with the names `rest` still to come.
    fn step(&mut self, at: &Path, rest: &[OsString], query: Option<Query>) -> Step {
        let geography = self.geography;
        let locate = |(name, place): &(PathBuf, PathBuf)| Some(place.join(at.strip_prefix(name).ok()?));
        if let Some(place) = locate(&geography.action) {
            return self.own_step(place);
        }
        if at.starts_with("/proc") {
            return Step::DeadEnd;
        }
        let whole = || rest.iter().rev().fold(at.to_owned(), |path, name| path.join(name));
        let private = geography.private.iter().find_map(locate);
        let sight = geography.view.sight(at);
        match (sight, private) {
            (Sight::Nothing, Some(place)) => {
                let step = self.own_step(place);
                if matches!(step, Step::DeadEnd) {
                    self.found.unseen = Some(whole());
                }
                return step;
            }
            (Sight::Awaited, Some(place)) if place.symlink_metadata().is_ok() => return self.own_step(place),
            (Sight::Nothing, None) if at == "/dev" => return Step::Folder,
            (Sight::Nothing, None) => {
                self.found.unseen = Some(whole());
                return if geography.closed { Step::DeadEnd } else { self.own_step(at.to_owned()) };
            }
            (Sight::Passage, _) => return Step::Folder,
            (Sight::Awaited, private) => self.found.fleeting |= private.is_some(),
            (Sight::Host, _) => {}
        }
        let finding = self.host.find(at, Query::Shape);
        let shape = finding.fact.answer.shape();
        // What lies in a folder that the user may not enter is not there for the action either.
        let there = !matches!(shape, Shape::Absent | Shape::Unreadable);
        if geography.view.is_outdated_at(at) || sight == Sight::Awaited && there {
            self.found.outdated = Some(at.to_owned());
        }
        let (last, findings) = (rest.is_empty(), &mut self.found.findings);
        match shape {
            Shape::Folder => {
                if last && query == Some(Query::Listing) {
                    findings.push(self.host.find(at, Query::Listing));
                } else if rest.last().is_none_or(|next| next == "..") {
                    // Otherwise the fact about what is inside speaks for the folder too.
                    findings.push(finding);
                }
                Step::Folder
            }
            Shape::File | Shape::Executable if last => {
                findings.extend(query.map(|query| self.host.find(at, query)));
                Step::File(at.to_owned())
            }
            // The whole path, since a new folder on the way is no reason to run again.
            Shape::Absent if !last => {
                findings.push(self.host.find(&whole(), Query::Shape));
                if findings.last().is_some_and(|whole| whole.fact.answer.shape() != Shape::Absent) {
                    self.found.outdated = Some(at.to_owned());
                }
                Step::DeadEnd
            }
            _ => {
                let step = finding.target.clone().map_or(Step::DeadEnd, Step::Link);
                findings.push(finding);
                step
            }
        }
    }

    /// A step that is not recorded, though it may lead back to the host.
    fn own_step(&mut self, place: PathBuf) -> Step {
        self.found.fleeting = true;
        match fs::symlink_metadata(&place).map(|found| found.file_type()) {
            Ok(kind) if kind.is_dir() => Step::Folder,
            Ok(kind) if kind.is_file() => Step::File(place),
            Ok(kind) if kind.is_symlink() => fs::read_link(place).map_or(Step::DeadEnd, Step::Link),
            _ => Step::DeadEnd,
        }
    }
}
