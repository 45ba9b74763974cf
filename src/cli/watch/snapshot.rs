//! The state in which a process found all that its request depends on. Comparing two of these tells whether a build
//! would differ now, whichever way the change came.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{Hash, Hasher as _};
use std::path::{Path, PathBuf};

use rustix::fs::CWD;
use serde::{Deserialize, Serialize};

use tenon_action::job::runs_in_place;
use tenon_base::text::quoted;
use tenon_exec::state::{Record, Trust};
use tenon_exec::{Build, Engine};
use tenon_graph::{Graph, Step, Survey};
use tenon_repo::Config;
use tenon_sandbox::Change;
use tenon_store::observe::{Aspect, Observation};
use tenon_store::{Stamp, Stat};

/// Something that a request depends on.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Subject {
    /// The absolute path of a file or folder. Bytes that are not UTF-8 are replaced.
    Path(String),
    /// The roots and bindings of the repository with this name.
    Repository(String),
    /// What the program of this name prints.
    Answer(String),
    /// Whether the request can be analysed.
    Analysis,
}

impl Subject {
    pub fn path(path: &Path) -> Subject {
        Subject::Path(path.to_string_lossy().into_owned())
    }

    /// How messages name it. Paths are shown from the folder `top`.
    pub fn describe(&self, top: &Path) -> String {
        match self {
            Subject::Path(path) => Path::new(path).strip_prefix(top).unwrap_or(path.as_ref()).display().to_string(),
            Subject::Repository(name) => format!("repository {}", quoted(name)),
            Subject::Answer(program) => format!("the answer of {program}"),
            Subject::Analysis => "something that analysis reads".to_owned(),
        }
    }
}

/// The default is that of a process that failed before it came to analysis.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    /// Each subject with a hash of its state. A path may be there more than once.
    states: Vec<(Subject, u64)>,
    /// The digest of each command's answer. These are kept apart, because a cached export target needs no asking.
    answers: BTreeMap<String, String>,
    analysed: bool,
}

/// The stamp of the file that `path` leads to, if there is one.
pub fn stamp(path: &Path) -> Option<Stamp> {
    Stat::following(CWD, path).ok().map(|stat| stat.stamp)
}

impl Snapshot {
    fn add(&mut self, subject: Subject, state: impl Hash) {
        // Unlike the hashers of maps, this one is the same in every process.
        let mut hasher = xxhash_rust::xxh3::Xxh3Default::new();
        state.hash(&mut hasher);
        self.states.push((subject, hasher.finish()));
    }

    /// Adds those of `files` that exist, as they are now.
    pub fn add_files(&mut self, files: impl IntoIterator<Item = PathBuf>) {
        for file in files {
            if let Some(stamp) = stamp(&file).filter(|_| !file.is_dir()) {
                self.add(Subject::path(&file), stamp);
            }
        }
    }

    /// A `to_git` root is a tree here, so a commit or an edit that changes the root shows.
    pub fn add_repositories(&mut self, config: &Config) {
        for (name, spec) in &config.repositories {
            self.add(
                Subject::Repository(name.clone()),
                (&spec.roots, &spec.file_names, &spec.bindings, spec.view_digests()),
            );
        }
        config.observations().for_each(|seen| self.add_observation(seen));
    }

    fn add_observation(&mut self, seen: &Observation) {
        match (seen.path(), seen.aspect) {
            // The entries that matter are there as sources or descriptions. The others may come and go.
            (Some(path), Aspect::Listing) => self.add(Subject::path(&path), seen.found.is_some()),
            (Some(path), _) => self.add(Subject::path(&path), seen.found),
            (None, Aspect::Answer) => _ = self.answers.insert(seen.name.clone(), format!("{:?}", seen.found)),
            // Every child has the same variables.
            (None, _) => {}
        }
    }

    pub fn add_graph(&mut self, graph: &Graph, survey: &Survey) {
        for (source, stat) in graph.sources.iter().zip(&survey.sources) {
            self.add(Subject::path(&graph.source_path(source)), stat.stamp);
        }
        graph.observed().for_each(|seen| self.add_observation(&seen));
        self.analysed = true;
    }

    /// Something that differs in `later`.
    pub fn difference(&self, later: &Snapshot) -> Option<Subject> {
        if self.analysed != later.analysed {
            return Some(Subject::Analysis);
        }
        let differs =
            |(command, answer): &(&String, &String)| later.answers.get(*command).is_some_and(|it| it != *answer);
        if let Some((command, _)) = self.answers.iter().find(differs) {
            return Some(Subject::Answer(command.split('\0').next().unwrap_or_default().to_owned()));
        }
        if self.states == later.states {
            return None;
        }
        let [before, after] = [self, later].map(|snapshot| snapshot.states.iter().collect::<BTreeSet<_>>());
        before.symmetric_difference(&after).next().map(|(subject, _)| subject.clone())
    }
}

/// The files of the host that are no longer as the actions of `build` saw them. Each action names its first only.
pub fn outdated_host_files(engine: &Engine, build: &Build) -> BTreeSet<String> {
    // An action in place may have changed what it read.
    let has_only_read = |(step, record): &(&Step, &Record)| {
        !runs_in_place(&build.graph, step)
            || record.trust != Trust::NONE && engine.sandbox.changed_by(&record.run.host_facts).is_empty()
    };
    let holds = |record: &Record| engine.sandbox.holds(&record.run.host_facts, &mut Default::default());
    let outdated = build.graph.steps.iter().zip(&build.state.records).filter(has_only_read).filter_map(
        |(_, record)| match holds(record) {
            Err(Change::Path { path, .. }) => Some(path.to_string_lossy().into_owned()),
            _ => None,
        },
    );
    outdated.collect()
}

/// The files of the host that have been found outdated, each with its stamp at the last look.
///
/// An action that fails, or that a build does not reach, gets no new record of what it saw. So such a file may stay
/// outdated, or cease to be named, and only its stamp tells whether it has changed again.
#[derive(Default)]
pub struct HostFiles(BTreeMap<String, Option<Stamp>>);

impl HostFiles {
    /// A file that is `outdated` for the first time, or that has changed since the last call.
    pub fn changed(&mut self, outdated: &BTreeSet<String>) -> Option<Subject> {
        let paths: BTreeSet<String> = self.0.keys().chain(outdated).cloned().collect();
        let mut changed = None;
        for path in paths {
            let now = stamp(Path::new(&path));
            if self.0.insert(path.clone(), now) != Some(now) {
                changed = changed.or(Some(Subject::Path(path)));
            }
        }
        changed
    }

    /// Call it after a build has succeeded, since every action has a record then.
    pub fn forget_all_but(&mut self, outdated: &BTreeSet<String>) {
        self.0.retain(|path, _| outdated.contains(path));
    }
}
