//! A target's result as bytes, with its artifacts by content.

use super::node::{NodeKind, inside, unfold};
use super::result::Offer;
use crate::definition::Artifact;
use tenon_base::Sym;
use tenon_expr::{Handle, Map, Value};
use tenon_store::Object;
use tenon_store::record::{Reader, Tag, Writer};

/// The record is a count and that many values, each a letter, its own data and the positions of the earlier values
/// inside it, so that what is shared is written once. The last value is the result.
const TAG: &Tag = b"result 1";

pub(super) struct Snapshot(Vec<Value>);

impl Snapshot {
    /// `None` if the result holds a target name, which means nothing in another analysis.
    pub fn of(offer: &Offer) -> Option<Snapshot> {
        let values = unfold(vec![Value::Result(Handle::new(offer.clone()))]);
        values.iter().all(|value| !matches!(value, Value::Name(_))).then_some(Snapshot(values))
    }

    pub fn artifacts(&self) -> impl Iterator<Item = Artifact> {
        self.0.iter().filter_map(Artifact::of)
    }

    /// `objects` are the contents of [`Snapshot::artifacts`].
    // The lint fears the hash that lists and maps cache, which never changes once it is set.
    #[allow(clippy::mutable_key_type)]
    pub fn encode(&self, objects: &[Object]) -> Vec<u8> {
        let positions: foldhash::HashMap<&Value, u32> = self.0.iter().zip(0..).collect();
        let (mut record, mut objects) = (Writer::new(TAG), objects.iter());
        record.put(&(self.0.len() as u64));
        for value in &self.0 {
            match value {
                Value::Null | Value::Name(_) => record.put(&b'0'),
                Value::Bool(truth) => record.put(if *truth { &b't' } else { &b'f' }),
                Value::Number(number) => record.put(&b'n').put(number),
                Value::Sym(_) | Value::Text(_) => record.put(&b's').text(value.as_str().unwrap_or_default()),
                Value::Artifact(_) => record.put(&b'A').put(objects.next().expect("an object for each artifact")),
                Value::List(_) => record.put(&b'l'),
                Value::Map(map) => {
                    map.keys().fold(record.put(&b'm').put(&(map.len() as u64)), |record, key| record.text(&key))
                }
                Value::Result(_) => record.put(&b'R'),
                Value::Node(_) => record.put(&b'N'),
            };
            record.slice(&inside(value).iter().map(|inner| positions[inner]).collect::<Vec<u32>>());
        }
        record.finish()
    }

    pub fn decode(bytes: &[u8]) -> Option<Offer> {
        let mut record = Reader::open(TAG, bytes)?;
        let mut values: Vec<Value> = Vec::new();
        for _ in 0..record.get::<u64>()? {
            let (letter, mut keys) = (record.get::<u8>()?, Vec::new());
            let atom = match letter {
                b't' | b'f' => Value::Bool(letter == b't'),
                b'n' => Value::Number(record.get()?),
                b's' => record.text()?.into(),
                b'A' => Artifact::known(record.get()?).into(),
                b'm' => {
                    keys = (0..record.get::<u64>()?).map(|_| record.text().map(Sym::new)).collect::<Option<_>>()?;
                    Value::Null
                }
                _ => Value::Null,
            };
            let inner: Vec<Value> =
                record.vec::<u32>()?.iter().map(|at| values.get(*at as usize).cloned()).collect::<Option<_>>()?;
            values.push(match (letter, &inner[..]) {
                (b'l', _) => Value::List(inner.into()),
                (b'm', _) => Map::from_iter(keys.into_iter().zip(inner)).into(),
                (b'R', [Value::Map(artifacts), Value::Map(runfiles), Value::Map(provides)]) => {
                    Value::Result(Handle::new(Offer {
                        artifacts: artifacts.clone(),
                        runfiles: runfiles.clone(),
                        provides: provides.clone(),
                    }))
                }
                (b'N', [Value::Result(offer)]) => NodeKind::Value(*offer).into_value(),
                (b'N', [node_type, Value::Map(strings), Value::Map(targets)]) => NodeKind::Abstract {
                    node_type: node_type.as_sym()?,
                    string_fields: strings.clone(),
                    target_fields: targets.clone(),
                }
                .into_value(),
                _ => atom,
            });
        }
        match values.pop()? {
            Value::Result(offer) => Some(offer.body::<Offer>().clone()),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::definition::Definition;

    #[test]
    fn fuzz_the_format() {
        let file = Map::single(Sym::new("a/b"), Artifact::known(Object::default()).into());
        let node = NodeKind::Value(Handle::new(Offer::staged(file.clone()))).into_value();
        let list = Value::List(vec![Value::Null, Value::Bool(true), Value::Number(1.5), "é".into(), node].into());
        let offer = Offer { provides: Map::single(Sym::new("list"), list), ..Offer::staged(file) };
        let encode = |offer: &Offer| {
            let snapshot = Snapshot::of(offer)?;
            let object = |artifact: Artifact| match artifact.definition() {
                Definition::Known { object, .. } => *object,
                _ => panic!("only known artifacts are decoded"),
            };
            Some(snapshot.encode(&Vec::from_iter(snapshot.artifacts().map(object))))
        };
        tenon_testing::record::fuzz(&encode(&offer).unwrap(), |bytes| encode(&Snapshot::decode(bytes)?));
    }
}
