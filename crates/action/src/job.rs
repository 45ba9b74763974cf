//! One action with its inputs known, and what came of running it: the terms that the scheduler and the executors share.

use std::time::Duration;

use super::reads::Uses;
use tenon_graph::{Graph, Step, StepKind};
use tenon_store::{Hasher, Object};

/// The execution property that, when `"true"`, lets an action use the network.
pub const NETWORK: &str = "network";
/// The execution property that, when `"true"`, lets the result of an action that uses the network be cached.
const CACHEABLE: &str = "cacheable";
/// The execution property that names a folder which lasts from one run of an action to the next.
const LASTING_FOLDER: &str = "lasting folder";
/// The execution property that, when `"true"`, lets an action read the workspace's checkout.
pub const CHECKOUT: &str = "checkout";
/// The execution property that, when `"true"`, gives an action in place tenon's stdin, and passes its output on at once.
pub const CONSOLE: &str = "console";
/// The execution property that, when `"true"`, says that an action in place takes a file's time only for a sign of
/// its content.
pub const IGNORES_TIMES: &str = "ignores times";
/// The execution property that names a file or folder, from the `cwd` of an action in place, that is no part of its result.
/// An action with the build folder can name several there, with colons between.
pub const SCRATCH: &str = "scratch";
/// The execution property that, when `"true"`, says that an action in place does the same again on what it has left, as
/// a test is meant to.
pub const REPEATABLE: &str = "repeatable";
/// The execution property that, when `"true"`, runs an action of a rule in place. Its inputs and outputs in the folder
/// [`BUILT`] then lie in the workspace's build folder.
pub const BUILD_FOLDER: &str = "build folder";
pub const BUILT: &str = "target";
/// The execution property that names a file in which an action lists the caller's variables that count for it, each
/// in a line `# env-dep:NAME` as rustc writes them. A staged action gets those, and one in place counts no others.
pub const VARIABLES_FILE: &str = "variables file";
/// The execution property with further names that count as if they stood in that file, with spaces between.
/// With `NAME:SOURCE`, the variable `SOURCE` counts if `NAME` does.
pub const MORE_VARIABLES: &str = "more variables";
/// An action with the build folder gets this variable if tenon's stdin may have data. A test there then inherits that.
pub const HAS_STDIN: &str = "TENON_HAS_STDIN";
/// The execution property that gives output files in [`BUILT`] a second path there, each in a line `OUTPUT:PATH`.
const ALSO_AT: &str = "also at";
/// The execution property that names an output file which is whole once it appears, so that its users can start.
pub const EARLY_OUTPUT: &str = "early output";
/// The execution property that names a folder in [`BUILT`] which an action keeps from run to run. The result of the
/// same action without this property is as good as its own.
pub const INCREMENTAL: &str = "incremental";

#[derive(Clone, Debug, Default)]
pub struct Job<'a> {
    /// The label of the target that defined the action. It is no part of the declared key.
    pub label: &'a str,
    /// Never empty. Without the launcher.
    pub command: Vec<&'a str>,
    /// Sorted by name.
    pub env: Vec<(&'a str, &'a str)>,
    /// A plain relative path, or empty for the action's folder itself.
    pub cwd: &'a str,
    /// Sorted plain relative paths, none inside another; or a single tree at `.`.
    pub inputs: Vec<(&'a str, Object)>,
    /// The files or symlinks to produce, sorted, relative to the action's folder. One may lie in an output folder,
    /// or be an input too.
    pub output_files: Vec<&'a str>,
    /// The folders to produce, likewise. They may hold inputs, and one may be `.`.
    pub output_folders: Vec<&'a str>,
    /// Sorted by name.
    pub properties: Vec<(&'a str, &'a str)>,
    pub timeout: Option<Duration>,
    /// Whether the rule has asked for it to run every time.
    pub no_cache: bool,
    /// Whether it runs on the real files. Its `cwd` is then absolute, its inputs only give the order, and its one
    /// output is the tree of its effects.
    pub in_place: bool,
}

/// The words of `command`, and the pieces that a shell or an option parser would cut them into.
pub fn pieces<'a>(command: &[&'a str]) -> impl Iterator<Item = &'a str> {
    let is_separator = |letter: char| letter.is_whitespace() || "\"'`;&|()<>{}=,".contains(letter);
    let of_word = move |word: &&'a str| word.split(is_separator).chain(word.contains(is_separator).then_some(*word));
    command.iter().flat_map(of_word).filter(|piece| !piece.is_empty())
}

impl<'a> Job<'a> {
    /// The action `step` of `graph`, given the objects of its inputs.
    pub fn new(graph: &Graph, step: &Step, inputs: Vec<(&'a str, Object)>, timeout: Option<Duration>) -> Job<'a> {
        Job {
            label: graph.text(graph.origin(step).label),
            command: graph.words(step.command).collect(),
            env: graph.pairs(step.env).collect(),
            cwd: graph.text(step.cwd),
            inputs,
            output_files: graph.words(step.files).collect(),
            output_folders: graph.words(step.folders).collect(),
            properties: graph.pairs(step.properties).collect(),
            timeout,
            no_cache: step.no_cache(),
            in_place: step.kind() == StepKind::InPlace,
        }
    }

    /// How many files, and then how many trees, a result has.
    pub fn output_counts(&self) -> (usize, usize) {
        if self.in_place { (0, 1) } else { (self.output_files.len(), self.output_folders.len()) }
    }

    pub fn has_console(&self) -> bool {
        self.property(CONSOLE) == Some("true")
    }

    pub fn ignores_times(&self) -> bool {
        self.property(IGNORES_TIMES) == Some("true") || self.uses_build_folder()
    }

    pub fn uses_build_folder(&self) -> bool {
        self.property(BUILD_FOLDER) == Some("true")
    }

    /// The position of each output file that has a second path, with that path.
    pub fn second_paths(&self) -> impl Iterator<Item = (usize, &str)> {
        let pairs = self.property(ALSO_AT).into_iter().flat_map(str::lines).filter_map(|line| line.split_once(':'));
        pairs.filter_map(|(output, path)| Some((self.output_files.iter().position(|it| *it == output)?, path)))
    }

    /// A compiler or a script in place uses nearly all that it is given, so it gets none.
    pub fn can_have_read_set(&self) -> bool {
        !(self.in_place || self.uses_build_folder() && self.property(VARIABLES_FILE).is_some())
    }

    /// The same job without the incremental folder, if it has one.
    pub fn clean_form(&self) -> Option<Job<'a>> {
        self.property(INCREMENTAL)?;
        let properties = self.properties.iter().copied().filter(|(name, _)| *name != INCREMENTAL).collect();
        Some(Job { properties, ..self.clone() })
    }

    /// Whether its result depends on no earlier run of its own, and so can go to a server.
    pub fn is_shareable(&self) -> bool {
        self.lasting_folder().is_none() && self.property(INCREMENTAL).is_none()
    }

    pub fn is_cacheable(&self) -> bool {
        !self.no_cache && (!self.uses_network() || self.property(CACHEABLE) == Some("true"))
    }

    /// The timeout is left out too: it cannot change what a success produces.
    pub(super) fn hash_without_inputs(&self, hasher: &mut Hasher) {
        hasher.texts(&self.command).text(self.cwd).texts(&self.output_files).texts(&self.output_folders);
        for pairs in [&self.env, &self.properties] {
            hasher.texts(pairs.iter().map(|(name, _)| name)).texts(pairs.iter().map(|(_, value)| value));
        }
    }

    pub fn property(&self, name: &str) -> Option<&str> {
        self.properties.iter().find(|(key, _)| *key == name).map(|(_, value)| *value)
    }

    pub fn lasting_folder(&self) -> Option<&str> {
        self.property(LASTING_FOLDER)
    }

    /// Whether it reads the checkout, which only this machine has.
    pub fn sees_checkout(&self) -> bool {
        self.property(CHECKOUT) == Some("true")
    }

    pub fn runs_only_here(&self) -> bool {
        self.in_place || self.uses_build_folder() || self.lasting_folder().is_some() || self.sees_checkout()
    }

    pub fn uses_network(&self) -> bool {
        self.property(NETWORK) == Some("true")
    }
}

/// Whether `step` runs on the real files, be it a command of its own or a rule's action with the build folder.
pub fn runs_in_place(graph: &Graph, step: &Step) -> bool {
    step.kind() == StepKind::InPlace || graph.pairs(step.properties).any(|property| property == (BUILD_FOLDER, "true"))
}

/// [`Outcome::missed`] holds this if the action was refused the network.
pub const MISSED_NETWORK: &str = "\0network";

/// How an action's command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Exit(i32),
    Signal(i32),
    TimedOut,
    /// Killed by the kernel for lack of memory.
    OutOfMemory,
}

impl End {
    /// As a shell reports it: the exit code, or 128 plus the signal.
    pub fn status(self) -> i32 {
        match self {
            End::Exit(code) => code,
            End::Signal(signal) => 128 + signal,
            End::TimedOut | End::OutOfMemory => 128 + libc::SIGKILL,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Outcome {
    pub end: End,
    /// How long the command ran, as a timeout counts it, if the executor knows.
    pub elapsed: Option<Duration>,
    /// What it used of its folder. `None` counts as having read everything.
    pub uses: Option<Uses>,
    /// One for each of `output_files`, then of `output_folders`; gathered whatever `end` is, since an action may
    /// be allowed to fail. The error names the output that is missing or unacceptable.
    pub outputs: Result<Vec<Object>, String>,
    pub stdout: Object,
    pub stderr: Object,
    /// The stored set of facts about what the action saw of the host, or the reason why that is not known, in which case the
    /// result must not be cached. The empty blob always holds.
    pub host_facts: Result<Object, String>,
    /// For an action that sees the checkout and has no `host_facts`: the facts that are known. They justify no hit, but
    /// tell `--watch` what to wait for, and a project when to configure again.
    pub partial_host_facts: Option<Object>,
    /// For an action that failed: what it looked for and did not find, either relative to its folder, or absolute.
    /// The latest come last.
    pub missed: Vec<String>,
    /// Whether an output holds the path of the action's folder.
    pub names_own_folder: bool,
    /// Whether its trace shows that it would have done the same in the full sandbox.
    pub is_as_with_namespaces: bool,
}

/// Why an action could not be run at all.
#[derive(Debug, thiserror::Error)]
pub enum RunError {
    /// As it came from the store or from the blobs: the scheduler recovers from `Lost` and `Changed`.
    #[error(transparent)]
    Store(#[from] tenon_store::Error),
    #[error("interrupted")]
    Cancelled,
    /// The machine or a server is at fault, not the action.
    #[error("{0}")]
    Environment(String),
    /// A thread of the build has panicked, with this message.
    #[error("tenon has met a fault of its own, and has stopped the build: {0}")]
    Bug(String),
}
