//! Read sets: which of its inputs an action used, so that changes to the others need not run it again.
//!
//! A *read set* lists the paths in the action's folder that the action used, and how. It comes with one digest of what
//! the inputs answered at those paths. If other inputs give the same answers, the action would take the same course on
//! them, and its result can be reused. Results with read sets stand under a [weak key](WeakKeys), which leaves the
//! inputs out.

mod inputs;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

pub use self::inputs::Inputs;
use super::job::{Job, pieces};
use tenon_base::path;
use tenon_store::record::{Reader, Writer};
use tenon_store::{Digest, Hasher, Object};

/// How much an action has learnt of a path. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Use {
    /// Whether it is there and of which kind, whether a file is executable, and where a symlink leads.
    Kind,
    /// The size and time of a file. The time follows from the content.
    Status,
    /// The content of a file, or the names and kinds in a folder.
    Open,
    /// All that lies in a folder, however deep.
    Whole,
}

impl Use {
    /// Each use is stored as one of these letters.
    const LETTERS: [(char, Use); 4] = [('k', Use::Kind), ('s', Use::Status), ('o', Use::Open), ('w', Use::Whole)];
}

/// The uses of one run, by normal path within the action's folder. The folder itself is the empty path.
#[derive(Clone, Debug, Default)]
pub struct Uses(HashMap<String, Use>);

impl Uses {
    pub fn add(&mut self, path: &str, how: Use) {
        let path = if path == "." { "" } else { path.trim_end_matches('/') };
        match self.0.get_mut(path) {
            Some(known) => *known = how.max(*known),
            None => _ = self.0.insert(path.to_owned(), how),
        }
    }

    /// In no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (&str, Use)> {
        self.0.iter().map(|(path, how)| (path.as_str(), *how))
    }
}

/// The folders above the normal `path`, from the nearest to the empty path.
fn folders_above(path: &str) -> impl Iterator<Item = &str> {
    path.rmatch_indices('/').map(|(end, _)| &path[..end]).chain((!path.is_empty()).then_some(""))
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReadSet {
    /// For each path in order: the letter of its use, the path, and NUL.
    paths: Arc<str>,
    /// A digest of the paths, and of what the inputs answered at them.
    answers: Digest,
}

impl ReadSet {
    /// The read set of a run on `inputs`. There is none if a tree among them cannot be read.
    pub fn new(uses: &Uses, inputs: &Inputs) -> Option<ReadSet> {
        // Nothing new can be learnt inside a folder that was taken whole, or that the action made itself.
        let mut settled = HashSet::default();
        let mut sorted: Vec<(&str, Use)> = uses.iter().collect();
        sorted.sort_unstable();
        let mut paths = String::new();
        for (path, how) in sorted {
            if folders_above(path).any(|folder| settled.contains(folder)) {
                continue;
            }
            if how == Use::Whole || inputs.lacks(path)? {
                settled.insert(path);
            }
            paths.push(Use::LETTERS[how as usize].0);
            paths.extend([path, "\0"]);
        }
        let mut set = ReadSet { paths: paths.into(), answers: Digest::default() };
        set.answers = set.answers_of(inputs)?;
        Some(set)
    }

    /// Sorted by path.
    pub fn uses(&self) -> impl Iterator<Item = (&str, Use)> {
        self.paths.split_terminator('\0').map(|item| {
            let known = Use::LETTERS.iter().find_map(|(letter, how)| Some((item.strip_prefix(*letter)?, *how)));
            // Only a forged record has another letter. It then stands for having read everything.
            known.unwrap_or(("", Use::Whole))
        })
    }

    fn answers_of(&self, inputs: &Inputs) -> Option<Digest> {
        let mut hasher = Hasher::new("answers 1");
        hasher.text(&self.paths);
        for (path, how) in self.uses() {
            inputs.answer(path, how, &mut hasher)?;
        }
        Some(hasher.finish())
    }

    /// The paths at which `before` and `after` answer differently, unless a tree among them cannot be read.
    pub fn differences(&self, before: &Inputs, after: &Inputs) -> Option<Vec<(&str, Use)>> {
        let mut differences = Vec::new();
        for (path, how) in self.uses() {
            let answer = |inputs: &Inputs| {
                let mut hasher = Hasher::new("answer");
                inputs.answer(path, how, &mut hasher).map(|()| hasher.finish())
            };
            if answer(before)? != answer(after)? {
                differences.push((path, how));
            }
        }
        Some(differences)
    }

    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        self.paths.len()
    }

    /// The stored form is the digest and then the paths. No read set is the zero digest and no paths.
    pub fn write(set: Option<&ReadSet>, record: &mut Writer) {
        record.put(&set.map(|set| set.answers).unwrap_or_default()).text(set.map_or("", |set| &set.paths));
    }

    /// The outer `None` is for a damaged record.
    pub fn read(record: &mut Reader) -> Option<Option<ReadSet>> {
        let (answers, paths) = (record.get()?, record.text()?);
        Some((answers != Digest::default()).then(|| ReadSet { paths: paths.into(), answers }))
    }
}

/// Compares read sets with the inputs of one job. Results of one action mostly differ only in their answers, so the
/// answers for each list of paths are worked out once.
pub struct Matcher<'a> {
    inputs: Inputs<'a>,
    known: Vec<(Arc<str>, Option<Digest>)>,
}

impl<'a> Matcher<'a> {
    pub fn new(inputs: Inputs<'a>) -> Matcher<'a> {
        Matcher { inputs, known: Vec::new() }
    }

    /// Whether the inputs give the answers that `set` was made with.
    pub fn matches(&mut self, set: &ReadSet) -> bool {
        let known = self.known.iter().find(|(paths, _)| *paths == set.paths).map(|(_, answers)| *answers);
        let answers = known.unwrap_or_else(|| {
            let answers = set.answers_of(&self.inputs);
            self.known.push((set.paths.clone(), answers));
            answers
        });
        answers == Some(set.answers)
    }
}

/// The two keys under which a job's results with read sets can stand.
///
/// Few results are kept under a key, so a key should be shared by few actions. Both keys cover the target's label,
/// which keeps tests with one command apart. The first also covers the input files that the command names, which keeps
/// a thousand compiles of `main.c` apart. It is for results that did read all of those.
pub struct WeakKeys<'a> {
    with_named: Digest,
    bare: Digest,
    named: Vec<&'a str>,
}

impl<'a> WeakKeys<'a> {
    /// `salt` stands for the executor's settings.
    pub fn new(salt: &Digest, job: &Job<'a>) -> WeakKeys<'a> {
        let mut hasher = Hasher::new("weak key 2");
        job.hash_without_inputs(hasher.digest(salt).text(job.label));
        let bare = hasher.finish();

        let input = |word: &str| {
            let path = path::join(job.cwd, word);
            let at = job.inputs.binary_search_by(|(staged, _)| (*staged).cmp(&path)).ok()?;
            Some(job.inputs[at]).filter(|(_, object)| !object.is_tree())
        };
        let words = pieces(&job.command).filter(|word| !word.starts_with(['-', '/']));
        let mut named: Vec<(&str, Object)> = words.filter_map(input).collect();
        named.sort_unstable();
        named.dedup();
        let mut hasher = Hasher::new("weak key with named inputs 1");
        hasher.digest(&bare);
        named.iter().for_each(|(path, object)| _ = hasher.text(path).object(object));
        let with_named = if named.is_empty() { bare } else { hasher.finish() };
        WeakKeys { with_named, bare, named: named.into_iter().map(|(path, _)| path).collect() }
    }

    /// In the order in which to ask them.
    pub fn all(&self) -> Vec<Digest> {
        if self.named.is_empty() { vec![self.bare] } else { vec![self.with_named, self.bare] }
    }

    /// The one under which a result with `set` is kept.
    pub fn for_result(&self, set: &ReadSet) -> Digest {
        let opened: HashSet<&str> = set.uses().filter(|(_, how)| *how >= Use::Open).map(|(path, _)| path).collect();
        if self.named.iter().all(|path| opened.contains(path)) { self.with_named } else { self.bare }
    }
}
