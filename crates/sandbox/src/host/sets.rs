//! Storing the set of facts that an action relied on, and checking it later.
//!
//! A small set is one blob. A large one is a tree of such blobs, cut where the hash of a path says so. Similar sets,
//! such as those of two compiles, thus share most parts, and a part is stored once and checked once.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use rayon::prelude::*;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::fact::{self, Answer, Fact};
use super::{Change, Finding, Host, Query, Shape};
use tenon_base::lock;
use tenon_store::{Area, Blobs, Hasher, Kind, Object, Tree};

/// How many facts a part has on average. A new part costs about as much as examining 40 paths.
const PART: u64 = 128;
/// An action whose outputs are declared has no output for its effects, so they are this entry of its set.
const EFFECTS: &str = "effects";
/// With fewer sets than this, reading each is about as quick as reading their union.
const FEW_SETS: usize = 8;

/// The present answers that have refuted a set. The other results of the same action mostly fail by one of them too, so
/// they are tried first. They are good for one look-up.
#[derive(Default)]
pub struct Suspects(Vec<Fact>);

/// Sorts `findings`, and drops those that another about the same path implies.
///
/// That includes the time of a file whose content was read: keeping it would make a reinstall rerun everything.
pub fn essential<'a>(findings: impl Iterator<Item = &'a Arc<Finding>>) -> Vec<&'a Finding> {
    let rank = |fact: &Fact| match fact.query {
        _ if !fact.query.is_about_path() || fact.answer.shape() == Shape::Unreadable => None,
        Query::Writable | Query::Time => None,
        Query::Kind => Some(0),
        Query::Shape => Some(1),
        Query::Status => Some(2),
        _ => Some(3),
    };
    let mut sorted: Vec<&Finding> = findings.map(Arc::as_ref).collect();
    sorted.sort_unstable_by_key(|found| {
        (found.fact.path.as_os_str(), std::cmp::Reverse(rank(&found.fact)), found.fact.query)
    });
    sorted.dedup_by(|later, kept| {
        let (later, kept) = (&later.fact, &kept.fact);
        let is_implied = rank(later).is_some() && rank(later) < rank(kept);
        later.path.as_os_str() == kept.path.as_os_str() && (is_implied || later == kept)
    });
    sorted
}

impl Host {
    /// Stores `findings` as a set.
    pub fn record<'a>(&self, findings: impl Iterator<Item = &'a Arc<Finding>>) -> tenon_store::Result<Object> {
        let findings = essential(findings);
        let store_part = |part: &[&Finding]| {
            self.store_once(part, || self.store.put(&fact::encode(part.iter().map(|found| &found.fact)), Kind::File))
        };
        if findings.len() as u64 <= 2 * PART {
            return store_part(&findings);
        }
        self.store_once(&findings, || {
            let ends_part = |found: &&Finding| xxh3_64(found.fact.path.as_os_str().as_bytes()).is_multiple_of(PART);
            let parts = findings.split_inclusive(ends_part).enumerate();
            let entries = parts.map(|(at, part)| Ok((format!("{at:06}"), store_part(part)?)));
            self.store
                .put_tree(&Tree::new(entries.collect::<tenon_store::Result<_>>()?).expect("the names are distinct"))
        })
    }

    /// Stores a set of the facts `own`, which no other set is likely to share, and then of `findings`.
    pub fn record_after<'a>(
        &self,
        own: &[Fact],
        findings: impl Iterator<Item = &'a Arc<Finding>>,
    ) -> tenon_store::Result<Object> {
        let first = self.store.put(&fact::encode(own.iter()), Kind::File)?;
        let rest = self.record(findings)?;
        let parts = if rest.is_tree() { Vec::from_iter(self.store.tree(&rest)?.objects()) } else { vec![rest] };
        let entries = [first].into_iter().chain(parts).enumerate().map(|(at, part)| (format!("{at:06}"), part));
        self.store.put_tree(&Tree::new(entries.collect()).expect("the names are distinct"))
    }

    fn store_once(
        &self,
        findings: &[&Finding],
        store: impl FnOnce() -> tenon_store::Result<Object>,
    ) -> tenon_store::Result<Object> {
        let ids: Vec<u64> = findings.iter().map(|found| found.id).collect();
        let key = xxh3_128(bytemuck::cast_slice(&ids));
        if let Some(known) = lock(&self.stored).get(&key) {
            return Ok(*known);
        }
        store().inspect(|object| _ = lock(&self.stored).insert(key, *object))
    }

    fn parts(&self, set: &Object) -> Result<Vec<Object>, Change> {
        if !set.is_tree() {
            return Ok(Vec::from_iter((set.size() > 0).then_some(*set)));
        }
        let tree = self.store.tree(set).map_err(|_| Change::Lost)?;
        Ok(tree.entries().iter().filter(|(name, _)| name != EFFECTS).map(|(_, part)| *part).collect())
    }

    /// `set`, which is a tree, with the `effects` of its action.
    pub fn add_effects(&self, set: &Object, effects: Object) -> tenon_store::Result<Object> {
        let entries = [self.store.tree(set)?.entries(), &[(EFFECTS.to_owned(), effects)]].concat();
        self.store.put_tree(&Tree::new(entries).expect("the names are distinct"))
    }

    pub fn effects_in(&self, set: &Object) -> tenon_store::Result<Option<Object>> {
        Ok(if set.is_tree() { self.store.tree(set)?.get(EFFECTS) } else { None })
    }

    fn facts(&self, part: &Object) -> Result<Vec<Fact>, Change> {
        self.store.read(part).ok().and_then(|bytes| fact::decode(&bytes)).ok_or(Change::Lost)
    }

    pub(super) fn all_facts(&self, set: &Object) -> Result<Vec<Fact>, Change> {
        Ok(self.parts(set)?.iter().map(|part| self.facts(part)).collect::<Result<Vec<_>, _>>()?.concat())
    }

    fn change(&self, fact: &Fact, now: &Answer) -> Result<(), Change> {
        fact.difference(now).map_or(Ok(()), |how| Err(Change::Path { path: self.subject_of(fact), how }))
    }

    fn check(&self, fact: &Fact) -> Result<(), Change> {
        self.change(fact, &self.answer_now(fact))
    }

    fn check_all(&self, facts: &[Fact], Suspects(suspects): &mut Suspects) -> Result<(), Change> {
        for now in suspects.iter() {
            let is_same_question = |fact: &&Fact| fact.query == now.query && fact.path.as_os_str() == now.path;
            facts.iter().filter(is_same_question).try_for_each(|fact| self.change(fact, &now.answer))?;
        }
        facts.iter().try_for_each(|fact| {
            let answer = self.answer_now(fact);
            self.change(fact, &answer).inspect_err(|_| suspects.push(Fact { answer, ..fact.clone() }))
        })
    }

    /// Whether the host is still as `set` says. The empty blob always holds.
    pub fn holds(&self, set: &Object, suspects: &mut Suspects) -> Result<(), Change> {
        if set.size() == 0 {
            return Ok(());
        }
        if let Some(verdict) = lock(&self.verdicts).get(set) {
            return verdict.clone();
        }
        let (verdict, is_lasting) = if set.is_tree() {
            let parts = self.parts(set)?;
            let verdict = parts.iter().try_for_each(|part| self.holds(part, suspects));
            (verdict, parts.first().is_none_or(|first| lock(&self.verdicts).contains_key(first)))
        } else {
            let facts = self.facts(set)?;
            (self.check_all(&facts, suspects), !facts.iter().any(Fact::is_changeable))
        };
        // A loss is not remembered, since the next action to run may well store the same set again. Changeable facts
        // all lie in the first part.
        if is_lasting && verdict != Err(Change::Lost) {
            lock(&self.verdicts).insert(*set, verdict.clone());
        }
        verdict
    }

    /// Makes [`Host::holds`] quick for each of `sets`, which are sorted and distinct, if all of them hold.
    ///
    /// Their union is kept as a memo, so a build that changes nothing reads one file and looks at each path once,
    /// however many sets name it.
    pub fn check_together(&self, sets: &[Object]) {
        if sets.len() < FEW_SETS {
            return;
        }
        let mut name = Hasher::new("union of host facts 1");
        sets.iter().for_each(|set| _ = name.object(set));
        let path = self.store.path(Area::Memos, &name.finish());
        let union = match std::fs::read(&path).ok().and_then(|bytes| fact::decode(&bytes)) {
            Some(union) => {
                self.store.touch(&path);
                union
            }
            None => {
                let Ok(union) = self.union(sets) else { return };
                // A store that cannot be written is still good to read.
                let _ = self.store.write(&path, &fact::encode(union.iter()));
                union
            }
        };
        if union.par_iter().with_min_len(256).all(|fact| self.check(fact).is_ok()) {
            lock(&self.verdicts).extend(sets.iter().map(|set| (*set, Ok(()))));
        }
    }

    fn union(&self, sets: &[Object]) -> Result<Vec<Fact>, Change> {
        let mut parts = sets.iter().map(|set| self.parts(set)).collect::<Result<Vec<_>, _>>()?.concat();
        parts.sort_unstable();
        parts.dedup();
        let mut union = foldhash::HashSet::default();
        for part in &parts {
            union.extend(self.facts(part)?);
        }
        Ok(union.into_iter().collect())
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use tenon_store::Store;

    fn set_of(host: &Host, folder: &Path, numbers: impl Iterator<Item = usize>) -> Object {
        let findings = Vec::from_iter(numbers.map(|number| host.find(&folder.join(number.to_string()), Query::Shape)));
        host.record(findings.iter()).unwrap()
    }

    #[test]
    fn similar_sets_share_their_parts_and_each_notices_its_own_change() {
        let folder = tempfile::tempdir().unwrap();
        let new_host = || Host::new(Arc::new(Store::new(&folder.path().join("store"))), Default::default());
        let host = new_host();
        let sets = Vec::from_iter((0..FEW_SETS).map(|own| set_of(&host, folder.path(), (100..3000).chain([own]))));
        let [first, second] = [0, 1].map(|at| host.parts(&sets[at]).unwrap());
        assert!(first.len() > 5 && first.iter().filter(|part| !second.contains(part)).count() <= 3);

        for appears in [None, None, Some(3)] {
            appears.iter().for_each(|name| std::fs::write(folder.path().join(name.to_string()), "").unwrap());
            let host = new_host();
            host.check_together(&sets);
            for (at, set) in sets.iter().enumerate() {
                assert_eq!(host.holds(set, &mut Suspects::default()).is_ok(), appears != Some(at));
            }
        }
    }
}
