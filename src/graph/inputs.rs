//! The inputs of an action, kept in little memory.

use super::{Artifact, stage};
use crate::base::{Sym, leak_slice};
use crate::expr::{Map, allocate};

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
        // By address, since equality of definitions would need their hashes.
        let same = |(ours, theirs): &(Input, &Input)| ours.0 == theirs.0 && ours.1.address() == theirs.1.address();
        let head = stage::entries(stage).zip(*pattern).take_while(same).count();
        let ends = stage::entries(stage).rev().zip(pattern[head..].iter().rev());
        let tail = ends.take(stage.len() - head).take_while(same).count();
        let own = |from: usize, count: usize| {
            allocate((count * size_of::<Input>()) as isize);
            leak_slice(&Vec::from_iter(stage::entries(stage).skip(from).take(count)))
        };
        if 2 * (head + tail) <= stage.len() {
            *pattern = own(0, stage.len());
            return Inputs([pattern, &[], &[]]);
        }
        Inputs([&pattern[..head], own(head, stage.len() - head - tail), &pattern[pattern.len() - tail..]])
    }

    /// Sorted by path.
    pub fn iter(&self) -> impl Iterator<Item = Input> + use<> {
        self.0.into_iter().flatten().copied()
    }

    pub fn to_map(self) -> Map {
        Map::from_sorted(self.iter().map(|(path, artifact)| (path, artifact.into())).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Kind;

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
}
