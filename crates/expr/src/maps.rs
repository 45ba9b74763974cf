//! Merging maps and moving their keys: where rule sets spend most of their time.

use std::cmp::Ordering;
use std::fmt;

use super::packed::{Packer, Piece};
use super::value::intern;
use super::{Map, Value};
use tenon_base::text::quoted;
use tenon_base::{Sym, path};

type Entry = (Sym, Value);

/// Two values for one key that are not known to be equal.
pub struct Conflict {
    pub key: Sym,
    pub values: [Value; 2],
}

impl fmt::Display for Conflict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "conflict at {}: it is both {} and {}", quoted(&self.key), self.values[0], self.values[1])
    }
}

fn agree(earlier: &Entry, later: &Entry) -> Result<(), Conflict> {
    if earlier.1 == later.1 && !later.1.shape().has_name {
        return Ok(());
    }
    Err(Conflict { key: later.0, values: [earlier.1.clone(), later.1.clone()] })
}

/// Merges two sorted runs; on equal keys `check` is asked, and the later entry wins.
fn merge<'a, E>(
    earlier: &[&'a Entry],
    later: &[&'a Entry],
    out: &mut Vec<&'a Entry>,
    check: &impl Fn(&Entry, &Entry) -> Result<(), E>,
) -> Result<(), E> {
    let (mut left, mut right) = (0, 0);
    // Most merges add a few entries to many, or append one run to another: skip to where the runs meet.
    if let Some(first) = later.first() {
        left = earlier.partition_point(|entry| entry.0 < first.0);
        out.extend_from_slice(&earlier[..left]);
    }
    while let (Some(a), Some(b)) = (earlier.get(left), later.get(right)) {
        let order = a.0.cmp(&b.0);
        if order.is_eq() {
            check(a, b)?;
        }
        out.push(if order.is_lt() { a } else { b });
        left += usize::from(order.is_le());
        right += usize::from(order.is_ge());
    }
    out.extend_from_slice(&earlier[left..]);
    out.extend_from_slice(&later[right..]);
    Ok(())
}

fn merge_all<'a, E>(maps: &[&'a Map], check: &impl Fn(&Entry, &Entry) -> Result<(), E>) -> Result<Vec<&'a Entry>, E> {
    let in_order = |pair: &[&Map]| pair[0].last().map(|entry| entry.0) < pair[1].first().map(|entry| entry.0);
    if maps.windows(2).all(in_order) {
        let mut entries = Vec::with_capacity(maps.iter().map(|map| map.len()).sum());
        maps.iter().for_each(|map| entries.extend(map.iter()));
        return Ok(entries);
    }
    let (earlier, later) = maps.split_at(maps.len() / 2);
    let (earlier, later) = (merge_all(earlier, check)?, merge_all(later, check)?);
    let mut entries = Vec::with_capacity(earlier.len() + later.len());
    merge(&earlier, &later, &mut entries, check)?;
    Ok(entries)
}

/// As [`merge`], but a chunk that the other map has too, or has no key within, is taken over whole.
fn merge_packed<E>(maps: [&Map; 2], check: &impl Fn(&Entry, &Entry) -> Result<(), E>) -> Result<Map, E> {
    let mut packer = Packer::new();
    let mut rest = maps.map(Map::pieces);
    let mut current = rest.each_mut().map(Iterator::next);
    while current.iter().any(Option::is_some) {
        let ends_before = |own: &Piece<Entry>, other: &Option<Piece<Entry>>| {
            other.as_ref().is_none_or(|other| own.entries.last().is_some_and(|last| last.0 < other.entries[0].0))
        };
        // This is how many entries each side gives.
        let taken = match &current {
            [Some(left), right] if ends_before(left, right) => [left.entries.len(), 0],
            [left, Some(right)] if ends_before(right, left) => [0, right.entries.len()],
            [Some(left), Some(right)] => {
                match (left.chunk.zip(right.chunk), left.entries[0].0.cmp(&right.entries[0].0)) {
                    (Some((a, b)), _) if std::ptr::eq(a, b) && !a.shape.has_name => [a.entries.len(); 2],
                    (_, Ordering::Equal) => check(&left.entries[0], &right.entries[0]).map(|()| [1, 1])?,
                    (_, order) => [order.is_lt(), order.is_gt()].map(usize::from),
                }
            }
            _ => unreachable!("a side that is alone ends before the other"),
        };
        for side in 0..2 {
            let Some(piece) = current[side].take_if(|_| taken[side] > 0) else { continue };
            let (given, left) = piece.entries.split_at(taken[side]);
            if side == 1 || taken[1] == 0 {
                packer.extend(&Piece { entries: given, chunk: piece.chunk.filter(|_| left.is_empty()) });
            }
            current[side] =
                if left.is_empty() { rest[side].next() } else { Some(Piece { entries: left, chunk: None }) };
        }
    }
    Ok(Map::from_packer(packer))
}

fn union<E>(mut maps: Vec<&Map>, check: impl Fn(&Entry, &Entry) -> Result<(), E>) -> Result<Map, E> {
    maps.retain(|map| !map.is_empty());
    if maps.len() < 2 {
        return Ok(maps.pop().cloned().unwrap_or_default());
    }
    // Each step leaves chunks behind that stay, so this is only for a few maps.
    if maps.len() <= 4 && maps.iter().any(|map| map.is_packed()) {
        return maps[1..].iter().try_fold(maps[0].clone(), |merged, next| merge_packed([&merged, next], &check));
    }
    let entries = merge_all(&maps, &check)?;
    match maps.last() {
        Some(&last) if last.len() == entries.len() => Ok(last.clone()),
        _ => Ok(Map::from_sorted(entries.into_iter().cloned().collect())),
    }
}

impl Map {
    /// Merges `maps`. Where entries have the same key, the last one counts.
    pub fn union(maps: Vec<&Map>) -> Map {
        let Ok(merged) = union(maps, |_, _| Ok::<(), std::convert::Infallible>(()));
        merged
    }

    pub fn disjoint_union(maps: Vec<&Map>) -> Result<Map, Conflict> {
        union(maps, agree)
    }

    /// A map of `entries`, in which a repeated key must have equal values.
    pub fn disjoint(mut entries: Vec<Entry>) -> Result<Map, Conflict> {
        entries.sort_by_key(|entry| entry.0);
        entries.windows(2).filter(|pair| pair[0].0 == pair[1].0).try_for_each(|pair| agree(&pair[0], &pair[1]))?;
        entries.dedup_by_key(|entry| entry.0);
        Ok(Map::from_sorted(entries))
    }

    /// The map with its keys, as paths, moved below `folder` and normalised.
    pub fn to_subdir(&self, folder: Sym) -> Result<Map, Conflict> {
        if self.keys().all(Sym::is_plain_path) {
            if matches!(&*folder, "" | ".") {
                return Ok(self.clone());
            }
            if folder.is_plain_path() {
                // A common prefix keeps the order, and makes no two keys equal.
                let mut moved = format!("{folder}/");
                let entry = |(key, value): &Entry| {
                    moved.truncate(folder.len() + 1);
                    moved.push_str(key);
                    (intern(&moved), value.clone())
                };
                return Ok(Map::from_sorted(self.iter().map(entry).collect()));
            }
        }
        Map::disjoint(self.iter().map(|(key, value)| (intern(&path::join(&folder, key)), value.clone())).collect())
    }
}
