//! What the actions of recent builds have read, and the declared dependencies that they had no use for.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use tenon_action::cache;
use tenon_action::job::runs_in_place;
use tenon_action::reads::{ReadSet, Use};
use tenon_analysis::definition::{Action, Artifact, Definition, stage};
use tenon_analysis::{Analysed, Relation, Target};
use tenon_base::path;
use tenon_exec::Saved;
use tenon_exec::state::Trust;
use tenon_expr::{Map, Value};
use tenon_graph::StepId;
use tenon_store::{Area, Digest, Object, Store};

/// The read set of the result that `saved` has for `step`, if there is one and the cache still has it.
pub fn read_set(store: &Store, saved: &Saved, step: StepId) -> Option<ReadSet> {
    let record = &saved.state.records[step.index()];
    let keys = [record.key, saved.state.weak_keys[step.index()]];
    let mut entries = keys.into_iter().flat_map(|key| cache::read(&store.path(Area::Actions, &key)));
    entries.find(|entry| entry.run == record.run)?.reads
}

/// One input that an action has used.
pub struct Read {
    /// Within the action's folder.
    pub path: String,
    pub how: Use,
    /// What was staged at `path`, or the generated tree that holds it.
    pub artifact: Artifact,
}

pub struct Reads {
    /// Sorted by path.
    pub inputs: Vec<Read>,
    /// Whether the action was traced. If not, it counts as having read all its inputs.
    pub traced: bool,
    /// For an action in place: what it has learnt of all other files.
    pub facts: Option<Object>,
    /// The trees among the inputs in which something was used.
    trees: Vec<Artifact>,
}

/// The results of recent builds, by the ids of their actions.
pub struct Results<'a> {
    store: &'a Store,
    by_action: HashMap<&'static Digest, (&'a Saved, StepId)>,
}

impl<'a> Results<'a> {
    /// The latest of `builds` comes first.
    pub fn new(store: &'a Store, builds: &'a [Saved]) -> Results<'a> {
        let mut by_action = HashMap::default();
        for saved in builds {
            for id in saved.graph.step_ids().filter(|id| saved.state.records[id.index()].key != Digest::default()) {
                by_action.entry(&saved.graph.step(id).id).or_insert((saved, id));
            }
        }
        Results { store, by_action }
    }

    /// What `action` read, unless no recent build has reached it.
    pub fn reads(&self, action: &Action) -> Option<Reads> {
        let &(saved, step) = self.by_action.get(&action.id)?;
        let is_kept = saved.state.records[step.index()].trust != Trust::NONE;
        let set = is_kept.then(|| read_set(self.store, saved, step)).flatten();
        let uses = set.as_ref().map_or(BTreeMap::from([("", Use::Whole)]), |set| set.uses().collect());
        let is_in_place = is_kept && runs_in_place(&saved.graph, saved.graph.step(step));
        let facts = is_in_place.then(|| saved.state.records[step.index()].run.host_facts);
        let mut reads = Reads { inputs: Vec::new(), traced: set.is_some(), facts, trees: Vec::new() };
        for (staged, artifact) in action.inputs.iter() {
            reads.add(&uses, if &*staged == "." { "" } else { &staged }, artifact);
        }
        reads.inputs.sort_by(|a, b| a.path.cmp(&b.path));
        Some(reads)
    }

    /// The declared dependencies of `target` of which its actions read nothing, and which it does not pass on as its own
    /// files. `None` if no recent build has reached one of its actions.
    #[expect(clippy::mutable_key_type, reason = "an artifact is hashed and compared by what never changes")]
    pub fn unused(&self, target: &Analysed) -> Option<Vec<Target>> {
        if target.defined.actions.is_empty() {
            return Some(Vec::new());
        }
        let mut used = HashSet::default();
        for action in &target.defined.actions {
            let reads = self.reads(action)?;
            used.extend(reads.inputs.iter().map(|read| read.artifact).chain(reads.trees));
        }
        gather(&[&target.offer.artifacts, &target.offer.runfiles], &mut used);

        let declared = || target.dependencies.iter().filter(|dependency| dependency.relation == Relation::Declared);
        let own_files = |dependency: &Analysed| {
            let mut files = HashSet::default();
            gather(&[&dependency.offer.artifacts, &dependency.offer.runfiles], &mut files);
            files
        };
        // A file that one dependency has itself is not credited to another that only passes it on.
        let had_directly: HashSet<Artifact> =
            declared().flat_map(|dependency| own_files(dependency.analysed)).collect();
        let is_needed = |dependency: &Analysed| {
            let (own, mut provided) = (own_files(dependency), HashSet::default());
            gather(&[&dependency.offer.provides], &mut provided);
            // One without any file is there for its flags.
            own.is_empty() && provided.is_empty()
                || own.iter().chain(provided.difference(&had_directly)).any(|file| used.contains(file))
        };
        let needed: HashSet<Target> = declared().filter(|it| is_needed(it.analysed)).map(|it| it.target).collect();
        Some(declared().map(|dependency| dependency.target).filter(|name| !needed.contains(name)).collect())
    }
}

impl Reads {
    /// Adds what `uses` says of `artifact`, which is staged at `at`.
    fn add(&mut self, uses: &BTreeMap<&str, Use>, at: &str, artifact: Artifact) {
        let mut folders = at.rmatch_indices('/').map(|(end, _)| &at[..end]).chain([at, ""]);
        let is_taken_whole = folders.any(|folder| uses.get(folder) == Some(&Use::Whole));
        let prefix = if at.is_empty() { String::new() } else { format!("{at}/") };
        let mut below = uses.range(&*prefix..).take_while(|(used, _)| used.starts_with(&prefix)).peekable();
        let own = if is_taken_whole { Some(Use::Whole) } else { uses.get(at).copied() };
        if own.is_none() && below.peek().is_none() {
            return;
        }
        let count = self.inputs.len();
        match artifact.definition() {
            Definition::Tree { stage, .. } => {
                stage::entries(stage).for_each(|(name, inner)| self.add(uses, &path::join(at, &name), inner))
            }
            Definition::Overlay { layers, .. } => layers.iter().for_each(|layer| self.add(uses, at, *layer)),
            _ => {
                let all = own.map(|how| (at, how)).into_iter().chain(below.map(|(used, how)| (*used, *how)));
                return self.inputs.extend(all.map(|(path, how)| Read { path: path.to_owned(), how, artifact }));
            }
        }
        if self.inputs.len() > count || own >= Some(Use::Open) {
            self.trees.push(artifact);
        }
    }
}

/// Adds the artifacts that lie anywhere in `maps` to `found`, with those inside trees.
#[expect(clippy::mutable_key_type, reason = "an artifact is hashed and compared by what never changes")]
fn gather(maps: &[&Map], found: &mut HashSet<Artifact>) {
    let mut pending: Vec<Value> = maps.iter().map(|map| (*map).clone().into()).collect();
    // Values share their parts, and each is looked into once.
    let mut opened = HashSet::default();
    while let Some(value) = pending.pop() {
        match (&value, Artifact::of(&value)) {
            (_, Some(artifact)) if found.insert(artifact) => match artifact.definition() {
                Definition::Tree { stage, .. } => pending.push(stage.clone().into()),
                Definition::Overlay { layers, .. } => pending.extend(layers.iter().copied().map(Value::from)),
                _ => {}
            },
            (Value::List(items), _) if opened.insert(value.identity()) => pending.extend(items.iter().cloned()),
            (Value::Map(map), _) if opened.insert(value.identity()) => {
                pending.extend(map.iter().map(|(_, inner)| inner.clone()))
            }
            _ => {}
        }
    }
}
