//! Digests of targets' results that go by the content of sources, and not by where those come from.
//!
//! Two analyses of different trees, even one of a folder and one of a commit, give a target the same fingerprint only
//! if its artifacts, runfiles and providers are made by the same commands from the same bytes.

use foldhash::HashMap;
use rayon::prelude::*;
use rustix::fs::FileType;

use super::files::unreadable;
use super::node::inside;
use super::{Analysed, Analyser, Result};
use crate::definition::{Action, Artifact, Definition, SourceFile};
use tenon_base::lock;
use tenon_expr::{Map, Value};
use tenon_store::{Blobs, Digest, Hasher, Kind, Object, StatCache, Store};

/// A source file of a folder root, with its content.
pub struct HashedSource {
    /// The id of its artifact.
    pub id: Digest,
    pub file: &'static SourceFile,
    pub object: Object,
}

/// A part of a result that the caller may have a doubt about.
pub enum Ingredient {
    /// The source whose artifact has this id.
    Source(&'static Digest),
    Action(&'static Action),
}

#[derive(Clone, Copy)]
pub struct Fingerprint<Doubt> {
    pub digest: Digest,
    /// The first doubt about anything that the result is made from.
    pub doubt: Option<Doubt>,
}

#[derive(Clone)]
enum Item {
    Value(Value),
    Action(&'static Action),
    /// In the store.
    Object(Object),
}

/// Tells the items that are worth remembering apart without looking into them.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Identity {
    Address(usize),
    Object(Object),
}

impl Item {
    fn ingredient(&self) -> Option<Ingredient> {
        match self {
            Item::Action(action) => Some(Ingredient::Action(action)),
            Item::Value(value) => {
                let artifact = Artifact::of(value)?;
                matches!(artifact.definition(), Definition::Source(_)).then(|| Ingredient::Source(artifact.id()))
            }
            Item::Object(_) => None,
        }
    }

    /// `None` for a small value that holds no other.
    fn identity(&self) -> Option<Identity> {
        Some(Identity::Address(match self {
            Item::Object(object) => return Some(Identity::Object(*object)),
            Item::Action(action) => std::ptr::from_ref(*action) as usize,
            Item::Value(Value::List(items)) if !items.is_empty() => items.as_ptr() as usize,
            Item::Value(Value::Map(entries)) if !entries.is_empty() => entries.as_ptr() as usize,
            Item::Value(Value::Artifact(handle) | Value::Result(handle) | Value::Node(handle)) => handle.address(),
            Item::Value(_) => return None,
        }))
    }
}

/// What an item says itself, and the items inside it.
type Opened = (Hasher, Vec<Item>);

struct Printer<'a, Doubt> {
    store: &'a Store,
    /// By the artifacts' ids.
    sources: HashMap<Digest, Object>,
    doubt_about: &'a mut dyn FnMut(Ingredient) -> Option<Doubt>,
    /// Each item is kept, so that its address is not used again.
    done: HashMap<Identity, (Fingerprint<Doubt>, Item)>,
}

/// The fingerprint of each of `targets`. `sources` are those of the analyser that gave the targets.
pub fn fingerprints<Doubt: Copy>(
    targets: &[&'static Analysed],
    sources: &[HashedSource],
    store: &Store,
    doubt_about: &mut dyn FnMut(Ingredient) -> Option<Doubt>,
) -> Result<Vec<Fingerprint<Doubt>>> {
    let sources = sources.iter().map(|source| (source.id, source.object)).collect();
    let mut printer = Printer { store, sources, doubt_about, done: HashMap::default() };
    let print = |target: &&'static Analysed| {
        // A taint decides whether a target is a test, and which targets may use it.
        let tainted = Value::List(target.tainted.iter().map(|mark| Value::from(*mark)).collect());
        printer.print(Item::Value(Value::List(
            target.with_every_check().offer.parts().into_iter().chain([tainted]).collect(),
        )))
    };
    targets.iter().map(print).collect::<tenon_store::Result<_>>().map_err(unreadable)
}

impl Analyser {
    /// Hashes the files of folder roots that analysis has found so far.
    pub fn hash_sources(&self, store: &Store) -> Result<Vec<HashedSource>> {
        let name = self.repositories.workspace().map_or(&[][..], |folder| folder.as_os_str().as_encoded_bytes());
        let (cache, files) = (StatCache::new(store, name), lock(&self.source_files).clone());
        let hash = |artifact: &Artifact| {
            let Definition::Source(source) = artifact.definition() else { unreachable!("these are source files") };
            let object = match source.stat.file_type() {
                FileType::Symlink => Object::of(source.folder.link_target(&source.path)?.as_bytes(), Kind::Symlink),
                _ => cache.hash(&source.folder.path().join(&*source.path), &source.stat)?.0,
            };
            Ok(HashedSource { id: *artifact.id(), file: source, object })
        };
        let hashed = files.par_iter().map(hash).collect::<tenon_store::Result<_>>().map_err(unreadable)?;
        cache.save(store).map_err(unreadable)?;
        Ok(hashed)
    }
}

impl<Doubt: Copy> Printer<'_, Doubt> {
    /// This does not recurse, since chains of actions can be very long.
    fn print(&mut self, top: Item) -> tenon_store::Result<Fingerprint<Doubt>> {
        let mut pending: Vec<(Item, Option<Opened>)> = vec![(top.clone(), None)];
        while let Some((item, opened)) = pending.pop() {
            let Some(identity) = item.identity().filter(|identity| !self.done.contains_key(identity)) else { continue };
            match opened {
                Some((mut hasher, parts)) => {
                    let mut doubt = item.ingredient().and_then(&mut *self.doubt_about);
                    for part in &parts {
                        let print = self.finished(part);
                        hasher.digest(&print.digest);
                        doubt = doubt.or(print.doubt);
                    }
                    let digest = match (&item, &parts[..]) {
                        // A source is the same as its content, in whichever way that is known.
                        (Item::Value(Value::Artifact(_)), [object @ Item::Object(_)]) => self.finished(object).digest,
                        _ => hasher.finish(),
                    };
                    self.done.insert(identity, (Fingerprint { digest, doubt }, item));
                }
                None => {
                    let (hasher, parts) = self.open(&item)?;
                    let is_new =
                        |part: &&Item| part.identity().is_some_and(|identity| !self.done.contains_key(&identity));
                    let new: Vec<_> = parts.iter().filter(is_new).map(|part| (part.clone(), None)).collect();
                    pending.push((item, Some((hasher, parts))));
                    pending.extend(new);
                }
            }
        }
        Ok(self.finished(&top))
    }

    /// The fingerprint of an item that is small or done.
    fn finished(&self, item: &Item) -> Fingerprint<Doubt> {
        match (item.identity(), item) {
            (Some(identity), _) => self.done[&identity].0,
            (None, Item::Value(value)) => Fingerprint { digest: Digest(value.identity()), doubt: None },
            (None, _) => unreachable!("only values lack an identity"),
        }
    }

    fn open(&self, item: &Item) -> tenon_store::Result<Opened> {
        let values = |values: Vec<Value>| values.into_iter().map(Item::Value).collect();
        let keyed = |purpose: &str, map: &Map| {
            let mut hasher = Hasher::new(purpose);
            hasher.texts(map.keys());
            (hasher, map.iter().map(|entry| Item::Value(entry.1.clone())).collect())
        };
        let value = match item {
            Item::Value(value) => value,
            Item::Object(object) if object.is_tree() => {
                let (tree, mut hasher) = (self.store.tree(object)?, Hasher::new("tree"));
                hasher.texts(tree.entries().iter().map(|entry| &entry.0));
                return Ok((hasher, tree.entries().iter().map(|entry| Item::Object(entry.1)).collect()));
            }
            Item::Object(object) => {
                let mut hasher = Hasher::new("blob");
                hasher.object(object);
                return Ok((hasher, Vec::new()));
            }
            Item::Action(action) => {
                let (mut hasher, inputs) = keyed("action", &action.inputs.to_map());
                action.hash_without_inputs(&mut hasher);
                return Ok((hasher, inputs));
            }
        };
        let Some(artifact) = Artifact::of(value) else {
            return Ok(match value {
                Value::Map(map) => keyed("map", map),
                Value::List(_) => (Hasher::new("list"), values(inside(value))),
                Value::Result(_) => (Hasher::new("result"), values(inside(value))),
                _ => (Hasher::new("node"), values(inside(value))),
            });
        };
        let mut hasher = Hasher::new("artifact");
        let parts = match artifact.definition() {
            Definition::Source(_) => vec![Item::Object(self.sources[artifact.id()])],
            Definition::Known { object, .. } => vec![Item::Object(*object)],
            Definition::Tree { stage, .. } => return Ok(keyed("tree", stage)),
            Definition::Output { action, index } => {
                hasher.text("output").number(*index as u64);
                vec![Item::Action(action)]
            }
            Definition::Overlay { layers, disjoint, .. } => {
                hasher.text("overlay").number((*disjoint).into());
                layers.iter().map(|layer| Item::Value((*layer).into())).collect()
            }
        };
        Ok((hasher, parts))
    }
}
