//! The caller's variables that an action says it depends on, in its [`VARIABLES_FILE`].
//!
//! A staged action starts without any. If it declares one that the caller has set, it runs again with that. The same
//! goes for `PATH` if it wants the caller's programs, and has looked for one that the caller would find elsewhere.

use std::collections::BTreeSet;
use std::io::Read;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};

use tenon_action::inheritance::Inheritance;
use tenon_action::job::{Job, MORE_VARIABLES, VARIABLES_FILE};
use tenon_base::programs;

const PREFIX: &str = "# env-dep:";
const PATH: &str = "PATH";
const SYSTEM_FOLDERS: [&str; 3] = ["/usr/local/bin", "/usr/bin", "/bin"];

#[derive(Default)]
pub struct Declaration {
    pub names: BTreeSet<String>,
    /// `*`: every variable counts.
    pub reads_all: bool,
    /// `!`: nothing is to be kept.
    pub runs_always: bool,
    /// `?`: the programs that the action looks for have to be those that the caller would find.
    pub wants_programs: bool,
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
    let mut names = BTreeSet::from_iter(declared.chain(more).map(str::to_owned));
    let [reads_all, runs_always, wants_programs] = ["*", "!", "?"].map(|mark| names.remove(mark));
    Declaration { names, reads_all, runs_always, wants_programs }
}

/// The real file of the program `name`, as the `caller` would find it.
pub fn callers_program(caller: &Inheritance, name: &Path) -> Option<PathBuf> {
    programs::find(name, caller.get(PATH)?.1)?.canonicalize().ok()
}

/// The variables that a staged action has been given so far.
pub struct Supply<'a> {
    caller: &'a Inheritance,
    /// The names that count for its result, whether or not they are set.
    pub counted: BTreeSet<String>,
    /// The programs that it has looked for. Unless `PATH` is counted, it found for each what the caller would.
    pub programs: BTreeSet<PathBuf>,
}

impl<'a> Supply<'a> {
    pub fn new(caller: &'a Inheritance) -> Supply<'a> {
        Supply { caller, counted: BTreeSet::new(), programs: BTreeSet::new() }
    }

    /// Whether one of `names` is set, and has not been given. What the command sets itself wins in any case.
    pub fn lacks_any(&self, job: &Job, names: &BTreeSet<String>) -> bool {
        let is_own = |name: &str| job.command.iter().any(|word| word.split_once('=').is_some_and(|it| it.0 == name));
        names.iter().any(|name| !self.counted.contains(name) && self.caller.get(name).is_some() && !is_own(name))
    }

    /// Takes in what a run has `declared` and the `paths` that it has used, and tells whether the action has to run again.
    /// It then gets `PATH` too, since a variable may name a program.
    pub fn extend<'p>(&mut self, job: &Job, declared: Declaration, paths: impl Iterator<Item = &'p Path>) -> bool {
        let lacks_any =
            self.lacks_any(job, &declared.names) || declared.wants_programs && self.misses_program(job, paths);
        self.counted.extend(declared.names.into_iter().chain(lacks_any.then(|| PATH.to_owned())));
        lacks_any
    }

    /// Notes the programs among `paths`, and tells whether the caller has another for any. What the job's own `PATH`
    /// finds outside the system's folders was chosen by its rule, and stays.
    fn misses_program<'p>(&mut self, job: &Job, paths: impl Iterator<Item = &'p Path>) -> bool {
        let own = job.env.iter().find(|(name, _)| *name == PATH).map_or("", |(_, folders)| folders);
        let is_of_system = |path: &Path| path.parent().is_some_and(|it| SYSTEM_FOLDERS.map(Path::new).contains(&it));
        let names =
            BTreeSet::from_iter(paths.filter(|path| is_of_system(path)).filter_map(Path::file_name).map(Path::new));
        let found = names.into_iter().map(|name| (name, programs::find(name, own)));
        let mut differs = false;
        for (name, found) in found.filter(|(_, found)| found.as_deref().is_none_or(is_of_system)) {
            // A caller whose PATH lacks the system's program is better off with it than with a failure.
            let callers = callers_program(self.caller, name);
            differs |= callers.is_some() && callers != found.and_then(|path| path.canonicalize().ok());
            self.programs.insert(name.to_owned());
        }
        differs && !self.counted.contains(PATH)
    }

    /// The whole environment for the next run of `job`.
    pub fn environment(&self, job: &Job) -> Vec<(String, String)> {
        let own = job.env.iter().map(|(name, value)| (*name, (*value).to_owned()));
        let mut all = std::collections::BTreeMap::from_iter(own);
        for (name, value) in self.counted.iter().filter_map(|name| self.caller.get(name)) {
            let further = all.get(name).filter(|_| name == PATH).map(|own| format!(":{own}")).unwrap_or_default();
            all.insert(name, format!("{value}{further}"));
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
        // The shims of a manager of versions, such as pyenv, need the folder that holds them.
        let folders = self.caller.get(PATH).filter(|_| self.counted.contains(PATH)).map_or("", |(_, folders)| folders);
        let managers = folders.split(':').filter_map(|folder| folder.strip_suffix("/shims")).map(str::to_owned);
        paths.filter(|path| path.exists()).map(inside_prefix).chain(managers).collect()
    }
}
