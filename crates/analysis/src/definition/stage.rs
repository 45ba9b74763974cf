//! Stages: maps from logical paths to artifacts.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use super::{Artifact, Definition};
use tenon_base::sharded::Memo;
use tenon_base::text::quoted;
use tenon_base::{Sym, path, sym};
use tenon_expr::{Map, Value};
use tenon_store::{Digest, Hasher};

/// The limit on the depth of trees that are made from a stage, which are built by recursion on the path.
const MAX_PATH: usize = 4096;
/// Stages can double from target to target, which no limit on one evaluation stops in time.
const MAX_ENTRIES: usize = 1 << 20;

/// The error continues a sentence about the stage.
pub fn check_size(entries: usize) -> Result<(), String> {
    if entries > MAX_ENTRIES { Err(format!("exceeds the limit of {MAX_ENTRIES} entries")) } else { Ok(()) }
}

pub fn entries(stage: &Map) -> impl DoubleEndedIterator<Item = (Sym, Artifact)> {
    stage.entries().filter_map(|(path, value)| Some((*path, Artifact::of(value)?)))
}

/// Hashing inputs is much of the cost of analysis, so a source is written as briefly as tells it from all others: not
/// by its digest, and without a repository or path that goes without saying.
pub(super) fn hash(entries: impl Iterator<Item = (Sym, Artifact)>, hasher: &mut Hasher) {
    let mut repository = None;
    for (path, artifact) in entries {
        hasher.text(&path);
        match artifact.definition() {
            Definition::Source(source) if repository.replace(source.repository) != Some(source.repository) => {
                hasher.number(0).text(&source.repository).text(&source.path)
            }
            Definition::Source(source) if source.path != path => hasher.number(1).text(&source.path),
            Definition::Source(_) => hasher.number(2),
            Definition::Output { action, index } => hasher.number(3).digest(&action.id).number(*index as u64),
            _ => hasher.number(4).digest(artifact.id()),
        };
    }
}

/// What is known of one chunk of packed stages. The trees of a chain of libraries share nearly all of theirs.
struct Summary {
    digest: Digest,
    /// If the chunk alone is a stage with normal paths: the folders of its paths that sort before all of them.
    outer_folders: Option<Vec<Sym>>,
}

fn summary(chunk: &'static [(Sym, Value)]) -> &'static Summary {
    static KNOWN: LazyLock<Memo<usize, Summary>> = LazyLock::new(Memo::default);
    KNOWN.get(chunk.as_ptr() as usize, || {
        let (mut hasher, first) = (Hasher::new("chunk of a tree"), chunk[0].0);
        hash(chunk.iter().filter_map(|(path, value)| Some((*path, Artifact::of(value)?))), &mut hasher);
        let is_plain = |(path, value): &(Sym, Value)| path.is_plain_path() && Artifact::of(value).is_some();
        let is_sound = chunk.iter().all(is_plain) && check_normal(chunk.iter().map(|entry| entry.0)).is_ok();
        let folders =
            chunk.iter().flat_map(|(path, _)| path.as_str().match_indices('/').map(|(end, _)| &path.as_str()[..end]));
        let outer = BTreeSet::from_iter(folders.filter(|folder| *folder < first.as_str()));
        Summary { digest: hasher.finish(), outer_folders: is_sound.then(|| outer.into_iter().map(Sym::new).collect()) }
    })
}

/// `stage` has to be packed if it is long enough for that.
pub(super) fn id_of_tree(stage: &Map) -> Digest {
    let is_packed = stage.chunks().next().is_some();
    let mut hasher = Hasher::new(if is_packed { "tree of chunks" } else { "tree" });
    match is_packed {
        true => stage.chunks().for_each(|chunk| {
            hasher.digest(&summary(chunk).digest);
        }),
        false => hash(entries(stage), &mut hasher),
    }
    hasher.finish()
}

/// Whether `map` is packed, and its chunks show that it is a stage with normal paths.
fn is_known_normal(map: &Map) -> bool {
    let is_sound =
        |chunk| summary(chunk).outer_folders.as_ref().is_some_and(|all| all.iter().all(|it| map.get(*it).is_none()));
    map.chunks().next().is_some() && map.chunks().all(is_sound)
}

/// `map` with normal paths, if it is a stage without conflicts. The error continues a sentence about the map.
pub fn normalise(map: &Map) -> Result<Map, String> {
    check_size(map.len())?;
    if is_known_normal(map) {
        return Ok(map.clone());
    }
    if let Some((path, other)) = map.iter().find(|(_, value)| Artifact::of(value).is_none()) {
        return Err(format!("must map paths to artifacts, but maps {} to {other}", quoted(path)));
    }
    let normal = settle(map)?;
    check_top(&normal).map(|()| normal)
}

/// Normalises a stage that [`check`] has accepted, which may have others beside a tree at the empty path.
pub fn settle(stage: &Map) -> Result<Map, String> {
    let normal = stage.to_subdir(sym!(".")).map_err(|conflict| format!("has a {conflict}"))?;
    check_normal(normal.keys()).map(|()| normal)
}

fn check_top(stage: &Map) -> Result<(), String> {
    let top = sym!(".");
    match stage.get(top).and_then(|_| stage.keys().find(|path| *path != top)) {
        Some(inner) => Err(format!("has a conflict: {} lies inside the artifact at \".\"", quoted(&inner))),
        None => Ok(()),
    }
}

/// Checks the paths of a stage that, as justbuild's built-in rules do, keeps them as they were written.
pub fn check(stage: &Map) -> Result<(), String> {
    check_size(stage.len())?;
    if stage.keys().all(Sym::is_plain_path) {
        return check_normal(stage.keys());
    }
    check_top(stage)?;
    let mut paths: Vec<Sym> = stage.keys().filter(|path| !path.is_empty()).map(Sym::normalised).collect();
    paths.sort_unstable();
    paths.dedup();
    check_normal(paths.into_iter())
}

/// The folders that the paths of `stage` enter and leave again, such as `a` for `a/../b`. Installing makes them, so
/// that a file is also found at its path as written.
pub(super) fn passages(stage: &Map) -> impl Iterator<Item = Sym> {
    let written = stage.keys().filter(|path| !path.is_plain_path()).map(Sym::as_str);
    let entered =
        written.flat_map(|path| path.match_indices("/../").map(|(end, _)| Sym::new(&path[..end]).normalised()));
    entered.filter(|folder| folder.is_plain_path())
}

fn check_normal(paths: impl Iterator<Item = Sym> + Clone) -> Result<(), String> {
    for odd in paths.clone().filter(|path| !path.is_plain_path() || path.len() > MAX_PATH) {
        if path::leaves_root(&odd) {
            return Err(format!("has the path {}, which leaves its root", quoted(&odd)));
        }
        if odd.len() > MAX_PATH {
            return Err(format!(
                "has a path longer than the limit of {MAX_PATH} bytes: {}",
                tenon_base::text::shorten(&odd, 80)
            ));
        }
    }
    match path::first_nested(paths.map(Sym::as_str)) {
        Some((outer, inner)) => {
            Err(format!("has a conflict: {} lies inside the artifact at {}", quoted(inner), quoted(outer)))
        }
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tenon_store::Kind;

    #[test]
    fn packing_changes_neither_the_verdict_on_a_stage_nor_the_id_of_its_tree() {
        let (mut random, file) = (fastrand::Rng::with_seed(9), Artifact::blob("x".into(), Kind::File));
        let mut refused = 0;
        for _ in 0..200 {
            let paths = (0..400).map(|at| format!("d{}{at}", ["-", "/", ".x/"][at % 3]));
            let odd = ["d", "d.x", "d/4/in", "../up", "./d-0", "e", "e"][random.usize(..7)].to_owned();
            let stage =
                Map::from_iter(paths.filter(|_| random.bool()).chain([odd]).map(|path| (Sym::new(&path), file.into())));
            let (head, tail) = stage.split_at(random.usize(..3));
            let joined = Map::union(vec![&Map::from_sorted(head.to_vec()), &Map::from_sorted(tail.to_vec()).packed()]);
            let id = |stage: &Map| normalise(stage).map(|normal| *Artifact::tree(normal).id());
            assert_eq!(id(&joined), id(&stage));
            refused += usize::from(id(&stage).is_err());
        }
        assert!((50..150).contains(&refused), "{refused}");
    }
}
