//! The `export` rule, and analysis's side of the target-level cache.

use std::sync::Mutex;

use super::engine::{Progress, Request};
use super::fields::{Fields, Subject};
use super::result::{Dependency, Offer};
use super::rule::set_at;
use super::snapshot::Snapshot;
use super::{Analysed, Config, Relation, Result};
use tenon_base::sharded::Memo;
use tenon_base::text::quoted;
use tenon_base::{Sym, leak, lock};
use tenon_expr::{Map, Value};
use tenon_graph::{ArtifactId, ExportHit};
use tenon_store::{Digest, Hasher, Object};
use tenon_syntax::Diagnostic;

pub trait ExportCache: Send + Sync {
    /// What [`PendingExport::encode`] gave for `key`, if that is still what a build would give.
    fn lookup(&self, key: &Digest) -> Option<Vec<u8>>;
}

pub(super) struct Exports {
    pub cache: Option<Box<dyn ExportCache>>,
    repository_keys: Memo<Sym, Option<Digest>>,
    pub hits: Mutex<Vec<ExportHit>>,
}

impl Exports {
    pub fn new(cache: Option<Box<dyn ExportCache>>) -> Exports {
        Exports { cache, repository_keys: Memo::default(), hits: Mutex::default() }
    }

    /// Whether an export target of a content-fixed repository has been met.
    pub fn any_eligible(&self) -> bool {
        self.repository_keys.values().any(Option::is_some)
    }
}

/// An export target that can be cached once its artifacts are built.
pub struct PendingExport {
    pub key: Digest,
    /// The keys of the nearest export targets below it. It may hit only if they do: otherwise an artifact could
    /// appear once by content and once by definition, which is a staging conflict.
    pub implied: Vec<Digest>,
    pub artifacts: Vec<ArtifactId>,
    pub(super) snapshot: Snapshot,
}

impl PendingExport {
    /// The result with `objects` in place of [`PendingExport::artifacts`].
    pub fn encode(&self, objects: &[Object]) -> Vec<u8> {
        self.snapshot.encode(objects)
    }
}

pub(super) fn start(subject: Subject, fields: Fields) -> Result<Progress> {
    let (analyser, json, label) = (subject.analyser, fields.json, fields.label);
    let name =
        json.get("target").ok_or_else(|| Diagnostic::error("an \"export\" target needs the field \"target\""))?;
    let (target, place) = fields.target(&name.into(), name.place)?;
    let config = subject.config.restrict(&set_at(json, "flexible_config")?);
    let fixed = json.members_at("fixed_config")?;
    if let Some(both) = fixed.iter().find(|member| config.get(member.key).is_some()) {
        let message = format!("{} is in both \"fixed_config\" and \"flexible_config\"", quoted(&both.key));
        return Err(Diagnostic::error(message).at(both.key_place));
    }
    let fixed: Map = fixed.iter().map(|member| (member.key, Value::from(&member.value))).collect();
    let inner = Config::new(&Map::union(vec![&config, &fixed]));

    let exports = &analyser.exports;
    let repository = exports.cache.as_ref().and_then(|_| {
        *exports.repository_keys.get(label.repository, || analyser.repositories.content_key(label.repository))
    });
    let export_key = repository.map(|repository| {
        let config = Digest(Value::from(config.clone()).identity());
        Hasher::new("export 1").digest(&repository).text(&label.module).text(&label.name).digest(&config).finish()
    });
    let conclude = move |offer: Offer, dependencies: Vec<Dependency>| {
        let Subject { target, maker, place, .. } = subject;
        let make = || {
            Ok(leak(Analysed {
                maker,
                place,
                config: config.clone(),
                dependencies,
                export_key: export_key.map(leak),
                ..Analysed::plain(target, offer)
            }))
        };
        analyser.results.get((target, config.clone()), make).clone().map(Progress::Done)
    };
    if let Some((key, cache)) = export_key.zip(exports.cache.as_ref())
        && let Some(bytes) = cache.lookup(&key)
        && let Some(offer) = Snapshot::decode(&bytes)
    {
        lock(&exports.hits).push(ExportHit { key, digest: Digest::of(&bytes) });
        return conclude(offer, Vec::new());
    }
    let forward = move |dependencies: Vec<Dependency>| {
        let exported = dependencies[0].analysed;
        if !exported.tainted.is_empty() {
            let marks = Value::strings(exported.tainted.iter().copied());
            return Err(Diagnostic::error(format!(
                "{} is tainted {marks}, and so cannot be exported",
                analyser.show(target)
            ))
            .at(place));
        }
        conclude(exported.offer.clone(), dependencies)
    };
    let request =
        Request { target, config: inner, transition: fixed, relation: Relation::Declared, place: Some(place) };
    Ok(Progress::Needs(vec![request], Box::new(forward)))
}
