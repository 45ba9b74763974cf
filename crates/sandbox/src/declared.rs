//! The caller's variables that an action says it depends on, in its [`VARIABLES_FILE`].
//!
//! A staged action starts without any. If it declares one that the caller has set, it runs again with that.
//! A build script also runs again, with the caller's `PATH`, if it looks for a program that differs there.

use std::collections::BTreeSet;
use std::io::Read;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};

use crate::host::{Fact, Host, Query, Shape};
use crate::trace::Seen;
use tenon_action::inheritance::Inheritance;
use tenon_action::job::{Job, MORE_VARIABLES, VARIABLES_FILE};
use tenon_action::roots::Roots;
use tenon_base::programs::is_system_folder;

const PREFIX: &str = "# env-dep:";
const PATH: &str = "PATH";

/// What an action has written to its file of variables.
pub struct Declaration {
    pub names: BTreeSet<String>,
    /// `*`: every variable counts.
    pub reads_all: bool,
    /// `!`: nothing is to be kept.
    pub runs_always: bool,
    /// `?`: `PATH` counts if it has a program of its own that the action has looked for.
    wants_own_programs: bool,
    /// The sources that rustc has listed by an absolute path.
    absolute_sources: Vec<PathBuf>,
}

impl Declaration {
    /// Whether Rust code that was included by an absolute path needs that path to stay as it is. Code of the checkout
    /// always does, since its panics name it. What a script has made in `built`, or a file with another ending, does if
    /// it asks for its own path.
    pub fn asks_for_own_path(&self, roots: &Roots, built: &Path) -> bool {
        let is_code = |path: &Path| path.extension().is_some_and(|it| it == "rs" || it == "in" || it == "inc");
        let asks = |code: String| {
            let is_whole_word =
                |at: usize| !code[..at].ends_with(|letter: char| letter.is_alphanumeric() || letter == '_');
            code.contains("Location::caller") || code.match_indices("file!").any(|(at, _)| is_whole_word(at))
        };
        let mut own = self.absolute_sources.iter().filter(|path| roots.contain(path));
        own.any(|path| is_code(path) && !path.starts_with(built) || std::fs::read_to_string(path).is_ok_and(asks))
    }
}

/// What `job` has declared so far in its `folder`.
pub fn read(job: &Job, folder: impl AsFd) -> Declaration {
    let open = |name| rustix::fs::openat(folder, name, OFlags::CLOEXEC | OFlags::NOFOLLOW, Mode::empty()).ok();
    let mut bytes = Vec::new();
    // An action that has failed early has declared nothing.
    let _ = job.property(VARIABLES_FILE).and_then(open).map(|file| std::fs::File::from(file).read_to_end(&mut bytes));
    let text = String::from_utf8_lossy(&bytes);
    let more = job.property(MORE_VARIABLES).into_iter().flat_map(str::split_whitespace);
    let declared = text.lines().filter_map(|line| line.strip_prefix(PREFIX)?.split('=').next());
    let mut names =
        BTreeSet::from_iter(declared.chain(more.clone().filter(|word| !word.contains(':'))).map(str::to_owned));
    for (name, source) in more.filter_map(|word| word.split_once(':')) {
        if names.contains(name) || names.contains("*") {
            names.insert(source.to_owned());
        }
    }
    let [reads_all, runs_always, wants_own_programs] = ["*", "!", "?"].map(|mark| names.remove(mark));
    let sources = text.lines().filter_map(|line| line.strip_suffix(':')).filter(|path| path.starts_with('/'));
    let absolute_sources = sources.map(|path| path.replace("\\ ", " ").into()).collect();
    Declaration { names, reads_all, runs_always, wants_own_programs, absolute_sources }
}

/// The variables that a staged action has been given so far.
pub struct Supply<'a> {
    caller: &'a Inheritance,
    /// The names that count for its result, whether or not they are set.
    counted: BTreeSet<String>,
    /// The facts that the caller has none of the programs that the last run looked for, but for the system's.
    programs: Vec<Fact>,
}

impl<'a> Supply<'a> {
    pub fn new(caller: &'a Inheritance) -> Supply<'a> {
        Supply { caller, counted: BTreeSet::new(), programs: Vec::new() }
    }

    /// Whether one of `names` is set, and has not been given. What the command sets itself wins in any case.
    pub fn lacks_any(&self, job: &Job, names: &BTreeSet<String>) -> bool {
        let is_own = |name: &str| job.command.iter().any(|word| word.split_once('=').is_some_and(|it| it.0 == name));
        names.iter().any(|name| !self.counted.contains(name) && self.caller.get(name).is_some() && !is_own(name))
    }

    /// Takes in what a run has `declared` and `seen`, and tells whether the action has to run again. It then gets `PATH`
    /// too, since a variable may name a program.
    pub fn extend(&mut self, job: &Job, mut declared: Declaration, seen: &Seen, host: &Host) -> bool {
        let is_on_path = |path: &&Path| path.parent().and_then(Path::to_str).is_some_and(is_system_folder);
        let paths = seen.findings.values().map(|finding| finding.fact.path.as_path()).filter(is_on_path);
        let names = paths.filter_map(|path| path.file_name()?.to_str());
        let counts = declared.wants_own_programs && !self.counted.contains(PATH);
        let names = BTreeSet::from_iter(names.filter(|_| counts));
        self.programs = names.into_iter().map(|name| host.fact_of_program(name)).collect();
        let is_listing = |fact: &Fact| fact.query == Query::Listing && fact.path.to_str().is_some_and(is_system_folder);
        let has_missed = self.programs.iter().any(|fact| fact.answer.shape() != Shape::Absent)
            || counts && seen.findings.values().any(|finding| is_listing(&finding.fact));
        declared.names.extend(has_missed.then(|| PATH.to_owned()));
        let lacks_any = self.lacks_any(job, &declared.names);
        self.counted.extend(declared.names.into_iter().chain(lacks_any.then(|| PATH.to_owned())));
        lacks_any
    }

    /// What the result of the last run rests on, of the caller's variables and programs.
    pub fn facts(&self, host: &Host) -> Vec<Fact> {
        self.counted.iter().map(|name| host.fact_of_variable(name)).chain(self.programs.iter().cloned()).collect()
    }

    /// The whole environment for the next run of `job`.
    pub fn environment(&self, job: &Job) -> Vec<(String, String)> {
        let own = job.env.iter().map(|(name, value)| (*name, (*value).to_owned()));
        let mut all = std::collections::BTreeMap::from_iter(own);
        for (name, value) in self.counted.iter().filter_map(|name| self.caller.get(name)) {
            // The toolchain that the rule has chosen stays ahead of the caller's programs, and the system's behind them.
            let own = all.get(name).filter(|_| name == PATH).into_iter().flat_map(|own| own.split(':'));
            let (last, first): (Vec<_>, Vec<_>) = own.partition(|own| is_system_folder(own));
            let value = [first, vec![value], last].concat().join(":");
            all.insert(name, value);
        }
        all.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
    }

    /// What to show as if it were on `PATH`, so that the action finds the paths in the variables that it is given.
    pub fn folders_to_show(&self) -> Vec<String> {
        let values = self.counted.iter().filter(|name| *name != PATH).filter_map(|name| self.caller.get(name));
        let pieces = values.flat_map(|(_, value)| value.split([':', ' ', '=', ',']));
        let paths = pieces.filter_map(|piece| {
            let start = piece.find('/')?;
            (start == 0 || piece.starts_with('-')).then(|| Path::new(&piece[start..]))
        });
        let is_of_prefix =
            |folder: &&Path| ["bin", "lib", "lib64", "include", "share"].iter().any(|it| folder.ends_with(it));
        let inside_prefix = |path: &Path| {
            let folder = path.ancestors().find(is_of_prefix).unwrap_or(path);
            folder.to_string_lossy().into_owned()
        };
        paths.filter(|path| path.exists()).map(inside_prefix).collect()
    }
}
