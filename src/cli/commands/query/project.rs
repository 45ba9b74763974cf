//! `tenon query` in a CMake or Meson project. It may configure, but builds nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write as _;
use std::path::{Path, PathBuf};

use serde_json::json;

use super::{Among, Answer, Args, Format, Question, paths_of_file};
use crate::build::ninja::reads::{self, EdgeReads, Use};
use crate::build::project::Configured;
use crate::build::{Error, Result};
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::project::Found;
use crate::cli::commands::project::named;
use crate::inspect::project::ProjectGraph;
use crate::inspect::query::{self, Edges};
use tenon_analysis::{Module, Selection, Selector};
use tenon_base::lock;
use tenon_base::text::printable;
use tenon_exec::journal::Journal;
use tenon_import::outline::Target;
use tenon_ninja::{Edge, EdgeId};

struct Query<'a, 's> {
    args: &'a Args,
    configured: &'a Configured<'s>,
    /// The module of the working folder.
    here: &'a str,
    targets: &'a [Target],
    graph: ProjectGraph,
}

/// One command of a target.
struct Action<'a> {
    label: &'a str,
    index: usize,
    edge: &'a Edge,
    name: String,
}

impl Question {
    /// The labels and patterns that it names.
    pub(super) fn words(&self) -> Vec<String> {
        match self {
            Question::Targets { patterns, .. } | Question::Unused { patterns, .. } => patterns.clone(),
            Question::Deps { label, .. } | Question::Actions { label, .. } => vec![label.clone()],
            Question::Rdeps { label, among, .. } | Question::Configs { label, among, .. } => {
                among.patterns.iter().chain([label]).cloned().collect()
            }
            Question::Path { from, to, .. } => vec![from.clone(), to.clone()],
            Question::Repos { .. } => Vec::new(),
            Question::Owner { among, .. } => among.patterns.clone(),
            Question::Reads { label, .. } => label.iter().cloned().collect(),
        }
    }
}

/// Whether the last build in the project was a command of `tenon exec`, and so none of the project's own.
fn last_ran_by_hand(found: &Found) -> bool {
    let last = Journal::new(&found.workspace.store, &found.workspace.folder).last();
    last.is_some_and(|last| last.graph.steps.iter().any(|step| last.graph.text(last.graph.origin(step).rule) == "exec"))
}

pub(super) fn answer(args: &Args, found: &Found) -> Result<Answer> {
    let with_sources = match &args.question {
        Question::Unused { .. } => {
            return Err(found.refuse("`query unused`", "`tenon query reads LABEL` shows what a target has read"));
        }
        Question::Repos { .. } => return Err(found.refuse("`query repos`", "it fetches what it needs by itself")),
        Question::Configs { .. } => {
            let help = "all its targets are built in the one configuration that --use, -D and --preset choose";
            return Err(found.refuse("`query configs`", help));
        }
        Question::Reads { label: None, workspace } if last_ran_by_hand(found) => {
            return super::reads::in_place(&workspace.repositories);
        }
        Question::Deps { sources, .. } => *sources,
        Question::Rdeps { .. } | Question::Path { .. } | Question::Owner { .. } => true,
        Question::Targets { .. } | Question::Actions { .. } | Question::Reads { .. } => false,
    };
    found.ask(&ExecArgs::default(), |configured, _| {
        let targets = &configured.targets()?;
        let graph = ProjectGraph::new(configured, targets, with_sources);
        Query { args, configured, here: &found.workspace.here, targets, graph }.answer()
    })
}

/// The nodes that `edges` lead to from `starts`, in at most `depth` steps.
fn reach(edges: &Edges, starts: &[usize], depth: Option<usize>) -> impl Iterator<Item = usize> + use<> {
    query::reach(edges, starts, depth.unwrap_or(usize::MAX)).into_iter().map(|(found, _)| found)
}

impl Query<'_, '_> {
    fn answer(&self) -> Result<Answer> {
        let graph = &self.graph;
        let targets = |words: &[String]| named(self.targets, words, self.here);
        let target = |word: &String| targets(std::slice::from_ref(word));
        Ok(match &self.args.question {
            Question::Targets { patterns, .. } => self.listing(targets(patterns)?.into_iter(), &[]),
            Question::Deps { label, depth, .. } => {
                let starts = target(label)?;
                self.listing(reach(&graph.dependencies, &starts, *depth), &starts)
            }
            Question::Rdeps { label, depth, among, .. } => {
                let (starts, universe) = (self.target_or_source(label)?, self.universe(among)?);
                self.listing(reach(&graph.dependents, &starts, *depth).filter(|at| universe.contains(at)), &starts)
            }
            Question::Path { from, to, .. } => {
                let ends = self.target_or_source(to)?;
                let paths = target(from)?.into_iter().filter_map(|from| query::path(&graph.dependencies, from, &ends));
                self.entries(&paths.min_by_key(Vec::len).unwrap_or_default(), &[])
            }
            Question::Owner { file, among, .. } => {
                let (paths, universe) = (paths_of_file(file)?, self.universe(among)?);
                self.listing(paths.iter().flat_map(|path| self.owners(path)).filter(|at| universe.contains(at)), &[])
            }
            Question::Actions { label, .. } => self.commands(&target(label)?)?,
            Question::Reads { label, .. } => self.reads(&targets(label.as_slice())?, label.is_some())?,
            Question::Unused { .. } | Question::Configs { .. } | Question::Repos { .. } => {
                unreachable!("these have been refused")
            }
        })
    }

    /// The nodes of the targets that `word` stands for, or else of the file. A file that no target uses has none.
    fn target_or_source(&self, word: &str) -> Result<Vec<usize>> {
        named(self.targets, &[word.to_owned()], self.here).or_else(|error| {
            let path = match Selector::parse(word, self.here) {
                Some(Selector {
                    module: Module::Exact(module) | Module::Around(module),
                    selection: Selection::Named(name),
                    ..
                }) => Path::new(module.trim_matches('/')).join(name),
                _ => Path::new(self.here).join(word),
            };
            let path = self.configured.project.top.join(path);
            let path = PathBuf::from(&*tenon_ninja::canonical(&path.to_string_lossy()));
            let found = Vec::from_iter(self.graph.source(&path));
            if found.is_empty() && !path.is_file() { Err(error) } else { Ok(found) }
        })
    }

    fn universe(&self, among: &Among) -> Result<BTreeSet<usize>> {
        let roots = named(self.targets, &among.patterns, self.here)?;
        Ok(reach(&self.graph.dependencies, &roots, None).chain(roots).collect())
    }

    /// The targets that use the file at the absolute `path`, or that it defines.
    fn owners(&self, path: &PathBuf) -> Vec<usize> {
        let project = self.configured.project;
        let is_defined =
            |at: &usize| project.top.join(&self.targets[*at].module).join(project.tool.description_file()) == *path;
        let users = self.graph.source(path).into_iter().flat_map(|source| &self.graph.dependents[source]);
        users.copied().chain((0..self.targets.len()).filter(is_defined)).collect()
    }

    /// `found`, sorted by label. Meson lets targets of different kinds have one name, which is then listed once.
    fn listing(&self, found: impl Iterator<Item = usize>, starts: &[usize]) -> Answer {
        let sorted = BTreeMap::from_iter(found.map(|at| (&self.graph.labels[at], at)));
        self.entries(&Vec::from_iter(sorted.into_values()), starts)
    }

    /// `found`, with the edges among them and `starts`.
    fn entries(&self, found: &[usize], starts: &[usize]) -> Answer {
        let ProjectGraph { labels, dependencies, .. } = &self.graph;
        let shown = BTreeMap::from_iter(found.iter().chain(starts).map(|at| (&labels[*at], *at)));
        let deps = |at: usize| {
            BTreeSet::from_iter(dependencies[at].iter().map(|to| &labels[*to]).filter(|to| shown.contains_key(to)))
        };
        let mut answer = Answer::default();
        for &at in found {
            let kind = self.targets.get(at).map(|target| target.kind.clone());
            self.args.add(&mut answer, labels[at].clone(), kind, "", json!({"deps": deps(at)}));
        }
        if self.args.format() == Format::Dot {
            answer.nodes = shown.keys().map(|label| label.to_string()).collect();
            for (from, at) in &shown {
                answer.edges.extend(deps(*at).into_iter().map(|to| (from.to_string(), to.clone(), String::new())));
            }
        }
        answer
    }

    /// The own commands of the target at `position`.
    fn actions(&self, position: usize) -> impl Iterator<Item = (EdgeId, Action<'_>)> {
        let (manifest, label) = (&self.configured.folder.manifest, &*self.graph.labels[position]);
        let commands = self.graph.own_edges[position].iter().filter(|id| !manifest.edge(**id).is_phony());
        commands.enumerate().map(move |(index, id)| {
            let edge = manifest.edge(*id);
            let name = format!("{label} #{index} {}", printable(manifest.path(edge.outputs[0])));
            (*id, Action { label, index, edge, name })
        })
    }

    fn commands(&self, chosen: &[usize]) -> Result<Answer> {
        let (manifest, mut answer) = (&self.configured.folder.manifest, Answer::default());
        let all = (0..self.targets.len()).flat_map(|at| self.actions(at));
        let names = BTreeMap::from_iter(all.map(|(id, action)| (id, action.name)));
        let paths = |nodes: &[tenon_ninja::NodeId]| Vec::from_iter(nodes.iter().map(|node| manifest.path(*node)));
        for (_, Action { label, index, edge, name }) in chosen.iter().flat_map(|at| self.actions(*at)) {
            let command = manifest.command(edge)?;
            let _ = writeln!(answer.text, "{name}: {}", printable(&command));
            answer.json.push(json!({
                "label": label,
                "index": index,
                "command": ["/bin/sh", "-c", command],
                "cwd": manifest.folder.to_string_lossy(),
                "input": paths(&edge.inputs),
                "output": paths(&edge.outputs),
            }));
            let needed = BTreeSet::from_iter(reads::needs(manifest, edge).filter_map(|id| names.get(&id)));
            answer.edges.extend(needed.into_iter().map(|needed| (name.clone(), needed.clone(), String::new())));
            answer.nodes.push(name);
        }
        Ok(answer)
    }

    /// What the commands of the `chosen` targets have read of the project and of its build folder. Unless the targets
    /// `are_named`, commands that have never run are left out.
    fn reads(&self, chosen: &[usize], are_named: bool) -> Result<Answer> {
        let (Configured { project, folder, .. }, mut answer) = (self.configured, Answer::default());
        let standing = lock(&folder.standing);
        let is_on_record = |edge: &Edge| standing.knows(folder.manifest.path(edge.outputs[0]));
        let actions = Vec::from_iter(chosen.iter().flat_map(|at| self.actions(*at)).map(|(_, action)| action));
        if let Some(first) = actions.first().filter(|_| !actions.iter().any(|action| is_on_record(action.edge))) {
            let help = "build first, with the same options";
            return Err(Error::environment(format!("no build has run {}\n  = help: {help}", first.name)));
        }
        for Action { label, index, edge, name } in actions.into_iter().filter(|it| are_named || is_on_record(it.edge)) {
            let EdgeReads { mut paths, is_traced, .. } = EdgeReads::of(&folder.manifest, &standing, edge);
            if !is_traced {
                paths.extend(edge.inputs.iter().map(|node| (reads::absolute(&folder.manifest, *node), Use::Read)));
            }
            let mut files = BTreeMap::<String, bool>::new();
            for (path, how) in paths.iter().filter(|(path, how)| *how != Use::Missed && !path.is_dir()) {
                let Ok(inner) = path.strip_prefix(&project.top) else { continue };
                *files.entry(inner.to_string_lossy().into_owned()).or_default() |= *how == Use::Read;
            }
            let remark = if is_traced { "" } else { " (what it read is not on record, so these are its known inputs)" };
            let _ = writeln!(answer.text, "{name}{remark}");
            let mut read = Vec::new();
            for (path, was_read) in files {
                let line = format!("{}{}", printable(&path), if was_read { "" } else { " (only looked at)" });
                let _ = writeln!(answer.text, "  {line}");
                answer.edges.push((name.clone(), line, String::new()));
                read.push(json!({"path": path, "use": if was_read { "read" } else { "probed" }}));
            }
            answer.json.push(json!({"label": label, "index": index, "traced": is_traced, "reads": read}));
            answer.nodes.push(name);
        }
        Ok(answer)
    }
}
