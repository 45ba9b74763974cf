//! The inputs of an action, kept in little memory.

use foldhash::HashMap;

use super::Artifact;
use tenon_base::{Sym, leak_slice};
use tenon_expr::{Map, Value, allocate};
use tenon_graph::Span;

pub type Input = (Sym, Artifact);

/// A stage, as three runs. The actions of one target mostly differ in a source and agree on all headers, so the first
/// and the last run are borrowed from an earlier action.
#[derive(Clone, Copy, Default)]
pub struct Inputs([&'static [Input]; 3]);

/// The inputs that the next ones are compared with.
#[derive(Default)]
pub struct Pattern(&'static [Input]);

impl Inputs {
    pub fn new(stage: &Map, Pattern(pattern): &mut Pattern) -> Inputs {
        let entries: &[(Sym, Value)] = stage;
        // Artifacts are compared by address, since equality of definitions would need their hashes.
        let same = |((path, value), theirs): &(&(Sym, Value), &Input)| {
            *path == theirs.0 && Artifact::of(value).is_some_and(|ours| ours.address() == theirs.1.address())
        };
        let head = entries.iter().zip(*pattern).take_while(same).count();
        let tail = entries[head..].iter().rev().zip(pattern[head..].iter().rev()).take_while(same).count();
        let own = |from: usize, count: usize| {
            allocate((count * size_of::<Input>()) as isize);
            let input = |(path, value): &(Sym, Value)| Some((*path, Artifact::of(value)?));
            leak_slice(&Vec::from_iter(entries[from..][..count].iter().filter_map(input)))
        };
        if 2 * (head + tail) <= stage.len() {
            *pattern = own(0, stage.len());
            return Inputs([pattern, &[], &[]]);
        }
        Inputs([&pattern[..head], own(head, stage.len() - head - tail), &pattern[pattern.len() - tail..]])
    }

    pub(super) fn runs(&self) -> [&'static [Input]; 3] {
        self.0
    }

    /// Sorted by path.
    pub fn iter(&self) -> impl Iterator<Item = Input> + use<> {
        self.0.into_iter().flatten().copied()
    }

    pub fn to_map(self) -> Map {
        Map::from_sorted(self.iter().map(|(path, artifact)| (path, artifact.into())).collect())
    }
}

/// The edges that runs of inputs have become, by the addresses at which the runs start and end. A borrowed run shares
/// one of the two with its pattern.
#[derive(Default)]
pub(super) struct Runs {
    by_start: HashMap<*const Input, Span>,
    by_end: HashMap<*const Input, Span>,
}

impl Runs {
    /// A shorter run takes less room as edges than as entries here.
    const SHORTEST: usize = 8;

    pub fn note(&mut self, run: &'static [Input], edges: Span) {
        if run.len() >= Runs::SHORTEST {
            self.by_start.insert(run.as_ptr_range().start, edges);
            self.by_end.insert(run.as_ptr_range().end, edges);
        }
    }

    pub fn find(&self, run: &'static [Input]) -> Option<Span> {
        let (bounds, len) = (run.as_ptr_range(), run.len() as u32);
        let covers = |edges: &&Span| edges.len >= len;
        let head = self.by_start.get(&bounds.start).filter(covers).map(|edges| edges.start);
        let start =
            head.or_else(|| self.by_end.get(&bounds.end).filter(covers).map(|edges| edges.start + edges.len - len));
        start.map(|start| Span { start, len })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tenon_store::Kind;

    #[test]
    fn sharing_never_changes_a_stage() {
        let (mut random, mut pattern) = (fastrand::Rng::with_seed(4), Pattern::default());
        let artifacts = ["x", "y"].map(|content| Artifact::blob(content.into(), Kind::File));
        for _ in 0..5000 {
            let entry = |at: u8| {
                let artifact = artifacts[usize::from(random.u8(..12) == 0)];
                (random.u8(..8) > 0).then(|| (Sym::new(&at.to_string()), artifact.into()))
            };
            let stage: Map = (0..6).filter_map(entry).collect();
            assert!(Inputs::new(&stage, &mut pattern).to_map() == stage);
        }
    }

    #[test]
    fn a_run_is_found_where_its_edges_are() {
        let (mut random, mut runs, mut edges) = (fastrand::Rng::with_seed(5), Runs::default(), Vec::new());
        let artifact = Artifact::blob("x".into(), Kind::File);
        // Side by side, so that one ends where the next starts.
        let inputs = leak_slice(&Vec::from_iter((0..2000).map(|at| (Sym::new(&at.to_string()), artifact))));
        let (patterns, mut found) = (Vec::from_iter(inputs.chunks(20)), 0);
        for _ in 0..2000 {
            let (head, tail) = random.choice(&patterns).unwrap().split_at(random.usize(..=20));
            let run = if random.bool() { head } else { tail };
            let paths = Vec::from_iter(run.iter().map(|input| input.0));
            if let Some(Span { start, len }) = runs.find(run) {
                assert_eq!(edges[start as usize..][..len as usize], paths);
                found += 1;
            } else {
                runs.note(run, Span { start: edges.len() as u32, len: run.len() as u32 });
                edges.extend(paths);
            }
        }
        assert!(found > 1000, "{found}");
    }
}
