//! Why each action of the last build ran, found by comparing that build with the one that it started from.
//!
//! An action whose input was made anew has the causes of that input, so that one edit is one cause however far it
//! reaches.

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use foldhash::{HashMap, HashSet};

use crate::action::cache::Miss;
use crate::exec::Saved;
use crate::exec::journal::{Fate, Log, Visit};
use crate::exec::state::{Trust, role};
use crate::graph::{ArtifactId, Edge, Graph, Producer, Step, StepId};
use crate::store::{Digest, Object};

/// Words or entries that went, and those that came.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Diff {
    pub removed: Vec<String>,
    pub added: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Cause {
    /// The content of a source file.
    Source(PathBuf),
    /// A source file that an action did not take before, or does not take any more.
    SourceAdded(PathBuf),
    SourceRemoved(PathBuf),
    /// Of the configuration; the values are JSON.
    Variable {
        name: String,
        before: String,
        after: String,
    },
    Command(Diff),
    Environment(Diff),
    /// The outputs, `cwd`, execution properties or the paths of inputs.
    Definition(Diff),
    /// An input, by its path, whose content comes from a rule's string or from a fixed root.
    Content(String),
    /// Of the executor, as they are now: the launcher, the sandbox and the like.
    Settings(String),
    Host(String),
    FirstBuild,
    /// The build before had no such action.
    New,
    /// An earlier build stopped before it.
    NotReached,
    /// It failed before, or its result could not be kept.
    NotKept,
    Evicted,
    Isolation,
    Uncacheable,
    Forced,
}

pub struct Group {
    pub cause: Cause,
    /// The actions that ran for it, each after those that it needs.
    pub steps: Vec<StepId>,
    /// For a variable: what it changed in a command.
    pub effect: Option<Diff>,
}

impl Diff {
    /// As multisets, but if only the order differs, the part in which it does.
    fn of<'a>(before: impl Iterator<Item = &'a str>, after: impl Iterator<Item = &'a str>) -> Option<Diff> {
        let (before, after) = (Vec::from_iter(before), Vec::from_iter(after));
        if before == after {
            return None;
        }
        let start = before.iter().zip(&after).take_while(|(old, new)| old == new).count();
        let end =
            before[start..].iter().rev().zip(after[start..].iter().rev()).take_while(|(old, new)| old == new).count();
        let (before, after) = (&before[start..before.len() - end], &after[start..after.len() - end]);
        let without = |words: &[&str], others: &[&str]| {
            let mut counts: HashMap<&str, isize> = HashMap::default();
            others.iter().for_each(|word| *counts.entry(word).or_default() += 1);
            let is_extra =
                |word: &&&str| counts.get_mut(**word).is_none_or(|count| std::mem::replace(count, *count - 1) <= 0);
            words.iter().filter(is_extra).map(|word| (*word).to_owned()).collect::<Vec<_>>()
        };
        let diff = Diff { removed: without(before, after), added: without(after, before) };
        Some(if diff == Diff::default() {
            Diff { removed: without(before, &[]), added: without(after, &[]) }
        } else {
            diff
        })
    }

    fn of_lines(before: &[String], after: &[String]) -> Option<Diff> {
        Diff::of(before.iter().map(String::as_str), after.iter().map(String::as_str))
    }

    /// A script is one word of its command, so words are split further, unless only white space differs.
    fn of_commands(before: (&Graph, &Step), after: (&Graph, &Step)) -> Option<Diff> {
        let words = |(graph, step): (&Graph, &Step)| Vec::from_iter(graph.words(step.command)).into_iter();
        let whole = Diff::of(words(before), words(after))?;
        Some(
            Diff::of(words(before).flat_map(str::split_whitespace), words(after).flat_map(str::split_whitespace))
                .unwrap_or(whole),
        )
    }
}

/// The actions that ran in the build of `log`, by cause; the causes of most actions come first.
pub fn explain(log: &Log, now: &Saved, before: Option<&Saved>) -> Vec<Group> {
    let mut visits: Vec<Option<&Visit>> = vec![None; now.graph.steps.len()];
    for visit in log.visits.iter().filter(|visit| visit.fate != Fate::Cached) {
        visits[visit.step.index()] = Some(visit);
    }
    let mut comparison = before.map(|before| Comparison::new(now, before, log));
    let mut groups = Groups::default();
    // By step: why its outputs may differ. Steps come after all that they depend on.
    let mut causes: Vec<Vec<u32>> = Vec::with_capacity(visits.len());
    for (id, visit) in now.graph.step_ids().zip(visits) {
        let own = match visit.map(|visit| &visit.miss) {
            Some(Miss::Host(change)) => Some(Cause::Host(change.clone())),
            Some(Miss::Isolation) => Some(Cause::Isolation),
            Some(Miss::Lost) => Some(Cause::Evicted),
            Some(Miss::Uncacheable) => Some(Cause::Uncacheable),
            Some(Miss::Forced) => Some(Cause::Forced),
            Some(Miss::Unknown) if before.is_none() => Some(Cause::FirstBuild),
            _ => None,
        };
        let mut found = match (own, &mut comparison) {
            (Some(cause), _) => vec![groups.number(cause)],
            (None, Some(comparison)) => comparison.causes(id, visit.is_some(), &causes, &mut groups),
            (None, None) => Vec::new(),
        };
        found.sort_unstable();
        found.dedup();
        visit.into_iter().flat_map(|_| &found).for_each(|cause| groups.all[*cause as usize].steps.push(id));
        causes.push(found);
    }
    groups.all.retain(|group| !group.steps.is_empty());
    groups.all.sort_by(|a, b| b.steps.len().cmp(&a.steps.len()).then_with(|| a.cause.cmp(&b.cause)));
    groups.all
}

#[derive(Default)]
struct Groups {
    all: Vec<Group>,
    numbers: HashMap<Cause, u32>,
}

impl Groups {
    fn number(&mut self, cause: Cause) -> u32 {
        *self.numbers.entry(cause).or_insert_with_key(|cause| {
            self.all.push(Group { cause: cause.clone(), steps: Vec::new(), effect: None });
            self.all.len() as u32 - 1
        })
    }
}

type Role = (&'static str, Option<&'static str>);

struct Comparison<'a> {
    now: &'a Saved,
    before: &'a Saved,
    settings: Option<String>,
    by_id: HashMap<&'static Digest, StepId>,
    by_role: HashMap<Role, Vec<StepId>>,
    /// By the configurations before and now, as JSON.
    variables: HashMap<(&'static str, &'static str), Vec<Cause>>,
    /// An action for each configuration of each target before.
    by_label: HashMap<&'static str, Vec<StepId>>,
    /// Those before, by folder and path.
    sources: OnceCell<HashSet<(&'static Path, &'static str)>>,
}

impl<'a> Comparison<'a> {
    fn new(now: &'a Saved, before: &'a Saved, log: &Log) -> Comparison<'a> {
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
            now,
            before,
            settings,
            by_id,
            by_role,
            variables: HashMap::default(),
            by_label,
            sources: OnceCell::new(),
        }
    }

    /// The action of the build before that `step` takes the place of.
    fn counterpart(&mut self, step: &Step) -> Option<StepId> {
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
    fn variables(&mut self, old: &Step, new: &Step) -> &[Cause] {
        let config = |saved: &Saved, step| saved.graph.text(saved.graph.origin(step).config);
        let configs = (config(self.before, old), config(self.now, new));
        self.variables.entry(configs).or_insert_with(|| {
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
        })
    }

    /// An action that a known target has gained is there for a new configuration or for new sources, if there are such.
    fn origins_of_new(&mut self, step: &Step, groups: &mut Groups) -> Vec<u32> {
        let (old, graph) = (&self.before.graph, &self.now.graph);
        let configured = self.by_label.get(role(graph, step).0).cloned().unwrap_or_default();
        let changes = configured.iter().map(|id| self.variables(old.step(*id), step).to_vec());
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
    fn causes(&mut self, id: StepId, ran: bool, upstream: &[Vec<u32>], groups: &mut Groups) -> Vec<u32> {
        let (now, before) = (self.now, self.before);
        let step = now.graph.step(id);
        // Trees are compared where they are used, entry by entry.
        let counterpart = if step.is_action() { self.counterpart(step) } else { return Vec::new() };
        let Some(old_id) = counterpart else { return self.origins_of_new(step, groups) };
        let (old, record) = (before.graph.step(old_id), before.state.records[old_id.index()]);
        if record.key == now.state.records[id.index()].key && record.key != Digest::default() {
            let cause = if record.trust == Trust::NONE { Cause::NotKept } else { Cause::Evicted };
            return Vec::from_iter(ran.then(|| groups.number(cause)));
        }
        let (mut found, mut edits) = (Vec::new(), Vec::new());
        let reshaped = self.compare_inputs(old, step, upstream, groups, (&mut found, &mut edits));
        let command = Diff::of_commands((&before.graph, old), (&now.graph, step));
        // A command that lists the inputs changes with them, which is no news.
        edits.extend(command.clone().and_then(|diff| beyond(diff, &reshaped)).map(Cause::Command));
        let environment = |saved: &Saved, step: &Step| assignments("", saved.graph.pairs(step.env));
        edits.extend(Diff::of_lines(&environment(before, old), &environment(now, step)).map(Cause::Environment));
        edits.extend(Diff::of_lines(&shape(&before.graph, old), &shape(&now.graph, step)).map(Cause::Definition));
        let variables = if edits.is_empty() { Vec::new() } else { self.variables(old, step).to_vec() };
        for variable in &variables {
            let number = groups.number(variable.clone());
            let effect = &mut groups.all[number as usize].effect;
            *effect = effect.take().or_else(|| command.clone());
            found.push(number);
        }
        found.extend(edits.into_iter().filter(|_| variables.is_empty()).map(|cause| groups.number(cause)));
        found.extend(self.settings.clone().map(|flags| groups.number(Cause::Settings(flags))));
        if found.is_empty() && ran {
            found.push(groups.number(Cause::NotReached));
        }
        found
    }

    /// Adds to `found` the causes that lie in sources or upstream, and to `edits` those that lie in the definition.
    /// Gives the paths of the inputs that came or went.
    fn compare_inputs(
        &self,
        old: &Step,
        new: &Step,
        upstream: &[Vec<u32>],
        groups: &mut Groups,
        (found, edits): (&mut Vec<u32>, &mut Vec<Cause>),
    ) -> Vec<String> {
        let (before, now) = (&self.before.graph, &self.now.graph);
        let (mut reshaped, mut moved) = (Vec::new(), Diff::default());
        let mut pending = vec![(Some(old), Some(new))];
        let mut opened = HashSet::default();
        while let Some((old, new)) = pending.pop() {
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
                let trees = (was.and_then(|was| tree(before, was)), is.and_then(|is| tree(now, is)));
                match (was.map(|was| before.producer(was.artifact)), is.map(|is| now.producer(is.artifact))) {
                    _ if trees.1.is_some() || trees.0.is_some() && is.is_none() => {
                        let key = (was.map(|was| was.artifact), is.map(|is| is.artifact));
                        pending.extend(opened.insert(key).then_some(trees));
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
        reshaped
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

#[cfg(test)]
mod tests {
    use super::Diff;

    fn diff(before: &str, after: &str) -> Option<(String, String)> {
        Diff::of(before.split(' '), after.split(' ')).map(|diff| (diff.removed.join(" "), diff.added.join(" ")))
    }

    #[test]
    fn a_diff_holds_only_the_words_that_differ() {
        assert_eq!(diff("cc -O2 -c a.c -g", "cc -O3 -c a.c"), Some(("-O2 -g".into(), "-O3".into())));
        assert_eq!(diff("cc -x -x a", "cc -x a"), Some(("-x".into(), String::new())));
        assert_eq!(diff("ld a b c", "ld b a c"), Some(("a b".into(), "b a".into())));
        assert_eq!(diff("cc a", "cc a"), None);
    }
}
