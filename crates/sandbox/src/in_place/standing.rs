//! The record that a build folder keeps of the actions whose work stands in it.
//!
//! The cache can tell what an action would do, but only by looking at all that this one action read. This record tells
//! for all actions at once that there is nothing to do. It holds each distinct fact once, with a stamp that vouches for
//! it, so a build that changes nothing costs a `stat` for each file that was read and for each folder that was searched.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bytemuck::{Pod, Zeroable};
use foldhash::{HashMap, HashSet};
use rayon::prelude::*;
use rustix::fs::CWD;

use super::effects;
use crate::Sandbox;
use crate::host::{Answer, Fact, Host, Query, Shape};
use tenon_store::record::{Reader, Tag, Writer, map};
use tenon_store::{Blobs, Digest, IoContext, Object, Stamp, Stat};

/// The record holds a digest of the roots' paths, the paths of all facts end to end, and the tables of [`FactRow`],
/// [`ActionRow`] and the actions' facts. Facts are sorted by path, and actions by name.
const TAG: &Tag = b"stand  1";
/// Below this many facts, waking another thread costs more than it saves.
const BATCH: usize = 512;
/// The record is written again for new stamps alone if they spare the next build about this many calls of `stat`.
const WORTH_SAVING: usize = 200;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct FactRow {
    answer: Answer,
    /// While the witness has this stamp, the fact holds. The witness is the path itself or, for one that is absent,
    /// the nearest folder above it. Its path is the first `witness_length` bytes of the fact's.
    stamp: Stamp,
    start: u32,
    length: u32,
    witness_length: u32,
    query: u16,
    /// Whether it tells what an action has left at a declared output. Such a fact follows later changes by the build.
    is_output: u16,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct ActionRow {
    name: [u64; 2],
    definition: [u64; 2],
    /// The positions of its facts are `links[start..end]`.
    start: u32,
    end: u32,
    seconds: f32,
    /// A short hash of the variables that it had.
    variables: u32,
}

fn hash(text: &str) -> [u64; 2] {
    bytemuck::cast(xxhash_rust::xxh3::xxh3_128(text.as_bytes()))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Holds,
    /// It holds, but an action that is going to run may change that.
    Pending,
    Fails,
}

/// What is known of a path, for the record of an action.
#[derive(Clone)]
pub struct Knowledge {
    fact: Fact,
    is_output: bool,
}

impl Knowledge {
    pub fn path(&self) -> &Path {
        &self.fact.path
    }

    pub fn is_of_content(&self) -> bool {
        self.fact.query == Query::Content && self.fact.answer.shape() != Shape::Absent
    }

    /// Whether no more is known than what kind of thing is there.
    pub fn is_of_presence(&self) -> bool {
        self.fact.query == Query::Kind
    }

    /// Whether it is of a file that git has looked at, as it may at every one.
    pub fn is_of_git(&self) -> bool {
        self.fact.query == Query::Tracked
    }

    pub fn is_of_listing(&self) -> bool {
        self.fact.query == Query::Listing
    }

    pub fn is_output(&self) -> bool {
        self.is_output
    }

    pub fn is_absent(&self) -> bool {
        self.fact.answer.shape() == Shape::Absent
    }

    /// The time of the file, if that is what is known.
    pub fn time(&self) -> Option<i128> {
        (self.fact.query == Query::Time && !self.is_absent()).then(|| self.fact.answer.time())
    }
}

/// What of a path can make an action due.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Aspect {
    Time,
    Content,
    /// The content, of a file that the action has made.
    Output,
}

impl Sandbox {
    /// Looks at the absolute `path` now.
    pub fn learn(&self, path: &Path, aspect: Aspect) -> Knowledge {
        let query = match aspect {
            Aspect::Time => Query::Time,
            Aspect::Content | Aspect::Output => Query::Content,
        };
        Knowledge { fact: self.shared.host.examine(path, query).fact.clone(), is_output: aspect == Aspect::Output }
    }

    /// Looks again at what `known` is about.
    pub fn learn_again(&self, known: &Knowledge) -> Knowledge {
        Knowledge { fact: self.shared.host.examine(known.path(), known.fact.query).fact.clone(), ..*known }
    }

    /// What the run with these `facts` knew of files.
    pub fn knowledge(&self, facts: &Object) -> Option<Vec<Knowledge>> {
        let facts = self.shared.host.facts_of_files(facts)?;
        Some(facts.into_iter().map(|fact| Knowledge { fact, is_output: false }).collect())
    }

    /// For a result with these `facts` and `effects`, which are in place: the paths that it has changed, and what it
    /// knew of all others.
    pub fn trail(&self, facts: &Object, effects: &Object, blobs: &dyn Blobs) -> Option<(Vec<PathBuf>, Vec<Knowledge>)> {
        let changed = effects::paths(effects, &self.shared.settings.in_place.roots, blobs).ok()?;
        let own = HashSet::from_iter(changed.iter().map(PathBuf::as_path));
        let own_folders = HashSet::from_iter(changed.iter().filter_map(|path| path.parent()));
        let is_outdated = |fact: &Fact| {
            own.contains(&*fact.path) || fact.query == Query::Listing && own_folders.contains(&*fact.path)
        };
        let known = self.shared.host.facts_of_files(facts)?.into_iter().filter(|fact| !is_outdated(fact));
        let known = known.map(|fact| Knowledge { fact, is_output: false }).collect();
        Some((changed, known))
    }
}

pub struct Standing<'a> {
    host: &'a Host,
    file: PathBuf,
    /// A short hash of the caller's variables.
    variables: u32,
    text: Vec<u8>,
    facts: Vec<FactRow>,
    verdicts: Vec<Verdict>,
    /// The facts before this position are sorted. The others are found through `added`.
    sorted: usize,
    added: HashMap<PathBuf, Vec<u32>>,
    actions: HashMap<[u64; 2], ActionRow>,
    links: Vec<u32>,
    /// Whether all facts have the verdict [`Verdict::Holds`].
    all_hold: bool,
    has_changed: bool,
}

impl<'a> Standing<'a> {
    /// Reads the record in `file`, and finds out which of its facts hold.
    pub fn load(file: PathBuf, sandbox: &'a Sandbox) -> Standing<'a> {
        let mut standing = Standing::read(file, sandbox);
        standing.examine_all();
        standing
    }

    /// Reads the record in `file`, and looks at no other file, so no action is current. A record that is missing, damaged
    /// or from another place counts as empty.
    pub fn read(file: PathBuf, sandbox: &'a Sandbox) -> Standing<'a> {
        let host = &sandbox.shared.host;
        let decode = |bytes: &[u8]| {
            let mut record = Reader::open(TAG, bytes)?;
            let is_from_here = record.get::<Digest>()? == host.fact_of_roots().answer.digest();
            is_from_here.then(|| Some((record.vec()?, record.vec()?, record.vec::<ActionRow>()?, record.vec()?)))?
        };
        let (text, facts, actions, links) = map(&file).and_then(|bytes| decode(&bytes)).unwrap_or_default();
        let actions = actions.into_iter().map(|action| (action.name, action)).collect();
        let (sorted, verdicts, added) = (Vec::len(&facts), vec![Verdict::Fails; Vec::len(&facts)], HashMap::default());
        Standing {
            host,
            file,
            variables: bytemuck::pod_read_unaligned(&sandbox.shared.settings.in_place.variables.digest().0[..4]),
            text,
            facts,
            verdicts,
            sorted,
            added,
            actions,
            links,
            all_hold: false,
            has_changed: false,
        }
    }

    /// Judges every fact anew.
    pub fn examine_all(&mut self) {
        self.verdicts = vec![Verdict::Holds; self.facts.len()];
        let (host, text) = (self.host, &self.text);
        let batches = self.facts.par_chunks_mut(BATCH).zip(self.verdicts.par_chunks_mut(BATCH));
        let spared: usize = batches.map(|(rows, verdicts)| examine(host, text, rows, verdicts)).sum();
        self.has_changed |= spared >= WORTH_SAVING;
        self.all_hold = self.verdicts.iter().all(|verdict| *verdict == Verdict::Holds);
    }

    fn path(&self, row: &FactRow) -> &[u8] {
        row.path(&self.text)
    }

    /// The positions of the facts about `path`.
    fn facts_about(&self, path: &Path) -> Vec<u32> {
        let wanted = path.as_os_str().as_bytes();
        let first = self.facts[..self.sorted].partition_point(|row| self.path(row) < wanted);
        let stored = (first..self.sorted).take_while(|at| self.path(&self.facts[*at]) == wanted).map(|at| at as u32);
        stored.chain(self.added.get(path).into_iter().flatten().copied()).collect()
    }

    fn links_of(&self, action: &ActionRow) -> &[u32] {
        &self.links[action.start as usize..action.end as usize]
    }

    /// Whether the action `name` has done its work as `definition` says, and would do the same again.
    pub fn is_current(&self, name: &str, definition: &str) -> bool {
        self.actions.get(&hash(name)).is_some_and(|action| {
            let holds = |fact: &u32| self.verdicts[*fact as usize] == Verdict::Holds;
            action.definition == hash(definition) && (self.all_hold || self.links_of(action).iter().all(holds))
        })
    }

    /// Whether the action `name` did its work under the variables that there are now.
    pub fn has_same_variables(&self, name: &str) -> bool {
        self.actions.get(&hash(name)).is_some_and(|action| action.variables == self.variables)
    }

    pub fn knows(&self, name: &str) -> bool {
        self.actions.contains_key(&hash(name))
    }

    /// How long the action `name` took when it last ran, or 0.
    pub fn seconds(&self, name: &str) -> f32 {
        self.actions.get(&hash(name)).map_or(0.0, |action| action.seconds)
    }

    /// What the record of the action `name` rests on.
    pub fn knowledge(&self, name: &str) -> impl Iterator<Item = Knowledge> {
        let links = self.actions.get(&hash(name)).into_iter().flat_map(|action| self.links_of(action));
        links
            .map(|at| &self.facts[*at as usize])
            .filter_map(|row| Some(Knowledge { fact: row.fact(&self.text)?, is_output: row.is_output != 0 }))
    }

    /// Every declared output that some action has made here.
    pub fn outputs(&self) -> impl Iterator<Item = &Path> {
        self.facts.iter().filter(|row| row.is_output != 0).map(|row| Path::new(OsStr::from_bytes(self.path(row))))
    }

    /// Notes that an action is going to write the real `path`. Until [`Standing::has_changed`] is told of it, no action
    /// that has looked there is current.
    pub fn will_change(&mut self, path: &Path) {
        for at in self.facts_about(path) {
            let verdict = &mut self.verdicts[at as usize];
            if *verdict == Verdict::Holds && self.facts[at as usize].is_output == 0 {
                (*verdict, self.all_hold) = (Verdict::Pending, false);
            }
        }
    }

    /// Judges the facts about the real `path` anew. If the build `has_written` it, it is as the build wants it.
    pub fn has_changed(&mut self, path: &Path, has_written: bool) {
        for at in self.facts_about(path).into_iter().map(|at| at as usize) {
            let row = &mut self.facts[at];
            let Some(fact) = row.fact(&self.text) else { continue };
            let now = self.host.examine(path, fact.query).fact.answer;
            if row.is_output != 0 && has_written && self.verdicts[at] == Verdict::Holds && now.shape() != Shape::Absent
            {
                (row.answer, self.has_changed) = (now, true);
            }
            row.stamp = Stamp::NONE;
            self.verdicts[at] = if row.answer == now { Verdict::Holds } else { Verdict::Fails };
            self.all_hold &= row.answer == now;
        }
    }

    fn intern(&mut self, Knowledge { fact, is_output }: Knowledge) -> u32 {
        let (answer, query, is_output) = (fact.answer, fact.query as u16, u16::from(is_output));
        let is_same = |at: &u32| {
            let row = &self.facts[*at as usize];
            (row.query, row.is_output, row.answer) == (query, is_output, answer)
        };
        if let Some(known) = self.facts_about(&fact.path).into_iter().find(is_same) {
            if self.verdicts[known as usize] == Verdict::Fails {
                self.verdicts[known as usize] = Verdict::Holds;
            }
            return known;
        }
        let (path, position) = (fact.path.as_os_str().as_bytes(), self.facts.len() as u32);
        let (start, length) = (self.text.len() as u32, path.len() as u32);
        self.text.extend(path);
        self.facts.push(FactRow {
            answer,
            stamp: Stamp::NONE,
            start,
            length,
            witness_length: length,
            query,
            is_output,
        });
        self.verdicts.push(Verdict::Holds);
        self.added.entry(fact.path).or_default().push(position);
        position
    }

    /// Notes that the action `name` is current as long as all that is `known` holds.
    pub fn remember(&mut self, name: &str, definition: &str, seconds: f32, known: Vec<Knowledge>) {
        let mut positions = Vec::from_iter(known.into_iter().map(|known| self.intern(known)));
        positions.sort_unstable();
        positions.dedup();
        let start = self.links.len() as u32;
        self.links.extend(positions);
        let (name, definition, end) = (hash(name), hash(definition), self.links.len() as u32);
        self.actions.insert(name, ActionRow { name, definition, start, end, seconds, variables: self.variables });
        self.has_changed = true;
    }

    /// Makes the action `name` due until it is remembered again.
    pub fn forget(&mut self, name: &str) {
        if let Some(action) = self.actions.get_mut(&hash(name)) {
            (action.definition, self.has_changed) = ([0; 2], true);
        }
    }

    /// Writes the record in one step, without the facts that no action needs.
    pub fn save(&mut self) -> tenon_store::Result<()> {
        if !std::mem::take(&mut self.has_changed) {
            return Ok(());
        }
        let mut is_needed = vec![false; self.facts.len()];
        self.actions.values().flat_map(|action| self.links_of(action)).for_each(|at| is_needed[*at as usize] = true);
        let mut order = Vec::from_iter((0..self.facts.len()).filter(|at| is_needed[*at]));
        // This sort is quick for a list that is mostly sorted already.
        order.sort_by_key(|at| self.path(&self.facts[*at]));
        let (mut text, mut facts, mut new_positions) = (Vec::new(), Vec::new(), vec![0u32; self.facts.len()]);
        for at in order {
            new_positions[at] = facts.len() as u32;
            facts.push(FactRow { start: text.len() as u32, ..self.facts[at] });
            text.extend_from_slice(self.path(&self.facts[at]));
        }
        let (mut actions, mut links) = (Vec::from_iter(self.actions.values().copied()), Vec::new());
        actions.sort_unstable_by_key(|action| action.name);
        for action in &mut actions {
            let start = links.len() as u32;
            links.extend(self.links_of(action).iter().map(|at| new_positions[*at as usize]));
            (action.start, action.end) = (start, links.len() as u32);
        }
        let mut record = Writer::new(TAG);
        record.put(&self.host.fact_of_roots().answer.digest()).table(&text).table(&facts).table(&actions).table(&links);
        let write = |file: &mut std::fs::File| record.clone().emit(|bytes| std::io::Write::write_all(file, bytes));
        tenon_store::install::create_file(&self.file, 0o666, |file| write(file).cannot("write", &self.file))
    }
}

impl FactRow {
    fn path<'t>(&self, text: &'t [u8]) -> &'t [u8] {
        &text[self.start as usize..][..self.length as usize]
    }

    fn fact(&self, text: &[u8]) -> Option<Fact> {
        let path = OsStr::from_bytes(self.path(text)).into();
        Some(Fact { path, query: Query::from_number(self.query.into())?, answer: self.answer })
    }
}

/// Judges `rows`, and gives them new stamps. Returns how many calls of `stat` those are worth.
fn examine<'t>(host: &Host, text: &'t [u8], rows: &mut [FactRow], verdicts: &mut [Verdict]) -> usize {
    /// Reading a file costs about as much as this many calls.
    const READING: usize = 20;
    let mut seen: HashMap<&'t [u8], Option<Stat>> = HashMap::default();
    let mut stat = |path: &'t [u8]| *seen.entry(path).or_insert_with(|| Stat::at(CWD, OsStr::from_bytes(path)).ok());
    let mut spared = 0;
    for (row, verdict) in rows.iter_mut().zip(verdicts) {
        let path = row.path(text);
        if row.stamp != Stamp::NONE
            && stat(&path[..row.witness_length as usize]).is_some_and(|it| it.stamp == row.stamp)
        {
            continue;
        }
        let Some(fact) = row.fact(text) else { continue };
        // The witness is looked at first, so that its stamp is no younger than the answer.
        let is_absent = fact.answer.shape() == Shape::Absent;
        let ways = Path::new(OsStr::from_bytes(path)).ancestors().map(|way| way.as_os_str().as_bytes());
        let mut witnesses = ways.skip(is_absent.into()).take(if is_absent { usize::MAX } else { 1 });
        let witness = witnesses.find_map(|way| Some((way.len(), stat(way)?))).filter(|_| fact.query.is_about_path());
        row.stamp = Stamp::NONE;
        if host.examine(&fact.path, fact.query).fact.answer != fact.answer {
            *verdict = Verdict::Fails;
        } else if let Some((length, found)) = witness.filter(|(_, found)| !is_absent || found.file_type().is_dir()) {
            (row.witness_length, row.stamp) = (length as u32, found.lasting());
            let cost = if fact.query == Query::Content { READING + (found.size >> 12) as usize } else { 1 };
            spared += if row.stamp == Stamp::NONE { 0 } else { cost };
        }
    }
    spared
}
