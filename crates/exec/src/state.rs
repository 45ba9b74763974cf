//! The last results of a graph, by index, so that a build visits only what lies downstream of a change.

use std::hash::Hash;
use std::path::Path;

use bytemuck::{Pod, Zeroable};
use foldhash::{HashMap, HashSet};

use tenon_action::cache::Run;
use tenon_graph::{Graph, Step};
use tenon_store::record::{Reader, Tag, Writer, map};
use tenon_store::{Digest, Object, Stamp};

/// The record holds the fields of [`State`] in their order.
const TAG: &Tag = b"state  3";

/// How far a step's stored outputs can be trusted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Trust(u64);

impl Trust {
    /// It has not run, or failed, or must never be cached.
    pub const NONE: Trust = Trust(0);
    /// They are the result for the stored key, but the inputs may have changed since.
    pub const KEYED: Trust = Trust(1);
    /// They are the result for the stored inputs.
    pub const CURRENT: Trust = Trust(2);
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Record {
    /// An action's declared key; zero if it was never reached.
    pub key: Digest,
    pub run: Run,
    pub trust: Trust,
}

#[derive(Clone, Default)]
pub struct State {
    /// The id of the graph whose indices these are.
    pub graph: Digest,
    /// A hash of the executor's settings.
    pub salt: Digest,
    /// The cache that was offered every result.
    pub uploaded_to: Option<Digest>,
    /// For each of the graph's observations, the stamp under which it last held.
    pub description_stamps: Vec<Stamp>,
    /// For each source, the stamp under which its object was hashed.
    pub source_stamps: Vec<Stamp>,
    /// The object of each artifact, or zeros where it is not known.
    pub objects: Vec<Object>,
    /// The last run of each step.
    pub records: Vec<Record>,
    /// For each step, the weak key that its result stands under, as [`Digest::or_zero`] gives it.
    pub weak_keys: Vec<Digest>,
}

impl State {
    pub fn empty(graph: &Graph) -> State {
        let mut objects = vec![Object::default(); graph.artifact_count()];
        for known in graph.known {
            objects[known.artifact.index()] = known.object;
        }
        State {
            graph: graph.id,
            source_stamps: vec![Stamp::NONE; graph.sources.len()],
            objects,
            records: vec![Record::default(); graph.steps.len()],
            weak_keys: vec![Digest::default(); graph.steps.len()],
            ..State::default()
        }
    }

    /// The paths and objects of the inputs of `step`.
    pub fn inputs(&self, graph: &Graph, step: &Step) -> Vec<(&'static str, Object)> {
        graph.inputs(step).map(|edge| (graph.text(edge.path), self.objects[edge.artifact.index()])).collect()
    }

    /// The sets of host facts that the trusted results rest on, sorted.
    pub fn distinct_host_facts(&self) -> Vec<Object> {
        let trusted = self.records.iter().filter(|record| record.trust == Trust::CURRENT);
        let distinct: HashSet<Object> = trusted.map(|record| record.run.host_facts).collect();
        let mut sorted = Vec::from_iter(distinct);
        sorted.sort_unstable();
        sorted
    }

    pub fn encode(&self) -> Writer<'_> {
        let mut record = Writer::new(TAG);
        record.put(&self.graph).put(&self.salt).put(&Digest::or_zero(self.uploaded_to));
        record.table(&self.description_stamps).table(&self.source_stamps).table(&self.objects).table(&self.records);
        record.table(&self.weak_keys);
        record
    }

    pub fn load(path: &Path) -> Option<State> {
        State::decode(&map(path)?)
    }

    fn decode(bytes: &[u8]) -> Option<State> {
        let mut record = Reader::open(TAG, bytes)?;
        Some(State {
            graph: record.get()?,
            salt: record.get()?,
            uploaded_to: record.get::<Digest>()?.unless_zero(),
            description_stamps: record.vec()?,
            source_stamps: record.vec()?,
            objects: record.vec()?,
            records: record.vec()?,
            weak_keys: record.vec()?,
        })
    }

    /// What this state of the graph `old` says about the graph `new`: sources by path, and steps by definition.
    pub fn carry(&self, old: &Graph, new: &Graph) -> State {
        let mut state = State { salt: self.salt, uploaded_to: self.uploaded_to, ..State::empty(new) };
        let location = |graph: &Graph, at: usize| {
            (graph.text(graph.folders[graph.sources[at].folder as usize]), graph.text(graph.sources[at].path))
        };
        let sources = Alignment::new([old.sources.len(), new.sources.len()], |side, at| location([old, new][side], at));
        for (at, source) in new.sources.iter().enumerate() {
            if let Some(before) = sources.before(at, || location(new, at))
                && let Some((now, then)) = source.artifact().zip(old.sources[before].artifact())
            {
                state.objects[now.index()] = self.objects[then.index()];
                state.source_stamps[at] = self.source_stamps[before];
            }
        }
        let steps = Alignment::new([old.steps.len(), new.steps.len()], |side, at| &[old, new][side].steps[at].id);
        let mut by_role = None;
        for (at, step) in new.steps.iter().enumerate() {
            let Some(before) = steps.before(at, || &step.id) else {
                // A changed flag makes another action, but one that takes about as long.
                let duration = |at: &usize| (role(old, &old.steps[*at]), self.records[*at].run.seconds);
                let by_role: &HashMap<_, f32> =
                    by_role.get_or_insert_with(|| steps.middle.values().map(duration).collect());
                state.records[at].run.seconds = by_role.get(&role(new, step)).copied().unwrap_or_default();
                continue;
            };
            state.records[at] = self.records[before];
            state.weak_keys[at] = self.weak_keys[before];
            state.objects[step.outputs()].copy_from_slice(&self.objects[old.steps[before].outputs()]);
            let mut inputs = new.inputs(step).zip(old.inputs(&old.steps[before]));
            if !inputs.all(|(now, then)| state.objects[now.artifact.index()] == self.objects[then.artifact.index()]) {
                state.records[at].doubt();
            }
        }
        state
    }
}

/// Finds the rows of a new table in an old one. An edit mostly leaves both ends alone, so only the rest is indexed.
struct Alignment<K> {
    /// The lengths of the old table and of the new one.
    lengths: [usize; 2],
    /// How many rows agree at the start and at the end.
    head: usize,
    tail: usize,
    /// The old rows between those.
    middle: HashMap<K, usize>,
}

impl<K: Hash + Eq> Alignment<K> {
    /// `key` takes 0 for the old table or 1 for the new one, and a row.
    fn new(lengths @ [old, new]: [usize; 2], key: impl Fn(usize, usize) -> K) -> Alignment<K> {
        let head = (0..old.min(new)).take_while(|&at| key(0, at) == key(1, at)).count();
        let tail = (1..=old.min(new) - head).take_while(|back| key(0, old - back) == key(1, new - back)).count();
        Alignment { lengths, head, tail, middle: (head..old - tail).map(|at| (key(0, at), at)).collect() }
    }

    /// The old row that has the key of the new row `at`.
    fn before(&self, at: usize, key: impl FnOnce() -> K) -> Option<usize> {
        let [old, new] = self.lengths;
        match at {
            _ if at < self.head => Some(at),
            _ if at >= new - self.tail => Some(old - (new - at)),
            _ => self.middle.get(&key()).copied(),
        }
    }
}

impl Record {
    /// Notes that the step's inputs may have changed.
    pub fn doubt(&mut self) {
        if self.trust == Trust::CURRENT {
            self.trust = Trust::KEYED;
        }
    }
}

/// What stays the same of an action when its definition is edited: its target and its first output.
pub fn role(graph: &Graph, step: &Step) -> (&'static str, Option<&'static str>) {
    (graph.text(graph.origin(step).label), graph.output_paths(step).next())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn aligning_finds_what_a_search_would() {
        let table = || proptest::sample::subsequence(Vec::from_iter(0..8), 5..=8);
        let reversed_part = |(mut rows, from, length): (Vec<i32>, usize, usize)| {
            rows[from..][..length].reverse();
            rows
        };
        let edited = || proptest::strategy::Strategy::prop_map((table(), 0..3usize, 0..4usize), reversed_part);
        tenon_testing::property::check(5000, [edited(), edited()], |tables| {
            let alignment = Alignment::new(tables.each_ref().map(Vec::len), |side, at| tables[side][at]);
            for (at, key) in tables[1].iter().enumerate() {
                assert_eq!(alignment.before(at, || *key), tables[0].iter().position(|old| old == key), "{tables:?}");
            }
        });
    }

    #[test]
    fn fuzz_the_format() {
        let (source_stamps, objects, records) =
            (vec![Stamp::NONE; 2], vec![Object::default()], vec![Record::default()]);
        let state = State {
            graph: Digest::of(b"graph"),
            source_stamps,
            objects,
            records,
            weak_keys: vec![Digest::default()],
            ..State::default()
        };
        tenon_testing::record::fuzz(&state.encode().finish(), |bytes| Some(State::decode(bytes)?.encode().finish()));
    }
}
