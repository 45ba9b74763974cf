//! Comparing the actions of the last build with those of one earlier build.

use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use foldhash::{HashMap, HashSet};

use super::cause::{Cause, Groups};
use super::diff::Diff;
use crate::inspect::reads::read_set;
use tenon_action::job::Job;
use tenon_action::job::runs_in_place;
use tenon_action::reads::{self, Use};
use tenon_action::variables::CALLER_VARIABLES;
use tenon_base::path;
use tenon_exec::Saved;
use tenon_exec::journal::Log;
use tenon_exec::state::{Trust, role};
use tenon_graph::{ArtifactId, Edge, Graph, Producer, Step, StepId};
use tenon_store::{Digest, Object, Store};

/// Which changes of an action's inputs count.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Changes {
    /// Only the changes that the action's last run would have noticed count.
    Read,
    All,
}

/// The paths at which an action's last run would have found something else, and how it had used them.
struct Noticed(BTreeMap<String, Use>);

impl Noticed {
    /// Whether the input at `staged` has a part in that. If it `has_new_shape`, it has come, gone or changed its kind.
    fn covers(&self, staged: &str, has_new_shape: bool) -> bool {
        let is_noticed = |folder: &str| self.0.get(folder).is_some_and(|how| has_new_shape || *how == Use::Whole);
        let prefix = format!("{staged}/");
        matches!(staged, "" | ".")
            || self.0.contains_key(staged)
            || self.0.range(prefix.clone()..).next().is_some_and(|(path, _)| path.starts_with(&prefix))
            || staged.rmatch_indices('/').map(|(end, _)| &staged[..end]).chain([""]).any(is_noticed)
    }
}

/// What differs between the inputs of two runs of an action.
#[derive(Default)]
struct InputChanges {
    /// The numbers of the causes that lie in sources or upstream.
    causes: Vec<u32>,
    /// The causes that lie in the action's definition.
    edits: Vec<Cause>,
    /// The paths of the inputs that came or went.
    reshaped: Vec<String>,
}

type Role = (&'static str, Option<&'static str>);

pub struct Comparison<'a> {
    store: &'a Store,
    now: &'a Saved,
    before: &'a Saved,
    settings: Option<String>,
    by_id: HashMap<&'static Digest, StepId>,
    by_role: HashMap<Role, Vec<StepId>>,
    /// The variables that differ, for each pair of an earlier and a present configuration as JSON.
    variables: RefCell<HashMap<(&'static str, &'static str), Vec<Cause>>>,
    /// An action for each configuration of each target before.
    by_label: HashMap<&'static str, Vec<StepId>>,
    /// The sources of the earlier build, each as its folder and path.
    sources: OnceCell<HashSet<(&'static Path, &'static str)>>,
}

impl<'a> Comparison<'a> {
    pub fn new(store: &'a Store, now: &'a Saved, before: &'a Saved, log: &Log) -> Comparison<'a> {
        let old = &before.graph;
        let mut by_role: HashMap<Role, Vec<StepId>> = HashMap::default();
        let (mut by_label, mut origins) = (HashMap::<_, Vec<StepId>>::default(), HashSet::default());
        for id in old.step_ids().filter(|id| old.step(*id).is_action()) {
            let (role, origin) = (role(old, old.step(id)), old.origin(old.step(id)));
            by_role.entry(role).or_default().push(id);
            if origins.insert(std::ptr::from_ref(origin)) {
                by_label.entry(role.0).or_default().push(id);
            }
        }
        by_role.values_mut().for_each(|steps| steps.sort_by_key(|id| old.step(*id).subtask));
        let settings = (now.state.salt != before.state.salt).then(|| log.settings.clone());
        let by_id = old.step_ids().map(|id| (&old.step(id).id, id)).collect();
        Comparison {
            store,
            now,
            before,
            settings,
            by_id,
            by_role,
            variables: RefCell::default(),
            by_label,
            sources: OnceCell::new(),
        }
    }

    /// Whether the earlier build ran or found `step`, as it is defined now.
    pub fn has_reached(&self, step: &Step) -> bool {
        self.by_id.get(&step.id).is_some_and(|id| self.before.state.records[id.index()].key != Digest::default())
    }

    pub fn has_role_of(&self, step: &Step) -> bool {
        self.by_role.contains_key(&role(&self.now.graph, step))
    }

    /// Why the action `id` ran although nothing about it differs.
    pub fn cause_without_change(&self, id: StepId) -> Cause {
        let step = self.now.graph.step(id);
        let record = self.counterpart(step).map(|old| self.before.state.records[old.index()]);
        let had_key = record.is_some_and(|record| record.key != Digest::default());
        let from_caller = self.now.graph.pairs(step.env).find(|(name, _)| had_key && *name == CALLER_VARIABLES);
        match record.filter(|record| record.key == self.now.state.records[id.index()].key) {
            Some(record) if record.trust == Trust::NONE => Cause::NotKept,
            Some(_) => Cause::Evicted,
            None if had_key && from_caller.is_none() && runs_in_place(&self.now.graph, step) => Cause::Key,
            None => from_caller.map_or(Cause::NotReached, |(_, names)| Cause::CallerVariables(names.to_owned())),
        }
    }

    /// `None` if it is not known what the earlier action `old` read.
    fn noticed(&self, old: StepId, new: &Step) -> Option<Noticed> {
        let job = |saved: &Saved, step| Job::new(&saved.graph, step, saved.state.inputs(&saved.graph, step), None);
        let set = read_set(self.store, self.before, old)?;
        let jobs = [job(self.before, self.before.graph.step(old)), job(self.now, new)];
        let [before, now] = jobs.each_ref().map(|job| reads::Inputs::new(job, self.store));
        Some(Noticed(set.differences(&before, &now)?.into_iter().map(|(path, how)| (path.to_owned(), how)).collect()))
    }

    /// The action of the build before that `step` takes the place of.
    fn counterpart(&self, step: &Step) -> Option<StepId> {
        if let Some(same) = self.by_id.get(&step.id) {
            return Some(*same);
        }
        let (old, candidates) = (self.before.graph, self.by_role.get(&role(&self.now.graph, step))?);
        // Thousands of actions of one target may have the same output; those are told apart by their order.
        const WINDOW: usize = 32;
        let near = candidates.partition_point(|id| old.step(*id).subtask < step.subtask);
        let near = candidates[near.saturating_sub(WINDOW)..candidates.len().min(near + WINDOW)].to_vec();
        let distance =
            |id: &StepId| (self.variables(old.step(*id), step).len(), old.step(*id).subtask.abs_diff(step.subtask));
        near.into_iter().min_by_key(distance)
    }

    /// The variables in which the configurations of the two steps' targets differ.
    fn variables(&self, old: &Step, new: &Step) -> Vec<Cause> {
        let config = |saved: &Saved, step| saved.graph.text(saved.graph.origin(step).config);
        let configs = (config(self.before, old), config(self.now, new));
        let differences = || {
            let read = |text| {
                serde_json::from_str::<BTreeMap<String, Box<serde_json::value::RawValue>>>(text).unwrap_or_default()
            };
            let (before, after) = (read(configs.0), read(configs.1));
            let names: BTreeSet<&String> = before.keys().chain(after.keys()).collect();
            let change = |name: &String| {
                let [before, after] =
                    [&before, &after].map(|all| all.get(name).map_or("null", |value| value.get()).to_owned());
                (before != after).then(|| Cause::Variable { name: name.clone(), before, after })
            };
            names.into_iter().filter_map(change).collect()
        };
        self.variables.borrow_mut().entry(configs).or_insert_with(differences).clone()
    }

    /// An action that a known target has gained is there for a new configuration or for new sources, if there are such.
    fn origins_of_new(&self, step: &Step, groups: &mut Groups) -> Vec<u32> {
        let (old, graph) = (&self.before.graph, &self.now.graph);
        let configured = self.by_label.get(role(graph, step).0).cloned().unwrap_or_default();
        let changes = configured.iter().map(|id| self.variables(old.step(*id), step));
        let Some(mut causes) = changes.min_by_key(Vec::len) else { return vec![groups.number(Cause::New)] };
        let place = |graph: &Graph, folder: u32, path| (graph.folder(folder), graph.text(path));
        let known = self.sources.get_or_init(|| old.sources.iter().map(|it| place(old, it.folder, it.path)).collect());
        let added = |edge: &Edge| match graph.producer(edge.artifact) {
            Producer::Source(it) if !known.contains(&place(graph, it.folder, it.path)) => {
                Some(Cause::SourceAdded(graph.source_path(it)))
            }
            _ => None,
        };
        if causes.is_empty() {
            causes.extend(graph.inputs(step).filter_map(added));
        }
        causes.extend(causes.is_empty().then_some(Cause::New));
        causes.into_iter().map(|cause| groups.number(cause)).collect()
    }

    /// Why the outputs of the step `id` may differ from those before; `upstream` says so for the steps before it.
    pub fn causes(&self, id: StepId, changes: Changes, upstream: &[Vec<u32>], groups: &mut Groups) -> Vec<u32> {
        let (now, before) = (self.now, self.before);
        let step = now.graph.step(id);
        // Trees are compared where they are used, entry by entry.
        let counterpart = if step.is_action() { self.counterpart(step) } else { return Vec::new() };
        let Some(old_id) = counterpart else { return self.origins_of_new(step, groups) };
        let (old, record) = (before.graph.step(old_id), before.state.records[old_id.index()]);
        if record.key == now.state.records[id.index()].key && record.key != Digest::default() {
            return Vec::new();
        }
        let noticed = (changes == Changes::Read).then(|| self.noticed(old_id, step)).flatten();
        let InputChanges { causes: mut found, mut edits, reshaped } =
            self.compare_inputs(old, step, noticed.as_ref(), upstream, groups);
        let command = Diff::of_commands((&before.graph, old), (&now.graph, step));
        // A command that lists the inputs changes with them, which is no news.
        edits.extend(command.clone().and_then(|diff| beyond(diff, &reshaped)).map(Cause::Command));
        let environment = |saved: &Saved, step: &Step| assignments("", saved.graph.pairs(step.env));
        edits.extend(Diff::of_lines(&environment(before, old), &environment(now, step)).map(Cause::Environment));
        edits.extend(Diff::of_lines(&shape(&before.graph, old), &shape(&now.graph, step)).map(Cause::Definition));
        let variables = if edits.is_empty() { Vec::new() } else { self.variables(old, step) };
        for variable in &variables {
            let number = groups.number(variable.clone());
            let effect = &mut groups.all[number as usize].effect;
            *effect = effect.take().or_else(|| command.clone());
            found.push(number);
        }
        found.extend(edits.into_iter().filter(|_| variables.is_empty()).map(|cause| groups.number(cause)));
        found.extend(self.settings.clone().map(|flags| groups.number(Cause::Settings(flags))));
        found
    }

    /// Given what was `noticed`, other changes are left out.
    fn compare_inputs(
        &self,
        old: &Step,
        new: &Step,
        noticed: Option<&Noticed>,
        upstream: &[Vec<u32>],
        groups: &mut Groups,
    ) -> InputChanges {
        let (before, now) = (&self.before.graph, &self.now.graph);
        let mut changes = InputChanges::default();
        let InputChanges { causes: found, edits, reshaped } = &mut changes;
        let mut moved = Diff::default();
        let mut pending = vec![(String::new(), (Some(old), Some(new)))];
        let mut opened = HashSet::default();
        while let Some((folder, (old, new))) = pending.pop() {
            for (path, was, is) in paired(old.map(|old| inputs(self.before, old)), new.map(|new| inputs(self.now, new)))
            {
                let (same, known) = (
                    was.map(|was| was.object) == is.map(|is| is.object),
                    was.is_none_or(|was| was.object != Object::default()),
                );
                if same {
                    continue;
                }
                reshaped.extend((was.is_none() || is.is_none()).then(|| path.to_owned()));
                let staged = path::join(&folder, path);
                let has_new_shape = was.map(|was| was.object.kind()) != is.map(|is| is.object.kind());
                if noticed.is_some_and(|noticed| !noticed.covers(&staged, has_new_shape)) {
                    continue;
                }
                let trees = (was.and_then(|was| tree(before, was)), is.and_then(|is| tree(now, is)));
                match (was.map(|was| before.producer(was.artifact)), is.map(|is| now.producer(is.artifact))) {
                    _ if trees.1.is_some() || trees.0.is_some() && is.is_none() => {
                        let key = (was.map(|was| was.artifact), is.map(|is| is.artifact));
                        pending.extend(opened.insert(key).then_some((staged, trees)));
                    }
                    (Some(_), Some(Producer::Source(source))) if known => {
                        found.push(groups.number(Cause::Source(now.source_path(source))))
                    }
                    (None, Some(Producer::Source(source))) => {
                        found.push(groups.number(Cause::SourceAdded(now.source_path(source))))
                    }
                    (Some(Producer::Source(source)), None) => {
                        found.push(groups.number(Cause::SourceRemoved(before.source_path(source))))
                    }
                    (Some(_), Some(Producer::Known(_))) => edits.push(Cause::Content(path.to_owned())),
                    (_, Some(Producer::Step(step))) if !upstream[step.index()].is_empty() => {
                        found.extend(&upstream[step.index()])
                    }
                    (Some(_), None) => moved.removed.push(format!("input {path}")),
                    (None, Some(_)) => moved.added.push(format!("input {path}")),
                    // It is the output of another action than before, or of one found in the cache for another host.
                    (Some(_), Some(_)) if known => edits.push(Cause::Content(path.to_owned())),
                    _ => {}
                }
            }
        }
        edits.extend((moved != Diff::default()).then_some(Cause::Definition(moved)));
        changes
    }
}

#[derive(Clone, Copy)]
struct Input {
    artifact: ArtifactId,
    /// Zero if the build did not get that far.
    object: Object,
}

type Inputs = Vec<(&'static str, Input)>;

fn inputs(saved: &Saved, step: &Step) -> Inputs {
    let input = |edge: &Edge| {
        (
            saved.graph.text(edge.path),
            Input { artifact: edge.artifact, object: saved.state.objects[edge.artifact.index()] },
        )
    };
    saved.graph.inputs(step).map(input).collect()
}

/// The step that makes `input`, if that is a tree or an overlay.
fn tree(graph: &Graph, input: Input) -> Option<&'static Step> {
    let Producer::Step(step) = graph.producer(input.artifact) else { return None };
    Some(graph.step(step)).filter(|step| !step.is_action())
}

/// Both lists side by side. They are sorted by path; an overlay's layers have none, and pair up in order.
fn paired(before: Option<Inputs>, after: Option<Inputs>) -> Vec<(&'static str, Option<Input>, Option<Input>)> {
    let [mut before, mut after] = [before, after].map(|inputs| inputs.unwrap_or_default().into_iter().peekable());
    let mut pairs = Vec::new();
    while let Some(path) = before.peek().into_iter().chain(after.peek()).map(|input| input.0).min() {
        let [was, is] =
            [&mut before, &mut after].map(|side| side.next_if(|input| input.0 == path).map(|input| input.1));
        pairs.push((path, was, is));
    }
    pairs
}

/// `diff` without the words that name one of `paths`, if anything is left.
fn beyond(mut diff: Diff, paths: &[String]) -> Option<Diff> {
    let paths: HashSet<&str> = paths.iter().map(String::as_str).collect();
    for words in [&mut diff.removed, &mut diff.added] {
        words.retain(|word| !paths.contains(word.trim_matches(['\'', '"'])));
    }
    (diff != Diff::default()).then_some(diff)
}

fn assignments(prefix: &str, pairs: impl Iterator<Item = (&'static str, &'static str)>) -> Vec<String> {
    pairs.map(|(name, value)| format!("{prefix}{name}={value}")).collect()
}

/// What is in an action's key apart from its command, environment and inputs.
fn shape(graph: &Graph, step: &Step) -> Vec<String> {
    let files = graph.words(step.files).map(|path| format!("output {path}"));
    let folders = graph.words(step.folders).map(|path| format!("output {path}/"));
    let cwd = format!("cwd {}", Some(graph.text(step.cwd)).filter(|cwd| !cwd.is_empty()).unwrap_or("."));
    files.chain(folders).chain([cwd]).chain(assignments("property ", graph.pairs(step.properties))).collect()
}
