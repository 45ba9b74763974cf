//! The target-level cache: results of export targets, each with the conditions under which it stands.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use super::state::Trust;
use super::{Build, Engine};
use tenon_base::sharded::Sharded;
use tenon_graph::{ArtifactId, ExportHit, Producer};
use tenon_store::observe::{Observation, Validator};
use tenon_store::record::{Reader, Tag, Writer};
use tenon_store::{Area, Digest, Hasher, Object, Result};

/// The record holds the fields of [`Entry`] in their order, the conditions as two slices.
const TAG: &Tag = b"export 2";

/// An isolation and the set of host facts that was found under it.
type Conditions = BTreeSet<(u32, Object)>;
/// A result that stands, with its digest.
type Verdict = Option<Arc<(Digest, Vec<u8>)>>;

pub struct Entry {
    /// The conditions of all the actions behind the result.
    pub conditions: Conditions,
    /// What analysis had read of the host.
    observations: Vec<Observation>,
    implied: Vec<ExportHit>,
    pub objects: Vec<Object>,
    /// As analysis encoded it.
    result: Vec<u8>,
}

impl Entry {
    pub fn read(path: &Path) -> Option<Entry> {
        Entry::decode(&std::fs::read(path).ok()?)
    }

    fn decode(bytes: &[u8]) -> Option<Entry> {
        let mut record = Reader::open(TAG, bytes)?;
        let conditions = record.vec::<u32>()?.into_iter().zip(record.vec::<Object>()?).collect();
        Some(Entry {
            conditions,
            observations: Observation::read_all(&mut record)?,
            implied: record.vec()?,
            objects: record.vec()?,
            result: record.vec()?,
        })
    }

    fn encode(&self) -> Vec<u8> {
        let (isolations, host_facts): (Vec<u32>, Vec<Object>) = self.conditions.iter().copied().unzip();
        let mut record = Writer::new(TAG);
        Observation::write_all(&self.observations, record.slice(&isolations).slice(&host_facts));
        record.slice(&self.implied).slice(&self.objects).slice(&self.result);
        record.finish()
    }
}

/// An export target whose artifacts a build has made.
pub struct Export<'a> {
    pub key: Digest,
    /// The keys of the export targets that have to hit for it to hit.
    pub implied: &'a [Digest],
    pub artifacts: &'a [ArtifactId],
    pub result: Vec<u8>,
}

pub struct TargetCache {
    engine: Arc<Engine>,
    validator: Arc<Validator>,
    /// The results that have been checked or written.
    verdicts: Sharded<Digest, Verdict>,
}

impl TargetCache {
    pub fn new(engine: Arc<Engine>, validator: Arc<Validator>) -> TargetCache {
        TargetCache { engine, validator, verdicts: Sharded::default() }
    }

    fn path(&self, key: &Digest) -> PathBuf {
        let engine = &*self.engine;
        let mut name = Hasher::new("export 2");
        // Another tenon may analyse the target differently.
        name.digest(key).digest(&engine.store.program_digest()).digest(&engine.salt());
        // A hit hides the actions behind it. A shared cache has to be offered them once, a timeout has to be tried on
        // them, and they may have been spared by their read sets.
        name.digest(&Digest::or_zero(engine.shared_cache()))
            .text(&format!("{:?} {:?}", engine.timeout, engine.read_sets));
        engine.store.path(Area::Exports, &name.finish())
    }

    /// The result under `key`, if a build would give the same now.
    pub fn result(&self, key: &Digest) -> Option<Vec<u8>> {
        self.verdict(key).map(|found| found.1.clone())
    }

    /// Whether the entry that took an export target's place would still do so.
    pub fn confirms(&self, hit: &ExportHit) -> bool {
        self.verdict(&hit.key).is_some_and(|found| found.0 == hit.digest)
    }

    fn verdict(&self, key: &Digest) -> Verdict {
        if let Some(known) = self.verdicts.get(key) {
            return known;
        }
        let (path, store) = (self.path(key), &self.engine.store);
        let good = Entry::read(&path).filter(|entry| {
            entry.conditions.iter().all(|&(isolation, host_facts)| {
                let run = tenon_action::cache::Run { isolation, host_facts, ..Default::default() };
                self.engine.check_conditions(&run, &mut Default::default()).is_ok()
            }) && self.validator.holds(&entry.observations)
                && entry.implied.iter().all(|hit| self.confirms(hit))
        });
        let verdict =
            good.inspect(|_| store.touch(&path)).map(|entry| Arc::new((Digest::of(&entry.result), entry.result)));
        // The first verdict stands, so that one analysis never sees two.
        self.verdicts.get_or_insert(*key, || verdict).0
    }

    /// Stores those of `exports` that `build` made of cacheable actions alone; each must come after those it implies.
    /// Tells whether it stored any.
    pub fn insert<'a>(
        &self,
        build: &Build,
        read_of_host: &[Observation],
        exports: impl Iterator<Item = Export<'a>>,
    ) -> Result<bool> {
        let (by_step, mut stored) = (conditions_by_step(build), false);
        for Export { key, implied, artifacts, result } in exports {
            let implied =
                implied.iter().map(|key| Some(ExportHit { key: *key, digest: self.verdict(key)?.0 })).collect();
            let Some((conditions, implied)) = gather(build, &by_step, artifacts.iter().copied()).zip(implied) else {
                continue;
            };
            build.secure(&self.engine.store, artifacts.iter().copied())?;
            let objects = artifacts.iter().map(|artifact| build.object(*artifact)).collect();
            let observations = read_of_host.to_vec();
            let entry = Entry { conditions: Rc::unwrap_or_clone(conditions), observations, implied, objects, result };
            self.engine.store.write(&self.path(&key), &entry.encode())?;
            self.verdicts.insert(key, Some(Arc::new((Digest::of(&entry.result), entry.result))));
            stored = true;
        }
        Ok(stored)
    }
}

/// For each step, the conditions of all the actions behind it; `None` if one of them has no cacheable result.
fn conditions_by_step(build: &Build) -> Vec<Option<Rc<Conditions>>> {
    let mut by_step = Vec::with_capacity(build.graph.steps.len());
    for (step, record) in build.graph.steps.iter().zip(&build.state.records) {
        let inputs = build.graph.inputs(step).map(|edge| edge.artifact);
        let mut conditions = gather(build, &by_step, inputs).filter(|_| record.trust == Trust::CURRENT);
        let own = (record.run.isolation, record.run.host_facts);
        if let Some(conditions) =
            conditions.as_mut().filter(|conditions| step.is_action() && !conditions.contains(&own))
        {
            Rc::make_mut(conditions).insert(own);
        }
        by_step.push(conditions);
    }
    by_step
}

fn gather(
    build: &Build,
    by_step: &[Option<Rc<Conditions>>],
    artifacts: impl Iterator<Item = ArtifactId>,
) -> Option<Rc<Conditions>> {
    let mut all: Rc<Conditions> = Rc::default();
    for artifact in artifacts {
        if let Producer::Step(step) = build.graph.producer(artifact) {
            let more = by_step[step.index()].as_ref()?;
            if all.is_empty() {
                all = more.clone();
            } else if !Rc::ptr_eq(&all, more) && !more.is_subset(&all) {
                Rc::make_mut(&mut all).extend(more.iter());
            }
        }
    }
    Some(all)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fuzz_the_format() {
        let (object, digest) = (Object::default(), Digest::of(b"key"));
        let entry = Entry {
            conditions: [(3, object), (7, object)].into(),
            observations: Vec::new(),
            implied: vec![ExportHit { key: digest, digest }],
            objects: vec![object],
            result: b"result".into(),
        };
        tenon_testing::record::fuzz(&entry.encode(), |bytes| Some(Entry::decode(bytes)?.encode()));
    }
}
